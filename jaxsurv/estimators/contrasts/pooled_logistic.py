"""Curves from a weighted logistic model of the discrete hazard (Hernán 2010; Lee 2023, A.4)."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.arrays import divide, linear_predictor, with_intercept
from jaxsurv.core.curves import Horizons, area_under, horizons
from jaxsurv.core.estimate import Estimate, conclude
from jaxsurv.core.glm import fit_logistic
from jaxsurv.core.intervals import interval_counts
from jaxsurv.core.meshes import traceable
from jaxsurv.core.promotion import promoting
from jaxsurv.core.recurrence import running_product, running_sum
from jaxsurv.core.solver import first_guess
from jaxsurv.core.splines import knot_quantiles, restricted_cubic
from jaxsurv.estimators.nuisance.cohort import Cohort, OutcomeModel, Target, group_failures, rows_of
from jaxsurv.estimators.nuisance.weighting import Weighting, balance, with_censoring


@dataclass(frozen=True)
class PooledLogistic:
    """`estimator(cohort, weight)`: RMST or survival [T, G] from a smooth discrete hazard.

    The model has no covariate but time and group, so weighted totals for each interval and group
    stand in for the person-period table. The curve is straight within an interval.

    Attributes:
        outcome_model: "by_group" gives each group its own spline; "pooled" one odds ratio.
        intervals: how many equal intervals reach the last horizon.
        knots: of the restricted cubic spline in time, placed at quantiles of the event times.
    """

    target: Target = "rmst"
    weighting: Weighting = Weighting()
    outcome_model: OutcomeModel = "by_group"
    intervals: int = 100
    knots: int = 4

    @traceable
    @promoting
    def __call__(self, data: Cohort, weight: Array) -> Estimate:
        rows, groups = rows_of(data), data.member.shape[1]
        balancing = balance(data, weight, self.weighting)
        grid = jnp.linspace(0, 1, self.intervals + 1, dtype=weight.dtype)
        breaks = grid * jnp.max(data.at.time)
        data, fits = with_censoring(data, weight, self.weighting)
        trials, events = data.group_sums(
            partial(interval_counts, breaks, rows.time, rows.event, rows.entry),
            weight * balancing.weight,
            (breaks[1:] + breaks[:-1]) / 2,
        )

        passed = jnp.pad(running_sum(jnp.sum(events, axis=1)), (1, 0))
        quantiles = jnp.asarray(knot_quantiles(self.knots), weight.dtype)
        knots = jnp.interp(quantiles, divide(passed, passed[-1]), grid)
        spline = restricted_cubic((grid[1:] + grid[:-1]) / 2, knots)
        spline = (spline - spline.mean(axis=0)) / spline.std(axis=0)
        identity = jnp.eye(groups, dtype=weight.dtype)
        if self.outcome_model == "by_group":
            design = jnp.kron(with_intercept(spline), identity)
        else:
            design = jnp.hstack(
                [jnp.tile(identity, (len(spline), 1)), jnp.repeat(spline, groups, 0)]
            )
        level = jnp.log(jnp.sum(events) / jnp.sum(trials))
        start = first_guess(data.start, "hazard", jnp.zeros_like(design[0]).at[:groups].set(level))
        fit = fit_logistic(design, divide(events, trials).ravel(), trials.ravel(), start=start)

        surviving = jax.nn.sigmoid(-linear_predictor(design, fit.params)).reshape(-1, groups)
        survival = running_product(surviving)
        curves = {"time": breaks[1:], "survival": survival}
        return conclude(
            _read_straight(breaks, survival, data.at.time, self.target),
            {**balancing.fits, **fits, "hazard": fit},
            curves | balancing.details(data, weight),
            group_failures(data, weight),
        )


def _read_straight(breaks: Array, survival: Array, at: Array, target: Target) -> Array:
    """Values or areas [T, G] of curves that are 1 at 0 and straight between their points."""
    height = jnp.concatenate([jnp.ones_like(survival[:1]), survival])
    value = jax.vmap(lambda curve: jnp.interp(at, breaks, curve), 1, 1)(height)
    if target == "survival":
        return value
    whole = horizons(breaks[1:], at).steps
    trapezia = (height[:-1] + height[1:]) / 2
    area = area_under(breaks[:-1], trapezia, Horizons(breaks[whole], whole))
    return area + (at - breaks[whole])[:, None] * (height[whole] + value) / 2
