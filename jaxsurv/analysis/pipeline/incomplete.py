"""The columns of an imputation, and the gaps that the data cannot fill."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data.columns import Levels, levels, numbers
from jaxsurv.errors import InputError, counted, warn

MOST_LEVELS = 50
# A group this large needs this many observed values.
_MANY, _FEWEST_SEEN = 20, 5


class Variable(NamedTuple):
    """An incomplete column as numbers [n]. If it is discrete, they are codes into its `labels`."""

    values: np.ndarray
    labels: list[Hashable] | None

    @classmethod
    def of(cls, column: pd.Series, categorical: bool) -> "Variable":
        """Read a column, as categories if it is declared `categorical` or has two values."""
        seen, values = column.notna().to_numpy(), np.full(len(column), np.nan)
        coded = levels(column[seen])
        if len(coded.values) > 2 and not categorical:
            values[seen] = numbers(column[seen])
            return cls(values, None)
        if not 1 < len(coded.values) <= MOST_LEVELS:
            raise InputError(
                f"Column {column.name!r} has {len(coded.values):,} different values; 2 to "
                f"{MOST_LEVELS} categories can be imputed. Merge them, or leave it out."
            )
        values[seen] = coded.codes
        return cls(values, coded.values)

    def decoded(self, values: np.ndarray) -> np.ndarray:
        """Some of its numbers as the column would hold them."""
        return values if self.labels is None else np.array(self.labels, object)[values.astype(int)]


def as_columns(column: pd.Series, categorical: bool = True) -> np.ndarray:
    """[n, p] a complete column as indicators of its levels, or as it is."""
    if not categorical:
        return numbers(column)[:, None]
    coded = levels(column)
    return coded.codes[:, None] == np.arange(1, min(len(coded.values), MOST_LEVELS))


def check_measured(column: pd.Series, exposure: Levels | None, others: Sequence[Levels]) -> None:
    """Refuse a column that a whole exposure group lacks, and warn of any large set that nearly does.

    How it differs between the groups is what confounds, and no model can supply that.
    """
    seen = column.notna().to_numpy()
    if not seen.any():
        raise InputError(f"Column {column.name!r} has no value to impute from. Leave it out.")
    for coded in filter(None, [exposure, *others]):
        known, sizes = np.bincount(coded.codes, seen), np.bincount(coded.codes)
        for code in np.flatnonzero(known == 0).tolist() if coded is exposure else ():
            raise InputError(
                f"Column {column.name!r} is never measured where {coded.label(code)}, so the data cannot "
                "show how the groups differ in it, and it cannot be imputed. Leave it out."
            )
        for code in np.flatnonzero((known < _FEWEST_SEEN) & (sizes >= _MANY))[:1].tolist():
            warn(
                f"Column {column.name!r} has {counted(int(known[code]), 'observed value')} among the "
                f"{sizes[code]:,} rows where {coded.label(code)}, so the imputations there rest on the "
                "model alone."
            )
