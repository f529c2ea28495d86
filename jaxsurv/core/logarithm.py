"""Logarithms and exponentials by plain arithmetic, which on a CPU is quicker than XLA's own."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

_MANTISSA = 52
# Beyond this an exponential is about to overflow or underflow.
_LARGEST_EXPONENT = 700


def _twice_atanh(ratio: Array, terms: int) -> Array:
    """log((1 + `ratio`) / (1 - `ratio`)), by its series."""
    series = jnp.zeros_like(ratio)
    for power in range(2 * terms - 1, 0, -2):
        series = series * ratio**2 + 2 / power
    return ratio * series


def rough_log1p(x: Array) -> Array:
    """log(1 + x) to seven digits, for x from 0 to 1."""
    return _twice_atanh(x / (2 + x), 7)


def _log_of_double(x: Array) -> Array:
    # x = 2 ** exponent * rest, where rest is within a factor of the root of 2 from 1.
    exponent = (lax.bitcast_convert_type(x * math.sqrt(2), "int64") >> _MANTISSA) - 1023
    bits = lax.bitcast_convert_type(x, "int64") - (exponent << _MANTISSA)
    rest = lax.bitcast_convert_type(bits, "float64")
    value = exponent.astype(x.dtype) * math.log(2) + _twice_atanh((rest - 1) / (rest + 1), 10)
    odd = jnp.where(x > 0, x, jnp.where(x == 0, -jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, odd)


@jax.custom_jvp
def log(x: Array) -> Array:
    """`jnp.log`, to rounding."""
    if x.dtype != "float64":
        return jnp.log(x)
    return lax.platform_dependent(x, cpu=_log_of_double, default=jnp.log)


log.defjvps(lambda change, _, x: change / x)


def _exp_of_double(x: Array) -> Array:
    inside = jnp.clip(x, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
    exponent = jnp.floor(inside / math.log(2) + 0.5)
    rest, series = inside - exponent * math.log(2), jnp.zeros_like(x)
    for power in range(9, -1, -1):
        series = series * rest + 1 / math.factorial(power)
    # Adding 2⁵² leaves the biased exponent in the lowest bits.
    bits = lax.bitcast_convert_type(exponent + (2.0**_MANTISSA + 1023), "int64") << _MANTISSA
    value = series * lax.bitcast_convert_type(bits, "float64")
    return jnp.where(x > _LARGEST_EXPONENT, jnp.inf, value)


def rough_exp(x: Array) -> Array:
    """exp(x) to eleven digits in half the time, for steps that are not differentiated."""
    if x.dtype != "float64":
        return jnp.exp(x)
    return lax.platform_dependent(x, cpu=_exp_of_double, default=jnp.exp)
