"""Marginal relative survival from pseudo-values, and its regression (Pavlič 2018, chapter 3)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arrays import (
    EitherArray,
    divide,
    floating,
    matmul,
    namespace,
    weighted_mean,
    with_intercept,
)
from jaxsurv.core.estimate import Estimate, Status, conclude
from jaxsurv.core.glm import LINKS, fit_mean
from jaxsurv.core.life_table import Population
from jaxsurv.core.meshes import on_any_mesh, traceable
from jaxsurv.core.padding import TIGHT, Padding
from jaxsurv.core.product_limit import survival_from_hazards
from jaxsurv.core.promotion import promoting
from jaxsurv.core.pseudo import pseudo_values
from jaxsurv.core.risk_sets import RiskSets, at_slot, event_sums, risk_sets, risk_sums, slot_sums
from jaxsurv.core.solver import Solution
from jaxsurv.estimators.nuisance.follow_up import FollowUp
from jaxsurv.estimators.nuisance.responses import Responses, responses


class PseudoData(NamedTuple):
    """n patients in G groups. Build it with `pseudo_data`.

    Attributes:
        halves: [n] the censored rows that count half in their last slot; None for exact times.
        at: [T] the horizons, and `clock` [T] the same on the scale of the risk sets.
        covariates: [n, p] for `NetRegression`, or None.
        unit: the weight of one observation.
        rows: the follow-up that holds a model of censoring, whose strata lie within the groups; or
            None.
        padding: how the arrays are padded.
    """

    sets: RiskSets
    halves: Array | None
    population: Population
    member: Array
    at: Array
    clock: Array
    covariates: EitherArray | None
    unit: Array | float
    rows: FollowUp | None = None
    padding: Padding = TIGHT


@on_any_mesh
@promoting
def pseudo_data(
    time: ArrayLike,
    event: ArrayLike,
    population: Population,
    *,
    at: ArrayLike,
    group: ArrayLike | None = None,
    groups: int = 1,
    width: ArrayLike | None = None,
    covariates: EitherArray | None = None,
    unit: float = 1.0,
    rows: FollowUp | None = None,
    padding: Padding = TIGHT,
) -> PseudoData:
    """Prepare a `PseudoData`.

    With `width`, a time says only which interval [k width, (k + 1) width) it is in, the life-table
    estimator replaces Kaplan-Meier, and each of `at` should be a multiple of the width.

    Example:
        >>> age, date, sex = np.full(4, 70.0), np.full(4, 2000.0), np.zeros(4, int)
        >>> population = core.Population(jaxsurv.life_table("slovenia"), age, date, sex)
        >>> time, event = np.array([1.0, 2.0, 3.0, 4.0]), np.array([1, 0, 1, 0])
        >>> data = estimators.pseudo_data(time, event, population, at=3.0)
        >>> np.asarray(estimators.PseudoNetSurvival()(data, np.ones(4)).value, float).round(3).tolist()
        [[0.399]]
    """
    xp = namespace(time, event, at, group, width)
    times, horizons = xp.asarray(time, float), xp.atleast_1d(xp.asarray(at, float))
    clock = horizons
    if width is not None:  # whole numbers of intervals compare exactly
        times, clock = xp.floor(times / width + 1e-6) + 1, xp.round(horizons / width)
    sets, halves = risk_sets(times, event, padding=padding), None
    if width is not None:
        halves = ~sets.event & (xp.append(sets.time, -1)[sets.exit] == times)
    codes = xp.zeros(len(times), int) if group is None else xp.asarray(group)
    return PseudoData(
        sets,
        halves,
        population,
        codes[:, None] == xp.arange(groups),
        horizons,
        clock,
        None if covariates is None else floating(covariates),
        unit,
        rows,
        padding,
    )


def _modelled(data: PseudoData, weight: Array) -> Responses:
    """The pseudo-values [n, T] under the data's model of censoring."""
    if data.rows is None or data.halves is not None:
        raise ValueError("a model of censoring needs exact times")
    return responses(data.rows, weight, data.at, "survival", "pseudo")


def _by_group(data: PseudoData, weight: Array, function: Callable[[Array, Array], Array]) -> Array:
    """Stack `function(weights of a group, its pseudo-values [n, T])`, a group at a time."""

    def one(member: Array) -> Array:
        own = weight * member
        return function(
            own,
            pseudo_values(
                data.sets, own, data.clock, "survival", unit=data.unit, halves=data.halves
            ),
        )

    return jax.lax.map(one, jnp.asarray(data.member).T)


def _inverse_survival(data: PseudoData) -> Array:
    return jnp.exp(data.population.cumulative_hazard(data.at[:, None])).T


@dataclass(frozen=True)
class PseudoNetSurvival:
    """`estimator(pseudo_data, weight)`: [T, G] the mean of pseudo-values over population survival.

    Attributes:
        approximate: the classic variance is equation 3.11, not 3.9.
    """

    approximate: bool = False

    @traceable
    @promoting
    def __call__(self, data: PseudoData, weight: Array) -> Estimate:
        inverse = _inverse_survival(data)
        fits: dict[str, Solution]
        if data.rows is None:
            means = _by_group(
                data, weight, lambda own, pseudo: weighted_mean(pseudo * inverse, own)
            )
            value, fits = means.T, {}
        else:
            (pseudo, _, fits), by_group = _modelled(data, weight), data.member * weight[:, None]
            value = divide(matmul((pseudo * inverse).T, by_group), by_group.sum(axis=0))
        empty = jnp.any(jnp.sum(data.member * weight[:, None], axis=0) <= 0)
        return conclude(value, fits, failures={Status.EMPTY_GROUP: empty})

    @promoting
    def classic_covariance(self, data: PseudoData, weight: Array, estimate: Estimate) -> Array:
        """Pavlič's variance at each time; she gives no covariance between times."""
        inverse = _inverse_survival(data)
        variance = _by_group(
            data, weight, lambda own, pseudo: self._variance(data, inverse, own, pseudo)
        )
        return jnp.diag(variance.T.ravel())

    def _variance(self, data: PseudoData, inverse: Array, weight: Array, pseudo: Array) -> Array:
        """In a slot, leaving a row out has one of four effects, so sums over pairs factorise."""
        sets, size = data.sets, jnp.sum(weight)
        halves = jnp.zeros_like(sets.event) if data.halves is None else data.halves

        def by_kind(values: Array) -> Array:
            """[m, 4, T] sums over the rows that survive, die, count half, or are gone."""
            values = weight[:, None] * values
            at_risk, dying = risk_sums(sets, values), event_sums(sets, values)
            half = slot_sums(sets, sets.exit, halves[:, None] * values)
            return jnp.stack(
                [at_risk - dying - half, dying, half, values.sum(axis=0) - at_risk], axis=1
            )

        present, dies = (
            jnp.array(x, weight.dtype)[:, None] for x in ([1, 1, 0.5, 0], [0, 1, 0, 0])
        )
        kinds = by_kind(jnp.ones_like(weight)[:, None])
        at_risk, deaths = jnp.sum(present * kinds, axis=1, keepdims=True), kinds[:, 1:2]
        survivors = at_risk - deaths
        reduced = jnp.maximum(survivors - present + dies, 0)
        counted = (sets.time[:, None] <= data.clock)[:, None]
        steps = jnp.sum(counted[:, 0], axis=0) - 1
        whole = at_slot(
            survival_from_hazards(divide(deaths, at_risk)[:, 0, 0]),
            jnp.where(steps < 0, len(deaths), steps),
            1,
        )
        # (n - 1) / n times each row's leave-one-out survival.
        without = whole - pseudo / size

        def over_slots(terms: Array) -> Array:
            return jnp.sum(counted * terms, axis=(0, 1))

        if self.approximate:
            return (
                whole**2 * over_slots(divide(deaths, at_risk * survivors) * by_kind(inverse**2))
                - 2
                * whole
                * over_slots(
                    divide(deaths * (at_risk - present), at_risk**2 * reduced)
                    * by_kind(inverse**2 * without)
                )
                + over_slots(
                    divide(deaths - dies, (at_risk - present) * reduced)
                    * by_kind((inverse * without) ** 2)
                )
            )
        ratio = divide(survivors, reduced)
        first, second = (
            ratio * by_kind(inverse * without),
            ratio**2 * by_kind((inverse * without) ** 2),
        )
        gap = whole * jnp.sum(weight[:, None] * inverse, axis=0) - first.sum(axis=1, keepdims=True)
        # Completing the square in equation 3.9 avoids subtracting terms n² times the size of the result.
        inner = at_risk * gap**2 + jnp.sum(
            present * (2 * gap * first + second), axis=1, keepdims=True
        )
        return over_slots(divide(deaths, at_risk**2 * survivors) * inner)


@dataclass(frozen=True)
class NetRegression:
    """`estimator(pseudo_data, weight)`: coefficients [1 + p] of net survival at the one horizon.

    With the "cloglog" link the model is for 1 - net survival, so that coefficients are log ratios of
    cumulative excess hazards. Pseudo-values are formed within the data's groups; or, if its `rows` have
    delayed entry, among all and with the weights of `core.pseudo.entry_weights`.
    """

    link: str = "cloglog"

    @traceable
    @promoting
    def __call__(self, data: PseudoData, weight: Array) -> Estimate:
        if data.covariates is None:
            raise ValueError("this estimator needs pseudo_data(..., covariates=...)")
        fits: dict[str, Solution]
        if data.rows is not None and data.rows.entry is not None:
            values, factor, fits = responses(
                data.rows, weight, data.at, "survival", "weighted_pseudo"
            )
            pseudo, weight = values[:, 0], weight * factor[:, 0]
        elif data.rows is None:
            by_group = _by_group(data, weight, lambda _, values: values[:, 0])
            pseudo, fits = jnp.sum(data.member.T * by_group, axis=0), {}
        else:
            values, _, fits = _modelled(data, weight)
            pseudo = values[:, 0]
        ratio, design = pseudo * _inverse_survival(data)[:, 0], with_intercept(data.covariates)
        response = 1 - ratio if self.link == "cloglog" else ratio
        level = LINKS[self.link].forward(jnp.clip(weighted_mean(response, weight), 0.01, 0.99))
        fit = fit_mean(
            design,
            response,
            weight,
            link=self.link,
            start=jnp.zeros_like(design[0]).at[0].set(level),
            spare=data.padding.spare(design),
        )
        return conclude(fit.params, {**fits, "regression": fit})
