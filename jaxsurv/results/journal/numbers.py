"""Estimates, confidence intervals and p-values as journals print them."""

import math
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

Kind: TypeAlias = Literal["number", "percent", "ratio"]
NOT_ESTIMABLE, NOT_REACHED = "NE", "NR"
_MOST_PLACES = 10


def fixed(value: float, places: int) -> str:
    """`value` with that many decimal places, and a true minus sign."""
    if math.isinf(value):
        text = "∞"
    else:
        text = f"{abs(value):,.{places}f}" if abs(value) < 1e9 else f"{abs(value):.2e}"
    return "−" * bool(value < 0) + text


def count(value: float | None) -> str:
    """A number of patients or events; with a decimal if it is weighted or averaged."""
    if value is None or pd.isna(value):
        return ""
    return fixed(value, 0 if abs(value - round(value)) < 1e-6 else 1)


def p_value(value: float | None) -> str:
    """Two decimal places from 0.1, and three below. Rounding never takes it up to 0.05."""
    if value is None or pd.isna(value):
        return ""
    if not 0.001 <= value <= 0.99:
        return "<0.001" if value < 0.001 else ">0.99"
    if 0.0495 <= value < 0.05:
        return f"{min(value, 0.0499):.4f}"
    return f"{value:.3f}" if value < 0.0995 else f"{value:.2f}"


class Style(NamedTuple):
    """How a column's numbers are written: times `factor`, to `places`, with a word for the `absent`."""

    places: int
    factor: float = 1
    absent: str = NOT_ESTIMABLE

    @classmethod
    def of(cls, rows: pd.DataFrame, kind: Kind, digits: int | None, factor: float = 1) -> "Style":
        """The style of some rows of a summary.

        Without `digits`, percentages get one decimal place, ratios two, and other numbers three
        significant digits. All get more if the limits of a typical row would look alike.
        """
        factor = 100 if kind == "percent" else factor
        if digits is not None:
            return cls(digits, factor)
        places = 1 if kind == "percent" else 2
        sizes = np.fmax.reduce(np.abs(factor * _points(rows)), axis=1)
        if kind == "number" and (size := _typical(sizes)):
            places = max(2 - math.floor(math.log10(size)), 0)
            places = 2 if places == 3 else min(places, _MOST_PLACES)
        return cls(max(places, places_to_tell_apart(rows, factor)), factor)

    def number(self, value: float) -> str:
        """One number."""
        if pd.isna(value) or (self.absent == NOT_REACHED and math.isinf(value) and value > 0):
            return self.absent
        return fixed(self.factor * value, self.places)

    def limits(self, low: float, high: float) -> str:
        """An interval; empty if there is none."""
        return (
            "" if pd.isna(low) and pd.isna(high) else f"{self.number(low)} to {self.number(high)}"
        )

    def interval(self, row: pd.Series) -> str:
        """A summary's row as "estimate (low to high)"."""
        limits = self.limits(row.get("conf_low", np.nan), row.get("conf_high", np.nan))
        return self.number(row["estimate"]) + f" ({limits})" * bool(limits)


def _points(rows: pd.DataFrame) -> np.ndarray:
    values = rows.reindex(columns=["estimate", "conf_low", "conf_high"]).to_numpy(float)
    return np.where(np.isfinite(values), values, np.nan)


def places_to_tell_apart(rows: pd.DataFrame, factor: float = 1) -> int:
    """The decimal places at which a typical row's limits differ from its estimate."""
    values = factor * _points(rows)
    width = _typical(values[:, 2] - values[:, 1])
    return min(max(-math.floor(math.log10(width / 2)), 0), _MOST_PLACES) if width else 0


def _typical(values: np.ndarray) -> float:
    positive = values[values > 0]
    return float(np.median(positive)) if len(positive) else 0


def number_needed(row: pd.Series) -> str:
    """A number needed to treat, which is negative for harm, in the notation of Altman (1998)."""

    def size(value: float) -> str:
        return fixed(abs(value), 1 if abs(value) < 9.95 else 0)

    def named(value: float) -> str:
        return "∞" if math.isinf(value) else f"{'NNTB' if value > 0 else 'NNTH'} {size(value)}"

    estimate, limits = row["estimate"], [row.get(x, np.nan) for x in ("conf_low", "conf_high")]
    if pd.isna(estimate):
        return NOT_ESTIMABLE
    if pd.isna(limits).any():
        return named(estimate)
    if np.isfinite(limits).all() and min(limits) < 0 < max(limits):
        return f"{named(estimate)} ({named(max(limits))} to ∞ to {named(min(limits))})"
    return f"{named(estimate)} ({' to '.join(map(size, sorted(limits, key=abs)))})"
