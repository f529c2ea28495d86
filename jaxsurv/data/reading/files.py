"""The one reader of data files."""

import gzip
import io
import sys
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

import pandas as pd

from jaxsurv.arguments import Form
from jaxsurv.data.reading.cells import UNSETTLED, interpret
from jaxsurv.data.reading.delimited import below_header, decode, read_delimited
from jaxsurv.errors import InputError, JaxsurvError, choice, listing

MAX_BYTES = 4 * 2**30
_STATISTICAL = {
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}


def read_table(
    source: str | Path,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    date_order: Literal["day_first", "month_first"] | None = None,
    sheet: str | None = None,
    na: Annotated[Sequence[str], Form.LEVELS] = (),
    text: Annotated[Sequence[str], Form.COLUMNS] = (),
    strict: bool = True,
) -> pd.DataFrame:
    """Read CSV or TSV (perhaps gzipped), Excel, Parquet, Stata, SAS or SPSS; "-" is standard input.

    What the file itself settles needs no option. Rows are labelled by their line, for messages.

    Args:
        source: the path.
        encoding: for text that is neither Unicode nor Windows-1252, such as "cp1250".
        separator: the character between cells, or "tab".
        decimal: "point" or "comma".
        date_order: "day_first" or "month_first".
        sheet: the sheet of a workbook that has several.
        na: further spellings of a missing value, such as "-99".
        text: columns to keep as labels, whatever they look like.
        strict: refuse a column that is ambiguous or mixes numbers with words. Otherwise it stays
            as text, and an analysis refuses it only if it uses it.
    """
    if decimal is not None:
        choice("decimal", decimal, ("point", "comma"))
    if date_order is not None:
        choice("date_order", date_order, ("day_first", "month_first"))
    content, suffix = file_bytes(source), Path(str(source).lower().removesuffix(".gz")).suffix
    try:
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            frame, points = _workbook(content, sheet), False
        elif content.startswith(b"PAR1"):
            frame, points = pd.read_parquet(io.BytesIO(content)), False
            frame = frame.reset_index(drop=frame.index.names == [None])
        elif suffix in _STATISTICAL:
            frame, points = _statistical(content, _STATISTICAL[suffix], encoding), False
        else:
            frame, points = read_delimited(
                decode(content, encoding), separator, bool(na or text or decimal)
            )
    except JaxsurvError:
        raise
    except ImportError as error:
        raise InputError(
            f"{source} needs a further package. Install jaxsurv's extra 'files'. ({error})"
        ) from None
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(f"{source} cannot be read: {error}") from None
    frame = interpret(frame, decimal, date_order, points, na, text)
    for message in frame.attrs[UNSETTLED].values() if strict else ():
        raise InputError(message)
    return frame


def file_bytes(source: str | Path) -> bytes:
    """A file's content, unzipped."""
    try:
        large = str(source) != "-" and Path(source).stat().st_size > MAX_BYTES
        content = (
            b""
            if large
            else sys.stdin.buffer.read(MAX_BYTES + 1)
            if str(source) == "-"
            else Path(source).read_bytes()
        )
        if content.startswith(b"\x1f\x8b"):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"{source} cannot be read: {getattr(error, 'strerror', None) or error}."
        ) from None
    if large or len(content) > MAX_BYTES:
        raise InputError(
            f"{source} is over the limit of {MAX_BYTES >> 30} GB. Keep only the columns that you need."
        )
    return content


def _workbook(content: bytes, sheet: str | None) -> pd.DataFrame:
    book = pd.ExcelFile(io.BytesIO(content))
    names = book.sheet_names if sheet is None else [choice("sheet", sheet, book.sheet_names)]
    sheets = {
        name: pd.read_excel(book, name, header=None, dtype=object, na_filter=False)
        for name in names
    }
    filled = [name for name, cells in sheets.items() if len(cells)]
    if len(filled) != 1:
        raise InputError(
            f"The workbook has data in {listing(filled) or 'no sheet'}. Choose one with `sheet`."
        )
    cells = sheets[filled[0]]
    return below_header(cells.set_axis(pd.RangeIndex(1, len(cells) + 1, name="line")))


def _statistical(content: bytes, kind: str, encoding: str | None) -> pd.DataFrame:
    """Value labels replace codes where every code has one, except for a 0/1 variable."""
    import pyreadstat

    frame, meta = getattr(pyreadstat, f"read_{kind}")(io.BytesIO(content), encoding=encoding)
    for name, labels in meta.variable_value_labels.items():
        codes = set(frame[name].dropna())
        if (
            codes <= labels.keys()
            and not codes <= {0, 1}
            and len(set(labels.values())) == len(labels)
        ):
            frame[name] = pd.Categorical(
                frame[name].map(labels), [labels[code] for code in sorted(codes)]
            )
    return frame
