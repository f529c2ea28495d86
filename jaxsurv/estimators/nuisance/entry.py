"""Weights that restore those who did not live to enter."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core import cox
from jaxsurv.core.arrays import PyTree, linear_predictor
from jaxsurv.core.recurrence import running_sum
from jaxsurv.core.risk_sets import RiskSets, at_slot
from jaxsurv.core.solver import Solution


def inverse_survival_to_entry(
    sets: RiskSets,
    member: Array,
    covariates: Array,
    weight: Array,
    unit: ArrayLike = 1.0,
    start: PyTree = None,
    spare: Array | bool = False,
) -> tuple[Array, Solution]:
    """[n] 1 / S(entry | covariates), from a Cox model in each group of `member` [n, G].

    Late entrants are survivors, so their covariates are not those of the population that they came
    from; under these weights they are. Only events up to the last entry are used. Those may be few,
    so the effects have a ridge penalty worth one observation of weight `unit`.
    """
    assert sets.entry is not None
    entry, size = sets.entry, len(sets.time)
    last = jnp.max(jnp.where((entry < size) & (weight > 0), entry, -1))
    early = sets._replace(event=sets.event & (sets.exit <= last))
    penalty = cox.ridge(covariates, weight, unit)

    def of_group(inside: Array, start: Array | None) -> tuple[Array, Solution]:
        fit = cox.fit_cox(
            covariates,
            early,
            weight * inside,
            ties="midpoint",
            start=start,
            penalty=penalty,
            spare=spare,
        )
        predictor = linear_predictor(covariates, fit.params)
        cumulative = running_sum(
            cox.baseline_hazard(predictor, early, weight * inside, ties="midpoint")
        )
        return inside * jnp.exp(predictor) * at_slot(cumulative, entry), fit

    accrued, fit = jax.vmap(of_group)(member.T, start)
    return jnp.exp(jnp.where(weight > 0, jnp.sum(accrued, axis=0), 0)), fit
