import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

from jaxsurv.core import risk_sets
from jaxsurv.core.scatter import scatter_sums

INDEX = np.array([[2, 0, 2, 3, 1], [0, 0, 3, 3, 2]])
VALUES = np.random.default_rng(0).normal(size=(2, 5, 4))


def plain(values, index):
    return (np.arange(3)[:, None] == index) @ values


@pytest.mark.parametrize("axes", [(0, None), (None, 0), (0, 0)])
def test_batches_equal_a_loop(axes):
    given = [x if axis == 0 else x[0] for x, axis in zip((VALUES, INDEX), axes, strict=True)]
    found = jax.vmap(lambda values, index: scatter_sums(values, index, 3), axes)(*given)
    assert_allclose(found, plain(given[0], given[1][..., None, :]), atol=1e-14)


def test_derivatives_equal_finite_differences():
    check_grads(lambda x: scatter_sums(x**2, INDEX[0], 3) ** 2, (VALUES[0],), order=2)


def test_arrays_of_different_lengths_are_refused():
    with pytest.raises(ValueError, match="differ in their number of rows"):
        risk_sets([1.0, 2, 3], [1, 0])
