"""The two matrix operations that every fit repeats."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.arrays import matmul


def weighted_gram(design: Array, weight: Array) -> Array:
    """X' diag(w) X for a `design` [n, p] and a `weight` [n]."""
    return matmul(design.T * weight, design)


def invert_symmetric(matrix: Array, floor: Array | float = 0) -> tuple[Array, Array]:
    """Invert a small symmetric matrix by the sweep operator, and return its pivots too.

    The matrix is positive definite if every pivot is positive; a pivot near 0 marks a column that
    the earlier ones explain. Each is replaced by max(|pivot|, floor), so the inverse of an
    indefinite Hessian still gives a descent direction. A Cholesky factorisation offers neither,
    and on a CPU it is one LAPACK call for each replicate where this is one loop for the batch.
    """
    index = jnp.arange(len(matrix))
    floors = jnp.broadcast_to(jnp.asarray(floor, matrix.dtype), index.shape)

    def sweep(swept: Array, k: Array) -> tuple[Array, Array]:
        row, here = swept[k], index == k
        pivot = row[k]
        row = jnp.where(here, -1, row)
        cleared = jnp.where(here[:, None] | here, 0, swept)
        return cleared - row[:, None] * (row / jnp.maximum(jnp.abs(pivot), floors[k])), pivot

    if len(matrix) == 0:
        return matrix, floors
    swept, pivots = lax.scan(sweep, matrix, index)
    return -swept, pivots
