import numpy as np
from numpy.testing import assert_allclose

from jaxsurv.core.logarithm import rough_log1p


def test_rough_log1p_has_seven_digits():
    x = np.geomspace(1e-300, 1, 999)
    assert_allclose(rough_log1p(x), np.log1p(x), rtol=1e-7)
