"""Minimise with an optax optimiser."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import jax
from jax import Array, lax

from jaxsurv.core.arrays import as_float

if TYPE_CHECKING:
    import optax

Params = TypeVar("Params")
Args = TypeVar("Args")


def descend(
    loss: Callable[[Params, Args], Array],
    start: Params,
    args: Args,
    optimiser: "optax.GradientTransformation",
    steps: int,
) -> Params:
    """Take `steps` steps of an optax `optimiser` on `loss(params, args)`; return the parameters.

    Nothing is differentiated through the steps, and nothing says that they reached a minimum. For
    both, hand the result to `minimise` as its start.
    """
    import optax

    extended = optax.with_extra_args_support(optimiser)
    start, args = lax.stop_gradient((jax.tree.map(as_float, start), args))

    def objective(params: Params) -> Array:
        return loss(params, args)

    def step(_: Array, carry: tuple[Params, optax.OptState]) -> tuple[Params, optax.OptState]:
        params, state = carry
        value, gradient = jax.value_and_grad(objective)(params)
        extra = {"value": value, "grad": gradient, "value_fn": objective}
        updates, state = extended.update(gradient, state, params, **extra)
        return optax.apply_updates(params, updates), state

    return lax.fori_loop(0, steps, step, (start, extended.init(start)))[0]
