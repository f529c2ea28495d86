"""The damped Newton solver behind every fit. Replicates try `core.refit` first."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsurv.core import loops
from jaxsurv.core.arrays import PyTree, as_float, divide, matmul, require_shape
from jaxsurv.core.implicit import at_stationary_point
from jaxsurv.core.linalg import invert_symmetric
from jaxsurv.core.meshes import on_any_mesh
from jaxsurv.core.promotion import promoting
from jaxsurv.core.refit import Gradients, WarmStart, refit
from jaxsurv.core.trees import without_code

Derivatives = Callable[[Array, PyTree], tuple[Array, Array, Array]]

# Curvature can vanish in passing. For this many steps in a row, the loss has no unique minimum.
_SINGULAR_STEPS = 3


class Solution(NamedTuple):
    """The outcome of a fit.

    Attributes:
        params: the solution, differentiable in the fit's arguments.
        converged: whether it is a strict local minimum. If not, `params` means nothing.
        steps: how often the loss was evaluated.
        direction: the last Newton step, flattened. When a fit fails, it points along the
            parameters that are running off to infinity.
    """

    params: PyTree
    converged: Array
    steps: Array
    direction: Array


@jax.tree_util.register_pytree_node_class
class _WithCurvature(Solution):
    """A `Solution` that keeps its inverse Hessian, beside the four fields that callers unpack."""

    inverse: Array | None = None

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], None]:
        return (*self, self.inverse), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[PyTree, ...]) -> Self:
        solution = cls(*children[:-1])
        solution.inverse = children[-1]
        return solution


def with_curvature(solution: Solution, inverse: PyTree) -> Solution:
    """The `solution`, from which `first_guess` will make a `WarmStart`."""
    return _WithCurvature.tree_unflatten(None, (*solution, inverse))


def curvature_of(solution: Solution) -> PyTree:
    """The inverse Hessian of a model that can be refitted from gradients; otherwise None."""
    return solution.inverse if isinstance(solution, _WithCurvature) else None


def as_guesses(fits: Mapping[str, Solution], curvatures: bool = True) -> dict[str, PyTree]:
    """Each fit's parameters under its name, and the curvatures that `first_guess` looks for."""
    inverses = {f"curvature of {name}": curvature_of(fit) for name, fit in fits.items()}
    known = {
        name: inverse for name, inverse in inverses.items() if curvatures and inverse is not None
    }
    return {name: fit.params for name, fit in fits.items()} | known


def first_guess(guesses: Mapping[str, PyTree], name: str, default: PyTree = None) -> PyTree:
    """The `start` of the model `name`: a `WarmStart` if its curvature is known."""
    params, inverse = guesses.get(name, default), guesses.get(f"curvature of {name}")
    return params if inverse is None else WarmStart(params, inverse)


class _State(NamedTuple):
    params: Array
    loss: Array
    direction: Array
    length: Array
    curvature: Array
    singular_steps: Array
    steps: Array
    small: Array
    definite: Array
    inverse: Array
    near: Array


@on_any_mesh
@promoting
def minimise(
    loss: Callable[[PyTree, PyTree], Array],
    start: PyTree,
    args: PyTree = None,
    *,
    derivatives: Derivatives | None = None,
    gradient: Callable[[Array, PyTree], Array] | None = None,
    max_steps: int = 60,
    spare: Array | bool = False,
    slopes: Gradients | None = None,
) -> Solution:
    """Minimise `loss(params, args)` over a pytree of parameters by Newton's method.

    A step that raises the loss is halved. The fit has converged when the Hessian is positive
    definite and the step is negligible, measured in units of the greatest curvature seen; so
    neither the scale of a covariate nor that of the weights matters, and a likelihood that only
    flattens out, as under separation, does not pass.

    Args:
        loss: a twice-differentiable scalar function.
        start: the first guess.
        args: a pytree of arrays. Everything that is traced must come through it, not by closure.
        derivatives: a quicker `(flat params, args) -> (loss, gradient, hessian)` than autodiff's.
            Its loss only guards against overshooting, so six digits of it are enough.
        gradient: `(flat params, args) -> gradient`, where that is cheaper to differentiate in `args`.
        max_steps: the most evaluations, halved steps included.
        spare: marks flattened parameters that may be padding. One that the loss ignores stays put.
        slopes: for a convex loss. If `start` is a `WarmStart`, gradients alone are then tried first.

    Example:
        >>> np.asarray(core.minimise(lambda x, a: (x - a) ** 2, 0.0, 3.0).params, float).round(3).tolist()
        3.0
    """
    start, inverse = start if isinstance(start, WarmStart) else (start, None)
    flat, unravel = _flattened(start)
    args = jax.tree.map(jnp.asarray, args)
    if not flat.size:
        return Solution(unravel(flat), jnp.ones((), bool), jnp.zeros((), "int32"), flat)

    def flat_loss(params: Array, args: PyTree) -> Array:
        return loss(unravel(params), args)

    evaluate = derivatives or autodiff_derivatives(flat_loss)
    flat, frozen = lax.stop_gradient((flat, args))
    state = _first_state(flat)
    if slopes is not None and inverse is not None:
        inverse = lax.stop_gradient(inverse.astype(flat.dtype))
        params, settled, steps = refit(slopes, flat, inverse, spare)
        state = state._replace(
            params=jnp.where(settled, params, flat),
            # Curvature that the weights have reduced to rounding is judged by what it was.
            curvature=jnp.where(spare, 0, jnp.nan_to_num(divide(1, jnp.diag(inverse)))),
            steps=steps * settled,
            small=settled,
            definite=settled,
        )
    state = _iterate(lambda params: evaluate(params, frozen), state, max_steps, spare)
    converged = state.small & state.definite
    params = at_stationary_point(
        gradient or jax.grad(flat_loss),
        lambda params, args: evaluate(params, args)[2],
        jnp.where(converged, state.params + state.direction, state.params),
        args,
    )
    solution = Solution(unravel(params), converged, state.steps, state.direction)
    if slopes is None:
        return solution
    return with_curvature(solution, state.inverse if inverse is None else inverse)


def _flattened(start: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    numbers, whole = without_code(start)
    flat, unravel = ravel_pytree(jax.tree.map(as_float, numbers))
    return flat, lambda params: whole(unravel(params))


def autodiff_derivatives(loss: Callable[[Array, PyTree], Array]) -> Derivatives:
    """The value, gradient and Hessian of `loss` from one forward-over-reverse pass."""

    def gradient(params: Array, args: PyTree) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(loss)(params, args)
        return slope, (value, slope)

    def derivatives(params: Array, args: PyTree) -> tuple[Array, Array, Array]:
        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(params, args)
        return value, slope, hessian

    return derivatives


def _first_state(start: Array) -> _State:
    zeros, count, no = jnp.zeros_like(start), jnp.zeros((), "int32"), jnp.zeros((), bool)
    worst, one = jnp.full((), jnp.inf, start.dtype), jnp.ones((), start.dtype)
    return _State(start, worst, zeros, one, zeros, count, count, no, no, jnp.diag(zeros), no)


def _iterate(
    evaluate: Callable[[Array], tuple[Array, Array, Array]],
    first: _State,
    max_steps: int,
    spare: Array | bool,
) -> _State:
    dtype = first.params.dtype
    limits = jnp.finfo(dtype)
    # Convergence is quadratic and the last step is still taken, so the error is about its square.
    tolerance = float(limits.eps) ** (1 / 3)
    flatness = float(limits.eps) ** (3 / 4)
    slack = max(1e-6, 100 * float(limits.eps))

    def step(state: _State) -> _State:
        params = state.params + state.length * state.direction
        loss, gradient, hessian = (x.astype(dtype) for x in evaluate(params))
        curvature = jnp.maximum(state.curvature, jnp.abs(jnp.diag(hessian)))
        floor = jnp.maximum(flatness * curvature, float(limits.tiny) ** 0.5)
        inverse, pivots = invert_symmetric(hessian, floor)
        pivots = jnp.where(spare & (curvature == 0), jnp.inf, pivots)
        direction = -matmul(inverse, gradient)
        size = jnp.sum(curvature * direction**2)
        near = size <= tolerance**2 * (jnp.abs(loss) + jnp.sum(curvature * params**2))
        accepted = _State(
            params,
            loss,
            direction,
            jnp.ones_like(state.length),
            curvature,
            jnp.where(jnp.any(jnp.abs(pivots) <= floor), state.singular_steps + 1, 0),
            state.steps + 1,
            # In single precision that square is still large beside the standard error of much data.
            near if dtype == "float64" else near & state.near,
            jnp.all(pivots > floor),
            inverse,
            near,
        )
        finite = jnp.isfinite(loss) & jnp.isfinite(size)
        halved = state._replace(
            length=state.length / jnp.where(finite, 2, 16), steps=state.steps + 1
        )
        better = finite & (loss <= state.loss + slack * jnp.abs(state.loss))
        return jax.tree.map(lambda new, old: jnp.where(better, new, old), accepted, halved)

    def unfinished(state: _State) -> Array:
        return ~state.small & (state.singular_steps < _SINGULAR_STEPS) & (state.steps < max_steps)

    return loops.while_loop(unfinished, step, first)


@on_any_mesh
@promoting
def find_root(
    equations: Callable[[PyTree, PyTree], PyTree],
    start: PyTree,
    args: PyTree = None,
    *,
    max_steps: int = 60,
    spare: Array | bool = False,
) -> Solution:
    """Solve `equations(params, args) = 0`, as many equations as parameters, by Newton's method.

    It minimises the squared residuals with the Gauss-Newton Hessian, which takes the same steps
    and is exact at a root. They are measured in units of the Jacobian's rows at the start.

    Example:
        >>> np.asarray(core.find_root(lambda x, a: x**2 - a, 1.0, 2.0).params, float).round(3).tolist()
        1.414
    """
    flat, unravel = _flattened(start)

    def raw(params: Array, args: PyTree) -> Array:
        return ravel_pytree(equations(unravel(params), args))[0]

    first = lax.stop_gradient(jax.jacfwd(raw)(flat, args))
    require_shape(
        first,
        (flat.size, flat.size),
        f"there are {len(first)} equations for {flat.size} parameters",
    )
    norms = jnp.linalg.norm(first, axis=1)

    def residuals(params: Array, args: tuple[PyTree, Array]) -> Array:
        return raw(params, args[0]) / args[1]

    def loss(params: Array, args: tuple[PyTree, Array]) -> Array:
        return jnp.sum(residuals(params, args) ** 2) / 2

    def derivatives(params: Array, args: tuple[PyTree, Array]) -> tuple[Array, Array, Array]:
        value, jacobian = residuals(params, args), jax.jacfwd(residuals)(params, args)
        return jnp.sum(value**2) / 2, matmul(value, jacobian), matmul(jacobian.T, jacobian)

    scaled = (args, jnp.where(norms > 0, norms, 1))
    fit = minimise(loss, flat, scaled, derivatives=derivatives, max_steps=max_steps, spare=spare)
    return fit._replace(params=unravel(fit.params))
