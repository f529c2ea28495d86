"""Add rows into slots, with replicates side by side in memory.

Under `vmap`, JAX's own scatter puts replicates first, so each row is spread over the whole batch.
As a primitive this one can keep them last, where the running sums want them too.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsurv.core.arrays import MANY_TERMS, down_rows, require_shape

_SAMPLE, _MOST_COPIES = 64, 256


def scatter_sums(values: Array, index: Array, size: int) -> Array:
    """[size, ...] the sums of `values` [n, ...] by `index` [n]; an index of `size` or more is dropped."""
    values = jnp.asarray(values)
    if not jnp.issubdtype(values.dtype, jnp.inexact) and values.dtype.itemsize < 4:
        values = values.astype("int32")  # narrower sums would overflow
    return _scatter.bind(values, jnp.asarray(index), size=size)


def _plain(values: Array, index: Array, *, size: int) -> Array:
    return jax.ops.segment_sum(values, index, size, mode="drop")


@jax.named_scope("spread_scatter")
def _spread(values: Array, index: Array, *, size: int) -> Array:
    """The same for devices on which additions to one address wait for each other.

    The commonest index, such as that of a closing date, is summed by a reduction. Where slots are
    few, neighbouring rows add into different copies of them.
    """
    if not len(index):
        return _plain(values, index, size=size)
    index = jnp.where(index < 0, size, jnp.minimum(index, size))
    sample = index[:: -(-len(index) // _SAMPLE)]
    commonest = sample[jnp.argmax(jnp.sum(sample[:, None] == sample, axis=1) * (sample < size))]
    crowd = index == commonest
    copies = min(max(len(index) // max(size, 1), 1), _MOST_COPIES)
    place = jnp.where(crowd, size, index) * copies + jnp.arange(len(index), dtype="int32") % copies
    sums = _plain(values, place, size=size * copies).reshape(size, copies, *values.shape[1:])
    own = jnp.sum(jnp.where(down_rows(crowd, values), values, 0), axis=0, dtype=values.dtype)
    return sums.sum(axis=1, dtype=values.dtype).at[commonest].set(own, mode="drop")


def _on_cpu(values: Array, index: Array, *, size: int) -> Array:
    """Spreading also keeps the digits of a long sum in single precision."""
    long = values.dtype == "float32" and len(index) >= MANY_TERMS
    return (_spread if long else _plain)(values, index, size=size)


def _shape(values: ShapedArray, index: ShapedArray, *, size: int) -> ShapedArray:
    require_shape(
        index, values.shape[:1], f"there are {values.shape[:1]} values for {index.shape} rows"
    )
    return values.update(shape=(size, *values.shape[1:]), weak_type=False)


def _transpose(
    cotangent: Array | ad.Zero, _values: ad.UndefinedPrimal, index: Array, *, size: int
) -> list[Array | None]:
    return [jnp.take(ad.instantiate_zeros(cotangent), index, 0, mode="fill", fill_value=0), None]


def _batch(
    _axis: object, operands: tuple[Array, Array], axes: tuple[int | None, ...], *, size: int
) -> tuple[Array, int | None]:
    if axes[1] is not None:
        return jax.vmap(partial(_plain, size=size), axes)(*operands), 0
    if axes[0] is None:
        return _scatter.bind(*operands, size=size), None
    values = jnp.moveaxis(operands[0], axes[0], -1)
    return _scatter.bind(values, operands[1], size=size), values.ndim - 1


_scatter = Primitive("scatter_sums")
_scatter.def_abstract_eval(_shape)
_scatter.def_impl(_on_cpu)
ad.defjvp(_scatter, lambda change, _, index, size: _scatter.bind(change, index, size=size), None)
ad.primitive_transposes[_scatter] = _transpose
batching.fancy_primitive_batchers[_scatter] = _batch
mlir.register_lowering(_scatter, mlir.lower_fun(_spread, multiple_results=False))
mlir.register_lowering(_scatter, mlir.lower_fun(_on_cpu, multiple_results=False), platform="cpu")
