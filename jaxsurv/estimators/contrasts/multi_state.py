"""The weighted Aalen-Johansen estimator of a multi-state model (Aalen and Johansen 1978).

Its state probabilities hold without the Markov assumption if censoring is independent (Datta and Satten
2001), or if weights undo it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv.core import loops
from jaxsurv.core.arrays import PyTree, divide, down_rows, matmul
from jaxsurv.core.curves import Horizons, area_under, value_at
from jaxsurv.core.estimate import Estimate, conclude
from jaxsurv.core.meshes import traceable
from jaxsurv.core.promotion import promoting
from jaxsurv.core.recurrence import running_sum
from jaxsurv.core.risk_sets import RiskSets, event_sums, slot_sums
from jaxsurv.estimators.nuisance.cohort import Cohort, group_failures
from jaxsurv.estimators.nuisance.weighting import Weighting, balance, with_censoring


class Paths(NamedTuple):
    """s stays of n subjects in K states, of which J can be left, by R kinds of transition.

    Attributes:
        cohort: the subjects, for their weights.
        sets: the stays' risk sets, whose events are the transitions.
        subject: [s] whose stay it is; n for padding.
        state: [s, J] indicators of its state.
        transition: [s, R] indicators of how it ended.
        origin: [R, J] and `source` [R, K] indicators of the state that a transition leaves.
        change: [R, K] -1 for that state, and 1 for the state that it enters.
        initial: [n, K] indicators of each subject's first state.
    """

    cohort: Cohort
    sets: RiskSets
    at: Horizons
    subject: Array
    state: Array
    transition: Array
    origin: Array
    source: Array
    change: Array
    initial: Array
    start: dict[str, PyTree]


@dataclass(frozen=True)
class MultiState:
    """`estimator(paths, weight)`: [2, T, G, K] the mean time in each state, and then its probability."""

    weighting: Weighting = Weighting()
    ties: str = "efron"

    cost = 6

    @traceable
    @promoting
    def __call__(self, data: Paths, weight: Array) -> Estimate:
        cohort = data.cohort._replace(start=data.start)
        balancing = balance(cohort, weight, self.weighting)
        cohort, fits = with_censoring(cohort, weight, self.weighting, self.ties)
        final, sets, entry = weight * balancing.weight, data.sets, data.sets.entry
        assert entry is not None

        def count(weight: Array) -> tuple[Array, Array]:
            own = jnp.take(weight, data.subject, axis=0, mode="fill", fill_value=0)[..., None]
            by_state, by_kind = (
                own * jnp.expand_dims(x, range(1, own.ndim - 1))
                for x in (data.state, data.transition)
            )
            # Nearly every entry is another stay's exit, so this difference loses few digits.
            change = slot_sums(sets, sets.exit, by_state) - slot_sums(sets, entry, by_state)
            return running_sum(change, reverse=True), event_sums(sets, by_kind)

        at_risk, events = cohort.group_sums(count, final, data.sets.time)
        hazards = divide(events, jnp.sum(at_risk[..., None, :] * data.origin, axis=-1))
        by_group = cohort.member * final[:, None]
        first = divide(matmul(by_group.T, data.initial), down_rows(by_group.sum(axis=0), by_group))

        def step(probability: Array, hazard: Array) -> tuple[Array, Array]:
            flow = hazard * jnp.sum(probability[:, None] * data.source, axis=-1)
            probability = probability + jnp.sum(flow[..., None] * data.change, axis=1)
            return probability, probability

        curves = loops.scan(step, first, hazards)[1]
        moved = curves - first
        area = area_under(data.sets.time, moved, data.at, 0) + data.at.time[:, None, None] * first
        details = {"time": data.sets.time, "probability": curves, "initial": first}
        return conclude(
            jnp.stack([area, first + value_at(moved, data.at, 0)]),
            balancing.fits | fits,
            details | balancing.details(cohort, weight),
            group_failures(cohort, weight),
        )
