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
from jaxsurv.core.product_limit import kaplan_meier
from jaxsurv.core.promotion import promoting
from jaxsurv.core.risk_sets import Counts, at_slot, counts, event_sums
from jaxsurv.core.solver import Solution, first_guess, minimise
from jaxsurv.estimators.contrasts.ipw_km import IpwKaplanMeier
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
    weights may change with time (Hernán, Brumback and Robins 2000). Any `strata` of the cohort
    have their own baseline hazards.
    """

    weighting: Weighting = Weighting()
    ties: str = "efron"
    reference: int = 0

    def _fit(self, data: Cohort, weight: Array) -> tuple[Solution, _Args, Counts]:
        """The fit and its arguments, and the risk sets with the events that count, in its slots."""
        sets, groups = data.sets if data.within is None else data.within, data.member.shape[1]
        sums = data.group_sums(partial(counts, sets), weight, sets.time)
        counted = jnp.arange(len(sets.time)) < jnp.max(data.at.steps)
        if data.within is not None:
            counted = sets.time <= jnp.max(data.at.time)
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
        fit = minimise(_loss, start, args)
        return fit, args, Counts(sums.at_risk, scale[:, None] * events)

    def from_weights(self, data: Cohort, weight: Array) -> tuple[Array, Solution]:
        """The ratios [G] and their fit, under weights [n] that already balance the groups."""
        fit, args, _ = self._fit(data, weight)
        return jnp.exp(matmul(args[-1], fit.params)), fit

    def _value(self, data: Cohort, weight: Array) -> tuple[Array, Solution, dict[str, Array]]:
        return *self.from_weights(data, weight), {}

    @traceable
    @promoting
    def __call__(self, data: Cohort, weight: Array) -> Estimate:
        balancing = balance(data, weight, self.weighting)
        data, fits = with_censoring(data, weight, self.weighting, self.ties)
        value, fit, details = self._value(data, weight * balancing.weight)
        survival = IpwKaplanMeier().curves(data, weight * balancing.weight)
        return conclude(
            value,
            {**balancing.fits, **fits, "hazard ratio": fit},
            {
                "time": data.sets.time,
                "survival": survival,
                **details,
                **balancing.details(data, weight),
            },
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
class HazardTrend(HazardRatio):
    """Each group's score [G] for a trend in its log hazard ratio, at the fitted ratios.

    Time is measured by the pooled Kaplan-Meier curve (Grambsch and Therneau 1994). The details have the
    scaled Schoenfeld `residuals` [m, G] at each `slot_time` [m], and the `mass` [m] of its events.
    """

    def _value(self, data: Cohort, weight: Array) -> tuple[Array, Solution, dict[str, Array]]:
        fit, (_, mass, shares, design), (_, events) = self._fit(data, weight)
        sets, ratios = (
            data.sets if data.within is None else data.within,
            jnp.exp(matmul(design, fit.params)),
        )
        shares = divide(shares * ratios, matmul(shares, ratios)[:, None])
        expected = mass[:, None] * shares
        residual = events - cox.by_slot(sets, cox.factors(sets, weight, self.ties), expected)
        before = jnp.append(1, kaplan_meier(data.sets, weight))[
            jnp.searchsorted(data.sets.time, sets.time)
        ]
        score = matmul(jax.lax.stop_gradient(1 - before), residual)
        variance = (jnp.diag(jnp.sum(expected, axis=0)) - matmul(expected.T, shares)) / jnp.sum(
            mass
        )
        inverse = matmul(
            matmul(design, invert_symmetric(matmul(matmul(design.T, variance), design))[0]),
            design.T,
        )
        total = jnp.sum(events, axis=1)
        scaled = jnp.log(ratios) + matmul(divide(residual, total[:, None]), inverse)
        return score, fit, {"slot_time": sets.time, "residuals": scaled, "mass": total}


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
