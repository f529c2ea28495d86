"""Strategies by weighting, against sums by hand, R on a cloned table, and a known truth."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv.simulation.designs import target_trial
from tests.support import reference, row

NAMES = {"subject": "id", "period": "k", "event": "event", "cause": 1, "before_start": "zero"}
WEIGHTS = NAMES | {
    "treatment": "treated",
    "confounders": "marker + lag(treated)",
    "censoring_covariates": "marker + treated",
}
STRATEGIES = {
    "never": {"treated": 0},
    "always": {"treated": 1},
    "threshold": {"treated": {"formula": "(marker > 0.3) | (lag(treated) > 0)"}},
    "grace": {"treated": 1},
}


@cache
def trial(size, regime=None):
    wide = jax.device_get(
        target_trial.courses(jax.random.key(3), size, target_trial.REGIMES.get(regime))
    )
    subject, period = np.nonzero(wide.pop("followed"))
    return pd.DataFrame(
        {"id": subject, "k": period, **{name: x[subject, period] for name, x in wide.items()}}
    )


def risks(result):
    return result.summary().query("term == 'risk'").set_index("strategy")


def test_it_is_the_weighted_sum_by_hand_on_a_discrete_design():
    data = trial(3000).assign(marker=lambda x: 1 * (x["marker"] > 0.3))
    saturated = {"confounders": "marker * lag(treated)", "censoring_covariates": "marker * treated"}
    plan = {"plan": {"treated": [0, "natural", 1]}}
    found = jaxsurv.marginal_structural(data, **WEIGHTS | saturated, strategies=plan)
    people = data.groupby("id")
    last, lost = (
        people["treated"].shift(fill_value=0),
        (people["k"].transform("max") == data["k"]) & (data["event"] == 0),
    )
    chance = data["treated"].groupby([data["marker"], last]).transform("mean")
    open_rows = data[(data["event"] == 0) & (data["k"] < 3)]
    staying = 1 - lost[open_rows.index].groupby(
        [open_rows["marker"], open_rows["treated"]]
    ).transform("mean")
    factor = np.select(
        [data["k"] == 0, data["k"] == 1],
        [(1 - data["treated"]) / (1 - chance), 1],
        data["treated"] / chance,
    )
    weight = (
        (factor / staying.reindex(data.index).groupby(data["id"]).shift(fill_value=1))
        .groupby(data["id"])
        .cumprod()
    )
    first, other = (
        (weight * (data["event"] == x)).groupby(data["k"]).sum() / weight.groupby(data["k"]).sum()
        for x in (1, 2)
    )
    alive = (1 - first - other).cumprod().shift(fill_value=1)
    assert_allclose(risks(found)["estimate"]["plan"], alive @ first, 1e-8)
    assert_allclose(row(found, "rmst", strategy="plan")["estimate"], alive.sum(), 1e-8)
    periods = found.diagnostics["periods"].query("strategy == 'plan'")
    assert_allclose(periods["following"], (weight > 0).groupby(data["k"]).sum())
    assert_allclose(
        periods["effective_size"], weight.groupby(data["k"]).apply(lambda x: x.sum() ** 2 / (x @ x))
    )
    assert found.report().count("<img") == 4


@pytest.mark.filterwarnings("ignore:A few people carry")
def test_it_equals_rs_glm_on_a_cloned_table_and_its_model_in_cumulative_dose():
    expected = reference("cloned")
    given = {
        "subject": "id",
        "period": "k",
        "event": "y",
        "treatment": "a",
        "confounders": "age + k",
    }
    data, given = (
        pd.DataFrame(expected["rows"]),
        given | {"strategies": {"never": {"a": 0}, "soon": {"a": 1}}},
    )
    assert_allclose(
        risks(jaxsurv.marginal_structural(data, **given, grace=2))["estimate"][1:],
        expected["cloned"],
        1e-7,
    )
    dosed = jaxsurv.marginal_structural(data, **given, outcome="I(cummean(a) * (k + 1)) + k")
    assert_allclose(risks(dosed)["estimate"][1:], expected["dosed"], 1e-7)


def test_it_recovers_the_truth_where_a_wrong_g_formula_does_not(tmp_path):
    data = trial(30_000)
    found = jaxsurv.marginal_structural(data, **WEIGHTS, strategies=STRATEGIES, grace={"grace": 1})
    truth = pd.Series(
        {name: np.sum(trial(400_000, name)["event"] == 1) / 4e5 for name in STRATEGIES}
    )
    own = risks(found).loc[truth.index]
    assert (np.abs(own["estimate"] - truth) < 3 * own["std_error"]).all()
    models = {"marker": ("normal", "lag(treated)"), "treated": ("binary", "marker + lag(treated)")}
    events = {"outcome": "marker + treated", "competing": "marker", "replicates": 0}
    wrong = jaxsurv.g_formula(
        data, **NAMES, covariates=models, **events, strategies={"always": {"treated": 1}}
    )
    assert (
        abs(risks(wrong)["estimate"]["always"] - truth["always"]) > 3 * own["std_error"]["always"]
    )
    axes = jaxsurv.plot_together(
        {"weighting": found, "g-formula": wrong}, "risk", path=tmp_path / "both.png"
    )
    assert len(axes.get_legend().get_texts()) == 7
    balance = found.diagnostics["balance"].query("term == 'marker'")
    assert balance["after"].abs().max() < 0.05 < balance["before"].abs().max()


def test_its_errors_are_the_bootstraps_and_truncation_evens_the_weights():
    data, given = trial(3000), WEIGHTS | {"strategies": {"always": {"treated": 1}}}
    plain, resampled, capped = (
        jaxsurv.marginal_structural(data, **given, **more)
        for more in ({}, {"replicates": 400}, {"truncate": 0.1})
    )
    assert_allclose(plain.summary()["std_error"], resampled.summary()["std_error"], 0.12)
    assert (
        capped.diagnostics["periods"]["effective_size"]
        >= plain.diagnostics["periods"]["effective_size"]
    ).all()
    assert abs(risks(capped)["estimate"]["always"] - risks(plain)["estimate"]["always"]) > 1e-3


def test_what_weighting_cannot_do_is_named():
    data = trial(3000)

    def refused(message, rows=data, **more):
        with pytest.raises(jaxsurv.InputError, match=message):
            jaxsurv.marginal_structural(rows, **WEIGHTS | {"strategies": STRATEGIES} | more)

    refused("strategy 'lean' sets 'marker' from k = 0", strategies={"lean": {"marker": 0}})
    refused(
        "No one follows the strategy 'never' through k = 2",
        data.assign(treated=data["treated"].mask(data["k"] == 2, 1)),
    )
    refused(
        "strategy 'two' gives 'treated' a value other than 0 or 1 at k = 1",
        strategies={"two": {"treated": [1, 2]}},
    )
    refused("uses the treatment that it is to predict", confounders="cummean(treated)")
    refused("'marker', which changes with time", outcome="treated + k")
    with pytest.warns(jaxsurv.JaxsurvWarning, match="Loss to follow-up depends"):
        jaxsurv.marginal_structural(
            data, **WEIGHTS | {"censoring_covariates": None}, strategies=STRATEGIES
        )


def test_the_g_formula_takes_schedules_sparse_covariates_and_a_column_of_competing_events():
    data = trial(3000)
    models = {
        "marker": {"kind": "normal", "model": "lag(marker) + lag(treated)"},
        "treated": ("binary", "marker + lag(treated)"),
    }
    given = NAMES | {
        "covariates": models,
        "outcome": "marker + treated",
        "competing": "marker",
        "replicates": 0,
    }
    plans = {
        "list": {"treated": [0, None, 1]},
        "rule": {"treated": {"formula": "k > 1", "when": "k != 1"}},
    }
    found = risks(jaxsurv.g_formula(data, **given, strategies=plans))["estimate"]
    assert found["list"] == found["rule"] != found["natural"]
    apart = data.assign(
        other=1 * (data["event"] == 2), event=data["event"].mask(data["event"] == 2)
    )
    assert risks(jaxsurv.g_formula(apart, **given, strategies=plans, competing_event="other"))[
        "estimate"
    ].equals(found)

    sparse = data.assign(marker=data["marker"].mask(data["k"] % 2 == 1))
    given["covariates"] = models | {"marker": models["marker"] | {"measured": [0, 2]}}
    result = jaxsurv.g_formula(sparse, **given)
    wide = data.pivot(index="id", columns="k")
    rows = wide[wide["marker"][2].notna()]
    expected = np.linalg.lstsq(
        np.column_stack([np.ones(len(rows)), rows["marker"][0], rows["treated"][1]]),
        rows["marker"][2],
    )[0]
    assert_allclose(
        result.diagnostics["coefficients"].query("model == 'marker'")["estimate"][:3],
        expected,
        1e-7,
    )
    means = result.diagnostics["natural_course"].query("term == 'mean of marker'")
    assert_allclose(*(x["estimate"] for _, x in means.groupby("course")), atol=0.06)
    with pytest.raises(jaxsurv.InputError, match="changes where it is not 'measured'"):
        jaxsurv.g_formula(data, **given)
