"""How well predictions agree with censored outcomes: the concordance and the Brier score."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core import loops
from jaxsurv.core.arrays import PyTree, check_shapes, divide, floating, namespace, put
from jaxsurv.core.estimate import Estimate, Status, conclude
from jaxsurv.core.meshes import on_any_mesh, traceable
from jaxsurv.core.padding import TIGHT, Padding
from jaxsurv.core.promotion import promoting
from jaxsurv.core.recurrence import running_sum, shift
from jaxsurv.core.risk_sets import sum_while_at_risk
from jaxsurv.estimators.nuisance.censoring import fit_censoring
from jaxsurv.estimators.nuisance.follow_up import FollowUp, follow_up
from jaxsurv.estimators.nuisance.responses import responses


class Ranking(NamedTuple):
    """Exits and any entries, u in all, by stratum and from the last time to the first.

    Attributes:
        row: [u] whose they are.
        sign: [u] 1 for an exit, which joins the risk set in that order, and -1 for an entry.
        event: [u] the events that count.
        rank: [u] the score's, from 0.
        stratum, tie: [u] the stratum, and a number that events at the same time share.
        rows: the follow-up, for the censoring distribution.
    """

    row: Array
    sign: Array
    event: Array
    rank: Array
    stratum: Array
    tie: Array
    rows: FollowUp


@on_any_mesh
@promoting
def ranking(
    time: ArrayLike,
    event: ArrayLike,
    score: ArrayLike,
    *,
    tau: ArrayLike = float("inf"),
    entry: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    padding: Padding = TIGHT,
) -> Ranking:
    """Prepare a `Ranking` of a `score` [n] that is higher for higher risk. Events count up to `tau`.

    Example:
        >>> time, event, score = np.array([1.0, 2, 3]), np.array([1, 1, 0]), np.array([2.0, 3, 1])
        >>> np.asarray(
        ...     estimators.Concordance()(estimators.ranking(time, event, score), np.ones(3)).value,
        ...     float,
        ... ).round(3).tolist()
        [0.667]
    """
    xp = namespace(time, event, score, tau, entry, strata)
    times, values, happened = floating(xp.asarray(time)), xp.asarray(score), xp.asarray(event) != 0
    check_shapes(time=(times, 1), event=(happened, 1), score=(values, 1))
    rows = follow_up(times, happened, entry=entry, censoring_strata=strata, padding=padding)
    row, sign = xp.arange(len(times), dtype="int32"), xp.ones(len(times), "int32")
    codes = 0 * row if strata is None else xp.asarray(strata).astype("int32")
    by_score = xp.argsort(values)
    rises = xp.concatenate([xp.zeros(1, bool), values[by_score][1:] != values[by_score][:-1]])
    rank = put(len(values), by_score, xp.cumsum(rises, dtype="int32"), 0)
    if entry is not None:
        times, row = xp.concatenate([times, xp.asarray(entry)]), xp.tile(row, 2)
        happened, sign = xp.concatenate([happened, sign < 0]), xp.concatenate([sign, -sign])
    # Tied events come in falling order of score, so that none is counted as above another.
    order = xp.lexsort((-rank[row], happened, -times, codes[row]))
    times, happened, row = times[order], happened[order], row[order]
    opens = (
        (times[1:] != times[:-1])
        | (happened[1:] != happened[:-1])
        | (codes[row][1:] != codes[row][:-1])
    )
    tie = xp.cumsum(xp.concatenate([xp.zeros(1, bool), opens]), dtype="int32")
    return Ranking(row, sign[order], happened & (times <= tau), rank[row], codes[row], tie, rows)


def _opens(*keys: Array) -> Array:
    return jnp.any(jnp.stack([x != shift(x, -1) for x in keys]), axis=0)


@dataclass(frozen=True)
class Concordance:
    """`estimator(ranking, weight)`: [1] the share of comparable pairs that the score orders rightly.

    The pairs are counted one bit of the rank at a time, as a radix sort would meet them, in n log n.

    Attributes:
        censoring_weights: weigh a pair by 1 / G², as Uno et al. (2011) do. Otherwise it is Harrell's C.
    """

    censoring_weights: bool = False

    cost = 8

    @traceable
    @promoting
    def __call__(self, data: Ranking, weight: Array) -> Estimate:
        first = weight
        if self.censoring_weights:
            censoring = fit_censoring(data.rows, weight, jnp.max(data.rows.time))
            accrued = sum_while_at_risk(data.rows.censorings, censoring.increments)
            first = weight * jnp.exp(2 * jnp.where(weight > 0, accrued, 0))
        other, first = weight[data.row] * data.sign, first[data.row] * data.event

        def pairs(other: Array, first: Array, tie: Array, *keys: Array) -> Array:
            """Those of an event with the earlier rows of its `keys`, but for events tied with it."""
            earlier = running_sum(other, _opens(*keys)) - running_sum(other, _opens(*keys, tie))
            return jnp.sum(first * earlier)

        def by_bit(state: tuple[Array, ...], bit: Array) -> tuple[tuple[Array, ...], Array]:
            other, first, rank, stratum, _ = state
            low = (rank >> bit) & 1 == 0
            below = running_sum(other * low, _opens(rank >> (bit + 1), stratum))
            lows = jnp.cumsum(low, dtype="int32")
            place = jnp.where(low, lows - 1, lows[-1] + jnp.arange(len(low), dtype="int32") - lows)
            order = put(len(low), place, jnp.arange(len(low), dtype="int32"), 0)
            return tuple(x[order] for x in state), jnp.sum(first * ~low * below)

        bits = jnp.arange(len(weight).bit_length(), dtype="int32")[::-1]
        state = tuple(map(jnp.asarray, (other, first, data.rank, data.stratum, data.tie)))
        ranked, right = loops.scan(by_bit, state, bits)
        tied = pairs(*ranked[:2], ranked[4], *ranked[2:4])
        comparable = pairs(other, first, state[4], state[3])
        value = divide(jnp.sum(right) + tied / 2, comparable)
        return conclude(value[None], failures={Status.EMPTY_GROUP: comparable <= 0})


class Predictions(NamedTuple):
    """The follow-up of n `rows`, and their predicted `risk` [n, T] by the times `at` [T]."""

    rows: FollowUp
    risk: Array
    at: Array
    start: dict[str, PyTree] = {}  # noqa: RUF012


@dataclass(frozen=True)
class BrierScore:
    """`estimator(predictions, weight)`: [T] the mean squared error, weighted for censoring."""

    ties: str = "efron"

    @traceable
    @promoting
    def __call__(self, data: Predictions, weight: Array) -> Estimate:
        found = responses(
            data.rows, weight, data.at, "incidence", "ipcw", ties=self.ties, start=data.start
        )
        final, errors = weight[:, None] * found.factor, (found.values - data.risk) ** 2
        return conclude(divide(jnp.sum(final * errors, axis=0), final.sum(axis=0)), found.fits)
