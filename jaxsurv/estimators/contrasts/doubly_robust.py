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
from jaxsurv.core.recurrence import linear_recurrence
from jaxsurv.estimators.contrasts.g_computation import GComputation, Outcome
from jaxsurv.estimators.nuisance.cohort import Cohort, rows_of
from jaxsurv.estimators.nuisance.loss import fit_loss
from jaxsurv.estimators.nuisance.weighting import balance

# Rows are taken in blocks of about this many pairs of row and event time.
_BLOCK_PAIRS = 2**15


@dataclass(frozen=True)
class DoublyRobust(GComputation):
    """`estimator(cohort, weight)`: RMST or survival [T, G], right if either side's models are.

    Traced censoring strata of unknown number are taken to be the groups. Time grows as rows times
    event times; memory does not.
    """

    def augment(self, data: Cohort, weight: Array, outcome: Outcome) -> tuple[Array, dict, dict]:
        rows, sets = rows_of(data), data.sets
        if rows.entry is not None:
            raise ValueError("the doubly robust estimator does not allow for delayed entry")
        balancing = balance(data, weight, self.weighting)
        censoring = fit_loss(rows, weight, jnp.max(data.at.time), self.ties, data.start)
        slots = len(outcome.hazard)
        group = jnp.argmax(data.member, axis=1)

        if rows.strata is None:
            censoring = censoring._replace(
                rows=rows._replace(strata=jnp.arange(data.member.shape[1]))
            )
        lost, closed = (x.T for x in censoring.before(sets.time))

        by_group = data.member * (weight * balancing.weight)[:, None]
        share = divide(by_group, jnp.sum(by_group, axis=0))
        predictor = jnp.take_along_axis(outcome.predictor, group[:, None], axis=1, mode="clip")[
            :, 0
        ]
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
        blocks = tuple(_in_blocks(column, size) for column in columns)
        correction = lax.scan(add_block, jnp.zeros_like(outcome.hazard), blocks)[0]
        return correction, {**balancing.fits, **censoring.fits}, balancing.details(data, weight)


def _in_blocks(column: Array, size: int) -> Array:
    padding = [(0, -len(column) % size)] + [(0, 0)] * (column.ndim - 1)
    return jnp.pad(column, padding).reshape(-1, size, *column.shape[1:])
