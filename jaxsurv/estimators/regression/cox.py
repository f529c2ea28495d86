"""Cox and Fine-Gray regression as estimators: coefficients, baseline hazards and model-based variances."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core import cox
from jaxsurv.core.arrays import PyTree, floating, linear_predictor, matmul, namespace, near_zero
from jaxsurv.core.estimate import Estimate, conclude
from jaxsurv.core.linalg import invert_symmetric
from jaxsurv.core.meshes import on_any_mesh, traceable
from jaxsurv.core.padding import TIGHT, Padding
from jaxsurv.core.promotion import promoting
from jaxsurv.core.recurrence import running_sum
from jaxsurv.core.risk_sets import RiskSets, at_slot
from jaxsurv.core.solver import Solution, first_guess
from jaxsurv.estimators.nuisance.censoring import subdistribution
from jaxsurv.estimators.nuisance.follow_up import FollowUp


class CoxData(NamedTuple):
    """n rows. Build it with `cox_data`.

    Attributes:
        sets: the risk sets.
        covariates: [n, p] without an intercept.
        offset: [n], or a scalar.
        report: [r] slots at which to estimate the cumulative baseline hazard too, or None.
        of_interest: [n] which events are of the cause of interest, for `FineGray`; or None.
        start: a first guess under the name "Cox".
        rows: for `FineGray`, the follow-up that holds a model of censoring; or None.
        monotone: [p, p] a projection onto the directions in which the likelihood is known to rise
            without end, as for a level without events; or None. The fit stops far out along them.
        varying: for `TimeVaryingCox`, [n, q] the columns whose effects change with time.
        profiles: for it too, [r, p + q + 1] rows to predict for, with their offsets; or None.
        padding: how the arrays are padded.
    """

    sets: RiskSets
    covariates: Array
    offset: Array
    report: Array | None
    of_interest: Array | None
    start: dict[str, PyTree]
    rows: FollowUp | None = None
    monotone: Array | None = None
    varying: Array | None = None
    profiles: Array | None = None
    padding: Padding = TIGHT


@on_any_mesh
@promoting
def cox_data(
    sets: RiskSets,
    covariates: ArrayLike,
    offset: ArrayLike = 0.0,
    of_interest: ArrayLike | None = None,
    rows: FollowUp | None = None,
    padding: Padding = TIGHT,
) -> CoxData:
    """Prepare a `CoxData`.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> time, event, group = (gbsg[x].to_numpy() for x in ("rfstime", "status", "hormon"))
        >>> data = estimators.cox_data(core.risk_sets(time, event), 1.0 * group[:, None])
        >>> np.asarray(estimators.CoxRegression()(data, np.ones(686)).value, float).round(3).tolist()
        [-0.364]
    """
    xp = namespace(covariates, offset, of_interest)
    design = floating(xp.asarray(covariates))
    chosen = None if of_interest is None else xp.asarray(of_interest) != 0
    return CoxData(
        sets, design, xp.asarray(offset, design.dtype), None, chosen, {}, rows, padding=padding
    )


def state_at(
    data: CoxData, weight: Array, coefficients: Array, ties: str
) -> tuple[cox.Factors, cox.Moments]:
    """The likelihood's factors, and the risk sets' moments at `coefficients`."""
    terms = cox.factors(data.sets, weight, ties)
    predictor = linear_predictor(data.covariates, coefficients) + data.offset
    return terms, cox.moments(data.covariates, predictor, data.sets, weight, terms)


@dataclass(frozen=True)
class CoxRegression:
    """`estimator(cox_data, weight)`: the log hazard ratios [p], then any baseline hazards [r]."""

    ties: str = "efron"

    cost = 2

    @traceable
    @promoting
    def __call__(self, data: CoxData, weight: Array) -> Estimate:
        sets, start = data.sets, first_guess(data.start, "Cox")
        fit = cox.fit_cox(
            data.covariates,
            sets,
            weight,
            ties=self.ties,
            offset=data.offset,
            start=start,
            penalty=None if data.monotone is None else cox.tiny_ridge(weight) * data.monotone,
            spare=data.padding.spare(data.covariates),
        )
        value = fit.params
        if data.report is not None:
            predictor = linear_predictor(data.covariates, fit.params) + data.offset
            hazard = cox.baseline_hazard(predictor, sets, weight, ties=self.ties)
            value = jnp.concatenate([value, at_slot(running_sum(hazard, sets.starts), data.report)])
        return conclude(value, {"Cox": fit})

    def quick_influence(self, data: CoxData, weight: Array) -> tuple[Estimate, Array] | None:
        """The estimate and its influence values [p, n], from one pass where autodiff takes p.

        None if more than the coefficients of a plain Cox model are estimated.
        """
        if data.report is not None or type(self) is not CoxRegression:
            return None
        data = data._replace(covariates=near_zero(data.covariates))
        estimate, sets, design = self(data, weight), data.sets, data.covariates
        terms, state = state_at(data, weight, estimate.fits["Cox"].params, self.ties)
        information = cox.information(design, sets, weight, terms, state, terms.mass)[0]
        scores = cox.score_residuals(
            design, sets, weight, terms, state, jnp.ones_like(sets.time, weight.dtype)
        )[1]
        return estimate, matmul(weight[:, None] * scores, invert_symmetric(information)[0]).T

    @promoting
    def classic_covariance(self, data: CoxData, weight: Array, estimate: Estimate) -> Array:
        """The inverse information, extended to the baseline hazards as in Tsiatis (1981)."""
        sets = data.sets
        if data.report is None:
            data = data._replace(covariates=near_zero(data.covariates))
        terms, state = state_at(data, weight, estimate.fits["Cox"].params, self.ties)
        information = cox.information(data.covariates, sets, weight, terms, state, terms.mass)[0]
        covariance = invert_symmetric(information)[0]
        if data.report is None:
            return covariance

        def cumulative(values: Array, slot: Array) -> Array:
            return at_slot(running_sum(cox.by_slot(sets, terms, values), sets.starts), slot)

        inverse = jnp.exp(-state.top) / state.denominator
        slope = -cumulative((terms.mass * inverse)[:, None] * state.mean, data.report)
        slope = jnp.concatenate([jnp.eye(len(covariance), dtype=slope.dtype), slope])
        # Increments are uncorrelated, so two hazards share the variance of the earlier one.
        shared = cumulative(terms.mass * inverse**2, jnp.minimum(data.report, data.report[:, None]))
        strata = jnp.zeros(len(sets.time), int) if sets.stratum is None else sets.stratum
        stratum = at_slot(strata, data.report, -1)
        shared *= stratum == stratum[:, None]
        return matmul(matmul(slope, covariance), slope.T) + jnp.pad(shared, (len(covariance), 0))


@dataclass(frozen=True)
class FineGray(CoxRegression):
    """`estimator(cox_data, weight)`: log subdistribution hazard ratios (Fine and Gray 1999).

    The data's risk sets hold the events of all causes. Weights are estimated within strata.
    """

    cost = 4

    def _subdistribution(self, data: CoxData, weight: Array) -> tuple[CoxData, dict[str, Solution]]:
        if data.of_interest is None:
            raise ValueError("the Fine-Gray model needs cox_data(..., of_interest=event == cause)")
        sets, fits = subdistribution(
            data.sets, weight, data.of_interest, data.rows, self.ties, data.start
        )
        return data._replace(sets=sets), fits

    @traceable
    @promoting
    def __call__(self, data: CoxData, weight: Array) -> Estimate:
        data, fits = self._subdistribution(data, weight)
        found = super().__call__(data, weight)
        return conclude(found.value, fits | found.fits)

    @promoting
    def classic_covariance(self, data: CoxData, weight: Array, estimate: Estimate) -> Array:
        """The sandwich that takes the censoring weights as known, as R's finegray and coxph give."""
        fixed, plain = self._subdistribution(data, weight)[0], CoxRegression(self.ties)
        values = jax.jacrev(lambda changed: plain(fixed, changed).value)(weight) * weight
        return matmul(values, values.T)
