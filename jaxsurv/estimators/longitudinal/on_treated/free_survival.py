"""The treatment-free Cox model (13), whose weights change with time, in tiles."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core import loops
from jaxsurv.core.arrays import EitherArray, divide, matmul
from jaxsurv.core.linalg import weighted_gram
from jaxsurv.core.solver import Solution, minimise
from jaxsurv.estimators.longitudinal.on_treated.layout import Blocks, Search

_MOST_STEPS = 256


class Weights(NamedTuple):
    """log W = `cells`[the subject's day] - `origin` - `risk` * `stabiliser`[group, time], up to `cap`.

    `origin` and `risk` are [b, B], and `stabiliser` and `day` are [groups, runs, C].
    """

    cells: Array
    origin: Array
    risk: Array
    stabiliser: Array
    cap: Array
    day: EitherArray
    tiles: Array
    finder: "Finder | None" = None

    def _exp(self, accrued: Array, origin: Array, stabiliser: Array, at_risk: EitherArray) -> Array:
        log = accrued - origin - stabiliser
        return jnp.exp(jnp.where(at_risk, jnp.minimum(log, self.cap), -jnp.inf))

    def tile(self, blocks: Blocks, block: Array, run: Array) -> Array:
        """W [B, C], which is 0 where a record is not at risk."""
        width, group = self.day.shape[2], blocks.group[block]
        steps = jnp.asarray(blocks.steps).at[block].get(mode="fill", fill_value=0)
        if self.finder is None:
            cell = blocks.cell[block][:, None] + self.day[group, run]
            accrued = jnp.take(self.cells, cell, mode="clip")
        else:
            accrued = self.finder.accrued(block, group, self.finder.time[run])
        return self._exp(
            accrued,
            _row(self.origin, block)[:, None],
            _row(self.risk, block)[:, None] * self.stabiliser[group, run],
            run * width + jnp.arange(width) < steps[:, None],
        )

    def at_exit(self, blocks: Blocks) -> Array:
        """W [b, B] at each record's last time."""
        place = (
            blocks.group[:, None],
            *jnp.divmod(jnp.maximum(blocks.steps - 1, 0), self.day.shape[2]),
        )
        if self.finder is None:
            accrued = jnp.take(self.cells, blocks.cell + self.day[place], mode="clip")
        else:
            every, last = jnp.arange(len(blocks.group)), self.finder.time[place[1:]][..., None]
            accrued = self.finder.accrued(every, blocks.group, last)[..., 0]
        stabiliser = self.risk * self.stabiliser[place]
        return self._exp(accrued, self.origin, stabiliser, blocks.steps > 0)


class Finder(NamedTuple):
    """In place of `Weights.cells`: `base`[row] + `risk`[row] * `passed`[slot], at the `time` [runs, C]."""

    search: Search
    time: Array
    base: Array
    risk: Array
    passed: Array

    def accrued(self, block: Array, group: EitherArray, after: Array) -> Array:
        """The hazard of treatment that the records of a block have accrued."""
        spell, slot = self.search.places(block, jnp.asarray(group), after)
        base, risk = (jnp.take(x, spell, mode="clip") for x in (self.base, self.risk))
        return base + risk * jnp.take(self.passed, slot, mode="clip")


def _row(values: Array, block: Array) -> Array:
    # As a gather, its derivative is added in place; that of a slice copies the array for each tile.
    return jnp.take(values, block[None], axis=0, mode="clip")[0]


def _sum_over_tiles(
    part: Callable[[Array, Array], Array],
    place: Callable[[Array, Array], tuple[Array, ...]],
    total: Array,
    tiles: Array,
) -> Array:
    """Add each tile's `part(block, run)` to `total` at its `place`, in a bounded number of steps."""
    together = -(-len(tiles) // _MOST_STEPS)
    # A block past the last has no one at risk.
    tiles = jnp.pad(tiles, ((0, -len(tiles) % together), (0, 0)), constant_values=2**30)

    def add(total: Array, some: Array) -> tuple[Array, None]:
        parts = jax.checkpoint(jax.vmap(part))(*some.T)
        return total.at[place(*some.T)].add(parts, mode="drop"), None

    return loops.scan(add, total, tiles.reshape(-1, together, 2))[0]


def risk_sums(weights: Weights, blocks: Blocks, values: Array) -> Array:
    """[groups, runs, C, q] the sums of W times `values` [b, B, q] over those at risk."""
    return _sum_over_tiles(
        lambda block, run: matmul(weights.tile(blocks, block, run).T, _row(values, block)),
        lambda block, run: (jnp.asarray(blocks.group)[block], run),
        jnp.zeros((*weights.day.shape, values.shape[2]), values.dtype),
        weights.tiles,
    )


def _exposure(weights: Weights, blocks: Blocks, hazard: Array) -> Array:
    """[b, B] each record's sum of W times `hazard` [groups, runs, C]."""

    def part(block: Array, run: Array) -> Array:
        return jnp.sum(weights.tile(blocks, block, run) * hazard[blocks.group[block], run], axis=1)

    total = jnp.zeros(blocks.steps.shape, hazard.dtype)
    return _sum_over_tiles(part, lambda block, _: (block,), total, weights.tiles)


def deaths(weights: Weights, blocks: Blocks, weight: Array) -> tuple[Array, Array]:
    """The weights of the deaths by record [b, B], and their sums [groups, runs, C]."""
    own, shape = weight * blocks.dies * weights.at_exit(blocks), weights.day.shape
    total = jnp.zeros((shape[0], shape[1] * shape[2]), own.dtype)
    return own, total.at[blocks.group[:, None], blocks.steps - 1].add(own).reshape(shape)


def _score(
    params: Array, args: tuple[Weights, Blocks, Array]
) -> tuple[Array, tuple[Array, Array, Array, Array, Array]]:
    """Minus the score (18), and the sums that it is made of."""
    weights, blocks, weight = args
    own, events = deaths(weights, blocks, weight)
    risk = weight * jnp.exp(matmul(blocks.design, params))
    columns = jnp.pad(blocks.design, ((0, 0), (0, 0), (1, 0)), constant_values=1)
    sums = risk_sums(weights, blocks, risk[..., None] * columns)
    mean = divide(sums[..., 1:], sums[..., :1])
    observed = jnp.sum(own[..., None] * blocks.design, axis=(0, 1))
    score = jnp.sum(events[..., None] * mean, axis=(0, 1, 2)) - observed
    return score, (events, risk, sums[..., 0], mean, observed)


def _derivatives(params: Array, args: tuple[Weights, Blocks, Array]) -> tuple[Array, Array, Array]:
    weights, blocks, _ = args
    score, (events, risk, total, mean, observed) = _score(params, args)
    expected = risk * _exposure(weights, blocks, divide(events, total))
    loss = jnp.sum(events * jnp.log(jnp.where(events > 0, total, 1))) - matmul(observed, params)
    second = weighted_gram(blocks.design.reshape(-1, len(params)), expected.ravel())
    return loss, score, second - weighted_gram(mean.reshape(-1, len(params)), events.ravel())


def fit_free_survival(
    weights: Weights, blocks: Blocks, weight: Array, start: Array | None
) -> Solution:
    """Solve (18), with Breslow's ties, for case weights [b, B]."""
    return minimise(
        lambda params, args: _derivatives(params, args)[0],
        jnp.zeros(blocks.design.shape[2], weight.dtype) if start is None else start,
        (weights, blocks, weight),
        derivatives=_derivatives,
        gradient=lambda params, args: _score(params, args)[0],
    )
