"""Lasso and ridge fits of any smooth loss, along a path of strengths and in several folds at once.

The solver takes proximal gradient steps of Barzilai and Borwein's length (Wright, Nowak and Figueiredo
2009). Each costs one gradient, which for all the folds together is two matrix products.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core import loops
from jaxsurv.core.arrays import PyTree

Penalty = Literal["lasso", "ridge"]
_MOST_STEPS = 5000


class Point(NamedTuple):
    """Parameters, the loss and its gradient there, the next step's length, and the misfit that is left."""

    params: Array
    loss: Array
    gradient: Array
    length: Array
    misfit: Array


class Path(NamedTuple):
    """Fits [S, ...] at falling `strengths` [S], and their losses in each fold's held-out rows [S, F].

    The losses are NaN beyond the strength at which the search ended.
    """

    strengths: Array
    params: Array
    held_out: Array

    @property
    def best(self) -> Array:
        """The place of the least loss."""
        return jnp.nanargmin(jnp.sum(self.held_out, axis=1))


@dataclass(frozen=True)
class Problem:
    """`loss(params, rows)`, a mean, plus strength times sum |b| or sum b² / 2 over the `penalised` ones."""

    loss: Callable[[Array, PyTree], Array]
    penalised: Array
    penalty: Penalty

    def at(self, params: Array, rows: PyTree) -> Point:
        """Where to start from."""
        loss, gradient = jax.value_and_grad(self.loss)(params, rows)
        return Point(params, loss, gradient, jnp.ones_like(loss), jnp.full_like(loss, jnp.inf))

    def solve(self, first: Point, rows: PyTree, strength: Array, tolerance: Array | float) -> Point:
        """Step until no coordinate of the penalised gradient exceeds the `tolerance`."""
        size, lasso = strength * self.penalised, self.penalty == "lasso"
        rounding = 20 * jnp.finfo(first.loss.dtype).eps

        def total(point: Point) -> Array:
            return point.loss + jnp.sum(
                size * (jnp.abs(point.params) if lasso else point.params**2 / 2)
            )

        def judged(point: Point) -> Point:
            params, gradient = point.params, point.gradient
            slope = gradient + size * (jnp.sign(params) if lasso else params)
            return point._replace(misfit=jnp.max(jnp.abs(slope) - lasso * size * (params == 0)))

        def step(state: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
            point, ceiling, count = state
            moved, shrink = point.params - point.length * point.gradient, point.length * size
            params = moved - jnp.clip(moved, -shrink, shrink) if lasso else moved / (1 + shrink)
            trial = judged(self.at(params, rows))
            change = params - point.params
            turn = jnp.where(change != 0, trial.gradient - point.gradient, 0)
            length = jnp.sum(change * turn) / jnp.sum(turn**2)
            trial = trial._replace(
                length=jnp.where(length > 0, jnp.minimum(length, 1e4), 2 * point.length)
            )
            # The objective may rise for a while, but not above a running mean of its values.
            good = total(trial) <= ceiling + rounding * (1 + jnp.abs(ceiling))
            shorter = point._replace(length=point.length / 4)
            point = jax.tree.map(lambda x, y: jnp.where(good, x, y), trial, shorter)
            return point, 0.8 * ceiling + 0.2 * total(point), count + 1

        start = judged(first), total(first), jnp.zeros((), "int32")
        return loops.while_loop(
            lambda x: (x[0].misfit > tolerance) & (x[2] < _MOST_STEPS), step, start
        )[0]

    def path(
        self,
        first: Array,
        rows: PyTree,
        held_out: Callable[[Point], Array],
        count: int,
        patience: int,
    ) -> Path:
        """Fit to all rows and to F folds, whose `rows` are stacked in that order, at `count` strengths.

        `held_out` gives the folds' losses [F] from their stacked fits. The search ends when their sum has
        not fallen for `patience` strengths.
        """
        solve = jax.vmap(self.solve, (0, 0, None, None))
        points = solve(
            jax.vmap(self.at, (None, 0))(first, rows), rows, jnp.asarray(1e4, first.dtype), 1e-4
        )
        # No lasso coefficient leaves 0 above this.
        top = jnp.max(jnp.abs(points.gradient[0]) * self.penalised)
        highest = 0 if self.penalty == "lasso" else 2.5
        strengths = top * jnp.logspace(highest, -3, count, dtype=first.dtype)
        folds = len(points.loss) - 1
        empty = Path(
            strengths,
            jnp.zeros((count, *first.shape), first.dtype),
            jnp.full((count, folds), jnp.nan, first.dtype),
        )

        def step(state: tuple[Array, Point, Path]) -> tuple[Array, Point, Path]:
            place, points, path = state
            strength = strengths[place]
            points = solve(points, rows, strength, jnp.clip(strength / 50, 1e-5, 5e-4))
            found = path.params.at[place].set(points.params[0])
            return (
                place + 1,
                points,
                Path(
                    strengths,
                    found,
                    path.held_out.at[place].set(held_out(jax.tree.map(lambda x: x[1:], points))),
                ),
            )

        def searching(state: tuple[Array, Point, Path]) -> Array:
            return (state[0] < count) & (state[0] <= jnp.maximum(state[2].best, 0) + patience)

        return loops.while_loop(searching, step, (jnp.zeros((), "int32"), points, empty))[2]
