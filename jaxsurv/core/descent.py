"""Minimise with an optax optimiser."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.flatten_util import ravel_pytree

from jaxsurv.core import loops
from jaxsurv.core.arrays import as_float, matmul
from jaxsurv.core.implicit import at_stationary_point
from jaxsurv.core.linalg import invert_symmetric
from jaxsurv.core.meshes import on_any_mesh
from jaxsurv.core.promotion import promoting
from jaxsurv.core.trees import has_code, without_code

if TYPE_CHECKING:
    import optax

Params = TypeVar("Params")
Args = TypeVar("Args")

# The steps have reached a minimum if Newton's next would lower the loss by less than this share.
_TOLERANCE = 1e-6
# With more parameters, the Hessian that would verify a minimum is too large to invert.
_MOST_PARAMETERS = 2000


@on_any_mesh
@promoting
def descend(
    loss: Callable[[Params, Args], Array],
    start: Params,
    args: Args,
    optimiser: "optax.GradientTransformation",
    steps: int,
) -> Params:
    """Take `steps` steps of an optax `optimiser` on `loss(params, args)`; return the parameters.

    Nothing is differentiated through the steps. If they reached a strict minimum, the result is
    differentiated there, as that of `minimise` is. Otherwise its derivatives are NaN, and only
    resampling can give it a standard error. To finish a descent, hand it to `minimise` as a start.

    Example:
        >>> import optax
        >>> np.asarray(
        ...     core.descend(lambda x, a: (x - a) ** 2, 0.0, 3.0, optax.sgd(0.25), 50), float
        ... ).round(3).tolist()
        3.0
    """
    import optax

    if has_code(start):
        numbers, whole = without_code(start)
        return whole(descend(lambda x, args: loss(whole(x), args), numbers, args, optimiser, steps))  # type: ignore[no-any-return]
    extended = optax.with_extra_args_support(optimiser)
    start = lax.stop_gradient(jax.tree.map(as_float, start))
    # Tracing finds all that the loss reads, whether through `args` or by closure.
    traced = jax.make_jaxpr(lambda params: loss(params, args))(start)
    inputs = [jnp.asarray(each) for each in traced.consts]
    frozen = lax.stop_gradient(inputs)

    def loss_given(params: Params, inputs: list[Array]) -> Array:
        return jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, inputs))(*jax.tree.leaves(params))[0]

    def objective(params: Params) -> Array:
        return loss_given(params, frozen)

    def step(_: Array, carry: tuple[Params, optax.OptState]) -> tuple[Params, optax.OptState]:
        params, state = carry
        value, gradient = jax.value_and_grad(objective)(params)
        extra = {"value": value, "grad": gradient, "value_fn": objective}
        updates, state = extended.update(gradient, state, params, **extra)
        return optax.apply_updates(params, updates), state

    flat, unravel = ravel_pytree(loops.fori_loop(0, steps, step, (start, extended.init(start)))[0])
    if flat.size > _MOST_PARAMETERS:
        return unravel(_without_derivative(flat, inputs))
    return unravel(_if_minimum(lambda flat, each: loss_given(unravel(flat), each), flat, inputs))


def _if_minimum(
    loss: Callable[[Array, list[Array]], Array], params: Array, inputs: list[Array]
) -> Array:
    """`params`, with the derivatives in `inputs` of the minimum of `loss`; NaN if it is not that."""
    slope, curvature = jax.grad(loss), jax.hessian(loss)
    eps = float(jnp.finfo(params.dtype).eps)

    def reached(params: Array, inputs: list[Array]) -> Array:
        gradient, hessian = slope(params, inputs), curvature(params, inputs)
        scale = jnp.abs(jnp.diag(hessian))
        floor = eps ** (3 / 4) * scale
        inverse, pivots = invert_symmetric(hessian, floor)
        rounding = (100 * eps) ** 2 * jnp.sum(scale * params**2)
        negligible = _TOLERANCE * jnp.abs(loss(params, inputs)) + rounding
        return jnp.all(pivots > floor) & (matmul(gradient, matmul(inverse, gradient)) <= negligible)

    # Only the rule of differentiation calls this, so a plain descent forms no Hessian.
    def gradient(params: Array, inputs: list[Array]) -> Array:
        spoil = jnp.where(reached(*lax.stop_gradient((params, inputs))), 1, jnp.nan)
        return slope(params, inputs) * spoil

    return at_stationary_point(gradient, curvature, params, inputs)


@jax.custom_jvp
def _without_derivative(params: Array, _inputs: list[Array]) -> Array:
    return params


@_without_derivative.defjvp
@promoting
def _undefined(
    primals: tuple[Array, list[Array]], tangents: tuple[Array, list[Array]]
) -> tuple[Array, Array]:
    moved = sum(jnp.sum(x) for x in tangents[1] if jnp.issubdtype(x.dtype, jnp.floating))
    return primals[0], (jnp.full_like(primals[0], jnp.nan) * moved).astype(primals[0].dtype)
