"""Minimise with an optax optimiser."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from jaxsurv.core.arrays import as_float


def descend(
    loss: Callable[[Any, Any], Array], start: Any, args: Any, optimiser: Any, steps: int
) -> Any:
    """Take `steps` steps of an optax `optimiser` on `loss(params, args)`; return the parameters.

    Nothing is differentiated through the steps, and nothing says that they reached a minimum. For
    both, hand the result to `minimise` as its start.
    """
    import optax

    optimiser = optax.with_extra_args_support(optimiser)
    start, args = lax.stop_gradient((jax.tree.map(as_float, start), args))

    def objective(params: Any) -> Array:
        return loss(params, args)

    def step(_: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        params, state = carry
        value, gradient = jax.value_and_grad(objective)(params)
        extra = {"value": value, "grad": gradient, "value_fn": objective}
        updates, state = optimiser.update(gradient, state, params, **extra)
        return optax.apply_updates(params, updates), state

    return lax.fori_loop(0, steps, step, (start, optimiser.init(start)))[0]
