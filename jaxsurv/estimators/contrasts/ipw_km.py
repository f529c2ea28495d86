"""The inverse-probability-weighted Kaplan-Meier estimator (Xie and Liu 2005; Conner 2021, ch. 2)."""

from dataclasses import dataclass
from functools import partial

import jax
from jax import Array

from jaxsurv.core.arrays import divide, matmul
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.linalg import independent_groups
from jaxsurv.core.meshes import traceable
from jaxsurv.core.product_limit import (
    hazard,
    inverse_effective_size,
    survival_from_hazards,
)
from jaxsurv.core.promotion import promoting
from jaxsurv.core.recurrence import running_product
from jaxsurv.core.risk_sets import counts, group_counts
from jaxsurv.estimators.nuisance.cohort import Cohort, Target, from_curves, read_curves
from jaxsurv.estimators.nuisance.weighting import Weighting, balance, refuse_classic, with_censoring


@dataclass(frozen=True)
class WeightedCurves:
    """An estimator that balances the groups by weighting, and reads each one's survival curve."""

    target: Target = "rmst"
    weighting: Weighting = Weighting()

    @property
    def censoring_ties(self) -> str:
        """The rule for ties in a Cox censoring model."""
        return "efron"

    def curves(self, data: Cohort, weight: Array) -> Array:
        """Survival [m, G] under weights [n] that already balance the groups."""
        raise NotImplementedError

    def from_weights(self, data: Cohort, weight: Array) -> Array:
        """The target [T, G] under those weights."""
        return read_curves(data, self.curves(data, weight), self.target)

    @traceable
    @promoting
    def __call__(self, data: Cohort, weight: Array) -> Estimate:
        balancing = balance(data, weight, self.weighting)
        data, fits = with_censoring(data, weight, self.weighting, self.censoring_ties)
        survival = self.curves(data, weight * balancing.weight)
        details = balancing.details(data, weight)
        return from_curves(data, weight, survival, self.target, balancing.fits | fits, details)


@dataclass(frozen=True)
class IpwKaplanMeier(WeightedCurves):
    """`estimator(cohort, weight)`: RMST or survival [T, G] from each group's weighted curve.

    Without confounders or propensities it is the plain Kaplan-Meier estimator.
    """

    def curves(self, data: Cohort, weight: Array) -> Array:
        if data.loss is None:
            at_risk, events = group_counts(data.sets, data.member, weight)
        else:
            at_risk, events = data.group_sums(partial(counts, data.sets), weight)
        return survival_from_hazards(divide(events, at_risk), data.sets.starts)

    @promoting
    def classic_covariance(self, data: Cohort, weight: Array, estimate: Estimate) -> Array:
        """The covariance [T G, T G] that takes the weights as fixed (Conner 2021, equation 2.2).

        Hazards are uncorrelated, each with variance h (1 - h) / M, and the delta method carries
        that to the target. With equal weights it is Greenwood's formula.
        """
        refuse_classic(self.weighting)
        by_group = data.member * (weight * estimate.details["weight"])[:, None]
        hazards = hazard(data.sets, by_group)
        variance = hazards * (1 - hazards) * inverse_effective_size(data.sets, by_group)

        def one_group(hazards: Array, variance: Array) -> Array:
            slope = jax.jacrev(lambda h: read_curves(data, running_product(1 - h), self.target))(
                hazards
            )
            return matmul(slope * variance, slope.T)

        return independent_groups(jax.vmap(one_group, 1)(hazards, variance))
