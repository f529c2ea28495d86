"""Part a text file into cells.

Arrow parses each block in which every line is one well-formed row. Any other block is gone through
row by row, which either reads it or says which line is at fault.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from itertools import chain

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from jaxsurv.data.reading.decoding import encoding_of, text_blocks
from jaxsurv.data.reading.dialect import (
    Dialect,
    dialect_of,
    first_lines,
    header_of,
    lines_of,
    without_comments,
)
from jaxsurv.data.reading.limits import MANY_ROWS, SAMPLED_ROWS, check_line, check_shape
from jaxsurv.data.reading.options import Reading, Wanted, tidy_name
from jaxsurv.data.reading.raw import Raw, RawTable, under_names
from jaxsurv.data.reading.sources import File
from jaxsurv.data.reading.text import TextColumn, cleaned
from jaxsurv.data.reading.threads import in_threads
from jaxsurv.errors import InputError

# A block's columns, the line of each row, and the lines of a last row that goes on in the next.
Parsed = tuple[Sequence[pa.Array], np.ndarray, bytes]
_QUOTED = r'"(?:[^"]|"")*"'
_NULLS = ["", "NA", ".", "NULL", "NaN", "N/A"]
_STRAY = "Remove or double the stray quote, or give `quotes='literal'` if quotes enclose no cell."


class _Parser:
    """For the rows under the `names`, which end on line `header`."""

    def __init__(self, dialect: Dialect, names: list[str], header: int, vouched: bool) -> None:
        self.dialect, self.width, self.header, self.vouched = dialect, len(names), header, vouched
        self.named = max(index for index, name in enumerate(names) if name) + 1
        mark = (
            f"\\x{ord(dialect.separator):02x}" if dialect.separator.isascii() else dialect.separator
        )
        cell = rf'(?:{_QUOTED}(?:[^"{mark}\n][^{mark}\n]*)?| *[^" {mark}\n][^{mark}\n]*| *)'
        if dialect.separator == " ":
            cell = rf'(?:{_QUOTED}|[^" \t\n]+)'
        self.regular = rf"^{cell}(?:{mark}{cell})*\n$"
        closed = rf'(?: *{_QUOTED} *|(?! *")[^{mark}\n]*)'
        self.closed = re.compile(rf"{closed}(?:{mark}{closed})*\n")

    def quickly(self, block: bytes, decimals: Collection[int] = ()) -> Sequence[pa.Array] | None:
        """The block's columns; None unless each of its lines is a regular row.

        The columns `decimals` must hold plain numbers, and come back as those.
        """
        separator, quoted = self.dialect
        if not separator.isascii():
            return None
        if separator == " " or (quoted and b'"' in block):
            ends = np.flatnonzero(np.frombuffer(block, "uint8") == ord("\n")) + 1
            offsets = pa.py_buffer(np.append(0, ends).astype("int32"))
            lines = pa.StringArray.from_buffers(len(ends), offsets, pa.py_buffer(block))
            if not pc.all(pc.match_substring_regex(lines, self.regular)).as_py():
                return None
        names = list(map(str, range(self.width)))
        kinds = {x: pa.float64() if int(x) in decimals else pa.string() for x in names}
        try:
            table = csv.read_csv(
                pa.py_buffer(block),
                csv.ReadOptions(column_names=names, block_size=len(block) + 1, use_threads=False),
                csv.ParseOptions(
                    delimiter=separator,
                    quote_char='"' if quoted else False,
                    ignore_empty_lines=False,
                ),
                csv.ConvertOptions(column_types=kinds, null_values=_NULLS, check_utf8=False),
            )
        except pa.ArrowInvalid:
            return None
        return [x.chunk(0) if x.num_chunks == 1 else x.combine_chunks() for x in table.columns]

    def carefully(self, block: bytes, first: int) -> Parsed:
        """Any block, which starts at line `first`."""
        lines, rows, numbers, start = lines_of(block), [], [], 0
        # A quote that is still open swallows the line that is added here.
        reader = self.dialect.rows([*lines, "\n"])
        for row in reader:
            if reader.line_num > len(lines):
                break
            if reader.line_num > start + 1:
                self._check_quotes(lines[start : reader.line_num], first + start)
            spare = row if len(row) < self.named else row[self.width :]
            if any(cell.strip() for cell in spare):
                raise InputError(
                    f"Line {first + start} has {len(row)} cells, but the header on line {self.header} "
                    f"has {self.named}. Correct or remove that line; or describe the layout with "
                    "`separator`, `header`, `comment`, or for columns of fixed width `widths`."
                )
            rows.append(row[: self.width] + [""] * (self.width - len(row)))
            numbers.append(first + start)
            start = reader.line_num
        columns = list(zip(*rows, strict=True)) or [()] * self.width
        rest = "".join(lines[start:]).encode()
        return [pa.array(x, pa.string()) for x in columns], np.array(numbers, int), rest

    def _check_quotes(self, lines: list[str], first: int) -> None:
        """Refuse a row over several lines that is more likely several rows."""
        literal = Dialect(self.dialect.separator, quoted=False)
        whole = all(len(row) == self.width for row in literal.rows(lines) if row)
        if (whole and not self.vouched) or not self.closed.fullmatch("".join(lines)):
            raise InputError(
                f"A quote on line {first} is closed only on line {first + len(lines) - 1}, which would "
                f"make those lines one row. {_STRAY}"
                + " If they are one row, give `quotes='enclose'`."
                * whole
            )


def _below(blocks: Iterator[bytes], skipped: int) -> Iterator[bytes]:
    for block in blocks:
        *above, rest = block.split(b"\n", skipped) if skipped else [block]
        skipped -= len(above)
        if rest:
            yield rest


def _blank(columns: Sequence[pa.Array]) -> np.ndarray:
    """The places of the rows in which every cell is empty."""
    places = None
    for column in columns:
        cells = column if places is None else column.take(places)
        empty = (
            cells.is_null()
            if cells.type == pa.float64()
            else pc.equal(pc.utf8_trim_whitespace(cells), "")
        )
        found = np.flatnonzero(empty.to_numpy(zero_copy_only=False))
        places = found if places is None else places[found]
        if not len(places):
            break
    return np.asarray(places)


def _decimal_columns(parser: _Parser, block: bytes, names: list[str], reading: Reading) -> set[int]:
    """The columns that a file's first `block` shows to hold measurements with a decimal point."""
    found = set()
    for index, cells in enumerate(parser.quickly(block) or ()):
        name = tidy_name(names[index])
        if index and not reading.codes_of(name) and not reading.is_text(name):
            text = TextColumn(name, *cleaned(pa.chunked_array([cells[:1000]]), ()), pd.Index([]))
            if (
                text.try_plain(reading.decimal, parser.dialect.separator == ",")
                and ord(".") in text.present
            ):
                found.add(index)
    return found


def _cells(
    parser: _Parser, blocks: Iterator[bytes], kept: list[int], decimals: set[int], many: bool
) -> tuple[dict[int, list[pa.Array]], np.ndarray] | None:
    """The chunks of the `kept` columns, and each row's line; None if the `decimals` do not hold."""
    chunks: dict[int, list[pa.Array]] = {index: [] for index in kept}
    line, rest, numbers, count = parser.header + 1, b"", [np.zeros(0, int)], 0
    for block, columns in in_threads(lambda x: (x, parser.quickly(x, decimals)), blocks, many):
        if columns is None and decimals:
            return None
        if columns is None or rest:
            columns, lines, left = parser.carefully(rest + block, line)
            line, rest = line + (rest + block).count(b"\n") - left.count(b"\n"), left
            check_line(len(rest))
        else:
            lines, line = line + np.arange(len(columns[0])), line + len(columns[0])
        filled = np.ones(len(lines), bool)
        filled[blank := _blank(columns)] = False
        for index, own in chunks.items():
            own.append(columns[index].filter(filled) if len(blank) else columns[index])
        numbers.append(lines[filled])
        check_shape(count := count + len(numbers[-1]))
    if rest:
        raise InputError(f"A quote on line {line} is never closed. {_STRAY}")
    return chunks, np.concatenate(numbers)


def read_delimited(
    file: File, reading: Reading, encoding: tuple[str, str] | None, wanted: Wanted
) -> RawTable:
    """The cells of the `wanted` columns, and of the first, which may mark a row of totals."""
    coding = encoding or encoding_of(file, reading.encoding)
    skipped = max((reading.header or 0) - 1, 0)

    def blocks(after: int) -> Iterator[bytes]:
        return _below(without_comments(text_blocks(file, coding), reading.comment), after)

    sample = first_lines(blocks(skipped))
    dialect = dialect_of(sample, reading)
    names, header = header_of(sample, dialect, reading.header)
    check_shape(file.lines - SAMPLED_ROWS, len(names))
    parser, many = (
        _Parser(dialect, names, header, reading.quotes == "enclose"),
        file.lines > MANY_ROWS,
    )
    kept = [i for i, name in enumerate(names) if not i or not name or wanted(tidy_name(name))]
    # Measurements are not kept as text first, unless one of them turns out to be something else.
    decimals = (
        _decimal_columns(parser, "".join(sample[header - skipped :]).encode(), names, reading)
        if many
        else set()
    )
    decimals &= set(kept)
    while not (found := _cells(parser, blocks(header), kept, decimals, many)):
        decimals = set()
    chunks, lines = found

    def column(index: int, name: str) -> Raw:
        if index in decimals:
            return Raw(name, pa.chunked_array(chunks.pop(index)).to_pandas(), style="point")
        cells = pa.chunked_array(chunks.pop(index), pa.string()) if index in chunks else None
        return Raw(name, cells, typed=False)

    columns = under_names([column(*each) for each in enumerate(names)])
    between = {"\t": "tabs", " ": "spaces"}.get(dialect.separator, repr(dialect.separator))
    how = f"{coding[0]} text, with {between} between cells and "
    how += f"the header on line {header}" if header else "no header"
    rows = pd.Index(lines, name="line", copy=False)
    return RawTable(columns, rows, how, dialect.separator == ",", typed_by_hand=True)


def text_grid(file: File, reading: Reading) -> tuple[list[list[str]], list[int], Dialect]:
    """Every row of a small file, titles included, and its line."""
    blocks = text_blocks(file, encoding_of(file, reading.encoding))
    lines = list(chain.from_iterable(map(lines_of, without_comments(blocks, reading.comment))))
    dialect = dialect_of(lines, reading)
    reader = dialect.rows(lines)
    found = [(row, reader.line_num) for row in reader]
    return [row for row, _ in found], [line for _, line in found], dialect
