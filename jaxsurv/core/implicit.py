"""The one differentiation rule for fits: at the solution, never through the iterations."""

from collections.abc import Callable
from functools import partial

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxsurv.core.arrays import PyTree, matmul
from jaxsurv.core.linalg import invert_symmetric

Derivative = Callable[[Array, PyTree], Array]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def at_stationary_point(
    gradient: Derivative, hessian: Derivative, params: Array, args: PyTree
) -> Array:
    """Return `params`, a zero of `gradient(params, args)`, as a function of `args`.

    By the implicit function theorem, d params = -hessian⁻¹ (∂ gradient / ∂ args) d args. The rule
    is built from itself, so derivatives of every order are right.
    """
    return params


def _jvp(
    gradient: Derivative,
    hessian: Derivative,
    primals: tuple[Array, PyTree],
    tangents: tuple[Array, PyTree],
) -> tuple[Array, Array]:
    params, args = primals
    params = at_stationary_point(gradient, hessian, params, args)
    leaves, tree = jax.tree.flatten(args)
    changes = jax.tree.leaves(tangents[1])
    # Leaving constants out spares a product with an n-by-p matrix of zeros.
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def gradient_of_moving(*values: Array) -> Array:
        replaced = dict(zip(moving, values, strict=True))
        merged = [replaced.get(i, leaf) for i, leaf in enumerate(leaves)]
        return gradient(params, jax.tree.unflatten(tree, merged))

    _, change = jax.jvp(
        gradient_of_moving, [leaves[i] for i in moving], [changes[i] for i in moving]
    )
    return params, -matmul(invert_symmetric(hessian(params, args))[0], change)


at_stationary_point.defjvp(_jvp, symbolic_zeros=True)
