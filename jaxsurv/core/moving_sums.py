"""Sums over risk sets of quantities that change with time, such as inverse population survival.

Each row's quantity is exact at the nodes of a grid and straight between them. Rows that outlast an
interval of the grid then enter through one matrix product, and the others only in the interval of
their exit. The cost is rows times nodes, whatever the number of distinct times.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arrays import EitherArray, matmul, namespace
from jaxsurv.core.padding import TIGHT, Padding
from jaxsurv.core.recurrence import running_sum, shift
from jaxsurv.core.risk_sets import RiskSets, risk_sets, slot_sums


class Timeline(NamedTuple):
    """Follow-up up to the last horizon, with a slot for every exit, entry and horizon.

    Attributes:
        sets: those slots; `event` marks the deaths.
        at: [T] the horizons, and `at_slot` [T] their slots.
        nodes: [J + 1] the grid, from 0.
        interval: [m] the interval of the grid that each slot is in.
    """

    sets: RiskSets
    at: Array
    at_slot: Array
    nodes: Array
    interval: Array


def timeline(
    time: ArrayLike,
    event: ArrayLike,
    at: ArrayLike,
    nodes: int | EitherArray = 48,
    entry: ArrayLike | None = None,
    padding: Padding = TIGHT,
) -> Timeline:
    """Prepare a `Timeline` on a grid of increasing `nodes`, or of that many equal intervals.

    A row whose `entry` is 0 is at risk at time 0 too, and one that exits by its entry never is.
    """
    xp = namespace(time, event, at, nodes, entry)
    horizons, times = xp.atleast_1d(xp.asarray(at, float)), xp.asarray(time, float)
    end, rows = horizons.max(), len(times)
    grid = xp.linspace(0, end, nodes + 1) if isinstance(nodes, int) else xp.asarray(nodes)
    exits = xp.minimum(times, end)
    entries = exits[:0] if entry is None else xp.clip(xp.asarray(entry, float), 0, exits)
    every = xp.concatenate([exits, entries, horizons])
    sets = risk_sets(every, xp.ones(len(every), bool), padding=padding)
    interval = xp.clip(xp.searchsorted(grid, sets.time) - 1, 0, len(grid) - 2).astype("int32")
    own = sets._replace(
        exit=sets.exit[:rows],
        event=(xp.asarray(event) != 0) & (times <= end),
        event_rows=sets.exit[:0],
    )
    if entry is not None:
        late = xp.asarray(entry) > 0
        entered = xp.where(late, sets.exit[rows : 2 * rows], len(sets.time)).astype("int32")
        own = own._replace(entry=entered, event=own.event & (entered != own.exit))
    return Timeline(own, horizons, sets.exit[rows + len(entries) :], grid, interval)


class MovingSums(NamedTuple):
    """Sums [m, G] over each slot's risk set, at its time, and their growth since the slot before.

    `at_exit` [n] is each row's own last value.
    """

    end: Array
    growth: Array
    at_exit: Array


def moving_sums(line: Timeline, values: Array, weight: Array) -> MovingSums:
    """Sum a quantity with `values` [J + 1, n] at the nodes, under each column of `weight` [n, G]."""
    sets = line.sets
    whole = _until_exit(line, values, weight)
    if sets.entry is None:
        return whole
    late = sets.entry < len(sets.time)
    before = line._replace(sets=sets._replace(exit=jnp.where(late, sets.entry, 0)))
    early = _until_exit(before, values, weight * late[:, None])
    # Counts are exact, so they can tell an empty risk set from the rounding of a difference.
    present = (weight > 0).astype("int32")
    change = slot_sums(sets, sets.exit, present) - slot_sums(sets, sets.entry, present)
    occupied = jnp.flip(jnp.cumsum(jnp.flip(change, 0), axis=0), 0) > 0
    end, growth = (jnp.where(occupied, x - y, 0) for x, y in zip(whole[:2], early[:2], strict=True))
    return MovingSums(end, growth, whole.at_exit)


def _until_exit(line: Timeline, values: Array, weight: Array) -> MovingSums:
    sets, interval = line.sets, line.interval
    fraction = ((sets.time - line.nodes[interval]) / jnp.diff(line.nodes)[interval])[:, None]
    last, rows = interval[sets.exit], jnp.arange(len(weight))
    own_left, own_right = values[last, rows], values[last + 1, rows]
    # At each node, the rows that reach the interval that begins there; less those that end in it.
    reaching = matmul(jnp.where(jnp.arange(len(values))[:, None] <= last, values, 0), weight)
    starts = interval != shift(interval, -1)
    ending_left = running_sum(
        slot_sums(sets, sets.exit, own_left[:, None] * weight), starts, reverse=True
    )
    ending_right = running_sum(
        slot_sums(sets, sets.exit, own_right[:, None] * weight), starts, reverse=True
    )
    ending = jnp.zeros_like(reaching).at[interval].add(starts[:, None] * ending_left)
    through_left = jnp.where(shift(reaching, 0, reverse=True) == 0, 0, reaching - ending)
    left, right = through_left[interval] + ending_left, reaching[interval + 1] + ending_right
    end = (1 - fraction) * left + fraction * right

    at_exit = own_left + fraction[sets.exit, 0] * (own_right - own_left)
    after = end - slot_sums(sets, sets.exit, at_exit[:, None] * weight)
    # Within an interval it comes from the slope, since a difference of such close sums has no digits.
    passed = (sets.time - shift(sets.time, 0)) / jnp.diff(line.nodes)[interval]
    growth = jnp.where(
        starts[:, None],
        end - jnp.concatenate([reaching[:1], after[:-1]]),
        passed[:, None] * (right - left),
    )
    return MovingSums(end, growth, at_exit)
