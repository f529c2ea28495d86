"""Short sums of products, which stand in for an array of rows by times."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core import loops
from jaxsurv.core.arrays import PyTree


def sum_of(term: Callable[..., PyTree], *stacks: Array) -> PyTree:
    """The sum of `term(*parts)` along the first axis of `stacks`, with one term in memory at a time."""
    first = [stack[0] for stack in stacks]
    if len(stacks[0]) == 1:
        return term(*first)

    def add(total: PyTree, parts: tuple[Array, ...]) -> tuple[PyTree, None]:
        return jax.tree.map(jnp.add, total, jax.checkpoint(term)(*parts)), None

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, *first))
    return loops.scan(add, zero, stacks)[0]
