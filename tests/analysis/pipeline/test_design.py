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
