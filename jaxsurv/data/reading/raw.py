"""A table as its file has it, before any value is interpreted."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

# Text, with null where a cell is missing.
Cells: TypeAlias = pa.ChunkedArray


class Raw(NamedTuple):
    """One column.

    Attributes:
        values: text, or values of the file's own type; None if the column is not wanted.
        typed: whether the file says that text is text.
        labels: the file's label for each code.
        native: which rows of the text were numbers in a sheet, and so have a decimal point.
        style: the decimal mark of numbers that were written as text.
        remark: a warning about how the values were arrived at.
        fault: why they cannot be used.
        title: the file's label for the variable.
    """

    name: str
    values: Cells | pd.Series | None
    typed: bool = True
    labels: Mapping[Hashable, str] | None = None
    native: pa.Array | None = None
    style: str = ""
    remark: str = ""
    fault: str = ""
    title: str = ""


class RawTable(NamedTuple):
    """The columns, and the labels of the rows.

    Attributes:
        how: a phrase that says what the file was taken for.
        points: whether commas separate the cells, in which case a point is a decimal point.
        typed_by_hand: whether it is text or a sheet, in which a row of totals may follow the data.
    """

    columns: list[Raw]
    rows: pd.Index
    how: str
    points: bool = False
    typed_by_hand: bool = False


def as_cells(values: Sequence[str | None] | pd.Series | pd.Index) -> Cells:
    """Strings as a column of text."""
    found = pa.array(values, pa.large_string(), from_pandas=True)
    return found if isinstance(found, pa.ChunkedArray) else pa.chunked_array([found])


def under_names(columns: Sequence[Raw]) -> list[Raw]:
    """The columns with a name for each, less those that have neither a name nor a value."""

    def empty(values: Cells | pd.Series | None) -> bool:
        if isinstance(values, pa.ChunkedArray):
            return not pc.max(pc.binary_length(pc.utf8_trim_whitespace(values))).as_py()
        return values is None or bool(values.isna().all())

    return [
        each._replace(name=each.name or f"column {index + 1}")
        for index, each in enumerate(columns)
        if each.name or not empty(each.values)
    ]
