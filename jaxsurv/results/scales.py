"""The scales on which intervals are formed, and the columns in which a table's rows carry theirs."""

from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

# The name of each row's scale, and the degrees of freedom of its interval: inf for a normal one.
SCALE_COLUMN = "_scale"
DF_COLUMN = "_df"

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


def public(table: pd.DataFrame) -> pd.DataFrame:
    """The table without the two columns; the same object if it has neither."""
    hidden = [name for name in (SCALE_COLUMN, DF_COLUMN) if name in table.columns]
    return table.drop(columns=hidden) if hidden else table


def row_scales(table: pd.DataFrame) -> pd.DataFrame:
    """Each row's `scale` and `df`; the identity and inf where the table does not say."""
    given = table.reindex(columns=[SCALE_COLUMN, DF_COLUMN])
    names = [IDENTITY.name if pd.isna(name) else name for name in given[SCALE_COLUMN]]
    df = [np.inf if pd.isna(value) else value for value in given[DF_COLUMN]]
    return pd.DataFrame({"scale": names, "df": np.array(df, float)}, index=table.index)
