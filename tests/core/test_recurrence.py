import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

from jaxsurv.core import recurrence
from jaxsurv.core.recurrence import linear_recurrence, running_product, running_sum

CARRY, INCREMENT = np.random.default_rng(0).uniform(size=(2, 7, 3))


def loop(carry, increment, reverse):
    result, previous = np.empty_like(increment), 0
    for t in range(len(increment))[:: -1 if reverse else 1]:
        result[t] = previous = carry[t] * previous + increment[t]
    return result


@pytest.mark.parametrize("reverse", [False, True])
def test_both_forms_equal_a_loop(reverse):
    expected = loop(CARRY, INCREMENT, reverse)
    assert_allclose(linear_recurrence(CARRY, INCREMENT, reverse=reverse), expected)
    parallel = jax.jit(lambda *operands: recurrence._parallel(*operands, reverse=reverse))
    assert_allclose(parallel(INCREMENT, CARRY), expected)
    assert_allclose(parallel(INCREMENT, CARRY[:, :1]), loop(CARRY[:, :1], INCREMENT, reverse))
    assert_allclose(parallel(INCREMENT), loop(np.ones(7), INCREMENT, reverse))


@pytest.mark.parametrize("reverse", [False, True])
def test_derivatives_to_second_order(reverse):
    solve = jax.jit(lambda a, b: linear_recurrence(a, b, reverse=reverse))
    check_grads(solve, (CARRY[:, 0], INCREMENT), order=2)


def test_either_operand_can_be_batched():
    assert_allclose(
        jax.vmap(linear_recurrence, (1, None), 1)(CARRY, INCREMENT[:, 0]),
        loop(CARRY, np.repeat(INCREMENT[:, :1], 3, 1), False),
    )
    assert_allclose(
        jax.vmap(linear_recurrence, (None, 0))(CARRY[:, 0], INCREMENT.T).T,
        loop(CARRY[:, 0], INCREMENT, False),
    )


def test_segments_start_anew():
    values, starts = jnp.array([1.0, 2, 3, 4, 5]), jnp.array([True, False, True, False, False])
    assert running_sum(values, starts).tolist() == [1, 3, 3, 7, 12]
    assert running_sum(values, starts, reverse=True).tolist() == [3, 2, 12, 9, 5]
    assert running_product(values, starts).tolist() == [1, 2, 3, 12, 60]


def test_a_zero_factor_has_the_right_gradient():
    assert jax.grad(lambda x: running_product(x)[-1])(jnp.array([2.0, 0, 5])).tolist() == [0, 10, 0]
