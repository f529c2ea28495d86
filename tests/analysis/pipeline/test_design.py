"""Landmarks, the cohort flow, survey designs, and subgroups one factor at a time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv import InputError, JaxsurvWarning
from tests.support import COLUMNS, draw, reference, reference_data

R = reference("papers")
CALL = COLUMNS | {"confounders": "x + z", "tau": 5}
SURVEY = {
    "time": "time",
    "event": "event",
    "covariates": "x",
    "weights": "weight",
    "survey_strata": "stratum",
}


def test_a_landmark_moves_exits_and_entries():
    data = draw(1, 400, entry=True)
    later = data[data["time"] > 2].assign(
        time=lambda x: x["time"] - 2, entry=lambda x: (x["entry"] - 2).clip(0)
    )
    model = {"time": "time", "event": "event", "covariates": "arm + x"}
    for function, call in ((jaxsurv.rmst, CALL), (jaxsurv.cox, model)):
        found = function(data, **call, entry="entry", landmark=2)
        pd.testing.assert_frame_equal(
            found.summary(), function(later, **call, entry="entry").summary()
        )
        assert found.influence().index.equals(later.index)
    with pytest.raises(InputError, match="No one is followed beyond"):
        jaxsurv.rmst(data, **CALL, landmark=1000)


def test_a_landmark_takes_the_exposure_of_that_time_and_the_flow_counts_people():
    people = draw(2, 300).assign(id=range(300), start=0.0)
    early = people.assign(
        time=people["time"].clip(upper=1), event=people["event"] * (people["time"] <= 1), arm=0
    )
    rows = pd.concat([early, people[people["time"] > 1].assign(start=1.0)], ignore_index=True)
    found = jaxsurv.rmst(rows, **CALL, subject="id", entry="start", landmark=1, where="x < 2")
    expected = jaxsurv.rmst(people, **CALL, landmark=1, where="x < 2")
    pd.testing.assert_frame_equal(found.summary(), expected.summary())
    kept = people["x"] < 2
    assert found.diagnostics["flow"]["remaining"].tolist() == [
        300,
        kept.sum(),
        np.sum(kept & (people["time"] > 1)),
    ]


def test_the_flow_counts_every_step_in_subjects():
    data = draw(3, 300).assign(
        n=lambda x: 1 + x.index % 3, x=lambda x: x["x"].mask(x.index % 20 == 0)
    )
    with pytest.warns(JaxsurvWarning, match="missing values"):
        result = jaxsurv.rmst(data, **CALL, counts="n", where=["time < 30", "time > 1"], trim=0.35)
    flow, first = result.diagnostics["flow"], data[data["time"] < 30]
    second = first[first["time"] > 1]
    expected = [x["n"].sum() for x in (data, first, second, second.dropna())]
    assert flow["remaining"].tolist() == [*expected, result.diagnostics["groups"]["rows"].sum()]
    assert flow["step"].tolist()[3:] == [
        "Missing values",
        "A propensity score outside 0.35 to 0.65",
    ]
    assert "flow" in result.plots


@pytest.mark.filterwarnings("ignore:There are only")
@pytest.mark.parametrize(
    ("name", "more"),
    [
        ("survey", {"cluster": "psu"}),
        ("survey_by_row", {}),
        ("survey_domain", {"cluster": "psu", "where": "x > 0 and not (psu == 1 and stratum <= 3)"}),
    ],
)
def test_the_variance_within_design_strata_is_that_of_rs_survey(name, more):
    result = jaxsurv.cox(reference_data("survey"), **SURVEY, **more)
    assert_allclose(result.summary()[["estimate", "std_error"]].iloc[0], R[name], 1e-7)
    assert name != "survey" or result.scales()["df"][0] == 12


def test_a_design_that_gives_no_variance_is_refused():
    data = reference_data("survey")
    with pytest.raises(InputError, match="only one sampling unit"):
        jaxsurv.cox(data.query("stratum != 3 or psu == 1"), **SURVEY, cluster="psu")
    with pytest.raises(InputError, match="by linearisation"):
        jaxsurv.cox(data, **SURVEY, replicates=100)


def test_subgroups_are_the_overall_result_and_by_for_each_factor():
    data = draw(4, 600).assign(third=lambda x: x.index % 3)
    result = jaxsurv.rmst(data, **CALL, subgroups=["z", "third"])
    table, tests = result.summary(), result.diagnostics["interaction"].set_index("factor")
    for factor in ("Overall", "z", "third"):
        own = jaxsurv.rmst(data, **CALL, by=None if factor == "Overall" else factor)
        numbers = ["estimate", "conf_low", "p_value"]
        assert_allclose(table.loc[table["factor"] == factor, numbers], own.summary()[numbers])
        if factor != "Overall":
            assert tests["p_value"][factor] == pytest.approx(
                own.diagnostics["interaction"]["p_value"][0]
            )
    sizes = result.diagnostics["subgroup_sizes"].query("factor == 'z'")
    assert sizes["events"].tolist() == data.groupby(["z", "arm"])["event"].sum().tolist()
    forest = result._plots["forest"]
    assert forest.sections == ["", "z", "z", "third", "third", "third"]
    assert [bool(x) for x in forest.columns["P for interaction"]] == [0, 1, 0, 1, 0, 0]
    # The factors' subgroups hold the same people.
    influence = result.influence().to_numpy()
    assert_allclose(result.covariance(), influence.T @ influence, atol=1e-12)
    with pytest.raises(InputError, match="only one of them"):
        jaxsurv.rmst(data, **CALL, subgroups="z", by="third")


def test_a_landmark_leaves_the_entry_times_as_they_are_in_a_formula():
    data = draw(1, 400, entry=True).assign(copy=lambda x: x["entry"])
    call = {"time": "time", "event": "event", "entry": "entry", "landmark": 2}
    found, expected = (
        jaxsurv.cox(data, **call, covariates=f"arm + {x}") for x in ("entry", "copy")
    )
    assert_allclose(found.summary()["estimate"], expected.summary()["estimate"])

    begun = pd.Timestamp("2001-01-01")
    dated = data.assign(
        begun=begun, **{x: begun + pd.to_timedelta(data[x], "D") for x in ("time", "entry")}
    )
    with pytest.warns(JaxsurvWarning, match="'entry' in a formula is the time from the origin"):
        jaxsurv.cox(dated, **call, origin="begun", covariates="arm + entry")


def stratified_survey():
    """The strata predict the outcome and the exposure, and some clusters lack a subgroup."""
    random = np.random.default_rng(0)
    stratum, psu = np.arange(600) % 6, random.integers(0, 8, 600)
    death = random.exponential(5 * np.exp(0.6 * (stratum - 2.5)))
    data = pd.DataFrame(
        {"stratum": stratum, "psu": psu, "time": death.clip(max=8), "event": death < 8}
    )
    return data.assign(arm=stratum % 2, g=random.integers(0, 2, 600) * (psu > 1))


@pytest.mark.parametrize("cluster", [None, "psu"])
def test_the_subpopulations_of_a_survey_share_its_strata(cluster):
    data, call = (
        stratified_survey(),
        {"time": "time", "event": "event", "tau": 5, "cluster": cluster},
    )
    call |= {"survey_strata": "stratum"}
    expected = jaxsurv.rmst(data, **call, exposure="g").summary()["std_error"][2]
    apart = [jaxsurv.rmst(data, **call, where=f"g == {x}") for x in (0, 1)]
    for found in (
        jaxsurv.derive(lambda x: {"gap": x[1] - x[0]}, jaxsurv.rmst(data, **call, by="g")),
        jaxsurv.derive(lambda x, y: {"gap": y[0] - x[0]}, *apart),
    ):
        assert_allclose(found.summary()["std_error"], expected, 1e-7)
    with pytest.raises(InputError, match="one survey design"):
        plain = jaxsurv.rmst(data, **call | {"survey_strata": None, "cluster": None})
        jaxsurv.derive(lambda x, y: {"gap": y[0] - x[0]}, apart[0], plain)


@pytest.mark.parametrize("cluster", [None, "psu"])
def test_a_test_of_interaction_allows_for_the_strata_of_a_survey(cluster):
    data, call = stratified_survey(), {"time": "time", "event": "event", "survey_strata": "stratum"}
    call |= {"cluster": cluster, "by": "g"}
    for result, term in (
        (jaxsurv.rmst(data, **call, exposure="arm", tau=5), "difference"),
        (jaxsurv.cox(data, **call, covariates="arm"), "arm"),
    ):
        rows = tuple(np.flatnonzero(result.summary()["term"] == term))
        gap = jaxsurv.derive(lambda x, at=rows: {"gap": x[at[1]] - x[at[0]]}, result).summary()
        z = gap["estimate"] / gap["std_error"]
        assert_allclose(result.diagnostics["interaction"]["chi_square"], z**2, 1e-6)
        assert abs(result.covariance().iloc[rows]) > 0.01 * gap["std_error"][0] ** 2


def test_alternatives_with_and_without_a_survey_design_can_be_saved(tmp_path):
    data = draw(1, 400).assign(stratum=lambda x: x.index % 5)
    plain = {"No design": {"survey_strata": None}}
    result = jaxsurv.robustness(
        data, **CALL, survey_strata="stratum", usual=False, alternatives=plain
    )
    result.save(tmp_path / "a.json")
    assert np.isnan(result.covariance().iloc[0, 1])
