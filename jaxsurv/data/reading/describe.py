"""Show how each column of a file is read."""

from pathlib import Path

import pandas as pd

from jaxsurv.data.reading.cells import Column
from jaxsurv.data.reading.files import read_file
from jaxsurv.data.reading.options import Reading
from jaxsurv.errors import counted, listing, plain

_STYLES = {
    "comma": ", with decimal commas",
    "day_first": ", day first",
    "month_first": ", month first",
}
_FEW = 6


def _kind(column: Column) -> str:
    values = column.values
    if column.doubt:
        return "in doubt"
    if values.isna().all():
        return "empty"
    if isinstance(values.dtype, pd.CategoricalDtype):
        return "labels"
    if column.numeric:
        return "numbers as text"
    kinds = {
        "i": "whole numbers",
        "u": "whole numbers",
        "f": "numbers",
        "M": "dates",
        "m": "durations",
    }
    return kinds.get(values.dtype.kind, "text") + _STYLES.get(column.style, "")


def _values(column: Column) -> tuple[int | None, str]:
    """How many distinct values there are; and the commonest, or the range."""
    if column.doubt and not column.mendable and not pd.api.types.is_string_dtype(column.values):
        return None, ""
    counts = column.values.value_counts()
    counts = counts[counts > 0]
    if column.values.dtype.kind in "iufmM" and (
        len(counts) > _FEW or column.values.dtype.kind in "mM"
    ):
        ends = [counts.index.min(), counts.index.max()]
        shown = [
            f"{x:.6g}" if isinstance(x, float) else str(x).removesuffix(" 00:00:00") for x in ends
        ]
        return len(counts), " to ".join(shown)
    others = {level: f" [{other}]" for level, other in column.other_names}
    few = counts.sort_index() if len(counts) <= _FEW else counts[:3]
    levels = [f"{listing([x])[:30]}{others.get(plain(x), '')} ({n:,})" for x, n in few.items()]
    return len(counts), ", ".join(levels) + ", ..." * (len(few) < len(counts))


def describe_file(source: str | Path, reading: Reading) -> tuple[str, pd.DataFrame]:
    """A sentence on the file, and a row for each of its columns."""
    read, rows = read_file(source, reading), []
    for each in read.columns:
        distinct, values = _values(each)
        rows.append(
            {
                "column": each.values.name,
                "read_as": _kind(each),
                "missing": int(each.values.isna().sum()),
                "distinct": distinct,
                "values": values,
                "doubts": " ".join(filter(None, [each.doubt, *each.remarks])),
            }
        )
    size = f"{counted(len(read.frame), 'row')} and {counted(len(rows), 'column')}"
    return f"{size}, from {read.how}.", pd.DataFrame(rows).astype({"distinct": "Int64"})
