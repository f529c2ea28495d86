"""Responses free of censoring, whose weighted regression estimates a conditional mean or risk."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxsurv.core.arrays import PyTree, divide, matmul, weighted_mean
from jaxsurv.core.product_limit import just_before, kaplan_meier
from jaxsurv.core.pseudo import entry_weights, from_censoring, payoff, pseudo_values
from jaxsurv.core.risk_sets import RiskSets, at_slot, event_sums, risk_sums, sum_while_at_risk
from jaxsurv.core.series import sum_of
from jaxsurv.core.solver import Solution
from jaxsurv.estimators.nuisance.censoring import CensoringModel, fit_censoring, joining_slot
from jaxsurv.estimators.nuisance.follow_up import FollowUp

# 1 - exp(-x) by its series: to four digits while a row's probability of censoring at one time is below
# 3 in 4.
_POWERS = np.arange(1, 9)


class Responses(NamedTuple):
    """Responses [n, T] free of censoring, a factor [n, T] for the case weights, and any fits."""

    values: Array
    factor: Array
    fits: dict[str, Solution]


def responses(
    data: FollowUp,
    weight: Array,
    at: Array,
    measure: str,
    method: str,
    *,
    ties: str = "efron",
    start: dict[str, PyTree] | None = None,
) -> Responses:
    """Responses whose weighted regression estimates the conditional `measure` at each horizon.

    With "pseudo" they are pseudo-values (Andersen, Hansen and Klein 2004). With "ipcw" they are the
    outcomes of the rows in which these are known, weighted by 1 / G(min(time, horizon)-) (Tian,
    Zhao and Wei 2014). "weighted_pseudo" frees pseudo-values of their bias under delayed entry; see
    `entry_weights`.

    With censoring covariates, pseudo-values are those of the censoring-weighted estimate. With
    delayed entry, "ipcw" takes one horizon, at which the follow-up must end in a competing event.
    """
    of_interest = data.event == 1 if measure in ("rmtl", "incidence") else data.event != 0
    if method in ("pseudo", "weighted_pseudo") and data.censoring_covariates is not None:
        censoring = fit_censoring(data, weight, at.max(), ties, start)
        values = weighted_pseudo_values(censoring, weight, at, measure, of_interest)
        return Responses(values, jnp.ones_like(values), censoring.fits)
    if method in ("pseudo", "weighted_pseudo"):
        values = pseudo_values(
            data.events, weight, at, measure, of_interest=of_interest, unit=data.unit
        )
        if method == "pseudo" or data.entry is None:
            return Responses(values, jnp.ones_like(values), {})
        if data.events.starts is not None:
            raise ValueError("weighted pseudo-values do not allow for censoring strata")
        factor, mean = (
            entry_weights(data.events, weight, at.max())[:, None],
            weighted_mean(values, weight),
        )
        return Responses(mean + divide(values - mean, factor), factor * jnp.ones_like(values), {})
    if method != "ipcw":
        raise ValueError(f"method must be 'pseudo', 'weighted_pseudo' or 'ipcw', not {method!r}")
    censoring = fit_censoring(data, weight, at.max(), ties, start)
    values = from_censoring(payoff(data.time, at, measure) * of_interest[:, None], at, measure)
    if data.entry is not None:
        return Responses(values, _entered_weights(censoring, weight, at), censoring.fits)
    known = ((data.event != 0)[:, None] | (data.time[:, None] >= at)) & (weight > 0)[:, None]
    return Responses(values, _inverse_chance(censoring, at, known), censoring.fits)


def _inverse_chance(censoring: CensoringModel, at: Array, wanted: Array) -> Array:
    """[n, T] 1 / G(min(time, horizon)-) where `wanted`, and otherwise 0."""
    sets = censoring.rows.censorings
    earlier = sets.time[:, None] < at
    accrued = censoring.accrued(lambda steps: sum_while_at_risk(sets, steps[:, None] * earlier))
    return wanted * jnp.exp(jnp.where(wanted, accrued, 0))


def _entered_weights(censoring: CensoringModel, weight: Array, at: Array) -> Array:
    """[n, 1] 1 over the probability of having entered and not been censored by a row's event."""
    rows, sets = censoring.rows, censoring.rows.events
    if len(at) > 1:
        raise ValueError("censoring weights under delayed entry take one horizon")
    basis, level = censoring.observed(sets, weight)
    observed = jnp.sum(basis * at_slot(level.T, sets.exit).T, axis=0)
    # Each stratum's size before anyone had died, which is the constant in `observed`.
    alive = just_before(kaplan_meier(sets, weight), sets.starts)
    size = matmul(
        matmul(censoring.member, divide(weight, at_slot(alive, joining_slot(sets)))),
        censoring.member,
    )
    # Follow-up that goes past the horizon would leave those who reached it without an event.
    ended = jnp.where(jnp.max(rows.time) <= at[0], 1, jnp.nan)
    return (ended * sets.event * divide(size, observed))[:, None]


def weighted_pseudo_values(
    censoring: CensoringModel, weight: Array, at: Array, measure: str, of_interest: Array
) -> Array:
    """[n, T] pseudo-values of the censoring-weighted estimate (Binder, Gerds and Andersen 2014).

    They are the infinitesimal ones, with the model's effects held fixed: what a row lost over its G,
    plus the integral over its censoring martingale of what those still followed go on to lose.
    """
    rows, sets = censoring.rows, censoring.rows.censorings
    if rows.entry is not None:
        raise ValueError("pseudo-values with censoring covariates do not allow for delayed entry")
    counted = (of_interest & (weight > 0))[:, None] & (rows.time[:, None] <= at)
    lost = payoff(rows.time, at, measure) * _inverse_chance(censoring, at, counted)
    to_come = risk_sums(sets, weight[:, None] * lost)

    def martingale(sets: RiskSets, risk: Array, increments: Array) -> Array:
        staying = risk_sums(sets, weight * risk) - event_sums(sets, weight * risk)
        mean = divide(to_come, jnp.where(to_come > 0, staying[:, None], 0))

        def expected(power: Array, factor: Array) -> Array:
            steps = increments * jnp.where(increments > 0, increments, 1) ** (power - 1)
            return factor * risk[:, None] ** power * sum_while_at_risk(sets, mean * steps[:, None])

        factors = -((-1.0) ** _POWERS) / special.factorial(_POWERS)
        series = sum_of(expected, *(jnp.asarray(x, weight.dtype) for x in (_POWERS, factors)))
        return sets.event[:, None] * at_slot(mean, sets.exit) - series

    if rows.closed is None or censoring.closing is None:
        return from_censoring(
            lost + martingale(sets, censoring.risk, censoring.increments), at, measure
        )
    lost += martingale(
        sets._replace(event=sets.event & ~rows.closed), censoring.risk, censoring.increments
    )
    closed = sets._replace(event=sets.event & rows.closed)
    return from_censoring(
        lost + martingale(closed, jnp.ones_like(weight), censoring.closing), at, measure
    )
