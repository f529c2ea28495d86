"""Additive models: hazard = population hazard + baseline(t) exp(xβ) (Pavlič 2018, 4.1)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core import loops
from jaxsurv.core.arrays import PyTree, divide, linear_predictor, matmul, namespace
from jaxsurv.core.estimate import Estimate, conclude
from jaxsurv.core.life_table import Population
from jaxsurv.core.linalg import invert_symmetric
from jaxsurv.core.meshes import on_any_mesh, traceable
from jaxsurv.core.padding import TIGHT, Padding
from jaxsurv.core.promotion import promoting
from jaxsurv.core.recurrence import running_sum, shift
from jaxsurv.core.risk_sets import RiskSets, event_sums, risk_sets, risk_sums, sum_while_at_risk
from jaxsurv.core.scatter import scatter_sums
from jaxsurv.core.series import sum_of
from jaxsurv.core.solver import find_root, minimise

_EM_STEPS = 40
# A hundredth of a death in each smoothing window keeps the baseline above 0 where patients are cured.
_PRIOR_DEATHS = 0.01


class ExcessData(NamedTuple):
    """n patients followed to the last of J + 1 `breaks`. Build it with `excess_data`.

    Attributes:
        time: [n] exit times, and `interval` [n] the interval that each is in.
        entry: [n] entry times, or None.
        member: [n, S] the strata, which each have a baseline; or None.
        varying: [n, q] the columns whose effects are linear in each interval's `clock` [J]; or None.
        padding: how the arrays are padded.
    """

    sets: RiskSets
    time: Array
    interval: Array
    breaks: Array
    population: Population
    covariates: Array
    start: dict[str, PyTree]
    entry: Array | None = None
    member: Array | None = None
    varying: Array | None = None
    clock: Array | None = None
    padding: Padding = TIGHT


@on_any_mesh
@promoting
def excess_data(
    time: ArrayLike,
    event: ArrayLike,
    population: Population,
    covariates: ArrayLike,
    breaks: ArrayLike,
    entry: ArrayLike | None = None,
    padding: Padding = TIGHT,
) -> ExcessData:
    """Prepare an `ExcessData`; `breaks` begins at 0.

    Example:
        >>> age, date, sex = np.full(4, 70.0), np.full(4, 2000.0), np.zeros(4, int)
        >>> population = core.Population(jaxsurv.life_table("slovenia"), age, date, sex)
        >>> time, event = np.array([1.0, 2.0, 3.0, 4.0]), np.array([1, 0, 1, 0])
        >>> data = estimators.excess_data(time, event, population, np.zeros((4, 0)), np.array([0.0, 4.0]))
        >>> np.asarray(np.exp(estimators.PiecewiseExcess()(data, np.ones(4)).value), float).round(
        ...     3
        ... ).tolist()
        [0.18]
    """
    xp = namespace(time, event, covariates, breaks, entry)
    edges, times = xp.asarray(breaks, float), xp.asarray(time, float)
    exits = xp.minimum(times, edges[-1])
    interval = xp.clip(xp.searchsorted(edges, exits) - 1, 0, len(edges) - 2)
    entries = None if entry is None else xp.minimum(xp.asarray(entry, float), exits)
    sets = risk_sets(
        exits, (xp.asarray(event) != 0) & (times <= edges[-1]), entry=entries, padding=padding
    )
    design = xp.asarray(covariates, float)
    return ExcessData(
        sets, exits, interval, edges, population, design, {}, entries, padding=padding
    )


def _exposure(data: ExcessData, values: Array) -> Array:
    """[J] the sum over rows of `values` times the time spent in each interval."""
    if data.entry is not None:
        entered = jnp.maximum(data.entry, 0)
        interval = jnp.clip(jnp.searchsorted(data.breaks, entered) - 1, 0, len(data.breaks) - 2)
        whole = data._replace(entry=None)
        return _exposure(whole, values) - _exposure(
            whole._replace(time=entered, interval=interval), values
        )
    ending = scatter_sums(
        jnp.stack([values, values * (data.time - data.breaks[data.interval])], axis=1),
        data.interval,
        len(data.breaks) - 1,
    )
    return ending[:, 1] + jnp.diff(data.breaks) * shift(
        running_sum(ending[:, 0], reverse=True), 0, reverse=True
    )


def _parts(params: Array, data: ExcessData) -> tuple[Array, Array]:
    """Each row's relative excess hazard [n], and the baseline [J] or [1]."""
    size = data.covariates.shape[1]
    baseline = jnp.broadcast_to(jnp.exp(params[size:]), len(data.breaks) - 1)
    return jnp.exp(linear_predictor(data.covariates, params[:size])), baseline


def _loss(params: Array, args: tuple[ExcessData, Array, Array]) -> Array:
    data, weight, background = args
    if data.member is not None or data.varying is not None:
        return _general_loss(params, data, weight, background)
    risk, baseline = _parts(params, data)
    total = jnp.where(data.sets.event, background + risk * baseline[data.interval], 1)
    return matmul(baseline, _exposure(data, weight * risk)) - jnp.sum(weight * jnp.log(total))


def _levels(data: ExcessData) -> int:
    return (len(data.breaks) - 1) * (1 if data.member is None else data.member.shape[1])


def _general_loss(params: Array, data: ExcessData, weight: Array, background: Array) -> Array:
    """The same with strata or effects that change, an interval at a time."""
    size, count = data.covariates.shape[1], len(data.breaks) - 1
    effects, levels, slopes = jnp.split(params, [size, size + _levels(data)])
    member = jnp.ones_like(weight)[:, None] if data.member is None else data.member
    trend = 0 if data.varying is None else linear_predictor(data.varying, slopes)
    predictor, entry = (
        linear_predictor(data.covariates, effects),
        0 if data.entry is None else data.entry,
    )

    def in_interval(index: Array, level: Array, clock: Array) -> Array:
        rate = jnp.exp(predictor + matmul(member, level) + trend * clock)
        low, high = data.breaks[index], data.breaks[index + 1]
        spent = jnp.clip(data.time, low, high) - jnp.clip(entry, low, high)
        total = jnp.where(data.sets.event & (data.interval == index), background + rate, 1)
        return jnp.sum(weight * (rate * spent - jnp.log(total)))

    clock = jnp.zeros(count, weight.dtype) if data.clock is None else data.clock
    return sum_of(in_interval, jnp.arange(count), levels.reshape(-1, count).T, clock)


def _spare(data: ExcessData, levels: int) -> Array:
    return jnp.pad(data.padding.spare(data.covariates), (0, levels))


def _first_guess(data: ExcessData, weight: Array, levels: int) -> Array:
    """No effects, and half the deaths as excess."""
    level = jnp.log(jnp.sum(weight * data.sets.event) / jnp.sum(_exposure(data, weight)) / 2)
    return jnp.concatenate([jnp.zeros_like(data.covariates[0]), jnp.full(levels, level)])


@dataclass(frozen=True)
class PiecewiseExcess:
    """`estimator(excess_data, weight)`: effects [p], log baseline hazards [S J], and slopes [q].

    The model is that of Estève et al. (1990).
    """

    @traceable
    @promoting
    def __call__(self, data: ExcessData, weight: Array) -> Estimate:
        slopes = 0 if data.varying is None else data.varying.shape[1]
        guess = jnp.pad(_first_guess(data, weight, _levels(data)), (0, slopes))
        fit = minimise(
            _loss,
            data.start.get("excess hazard", guess),
            (data, weight, data.population.hazard(data.time)),
            spare=_spare(data, _levels(data) + slopes),
        )
        return conclude(fit.params, {"excess hazard": fit})

    @promoting
    def classic_covariance(self, data: ExcessData, weight: Array, estimate: Estimate) -> Array:
        """The inverse of the observed information."""
        args = (data, weight, data.population.hazard(data.time))
        return invert_symmetric(jax.hessian(_loss)(estimate.value, args))[0]


@dataclass(frozen=True)
class EmExcess:
    """`estimator(excess_data, weight)`: the same for the model of Pohar Perme, Henderson and Stare (2009).

    The E step gives each death its probability of being an excess one, from a kernel-smoothed
    baseline; the M step is a Cox model of those fractional deaths. EM brings the two near their
    fixed point and Newton's method finds it, so that it can be differentiated.

    Attributes:
        bandwidth: the half-width of the Epanechnikov kernel, as a share of the intervals. Let these
            hold equal numbers of deaths, and the kernel is narrow where deaths are many.
    """

    bandwidth: float = 0.15

    def _equations(self, params: Array, args: tuple[ExcessData, Array, Array]) -> Array:
        data, weight, background = args
        sets, (risk, baseline) = data.sets, _parts(params, data)
        excess = risk * baseline[data.interval]
        deaths = weight * sets.event * excess / (excess + background)
        hazard = divide(event_sums(sets, deaths), risk_sums(sets, weight * risk))
        score = matmul(deaths - weight * risk * sum_while_at_risk(sets, hazard), data.covariates)

        place = np.arange(len(baseline)) / len(baseline)
        kernel = jnp.asarray(
            np.maximum(1 - ((place[:, None] - place) / self.bandwidth) ** 2, 0), risk.dtype
        )
        prior = _PRIOR_DEATHS * lax.stop_gradient(jnp.sum(weight) / jnp.sum(weight > 0))
        smoothed = matmul(kernel, scatter_sums(deaths, data.interval, len(baseline))) + prior
        return jnp.concatenate(
            [score, jnp.log(smoothed / matmul(kernel, _exposure(data, weight * risk)) / baseline)]
        )

    @traceable
    @promoting
    def __call__(self, data: ExcessData, weight: Array) -> Estimate:
        args, size = (data, weight, data.population.hazard(data.time)), data.covariates.shape[1]
        start = data.start.get("excess hazard")
        if start is None:
            frozen = lax.stop_gradient(args)
            constant = minimise(_loss, _first_guess(*frozen[:2], 1), frozen, spare=_spare(data, 1))
            guess = _first_guess(*frozen[:2], len(data.breaks) - 1)
            guess = guess.at[:size].set(jnp.where(constant.converged, constant.params[:size], 0))
            start = loops.fori_loop(
                0, _EM_STEPS, lambda _, x: x.at[size:].add(self._equations(x, frozen)[size:]), guess
            )
        fit = find_root(self._equations, start, args, spare=_spare(data, len(data.breaks) - 1))
        return conclude(fit.params, {"excess hazard": fit})
