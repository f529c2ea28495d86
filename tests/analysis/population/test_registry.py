import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import jaxsurv
from jaxsurv import InputError, JaxsurvWarning
from jaxsurv.core import Population
from tests.support import plain_curve, row

DATA = jaxsurv.load_dataset("synthetic_registry")
GIVEN = {
    "time": "years",
    "event": "dead",
    "time_unit": "years",
    "life_table": "us_race",
    "age": "age",
    "date": "date",
}
M1 = "age + hinge(age, 60) + hinge(age, 74) + elapsed"
FLAT = {**GIVEN, "date": None, "life_table": pd.DataFrame({"age": range(110), "qx": 0.1})}


@pytest.fixture(scope="module")
def fit():
    return jaxsurv.relative_hazard(DATA, **GIVEN, covariates=M1)


def test_the_model_behind_the_synthetic_registry_is_recovered(fit):
    table = fit.summary()
    assert (
        abs(table["estimate"] - [-5.24, 0.11, -0.14, -0.10, -0.48]) < 2.5 * table["std_error"]
    ).all()


def test_partial_years_by_hand():
    data = pd.DataFrame({"years": [0.2, 0.5, 0.7, 1, 1, 1], "dead": [1, 0, 1, 0, 0, 0], "age": 50})
    # Kaplan-Meier gives 1 - (5/6)(3/4); the published rule counts the censored patient as a survivor.
    for rule, hazard in (("weighted", 3 / 8), ("survived", 2 / 6)):
        found = jaxsurv.relative_hazard(data, **FLAT, partial_year=rule)
        assert expit(logit(0.1) + row(found, "Intercept")["estimate"]) == pytest.approx(hazard)
    assert found.predict(data[:1])["estimate"].tolist() == pytest.approx([(4 / 6) / 0.9])


def test_a_population_hazard_of_zero():
    table = pd.DataFrame({"age": [0, 55, 110], "rate": [0, 0.05, 0.05]})
    with pytest.warns(JaxsurvWarning, match="hazard is about 0"):
        found = jaxsurv.relative_hazard(DATA, **FLAT | {"life_table": table})
    assert np.isfinite(found.summary()[["estimate", "std_error"]]).all(axis=None)


def test_knot_search_and_comparison(fit):
    searched = jaxsurv.relative_hazard(
        DATA,
        **GIVEN,
        covariates="age + hinge(age, a) + hinge(age, b) + elapsed",
        knots={"a": [60, 74], "b": [74, 90, 200]},
    )
    found = searched.diagnostics["knots"].set_index("covariates")["log_likelihood"]
    assert (len(found), found[M1]) == (3, pytest.approx(fit.diagnostics["fit"]["log_likelihood"]))
    assert searched.diagnostics["fit"]["log_likelihood"] == pytest.approx(found.max())
    table = jaxsurv.compare_models(
        fit,
        *(
            jaxsurv.relative_hazard(DATA, **GIVEN, covariates=x)
            for x in ("age", "log(age) + elapsed")
        ),
    )
    assert table["chi_square"].isna().all()
    nested = jaxsurv.compare_models(
        fit, jaxsurv.relative_hazard(DATA, **GIVEN, covariates="age")
    ).iloc[1]
    assert (nested["df"], nested["chi_square"]) == (
        3,
        pytest.approx(table["aic"][0] - table["aic"][2] + 6),
    )


def test_relative_survival_by_its_equations():
    model = jaxsurv.relative_hazard(DATA, **FLAT, covariates="age")
    intercept, slope = model.summary()["estimate"]
    followed = DATA[(DATA["age"] <= 80) & (DATA["age"] + DATA["years"] >= 80)]
    k = 80 - followed["age"]
    fitted = (1 - expit(logit(0.1) + intercept + slope * followed["age"])) ** k
    curves = {
        age: plain_curve(rows["years"], rows["dead"], np.ones(len(rows)))
        for age, rows in DATA.groupby("age")
    }
    plain = [
        np.append(1, curves[age][1])[np.sum(curves[age][0] <= 80 - age) * (age < 80)]
        for age in followed["age"]
    ]
    for method, survival in (("model", fitted), ("nonparametric", plain)):
        found = jaxsurv.relative_survival(model, by="age", at=80, method=method).summary()
        assert found["estimate"][0] == pytest.approx(
            np.sum(survival) / np.sum(0.9**k), rel=2e-3 * (method != "model") + 1e-8
        )
    errors = [
        jaxsurv.relative_survival(model, at=3, variance=kind, replicates=300).summary()[
            "std_error"
        ][0]
        for kind in ("delta", "parametric", "bootstrap")
    ]
    assert_allclose(errors, errors[0], 0.15)


def test_selection_gives_back_the_model_and_finds_its_boundary(fit, tmp_path):
    expected = jaxsurv.relative_survival(fit, by="age", at=[85, 90]).summary()["estimate"]
    results = {}
    for mixture in ("distribution", "hazard"):
        given = {"terms": "c", "at": [85, 90], "mixture": mixture}
        results[mixture] = jaxsurv.selection_sensitivity(fit, psi=[1, 1.1], delta=[0, 1], **given)
        table = results[mixture].summary()
        assert_allclose(table.query("psi == 1 or delta == 1")["estimate"], np.tile(expected, 3))
        edge = (
            results[mixture].diagnostics["boundary"].query("psi > 1 and time == 90")["delta"].item()
        )
        there = jaxsurv.selection_sensitivity(fit, psi=[1, 1.1], delta=[edge, 9], **given)
        assert row(there, "relative_survival", psi=1.1, delta=edge, time=90)[
            "estimate"
        ] == pytest.approx(1)
    # The frail die off first, so a mixture of distributions does better than one of hazards.
    mixed, fixed = (
        row(x, "relative_survival", psi=1.1, delta=0, time=90)["estimate"] for x in results.values()
    )
    assert fixed < mixed < 1 < expected[1]
    results["hazard"].plot("boundary", path=tmp_path / "edge.png")
    with pytest.raises(InputError, match="1 or more"):
        jaxsurv.selection_sensitivity(fit, psi=0.9, delta=1)


def test_the_worked_comorbidity_examples():
    base = pd.DataFrame({"age": 0, "sex": ["f", "m"], "rate": 0.0024})
    by_age = pd.DataFrame({"age": [30, 40, 45], "hazard_ratio": [3.549, 2.886, 2]})
    examples = [
        (
            pd.DataFrame({"sex": ["m", "f"], "prevalence": [0.204, 0.5]}),
            by_age,
            [0.001733, 0.005002],
        ),
        (0.053, 1.6, [0.002326, 0.003722]),
    ]
    for prevalence, ratio, expected in examples:
        table = jaxsurv.adjust_life_table(base, "ill", prevalence=prevalence, hazard_ratio=ratio)
        strata = np.array([table.strata.index(("m", has)) for has in (0, 1)])
        assert_allclose(
            Population(table, np.full(2, 40.0), np.zeros(2), strata).hazard(0.5),
            expected,
            atol=1e-6,
        )


def confounded(n=4000):
    random = np.random.default_rng(0)
    x = random.normal(size=n)
    dose = 0.4 * x + 0.9 * random.normal(size=n)
    death = random.exponential(np.exp(-0.9 * x - 0.5 * dose**2))
    return pd.DataFrame(
        {"x": x, "dose": 58 + 8 * dose, "time": np.minimum(death, 0.5), "event": death < 0.5}
    )


def test_weighting_recovers_a_known_optimum(tmp_path):
    given = {
        "time": "time",
        "event": "event",
        "exposure": "dose",
        "basis": "spline",
        "ties": "breslow",
    }
    weighted = jaxsurv.dose_response(confounded(), **given, confounders="x", knots=3, replicates=60)
    found = row(weighted, "optimum")
    assert found["conf_low"] < 58 < found["conf_high"]
    assert found["estimate"] == pytest.approx(58, abs=1.5)
    assert (
        row(jaxsurv.dose_response(confounded(), **given, knots=3, replicates=0), "optimum")[
            "estimate"
        ]
        < found["conf_low"]
    )
    assert weighted.diagnostics["balance"]["after"].abs().max() < 0.05
    weighted.plot(path=tmp_path / "curve.png")


def test_a_spline_with_two_dips_is_pointed_out():
    given = {"time": "time", "event": "event", "exposure": "dose", "confounders": "x"}
    given |= {"density": "normal"}
    with pytest.warns(JaxsurvWarning, match=r"dips at dose = 5\d.* and 61"):
        result = jaxsurv.dose_response(confounded(), **given, basis="spline", replicates=0)
    # R's weighted coxph with splines::ns on the five knots that AIC chooses.
    assert row(result, "optimum")["estimate"] == pytest.approx(61.57, abs=0.02)


def test_the_search_agrees_with_single_cox_fits(gbsg):
    given = {"time": "rfstime", "event": "status", "ties": "breslow", "replicates": 0}
    result = jaxsurv.dose_response(
        gbsg, **given, exposure="age", confounders="size + grade + nodes", density="normal"
    )
    models = result.diagnostics["models"]
    assert (len(models), models["terms"][models["deviance"].idxmin()]) == (
        44,
        "age^-1 + age^-1*log(age)",
    )
    with pytest.warns(JaxsurvWarning) as caught:
        line = jaxsurv.dose_response(gbsg, **given, exposure="pgr", powers=[1])
    assert [
        "is added to 'pgr'" in str(caught[0].message),
        "edge of the range" in str(caught[1].message),
    ] == [True] * 2
    assert_allclose(
        line.summary()["estimate"],
        [2380, jaxsurv.cox(gbsg, **given, covariates="pgr").summary()["estimate"][0]],
    )


@pytest.mark.filterwarnings("ignore::jaxsurv.errors.JaxsurvWarning")
def test_the_search_for_knots_agrees_with_single_cox_fits(gbsg):
    given = {"time": "rfstime", "event": "status", "ties": "breslow", "replicates": 0}
    found = jaxsurv.dose_response(gbsg, **given, exposure="age", basis="spline", knots="search")
    deviances = found.diagnostics["models"]["deviance"]
    assert len(deviances) == 11

    def deviance(*centiles):
        knots = np.percentile(gbsg["age"], centiles).tolist()
        fit = jaxsurv.cox(gbsg, **given, covariates=f"rcs(age, {knots})")
        return -2 * fit.diagnostics["tests"]["log_likelihood"][0]

    assert_allclose(
        deviances[5] - deviances[10], deviance(10, 30, 70) - deviance(5, 27.5, 50, 72.5, 95)
    )
