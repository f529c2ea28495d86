"""Weights for loss and late entry, against sums over an array of rows by times."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from jaxsurv import estimators as e
from jaxsurv.analysis.pipeline.fitting import evaluate
from jaxsurv.core import risk_sets
from jaxsurv.estimators.nuisance.censoring import fit_censoring
from tests.support import check_influence, check_traced, draw, plain_area, plain_propensity

TAU = 7.0
LOST = e.Weighting(censoring=True)


def cohort_with_loss(entry=False):
    data = draw(3, 160, ties=False, entry=entry)
    random = np.random.default_rng(0)
    start = data["entry"] if entry else 0
    loss = start + random.exponential(12 * np.exp(-0.8 * data["x"]))
    cause = data["event"] * random.integers(1, 3, len(data)) * (data["time"] < loss)
    return data.assign(time=np.minimum(data["time"], loss), event=cause)


def at_risk(data, times):
    start = data["entry"].to_numpy()[:, None] if "entry" in data else -1
    return (start < times) & (times <= data["time"].to_numpy()[:, None])


def cox_by_hand(data, marked, x, stratum, weights=None, penalty=0):
    """One coefficient, with the weights [rows, marked rows] of each row in each risk set."""
    times = data["time"].to_numpy()[marked]
    weights = at_risk(data, times) if weights is None else weights
    weights = weights * (stratum[:, None] == stratum[marked])

    def score(beta):
        risk = np.exp(beta * x)
        return np.sum(x[marked] - (risk * x) @ weights / (risk @ weights)) - penalty * beta

    beta = optimize.brentq(score, -5, 5, xtol=1e-13)
    return beta, times, (stratum[:, None] == stratum[marked]) / (np.exp(beta * x) @ weights)


def log_weights(data, times, horizon, stratum):
    """[rows, times] -log G just before each time, since entry."""
    x, lost = data["x"].to_numpy(), ((data["event"] == 0) & (data["time"] < horizon)).to_numpy()
    beta, lost_at, hazard = cox_by_hand(data, lost, x, stratum)
    if "entry" in data:
        hazard = hazard * (lost_at > data["entry"].to_numpy()[:, None])
    return np.exp(beta * x)[:, None] * hazard @ (lost_at[:, None] < times)


def prepare(data, causes=None):
    time, event, arm, x = (
        np.asarray(data[c]) if hasattr(data, "iloc") else data[c]
        for c in ("time", "event", "arm", "x")
    )
    entry = data.get("entry")
    rows = e.follow_up(
        time, event, entry=entry, censoring_strata=arm, strata=2, censoring_covariates=x[:, None]
    )
    return e.cohort(time, event, arm, at=TAU, entry=entry, rows=rows, causes=causes)


@pytest.mark.parametrize("entry", [False, True])
def test_curves_and_incidence_equal_sums_by_hand(entry):
    data = cohort_with_loss(entry)
    time, cause, arm = (data[name].to_numpy() for name in ("time", "event", "arm"))
    times = np.unique(time[(cause > 0) & (time <= TAU)])
    weights = np.exp(log_weights(data, times, TAU, arm)) * at_risk(data, times)
    assert weights.max() > 2
    ones = np.ones(len(data))
    km, cox = (
        evaluate(x("rmst", LOST), prepare(data), ones).value for x in (e.IpwKaplanMeier, e.IpwCox)
    )
    lost = evaluate(e.AalenJohansen("rmtl", LOST), prepare(data, 2), ones).value
    for group in (0, 1):
        own = weights * (arm == group)[:, None]
        hazard, first = (
            ((time[:, None] == times) * own).T @ x / own.sum(axis=0)
            for x in (cause > 0, cause == 1)
        )
        survival = np.cumprod(1 - hazard)
        assert_allclose(km[0, group], plain_area(times, survival, TAU), 1e-7)
        assert_allclose(cox[0, group], plain_area(times, np.exp(-np.cumsum(hazard)), TAU), 1e-7)
        incidence = np.cumsum(np.append(1, survival[:-1]) * first)
        assert_allclose(lost[0, group, 0], plain_area(times, incidence, TAU, 0), 1e-7)


def test_errors_allow_for_the_model_and_tracing_changes_nothing():
    data = cohort_with_loss()
    check_influence(e.IpwKaplanMeier("rmst", LOST), prepare(data), np.ones(len(data)))
    check_traced(e.IpwKaplanMeier("rmst", LOST), prepare, data)


def test_fine_gray_equals_the_fit_with_weights_by_hand():
    data = cohort_with_loss()
    time, cause, arm, x = (data[name].to_numpy() for name in ("time", "event", "arm", "x"))
    times, same = time[cause == 1], np.zeros(len(data))
    accrued = log_weights(data, np.append(times, time), times.max(), same)
    since_exit = accrued[:, : len(times)] - np.diag(accrued[:, len(times) :])[:, None]
    weights = np.where(at_risk(data, times), 1, (cause == 2)[:, None] * np.exp(-since_exit))
    rows = e.follow_up(time, cause, censoring_covariates=x[:, None])
    arrays = e.cox_data(risk_sets(time, cause), arm[:, None], of_interest=cause == 1, rows=rows)
    found = evaluate(e.FineGray(), arrays, np.ones(len(data))).value
    assert_allclose(found, cox_by_hand(data, cause == 1, arm, same, weights)[0], 1e-5)
    check_influence(e.FineGray(), arrays, np.ones(len(data)))


def test_censoring_at_or_past_the_horizon_leaves_the_effects_alone():
    data = cohort_with_loss()

    def effect(data, weight):
        return fit_censoring(data, weight, TAU).fits["censoring"].params

    found = [
        evaluate(
            effect,
            e.follow_up(
                np.minimum(data["time"], end),
                data["event"] * (data["time"] <= end),
                censoring_covariates=data[["x"]].to_numpy(),
            ),
            np.ones(len(data)),
        )
        for end in (TAU, 9, np.inf)
    ]
    assert_allclose(found[:2], [found[2]] * 2, 1e-7)


def test_the_propensity_is_fitted_to_the_population_that_started():
    data = draw(5, 300, ties=False, entry=True)
    time, event, arm, x, entry = (
        data[c].to_numpy() for c in ("time", "event", "arm", "x", "entry")
    )
    restoring = np.ones(len(data))
    for group in (0, 1):
        inside = arm == group
        early = ((event == 1) & (time <= entry.max()))[inside]
        halved = at_risk(data[inside], time[inside][early]) - np.eye(len(early))[:, early] / 2
        beta, times, hazard = cox_by_hand(
            data[inside], early, x[inside], arm[inside], halved, x.var()
        )
        restoring[inside] = np.exp(
            np.exp(beta * x[inside]) * np.sum(hazard * (times <= entry[inside, None]), axis=1)
        )
    arrays = e.cohort(time, event, arm, at=TAU, entry=entry, confounders=x)
    for asked, weight in ((True, restoring), (False, np.ones(len(data)))):
        found = evaluate(
            e.IpwKaplanMeier("rmst", e.Weighting(entry=asked)), arrays, np.ones(len(data))
        )
        assert_allclose(found.details["propensity"], plain_propensity(x, arm, weight), 1e-6)
    check_influence(e.IpwKaplanMeier(), arrays, np.ones(len(data)))
