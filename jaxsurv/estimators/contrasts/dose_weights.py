"""Weights that make a continuous exposure independent of the confounders."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.arrays import (
    linear_predictor,
    matmul,
    weighted_mean,
    weighted_quantile,
    with_intercept,
)
from jaxsurv.core.glm import fit_linear
from jaxsurv.core.linalg import invert_symmetric, weighted_gram
from jaxsurv.core.solver import Solution, minimise


def density_ratio(exposure: Array, confounders: Array, weight: Array) -> tuple[Array, Solution]:
    """Stabilised weights [n]: the exposure's normal density over its density given the confounders."""
    design = with_intercept(confounders)
    fit = fit_linear(design, exposure, weight)

    def log_density(residual: Array) -> Array:
        variance = weighted_mean(residual**2, weight)
        return -(jnp.log(variance) + residual**2 / variance) / 2

    marginal = log_density(exposure - weighted_mean(exposure, weight))
    conditional = log_density(exposure - linear_predictor(design, fit.params))
    return jnp.exp(jnp.minimum(marginal - conditional, 80)), fit


def capped(ratio: Array, weight: Array, truncate: tuple[float, float] | None) -> Array:
    """`ratio` [n] held between its quantiles `truncate`, if there are any."""
    if truncate is None:
        return ratio
    return jnp.clip(ratio, *weighted_quantile(ratio, weight, jnp.asarray(truncate, weight.dtype)))


class Calibration(NamedTuple):
    """A factor [n] for each row's weight, the row's leverage [n] on those factors, and their fit."""

    factor: Array
    leverage: Array
    fit: Solution


# The moments [n, k] whose means are to be 0, the weights as shares, and the ridge penalty.
_Args = tuple[Array, Array, Array]


def _exponent(tilt: Array, moments: Array, share: Array) -> Array:
    # A row without weight must not overflow.
    return jnp.where(share > 0, linear_predictor(moments, tilt), 0)


def _dual(tilt: Array, args: _Args) -> Array:
    moments, share, ridge = args
    return jnp.sum(share * jnp.exp(_exponent(tilt, moments, share))) + ridge * jnp.sum(tilt**2) / 2


def _dual_derivatives(tilt: Array, args: _Args) -> tuple[Array, Array, Array]:
    moments, share, ridge = args
    tilted = share * jnp.exp(_exponent(tilt, moments, share))
    hessian = weighted_gram(moments, tilted) + ridge * jnp.eye(len(tilt), dtype=tilt.dtype)
    return _dual(tilt, args), matmul(tilted, moments) + ridge * tilt, hessian


def calibrate(
    scales: Array, confounders: Array, weight: Array, ratio: Array, start: Array | None = None
) -> Calibration:
    """Move `weight * ratio` as little as entropy allows, to balance the exposure directly.

    The columns of `scales` [n, s] become uncorrelated with those of `confounders` [n, q], and both
    keep their means under `weight`. All should have about unit variance. A ridge penalty worth one
    row gives a solution where exact balance has none, so the balance should still be looked at.
    """
    left, right = (each - weighted_mean(each, weight) for each in (scales, confounders))
    products = (left[:, :, None] * right[:, None, :]).reshape(len(weight), -1)
    moments = jnp.concatenate([left, right, products], axis=1)
    share = weight * ratio / jnp.sum(weight * ratio)
    ridge = jax.lax.stop_gradient(1 / jnp.sum(weight))
    start = jnp.zeros_like(moments[0]) if start is None else start
    fit = minimise(_dual, start, (moments, share, ridge), derivatives=_dual_derivatives)
    factor = jnp.exp(_exponent(fit.params, moments, share))
    factor = factor / weighted_mean(ratio * factor, weight)

    final = weight * ratio * factor / jnp.sum(weight)
    inverse = invert_symmetric(_dual_derivatives(fit.params, (moments, share, ridge))[2])[0]
    leverage = final * (1 + jnp.sum(matmul(moments, inverse) * moments, axis=1))
    return Calibration(factor, leverage, fit)
