"""Rubin's rules for the rows of summaries, each on its own scale."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError
from jaxsurv.inference.intervals import p_from_limits, t_quantile
from jaxsurv.inference.pooling import barnard_rubin, rubin
from jaxsurv.results.dependence import MOST_ENTRIES, components, with_components, with_errors
from jaxsurv.results.origins import POOLED
from jaxsurv.results.scales import (
    DF_COLUMN,
    IDENTITY,
    ORIGIN_COLUMN,
    SCALE_COLUMN,
    SCALES,
    Scale,
    row_scales,
    within_range,
)
from jaxsurv.results.tables import ESTIMATE_COLUMNS

_NUMBERS = [*ESTIMATE_COLUMNS, "p_value", DF_COLUMN, SCALE_COLUMN, ORIGIN_COLUMN]
_FEW_DF = 5
_COUNTS = ("rows", "events", "matched", "matched_events")
_RANGES = {"log": (0, np.inf), "survival": (0, 1), "risk": (0, 1)}


def same_rows(tables: Sequence[pd.DataFrame]) -> bool:
    """Whether tables differ only in their numbers, whatever types saving has given their labels."""

    def labels(table: pd.DataFrame) -> dict[str, list[object]]:
        index = table.drop(columns=_NUMBERS, errors="ignore").astype(object)
        named = {str(name): own.where(own.notna(), None).tolist() for name, own in index.items()}
        return named | {SCALE_COLUMN: row_scales(table)["scale"].tolist()}

    first = labels(tables[0])
    return all(labels(table) == first for table in tables[1:])


def check_rows(tables: Sequence[pd.DataFrame]) -> None:
    """Refuse summaries whose rows cannot be pooled."""
    if not same_rows(tables):
        raise InputError(
            "The results have different rows, so they cannot be pooled. Run one analysis on each "
            "data set, and give times, knots and levels outright where the data would choose them."
        )
    if "term" in tables[0] and (tables[0]["term"] == "chi_square").any():
        raise InputError("Rubin's rules pool estimates, not test statistics.")


def mean_table(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The mean of descriptive tables, whose floats and counts are numbers and other columns labels."""
    numbers = tables[0].select_dtypes(float).columns.difference(["group", "subgroup"])
    # Trimming and matching keep other subjects in each.
    counts = [
        x for x in _COUNTS if x in tables[0] and any(not y[x].equals(tables[0][x]) for y in tables)
    ]
    numbers = numbers.union(counts)
    if not all(x.drop(columns=numbers).equals(tables[0].drop(columns=numbers)) for x in tables):
        raise InputError("The tables have different rows, so they cannot be pooled.")
    return tables[0].assign(
        **{name: np.mean([x[name] for x in tables], axis=0) for name in numbers}
    )


def pooled_table(
    tables: list[pd.DataFrame], level: float, levels: Sequence[float] | None = None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The pooled summary, and each row's degrees of freedom and share of variance from imputing.

    `levels` are those of the tables' own confidence limits, if not `level`.
    """
    check_rows(tables)
    own = np.array(levels or [level] * len(tables))
    bands = (own == level).all() and all("band_low" in table for table in tables)
    given = {
        name: np.stack([table[name].to_numpy(float) for table in tables])
        for name in ESTIMATE_COLUMNS[: 6 if bands else 4]
    }
    given["df"] = np.stack([row_scales(table)["df"] for table in tables])
    names = row_scales(tables[0])["scale"].to_numpy()
    found: dict[str, np.ndarray] = {}
    with np.errstate(all="ignore"):
        for name in np.unique(names):
            scale, rows = SCALES[name], names == name
            # A probability of 0 or 1, say, has no image on its scale, and is pooled as it is.
            points = np.concatenate([given[x] for x in ("estimate", "conf_low", "conf_high")])
            inside = (np.isfinite(scale.forward(points)) | np.isnan(points)).all(axis=0)
            for used, chosen in ((scale, rows & inside), (IDENTITY, rows & ~inside)):
                part = {key: values[:, chosen] for key, values in given.items()}
                numbers = _pooled(part, used, own, level, scale)
                for key, values in numbers.items():
                    found.setdefault(key, np.empty(len(names)))[chosen] = values
    share, df = found.pop("share"), found.pop("df")
    tested = np.any([table["p_value"].notna() for table in tables], axis=0)
    found["p_value"] = np.where(tested, found["p_value"], np.nan)
    index = tables[0].drop(columns=_NUMBERS, errors="ignore")
    table = within_range(index.assign(**found, **{DF_COLUMN: df, SCALE_COLUMN: names}))
    return table, index.assign(df=df, share_from_imputing=share)


def without_data(table: pd.DataFrame) -> pd.DataFrame:
    """One imputed table's summary with its covariance alone, which is all that pooling needs."""
    return with_components(table, components(table, refit=False, most=MOST_ENTRIES), POOLED)


def pooled_summary(
    tables: list[pd.DataFrame], level: float, levels: Sequence[float] | None = None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`pooled_table`, with the covariance by Rubin's rules."""
    table, diagnostic = pooled_table(tables, level, levels)
    found = [components(x, refit=False, most=MOST_ENTRIES) for x in tables]
    layouts = {tuple(tuple(x.rows) for x in each) for each in found}
    if len(layouts) > 1:
        return table, diagnostic
    estimates, pooled = np.stack([x["estimate"].to_numpy(float) for x in tables]), []
    for alike in zip(*found, strict=True):
        rows = alike[0].rows
        between = np.atleast_2d(np.cov(estimates[:, rows], rowvar=False))
        total = np.mean([x.covariance for x in alike], axis=0) + (1 + 1 / len(tables)) * between
        # A row that is pooled on another scale has a slightly different standard error.
        std_error = table["std_error"].to_numpy(float)[rows]
        pooled.append(alike[0]._replace(covariance=with_errors(total, std_error)))
    return with_components(table, pooled, POOLED), diagnostic


def _pooled(
    given: dict[str, np.ndarray], scale: Scale, levels: np.ndarray, level: float, home: Scale
) -> dict[str, np.ndarray]:
    """Columns [m, r] pooled on `scale`, for rows that belong to the scale `home`.

    The variance within a data set is read from its confidence limits, one side at a time. So what made them
    wider than the plain standard error would, or uneven, stays in the pooled ones.
    """
    centres = scale.forward(given["estimate"])
    plain = rubin(centres, given["std_error"] * scale.slope(given["estimate"]))
    # Taken about the first, so that equal estimates have exactly no variance.
    between = (1 + 1 / len(centres)) * (centres - centres[0]).var(axis=0, ddof=1)

    def distances(prefix: str) -> np.ndarray:
        low, high = (scale.forward(given[f"{prefix}_{side}"]) for side in ("low", "high"))
        return np.stack([centres - low, high - centres])

    quantiles = [t_quantile(df, (1 + x) / 2) for df, x in zip(given["df"], levels, strict=True)]
    spreads = distances("conf") / np.array(quantiles)
    # The sign is kept, because a percentile interval need not hold its estimate.
    total = np.mean(spreads * np.abs(spreads), axis=1) + between
    typical = np.where(np.isnan(total).any(axis=0), np.fmax(*total), np.abs(total).mean(axis=0))
    share = np.minimum(between / (typical + (typical == 0)), 1)
    complete = 1 / np.mean(1 / given["df"], axis=0)
    df = barnard_rubin(np.nan_to_num(share), len(centres), complete)
    if home.name in ("survival", "risk"):
        # After one or two events, a still smaller df would take a limit far towards 0 or 1.
        df = np.maximum(df, np.minimum(complete, _FEW_DF) * (1 - np.nan_to_num(share)))
    margins = t_quantile(df, (1 + level) / 2) * np.sign(total) * np.sqrt(np.abs(total))

    def limits(prefix: str, margins: np.ndarray) -> dict[str, np.ndarray]:
        least, most = _RANGES.get(home.name, (-np.inf, np.inf))
        found = {}
        for side, limit in (
            ("low", plain.estimate - margins[0]),
            ("high", plain.estimate + margins[1]),
        ):
            # A limit stays in its range unless one of the results' own had left it.
            own = given[f"{prefix}_{side}"]
            bounds = np.fmin(least, own.min(axis=0)), np.fmax(most, own.max(axis=0))
            found[f"{prefix}_{side}"] = np.clip(scale.inverse(limit), *bounds)
        return found

    estimate = scale.inverse(plain.estimate)
    centre = plain.estimate - scale.forward(home.inverse(np.zeros(())))
    numbers = {
        "estimate": estimate,
        "std_error": plain.std_error / scale.slope(estimate),
        **limits("conf", margins),
        "p_value": p_from_limits(centre, centre - margins[0], centre + margins[1], df, level),
    }
    if "band_low" in given:
        wider = distances("band").mean(axis=1) / distances("conf").mean(axis=1)
        numbers |= limits("band", margins * np.where(np.isfinite(wider), wider, 1))
    return numbers | {"df": df, "share": share}
