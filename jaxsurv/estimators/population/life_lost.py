"""Deaths and lifetimes beside those that a life table expects."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.arrays import EitherArray, PyTree, divide, matmul
from jaxsurv.core.curves import quadrature
from jaxsurv.core.estimate import Estimate, Status, conclude
from jaxsurv.core.life_table import Population
from jaxsurv.core.meshes import traceable
from jaxsurv.core.product_limit import survival_from_hazards
from jaxsurv.core.risk_sets import RiskSets, at_slot, counts
from jaxsurv.core.scatter import scatter_sums
from jaxsurv.core.series import sum_of
from jaxsurv.core.solver import first_guess
from jaxsurv.estimators.nuisance.censoring import CensoringModel
from jaxsurv.estimators.nuisance.cohort import Cohort, group_failures, read_curves
from jaxsurv.estimators.nuisance.entry import inverse_survival_to_entry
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


class PotentialFollowUp(NamedTuple):
    """When each of N patients would be followed if they lived, for Hakulinen's (1982) expected survival.

    Attributes:
        population: their lines through the life table.
        opens, closes: [N] the times between which they would be followed, but for censoring.
        member: [N, G] group indicators.
        rows: [n] which of them each row of the cohort is; N for padding.
        nodes: [J + 1] the times between which the expected hazard is taken to be constant.
        cell: [N] codes of group, date of diagnosis and age.
        uncensored: [J, C] each cell's probability of not having been censored, in each interval.
        sets: if only survivors entered the data, the patients' risk sets; otherwise None.
    """

    population: Population
    opens: EitherArray
    closes: EitherArray
    member: EitherArray
    rows: EitherArray
    nodes: EitherArray
    cell: EitherArray
    uncensored: EitherArray
    sets: RiskSets | None = None

    def under_weights(self, censoring: CensoringModel, weight: Array) -> Self:
        """With each cell counted as the cohort's censoring weights count it, for its rows' `weight` [n]."""
        cell, nodes = (
            at_slot(jnp.asarray(self.cell), jnp.asarray(self.rows)),
            jnp.asarray(self.nodes),
        )
        factor = jnp.exp(censoring.log_weights((nodes[1:] + nodes[:-1]) / 2))
        sums = scatter_sums(
            jnp.vstack([weight, factor * weight]).T, cell, self.uncensored.shape[1]
        ).T
        return self._replace(
            uncensored=self.uncensored * jnp.where(sums[0] > 0, divide(sums[1:], sums[0]), 1)
        )

    def expected_lifetime(self, weight: Array, at: Array) -> Array:
        """[T, G] the area under the curve that they would show if they died as the life table says."""
        by_group = self.member * weight[:, None]

        @jax.checkpoint
        def hazard(interval: tuple[Array, Array]) -> Array:
            limits, uncensored = interval
            followed = jnp.minimum(self.closes, limits[1]) - jnp.maximum(self.opens, limits[0])
            # Where no one would be followed, everyone stands in.
            share = jnp.maximum(followed * uncensored[self.cell] / (limits[1] - limits[0]), 1e-9)
            alive = matmul(
                share * jnp.exp(-self.population.cumulative_hazard(limits[:, None])), by_group
            )
            return jnp.log(alive[0] / alive[1])

        nodes = jnp.asarray(self.nodes)
        steps = jax.lax.map(
            hazard, (jnp.stack([nodes[:-1], nodes[1:]], axis=1), jnp.asarray(self.uncensored))
        )
        spent = jnp.clip(at[:, None] - nodes[:-1], 0, jnp.diff(nodes))[..., None]
        accrued = spent * steps / jnp.diff(nodes)[:, None]
        middle = jnp.exp(steps - jnp.cumsum(steps, axis=0) - accrued / 2)
        return jnp.sum(spent * middle * (1 + accrued**2 / 24), axis=1)


class Lifetimes(NamedTuple):
    """A cohort, each row's `expected_lifetime` [n, T], and the rows [n] that were followed from time 0.

    With `potential`, the weights and the expected lifetime are those of its patients.
    """

    cohort: Cohort
    expected: Array | None
    from_start: Array
    start: dict[str, PyTree]
    potential: PotentialFollowUp | None = None


@dataclass(frozen=True)
class LifeLost:
    """`estimator(lifetimes, weight)`: [3, T, G] the life lost, and the expected and observed RMST.

    The expected curve is that of those who were there at the start (Ederer I), or follows the
    `potential` follow-up where not everyone could be followed throughout.
    """

    censoring: bool = False

    @traceable
    def __call__(self, data: Lifetimes, weight: Array) -> Estimate:
        patients, everyone = data.potential, weight
        if patients is not None:
            weight = at_slot(everyone, jnp.asarray(patients.rows))
        cohort = data.cohort._replace(start=data.start)
        cohort, fits = with_censoring(cohort, weight, Weighting(censoring=self.censoring))
        at_risk, events = cohort.group_sums(partial(counts, cohort.sets), weight)
        observed = read_curves(cohort, survival_from_hazards(divide(events, at_risk)), "rmst")
        if patients is None:
            assert data.expected is not None
            starters = cohort.member * (weight * data.from_start)[:, None]
            expected = divide(matmul(data.expected.T, starters), jnp.sum(starters, axis=0))
        else:
            if patients.sets is not None:
                frailty = jnp.log(patients.population.cumulative_hazard(patients.nodes[-1]) + 1e-6)
                restoring, fits["entry"] = inverse_survival_to_entry(
                    patients.sets,
                    jnp.asarray(patients.member),
                    (frailty - jnp.mean(frailty))[:, None],
                    everyone,
                    cohort.unit,
                    first_guess(data.start, "entry"),
                    True,
                )
                everyone = everyone * restoring
            if cohort.loss is not None:
                patients = patients.under_weights(cohort.loss, weight)
            expected = patients.expected_lifetime(everyone, cohort.at.time)
        value = jnp.stack([expected - observed, expected, observed])
        return conclude(value, fits, failures=group_failures(cohort, weight * data.from_start))
