"""Each row's own follow-up, for the methods that make censored outcomes regressable."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arrays import PyTree, divide, linear_predictor, namespace, weighted_mean
from jaxsurv.core.cox import baseline_hazard, fit_cox
from jaxsurv.core.product_limit import hazard
from jaxsurv.core.pseudo import entry_weights, from_loss, payoff, pseudo_values
from jaxsurv.core.risk_sets import RiskSets, risk_sets, sum_while_at_risk
from jaxsurv.core.solver import Solution


class FollowUp(NamedTuple):
    """n rows. Build it with `follow_up`.

    Attributes:
        time: [n] exit times.
        event: [n] 0 for censoring, 1 for the event of interest, 2 for any competing event.
        entry: [n] entry times, or None.
        events: risk sets of all events, within the censoring strata.
        censorings: risk sets of the censorings, within those strata.
        censoring_covariates: [n, q] for a Cox model of censoring, or None for Kaplan-Meier.
        unit: the weight of one observation, for pseudo-values.
    """

    time: Array
    event: Array
    entry: Array | None
    events: RiskSets
    censorings: RiskSets
    censoring_covariates: Array | None
    unit: Array


def follow_up(
    time: ArrayLike,
    event: ArrayLike,
    *,
    entry: ArrayLike | None = None,
    censoring_strata: ArrayLike | None = None,
    censoring_covariates: ArrayLike | None = None,
    unit: float = 1.0,
) -> FollowUp:
    """Prepare a `FollowUp` from concrete or traced arrays."""
    xp = namespace(time, event, entry, censoring_strata, censoring_covariates)
    times, causes = xp.asarray(time), xp.asarray(event).astype("int32")
    times = times.astype(xp.result_type(times, 1.0))
    return FollowUp(
        times,
        causes,
        None if entry is None else xp.asarray(entry).astype(times.dtype),
        risk_sets(times, causes, entry=entry, strata=censoring_strata),
        risk_sets(
            times, causes == 0, leaves_first=causes != 0, entry=entry, strata=censoring_strata
        ),
        None if censoring_covariates is None else xp.asarray(censoring_covariates),
        xp.asarray(unit, times.dtype),
    )


class Censoring(NamedTuple):
    """A fitted censoring model: -log G(t) for a row is `risk` times the `increments` up to t.

    Attributes:
        increments: [slots of the censorings].
        risk: [n].
        fits: the Cox fit by name, if there is one.
    """

    increments: Array
    risk: Array
    fits: dict[str, Solution]


def fit_censoring(data: FollowUp, weight: Array, ties: str, start: dict[str, PyTree]) -> Censoring:
    """Estimate the distribution G of the censoring times, by Kaplan-Meier or by a Cox model."""
    sets, design = data.censorings, data.censoring_covariates
    if design is None:
        rate = hazard(sets, weight)
        # No one outlasts a slot in which all are censored, so its infinite increment is never used.
        return Censoring(-jnp.log1p(-jnp.where(rate < 1, rate, 0)), jnp.ones_like(weight), {})
    fit = fit_cox(design, sets, weight, ties=ties, start=start.get("censoring"))
    predictor = linear_predictor(design, fit.params)
    increments = baseline_hazard(predictor, sets, weight, ties=ties)
    return Censoring(increments, jnp.exp(predictor), {"censoring": fit})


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
    """
    of_interest = data.event == 1 if measure in ("rmtl", "incidence") else data.event != 0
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
    if data.entry is not None:
        raise ValueError("censoring weights do not allow for delayed entry")
    model = fit_censoring(data, weight, ties, start or {})
    earlier = data.censorings.time[:, None] < at
    cumulative = sum_while_at_risk(data.censorings, model.increments[:, None] * earlier)
    known = ((data.event != 0)[:, None] | (data.time[:, None] >= at)) & (weight > 0)[:, None]
    factor = known * jnp.exp(jnp.where(known, model.risk[:, None] * cumulative, 0))
    lost = payoff(data.time, at, measure) * of_interest[:, None]
    return Responses(from_loss(lost, at, measure), factor, model.fits)
