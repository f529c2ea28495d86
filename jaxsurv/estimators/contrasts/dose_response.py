"""A marginal structural Cox model for a continuous exposure (Nguyen 2023, chapter 3)."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxsurv.core import cox
from jaxsurv.core.arrays import (
    EitherArray,
    PyTree,
    divide,
    linear_predictor,
    matmul,
    namespace,
)
from jaxsurv.core.estimate import Estimate, Status, conclude
from jaxsurv.core.linalg import invert_symmetric, weighted_gram
from jaxsurv.core.meshes import traceable
from jaxsurv.core.refit import WarmStart
from jaxsurv.core.risk_sets import RiskSets
from jaxsurv.core.solver import Solution, curvature_of, first_guess, with_curvature
from jaxsurv.estimators.contrasts.dose_weights import calibrate, density_ratio
from jaxsurv.estimators.nuisance.entry import inverse_survival_to_entry
from jaxsurv.estimators.nuisance.weighting import capped

POWERS = (-2, -1, -0.5, 0, 0.5, 1, 2, 3)
FIRST_DEGREE = [(power,) for power in POWERS]
SECOND_DEGREE = list(combinations_with_replacement(POWERS, 2))


def fractional_polynomial(x: EitherArray, powers: tuple[float, ...]) -> EitherArray:
    """The columns [n, degree]: power 0 is the logarithm, and a repeated power gains a factor of it."""
    xp = namespace(x)
    columns: list[EitherArray] = []
    for i, power in enumerate(powers):
        repeated = i and power == powers[i - 1]
        columns.append(columns[-1] * xp.log(x) if repeated else x**power if power else xp.log(x))
    return xp.stack(columns, axis=-1)


class Family(NamedTuple):
    """C candidate bases of one width p: at the rows [C, n, p] and on the grid [C, G, p].

    Attributes:
        rotation: [C, p, p] from fitted coefficients to those of the raw columns.
    """

    rows: Array
    grid: Array
    rotation: Array


def family(rows: EitherArray, grid: EitherArray) -> Family:
    """Centre and orthogonalise raw bases, whose columns are often nearly collinear."""
    xp = namespace(rows, grid)
    centre = rows.mean(axis=1, keepdims=True)
    # Gram-Schmidt by hand: batched LAPACK calls can deadlock XLA's threads on a CPU.
    columns: list[EitherArray] = []
    for axis in xp.eye(rows.shape[2], dtype=rows.dtype):
        column = xp.broadcast_to(axis[:, None], (len(rows), len(axis), 1))
        for earlier in columns:
            overlap = ((rows - centre) @ column) * ((rows - centre) @ earlier)
            column = column - earlier * overlap.mean(axis=1, keepdims=True)
        columns.append(column / ((rows - centre) @ column).std(axis=1, keepdims=True))
    rotation = xp.concatenate(columns, axis=2)
    return Family((rows - centre) @ rotation, (grid - centre) @ rotation, rotation)


def polynomial_families(x: EitherArray, grid: EitherArray) -> tuple[Family, ...]:
    """The 8 fractional polynomials of the first degree and the 36 of the second."""
    xp = namespace(x, grid)
    return tuple(
        family(
            *(
                xp.stack([fractional_polynomial(values, each) for each in powers])
                for values in (x, grid)
            )
        )
        for powers in (FIRST_DEGREE, SECOND_DEGREE)
    )


class DoseData(NamedTuple):
    """n rows with an exposure [n], confounders [n, q] or None, and an evenly spaced `grid` [G].

    Attributes:
        scales: [n, s] standardised functions of the exposure, for balanced weights. The first is
            modelled as normal, and all are balanced. None stands for the exposure itself.
    """

    sets: RiskSets
    exposure: Array
    confounders: Array | None
    families: tuple[Family, ...]
    grid: EitherArray
    start: dict[str, PyTree]
    scales: Array | None = None


@dataclass(frozen=True)
class DoseResponse:
    """`estimator(dose_data, weight)`: the exposure of least hazard, then the log hazard on the grid.

    Every candidate is fitted, and the choice among them is part of the estimator.

    Attributes:
        rule: "closed" for the closed test on `polynomial_families`; "aic" for the least AIC among
            families of one candidate each.
        alpha: the level of the closed test.
        corrected: divide deviances by the design effect of the weights.
        coefficients: return the coefficients of the first family's first candidate instead.
        density: "normal" for the published ratio of normal densities; "balanced" to take that ratio
            on the data's `scales`, cap it, and then calibrate it to balance.
        entry: under delayed entry, fit those weights with each row weighted by the inverse of its
            probability of surviving to entry. The published method does not.
    """

    rule: str = "closed"
    ties: str = "efron"
    truncate: tuple[float, float] | None = None
    alpha: float = 0.05
    corrected: bool = True
    coefficients: bool = False
    density: Literal["normal", "balanced"] = "normal"
    entry: bool = False

    cost = 40

    def weights(
        self, data: DoseData, weight: Array
    ) -> tuple[dict[str, Array], dict[str, Solution]]:
        """The balancing "weight" [n] with what is needed to judge it, and the fits."""
        restoring = jnp.ones_like(weight)
        fits: dict[str, Solution] = {}
        if data.confounders is None:
            return {"weight": restoring}, fits
        balanced = self.density == "balanced"
        scales = data.scales if balanced and data.scales is not None else data.exposure[:, None]
        if self.entry and data.sets.entry is not None:
            restoring, fits["entry"] = inverse_survival_to_entry(
                data.sets,
                jnp.ones_like(weight)[:, None],
                jnp.concatenate([scales, data.confounders], axis=1),
                weight,
                start=first_guess(data.start, "entry"),
            )
        # Only the exposure's model needs the population of time 0: risk sets allow for delayed entry.
        population = weight * restoring
        uncapped, fits["exposure"] = density_ratio(scales[:, 0], data.confounders, population)
        ratio = capped(uncapped, population, self.truncate)
        details = {"weight": ratio, "uncapped_weight": uncapped, "entry_weight": restoring}
        if balanced:
            factor, details["leverage"], fits["balancing"] = calibrate(
                scales, data.confounders, population, ratio, data.start.get("balancing")
            )
            details["weight"] = ratio * factor
        return details, fits

    def _fit_all(
        self, data: DoseData, weight: Array, rows: Array, start: Array | WarmStart | None
    ) -> tuple[Solution, Array]:
        def one(design: Array, start: Array | WarmStart | None) -> tuple[Solution, Array]:
            fit = cox.fit_cox(design, data.sets, weight, ties=self.ties, start=start)
            value = cox.partial_log_likelihood(
                linear_predictor(design, fit.params), data.sets, weight, ties=self.ties
            )
            return fit, jnp.where(fit.converged, -2 * value, jnp.inf)

        return jax.vmap(one)(rows, start)

    def _design_effects(
        self, data: DoseData, weight: Array, balancing: Array, design: Array, params: Array
    ) -> Array:
        """[p, p] the robust covariance over the model-based one; case weights count as rows."""
        sets, final = data.sets, weight * balancing
        terms = cox.factors(sets, final, self.ties)
        state = cox.moments(design, linear_predictor(design, params), sets, final, terms)
        information = cox.information(design, sets, final, terms, state, terms.mass)[0]
        ones = jnp.ones(len(sets.time), weight.dtype)
        scores = cox.score_residuals(design, sets, final, terms, state, ones)[1]
        return matmul(invert_symmetric(information)[0], weighted_gram(scores, final * balancing))

    @traceable
    def __call__(self, data: DoseData, weight: Array) -> Estimate:
        weights, fits = self.weights(data, weight)
        balancing = weights["weight"]
        final, starts = (
            weight * balancing,
            _candidate_starts(data),
        )
        solutions, deviances = zip(
            *(
                self._fit_all(data, jax.lax.stop_gradient(final), each.rows, start)
                for each, start in zip(data.families, starts, strict=True)
            ),
            strict=True,
        )
        best = [jnp.argmin(each) for each in deviances]
        least = jnp.stack([jnp.min(each) for each in deviances])
        null = -2 * cox.partial_log_likelihood(
            jnp.zeros_like(final), data.sets, final, ties=self.ties
        )

        def effects(i: int) -> Array:
            if not self.corrected or data.confounders is None:
                return jnp.eye(data.families[i].rows.shape[2], dtype=weight.dtype)
            return self._design_effects(
                data,
                weight,
                balancing,
                data.families[i].rows[best[i]],
                solutions[i].params[best[i]],
            )

        details: dict[str, PyTree] = {**weights, "deviances": deviances}
        if self.rule == "closed":
            ratio, line = effects(1), POWERS.index(1)
            # The larger eigenvalue: weights are heaviest in the tails, where curvature is decided.
            half, gap = (
                jnp.trace(ratio) / 2,
                ((ratio[0, 0] - ratio[1, 1]) / 2) ** 2 + ratio[0, 1] * ratio[1, 0],
            )
            effect = jax.lax.stop_gradient(half + jnp.sqrt(jnp.maximum(gap, 0)))
            statistics = (jnp.stack([null, deviances[0][line], least[0]]) - least[1]) / effect
            _, curved, second = statistics > special.chdtri([4, 3, 2], self.alpha)
            chosen = jnp.where(curved, jnp.where(second, len(POWERS) + best[1], best[0]), line)
            details |= {"statistics": statistics, "design_effect": effect}
        else:
            details["aic"] = least + 2 * jnp.stack(
                [jnp.trace(effects(i)) for i in range(len(best))]
            )
            chosen = jnp.argmin(jnp.where(jnp.isfinite(details["aic"]), details["aic"], jnp.inf))

        # The search is not differentiated, so a derivative costs one model of each family.
        offsets = np.cumsum([0, *(len(each.rows) for each in data.families)])
        params, curve = [], jnp.zeros(len(data.grid), weight.dtype)
        for each, fit, low, high in zip(
            data.families, solutions, offsets, offsets[1:], strict=False
        ):
            own = jnp.clip(chosen - low, 0, high - low - 1)
            design = jnp.asarray(each.rows)[own]
            params.append(cox.at_maximum(fit.params[own], design, data.sets, final, self.ties))
            curve = jnp.where(chosen >= low, matmul(jnp.asarray(each.grid)[own], params[-1]), curve)
        value = params[0] if self.coefficients else jnp.append(_least(data.grid, curve), curve)
        # A candidate that fails is passed over, so the fit as a whole fails only with the chosen one.
        usable = jnp.isfinite(jnp.concatenate(deviances)[chosen])
        guesses = [jnp.where(fit.converged[:, None], fit.params, 0) for fit in solutions]
        fits["candidates"] = with_curvature(
            Solution(guesses, usable, solutions[0].steps[0], solutions[0].direction[0]),
            [
                jnp.where(fit.converged[:, None, None], curvature_of(fit), jnp.nan)
                for fit in solutions
            ],
        )
        return conclude(value, fits, {**details, "chosen": chosen}, {Status.NOT_CONVERGED: ~usable})


def _candidate_starts(data: DoseData) -> list[Array | WarmStart | None]:
    found = first_guess(data.start, "candidates", [None] * len(data.families))
    return (
        [WarmStart(*each) for each in zip(*found, strict=True)]
        if isinstance(found, WarmStart)
        else found
    )


def _least(grid: EitherArray, curve: Array) -> Array:
    """Where the curve is least: the vertex of the parabola through the three lowest points."""
    lowest = jnp.argmin(curve)
    middle = jnp.clip(lowest, 1, len(grid) - 2)
    before, here, after = curve[middle - 1], curve[middle], curve[middle + 1]
    vertex = grid[middle] + (grid[1] - grid[0]) * divide(
        before - after, 2 * (before - 2 * here + after)
    )
    return jnp.where(lowest == middle, vertex, grid[lowest])
