"""Cumulative incidence from a Cox model of each cause, averaged or doubly robust (Ozenne et al. 2020).

A row's incidence depends on all of its K risks, so no interpolation in one predictor serves. The slots
are gathered into B short bins instead, within which the causes' hazards keep their proportions. The
error is of the order 1 / B², and the work is n B.

With q a row's probability of no event in a bin and p_k that of cause k, the doubly robust term grows by
m_k(b) - p_k(b) c(b - 1), where m_k is the residual over the probability of remaining uncensored, and
c(b) = q(b) c(b - 1) + sum_k m_k(b). It has mean 0 if the Cox models are right, and cancels their error
if the models of exposure and censoring are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.arrays import divide, matmul
from jaxsurv.core.estimate import Estimate, conclude
from jaxsurv.core.meshes import traceable
from jaxsurv.core.promotion import promoting
from jaxsurv.core.recurrence import linear_recurrence, running_sum, shift
from jaxsurv.core.risk_sets import at_slot, counts, event_sums
from jaxsurv.core.scatter import scatter_sums
from jaxsurv.core.series import sum_of
from jaxsurv.core.solver import Solution
from jaxsurv.estimators.contrasts.doubly_robust import Augmentation, augmentation, in_blocks
from jaxsurv.estimators.contrasts.g_computation import Outcome, fit_outcome
from jaxsurv.estimators.nuisance.cohort import (
    Cohort,
    OutcomeModel,
    causes_of,
    group_failures,
    outcome_design,
    read_incidence,
)
from jaxsurv.estimators.nuisance.weighting import Weighting, origin_weights, target_population

_MOST_BLOCKS, _LEAST_BLOCK = 256, 64


class _Bins(NamedTuple):
    """The bin [m] of each slot, and how many bins there are."""

    of_slot: Array
    size: int

    def sums(self, values: Array) -> Array:
        """[B, ...] from `values` [m, ...]."""
        return scatter_sums(values, self.of_slot, self.size)

    def shares(self, values: Array) -> Array:
        """[m, ...] each slot's part of its bin's `values`."""
        return divide(values, self.sums(values)[self.of_slot])


def _bins(data: Cohort, weight: Array, size: int) -> _Bins:
    """Bins that hold few of the events, and little of the cumulative hazard."""
    at_risk, events = counts(data.sets, lax.stop_gradient(weight))
    hazard = divide(events, at_risk)
    step = 2 * divide(events, jnp.sum(events)) + divide(hazard, jnp.sum(hazard))
    middle = (running_sum(step) - step / 2) / 3
    return _Bins(jnp.clip(middle * size, 0, size - 1).astype("int32"), size)


class _Models(NamedTuple):
    """The hazards [K, m, G] of a typical row, and each row's relative risks [n, K, G]."""

    hazard: Array
    risk: Array
    fits: dict[str, Solution]


def _per_hazard(total: Array) -> Array:
    """(1 - exp(-total)) / total: what turns a cause's hazard in a bin into its probability."""
    small = total < 1e-4
    safe = jnp.where(small, 1, total)
    return jnp.where(small, 1 - total / 2 * (1 - total / 3), -jnp.expm1(-safe) / safe)


def _over_blocks(term: Callable[..., Array], *columns: Array) -> Array:
    """The sum of `term` over blocks of the rows of `columns`."""
    size = max(-(-len(columns[0]) // _MOST_BLOCKS), _LEAST_BLOCK)
    return sum_of(term, *(in_blocks(column, size) for column in columns))


def _averaged(hazard: Array, risk: Array, share: Array) -> Array:
    """The mean growth [K, B, G] of the incidences in each bin, from their `hazard` [K, B, G]."""
    accrued = jnp.cumsum(hazard, axis=1) - hazard

    def block(risk: Array, share: Array) -> Array:
        by_cause = risk.transpose(1, 2, 0)

        def total(baseline: Array) -> Array:
            return sum(x[..., None] * own for x, own in zip(baseline, by_cause, strict=True))  # type: ignore[return-value]

        exposed = jnp.exp(-total(accrued)) * _per_hazard(total(hazard))
        return jnp.einsum("bgi,kgi->kbg", exposed, by_cause * share, precision="highest")

    return hazard * _over_blocks(block, risk, share)


@dataclass(frozen=True)
class CauseSpecific:
    """`estimator(cohort, weight)`: the "rmtl" or "incidence" [T, G, K] had everyone been in each group.

    A level without events of some cause has practically no hazard of it.

    Attributes:
        weighting: only its estimand matters: whom the curves are averaged over.
        outcome_model: "pooled" or "by_group".
        bins: B.
    """

    target: str = "rmtl"
    weighting: Weighting = Weighting()
    outcome_model: OutcomeModel = "pooled"
    ties: str = "efron"
    bins: int = 96

    cost = 8

    def _models(self, data: Cohort, weight: Array) -> _Models:
        def of_cause(own: tuple[Array, dict]) -> Outcome:
            rows = data._replace(start=own[1])
            return fit_outcome(rows, weight, self.outcome_model, self.ties, True, own[0])

        starts = {name: x for name, x in data.start.items() if name.endswith("outcome")}
        hazard, predictor, fits = lax.map(of_cause, (causes_of(data).T, starts))
        predictor = predictor.transpose(1, 0, 2)
        centre = lax.stop_gradient(
            jnp.einsum("n,nkg->kg", weight, predictor, precision="highest") / jnp.sum(weight)
        )
        # The cap keeps a row without weight from overflowing.
        risk = jnp.exp(jnp.minimum(predictor - centre, 60))
        risk = jnp.broadcast_to(risk, (*risk.shape[:2], data.member.shape[1]))
        return _Models(hazard * jnp.exp(centre)[:, None], risk, fits)

    @traceable
    @promoting
    def __call__(self, data: Cohort, weight: Array) -> Estimate:
        models, bins = self._models(data, weight), _bins(data, weight, self.bins)
        restoring, early = origin_weights(data, weight, self.weighting, outcome_design(data))
        population, fits = target_population(data, weight * restoring, self.weighting)
        by_slot = models.hazard.transpose(1, 2, 0)
        hazard = bins.sums(by_slot).transpose(2, 0, 1)
        growth = _averaged(hazard, models.risk, population / jnp.sum(population))
        growth, jumps, more, details = self._augmented(data, weight, models, bins, growth)
        # Within a bin, the curves have the shape of a typical row's.
        total = jnp.sum(by_slot, axis=-1)
        opens = bins.of_slot != shift(bins.of_slot, -1)
        passed = jnp.minimum(running_sum(total, opens) - total, 30)
        shape = bins.shares(by_slot * (jnp.exp(-passed) * _per_hazard(total))[..., None])
        incidence = running_sum(shape * growth.transpose(1, 2, 0)[bins.of_slot] + jumps)
        return conclude(
            read_incidence(data, incidence, self.target),
            {**early, **fits, **more, **models.fits},
            {"time": data.sets.time, "incidence": incidence, "entry_weight": restoring, **details},
            group_failures(data, weight),
        )

    def _augmented(
        self, data: Cohort, weight: Array, models: _Models, bins: _Bins, growth: Array
    ) -> tuple[Array, Array | float, dict[str, Solution], dict[str, Array | None]]:
        """The `growth` [K, B, G] to spread over bins, jumps [m, G, K] to add, and more fits and details."""
        return growth, 0.0, {}, {}


@dataclass(frozen=True)
class DoublyRobustIncidence(CauseSpecific):
    """The same, right if either the Cox models or those of exposure and censoring are."""

    cost = 16

    def _augmented(
        self, data: Cohort, weight: Array, models: _Models, bins: _Bins, growth: Array
    ) -> tuple[Array, Array | float, dict[str, Solution], dict[str, Array | None]]:
        weighted = augmentation(data, weight, self.weighting, self.ties)
        rest, jumps = _added_term(data, weight, models, bins, weighted)
        return growth + rest, jumps, weighted.fits, weighted.details


def _added_term(
    data: Cohort, weight: Array, models: _Models, bins: _Bins, weighted: Augmentation
) -> tuple[Array, Array]:
    """The doubly robust term: its part [K, B, G] in each bin but for the events, and theirs [m, G, K]."""
    sets, censoring, causes = data.sets, weighted.censoring, causes_of(data)
    hazard = bins.sums(models.hazard.transpose(1, 2, 0)).transpose(2, 0, 1)
    at_risk, events = counts(sets, lax.stop_gradient(weight))
    within = bins.shares(divide(events, at_risk))
    # A row that is censored within a bin is that part of a trial, and censoring is read at the bin's
    # middle.
    seen = running_sum(within, bins.of_slot != shift(bins.of_slot, -1))
    trial = jnp.where(sets.event, 1, at_slot(seen, sets.exit))
    last = jnp.where(weight > 0, at_slot(bins.of_slot, sets.exit, -1), -1)
    lost, closed = (bins.sums(within[:, None] * x.T) for x in censoring.before(sets.time))
    stratum, index = censoring.member.T, jnp.arange(bins.size)[:, None]

    def block(
        member: Array, share: Array, risk: Array, stratum: Array, losing: Array, *end: Array
    ) -> Array:
        last, trial, event = end
        own = [matmul(x, member.T) * risk[:, k] for k, x in enumerate(hazard)]
        total = sum(own[1:], own[0])
        scale = _per_hazard(total)
        trials = jnp.where(index == last, trial, index < last)
        accrued = matmul(lost, stratum.T * losing) + matmul(closed, stratum.T)
        inverse = jnp.exp(jnp.where(index <= last, jnp.minimum(accrued, 30), 0))
        residual = inverse * (((index == last) & event) - trials * scale * total)
        carried = shift(linear_recurrence(1 - scale * total, residual), 0)
        pull = -scale * (inverse * trials + carried)
        return jnp.stack([matmul(pull * each, share) for each in own])

    risk = jnp.sum(models.risk * data.member[:, None], axis=-1)
    columns = (data.member, weighted.share, risk, stratum, censoring.risk, last, trial, sets.event)
    at_exit = jnp.sum(
        stratum * (at_slot(lost, last) * censoring.risk[:, None] + at_slot(closed, last)), axis=1
    )
    inverse = jnp.exp(jnp.where(last >= 0, jnp.minimum(at_exit, 30), 0))
    jumps = event_sums(sets, (weighted.share * inverse[:, None])[..., None] * causes[:, None])
    return _over_blocks(block, *columns), jumps
