"""The data of a comparison between exposure groups, prepared once for any number of weights."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arrays import (
    PyTree,
    check_shapes,
    divide,
    floating,
    matmul,
    namespace,
    near_zero,
    require_shape,
)
from jaxsurv.core.curves import Horizons, area_under, horizons, value_at
from jaxsurv.core.estimate import Estimate, Status, conclude
from jaxsurv.core.meshes import on_any_mesh
from jaxsurv.core.padding import TIGHT, Padding
from jaxsurv.core.promotion import promoting
from jaxsurv.core.risk_sets import RiskSets, risk_sets, risk_sums
from jaxsurv.core.solver import Solution
from jaxsurv.estimators.nuisance.censoring import CensoringModel
from jaxsurv.estimators.nuisance.follow_up import FollowUp
from jaxsurv.estimators.nuisance.matching import Matches
from jaxsurv.estimators.nuisance.transport import Transport

Target = Literal["rmst", "survival"]
OutcomeModel = Literal["pooled", "by_group"]
_FEW_GROUPS = 4


class Cohort(NamedTuple):
    """n subjects in G exposure groups. Build it with `cohort`.

    Attributes:
        sets: risk sets on the event times of all groups together.
        member: [n, G] group indicators.
        at: the horizons: values of tau, or times at which to read the curves.
        confounders: [n, p] without an intercept, or None for no adjustment.
        propensity: [n, G] known probabilities of each group, or None to estimate them.
        outcome_covariates: [n, q] for outcome models, or None to use the confounders.
        rows: each row's own follow-up, which only some methods need, or None.
        causes: [n, K] indicators of competing causes, or None.
        start: first guesses for the models by name, such as the full-sample solutions.
        unit: the weight of one observation, which sets the penalty of the model of delayed entry.
        loss: the censoring model that `group_sums` undoes, once an estimator has fitted it.
        within: risk sets within strata, for tests; or None.
        padding: how the arrays are padded.
        matches: for matching, its outcome; or None.
        transport: another population to adjust to; or None.
    """

    sets: RiskSets
    member: Array
    at: Horizons
    confounders: Array | None
    propensity: Array | None
    outcome_covariates: Array | None
    rows: FollowUp | None
    causes: Array | None
    start: dict[str, PyTree]
    unit: ArrayLike = 1.0
    loss: CensoringModel | None = None
    within: RiskSets | None = None
    padding: Padding = TIGHT
    matches: Matches | None = None
    transport: Transport | None = None

    def group_sums(
        self, count: Callable[[Array], PyTree], weight: Array, time: Array | None = None
    ) -> PyTree:
        """`count` of each group's weights [n, G], in the slots or at `time`, with censoring weights."""
        by_group = self.member * weight[:, None]
        if self.loss is None:
            return count(by_group)
        return self.loss.weighted(count, by_group, self.sets.time if time is None else time)

    def stabilising_factor(self, sets: RiskSets, weight: Array, at_risk: Array) -> Array:
        """[m] factors that bring the censoring-weighted `at_risk` [m, G] back to those who were followed.

        A sum over time would otherwise give its latest, thinnest risk sets the most weight.
        """
        if self.loss is None:
            return jnp.ones_like(at_risk[:, 0])
        return divide(risk_sums(sets, weight), jnp.sum(at_risk, axis=1))


@on_any_mesh
@promoting
def cohort(
    time: ArrayLike,
    event: ArrayLike,
    exposure: ArrayLike,
    *,
    at: ArrayLike,
    groups: int = 2,
    causes: int | None = None,
    confounders: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    propensity: ArrayLike | None = None,
    outcome_covariates: ArrayLike | None = None,
    rows: FollowUp | None = None,
    strata: ArrayLike | None = None,
    padding: Padding = TIGHT,
) -> Cohort:
    """Prepare a `Cohort` from concrete or traced arrays.

    Args:
        time: [n] exit times.
        event: [n] nonzero for an event.
        exposure: [n] group codes from 0 to `groups` - 1.
        at: one horizon or [T] of them.
        groups: the number of groups, G.
        causes: the number of competing causes, K, which `event` then numbers from 1.
        confounders: [n, p], without an intercept. In float32, columns far from 0 are centred.
        entry: [n] entry times.
        propensity: [n, G] known probabilities, used in place of a propensity model.
        outcome_covariates: [n, q] for outcome models, where these should differ from `confounders`.
        rows: `follow_up(time, event, ...)`, for `PooledLogistic`, `DirectRegression`,
            `DoublyRobust`, and any `Weighting` with `censoring`.
        strata: [n] codes within which `LogRank` and `GrayTest` compare the groups.
        padding: how the arrays are padded.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> time, event, group = (gbsg[x].to_numpy() for x in ("rfstime", "status", "hormon"))
        >>> data = estimators.cohort(time, event, group, at=1826, confounders=gbsg[["age"]].to_numpy())
        >>> np.asarray(estimators.IpwKaplanMeier()(data, np.ones(686)).value, float).round(0).tolist()
        [[1263.0, 1416.0]]
    """
    xp = namespace(time, event, exposure, at, confounders, entry, propensity, outcome_covariates)
    sets = risk_sets(time, event, entry=entry, padding=padding)
    codes = xp.asarray(exposure)
    check_shapes(time=(sets.exit, 1), exposure=(codes, 1))
    if xp is not jnp and not xp.isin(codes, xp.arange(groups)).all():
        raise ValueError(f"exposure must hold codes from 0 to {groups - 1}; set groups for more")
    member = (codes[:, None] == xp.arange(groups)).astype(sets.time.dtype)
    design, outcome = (
        None
        if columns is None
        else near_zero(floating(xp.asarray(columns)).reshape(len(codes), -1))
        for columns in (confounders, outcome_covariates)
    )
    marks = None if causes is None else xp.asarray(event)[:, None] == 1 + xp.arange(causes)
    if marks is not None and xp is not jnp and (marks.any(axis=1) != sets.event).any():
        raise ValueError(f"event must hold codes from 0 to {causes}")
    known = None if propensity is None else xp.asarray(propensity)
    if known is not None:
        require_shape(
            known, member.shape, f"propensity must have the shape {member.shape}, not {known.shape}"
        )
    within = (
        None
        if strata is None
        else risk_sets(time, event, entry=entry, strata=strata, padding=padding)
    )
    data = Cohort(sets, member, horizons(sets.time, at), design, known, outcome, rows, marks, {})
    return data._replace(within=within, padding=padding)


def read_curves(data: Cohort, survival: Array, target: Target) -> Array:
    """The `target` [T, ...] at the cohort's horizons, from survival curves [m, ...] on its slots."""
    if target == "survival":
        return value_at(survival, data.at)
    if target == "rmst":
        return area_under(data.sets.time, survival, data.at)
    raise ValueError(f"target must be 'rmst' or 'survival', not {target!r}")


def read_incidence(data: Cohort, incidence: Array, target: str) -> Array:
    """The same for the "incidence" or the "rmtl", from cumulative incidences [m, ...]."""
    if target == "incidence":
        return value_at(incidence, data.at, 0)
    if target == "rmtl":
        return area_under(data.sets.time, incidence, data.at, 0)
    raise ValueError(f"need the target 'rmtl' or 'incidence', not {target!r}")


def causes_of(data: Cohort) -> Array:
    """[n, K] the indicators of the causes."""
    if data.causes is None:
        raise ValueError("need cohort(..., causes=K)")
    return data.causes


def of_own_group(data: Cohort, values: Array) -> Array:
    """[n] each row's entry of `values` [n, G] for the group that it is in."""
    if data.member.shape[1] > _FEW_GROUPS:
        return jnp.sum(data.member * values, axis=1)
    # XLA reduces slowly over a short last axis, so the sum is written out.
    terms = [data.member[:, code] * values[:, code] for code in range(data.member.shape[1])]
    return sum(terms[1:], terms[0])


def group_failures(data: Cohort, weight: Array) -> dict[Status, Array]:
    """The failure that every comparison shares: a group with no weight in it."""
    return {Status.EMPTY_GROUP: jnp.any(matmul(weight, data.member) <= 0)}


def from_curves(
    data: Cohort,
    weight: Array,
    survival: Array,
    target: Target,
    fits: dict[str, Solution],
    details: dict[str, PyTree],
    failures: dict[Status, Array] | None = None,
) -> Estimate:
    """The `Estimate` of a method that gives survival curves [m, G] on the cohort's slots."""
    return conclude(
        read_curves(data, survival, target),
        fits,
        {"time": data.sets.time, "survival": survival, **details},
        group_failures(data, weight) | (failures or {}),
    )


def outcome_design(data: Cohort) -> Array:
    """The covariates [n, q] of an outcome model; q may be 0."""
    given = data.confounders if data.outcome_covariates is None else data.outcome_covariates
    return data.member[:, :0] if given is None else given


def rows_of(data: Cohort) -> FollowUp:
    """The rows' own follow-up."""
    if data.rows is None:
        raise ValueError("this estimator needs cohort(..., rows=follow_up(time, event))")
    return data.rows
