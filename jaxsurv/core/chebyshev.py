"""Interpolation at Chebyshev points, which parts a smooth function of row and time into a short sum.

A function of some values is known at all of them, to a small error, once it is known at K nodes of
their range. Each node then takes an ordinary sum over risk sets, so no array of rows by times is made.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core import loops
from jaxsurv.core.arrays import matmul
from jaxsurv.core.series import sum_of

TOLERANCE = 1e-5
"""The interpolation error above which an estimate has the status INACCURATE."""
# Where the number of nodes is chosen from the data, this is the error aimed at.
_AIM = 1e-9


class Span(NamedTuple):
    """The interval from `middle` - `half` to `middle` + `half`."""

    middle: Array
    half: Array

    def scaled(self, values: Array) -> Array:
        """`values` on [-1, 1]. Rows of weight 0 may lie outside, where polynomials would overflow."""
        return jnp.clip((values - self.middle) / self.half, -1.001, 1.001)

    def points(self, count: int) -> Array:
        """[K] the nodes."""
        places = np.cos(_angle(np.arange(count), count))
        return self.middle + self.half * jnp.asarray(places, self.half.dtype)


def span_of(values: Array, counted: Array | bool = True, least: float = 1e-6) -> Span:
    """The range of those `values` [n] that are `counted`, with a half-width of at `least` that."""
    fixed = lax.stop_gradient(values)
    low = jnp.min(jnp.where(counted, fixed, fixed.max()))
    high = jnp.max(jnp.where(counted, fixed, fixed.min()))
    return Span((low + high) / 2, jnp.maximum((high - low) / 2, least))


def _angle(node: ArrayLike, count: ArrayLike) -> ArrayLike:
    return np.pi * (node + 0.5) / count


def node_weights(scaled: Array, count: int, share: Array | None = None) -> Array:
    """[K, n] each node's weight at each of `scaled` [n]; with `share` [n], their sums [K] under it."""

    def next_polynomial(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        before, current = pair
        kept = current if share is None else jnp.sum(current)
        return (current, 2 * scaled * current - before), kept

    first = jnp.ones_like(scaled) if share is None else share
    polynomials = loops.scan(next_polynomial, (first * scaled, first), length=count)[1]
    order = np.arange(count)
    transform = np.cos(np.outer(_angle(order, count), order)) * np.where(order, 2, 1) / count
    return matmul(jnp.asarray(transform, polynomials.dtype), polynomials)


class Nodes(NamedTuple):
    """Chebyshev points [K] over the range of some values, and the weights [K, m] that interpolate."""

    points: Array
    basis: Array


def chebyshev_nodes(values: Array, count: int) -> Nodes:
    """The nodes at which a smooth function of `values` [m] fixes it at all of them."""
    span = span_of(values)
    return Nodes(span.points(count), node_weights(span.scaled(values), count))


def sum_over_nodes(
    term: Callable[[Array, Array], Array], scaled: Array, weight: Array, used: Array, most: int
) -> Array:
    """The sum of `term(place of a node on [-1, 1], weight times the node's weight)` over `used` nodes.

    The weights are those of `node_weights`, found a node at a time by the barycentric formula, so
    that their number may be traced and memory does not grow with it.
    """
    tiny = jnp.finfo(scaled.dtype).eps

    def unnormalised(node: Array) -> tuple[Array, Array]:
        angle = _angle(node, used)
        gap = scaled - jnp.cos(angle)
        gap += 2 * tiny * (jnp.abs(gap) < tiny)
        return jnp.cos(angle), (1 - 2 * (node % 2)) * jnp.sin(angle) / gap

    def total(part: Callable[[Array], Array]) -> Array:
        order = jnp.arange(most, dtype=scaled.dtype)
        zero = jnp.zeros_like(jax.eval_shape(part, order[0]))
        return sum_of(lambda node: loops.cond(node < used, part, lambda _: zero, node), order)

    share = weight / total(lambda node: unnormalised(node)[1])

    def at_node(node: Array) -> Array:
        place, basis = unnormalised(node)
        return term(place, share * basis)

    return total(at_node)


def survival_error(half_range: Array, count: int) -> Array:
    """The order of the error in exp(-H exp(η)), for any H, when η spans twice `half_range`.

    That function is analytic and bounded by 1 for |Im η| < π/2, so the error falls geometrically.
    """
    return jnp.exp(-count * jnp.arcsinh(jnp.pi / 2 / half_range))


def survival_nodes(half_range: Array | np.ndarray) -> Array | np.ndarray:
    """How many nodes make that error negligible."""
    xp = jnp if isinstance(half_range, Array) else np
    return -float(np.log(_AIM)) / xp.arcsinh(np.pi / 2 / xp.maximum(half_range, 1e-6))


def exponential_error(half_range: Array, count: int) -> Array:
    """The order of the error in exp(x), when x spans twice `half_range` about 0."""
    return 4 * jnp.exp(count * jnp.log(half_range / 2) - lax.lgamma(count + 1.0))
