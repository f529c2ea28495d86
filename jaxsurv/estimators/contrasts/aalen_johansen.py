"""Cumulative incidence and time lost under competing risks, by weighting (Conner 2021, 4.2-4.3)."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.arrays import divide
from jaxsurv.core.estimate import Estimate, conclude
from jaxsurv.core.meshes import traceable
from jaxsurv.core.product_limit import (
    cause_counts,
    incidence_covariance,
    incidence_from_hazards,
    inverse_effective_size,
)
from jaxsurv.core.promotion import promoting
from jaxsurv.estimators.nuisance.cohort import Cohort, causes_of, group_failures, read_incidence
from jaxsurv.estimators.nuisance.weighting import Weighting, balance, refuse_classic, with_censoring


@dataclass(frozen=True)
class AalenJohansen:
    """`estimator(cohort, weight)`: the "rmtl" or "incidence" [T, G, K] of each group and cause."""

    target: str = "rmtl"
    weighting: Weighting = Weighting()

    def _hazards(self, data: Cohort, weight: Array) -> Array:
        at_risk, events = data.group_sums(partial(cause_counts, data.sets, causes_of(data)), weight)
        return divide(events, at_risk[..., None])

    def _read(self, data: Cohort, incidence: Array) -> Array:
        return read_incidence(data, incidence, self.target)

    def from_weights(self, data: Cohort, weight: Array) -> Array:
        """The target under weights [n] that already balance the groups."""
        return self._read(data, incidence_from_hazards(self._hazards(data, weight)))

    @traceable
    @promoting
    def __call__(self, data: Cohort, weight: Array) -> Estimate:
        balancing = balance(data, weight, self.weighting)
        data, fits = with_censoring(data, weight, self.weighting)
        incidence = incidence_from_hazards(self._hazards(data, weight * balancing.weight))
        details = {
            "time": data.sets.time,
            "incidence": incidence,
            **balancing.details(data, weight),
        }
        return conclude(
            self._read(data, incidence),
            balancing.fits | fits,
            details,
            group_failures(data, weight),
        )

    @promoting
    def classic_covariance(self, data: Cohort, weight: Array, estimate: Estimate) -> Array:
        """Conner's covariance (4.3), which takes the weights as fixed."""
        refuse_classic(self.weighting)
        final = weight * estimate.details["weight"]
        inverse_size = inverse_effective_size(data.sets, data.member * final[:, None])

        one_group = partial(incidence_covariance, partial(self._read, data))
        times, groups, causes = estimate.value.shape
        blocks = jax.vmap(one_group, 1)(self._hazards(data, final), inverse_size)
        blocks = blocks.reshape(groups, times, causes, times, causes)
        full = jnp.einsum(
            "gtksl,gh->tgkshl", blocks, jnp.eye(groups, dtype=blocks.dtype), precision="highest"
        )
        return full.reshape(estimate.value.size, -1)
