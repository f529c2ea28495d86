"""JAX's loops, for states that start from constants.

Inside `shard_map`, JAX refuses a loop whose state is alike on every device at first and differs
later. These mark the first state as differing. Elsewhere they are JAX's own.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.arrays import PyTree

State = TypeVar("State")


def _varying(tree: PyTree) -> frozenset[str]:
    return frozenset().union(
        *(jax.typeof(x).manual_axis_type.varying for x in jax.tree.leaves(tree))
    )


def _varied(tree: State, axes: frozenset[str]) -> State:
    def vary(leaf: Array) -> Array:
        missing = tuple(sorted(axes - _varying(leaf)))
        return lax.pcast(jnp.asarray(leaf), missing, to="varying") if missing else leaf

    return jax.tree.map(vary, tree) if axes else tree  # type: ignore[no-any-return]


def _is_tracked() -> bool:
    """Whether this is inside a `shard_map` that tracks what differs. jaxsurv's own does not."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    return bool(axes and _varying(lax.axis_index(axes)))


def _axes(step: Callable[[State], PyTree], state: State) -> frozenset[str]:
    """The axes of a mesh along which a loop's state may come to differ."""
    if not _is_tracked():
        return frozenset()
    # Whatever differs between devices comes in by the state or by closure.
    found: list[frozenset[str]] = []
    traced = jax.make_jaxpr(lambda state: found.append(_varying(step(state))))(state)
    return found[0] | _varying((state, traced.consts))


def while_loop(
    running: Callable[[State], Array], step: Callable[[State], State], first: State
) -> State:
    """`lax.while_loop`."""
    axes = _axes(lambda state: (running(state), step(state)), first)
    return lax.while_loop(running, lambda state: _varied(step(state), axes), _varied(first, axes))


def fori_loop(
    low: int | Array, high: int | Array, step: Callable[[Array, State], State], first: State
) -> State:
    """`lax.fori_loop`."""
    axes = _axes(lambda state: step(jnp.asarray(low), state), first)
    last: State = lax.fori_loop(
        low, high, lambda i, x: _varied(step(i, x), axes), _varied(first, axes)
    )
    return last


def scan(
    step: Callable[[State, PyTree], tuple[State, PyTree]],
    first: State,
    inputs: PyTree = None,
    *,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[State, PyTree]:
    """`lax.scan`."""

    def once(state: State) -> State:
        return step(state, jax.tree.map(lambda x: x[0], inputs))[0]

    def varied(state: State, each: PyTree) -> tuple[State, PyTree]:
        state, output = step(state, each)
        return _varied(state, axes), output

    axes = _axes(once, first)
    if not axes:
        return lax.scan(step, first, inputs, length=length, reverse=reverse)
    return lax.scan(varied, _varied(first, axes), inputs, length=length, reverse=reverse)


def cond(
    which: Array, one: Callable[[PyTree], State], other: Callable[[PyTree], State], operand: PyTree
) -> State:
    """`lax.cond`. Inside `shard_map` both branches are computed, since JAX cannot batch it there."""
    if not _is_tracked():
        return lax.cond(which, one, other, operand)  # type: ignore[no-any-return]
    return jax.tree.map(partial(jnp.where, which), one(operand), other(operand))  # type: ignore[no-any-return]


def own_copy(function: Callable[[State], PyTree], point: State) -> State:
    """`point` as each device's own. The gradient in a shared one would be summed over the devices."""
    return _varied(point, _axes(function, point))
