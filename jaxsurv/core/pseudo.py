"""Exact leave-one-out pseudo-values, in time linear in the rows once they are sorted.

Each measure is θ = sum over slots of S(t-) h₁(t) φ(t), for the hazard h₁ of the cause of interest
and a payoff φ. From slot k on it is V[k] = h₁ φ + (1 - h) V[k + 1], where h is the hazard of all
causes. Taking a row out lowers the number at risk in every slot that it survived in the same way,
whichever row it is. So one more recurrence gives the change in V for all rows at once, and each
row reads off the stretch between its own entry and exit.
"""

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.arrays import as_float, divide
from jaxsurv.core.meshes import on_any_mesh
from jaxsurv.core.product_limit import kaplan_meier, survival_from_hazards
from jaxsurv.core.promotion import promoting
from jaxsurv.core.recurrence import linear_recurrence, running_sum, shift
from jaxsurv.core.risk_sets import (
    RiskSets,
    at_slot,
    counts,
    event_sums,
    first_slot,
    risk_sums,
    slot_sums,
    sum_while_at_risk,
)
from jaxsurv.core.scatter import scatter_sums

MEASURES = ("rmst", "survival", "rmtl", "incidence")


def payoff(time: Array, at: Array, measure: str) -> Array:
    """[rows, T] what an event at `time` takes away by each horizon: time, or a whole life."""
    if measure not in MEASURES:
        raise ValueError(f"measure must be one of {MEASURES}, not {measure!r}")
    ahead = at - time[:, None]
    return (
        jnp.maximum(ahead, 0) if measure in ("rmst", "rmtl") else (ahead >= 0).astype(ahead.dtype)
    )


def from_censoring(lost: Array, at: Array, measure: str) -> Array:
    """The `measure` [..., T] from what was lost: RMST and survival are what remains."""
    return at - lost if measure == "rmst" else 1 - lost if measure == "survival" else lost


@on_any_mesh
@promoting
def pseudo_values(
    sets: RiskSets,
    weight: Array,
    at: Array,
    measure: str = "rmst",
    *,
    of_interest: Array | None = None,
    unit: Array | float = 1.0,
    halves: Array | None = None,
) -> Array:
    """[n, T] each row's n θ - (n - 1) θ₋ᵢ for the Kaplan-Meier or Aalen-Johansen estimate θ.

    Args:
        sets: risk sets of the events of all causes. With strata, θ and n are each stratum's own.
        weight: [n] case weights; n is their sum. Rows of weight 0 get no meaningful value.
        at: [T] the horizons.
        measure: "rmst", "survival", "rmtl" or "incidence".
        of_interest: [n] which events count in θ; by default all of them.
        unit: how much weight is one observation. It should not exceed any positive weight. With
            1, a row of integer weight gets the value of each of its copies.
        halves: [n] censored rows that count half in their last slot, as in the life-table estimator.

    Example:
        >>> sets = core.risk_sets(np.array([1.0, 2.0, 3.0, 4.0]), np.array([1, 0, 1, 1]))
        >>> np.asarray(core.pseudo_values(sets, np.ones(4), 4.0), float).round(3).tolist()
        [[1.0], [3.5], [2.5], [4.5]]
    """
    weight, at = as_float(weight), jnp.atleast_1d(at)
    counted = sets.event if of_interest is None else sets.event & (of_interest != 0)
    at_risk, events = counts(sets, weight)
    if halves is not None:
        at_risk -= slot_sums(sets, sets.exit, weight * halves) / 2
    hazard, own_hazard = (
        divide(events, at_risk),
        divide(event_sums(sets, weight * counted), at_risk),
    )
    gain = payoff(sets.time, at, measure)
    starts = jnp.arange(len(hazard)) == 0 if sets.starts is None else sets.starts
    goes_on = ~shift(starts, True, reverse=True)

    def following(values: Array) -> Array:
        return shift(values, 0, reverse=True) * goes_on[:, None]

    value = _still_to_come(hazard, own_hazard[:, None] * gain, starts)
    later = following(value)
    jump = own_hazard[:, None] * gain - hazard[:, None] * later

    # The second bound is idle unless some weights are below `unit`, as in a Bayesian bootstrap.
    remaining = jnp.maximum(at_risk - unit, (at_risk - events) / 2)
    alone = remaining <= 100 * jnp.finfo(weight.dtype).eps * at_risk
    inverse = divide(1, jnp.where(alone, 0, remaining))
    dying = jnp.minimum(events * inverse, 1)
    # Changes are kept for each unit of weight removed, so no two close numbers are subtracted.
    change = _still_to_come(dying, inverse[:, None] * jump, starts)

    size, first = len(hazard), first_slot(sets)
    event_slot = jnp.where(sets.event, sets.exit, size)
    before_event = jnp.where(at_slot(starts, sets.exit, True), size, sets.exit - 1)
    last_survived = jnp.where(
        sets.event if halves is None else sets.event | halves, before_event, sets.exit
    )

    def change_after(slot: Array) -> Array:
        found = at_slot(following(change), slot)
        return jnp.where((slot == size)[:, None], at_slot(change, first), found)

    as_any_event = jnp.where(
        alone[:, None], (later - value) / unit, inverse[:, None] * (jump + later)
    )
    at_event = at_slot(as_any_event, event_slot)
    at_event -= counted[:, None] * at_slot(inverse[:, None] * gain, event_slot)
    if halves is not None:
        at_event += halves[:, None] * at_slot(divide(jump, 2 * at_risk[:, None] - unit), sets.exit)
    at_exit = at_event - change_after(last_survived)
    if sets.entry is None:
        through = at_slot(survival_from_hazards(dying, sets.starts), last_survived, 1)
        total = at_slot(change, first) + through[:, None] * at_exit
    else:
        through = _survival_between(dying, sets.starts, sets.entry, last_survived)
        reached = at_slot(survival_from_hazards(hazard, sets.starts), sets.entry, 1)
        total = reached[:, None] * (change_after(sets.entry) + through[:, None] * at_exit)

    sample_size = at_slot(scatter_sums(weight, first, size), first)
    return from_censoring(
        at_slot(value, first) - (sample_size - unit)[:, None] * total, at, measure
    )


def entry_weights(sets: RiskSets, weight: Array, until: Array) -> Array:
    """[n] weights v, of mean 1, that make a regression of pseudo-values unbiased under delayed entry.

    Let α(z) be the probability of living to enter with covariates z, and α its mean. A pseudo-value P then
    has the mean θ + (θ(z) - θ) α / α(z), not θ(z). The mean of v is α / α(z) too, so the residual
    P - θ - v (θ(z) - θ) has mean 0.

    Those in the first risk set, as a share of everyone, already have that mean. Each later slot up to
    `until` moves weight from the rows that were there to the newcomers, which keeps the mean and lowers
    the variance. Without censoring, v is α over the probability of having entered by the row's exit; with
    it, some v may be negative. `sets` has no strata.
    """
    if sets.entry is None:
        return jnp.ones_like(weight)
    size, present = len(sets.time), (weight > 0).astype(weight.dtype)
    first = jnp.where(sets.entry == size, 0, sets.entry + 1)
    first = jnp.where(sets.exit == sets.entry, size, first)
    at_risk, joining = counts(sets, weight).at_risk, slot_sums(sets, first, weight)
    rows = risk_sums(sets, present)
    continued = rows > slot_sums(sets, first, present)
    used = (continued | (jnp.arange(size) == jnp.argmax(rows > 0))) & (sets.time <= until)
    share = used * divide(jnp.sum(weight) * shift(kaplan_meier(sets, weight), 1), at_risk)
    moved = share * divide(joining, continued * (at_risk - joining))
    return at_slot(share + moved, first) - sum_while_at_risk(sets, moved)


def _still_to_come(hazard: Array, gain: Array, starts: Array) -> Array:
    """[m, T] V[k] = gain[k] + (1 - hazard[k]) V[k + 1], within strata."""
    goes_on = ~shift(starts, True, reverse=True)
    if hazard.dtype == "float64":
        return linear_recurrence((1 - hazard) * goes_on, gain, reverse=True)
    # Small hazards are factored out, as in `survival_from_hazards`.
    small = jnp.where(jnp.abs(hazard) < 1e-3, hazard, 0)
    logs = jnp.log1p(-small)
    before = jnp.exp(running_sum(logs, starts) - logs)[:, None]
    return linear_recurrence((1 - (hazard - small)) * goes_on, before * gain, reverse=True) / before


def _survival_between(hazard: Array, starts: Array | None, after: Array, until: Array) -> Array:
    """For each row, the product of 1 - `hazard` over the slots in (after, until]; that may be 0."""
    zero = hazard >= 1
    logs = running_sum(jnp.stack([jnp.log1p(-jnp.where(zero, 0, hazard)), zero], axis=1), starts)
    log_product, zeros = (at_slot(logs, until) - at_slot(logs, after)).T
    return jnp.where(zeros > 0, 0, jnp.exp(log_product))
