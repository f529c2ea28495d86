"""Regression of a restricted mean, a time lost or a risk on covariates.

Sources: Andersen, Hansen and Klein (2004); Tian, Zhao and Wei (2014); Conner (2021), 4.4 and 5.3.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arrays import (
    PyTree,
    divide,
    floating,
    linear_predictor,
    matmul,
    namespace,
    weighted_mean,
    with_intercept,
)
from jaxsurv.core.estimate import Estimate, conclude
from jaxsurv.core.glm import LINKS, elementwise_slope, fit_mean
from jaxsurv.core.linalg import invert_symmetric, weighted_gram
from jaxsurv.core.meshes import on_any_mesh, traceable
from jaxsurv.core.product_limit import hazard
from jaxsurv.core.promotion import promoting
from jaxsurv.core.risk_sets import at_slot, risk_sums, sum_while_at_risk
from jaxsurv.estimators.nuisance.follow_up import FollowUp
from jaxsurv.estimators.nuisance.responses import responses


class RegressionData(NamedTuple):
    """Follow-up, covariates [n, p] without an intercept, the horizon, and first guesses by name."""

    follow_up: FollowUp
    covariates: Array
    tau: Array
    start: dict[str, PyTree]


@on_any_mesh
@promoting
def regression_data(follow_up: FollowUp, covariates: ArrayLike, tau: ArrayLike) -> RegressionData:
    """Prepare a `RegressionData`.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> time, event, group = (gbsg[x].to_numpy() for x in ("rfstime", "status", "hormon"))
        >>> data = estimators.regression_data(estimators.follow_up(time, event), group[:, None], 1826.0)
        >>> np.asarray(estimators.MeanRegression()(data, np.ones(686)).value, float).round(0).tolist()
        [1265.0, 150.0]
    """
    xp = namespace(covariates, tau)
    design = floating(xp.asarray(covariates))
    return RegressionData(follow_up, design, xp.asarray(tau, follow_up.time.dtype), {})


@dataclass(frozen=True)
class MeanRegression:
    """`estimator(regression_data, weight)`: the coefficients [1 + p], intercept first.

    Attributes:
        measure: "rmst", "rmtl", "survival" or "incidence".
        method: "pseudo" or "ipcw"; or "weighted_pseudo", which is unbiased under delayed entry.
        link: "identity", "log", "logit" or, except with "ipcw" from time 0, "cloglog". For a mean
            time μ the last two apply to μ / tau, so "logit" is log(μ / (tau - μ)).
        ties: for a Cox model of censoring.
    """

    measure: str = "rmst"
    method: Literal["pseudo", "weighted_pseudo", "ipcw"] = "pseudo"
    link: str = "identity"
    ties: str = "efron"

    def _range(self, data: RegressionData) -> Array:
        return data.tau if self.measure in ("rmst", "rmtl") else jnp.ones_like(data.tau)

    @traceable
    @promoting
    def __call__(self, data: RegressionData, weight: Array) -> Estimate:
        made = responses(
            data.follow_up,
            weight,
            data.tau[None],
            self.measure,
            self.method,
            ties=self.ties,
            start=data.start,
        )
        # As a share of its range the response has no unit, and every link applies to it.
        extent, design = self._range(data), with_intercept(data.covariates)
        share, factor = made.values[:, 0] / extent, made.factor[:, 0]
        level = LINKS[self.link].forward(
            jnp.clip(weighted_mean(share, weight * factor), 1e-6, 1 - 1e-6)
        )
        start = data.start.get("regression", jnp.zeros_like(design[0]).at[0].set(level))
        fit = fit_mean(
            design,
            share,
            weight * factor,
            link=self.link,
            canonical=self.method == "ipcw"
            and (self.link != "cloglog" or data.follow_up.entry is None),
            start=start,
            spare=data.follow_up.padding.spare(design),
        )
        coefficients = fit.params * extent if self.link == "identity" else fit.params
        if self.link == "log":
            coefficients = coefficients.at[0].add(jnp.log(extent))
        details = {"share": share, "factor": factor}
        return conclude(coefficients, {**made.fits, "regression": fit}, details)

    @promoting
    def classic_covariance(self, data: RegressionData, weight: Array, estimate: Estimate) -> Array:
        """The sandwich of the source papers.

        For pseudo-values it is the GEE's, which takes them as independent data. For censoring
        weights it is Tian's, which allows for the Kaplan-Meier estimate of G.
        """
        design, inverse = with_intercept(data.covariates), LINKS[self.link].inverse
        predictor = linear_predictor(design, estimate.fits["regression"].params)
        slope = elementwise_slope(inverse, predictor)
        residual = estimate.details["factor"] * (estimate.details["share"] - inverse(predictor))
        if self.method != "ipcw":
            score = design * (slope * residual)[:, None]
            curvature = estimate.details["factor"] * slope**2
        else:
            score, curvature = _with_censoring_term(data, weight, design * residual[:, None]), slope
        bread = invert_symmetric(weighted_gram(design, weight * curvature))[0]
        if self.link == "identity":
            bread *= self._range(data)
        return matmul(matmul(bread, weighted_gram(score, weight**2)), bread)


def _with_censoring_term(data: RegressionData, weight: Array, score: Array) -> Array:
    """Add the integral of the mean score among those at risk over each censoring martingale."""
    if data.follow_up.censoring_covariates is not None:
        raise ValueError("the classic variance needs Kaplan-Meier censoring weights")
    sets = data.follow_up.censorings
    mean = divide(risk_sums(sets, weight[:, None] * score), risk_sums(sets, weight)[:, None])
    mean *= (sets.time < data.tau)[:, None]
    expected = sum_while_at_risk(sets, mean * hazard(sets, weight)[:, None])
    return score + sets.event[:, None] * at_slot(mean, sets.exit) - expected
