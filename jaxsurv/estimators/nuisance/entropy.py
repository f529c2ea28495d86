"""Entropy balancing: the least change in some weights that gives moments a mean of 0 (Hainmueller 2012)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.arrays import linear_predictor, matmul
from jaxsurv.core.linalg import invert_symmetric, weighted_gram
from jaxsurv.core.solver import Solution, minimise

# The moments [n, k], the weights as shares, and the ridge penalty.
_Args = tuple[Array, Array, Array]


class Calibration(NamedTuple):
    """A factor [n] for each row's weight, the row's leverage [n] on those factors, and their fit."""

    factor: Array
    leverage: Array
    fit: Solution


def _factor(tilt: Array, moments: Array, share: Array) -> Array:
    # A row without weight must not overflow.
    return jnp.exp(jnp.where(share > 0, linear_predictor(moments, tilt), 0))


def _dual(tilt: Array, args: _Args) -> Array:
    moments, share, ridge = args
    return jnp.sum(share * _factor(tilt, moments, share)) + ridge * jnp.sum(tilt**2) / 2


def _dual_derivatives(tilt: Array, args: _Args) -> tuple[Array, Array, Array]:
    moments, share, ridge = args
    tilted = share * _factor(tilt, moments, share)
    hessian = weighted_gram(moments, tilted) + ridge * jnp.eye(len(tilt), dtype=tilt.dtype)
    return _dual(tilt, args), matmul(tilted, moments) + ridge * tilt, hessian


def entropy_tilt(
    moments: Array,
    weight: Array,
    start: Array | None = None,
    ridge: Array | float = 0.0,
    spare: Array | bool = False,
) -> Calibration:
    """Factors exp(moments @ tilt), of mean 1 under `weight` [n], that centre the `moments` [n, k].

    Without a `ridge` penalty the fit fails if no positive weights can do that. `spare` marks padding.
    """
    share, ridge = weight / jnp.sum(weight), jnp.asarray(ridge, weight.dtype)
    start = jnp.zeros_like(moments[0]) if start is None else start
    args = (moments, share, ridge)
    fit = minimise(_dual, start, args, derivatives=_dual_derivatives, spare=spare)
    factor = _factor(fit.params, moments, share)
    inverse = invert_symmetric(_dual_derivatives(fit.params, args)[2])[0]
    total = jnp.sum(share * factor)
    pull = 1 / total + jnp.sum(matmul(moments, inverse) * moments, axis=1)
    return Calibration(factor / total, share * factor * pull, fit)
