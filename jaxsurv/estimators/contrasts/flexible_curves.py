"""Curves from a flexible parametric model of the outcome, averaged over a population."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.arrays import matmul, weighted_quantile
from jaxsurv.core.chebyshev import TOLERANCE, survival_error
from jaxsurv.core.curves import quadrature
from jaxsurv.core.estimate import Estimate, Status, conclude
from jaxsurv.core.flexible import Lives, Terms, fit_flexible, time_basis
from jaxsurv.core.meshes import traceable
from jaxsurv.core.mixture import average_survival
from jaxsurv.core.solver import Solution
from jaxsurv.estimators.contrasts.g_computation import GComputation
from jaxsurv.estimators.nuisance.cohort import Cohort, group_failures, outcome_design, rows_of
from jaxsurv.estimators.nuisance.weighting import origin_weights, target_population

_DRAWN = 200


@dataclass(frozen=True)
class FlexibleCurves(GComputation):
    """`estimator(cohort, weight)`: RMST or survival [T, G] by regression standardisation.

    The "pooled" model has proportional hazards, and "by_group" gives each group a model of its own.

    Attributes:
        knots: of the spline in log time, at even centiles of the events.
    """

    knots: int = 4

    cost = 8

    def _model(
        self, data: Cohort, design: Array, weight: Array, start: Array | None, times: Array
    ) -> tuple[Solution, Array, Array]:
        """The fit, its log baseline cumulative hazard at `times`, and its effects."""
        rows = rows_of(data)
        lives = Lives(rows.time, rows.event, rows.entry)
        counted = lax.stop_gradient(weight) * (rows.event != 0) * (rows.time > 0)
        shares = jnp.linspace(0, 1, self.knots, dtype=weight.dtype)
        knots = jnp.log(weighted_quantile(rows.time, counted, shares))
        terms = Terms(design, design[:, :0], jnp.zeros((self.knots, 0), weight.dtype), data.padding)
        fit = fit_flexible(lives, terms, knots, weight, start)[0]
        basis = time_basis(jnp.where(times > 0, times, 1), knots)[0]
        return fit, matmul(basis, fit.params[: self.knots]), fit.params[self.knots :]

    @traceable
    def __call__(self, data: Cohort, weight: Array) -> Estimate:
        covariates, start, at = outcome_design(data), data.start.get("flexible"), data.at.time
        nodes, widths = quadrature(at)
        drawn = jnp.linspace(0, 1, _DRAWN + 1, dtype=at.dtype)[1:] * jnp.max(at)
        times = jnp.concatenate([drawn, nodes.ravel() if self.target == "rmst" else at])
        groups = data.member.shape[1]
        if self.outcome_model == "by_group":
            fit, baseline, slopes = lax.map(
                lambda own: self._model(data, covariates, own[0], own[1], times),
                (data.member.T * weight, start),
            )
        else:
            design = jnp.hstack([data.member[:, 1:], covariates])
            fit, common, effects = self._model(data, design, weight, start, times)
            baseline = common + jnp.pad(effects[: groups - 1], (1, 0))[:, None]
            slopes = jnp.tile(effects[groups - 1 :], (groups, 1))
        restoring, early = origin_weights(data, weight, self.weighting, covariates)
        population, fits = target_population(data, weight * restoring, self.weighting)

        def averaged(baseline: Array, slopes: Array) -> tuple[Array, Array]:
            cumulative = jnp.exp(baseline) * (times > 0)
            return average_survival(cumulative, matmul(covariates, slopes), population, self.nodes)

        survival, half = jax.vmap(averaged, 0, (1, 0))(baseline, slopes)
        value = survival[_DRAWN:]
        if self.target == "rmst":
            value = jnp.sum(value.reshape(*widths.shape, groups) * widths[..., None], axis=1)
        half = jnp.where(jnp.all(fit.converged), jnp.max(half), 0.5)
        rough = {Status.INACCURATE: survival_error(half, self.nodes) > TOLERANCE}
        details = {"time": drawn, "survival": survival[:_DRAWN], "entry_weight": restoring}
        return conclude(
            value,
            {**early, **fits, "flexible": fit},
            details | {"half_range": half},
            group_failures(data, weight) | rough,
        )
