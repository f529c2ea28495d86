"""Royston and Parmar's (2002) model: the log cumulative hazard is a spline in log time.

With B the spline's basis, whose first column is 1, and P a map onto a part of it,

    log H(t | x, z) = B(u) γ + x β + sum_j z_j B(u) P ζ_j,    u = log t.

The parameters are γ, β and the ζ in turn. Under a life table, H is the cumulative excess hazard
(Nelson et al. 2007).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.arrays import EitherArray, SameArray, divide, matmul, namespace
from jaxsurv.core.linalg import invert_symmetric, weighted_gram
from jaxsurv.core.padding import TIGHT, Padding
from jaxsurv.core.solver import Solution, minimise
from jaxsurv.core.splines import restricted_cubic, restricted_cubic_slope


def log_likelihood(
    log_cumulative: Array,
    growth: Array,
    time: Array,
    at_entry: Array | float,
    counted: Array,
    background: Array | None = None,
) -> Array:
    """[n] each row's term, from log H and its `growth` in log time at exit, and H `at_entry`.

    `counted` marks the events, to whose hazard a `background` is added.
    """
    hazard = growth * jnp.exp(log_cumulative) / time + (0 if background is None else background)
    return jnp.log(jnp.where(counted, hazard, 1)) - jnp.exp(log_cumulative) + at_entry


def time_basis(time: SameArray, knots: EitherArray) -> tuple[SameArray, SameArray]:
    """B [..., K] at positive times, and its derivative in log time, for `knots` [K] in log time."""
    xp, centre = namespace(time, knots), (knots[0] + knots[-1]) / 2
    u, places = xp.log(time) - centre, knots - centre
    one = xp.ones_like(u)[..., None]
    return (
        xp.concatenate([one, restricted_cubic(u, places)], axis=-1),
        xp.concatenate([0 * one, restricted_cubic_slope(u, places)], axis=-1),
    )


class Terms(NamedTuple):
    """The covariates x [n, p] and z [n, q], and P [K, V]; and how x is padded."""

    covariates: EitherArray
    varying: EitherArray
    part: EitherArray
    padding: Padding = TIGHT

    def design(self, basis: SameArray) -> SameArray:
        """[n, K + p + q V] the derivatives in the parameters of each row's `basis` [n, K] times its γ."""
        xp = namespace(basis, *self)
        part = basis @ self.part if xp is not jnp else matmul(basis, self.part)
        crossed = (self.varying[:, :, None] * part[:, None]).reshape(len(basis), -1)
        return xp.concatenate([basis, basis[:, :1] * self.covariates, crossed], axis=1)

    def splines(self, params: SameArray) -> SameArray:
        """[n, K] each row's own γ."""
        xp, (size, count), width = (
            namespace(params, *self),
            self.part.shape,
            self.covariates.shape[1],
        )
        slopes = params[size + width :].reshape(self.varying.shape[1], count) @ self.part.T
        level = (self.covariates @ params[size : size + width])[:, None] * (xp.arange(size) == 0)
        return params[:size] + level + self.varying @ slopes


class Lives(NamedTuple):
    """n rows' exit times, events, entry times or None, and population hazards at exit or None."""

    time: Array
    event: Array
    entry: Array | None = None
    background: Array | None = None


class _Args(NamedTuple):
    """The design [n, k] at exit, its derivative in log time, and the design at entry or None."""

    exit: Array
    slope: Array
    entry: Array | None
    lives: Lives
    weight: Array
    late_weight: Array


def _arguments(lives: Lives, terms: Terms, knots: Array, weight: Array) -> _Args:
    # A row that leaves at time 0, or has no weight, is moved to where nothing overflows.
    middle, live = jnp.exp(knots[len(knots) // 2]), (lives.time > 0) & (weight > 0)
    time = jnp.where(live, lives.time, middle)
    design, slope = (terms.design(x) for x in time_basis(time, knots))
    late, entry = jnp.zeros_like(live), None
    if lives.entry is not None:
        late = live & (lives.entry > 0)
        entry = terms.design(time_basis(jnp.where(late, lives.entry, middle), knots)[0])
    lives = lives._replace(time=time, event=live & (lives.event != 0))
    return _Args(design, slope, entry, lives, weight * live, weight * late)


def _loss(params: Array, args: _Args) -> Array:
    time, event, _, background = args.lives
    own = log_likelihood(
        matmul(args.exit, params), matmul(args.slope, params), time, 0, event, background
    )
    spared = (
        0 if args.entry is None else matmul(args.late_weight, jnp.exp(matmul(args.entry, params)))
    )
    return -matmul(args.weight, own) - spared


def _derivatives(params: Array, args: _Args) -> tuple[Array, Array, Array]:
    time, event, _, background = args.lives
    cumulative, growth = jnp.exp(matmul(args.exit, params)), matmul(args.slope, params)
    scale = cumulative / time
    hazard = jnp.where(event, growth * scale + (0 if background is None else background), 1)
    deaths, on_slope = args.weight * event, scale / hazard
    on_exit = growth * on_slope
    residual = args.weight * cumulative - deaths * on_exit
    gradient = matmul(residual, args.exit) - matmul(deaths * on_slope, args.slope)
    hessian = weighted_gram(args.exit, residual + deaths * on_exit**2)
    hessian += weighted_gram(args.slope, deaths * on_slope**2)
    if background is not None:
        crossed = matmul(args.exit.T * (deaths * on_slope * (on_exit - 1)), args.slope)
        hessian += crossed + crossed.T
    if args.entry is not None:
        spared = args.late_weight * jnp.exp(matmul(args.entry, params))
        gradient -= matmul(spared, args.entry)
        hessian -= weighted_gram(args.entry, spared)
    return _loss(params, args), gradient, hessian


def fit_flexible(
    lives: Lives, terms: Terms, knots: Array, weight: Array, start: Array | None = None
) -> tuple[Solution, Array]:
    """The maximum of the likelihood, and the log likelihood there. Events must come after time 0."""
    args = _arguments(lives, terms, knots, weight)
    if start is None:  # a constant hazard, which is positive everywhere
        followed = lives.time if lives.entry is None else lives.time - jnp.maximum(lives.entry, 0)
        rate = matmul(weight, args.lives.event * 1.0) / matmul(weight, followed)
        level = jnp.log(rate if lives.background is None else rate / 2) + (knots[0] + knots[-1]) / 2
        start = jnp.zeros_like(args.exit[0]).at[0].set(level).at[1].set(1)
    rest = len(start) - len(knots) - terms.covariates.shape[1]
    spare = jnp.pad(terms.padding.spare(terms.covariates), (len(knots), rest))
    solve = partial(minimise, _loss, derivatives=_derivatives, spare=spare, max_steps=100)
    if args.exit.dtype == "float64":
        fit = solve(start, args)
    else:
        # The columns of a spline are too nearly collinear for single precision.
        forward, back = _orthogonalising(jax.lax.stop_gradient(args.exit), len(knots))
        columns = (x if x is None else matmul(x, back) for x in args[:3])
        fit = solve(matmul(forward, start), _Args._make([*columns, *args[3:]]))
        fit = fit._replace(params=matmul(back, fit.params))
    return fit, -_loss(fit.params, args)


def _orthogonalising(design: Array, count: int) -> tuple[Array, Array]:
    """R and its inverse [k, k], where the first `count` columns of `design` R⁻¹ are orthogonal."""
    forward = back = unit = jnp.eye(design.shape[1], dtype=design.dtype)
    columns = design[:, :count]
    for place in range(count - 1):
        own = columns[:, place]
        slopes = divide(matmul(own, columns), matmul(own, own)) * (jnp.arange(count) > place)
        step = jnp.outer(unit[place], jnp.pad(slopes, (0, len(unit) - count)))
        columns -= jnp.outer(own, slopes)
        forward, back = matmul(unit + step, forward), matmul(back, unit - step)
    return forward, back


def inverse_information(
    lives: Lives, terms: Terms, knots: Array, weight: Array, params: Array
) -> Array:
    """The model-based covariance of `params`."""
    return invert_symmetric(_derivatives(params, _arguments(lives, terms, knots, weight))[2])[0]
