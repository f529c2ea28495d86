"""Read text whose columns are at fixed positions."""

import re
from collections.abc import Mapping
from itertools import accumulate, pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxsurv.data.events import as_list
from jaxsurv.data.reading.decoding import encoding_of, text_blocks
from jaxsurv.data.reading.dialect import column_names, without_comments
from jaxsurv.data.reading.limits import check_shape
from jaxsurv.data.reading.options import Reading, Wanted, Widths, tidy_name
from jaxsurv.data.reading.raw import Raw, RawTable, under_names
from jaxsurv.data.reading.sources import File
from jaxsurv.errors import InputError


def _fields(widths: Widths) -> tuple[list[str], list[tuple[int, int]]]:
    """Any names, and the slice of a line that each column is."""
    if isinstance(widths, Mapping):
        texts = [f"{name}={'-'.join(map(str, as_list(x)))}" for name, x in widths.items()]
    else:
        texts = [part.strip() for x in as_list(widths) for part in str(x).split(",")]
    if all(x.isdigit() and int(x) for x in texts):
        return [], list(pairwise([0, *accumulate(map(int, texts))]))
    names, slices = [], []
    for text in texts:
        found = re.fullmatch(r"(.+?) *= *(\d+)(?: *- *(\d+))?", text)
        if not found or not 0 < int(found[2]) <= int(found[3] or found[2]):
            raise InputError(
                "`widths` must give each column's first and last position, counting from 1, as in "
                f"id=1-6,dead=16; or be the widths alone. It has {text!r}."
            )
        names.append(found[1])
        slices.append((int(found[2]) - 1, int(found[3] or found[2])))
    return names, slices


def read_fixed(
    file: File, reading: Reading, encoding: tuple[str, str] | None, wanted: Wanted
) -> RawTable:
    """The `wanted` columns. Positions count characters, and a line may end before the last columns."""
    if reading.separator is not None:
        raise InputError("A file has either `widths` or a `separator`. Leave one of them out.")
    coding, (names, slices) = (
        encoding or encoding_of(file, reading.encoding),
        _fields(reading.widths),
    )
    check_shape(file.lines, len(slices))
    blocks = without_comments(text_blocks(file, coding), reading.comment)
    lines = pa.chunked_array([x.decode().split("\n")[:-1] for x in blocks], pa.large_string())
    filled = np.flatnonzero(pc.not_equal(pc.utf8_trim_whitespace(lines), "").to_numpy())
    header = reading.header
    if header is None:
        header = 0 if names or not len(filled) else int(filled[0]) + 1
    rows = filled[filled >= header]
    if not len(rows):
        raise InputError("The file is empty: there are no rows.")
    body, longest = lines.take(rows), pc.max(pc.utf8_length(lines)).as_py()
    if (beyond := max(start for start, _ in slices)) >= longest:
        raise InputError(
            f"`widths` has a column from position {beyond + 1}, but no line is longer than {longest}."
        )
    if not names:
        top = lines[header - 1].as_py() if header else ""
        names = [top[start:end] for start, end in slices]
        names = column_names(names) if header else names
    columns = [
        Raw(
            name,
            pc.utf8_slice_codeunits(body, *own) if not name or wanted(tidy_name(name)) else None,
            False,
        )
        for name, own in zip(names, slices, strict=True)
    ]
    how = f"{coding[0]} text of fixed width"
    return RawTable(under_names(columns), pd.Index(rows + 1, name="line"), how, typed_by_hand=True)
