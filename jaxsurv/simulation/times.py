"""Event times for simulation, by inverting a cumulative hazard.

Each function draws one time for each element of `predictor`, a log hazard ratio. The same key gives
the same quantiles, so two calls with one key are one person's counterfactual outcomes. A time is
infinite when the hazard never adds up to an event.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arrays import as_float, divide
from jaxsurv.core.bisection import bisect
from jaxsurv.core.logarithm import log


def _baseline_needed(key: Array, predictor: ArrayLike) -> Array:
    predictor = as_float(predictor)
    return -log(1 - jax.random.uniform(key, predictor.shape, predictor.dtype)) * jnp.exp(-predictor)


def weibull_times(key: Array, predictor: ArrayLike, rate: ArrayLike, shape: ArrayLike = 1) -> Array:
    """Times with the cumulative hazard rate * t ** shape * exp(predictor).

    Example:
        >>> times = simulation.weibull_times(jax.random.key(0), np.zeros(100_000), rate=0.5)
        >>> round(float(times.mean()), 1)
        2.0
    """
    return jnp.exp(log(_baseline_needed(key, predictor) / rate) / shape)


def gompertz_times(key: Array, predictor: ArrayLike, rate: ArrayLike, growth: ArrayLike) -> Array:
    """Times with the hazard rate * exp(growth * t + predictor); `growth` may be 0 or negative.

    Example:
        >>> times = simulation.gompertz_times(jax.random.key(0), np.zeros(100_000), 0.1, 0.2)
        >>> round(float(np.median(times)), 0)
        4.0
    """
    needed = _baseline_needed(key, predictor) / rate
    time = divide(jnp.log1p(jnp.maximum(growth * needed, -1)), growth)
    return jnp.where(jnp.equal(growth, 0), needed, time)


def piecewise_exponential_times(
    key: Array, predictor: ArrayLike, breaks: ArrayLike, rates: ArrayLike
) -> Array:
    """Times whose baseline hazard is rates[j] from breaks[j] on; breaks[0] is the origin.

    Example:
        >>> breaks, rates = np.array([0.0, 1.0]), np.array([0.1, 0.5])
        >>> times = simulation.piecewise_exponential_times(
        ...     jax.random.key(0), np.zeros(100_000), breaks, rates
        ... )
        >>> round(float(np.median(times)), 1)
        2.2
    """
    breaks, rates = as_float(breaks), as_float(rates)
    needed = _baseline_needed(key, predictor)
    reached = jnp.pad(jnp.cumsum(rates[:-1] * jnp.diff(breaks)), (1, 0))
    piece = jnp.searchsorted(reached, needed, side="right") - 1
    rest = divide(needed - reached[piece], rates[piece])
    return jnp.where(rates[piece] > 0, breaks[piece] + rest, jnp.inf)


def inverted_times(
    key: Array, predictor: ArrayLike, cumulative_hazard: Callable[[Array], Array], end: ArrayLike
) -> Array:
    """Times up to `end` with the cumulative hazard `cumulative_hazard(t) * exp(predictor)`.

    The function gets one time for each subject, so it may differ between them.

    Example:
        >>> times = simulation.inverted_times(jax.random.key(0), np.zeros(100_000), lambda t: t**2, 10.0)
        >>> round(float(np.median(times)), 1)
        0.8
    """
    needed = _baseline_needed(key, predictor)
    upper = jnp.broadcast_to(jnp.asarray(end, needed.dtype), needed.shape)
    time = bisect(lambda t: cumulative_hazard(t) - needed, jnp.zeros_like(upper), upper)
    return jnp.where(cumulative_hazard(upper) >= needed, time, jnp.inf)


def first_event(*latent: Array) -> tuple[Array, Array]:
    """The earliest of the times of competing causes, and its cause, counted from 1.

    Example:
        >>> time, cause = simulation.first_event(np.array([1.0, 5.0]), np.array([2.0, 3.0]))
        >>> time.tolist(), cause.tolist()
        ([1.0, 3.0], [1, 2])
    """
    times = jnp.stack(jnp.broadcast_arrays(*latent))
    return times.min(axis=0), times.argmin(axis=0) + 1


def subdistribution_times(
    key: Array, predictor: ArrayLike, rate: ArrayLike, growth: ArrayLike, otherwise: Array
) -> tuple[Array, Array]:
    """Times and causes when cause 1 has a Gompertz subdistribution hazard with negative `growth`.

    Whoever never has it has cause 2, at the time `otherwise`.

    Example:
        >>> key, zero = jax.random.key(0), np.zeros(100_000)
        >>> time, cause = simulation.subdistribution_times(key, zero, 1.0, -2.0, zero + 1)
        >>> round(float(np.mean(cause == 1)), 1)
        0.4
    """
    time = gompertz_times(key, predictor, rate, growth)
    return jnp.where(jnp.isfinite(time), time, otherwise), jnp.where(jnp.isfinite(time), 1, 2)


def censor(time: Array, censoring: ArrayLike, cause: ArrayLike = 1) -> tuple[Array, Array]:
    """The observed time, and the `cause` or 0 for censoring. At a tie the event is seen.

    Example:
        >>> time, event = simulation.censor(np.array([1.0, 5.0]), 3.0)
        >>> time.tolist(), event.tolist()
        ([1.0, 3.0], [1, 0])
    """
    return jnp.minimum(time, censoring), jnp.where(
        (time <= censoring) & jnp.isfinite(time), cause, 0
    )


def delayed_entry(time: Array, entry: Array) -> tuple[Array, Array]:
    """Entry times and case weights: whoever left before entering is never seen, and has weight 0.

    Example:
        >>> entry, weight = simulation.delayed_entry(np.array([1.0, 5.0]), np.array([2.0, 2.0]))
        >>> weight.tolist()
        [0.0, 1.0]
    """
    seen = time > entry
    return jnp.where(seen, entry, 0), seen.astype(time.dtype)
