"""A summary's log ratios as ratios, and back."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsurv.results.origins import Origin
from jaxsurv.results.scales import IDENTITY, LOG, ORIGIN_COLUMN, SCALE_COLUMN, Transform, row_scales

_POINTS = ["estimate", "conf_low", "conf_high"]


def ratio_name(name: str, ratios: bool) -> str:
    """The opening of a description: "Hazard ratio" if it has `ratios`, and else "Log hazard ratio"."""
    return name.capitalize() if ratios else f"Log {name}"


def logged_origin(origin: Origin) -> Origin:
    """The origin of a ratio's logarithm."""
    return replace(origin, exponential=False, scale=IDENTITY, null=float(np.log(origin.null)))


def _ratio_origin(origin: Origin) -> Origin:
    return replace(origin, exponential=True, scale=LOG, null=float(np.exp(origin.null)))


def _transformed(
    table: pd.DataFrame, rows: np.ndarray, forward: Transform, slope: Transform
) -> pd.DataFrame:
    table = table.assign(**{SCALE_COLUMN: row_scales(table)["scale"]})
    with np.errstate(all="ignore"):
        table.loc[rows, "std_error"] *= slope(table["estimate"].to_numpy(float)[rows])
        table.loc[rows, _POINTS] = forward(table[_POINTS].to_numpy(float)[rows])
    return table


def as_ratios(table: pd.DataFrame, count: int | None = None) -> pd.DataFrame:
    """The summary with its first `count` rows, or all, exponentiated.

    The intervals and tests are still those of the logarithms, and standard errors are by the delta method.
    """
    rows = np.arange(len(table)) < (len(table) if count is None else count)
    found = _transformed(table, rows, np.exp, np.exp)
    found.loc[rows, SCALE_COLUMN] = LOG.name
    if ORIGIN_COLUMN in table:
        # The ratio 0 looks like an estimate, but stands for a logarithm that has none.
        known = [isinstance(x, Origin) for x in table[ORIGIN_COLUMN]] & np.isfinite(
            table["estimate"].to_numpy(float)
        )
        found[ORIGIN_COLUMN] = [
            (_ratio_origin(origin) if has else None) if chosen else origin
            for origin, chosen, has in zip(table[ORIGIN_COLUMN], rows, known, strict=True)
        ]
    return found


def as_logarithms(table: pd.DataFrame) -> pd.DataFrame:
    """The reverse, for every row. A row of a pooled or loaded result loses its origin."""
    found = _transformed(table, np.ones(len(table), bool), np.log, np.reciprocal)
    found[SCALE_COLUMN] = IDENTITY.name
    if ORIGIN_COLUMN in table:
        found[ORIGIN_COLUMN] = [
            logged_origin(x) if isinstance(x, Origin) and x.exponential else None
            for x in table[ORIGIN_COLUMN]
        ]
    return found


def shown_as_ratios(
    table: pd.DataFrame, diagnostics: dict[str, object], count: int | None = None
) -> tuple[pd.DataFrame, dict[str, object]]:
    """`as_ratios` for a model's summary, and for the diagnostic "replicates", which matches it."""
    if isinstance(draws := diagnostics.get("replicates"), pd.DataFrame):
        with np.errstate(over="ignore"):
            ratios = np.exp(draws.iloc[:, :count])
        diagnostics = {**diagnostics, "replicates": ratios.join(draws.drop(columns=ratios.columns))}
    return as_ratios(table, count), diagnostics
