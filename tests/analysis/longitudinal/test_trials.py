"""Sequential trials, against the table of person-trials that they do without."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import jaxsurv
from jaxsurv import InputError
from scripts.studies import questions

DATA = questions.person_periods(np.random.default_rng(1), -0.5, 400, 6).sort_values(
    ["id", "period"], ignore_index=True
)
CALL = questions.TRIALS | {"tau": 3}


def chance(rows, response, *terms):
    """The fitted probability of what was seen."""
    design, seen = np.column_stack([np.ones(len(rows)), *terms]), rows[response].to_numpy()
    fit = optimize.root(
        lambda b: design.T @ (seen - special.expit(design @ b)), 0 * design[0], tol=1e-13
    )
    return pd.Series(special.expit((2 * seen - 1) * (design @ fit.x)), rows.index)


def expanded(per_protocol):
    people = DATA.groupby("id")
    rows = DATA.assign(
        before=people["drug"].shift(fill_value=0), stays=1 * people["period"].shift(-1).notna()
    )
    rows["treatment"] = pd.concat(
        chance(x, "drug", x["marker"], x["period"], x["period"] ** 2)
        for _, x in rows.groupby("before")
    )
    free = rows.query("dead == 0 and period < 5")
    rows["staying"] = chance(
        free, "stays", free["marker"], free["drug"], free["marker"] * free["drug"]
    )
    starts = rows.query("before == 0")[["id", "period", "drug"]].set_axis(
        ["id", "trial", "arm"], axis=1
    )
    table = starts.merge(rows).eval("step = period - trial").query("0 <= step < 3")
    keys = [table["id"], table["trial"]]
    treatment = table["treatment"].where(per_protocol | (table["step"] == 0), 1)
    table["weight"] = (
        1 / (treatment * table["staying"].groupby(keys).shift(fill_value=1)).groupby(keys).cumprod()
    )
    return table[
        (table["drug"] == table["arm"]).groupby(keys).cummin() | (not per_protocol)
    ], starts


@pytest.mark.parametrize("adherence", ["per_protocol", "intention_to_treat"])
def test_it_is_the_weighted_life_table_of_the_person_trials(adherence):
    call = CALL | {"adherence": adherence, "censoring_covariates": "marker * drug"}
    result = jaxsurv.marginal_structural(DATA, **call)
    table, starts = expanded(adherence == "per_protocol")
    sums = table.eval("events = weight * dead").groupby(["arm", "step"])[["weight", "events"]].sum()
    risks = 1 - (1 - sums["events"] / sums["weight"]).groupby("arm").prod()
    summary = result.summary()
    assert_allclose(summary.query("term == 'risk'")["estimate"][1:], risks, 1e-6)
    assert (
        result.diagnostics["trials"]["always"].tolist()
        == starts.groupby("trial")["arm"].sum().tolist()
    )
    baseline = result.diagnostics["baseline"].set_index(["term", "stage"])
    assert baseline.loc["person-trials", "before"]["treated"] == starts["arm"].sum()
    assert baseline["smd"]["marker", "before"] > 0.4 > 0.1 > abs(baseline["smd"]["marker", "after"])
    prepared = jaxsurv.prepare(jaxsurv.marginal_structural, DATA, **call)
    slopes = jax.jit(jax.jacrev(prepared))(np.ones(400))
    assert_allclose(np.linalg.norm(slopes, axis=1), summary["std_error"], 1e-6)


def test_one_trial_at_the_start_is_the_plain_analysis():
    data, call = DATA.query("period == 0"), CALL | {"tau": 1, "truncate": 0.02}
    found, expected = (
        jaxsurv.marginal_structural(data, **call | more) for more in ({}, {"eligible": None})
    )
    assert_allclose(*(x.summary()[["estimate", "std_error"]] for x in (found, expected)), 1e-6)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"eligible": "marker > 100"}, "No one meets `eligible`"),
        ({"eligible": "drug == 0"}, r"Use lag\(drug\)"),
        ({"eligible": "period == 5"}, "for more than 1 period"),
        ({"grace": 1}, "cannot use `grace`"),
        ({"eligible": None, "adherence": "intention_to_treat"}, "goes with `eligible`"),
        ({"strategies": {"never": {"drug": [0, 1]}}}, "schedule of calendar periods"),
    ],
)
def test_bad_trials(more, message):
    with pytest.raises(InputError, match=message):
        jaxsurv.marginal_structural(DATA, **CALL | more)


def test_prevalent_users_cannot_be_assigned_to_a_stop_that_no_one_makes():
    data = DATA.assign(drug=DATA.groupby("id")["drug"].cummax())
    with pytest.raises(InputError, match=r"Add lag\(drug\) == 0"):
        jaxsurv.marginal_structural(data, **CALL | {"eligible": "marker > 0"})


def test_neither_a_trend_in_uptake_nor_the_ineligible_confound_a_null_effect():
    random, rows, who, drug = (
        np.random.default_rng(0),
        [],
        np.arange(12_000),
        np.zeros(12_000, bool),
    )
    for period in range(6):
        marker, ok = random.normal(size=len(who)), random.integers(0, 2, len(who))
        drug |= random.random(len(who)) < special.expit(
            np.where(ok, -3 + 0.4 * period + marker, -2)
        )
        dead = random.random(len(who)) < special.expit(-2 - 0.4 * period + 0.7 * marker)
        rows.append(
            pd.DataFrame(
                {
                    "id": who,
                    "period": period,
                    "marker": marker,
                    "ok": ok,
                    "drug": 1 * drug,
                    "dead": 1 * dead,
                }
            )
        )
        who, drug = who[~dead], drug[~dead]
    call = CALL | {
        "eligible": "lag(drug) == 0 and ok == 1",
        "adherence": "intention_to_treat",
        "censoring_covariates": None,
    }
    table = jaxsurv.marginal_structural(pd.concat(rows), **call).summary()
    assert (table.query("term == 'risk_difference'")["p_value"] > 0.02).all()


def test_people_who_enter_many_trials_are_not_taken_for_heavy_weights():
    random = np.random.default_rng(0)
    start, death = random.geometric([[0.02], [0.01]], (2, 1500)) - 1
    rows = pd.DataFrame({"id": np.repeat(range(1500), 48), "k": np.tile(range(48), 1500)})
    rows = rows.assign(
        a=1 * (rows["k"] >= start[rows["id"]]), dead=1 * (rows["k"] == death[rows["id"]])
    )
    result = jaxsurv.marginal_structural(
        rows[rows["k"] <= death[rows["id"]]].assign(x=lambda d: d["id"] % 2),
        subject="id",
        period="k",
        event="dead",
        treatment="a",
        confounders="x",
        strategies={"never": {"a": 0}, "now": {"a": 1}},
        eligible="lag(a) == 0",
        before_start="zero",
        tau=3,
    )
    natural = result.diagnostics["periods"].iloc[0]
    assert natural["effective_size"] < 0.05 * natural["following"]
    assert not result.warnings
