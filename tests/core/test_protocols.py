from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import pytest

from jaxsurv import InputError
from jaxsurv.core import conclude
from jaxsurv.simulation import Method

KEY, DATA = jax.random.key(0), {"x": jnp.array([1.0, 2, 4, 8])}


def mean(data, weight):
    return jnp.average(data["x"], weights=weight)


class OwnOutput(NamedTuple):
    value: jax.Array
    status: int
    details: dict


def test_a_classic_variance_needs_a_formula():
    with pytest.raises(InputError, match="no classic variance"):
        Method(mean, variance="classic")


def test_a_function_may_carry_its_own_formula():
    def estimator(data, weight):
        return mean(data, weight)

    estimator.classic_covariance = lambda data, weight, output: jnp.array([[4.0]])
    found = Method(estimator, variance="classic")(KEY, DATA, {})["estimate"]
    chex.assert_trees_all_close((found.estimate, found.std_error), (3.75, 2.0))


def test_leverages_are_read_from_any_output_with_details():
    details = {"leverage": jnp.full(4, 0.25)}
    own, usual, bare = (
        Method(estimator)(KEY, DATA, {})["estimate"]
        for estimator in (
            lambda data, weight: OwnOutput(mean(data, weight), 0, details),
            lambda data, weight: conclude(mean(data, weight), details=details),
            mean,
        )
    )
    chex.assert_trees_all_close((own.spread, own.df), (usual.spread, usual.df))
    assert own.spread > own.std_error and jnp.isnan(bare.spread)
