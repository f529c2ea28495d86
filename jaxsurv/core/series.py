"""Short sums of products, which stand in for an array of rows by times."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.core import loops
from jaxsurv.core.arrays import PyTree, matmul


def sum_of(term: Callable[..., PyTree], *stacks: Array) -> PyTree:
    """The sum of `term(*parts)` along the first axis of `stacks`, with one term in memory at a time."""
    first = [stack[0] for stack in stacks]
    if len(stacks[0]) == 1:
        return term(*first)

    def add(total: PyTree, parts: tuple[Array, ...]) -> tuple[PyTree, None]:
        return jax.tree.map(jnp.add, total, jax.checkpoint(term)(*parts)), None

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, *first))
    return loops.scan(add, zero, stacks)[0]


class Nodes(NamedTuple):
    """Chebyshev points [K] over the range of some values, and the weights [K, m] that interpolate."""

    points: Array
    basis: Array


def chebyshev_nodes(values: Array, count: int) -> Nodes:
    """The nodes at which a smooth function of `values` [m] fixes it at all of them."""
    fixed = lax.stop_gradient(values)
    middle, half = (fixed.max() + fixed.min()) / 2, jnp.maximum(jnp.ptp(fixed) / 2, 1e-6)
    angles, order = np.pi * (np.arange(count) + 0.5) / count, np.arange(count)
    transform = np.cos(np.outer(angles, order)) * np.where(order, 2, 1) / count
    scaled = (values - middle) / half

    def next_polynomial(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        before, current = pair
        return (current, 2 * scaled * current - before), current

    polynomials = loops.scan(next_polynomial, (scaled, jnp.ones_like(scaled)), length=count)[1]
    points = middle + half * jnp.asarray(np.cos(angles), values.dtype)
    return Nodes(points, matmul(jnp.asarray(transform, values.dtype), polynomials))
