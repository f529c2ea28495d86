"""Find the life tables in a file: in each of its sheets, the titles, the header and the rows."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path, PurePath
from typing import NamedTuple

import pandas as pd

from jaxsurv.data.life_tables.words import ages_of, measure_of, role_of, sex_of, years_of
from jaxsurv.data.reading.cells import as_table, interpret
from jaxsurv.data.reading.delimited import text_grid
from jaxsurv.data.reading.files import every_column, raw_table
from jaxsurv.data.reading.numbers import looks_numeric
from jaxsurv.data.reading.options import Reading, tidy_name
from jaxsurv.data.reading.raw import Raw, RawTable, as_cells
from jaxsurv.data.reading.sheets import cell_column, sheets
from jaxsurv.data.reading.sources import File, opened
from jaxsurv.errors import InputError, plain

MAX_TEXT = 2**28
_TITLE_ROWS = 60
_HEADER_ROWS = 4
_MISSING = (":", "-", "–", "—", "..", "...", "…", "*")
# Eurostat marks a value as estimated, provisional and so on with letters behind it.
_FLAGGED = re.compile(r"^(:|[\d.,eE+-]+) +[a-z@]{1,4} *$")


class Sheet(NamedTuple):
    """One table, as it is laid out.

    Attributes:
        name: of its sheet or file; `title` is the text above it.
        headers: for each column, its cells in the header, top first.
    """

    name: str
    title: str
    headers: list[list[str]]
    rows: pd.DataFrame


def frame_sheet(frame: pd.DataFrame, name: str = "") -> Sheet:
    """A table that has its header in its labels."""
    if any(role_of(x) for x in frame.index.names if x is not None and x not in frame.columns):
        frame = frame.reset_index()
    headers = [[str(plain(x)) for x in (own if isinstance(own, tuple) else [own])] for own in frame]
    return Sheet(name, "", headers, frame)


def file_sheets(path: str | Path, reading: Reading) -> list[Sheet]:
    """Every table in a file, a workbook or a zip archive that has a column of ages."""
    with opened(path, reading.sheet) as files:
        found = [sheet for file in files for sheet in _sheets(file, reading)]
    if not found:
        raise InputError(f"No column of ages was found in the life table {path}. Call it age.")
    return found


def _sheets(file: File, reading: Reading) -> Iterator[Sheet]:
    name = PurePath(file.name).name
    if file.format == "text":
        if file.stream.seek(0, 2) > MAX_TEXT:
            raise InputError(f"The life table is over the limit of {MAX_TEXT >> 20} MB of text.")
        grid, lines, dialect = text_grid(file, reading)
        if sum(map(any, grid)) < 2:
            raise InputError("There are no rows in the life table.")
        yield from _found(name, grid, lines, reading, dialect.separator)
    elif file.format in ("xlsx", "xls"):
        for title, cells in sheets(file, reading.sheet):
            yield from _found(f"{name}:{title}", cells, range(1, len(cells) + 1), reading, "")
    else:
        table = raw_table(file, reading, every_column)
        yield frame_sheet(_interpreted(table, reading), name)


def _interpreted(table: RawTable, reading: Reading) -> pd.DataFrame:
    """The user's missing codes are for the values, and not for an age of 99."""
    labels = [each.name for each in table.columns if role_of(each.name) in ("age", "year")]
    codes = {
        x.name: [*_MISSING, *reading.codes_of(x.name)]
        for x in table.columns
        if x.name not in labels
    }
    text = [
        x.name for x in table.columns if x.name in labels and not isinstance(x.values, pd.Series)
    ]
    return as_table(interpret(table, replace(reading, na=codes, text=text)), table.rows)


def _unpacked(grid: Sequence[Sequence[object]]) -> list[list[object]]:
    """Eurostat's tab-separated files pack the labels of a row into its first cell."""
    if not (grid and grid[0] and re.fullmatch(r"\w+(,\w+)+\\\w+", str(grid[0][0]))):
        return [list(row) for row in grid]
    return [[*str(row[0]).partition("\\")[0].split(","), *row[1:]] if row else [] for row in grid]


def _start(grid: list[list[object]]) -> tuple[int, int, int] | None:
    """The column of ages, the row of its heading, and the first row of values."""

    def is_age(row: int, column: int) -> bool:
        return len(grid[row]) > max(column, 1) and ages_of(grid[row][column]) is not None

    top = range(min(len(grid), _TITLE_ROWS))
    named = [(i, j) for i in top for j, cell in enumerate(grid[i]) if role_of(cell) == "age"]
    for row, column in named:
        below = range(row + 1, min(row + 1 + _HEADER_ROWS, len(grid)))
        first = next((i for i in below if is_age(i, column)), None)
        if first is not None and any(looks_numeric(str(x).split(" ")[0]) for x in grid[first]):
            return column, row, first
    # Without a heading, the ages must be the first column, and count from birth.
    for first in top[1:-10]:
        if all(is_age(first + i, 0) for i in range(10)):
            ages = [ages_of(grid[first + i][0]) or (0,) for i in range(10)]
            rising = all(0 < b[0] - a[0] <= 10 for a, b in pairwise(ages))
            return (0, first - 1, first) if rising and not ages[0][0] else None
    return None


def _is_label(cell: str) -> bool:
    return bool(sex_of(cell) or years_of(cell) or measure_of(cell))


def _headers(rows: list[list[str]], age: int) -> list[list[str]]:
    """Each column's cells. One that names a sex, a year or a measure above others spans the next blanks."""
    for row in rows[:-1]:
        for column in range(age + 2, len(row)):
            if not row[column] and _is_label(row[column - 1]) and rows[-1][column]:
                row[column] = row[column - 1]
    return [[cell for cell in cells if cell] for cells in zip(*rows, strict=True)]


def _found(
    name: str,
    cells: Sequence[Sequence[object]],
    lines: Sequence[int],
    reading: Reading,
    separator: str,
) -> Iterator[Sheet]:
    grid = _unpacked(cells)
    if (start := _start(grid)) is None:
        return
    age, top, first = start
    body = [i for i in range(first, len(grid)) if any(str(x).strip() for x in grid[i])]
    # Footnotes have neither an age nor a number, or are prose that was parted at its spaces.
    while (len(grid[body[-1]]) <= age or ages_of(grid[body[-1]][age]) is None) and (
        separator == " "
        or not any(looks_numeric(str(x).strip()) for x in grid[body[-1]][age + 1 :])
    ):
        body.pop()
    width = max(len(row) for row in grid[top:first])
    for row in body if separator else ():
        if len(grid[row]) < len(grid[first]) or any(str(x).strip() for x in grid[row][width:]):
            raise InputError(
                f"Line {lines[row]} of the life table has {len(grid[row])} cells, but its header has "
                f"{width}. Correct or remove that line, or give `separator`."
            )
    above = [[tidy_name(plain(x)) for x in [*row, *[""] * width]][:width] for row in grid[:first]]
    while top and separator != " " and any(map(_is_label, above[top - 1][age + 1 :])):
        top -= 1
    headers = _headers([row for row in above[top:first] if any(row)], age)
    headers[age] = ["age"]
    columns = []
    for index, own in enumerate(headers):
        values = [grid[row][index] if index < len(grid[row]) else "" for row in body]
        label = own[-1] if own else f"column {index + 1}"
        if any(isinstance(x, str) and x.strip() for x in values):
            values = [_FLAGGED.sub(r"\1", x) if isinstance(x, str) else x for x in values]
        column = (
            Raw(label, as_cells(list(map(str, values))))
            if separator
            else cell_column(label, values)
        )
        columns.append(column._replace(typed=False))
    rows = pd.Index([lines[row] for row in body], name="line")
    title = " ".join(str(x) for row in grid[:top] for x in row if str(x).strip())
    frame = _interpreted(RawTable(columns, rows, "", separator in (",", " ")), reading)
    yield Sheet(name, title, headers, frame)
