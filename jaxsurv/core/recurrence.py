"""Running sums and products along the first axis, in the form that suits the backend.

All of them are the recurrence y[t] = a[t] y[t-1] + b[t]. It is a JAX primitive because its
derivative and its transpose are recurrences too: graphs stay small under `grad` and `vmap`, and
only lowering chooses between a sequential loop (CPU) and a parallel scan (everything else).
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

from jaxsurv.core import loops
from jaxsurv.core.arrays import as_float, down_rows


def linear_recurrence(carry: Array, increment: Array, *, reverse: bool = False) -> Array:
    """Solve y[t] = carry[t] * y[t - 1] + increment[t] from y[-1] = 0.

    Args:
        carry: [m, ...], with the leading axes of `increment` or axes of length 1.
        increment: [m, ...].
        reverse: run from the end, so that y[t] = carry[t] * y[t + 1] + increment[t].
    """
    dtype = jnp.result_type(carry, increment, float)
    carry = down_rows(jnp.asarray(carry, dtype), increment)
    shape = jnp.broadcast_shapes(carry.shape, increment.shape)
    increment = jnp.broadcast_to(jnp.asarray(increment, dtype), shape)
    return _recurrence.bind(increment, carry, reverse=reverse)


def running_sum(values: Array, starts: Array | None = None, *, reverse: bool = False) -> Array:
    """Cumulative sums of `values` [m, ...], begun anew in each segment that `starts` [m] opens."""
    if starts is None:
        return _recurrence.bind(as_float(values), reverse=reverse)
    restart = shift(starts, True, reverse=True) if reverse else starts
    return linear_recurrence(~restart, values, reverse=reverse)


def running_product(values: Array, starts: Array | None = None) -> Array:
    """Cumulative products by segment. Value and gradient stay exact when a factor is 0."""
    first = down_rows(jnp.arange(len(values)) == 0 if starts is None else starts, values)
    return linear_recurrence(jnp.where(first, 0, values), jnp.where(first, values, 0))


def shift(values: Array, fill: ArrayLike, *, reverse: bool = False) -> Array:
    """Each row's predecessor (its successor with `reverse`), and `fill` where there is none."""
    edge = jnp.full_like(values[:1], fill)
    return jnp.concatenate([values[1:], edge] if reverse else [edge, values[:-1]])


@jax.named_scope("sequential_scan")
def _sequential(increment: Array, *carry: Array, reverse: bool) -> Array:
    """Each result overwrites its increment, which takes half the time of a scan into a new array."""
    # Kahan's summation: a million terms added in turn would leave single precision three digits.
    compensated = increment.dtype != "float64"

    def step(turn: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        place = len(increment) - 1 - turn if reverse else turn
        term, *factor = (
            lax.dynamic_index_in_dim(x, place, allow_negative_indices=False)
            for x in (state[0], *carry)
        )
        previous, *lost = (factor[0] * x for x in state[1:]) if carry else state[1:]
        term = term + lost[0] if compensated else term
        current = previous + term
        lost = [(previous - current) + term] if compensated else []
        found = lax.dynamic_update_slice_in_dim(
            state[0], current, place, 0, allow_negative_indices=False
        )
        return found, current, *lost

    if not len(increment):
        return increment
    start = [jnp.zeros_like(increment[:1])] * (1 + compensated)
    return loops.fori_loop(0, len(increment), step, (increment, *start))[0]


def _parallel(*operands: Array, reverse: bool) -> Array:
    def compose(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
        if len(first) == 1:
            return (first[0] + second[0],)
        return second[0] + second[1] * first[0], first[1] * second[1]

    return lax.associative_scan(compose, operands, reverse=reverse)[0]


@partial(jax.jit, static_argnames="reverse")
def _compiled(*operands: Array, reverse: bool) -> Array:
    return _recurrence.bind(*operands, reverse=reverse)


def _eager(*operands: Array, reverse: bool) -> Array:
    with jax.disable_jit(False):
        return _compiled(*operands, reverse=reverse)


def _jvp(
    primals: tuple[Array, ...], tangents: tuple[Array | ad.Zero, ...], *, reverse: bool
) -> tuple[Array, Array]:
    result = _recurrence.bind(*primals, reverse=reverse)
    terms = [] if isinstance(tangents[0], ad.Zero) else [tangents[0]]
    if len(primals) == 2 and not isinstance(tangents[1], ad.Zero):
        terms.append(tangents[1] * shift(result, 0, reverse=reverse))
    return result, _recurrence.bind(sum(terms[1:], terms[0]), *primals[1:], reverse=reverse)


def _transpose(
    cotangent: Array | ad.Zero, _increment: ad.UndefinedPrimal, *carry: Array, reverse: bool
) -> list[Array | None]:
    moved = [shift(factor, 0, reverse=not reverse) for factor in carry]
    back = _recurrence.bind(ad.instantiate_zeros(cotangent), *moved, reverse=not reverse)
    return [back, *[None] * len(carry)]


def _batch(
    _axis: object, operands: tuple[Array, ...], axes: tuple[int | None, ...], *, reverse: bool
) -> tuple[Array, int | None]:
    if all(axis is None for axis in axes):
        return _recurrence.bind(*operands, reverse=reverse), None
    # Replicates go last, so that each step of the loop reads them from contiguous memory.
    moved = [
        operand[..., None] if axis is None else jnp.moveaxis(operand, axis, -1)
        for operand, axis in zip(operands, axes, strict=True)
    ]
    moved[0] = jnp.broadcast_to(moved[0], jnp.broadcast_shapes(*(x.shape for x in moved)))
    return _recurrence.bind(*moved, reverse=reverse), moved[0].ndim - 1


_recurrence = Primitive("linear_recurrence")
_recurrence.def_abstract_eval(lambda increment, *_, reverse: increment)
_recurrence.def_impl(_eager)
ad.primitive_jvps[_recurrence] = _jvp
ad.primitive_transposes[_recurrence] = _transpose
batching.fancy_primitive_batchers[_recurrence] = _batch
mlir.register_lowering(_recurrence, mlir.lower_fun(_parallel, multiple_results=False))
mlir.register_lowering(
    _recurrence, mlir.lower_fun(_sequential, multiple_results=False), platform="cpu"
)
