"""G-computation augmented by weighted residuals (Robins and Rotnitzky 1992).

To group a's averaged curve it adds the mean over that group, under the balancing weights, of

    -S(t | x) ∫₀ᵗ dM(u | x) / (S(u | x) G(u- | x)),

where S and the martingale M come from the outcome model and G is the censoring distribution. If
the outcome model is right, this has mean 0. If the propensity and censoring models are right, it
cancels the outcome model's error.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core import loops
from jaxsurv.core.arrays import divide, matmul
from jaxsurv.core.mixture import sum_over_risks
from jaxsurv.core.recurrence import linear_recurrence, running_sum
from jaxsurv.core.risk_sets import at_slot, counts
from jaxsurv.core.scatter import scatter_sums
from jaxsurv.core.solver import Solution
from jaxsurv.estimators.contrasts.g_computation import GComputation, Outcome
from jaxsurv.estimators.nuisance.censoring import CensoringModel, fit_censoring
from jaxsurv.estimators.nuisance.cohort import Cohort, rows_of
from jaxsurv.estimators.nuisance.weighting import Weighting, balance

# Rows are taken in blocks of about this many pairs of row and event time.
_BLOCK_PAIRS = 2**15
_FEW_STRATA = 4


class Augmentation(NamedTuple):
    """Each row's `share` [n, G] of its group's weight, the censoring model, and their by-products."""

    share: Array
    censoring: CensoringModel
    fits: dict[str, Solution]
    details: dict[str, Array | None]


def augmentation(data: Cohort, weight: Array, weighting: Weighting, ties: str) -> Augmentation:
    """Fit the weighting side of a doubly robust estimator."""
    rows = rows_of(data)
    if rows.entry is not None:
        raise ValueError("the doubly robust estimator does not allow for delayed entry")
    balancing = balance(data, weight, weighting)
    censoring = fit_censoring(rows, weight, jnp.max(data.at.time), ties, data.start)
    if rows.strata is None:
        every = jnp.arange(data.member.shape[1])
        censoring = censoring._replace(rows=rows._replace(strata=every))
    by_group = data.member * (weight * balancing.weight)[:, None]
    share = divide(by_group, jnp.sum(by_group, axis=0))
    fits = {**balancing.fits, **censoring.fits}
    return Augmentation(share, censoring, fits, balancing.details(data, weight))


@dataclass(frozen=True)
class DoublyRobust(GComputation):
    """`estimator(cohort, weight)`: RMST or survival [T, G], right if either side's models are.

    Traced censoring strata of unknown number are taken to be the groups. Time and memory are
    linear in the rows: unless event times are few, the added term is interpolated in the linear
    predictor, as the average is.
    """

    def augment(self, data: Cohort, weight: Array, outcome: Outcome) -> tuple[Array, dict, dict]:
        share, censoring, fits, details = augmentation(data, weight, self.weighting, self.ties)
        correction, more = self.added_term(data, weight, outcome, share, censoring)
        return correction, fits, {**details, **more}

    def added_term(
        self, data: Cohort, weight: Array, outcome: Outcome, share: Array, censoring: CensoringModel
    ) -> tuple[Array, dict[str, Array]]:
        """[m, G] the term, which is linear in the rows' `share` [n, G]; and any "half_range"."""
        rows = censoring.rows
        terms = 1 if rows.censoring_covariates is None or rows.terms is None else len(rows.terms)
        if len(outcome.hazard) <= 2 * self.nodes * terms:
            return _pair_by_pair(data, share, weight, outcome, censoring), {}
        if terms == 1 and len(censoring.member) <= _FEW_STRATA:
            correction, half_range = _by_cell(data, share, outcome, censoring, self.nodes)
            return correction, {"half_range": half_range}
        weighted = censoring.weighting(data.sets.time)

        def at_one_risk(risk: Array, share: Array) -> Array:
            at_risk, events = weighted(partial(counts, data.sets), share)
            dying = -jnp.expm1(-outcome.hazard * risk)
            return -linear_recurrence(1 - dying, events - at_risk * dying)

        predictor = jnp.broadcast_to(outcome.predictor, share.shape)
        correction, half_range = sum_over_risks(at_one_risk, predictor, share, self.nodes)
        return correction, {"half_range": half_range}


def _by_cell(
    data: Cohort, share: Array, outcome: Outcome, censoring: CensoringModel, nodes: int
) -> tuple[Array, Array]:
    """The added term [m, G] and half the predictors' range, if G depends on the stratum alone.

    Each row then adds one number to one cell of slot, stratum and group, and they are taken in order.
    """
    (slots, groups), strata = outcome.hazard.shape, len(censoring.member)
    inverse = jnp.exp(sum(censoring.before(data.sets.time))).T[..., None]
    group = jnp.argmax(data.member, axis=1)
    stratum = jnp.argmax(censoring.member, axis=0)
    cell = ((data.sets.exit * strata + stratum) * groups + group).astype("int32")
    predictor = jnp.take_along_axis(outcome.predictor, group[:, None], axis=1, mode="clip")
    cell, order = jax.lax.sort_key_val(cell, jnp.arange(len(cell), dtype="int32"), is_stable=False)
    exit, own_group = cell // (strata * groups), cell % groups
    at_event = jnp.asarray(data.sets.event)[order] * at_slot(inverse.ravel(), cell // groups)
    event_cell = exit * groups + own_group

    def at_one_risk(risk: Array, share: Array) -> Array:
        leaving = scatter_sums(share[:, 0], cell, slots * strata * groups)
        left = running_sum(leaving.reshape(slots, strata, groups), reverse=True)
        at_risk = sum(inverse[:, x] * left[:, x] for x in range(strata))
        events = scatter_sums(share[:, 0] * at_event, event_cell, slots * groups)
        dying = -jnp.expm1(-outcome.hazard * risk)
        return -linear_recurrence(1 - dying, events.reshape(slots, groups) - at_risk * dying)

    own = jnp.sum(share, axis=1, keepdims=True)
    return sum_over_risks(at_one_risk, predictor[order], own[order], nodes)


def _pair_by_pair(
    data: Cohort, share: Array, weight: Array, outcome: Outcome, censoring: CensoringModel
) -> Array:
    """The added term [m, G], from every pair of row and event time."""
    sets, slots = data.sets, len(outcome.hazard)
    lost, closed = (x.T for x in censoring.before(sets.time))
    group = jnp.argmax(data.member, axis=1, keepdims=True)
    predictor = jnp.take_along_axis(outcome.predictor, group, axis=1, mode="clip")[:, 0]
    last = jnp.where((sets.exit < slots) & (weight > 0), sets.exit, -1)
    index = jnp.arange(slots)[:, None]

    @jax.checkpoint
    def add_block(total: Array, block: tuple[Array, ...]) -> tuple[Array, None]:
        member, share, risk, stratum, censoring_risk, last, event = block
        surviving = jnp.exp(-matmul(outcome.hazard, member.T) * risk)
        at_risk = index <= last
        accrued = matmul(lost, stratum.T * censoring_risk)
        if censoring.closing is not None:
            accrued += matmul(closed, stratum.T)
        inverse = jnp.exp(jnp.where(at_risk, accrued, 0))
        martingale = ((index == last) & event) - at_risk * (1 - surviving)
        return total - matmul(linear_recurrence(surviving, martingale * inverse), share), None

    columns = (
        data.member,
        share,
        jnp.exp(predictor),
        censoring.member.T,
        censoring.risk,
        last,
        sets.event,
    )
    size = min(max(_BLOCK_PAIRS // slots, 32), len(weight))
    blocks = tuple(in_blocks(column, size) for column in columns)
    return loops.scan(add_block, jnp.zeros_like(outcome.hazard), blocks)[0]


def in_blocks(column: Array, size: int) -> Array:
    """`column` [n, ...] as blocks [b, size, ...], the last filled with zeros."""
    padding = [(0, -len(column) % size)] + [(0, 0)] * (column.ndim - 1)
    return jnp.pad(column, padding).reshape(-1, size, *column.shape[1:])
