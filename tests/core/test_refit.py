"""Replicates from gradients alone, against Newton's method on the same weights."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsurv.core import risk_sets
from jaxsurv.core.cox import fit_cox
from jaxsurv.core.glm import fit_logistic, fit_mean, fit_multinomial
from jaxsurv.core.risk_sets import companions
from jaxsurv.core.solver import as_guesses, first_guess

ROWS = 300
RANDOM = np.random.default_rng(0)
DESIGN = np.column_stack([np.ones(ROWS), RANDOM.normal(size=(ROWS, 3)) * [1, 100, 0.01]])
TIME = RANDOM.exponential(np.exp(-0.5 * DESIGN[:, 1]))
EVENT, TIED = RANDOM.random(ROWS) < 0.7, np.ceil(4 * TIME)
GROUP = np.digitize(DESIGN[:, 1] + RANDOM.logistic(size=ROWS), [-0.5, 1])
COUNTS = RANDOM.multinomial(ROWS, np.full(ROWS, 1 / ROWS), 64).astype(float)


def cox(design, time=TIED, ties="efron", penalty=None, **more):
    return partial(
        fit_cox, design[:, 1:], risk_sets(time, EVENT, **more), ties=ties, penalty=penalty
    )


MODELS = {
    "logistic": lambda x: partial(fit_logistic, x, GROUP > 0, offset=0.1 * TIME),
    "multinomial": lambda x: partial(fit_multinomial, x, GROUP[:, None] == np.arange(3)),
    "Poisson": lambda x: partial(fit_mean, x, GROUP, link="log", canonical=True),
    "Cox, untied": partial(cox, time=TIME),
    "Efron": cox,
    "Breslow, strata, entry": partial(cox, ties="breslow", strata=GROUP, entry=TIED // 2),
    "midpoint, ridge": lambda x: cox(x, ties="midpoint", penalty=np.eye(x.shape[1] - 1)),
}


def both_ways(fit, weights, unit=1.0):
    """The replicates with the full sample's curvature, and without."""
    whole = jax.jit(fit)(np.full(ROWS, unit))
    nearby = first_guess(as_guesses({"model": whole}), "model")
    run = jax.jit(jax.vmap(lambda weight, start: fit(weight, start=start), (0, None)))
    return run(unit * weights, nearby), run(unit * weights, whole.params)


def settled(found):
    """Newton's method leaves its last step; gradients leave none."""
    return ~np.asarray(found.direction).any(axis=1)


@pytest.mark.parametrize("name", MODELS)
def test_bootstrap_and_jackknife_agree_with_newton(name):
    found, exact = both_ways(MODELS[name](DESIGN), np.vstack([COUNTS, 1 - np.eye(64, ROWS)]))
    assert found.converged.all()
    assert settled(found)[:64].all()
    for part in (slice(64), slice(64, None)):
        gap = np.abs(found.params - exact.params)[part]
        assert (gap < 1e-4 * exact.params[part].std(axis=0)).all()


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_scale_of_the_weights_does_not_matter(unit):
    found, exact = both_ways(MODELS["logistic"](DESIGN), COUNTS, unit)
    assert settled(found).all()
    assert (np.abs(found.params - exact.params) < 1e-4 * exact.params.std(axis=0)).all()


@pytest.mark.parametrize("name", ["logistic", "multinomial", "Poisson", "Efron"])
def test_separation_and_a_lost_level_are_still_caught(name):
    # A level of three rows, mixed into every column as whitening does.
    rare = np.isin(np.arange(ROWS), [np.flatnonzero(EVENT & (g == GROUP))[0] for g in range(3)])
    mixing = np.eye(5) + np.triu(np.full((5, 5), 0.3), 1).T * (np.arange(5) > 0)
    design = np.column_stack([DESIGN / [1, 1, 100, 0.01], rare]) @ mixing
    found, exact = both_ways(MODELS[name](design), np.vstack([COUNTS, ~rare]))
    assert not found.converged[-1]
    assert exact.converged.sum() > 10
    assert_array_equal(found.converged, exact.converged)
    good = np.asarray(exact.converged)
    assert_allclose(found.params[good], exact.params[good], atol=1e-4)


def test_a_covariate_that_becomes_constant_within_strata_is_caught():
    varies = GROUP + (np.arange(ROWS) < 8) * RANDOM.normal(size=ROWS)
    fit = cox(np.column_stack([DESIGN, varies]), strata=GROUP)
    found, _ = both_ways(fit, np.stack([COUNTS[0] + 1, np.arange(ROWS) >= 8]))
    assert_array_equal(found.converged, [True, False])


def test_nested_batches_and_derivatives():
    fit = MODELS["Efron"](DESIGN)
    whole = fit(np.ones(ROWS))
    nearby = first_guess(as_guesses({"Cox": whole}), "Cox")
    weights = COUNTS[:6].reshape(2, 3, ROWS)

    def slopes(start):
        first = jax.value_and_grad(lambda weight: fit(weight, start=start).params[0])
        return jax.jit(jax.vmap(jax.vmap(first)))(weights)

    for found, exact in zip(slopes(nearby), slopes(None), strict=True):
        assert_allclose(found, exact, atol=1e-5)
    assert len(whole) == 4


@pytest.mark.parametrize("time", [TIME, TIED])
def test_companions_share_a_risk_set(time):
    entry = 0.6 * time
    other = np.asarray(
        companions(jax.tree.map(jnp.asarray, risk_sets(time, EVENT, entry=entry, strata=GROUP)))
    )
    at_risk = (entry[:, None] < time) & (time <= time[:, None]) & EVENT & (GROUP[:, None] == GROUP)
    assert_array_equal(other < ROWS, at_risk.any(axis=1))
    assert at_risk[other < ROWS, other[other < ROWS]].all()
