"""Spline bases, for concrete or traced values."""

from collections.abc import Sequence

from jaxsurv.core.arrays import EitherArray, SameArray, namespace
from jaxsurv.core.promotion import promoting


@promoting
def hinge(x: SameArray, knot: EitherArray | float) -> SameArray:
    """max(x - knot, 0): the change of slope in a linear spline.

    Example:
        >>> core.hinge(np.array([50.0, 70.0]), 60).tolist()
        [0.0, 10.0]
    """
    return namespace(x, knot).maximum(1.0 * x - knot, 0)


@promoting
def restricted_cubic(x: SameArray, knots: EitherArray | Sequence[float]) -> SameArray:
    """The basis [..., k - 1] of the cubic splines with k `knots` that are linear beyond them.

    The first column is `x`. The others are scaled by the squared range of the knots, as in Harrell
    (2015), which keeps them in the unit of `x`.

    Example:
        >>> np.asarray(
        ...     core.restricted_cubic(np.array([0.0, 1.5]), np.array([0.0, 1.0, 2.0])), float
        ... ).round(3).tolist()
        [[0.0, 0.0], [1.5, 0.781]]
    """
    return _truncated_powers(x, knots, 3)


def restricted_cubic_slope(x: SameArray, knots: EitherArray | Sequence[float]) -> SameArray:
    """The derivative of that basis."""
    return _truncated_powers(x, knots, 2)


def _truncated_powers(x: SameArray, knots: EitherArray | Sequence[float], power: int) -> SameArray:
    xp = namespace(x, knots)
    x, places = 1.0 * xp.asarray(x)[..., None], 1.0 * xp.asarray(knots)
    inner, before, last = places[:-2], places[-2], places[-1]
    tails = hinge(x, before) ** power * (last - inner) - hinge(x, last) ** power * (before - inner)
    curved = (hinge(x, inner) ** power - tails / (last - before)) / (last - places[0]) ** 2
    return xp.concatenate([x, curved] if power == 3 else [xp.ones_like(x), 3 * curved], axis=-1)


def knot_quantiles(count: int) -> list[float]:
    """Harrell's quantiles at which to place `count` knots."""
    edge = 0.1 if count == 3 else 0.05 if count < 7 else 0.025
    return [edge + (1 - 2 * edge) * index / (count - 1) for index in range(count)]
