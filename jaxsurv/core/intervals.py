"""Follow-up cut into fixed intervals, without a row for each person and interval."""

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.arrays import down_rows
from jaxsurv.core.risk_sets import RiskSets, event_sums, risk_sums, slot_sums


def interval_counts(
    breaks: Array, time: Array, event: Array, entry: Array | None, weight: Array
) -> tuple[Array, Array]:
    """Weighted trials and events [J, ...] in the intervals (breaks[j], breaks[j + 1]].

    An interval in which a row has its event is a whole trial. One that it sees only in part,
    because it enters or is censored there, is that part of a trial; counting it in full would bias
    the hazard down. `weight` is [n, ...].
    """
    size = len(breaks) - 1
    # A time on a break belongs to the interval before it, whatever rounding its unit brings.
    ends = breaks * (1 + 8 * jnp.finfo(breaks.dtype).eps)

    def place(times: Array) -> tuple[Array, Array]:
        interval = jnp.clip(jnp.searchsorted(ends, times) - 1, 0, size - 1)
        rest = (breaks[interval + 1] - times) / jnp.diff(breaks)[interval]
        return interval, down_rows(jnp.clip(rest, 0, 1), weight)

    last, unseen = place(time)
    counted = (event != 0) & (time <= ends[-1])
    first, seen = (None, None) if entry is None else place(entry)
    sets = RiskSets(breaks[1:], None, None, last, first, counted, jnp.zeros(0, int), None)
    trials = risk_sums(sets, weight) - slot_sums(
        sets, last, weight * unseen * ~down_rows(counted, weight)
    )
    if first is not None and seen is not None:
        trials += slot_sums(sets, first, weight * seen)
    return jnp.maximum(trials, 0), event_sums(sets, weight)
