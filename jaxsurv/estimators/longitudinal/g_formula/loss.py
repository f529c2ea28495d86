"""Weights that undo loss to follow-up in the observed course of a panel.

They serve a check and carry no derivative, so they are found in NumPy, with nothing to compile.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit, logit

from jaxsurv.estimators.longitudinal.g_formula.estimator import Panel
from jaxsurv.estimators.longitudinal.g_formula.history import History

# On standardised slopes. It keeps a separated or collinear model finite, and moves no other.
_RIDGE = 0.01
# A period is a closing if it loses this share of people, at this many times the usual odds.
_CLOSING_SHARE, _CLOSING_ODDS = 0.2, 3.0
_MAX_STEPS = 50


def remaining_weights(
    panel: Panel,
    weight: np.ndarray,
    horizon: int,
    design: Callable[[History], np.ndarray],
    *,
    competing: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's `weight` [n] over the chance of not having been lost, up to a factor by period.

    Args:
        panel: concrete arrays.
        weight: the subjects' own weights.
        horizon: how many periods count. Later loss is not modelled.
        design: the columns [r, p] of the pooled logistic models of loss.
        competing: whether competing events are modelled. If not, they are losses too.

    Returns:
        [n, horizon] for those followed at the start of each period, and for those not lost in it.
    """
    followed = np.asarray(panel.followed)[:, :horizon] & (weight > 0)[:, None]
    event = np.asarray(panel.event)[:, :horizon]
    goes_on = np.pad(followed[:, 1:], ((0, 0), (0, 1)), constant_values=True)

    def log_weights(at_risk: np.ndarray, lost: np.ndarray) -> np.ndarray:
        found, lost = np.zeros(followed.shape), at_risk & lost
        # Where no one leaves, or everyone does, there is nothing to learn or to undo.
        at_risk = at_risk & lost.any(axis=0) & (at_risk & ~lost).any(axis=0)
        if not at_risk.any():
            return found
        closing = _closings(weight @ (at_risk & lost), weight @ at_risk)
        for periods in (~closing, *(np.arange(horizon) == k for k in np.flatnonzero(closing))):
            subject, period = np.nonzero(at_risk & periods)
            if len(subject):
                columns = design(panel.history(subject, period))
                odds = _log_odds(columns, period, lost[subject, period], weight[subject])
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


def _closings(lost: np.ndarray, at_risk: np.ndarray) -> np.ndarray:
    """[K] the periods in which a part of the study ends. Pooled, they would dilute the slopes."""
    some = lost > 0
    share = lost / np.where(some, at_risk, 1)
    odds = share / np.maximum(1 - share, 1e-12)
    usual = np.quantile(odds[some], 0.5, method="lower")
    return (share > _CLOSING_SHARE) & (odds > _CLOSING_ODDS * usual)


def _log_odds(
    design: np.ndarray, period: np.ndarray, lost: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """[r] from a logistic model with an intercept for each period, by damped Newton steps.

    The intercepts are eliminated from each step, so that many periods cost no more than few.
    """
    period, weight = np.unique(period, return_inverse=True)[1], weight / weight.mean()
    design = design[:, np.ptp(design, axis=0) > 0]
    design = design / np.abs(design).max(axis=0)
    design = (design - design.mean(axis=0)) / design.std(axis=0)

    def period_means(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return (np.bincount(period, weight * values) / np.bincount(period, weight))[period]

    def loss(odds: np.ndarray, slopes: np.ndarray) -> float:
        return float(weight @ (np.logaddexp(0, odds) - lost * odds) + _RIDGE * slopes @ slopes / 2)

    odds = logit(np.clip(period_means(lost, weight), 1e-12, 1 - 1e-12))
    slopes = np.zeros(design.shape[1])
    best = loss(odds, slopes)
    for _ in range(_MAX_STEPS):
        chance = expit(odds)
        variance = np.maximum(chance * (1 - chance), 1e-12)
        curvature, centred = weight * variance, design.copy()
        for column in centred.T:
            column -= period_means(column, curvature)
        step = np.linalg.solve(
            (centred.T * curvature) @ centred + _RIDGE * np.eye(len(slopes)),
            centred.T @ (weight * (lost - chance)) - _RIDGE * slopes,
        )
        change = centred @ step + period_means((lost - chance) / variance, curvature)
        for size in 0.5 ** np.arange(20):
            if (new := loss(odds + size * change, slopes + size * step)) <= best:
                break
        else:
            break
        odds, slopes, gain, best = odds + size * change, slopes + size * step, best - new, new
        if gain < 1e-8:
            break
    return odds
