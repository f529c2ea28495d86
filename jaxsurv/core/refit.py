"""Refit a convex model under other weights, from gradients alone.

A replicate's Hessian is close to the full sample's, so BFGS that starts from the full sample's solution
and curvature settles in a few steps. Replicates are *lanes* along a last axis, which makes a step two
matrix products for a whole batch. Whatever does not plainly settle is left to Newton's method.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core import loops
from jaxsurv.core.arrays import PyTree, divide
from jaxsurv.core.lanes import as_lane
from jaxsurv.core.linalg import invert_symmetric

# The last step, which is still taken, as a share of the first: of a standard error in a bootstrap.
_TOLERANCE = 1e-4
_MOST_STEPS = 24
# A variance that has grown by this factor marks a likelihood that may only be flattening out.
_MOST_GROWTH = 25


class WarmStart(NamedTuple):
    """A first guess: the solution under similar weights, and the inverse of its Hessian."""

    params: PyTree
    inverse: Array


class Gradients(NamedTuple):
    """What a model gives so that it can be refitted. Each function gets B lanes along a last axis.

    Attributes:
        gradient: `(params [p, B], shared, own) -> [p, B]`, of the loss.
        support: `(shared, own) -> rows [n, q], weights [n, B]`. The Hessian must be positive
            definite in every lane whose rows of positive weight have the full rank q.
        shared: the arrays that replicates are likely to share.
        own: those that change with the weights, without the axis of lanes.
    """

    gradient: Callable[[Array, PyTree, PyTree], Array]
    support: Callable[[PyTree, PyTree], tuple[Array, Array]]
    shared: PyTree
    own: PyTree


class Refit(NamedTuple):
    """The parameters, whether they can be trusted, and how many gradients were evaluated."""

    params: Array
    settled: Array
    steps: Array


def refit(model: Gradients, start: Array, inverse: Array, spare: Array | bool = False) -> Refit:
    """Minimise the loss of one replicate; `spare` marks padding. Under `vmap` replicates become lanes."""

    def solve(common: tuple[PyTree, Array, Array, Array], own: PyTree) -> Refit:
        shared, start, inverse, spare = common
        rows, weight = model.support(shared, own)
        return _bfgs(
            lambda params: model.gradient(params, shared, own),
            start,
            inverse,
            _has_full_rank(rows, weight, spare[: rows.shape[1]]),
            jnp.sum(weight, axis=0),
        )

    spare = jnp.broadcast_to(spare, start.shape)
    inverse = jnp.where(jnp.diag(spare), 1, inverse)
    return as_lane(solve, (model.shared, start, inverse, spare), model.own)


def _has_full_rank(rows: Array, weight: Array, spare: Array) -> Array:
    """[B] whether `rows` [n, q] of positive `weight` [n, B] are sure to have full rank, but for `spare`.

    Gradients cannot show this: along a direction that the loss ignores they are 0, as at a minimum.
    The rows are added into a few piles, in arbitrary proportions. That can lose rank but never
    gain it, and costs n q where the Gram matrix costs n q².
    """
    piles = 2 * rows.shape[1] + 7
    depth = -(-len(rows) // piles)

    def piled(values: Array) -> Array:
        return jnp.pad(values, ((0, depth * piles - len(rows)), (0, 0))).reshape(depth, piles, -1)

    scrambled = jnp.arange(len(rows), dtype="uint32") * np.uint32(2654435761)
    scrambled = (scrambled ^ (scrambled >> 15)) * np.uint32(2246822519)
    share = scrambled.astype(rows.dtype)[:, None] / 2.0**31 - 1
    sums = jnp.einsum(
        "dkq,dkb->kqb", piled(rows), piled(jnp.where(weight > 0, share, 0)), precision="highest"
    )
    gram = jnp.einsum("kqb,krb->bqr", sums, sums, precision="highest")
    pivots = jax.vmap(invert_symmetric)(gram)[1]
    least = float(jnp.finfo(rows.dtype).eps) ** 0.5 * jnp.diagonal(gram, axis1=1, axis2=2)
    return jnp.all((pivots > least) | spare, axis=1) & jnp.all(weight >= 0, axis=0)


class _State(NamedTuple):
    params: Array
    step: Array
    gradient: Array
    inverse: Array
    enough: Array
    running: Array
    settled: Array
    steps: Array


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[:, None], axis=0)


def _bfgs(
    gradient_at: Callable[[Array], Array], start: Array, inverse: Array, usable: Array, mass: Array
) -> Refit:
    """Full steps, with no search along them. Sizes are Newton decrements, so no scale matters."""
    size, lanes = len(start), len(usable)
    rounding = (16 * float(jnp.finfo(start.dtype).eps)) ** 2 * mass

    def advance(state: _State) -> _State:
        step, gradient = state.step, gradient_at(state.params).astype(start.dtype)
        change = gradient - state.gradient
        moved = _times(state.inverse, change)
        scale = divide(1, jnp.maximum(jnp.sum(step * change, axis=0), 0))
        half = scale * (step * (1 + scale * jnp.sum(change * moved, axis=0)) / 2 - moved)
        updated = state.inverse + step[:, None] * half + half[:, None] * step
        step = jnp.where(state.running, -_times(updated, gradient), 0)
        decrement = -jnp.sum(step * gradient, axis=0)
        enough = jnp.where(
            state.steps == 0, _TOLERANCE**2 * decrement / size + rounding, state.enough
        )
        growth = jnp.diagonal(updated) / jnp.diagonal(inverse)
        sound = jnp.isfinite(decrement) & (decrement >= 0) & jnp.all(growth < _MOST_GROWTH, axis=1)
        small, steps = decrement <= enough, state.steps + state.running
        return _State(
            state.params + step,
            step,
            gradient,
            updated,
            enough,
            state.running & sound & ~small & (steps < _MOST_STEPS),
            state.settled | (state.running & sound & small),
            steps,
        )

    zeros = jnp.zeros((size, lanes), start.dtype)
    first = _State(
        zeros + start[:, None],
        zeros,
        zeros,
        jnp.broadcast_to(inverse[..., None], (size, size, lanes)),
        zeros[0],
        usable,
        jnp.zeros(lanes, bool),
        jnp.zeros(lanes, "int32"),
    )
    last = loops.while_loop(lambda state: jnp.any(state.running), advance, first)
    return Refit(last.params, last.settled, last.steps)
