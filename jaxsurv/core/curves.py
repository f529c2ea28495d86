"""Right-continuous step curves: their values and the areas under them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arrays import EitherArray, PyTree, as_float, down_rows, namespace
from jaxsurv.core.promotion import promoting
from jaxsurv.core.recurrence import running_sum


class Horizons(NamedTuple):
    """Times [T] at which to read a curve, and how many of its steps [T] each has passed.

    The count is kept so that times can be ranked before they are cast to a shorter type.
    """

    time: Array
    steps: Array


@promoting
def horizons(step_time: ArrayLike, at: ArrayLike) -> Horizons:
    """Place the times `at` among the sorted `step_time` [m] of a curve.

    Example:
        >>> sets = core.risk_sets(np.array([1.0, 2.0, 3.0, 4.0]), np.array([1, 0, 1, 1]))
        >>> at = core.horizons(sets.time, np.array([0.5, 3.5]))
        >>> np.asarray(core.value_at(core.kaplan_meier(sets, np.ones(4)), at), float).round(3).tolist()
        [1.0, 0.375]
    """
    xp = namespace(step_time, at)
    times = xp.atleast_1d(xp.asarray(at))
    times = times.astype(xp.result_type(xp.asarray(step_time), 1.0))
    return Horizons(times, xp.searchsorted(step_time, times, side="right").astype("int32"))


@promoting
def value_at(curve: Array, at: Horizons, initial: float = 1) -> Array:
    """The values [T, ...] of a `curve` [m, ...] that is `initial` before its first step.

    Example:
        >>> steps, curve = np.array([1.0, 2.0]), np.array([0.5, 0.25])
        >>> np.asarray(
        ...     core.value_at(curve, core.horizons(steps, np.array([0.5, 1.5]))), float
        ... ).round(3).tolist()
        [1.0, 0.5]
    """
    return jnp.concatenate([jnp.full_like(curve[:1], initial), curve])[at.steps]


def quadrature(at: EitherArray, count: int = 40) -> tuple[PyTree, PyTree]:
    """Times and weights [T, count] that integrate a smooth curve from 0 to each of `at` [T].

    They are Gauss and Legendre's in the root of time, since a hazard may be infinite at 0.
    """
    points, weights = np.polynomial.legendre.leggauss(count)
    root = (points + 1) / 2
    times, widths = (x.astype(at.dtype) for x in (root**2, root * weights))
    return at[:, None] * times, at[:, None] * widths


@promoting
def area_under(step_time: Array, curve: Array, at: Horizons, initial: float = 1) -> Array:
    """The exact areas [T, ...] under `curve` [m, ...] from 0 to each horizon.

    The curve keeps its last value beyond its last step.

    Example:
        >>> steps, curve = np.array([1.0, 2.0]), np.array([0.5, 0.25])
        >>> np.asarray(
        ...     core.area_under(steps, curve, core.horizons(steps, np.array([4.0]))), float
        ... ).round(3).tolist()
        [2.0]
    """
    step_time, curve = as_float(step_time), as_float(curve)
    left = jnp.concatenate([jnp.zeros_like(step_time[:1]), step_time])
    height = jnp.concatenate([jnp.full_like(curve[:1], initial), curve])
    whole_steps = running_sum(down_rows(jnp.diff(left), curve) * height[:-1])
    rest = down_rows(at.time - left[at.steps], curve) * height[at.steps]
    return value_at(whole_steps, at, 0) + rest
