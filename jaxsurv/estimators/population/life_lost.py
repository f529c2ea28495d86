"""Deaths and lifetimes beside those that a life table expects."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.arrays import EitherArray, PyTree, divide, matmul
from jaxsurv.core.curves import quadrature
from jaxsurv.core.estimate import Estimate, Status, conclude
from jaxsurv.core.life_table import Population
from jaxsurv.core.meshes import traceable
from jaxsurv.core.product_limit import survival_from_hazards
from jaxsurv.core.risk_sets import counts
from jaxsurv.core.series import sum_of
from jaxsurv.estimators.nuisance.cohort import Cohort, group_failures, read_curves
from jaxsurv.estimators.nuisance.weighting import Weighting, with_censoring


class PersonTime(NamedTuple):
    """Group indicators [n, G], and each row's deaths, expected deaths and time at risk [n, 3]."""

    member: EitherArray
    parts: EitherArray


@dataclass(frozen=True)
class MortalityRatio:
    """`estimator(person_time, weight)`: [2, G] observed over expected deaths, and their excess rate."""

    @traceable
    def __call__(self, data: PersonTime, weight: Array) -> Estimate:
        totals = matmul(data.parts.T, data.member * weight[:, None])
        deaths, expected, time = totals
        value = jnp.stack([deaths / expected, (deaths - expected) / time])
        empty = {Status.EMPTY_GROUP: jnp.any(time <= 0)}
        return conclude(value, details={"totals": totals}, failures=empty)

    def classic_covariance(self, data: PersonTime, weight: Array, estimate: Estimate) -> Array:
        """With the deaths as Poisson counts, and all else fixed."""
        variance = matmul(data.parts[:, 0] * weight**2, data.member)
        slopes = jnp.vstack([jnp.diag(1 / total) for total in estimate.details["totals"][1:]])
        return matmul(slopes * variance, slopes.T)


def expected_lifetime(population: Population, at: Array) -> Array:
    """[n, T] the mean time that the table lets each row live up to each of `at`."""
    times, widths = quadrature(at, 32)

    def term(time: Array, width: Array) -> Array:
        return width[:, None] * jnp.exp(-population.cumulative_hazard(time[:, None]))

    return sum_of(term, times.T, widths.T).T


class Lifetimes(NamedTuple):
    """A cohort, each row's `expected_lifetime` [n, T], and the rows [n] that were followed from time 0."""

    cohort: Cohort
    expected: Array
    from_start: Array
    start: dict[str, PyTree]


@dataclass(frozen=True)
class LifeLost:
    """`estimator(lifetimes, weight)`: [3, T, G] the life lost, and the expected and observed RMST.

    Late entrants are survivors, so the expected curve is that of those who were there at the start.
    """

    censoring: bool = False

    @traceable
    def __call__(self, data: Lifetimes, weight: Array) -> Estimate:
        cohort = data.cohort._replace(start=data.start)
        cohort, fits = with_censoring(cohort, weight, Weighting(censoring=self.censoring))
        at_risk, events = cohort.group_sums(partial(counts, cohort.sets), weight)
        observed = read_curves(cohort, survival_from_hazards(divide(events, at_risk)), "rmst")
        starters = cohort.member * (weight * data.from_start)[:, None]
        expected = divide(matmul(data.expected.T, starters), jnp.sum(starters, axis=0))
        value = jnp.stack([expected - observed, expected, observed])
        return conclude(value, fits, failures=group_failures(cohort, weight * data.from_start))
