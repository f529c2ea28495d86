"""Residuals and score tests of a Cox model, true to its weights and its rule for ties."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv.core import cox
from jaxsurv.core.arrays import linear_predictor
from jaxsurv.core.risk_sets import at_slot
from jaxsurv.estimators.nuisance.censoring import subdistribution
from jaxsurv.estimators.regression.cox import CoxData, state_at


class Residuals(NamedTuple):
    """What a Cox model leaves unexplained at some coefficients. Rows are not multiplied by weights.

    Attributes:
        log_likelihood: the log partial likelihood.
        martingale: [n] observed less expected events.
        schoenfeld: [n, p] covariates less their risk set's mean; 0 in rows without an event.
        score: [n, p] each row's part of the score for the covariates times g(t).
        information: [3, p, p] the information, with each risk set counted 1, g and g² times.
    """

    log_likelihood: Array
    martingale: Array
    schoenfeld: Array
    score: Array
    information: Array


def residuals(ties: str, data: CoxData, weight: Array, coefficients: Array, g: Array) -> Residuals:
    """Residuals at `coefficients`, for a function `g` [m] of the slots' times.

    With g = 1 the scores are the usual score residuals. With a transformation of time they are
    those of Grambsch and Therneau's test.
    """
    if data.of_interest is not None:
        lingering = subdistribution(data.sets, weight, data.of_interest, data.rows, ties, {})[0]
        data = data._replace(sets=lingering)
    sets, design = data.sets, data.covariates
    terms, state = state_at(data, weight, coefficients, ties)
    hazard = terms.mass / state.denominator
    of_factor = g if terms.slot is None else at_slot(g, terms.slot)
    schoenfeld, score = cox.score_residuals(design, sets, weight, terms, state, g)
    information = [
        cox.information(design, sets, weight, terms, state, terms.mass * of_factor**power)[0]
        for power in range(3)
    ]
    predictor = linear_predictor(design, coefficients) + data.offset
    return Residuals(
        cox.partial_log_likelihood(predictor, sets, weight, ties=ties),
        sets.event - state.risk * cox.exposure_to(sets, terms, hazard),
        schoenfeld,
        score,
        jnp.stack(information),
    )
