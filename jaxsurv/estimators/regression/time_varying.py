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

from jaxsurv.core import chebyshev, cox
from jaxsurv.core.arrays import matmul
from jaxsurv.core.estimate import Estimate, Status, conclude
from jaxsurv.core.linalg import invert_symmetric, weighted_gram
from jaxsurv.core.meshes import traceable
from jaxsurv.core.recurrence import running_sum
from jaxsurv.core.risk_sets import at_slot
from jaxsurv.core.series import sum_of
from jaxsurv.core.solver import Solution, minimise
from jaxsurv.estimators.nuisance.censoring import subdistribution
from jaxsurv.estimators.regression.cox import CoxData

_POINTS, _MOST_PANELS = 10, 64
# How far ζ u may move from a panel's middle on the full sample.
_REACH = 1.5


class Likelihood(NamedTuple):
    """The rows with their weights, and u [m] in the slots. Build it with `likelihood`.

    Attributes:
        points: [P, K] the nodes of each panel, and `half` a panel's half-width.
        panel: [m] each slot's panel, and `basis` [K, m] the weights of that panel's nodes.
    """

    data: CoxData
    weight: Array
    terms: cox.Factors
    clock: Array
    points: Array
    half: Array
    panel: Array
    basis: Array

    @property
    def nodes(self) -> tuple[Array, Array]:
        """Each node's panel and point."""
        panel, point = np.divmod(np.arange(self.points.size), self.points.shape[1])
        return jnp.asarray(panel), jnp.asarray(point)

    def design(self, clock: Array) -> Array:
        """[n, p + q] the covariates at one u, or at each row's own [n, 1]."""
        assert self.data.varying is not None
        return jnp.hstack([self.data.covariates, self.data.varying * clock])

    def at_node(self, params: Array, panel: Array, point: Array) -> tuple[Array, Array, Array]:
        """The node's u, the rows' weighted risks [n] there, and its part in each factor."""
        clock, basis = self.points[panel, point], self.basis[point] * (self.panel == panel)
        level, slope = _predictors(self.data, params)
        risk = self.weight * jnp.exp(jnp.where(self.weight > 0, level + slope * clock, 0))
        return clock, risk, basis if self.terms.slot is None else at_slot(basis, self.terms.slot)

    def maximise(self, start: Array, spare: Array | bool = False) -> Solution:
        """The effects and slopes [p + q]. `spare` [q] marks varying columns of zeros."""
        data = self.data
        assert data.varying is not None
        spare = jnp.append(
            data.padding.spare(data.covariates), jnp.broadcast_to(spare, data.varying.shape[1:])
        )
        return minimise(
            _loss, start, self, derivatives=_derivatives, gradient=_gradient, spare=spare
        )

    def log_value(self, params: Array) -> Array:
        """The log partial likelihood, less the offsets of the rows with events."""
        return -_loss(params, self)

    def increments(self, params: Array) -> Array:
        """Each factor's part in the baseline hazard."""
        return self.terms.mass / _denominators(params, self)

    def reach(self, params: Array) -> Array:
        """How far some row's ζ u moves from the middle of a panel."""
        return self.half * jnp.max(jnp.abs(_predictors(self.data, params)[1]) * (self.weight > 0))

    def failures(self, fit: Solution) -> dict[Status, Array]:
        """Whether the slopes are too steep for the nodes."""
        error = chebyshev.exponential_error(self.reach(fit.params), self.points.shape[1])
        return {Status.INACCURATE: fit.converged & (error > chebyshev.TOLERANCE)}


def likelihood(
    data: CoxData, weight: Array, ties: str, clock: Array, panels: int, points: int
) -> Likelihood:
    """The likelihood with u = `clock` [m], whose range is cut into `panels` of that many `points`."""
    whole = chebyshev.span_of(clock, least=5e-4)
    half = whole.half / panels
    middles = whole.middle - whole.half + half * (1 + 2 * jnp.arange(panels, dtype=half.dtype))
    panel = jnp.clip(jnp.round((clock - middles[0]) / (2 * half)), 0, panels - 1).astype("int32")
    basis = chebyshev.node_weights(chebyshev.Span(middles[panel], half).scaled(clock), points)
    nodes = chebyshev.Span(middles[:, None], half).points(points)
    terms = cox.factors(data.sets, weight, ties)
    return Likelihood(data, weight, terms, clock, nodes, half, panel, basis)


def _predictors(data: CoxData, params: Array) -> tuple[Array, Array]:
    assert data.varying is not None
    size = data.covariates.shape[1]
    return matmul(data.covariates, params[:size]) + data.offset, matmul(data.varying, params[size:])


def _denominators(params: Array, args: Likelihood) -> Array:
    def term(panel: Array, point: Array) -> Array:
        _, risk, part = args.at_node(params, panel, point)
        return part * cox.denominators(args.data.sets, args.terms, risk)

    return jnp.where(args.terms.mass > 0, sum_of(term, *args.nodes), 1)


def _observed(args: Likelihood) -> Array:
    sets = args.data.sets
    return matmul(args.weight * sets.event, args.design(at_slot(args.clock, sets.exit)[:, None]))


def _loss(params: Array, args: Likelihood) -> Array:
    return matmul(args.terms.mass, jnp.log(_denominators(params, args))) - matmul(
        _observed(args), params
    )


def _derivatives(params: Array, args: Likelihood) -> tuple[Array, Array, Array]:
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


def _gradient(params: Array, args: Likelihood) -> Array:
    """The same without the covariates' means, which makes it cheap to differentiate in the weights."""
    data, terms = args.data, args.terms
    hazard = args.increments(params)

    def term(panel: Array, point: Array) -> tuple[Array, Array]:
        clock, risk, part = args.at_node(params, panel, point)
        expected = risk * cox.exposure_to(data.sets, terms, part * hazard)
        return expected, clock * expected

    expected, timed = sum_of(term, *args.nodes)
    assert data.varying is not None
    return jnp.append(matmul(expected, data.covariates), matmul(timed, data.varying)) - _observed(
        args
    )


def _hazards(params: Array, args: Likelihood, increments: Array, power: int = 1) -> Array:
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

    def _arguments(
        self, data: CoxData, weight: Array
    ) -> tuple[Likelihood, Array, dict[str, Solution]]:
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
        return likelihood(data, weight, self.ties, clock, self.panels, _POINTS), centre, fits

    def _solved(self, args: Likelihood) -> tuple[Array, Solution]:
        fit = args.maximise(args.data.start.get("Cox", jnp.zeros_like(args.design(args.half)[0])))
        return jnp.append(fit.params, _hazards(fit.params, args, args.increments(fit.params))), fit

    @traceable
    def __call__(self, data: CoxData, weight: Array) -> Estimate:
        args, centre, fits = self._arguments(data, weight)
        value, fit = self._solved(args)
        details = {"centre": centre, "reach": args.reach(fit.params)}
        return conclude(value, {**fits, "Cox": fit}, details, args.failures(fit))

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
            return jnp.append(params, _hazards(params, args, args.increments(params)))

        covariance = invert_symmetric(_derivatives(params, args)[2])[0]
        if data.profiles is None:
            return covariance
        slopes = jax.jacfwd(everything)(params)
        own = _hazards(params, args, args.terms.mass / _denominators(params, args) ** 2, 2)
        return matmul(matmul(slopes, covariance), slopes.T) + jnp.diag(
            jnp.pad(own, (len(params), 0))
        )
