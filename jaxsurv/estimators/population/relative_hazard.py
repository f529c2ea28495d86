"""The yearly hazard as an odds ratio to a life table's, and relative survival (Nguyen 2023, chs. 1-2).

Arrays have a row for each patient and a column for each of K years since entry. Survival over k
years is the product of k factors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core import loops
from jaxsurv.core.arrays import EitherArray, PyTree, divide, matmul, namespace, with_intercept
from jaxsurv.core.curves import horizons, value_at
from jaxsurv.core.estimate import Estimate, Status, conclude
from jaxsurv.core.glm import fit_logistic
from jaxsurv.core.linalg import invert_symmetric, weighted_gram
from jaxsurv.core.meshes import traceable
from jaxsurv.core.padding import TIGHT, Padding
from jaxsurv.core.product_limit import kaplan_meier
from jaxsurv.core.recurrence import running_product, running_sum
from jaxsurv.core.risk_sets import RiskSets, at_slot
from jaxsurv.core.scatter import scatter_sums
from jaxsurv.core.solver import first_guess
from jaxsurv.estimators.nuisance.censoring import fit_censoring
from jaxsurv.estimators.nuisance.follow_up import FollowUp, follow_up


class Years(NamedTuple):
    """Covariates [n, K, p] without an intercept, and the logit [n, K] of the population's hazard."""

    covariates: EitherArray
    offset: EitherArray

    def predictor(self, coefficients: Array) -> Array:
        """[n, K] the logit of the patients' hazard."""
        return self.offset + coefficients[0] + matmul(self.covariates, coefficients[1:])


class HazardData(NamedTuple):
    """Patients' years and their follow-up in years. Build it with `hazard_data`."""

    years: Years
    follow_up: FollowUp
    start: dict[str, PyTree]


def hazard_data(
    time: ArrayLike,
    event: ArrayLike,
    covariates: EitherArray,
    population_hazard: EitherArray,
    entry: ArrayLike | None = None,
    padding: Padding = TIGHT,
) -> HazardData:
    """Prepare a `HazardData` from times in years and the table's probabilities [n, K] of dying.

    Any `entry` is in whole years.
    """
    xp = namespace(covariates, population_hazard)
    offset = xp.log(population_hazard) - xp.log1p(-population_hazard)
    return HazardData(
        Years(xp.asarray(covariates, float), offset),
        follow_up(time, event, entry=entry, padding=padding),
        {},
    )


def survival_by_year(predictor: EitherArray) -> Array:
    """[n, K + 1] survival after 0 to K years, from the logits of the hazards."""
    return _from_factors(jax.nn.sigmoid(-predictor))


def _from_factors(surviving: Array) -> Array:
    return jnp.pad(running_product(surviving.T).T, ((0, 0), (1, 0)), constant_values=1)


@dataclass(frozen=True)
class RelativeHazard:
    """`estimator(hazard_data, weight)`: log odds ratios [1 + p] to the population, intercept first.

    Attributes:
        partial_year: what becomes of the year in which a patient is censored. With "weighted" it is
            left out, and the years whose outcome is known stand in for it by inverse probability of
            censoring. With "survived", the published rule, it counts as survived in full.
    """

    partial_year: str = "weighted"

    def _trials(self, data: HazardData, weight: Array) -> tuple[Array, Array]:
        """Whether each year [n, K] ends in death, and how much it counts."""
        rows, year = data.follow_up, jnp.arange(data.years.offset.shape[1], dtype=weight.dtype)
        time = rows.time[:, None]
        died = (rows.event != 0)[:, None] & (year == jnp.maximum(jnp.ceil(time) - 1, 0))
        entered = True if rows.entry is None else year >= rows.entry[:, None]
        if self.partial_year == "survived":
            return died, (died | (time > year) & entered).astype(weight.dtype)
        if self.partial_year != "weighted":
            raise ValueError(
                f"partial_year must be 'weighted' or 'survived', not {self.partial_year!r}"
            )
        sets = rows.censorings
        cumulative = running_sum(fit_censoring(rows, weight, year[-1] + 1).increments)
        at_start = value_at(cumulative, horizons(sets.time, year), 0)
        at_end = jnp.pad(cumulative, (1, 0))[jnp.searchsorted(sets.time, year + 1)]
        at_death = jnp.where(time > 0, at_slot(cumulative, sets.exit)[:, None], at_start)
        survived = (time >= year + 1) & ~died & entered
        # If some are censored in a year and no one is seen to finish it, it would hold only deaths.
        partial = (rows.event == 0)[:, None] & (time > year) & (time < year + 1) & entered
        usable = (matmul(weight, survived.astype(weight.dtype)) > 0) | (
            matmul(weight, partial.astype(weight.dtype)) == 0
        )
        return died, usable * (died | survived) * jnp.exp(
            jnp.where(died, at_death, at_end) - at_start
        )

    @traceable
    def __call__(self, data: HazardData, weight: Array) -> Estimate:
        died, counts = self._trials(data, weight)
        design = with_intercept(
            data.years.covariates.reshape(counts.size, data.years.covariates.shape[2])
        )
        trials, start = (
            (weight[:, None] * counts).ravel(),
            first_guess(data.start, "relative hazard"),
        )
        fit = fit_logistic(
            design,
            died.ravel(),
            trials,
            offset=data.years.offset.ravel(),
            start=start,
            spare=data.follow_up.padding.spare(design),
        )
        predictor = data.years.predictor(fit.params).ravel()
        spread = trials * jax.nn.sigmoid(predictor) * jax.nn.sigmoid(-predictor)
        bread = invert_symmetric(weighted_gram(design, spread))[0]
        details = {
            "log_likelihood": jnp.sum(
                trials * (died.ravel() * predictor - jax.nn.softplus(predictor))
            ),
            "covariance": matmul(
                matmul(bread, weighted_gram(design, spread * counts.ravel())), bread
            ),
        }
        return conclude(fit.params, {"relative hazard": fit}, details)

    def classic_covariance(self, data: HazardData, weight: Array, estimate: Estimate) -> Array:
        """The inverse information; with censoring weights, the model-based sandwich."""
        return estimate.details["covariance"]


class Comparisons(NamedTuple):
    """Which survivals make up each of R ratios.

    Attributes:
        years: the patients' years, as far as the ratios need them.
        ratio: [n, K + 1] the ratio that a patient's survival after k years belongs to; R for none.
        outputs: [R] zeros, whose length is all that matters.
    """

    years: Years
    ratio: Array
    outputs: EitherArray

    def relative(self, survival: Array, weight: Array) -> Array:
        """[R] summed `survival` [n, K + 1] over the population's (equations 1.10 to 1.13)."""

        # Adding a million terms in turn would use up single precision, so blocks are summed first.
        size, blocks = len(self.outputs) + 1, max(min(len(weight), 256), len(weight) // 256)
        place = self.ratio + size * (jnp.arange(len(weight))[:, None] % blocks)

        def total(values: Array) -> Array:
            parts = scatter_sums((weight[:, None] * values).ravel(), place.ravel(), size * blocks)
            return parts.reshape(blocks, size).sum(axis=0)[:-1]

        return total(survival) / total(survival_by_year(self.years.offset))


class RelativeData(NamedTuple):
    """The data of `RelativeSurvival`.

    Attributes:
        sets: for the nonparametric form, risk sets in the strata of its Kaplan-Meier curves.
        slot: [n, K + 1] the slot at which to read each patient's curve after k years.
    """

    hazard: HazardData
    comparisons: Comparisons
    sets: RiskSets | None
    slot: EitherArray | None
    start: dict[str, PyTree]


@dataclass(frozen=True)
class RelativeSurvival:
    """`estimator(relative_data, weight)`: [R] from a hazard `model`, or without one by Kaplan-Meier."""

    model: RelativeHazard | None = RelativeHazard()

    @traceable
    def __call__(self, data: RelativeData, weight: Array) -> Estimate:
        fits = {}
        if self.model is None:
            assert data.sets is not None and data.slot is not None
            survival = at_slot(kaplan_meier(data.sets, weight), data.slot, 1)
        else:
            fits = self.model(data.hazard._replace(start=data.start), weight).fits
            survival = survival_by_year(
                data.comparisons.years.predictor(fits["relative hazard"].params)
            )
        value = data.comparisons.relative(survival, weight)
        return conclude(value, fits, failures={Status.EMPTY_GROUP: jnp.isnan(value).any()})


def exponential_selection(age: Array, psi: Array, selection_age: Array | float = 40.0) -> Array:
    """The share of patients of each age who are treated: ψ^-(age - selection_age), at most 1 (2.2)."""
    return psi ** -jnp.maximum(age - selection_age, 0)


class SelectionData(NamedTuple):
    """Comparisons with case weights [n], ages at entry [n], and the covariates that δ multiplies.

    Attributes:
        scaled: [n, K, p] such that `scaled @ slopes` is the part of the logit that δ multiplies.
    """

    comparisons: Comparisons
    weight: Array
    age: Array
    scaled: Array


@dataclass(frozen=True)
class SelectionModel:
    """Relative survival [R] if those who were not selected for treatment had had it too.

    Attributes:
        selection: `(age, psi) -> share treated`.
        mixture: "distribution" mixes the two groups' survival (2.1); "hazard" mixes their hazards
            in fixed shares (2.10), as if the frail did not die off.
    """

    selection: Callable[[Array, Array], Array] = exponential_selection
    mixture: str = "distribution"

    def __call__(self, data: SelectionData, coefficients: Array, psi: Array, delta: Array) -> Array:
        treated = data.comparisons.years.predictor(coefficients)
        others = treated + (delta - 1) * matmul(data.scaled, coefficients[1:])
        share = self.selection(data.age, psi)[:, None]
        if self.mixture == "hazard":
            survival = _from_factors(
                share * jax.nn.sigmoid(-treated) + (1 - share) * jax.nn.sigmoid(-others)
            )
        else:
            survival = share * survival_by_year(treated) + (1 - share) * survival_by_year(others)
        return data.comparisons.relative(survival, data.weight)

    def boundary(self, data: SelectionData, coefficients: Array, psi: Array) -> Array:
        """[R] the δ at which each ratio is 1, by Newton's method from δ = 1; NaN if none is found."""
        one = jnp.ones((), coefficients.dtype)

        def solve(index: Array) -> Array:
            def excess(delta: Array) -> tuple[Array, Array]:
                return jax.jvp(
                    lambda x: jnp.log(self(data, coefficients, psi, x)[index]), (delta,), (one,)
                )

            def step(_: Array, delta: Array) -> Array:
                return delta - jnp.clip(divide(*excess(delta)), -0.5, 0.5)

            delta = loops.fori_loop(0, 24, step, one)
            return jnp.where(jnp.abs(excess(delta)[0]) < 1e-6, delta, jnp.nan)

        return jax.lax.map(solve, jnp.arange(len(data.comparisons.outputs)))
