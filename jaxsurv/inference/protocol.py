"""What inference asks of an estimator.

`estimator(data, weight)` takes a pytree of arrays and case weights [n]. It returns either a pytree
of estimates, or an object with that pytree as `value` and an integer `status` that is 0 on
success. It must be hashable, as functions are: compiled code is cached under it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

Estimator = Callable[[Any, Array], Any]

NOT_FINITE = -1
"""The status of an estimate that is NaN or infinite without the estimator's saying why."""


def value_of(output: Any) -> Any:
    """The estimates in an estimator's output."""
    return output.value if hasattr(output, "status") else output


def flat_value(output: Any) -> Array:
    """The estimates as one vector, in the order that covariances use."""
    return ravel_pytree(value_of(output))[0]


def checked(output: Any) -> tuple[Any, Array]:
    """The estimates, all NaN on any failure, and the status."""
    status = jnp.asarray(getattr(output, "status", 0), "int32")
    finite = jnp.all(jnp.isfinite(flat_value(output)))
    status = jnp.where((status == 0) & ~finite, NOT_FINITE, status)
    return jax.tree.map(lambda x: jnp.where(status == 0, x, jnp.nan), value_of(output)), status


def as_weight(weight: Any) -> Array:
    """Case weights as a floating-point vector."""
    weight = jnp.asarray(weight)
    if weight.ndim != 1:
        raise ValueError(f"weight must have one entry for each row, not the shape {weight.shape}")
    return weight if jnp.issubdtype(weight.dtype, jnp.floating) else weight.astype(float)
