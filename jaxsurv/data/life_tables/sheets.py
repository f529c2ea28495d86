"""Find the life tables in a file: in each of its sheets, the titles, the header and the rows."""

import re
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path, PurePath
from typing import NamedTuple

import pandas as pd

from jaxsurv.data.life_tables.words import (
    ages_of,
    heading_of,
    measure_of,
    role_of,
    sex_of,
    years_of,
)
from jaxsurv.data.reading.cells import as_table, interpret
from jaxsurv.data.reading.delimited import text_grid
from jaxsurv.data.reading.files import raw_table
from jaxsurv.data.reading.numbers import looks_numeric
from jaxsurv.data.reading.options import Reading, every_column, tidy_name
from jaxsurv.data.reading.raw import Raw, RawTable, as_cells
from jaxsurv.data.reading.sheets import cell_column, sheets
from jaxsurv.data.reading.sources import File, opened
from jaxsurv.errors import InputError, listing, plain, suggestion

MAX_TEXT = 2**28
_TITLE_ROWS = 60
_HEADER_ROWS = 4
_MISSING = (":", "-", "–", "—", "..", "...", "…", "*")
_FLAGS = {"", "e", "p", "r", "s", "v", "()"}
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


def no_ages(names: Iterable[object]) -> InputError:
    """The error for a table with these columns, none of which is known to hold ages."""
    among = f" among {listing(names, 20)}" if (names := list(names)) else ""
    return InputError(
        f"No column of ages was found in the life table{among}. Call it age, or name it with `age` of "
        "jaxsurv.life_table."
    )


def _by_role(
    names: Sequence[object], first: Sequence[object], roles: Mapping[str, str]
) -> list[object]:
    """A header with their roles for the columns that the user names, or the `first` row describes.

    The WHO's portal says what Dim1 is in the column "Dim1 type".
    """
    kinds = {str(x).replace(" ", "").lower(): kind for x, kind in zip(names, first, strict=False)}
    given = {tidy_name(name).casefold(): role for name, role in roles.items()}

    def renamed(name: object) -> object:
        text = tidy_name(name).casefold()
        if text in given:
            return given[text]
        if role_of(name) in given.values():
            return f"other {name}"
        return (text.startswith("dim") and role_of(kinds.get(f"{text}type"))) or name

    return list(map(renamed, names))


def _check_roles(names: Sequence[object], roles: Mapping[str, str]) -> None:
    known = {tidy_name(x).casefold() for x in names}
    for name, role in roles.items():
        if tidy_name(name).casefold() not in known:
            raise InputError(
                f"Column {name!r} (in `{role}` of jaxsurv.life_table) is not in the life table. "
                f"{suggestion(name, names)}"
            )


def frame_sheet(frame: pd.DataFrame, roles: Mapping[str, str], name: str = "") -> Sheet:
    """A table that has its header in its labels. `roles` says which columns are ages and years."""
    index = [x for x in frame.index.names if x is not None and x not in frame.columns]
    if any(role_of(x) or x in roles for x in index):
        frame = frame.reset_index()
    headers = [[str(plain(x)) for x in (own if isinstance(own, tuple) else [own])] for own in frame]
    _check_roles(names := [x[-1] for x in headers], roles)
    names = list(map(str, _by_role(names, frame.iloc[0].tolist() if len(frame) else [], roles)))
    return Sheet(name, "", [[*x[:-1], y] for x, y in zip(headers, names, strict=True)], frame)


def file_sheets(path: str | Path, reading: Reading, roles: Mapping[str, str]) -> list[Sheet]:
    """Every table in a file, a workbook or a zip archive that has a column of ages."""
    seen: list[object] = []
    with opened(path, reading.sheet) as files:
        found = [sheet for file in files for sheet in _sheets(file, reading, roles, seen)]
    _check_roles(seen, roles if seen else {})
    if not found:
        raise no_ages(dict.fromkeys(seen))
    return found


def _sheets(
    file: File, reading: Reading, roles: Mapping[str, str], seen: list[object]
) -> Iterator[Sheet]:
    """The tables in a file. The words at the top of each sheet are added to `seen`, for messages."""
    name = PurePath(file.name).name
    grids: Iterable[tuple[str, Sequence[Sequence[object]], Sequence[int], str]]
    if file.format == "text":
        if file.stream.seek(0, 2) > MAX_TEXT:
            raise InputError(f"The life table is over the limit of {MAX_TEXT >> 20} MB of text.")
        text, numbers, dialect = text_grid(file, reading)
        if sum(map(any, text)) < 2:
            raise InputError("There are no rows in the life table.")
        grids = [(name, text, numbers, dialect.separator)]
    elif file.format in ("xlsx", "xls"):
        grids = ((f"{name}:{tab}", x, range(1, len(x) + 1), "") for tab, x in sheets(file, reading))
    else:
        yield frame_sheet(
            _interpreted(raw_table(file, reading, every_column), reading), roles, name
        )
        return
    for title, cells, lines, separator in grids:
        start = bisect_left(lines, reading.header or 0)
        grid, above = _unpacked(cells[start:]), _text(cells[:start])
        for place, (row, below) in enumerate(pairwise(grid[: _TITLE_ROWS + 1])):
            words = [x for x in row if str(x).strip()]
            if len(words) > 1 and (not _holds_numbers(row) or any(map(years_of, words[-2:]))):
                seen += [x for x in words if not looks_numeric(str(x))]
            grid[place] = _by_role(row, below, roles)
        for sheet in _found(title, grid, lines[start:], reading, separator):
            yield sheet._replace(title=f"{above} {sheet.title}".strip())


def _text(rows: Sequence[Sequence[object]]) -> str:
    return " ".join(str(x) for row in rows for x in row if str(x).strip())


def _holds_numbers(row: Sequence[object]) -> bool:
    return any(looks_numeric(str(x).strip().split(" ")[0]) for x in row)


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
        first = next((i for i in below if is_age(i, column) and not _section(grid[i])), None)
        if first is not None and _holds_numbers(grid[first]):
            return column, row, first
    # Without a heading, the ages must count from birth, and be the first column or have their unit.
    filled = [i for i in range(len(grid)) if any(str(x).strip() for x in grid[i])]
    for place in range(1, min(len(filled) - 10, _TITLE_ROWS)):
        rows = filled[place : place + 10]
        columns = [
            j
            for j, cell in enumerate(grid[rows[0]])
            if not (j and looks_numeric(str(cell).strip()))
            and all(is_age(i, j) and not _section(grid[i]) for i in rows)
        ]
        for column in columns:
            ages = [ages_of(grid[i][column]) or (0,) for i in rows]
            if not ages[0][0] and all(0 < b[0] - a[0] <= 10 for a, b in pairwise(ages)):
                return column, filled[place - 1], rows[0]
        if 0 in columns:
            break
    return None


def _section(row: Sequence[object]) -> tuple[str, object] | None:
    """The year or the sex of the rows below, if the row holds nothing else."""
    cells = [x for x in row if str(x).strip()]
    role = len(cells) == 1 and ("year" if years_of(cells[0]) else sex_of(cells[0]) and "sex")
    return (role, cells[0]) if role else None


def _sections(grid: list[list[object]], top: int, body: list[int]) -> dict[str, list[object]]:
    """For tables that stand under each other, as those of Destatis do, each row's year or sex."""
    marks = {i: x for i in range(top, body[-1]) if (x := _section(grid[i]))}
    found = {}
    for role in {role for i, (role, _) in marks.items() if i > body[0]}:
        own = pd.Series({i: x for i, (kind, x) in marks.items() if kind == role}, dtype=object)
        found[role] = own.reindex(body, method="ffill").fillna("").tolist()
    return found


def _is_label(cell: str) -> bool:
    return bool(sex_of(cell) or years_of(cell) or measure_of(cell))


def _headers(rows: list[list[str]], age: int) -> list[list[str]]:
    """Each column's cells. One that names a sex, a year or a measure above others spans the next blanks."""
    for row in rows[:-1]:
        # The ONS writes each sex above that table's ages.
        first = age + 1 if sex_of(row[age]) and any(map(sex_of, row[age + 1 :])) else age + 2
        for column in range(first, len(row)):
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
    if age and role_of([*grid[top], *[""] * age, ""][age]) != "age":
        grid, age = [[*x[age : age + 1], *x[:age], *x[age + 1 :]] for x in grid], 0
    filled = (i for i in range(first, len(grid)) if any(str(x).strip() for x in grid[i]))
    body = [i for i in filled if not _section(grid[i])]
    # Footnotes have neither an age nor a number, or are prose that was parted at its spaces.
    while (len(grid[body[-1]]) <= age or ages_of(grid[body[-1]][age]) is None) and (
        separator == " "
        or not any(looks_numeric(str(x).strip()) for x in grid[body[-1]][age + 1 :])
    ):
        body.pop()
    width = max(len(row) for row in grid[top:first])
    # Under the names there may be a row of units, and the headings of the first section.
    near = [i for i in range(top, -1, -1) if any(str(x).strip() for x in grid[i])]
    near = near[: max(3, 2 + sum(bool(_section(grid[i])) for i in near[:2]))]
    if role_of([*grid[top], *[""] * age, ""][age]) != "age":
        width = max(width, *(len(grid[i]) for i in near))
    for row in body if separator else ():
        if len(grid[row]) < len(grid[first]) or any(str(x).strip() for x in grid[row][width:]):
            raise InputError(
                f"Line {lines[row]} of the life table has {len(grid[row])} cells, but its header has "
                f"{width}. Correct or remove that line, or give `separator`."
            )
    above = [[tidy_name(plain(x)) for x in [*row, *[""] * width]][:width] for row in grid[:first]]
    for row in near if role_of(above[top][age]) != "age" else ():
        if any(map(_is_label, above[row][age + 1 :])):
            top = row
            break
    while top and separator != " " and any(map(_is_label, above[top - 1][age + 1 :])):
        top -= 1
    named = [row for row in above[top:first] if any(row) and not _section(row)]
    headers = _headers(named or [[""] * width], age)
    headers[age] = ["age"]
    columns = []
    for index, own in enumerate(headers):
        values = [grid[row][index] if index < len(grid[row]) else "" for row in body]
        if not own and all(map(sex_of, values)):
            own.append("sex")
        elif not own and all(map(years_of, values)):
            own.append("year")
        label = own[-1] if own else f"column {index + 1}"
        if {str(x).lower() for x in values} <= _FLAGS and heading_of(own).measure:
            headers[index] = []  # Destatis has a column of flags beside each one of values
        if any(isinstance(x, str) and x.strip() for x in values):
            values = [_FLAGGED.sub(r"\1", x) if isinstance(x, str) else x for x in values]
        column = (
            Raw(label, as_cells(list(map(str, values))))
            if separator
            else cell_column(label, values)
        )
        columns.append(column._replace(typed=False))
    for role, values in _sections(grid, top, body).items():
        headers.append([role])
        columns.append(Raw(role, as_cells([str(plain(x)) for x in values]), typed=False))
    rows = pd.Index([lines[row] for row in body], name="line")
    title = _text([*grid[:top], *filter(_section, grid[top:first])])
    frame = _interpreted(RawTable(columns, rows, "", separator in (",", " ")), reading)
    yield Sheet(name, title, headers, frame)
