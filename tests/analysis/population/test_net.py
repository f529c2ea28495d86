import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxsurv
from jaxsurv import InputError, JaxsurvWarning
from tests.support import reference, row

R, DATA = reference("net"), jaxsurv.load_dataset("infarction")
GIVEN = {
    "time": "time",
    "event": "dead",
    "time_unit": "days",
    "life_table": "slovenia",
    "age": "age",
    "date": "date",
}


def test_expected_survival_ederer1_and_crude_mortality_match_r(tmp_path):
    result = jaxsurv.net_survival(DATA, **GIVEN, at=R["at"], method="ederer1", variance="classic")
    assert_allclose(result.summary()["estimate"], R["ederer1"], atol=3e-4)
    assert_allclose(result.summary()["std_error"], R["ederer1_error"], 0.01)
    curves = result.diagnostics["curves"]
    assert_allclose(
        np.interp(R["at"], curves["time"], curves["expected"]), R["expected"], atol=2e-5
    )
    crude = jaxsurv.crude_mortality(DATA, **GIVEN, at=R["at"])
    assert_allclose(crude.summary()["estimate"], np.ravel(R["crude"]), atol=2e-4)
    for each in (result, crude):
        each.plot(path=tmp_path / "plot.png")


def test_the_em_model_against_relsurv():
    # relsurv's own EM estimates move by a standard error with its bandwidth, so the match is loose.
    given = {**GIVEN, "covariates": "male + age", "method": "em"}
    fit = jaxsurv.excess_hazard(DATA, **given, breaks=[1826.205]).summary()
    assert (abs(fit["estimate"] - R["em"]) < 0.25 * fit["std_error"]).all()
    fit = jaxsurv.excess_hazard(DATA, **given).summary()
    assert (abs(fit["estimate"] - R["piecewise"]) < 0.05 * fit["std_error"]).all()
    assert_allclose(fit["std_error"], R["piecewise_error"], 0.2)


def test_models_of_one_binary_covariate_predict_each_groups_net_survival():
    each = jaxsurv.net_survival(DATA, **GIVEN, at=1826, group="male", method="pseudo").summary()
    new = pd.DataFrame({"male": [0, 1]})
    fit = jaxsurv.net_survival_regression(
        DATA, **GIVEN, covariates="male", at=1826, censoring_strata="male", link="log"
    )
    assert_allclose(
        fit.predict(new)[["estimate", "std_error"]], each[["estimate", "std_error"]], 1e-6
    )
    model = jaxsurv.excess_hazard(DATA, **GIVEN, covariates="male", breaks=[365, 1826]).predict(
        new, at=1826
    )
    assert_allclose(model["estimate"], each["estimate"], atol=0.02)
    assert_allclose(model["std_error"], each["std_error"], 0.2)


def test_a_difference_is_that_of_the_groups_analysed_apart():
    given = {**GIVEN, "at": 1826}
    found = jaxsurv.net_survival(DATA, **given, group="male", difference=True, reference=1)
    women, men = (
        row(jaxsurv.net_survival(part, **given), "net_survival") for _, part in DATA.groupby("male")
    )
    gap = row(found, "difference", group=0)
    assert gap["estimate"] == pytest.approx(women["estimate"] - men["estimate"])
    assert gap["std_error"] == pytest.approx(np.hypot(women["std_error"], men["std_error"]))
    with pytest.raises(jaxsurv.InputError, match="needs `group`"):
        jaxsurv.net_survival(DATA, **given, difference=True)


def test_standardising_averages_the_age_classes():
    given = {**GIVEN, "at": 1826, "variance": "classic"}
    parts = jaxsurv.net_survival(DATA.assign(old=DATA["age"] >= 65), **given, group="old").summary()
    found = row(jaxsurv.net_survival(DATA, **given, standardise={0: 1, 65: 3}), "net_survival")
    assert found["estimate"] == pytest.approx(parts["estimate"] @ [0.25, 0.75])
    assert found["std_error"] == pytest.approx(np.linalg.norm(parts["std_error"] * [0.25, 0.75]))


def test_a_standard_equal_to_the_population_gives_ederer2():
    given = {**GIVEN, "at": 1826, "variance": "classic"}
    damped = jaxsurv.net_survival(DATA, **given, standard_table="slovenia").summary()
    assert_frame_equal(damped, jaxsurv.net_survival(DATA, **given, method="ederer2").summary())


def test_units_codes_and_dates_may_be_spelt_otherwise():
    given = {**GIVEN, "at": 1826, "variance": "classic"}
    expected = jaxsurv.net_survival(DATA, **given).summary()["estimate"]
    variants = [
        (DATA.assign(date=pd.to_datetime(DATA["date"]), sex=DATA["sex"].str.upper()), {}),
        (DATA, {"match": {"sex": ("male", {0: "female", 1: "male"})}}),
        (DATA.assign(time=DATA["time"] / 365.241), {"time_unit": "years", "at": 1826 / 365.241}),
    ]
    for data, changes in variants:
        assert_allclose(
            jaxsurv.net_survival(data, **given | changes).summary()["estimate"], expected
        )


@pytest.mark.parametrize(
    ("data", "changes", "message"),
    [
        (DATA.assign(age=DATA["age"] * 365), {}, "'age' is above 125"),
        (DATA, {"time_unit": "months", "at": None}, "would reach the age of"),
        (DATA, {"time_unit": None}, "needs `time_unit`"),
        (DATA, {"date": None}, "needs `date`"),
        (
            DATA.assign(sex=DATA["male"]),
            {},
            "holds 0, 1, but the life table's 'sex' has 'female', 'male'",
        ),
        (DATA.assign(date="03/04/1985"), {}, "not a date written year first"),
        (DATA.assign(date=8210), {}, "not a calendar year"),
        (DATA.query("age >= 50"), {"standardise": "icss1"}, "No one is in the age class 15"),
        (DATA, {"method": "pseudo_life_table", "width": 400}, "multiple of"),
    ],
)
def test_classic_mistakes(data, changes, message):
    with pytest.raises(InputError, match=message):
        jaxsurv.net_survival(data, **{**GIVEN, "at": 1826, **changes})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"date": 1985}, "whole years"),
        (
            {"date": "2019-01-01"},
            r"% of the follow-up, in \d+ rows, lies outside the life table's years",
        ),
        ({"time": 365 * np.ceil(DATA["time"] / 365)}, "grouped in steps of 365"),
        (
            {"age": DATA["age"].mask(DATA.index == 0, 100), "date": "2000-01-01"},
            "very old patients dominate",
        ),
    ],
)
def test_warnings(changes, message):
    with pytest.warns(JaxsurvWarning) as caught:
        jaxsurv.net_survival(DATA.assign(**changes), **GIVEN, at=2555, variance="classic")
    assert pd.Series([str(each.message) for each in caught]).str.contains(message).any()
