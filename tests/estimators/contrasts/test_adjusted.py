import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit

from jaxsurv.analysis.pipeline.fitting import evaluate
from jaxsurv.core import Status, restricted_cubic
from jaxsurv.core.intervals import interval_counts
from jaxsurv.estimators import (
    DirectRegression,
    DoublyRobust,
    GComputation,
    IpwCox,
    IpwKaplanMeier,
    PooledLogistic,
    Weighting,
    cohort,
    follow_up,
)
from jaxsurv.execution.compiling import compiled
from jaxsurv.inference import influence
from tests.support import check_case_weights, check_influence, check_traced, draw, plain_propensity

AT = np.array([3, 7.5])
DATA, ONES = draw(3), np.ones(120)


def prepare(rows, adjusted=True, censoring=False):
    time, event, arm, x = (rows[name] for name in ("time", "event", "arm", "x"))
    x = (x if isinstance(rows, dict) else x.to_numpy())[:, None]
    own = follow_up(
        time, event, censoring_strata=arm, censoring_covariates=x if censoring else None
    )
    return cohort(time, event, arm, at=AT, confounders=x if adjusted else None, rows=own)


ESTIMATORS = [
    IpwCox(ties="breslow"),
    PooledLogistic(intervals=20),
    GComputation(ties="breslow", weighting=Weighting("att")),
    DoublyRobust(ties="breslow", outcome_model="by_group"),
    DirectRegression(method="pseudo", outcome_model="by_group", ties="breslow"),
    DirectRegression("survival", "ipcw", Weighting("overlap"), ties="breslow"),
]


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda each: type(each).__name__)
def test_weight_properties(estimator):
    check_case_weights(estimator, lambda rows: prepare(rows, censoring=True), DATA)
    check_influence(estimator, prepare(DATA, censoring=True), ONES)


@pytest.mark.parametrize("estimator", ESTIMATORS[1:5:2], ids=lambda each: type(each).__name__)
def test_traced_data(estimator):
    check_traced(estimator, prepare, DATA)


@pytest.mark.parametrize("target", ["rmst", "survival"])
def test_without_confounders_weighting_by_censoring_is_kaplan_meier(target):
    data = prepare(DATA, adjusted=False)
    expected = evaluate(IpwKaplanMeier(target), data, ONES).value
    assert_allclose(evaluate(DirectRegression(target, "ipcw"), data, ONES).value, expected, 1e-10)
    assert_allclose(evaluate(DoublyRobust(target), data, ONES).value, expected, 1e-10)


def test_doubly_robust_equals_the_textbook_sum():
    """The augmentation of censoring weights, written with the censoring martingale."""
    found = evaluate(DoublyRobust("survival", ties="breslow"), prepare(DATA), ONES)
    effect, slope = found.fits["outcome"].params
    time, event, arm, x = (DATA[name].to_numpy() for name in ("time", "event", "arm", "x"))
    grid = np.arange(1, 8)
    dies, lost, stays = (
        (time[:, None] == grid) & (event[:, None] == 1),
        (time[:, None] == grid) & (event[:, None] == 0),
        time[:, None] > grid,
    )
    baseline = np.cumsum(dies.sum(0) / (np.exp(effect * arm + slope * x) @ (time[:, None] >= grid)))
    scores = plain_propensity(x, arm, ONES)
    for a in (0, 1):
        model = np.exp(-np.outer(np.exp(effect * a + slope * x), baseline))
        rate = lost[arm == a].sum(0) / (lost | stays)[arm == a].sum(0)
        uncensored = np.cumprod(1 - rate)
        martingale = lost - (lost | stays) * rate
        outcome = stays[:, -1] / uncensored[-1] + (
            martingale / uncensored * model[:, -1:] / model
        ).sum(1)
        expected = model[:, -1].mean() + np.average(
            outcome - model[:, -1], weights=(arm == a) / scores[:, a]
        )
        assert_allclose(found.value[1, a], expected, 1e-9)


@pytest.mark.parametrize(
    ("options", "censoring"),
    [({}, False), ({"outcome_model": "by_group", "weighting": Weighting("att")}, True)],
)
def test_doubly_robust_interpolated_equals_the_sum_over_all_pairs(options, censoring):
    rows = draw(5, n=2400 if censoring else 400, ties=False)
    data, weight = prepare(rows, censoring=censoring), 1.0 * (np.arange(len(rows)) % 4)
    few = 30 if censoring else 96
    assert len(data.sets.time) > 2 * few * (24 if censoring else 1)
    linear, exact = (
        compiled(influence, DoublyRobust(nodes=nodes, **options))(data, weight)
        for nodes in (few, 192)
    )
    assert_allclose(linear.output.value, exact.output.value, 1e-8)
    assert_allclose(linear.values[:, weight > 0], exact.values[:, weight > 0], atol=1e-9)


def test_interval_counts_by_hand():
    time, event, entry = np.array(
        [[0.5, 1, 1.25, 2, 9, 9], [1, 1, 0, 1, 1, 0], [0, 0, 0.75, 1, 1.5, 3]]
    )
    trials, events = interval_counts(np.array([0.0, 1, 2]), time, event, entry, np.ones(6))
    assert_allclose(trials, [2.25, 1.75])
    assert_allclose(events, [2, 1])


def test_pooled_logistic_equals_a_fit_to_the_person_period_table():
    data = draw(5, 300, ties=False)
    width, middles = 0.75, (np.arange(10) + 0.5) / 10
    table = data.merge(pd.DataFrame({"k": range(10)}), how="cross").query("time > k * @width")
    died = (table["event"] == 1) & (table["time"] <= (table["k"] + 1) * width)
    share = np.where(died, 1, np.minimum(table["time"] / width - table["k"], 1))
    passed = np.append(0, np.cumsum(np.bincount(table["k"], died))) / died.sum()
    spline = restricted_cubic(middles, np.interp([0.1, 0.5, 0.9], passed, np.arange(11) / 10))
    design = np.column_stack([np.ones(len(table)), table["arm"], spline[table["k"]]])

    def loss(beta):
        eta = design @ beta
        return share @ (np.logaddexp(0, eta) - died * eta), (share * (expit(eta) - died)) @ design

    beta = minimize(loss, np.zeros(4), jac=True, tol=1e-10).x
    curves = np.cumprod(
        expit(-(beta[0] + spline @ beta[2:])[:, None] - beta[1] * np.arange(2)), axis=0
    )
    areas = np.trapezoid(np.vstack([[1, 1], curves]), dx=width, axis=0)
    estimator = PooledLogistic(outcome_model="pooled", intervals=10, knots=3)
    found = evaluate(estimator, prepare(data, adjusted=False), np.ones(300)).value
    assert_allclose(
        found, [np.trapezoid(np.vstack([[1, 1], curves[:4]]), dx=width, axis=0), areas], 1e-6
    )


def test_g_computation_refuses_an_average_that_it_cannot_vouch_for():
    coarse = GComputation(nodes=4)
    found = evaluate(coarse, prepare(DATA), ONES)
    assert found.status == Status.INACCURATE
    assert coarse.refined(found).nodes == 32
