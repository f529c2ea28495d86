"""Weights that make a continuous exposure independent of the confounders."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.arrays import (
    linear_predictor,
    weighted_mean,
    with_intercept,
)
from jaxsurv.core.glm import fit_linear
from jaxsurv.core.solver import Solution
from jaxsurv.estimators.nuisance.entropy import Calibration, entropy_tilt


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
    ridge = jax.lax.stop_gradient(1 / jnp.sum(weight))
    found = entropy_tilt(moments, weight * ratio, start, ridge)
    return found._replace(factor=found.factor / weighted_mean(ratio, weight))
