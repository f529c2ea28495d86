"""Many outcomes of one cohort, under one set of balancing weights."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.arrays import PyTree, divide
from jaxsurv.core.curves import Horizons
from jaxsurv.core.estimate import Estimate, Status, conclude
from jaxsurv.core.meshes import traceable
from jaxsurv.core.product_limit import cause_counts, incidence_from_hazards
from jaxsurv.core.promotion import promoting
from jaxsurv.core.risk_sets import RiskSets
from jaxsurv.estimators.contrasts.hazard_ratio import HazardRatio
from jaxsurv.estimators.nuisance.cohort import Cohort, group_failures, read_incidence
from jaxsurv.estimators.nuisance.weighting import Weighting, balance, with_censoring

_vjp_with_extras: Callable[..., tuple[PyTree, ...]] = partial(jax.vjp, has_aux=True)


class Outcome(NamedTuple):
    """One outcome of n rows; or O of them, stacked along a first axis.

    Attributes:
        sets: the risk sets of all causes.
        at: one horizon.
        causes: [n, K] indicators. The first cause is the outcome, and any other competes with it.
        has_ratio: whether every group has the outcome, without which there is no hazard ratio.
    """

    sets: RiskSets
    at: Horizons
    causes: Array
    has_ratio: Array


class OutcomeData(NamedTuple):
    """A `cohort` for the weights, and its `outcomes`. Entry and censoring models need a single one."""

    cohort: Cohort
    outcomes: Outcome
    start: dict[str, PyTree]


@dataclass(frozen=True)
class Outcomes:
    """`estimator(outcome_data, weight)`: [O, 3 G - 2] for each outcome up to its horizon.

    They are each group's risk, and each compared group's difference in time lost and hazard ratio.
    """

    weighting: Weighting = Weighting()
    ties: str = "efron"
    reference: int = 0

    cost = 8

    def _curves(self, data: Cohort, outcome: Outcome, final: Array) -> Array:
        data = data._replace(sets=outcome.sets, at=outcome.at)
        at_risk, events = data.group_sums(partial(cause_counts, data.sets, outcome.causes), final)
        incidence = incidence_from_hazards(divide(events, at_risk[..., None]))[..., 0]
        risk, lost = (read_incidence(data, incidence, x)[0] for x in ("incidence", "rmtl"))
        return jnp.append(risk, jnp.delete(lost - lost[self.reference], self.reference))

    def _ratios(self, data: Cohort, outcome: Outcome, final: Array) -> tuple[Array, Array]:
        sets = outcome.sets._replace(event=outcome.causes[:, 0])
        model = HazardRatio(self.weighting, self.ties, self.reference)
        ratios, fit = model.from_weights(data._replace(sets=sets, at=outcome.at), final)
        return jnp.delete(ratios, self.reference), fit.converged

    def _one(self, data: Cohort, final: Array, outcome: Outcome) -> tuple[Array, Array]:
        ratios, converged = self._ratios(data, outcome, final)
        ratios = jnp.where(outcome.has_ratio, ratios, 1)
        return jnp.append(
            self._curves(data, outcome, final), ratios
        ), converged | ~outcome.has_ratio

    def _weights(self, data: OutcomeData, weight: Array) -> tuple[Array, tuple[Cohort, Estimate]]:
        cohort = data.cohort._replace(start=data.start)
        balancing = balance(cohort, weight, self.weighting)
        cohort, fits = with_censoring(cohort, weight, self.weighting, self.ties)
        fitted = conclude(weight[:0], balancing.fits | fits, balancing.details(cohort, weight))
        return weight * balancing.weight, (cohort, fitted)

    def _concluded(
        self, cohort: Cohort, weight: Array, fitted: Estimate, value: Array, solved: Array
    ) -> Estimate:
        failures = group_failures(cohort, weight) | {Status.NOT_CONVERGED: ~jnp.all(solved)}
        return conclude(value, fitted.fits, fitted.details, failures)

    @traceable
    @promoting
    def __call__(self, data: OutcomeData, weight: Array) -> Estimate:
        final, (cohort, fitted) = self._weights(data, weight)
        value, solved = lax.map(partial(self._one, cohort, final), data.outcomes)
        return self._concluded(cohort, weight, fitted, value, solved)

    def quick_influence(self, data: OutcomeData, weight: Array) -> tuple[Estimate, Array]:
        """The estimate and its influence values, without a pass over every outcome for each."""

        def shared(weight: Array) -> tuple[tuple[Array, PyTree], tuple[Cohort, Estimate]]:
            final, (cohort, fitted) = self._weights(data, weight)
            censoring = cohort.loss and (
                cohort.loss.increments,
                cohort.loss.risk,
                cohort.loss.closing,
            )
            return (final, censoring), (cohort, fitted)

        weights, pull_back, (cohort, fitted) = _vjp_with_extras(shared, weight)

        def under(censoring: PyTree) -> Cohort:
            if cohort.loss is None:
                return cohort
            increments, risk, closing = censoring
            return cohort._replace(
                loss=cohort.loss._replace(increments=increments, risk=risk, closing=closing)
            )

        def one(outcome: Outcome) -> tuple[Array, Array, Array]:
            curves, of_curves = jax.vjp(lambda x: self._curves(under(x[1]), outcome, x[0]), weights)
            # Apart, so that a ratio without a finite estimate spoils nothing else.
            ratios, of_ratios, solved = _vjp_with_extras(
                lambda x: self._ratios(under(x[1]), outcome, x[0]), weights
            )
            first, second = (
                jax.vmap(back)(jnp.eye(len(x), dtype=x.dtype))[0]
                for x, back in ((curves, of_curves), (ratios, of_ratios))
            )
            slopes = jax.tree.map(
                lambda x, y: jnp.concatenate([x, jnp.where(outcome.has_ratio, y, 0)]), first, second
            )
            value = jnp.append(curves, jnp.where(outcome.has_ratio, ratios, 1))
            return value, solved | ~outcome.has_ratio, weight * jax.vmap(pull_back)(slopes)[0]

        value, solved, values = lax.map(one, data.outcomes)
        return self._concluded(cohort, weight, fitted, value, solved), values.reshape(
            -1, len(weight)
        )
