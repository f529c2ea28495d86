import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

from jaxsurv.core import risk_sets, scatter
from jaxsurv.core.risk_sets import sort_order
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


@pytest.mark.parametrize("size", [1, 5, 400])
@pytest.mark.parametrize("common", [0, 3, 999])
def test_the_form_for_accelerators_gives_the_same_sums(size, common):
    random = np.random.default_rng(1)
    index = np.where(random.random(500) < 0.8, common, random.integers(0, size + 1, 500))
    values = random.normal(size=(500, 2))
    expected = (np.arange(size)[:, None] == index) @ values
    assert_allclose(scatter._spread(values, index, size=size), expected, atol=1e-12)


def test_accelerators_get_that_form():
    traced = jax.jit(lambda x: scatter_sums(x, INDEX[0], 3)).trace(VALUES[0])
    for platform, spread in (("cuda", True), ("cpu", False)):
        text = traced.lower(lowering_platforms=(platform,)).as_text(debug_info=True)
        assert ("spread_scatter" in text) == spread


def test_traced_times_that_differ_in_their_last_bits_are_sorted():
    close = np.random.default_rng(2).permutation(1 + np.arange(100) * 2.0**-52)
    times = np.stack([close, -close, np.random.default_rng(3).normal(size=100)])
    assert_allclose(jax.jit(jax.vmap(sort_order))(times), np.argsort(times))
