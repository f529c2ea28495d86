"""G-computation augmented by weighted residuals (Robins and Rotnitzky 1992).

To group a's averaged curve it adds the mean over that group, under the balancing weights, of

    -S(t | x) ∫₀ᵗ dM(u | x) / (S(u | x) G(u- | x)),

where S and the martingale M come from the outcome model and G is the censoring distribution. If
the outcome model is right, this has mean 0. If the propensity and censoring models are right, it
cancels the outcome model's error.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.arrays import divide, matmul
from jaxsurv.core.recurrence import linear_recurrence, running_sum
from jaxsurv.estimators.contrasts.g_computation import GComputation, Outcome
from jaxsurv.estimators.nuisance.cohort import Cohort, rows_of
from jaxsurv.estimators.nuisance.follow_up import fit_censoring
from jaxsurv.estimators.nuisance.weighting import balance

# Rows are taken in blocks of about this many pairs of row and event time.
_BLOCK_PAIRS = 2**15


@dataclass(frozen=True)
class DoublyRobust(GComputation):
    """`estimator(cohort, weight)`: RMST or survival [T, G], right if either side's models are.

    The cohort's censoring strata must be its groups, or absent. Time grows as rows times event
    times; memory does not.
    """

    def augment(self, data: Cohort, weight: Array, outcome: Outcome) -> tuple[Array, dict, dict]:
        rows, sets = rows_of(data), data.sets
        if rows.entry is not None:
            raise ValueError("the doubly robust estimator does not allow for delayed entry")
        balancing = balance(data, weight, self.weighting)
        censoring = fit_censoring(rows, weight, self.ties, data.start)
        slots, groups = outcome.hazard.shape
        group = jnp.argmax(data.member, axis=1)

        # -log G just before each event time: a censoring counts from the next one on.
        place = jnp.searchsorted(sets.time, rows.censorings.time, side="right")
        stratum = rows.censorings.stratum
        within = (
            jnp.ones((1, groups)) if stratum is None else stratum[:, None] == jnp.arange(groups)
        )
        increments = censoring.increments[:, None] * within.astype(weight.dtype)
        censored = running_sum(jax.ops.segment_sum(increments, place, slots))

        by_group = data.member * (weight * balancing.weight)[:, None]
        share = divide(by_group, jnp.sum(by_group, axis=0))
        predictor = jnp.take_along_axis(outcome.predictor, group[:, None], axis=1, mode="clip")[
            :, 0
        ]
        last = jnp.where((sets.exit < slots) & (weight > 0), sets.exit, -1)
        index = jnp.arange(slots)[:, None]

        @jax.checkpoint
        def add_block(total: Array, block: tuple[Array, ...]) -> tuple[Array, None]:
            member, share, risk, censoring_risk, last, event = block
            surviving = jnp.exp(-matmul(outcome.hazard, member.T) * risk)
            at_risk = index <= last
            inverse = jnp.exp(jnp.where(at_risk, matmul(censored, member.T) * censoring_risk, 0))
            martingale = ((index == last) & event) - at_risk * (1 - surviving)
            return total - matmul(linear_recurrence(surviving, martingale * inverse), share), None

        columns = (data.member, share, jnp.exp(predictor), censoring.risk, last, sets.event)
        size = min(max(_BLOCK_PAIRS // slots, 32), len(weight))
        blocks = tuple(_in_blocks(column, size) for column in columns)
        correction = lax.scan(add_block, jnp.zeros_like(outcome.hazard), blocks)[0]
        return correction, {**balancing.fits, **censoring.fits}, balancing.details(data, weight)


def _in_blocks(column: Array, size: int) -> Array:
    padding = [(0, -len(column) % size)] + [(0, 0)] * (column.ndim - 1)
    return jnp.pad(column, padding).reshape(-1, size, *column.shape[1:])
