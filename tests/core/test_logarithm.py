import jax
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from jaxsurv.core.logarithm import log, rough_log1p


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
