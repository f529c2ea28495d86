import jax
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from jaxsurv.core.logarithm import log, rough_exp, rough_log1p


def test_log_equals_numpys_to_rounding():
    near_one = 1 + np.geomspace(1e-15, 0.9, 500) * [[1], [-1]]
    x = np.concatenate([np.geomspace(1e-307, 1.7e308, 9999), near_one.ravel()])
    assert_allclose(jax.jit(log)(x), np.log(x), rtol=1e-15)
    assert_array_equal(
        log(np.array([0, 1, np.inf, -1, np.nan])), [-np.inf, 0, np.inf, np.nan, np.nan]
    )
    assert jax.grad(log)(4.0) == 0.25


def test_rough_log1p_has_seven_digits():
    x = np.geomspace(1e-300, 1, 999)
    assert_allclose(rough_log1p(x), np.log1p(x), rtol=1e-7)


def test_the_rough_exponential_has_eleven_digits_and_overflows():
    x = np.append(np.linspace(-700, 700, 20_001), [0, 1e-300])
    np.testing.assert_allclose(jax.jit(rough_exp)(x), np.exp(x), 2e-11)
    edges = jax.jit(rough_exp)(np.array([710, np.inf, np.nan, -np.inf]))
    np.testing.assert_allclose(edges, [np.inf, np.inf, np.nan, 0], atol=1e-300)
