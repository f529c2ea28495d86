"""Inverse probability of censoring weights for the observed course of a panel.

They serve a check and carry no derivative, so only their models are fitted by compiled code.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.arrays import PyTree, matmul
from jaxsurv.core.linalg import weighted_gram
from jaxsurv.core.padding import bucket
from jaxsurv.core.scatter import scatter_sums
from jaxsurv.core.solver import minimise
from jaxsurv.estimators.longitudinal.g_formula.estimator import Panel
from jaxsurv.estimators.longitudinal.g_formula.history import History
from jaxsurv.estimators.nuisance.censoring import closing_times

# On standardised slopes. It keeps a separated or collinear model finite, and moves no other.
_RIDGE = 0.01
# The design, and each row's period, response and weight.
_Rows = tuple[Array, Array, Array, Array]
_Fit = Callable[[PyTree, PyTree], Array]


def remaining_weights(
    panel: Panel,
    weight: np.ndarray,
    horizon: int,
    design: Callable[[History], np.ndarray],
    *,
    competing: bool,
    jit: Callable[[_Fit], _Fit] = jax.jit,
) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's `weight` [n] over the probability of remaining uncensored, up to a factor by period.

    Args:
        panel: concrete arrays.
        weight: the subjects' own weights.
        horizon: how many periods count. Later censoring is not modelled.
        design: the columns [r, p] of the pooled logistic censoring models.
        competing: whether competing events are modelled. If not, they count as censoring.
        jit: what compiles the fit.

    Returns:
        [n, horizon] for those followed at the start of each period, and for those not censored in it.
    """
    followed = np.asarray(panel.followed)[:, :horizon] & (weight > 0)[:, None]
    event, fit = np.asarray(panel.event)[:, :horizon], jit(_fitted_log_odds)
    goes_on = np.pad(followed[:, 1:], ((0, 0), (0, 1)), constant_values=True)

    def log_weights(at_risk: np.ndarray, lost: np.ndarray) -> np.ndarray:
        found, lost = np.zeros(followed.shape), at_risk & lost
        # Where no one leaves, or everyone does, there is nothing to learn or to undo.
        at_risk = at_risk & lost.any(axis=0) & (at_risk & ~lost).any(axis=0)
        if not at_risk.any():
            return found
        share = weight @ (at_risk & lost) / np.maximum(weight @ at_risk, np.finfo(float).tiny)
        closing = closing_times(share, np.sum(at_risk & lost, axis=0))
        for periods in (~closing, *(np.arange(horizon) == k for k in np.flatnonzero(closing))):
            subject, period = np.nonzero(at_risk & periods)
            if len(subject):
                columns = design(panel.history(subject, period))
                odds = _log_odds(fit, columns, period, lost[subject, period], weight[subject])
                found[subject, period] = np.logaddexp(0, odds)
        return found

    during = log_weights(followed, event == 3)
    if not competing:
        during += log_weights(followed & (event < 3), event == 2)
    whole = during + log_weights(followed & (event == 0), ~goes_on)
    before = np.cumsum(whole, axis=1) - whole

    def weights(logs: np.ndarray, kept: np.ndarray) -> np.ndarray:
        logs = np.where(kept, logs, 0)
        return kept * weight[:, None] * np.exp(logs - logs.max(axis=0))

    stays = followed & (event < (3 if competing else 2))
    return weights(before, followed), weights(before + during, stays)


def _log_odds(
    fit: _Fit, design: np.ndarray, period: np.ndarray, lost: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """[r] from a logistic model with an intercept for each period."""
    period, weight = np.unique(period, return_inverse=True)[1], weight / weight.mean()
    design = design[:, np.ptp(design, axis=0) > 0]
    design = design / np.abs(design).max(axis=0)
    design = (design - design.mean(axis=0)) / design.std(axis=0)
    share = np.bincount(period, weight * lost) / np.bincount(period, weight)
    start = np.append(np.zeros(design.shape[1]), np.log(share / (1 - share)))
    extra = (0, bucket(len(design)) - len(design))
    rows = (np.pad(design, (extra, (0, 0))), *(np.pad(x, extra) for x in (period, lost, weight)))
    return np.asarray(fit(start, rows), float)[: len(design)]


def _fitted_log_odds(start: Array, rows: _Rows) -> Array:
    return _predictor(minimise(_loss, start, rows, derivatives=_derivatives).params, rows)


def _predictor(params: Array, rows: _Rows) -> Array:
    """The parameters are the slopes, then the intercepts."""
    slopes, intercepts = jnp.split(params, [rows[0].shape[1]])
    return matmul(rows[0], slopes) + intercepts[rows[1]]


def _loss(params: Array, rows: _Rows) -> Array:
    (design, _, lost, weight), odds = rows, _predictor(params, rows)
    penalty = _RIDGE * jnp.sum(params[: design.shape[1]] ** 2) / 2
    return jnp.sum(weight * (jax.nn.softplus(odds) - lost * odds)) + penalty


def _derivatives(params: Array, rows: _Rows) -> tuple[Array, Array, Array]:
    """The intercepts' terms are sums within periods, so that many periods cost no more than few."""
    design, period, lost, weight = rows
    size, probability = design.shape[1], jax.nn.sigmoid(_predictor(params, rows))
    residual, variance = weight * (probability - lost), weight * probability * (1 - probability)
    terms = jnp.column_stack([residual, variance, variance[:, None] * design])
    sums = scatter_sums(terms, period, len(params) - size)
    gradient = jnp.append(matmul(residual, design) + _RIDGE * params[:size], sums[:, 0])
    slopes = weighted_gram(design, variance) + _RIDGE * jnp.eye(size, dtype=params.dtype)
    hessian = jnp.block([[slopes, sums[:, 2:].T], [sums[:, 2:], jnp.diag(sums[:, 1])]])
    return _loss(params, rows), gradient, hessian
