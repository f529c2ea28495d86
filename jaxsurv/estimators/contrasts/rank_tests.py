"""The scores of the log-rank test and of Gray's test, under weights that balance the groups.

Both are sums over event times of W (observed - expected), and both are divided by the total weight.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.arrays import divide, matmul
from jaxsurv.core.estimate import Estimate, conclude
from jaxsurv.core.linalg import weighted_gram
from jaxsurv.core.meshes import traceable
from jaxsurv.core.product_limit import (
    cause_counts,
    incidence_from_hazards,
    just_before,
    survival_from_hazards,
)
from jaxsurv.core.promotion import promoting
from jaxsurv.core.recurrence import running_sum
from jaxsurv.core.risk_sets import RiskSets, counts, risk_sums
from jaxsurv.core.series import sum_of
from jaxsurv.estimators.nuisance.cohort import Cohort, causes_of, group_failures
from jaxsurv.estimators.nuisance.weighting import Weighting, balance, refuse_classic, with_censoring


class _Table(NamedTuple):
    """In each slot, the groups' risk sets [m, G], and their events [m, G].

    The weight W [m] is `counted` times powers of `free`, the pooled probability of no event so far.
    """

    at_risk: Array
    events: Array
    counted: Array
    free: Array

    def importance(self, rho: float, gamma: float) -> Array:
        return self.counted * _power(self.free, rho) * _power(1 - self.free, gamma)

    @property
    def shares(self) -> Array:
        return divide(self.at_risk, jnp.sum(self.at_risk, axis=1, keepdims=True))

    @property
    def expected(self) -> Array:
        return self.shares * jnp.sum(self.events, axis=1, keepdims=True)


def _sets(data: Cohort) -> RiskSets:
    return data.sets if data.within is None else data.within


def _power(base: Array, exponent: float) -> Array:
    """A power whose derivative at 0 is finite."""
    if not exponent:
        return jnp.ones_like(base)
    return jnp.where(base > 0, jnp.where(base > 0, base, 1) ** exponent, 0)


@dataclass(frozen=True)
class _RankTest:
    weighting: Weighting = Weighting()
    rho: float | tuple[float, ...] = 0.0
    gamma: float | tuple[float, ...] = 0.0

    def _table(self, data: Cohort, weight: Array) -> _Table:
        raise NotImplementedError

    def _curves(self, data: Cohort, weight: Array) -> dict[str, Array]:
        raise NotImplementedError

    def _covariance(self, data: Cohort, final: Array, importance: Array) -> Array:
        raise NotImplementedError

    def _counted(self, data: Cohort, weight: Array, at_risk: Array) -> Array:
        sets = _sets(data)
        return (sets.time <= jnp.max(data.at.time)) * data.stabilising_factor(sets, weight, at_risk)

    def _importance(self, table: _Table) -> Array:
        """W [m]; or [K, m] if there are several pairs of powers."""
        if isinstance(self.rho, tuple) and isinstance(self.gamma, tuple):
            return jnp.stack([table.importance(*x) for x in zip(self.rho, self.gamma, strict=True)])
        return table.importance(self.rho, self.gamma)  # type: ignore[arg-type]

    @promoting
    def classic_covariance(self, data: Cohort, weight: Array, estimate: Estimate) -> Array:
        """The published covariance of the flattened scores, which takes any weights as known."""
        refuse_classic(self.weighting)
        final = weight * estimate.details["weight"]
        importance = self._importance(self._table(data, final))
        covariance = partial(self._covariance, data, final)
        if importance.ndim == 1:
            return covariance(importance)
        # It is a quadratic form in W, so the variances of sums give the covariances.
        count = len(importance)
        sums = jax.vmap(covariance)((importance[:, None] + importance).reshape(count**2, -1))
        sums = sums.reshape(count, count, *sums.shape[1:])
        own = sums[jnp.arange(count), jnp.arange(count)] / 4
        blocks = (sums - own[:, None] - own) / 2
        return blocks.transpose(0, 2, 1, 3).reshape(estimate.value.size, -1)

    @traceable
    @promoting
    def __call__(self, data: Cohort, weight: Array) -> Estimate:
        balancing = balance(data, weight, self.weighting)
        data, fits = with_censoring(data, weight, self.weighting)
        final = weight * balancing.weight
        table = self._table(data, final)
        importance = self._importance(table)
        shown = importance if importance.ndim == 1 else table.counted
        observed, expected = (matmul(shown, x) for x in (table.events, table.expected))
        details = {"observed": observed, "expected": expected, "time": data.sets.time}
        return conclude(
            matmul(importance, table.events - table.expected) / jnp.sum(final),
            balancing.fits | fits,
            details | self._curves(data, final) | balancing.details(data, weight),
            group_failures(data, weight),
        )


@dataclass(frozen=True)
class LogRank(_RankTest):
    """`estimator(cohort, weight)`: each group's excess of events [G], up to the last horizon.

    Attributes:
        rho, gamma: Fleming and Harrington's W = S^rho (1 - S)^gamma, where S is the pooled
            Kaplan-Meier curve of the stratum just before each time. Tuples of K give [K, G].
    """

    def _table(self, data: Cohort, weight: Array) -> _Table:
        sets = _sets(data)
        at_risk, events = data.group_sums(partial(counts, sets), weight, sets.time)
        pooled = divide(jnp.sum(events, axis=1), jnp.sum(at_risk, axis=1))
        free = just_before(survival_from_hazards(pooled, sets.starts), sets.starts)
        return _Table(at_risk, events, self._counted(data, weight, at_risk), free)

    def _curves(self, data: Cohort, weight: Array) -> dict[str, Array]:
        at_risk, events = data.group_sums(partial(counts, data.sets), weight)
        return {"survival": survival_from_hazards(divide(events, at_risk))}

    def _covariance(self, data: Cohort, final: Array, importance: Array) -> Array:
        """The hypergeometric covariance [G, G]; under weights, its form with them taken as known."""
        table = self._table(data, final)
        squares = risk_sums(_sets(data), data.member * final[:, None] ** 2)
        size, total = jnp.sum(table.at_risk, axis=1), jnp.sum(squares, axis=1)
        hazard, shares = divide(jnp.sum(table.events, axis=1), size), table.shares
        spread = importance**2 * hazard * (1 - hazard) * divide(size**2, size**2 - total)
        crossed = matmul((spread[:, None] * squares).T, shares)
        covariance = jnp.diag(matmul(spread, squares)) + weighted_gram(shares, spread * total)
        return (covariance - crossed - crossed.T) / jnp.sum(final) ** 2


class _Competing(NamedTuple):
    """The pieces of Gray's test, all [m, G] but for the pooled incidence [m] and its steps [m].

    Attributes:
        followed: those at risk over their survival: all who would be followed if no one had events.
    """

    table: _Table
    at_risk: Array
    others: Array
    before: Array
    after: Array
    followed: Array
    steps: Array
    incidence: Array


@dataclass(frozen=True)
class GrayTest(_RankTest):
    """`estimator(cohort, weight)`: each group's excess [G] of events of the first cause (Gray 1988).

    Those with a competing event stay in the risk sets. S in W is 1 less the pooled incidence.
    """

    def _pieces(self, data: Cohort, weight: Array) -> _Competing:
        sets = _sets(data)
        at_risk, by_cause = data.group_sums(
            partial(cause_counts, sets, causes_of(data)), weight, sets.time
        )
        events, others = by_cause[..., 0], jnp.sum(by_cause[..., 1:], axis=-1)
        after = survival_from_hazards(divide(events + others, at_risk), sets.starts)
        before = just_before(after, sets.starts)
        followed = divide(at_risk, before)
        spared = just_before(1 - running_sum(divide(events, followed), sets.starts), sets.starts)
        steps = divide(jnp.sum(events, axis=1), jnp.sum(followed, axis=1))
        incidence = running_sum(steps, sets.starts)
        free = just_before(1 - incidence, sets.starts)
        table = _Table(followed * spared, events, self._counted(data, weight, at_risk), free)
        return _Competing(table, at_risk, others, before, after, followed, steps, incidence)

    def _table(self, data: Cohort, weight: Array) -> _Table:
        return self._pieces(data, weight).table

    def _curves(self, data: Cohort, weight: Array) -> dict[str, Array]:
        at_risk, events = data.group_sums(partial(cause_counts, data.sets, causes_of(data)), weight)
        return {"incidence": incidence_from_hazards(divide(events, at_risk[..., None]))}

    def _covariance(self, data: Cohort, final: Array, importance: Array) -> Array:
        """Gray's covariance [G, G] (his 2.10), for weights that count subjects; otherwise NaN."""
        found, starts = self._pieces(data, final), _sets(data).starts
        total, tied = jnp.sum(found.followed, axis=1), jnp.sum(found.table.events, axis=1)
        shares, spared = divide(found.followed, total[:, None]), 1 - found.incidence
        hazard = divide(found.steps, just_before(spared, starts))

        def from_group(
            own: Array, followed: Array, at_risk: Array, others: Array, before: Array, after: Array
        ) -> Array:
            direct = (importance * followed)[:, None] * (own - shares)
            accrued = direct * hazard[:, None]
            later = running_sum(accrued, starts, reverse=True) - accrued
            ratio = divide(spared, after)[:, None]
            first = direct + jnp.where(after[:, None] > 0, 1 - ratio, 1) * later
            first_mass = divide(found.steps, followed) * _untied(tied, total * before)
            other_mass = divide(others, followed**2) * _untied(others, at_risk)
            return weighted_gram(first, first_mass) + weighted_gram(ratio * later, other_mass)

        columns = (found.followed, found.at_risk, found.others, found.before, found.after)
        identity = jnp.eye(shares.shape[1], dtype=shares.dtype)
        covariance = sum_of(from_group, identity, *(each.T for each in columns))
        return jnp.where(jnp.all(final % 1 == 0), covariance / jnp.sum(final) ** 2, jnp.nan)


def _untied(events: Array, at_risk: Array) -> Array:
    """The finite-population factor for several `events` at one time."""
    return 1 - jnp.where(events > 1, divide(events - 1, at_risk - 1), 0)
