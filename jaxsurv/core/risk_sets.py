"""Who is at risk at each event time: the one place where times are sorted and ties are settled.

A *slot* is a distinct pair of stratum and event time; slots are ordered by stratum, then time.
Rows keep their own order and point at slots, so any number of weight vectors can reuse one sort.

Conventions: a row is at risk on (entry, time], or on [0, time] without delayed entry. A row
censored at an event time is at risk for that event. Times are tied only if they are equal.

No sum here is a difference of larger ones, so rows outside a risk set cannot cost it any digits.
"""

from typing import NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core import loops
from jaxsurv.core.arrays import EitherArray, check_shapes, down_rows, floating, namespace, put
from jaxsurv.core.meshes import on_any_mesh
from jaxsurv.core.padding import TIGHT, Padding
from jaxsurv.core.promotion import promoting
from jaxsurv.core.recurrence import running_sum, shift
from jaxsurv.core.scatter import scatter_sums
from jaxsurv.core.series import sum_of
from jaxsurv.core.spans import add_over_spans, sum_within_spans

_PACKED_ROWS = 2**16


class SubdistributionRiskSet(NamedTuple):
    """Rows that stay at risk after a competing event, weighted by sum_j level[j, slot] scale[j, row].

    Attributes:
        slot: [n] the slot of a row's competing event, or m if it has none.
        scale: [J, n].
        level: [J, m].
    """

    slot: Array
    scale: Array
    level: Array


class RiskSets(NamedTuple):
    """The m slots of n rows. Spare slots at the end hold no event; the index m means no slot.

    Attributes:
        time: [m] the time of each slot.
        stratum: [m] its stratum, or None without strata.
        starts: [m] whether it is the first of its stratum, or None without strata.
        exit: [n] the last slot of the row's stratum at or before its exit.
        entry: [n] the last slot at or before its entry, or None without delayed entry.
        event: [n] whether the row has an event, which is then at slot `exit`.
        event_rows: [e] the rows with events, in the order of their slots; spare entries are n.
            None if it is known that no events are tied, which spares Efron's rule its work.
        row_stratum: [n] each row's stratum, or None without strata.
        lingering: for subdistribution hazards, or None.
    """

    time: Array
    stratum: Array | None
    starts: Array | None
    exit: Array
    entry: Array | None
    event: Array
    event_rows: Array | None
    row_stratum: Array | None
    lingering: SubdistributionRiskSet | None = None


@on_any_mesh
@promoting
def risk_sets(
    time: ArrayLike,
    event: ArrayLike,
    *,
    entry: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    leaves_first: ArrayLike | None = None,
    padding: Padding = TIGHT,
) -> RiskSets:
    """Sort the rows into slots: on the host if they are concrete, in the graph if traced.

    Args:
        time: [n] exit times.
        event: [n] nonzero for an event.
        entry: [n] entry times, each before its exit.
        strata: [n] non-negative integer codes.
        leaves_first: [n] marks event-free rows that are not at risk at their own exit time. The
            censoring distribution needs this, since deaths precede censorings at a tie.
        padding: the buckets to which the number of slots of concrete rows is rounded up.

    Example:
        >>> sets = core.risk_sets(np.array([1.0, 2.0, 3.0, 4.0]), np.array([1, 0, 1, 1]))
        >>> sets.time[:3].tolist()
        [1.0, 3.0, 4.0]
    """
    xp = namespace(time, event, entry, strata, leaves_first)
    times, happened = floating(xp.asarray(time)), xp.asarray(event) != 0
    check_shapes(
        time=(times, 1),
        event=(happened, 1),
        entry=(entry, 1),
        strata=(strata, 1),
        leaves_first=(leaves_first, 1),
    )
    rows = len(times)

    row_stratum = None if strata is None else xp.asarray(strata).astype("int32")
    marks, codes = happened, row_stratum
    if entry is not None:
        times = xp.concatenate([times, xp.asarray(entry)])
        marks = xp.concatenate([marks, xp.zeros(rows, bool)])
        codes = None if codes is None else xp.concatenate([codes, codes])

    order = sort_order(times, codes)
    times, marks = times[order], marks[order]
    changed = times[1:] != times[:-1]
    if codes is not None:
        codes = codes[order]
        changed = changed | (codes[1:] != codes[:-1])
    tie = xp.cumsum(xp.concatenate([xp.zeros(1, bool), changed]), dtype="int32")
    has_event = put(len(tie), xp.where(marks, tie, len(tie)), marks, False)
    slot = (xp.cumsum(has_event, dtype="int32") - 1)[tie]
    size = padding.length(int(has_event.sum())) if xp is np else rows

    # One row of each tie names its slot, and carries the gradient for all its events.
    opens = has_event[tie] & xp.concatenate([xp.ones(1, bool), changed])
    target = xp.where(opens, slot, size)
    slot_time = put(size, target, times if xp is np else _shared(times, tie, marks), times.max())
    if leaves_first is not None:
        early = xp.concatenate([xp.asarray(leaves_first) & ~happened, xp.zeros(rows, bool)])
        slot = slot - (early[order] & has_event[tie])

    found, slot_stratum, starts = slot >= 0, None, None
    if codes is not None:
        slot_stratum = put(size, target, codes, codes.max())
        starts = xp.concatenate([xp.ones(1, bool), slot_stratum[1:] != slot_stratum[:-1]])
        found = found & (slot_stratum[slot] == codes)
    slot = put(len(order), order, xp.where(found, slot, size).astype("int32"), 0)
    entered = None if entry is None else slot[rows:]
    event_rows = None
    # Data in one bucket share their compiled code, whether they have ties or not.
    if xp is not np or padding.rows or marks.sum() > has_event.sum():
        events = padding.length(int(marks.sum())) if xp is np else rows
        rank = xp.where(marks, xp.cumsum(marks, dtype="int32") - 1, events)
        event_rows = put(events, rank, order.astype("int32"), rows)
    return RiskSets(
        slot_time, slot_stratum, starts, slot[:rows], entered, happened, event_rows, row_stratum
    )


@jax.custom_jvp
def _shared(times: Array, tie: Array, event: Array) -> Array:
    """The sorted `times`, each of which moves as the mean of the events in its `tie` does."""
    return times


@_shared.defjvp
@promoting
def _shared_change(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    times, tie, event = primals
    share = event / jnp.maximum(jax.ops.segment_sum(1 * event, tie, len(tie)), 1)[tie]
    return times, jax.ops.segment_sum(share.astype(times.dtype) * tangents[0], tie, len(tie))[tie]


@overload
def sort_order(times: np.ndarray, codes: np.ndarray | None = None) -> np.ndarray: ...
@overload
def sort_order(times: EitherArray, codes: EitherArray | None = None) -> EitherArray: ...
def sort_order(times: EitherArray, codes: EitherArray | None = None) -> EitherArray:
    """The order of rows by stratum, then time. Tied rows come in any order."""
    if namespace(times, codes) is jnp:
        # XLA compares integers much faster than floats. Their bits sort alike, once negatives flip.
        whole = jnp.dtype(f"int{8 * times.dtype.itemsize}")
        bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(times), whole)
        key = jnp.where(bits < 0, bits ^ jnp.iinfo(whole).max, bits)
        if codes is None and whole == "int64" and len(key) <= _PACKED_ROWS:
            return jax.lax.platform_dependent(key, cpu=_packed_order, default=_order_of)
        return _order_of(key) if codes is None else _order_of(codes, key)
    order = np.arange(len(times)) if (times[1:] >= times[:-1]).all() else np.argsort(times)
    if codes is None:
        return order
    # NumPy's lexsort is several times slower than a quick sort followed by a radix sort.
    narrow = codes.astype(np.min_scalar_type(codes.max()))
    return order[np.argsort(narrow[order], kind="stable")]


def _order_of(*keys: EitherArray) -> Array:
    index = jnp.arange(len(keys[0]), dtype="int32")
    return jax.lax.sort((*map(jnp.asarray, keys), index), is_stable=False, num_keys=len(keys))[-1]


def _packed_order(key: Array) -> Array:
    """A CPU sorts one array three times faster than two, so the index replaces the key's last bits."""
    low = (1 << (len(key) - 1).bit_length()) - 1
    order = jax.lax.sort(key & ~low | jnp.arange(len(key)), is_stable=False) & low

    def disordered(order: Array) -> Array:
        return jnp.any(key[order][1:] < key[order][:-1])

    # Keys that differ in those bits alone need the full sort. Under `vmap` a `cond` would always run it.
    return loops.while_loop(
        disordered, lambda order: order[_order_of(key[order])], order.astype("int32")
    )


def locate(
    sorted_codes: EitherArray, sorted_times: EitherArray, codes: EitherArray, times: EitherArray
) -> EitherArray:
    """How many pairs of code and time, sorted by both, come at or before each pair asked for."""
    xp = namespace(sorted_codes, sorted_times, codes, times)
    if xp is np and sorted_codes[0] == sorted_codes[-1] and (codes == sorted_codes[0]).all():
        shape = np.broadcast_shapes(np.shape(codes), np.shape(times))
        return np.broadcast_to(np.searchsorted(sorted_times, times, "right"), shape).astype("int32")
    distinct = np.unique(sorted_times) if xp is np else xp.sort(sorted_times)

    def key(codes: EitherArray, times: EitherArray) -> EitherArray:
        return xp.asarray(codes, int) * (len(distinct) + 1) + xp.searchsorted(
            distinct, times, side="right"
        )

    return xp.searchsorted(key(sorted_codes, sorted_times), key(codes, times), side="right").astype(
        "int32"
    )


def slot_sums(sets: RiskSets, slot: Array, values: Array) -> Array:
    """Add `values` [n, ...] into the slots [n] that they point at, giving [m, ...]."""
    return scatter_sums(values, slot, len(sets.time))


@promoting
def event_sums(sets: RiskSets, values: Array) -> Array:
    """The sum of `values` [n, ...] over the rows with an event in each slot, [m, ...].

    Example:
        >>> sets = core.risk_sets(np.array([1.0, 2.0, 3.0, 4.0]), np.array([1, 0, 1, 1]))
        >>> np.asarray(core.event_sums(sets, np.array([10.0, 20, 30, 40]))[:3], float).round(3).tolist()
        [10.0, 30.0, 40.0]
    """
    return slot_sums(sets, jnp.where(sets.event, sets.exit, len(sets.time)), values)


@promoting
def risk_sums(sets: RiskSets, values: Array) -> Array:
    """The sum of `values` [n, ...] over the rows at risk in each slot, [m, ...].

    Example:
        >>> sets = core.risk_sets(np.array([1.0, 2.0, 3.0, 4.0]), np.array([1, 0, 1, 1]))
        >>> np.asarray(core.risk_sums(sets, np.ones(4))[:3], float).round(3).tolist()
        [4.0, 2.0, 1.0]
    """
    if sets.entry is None:
        total = running_sum(slot_sums(sets, sets.exit, values), sets.starts, reverse=True)
    else:
        total = add_over_spans(values, *_spans(sets, sets.entry), len(sets.time))
    return _with_competing(sets, values, total)


def _spans(sets: RiskSets, entry: Array) -> tuple[Array, Array]:
    """[n] the first and the last slot in which each row is at risk; the last is less if none."""
    size = len(sets.time)
    opening: Array | int = 0
    if sets.starts is not None:
        # This is `first_slot` without its search, which every step of a fit would repeat.
        opened = jax.lax.cummax(jnp.where(sets.starts, jnp.arange(size, dtype="int32"), 0))
        opening = at_slot(opened, sets.exit)
    return jnp.where(entry < size, entry + 1, opening), jnp.where(sets.exit < size, sets.exit, -1)


def companions(sets: RiskSets) -> Array:
    """[n] for each row, a row whose event it is at risk for, if possible another; or n for none."""
    rows, size = len(sets.exit), len(sets.time)
    first, last = _spans(sets, jnp.full(rows, size) if sets.entry is None else sets.entry)
    slot = jnp.where(first <= last, jnp.maximum(last - 1, first), size)
    index = jnp.arange(rows, dtype="int32")
    if sets.event_rows is None:
        return at_slot(put(size, jnp.where(sets.event, sets.exit, size), index, rows), slot, rows)
    # Tied events take turns, so that no single row is everyone's companion.
    own = at_slot(sets.exit, sets.event_rows, size)
    tied = slot_sums(sets, own, jnp.ones_like(own))
    begins = jax.ops.segment_min(jnp.arange(len(own), dtype="int32"), own, size)
    turn = index % jnp.maximum(at_slot(tied, slot), 1)
    chosen = at_slot(sets.event_rows, at_slot(begins, slot, len(own)) + turn, rows)
    return jnp.where(at_slot(sets.event, chosen, False), chosen, rows)


def _with_competing(sets: RiskSets, values: Array, total: Array) -> Array:
    """Add to `total` [m, ...] the `values` of the rows at risk after a competing event."""
    if sets.lingering is None:
        return total
    slot = sets.lingering.slot

    def term(scale: Array, level: Array) -> Array:
        joining = slot_sums(sets, slot, down_rows(scale, values) * values)
        return down_rows(level, total) * _sum_before(sets, joining)

    return total + sum_of(term, sets.lingering.scale, sets.lingering.level)


def _sum_before(sets: RiskSets, values: Array, *, reverse: bool = False) -> Array:
    """The sum of `values` [m, ...] over the stratum's earlier slots, or with `reverse` its later."""
    total = shift(running_sum(values, sets.starts, reverse=reverse), 0, reverse=reverse)
    if sets.starts is None:
        return total
    edge = shift(sets.starts, True, reverse=True) if reverse else sets.starts
    return jnp.where(down_rows(edge, total), 0, total)


def at_slot(values: Array, slot: EitherArray, fill: float = 0) -> Array:
    """Look up `values` [m, ...] for each row's `slot`, with `fill` for rows that have none."""
    return jnp.take(values, slot, axis=0, mode="fill", fill_value=fill)


def sum_while_at_risk(sets: RiskSets, values: Array) -> Array:
    """For each row, the sum of `values` [m, ...] over the slots in which it is at risk."""
    if sets.entry is None:
        result = at_slot(running_sum(values, sets.starts), sets.exit)
    else:
        result = sum_within_spans(values, *_spans(sets, sets.entry))
    return result if sets.lingering is None else result + sum_after_competing_event(sets, values)


def sum_after_competing_event(sets: RiskSets, values: Array) -> Array:
    """For each row, the weighted sum of `values` [m, ...] over the slots after its exit."""
    assert sets.lingering is not None
    slot = sets.lingering.slot

    def term(scale: Array, level: Array) -> Array:
        weighted = down_rows(level, values) * values
        later = at_slot(_sum_before(sets, weighted, reverse=True), slot)
        return down_rows(scale, later) * later

    return sum_of(term, sets.lingering.scale, sets.lingering.level)


def first_slot(sets: RiskSets) -> Array:
    """[n] the first slot of each row's stratum, or m if the stratum has none."""
    if sets.stratum is None or sets.row_stratum is None:
        return jnp.zeros_like(sets.exit)
    place = jnp.searchsorted(sets.stratum, sets.row_stratum)
    return jnp.where(at_slot(sets.stratum, place, -1) == sets.row_stratum, place, len(sets.time))


class Counts(NamedTuple):
    """Weighted numbers at risk and of events in each slot, both [m, ...]."""

    at_risk: Array
    events: Array


def counts(sets: RiskSets, weight: Array) -> Counts:
    """Count with `weight` [n, ...]; trailing axes give separate curves on the same slots."""
    if sets.entry is not None:
        # Survivors are summed apart, so that where there are none the total is exactly the events.
        first, last = _spans(sets, sets.entry)
        events = event_sums(sets, weight)
        survivors = add_over_spans(weight, first, last - sets.event, len(sets.time))
        return Counts(_with_competing(sets, weight, survivors + events), events)
    # One pass over the rows: a slot's other exits go to an even place, and its events to the next.
    both = scatter_sums(weight, 2 * sets.exit + sets.event, 2 * len(sets.time))
    at_risk, events = _from_exits(sets, both)
    return Counts(_with_competing(sets, weight, at_risk), events)


def _from_exits(sets: RiskSets, both: Array) -> Counts:
    events = both[1::2]
    return Counts(running_sum(both[::2] + events, sets.starts, reverse=True), events)


def group_counts(sets: RiskSets, member: Array, weight: Array) -> Counts:
    """[m, G] `counts` for the groups that `member` [n, G] marks, without an array of that size."""
    size, groups = 2 * len(sets.time), member.shape[1]
    if sets.entry is not None or sets.lingering is not None or (size + 2) * groups >= 2**31:
        return counts(sets, member * weight[:, None])
    codes = sum(((member[:, g] > 0) * g for g in range(groups)), 0 * sets.exit)
    place = (2 * sets.exit + sets.event) * groups + codes
    both = scatter_sums(weight, jnp.where(member.any(axis=1), place, size * groups), size * groups)
    return _from_exits(sets, both.reshape(size, groups))
