"""Confidence intervals and simultaneous bands, on concrete arrays."""

import numpy as np
from scipy import special

from jaxsurv.core.promotion import promoting

_BAND_DRAWS = 20_000


@promoting
def normal_interval(
    estimate: np.ndarray, std_error: np.ndarray, level: float = 0.95
) -> tuple[np.ndarray, np.ndarray]:
    """estimate ± z std_error.

    Example:
        >>> np.asarray(inference.normal_interval(10.0, 1.0), float).round(2).tolist()
        [8.04, 11.96]
    """
    margin = special.ndtri((1 + level) / 2) * std_error
    return estimate - margin, estimate + margin


def t_quantile(df: np.ndarray, probability: float) -> np.ndarray:
    """Quantiles of Student's t, which is the normal distribution where `df` is infinite."""
    quantile = np.full(df.shape, special.ndtri(probability))
    finite = np.isfinite(df)
    quantile[finite] = special.stdtrit(df[finite], probability)
    return quantile


def two_sided_p(df: np.ndarray, statistic: np.ndarray) -> np.ndarray:
    """The p-values of t statistics; of normal ones where `df` is infinite."""
    tail, finite = special.ndtr(-np.abs(statistic)), np.isfinite(df)
    tail[finite] = special.stdtr(df[finite], -np.abs(statistic[finite]))
    return 2 * tail


def p_from_limits(
    estimate: np.ndarray, low: np.ndarray, high: np.ndarray, df: np.ndarray, level: float
) -> np.ndarray:
    """p-values for 0 that agree with confidence limits of any kind. They are t's where the limits are."""
    centre = np.where((low < estimate) & (estimate < high), estimate, (low + high) / 2)
    margin = np.where(centre > 0, centre - low, high - centre)
    margin = np.where(margin > 0, margin, np.nan)
    return two_sided_p(df, t_quantile(df, (1 + level) / 2) * centre / margin)


@promoting
def percentile_interval(draws: np.ndarray, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
    """The central quantiles of bootstrap `draws` [B, k], interpolated linearly.

    Example:
        >>> np.asarray(inference.percentile_interval(np.arange(101.0)[:, None], 0.9), float).round(
        ...     1
        ... ).tolist()
        [[5.0], [95.0]]
    """
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return low, high


@promoting
def bca_interval(
    estimate: np.ndarray, draws: np.ndarray, influence: np.ndarray, level: float = 0.95
) -> tuple[np.ndarray, np.ndarray]:
    """The bias-corrected and accelerated interval (Efron 1987).

    Args:
        estimate: [k].
        draws: [B, k] bootstrap replicates.
        influence: [k, units] influence values, which give the acceleration sum U³ / 6 (sum U²)^1.5.
        level: the coverage.

    Example:
        >>> draws, values = np.linspace(-1, 1, 1001)[:, None], np.array([[-1.0, 1.0]])
        >>> np.asarray(inference.bca_interval(np.zeros(1), draws, values), float).round(2).tolist()
        [[-0.95], [0.95]]
    """
    return quantile_interval(
        draws, special.ndtri((1 + level) / 2), *bca(estimate, draws, influence)
    )


def bca(
    estimate: np.ndarray, draws: np.ndarray, influence: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The bias [k] and acceleration [k] of `bca_interval`."""
    below = np.mean(draws < estimate, axis=0) + np.mean(draws == estimate, axis=0) / 2
    bias = special.ndtri(np.clip(below, 0.5 / len(draws), 1 - 0.5 / len(draws)))
    spread = np.sum(influence**2, axis=1) ** 1.5
    return bias, np.sum(influence**3, axis=1) / (6 * np.where(spread > 0, spread, 1))


def quantile_interval(
    draws: np.ndarray, reach: np.ndarray | float, bias: np.ndarray, acceleration: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The BCa limits at the normal deviates ± `reach`; percentiles if both adjustments are 0."""
    z = bias + np.array([[-1], [1]]) * reach
    probability = special.ndtr(bias + z / np.maximum(1 - acceleration * z, 1e-12))
    low, high = np.transpose(
        [
            np.quantile(column, p) if np.isfinite(p).all() else p
            for column, p in zip(draws.T, probability.T, strict=True)
        ]
    )
    return low, high


def reach_of_null(
    draws: np.ndarray, null: float, bias: np.ndarray, acceleration: np.ndarray
) -> np.ndarray:
    """[k] the `reach` from which `quantile_interval` holds `null`; inf if it never does."""

    def one_side(sign: int) -> np.ndarray:
        share = np.array([_share_up_to(sign * column, sign * null) for column in draws.T])
        w = special.ndtri(share) - sign * bias
        with np.errstate(all="ignore"):
            scale = 1 + sign * acceleration * w
            z = np.where(np.isfinite(w) & (scale > 0), w / scale, np.sign(w) * np.inf)
        return sign * bias - z

    return np.maximum(np.maximum(one_side(1), one_side(-1)), 0)


def _share_up_to(draws: np.ndarray, value: float) -> float:
    """The largest probability whose interpolated quantile is at most `value`."""
    below = draws <= value
    if np.isnan(draws).any():
        return np.nan
    if below.all() or not below.any():
        return float(below.all())
    left, right = draws[below].max(), draws[~below].min()
    part = (value - left) / (right - left) if np.isfinite(left) else 1
    return float((below.sum() - 1 + part) / (len(draws) - 1))


@promoting
def simultaneous_quantile(covariance: np.ndarray, level: float = 0.95, seed: int = 0) -> float:
    """The c for which estimate ± c std_error covers all k true values at once.

    It is the `level` quantile of max |Z| for normal Z with the estimates' correlation, found by
    simulation. Estimates with no variance are passed over.

    Example:
        >>> round(float(inference.simultaneous_quantile(np.eye(2))), 1)
        2.2
    """
    pointwise = float(special.ndtri((1 + level) / 2))
    std_error = np.sqrt(np.diag(covariance))
    varying = std_error > 0
    if varying.sum() < 2 or not np.isfinite(covariance).all():
        return pointwise
    correlation = covariance[np.ix_(varying, varying)] / np.outer(*[std_error[varying]] * 2)
    values, vectors = np.linalg.eigh(correlation)
    # The symmetric root is unique, so the draws do not depend on the signs that LAPACK picks.
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    normal = np.random.default_rng(seed).standard_normal((_BAND_DRAWS, len(root)))
    return max(float(np.quantile(np.abs(normal @ root).max(axis=1), level)), pointwise)
