"""Curves from a weighted Cox model with a stratum for each group (Cole and Hernán 2004)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.cox import baseline_hazard
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.recurrence import running_sum
from jaxsurv.estimators.cohort import Cohort, Target, from_curves
from jaxsurv.estimators.weighting import Weighting, balance


@dataclass(frozen=True)
class IpwCox:
    """`estimator(cohort, weight)`: RMST or survival [T, G] from exp(-weighted cumulative hazard)."""

    target: Target = "rmst"
    weighting: Weighting = Weighting()
    ties: str = "efron"

    def curves(self, data: Cohort, weight: Array) -> Array:
        """Survival [m, G] under weights [n] that already balance the groups."""

        def hazard(member: Array) -> Array:
            return baseline_hazard(
                jnp.zeros_like(weight), data.sets, weight * member, ties=self.ties
            )

        return jnp.exp(-running_sum(jax.vmap(hazard, 1, 1)(data.member)))

    def __call__(self, data: Cohort, weight: Array) -> Estimate:
        balancing = balance(data, weight, self.weighting)
        survival = self.curves(data, weight * balancing.weight)
        return from_curves(
            data, weight, survival, self.target, balancing.fits, balancing.details(data, weight)
        )
