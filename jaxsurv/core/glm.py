"""Weighted logistic, multinomial and linear models, and models of a mean through a link.

Designs are used as they come: add the intercept with `with_intercept`.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.arrays import (
    EitherArray,
    PyTree,
    as_float,
    check_shapes,
    far_centre,
    linear_predictor,
    matmul,
)
from jaxsurv.core.linalg import invert_symmetric, weighted_gram
from jaxsurv.core.logarithm import rough_exp, rough_log1p
from jaxsurv.core.meshes import on_any_mesh
from jaxsurv.core.promotion import promoting
from jaxsurv.core.refit import Gradients, WarmStart
from jaxsurv.core.solver import Solution, curvature_of, minimise, with_curvature

# The design, the response and the weights; and those with an offset, and the design transposed.
_Rows = tuple[Array, Array, Array]
_OffsetRows = tuple[Array, Array, Array, Array]
_Fit = TypeVar("_Fit", bound=Callable[..., Solution])


def _arguments(design: Array, response: Array, weight: Array, axes: int = 1) -> _Rows:
    design = as_float(design)
    check_shapes(design=(design, 2), response=(response, axes), weight=(weight, 1))
    return design, jnp.asarray(response, design.dtype), jnp.asarray(weight, design.dtype)


def _centring(fit: _Fit) -> _Fit:
    """In single precision, fit with columns such as a year centred, if the first is an intercept."""

    @wraps(fit)
    def centred(design: Array, *rows: Array, start: PyTree = None, **options: PyTree) -> Solution:
        design = as_float(design)
        if design.dtype == "float64" or design.ndim != 2 or not design.size:
            return fit(design, *rows, start=start, **options)
        centre = far_centre(design) * jnp.all(design[:, 0] == 1)

        def moved(params: Array, way: int) -> Array:
            return jnp.asarray(params).at[..., 0].add(way * jnp.sum(params * centre, axis=-1))

        # A curvature stays that of the centred columns.
        if isinstance(start, WarmStart):
            start = WarmStart(moved(start[0], 1), start[1])
        elif start is not None:
            start = moved(start, 1)
        found = fit(design - centre, *rows, start=start, **options)
        solution = Solution(moved(found.params, -1), *found[1:])
        inverse = curvature_of(found)
        return solution if inverse is None else with_curvature(solution, inverse)

    return cast(_Fit, centred)


def _canonical_gradients(
    mean: Callable[[Array], Array], args: _Rows, offset: EitherArray | float = 0.0
) -> Gradients:
    """For the equations sum w x (y - `mean`(predictor)) = 0."""

    def gradient(coefficients: Array, shared: _Rows, weight: Array) -> Array:
        design, response, offset = shared
        predictor = matmul(design, coefficients) + offset[..., None]
        return matmul(design.T, weight * (mean(predictor) - response[:, None]))

    design, response, weight = args
    return Gradients(gradient, _weighted_design, (design, response, jnp.asarray(offset)), weight)


def _weighted_design(shared: tuple[Array, ...], weight: Array) -> tuple[Array, Array]:
    return shared[0], weight


def _logistic_loss(coefficients: Array, args: _OffsetRows) -> Array:
    columns, response, weight, offset = args
    predictor = matmul(coefficients, columns) + offset
    return jnp.sum(weight * (jax.nn.softplus(predictor) - response * predictor))


def _logistic_derivatives(coefficients: Array, args: _OffsetRows) -> tuple[Array, Array, Array]:
    columns, response, weight, offset = args
    predictor = matmul(coefficients, columns) + offset
    odds = jnp.exp(-jnp.abs(predictor))
    larger = 1 / (1 + odds)
    smaller = odds * larger
    positive = predictor > 0
    loss = rough_log1p(odds) + (positive - response) * predictor
    residual = jnp.where(positive, 1 - response - smaller, smaller - response)
    return (
        jnp.sum(weight * loss),
        matmul(columns, weight * residual),
        weighted_gram(columns.T, weight * smaller * larger),
    )


@on_any_mesh
@promoting
@_centring
def fit_logistic(
    design: Array,
    response: Array,
    weight: Array,
    *,
    offset: EitherArray | float = 0.0,
    start: Array | WarmStart | None = None,
    spare: Array | bool = False,
) -> Solution:
    """Fit logit E[response] = design @ params + offset.

    Args:
        design: [n, p].
        response: [n], 0 or 1, or a proportion of `weight` trials.
        weight: [n] case weights.
        offset: [n] a known part of the linear predictor.
        start: [p] the first guess; zeros by default.
        spare: [p] marks columns of zeros that only pad the design. Their coefficients stay at 0.

    Example:
        >>> design = core.with_intercept(np.array([[0.0], [0.0], [1.0], [1.0]]))
        >>> np.asarray(
        ...     core.fit_logistic(
        ...         design, np.array([0.0, 1, 0, 1]), np.array([2.0, 1, 1, 1])
        ...     ).params,
        ...     float,
        ... ).round(3).tolist()
        [-0.693, 0.693]
    """
    args = _arguments(design, response, weight)
    start = jnp.zeros_like(args[0][0]) if start is None else start
    return minimise(
        _logistic_loss,
        start,
        (args[0].T, *args[1:], offset),
        derivatives=_logistic_derivatives,
        spare=spare,
        slopes=_canonical_gradients(lambda x: 1 / (1 + rough_exp(-x)), args, offset),
    )


def binary_probabilities(predictor: Array) -> Array:
    """[n, 2] the probabilities of 0 and of 1 at the log odds `predictor`, from one exponential."""
    positive = predictor >= 0
    odds = jnp.exp(jnp.where(positive, -predictor, predictor))
    larger = 1 / (1 + odds)
    return jnp.stack(
        [jnp.where(positive, odds, 1) * larger, jnp.where(positive, 1, odds) * larger], 1
    )


def multinomial_log_probability(design: Array, coefficients: Array) -> Array:
    """Log probabilities [n, G] from `coefficients` [G - 1, p]; the first class is the baseline."""
    predictor = matmul(design, coefficients.T)
    return jax.nn.log_softmax(jnp.pad(predictor, ((0, 0), (1, 0))), axis=1)


def _multinomial_loss(coefficients: Array, args: _Rows) -> Array:
    design, member, weight = args
    return -jnp.sum(weight[:, None] * member * multinomial_log_probability(design, coefficients))


def _multinomial_derivatives(flat: Array, args: _Rows) -> tuple[Array, Array, Array]:
    design, member, weight = args
    classes = member.shape[1] - 1
    log_probability = multinomial_log_probability(design, flat.reshape(classes, -1))
    probability = jnp.exp(log_probability[:, 1:]).T

    def block(pair: Array) -> Array:
        first, second = pair // classes, pair % classes
        covariance = probability[first] * ((first == second) - probability[second])
        return weighted_gram(design, weight * covariance)

    # A block at a time keeps memory at n p, where the autodiff Hessian takes n p G².
    blocks = jax.lax.map(block, jnp.arange(classes**2))
    hessian = blocks.reshape(classes, classes, *blocks.shape[1:]).transpose(0, 2, 1, 3)
    return (
        -jnp.sum(weight[:, None] * member * log_probability),
        matmul((probability - member[:, 1:].T) * weight, design).ravel(),
        hessian.reshape(len(flat), len(flat)),
    )


def _multinomial_gradient(flat: Array, shared: tuple[Array, Array], weight: Array) -> Array:
    design, member = shared
    coefficients = flat.reshape(member.shape[1] - 1, design.shape[1], -1)
    predictor = jnp.einsum("np,gpb->gnb", design, coefficients, precision="highest")
    odds = rough_exp(predictor)
    residual = weight * (odds / (1 + jnp.sum(odds, axis=0)) - member.T[1:, :, None])
    return jnp.einsum("np,gnb->gpb", design, residual, precision="highest").reshape(flat.shape)


@on_any_mesh
@promoting
@_centring
def fit_multinomial(
    design: Array,
    member: Array,
    weight: Array,
    *,
    start: Array | WarmStart | None = None,
    spare: Array | bool = False,
) -> Solution:
    """Fit the baseline-category logit model to class indicators `member` [n, G].

    The parameters are [G - 1, p], one row for each class after the first. `spare` is as in
    `fit_logistic`.

    Example:
        >>> np.asarray(
        ...     np.exp(
        ...         core.fit_multinomial(np.ones((3, 1)), np.eye(3), np.array([1.0, 2, 4])).params
        ...     ),
        ...     float,
        ... ).round(3).tolist()
        [[2.0], [4.0]]
    """
    args = _arguments(design, member, weight, 2)
    if start is None:
        start = jnp.zeros((member.shape[1] - 1, design.shape[1]), args[0].dtype)
    return minimise(
        _multinomial_loss,
        start,
        args,
        derivatives=_multinomial_derivatives,
        spare=jnp.tile(jnp.broadcast_to(spare, design.shape[1:]), member.shape[1] - 1),
        slopes=Gradients(_multinomial_gradient, _weighted_design, args[:2], args[2]),
    )


def score_leverage(design: Array, member: Array, weight: Array, coefficients: Array) -> Array:
    """[n] w s' H⁻¹ s for each row's score s in a logistic or multinomial model.

    It is about how far the row raises its own fitted log probability.
    """
    classes = member.shape[1] - 1
    if classes == 1:  # the same, in a much smaller graph
        chance = jax.nn.sigmoid(linear_predictor(design, coefficients.ravel()))
        inverse = invert_symmetric(weighted_gram(design, weight * chance * (1 - chance)))[0]
        return (
            weight
            * (member[:, 1] - chance) ** 2
            * jnp.sum(matmul(design, inverse) * design, axis=1)
        )
    information = _multinomial_derivatives(coefficients.ravel(), (design, member, weight))[2]
    inverse = invert_symmetric(information)[0]
    probability = jnp.exp(multinomial_log_probability(design, coefficients.reshape(classes, -1)))
    residual = (member - probability)[:, 1:]
    score = (residual[:, :, None] * design[:, None, :]).reshape(len(design), -1)
    return weight * jnp.sum(matmul(score, inverse) * score, axis=1)


class Link(NamedTuple):
    """A link, its inverse, and where it has a closed form, the integral of that inverse."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    integral: Callable[[Array], Array] | None


LINKS = {
    "identity": Link(lambda mean: mean, lambda eta: eta, lambda eta: eta**2 / 2),
    "log": Link(jnp.log, jnp.exp, jnp.exp),
    "logit": Link(lambda mean: jnp.log(mean / (1 - mean)), jax.nn.sigmoid, jax.nn.softplus),
    "cloglog": Link(
        lambda mean: jnp.log(-jnp.log1p(-mean)), lambda eta: -jnp.expm1(-jnp.exp(eta)), None
    ),
}


def elementwise_slope(function: Callable[[Array], Array], at: Array) -> Array:
    """The derivative of a function that acts on each element alone."""
    return jax.jvp(function, (at,), (jnp.ones_like(at),))[1]


@on_any_mesh
@promoting
@_centring
def fit_mean(
    design: Array,
    response: Array,
    weight: Array,
    *,
    link: str = "identity",
    canonical: bool = False,
    start: Array | WarmStart | None = None,
    spare: Array | bool = False,
) -> Solution:
    """Fit link(E[response]) = design @ params to a response that may lie outside the link's range.

    Args:
        design: [n, p].
        response: [n].
        weight: [n] case weights.
        link: one of `LINKS`.
        canonical: solve sum w x (y - mean) = 0, as Poisson and logistic regression do. By default
            the equations are those of least squares, which is a GEE of constant variance.
        start: [p] the first guess; zeros by default.
        spare: [p] marks columns of zeros that only pad the design. Their coefficients stay at 0.

    Example:
        >>> design = core.with_intercept(np.array([[0.0], [0.0], [1.0], [1.0]]))
        >>> np.asarray(
        ...     np.exp(
        ...         core.fit_mean(design, np.array([1.0, 3, 6, 8]), np.ones(4), link="log").params
        ...     ),
        ...     float,
        ... ).round(3).tolist()
        [2.0, 3.5]
    """
    _, inverse, integral = LINKS[link]
    if canonical and integral is None:
        raise ValueError(f"the {link} link has no canonical equations")

    def pointwise(predictor: Array, response: Array) -> Array:
        if canonical and integral:
            return integral(predictor) - response * predictor
        return (inverse(predictor) - response) ** 2 / 2

    def loss(coefficients: Array, args: _Rows) -> Array:
        design, response, weight = args
        return jnp.sum(weight * pointwise(linear_predictor(design, coefficients), response))

    def derivatives(coefficients: Array, args: _Rows) -> tuple[Array, Array, Array]:
        design, response, weight = args
        predictor = linear_predictor(design, coefficients)
        slope = partial(elementwise_slope, lambda eta: pointwise(eta, response))
        return (
            jnp.sum(weight * pointwise(predictor, response)),
            matmul(weight * slope(predictor), design),
            weighted_gram(design, weight * elementwise_slope(slope, predictor)),
        )

    args = _arguments(design, response, weight)
    start = jnp.zeros_like(args[0][0]) if start is None else start
    # Newton's method solves a linear model in one step, and the others may not be convex.
    slopes = _canonical_gradients(inverse, args) if canonical and link != "identity" else None
    return minimise(loss, start, args, derivatives=derivatives, spare=spare, slopes=slopes)


@on_any_mesh
@promoting
def fit_linear(
    design: Array, response: Array, weight: Array, *, spare: Array | bool = False
) -> Solution:
    """Weighted least squares of `response` [n] on `design` [n, p]; see `fit_mean`.

    Example:
        >>> design = core.with_intercept(np.array([[0.0], [0.0], [1.0], [1.0]]))
        >>> np.asarray(
        ...     core.fit_linear(design, np.array([1.0, 3, 6, 8]), np.ones(4)).params, float
        ... ).round(3).tolist()
        [2.0, 5.0]
    """
    return fit_mean(design, response, weight, spare=spare)
