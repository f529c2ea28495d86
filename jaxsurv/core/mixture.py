"""Average proportional-hazards curves over a population without a subjects-by-times array.

Survival is interpolated in the linear predictor, at all times at once. Averaging over the subjects
then needs only each node's total weight, so n subjects act as K, and the work is K (n + m) in place
of n m. `chebyshev.survival_error` gives the error.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core import chebyshev, loops
from jaxsurv.core.arrays import divide


def _span(predictor: Array, weight: Array) -> chebyshev.Span:
    return chebyshev.span_of(predictor, weight > 0, least=0.5)


def sum_over_risks(
    linear: Callable[[Array, Array], Array], predictor: Array, weight: Array, nodes: int
) -> tuple[Array, Array]:
    """A sum over rows of a function of each one's risk, from sums in which all rows have one risk.

    Args:
        linear: `(risk [G], weight [n, G]) -> sums`, linear in the weight, which may be negative.
        predictor: [n, G] the log risks.
        weight: [n, G].
        nodes: the most nodes. Those that are not needed are skipped.

    Returns:
        The sums, and half the range of the predictors.
    """
    span = jax.vmap(_span, 1)(predictor, weight)
    widest = jnp.max(span.half)
    used = jnp.fmin(2 * jnp.ceil(chebyshev.survival_nodes(widest) / 2), nodes)

    def at_node(place: Array, weight: Array) -> Array:
        return linear(jnp.exp(span.middle + span.half * place), weight)

    return chebyshev.sum_over_nodes(at_node, span.scaled(predictor), weight, used, nodes), widest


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
        The mean curve [m, ...], and half the range of the predictors.
    """
    span = _span(predictor, weight)
    masses = chebyshev.node_weights(span.scaled(predictor), nodes, divide(weight, jnp.sum(weight)))
    risks = jnp.exp(span.points(nodes))

    @jax.checkpoint
    def add_node(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        mass, risk = node
        return total + mass * jnp.expm1(-risk * cumulative_hazard), None

    return loops.scan(add_node, jnp.ones_like(cumulative_hazard), (masses, risks))[0], span.half
