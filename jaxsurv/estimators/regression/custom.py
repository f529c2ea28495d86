"""Estimators from a user's own log-likelihood or estimating function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxsurv.core.arrays import PyTree, weighted_mean
from jaxsurv.core.descent import descend
from jaxsurv.core.estimate import Estimate, conclude
from jaxsurv.core.linalg import invert_symmetric
from jaxsurv.core.meshes import traceable
from jaxsurv.core.promotion import promoting
from jaxsurv.core.solver import Solution, find_root, minimise
from jaxsurv.core.trees import without_code

if TYPE_CHECKING:
    import optax

# The data and the weights.
_Args = tuple[PyTree, Array]


def _concluded(name: str, fit: Solution) -> Estimate:
    params = without_code(fit.params)[0]
    return conclude(params, {name: fit._replace(params=params)})


@dataclass(frozen=True, eq=False)
class _RowWise:
    function: Callable[[PyTree, PyTree], PyTree]
    start: PyTree
    optimiser: "optax.GradientTransformation | None" = None
    steps: int = 1000

    def _mean(self, params: PyTree, args: _Args) -> PyTree:
        data, weight = args
        rows = jax.vmap(self.function, (None, 0))(params, data)
        return jax.tree.map(lambda values: weighted_mean(values, weight), rows)

    def _start(self, loss: Callable[[PyTree, _Args], Array], args: _Args) -> PyTree:
        if self.optimiser is None:
            return self.start
        # Newton's method gives the derivatives, so the descent need not prepare any.
        return descend(loss, self.start, jax.lax.stop_gradient(args), self.optimiser, self.steps)


class MaximumLikelihood(_RowWise):
    """`estimator(data, weight)`: the parameters that maximise a weighted log-likelihood.

    Attributes:
        function: `(params, row) -> scalar`, where `row` is one row of every array in `data`.
        start: a pytree of first guesses, such as an Equinox module. The estimates have its shape,
            with None for any function in it.
        optimiser: an optax optimiser that takes `steps` steps first. Newton's method finishes, and
            so verifies the maximum that standard errors rest on.
    """

    def _loss(self, params: PyTree, args: _Args) -> Array:
        return -self._mean(params, args)

    @traceable
    @promoting
    def __call__(self, data: PyTree, weight: Array) -> Estimate:
        fit = minimise(self._loss, self._start(self._loss, (data, weight)), (data, weight))
        return _concluded("likelihood", fit)

    @promoting
    def classic_covariance(self, data: PyTree, weight: Array, estimate: Estimate) -> Array:
        """The inverse of the observed information, with weights as counts."""
        (flat, unravel), whole = ravel_pytree(estimate.value), without_code(self.start)[1]
        hessian = jax.hessian(lambda params: self._loss(whole(unravel(params)), (data, weight)))(
            flat
        )
        return invert_symmetric(hessian)[0] / jnp.sum(weight)


class EstimatingEquations(_RowWise):
    """`estimator(data, weight)`: the parameters at which a weighted mean function is 0.

    Attributes:
        function: `(params, row) -> pytree` with as many numbers as there are parameters.
        start, optimiser, steps: as in `MaximumLikelihood`; the optimiser lowers the sum of squares.
    """

    def _loss(self, params: PyTree, args: _Args) -> Array:
        return jnp.sum(ravel_pytree(self._mean(params, args))[0] ** 2)

    @traceable
    @promoting
    def __call__(self, data: PyTree, weight: Array) -> Estimate:
        fit = find_root(self._mean, self._start(self._loss, (data, weight)), (data, weight))
        return _concluded("estimating equation", fit)
