"""The lasso or ridge Cox model (Tibshirani 1997), with its strength by cross-validation."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core import cox
from jaxsurv.core.arrays import matmul
from jaxsurv.core.estimate import Estimate, Status, conclude
from jaxsurv.core.penalised import Penalty, Point, Problem
from jaxsurv.core.promotion import promoting
from jaxsurv.core.recurrence import running_sum
from jaxsurv.estimators.regression.cox import CoxData

_STRENGTHS, _PATIENCE = 50, 6


@dataclass(frozen=True)
class PenalisedCox:
    """`estimator(cox_data, weight, strength=... or fold=...)`: [p] for standardised columns.

    It minimises the mean negative log partial likelihood plus the penalty. It can be compiled and
    mapped, but not differentiated.

    Attributes:
        folds: how many there are in `fold` [n]. Each is judged by what it adds to the likelihood of the
            others (Verweij and van Houwelingen 1993).
    """

    penalty: Penalty = "lasso"
    ties: str = "efron"
    folds: int = 10

    @promoting
    def __call__(
        self,
        data: CoxData,
        weight: Array,
        strength: ArrayLike | None = None,
        fold: Array | None = None,
    ) -> Estimate:
        if (strength is None) == (fold is None):
            raise ValueError("need either a strength or the rows' folds")
        design, weight = jnp.asarray(data.covariates), jnp.asarray(weight, data.covariates.dtype)

        def rows_of(weight: Array) -> tuple[Array, cox.Factors]:
            return weight, cox.factors(data.sets, weight, self.ties)._replace(slot=None)

        everyone, slot = rows_of(weight), cox.factors(data.sets, weight, self.ties).slot

        def loss(params: Array, rows: tuple[Array, cox.Factors]) -> Array:
            predictor, terms = matmul(design, params) + data.offset, rows[1]._replace(slot=slot)
            return -cox.log_likelihood(predictor, data.sets, rows[0], terms) / jnp.sum(rows[0])

        first, details = jnp.zeros_like(design[0]), {}
        problem = Problem(loss, jnp.ones_like(first), self.penalty)
        if fold is not None:
            weights = weight * (fold != jnp.arange(-1, self.folds)[:, None])

            def held_out(points: Point) -> Array:
                whole = jax.vmap(loss, (0, None))(points.params, everyone)
                return 2 * (whole * jnp.sum(weight) - points.loss * jnp.sum(weights[1:], axis=1))

            path = problem.path(first, jax.vmap(rows_of)(weights), held_out, _STRENGTHS, _PATIENCE)
            first, strength, details = (
                path.params[path.best],
                path.strengths[path.best],
                {"path": path},
            )
        tolerance, strength = (
            float(jnp.finfo(design.dtype).eps) ** 0.7,
            jnp.asarray(strength, design.dtype),
        )
        found = problem.solve(problem.at(first, everyone), everyone, strength, tolerance)
        hazard = cox.baseline_hazard(
            matmul(design, found.params) + data.offset, data.sets, weight, ties=self.ties
        )
        return conclude(
            found.params,
            details={
                **details,
                "strength": strength,
                "baseline": running_sum(hazard, data.sets.starts),
            },
            failures={
                Status.NOT_CONVERGED: ~(found.misfit < jnp.maximum(10 * tolerance, 1e-4 * strength))
            },
        )
