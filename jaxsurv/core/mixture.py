"""Average proportional-hazards curves over a population without a subjects-by-times array.

exp(-H exp(η)) is analytic and bounded by 1 for |Im η| < π/2, whatever H. A polynomial through its
values at K Chebyshev points therefore has an error that falls geometrically in K, at all times at
once. Averaging that polynomial over the subjects needs only their first K Chebyshev moments, so n
subjects act as K, and the work is K (n + m) in place of n m.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.core import loops
from jaxsurv.core.arrays import divide, matmul
from jaxsurv.core.series import sum_of


def interpolation_error(half_range: Array, nodes: int) -> Array:
    """The order of the error when the linear predictors span twice `half_range`."""
    return jnp.exp(-nodes * jnp.arcsinh(jnp.pi / 2 / half_range))


def scaled_to_range(predictor: Array, weight: Array) -> tuple[Array, Array, Array]:
    """The `predictor` [n] on [-1, 1], with the middle and half the range of the rows that have weight."""
    fixed = lax.stop_gradient(predictor)
    low = jnp.min(jnp.where(weight > 0, fixed, fixed.max()))
    high = jnp.max(jnp.where(weight > 0, fixed, fixed.min()))
    middle, half_range = (low + high) / 2, jnp.maximum((high - low) / 2, 0.5)
    # Only rows of weight 0 can lie outside, where the polynomials would overflow.
    return jnp.clip((predictor - middle) / half_range, -1.001, 1.001), middle, half_range


def sum_over_nodes(
    linear: Callable[[Array, Array], Array], predictor: Array, weight: Array, nodes: int
) -> tuple[Array, Array]:
    """A sum over rows of a function of each one's risk, from sums in which all rows have one risk.

    Args:
        linear: `(risk [G], weight [n, G]) -> sums`, linear in the weight, which may be negative.
        predictor: [n, G] the log risks.
        weight: [n, G].
        nodes: the most nodes. Those past an error of 1e-9 are skipped.

    Returns:
        The sums, and half the range of the predictors for `interpolation_error`.
    """
    scaled, middle, half_range = jax.vmap(scaled_to_range, 1, (1, 0, 0))(predictor, weight)
    widest, tiny = jnp.max(half_range), jnp.finfo(scaled.dtype).eps
    used = jnp.fmin(2 * jnp.ceil(10.5 / jnp.arcsinh(jnp.pi / 2 / widest)), nodes)

    def pull(node: Array) -> tuple[Array, Array]:
        """A node's place, and its term [n, G] in the barycentric formula."""
        angle = jnp.pi * (node + 0.5) / used
        gap = scaled - jnp.cos(angle)
        gap += 2 * tiny * (jnp.abs(gap) < tiny)
        return jnp.cos(angle), (1 - 2 * (node % 2)) * jnp.sin(angle) / gap

    def total(term: Callable[[Array], Array]) -> Array:
        order = jnp.arange(nodes, dtype=scaled.dtype)
        zero = jnp.zeros_like(jax.eval_shape(term, order[0]))
        return sum_of(lambda node: loops.cond(node < used, term, lambda _: zero, node), order)

    share = weight / total(lambda node: pull(node)[1])

    def at_node(node: Array) -> Array:
        place, basis = pull(node)
        return linear(jnp.exp(middle + half_range * place), share * basis)

    return total(at_node), widest


def average_survival(
    cumulative_hazard: Array, predictor: Array, weight: Array, nodes: int
) -> tuple[Array, Array]:
    """The `weight`-ed mean over rows of exp(-`cumulative_hazard` * exp(`predictor`)).

    Args:
        cumulative_hazard: [m, ...] the baseline.
        predictor: [n].
        weight: [n].
        nodes: K.

    Returns:
        The mean curve [m, ...], and half the range of the predictors for `interpolation_error`.
    """
    scaled, middle, half_range = scaled_to_range(predictor, weight)
    share = divide(weight, jnp.sum(weight))

    def next_moment(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        before, current = pair
        return (current, 2 * scaled * current - before), jnp.sum(current)

    moments = loops.scan(next_moment, (share * scaled, share), length=nodes)[1]
    angles = np.pi * (np.arange(nodes) + 0.5) / nodes
    transform = np.cos(np.outer(angles, np.arange(nodes))) * np.append(1, [2] * (nodes - 1)) / nodes
    masses = matmul(jnp.asarray(transform, moments.dtype), moments)
    risks = jnp.exp(middle + half_range * jnp.asarray(np.cos(angles), moments.dtype))

    @jax.checkpoint
    def add_node(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        mass, risk = node
        return total + mass * jnp.expm1(-risk * cumulative_hazard), None

    return loops.scan(add_node, jnp.ones_like(cumulative_hazard), (masses, risks))[0], half_range
