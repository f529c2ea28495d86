"""Let a function that works on many problems along a last axis take those of a `vmap` too.

JAX puts a mapped axis first, which costs a transposition at every sum along time.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxsurv.core.arrays import PyTree
from jaxsurv.core.promotion import promoting


def as_lane(function: Callable[[PyTree, PyTree], PyTree], common: PyTree, own: PyTree) -> PyTree:
    """`function(common, own)` for one problem, where it wants a last axis on `own` and its output.

    It is not differentiated, and must close over nothing that is traced. Under `vmap`, problems that
    share `common` become lanes of one call.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    @promoting
    def batch(size: int, batched: list[PyTree], common: PyTree, lanes: PyTree) -> PyTree:
        def merged(values: Array, mapped: bool) -> Array:
            values = values if mapped else jnp.broadcast_to(values, (size, *values.shape))
            lanes = size * values.shape[-1]
            return jnp.moveaxis(values, 0, -2).reshape(*values.shape[1:-1], lanes)

        def parted(values: Array) -> Array:
            shape = (*values.shape[:-1], size, values.shape[-1] // size)
            return jnp.moveaxis(values.reshape(shape), -2, 0)

        if any(jax.tree.leaves(batched[0])):
            axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(batched))
            found = jax.vmap(function, axes)(common, lanes)
        else:
            found = jax.tree.map(parted, wrapped(common, jax.tree.map(merged, lanes, batched[1])))
        return found, jax.tree.map(lambda _: True, found)

    common, own = jax.lax.stop_gradient((common, own))
    found = wrapped(common, jax.tree.map(lambda x: x[..., None], own))
    return jax.tree.map(lambda x: x[..., 0], found)
