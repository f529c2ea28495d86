"""Small array helpers that the rest of the numerical code shares."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


def namespace(*arrays: Any) -> Any:
    """NumPy when every argument is concrete, `jax.numpy` when one is traced.

    Sorting and indexing are quicker on the host and need no compiling, so preparation is written
    once against this namespace.
    """
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arrays))
    return jnp if traced else np


def put(size: int, index: Any, values: Any, fill: Any) -> Any:
    """A vector of `fill` with `values` at `index`. An index equal to `size` is dropped."""
    if namespace(index, values, fill) is jnp:
        return jnp.full(size, fill, values.dtype).at[index].set(values, mode="drop")
    result = np.full(size + 1, fill, values.dtype)
    result[index] = values
    return result[:size]


def bucket(size: int) -> int:
    """Round a length up by at most an eighth, so that similar sizes share compiled code."""
    step = max(32, 1 << max(size.bit_length() - 4, 0))
    return max(-(-size // step), 1) * step


def check_shapes(**arrays: tuple[Any, int]) -> None:
    """Refuse arrays that lack the number of axes given with each, or differ in their rows."""
    given = {name: (np.shape(x), axes) for name, (x, axes) in arrays.items() if x is not None}
    for name, (shape, axes) in given.items():
        if len(shape) != axes:
            raise ValueError(f"{name} must have {axes} axes, not the shape {shape}")
    rows = {name: shape[0] for name, (shape, _) in given.items()}
    if len(set(rows.values())) > 1:
        raise ValueError(f"the arrays differ in their number of rows: {rows}")


def as_float(values: ArrayLike) -> Array:
    """Keep a floating-point dtype; give integers and booleans the default one."""
    array = jnp.asarray(values)
    return array.astype(jnp.result_type(array, float))


def divide(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """The ratio, or 0 with a zero gradient where the denominator is 0."""
    empty = jnp.equal(denominator, 0)
    return jnp.where(empty, 0, jnp.asarray(numerator) / jnp.where(empty, 1, denominator))


def matmul(left: Array, right: Array) -> Array:
    """A matrix product that accelerators may not round to a shorter type."""
    return jnp.matmul(left, right, precision="highest")


def linear_predictor(design: Array, coefficients: Array) -> Array:
    """`design @ coefficients`, written so that under `vmap` its layout matches the weights'."""
    return jax.lax.dot_general(coefficients, design, (((0,), (1,)), ((), ())), precision="highest")


def down_rows(vector: Array, like: Array) -> Array:
    """Add trailing axes to `vector` so that it broadcasts along the first axis of `like`."""
    return vector.reshape(vector.shape + (1,) * (like.ndim - vector.ndim))


def with_intercept(design: Array) -> Array:
    """Put a column of ones before an [n, p] design."""
    return jnp.concatenate([jnp.ones((design.shape[0], 1), design.dtype), design], axis=1)


def weighted_mean(values: Array, weight: Array) -> Array:
    """The mean of `values` [n, ...] along its first axis."""
    return divide(jnp.sum(down_rows(weight, values) * values, axis=0), jnp.sum(weight))


def weighted_quantile(values: Array, weight: Array, probability: Array) -> Array:
    """The least value whose cumulative share of the weight reaches each `probability`.

    This is the inverse of the distribution function (type 1 in R), the definition under which
    integer weights equal repeated rows. Rows of weight 0 are never chosen.
    """
    order = jnp.argsort(jnp.where(weight > 0, values, jnp.inf))
    share = jnp.cumsum(weight[order])
    # The slack keeps 0.1 * 30 from stepping past the third of thirty rows.
    target = probability * share[-1] * (1 - 16 * jnp.finfo(share.dtype).eps)
    rank = jnp.sum(share < target[..., None], axis=-1)
    return values[order[jnp.minimum(rank, jnp.sum(weight > 0) - 1)]]
