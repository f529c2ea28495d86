"""The scales on which intervals are formed, and the columns in which a table's rows carry theirs."""

from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

# The name of each row's scale, and the degrees of freedom of its interval: inf for a normal one.
SCALE_COLUMN = "_scale"
DF_COLUMN = "_df"
# The fit that each row comes from; see origins.py.
ORIGIN_COLUMN = "_origin"

ScaleName = Literal["identity", "log", "survival", "risk"]
Transform = Callable[[np.ndarray], np.ndarray]


class Scale(NamedTuple):
    """An increasing transformation on which an estimate is closer to normal, with its slope."""

    name: ScaleName
    forward: Transform
    slope: Transform
    inverse: Transform


IDENTITY = Scale("identity", lambda x: x, np.ones_like, lambda x: x)
LOG = Scale("log", np.log, np.reciprocal, np.exp)
# The complementary log-log of the risk, which keeps the limits of a probability inside (0, 1).
SURVIVAL = Scale(
    "survival",
    lambda s: -np.log(-np.log(s)),
    lambda s: -1 / (s * np.log(s)),
    lambda x: np.exp(-np.exp(-x)),
)
RISK = Scale(
    "risk",
    lambda p: -SURVIVAL.forward(1 - p),
    lambda p: SURVIVAL.slope(1 - p),
    lambda x: 1 - SURVIVAL.inverse(-x),
)
SCALES: Mapping[str, Scale] = {scale.name: scale for scale in (IDENTITY, LOG, SURVIVAL, RISK)}

_DURATIONS = ("rmst", "rmtl", "rmst_treated", "rmst_untreated", "rmst_observed", "rmst_expected")
_PROBABILITIES = ("survival", "incidence", "lifetime_risk", "intervened")


def relative_to(expected: np.ndarray) -> Scale:
    """For survival over an `expected` survival that is known: the former's own scale, 0 at a ratio of 1.

    Such rows are pooled as other ratios are, on the log scale.
    """
    origin = SURVIVAL.forward(expected)
    return Scale(
        "log",
        lambda ratio: SURVIVAL.forward(ratio * expected) - origin,
        lambda ratio: SURVIVAL.slope(ratio * expected) * expected,
        lambda x: SURVIVAL.inverse(x + origin) / expected,
    )


def ranges(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that a summary's restricted means, probabilities and differences can be."""
    if not {"term", "time"} <= set(table.columns):
        return np.full(len(table), -np.inf), np.full(len(table), np.inf)
    terms, horizon = table["term"].to_numpy(object), table["time"].to_numpy(float)
    durations, probabilities = np.isin(terms, _DURATIONS), np.isin(terms, _PROBABILITIES)
    of_durations = np.isin(terms, ["rmst_difference", "rmtl_difference"])
    of_probabilities = np.isin(terms, ["risk_difference", "survival_difference"])
    if durations.any():
        of_durations |= terms == "difference"
    elif probabilities.any():
        of_probabilities |= terms == "difference"
    most = np.select(
        [durations | of_durations, probabilities | of_probabilities], [horizon, 1], np.inf
    )
    return np.where(durations | probabilities, 0, -most), most


def clipped_limit(
    limit: np.ndarray, estimate: np.ndarray, least: np.ndarray | float, most: np.ndarray | float
) -> np.ndarray:
    """A limit within that range. An estimate that is itself outside it keeps its limits."""
    return np.where((least <= estimate) & (estimate <= most), limit.clip(least, most), limit)


def within_range(table: pd.DataFrame) -> pd.DataFrame:
    """A summary whose limits stay within their `ranges`."""
    if not {"term", "time"} <= set(table.columns):
        return table
    known = table["estimate"].to_numpy(float), *ranges(table)
    limits = [x for x in ("conf_low", "conf_high", "band_low", "band_high") if x in table]
    return table.assign(**{x: clipped_limit(table[x].to_numpy(float), *known) for x in limits})


def public(table: pd.DataFrame) -> pd.DataFrame:
    """The table without those columns; the same object if it has none."""
    hidden = [name for name in (SCALE_COLUMN, DF_COLUMN, ORIGIN_COLUMN) if name in table.columns]
    return table.drop(columns=hidden) if hidden else table


def row_scales(table: pd.DataFrame) -> pd.DataFrame:
    """Each row's `scale` and `df`; the identity and inf where the table does not say."""
    given = table.reindex(columns=[SCALE_COLUMN, DF_COLUMN])
    names = [IDENTITY.name if pd.isna(name) else name for name in given[SCALE_COLUMN]]
    df = [np.inf if pd.isna(value) else value for value in given[DF_COLUMN]]
    return pd.DataFrame({"scale": names, "df": np.array(df, float)}, index=table.index)
