"""Estimators for what a fitted effect on the treated reports when it is asked."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv.core import cox
from jaxsurv.core.arrays import EitherArray, PyTree
from jaxsurv.core.curves import horizons, value_at
from jaxsurv.core.estimate import Estimate, conclude
from jaxsurv.core.meshes import traceable
from jaxsurv.core.risk_sets import RiskSets
from jaxsurv.estimators.longitudinal.on_treated.estimator import EffectOnTreated
from jaxsurv.estimators.longitudinal.on_treated.layout import WaitingList


@dataclass(frozen=True)
class ModelsAndCurves:
    """The two curves [2, G, points] at even times up to the last horizon, then the coefficients.

    Those are in the alphabetical order of the models.
    """

    estimator: EffectOnTreated
    points: int

    cost = 100

    @traceable
    def __call__(self, data: WaitingList, weight: Array) -> Estimate:
        found = self.estimator(data, weight)
        shares = jnp.arange(1, self.points + 1, dtype=weight.dtype) / self.points
        at = shares * jnp.max(data.at) * (1 + 1e-10)
        arms = zip(found.details["arms"], found.details["curves"], strict=True)
        curves = [value_at(curve, horizons(arm[0], at)).T.ravel() for arm, curve in arms]
        value = jnp.concatenate(
            [*curves, *(found.fits[name].params for name in sorted(found.fits))]
        )
        return found._replace(value=value, details={"leverage": found.details["leverage"]})


class MatchedSets(NamedTuple):
    """r rows in a stratum for each death of a matched set: their columns, subjects and fixed weights."""

    sets: RiskSets
    design: EitherArray
    subject: EitherArray
    factor: EitherArray
    start: dict[str, PyTree]


def sequential_stratification(data: MatchedSets, weight: Array) -> Estimate:
    """The coefficients of the weighted, stratified Cox model of Schaubel, Wolfe and Port (2006)."""
    design, final = jnp.asarray(data.design), weight[data.subject] * data.factor
    # The time waited is the same throughout a set, and the penalty lets it drop out.
    penalty = cox.ridge(design, final, 100 * cox.tiny_ridge(final))
    fit = cox.fit_cox(
        design, data.sets, final, ties="breslow", penalty=penalty, start=data.start.get("Cox")
    )
    return conclude(fit.params, {"Cox": fit})
