"""Sums over risk sets keep their digits, however large the terms outside the set."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import jaxsurv
from jaxsurv.core import partial_log_likelihood
from jaxsurv.core.risk_sets import counts, risk_sets, risk_sums, sum_while_at_risk
from jaxsurv.core.spans import add_over_spans, sum_within_spans
from tests.test_accelerators import check_lowering

RANDOM = np.random.default_rng(0)
ENTRY = RANDOM.uniform(0, 10, 400)
TIME, EVENT = ENTRY + RANDOM.uniform(0.1, 2, 400), RANDOM.random(400) < 0.6


@pytest.mark.parametrize("size", [1, 83])
def test_every_span_holds_exactly_its_slots(size):
    first, last = (x.ravel() for x in np.meshgrid(np.arange(size + 1), np.arange(-1, size)))
    holds = (first[:, None] <= np.arange(size)) & (np.arange(size) <= last[:, None])
    assert (jax.jit(sum_within_spans)(np.eye(size), first, last) == holds).all()
    values = np.random.default_rng(0).integers(-99, 99, (len(first), 2))
    found = jax.jit(add_over_spans, static_argnums=3)(values, first, last, size)
    assert (found == holds.T @ values).all()


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-13), ("float32", 1e-5)])
def test_huge_terms_before_and_after_a_risk_set_cost_it_nothing(dtype, tolerance):
    strata = np.arange(400) % 3
    sets = risk_sets(TIME, EVENT, entry=ENTRY, strata=strata)
    slots = int(EVENT.sum())
    time = sets.time[:slots, None]
    inside = (time > ENTRY) & (time <= TIME) & (strata == sets.stratum[:slots, None])
    by_row, by_slot = (np.exp(12 * np.abs(x - 5)).astype(dtype) for x in (ENTRY, sets.time))
    by_slot[slots:] = 0

    @jax.jit
    def sums(by_row, by_slot):
        slope = jax.grad(lambda x: risk_sums(sets, x) @ by_slot)(by_row)
        at_risk = risk_sums(sets, by_row), counts(sets, by_row).at_risk
        return at_risk, (sum_while_at_risk(sets, by_slot), slope)

    at_risk, accrued = sums(by_row, by_slot)
    for found in at_risk:
        assert found.dtype == dtype
        assert_allclose(found[:slots], inside @ by_row.astype(float), tolerance)
    for found in accrued:
        assert_allclose(found, by_slot[:slots].astype(float) @ inside, tolerance)


def test_cox_with_a_strong_trend_in_time():
    random = np.random.default_rng(1)
    # The hazard is exp(2 + x - 6 t), so the last to enter have e^60 times the risk score of the first.
    x = 6 * ENTRY + random.normal(size=400)
    left = 1 - 6 * random.exponential(size=400) * np.exp(6 * ENTRY - x - 2)
    time = ENTRY + np.minimum(-np.log(np.maximum(left, 1e-9)) / 6, 1)
    event = time < ENTRY + 1
    inside = (time[event, None] > ENTRY) & (time[event, None] <= time)

    def shares(beta):
        return special.softmax(np.where(inside, beta * x, -np.inf), axis=1)

    rows = pd.DataFrame({"time": time, "event": event, "entry": ENTRY, "x": x})
    beta = optimize.brentq(lambda beta: np.sum(x[event] - shares(beta) @ x), -2, 3)
    assert beta * np.ptp(x) > 40
    information = np.sum(shares(beta) @ x**2 - (shares(beta) @ x) ** 2)
    given = {"time": "time", "event": "event", "entry": "entry", "covariates": "x"}
    found = jaxsurv.cox(rows, **given, variance="classic").summary().iloc[0]
    assert_allclose([found["estimate"], found["std_error"]], [beta, information**-0.5], 1e-6)


def test_second_derivatives_under_delayed_entry():
    sets = risk_sets(TIME, EVENT, entry=ENTRY)
    inside = (TIME[EVENT, None] > ENTRY) & (TIME[EVENT, None] <= TIME)
    shares = special.softmax(np.where(inside, 6 * ENTRY, -np.inf), axis=1)
    curvature = jax.hessian(lambda b: partial_log_likelihood(b * ENTRY, sets, jnp.ones(400)))
    expected = np.sum((shares @ ENTRY) ** 2 - shares @ ENTRY**2)
    assert_allclose(jax.jit(curvature)(6.0), expected, 1e-8)


def test_delayed_entry_lowers_for_accelerators():
    sets = risk_sets(TIME, EVENT, entry=ENTRY, strata=np.arange(400) % 3)
    slope = jax.grad(lambda x: partial_log_likelihood(x, sets, jnp.ones(400)))
    with jax.enable_x64(False):
        check_lowering(jax.vmap(slope), np.ones((2, 400), "float32"))
