"""The delta method."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.arrays import as_float
from jaxsurv.core.promotion import promoting


@promoting
def delta_method(
    function: Callable[[Array], Array], estimate: Array, covariance: Array
) -> tuple[Array, Array]:
    """The value of `function(estimate)` and its covariance J V J', both over flattened arrays.

    Example:
        >>> value, covariance = inference.delta_method(lambda x: x**2, np.array([3.0]), np.eye(1))
        >>> value.tolist(), covariance.tolist()
        ([9.0], [[36.0]])
    """
    estimate = as_float(estimate)
    slope = jax.jacobian(function)(estimate).reshape(-1, estimate.size)
    spread = jnp.linalg.multi_dot([slope, jnp.asarray(covariance), slope.T], precision="highest")
    return function(estimate), spread
