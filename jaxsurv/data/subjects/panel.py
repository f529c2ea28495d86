"""The columns of a table with several rows for each subject."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api import types

from jaxsurv.data.columns import (
    LabelList,
    Levels,
    levels,
    non_negative,
    numbers,
    refuse,
    require_column,
)
from jaxsurv.data.sample import MAX_ROWS
from jaxsurv.errors import InputError, counted, plain

MAX_CELLS = 200_000_000
_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


def refuse_subjects(subjects: Levels, bad: ArrayLike, fault: str, remedy: str) -> None:
    """Raise if any row is `bad`, naming the first such subject and counting them."""
    if np.any(bad):
        codes = subjects.codes[np.asarray(bad)]
        others = len(np.unique(codes)) - 1
        more = (
            f" (as {'does' if others == 1 else 'do'} {counted(others, 'other')})" if others else ""
        )
        raise InputError(f"Subject {plain(subjects.values[codes[0]])!r} {fault}{more}. {remedy}")


def first_rows(subjects: Levels) -> np.ndarray:
    """Each subject's first row."""
    return np.unique(subjects.codes, return_index=True)[1]


def fixed_values(subjects: Levels, values: np.ndarray, name: object, remedy: str) -> np.ndarray:
    """Each subject's one value of a column."""
    own = values[first_rows(subjects)]
    refuse_subjects(
        subjects, own[subjects.codes] != values, f"has more than one value of {name!r}", remedy
    )
    return own


def each_subject(
    frame: pd.DataFrame, subject: str, counts: str | None
) -> tuple[pd.DataFrame, Levels]:
    """The rows and whose they are, with each subject repeated as often as the column `counts` says.

    Copies are neighbours, and keep the subject's label for messages. Rows keep their order within one.
    """
    refuse(frame[subject], frame[subject].isna(), "is missing", "Fill it in.")
    subjects = levels(frame[subject])
    if counts is None:
        return frame, subjects
    require_column(frame, counts, "counts")
    column, remedy = frame[counts], "A count is a whole number, 0 or more."
    refuse(column, column.isna(), "is missing", remedy)
    by_row = non_negative(column, remedy)
    refuse(column, by_row % 1 != 0, "is not a whole number", "For sampling weights use `weights`.")
    copies = fixed_values(subjects, by_row, counts, "It must belong to the whole subject.")
    if not by_row.any():
        raise InputError(f"Column {counts!r} is 0 in every row, so there are no subjects.")
    if by_row.sum() > MAX_ROWS:
        raise InputError(
            f"The counts in {counts!r} stand for {by_row.sum():,.0f} rows; the limit is "
            f"{MAX_ROWS:,}. Analyse a sample of the subjects."
        )
    original = np.repeat(np.arange(len(copies)), copies.astype(int))
    lengths = np.bincount(subjects.codes)
    codes = np.repeat(np.arange(len(original), dtype="int32"), lengths[original])
    shift = np.cumsum(lengths)[original] - np.cumsum(lengths[original])
    rows = np.argsort(subjects.codes, kind="stable")[np.arange(len(codes)) + shift[codes]]
    return frame.iloc[rows], Levels(subject, codes, [subjects.values[code] for code in original])


def text_labels(frame: pd.DataFrame) -> dict[str, LabelList]:
    """The labels of each column that is not numeric, in the order of their codes."""
    return {
        name: LabelList(levels(column.dropna()))
        for name, column in frame.items()
        if not types.is_numeric_dtype(column)
        and types.infer_dtype(column.astype(object)) not in _NUMERIC
    }


def coded(column: pd.Series, labels: Mapping[str, LabelList]) -> np.ndarray:
    """A column as numbers, or as the codes of its labels; NaN where it is missing."""
    present, values = column.notna().to_numpy(), np.full(len(column), np.nan)
    if column.name in labels:
        found = pd.Index(labels[column.name]).get_indexer(column[present])
        refuse(
            column[present],
            found < 0,
            "has a label that the first data set lacks",
            "Make them alike.",
        )
        values[present] = found
    else:
        values[present] = numbers(column[present])
    return values
