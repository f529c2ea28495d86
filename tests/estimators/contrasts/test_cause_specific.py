"""Incidence from Cox models of each cause, against sums over every row and event time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv import estimators
from jaxsurv.analysis.pipeline.fitting import evaluate
from tests.support import (
    COLUMNS,
    check_case_weights,
    check_influence,
    check_traced,
    draw,
    plain_curve,
    plain_propensity,
)

AT = np.array([2.0, 9.0])


def competing(seed, n, ties):
    data = draw(seed, n, ties=ties)
    second = np.random.default_rng(seed).uniform(size=n) < 0.3 + 0.4 * (data["x"] > 0)
    return data.assign(event=data["event"] * (1 + second))


def prepare(rows):
    time, event, arm = (rows[name] for name in ("time", "event", "arm"))
    following = estimators.follow_up(time, event, censoring_strata=arm, strata=2)
    return estimators.cohort(
        time, event, arm, at=AT, causes=2, confounders=rows["x"], rows=following
    )


def by_hand(data, params):
    """The averaged and the augmented incidences [T, G, K], the latter in its usual, weighted form."""
    time, event, arm, x = (data[name].to_numpy() for name in ("time", "event", "arm", "x"))
    times, found = np.unique(time[event > 0]), np.zeros((2, len(AT), 2, 2))
    at_risk, risk = time >= times[:, None], np.exp(np.column_stack([arm, x]) @ params.T)
    baseline = (time == times[:, None]) @ (1.0 * (event[:, None] == [1, 2])) / (at_risk @ risk)
    chance = plain_propensity(x, arm, np.ones(len(x)))
    for group in (0, 1):
        hazard = baseline[:, None] * np.exp(params[:, 0] * group + np.outer(x, params[:, 1]))
        total, inside = hazard.sum(axis=2), arm == group
        alive = np.vstack([np.ones(len(x)), np.exp(-total.cumsum(axis=0))])
        steps = (-np.diff(alive, axis=0) / total)[..., None] * hazard
        incidence = np.concatenate([np.zeros_like(steps[:1]), steps.cumsum(axis=0)])
        lost_at, staying = plain_curve(
            time[inside] - 1e-9 * (event[inside] > 0), event[inside] == 0, np.ones(inside.sum())
        )
        before = np.append(1, staying)
        share = inside / chance[:, group] / np.sum(inside / chance[:, group])
        for place, at in enumerate(AT):
            whole = incidence[np.searchsorted(times, at, "right")]
            seen = (event[:, None] == [1, 2]) & (time <= at)[:, None]
            outcome = seen / np.maximum(before[np.searchsorted(lost_at, time)], 1e-9)[:, None]
            for step, lost in enumerate(lost_at[lost_at < at]):
                passed, rate = (
                    np.searchsorted(times, lost, "right"),
                    1 - before[step + 1] / before[step],
                )
                censored = (time == lost) & (event == 0)
                residual = (censored - rate * ((time > lost) | censored)) / before[step + 1]
                outcome += (residual / alive[passed])[:, None] * (whole - incidence[passed])
            found[:, place, group] = (
                whole.mean(axis=0),
                whole.mean(axis=0) + share @ (outcome - whole),
            )
    return found


@pytest.mark.parametrize(("n", "ties", "error"), [(150, True, 2e-5), (1500, False, 3e-4)])
def test_both_estimators_equal_the_sums_by_hand(n, ties, error):
    """Gathering untied times into bins costs about a hundredth of a standard error."""
    data = competing(0, n, ties)
    kinds = (estimators.CauseSpecific, estimators.DoublyRobustIncidence)
    found = [
        evaluate(kind("incidence", ties="breslow"), prepare(data), np.ones(n)) for kind in kinds
    ]
    assert_allclose(
        [x.value for x in found], by_hand(data, found[0].fits["outcome"].params), atol=error
    )


@pytest.mark.parametrize("kind", [estimators.CauseSpecific, estimators.DoublyRobustIncidence])
def test_the_estimators_keep_the_contract(kind):
    data, estimator = (
        competing(1, 120, True),
        kind("rmtl", outcome_model="by_group", ties="breslow"),
    )
    check_influence(estimator, prepare(data), np.ones(len(data)))
    check_case_weights(estimator, prepare, data)
    check_traced(estimator, prepare, data)


def test_without_covariates_all_methods_give_the_aalen_johansen_estimate_under_ties():
    found = jaxsurv.rmtl(
        competing(2, 1000, True), **COLUMNS, tau=9, method="all", outcome_model="by_group"
    )
    table = found.summary().query("term == 'rmtl'")
    plain, *others = (rows[["estimate", "std_error"]] for _, rows in table.groupby("method"))
    assert len(others) == 2 and found.report().count("<img") == 1
    for other in others:
        assert_allclose(other, plain, 0.005)


@pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
def test_either_right_model_is_enough():
    random, n = np.random.default_rng(0), 30_000
    z, noise = random.integers(0, 2, (2, n))
    arm = 1 * (random.uniform(size=n) < 0.25 + 0.5 * z)
    rates = np.array([0.05 + 0.25 * z, 0.1 + 0.1 * z, 0.02 + 0.15 * z])
    times = random.exponential(1 / rates)
    data = draw(0, n).assign(
        arm=arm, z=z, noise=noise, time=times.min(axis=0), event=(times.argmin(axis=0) + 1) % 3
    )
    truth = np.mean([a / (a + b) * -np.expm1(-4 * (a + b)) for a, b in ((0.05, 0.1), (0.3, 0.2))])

    def errors(confounders, outcome):
        models = {
            "confounders": confounders,
            "censoring_strata": confounders,
            "outcome_covariates": outcome,
        }
        found = jaxsurv.cumulative_incidence(
            data, **COLUMNS, **models, at=4, cause=1, method="doubly_robust"
        )
        table = found.summary()[:2]
        return np.abs(table["estimate"] - truth) / table["std_error"]

    assert errors("z", "noise").max() < 2.5 and errors("noise", "z").max() < 2.5
    assert errors("noise", "noise").min() > 10


def test_the_plot_beside_kaplan_meier_has_that_curve():
    data = competing(3, 200, True)
    plot = jaxsurv.cumulative_incidence(data, **COLUMNS, at=5)._plots["kaplan_meier"]
    own = data[data["arm"] == 1]
    times, curve = plain_curve(own["time"], own["event"] == 1, np.ones(len(own)))
    assert_allclose(plot.beside[1][np.searchsorted(plot.time, times), 1], 1 - curve, 1e-9)
