"""Lasso and ridge penalties, in Cox models and in cross-fitted comparisons."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv import InputError
from jaxsurv.core import partial_log_likelihood, risk_sets
from scripts.studies import questions
from tests.support import COLUMNS, draw

ROWS = {"time": "time", "event": "event"}
NOISE = [f"v{i}" for i in range(600)]
DATA = pd.concat(
    [draw(1, 200), pd.DataFrame(np.random.default_rng(1).normal(size=(200, 600)), columns=NOISE)],
    axis=1,
)
DATA = DATA.assign(w=1 + DATA.index % 3, time=np.ceil(4 * DATA["time"]) / 4).copy()


@pytest.mark.parametrize("penalty", ["lasso", "ridge"])
def test_the_fit_meets_its_optimality_conditions_with_more_columns_than_rows(penalty):
    names, weight = ["x", *NOISE], DATA["w"].to_numpy(float)
    result = jaxsurv.cox(
        DATA,
        **ROWS,
        covariates=names,
        weights="w",
        strata="z",
        penalty=penalty,
        penalty_strength=0.08,
    )
    design, found = DATA[names].to_numpy(), result.summary()["estimate"].to_numpy()
    spread = np.sqrt(np.diag(np.cov(design.T, aweights=weight, bias=True)))
    sets = risk_sets(DATA["time"].to_numpy(), DATA["event"].to_numpy(), strata=DATA["z"].to_numpy())
    score = (
        jax.grad(lambda b: partial_log_likelihood(design @ b, sets, weight))(found)
        / weight.sum()
        / spread
    )
    if penalty == "ridge":
        assert_allclose(score, 0.08 * found * spread, atol=1e-8)
    else:
        assert 2 < np.count_nonzero(found) < 100 and np.abs(score).max() < 0.08 + 1e-8
        assert_allclose(score[found != 0], 0.08 * np.sign(found[found != 0]), 1e-6)
    assert result.summary()["std_error"].isna().all()


def test_a_tiny_penalty_gives_the_plain_model_and_its_predictions():
    call = ROWS | {"covariates": "x + arm", "strata": "z", "offset": "v0"}
    plain, found = (
        jaxsurv.cox(DATA, **call),
        jaxsurv.cox(DATA, **call, penalty="lasso", penalty_strength=1e-9),
    )
    assert_allclose(found.summary()["estimate"], plain.summary()["estimate"], 1e-6)
    for given in ({"at": [2, 5]}, {"at": 5, "conditional_on": 2}, {"kind": "linear_predictor"}):
        assert_allclose(*(x.predict(DATA[:6], **given)["estimate"] for x in (found, plain)), 1e-6)


def test_cross_validation_keeps_the_signal_and_little_else():
    data = questions.cohort(np.random.default_rng(1), 0, 200).join(DATA[NOISE[:40]])
    result = jaxsurv.cox(data, **ROWS, covariates=["x", *NOISE[:40]], penalty="lasso")
    found, curve = result.summary()["estimate"], result.diagnostics["cross_validation"]
    assert found[0] > 0.1 and np.count_nonzero(found) < 15
    best = curve.loc[curve["deviance"].idxmin()]
    assert (
        best["strength"] == result.diagnostics["penalty"]["strength"] and curve["nonzero"][0] == 0
    )
    assert_allclose(result.diagnostics["path"].loc[best["strength"]], found, atol=2e-3)
    assert result.plot("cross_validation").lines


def test_cross_fitted_time_lost_under_competing_risks_is_the_true_one():
    random = np.random.default_rng(3)
    data = questions.cohort(random, -0.5, 6000)
    share = 1 / (1 + np.exp(-data["x"]))
    data["event"] *= 1 + (random.random(6000) > share)
    call = questions.COHORT | {
        "method": "doubly_robust",
        "penalty": "lasso",
        "penalty_strength": 0.005,
    }
    table = jaxsurv.rmtl(data, **call).summary().query("term == 'rmtl'")
    truth = [
        np.mean(x * (5 - questions.area(questions.rate(data, arm, -0.5))))
        for arm in (0, 1)
        for x in (share, 1 - share)
    ]
    assert (np.abs(table["estimate"] - truth) < 2.5 * table["std_error"]).all()
    assert table["std_error"].max() < 0.04


def test_without_censoring_the_cross_fitted_incidence_of_a_trial_is_its_proportion():
    data = draw(1, 400).assign(event=lambda x: 1 + x.index % 2, half=0.5, noise=np.arange(400) % 7)
    call = COLUMNS | {
        "confounders": "noise",
        "propensity": "half",
        "censored": [],
        "method": "doubly_robust",
    }
    found = jaxsurv.cumulative_incidence(
        data, **call, at=4, cause=1, penalty="lasso", penalty_strength=10
    )
    expected = data.eval("event == 1 and time <= 4").groupby(data["arm"]).mean()
    assert_allclose(found.summary()["estimate"][:2], expected, atol=3e-3)


@pytest.mark.parametrize(
    ("function", "more", "message"),
    [
        ("cox", {"penalty": None, "penalty_strength": 0.1}, "goes with `penalty`"),
        ("cox", {"penalty_strength": -1}, "positive number"),
        ("cox", {"replicates": 100}, "cannot use `replicates`"),
        ("cox", {"by": "z"}, "cannot go with `by`"),
        ("cox", {"penalty": None, "covariates": NOISE}, "the limit is 500"),
        ("rmst", {}, "does not use `penalty`"),
        ("rmst", {"method": "doubly_robust", "learner": "network"}, "Give one of them"),
    ],
)
def test_bad_penalties(function, more, message):
    call = (
        ROWS | {"covariates": "x"}
        if function == "cox"
        else COLUMNS | {"confounders": "x", "tau": 6}
    )
    with pytest.raises(InputError, match=message):
        getattr(jaxsurv, function)(DATA, **call | {"penalty": "lasso"} | more)
