"""Weighted logistic, multinomial and linear models.

Designs are used as they come: add the intercept with `with_intercept`.
"""

from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.arrays import as_float, linear_predictor, matmul
from jaxsurv.core.linalg import weighted_gram
from jaxsurv.core.solver import Solution, minimise


def _arguments(design: Array, response: Array, weight: Array) -> tuple[Array, Array, Array]:
    design = as_float(design)
    chex.assert_rank([design, weight], [2, 1])
    chex.assert_equal_shape_prefix([design, response, weight], 1)
    return design, jnp.asarray(response, design.dtype), jnp.asarray(weight, design.dtype)


def _logistic_loss(coefficients: Array, args: Any) -> Array:
    design, response, weight, offset = args
    predictor = linear_predictor(design, coefficients) + offset
    return jnp.sum(weight * (jax.nn.softplus(predictor) - response * predictor))


def _logistic_derivatives(coefficients: Array, args: Any) -> tuple[Array, Array, Array]:
    design, response, weight, offset = args
    predictor = linear_predictor(design, coefficients) + offset
    odds = jnp.exp(-jnp.abs(predictor))
    larger = 1 / (1 + odds)
    smaller = odds * larger
    positive = predictor > 0
    # On a CPU only the single-precision logarithm is vectorised, and the loss is only a guard.
    loss = jnp.log1p(odds.astype("float32")) + (positive - response) * predictor
    residual = jnp.where(positive, 1 - response - smaller, smaller - response)
    return (
        jnp.sum(weight * loss),
        matmul(weight * residual, design),
        weighted_gram(design, weight * smaller * larger),
    )


def fit_logistic(
    design: Array,
    response: Array,
    weight: Array,
    *,
    offset: Array | float = 0.0,
    start: Array | None = None,
) -> Solution:
    """Fit logit E[response] = design @ params + offset.

    Args:
        design: [n, p].
        response: [n], 0 or 1, or a proportion of `weight` trials.
        weight: [n] case weights.
        offset: [n] a known part of the linear predictor.
        start: [p] the first guess; zeros by default.
    """
    args = _arguments(design, response, weight)
    start = jnp.zeros_like(args[0][0]) if start is None else start
    return minimise(_logistic_loss, start, (*args, offset), derivatives=_logistic_derivatives)


def multinomial_log_probability(design: Array, coefficients: Array) -> Array:
    """Log probabilities [n, G] from `coefficients` [G - 1, p]; the first class is the baseline."""
    predictor = matmul(design, coefficients.T)
    return jax.nn.log_softmax(jnp.pad(predictor, ((0, 0), (1, 0))), axis=1)


def _multinomial_loss(coefficients: Array, args: Any) -> Array:
    design, member, weight = args
    return -jnp.sum(weight[:, None] * member * multinomial_log_probability(design, coefficients))


def _multinomial_derivatives(flat: Array, args: Any) -> tuple[Array, Array, Array]:
    design, member, weight = args
    classes = member.shape[1] - 1
    log_probability = multinomial_log_probability(design, flat.reshape(classes, -1))
    probability = jnp.exp(log_probability[:, 1:]).T

    def block(pair: Array) -> Array:
        first, second = pair // classes, pair % classes
        covariance = probability[first] * ((first == second) - probability[second])
        return weighted_gram(design, weight * covariance)

    # A block at a time keeps memory at n p, where the autodiff Hessian takes n p G².
    blocks = jax.lax.map(block, jnp.arange(classes**2))
    hessian = blocks.reshape(classes, classes, *blocks.shape[1:]).transpose(0, 2, 1, 3)
    return (
        -jnp.sum(weight[:, None] * member * log_probability),
        matmul((probability - member[:, 1:].T) * weight, design).ravel(),
        hessian.reshape(len(flat), len(flat)),
    )


def fit_multinomial(
    design: Array, member: Array, weight: Array, *, start: Array | None = None
) -> Solution:
    """Fit the baseline-category logit model to class indicators `member` [n, G].

    The parameters are [G - 1, p], one row for each class after the first.
    """
    args = _arguments(design, member, weight)
    if start is None:
        start = jnp.zeros((member.shape[1] - 1, design.shape[1]), args[0].dtype)
    return minimise(_multinomial_loss, start, args, derivatives=_multinomial_derivatives)


def _linear_loss(coefficients: Array, args: Any) -> Array:
    design, response, weight = args
    return jnp.sum(weight * (linear_predictor(design, coefficients) - response) ** 2) / 2


def _linear_derivatives(coefficients: Array, args: Any) -> tuple[Array, Array, Array]:
    design, _, weight = args
    loss, gradient = jax.value_and_grad(_linear_loss)(coefficients, args)
    return loss, gradient, weighted_gram(design, weight)


def fit_linear(design: Array, response: Array, weight: Array) -> Solution:
    """Weighted least squares of `response` [n] on `design` [n, p]."""
    args = _arguments(design, response, weight)
    return minimise(_linear_loss, jnp.zeros_like(args[0][0]), args, derivatives=_linear_derivatives)
