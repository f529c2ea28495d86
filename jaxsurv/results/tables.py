"""Numbers and tables as people read them."""

import math
import re
from collections.abc import Mapping

import pandas as pd

from jaxsurv.errors import plain
from jaxsurv.results.baseline import for_paper, is_baseline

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


def period_name(period: str) -> str:
    """A period of whole years as "1995–1999"; any other as it is."""
    years = re.fullmatch(r"(\d{4})-01-01 to (\d{4})-12-31", period)
    return "–".join(dict.fromkeys(years.groups())) if years else period


def readable(term: str) -> str:
    """A term, or a sentence with some, as a paper has it: "extent = 4" for C(extent)[T.4]."""
    term = re.sub(r"\bC\((`[^`]*`|[\w.]+)(?:, *[\w.]+\([^()]*\))?\)", r"\1", term)
    term = re.sub(r"\bI\(([^()]*)\)", r"\1", term)
    term = re.sub(
        r"\[T\.([^]]*)\]", lambda x: "" if x[1] == "True" else f" = {x[1].removesuffix('.0')}", term
    )
    return re.sub(r"`([^`=]*\W[^`]*)`", lambda x: x[0] if "=" in x[1] else x[1], term)


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """The table as text, each row's estimates rounded alike and empty columns left out."""
    if is_baseline(table):
        return for_paper(table)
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
        if is_baseline(value):
            return for_paper(value).to_string(index=False)
        labelled = value.index.name is not None or not isinstance(value.index, pd.RangeIndex)
        return value.to_string(index=labelled, float_format=cell, na_rep="")
    return "\n".join(f"{name}: {each}" for name, each in value.items())
