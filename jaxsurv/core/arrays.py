"""Small array helpers that the rest of the numerical code shares."""

import inspect
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.typing import ArrayLike

from jaxsurv.core.promotion import promoting

EitherArray: TypeAlias = np.ndarray | Array
"""A NumPy or a JAX array, as code written against `namespace` takes and gives."""

SameArray = TypeVar("SameArray", bound=EitherArray)
"""Either kind, in a function that gives back the kind that it was given."""

PyTree: TypeAlias = Any
"""Arrays in any nesting of tuples and mappings, which no static type can describe."""

# A sum of this many terms needs care in single precision.
MANY_TERMS, _BLOCK = 2**15, 256


def namespace(*arrays: object) -> ModuleType:
    """NumPy when every argument is concrete, `jax.numpy` when one is traced.

    Sorting and indexing are quicker on the host and need no compiling, so preparation is written
    once against this namespace.
    """
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arrays))
    return jnp if traced else np


def put(size: int, index: EitherArray, values: SameArray, fill: ArrayLike) -> SameArray:
    """A vector of `fill` with `values` at `index`. An index equal to `size` is dropped."""
    if namespace(index, values, fill) is jnp:
        return cast(
            SameArray, jnp.full(size, fill, values.dtype).at[index].set(values, mode="drop")
        )
    result = np.full(size + 1, fill, values.dtype)
    result[index] = values
    return cast(SameArray, result[:size])


def _assert(check: str, message: str, *arguments: object) -> None:
    """Make one of chex's checks, and raise `ValueError(message)` with its account as the cause."""
    import chex

    try:
        # Unwrapped, since `chex.disable_asserts` must not let bad input through.
        inspect.unwrap(getattr(chex, check))(*arguments)
    except AssertionError as error:
        error.args = (f"Chex {check} failed: {error}",)
        raise ValueError(message) from error


def refuse_sparse(array: object) -> None:
    """NumPy would take a sparse matrix for a sequence, and fetch its cells one by one."""
    if hasattr(array, "todense"):
        raise ValueError("Sparse matrices are not supported. Convert it with .todense().")


def _described(array: ArrayLike | ShapedArray) -> jax.ShapeDtypeStruct:
    """The shape and type alone, since chex would read a list as several arrays."""
    refuse_sparse(array)
    found = array if isinstance(array, Array | ShapedArray) else np.asarray(array)
    return jax.ShapeDtypeStruct(found.shape, found.dtype)


def require_shape(
    array: ArrayLike | ShapedArray, shape: tuple[int | None, ...], message: str
) -> None:
    """Raise `ValueError(message)` unless `array` has `shape`, in which None is any length."""
    if not (isinstance(array, np.ndarray) and array.shape == shape):
        _assert("assert_shape", message, _described(array), shape)


def check_shapes(**arrays: tuple[ArrayLike | None, int]) -> None:
    """Refuse arrays that are not of real numbers, lack the axes given with each, or differ in rows."""
    given = {name: (x, axes) for name, (x, axes) in arrays.items() if x is not None}
    # chex takes 80 ms to import, which an analysis whose programs are stored is spared.
    if (
        all(
            isinstance(x, np.ndarray) and x.ndim == axes and x.dtype.kind in "biuf"
            for x, axes in given.values()
        )
        and len({np.shape(x)[0] for x, _ in given.values()}) == 1
    ):
        return
    found = {name: _described(x) for name, (x, _) in given.items()}
    for name, x in found.items():
        axes, whole = given[name][1], x.dtype.kind in "biu"
        _assert("assert_rank", f"{name} must have {axes} axes, not the shape {x.shape}", x, axes)
        if not whole:
            message = f"{name} must hold real numbers, not {x.dtype}"
            _assert("assert_type", message, np.empty(0, x.dtype), float)
    rows = {name: x.shape[0] for name, x in found.items()}
    message = f"the arrays differ in their number of rows: {rows}"
    _assert("assert_equal_shape_prefix", message, list(found.values()), 1)


def as_float(values: ArrayLike) -> Array:
    """Keep a floating-point dtype; give integers and booleans the default one."""
    refuse_sparse(values)
    array = jnp.asarray(values)
    return array.astype(jnp.result_type(array, float))


def floating(values: SameArray) -> SameArray:
    """`as_float` that leaves NumPy's arrays on the host."""
    if isinstance(values, np.ndarray):
        return cast(SameArray, values.astype(np.result_type(values, 1.0), copy=False))
    return cast(SameArray, as_float(values))


def divide(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """The ratio, or 0 with a zero gradient where the denominator is 0."""
    empty = jnp.equal(denominator, 0)
    return jnp.where(empty, 0, jnp.asarray(numerator) / jnp.where(empty, 1, denominator))


def matmul(left: EitherArray, right: EitherArray) -> Array:
    """A matrix product that accelerators may not round to a shorter type."""
    length = left.shape[-1]
    if length < MANY_TERMS or max(left.ndim, right.ndim) > 2 or not _single(left, right):
        return jnp.matmul(left, right, precision="highest")
    # Added in turn, so many terms would leave single precision three digits. Blocks are added in a tree.
    whole, rows, columns = length - length % _BLOCK, jnp.atleast_2d(left), right.reshape(length, -1)
    blocks = jnp.einsum(
        "abk,bkc->bac",
        rows[:, :whole].reshape(len(rows), -1, _BLOCK),
        columns[:whole].reshape(-1, _BLOCK, columns.shape[1]),
        precision="highest",
    )
    total = blocks.sum(axis=0) + matmul(rows[:, whole:], columns[whole:])
    return total.reshape(left.shape[:-1] + right.shape[1:])


def _single(left: EitherArray, right: EitherArray) -> bool:
    return bool(left.size and right.size and jnp.result_type(left, right) == "float32")


def far_centre(design: EitherArray) -> EitherArray:
    """[p] the means of the columns that lie too far from 0 for single precision to fit; otherwise 0."""
    xp = namespace(design)
    mean = xp.mean(design, axis=0)
    spread = xp.std(design, axis=0)
    found = xp.where((xp.abs(mean) > 8 * spread) & (spread > 1e-6 * xp.abs(mean)), mean, 0)
    return jax.lax.stop_gradient(found) if xp is jnp else found


def near_zero(design: SameArray) -> SameArray:
    """A `design` [n, p] that will be fitted in single precision, with columns such as a year centred."""
    if jax.dtypes.canonicalize_dtype(design.dtype) == "float64" or not design.size:
        return design
    return design - far_centre(design)  # type: ignore[return-value]


def linear_predictor(design: Array, coefficients: Array) -> Array:
    """`design @ coefficients`, written so that under `vmap` its layout matches the weights'."""
    return jax.lax.dot_general(coefficients, design, (((0,), (1,)), ((), ())), precision="highest")


def down_rows(vector: Array, like: Array) -> Array:
    """Add trailing axes to `vector` so that it broadcasts along the first axis of `like`."""
    return vector.reshape(vector.shape + (1,) * (like.ndim - vector.ndim))


@promoting
def with_intercept(design: EitherArray) -> Array:
    """Put a column of ones before an [n, p] design.

    Example:
        >>> core.with_intercept(np.array([[2.0], [3.0]])).tolist()
        [[1.0, 2.0], [1.0, 3.0]]
    """
    design = jnp.asarray(design)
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
