"""Multiple imputation of repeated examinations, by the two-fold chained equations of Nevalainen et al.

Each sweep refits a variable's model and redraws its missing values in order of time. The model
knows the baseline, the other variables at that examination, the examinations on either side, and
whether an event ended follow-up there: what is left out of it would be diluted in the analysis.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core import loops
from jaxsurv.core.arrays import matmul, weighted_mean
from jaxsurv.core.glm import fit_linear, fit_multinomial, multinomial_log_probability

_DONORS = 5
# The weight of the made-up rows that keep a sparse or separated model finite.
_PRIOR = 0.5


class Examinations(NamedTuple):
    """W examinations of n subjects.

    Attributes:
        values: [W, n, V], NaN where missing. Discrete variables are codes from 0.
        due: [W, n] whether the subject was still followed; nothing is imputed after that.
        context: [W, n, c] complete predictors: the baseline, the time, the events that follow.
    """

    values: Array
    due: Array
    context: Array


@dataclass(frozen=True)
class Imputation:
    """`impute(key, examinations)`: one completed copy of the values, and whether every fit converged.

    Continuous values are taken from one of the five observed rows nearest in prediction, so they
    stay plausible. Parameters are drawn by the Bayesian bootstrap.

    Attributes:
        levels: for each variable the number of its levels, or 0 if it is continuous.
        absorbing: the 0/1 variables, by position, that never return to 0.
        sweeps: passes over all the variables.
    """

    levels: tuple[int, ...]
    absorbing: tuple[int, ...] = ()
    sweeps: int = 10

    def __call__(self, key: Array, data: Examinations) -> tuple[Array, Array]:
        data = jax.tree.map(jnp.asarray, data)
        seen = ~jnp.isnan(data.values) & data.due[..., None]
        typical = jnp.nanmean(jnp.where(seen, data.values, jnp.nan), axis=(0, 1))
        typical = jnp.where(jnp.array(self.levels) > 0, jnp.round(typical), typical)

        def sweep(values: Array, key: Array) -> tuple[Array, Array]:
            converged = jnp.ones((), bool)
            for index, own in enumerate(jax.random.split(key, len(self.levels))):
                values, fitted = self._redraw(own, index, values, seen[..., index], data)
                converged &= fitted
            return values, converged

        start = jnp.where(seen, data.values, typical)
        values, converged = loops.scan(sweep, start, jax.random.split(key, self.sweeps))
        return values, converged.all()

    def _columns(self, values: Array, without: int = -1) -> Array:
        parts = [
            jax.nn.one_hot(values[..., index].astype(int) - 1, count - 1, dtype=values.dtype)
            if count
            else values[..., [index]]
            for index, count in enumerate(self.levels)
            if index != without
        ]
        return jnp.concatenate([values[..., :0], *parts], axis=-1)

    def _design(self, index: int, values: Array, data: Examinations, wave: Array) -> Array:
        later = jnp.minimum(wave + 1, len(values) - 1)
        goes_on = (data.due[later] & (later > wave))[:, None].astype(values.dtype)
        own = self._columns(values[wave], index)
        known = jnp.concatenate(
            [own, self._columns(values[jnp.maximum(wave - 1, 0)]) * (wave > 0)], 1
        )
        # Without a next examination to lean on, the other predictors count for more.
        parts = [known, (1 - goes_on) * known, goes_on, goes_on * self._columns(values[later])]
        return jnp.concatenate([*parts, data.context[wave]], axis=1)

    def _redraw(
        self, key: Array, index: int, values: Array, seen: Array, data: Examinations
    ) -> tuple[Array, Array]:
        keys, waves = jax.random.split(key, 3), jnp.arange(len(values))
        designs = jax.vmap(lambda wave: self._design(index, values, data, wave))(waves)
        response, usable = values[..., index], seen
        forced = jnp.zeros_like(seen)
        if index in self.absorbing:
            usable = seen & (jnp.roll(response, 1, axis=0).at[0].set(0) == 0)
            forced = lax.cummax(1 * (seen & (response == 0)), axis=0, reverse=True) > 0
        weight = usable * jax.random.exponential(keys[0], seen.shape, values.dtype)
        # The first examination has no earlier one, so it has a model of its own.
        parts = [slice(0, 1), slice(1, None)][: len(values)]
        samplers = [
            _Sampler.fit(
                self.levels[index], designs[part], response[part], weight[part], data.due[part]
            )
            for part in parts
        ]

        def examine(values: Array, wave: Array, sampler: _Sampler) -> Array:
            design = self._design(index, values, data, wave)
            drawn = sampler.draw(jax.random.fold_in(keys[1], wave), design)
            if index in self.absorbing:
                drawn = jnp.maximum(drawn, values[wave - 1, :, index] * (wave > 0)) * ~forced[wave]
            return values.at[wave, :, index].set(
                jnp.where(seen[wave], values[wave, :, index], drawn)
            )

        values = examine(values, waves[0], samplers[0])
        values = loops.fori_loop(
            1, len(values), lambda wave, x: examine(x, wave, samplers[-1]), values
        )
        return values, samplers[0].converged & samplers[-1].converged


class _Sampler(NamedTuple):
    centre: Array
    spread: Array
    coefficients: Array
    converged: Array
    donors: tuple[Array, ...] | None = None

    @classmethod
    def fit(
        cls, levels: int, design: Array, response: Array, weight: Array, due: Array
    ) -> "_Sampler":
        design, response, weight = design.reshape(weight.size, -1), response.ravel(), weight.ravel()
        due = due.ravel().astype(design.dtype)
        centre = weighted_mean(design, due)
        spread = jnp.sqrt(weighted_mean((design - centre) ** 2, due))
        spread = jnp.where(spread > 1e-6 * jnp.abs(centre), spread, jnp.inf)
        design = jnp.pad((design - centre) / spread, ((0, 0), (1, 0)), constant_values=1)
        axes = jnp.eye(design.shape[1], dtype=design.dtype)
        extended, extra = jnp.concatenate([design, axes]), (0, len(axes))

        def with_prior(weight: Array) -> Array:
            return jnp.pad(weight, extra, constant_values=_PRIOR)

        if levels:
            member = jnp.pad(
                jax.nn.one_hot(response.astype(int), levels),
                (extra, (0, 0)),
                constant_values=1 / levels,
            )
            found = fit_multinomial(extended, member, with_prior(weight))
            return cls(centre, spread, found.params, found.converged)
        centred, donor = jnp.pad(response - weighted_mean(response, weight), extra), weight > 0
        found = fit_linear(extended, centred, with_prior(weight))
        # Donors are ranked by an ordinary fit and matched with the drawn one: type 1 matching.
        plain = fit_linear(extended, centred, with_prior(donor.astype(weight.dtype)))
        predicted = jnp.where(donor, matmul(design, plain.params), jnp.inf)
        ranked = lax.sort((predicted, response), num_keys=1)
        return cls(centre, spread, found.params, found.converged, (*ranked, jnp.sum(donor)))

    def draw(self, key: Array, design: Array) -> Array:
        design = jnp.pad((design - self.centre) / self.spread, ((0, 0), (1, 0)), constant_values=1)
        if self.donors is None:
            log_chance = multinomial_log_probability(design, self.coefficients)
            return jax.random.categorical(key, log_chance).astype(design.dtype)
        predicted, observed, count = self.donors
        nearest = jnp.searchsorted(predicted, matmul(design, self.coefficients)) - _DONORS // 2
        lowest = jnp.clip(nearest, 0, jnp.maximum(count - _DONORS, 0))
        return observed[
            lowest + jax.random.randint(key, nearest.shape, 0, jnp.minimum(count, _DONORS))
        ]
