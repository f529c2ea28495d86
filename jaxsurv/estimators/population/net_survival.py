"""Survival and mortality against a life table, from sums over risk sets (Pavlič 2018).

Sources: Pohar Perme, Stare and Estève (2012); Ederer et al. (1959, 1961); Sasieni and Brentnall
(2017); Cronin and Feuer (2000); Grafféo et al. (2016).
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arrays import EitherArray, divide, matmul, namespace
from jaxsurv.core.estimate import Estimate, Status, conclude
from jaxsurv.core.life_table import Population
from jaxsurv.core.linalg import independent_groups
from jaxsurv.core.meshes import on_any_mesh, traceable
from jaxsurv.core.moving_sums import Timeline, moving_sums, timeline
from jaxsurv.core.padding import TIGHT, Padding
from jaxsurv.core.product_limit import survival_from_hazards
from jaxsurv.core.promotion import promoting
from jaxsurv.core.recurrence import running_sum, shift
from jaxsurv.core.risk_sets import event_sums, risk_sums
from jaxsurv.core.scatter import scatter_sums
from jaxsurv.core.solver import Solution
from jaxsurv.estimators.nuisance.censoring import fit_censoring
from jaxsurv.estimators.nuisance.follow_up import FollowUp


class NetData(NamedTuple):
    """n patients in G groups. Build it with `net_data`.

    Attributes:
        member: [n, G] group indicators.
        standard: the same people in a standard population, for Sasieni-Brentnall weights; or None.
        rows: the follow-up that holds a model of censoring, or None.
        ages: for Brenner's weights, or None.
    """

    line: Timeline
    population: Population
    member: Array
    standard: Population | None
    rows: FollowUp | None = None
    ages: "AgeClasses | None" = None


class AgeClasses(NamedTuple):
    """Each row's class [n], the standard's shares [C], and the rows [n] that show a group's own."""

    code: EitherArray
    shares: EitherArray
    counted: EitherArray

    def weights(self, member: Array, weight: Array) -> Array:
        """[n] the standard's share of a row's class over its group's (Brenner et al. 2004)."""
        by_group = member * (weight * self.counted)[:, None]
        sizes = scatter_sums(by_group, jnp.asarray(self.code), len(self.shares))
        ratio = divide(self.shares[:, None] * jnp.sum(sizes, axis=0), sizes)
        return jnp.sum(ratio[self.code] * member, axis=1)


def _standardised(data: NetData, weight: Array) -> Array:
    return weight if data.ages is None else weight * data.ages.weights(data.member, weight)


@on_any_mesh
@promoting
def net_data(
    time: ArrayLike,
    event: ArrayLike,
    population: Population,
    *,
    at: ArrayLike,
    group: ArrayLike | None = None,
    groups: int = 1,
    standard: Population | None = None,
    nodes: int | EitherArray = 48,
    rows: FollowUp | None = None,
    entry: ArrayLike | None = None,
    padding: Padding = TIGHT,
) -> NetData:
    """Prepare a `NetData`; `group` holds codes below `groups`, and `nodes` is as in `timeline`.

    Time and the life lines start at diagnosis, whatever a row's `entry`.

    Example:
        >>> age, date, sex = np.full(4, 70.0), np.full(4, 2000.0), np.zeros(4, int)
        >>> population = core.Population(jaxsurv.life_table("slovenia"), age, date, sex)
        >>> time, event = np.array([1.0, 2.0, 3.0, 4.0]), np.array([1, 0, 1, 0])
        >>> data = estimators.net_data(time, event, population, at=3.0)
        >>> np.asarray(estimators.NetSurvival()(data, np.ones(4)).value, float).round(3).tolist()
        [[0.399]]
    """
    xp, line = namespace(time, group), timeline(time, event, at, nodes, entry, padding)
    codes = xp.zeros(len(line.sets.exit), int) if group is None else xp.asarray(group)
    return NetData(line, population, codes[:, None] == xp.arange(groups), standard, rows)


class _Increments(NamedTuple):
    """For each slot and group [m, G], under a method's weights.

    Attributes:
        at_risk: at the slot's time; `mean_at_risk` is the mean since the slot before.
        deaths: their weights summed; `squares` has the squared weights.
        expected: the population's cumulative hazard since the slot before.
        fits: of any model of censoring.
    """

    at_risk: Array
    mean_at_risk: Array
    deaths: Array
    squares: Array
    expected: Array
    fits: dict[str, Solution]


def _increments(data: NetData, weight: Array, inverse_weights: bool) -> _Increments:
    line, by_group = data.line, data.member * _standardised(data, weight)[:, None]
    cumulative = data.population.cumulative_hazard(line.nodes[:, None])
    censoring = None if data.rows is None else fit_censoring(data.rows, weight, line.nodes[-1])
    if not inverse_weights and censoring is None:
        at_risk = mean = risk_sums(line.sets, by_group)
        own, accrued = jnp.ones_like(weight), moving_sums(line, cumulative, by_group)
        expected = divide(accrued.growth, at_risk)
    else:
        exponent = cumulative * inverse_weights
        if data.standard is not None:
            exponent -= data.standard.cumulative_hazard(line.nodes[:, None])
        factor = jnp.exp(
            exponent if censoring is None else exponent + censoring.log_weights(line.nodes)
        )
        at_risk, growth, own = moving_sums(line, factor, by_group)
        mean = at_risk - growth / 2
        if data.standard is None and censoring is None:
            # The weights grow at the population hazard, so its integral is their log ratio.
            expected = jnp.log1p(jnp.where(at_risk > 0, divide(growth, at_risk - growth), 0))
        else:
            steps = jnp.diff(cumulative, axis=0) * (factor[1:] + factor[:-1]) / 2
            accrued = moving_sums(line, jnp.pad(running_sum(steps), ((1, 0), (0, 0))), by_group)
            expected = divide(accrued.growth, jnp.where(at_risk > 0, mean, 0))
    deaths = by_group * own[:, None]
    return _Increments(
        at_risk,
        mean,
        event_sums(line.sets, deaths),
        event_sums(line.sets, deaths**2),
        expected,
        {} if censoring is None else censoring.fits,
    )


def _empty(data: NetData, weight: Array) -> dict[Status, Array]:
    return {Status.EMPTY_GROUP: jnp.any(jnp.sum(data.member * weight[:, None], axis=0) <= 0)}


@traceable
@promoting
def expected_survival(population: Population, member: Array, weight: Array, at: Array) -> Array:
    """[T, G] the mean survival that the table gives each group, whatever their follow-up.

    Example:
        >>> age, date, sex = np.full(4, 70.0), np.full(4, 2000.0), np.zeros(4, int)
        >>> population = core.Population(jaxsurv.life_table("slovenia"), age, date, sex)
        >>> np.asarray(
        ...     estimators.expected_survival(
        ...         population, np.ones((4, 1)), np.ones(4), np.array([5.0])
        ...     ),
        ...     float,
        ... ).round(3).tolist()
        [[0.893]]
    """
    by_group = member * weight[:, None]
    return divide(
        matmul(jnp.exp(-population.cumulative_hazard(at[:, None])), by_group), by_group.sum(axis=0)
    )


@dataclass(frozen=True)
class NetSurvival:
    """`estimator(net_data, weight)`: [T, G] by "pohar_perme", "ederer2" or "ederer1"."""

    method: str = "pohar_perme"

    @traceable
    @promoting
    def __call__(self, data: NetData, weight: Array) -> Estimate:
        if self.method not in ("pohar_perme", "ederer1", "ederer2"):
            raise ValueError(
                f"method must be 'pohar_perme', 'ederer1' or 'ederer2', not {self.method!r}"
            )
        line, found = data.line, _increments(data, weight, self.method == "pohar_perme")
        survival = survival_from_hazards(jnp.minimum(divide(found.deaths, found.at_risk), 1))
        if self.method == "ederer1":
            if line.sets.entry is not None:
                raise ValueError("the Ederer I method does not allow for delayed entry")
            final = _standardised(data, weight)
            expected = expected_survival(data.population, data.member, final, line.at)
            value, curve = survival[line.at_slot] / expected, {}
        else:
            net = survival * jnp.exp(running_sum(found.expected))
            value, curve = net[line.at_slot], {"time": line.sets.time, "net": net}
        log_variance = running_sum(divide(found.squares, found.at_risk**2))
        details = {**curve, "log_variance": log_variance}
        return conclude(value, found.fits, details, _empty(data, weight))

    @promoting
    def classic_covariance(self, data: NetData, weight: Array, estimate: Estimate) -> Array:
        """From the optional variation of the cumulative excess hazard, sum of (w dN / Y)²."""
        slot, value = data.line.at_slot, estimate.value
        shared = estimate.details["log_variance"][jnp.minimum(slot, slot[:, None])]
        return independent_groups((shared * value * value[:, None]).transpose(2, 0, 1))


@traceable
@promoting
def crude_mortality(data: NetData, weight: Array) -> Estimate:
    """[T, G, 2] the real-world probabilities of dying of the disease, and of other causes.

    Example:
        >>> age, date, sex = np.full(4, 70.0), np.full(4, 2000.0), np.zeros(4, int)
        >>> population = core.Population(jaxsurv.life_table("slovenia"), age, date, sex)
        >>> time, event = np.array([1.0, 2.0, 3.0, 4.0]), np.array([1, 0, 1, 0])
        >>> data = estimators.net_data(time, event, population, at=3.0)
        >>> np.asarray(estimators.crude_mortality(data, np.ones(4)).value, float).round(3).tolist()
        [[[0.573, 0.052]]]
    """
    found = _increments(data, weight, False)
    survival = survival_from_hazards(divide(found.deaths, found.at_risk))
    other = running_sum(shift(survival, 1) * found.expected)
    curves = jnp.stack([1 - survival - other, other], axis=-1)
    details = {"time": data.line.sets.time, "incidence": curves}
    return conclude(curves[data.line.at_slot], found.fits, details, _empty(data, weight))


@dataclass(frozen=True)
class NetLogRank:
    """`estimator(net_data, weight)`: observed less expected excess deaths in each of `groups`.

    The data's groups are stratum by stratum, each with these `groups` in turn.
    """

    groups: int = 2

    @traceable
    @promoting
    def __call__(self, data: NetData, weight: Array) -> Estimate:
        found = _increments(data, weight, True)

        def by_stratum(values: Array) -> Array:
            return values.reshape(len(values), -1, self.groups)

        def share(at_risk: Array) -> Array:
            return divide(by_stratum(at_risk), by_stratum(at_risk).sum(axis=-1, keepdims=True))

        def surplus(deaths: Array, at_risk: Array) -> Array:
            total = by_stratum(deaths).sum(axis=-1, keepdims=True)
            return jnp.sum(by_stratum(deaths) - share(at_risk) * total, axis=(0, 1))

        mean = jnp.where(found.at_risk > 0, found.mean_at_risk, 0)
        value = surplus(found.deaths, found.at_risk) - surplus(found.expected * mean, mean)
        shares, squares = (
            x.reshape(-1, self.groups) for x in (share(found.at_risk), found.squares)
        )
        cross = matmul(shares.T, squares)
        spread = (
            matmul(shares.T * squares.sum(axis=1), shares)
            + jnp.diag(squares.sum(axis=0))
            - cross
            - cross.T
        )
        return conclude(value, found.fits, {"covariance": spread})

    @promoting
    def classic_covariance(self, data: NetData, weight: Array, estimate: Estimate) -> Array:
        """The covariance of Grafféo et al. (2016)."""
        return estimate.details["covariance"]
