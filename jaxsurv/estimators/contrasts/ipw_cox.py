"""Curves from a weighted Cox model with a stratum for each group (Cole and Hernán 2004)."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core import cox
from jaxsurv.core.arrays import divide
from jaxsurv.core.recurrence import running_sum
from jaxsurv.core.risk_sets import at_slot, counts, event_sums
from jaxsurv.estimators.contrasts.ipw_km import WeightedCurves
from jaxsurv.estimators.nuisance.cohort import Cohort


@dataclass(frozen=True)
class IpwCox(WeightedCurves):
    """`estimator(cohort, weight)`: RMST or survival [T, G] from exp(-weighted cumulative hazard)."""

    ties: str = "efron"

    @property
    def censoring_ties(self) -> str:
        return self.ties

    def curves(self, data: Cohort, weight: Array) -> Array:
        sets = data.sets

        def hazard(member: Array, at_risk: Array, events: Array) -> Array:
            terms = cox.factors(sets, weight * member, self.ties)
            if terms.slot is None or terms.fraction is None:
                return divide(events, at_risk)
            # Censoring weights change the slot's sums, but not how many rows are tied in it.
            share = divide(terms.mass, at_slot(event_sums(sets, weight * member), terms.slot))
            at_risk, events = at_slot(at_risk, terms.slot), at_slot(events, terms.slot)
            return cox.by_slot(
                sets, terms, divide(share * events, at_risk - terms.fraction * events)
            )

        sums = data.group_sums(partial(counts, sets), weight)
        return jnp.exp(-running_sum(jax.vmap(hazard, 1, 1)(data.member, *sums)))
