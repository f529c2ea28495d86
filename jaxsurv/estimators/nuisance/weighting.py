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
from jaxsurv.core.estimate import Estimate, conclude
from jaxsurv.core.glm import (
    binary_probabilities,
    fit_logistic,
    fit_multinomial,
    multinomial_log_probability,
    score_leverage,
)
from jaxsurv.core.meshes import traceable
from jaxsurv.core.solver import Solution, first_guess
from jaxsurv.estimators.nuisance.censoring import fit_censoring
from jaxsurv.estimators.nuisance.cohort import Cohort, group_failures, of_own_group, rows_of
from jaxsurv.estimators.nuisance.entropy import Calibration, entropy_tilt
from jaxsurv.estimators.nuisance.entry import inverse_survival_to_entry
from jaxsurv.estimators.nuisance.matching import matching_weights
from jaxsurv.estimators.nuisance.transport import transport_weights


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
        censoring: also weight by the inverse probability of remaining uncensored, under the model in the
            cohort's `rows`.
        entry: under delayed entry, fit the propensity and form the population with each row
            weighted by the inverse of its probability of surviving to entry. The published methods do not.
        balancing: "logistic" takes e from a logistic or multinomial model. "entropy" finds the most
            even weights that give each group the population's means of the confounders exactly
            (Hainmueller 2012), for "ate" or "att". "matching" uses the cohort's `matches`.
    """

    estimand: Literal["ate", "att", "overlap"] = "ate"
    treated: int = 1
    stabilise: bool = True
    truncate: tuple[float, float] | None = None
    censoring: bool = False
    entry: bool = True
    balancing: Literal["logistic", "entropy", "matching"] = "logistic"


class Balancing(NamedTuple):
    """Balancing weights [n] (without the case weights), propensities [n, G] and the fits.

    `restoring` [n] has the weights of `origin_weights`, and `leverage` [n] is that of calibration.
    """

    weight: Array
    propensity: Array | None
    fits: dict[str, Solution]
    restoring: Array
    leverage: Array | None = None

    def details(self, data: Cohort, weight: Array) -> dict[str, Array | None]:
        """What a weighted estimator reports, with leverages for the small-sample correction.

        A row's leverage is its share of its group's weight, plus its pull on its own propensity.
        """
        final = weight * self.weight
        leverage = divide(final, matmul(data.member, matmul(final, data.member)))
        if self.leverage is not None:
            leverage = self.leverage
        elif "propensity" in self.fits and data.confounders is not None:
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
        data.sets,
        data.member,
        covariates,
        weight,
        data.unit,
        first_guess(data.start, "entry"),
        data.padding.spare(covariates),
    )
    return restoring, {"entry": fit}


def with_censoring(
    data: Cohort, weight: Array, weighting: Weighting, ties: str = "efron"
) -> tuple[Cohort, dict[str, Solution]]:
    """The cohort with its censoring model fitted, if the weighting asks for one; and that fit."""
    if not weighting.censoring:
        return data, {}
    censoring = fit_censoring(rows_of(data), weight, jnp.max(data.at.time), ties, data.start)
    return data._replace(loss=censoring), censoring.fits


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
        fit = fit_logistic(
            design, data.member[:, 1], weight, start=start, spare=data.padding.spare(design)
        )
        scores = binary_probabilities(linear_predictor(design, fit.params))
    else:
        fit = fit_multinomial(
            design, data.member, weight, start=start, spare=data.padding.spare(design)
        )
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
    weight, leverage = weight * restoring, None
    if weighting.balancing == "matching":
        balancing, leverage, propensity, fits = _by_matching(data, weight, weighting)
    elif weighting.balancing == "logistic":
        propensity, fits = propensity_scores(data, weight)
        if propensity is None:
            return Balancing(jnp.ones_like(weight), None, fits, restoring)
        balancing = inverse_probability(data, weight, propensity, weighting)
    else:
        balancing, leverage, propensity, fits = _by_entropy(data, weight, weighting)
    balancing = capped(balancing, weight, weighting.truncate)
    return Balancing(balancing, propensity, early | fits, restoring, leverage)


def inverse_probability(
    data: Cohort, weight: Array, propensity: Array, weighting: Weighting
) -> Array:
    """The balancing weights [n] from propensities [n, G], before any truncation."""
    target = tilt(propensity, weighting)
    if data.transport is not None:
        target = target * transport_weights(data.transport, weight)
    balancing = divide(target, of_own_group(data, propensity))
    if not weighting.stabilise:
        return balancing
    share = divide(matmul(weight, data.member), jnp.sum(weight))
    return balancing * matmul(data.member, divide(share, weighted_mean(target, weight)))


def capped(values: Array, weight: Array, truncate: tuple[float, float] | None) -> Array:
    """`values` [n] held between their quantiles `truncate`, if there are any."""
    if truncate is None:
        return values
    low, high = weighted_quantile(values, weight, jnp.asarray(truncate, weight.dtype))
    return jnp.where(values < low, low, jnp.where(values > high, high, values))


def _by_matching(
    data: Cohort, weight: Array, weighting: Weighting
) -> tuple[Array, Array, Array | None, dict[str, Solution]]:
    """As `_by_entropy` gives them."""
    propensity, fits = propensity_scores(data, weight)
    if data.matches is None or propensity is None:
        raise ValueError("matching needs a cohort with matches, which `jaxsurv.prepare` can give")
    inverse = divide(tilt(propensity, weighting), of_own_group(data, propensity))
    start = first_guess(data.start, "matching")
    balancing, leverage, fit = matching_weights(data.matches, data.member, weight, inverse, start)
    return balancing, leverage, propensity, fits | {"matching": fit}


def _by_entropy(
    data: Cohort, weight: Array, weighting: Weighting
) -> tuple[Array, Array, Array, dict[str, Solution]]:
    """The weights [n], their leverages [n], the propensities [n, G] that they imply, and the fit."""
    design = data.confounders
    if weighting.balancing != "entropy":
        raise ValueError(f"balancing must be 'logistic' or 'entropy', not {weighting.balancing!r}")
    if design is None or data.propensity is not None or weighting.estimand == "overlap":
        raise ValueError("entropy balancing needs confounders, and the estimand 'ate' or 'att'")
    target, spare = target_population(data, weight, weighting)[0], data.padding.spare(design)
    moments = design - weighted_mean(design, target)

    def of_group(own: tuple[Array, Array | None]) -> Calibration:
        return entropy_tilt(moments, weight * own[0], own[1], spare=spare)

    found = jax.lax.map(of_group, (data.member.T, first_guess(data.start, "entropy")))
    balancing, sizes = of_own_group(data, found.factor.T), matmul(weight, data.member)
    exponent = matmul(moments, found.fit.params.T)
    totals = matmul(weight * jnp.exp(of_own_group(data, exponent) * (weight > 0)), data.member)
    propensity = jax.nn.softmax(jnp.log(totals) - exponent, axis=1)
    if not weighting.stabilise:
        balancing = balancing * matmul(data.member, divide(jnp.sum(target), sizes))
    return balancing, jnp.sum(found.leverage, axis=0), propensity, {"entropy": found.fit}


@dataclass(frozen=True)
class GroupSizes:
    """`estimator(cohort, weight)`: the groups' total weights [G] after balancing, with its details."""

    weighting: Weighting = Weighting()

    @traceable
    def __call__(self, data: Cohort, weight: Array) -> Estimate:
        balancing = balance(data, weight, self.weighting)
        sizes, details = (
            matmul(weight * balancing.weight, data.member),
            balancing.details(data, weight),
        )
        return conclude(sizes, balancing.fits, details, group_failures(data, weight))


def target_population(
    data: Cohort, weight: Array, weighting: Weighting
) -> tuple[Array, dict[str, Solution]]:
    """Weights [n] that average a prediction over the estimand's population, and any fit."""
    if data.matches is not None:
        return weight * data.matches.target, {}
    if data.transport is not None:
        return weight * transport_weights(data.transport, weight), {}
    if weighting.estimand == "ate":
        return weight, {}
    if weighting.estimand == "att":
        return weight * data.member[:, weighting.treated], {}
    propensity, fits = propensity_scores(data, weight)
    return weight if propensity is None else weight * tilt(propensity, weighting), fits
