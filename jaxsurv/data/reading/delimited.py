"""Find the table in a text file or a sheet: its encoding, separator and header."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsurv.data.reading.cells import MISSING, looks_numeric
from jaxsurv.errors import InputError, warn

if TYPE_CHECKING:
    from _csv import Reader

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLED_ROWS = 200
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average)\b", re.IGNORECASE)


def decode(content: bytes, encoding: str | None) -> str:
    """The text of a file, with plain line ends."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if marked is None and b"\0" in content[:200]:
        marked = (
            "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
        )
    try:
        text = content.decode(encoding or marked or "utf-8")
    except LookupError:
        raise InputError(
            f"`encoding={encoding!r}` is not known. Examples are cp1250 and latin1."
        ) from None
    except UnicodeDecodeError as error:
        if encoding or marked:
            raise InputError(
                f"The file is not valid {error.encoding} at byte {error.start:,}. Check `encoding`."
            ) from None
        text = content.decode("cp1252", errors="backslashreplace")
        warn(
            "The file is not Unicode, and was read as Windows-1252. If accents look wrong, give `encoding`."
        )
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def _reader(text: str, separator: str) -> "Reader":
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _separator(text: str) -> str:
    def score(separator: str) -> int:
        rows = itertools.islice(_reader(text[:1_000_000], separator), _SAMPLED_ROWS)
        return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)

    return max("\t;|,", key=score)


def _header_row(rows: Iterable[Sequence[object]]) -> int:
    """The first row that is more than half as full as the fullest; those above it are titles."""
    filled = [
        sum(bool(str(cell).strip()) for cell in row)
        for row in itertools.islice(rows, _SAMPLED_ROWS)
    ]
    if not any(filled):
        raise InputError("The file is empty: there are no rows.")
    return next(index for index, count in enumerate(filled) if count > max(filled) / 2)


def read_delimited(text: str, separator: str | None, verbatim: bool) -> tuple[pd.DataFrame, bool]:
    """The rows, and whether commas separate them, in which case a point is a decimal point."""
    if declared := re.match(r"\"?sep=(.)\"?\n", text):
        text, separator = text[declared.end() - 1 :], separator or declared[1]
    separator = "\t" if separator in ("tab", "\\t") else separator or _separator(text)
    if len(separator) != 1:
        raise InputError(f"`separator` must be one character or 'tab', not {separator!r}.")
    reader = _reader(text, separator)
    header = next(itertools.islice(reader, _header_row(_reader(text, separator)), None))
    skipped, lines, widest = reader.line_num, [], len(header)
    named = max(index for index, name in enumerate(header) if name.strip()) + 1
    for row in reader:
        if len(row) != len(header) and any(
            x.strip() for x in (row if len(row) < named else row[len(header) :])
        ):
            raise InputError(
                f"Line {reader.line_num} has {len(row)} cells, but the header on line {skipped} has "
                f"{named}. Correct or remove that line, or give `separator`."
            )
        lines.append(reader.line_num)
        widest = max(widest, len(row))
    # pandas reads plain numbers many times faster, but only after commas are they beyond doubt.
    options = (
        {"dtype": object, "na_filter": False}
        if verbatim or separator != ","
        else {"keep_default_na": False, "na_values": ["", "NA"]}
    )
    body = io.StringIO("".join(text.split("\n", skipped)[skipped:]))
    frame = pd.DataFrame(columns=range(widest))
    if lines:
        frame = pd.read_csv(
            body,
            sep=separator,
            names=range(widest),
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **options,
        )
    frame.index = pd.Index(lines, name="line")
    return _named(frame, header + [""] * (widest - len(header))), separator == ","


def below_header(cells: pd.DataFrame) -> pd.DataFrame:
    """The rows of a sheet under its header."""
    first = _header_row(cells.head(_SAMPLED_ROWS).to_numpy().tolist())
    return _named(cells.iloc[first + 1 :], cells.iloc[first].tolist())


def _named(frame: pd.DataFrame, header: Sequence[object]) -> pd.DataFrame:
    names = [str(name).strip() for name in header]
    if all(looks_numeric(name) or name.lower() in MISSING for name in names):
        raise InputError("The first row holds numbers. Add a row of column names above it.")
    blank = np.column_stack(
        [
            x.isna() | (x.astype(str).str.strip() == "" if x.dtype.kind not in "biuf" else False)
            for _, x in frame.items()
        ]
    )
    frame = frame.set_axis(
        [name or f"column {index + 1}" for index, name in enumerate(names)], axis=1
    )
    frame = frame.loc[~blank.all(axis=1), ~blank.all(axis=0) | np.array(names, bool)]
    if (
        len(frame) > 2
        and _TOTAL.match(label := str(frame.iloc[-1, 0]).strip())
        and (frame.iloc[:-1, 0] != label).all()
    ):
        raise InputError(
            f"Line {frame.index[-1]} begins with {label!r}, so it seems to sum up the others. Remove it."
        )
    return frame
