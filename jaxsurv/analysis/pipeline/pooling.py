"""Rubin's rules for the results of imputed data sets."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.options import check_level
from jaxsurv.errors import InputError
from jaxsurv.inference.intervals import t_quantile, two_sided_p
from jaxsurv.inference.pooling import rubin
from jaxsurv.results.result import Result
from jaxsurv.results.scales import DF_COLUMN, row_scales
from jaxsurv.results.tables import ESTIMATE_COLUMNS

_NUMBERS = [*ESTIMATE_COLUMNS, "p_value", DF_COLUMN]


def pooled_table(tables: list[pd.DataFrame], level: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The pooled summary, and each row's degrees of freedom and share of variance from imputing."""
    index = tables[0].drop(columns=_NUMBERS, errors="ignore")
    if any(not index.equals(table.drop(columns=_NUMBERS, errors="ignore")) for table in tables):
        raise InputError(
            "The results have different rows, so they cannot be pooled. Run one analysis on each "
            "data set, and give times, knots and levels outright where the data would choose them."
        )
    if (index["term"] == "chi_square").any():
        raise InputError("Rubin's rules pool estimates, not test statistics.")
    estimates, errors = (np.stack([table[name] for table in tables]) for name in _NUMBERS[:2])
    ratio = (row_scales(tables[0])["scale"] == "log").to_numpy()
    with np.errstate(all="ignore"):
        found = rubin(
            np.where(ratio, np.log(estimates), estimates),
            np.where(ratio, errors / estimates, errors),
        )
        margin = t_quantile(found.df, (1 + level) / 2) * found.std_error
        estimate, low, high = (
            np.where(ratio, np.exp(x), x)
            for x in (found.estimate, found.estimate - margin, found.estimate + margin)
        )
        p_value = np.where(
            tables[0]["p_value"].notna(),
            two_sided_p(found.df, found.estimate / found.std_error),
            np.nan,
        )
    std_error = np.where(ratio, estimate, 1) * found.std_error
    table = index.assign(
        estimate=estimate, std_error=std_error, conf_low=low, conf_high=high, p_value=p_value
    )
    return table, index.assign(df=found.df, share_from_imputing=found.share)


def pool(results: Iterable[Result], *, level: float | None = None) -> Result:
    """Combine the results of one analysis on each imputed data set, by Rubin's rules.

    Rows whose limits were formed on the log scale, such as ratios, are pooled on it.
    Intervals are symmetric, from a t distribution.

    Args:
        results: two or more, with the same rows.
        level: the coverage of the intervals; by default that of the first result.

    Returns:
        The same rows. The diagnostic "imputation" has each one's degrees of freedom and the share
        of its variance that is due to the missing data.
    """
    results = list(results)
    if len(results) < 2 or not all(isinstance(each, Result) for each in results):
        raise InputError("`results` must be two or more results, one for each imputed data set.")
    first = results[0]
    if any(each.call.get("function") != first.call.get("function") for each in results):
        raise InputError("`results` come from different analyses, so they cannot be pooled.")
    level = check_level(level or first.call.get("arguments", {}).get("level") or 0.95)
    table, shares = pooled_table([each._table for each in results], level)
    return Result(
        table,
        first.description,
        f"{100 * level:g}% intervals by Rubin's rules over {len(results)} data sets. In the first: "
        f"{first.inference}",
        f"{first.source}; Rubin (1987)",
        {"imputation": shares},
        warnings=tuple(dict.fromkeys(note for each in results for note in each.warnings)),
        call=first.call,
    )
