"""Propensity scores, and the weights that balance the exposure groups."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.arrays import (
    divide,
    linear_predictor,
    matmul,
    weighted_mean,
    weighted_quantile,
    with_intercept,
)
from jaxsurv.core.glm import (
    fit_logistic,
    fit_multinomial,
    multinomial_log_probability,
    score_leverage,
)
from jaxsurv.core.solver import Solution, first_guess
from jaxsurv.estimators.nuisance.cohort import Cohort, of_own_group, rows_of
from jaxsurv.estimators.nuisance.entry import inverse_survival_to_entry
from jaxsurv.estimators.nuisance.loss import fit_loss


@dataclass(frozen=True)
class Weighting:
    """How propensity scores e(x) become weights h(x) / e_a(x) for a subject in group a.

    Attributes:
        estimand: the population that the groups are made to resemble. "ate" is everyone, h = 1;
            "att" is the group `treated`, h = e_treated; "overlap" is those who could have been in
            any group, h = 1 / sum(1 / e_g) (Li and Li 2019).
        treated: the group code for "att".
        stabilise: multiply by P(A = a) / mean(h), so that the weights average about 1.
        truncate: lower and upper quantiles at which the weights of all groups together are capped.
        censoring: also weight by the inverse chance of not being lost, under the model in the
            cohort's `rows`.
        entry: under delayed entry, fit the propensity and form the population with each row
            weighted by the inverse of its chance of surviving to entry. The published methods do not.
    """

    estimand: Literal["ate", "att", "overlap"] = "ate"
    treated: int = 1
    stabilise: bool = True
    truncate: tuple[float, float] | None = None
    censoring: bool = False
    entry: bool = True


class Balancing(NamedTuple):
    """Balancing weights [n] (without the case weights), propensities [n, G] and the fits.

    `restoring` [n] has the weights of `origin_weights`.
    """

    weight: Array
    propensity: Array | None
    fits: dict[str, Solution]
    restoring: Array

    def details(self, data: Cohort, weight: Array) -> dict[str, Array | None]:
        """What a weighted estimator reports, with leverages for the small-sample correction.

        A row's leverage is its share of its group's weight, plus its pull on its own propensity.
        """
        final = weight * self.weight
        leverage = divide(final, matmul(data.member, matmul(final, data.member)))
        if "propensity" in self.fits and data.confounders is not None:
            design = with_intercept(data.confounders)
            leverage += score_leverage(
                design, data.member, weight * self.restoring, self.fits["propensity"].params
            )
        return {
            "weight": self.weight,
            "propensity": self.propensity,
            "leverage": leverage,
            "entry_weight": self.restoring,
        }


def origin_weights(
    data: Cohort, weight: Array, weighting: Weighting, covariates: Array | None
) -> tuple[Array, dict[str, Solution]]:
    """[n] weights under which `covariates` are distributed as they were at time 0, and any fit."""
    if data.sets.entry is None or not weighting.entry or covariates is None or not covariates.size:
        return jnp.ones_like(weight), {}
    restoring, fit = inverse_survival_to_entry(
        data.sets, data.member, covariates, weight, data.unit, first_guess(data.start, "entry")
    )
    return restoring, {"entry": fit}


def with_loss(
    data: Cohort, weight: Array, weighting: Weighting, ties: str = "efron"
) -> tuple[Cohort, dict[str, Solution]]:
    """The cohort with its model of loss fitted, if the weighting asks for one; and that fit."""
    if not weighting.censoring:
        return data, {}
    loss = fit_loss(rows_of(data), weight, jnp.max(data.at.time), ties, data.start)
    return data._replace(loss=loss), loss.fits


def refuse_classic(weighting: Weighting) -> None:
    """The published variances are for weights that do not change with time."""
    if weighting.censoring:
        raise ValueError("the classic variance does not allow for censoring weights")


def propensity_scores(data: Cohort, weight: Array) -> tuple[Array | None, dict[str, Solution]]:
    """Each subject's probability [n, G] of each group, by logistic or multinomial regression."""
    if data.propensity is not None or data.confounders is None:
        return data.propensity, {}
    design, start = with_intercept(data.confounders), first_guess(data.start, "propensity")
    if data.member.shape[1] == 2:
        fit = fit_logistic(design, data.member[:, 1], weight, start=start)
        predictor = linear_predictor(design, fit.params)
        scores = jax.nn.sigmoid(jnp.stack([-predictor, predictor], axis=1))
    else:
        fit = fit_multinomial(design, data.member, weight, start=start)
        scores = jnp.exp(multinomial_log_probability(design, fit.params))
    return scores, {"propensity": fit}


def tilt(propensity: Array, weighting: Weighting) -> Array:
    """h(x) [n]: how much each subject counts in the target population."""
    if weighting.estimand == "ate":
        return jnp.ones_like(propensity[:, 0])
    if weighting.estimand == "att":
        return propensity[:, weighting.treated]
    if weighting.estimand == "overlap":
        inside = jnp.all(propensity > 0, axis=1)
        return jnp.where(inside, divide(1, jnp.sum(divide(1, propensity), axis=1)), 0)
    raise ValueError(f"estimand must be 'ate', 'att' or 'overlap', not {weighting.estimand!r}")


def balance(data: Cohort, weight: Array, weighting: Weighting) -> Balancing:
    """Fit the propensity model with the case weights `weight`, and form the balancing weights."""
    modelled = data.confounders if data.propensity is None else None
    restoring, early = origin_weights(data, weight, weighting, modelled)
    weight = weight * restoring
    propensity, fits = propensity_scores(data, weight)
    if propensity is None:
        return Balancing(jnp.ones_like(weight), None, fits, restoring)
    target = tilt(propensity, weighting)
    balancing = divide(target, of_own_group(data, propensity))
    if weighting.stabilise:
        share = divide(matmul(weight, data.member), jnp.sum(weight))
        balancing = balancing * matmul(data.member, divide(share, weighted_mean(target, weight)))
    if weighting.truncate is not None:
        probability = jnp.asarray(weighting.truncate, weight.dtype)
        low, high = weighted_quantile(balancing, weight, probability)
        balancing = jnp.where(balancing < low, low, jnp.where(balancing > high, high, balancing))
    return Balancing(balancing, propensity, early | fits, restoring)


def target_population(
    data: Cohort, weight: Array, weighting: Weighting
) -> tuple[Array, dict[str, Solution]]:
    """Weights [n] that average a prediction over the estimand's population, and any fit."""
    if weighting.estimand == "ate":
        return weight, {}
    if weighting.estimand == "att":
        return weight * data.member[:, weighting.treated], {}
    propensity, fits = propensity_scores(data, weight)
    return weight if propensity is None else weight * tilt(propensity, weighting), fits
