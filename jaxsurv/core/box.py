"""Minimise a differentiable function over the unit box, one pass over the data a step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core import loops
from jaxsurv.core.arrays import divide

Objective = Callable[[Array], Array]

_ZOOM = 8
# Corners are tried side by side, with about this many coordinates in all.
_AT_ONCE = 2**13
_ADAM_STEPS = 1500


class _State(NamedTuple):
    point: Array
    value: Array
    gradient: Array
    length: Array
    steps: Array
    running: Array


def stationarity_gap(point: Array, gradient: Array) -> Array:
    """The most that moving to any corner could gain, to first order. It is 0 at a minimum."""
    return jnp.sum(gradient * (point - (gradient < 0)), axis=0)


def descend_in_box(
    evaluate: Callable[[Array], tuple[Array, Array]],
    start: Array,
    width: Array,
    *,
    tolerance: float,
    max_steps: int,
) -> tuple[Array, Array]:
    """A local minimum and its value, by projected gradient steps that never go uphill.

    The first step is long enough to put every coordinate in the corner that its gradient points
    to, which solves a nearly linear problem in a few steps. Where there is curvature, the lengths
    follow Barzilai and Borwein, and settle on an interior minimum.

    Args:
        evaluate: the objective and its gradient at a point in [0, 1]ⁿ.
        start: [n], or [n, B] for B problems side by side.
        width: the same; how much weight each coordinate moves; steps are scaled by it.
        tolerance: stop when the gap is this share of the objective's first-order range.
        max_steps: the most evaluations.
    """

    def step(state: _State) -> _State:
        slope = divide(state.gradient, width)
        longest = divide(1e6, jnp.max(jnp.abs(slope), axis=0))
        point = jnp.clip(state.point - jnp.minimum(state.length, longest) * slope, 0, 1)
        value, gradient = evaluate(point)
        moved = point - state.point
        distance, curvature = (
            jnp.sum(width * moved**2, axis=0),
            jnp.sum(moved * (gradient - state.gradient), axis=0),
        )
        length = jnp.where(curvature > 0, divide(distance, curvature), jnp.inf)
        taken = _State(point, value, gradient, length, state.steps + 1, state.running)
        # The length that would have made this move without the projection, halved.
        shorter = divide(distance, -jnp.sum(moved * state.gradient, axis=0)) / 2
        refused = state._replace(length=jnp.minimum(length, shorter), steps=state.steps + 1)
        better = state.running & (value < state.value)
        new = jax.tree.map(lambda new, old: jnp.where(better, new, old), taken, refused)
        gap = stationarity_gap(new.point, new.gradient)
        far = gap > tolerance * jnp.sum(jnp.abs(new.gradient), axis=0)
        return new._replace(running=new.running & far & (new.length > 0) & (new.steps < max_steps))

    # The first pass has a zero gradient, so it only evaluates the start.
    endless, count = jnp.full_like(start[0], jnp.inf), jnp.zeros(start.shape[1:], "int32")
    first = _State(start, endless, jnp.zeros_like(start), endless, count, count == 0)
    last = loops.while_loop(lambda state: jnp.any(state.running), step, first)
    return last.point, last.value


def best_change_point(objective: Objective, like: Array, last: Array, *, exhaustive: bool) -> Array:
    """The best of the corners that are 1 before some position, at most `last`, and 0 from it on.

    Trying all takes time quadratic in n. Otherwise a coarse grid is refined about its best point.
    """
    size = len(like)

    def corner(position: Array) -> Array:
        return (jnp.arange(size) < position).astype(like.dtype)

    def best_of(positions: Array) -> Array:
        together = min(max(_AT_ONCE // size, _ZOOM + 1), len(positions))
        blocks = jnp.pad(positions, (0, -len(positions) % together), "edge").reshape(-1, together)
        values = lax.map(jax.vmap(lambda position: objective(corner(position))), blocks)
        return blocks.ravel()[jnp.argmin(values.ravel())]

    if exhaustive:
        return corner(best_of(jnp.minimum(jnp.arange(size + 1), last)))
    spacings = [-(-size // _ZOOM)]
    while spacings[-1] > 1:
        spacings.append(-(-2 * spacings[-1] // _ZOOM))
    offsets = jnp.arange(-_ZOOM // 2, _ZOOM // 2 + 1)

    def zoom(centre: Array, spacing: Array) -> tuple[Array, None]:
        return best_of(jnp.clip(centre + spacing * offsets, 0, last)), None

    return corner(loops.scan(zoom, jnp.asarray(last // 2, offsets.dtype), jnp.array(spacings))[0])


def adam_in_box(objective: Objective, start: Array) -> Array:
    """A local minimum by optax's Adam, projected onto the box, with a falling rate."""
    import optax

    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, _ADAM_STEPS), b2=0.95, eps=1e-30)

    def step(_: Array, carry: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        point, state = carry
        updates, state = optimiser.update(jax.grad(objective)(point), state)
        moved = optax.projections.projection_box(point + updates, 0, 1)
        return moved.astype(start.dtype), state

    return loops.fori_loop(0, _ADAM_STEPS, step, (start, optimiser.init(start)))[0]
