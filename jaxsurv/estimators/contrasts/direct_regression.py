"""Group comparisons from a linear model of the outcome itself (Lee 2023, 3.2.1)."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.arrays import matmul, weighted_mean, with_intercept
from jaxsurv.core.estimate import Estimate, conclude
from jaxsurv.core.glm import fit_linear
from jaxsurv.core.meshes import traceable
from jaxsurv.core.promotion import promoting
from jaxsurv.estimators.nuisance.cohort import (
    Cohort,
    OutcomeModel,
    Target,
    group_failures,
    outcome_design,
    rows_of,
)
from jaxsurv.estimators.nuisance.responses import responses
from jaxsurv.estimators.nuisance.weighting import Weighting, target_population


@dataclass(frozen=True)
class DirectRegression:
    """`estimator(cohort, weight)`: RMST or survival [T, G] predicted at the mean covariates.

    Attributes:
        method: "pseudo" for pseudo-values, or "ipcw" for censoring weights.
        weighting: only its estimand matters: whose mean covariates are used.
        outcome_model: with "pooled", a difference between groups is a coefficient of one model;
            with "by_group", each group has its own slopes.
        ties: for a Cox model of censoring.
    """

    target: Target = "rmst"
    method: Literal["pseudo", "ipcw"] = "pseudo"
    weighting: Weighting = Weighting()
    outcome_model: OutcomeModel = "pooled"
    ties: str = "efron"

    @traceable
    @promoting
    def __call__(self, data: Cohort, weight: Array) -> Estimate:
        made = responses(
            rows_of(data),
            weight,
            data.at.time,
            self.target,
            self.method,
            ties=self.ties,
            start=data.start,
        )
        population, fits = target_population(data, weight, self.weighting)
        covariates = outcome_design(data)
        centre, groups = weighted_mean(covariates, population), data.member.shape[1]
        values, weights = made.values.T, made.factor.T * weight
        if self.outcome_model == "by_group":
            design = with_intercept(covariates)
            solve = partial(fit_linear, design, spare=data.padding.spare(design))
            by_group = jax.vmap(lambda y, w: jax.vmap(lambda a: solve(y, w * a), 1)(data.member))
            fit = by_group(values, weights)
            value = fit.params[..., 0] + matmul(fit.params[..., 1:], centre)
        else:
            design = jnp.hstack([data.member, covariates])
            fit = jax.vmap(partial(fit_linear, design, spare=data.padding.spare(design)))(
                values, weights
            )
            value = fit.params[:, :groups] + matmul(fit.params[:, groups:], centre)[:, None]
        fits = {**fits, **made.fits, "regression": fit}
        return conclude(value, fits, {}, group_failures(data, weight))
