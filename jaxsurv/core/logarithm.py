"""A logarithm by plain arithmetic. On a CPU, XLA's own keeps all that is fused with it scalar."""

import jax.numpy as jnp
from jax import Array

_TERMS = 7


def rough_log1p(x: Array) -> Array:
    """log(1 + x) to seven digits, for x from 0 to 1, by the series of 2 atanh(x / (2 + x))."""
    ratio = x / (2 + x)
    series = jnp.zeros_like(ratio)
    for power in range(2 * _TERMS - 1, 0, -2):
        series = series * ratio**2 + 2 / power
    return ratio * series
