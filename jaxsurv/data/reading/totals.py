"""Tell a row that sums up the others, or one that is commented out, from a patient."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types

from jaxsurv.data.columns import first_row
from jaxsurv.data.reading.raw import Cells
from jaxsurv.errors import InputError, counted, warn

_WORD = r"(?:grand |sub-? ?|overall )?(?:totals?|sum|mean|average)"
_BEGINS = re.compile(rf"{_WORD}\b", re.IGNORECASE)
_ALONE = re.compile(rf"{_WORD}\W*(?:n\W*\d+\W*)?", re.IGNORECASE)
_LAST_ROWS = 3


def _sums_up(values: np.ndarray, row: int, others: slice) -> bool | None:
    """Whether `row` is the sum or the mean of the `others`. None if chance could well make it so."""
    rest, value = values[others], values[row]
    total, count = np.nansum(rest), np.count_nonzero(~np.isnan(rest))
    if np.isclose(value, total, 1e-9, 0):
        return True if np.count_nonzero(np.nan_to_num(rest)) > 1 else None
    if count and value % 1 and np.isclose(value, total / count, 1e-9, 0):
        return True
    return None if count and np.isclose(value, total / count, 0.005, 0.05) else False


def refuse_totals(frame: pd.DataFrame) -> None:
    """Refuse a table whose first row, or one of whose last, seems to sum up the others."""
    size = len(frame)
    columns = [
        x.to_numpy(float, na_value=np.nan) for _, x in frame.items() if x.dtype.kind in "iuf"
    ]
    places = [(row, slice(row)) for row in range(max(size - _LAST_ROWS, 2), size)]
    for row, others in [*places, (0, slice(1, None))] if size > 2 else ():
        first = frame.iloc[:, 0]
        label = "" if pd.isna(first.iloc[row]) else str(first.iloc[row])
        named = bool(_BEGINS.match(label)) and (first == label).sum() == 1
        # A sum of values that are not negative is larger than any, which saves a pass for most tables.
        likely = [x for x in columns if not np.isnan(x[row])]
        if (
            not named
            and label
            and sum(x[row] > np.fmax.reduce(x[others][:1000]) for x in likely) < 2
        ):
            continue
        found = [_sums_up(x, row, others) for x in likely]
        agree, differ = found.count(True), found.count(False)
        if named:
            numbered = pd.to_numeric(first.iloc[others][:100], errors="coerce").notna().all()
            gaps = frame.iloc[row].isna().mean() >= 0.5
            alone = _ALONE.fullmatch(label) and (numbered or gaps or not differ or size > 50)
            total = agree > differ or (found and not differ) or numbered or alone
        elif not label and first.iloc[others][:100].notna().all():
            total = agree > differ
        else:
            # With few rows, small whole numbers add up by chance.
            large = size > 10 or max((abs(x[row]) for x in likely), default=0) > 100
            counter = types.is_numeric_dtype(first) and _sums_up(columns[0], row, others) is False
            total = agree >= 2 and differ <= counter and large
        if total:
            why = f"begins with {label!r}" if named else "holds the totals of its columns"
            raise InputError(
                f"Line {frame.index[row]} {why}, so it seems to sum up the others. Remove it."
            )


def note_comments(first: Cells | pd.Series | None, rows: pd.Index) -> None:
    """Warn if a few of the cells in the `first` column begin with #."""
    if not isinstance(first, pa.ChunkedArray):
        return
    marked = pc.starts_with(first, "#")
    if not pc.any(marked).as_py():
        return
    # Excel's errors, such as #N/A, are no comments.
    errors = pc.match_substring_regex(first, r"^#(N/A|[A-Z/0]+[!?])$")
    marked = pc.fill_null(pc.and_not(marked, errors), False).to_numpy()
    if 0 < marked.sum() < len(marked) / 2:
        warn(
            f"{counted(int(marked.sum()), 'row')} of the file (first at {first_row(rows, marked)}) begin "
            "with #, and are read as data. To skip them, give `comment='#'`."
        )
