"""The best linear projection of an effect on its modifiers (Semenova and Chernozhukov 2021).

It is the least-squares fit of the rows' doubly robust scores. Only their sums against each column are
needed, and those are doubly robust means in which the rows are weighted by that column.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.arrays import PyTree, divide, matmul, with_intercept
from jaxsurv.core.chebyshev import TOLERANCE, survival_error
from jaxsurv.core.estimate import Estimate, Status, conclude
from jaxsurv.core.linalg import invert_symmetric, weighted_gram
from jaxsurv.core.meshes import traceable
from jaxsurv.core.mixture import average_survival
from jaxsurv.core.promotion import promoting
from jaxsurv.core.recurrence import running_sum
from jaxsurv.estimators.contrasts.cross_fitting import CrossFit, augmented_mean
from jaxsurv.estimators.contrasts.doubly_robust import DoublyRobust, augmentation
from jaxsurv.estimators.contrasts.g_computation import fit_outcome
from jaxsurv.estimators.nuisance.cohort import Cohort, group_failures, read_curves
from jaxsurv.estimators.nuisance.weighting import target_population


class Modified(NamedTuple):
    """The data of a comparison at one horizon, and the `modifiers` [n, p] without an intercept."""

    comparison: Cohort | CrossFit
    modifiers: Array
    start: dict[str, PyTree]


def _projection(design: Array, population: Array, share: Array, sums: Array) -> tuple[Array, Array]:
    """Each group's coefficients [G, 1 + p], and the rows' leverages [n].

    `population` [n] and `share` [n, G] each add up to 1, and `sums` [1 + p, G] are those of the scores.
    """
    inverse = invert_symmetric(weighted_gram(design, population))[0]
    distance = jnp.sum(matmul(design, inverse) * design, axis=1)
    return matmul(inverse, sums).T, jnp.sum(share, axis=1) * distance


@dataclass(frozen=True)
class EffectModification(DoublyRobust):
    """`estimator(modified, weight)`: [G, 1 + p] the projection of each group's RMST or survival."""

    cost = 16

    @traceable
    @promoting
    def __call__(self, data: Modified, weight: Array) -> Estimate:  # type: ignore[override]
        assert isinstance(data.comparison, Cohort)
        cohort = data.comparison._replace(start=data.start)
        outcome = fit_outcome(cohort, weight, self.outcome_model, self.ties, self.monotone)
        share, censoring, fits, details = augmentation(cohort, weight, self.weighting, self.ties)
        population = target_population(cohort, weight, self.weighting)[0]
        population = population / jnp.sum(population)
        predictor = jnp.broadcast_to(outcome.predictor, share.shape)

        def against(column: Array) -> tuple[Array, Array]:
            average = partial(average_survival, weight=population * column, nodes=self.nodes)
            curves, half = jax.vmap(average, 1, (1, 0))(running_sum(outcome.hazard), predictor)
            added, more = self.added_term(
                cohort, weight, outcome, share * column[:, None], censoring
            )
            half = jnp.maximum(half.max(), more.get("half_range", 0))
            mean = matmul(population, column)
            return mean * read_curves(cohort, curves + added / mean, self.target)[0], half

        # The averages take positive weights, so the columns are shifted, and their sums shifted back.
        design = with_intercept(data.modifiers)
        lift = lax.stop_gradient(1 - design.min(axis=0))
        sums, half = lax.map(against, (design + lift).T)
        value, leverage = _projection(design, population, share, sums - lift[:, None] * sums[0])
        converged = jnp.all(outcome.fits["outcome"].converged)
        widest = half.max()
        rough = converged & (survival_error(widest, self.nodes) > TOLERANCE)
        own = details["leverage"]
        details |= {
            "half_range": jnp.where(converged, widest, 0),
            "leverage": leverage if own is None else own + leverage - jnp.sum(share, axis=1),
        }
        failures = group_failures(cohort, weight) | {Status.INACCURATE: rough}
        return conclude(value, fits | outcome.fits, details, failures)


@traceable
@promoting
def learned_modification(data: Modified, weight: Array) -> Estimate:
    """The same from the scores of `cross_fit`."""
    found = data.comparison
    assert isinstance(found, CrossFit)
    population, share = weight * found.population, found.balancing * weight[:, None]
    population, share = population / jnp.sum(population), divide(share, share.sum(axis=0))
    scores = population[:, None] * found.predicted[:, 0] - share * found.residual[:, 0]
    design = with_intercept(data.modifiers)
    value, leverage = _projection(design, population, share, matmul(design.T, scores))
    overall = augmented_mean(found, weight)
    failures = {Status.EMPTY_GROUP: overall.status == Status.EMPTY_GROUP}
    return conclude(value, details={**overall.details, "leverage": leverage}, failures=failures)
