"""What float32 would lose without care, against the same in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from jaxsurv import core, estimators, inference
from jaxsurv.core.arrays import matmul
from jaxsurv.core.scatter import scatter_sums
from tests.support import draw


def in_both(function):
    with jax.enable_x64(False):
        single = np.asarray(function())
    assert single.dtype == "float32"
    with jax.enable_x64(True):
        return single, np.asarray(function())


def test_long_sums_keep_their_digits():
    values = np.full(400_003, 0.1)
    codes = np.arange(len(values)) % 3
    assert_allclose(*in_both(lambda: scatter_sums(jnp.asarray(values), codes, 3)), rtol=1e-5)
    assert_allclose(*in_both(lambda: matmul(jnp.asarray(values), np.eye(3)[codes])), rtol=1e-5)


def test_pseudo_values_of_many_rows():
    data = draw(0, 200_000, ties=False)
    sets = core.risk_sets(data["time"].to_numpy(), data["event"].to_numpy())
    single, double = in_both(lambda: jax.jit(core.pseudo_values)(sets, np.ones(len(data)), 8.0))
    assert_allclose(single, double, atol=2e-4)


@pytest.mark.parametrize("kind", ["IpwKaplanMeier", "GComputation", "CoxRegression", "logistic"])
def test_a_calendar_year_as_a_covariate(kind):
    data = draw(1, 700)
    time, event, arm = (data[x].to_numpy() for x in ("time", "event", "arm"))
    raw = np.c_[60 + 10 * data["x"], 1986.0 + 2 * data["z"] + data.index % 3]

    def estimates_and_errors():
        if kind == "logistic":
            arrays = core.with_intercept(raw)
            estimator = lambda x, weight: core.fit_logistic(x, arm, weight).params  # noqa: E731
        elif kind == "CoxRegression":
            arrays = estimators.cox_data(core.risk_sets(time, event), raw)
            estimator = estimators.CoxRegression()
        else:
            arrays = estimators.cohort(time, event, arm, at=8.0, confounders=raw)
            estimator = getattr(estimators, kind)()
        found = inference.influence(estimator, arrays, jnp.ones(700))
        return jnp.stack([getattr(found.output, "value", found.output).ravel(), found.std_error])

    single, double = in_both(estimates_and_errors)
    assert np.abs((single - double) / double[1]).max() < 1e-3


@pytest.mark.parametrize("entry", [False, True])
def test_the_partial_likelihood_of_risks_that_lie_far_apart(entry):
    random, time = np.random.default_rng(0), np.arange(1.0, 61)
    predictor = random.normal(size=60) + 130 * (time < 3) + 250 * (time == 1) - 110 * (time > 50)
    start = (time * random.random(60)).astype(int) * entry
    at_risk = (start < time[:, None]) & (time >= time[:, None])
    logs = np.where(at_risk, predictor, -np.inf)
    sets = core.risk_sets(time, np.ones(60), entry=start if entry else None)
    with jax.enable_x64(False):
        value, slope = jax.jit(jax.value_and_grad(core.partial_log_likelihood))(
            predictor, sets, np.ones(60)
        )
    assert_allclose(value, np.sum(predictor - special.logsumexp(logs, axis=1)), rtol=1e-4)
    assert_allclose(slope, 1 - special.softmax(logs, axis=1).sum(axis=0), atol=1e-3)
