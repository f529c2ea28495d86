"""How far unmeasured confounding could move a weighted difference (Lee 2023, chapter 4)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core import box, loops
from jaxsurv.core.arrays import PyTree, as_float, divide, matmul, namespace, require_shape
from jaxsurv.core.estimate import Estimate, conclude
from jaxsurv.core.meshes import on_any_mesh, traceable
from jaxsurv.core.promotion import promoting
from jaxsurv.estimators.contrasts.ipw_km import IpwKaplanMeier
from jaxsurv.estimators.contrasts.sensitivity_problems import (
    AnyEstimator,
    KaplanMeierDifference,
    OrderedProblem,
    Part,
    Problem,
    Range,
)
from jaxsurv.estimators.nuisance.cohort import Cohort, group_failures, of_own_group
from jaxsurv.estimators.nuisance.weighting import (
    Weighting,
    capped,
    inverse_probability,
    origin_weights,
    propensity_scores,
    with_censoring,
)

SOLVERS = ("auto", "linear_fractional", "change_point", "direct")
LARGEST_TIPPING_POINT = 1000.0

# Problems up to these sizes get every change point, and random starts, when the search is thorough.
_ALL_CHANGE_POINTS = 1024
_RANDOM_STARTS_UP_TO = 128
_RANDOM_STARTS = 64


class WeightingEstimator(Protocol):
    """An estimator that balances the groups by weighting, and can be given other weights."""

    @property
    def weighting(self) -> Weighting:
        """How it makes its own weights."""

    def from_weights(self, data: Cohort, weight: Array) -> Array:
        """The target [T, G, ...] under weights [n] that already balance the groups."""


class SensitivityData(NamedTuple):
    """A cohort with one horizon, and increasing values [L] of Λ.

    `pair` [2] has the codes of the group that is subtracted and of the other; None if there are just two.
    """

    cohort: Cohort
    lambdas: Array
    start: dict[str, PyTree]
    pair: Array | None = None


@promoting
def sensitivity_data(
    cohort: Cohort, lambdas: ArrayLike | Sequence[float], pair: Sequence[int] | None = None
) -> SensitivityData:
    """Prepare a `SensitivityData`.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> time, event, group = (gbsg[x].to_numpy() for x in ("rfstime", "status", "hormon"))
        >>> data = estimators.sensitivity_data(estimators.cohort(time, event, group, at=1826), [1.5])
        >>> np.asarray(estimators.SensitivityBounds()(data, np.ones(686)).value, float).round(0).tolist()
        [-79.0, 360.0]
    """
    message = "sensitivity bounds need two groups and one horizon; of more groups, give a pair"
    require_shape(cohort.member, (None, 2 if pair is None else None), message)
    require_shape(cohort.at.time, (1,), message)
    codes = None if pair is None else namespace(pair).asarray(pair, "int32")
    return SensitivityData(cohort, namespace(lambdas).asarray(lambdas, float), {}, codes)


def _search(problem: Problem, solver: str, thorough: bool, part: Part) -> Array:
    """The minimising point of one part."""
    objective, width = partial(problem.objective, part=part), part.width
    middle, size = jnp.full_like(width, 0.5), len(width)
    if solver == "linear_fractional":
        assert isinstance(problem, OrderedProblem)
        return problem.linear_fractional(part)
    if solver == "direct":
        return box.adam_in_box(objective, middle)
    if solver == "change_point":
        assert isinstance(problem, OrderedProblem)
        return box.best_change_point(objective, width, problem.last, exhaustive=True)

    # With many event times the descent from the middle finds the change point by itself.
    by_corners = isinstance(problem, OrderedProblem) and (thorough or size <= _RANDOM_STARTS_UP_TO)
    starts = [middle[None]] if thorough or not by_corners else []
    if by_corners:
        assert isinstance(problem, OrderedProblem)
        every = thorough and size <= _ALL_CHANGE_POINTS
        starts.append(box.best_change_point(objective, width, problem.last, exhaustive=every)[None])
    if thorough and size <= _RANDOM_STARTS_UP_TO:
        # Local minima matter when single rows carry much of the weight.
        draws = np.random.default_rng(0).uniform(size=(_RANDOM_STARTS, size + 1))
        starts.append(jnp.asarray(draws[:, 1:] < draws[:, :1], width.dtype))
    points, values = jax.vmap(partial(_polish, problem, thorough, part))(jnp.concatenate(starts))
    return points[jnp.argmin(values)]


def _polish(problem: Problem, thorough: bool, part: Part, start: Array) -> tuple[Array, Array]:
    least = 100 * float(jnp.finfo(start.dtype).eps)
    tolerance, steps = (max(1e-8, least), 200) if thorough else (max(1e-5, least), 25)
    return problem.descend(start, part, tolerance, steps)


def _bound(
    problem: Problem, find: Callable[[Part], Array], log_lambda: Array, side: Array
) -> tuple[Array, Array]:
    """A bound and its stationarity gap.

    The minimiser is held fixed under differentiation, which by Danskin's theorem gives the
    derivative of the minimum.
    """
    parts = problem.parts(log_lambda, side)
    frozen = lax.stop_gradient(parts)
    points = lax.stop_gradient(jax.vmap(find)(frozen))
    gaps = jax.vmap(box.stationarity_gap)(
        points, jax.vmap(jax.grad(problem.objective))(points, frozen)
    )
    return side * jnp.sum(jax.vmap(problem.objective)(points, parts)), jnp.sum(gaps)


def _bounds(problem: Problem, find: Callable[[Part], Array], lambdas: Array) -> tuple[Array, Array]:
    sides = jnp.array([1, -1], lambdas.dtype)
    both = jax.vmap(partial(_bound, problem, find), (None, 0))
    values, gaps = jax.vmap(both, (0, None))(jnp.log(lambdas), sides)
    # Whatever a smaller Λ allows, a larger one allows too.
    allowed = (lambdas[:, None] >= lambdas)[..., None]
    best = jnp.argmin(jnp.where(allowed, sides * values, jnp.inf), axis=1)
    return jnp.take_along_axis(values, best, axis=0), gaps


@on_any_mesh
@promoting
def weight_bounds(
    function: Callable[[Array], Array],
    fixed: Array,
    free: Array,
    lambdas: ArrayLike | Sequence[float],
) -> tuple[Array, Array]:
    """The range of any differentiable scalar `function(weight)` under unmeasured confounding.

    Each row's weight is `fixed + z * free`, with its own z from 1 / Λ to Λ. For inverse-probability
    weights, `fixed` is 1 and `free` is the odds against the row's own group.

    Returns:
        The lower and upper bounds [L, 2] for the `lambdas` [L], and how far each is from stationary.

    Example:
        >>> def mean(weight):
        ...     return weight[1] / weight.sum()
        >>> found = estimators.weight_bounds(mean, np.ones(2), np.ones(2), np.array([2.0]))
        >>> np.asarray(found[0], float).round(3).tolist()
        [[0.333, 0.667]]
    """
    fixed, free = as_float(fixed), as_float(free)
    problem = AnyEstimator(function, Range(fixed, free))
    return _bounds(
        problem, partial(_search, problem, "auto", True), jnp.asarray(lambdas, fixed.dtype)
    )


def _tipping_point(problem: Problem, thorough: bool, like: Array) -> Array:
    """The log of the least Λ whose range holds 0, with the sign of the estimate.

    Newton's method in log Λ, in which a bound is nearly straight, keeping a bracket.
    """
    zero, most = jnp.zeros((), like.dtype), np.log(LARGEST_TIPPING_POINT)

    def excess(log_lambda: Array, side: Array, points: Array) -> Array:
        return jnp.sum(jax.vmap(problem.objective)(points, problem.parts(log_lambda, side)))

    def frozen_excess(log_lambda: Array, side: Array, points: Array) -> tuple[Array, Array]:
        def parts_at(value: Array) -> Part:
            return problem.parts(value, side)

        parts, change = lax.stop_gradient(
            jax.jvp(parts_at, (log_lambda,), (jnp.ones_like(log_lambda),))
        )
        total = partial(jax.vmap(problem.objective), points)
        return jax.tree.map(jnp.sum, jax.jvp(total, (parts,), (change,)))

    middle = jnp.full_like(problem.parts(zero, zero + 1).first, 0.5)
    side = jnp.where(frozen_excess(zero, zero + 1, middle)[0] < 0, -1, 1).astype(like.dtype)

    def polish(point: Array, part: Part) -> Array:
        return _polish(problem, thorough, part, point)[0]

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        guess, low, high, points, _, count = state
        points = jax.vmap(polish)(points, lax.stop_gradient(problem.parts(guess, side)))
        value, slope = frozen_excess(guess, side, points)
        low, high = jnp.where(value > 0, guess, low), jnp.where(value > 0, high, guess)
        proposed = guess - divide(value, slope)
        proposed = jnp.where(
            (slope < 0) & (proposed >= low) & (proposed <= high), proposed, (low + high) / 2
        )
        return proposed, low, high, points, jnp.abs(proposed - guess), count + 1

    start: tuple[Array, ...] = (
        zero + 0.3,
        zero,
        zero + most,
        middle,
        zero + 1,
        jnp.zeros((), "int32"),
    )
    tolerance = 1e-5 if thorough else 1e-2
    # A censoring model reaches the problem by closure, so the search as a whole is held fixed too.
    found, _, _, points, _, _ = lax.stop_gradient(
        loops.while_loop(lambda s: (s[4] > tolerance) & (s[5] < 30), step, start)
    )
    # A step of length 0 that carries the implicit derivative.
    value = excess(found, side, points)
    return side * (
        found - divide(value - lax.stop_gradient(value), frozen_excess(found, side, points)[1])
    )


@dataclass(frozen=True)
class SensitivityBounds:
    """`estimator(sensitivity_data, weight)`: the lower and upper bound for each Λ, flattened.

    With `tipping`, one more number follows: the log of the least Λ whose range holds 0, signed as
    the difference is, and at most log 1000 in size.

    Attributes:
        estimator: a `WeightingEstimator`, such as `IpwKaplanMeier`, `IpwCox` or
            `AalenJohansen` (whose first cause is bounded).
        solver: one of `SOLVERS`. The second and third need `IpwKaplanMeier` without delayed entry,
            and the second that no one is censored before the horizon.
        compared: the group from which the other is subtracted.
        thorough: try more starts and iterate further, as a single sample can afford.
    """

    estimator: WeightingEstimator = IpwKaplanMeier()  # noqa: RUF009
    solver: str = "auto"
    compared: int = 1
    tipping: bool = False
    thorough: bool = True

    @property
    def cost(self) -> int:
        """About how many times the work of one weighted estimate this is, for choosing batch sizes."""
        return 48 if self.thorough else 12

    @property
    def for_replicates(self) -> "SensitivityBounds":
        """The quicker search that the bootstrap uses."""
        return replace(self, thorough=False)

    def _range(self, cohort: Cohort, weight: Array, propensity: Array) -> Range:
        """z multiplies the odds of each other group against a row's own."""
        weighting, own = self.estimator.weighting, of_own_group(cohort, propensity)
        others = 1 - cohort.member
        if weighting.estimand == "overlap":
            odds = divide(1, own * jnp.sum(divide(others, propensity), axis=1))
            return Range(0 * weight, weight * odds, odds)
        if weighting.estimand == "att":
            treated = cohort.member[:, weighting.treated]
            odds = divide(propensity[:, weighting.treated], own)
            return Range(weight * treated, weight * odds * (1 - treated))
        rest = of_own_group(cohort._replace(member=others), propensity)
        return Range(weight, weight * divide(rest, own))

    @traceable
    @promoting
    def __call__(self, data: SensitivityData, weight: Array) -> Estimate:
        cohort, weighting = data.cohort._replace(start=data.start), self.estimator.weighting
        if self.solver not in SOLVERS:
            raise ValueError(f"need a solver from {SOLVERS}")
        if weighting.balancing != "logistic":
            raise ValueError(
                "the bounds are on the odds of a propensity model, not on entropy weights"
            )
        modelled = cohort.confounders if cohort.propensity is None else None
        restoring, early = origin_weights(cohort, weight, weighting, modelled)
        propensity, fits = propensity_scores(cohort, weight * restoring)
        cohort, lost = with_censoring(cohort, weight, weighting)
        fits = early | fits | lost
        if propensity is None:
            share = divide(matmul(weight, cohort.member), jnp.sum(weight))
            propensity = jnp.broadcast_to(share, cohort.member.shape)
        weights = self._range(cohort, weight, propensity)
        if weighting.truncate is not None:
            # A row's whole range shrinks as its weight does, so Λ = 1 gives the truncated estimate.
            plain = inverse_probability(cohort, weight * restoring, propensity, weighting)
            kept = divide(capped(plain, weight * restoring, weighting.truncate), plain)
            weights = weights._replace(fixed=weights.fixed * kept, free=weights.free * kept)

        pair = jnp.array([1 - self.compared, self.compared]) if data.pair is None else data.pair
        problem: Problem
        if (
            type(self.estimator) is IpwKaplanMeier
            and cohort.sets.entry is None
            and cohort.loss is None
        ):
            member = jnp.take(cohort.member, pair, axis=1)
            problem = KaplanMeierDifference(cohort, self.estimator.target, member, weights)
        elif self.solver in ("auto", "direct"):

            def difference(weight: Array) -> Array:
                values = self.estimator.from_weights(cohort, weight)[0]
                return jnp.diff(values.reshape(len(values), -1)[pair, 0])[0]

            problem = AnyEstimator(difference, weights)
        else:
            raise ValueError(
                f"the solver {self.solver!r} needs Kaplan-Meier curves without entry or censoring weights"
            )
        find = partial(_search, problem, self.solver, self.thorough)
        bounds, gaps = _bounds(problem, find, data.lambdas.astype(weight.dtype))
        value = bounds.ravel()
        if self.tipping:
            value = jnp.append(value, _tipping_point(problem, self.thorough, weight))
        details = {
            "gap": gaps,
            "entry_weight": restoring,
            "propensity": propensity,
            "weight": divide(weights.at(jnp.ones_like(weight)), weight),
        }
        return conclude(value, fits, details, group_failures(cohort, weight))
