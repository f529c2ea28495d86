"""Curves from a weighted Cox model with a stratum for each group (Cole and Hernán 2004)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.cox import baseline_hazard
from jaxsurv.core.recurrence import running_sum
from jaxsurv.estimators.contrasts.ipw_km import WeightedCurves
from jaxsurv.estimators.nuisance.cohort import Cohort


@dataclass(frozen=True)
class IpwCox(WeightedCurves):
    """`estimator(cohort, weight)`: RMST or survival [T, G] from exp(-weighted cumulative hazard)."""

    ties: str = "efron"

    def curves(self, data: Cohort, weight: Array) -> Array:
        def hazard(member: Array) -> Array:
            return baseline_hazard(
                jnp.zeros_like(weight), data.sets, weight * member, ties=self.ties
            )

        return jnp.exp(-running_sum(jax.vmap(hazard, 1, 1)(data.member)))
