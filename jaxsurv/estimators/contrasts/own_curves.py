"""Adjusted curves from a user's own propensity model, or their own estimator."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.arrays import divide, require_shape
from jaxsurv.core.estimate import Estimate, Status, conclude
from jaxsurv.core.meshes import traceable
from jaxsurv.core.product_limit import cause_counts, incidence_from_hazards, survival_from_hazards
from jaxsurv.core.risk_sets import counts
from jaxsurv.core.solver import Solution
from jaxsurv.estimators.nuisance.cohort import (
    Cohort,
    Target,
    from_curves,
    group_failures,
    outcome_design,
    read_incidence,
)
from jaxsurv.estimators.nuisance.weighting import (
    Balancing,
    Weighting,
    balance,
    capped,
    inverse_probability,
    origin_weights,
    target_population,
    with_censoring,
)

PropensityModel: TypeAlias = Callable[[Cohort, Array], Array | Estimate]
CurveModel: TypeAlias = Callable[[Cohort, Array, "Nuisances"], Array | Estimate]


class UnusedArgumentError(ValueError):
    """A user's estimator would have ignored what the call asks for."""


@dataclass
class Nuisances:
    """The models that an estimator of curves can build on. Each is fitted when it is first read."""

    _data: Cohort
    _weight: Array
    _weighting: Weighting
    _model: PropensityModel | None = None
    _fits: dict[str, Solution] = field(default_factory=dict)
    _failures: dict[Status, Array] = field(default_factory=dict)

    @property
    def balanced(self) -> Array:
        """[n] the case weights times the balancing weights, under which the groups are alike."""
        return self._weight * self._balancing.weight

    @property
    def propensity(self) -> Array | None:
        """[n, G] each row's probability of each group; None without confounders."""
        return self._balancing.propensity

    @property
    def covariates(self) -> Array:
        """[n, q] the columns for a model of the outcome, centred and uncorrelated."""
        return jnp.asarray(outcome_design(self._data))

    @cached_property
    def population(self) -> Array:
        """[n] weights that average a prediction over the population of the estimand."""
        restoring, early = origin_weights(
            self._data, self._weight, self._weighting, self.covariates
        )
        found, fits = target_population(self._data, self._weight * restoring, self._weighting)
        self._fits |= early | fits
        return found

    def counts(self, weight: Array) -> tuple[Array, Array]:
        """The weight at risk [m, G] and of the events [m, G] or [m, G, K], with any censoring weights."""
        data = self._followed
        own = () if data.causes is None else (data.causes,)
        count = partial(cause_counts if own else counts, data.sets, *own)
        return tuple(data.group_sums(count, weight))

    @cached_property
    def _followed(self) -> Cohort:
        data, fits = with_censoring(self._data, self._weight, self._weighting)
        self._fits |= fits
        return data

    @cached_property
    def _balancing(self) -> Balancing:
        data, weighting = self._data, self._weighting
        if self._model is None or data.confounders is None:
            found = balance(data, self._weight, weighting)
        else:
            restoring, early = origin_weights(data, self._weight, weighting, data.confounders)
            weight = self._weight * restoring
            scores = self._scores(self._opened(self._model(data, weight)))
            inverse = inverse_probability(data, weight, scores, weighting)
            found = Balancing(capped(inverse, weight, weighting.truncate), scores, early, restoring)
        self._fits |= found.fits
        return found

    def _scores(self, given: Array) -> Array:
        member = self._data.member
        scores = jnp.stack([1 - given, given], axis=1) if given.ndim == 1 else given
        message = f"propensity scores must have the shape {member.shape}, not {given.shape}"
        require_shape(scores, member.shape, message)
        wrong = (jnp.sum(scores * member, axis=1) <= 0) | jnp.any(scores < 0, axis=1)
        wrong |= jnp.abs(jnp.sum(scores, axis=1) - 1) > 1e-4
        self._failures[Status.INVALID] = jnp.any(wrong & (self._weight > 0))
        return scores

    def _opened(self, output: Array | Estimate) -> Array:
        """The value of a user's function, whose fits must not be taken for ours of the same name."""
        if not isinstance(output, Estimate):
            return jnp.asarray(output)
        self._fits |= {f"user's {name}": fit for name, fit in output.fits.items()}
        return jnp.asarray(output.value)


def _product_limit(data: Cohort, _: Array, models: Nuisances) -> Array:
    at_risk, events = models.counts(models.balanced)
    if data.causes is None:
        return survival_from_hazards(divide(events, at_risk), data.sets.starts)
    return incidence_from_hazards(divide(events, at_risk[..., None]))


@dataclass(frozen=True)
class OwnCurves:
    """`estimator(cohort, weight)`: the target of `curves`, or else of the weighted product-limit ones."""

    curves: CurveModel | None
    propensity: PropensityModel | None
    target: Target
    weighting: Weighting

    @traceable
    def __call__(self, data: Cohort, weight: Array) -> Estimate:
        models = Nuisances(data, weight, self.weighting, self.propensity)
        curves = models._opened((self.curves or _product_limit)(data, weight, models))
        causes = () if data.causes is None else data.causes.shape[1:]
        shape = (len(data.sets.time), data.member.shape[1], *causes)
        require_shape(curves, shape, f"curves must have the shape {shape}, not {curves.shape}")
        self._refuse_unused(data, vars(models).keys())
        details = models._balancing.details(data, weight) if "_balancing" in vars(models) else {}
        fits, failures = models._fits, models._failures
        if not causes:
            return from_curves(data, weight, curves, self.target, fits, details, failures)
        return conclude(
            read_incidence(data, curves, "rmtl" if self.target == "rmst" else "incidence"),
            fits,
            {"time": data.sets.time, "incidence": curves, **details},
            group_failures(data, weight) | failures,
        )

    def _refuse_unused(self, data: Cohort, read: Collection[str]) -> None:
        asked, balanced = self.weighting, "_balancing" in read
        shaped = asked.truncate or asked.balancing != "logistic" or data.propensity is not None
        restored = asked.entry and data.sets.entry is not None and outcome_design(data).size
        adjusted = balanced or "population" in read
        for unused, argument, part in (
            (asked.censoring and "_followed" not in read, "the model of censoring", "counts"),
            (shaped and not balanced, "the arguments for weighting", "balanced"),
            (asked.estimand != "ate" and not adjusted, "`estimand`", "population"),
            (restored and not adjusted, "`entry_weights`", "population"),
        ):
            if unused:
                raise UnusedArgumentError(
                    f"This method would ignore {argument}, as its function does not use `models.{part}`."
                )
