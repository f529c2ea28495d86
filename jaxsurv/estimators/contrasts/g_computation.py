"""Curves from a Cox model of the outcome, averaged over a population (Chatton et al. 2022)."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.arrays import divide, linear_predictor
from jaxsurv.core.chebyshev import TOLERANCE, survival_error, survival_nodes
from jaxsurv.core.cox import baseline_hazard, fit_cox, ridge, tiny_ridge
from jaxsurv.core.estimate import Estimate, Status
from jaxsurv.core.meshes import traceable
from jaxsurv.core.mixture import average_survival
from jaxsurv.core.promotion import promoting
from jaxsurv.core.recurrence import running_sum
from jaxsurv.core.risk_sets import event_sums
from jaxsurv.core.solver import Solution, first_guess
from jaxsurv.estimators.nuisance.cohort import (
    Cohort,
    OutcomeModel,
    Target,
    from_curves,
    outcome_design,
)
from jaxsurv.estimators.nuisance.weighting import Weighting, origin_weights, target_population

_MOST_NODES = 2048


class Outcome(NamedTuple):
    """Group g's hazard [m, G] at a predictor of 0, and each row's predictor [n, G] or [n, 1]."""

    hazard: Array
    predictor: Array
    fits: dict[str, Solution]


def fit_outcome(
    data: Cohort,
    weight: Array,
    model: OutcomeModel,
    ties: str,
    monotone: bool = False,
    cause: Array | None = None,
) -> Outcome:
    """One Cox model with the group as a covariate ("pooled"), or one in each group.

    With a `cause` [n], it is of the marked events. Their baseline shares out the ties of all causes.
    """
    sets = data.sets if cause is None else data.sets._replace(event=data.sets.event & cause)
    covariates, start = outcome_design(data), first_guess(data.start, "outcome")

    def fit_one(design: Array, weight: Array, start: Array | None) -> tuple[Solution, Array, Array]:
        penalty = ridge(design, weight, tiny_ridge(weight)) if monotone else None
        fit = fit_cox(
            design,
            sets,
            weight,
            ties=ties,
            start=start,
            penalty=penalty,
            spare=data.padding.spare(design),
        )
        predictor = linear_predictor(design, fit.params)
        hazard = baseline_hazard(predictor, data.sets, weight, ties=ties)
        if cause is not None:
            hazard *= divide(event_sums(sets, weight), event_sums(data.sets, weight))
        return fit, predictor, hazard

    if model == "by_group":
        by_group = jax.vmap(fit_one, (None, 0, 0))
        fit, predictor, hazard = by_group(covariates, data.member.T * weight, start)
        return Outcome(hazard.T, predictor.T, {"outcome": fit})
    if model != "pooled":
        raise ValueError(f"outcome_model must be 'pooled' or 'by_group', not {model!r}")
    fit, _, hazard = fit_one(jnp.hstack([data.member[:, 1:], covariates]), weight, start)
    effects, slopes = jnp.split(fit.params, [data.member.shape[1] - 1])
    hazards = hazard[:, None] * jnp.exp(jnp.pad(effects, (1, 0)))
    return Outcome(hazards, linear_predictor(covariates, slopes)[:, None], {"outcome": fit})


@dataclass(frozen=True)
class GComputation:
    """`estimator(cohort, weight)`: RMST or survival [T, G] if everyone had been in each group.

    Attributes:
        weighting: only its estimand matters: whom the curves are averaged over.
        outcome_model: "pooled" or "by_group".
        nodes: of the interpolation that makes the average linear in the rows. The status is
            INACCURATE if the linear predictors span more than about 0.27 for each node.
        monotone: let a level without events have a hazard of practically 0, in place of failing.
    """

    target: Target = "rmst"
    weighting: Weighting = Weighting()
    outcome_model: OutcomeModel = "pooled"
    ties: str = "efron"
    nodes: int = 96
    monotone: bool = False

    @traceable
    @promoting
    def __call__(self, data: Cohort, weight: Array) -> Estimate:
        outcome = fit_outcome(data, weight, self.outcome_model, self.ties, self.monotone)
        restoring, early = origin_weights(data, weight, self.weighting, outcome_design(data))
        population, fits = target_population(data, weight * restoring, self.weighting)
        cumulative = running_sum(outcome.hazard)
        if outcome.predictor.shape[1] == 1:
            survival, half = average_survival(
                cumulative, outcome.predictor[:, 0], population, self.nodes
            )
        else:
            by_group = jax.vmap(
                partial(average_survival, weight=population, nodes=self.nodes), 1, (1, 0)
            )
            survival, half = by_group(cumulative, outcome.predictor)
        correction, more_fits, details = self.augment(data, weight, outcome)
        half = jnp.maximum(jnp.max(half), details.pop("half_range", 0))
        fits = {**early, **fits, **more_fits, **outcome.fits}
        converged = jnp.all(outcome.fits["outcome"].converged)
        rough = converged & (survival_error(half, self.nodes) > TOLERANCE)
        details = {
            "half_range": jnp.where(converged, half, 0),
            "entry_weight": restoring,
            **details,
        }
        failures = {Status.INACCURATE: rough}
        return from_curves(
            data, weight, survival + correction, self.target, fits, details, failures
        )

    def augment(
        self, data: Cohort, weight: Array, outcome: Outcome
    ) -> tuple[Array | float, dict, dict]:
        """A term to add to the curves, with its fits and details; none here."""
        return 0.0, {}, {}

    def refined(self, estimate: Estimate) -> Self:
        """The estimator with enough nodes for the predictors that a concrete `estimate` found."""
        needed = int(np.ceil(survival_nodes(estimate.details["half_range"]) / 16)) * 16
        return dataclasses.replace(self, nodes=max(self.nodes, min(needed, _MOST_NODES)))
