"""The one reader of data files."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jaxsurv.data.reading.cells import Column, as_table, interpret
from jaxsurv.data.reading.columnar import read_columnar
from jaxsurv.data.reading.decoding import encoding_of
from jaxsurv.data.reading.delimited import read_delimited
from jaxsurv.data.reading.fixed import read_fixed
from jaxsurv.data.reading.options import (
    DateOrder,
    Decimal,
    MissingCodes,
    Quotes,
    Reading,
    TextColumns,
    Wanted,
    Widths,
    every_column,
    tidy_name,
)
from jaxsurv.data.reading.raw import RawTable
from jaxsurv.data.reading.rds import read_rds
from jaxsurv.data.reading.sheets import read_sheet
from jaxsurv.data.reading.sources import File, only_file, opened
from jaxsurv.data.reading.statistical import read_statistical
from jaxsurv.data.reading.totals import note_comments, refuse_totals
from jaxsurv.errors import InputError, suggestion, warn


class Read(NamedTuple):
    """A file's table, how each column was read, and a phrase that says what the file was taken for."""

    frame: pd.DataFrame
    columns: list[Column]
    how: str


def read_table(
    source: str | Path,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Decimal | None = None,
    date_order: DateOrder | None = None,
    sheet: str | None = None,
    na: MissingCodes = (),
    text: TextColumns = (),
    quotes: Quotes | None = None,
    header: int | None = None,
    comment: str | None = None,
    widths: Widths = (),
    strict: bool = True,
) -> pd.DataFrame:
    r"""Read delimited text, Excel, Parquet, Feather, RDS, Stata, SAS or SPSS; "-" is standard input.

    The file may be compressed, or in a zip archive. What it settles itself needs no option. Rows of
    text and of sheets are labelled by their line, for messages.

    Args:
        source: the path.
        encoding: for text that is neither Unicode nor Windows-1252, such as "cp1250".
        separator: the character between cells, "tab" or "space".
        decimal: "point" or "comma".
        date_order: "day_first" or "month_first".
        sheet: the sheet of a workbook, or the file in a zip archive, that has several.
        na: further spellings of a missing value, such as "-99". For one column alone, write
            "nodes=99", or in Python {"nodes": 99}.
        text: columns to keep as labels, whatever they look like.
        quotes: "literal" if a quote is a character like any other; "enclose" to confirm that quoted
            cells hold lines that look like rows.
        header: the line, counting from 1, that holds the names of the columns; 0 if none does.
        comment: skip the lines that begin with this, such as "#".
        widths: for a file of fixed width, each column's name with its first and last position, counting
            from 1, as in "id=1-6" or {"id": (1, 6)}; or just the widths, if the file has a header.
        strict: refuse a column that is ambiguous or mixes numbers with words. Otherwise it stays
            as text, and an analysis refuses it only if it uses it.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("rows.csv").write_text("time;dead\n1,5;yes\n2;no")
        >>> jaxsurv.read_table("rows.csv")
              time  dead
        line
        2      1.5     1
        3      2.0     0
    """
    layout = (quotes, header, comment, widths)
    read = read_file(
        source, Reading(encoding, separator, decimal, date_order, sheet, na, text, *layout)
    )
    for column in read.columns:
        if strict and column.mendable:
            raise InputError(column.doubt)
    for column in read.columns:
        for message in [*column.remarks, *[column.doubt] * (strict and bool(column.doubt))]:
            warn(message)
    return read.frame


def raw_table(
    file: File, reading: Reading, wanted: Wanted, encoding: tuple[str, str] | None = None
) -> RawTable:
    """The `wanted` columns of a file of any format."""
    if file.format == "text":
        return (read_fixed if reading.widths else read_delimited)(file, reading, encoding, wanted)
    is_sheet = file.format in ("xlsx", "xls")
    for name in ("widths", *(() if is_sheet else ("header", "comment"))):
        if getattr(reading, name) not in (None, (), []):
            raise InputError(
                f"`{name}` does not apply to this file, whose format is {file.format}."
            )
    if is_sheet:
        return read_sheet(file, reading, wanted)
    if file.format in ("parquet", "feather"):
        return read_columnar(file, wanted)
    return (read_rds if file.format == "rds" else read_statistical)(file, reading.encoding, wanted)


def read_file(source: str | Path, reading: Reading, wanted: Wanted = every_column) -> Read:
    """A file's table. Columns that are not `wanted` are there, but empty and in doubt."""
    with opened(source, reading.sheet) as files:
        file = only_file(files)
        encoding = encoding_of(file, reading.encoding) if file.format == "text" else None
        table = raw_table(file, reading, wanted, encoding)
        _check_names(reading, [tidy_name(each.name) for each in table.columns])
        if table.typed_by_hand and table.columns:
            note_comments(table.columns[0].values, table.rows)
        partly = any(each.values is None for each in table.columns)
        columns = interpret(table, reading)
        if partly and any(each.borrows for each in columns):
            # The other columns may show whether 03/04 is in March.
            columns = interpret(raw_table(file, reading, every_column, encoding), reading)
        frame = as_table(columns, table.rows)
        if table.typed_by_hand:
            refuse_totals(frame)
    return Read(frame, columns, table.how)


def _check_names(reading: Reading, names: list[str]) -> None:
    known = {name.casefold() for name in names}
    for name, _ in reading.codes:
        if name is not None and tidy_name(name).casefold() not in known:
            raise InputError(
                f"Column {name!r} (in `na`) is not in the file. {suggestion(name, names)}"
            )
