"""Cox and Fine-Gray models with effects that are linear in log time, on the rows as they are.

A row's hazard carries a factor exp(ζ u), where ζ is a linear predictor and u is log time. The range of u
is cut into panels, on each of which a few Chebyshev points fix that factor to seven digits. Each point is
then an ordinary sum over risk sets.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.core import cox
from jaxsurv.core.arrays import matmul
from jaxsurv.core.estimate import Estimate, Status, conclude
from jaxsurv.core.linalg import invert_symmetric, weighted_gram
from jaxsurv.core.meshes import traceable
from jaxsurv.core.padding import spare_columns
from jaxsurv.core.recurrence import running_sum
from jaxsurv.core.risk_sets import at_slot
from jaxsurv.core.series import sum_of
from jaxsurv.core.solver import Solution, minimise
from jaxsurv.estimators.nuisance.loss import subdistribution
from jaxsurv.estimators.regression.cox import CoxData

_POINTS = np.cos(np.pi * (np.arange(10) + 0.5) / 10)
# How far ζ u may move from a panel's middle: on the full sample, and before the status says so.
_REACH, _MOST_REACH, _MOST_PANELS = 1.5, 2.5, 64


class _Args(NamedTuple):
    """The rows, with u [m] in the slots, and the middles of the panels and their half-width."""

    data: CoxData
    weight: Array
    terms: cox.Factors
    clock: Array
    middles: Array
    half: Array

    @property
    def nodes(self) -> tuple[Array, Array]:
        """Each node's panel and point."""
        panel, point = np.divmod(np.arange(len(self.middles) * len(_POINTS)), len(_POINTS))
        return jnp.asarray(panel), jnp.asarray(point)

    def design(self, clock: Array) -> Array:
        """[n, p + q] the covariates at one u, or at each row's own [n, 1]."""
        assert self.data.varying is not None
        return jnp.hstack([self.data.covariates, self.data.varying * clock])

    def at_node(self, params: Array, panel: Array, point: Array) -> tuple[Array, Array, Array]:
        """The node's u, the rows' weighted risks [n] there, and its part in each factor."""
        points = jnp.asarray(_POINTS, self.clock.dtype)
        place = (self.clock - self.middles[0]) / self.half
        inside = jnp.clip(jnp.round(place / 2), 0, len(self.middles) - 1) == panel
        local, basis = jnp.where(inside, place - 2 * panel, 0), inside.astype(place.dtype)
        for other in range(len(_POINTS)):
            gap = jnp.where(other == point, 1, points[point] - points[other])
            basis *= jnp.where(other == point, 1, (local - points[other]) / gap)
        clock = self.middles[panel] + self.half * points[point]
        level, slope = _predictors(self.data, params)
        risk = self.weight * jnp.exp(jnp.where(self.weight > 0, level + slope * clock, 0))
        return clock, risk, basis if self.terms.slot is None else at_slot(basis, self.terms.slot)


def _predictors(data: CoxData, params: Array) -> tuple[Array, Array]:
    assert data.varying is not None
    size = data.covariates.shape[1]
    return matmul(data.covariates, params[:size]) + data.offset, matmul(data.varying, params[size:])


def _denominators(params: Array, args: _Args) -> Array:
    def term(panel: Array, point: Array) -> Array:
        _, risk, part = args.at_node(params, panel, point)
        return part * cox.denominators(args.data.sets, args.terms, risk)

    return jnp.where(args.terms.mass > 0, sum_of(term, *args.nodes), 1)


def _observed(args: _Args) -> Array:
    sets = args.data.sets
    return matmul(args.weight * sets.event, args.design(at_slot(args.clock, sets.exit)[:, None]))


def _loss(params: Array, args: _Args) -> Array:
    return matmul(args.terms.mass, jnp.log(_denominators(params, args))) - matmul(
        _observed(args), params
    )


def _derivatives(params: Array, args: _Args) -> tuple[Array, Array, Array]:
    sets, terms, denominator = args.data.sets, args.terms, _denominators(params, args)

    def term(panel: Array, point: Array) -> tuple[Array, Array]:
        clock, risk, part = args.at_node(params, panel, point)
        design = args.design(clock)
        expected = risk * cox.exposure_to(sets, terms, part * terms.mass / denominator)
        totals = part[:, None] * cox.denominators(sets, terms, risk[:, None] * design)
        return totals, weighted_gram(design, expected)

    totals, second = sum_of(term, *args.nodes)
    mean, observed = totals / denominator[:, None], _observed(args)
    loss = matmul(terms.mass, jnp.log(denominator)) - matmul(observed, params)
    return loss, matmul(terms.mass, mean) - observed, second - weighted_gram(mean, terms.mass)


def _gradient(params: Array, args: _Args) -> Array:
    """The same without the covariates' means, which makes it cheap to differentiate in the weights."""
    data, terms = args.data, args.terms
    hazard = terms.mass / _denominators(params, args)

    def term(panel: Array, point: Array) -> tuple[Array, Array]:
        clock, risk, part = args.at_node(params, panel, point)
        expected = risk * cox.exposure_to(data.sets, terms, part * hazard)
        return expected, clock * expected

    expected, timed = sum_of(term, *args.nodes)
    assert data.varying is not None
    return jnp.append(matmul(expected, data.covariates), matmul(timed, data.varying)) - _observed(
        args
    )


def _hazards(params: Array, args: _Args, increments: Array, power: int = 1) -> Array:
    """[r T] the sums of the factors' `increments` times each profile's risk to some `power`."""
    data, size = args.data, args.data.covariates.shape[1]
    if data.profiles is None or data.report is None:
        return params[:0]
    by_slot = cox.by_slot(data.sets, args.terms, increments)

    @jax.checkpoint
    def of_profile(own: tuple[Array, Array]) -> Array:
        row, slots = own
        level = matmul(row[:size], params[:size]) + row[-1]
        risk = jnp.exp(power * (level + matmul(row[size:-1], params[size:]) * args.clock))
        return at_slot(running_sum(by_slot * risk, data.sets.starts), slots)

    return lax.map(of_profile, (data.profiles, data.report)).ravel()


@dataclass(frozen=True)
class TimeVaryingCox:
    """`estimator(cox_data, weight)`: the effects [p] at u = 0, the slopes [q], and any hazards [r T].

    u is log time less the details' "centre". With `of_interest` in the data, it is Fine and Gray's
    model. The cumulative hazards are those of the data's `profiles`, at the slots `report` [r, T].
    """

    ties: str = "efron"
    panels: int = 2

    cost = 40

    def _arguments(self, data: CoxData, weight: Array) -> tuple[_Args, Array, dict[str, Solution]]:
        fits: dict[str, Solution] = {}
        if data.of_interest is not None:
            sets, fits = subdistribution(
                data.sets, weight, data.of_interest, data.rows, self.ties, data.start
            )
            data = data._replace(sets=sets)
        sets = data.sets
        # Slots without an event of this model play no part, wherever they are put.
        times = jnp.where(sets.event, at_slot(sets.time, sets.exit), jnp.nan)
        low, high = jnp.log(jnp.nanmin(times)), jnp.log(jnp.nanmax(times))
        centre = jnp.nanmean(jnp.log(times))
        clock = jnp.clip(jnp.log(sets.time), low, high) - centre
        half = jnp.maximum(high - low, 1e-3) / (2 * self.panels)
        middles = low - centre + half * (1 + 2 * jnp.arange(self.panels, dtype=half.dtype))
        terms = cox.factors(sets, weight, self.ties)
        return _Args(data, weight, terms, clock, middles, half), centre, fits

    def _solved(self, args: _Args) -> tuple[Array, Solution]:
        data = args.data
        assert data.varying is not None
        start = data.start.get("Cox", jnp.zeros_like(args.design(args.half)[0]))
        spare = jnp.pad(spare_columns(data.covariates), (0, data.varying.shape[1]))
        fit = minimise(
            _loss, start, args, derivatives=_derivatives, gradient=_gradient, spare=spare
        )
        hazards = _hazards(fit.params, args, args.terms.mass / _denominators(fit.params, args))
        return jnp.append(fit.params, hazards), fit

    @traceable
    def __call__(self, data: CoxData, weight: Array) -> Estimate:
        args, centre, fits = self._arguments(data, weight)
        value, fit = self._solved(args)
        reach = args.half * jnp.max(jnp.abs(_predictors(data, fit.params)[1]) * (weight > 0))
        steep = {Status.INACCURATE: fit.converged & (reach > _MOST_REACH)}
        return conclude(value, {**fits, "Cox": fit}, {"centre": centre, "reach": reach}, steep)

    def refined(self, estimate: Estimate) -> Self:
        """The estimator with enough panels for the slopes that a concrete `estimate` found."""
        needed = self.panels * float(estimate.details["reach"]) / _REACH
        if not needed > self.panels:
            return self
        if not estimate.fits["Cox"].converged:  # a slope may be running off to infinity
            return replace(self, panels=max(self.panels, 8))
        return replace(self, panels=min(2 ** int(np.ceil(np.log2(needed))), _MOST_PANELS))

    def classic_covariance(self, data: CoxData, weight: Array, estimate: Estimate) -> Array:
        """The inverse information, or for Fine and Gray's model the sandwich with its weights as known.

        Cumulative hazards get their variances alone.
        """
        args, params = self._arguments(data, weight)[0], estimate.fits["Cox"].params
        if data.of_interest is not None:
            args = args._replace(data=args.data._replace(start={"Cox": params}))

            def refitted(changed: Array) -> Array:
                terms = cox.factors(args.data.sets, changed, self.ties)
                return self._solved(args._replace(weight=changed, terms=terms))[0]

            values = jax.jacrev(refitted)(weight) * weight
            return matmul(values, values.T)

        def everything(params: Array) -> Array:
            increments = args.terms.mass / _denominators(params, args)
            return jnp.append(params, _hazards(params, args, increments))

        covariance = invert_symmetric(_derivatives(params, args)[2])[0]
        if data.profiles is None:
            return covariance
        slopes = jax.jacfwd(everything)(params)
        own = _hazards(params, args, args.terms.mass / _denominators(params, args) ** 2, 2)
        return matmul(matmul(slopes, covariance), slopes.T) + jnp.diag(
            jnp.pad(own, (len(params), 0))
        )
