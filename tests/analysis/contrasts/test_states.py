"""Time in the states of a multi-state model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv import InputError
from scripts.studies import questions
from tests.support import COLUMNS, draw

DATA = questions.histories(np.random.default_rng(1), -0.5, 150)
DATA[["start", "time"]] = np.ceil(DATA[["start", "time"]] * 512) / 512
DATA = DATA[DATA.eval("start < time").groupby(DATA["id"]).transform("all")].reset_index(drop=True)
CALL = COLUMNS | questions.STATES | {"tau": 5}
STATES, NUMBERS = ["well", "ill", "dead"], ["estimate", "std_error"]


def by_matrices(rows, weight, tau):
    """The product of the transition matrices, one time after another."""
    source = rows.groupby("id")["event"].shift().fillna("well").map(STATES.index).to_numpy()
    chance, area, last = np.eye(3)[0], np.zeros(3), 0
    for time in [*np.unique(rows["time"][rows["time"] <= tau]), tau]:
        area, last, step = area + chance * (time - last), time, np.eye(3)
        at_risk = np.bincount(source, weight * (rows["start"] < time) * (time <= rows["time"]), 3)
        for row in np.flatnonzero((rows["time"] == time) & (rows["event"] != "censored")):
            step[source[row], [source[row], STATES.index(rows["event"].iloc[row])]] += (
                np.array([-1, 1]) * weight[row] / at_risk[source[row]]
            )
        chance = chance @ step
    return area


def test_it_is_the_product_of_the_weighted_transition_matrices():
    result = jaxsurv.time_in_state(
        DATA, **CALL, confounders="x + z", utilities={"well": 1, "ill": 0.6}
    )
    table, weight = (
        result.summary().set_index(["term", "group", "state"]).sort_index(),
        result.diagnostics["rows"]["weight"],
    )
    for arm, rows in DATA.groupby("arm"):
        expected = by_matrices(rows, weight[rows["id"]].to_numpy(), 5)
        found = table.loc["time_in_state", arm]["estimate"]
        assert_allclose(
            found[[*STATES, "quality-adjusted"]], [*expected, expected @ [1, 0.6, 0]], 1e-9
        )
    assert result.diagnostics["transitions"].query("to == 'well'")["count"].sum() > 10
    assert_allclose(result.diagnostics["curves"].T.groupby("group").sum(), 1)
    assert len(result.plot("stacked").child_axes) == 2


def test_competing_risks_are_a_special_case_with_the_same_standard_errors():
    data = draw(1, 400).assign(
        id=range(400), start=0, event=lambda x: x["event"] * (1 + x.index % 2)
    )
    call = COLUMNS | {"tau": 6, "confounders": "x + z", "censoring_covariates": "x"}
    found = jaxsurv.time_in_state(data, **call, subject="id", entry="start", initial=0)
    expected = jaxsurv.rmtl(data, **call, cause=2).summary()[:3]
    assert_allclose(found.summary().query("state == 2")[NUMBERS], expected[NUMBERS], 1e-7)


def test_split_rows_counts_and_a_column_of_first_states_change_nothing():
    data = DATA.assign(n=1 + DATA["id"] % 2, first="well")
    middle = (data["start"] + data["time"]) / 2
    pieces = pd.concat([data.assign(time=middle, event="censored"), data.assign(start=middle)])
    copies = pd.concat([data, data[data["n"] == 2].assign(id=lambda x: -x["id"])])
    found = jaxsurv.time_in_state(pieces, **CALL | {"initial": "first"}, counts="n").summary()
    expected = jaxsurv.time_in_state(copies, **CALL).summary()
    assert_allclose(found[NUMBERS], expected[NUMBERS], 1e-9)


def test_a_model_without_an_absorbing_state():
    table = jaxsurv.time_in_state(DATA.replace({"event": {"dead": "censored"}}), **CALL).summary()
    assert_allclose(table.query("term == 'time_in_state'").groupby("group")["estimate"].sum(), 5)


@pytest.mark.parametrize(
    ("data", "more", "message"),
    [
        (DATA.replace({"event": {"ill": "dead"}}), {}, "after entering the absorbing state 'dead'"),
        (DATA, {"absorbing": "ill"}, "after entering the absorbing state 'ill'"),
        (DATA, {"utilities": {"well": 1, "sick": 0.5}}, "'sick'` does not occur"),
        (DATA, {"utilities": {"well": 1}}, "needs a number for 'ill'"),
        (DATA, {"initial": "welll"}, "another state than 'well'"),
        (DATA.query("start > 0"), {}, "not followed from time 0"),
        (DATA.assign(start=DATA["start"] * 1.0001), {}, "has a gap|is not before"),
        (DATA.assign(arm=1 * (DATA["start"] > 0)), {}, "more than one value of 'arm'"),
        (DATA.query("arm == 0 or start == 0"), {}, "no one there is followed"),
        (DATA.assign(x=DATA["start"]), {"censoring_covariates": "x"}, "baseline values only"),
        (
            DATA.assign(event=DATA["event"].map({"well": 0, "ill": 1, "dead": 2, "censored": 0})),
            {"initial": 0, "censored": None},
            "either that state or censoring",
        ),
        (DATA, {"tau": 9}, "beyond the follow-up"),
        (DATA, {"entry": None}, "needs `entry`"),
    ],
)
def test_bad_histories(data, more, message):
    with pytest.raises((InputError, jaxsurv.JaxsurvWarning), match=message):
        jaxsurv.time_in_state(data, **CALL | more)
