"""Read Excel workbooks, in which each cell has its own type."""

import datetime
from collections.abc import Iterator, Sequence
from numbers import Real

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxsurv.data.reading.dialect import column_names, given_header, header_row, unnamed
from jaxsurv.data.reading.limits import check_shape
from jaxsurv.data.reading.options import Reading, Wanted, tidy_name
from jaxsurv.data.reading.raw import Raw, RawTable, as_cells, under_names
from jaxsurv.data.reading.sources import File
from jaxsurv.errors import InputError, choice, listing

Grid = list[list[object]]


def sheets(file: File, reading: Reading) -> Iterator[tuple[str, Grid]]:
    """The name and the rows of each sheet that is not empty, or of the one that is asked for."""
    sheet = reading.sheet
    engine = "openpyxl" if file.format == "xlsx" else "xlrd"
    with pd.ExcelFile(file.rewound(), engine) as book:
        for name in (
            book.sheet_names if sheet is None else [choice("sheet", sheet, book.sheet_names)]
        ):
            cells = pd.read_excel(book, name, header=None, dtype=object, na_filter=False)
            check_shape(*cells.shape)
            if len(cells):
                if reading.comment is not None:
                    cells.loc[cells[0].astype(str).str.startswith(reading.comment, na=False)] = ""
                # An error of Excel's, such as #DIV/0!, arrives as NaN.
                yield name, cells.where(cells.notna(), "").to_numpy().tolist()


def cell_column(name: str, cells: Sequence[object]) -> Raw:
    """A column of cells of any types. Numbers, dates or text alone keep their type."""
    kinds = set(map(type, (x for x in cells if not isinstance(x, str) or x.strip())))
    filled = pd.Series([None if isinstance(x, str) else x for x in cells], dtype=object)
    if kinds <= {str}:
        return Raw(name, as_cells([str(x) for x in cells]))
    if all(issubclass(x, Real) for x in kinds):
        whole = kinds == {int} and filled.abs().max() < 2**63 if filled.notna().all() else False
        return Raw(name, filled.astype("int64" if whole else float))
    if all(issubclass(x, datetime.datetime) for x in kinds):
        return Raw(name, pd.Series(np.array(filled.tolist(), "datetime64[us]")))
    text = [str(int(x) if isinstance(x, bool) else x) for x in cells]
    return Raw(name, as_cells(text), False, native=pa.array([isinstance(x, Real) for x in cells]))


def read_sheet(file: File, reading: Reading, wanted: Wanted) -> RawTable:
    """The table under the header of the one sheet that holds data."""
    found = dict(sheets(file, reading))
    if len(found) != 1:
        raise InputError(
            f"The workbook has data in {listing(found) or 'no sheet'}. Choose one with `sheet`."
        )
    ((title, grid),) = found.items()
    if reading.header is None:
        names = column_names(grid[first := header_row(grid)])
    else:
        first = reading.header - 1
        names = given_header(grid[first:], reading.header) if reading.header else unnamed(grid)
    lines = [i for i in range(first + 1, len(grid)) if any(str(x).strip() for x in grid[i])]
    columns = [
        cell_column(name, [grid[line][index] for line in lines])
        if not index or not name or wanted(tidy_name(name))
        else Raw(name, None)
        for index, name in enumerate(names)
    ]
    rows = pd.Index(np.array(lines, int) + 1, name="line")
    how = f"the Excel sheet {title!r}, with "
    how += f"the header on line {first + 1}" if first >= 0 else "no header"
    return RawTable(under_names(columns), rows, how, typed_by_hand=True)
