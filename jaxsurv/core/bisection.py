"""Roots of monotone functions, many at once."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxsurv.core import loops


def bisect(function: Callable[[Array], Array], low: Array, high: Array, steps: int = 60) -> Array:
    """Where an increasing, elementwise `function` crosses 0 between `low` and `high`.

    If it does not, the result is the nearer end.
    """

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        below = function(middle) < 0
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    low, high = loops.fori_loop(0, steps, halve, (low, high))
    return (low + high) / 2
