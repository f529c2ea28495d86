"""The model of censoring, and sums under its inverse probability weights, in time linear in the rows.

A row of stratum s stays in follow-up to time t with the probability G = exp(-r Λ_s(t) - A_s(t)), where r
is its relative risk of censoring and A is for the end of the study. Its weight 1 / G changes with time,
but the series exp(r Λ) = sum of rᵏ Λᵏ / k! parts the row from the time. No term is negative, so
nothing cancels, and each is an ordinary sum over risk sets.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.core import cox
from jaxsurv.core.arrays import PyTree, divide, down_rows, linear_predictor
from jaxsurv.core.chebyshev import chebyshev_nodes
from jaxsurv.core.product_limit import (
    hazard,
    just_before,
    observed_mass,
    subdistribution_sets,
    survival_from_hazards,
    with_competing_at_risk,
)
from jaxsurv.core.recurrence import linear_recurrence, running_sum, shift
from jaxsurv.core.risk_sets import RiskSets, at_slot, counts, event_sums, first_slot, slot_sums
from jaxsurv.core.series import sum_of
from jaxsurv.core.solver import Solution, first_guess
from jaxsurv.estimators.nuisance.follow_up import FollowUp

# G is read off at this many risks: to six digits if their logarithms span 8.
_NODES = 32
# A closing time censors at least this many rows and this share of its risk set, at a hazard this many
# times the usual one.
CLOSING_ROWS, CLOSING_SHARE, _CLOSING_RATIO = 10, 0.1, 4


class CensoringModel(NamedTuple):
    """A fitted model of censoring.

    Attributes:
        increments: of Λ, in each slot of the censorings.
        risk: [n] r.
        closing: the increments of A, or None.
        fits: the Cox fit by name, if there is one.
    """

    rows: FollowUp
    increments: Array
    risk: Array
    closing: Array | None
    fits: dict[str, Solution]

    @property
    def member(self) -> Array:
        """[S, n] the rows of each stratum."""
        codes = self.rows.censorings.row_stratum
        if codes is None:
            return jnp.ones_like(self.risk)[None]
        if self.rows.strata is None:
            raise ValueError("traced censoring strata need follow_up(..., strata=their number)")
        return (self.rows.strata[:, None] == codes).astype(self.risk.dtype)

    def before(self, time: Array) -> tuple[Array, Array]:
        """Λ and A [S, m] in each stratum just before each `time` [m]."""
        sets = self.rows.censorings
        stratum = jnp.zeros(len(sets.time), int) if sets.stratum is None else sets.stratum
        closing = jnp.zeros_like(self.increments) if self.closing is None else self.closing
        totals = running_sum(jnp.stack([self.increments, closing], axis=1), sets.starts)

        def within(code: Array) -> Array:
            elsewhere = jnp.where(stratum < code, -jnp.inf, jnp.inf)
            last = jnp.searchsorted(jnp.where(stratum == code, sets.time, elsewhere), time) - 1
            return totals[last] * ((last >= 0) & (stratum[last] == code))[:, None]

        found = jax.vmap(within)(jnp.arange(len(self.member)))
        return found[..., 0], found[..., 1]

    def accrued(self, increments_at: Callable[[Array], Array]) -> Array:
        """[n, ...] -log G over the slots that `increments_at` adds up for each row."""
        own = increments_at(self.increments)
        total = down_rows(self.risk, own) * own
        return total if self.closing is None else total + increments_at(self.closing)

    def log_weights(self, time: Array) -> Array:
        """[m, n] -log G for every row just before a few times, held below overflow."""
        lost, closed = self.before(time)
        codes = self.rows.censorings.row_stratum
        own = jnp.zeros(len(self.risk), int) if codes is None else codes
        accrued = lost.T[:, own] * self.risk + closed.T[:, own]
        return jnp.minimum(accrued - self._before_entry(), 30)

    def _before_entry(self) -> Array:
        """[n] the part of -log G that a late entrant was not there for."""
        sets, entry = self.rows.censorings, self.rows.censorings.entry
        if entry is None:
            return jnp.zeros_like(self.risk)
        return self.accrued(lambda steps: at_slot(running_sum(steps, sets.starts), entry))

    def weighted(self, count: Callable[[Array], PyTree], weight: Array, time: Array) -> PyTree:
        """The sums `count(weight)`, arrays [m, ...] at `time` [m], with each row's weight over its G.

        `count` must be linear, and keep any further axes of `weight` [n, ...] after its first.
        """
        return self.weighting(time)(count, weight)

    def weighting(self, time: Array) -> Callable[[Callable[[Array], PyTree], Array], PyTree]:
        """`weighted` as a function of `count` and `weight`, for many sums at the same `time`."""
        sets, terms, late = self.rows.censorings, self.rows.terms, None
        if sets.entry is not None:
            late = jnp.exp(-self._before_entry())
        lost, closed = self.before(time)
        top = lax.stop_gradient(jnp.max(self.risk))
        if self.rows.censoring_covariates is None or terms is None:
            of_row, of_time = jnp.ones_like(self.risk)[:, None], jnp.exp(lost + closed)[..., None]
        else:
            of_row = jnp.exp(jnp.log(self.risk / top)[:, None] * terms)
            ratios = (lost * top)[..., None] / jnp.maximum(terms, 1)
            of_time = jnp.cumprod(
                jnp.where(terms == 0, jnp.exp(closed)[..., None], ratios), axis=-1
            )

        def weighted(count: Callable[[Array], PyTree], weight: Array) -> PyTree:
            own = (weight if late is None else weight * down_rows(late, weight))[:, None]

            def of_stratum(member: Array, of_time: Array) -> PyTree:
                sums = count(down_rows(of_row * member[:, None], own) * own)
                return jax.tree.map(lambda x: jnp.sum(down_rows(of_time, x) * x, axis=1), sums)

            return sum_of(of_stratum, self.member, of_time)

        return weighted

    def observed(self, sets: RiskSets, weight: Array) -> tuple[Array, Array]:
        """The probability of having entered and not been censored, as sum_j basis[j, row] level[j, slot].

        Within a stratum it is right up to a constant.
        `sets` holds the events of all causes. Entry must not depend on the covariates.
        """
        member = self.member
        by_stratum = (member * weight).T
        if self.rows.censoring_covariates is None:
            return member, observed_mass(sets, by_stratum).T

        at_risk, events = self.weighted(lambda x: counts(sets, x), by_stratum, sets.time)
        alive = just_before(
            survival_from_hazards(divide(events, at_risk), sets.starts), sets.starts
        )
        joining = divide(slot_sums(sets, joining_slot(sets), by_stratum), alive)
        points, basis = chebyshev_nodes(jnp.log(self.risk), _NODES)
        lost, closed = (x.T - shift(x.T, 0) for x in self.before(sets.time))
        first = jnp.arange(len(sets.time)) == 0 if sets.starts is None else sets.starts
        step = jnp.where(
            first[:, None, None], jnp.inf, lost[..., None] * jnp.exp(points) + closed[..., None]
        )
        level = linear_recurrence(jnp.exp(-step), joining[..., None])
        basis = (member[:, None] * basis).reshape(-1, len(weight))
        return basis, level.reshape(len(level), -1).T


def joining_slot(sets: RiskSets) -> Array:
    """[n] the first slot in which each row is at risk, or m if there is none."""
    size = len(sets.time)
    entry = jnp.full_like(sets.exit, size) if sets.entry is None else sets.entry
    first = jnp.where(entry == size, first_slot(sets), entry + 1)
    return jnp.where(sets.exit == entry, size, first)


def closing_times(hazard: np.ndarray, count: np.ndarray) -> np.ndarray:
    """[m] the times at which the study seems to end for many, from their censorings' hazard and count.

    Modelled together with loss to follow-up, those censorings would dilute its effects.
    """
    usual = np.quantile(hazard[count > 0], 0.5, method="lower") if count.any() else 0
    return (hazard > max(CLOSING_SHARE, _CLOSING_RATIO * usual)) & (count >= CLOSING_ROWS)


def _minus_log_complement(rate: Array) -> Array:
    # No one outlasts a slot in which all are censored, so its infinite increment is never used.
    return -jnp.log1p(-jnp.where(rate < 1 - 100 * jnp.finfo(rate.dtype).eps, rate, 0))


def fit_censoring(
    data: FollowUp,
    weight: Array,
    horizon: Array,
    ties: str = "efron",
    start: dict[str, PyTree] | None = None,
) -> CensoringModel:
    """Estimate the distribution G of the censoring times, by Kaplan-Meier or by a Cox model.

    The Cox model's effects come from the censoring times before `horizon` alone. Later ones have no part in
    the estimate, and are mostly the end of the study, which would dilute those effects.
    """
    sets, design = data.censorings, data.censoring_covariates
    if design is None:
        return CensoringModel(
            data, _minus_log_complement(hazard(sets, weight)), jnp.ones_like(weight), None, {}
        )

    closing = None
    if data.closed is not None:
        at_risk, censored = counts(sets, weight)
        closed = event_sums(sets, weight * data.closed)
        closing = _minus_log_complement(divide(closed, at_risk - censored + closed))
        sets = sets._replace(event=sets.event & ~data.closed)
    fit = cox.fit_cox(
        design,
        sets._replace(event=sets.event & (data.time < horizon)),
        weight,
        ties=ties,
        start=first_guess(start or {}, "censoring"),
        # A level without any censoring has weights of 1, which is no fault.
        penalty=cox.ridge(design, weight, cox.tiny_ridge(weight)),
        spare=data.padding.spare(design),
    )
    predictor = linear_predictor(design, fit.params)
    increments = cox.baseline_hazard(predictor, sets, weight, ties=ties)
    return CensoringModel(data, increments, jnp.exp(predictor), closing, {"censoring": fit})


def subdistribution(
    sets: RiskSets,
    weight: Array,
    of_interest: Array,
    rows: FollowUp | None,
    ties: str,
    start: dict[str, PyTree],
) -> tuple[RiskSets, dict[str, Solution]]:
    """Fine and Gray's risk sets, under a model of the censoring in `rows` if there are any."""
    if rows is None:
        return subdistribution_sets(sets, weight, of_interest), {}
    last = jnp.max(jnp.where(sets.event & of_interest, rows.time, 0))
    censoring = fit_censoring(rows, weight, last, ties, start)
    return with_competing_at_risk(
        sets, of_interest, *censoring.observed(sets, weight)
    ), censoring.fits
