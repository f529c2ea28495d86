"""Read any estimator's output; `jaxsurv.core.protocols` states what that may be."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxsurv.core.arrays import require_shape
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.protocols import Checked, PyTree, Restartable
from jaxsurv.core.solver import as_guesses

NOT_FINITE = -1
"""The status of an estimate that is NaN or infinite without the estimator's saying why."""


def value_of(output: PyTree) -> PyTree:
    """The estimates in an estimator's output."""
    return output.value if isinstance(output, Checked) else output


def flat_value(output: PyTree) -> Array:
    """The estimates as one vector, in the order that covariances use."""
    return ravel_pytree(value_of(output))[0]


def checked(output: PyTree) -> tuple[PyTree, Array]:
    """The estimates, all NaN on any failure, and the status."""
    status = jnp.asarray(output.status if isinstance(output, Checked) else 0, "int32")
    finite = jnp.all(jnp.isfinite(flat_value(output)))
    status = jnp.where((status == 0) & ~finite, NOT_FINITE, status)
    return jax.tree.map(lambda x: jnp.where(status == 0, x, jnp.nan), value_of(output)), status


def as_weight(weight: ArrayLike) -> Array:
    """Case weights as a floating-point vector."""
    weight = jnp.asarray(weight)
    require_shape(
        weight, (None,), f"weight must have one entry for each row, not the shape {weight.shape}"
    )
    return weight if jnp.issubdtype(weight.dtype, jnp.floating) else weight.astype(float)


def term_names(value: PyTree) -> list[str]:
    """A name for each number in a pytree of estimates, in the order of `flat_value`."""
    names = []
    for path, leaf in jax.tree_util.tree_flatten_with_path(value)[0]:
        stem = jax.tree_util.keystr(path, simple=True, separator=".") or "estimate"
        names += [stem + (str(list(index)) if index else "") for index in np.ndindex(leaf.shape)]
    return names


def warm_started(data: PyTree, output: PyTree, *, many: bool = True) -> PyTree:
    """The data with the fits in `output` as first guesses, if it has a place for them.

    Unless there will be `many` refits, those from gradients are not worth compiling.
    """
    restartable = isinstance(data, Restartable) and isinstance(data.start, dict)
    if not restartable or not isinstance(output, Estimate):
        return data
    return data._replace(start=as_guesses(output.fits, many))
