"""The delta method."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.promotion import promoting


@promoting
def delta_method(
    function: Callable[[Array], Array], estimate: Array, covariance: Array
) -> tuple[Array, Array]:
    """The value of `function(estimate)` and its covariance J V J', both over flattened arrays."""
    estimate = jnp.asarray(estimate)
    slope = jax.jacobian(function)(estimate).reshape(-1, estimate.size)
    spread = jnp.linalg.multi_dot([slope, jnp.asarray(covariance), slope.T], precision="highest")
    return function(estimate), spread
