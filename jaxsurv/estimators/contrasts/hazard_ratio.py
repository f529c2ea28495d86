"""Marginal hazard ratios from weighted models whose only covariate is the group."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core import cox
from jaxsurv.core.arrays import divide, matmul
from jaxsurv.core.estimate import Estimate, conclude
from jaxsurv.core.linalg import invert_symmetric
from jaxsurv.core.meshes import traceable
from jaxsurv.core.product_limit import survival_from_hazards
from jaxsurv.core.promotion import promoting
from jaxsurv.core.risk_sets import Counts, at_slot, counts, event_sums
from jaxsurv.core.solver import Solution, first_guess, minimise
from jaxsurv.estimators.contrasts.pooled_logistic import PooledLogistic
from jaxsurv.estimators.nuisance.cohort import Cohort, group_failures
from jaxsurv.estimators.nuisance.weighting import Weighting, balance, refuse_classic, with_censoring

# The groups' events [G], each factor's weight [f] and risk set [f, G], and the design [G, G - 1].
_Args = tuple[Array, Array, Array, Array]


def _loss(coefficients: Array, args: _Args) -> Array:
    events, mass, at_risk, design = args
    predictor = matmul(design, coefficients)
    denominator = jnp.where(mass > 0, matmul(at_risk, jnp.exp(predictor)), 1)
    return jnp.sum(mass * jnp.log(denominator)) - matmul(events, predictor)


@dataclass(frozen=True)
class HazardRatio:
    """`estimator(cohort, weight)`: each group's hazard ratio [G] to the `reference`, by Cox's model.

    Events up to the cohort's last horizon count. The likelihood needs only each group's totals, so
    weights may change with time (Hernán, Brumback and Robins 2000).
    """

    weighting: Weighting = Weighting()
    ties: str = "efron"
    reference: int = 0

    def _fit(self, data: Cohort, weight: Array) -> tuple[Solution, _Args, Counts]:
        sets, groups = data.sets, data.member.shape[1]
        sums = data.group_sums(partial(counts, sets), weight)
        counted = jnp.arange(len(sets.time)) < jnp.max(data.at.steps)
        scale = data.stabilising_factor(sets, weight, sums.at_risk) * counted
        at_risk, events = sums.at_risk, sums.events
        terms, mass = cox.factors(sets, weight, self.ties), scale * jnp.sum(events, axis=1)
        if terms.slot is not None and terms.fraction is not None:
            mass = terms.mass * at_slot(divide(mass, event_sums(sets, weight)), terms.slot)
            tied = terms.fraction[:, None] * at_slot(events, terms.slot)
            at_risk = at_slot(at_risk, terms.slot) - tied
        design = jnp.delete(jnp.eye(groups, dtype=weight.dtype), self.reference, axis=1)
        shares = divide(at_risk, jnp.sum(at_risk, axis=1, keepdims=True))
        args = (matmul(scale, events), mass, shares, design)
        start = first_guess(data.start, "hazard ratio", jnp.zeros_like(design[0]))
        return minimise(_loss, start, args), args, sums

    @traceable
    @promoting
    def __call__(self, data: Cohort, weight: Array) -> Estimate:
        balancing = balance(data, weight, self.weighting)
        data, fits = with_censoring(data, weight, self.weighting, self.ties)
        fit, args, (at_risk, events) = self._fit(data, weight * balancing.weight)
        curves = {
            "time": data.sets.time,
            "survival": survival_from_hazards(divide(events, at_risk)),
        }
        return conclude(
            jnp.exp(matmul(args[-1], fit.params)),
            {**balancing.fits, **fits, "hazard ratio": fit},
            curves | balancing.details(data, weight),
            group_failures(data, weight),
        )

    @promoting
    def classic_covariance(self, data: Cohort, weight: Array, estimate: Estimate) -> Array:
        """The model's own without weights; with them Lin and Wei's, which takes them as known."""
        refuse_classic(self.weighting)
        final = weight * estimate.details["weight"]

        def coefficients(weight: Array) -> tuple[Array, tuple[Array, _Args]]:
            fit, args, _ = self._fit(data, weight)
            return fit.params, (fit.params, args)

        slopes, (params, args) = jax.jacrev(coefficients, has_aux=True)(final)
        robust = matmul(slopes * final**2, slopes.T)
        modelled = invert_symmetric(jax.hessian(_loss)(params, args))[0]
        covariance = jnp.where(jnp.all((final == 0) | (final == 1)), modelled, robust)
        scaled = estimate.value[:, None] * args[-1]
        return matmul(matmul(scaled, covariance), scaled.T)


@dataclass(frozen=True)
class PooledOddsRatio:
    """The same as odds ratios [G] of an event in each short interval (Lee 2023, A.4)."""

    weighting: Weighting = Weighting()
    intervals: int = 100
    knots: int = 4
    reference: int = 0

    @traceable
    def __call__(self, data: Cohort, weight: Array) -> Estimate:
        model = PooledLogistic("survival", self.weighting, "pooled", self.intervals, self.knots)
        found = model(data, weight)
        levels = found.fits["hazard"].params[: data.member.shape[1]]
        ratios = jnp.exp(levels - levels[self.reference])
        return conclude(ratios, found.fits, found.details, group_failures(data, weight))
