"""The flexible parametric model as an estimator."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.arrays import EitherArray, PyTree
from jaxsurv.core.estimate import Estimate, conclude
from jaxsurv.core.flexible import Lives, Terms, fit_flexible, inverse_information
from jaxsurv.core.meshes import traceable


class FlexibleData(NamedTuple):
    """n rows with their terms, and the `knots` [K] in log time; see `core.flexible`."""

    lives: Lives
    terms: Terms
    knots: EitherArray
    start: dict[str, PyTree]


@dataclass(frozen=True)
class FlexibleParametric:
    """`estimator(flexible_data, weight)`: the parameters of Royston and Parmar's model."""

    cost = 8

    @traceable
    def __call__(self, data: FlexibleData, weight: Array) -> Estimate:
        knots, start = jnp.asarray(data.knots), data.start.get("flexible")
        fit, likelihood = fit_flexible(data.lives, data.terms, knots, weight, start)
        return conclude(fit.params, {"flexible": fit}, {"log_likelihood": likelihood})

    def classic_covariance(self, data: FlexibleData, weight: Array, estimate: Estimate) -> Array:
        """The inverse of the observed information."""
        knots = jnp.asarray(data.knots)
        return inverse_information(data.lives, data.terms, knots, weight, estimate.value)
