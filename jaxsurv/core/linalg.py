"""The matrix operations that fits and variances repeat."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxsurv.core import loops
from jaxsurv.core.arrays import matmul
from jaxsurv.core.promotion import promoting

# The most products of two columns to hold at once: 32 MB.
_MOST_PRODUCTS = 2**22
# On a CPU, a long design is taken in blocks of this size, whose weighted copy stays in cache.
_BLOCK_ELEMENTS = 2**15


def _plain_gram(design: Array, weight: Array) -> Array:
    return matmul(design.T * weight, design)


@custom_vmap
def _gram(design: Array, weight: Array) -> Array:
    size = max(_BLOCK_ELEMENTS // max(design.shape[1], 1), 1)
    blocks = len(design) // size
    # Slices of a design whose rows are sharded would gather it.
    if blocks < 4 or jax.device_count() > 1:
        return _plain_gram(design, weight)

    def in_blocks(design: Array, weight: Array) -> Array:
        def add(block: Array, total: Array) -> Array:
            parts = (lax.dynamic_slice_in_dim(x, block * size, size) for x in (design, weight))
            return total + _plain_gram(*parts)

        rest = _plain_gram(design[blocks * size :], weight[blocks * size :])
        return loops.fori_loop(0, blocks, add, rest)

    return lax.platform_dependent(design, weight, cpu=in_blocks, default=_plain_gram)


@_gram.def_vmap
@promoting
def _gram_of_batch(
    size: int, batched: list[bool], design: Array, weight: Array
) -> tuple[Array, bool]:
    rows, columns = design.shape[-2:]
    first, second = np.triu_indices(columns)
    if batched[0] or size < columns / 2 or rows * len(first) > _MOST_PRODUCTS:
        axes = [0 if each else None for each in batched]
        return jax.vmap(_plain_gram, axes)(design, weight), True
    # Replicates share one design, so all their matrices come from a single product.
    place = np.empty((columns, columns), "int32")
    place[first, second] = place[second, first] = np.arange(len(first))
    return matmul(weight, design[:, first] * design[:, second])[:, place], True


@jax.custom_jvp
def weighted_gram(design: Array, weight: Array) -> Array:
    """X' diag(w) X for a `design` [n, p] and a `weight` [n]."""
    return _gram(design, weight)


weighted_gram.defjvp(lambda primals, tangents: jax.jvp(_plain_gram, primals, tangents))


def invert_symmetric(matrix: Array, floor: Array | float = 0) -> tuple[Array, Array]:
    """Invert a small symmetric matrix by the sweep operator, and return its pivots too.

    The matrix is positive definite if every pivot is positive; a pivot near 0 marks a column that
    the earlier ones explain. Each is replaced by max(|pivot|, floor), so the inverse of an
    indefinite Hessian still gives a descent direction. A Cholesky factorisation offers neither,
    and on a CPU it is one LAPACK call for each replicate where this is one loop for the batch.
    A row and column of zeros, which padding leaves, stay zeros.
    """
    index = jnp.arange(len(matrix))
    floors = jnp.broadcast_to(jnp.asarray(floor, matrix.dtype), index.shape)

    def sweep(swept: Array, k: Array) -> tuple[Array, Array]:
        row, here = swept[k], index == k
        pivot = row[k]
        row = jnp.where(here, -1, row)
        cleared = jnp.where(here[:, None] | here, 0, swept)
        size = jnp.maximum(jnp.abs(pivot), floors[k])
        return cleared - row[:, None] * (row / jnp.where(size == 0, jnp.inf, size)), pivot

    if len(matrix) == 0:
        return matrix, floors
    swept, pivots = loops.scan(sweep, matrix, index)
    return -swept, pivots


def independent_groups(blocks: Array) -> Array:
    """The covariance of a flattened [T, G] array whose groups have covariances [G, T, T]."""
    groups, times, _ = blocks.shape
    full = blocks.transpose(1, 0, 2)[..., None] * jnp.eye(groups, dtype=blocks.dtype)[:, None, :]
    return full.reshape(times * groups, times * groups)
