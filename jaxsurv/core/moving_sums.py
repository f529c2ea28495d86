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
from jaxsurv.core.recurrence import running_sum, shift
from jaxsurv.core.risk_sets import RiskSets, risk_sets, slot_sums


class Timeline(NamedTuple):
    """Follow-up up to the last horizon, with a slot for every exit time and every horizon.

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
    time: ArrayLike, event: ArrayLike, at: ArrayLike, nodes: int | EitherArray = 48
) -> Timeline:
    """Prepare a `Timeline` on a grid of increasing `nodes`, or of that many equal intervals."""
    xp = namespace(time, event, at, nodes)
    horizons, times = xp.atleast_1d(xp.asarray(at, float)), xp.asarray(time, float)
    end, rows = horizons.max(), len(times)
    grid = xp.linspace(0, end, nodes + 1) if isinstance(nodes, int) else xp.asarray(nodes)
    every = xp.concatenate([xp.minimum(times, end), horizons])
    sets = risk_sets(every, xp.ones(len(every), bool))
    interval = xp.clip(xp.searchsorted(grid, sets.time) - 1, 0, len(grid) - 2).astype("int32")
    own = sets._replace(
        exit=sets.exit[:rows],
        event=(xp.asarray(event) != 0) & (times <= end),
        event_rows=sets.exit[:0],
    )
    return Timeline(own, horizons, sets.exit[rows:], grid, interval)


class MovingSums(NamedTuple):
    """Sums [m, G] over each slot's risk set, at its time and at the slot before; and own values [n]."""

    end: Array
    start: Array
    at_exit: Array


def moving_sums(line: Timeline, values: Array, weight: Array) -> MovingSums:
    """Sum a quantity with `values` [J + 1, n] at the nodes, under each column of `weight` [n, G]."""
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
    end = (1 - fraction) * (through_left[interval] + ending_left) + fraction * (
        reaching[interval + 1] + ending_right
    )

    at_exit = own_left + fraction[sets.exit, 0] * (own_right - own_left)
    after = end - slot_sums(sets, sets.exit, at_exit[:, None] * weight)
    return MovingSums(end, jnp.concatenate([reaching[:1], after[:-1]]), at_exit)
