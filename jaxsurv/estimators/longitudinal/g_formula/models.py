"""The model of one variable given the history: its fit, and draws from it."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from jaxsurv.core.arrays import EitherArray, linear_predictor, matmul, weighted_mean
from jaxsurv.core.cox import tiny_ridge
from jaxsurv.core.glm import fit_linear, fit_logistic, fit_mean, fit_multinomial
from jaxsurv.core.solver import Solution, minimise
from jaxsurv.estimators.longitudinal.g_formula.history import Function, History

KINDS = ("normal", "bounded", "truncated", "binary", "absorbing", "categorical", "zero_inflated")


class Observations(NamedTuple):
    """The r person-periods that a model is fitted to.

    Attributes:
        design: [r, 1 + p] an intercept, and the columns less `centre`, times `scale`.
        response: [r].
        subject: [r] whose weight a row has.
        live: [r] 0 for padding.
    """

    design: Array
    response: EitherArray
    subject: EitherArray
    live: EitherArray
    centre: Array
    scale: Array


class Fit(NamedTuple):
    """Coefficients [..., 1 + p] of a variable's discrete part and of its normal part."""

    solution: Solution
    discrete: Array | None = None
    normal: Array | None = None
    spread: Array | None = None


@dataclass(frozen=True)
class Model:
    """A regression of the variable `name` on an intercept and `columns`.

    Attributes:
        kind: one of `KINDS`, or "count" for an event whose hazard is log-linear.
        columns: functions of the `History`.
        low, high: "bounded" draws are moved inside these; a "truncated" normal lies between them.
        levels: the values of a "categorical" variable.
        measured: whether it is measured in a period; if not, its last value stands. By default always.
        penalised: give a logistic model a prior too weak to move a finite solution, which keeps it
            finite where a term predicts the response perfectly.
    """

    name: str
    kind: str
    columns: tuple[Function, ...] = ()
    low: float = -float("inf")
    high: float = float("inf")
    levels: tuple[float, ...] = ()
    measured: Function | None = None
    penalised: bool = False

    def fit(self, rows: Observations, weight: Array, start: Array | None = None) -> Fit:
        """Maximise the likelihood, with `weight` [n] for the subjects."""
        design, response = rows.design, cast(Array, rows.response)
        weight = weight[rows.subject] * rows.live
        if self.kind == "categorical":
            member = response[:, None] == jnp.array(self.levels)
            found = fit_multinomial(design, member, weight, start=start)
        elif self.kind == "count":
            found = fit_mean(design, response, weight, link="log", canonical=True, start=start)
        elif self.kind in ("binary", "absorbing", "zero_inflated"):
            trials = (design, response > 0, weight)
            found = fit_logistic(*(_with_prior(*trials) if self.penalised else trials), start=start)
        elif self.kind == "truncated":
            return self._fit_truncated(design, response, weight)
        else:
            return _fit_normal(design, response, weight)
        if self.kind != "zero_inflated":
            return Fit(found, found.params)
        positive = response > 0
        size = _fit_normal(design, jnp.log(jnp.where(positive, response, 1)), weight * positive)
        both = found._replace(converged=found.converged & size.solution.converged)
        return size._replace(solution=both, discrete=found.params)

    def _fit_truncated(self, design: Array, response: Array, weight: Array) -> Fit:
        def loss(params: Array, args: tuple[Array, Array, Array]) -> Array:
            design, response, weight = args
            mean, spread = linear_predictor(design, params[:-1]), jnp.exp(params[-1])
            return -jnp.sum(weight * self._log_density(response, mean, spread))

        plain = _fit_normal(design, response, weight)
        assert plain.normal is not None and plain.spread is not None
        found = minimise(
            loss, jnp.append(plain.normal, jnp.log(plain.spread)), (design, response, weight)
        )
        return Fit(found, None, found.params[:-1], jnp.exp(found.params[-1]))

    def _limits(self, mean: Array, spread: Array) -> tuple[Array, Array, Array]:
        """The standardised limits, mirrored where that puts them in the accurate, lower tail."""
        low, high = (
            jnp.full_like(mean, far) if abs(limit) == float("inf") else (limit - mean) / spread
            for limit, far in ((self.low, -1e3), (self.high, 1e3))
        )
        mirrored = low + high > 0
        return jnp.where(mirrored, -high, low), jnp.where(mirrored, -low, high), mirrored

    def _log_density(self, value: Array, mean: Array, spread: Array) -> Array:
        density = -(((value - mean) / spread) ** 2) / 2 - jnp.log(spread)
        if self.kind != "truncated":
            return density
        low, high, _ = self._limits(mean, spread)
        return density - jnp.log(special.ndtr(high) - special.ndtr(low))

    def predictor(self, coefficients: Array, rows: Observations, history: History) -> Array:
        """The linear predictor [..., m]. Summing column by column spares a design matrix."""
        slopes = coefficients[..., 1:] * rows.scale
        total = coefficients[..., :1]
        for index, column in enumerate(self.columns):
            total = total + slopes[..., index, None] * (column(history) - rows.centre[index])
        return total

    def hazard(self, fit: Fit, rows: Observations, history: History) -> Array:
        """The probability of an event in this period."""
        assert fit.discrete is not None
        predictor = self.predictor(fit.discrete, rows, history)
        return (
            jnp.exp(jnp.minimum(predictor, 0))
            if self.kind == "count"
            else jax.nn.sigmoid(predictor)
        )

    def draw(
        self, key: Array, fit: Fit, rows: Observations, history: History
    ) -> tuple[Array, Array]:
        """Values [m], which carry no derivative, and their log densities, which do."""
        like = history.lag(self.name)
        keys, value, density = jax.random.split(key), jnp.ones_like(like), jnp.zeros_like(like)
        # Single-precision draws are quicker, and simulate the same people in either precision.
        uniform = jax.random.uniform(keys[0], like.shape, "float32").astype(like.dtype)
        if self.kind == "categorical":
            assert fit.discrete is not None
            predictor = jnp.pad(self.predictor(fit.discrete, rows, history), ((1, 0), (0, 0)))
            log_chance = jax.nn.log_softmax(predictor, axis=0) + density
            chosen = jnp.sum(uniform > jnp.cumsum(jnp.exp(log_chance), axis=0)[:-1], axis=0)
            levels = jnp.array(self.levels, like.dtype)
            value = jnp.where(jnp.isnan(log_chance[0]), jnp.nan, levels[chosen])
            return value, jnp.take_along_axis(log_chance, chosen[None], axis=0)[0]
        if fit.discrete is not None:
            predictor = self.predictor(fit.discrete, rows, history)
            happens = uniform < jax.nn.sigmoid(predictor)
            value = jnp.where(jnp.isnan(predictor), jnp.nan, happens.astype(like.dtype))
            density = jax.nn.log_sigmoid(jnp.where(happens, predictor, -predictor))
            if self.kind == "absorbing":
                return jnp.maximum(value, like), jnp.where(like > 0, 0, density)
        if fit.normal is None or fit.spread is None:
            return value, density
        mean = self.predictor(fit.normal, rows, history)
        noise = jax.random.normal(keys[1], like.shape, "float32").astype(like.dtype)
        if self.kind == "truncated":
            low, high, mirrored = self._limits(mean, fit.spread)
            noise = special.ndtri((1 - uniform) * special.ndtr(low) + uniform * special.ndtr(high))
            noise = jnp.where(mirrored, -1, 1) * jnp.clip(noise, low, high)
        drawn = jax.lax.stop_gradient(mean + fit.spread * noise)
        density += value * self._log_density(drawn, mean, fit.spread)
        drawn = value * jnp.exp(drawn) if self.kind == "zero_inflated" else drawn
        return jnp.clip(drawn, self.low, self.high), density


def _with_prior(design: Array, response: Array, weight: Array) -> tuple[Array, Array, Array]:
    """The rows, and for each coefficient a very light one that pulls it towards 0."""
    extra = (0, design.shape[1])
    return (
        jnp.concatenate([design, jnp.eye(design.shape[1], dtype=design.dtype)]),
        jnp.pad(response.astype(design.dtype), extra, constant_values=0.5),
        jnp.append(weight, jnp.full(design.shape[1], tiny_ridge(weight) / 10)),
    )


def _fit_normal(design: Array, response: Array, weight: Array) -> Fit:
    found = fit_linear(design, response, weight)
    residual = response - matmul(design, found.params)
    return Fit(found, None, found.params, jnp.sqrt(weighted_mean(residual**2, weight)))
