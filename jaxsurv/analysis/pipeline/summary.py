"""From fitted estimates to the rows of a summary: contrasts, intervals and tests."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv.analysis.pipeline.fitting import Fitted
from jaxsurv.inference.few_clusters import Correction
from jaxsurv.inference.intervals import (
    bca,
    quantile_interval,
    reach_of_null,
    simultaneous_quantile,
    t_quantile,
    two_sided_p,
)
from jaxsurv.inference.small_sample import small_sample_correction
from jaxsurv.results.origins import Kind, Origin
from jaxsurv.results.scales import (
    DF_COLUMN,
    IDENTITY,
    LOG,
    ORIGIN_COLUMN,
    SCALE_COLUMN,
    Scale,
    within_range,
)

CONTRASTS: dict[Kind, Scale] = {"difference": IDENTITY, "ratio": LOG}


@dataclass(frozen=True)
class Rows:
    """r rows of a summary.

    Attributes:
        index: the columns that name the rows, each one value or r of them.
        picks: [r] positions among the fitted estimates.
        against: [r] the positions that they are compared with, for a difference or a ratio.
        scale: where normal intervals and tests are formed.
        tested: whether to test for 0 on that scale, or for the value `hypothesis` if there is one.
    """

    index: Mapping[str, object]
    picks: np.ndarray
    kind: Kind = "value"
    against: np.ndarray | None = None
    scale: Scale = IDENTITY
    tested: bool = False
    hypothesis: float | None = None

    @property
    def null(self) -> float:
        """The value that is tested."""
        if self.hypothesis is not None:
            return self.hypothesis
        return float(np.ravel(self.scale.inverse(np.zeros(())))[0])

    def origins(self, fitted: Fitted) -> list[Origin | None]:
        """How each row is made from the fit."""
        if fitted.part is None:
            return [None] * len(self.picks)
        against = self.picks if self.against is None else self.against
        null = self.null if self.tested else np.nan
        return [
            Origin(fitted.part, pick, fitted.matrix, self.kind, other, self.scale, null)
            for pick, other in zip(self.picks.tolist(), against.tolist(), strict=True)
        ]

    def of(self, values: np.ndarray) -> np.ndarray:
        """The rows' values [..., r] from estimates [..., k]."""
        own = values[..., self.picks]
        if self.kind == "value":
            return own
        other = values[..., self.against]
        return own - other if self.kind == "difference" else own / other

    def differential(self, value: np.ndarray, change: np.ndarray) -> np.ndarray:
        """How the rows [r, ...] move with a small `change` [k, ...] in the estimates."""
        if self.kind != "ratio":
            return self.of(change.T).T
        ratio = self.of(value)[:, None]
        return (change[self.picks] - ratio * change[self.against]) / value[self.against][:, None]


def summarise(fitted: Fitted, blocks: Sequence[Rows], *, band: bool = False) -> pd.DataFrame:
    """The tidy table. With `band`, each block also gets confidence limits that hold for all its rows."""
    columns: dict[str, list[object]] = {}
    for rows in blocks:
        # A probability of 0 or 1, or a ratio to 0, has no image on its scale; see `wald_limits`.
        with np.errstate(all="ignore"):
            numbers = _numbers(fitted, rows, band)
        hidden = {SCALE_COLUMN: rows.scale.name, ORIGIN_COLUMN: rows.origins(fitted)}
        for name, values in {**rows.index, **numbers, **hidden}.items():
            each = values if isinstance(values, list | np.ndarray) else [values] * len(rows.picks)
            columns.setdefault(name, []).extend(each)
    return within_range(pd.DataFrame(columns))


def replicate_table(fitted: Fitted, blocks: Sequence[Rows]) -> dict[str, pd.DataFrame]:
    """The diagnostic "replicates": a column of bootstrap values for each row of the summary."""
    if fitted.draws is None:
        return {}
    with np.errstate(all="ignore"):
        return {"replicates": pd.DataFrame(np.hstack([rows.of(fitted.draws) for rows in blocks]))}


def _numbers(fitted: Fitted, rows: Rows, band: bool) -> dict[str, np.ndarray]:
    settings, value = fitted.settings, fitted.value
    estimate = rows.of(value)
    draws = None if fitted.draws is None else rows.of(fitted.draws)
    if draws is None:
        covariance = rows.differential(value, rows.differential(value, fitted.covariance).T)
    else:
        covariance = np.atleast_2d(np.cov(draws, rowvar=False))
    std_error = np.sqrt(np.maximum(np.diag(covariance), 0))
    if rows.kind != "value":  # what is left when two equal variances cancel is rounding
        own = np.sqrt(np.abs(np.diag(fitted.covariance)))[rows.picks]
        own = own / np.abs(value[rows.against]) if rows.kind == "ratio" else own
        std_error = np.where(std_error < 1e-7 * own, 0, std_error)

    spread, df = _spread(fitted, rows, std_error)
    if draws is None or settings.interval == "normal":
        low, high, p_value = wald_inference(rows, estimate, spread, df, settings.level)
    else:
        stretch = np.where(std_error > 0, spread / std_error, 1)
        low, high, p_value = _from_quantiles(fitted, rows, draws, stretch, df)
    p_value = np.where(rows.tested & (spread > 0) & (std_error > 0), p_value, np.nan)
    numbers = {
        "estimate": estimate,
        "std_error": std_error,
        "conf_low": low,
        "conf_high": high,
        "p_value": p_value,
    }
    if band:
        normal = simultaneous_quantile(covariance, settings.level, settings.seed)
        limits = _t_limits(rows, estimate, spread, df, special.ndtr(normal))
        numbers["band_low"], numbers["band_high"] = limits
    return numbers | {DF_COLUMN: df}


def wald_inference(
    rows: Rows, estimate: np.ndarray, spread: np.ndarray, df: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The confidence limits and the p-value of estimate ± t(df) spread, on the rows' scale."""
    low, high = _t_limits(rows, estimate, spread, df, (1 + level) / 2)
    origin = 0 if rows.hypothesis is None else rows.scale.forward(np.array(rows.hypothesis))
    statistic = (rows.scale.forward(estimate) - origin) / (spread * rows.scale.slope(estimate))
    # Outside its scale, an estimate has confidence limits on its own; see `wald_limits`.
    statistic = np.where(np.isfinite(statistic), statistic, (estimate - rows.null) / spread)
    return low, high, two_sided_p(df, statistic)


def _spread(fitted: Fitted, rows: Rows, std_error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What stands for the standard error in the rows' intervals, and its degrees of freedom."""
    if (correction := fitted.correction) is not None:
        if correction.terms is not None:
            correction = correction._replace(
                terms=rows.differential(fitted.value, correction.terms)
            )
        spread, df = correction.widened(std_error)
        if correction.terms is not None and fitted.draws is not None:
            # Parametric draws are widened in the proportion that the delta method would be.
            half = rows.differential(fitted.value, fitted.covariance)
            plain = np.sqrt(np.diag(rows.differential(fitted.value, half.T)))
            spread = std_error * np.where(plain > 0, spread / plain, 1)
        return spread, df
    if fitted.leverage is not None and fitted.influence is not None:
        influence = rows.differential(fitted.value, fitted.influence)
        return small_sample_correction(influence, fitted.leverage, fitted.bundles)
    return std_error, np.full(len(std_error), np.inf)


def _from_quantiles(
    fitted: Fitted, rows: Rows, draws: np.ndarray, stretch: np.ndarray, df: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Percentile or BCa limits, and as p-value 1 less the level at which they reach the null.

    With few clusters the percentiles are moved out, to where normal draws would give the confidence limits
    estimate ± t(df) stretch std_error.
    """
    level = fitted.settings.level
    bias = acceleration = np.zeros(len(df))
    if fitted.settings.interval == "bca":
        assert fitted.influence is not None
        influence = rows.differential(fitted.value, fitted.influence)
        bias, acceleration = bca(rows.of(fitted.value), draws, influence)
    reach = stretch * t_quantile(df, (1 + level) / 2)
    low, high = quantile_interval(draws, reach, bias, acceleration)
    if not rows.tested:
        return low, high, np.full(len(df), np.nan)
    p_value = two_sided_p(df, reach_of_null(draws, rows.null, bias, acceleration) / stretch)
    # B draws cannot show a p-value below about 1 / B, but it must agree with the confidence limits.
    least = two_sided_p(df, special.ndtri(0.5 / len(draws)) / stretch)
    return low, high, np.maximum(p_value, np.minimum(least, 0.99 * (1 - level)))


def wald_test(
    value: np.ndarray, covariance: np.ndarray, correction: Correction | None
) -> tuple[float, float]:
    """The plain chi-square for `value` being 0, and its p-value under any correction by cluster."""
    plain = chi_square(value, covariance)
    if correction is None:
        return plain, float(special.chdtrc(len(value), plain))
    corrected = chi_square(value, correction.covariance(covariance))
    return plain, correction.joint_p(corrected, len(value))


def _t_limits(
    rows: Rows, estimate: np.ndarray, spread: np.ndarray, df: np.ndarray, probability: float
) -> tuple[np.ndarray, np.ndarray]:
    quantile, normal = t_quantile(df, probability), special.ndtri(probability)
    low, high = wald_limits(estimate, spread, quantile, rows.scale)
    if rows.tested:  # the confidence limits must agree with the p-value
        return low, high
    # After one or two events, t's tails on a log scale would take a limit nearly to 0 or 1. So t
    # widens the normal limits by no more than it would on the estimate's own scale.
    inner, extra = wald_limits(estimate, spread, normal, rows.scale), (quantile - normal) * spread
    return np.maximum(low, inner[0] - extra), np.minimum(high, inner[1] + extra)


def chi_square(score: np.ndarray, variance: np.ndarray) -> float:
    """score' variance⁻¹ score, or NaN if the variance is singular or unknown."""
    if not np.isfinite(variance).all() or not (np.diag(variance) > 0).all():
        return np.nan
    scale = np.sqrt(np.diag(variance))
    correlation = variance / np.outer(scale, scale)
    if np.linalg.cond(correlation) > 1e13:
        return np.nan
    return float((score / scale) @ np.linalg.solve(correlation, score / scale))


def wald_limits(
    estimate: np.ndarray, std_error: np.ndarray, quantile: np.ndarray | float, scale: Scale
) -> tuple[np.ndarray, np.ndarray]:
    """Symmetric confidence limits on `scale`, or on the estimate's own where it lies outside that scale."""
    centre, margin = scale.forward(estimate), quantile * std_error * scale.slope(estimate)
    inside = np.isfinite(centre) & np.isfinite(margin)
    return (
        np.where(inside, scale.inverse(centre - margin), estimate - quantile * std_error),
        np.where(inside, scale.inverse(centre + margin), estimate + quantile * std_error),
    )
