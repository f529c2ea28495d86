"""Parameters tuned to a target share, and true values from simulated counterfactuals."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import optimize, special

from jaxsurv.errors import InputError


def _solve(share_at: Callable[[float], float], share: float, low: float, high: float) -> float:
    least, most = sorted([share_at(low), share_at(high)])
    if not least < share < most:
        raise InputError(
            f"A share of {share} cannot be reached; it can be from {least:.3g} to {most:.3g}."
        )
    return float(optimize.brentq(lambda value: share_at(value) - share, low, high, xtol=1e-10))


def intercept_for_share(predictor: ArrayLike, share: float) -> float:
    """The intercept a for which expit(a + `predictor`) averages `share` over a large sample.

    Example:
        >>> round(simulation.intercept_for_share(np.zeros(10), 0.2), 3)
        -1.386
    """
    values = np.asarray(predictor, float)
    return _solve(lambda a: special.expit(a + values).mean(), share, -60, 60)


def censoring_for_share(event_times: ArrayLike, censoring_times: ArrayLike, share: float) -> float:
    """The factor c for which c * `censoring_times` censors a `share` of a large sample of events.

    With standard uniform draws c is the upper limit; with standard exponential ones, the mean; with
    the constant 1, an administrative end of follow-up.

    Example:
        >>> simulation.censoring_for_share(np.arange(1.0, 11), 1, 0.25)
        8.0
    """
    with np.errstate(divide="ignore"):
        ratio = np.asarray(event_times, float) / np.asarray(censoring_times, float)
    never = np.isinf(ratio).mean()
    if not never < share < 1:
        raise InputError(f"A share of {share} cannot be reached; it can be from {never:.3g} to 1.")
    return float(np.quantile(ratio, 1 - share, method="inverted_cdf"))


def simulated_truth(
    outcome: Callable[[Array, int], Array], draws: int = 2_000_000, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of `outcome(key, size)` [size, ...] over many people, and its Monte Carlo error.

    Let the outcome be a contrast of each person's counterfactuals: sharing their random numbers
    makes the error small. People are drawn in blocks, so memory does not grow with `draws`.

    Example:
        >>> mean, error = simulation.simulated_truth(lambda key, n: jax.random.uniform(key, (n,)))
        >>> round(float(mean), 2)
        0.5
    """
    size = min(draws, 100_000)

    @jax.jit
    def moments(key: Array) -> tuple[Array, Array]:
        values = outcome(key, size)
        return jnp.mean(values, axis=0), jnp.var(values, axis=0)

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(seed), -(-draws // size))
        means, variances = np.moveaxis(
            np.array([jax.device_get(moments(key)) for key in keys]), 1, 0
        )
    spread = variances.mean(axis=0) + means.var(axis=0)
    return means.mean(axis=0), np.sqrt(spread / (size * len(means)))
