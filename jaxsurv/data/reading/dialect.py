"""Find a text file's separator and header from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, takewhile
from typing import TYPE_CHECKING, Literal, NamedTuple

from jaxsurv.data.reading.limits import MAX_LINE, SAMPLED_ROWS, check_shape
from jaxsurv.data.reading.numbers import looks_numeric
from jaxsurv.data.reading.options import MISSING, Reading
from jaxsurv.errors import InputError

if TYPE_CHECKING:
    from _csv import Reader

_NAMED = {"tab": "\t", "\\t": "\t", "space": " "}
_SEPARATORS = "\t;|,"


class Dialect(NamedTuple):
    """How cells are parted. A `separator` of a space stands for any run of spaces and tabs."""

    separator: str
    quoted: bool = True

    def rows(self, lines: Iterable[str]) -> "Reader":
        """The cells of each row. This is the slow way, for first lines and for irregular ones."""
        csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_LINE))
        if self.separator == " ":
            lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
        quoting: Literal[0, 3] = csv.QUOTE_MINIMAL if self.quoted else csv.QUOTE_NONE
        return csv.reader(lines, delimiter=self.separator, skipinitialspace=True, quoting=quoting)


def lines_of(block: bytes) -> list[str]:
    """A block's lines, with their ends."""
    return [line + "\n" for line in block.decode().split("\n")[:-1]]


def without_comments(blocks: Iterator[bytes], comment: str | None) -> Iterator[bytes]:
    """The blocks with the lines that begin with `comment` blanked, so that others keep their numbers."""
    if comment is None:
        return blocks
    lines = re.compile(rb'^[ "]*' + re.escape(comment.encode()) + rb".*", re.MULTILINE)
    return (lines.sub(b"", block) for block in blocks)


def first_lines(blocks: Iterator[bytes]) -> list[str]:
    """Enough of a file's lines to tell its dialect by. A first line `sep=;` is among them."""
    lines: list[str] = []
    for block in islice(blocks, 4):
        lines += [x.decode() + "\n" for x in block.split(b"\n", 5 * SAMPLED_ROWS)[:-1]]
        if len(lines) >= SAMPLED_ROWS:
            break
    return lines


def dialect_of(lines: list[str], reading: Reading) -> Dialect:
    """The dialect that is given, declared or found. A declaration in `lines` is blanked."""
    separator, quoted = reading.separator, reading.quotes != "literal"
    if lines and (declared := re.fullmatch(r"\"?sep=(.)\"?\n", lines[0])):
        lines[0], separator = "\n", separator or declared[1]
    separator = _NAMED.get(separator, separator) if separator else _separator(lines, quoted)
    if len(separator) != 1:
        raise InputError(f"`separator` must be one character, 'tab' or 'space', not {separator!r}.")
    return Dialect(separator, quoted)


def _usual_width(rows: Iterable[Sequence[object]]) -> tuple[int, int]:
    """The commonest number of cells above one, and how many rows have it."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max(widths.items(), key=lambda each: each[1], default=(1, 0))


def _separator(lines: list[str], quoted: bool) -> str:
    lines = lines[:SAMPLED_ROWS]
    rows = {x: list(Dialect(x, quoted).rows(lines)) for x in _SEPARATORS + " "}
    count = {x: _usual_width(own)[1] for x, own in rows.items()}
    best = max(_SEPARATORS, key=count.__getitem__)
    # Spaces are also within cells, so they must part numbers, in more rows than anything else does.
    width = _usual_width(rows[" "])[0]
    usual = [row for row in rows[" "] if len(row) == width]
    spaced = (
        count[" "] > max(count[best], 1, sum(map(bool, rows[" "])) / 2)
        and any(looks_numeric(cell) for row in usual for cell in row)
        and not (count[best] > count[" "] / 2 and (best == "\t" or best in "".join(usual[0])))
    )
    return " " if spaced else best


def _after_comments(rows: Sequence[Sequence[object]], first: int) -> int:
    """Where the header is if the rows from `first` on begin with #, as cBioPortal's do.

    It is the next row, unless that holds values. Then the last of them is the header.
    """
    filled = [i for i in range(first, len(rows)) if any(str(x).strip() for x in rows[i])]
    marked = list(takewhile(lambda i: str(rows[i][0]).startswith("#"), filled))
    if not marked or len(marked) == len(filled):
        return first
    below = filled[len(marked)]
    values = any(re.fullmatch(r"[-+\d.,/: ]*\d", str(x).strip()) for x in rows[below])
    if values and len(marked) > 1 and any(looks_numeric(str(x)) for x in rows[marked[-1]]):
        return first  # a header, and rows whose identifiers begin with #
    return marked[-1] if values else below


def header_row(rows: Sequence[Sequence[object]]) -> int:
    """The first row that is more than half as full as the fullest; those above it are titles."""
    filled = [sum(bool(str(cell).strip()) for cell in row) for row in rows[:SAMPLED_ROWS]]
    if not any(filled):
        raise InputError("The file is empty: there are no rows.")
    first = next(index for index, count in enumerate(filled) if count > max(filled) / 2)
    if (after := _after_comments(rows[: len(filled)], first)) > first:
        return after
    # A table of two columns, of which the first has no name, as pandas writes its index.
    above = rows[first - 1]
    if first and max(filled) == len(above) == 2 and str(above[1]).strip():
        return first - any(looks_numeric(str(cell)) for cell in rows[first])
    return first


def column_names(header: Sequence[object]) -> list[str]:
    """The names in a header, which must not be a row of data."""
    check_shape(1, len(header))
    names = [str(name).strip() for name in header]
    if all(looks_numeric(name) or name.lower().strip(".") in MISSING for name in names):
        raise InputError(
            "The first row holds numbers, not column names. Add a row of names above it, or give "
            "`header=0`. If the columns are of fixed width, give their positions in `widths`."
        )
    return names


def unnamed(rows: Sequence[Sequence[object]]) -> list[str]:
    """Names for the columns of a file without a header."""
    if not any(rows):
        raise InputError("The file is empty: there are no rows.")
    return [f"column{i + 1}" for i in range(max(map(len, rows[:SAMPLED_ROWS])))]


def given_header(rows: Sequence[Sequence[object]], line: int) -> list[str]:
    """The names in the first of `rows`, which the user says is the header and is on that `line`."""
    if not rows or not any(str(x).strip() for x in rows[0]):
        raise InputError(
            f"`header={line}` names a line that is empty, or past the end of the file."
        )
    check_shape(1, len(rows[0]))
    return [str(name).strip() for name in rows[0]]


def header_of(lines: list[str], dialect: Dialect, given: int | None) -> tuple[list[str], int]:
    """The names of the columns, and the line on which they end. `lines` begin at any `given` header."""
    reader = dialect.rows(lines)
    found = [(row, reader.line_num) for row in islice(reader, SAMPLED_ROWS)]
    rows = [row for row, _ in found]
    if given is not None:
        return (given_header(rows, given), given - 1 + found[0][1]) if given else (unnamed(rows), 0)
    first, width = header_row(rows), _usual_width(rows)[0]
    if dialect.separator == " ":
        # A title has many words, so it is told by the blank line under it.
        body = next(
            (i for i in range(1, len(rows)) if len(rows[i - 1]) == len(rows[i]) == width), 0
        )
        blanks = [index + 1 for index in range(body) if not rows[index]]
        first = blanks[-1] if blanks else next(index for index, row in enumerate(rows) if row)
    elif first and len(rows[first - 1]) == width - 1 == 1 and lines[first - 1].startswith('"'):
        first -= 1
    names, end = column_names(rows[first]), found[first][1]
    # R's write.table gives each row a quoted name, and that column none.
    below = [row for row in rows[first + 1 :] if row]
    if (
        below
        and all(len(row) == len(names) + 1 and row[-1] for row in below)
        and len({row[0] for row in below}) == len(below)
        and all(line.startswith('"') for line in lines[end - 1 : end + 1])
    ):
        names = ["", *names]
    return names, end
