"""Bounds under the marginal sensitivity model, posed as minimisations over the unit box.

A row's weight is a rising function of an unknown z between 1 / Λ and Λ (Lee 2023, 4.4). A problem
has independent *parts*, whose minima add up to `side` times the bound: side 1 is the lower bound
and -1 the upper. Along each coordinate, a weight runs from `first` to `second`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core import box
from jaxsurv.core.arrays import divide
from jaxsurv.core.lanes import as_lane
from jaxsurv.core.recurrence import running_product, running_sum, shift
from jaxsurv.core.risk_sets import event_sums, slot_sums
from jaxsurv.estimators.nuisance.cohort import Cohort, Target, read_curves


class Range(NamedTuple):
    """The rows' weights [n] as `fixed + z * free`; with `odds` [n], as `z * free / (1 + z * odds)`."""

    fixed: Array
    free: Array
    odds: Array | None = None

    def at(self, z: Array) -> Array:
        """The weights at z, which is one number or [n]."""
        return (
            self.fixed + z * self.free if self.odds is None else z * self.free / (1 + z * self.odds)
        )


class Part(NamedTuple):
    """The two ends [size] of each coordinate, the part's sign, and weights [size] that stay put."""

    first: Array
    second: Array
    sign: Array
    others: Array

    @property
    def width(self) -> Array:
        """How much weight each coordinate moves."""
        return jnp.abs(self.second - self.first)

    def weight(self, point: Array) -> Array:
        """The weights at a point of the box."""
        return self.first + point * (self.second - self.first)


class Problem(Protocol):
    """A bound, as a sum of minima over the unit box."""

    def parts(self, log_lambda: Array, side: Array) -> Part:
        """The parts, stacked along a first axis."""

    def objective(self, point: Array, part: Part) -> Array:
        """What to minimise in one part."""

    def descend(
        self, start: Array, part: Part, tolerance: float, steps: int
    ) -> tuple[Array, Array]:
        """A local minimum near `start` and its value; see `box.descend_in_box`."""


@runtime_checkable
class OrderedProblem(Problem, Protocol):
    """A problem whose coordinates are in order of time, so that good corners have a change point."""

    @property
    def last(self) -> Array:
        """How many coordinates come before the horizon."""

    def linear_fractional(self, part: Part) -> Array:
        """The minimising point if no one is censored before the horizon."""


class AnyEstimator:
    """The bounds of any differentiable scalar `function` of the rows' weights."""

    def __init__(self, function: Callable[[Array], Array], weights: Range) -> None:
        self._function, self._weights = function, weights

    def parts(self, log_lambda: Array, side: Array) -> Part:
        """One part, with a coordinate for each row."""
        first, second = (self._weights.at(jnp.exp(s * log_lambda)) for s in (-1, 1))
        return Part(first[None], second[None], side[None], jnp.zeros(1))

    def objective(self, point: Array, part: Part) -> Array:
        """What to minimise."""
        return part.sign * self._function(part.weight(point))

    def descend(
        self, start: Array, part: Part, tolerance: float, steps: int
    ) -> tuple[Array, Array]:
        """A local minimum near `start` and its value."""
        evaluate = jax.value_and_grad(partial(self.objective, part=part))
        return box.descend_in_box(evaluate, start, part.width, tolerance=tolerance, max_steps=steps)


def _area(point: Array, part: Part, constant: Array, widths: Array) -> Array:
    """The signed target of a Kaplan-Meier curve."""
    events = part.weight(point)
    hazard = divide(events, running_sum(events + part.others, reverse=True))
    heights = running_product(1 - hazard)
    return part.sign * (constant + jnp.tensordot(widths, heights, 1, precision="highest"))


def _area_and_gradient(
    point: Array, part: Part, constant: Array, widths: Array
) -> tuple[Array, Array]:
    """`_area` for lanes along a last axis, with its gradient in half the passes that autodiff takes.

    With R at risk, Q survivors and A the area from a slot on, more weight on the events of slot i
    changes the area by the sum of A / Q - A / R over the earlier slots, less its own A / R.
    """
    at_risk = running_sum(part.weight(point) + part.others, reverse=True)
    survivors = shift(at_risk, 0, reverse=True) + part.others
    heights = running_product(jnp.where(at_risk > 0, divide(survivors, at_risk), 1))
    later = running_sum(widths[:, None] * heights, reverse=True)
    gained = divide(later, survivors)
    slope = running_sum(gained - divide(later, at_risk)) - gained
    return part.sign * (constant + later[0]), part.sign * slope * (part.second - part.first)


class KaplanMeierDifference:
    """The bounds of a difference between two Kaplan-Meier curves without delayed entry.

    Each group is a part. More weight on a censored row can only raise its curve, so that weight is
    known, and the events of a slot matter only through their sum: the coordinates are the slots.
    A point of 1 is the end that helps if the event is early, so good corners have one change point.
    """

    def __init__(self, data: Cohort, target: Target, member: Array, weights: Range) -> None:
        """`member` [n, 2] marks the group that is subtracted, and the other."""
        sets, self._member, self._weights = data.sets, member, weights
        self._sets, self.last = sets, data.at.steps[0]
        self._linear = self._sums(weights.fixed, weights.free)
        # The target is linear in the curve: a constant, plus each step's height times its width.
        self._constant, self._widths = jax.value_and_grad(
            lambda curve: read_curves(data, curve, target)[0]
        )(jnp.zeros(len(sets.time), weights.free.dtype))

    def _sums(self, *weights: Array) -> tuple[Array, Array]:
        """[W, 2, m] each of the W `weights` [n] in each group's events, and in its censored rows."""
        sets, rows = self._sets, jnp.stack(weights, axis=1)[:, :, None] * self._member[:, None, :]
        censored = slot_sums(sets, jnp.where(sets.event, len(sets.time), sets.exit), rows)
        return event_sums(sets, rows).transpose(1, 2, 0), censored.transpose(1, 2, 0)

    def parts(self, log_lambda: Array, side: Array) -> Part:
        """A part for each group."""
        sign = side * jnp.array([-1, 1], side.dtype)
        late = jnp.exp(-sign * log_lambda)[:, None]
        if self._weights.odds is not None:
            own = jnp.where(self._member[:, 1] > 0, late[1], late[0])
            events, censored = self._sums(self._weights.at(own), self._weights.at(1 / own))
            return Part(events[0], events[1], sign, censored[0])
        (fixed, free), (fixed_censored, free_censored) = self._linear
        return Part(
            fixed + late * free, fixed + free / late, sign, fixed_censored + late * free_censored
        )

    def objective(self, point: Array, part: Part) -> Array:
        """What to minimise."""
        return _area(point, part, self._constant, self._widths)

    def descend(
        self, start: Array, part: Part, tolerance: float, steps: int
    ) -> tuple[Array, Array]:
        """A local minimum near `start` and its value."""

        def in_lanes(common: tuple[Array, Array], own: tuple[Array, Part]) -> tuple[Array, Array]:
            start, part = own
            return box.descend_in_box(
                lambda point: _area_and_gradient(point, part, *common),
                start,
                part.width,
                tolerance=tolerance,
                max_steps=steps,
            )

        return as_lane(in_lanes, (self._constant, self._widths), (start, part))

    def linear_fractional(self, part: Part) -> Array:
        """The minimum if no one is censored before the horizon (Lee 2023, 4.5).

        The target is then a weighted mean, so running sums give it at every change point at once.
        """
        loss = running_sum(self._widths, reverse=True)
        sums = jnp.stack([loss, jnp.ones_like(loss)], axis=1)
        moved = jnp.pad(running_sum(sums * (part.second - part.first)[:, None]), ((1, 0), (0, 0)))
        lost = jnp.sum(loss * part.first) + moved[:, 0]
        position = jnp.argmax(
            part.sign * divide(lost, jnp.sum(part.first + part.others) + moved[:, 1])
        )
        return (jnp.arange(len(loss)) < position).astype(loss.dtype)
