"""Numbers and tables as people read them."""

import math
from collections.abc import Mapping

import pandas as pd

from jaxsurv.errors import plain

ESTIMATE_COLUMNS = ("estimate", "std_error", "conf_low", "conf_high", "band_low", "band_high")


def number(value: float, scale: float | None = None) -> str:
    """`value` to the decimal places that show `scale`, or itself, to four significant digits."""
    if math.isnan(value):
        return ""
    size = abs(value if scale is None or not math.isfinite(scale) or scale == 0 else scale)
    if size == 0 or math.isinf(value):
        return f"{value:g}"
    if not 1e-5 <= max(size, abs(value)) < 1e10:
        return f"{value:.3e}"
    return f"{value:.{min(max(3 - math.floor(math.log10(size)), 0), 8)}f}"


def p_value(value: float) -> str:
    """A p-value to four decimal places."""
    return "" if math.isnan(value) else "<0.0001" if value < 1e-4 else f"{value:.4f}"


def cell(value: object) -> str:
    """A label, a time or a count."""
    if pd.isna(value):
        return ""
    value = plain(value)
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """The table as text, each row's estimates rounded alike and empty columns left out."""
    shown = [name for name in table.columns if table[name].notna().any()]
    estimates = [name for name in ESTIMATE_COLUMNS if name in shown]
    scales = table[estimates[:2]].abs().max(axis=1)
    text = {}
    for name in shown:
        if name in estimates:
            text[name] = [number(*pair) for pair in zip(table[name], scales, strict=True)]
        else:
            text[name] = [(p_value if name == "p_value" else cell)(x) for x in table[name]]
    return pd.DataFrame(text)


def diagnostic_text(value: pd.DataFrame | Mapping[str, object]) -> str:
    """A diagnostic table or mapping for a terminal."""
    if isinstance(value, pd.DataFrame):
        labelled = value.index.name is not None or not isinstance(value.index, pd.RangeIndex)
        return value.to_string(index=labelled, float_format=cell, na_rep="")
    return "\n".join(f"{name}: {each}" for name, each in value.items())
