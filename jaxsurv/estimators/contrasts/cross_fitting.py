"""The doubly robust estimator with learned models, each used on rows that it was not trained on.

A row's score is its predicted curve S(t | x), less its weighted residual U(t), where

    dU = -λ U dt + (dN - Y λ dt) / G,

λ is the outcome model's hazard and G the probability of remaining uncensored. That is the efficient
influence function, so the scores' own spread is the variance, and no model is differentiated
(Chernozhukov et al. 2018; Westling et al. 2024). Both hazards are constant within short intervals,
where U has a closed form.

Under competing risks, a cause with the share π of the hazard has an incidence that grows by -π dS, and a
residual that grows by π dU + (dN of that cause - π dN) / G.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core import loops
from jaxsurv.core.arrays import PyTree, divide, down_rows, matmul, weighted_mean, weighted_quantile
from jaxsurv.core.estimate import Estimate, Status, conclude
from jaxsurv.core.meshes import traceable
from jaxsurv.core.promotion import promoting
from jaxsurv.estimators.nuisance.cohort import Cohort, Target, of_own_group, outcome_design, rows_of
from jaxsurv.estimators.nuisance.learners import (
    Learner,
    LearnerLike,
    Penalised,
    as_learner,
    network,
    trained_predictions,
)
from jaxsurv.estimators.nuisance.weighting import Weighting, capped, inverse_probability

# A learned probability of an exposure, or of remaining uncensored, is held above this.
FLOOR = 0.01
_QUANTILES, _PERIODS = 16, 3
# Tied events get an interval this short to themselves, as a share of the horizon; censorings the next.
_INSTANT = 1e-5
_LARGEST_LOG_RATIO = 8.0


class CrossFit(NamedTuple):
    """Each of n rows' part in T estimates for G groups. Build it with `cross_fit`.

    Attributes:
        predicted, residual: [n, T, G] the outcome model's target, and the row's weighted residual;
            under K competing causes [n, T, G, K].
        population: [n] how much each row counts in the estimand's population.
        balancing: [n, G] its balancing weight, in its own group.
        details: by-products, as in an `Estimate`.
    """

    predicted: Array
    residual: Array
    population: Array
    balancing: Array
    details: dict[str, Array]


def _combined(data: CrossFit, predicted: Array, residual: Array, weight: Array) -> Array:
    share = data.balancing * weight[:, None]
    share = divide(share, share.sum(axis=0))[:, None]
    correction = jnp.sum(down_rows(share, residual) * residual, axis=0)
    return weighted_mean(predicted, weight * data.population) - correction


@traceable
@promoting
def augmented_mean(data: CrossFit, weight: Array) -> Estimate:
    """`estimator(cross_fit(...), weight)`: RMST or survival [T, G].

    The models stay as they were trained, so every kind of variance is cheap.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> time, event, group = (gbsg[x].to_numpy() for x in ("rfstime", "status", "hormon"))
        >>> rows, age = estimators.follow_up(time, event), (gbsg[["age"]].to_numpy() - 53) / 10
        >>> data = estimators.cohort(time, event, group, at=1826, confounders=age, rows=rows)
        >>> scores = estimators.cross_fit(data, np.ones(686), jax.random.key(0), folds=2)
        >>> estimators.augmented_mean(scores, np.ones(686)).value.shape
        (1, 2)
    """
    value = _combined(data, data.predicted, data.residual, weight)
    failures = {
        Status.EMPTY_GROUP: jnp.any(matmul(weight, data.balancing) == 0),
        Status.NOT_CONVERGED: ~jnp.isfinite(value + jnp.sum(data.balancing)).all(),
    }
    return conclude(value, details=data.details, failures=failures)


def _standardised(design: Array, weight: Array) -> Array:
    """A model needs at least one input, so a design without any gets a column of zeros."""
    design = design.astype(weight.dtype) if design.shape[1] else jnp.zeros_like(weight)[:, None]
    centred = design - weighted_mean(design, weight)
    return divide(centred, jnp.sqrt(weighted_mean(centred**2, weight)))


def _propensity(
    learner: Learner | Penalised, inputs: Array, member: Array, key: Array, weight: Array
) -> Array:
    """[n, G], from a model of the log odds beyond the groups' shares."""
    offset = jnp.log(weighted_mean(member, weight))

    def logs(predicted: Array) -> Array:
        return jax.nn.log_softmax(offset + jnp.pad(predicted, ((0, 0), (1, 0))))

    def loss(predicted: Array, rows: Array) -> Array:
        return -jnp.sum(member[rows] * logs(predicted), axis=1)

    return jnp.exp(
        logs(trained_predictions(learner, key, inputs, member.shape[1] - 1, loss, weight))
    )


class _Intervals(NamedTuple):
    """Each row's time at risk [n, J] in J intervals, the one [n] in which it ends, and their periods."""

    exposure: Array
    last: Array
    period: Array


def _hazards(
    learner: Learner | Penalised,
    inputs: Array,
    member: Array,
    intervals: _Intervals,
    event: Array,
    key: Array,
    weight: Array,
) -> tuple[Array, Array]:
    """Each group's baseline hazard [J, G], and each row's ratios to it [n, G, periods]."""
    (size, groups), (exposure, last, period) = member.shape, intervals
    periods = jax.nn.one_hot(period, _PERIODS, dtype=weight.dtype)
    ended = jax.nn.one_hot(last, len(period), dtype=weight.dtype) * event[:, None]

    def baseline(ratio: Array | float) -> Array:
        by_group = member * weight[:, None]
        return divide(matmul(ended.T, by_group), matmul((exposure * ratio).T, by_group))

    def log_ratios(predicted: Array) -> Array:
        # Most of what a model learns holds in every group and period, so its first output is for all.
        logs = predicted[:, :1] + predicted[:, 1:] / 4
        return _LARGEST_LOG_RATIO * (logs / jnp.sqrt(_LARGEST_LOG_RATIO**2 + logs**2))

    def in_own_group(values: Array) -> Array:
        return (member[..., None] * matmul(values, periods)[:, None]).reshape(size, -1)

    expected, seen = in_own_group(exposure * matmul(member, baseline(1.0).T)), in_own_group(ended)

    def loss(predicted: Array, rows: Array) -> Array:
        logs = log_ratios(predicted)
        return jnp.sum(expected[rows] * jnp.exp(logs) - seen[rows] * logs, axis=1)

    predicted = trained_predictions(learner, key, inputs, 1 + groups * _PERIODS, loss, weight, 1)
    ratios = jnp.exp(log_ratios(predicted)).reshape(size, groups, _PERIODS)
    return baseline(jnp.sum(member[..., None] * ratios, axis=1)[:, period]), ratios


def _growth(x: Array) -> Array:
    """The mean of exp between 0 and x."""
    return jnp.where(x == 0, 1, jnp.expm1(x) / jnp.where(x == 0, 1, x))


class _Path(NamedTuple):
    """S and its area [n, G]; and in the row's own group, U, its area, and log(1 / G) [n]."""

    survival: Array
    area: Array
    residual: Array
    residual_area: Array
    lost: Array


def _advanced(
    path: _Path,
    hazard: Array,
    own: Array,
    censoring: Array,
    length: Array,
    stays: Array,
    dies: Array,
) -> _Path:
    """The path after a `length` of time. A row `stays` for some of it, and then perhaps `dies`."""
    lost = jnp.minimum(path.lost + censoring * stays, -jnp.log(FLOOR))
    rising, falling, inverse = lost - path.lost, -own * stays, jnp.exp(path.lost)
    pull = inverse * divide(-falling, rising - falling)
    residual = path.residual * jnp.exp(falling) - pull * (jnp.exp(rising) - jnp.exp(falling))
    area = stays * (path.residual * _growth(falling) - pull * (_growth(rising) - _growth(falling)))
    residual, rest = residual + dies * jnp.exp(lost), length - stays
    return _Path(
        path.survival * jnp.exp(-hazard * length),
        path.area + path.survival * length * _growth(-hazard * length),
        residual * jnp.exp(-own * rest),
        path.residual_area + area + residual * rest * _growth(-own * rest),
        lost,
    )


class _Incidences(NamedTuple):
    """Each cause's incidence and its area [n, G, K]; and in the row's own group, its residual's [n, K]."""

    incidence: Array
    residual: Array
    area: Array
    residual_area: Array


def _shared_out(
    found: _Incidences,
    paths: tuple[_Path, _Path],
    shares: tuple[Array, Array],
    surprise: Array,
    spans: tuple[Array, Array],
) -> _Incidences:
    """The incidences after the step between two `paths`.

    `shares` are the causes' of the hazard, in each group and in the row's own; `surprise` is dN of each
    cause less its share; and `spans` are the step's length and what is left of it after the row ends.
    """
    (before, after), (share, own), (length, rest) = paths, shares, spans
    jump = surprise * jnp.exp(after.lost)[:, None]
    lost = length * before.survival - (after.area - before.area)
    gained = after.residual_area - before.residual_area - length * before.residual
    return _Incidences(
        found.incidence + share * (before.survival - after.survival)[..., None],
        found.residual - own * (after.residual - before.residual)[:, None] - jump,
        found.area + length * found.incidence + share * lost[..., None],
        found.residual_area
        + length * found.residual
        - own * gained[:, None]
        - jump * rest[:, None],
    )


@traceable
@promoting
def cross_fit(
    data: Cohort,
    weight: ArrayLike,
    key: Array,
    *,
    target: Target = "rmst",
    propensity: LearnerLike | None = None,
    outcome: LearnerLike | None = None,
    censoring: LearnerLike | None = None,
    weighting: Weighting = Weighting(),
    folds: int = 5,
    fold: ArrayLike | None = None,
) -> CrossFit:
    """Train three models in every fold at once, and score each row by those that did not see it.

    Nothing is differentiated through the training. Hand the result to `augmented_mean`.

    Args:
        data: a cohort with `rows`, and without delayed entry.
        weight: [n] case weights.
        key: for the folds, the first parameters and the batches.
        target: "rmst" or "survival"; under competing risks, they stand for time lost and incidence.
        propensity: maps the confounders to G - 1 log odds. By default, as the next two, `network()`.
        outcome: maps the outcome's covariates to 1 + 3 G log hazard ratios: one for all, and then a
            further one for each group in each of three periods.
        censoring: the same for censoring, from its own covariates or else the outcome's, and any strata
            whose number is known.
        weighting: its estimand, "ate" or "att", and its truncation are used.
        folds: how many.
        fold: [n] each row's, from 0; rows that are dependent must share one. By default at random.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> time, event, group = (gbsg[x].to_numpy() for x in ("rfstime", "status", "hormon"))
        >>> rows, age = estimators.follow_up(time, event), (gbsg[["age"]].to_numpy() - 53) / 10
        >>> data = estimators.cohort(time, event, group, at=1826, confounders=age, rows=rows)
        >>> scores = estimators.cross_fit(data, np.ones(686), jax.random.key(0), folds=2)
        >>> estimators.augmented_mean(scores, np.ones(686)).value.shape
        (1, 2)
    """
    rows, member, weight = rows_of(data), jnp.asarray(data.member), jnp.asarray(weight)
    if (
        rows.entry is not None
        or weighting.estimand == "overlap"
        or weighting.balancing != "logistic"
    ):
        raise ValueError(
            "learned models take no delayed entry, overlap weights or entropy balancing"
        )
    if target not in ("rmst", "survival") or folds < 2:
        raise ValueError("need the target 'rmst' or 'survival', and at least two folds")
    data, rows, weight = lax.stop_gradient(
        jax.tree.map(jnp.asarray, (data, rows, weight.astype(member.dtype)))
    )
    models = [network() if x is None else as_learner(x) for x in (propensity, outcome, censoring)]
    (size, groups), keys = member.shape, jax.random.split(key, 4)
    own_fold = jax.random.permutation(keys[3], size) % folds if fold is None else jnp.asarray(fold)

    def in_folds(fit: partial[PyTree], key: Array) -> PyTree:
        return jax.vmap(fit)(
            jax.random.split(key, folds), weight * (own_fold != jnp.arange(folds)[:, None])
        )

    def held_out(values: Array) -> Array:
        return values.at[own_fold, jnp.arange(size)].get(mode="fill", fill_value=jnp.nan)

    scores, rare = data.propensity, jnp.zeros(size, bool)
    if scores is None and data.confounders is not None and groups > 1:
        inputs = _standardised(data.confounders, weight)
        scores = held_out(in_folds(partial(_propensity, models[0], inputs, member), keys[0]))
        rare, scores = jnp.any(scores < FLOOR, axis=1), jnp.maximum(scores, FLOOR)
    elif scores is None:
        scores = jnp.broadcast_to(weighted_mean(member, weight), member.shape)
    balancing = capped(
        inverse_probability(data, weight, scores, weighting), weight, weighting.truncate
    )

    end = jnp.max(data.at.time)
    instant, died = _INSTANT * end, rows.event != 0
    shares = jnp.linspace(0, 1, _QUANTILES + 1, dtype=weight.dtype)[1:]
    marks = weighted_quantile(jnp.minimum(rows.time, end), weight * (rows.time <= end), shares)
    marks = jnp.append(jnp.fmin(marks, end), end)
    edges = jnp.sort(jnp.concatenate([-2 * instant[None], marks - instant, marks, marks + instant]))
    time = jnp.where(died, rows.time, rows.time + instant)
    count = len(edges) - 1
    intervals = _Intervals(
        jnp.clip(time[:, None], edges[:-1], edges[1:]) - edges[:-1],
        jnp.searchsorted(edges, time) - 1,
        jnp.arange(count) * _PERIODS // count,
    )
    covariates = outcome_design(data)
    of_censoring = covariates if rows.censoring_covariates is None else rows.censoring_covariates
    if rows.censorings.row_stratum is not None and rows.strata is not None:
        of_censoring = jnp.hstack(
            [of_censoring, rows.censorings.row_stratum[:, None] == rows.strata]
        )

    def hazard_of(
        model: Learner | Penalised, inputs: Array, event: Array, key: Array
    ) -> tuple[Array, Array]:
        inputs = _standardised(inputs, weight)
        baseline, ratios = in_folds(partial(_hazards, model, inputs, member, intervals, event), key)
        return baseline, held_out(ratios)

    causes = died[:, None] if data.causes is None else data.causes
    of_causes = lax.map(lambda event: hazard_of(models[1], covariates, event, keys[1]), causes.T)
    of_loss = hazard_of(models[2], of_censoring, ~died, keys[2])

    def advance(state: PyTree, ends: Array) -> tuple[PyTree, tuple[Array, ...]]:
        place = jnp.clip(jnp.searchsorted(edges, ends[1]) - 1, 0, count - 1)

        def now(baseline: Array, ratios: Array) -> Array:
            return baseline[own_fold, place] * ratios[..., intervals.period[place]]

        by_cause, length = jax.vmap(now, out_axes=-1)(*of_causes), ends[1] - ends[0]
        hazard = jnp.sum(by_cause, axis=-1)
        stays, dies = jnp.clip(time, *ends) - ends[0], died & (time > ends[0]) & (time <= ends[1])
        own, censoring = of_own_group(data, hazard), of_own_group(data, now(*of_loss))
        path = _advanced(state[0], hazard, own, censoring, length, stays, dies)
        if data.causes is None:
            return (path, None), (
                path.survival,
                path.residual,
                path.area - 2 * instant,
                path.residual_area,
            )
        share = divide(by_cause, hazard[..., None])
        own = jnp.sum(member[..., None] * share, axis=1)
        found = _shared_out(
            state[1],
            (state[0], path),
            (share, own),
            dies[:, None] * (causes - own),
            (length, length - stays),
        )
        return (path, found), tuple(found)

    # The horizons join the edges, so that each is reached exactly.
    grid = jnp.sort(jnp.concatenate([edges, data.at.time]))
    zeros = jnp.zeros_like(weight)
    start = _Path(jnp.ones_like(member), jnp.zeros_like(member), zeros, zeros, zeros)
    nothing = jnp.zeros((size, groups, causes.shape[1]), weight.dtype)
    first = None if data.causes is None else _Incidences(*[nothing, nothing[:, 0]] * 2)
    (last, _), paths = loops.scan(advance, (start, first), jnp.stack([grid[:-1], grid[1:]], axis=1))
    survival, residual, *areas = (jnp.moveaxis(x, 0, 1) for x in paths)
    at = jnp.searchsorted(grid[1:], data.at.time)
    predicted, residuals = (x[:, at] for x in (areas if target == "rmst" else (survival, residual)))
    residuals, residual = residuals[:, :, None], residual[:, :, None]
    population = member[:, weighting.treated] if weighting.estimand == "att" else zeros + 1
    found = CrossFit(
        predicted,
        residuals * down_rows(member[:, None], residuals),
        population,
        member * balancing[:, None],
        {},
    )
    details = {
        "time": jnp.clip(grid[1:], 0, end),
        "survival" if data.causes is None else "incidence": _combined(
            found, survival, residual, weight
        ),
        "weight": balancing,
        "entry_weight": zeros + 1,
        "propensity": scores,
        "floored": weighted_mean(
            jnp.stack([rare, last.lost >= -jnp.log(FLOOR)], axis=1).astype(weight.dtype), weight
        ),
    }
    return found._replace(details=details)
