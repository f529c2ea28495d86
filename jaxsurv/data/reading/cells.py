"""Give each column of a table its type. One that cannot be settled spoils no other."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import cast

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxsurv.data.columns import NUMERIC_TEXT, OTHER_NAMES, UNSETTLED, refuse
from jaxsurv.data.dates import FAR_REMEDY, is_far
from jaxsurv.data.reading.labels import VARIABLE_LABELS
from jaxsurv.data.reading.limits import MANY_ROWS
from jaxsurv.data.reading.options import Reading, tidy_name
from jaxsurv.data.reading.raw import Cells, Raw, RawTable, as_cells
from jaxsurv.data.reading.text import TextColumn, as_series, cleaned
from jaxsurv.data.reading.threads import in_threads
from jaxsurv.data.reading.typed import labelled, numeric_codes, without_codes
from jaxsurv.errors import InputError, holding_warnings, plain


@dataclass
class Column:
    """A column as it was read.

    Attributes:
        doubt: why it cannot be used. With `mendable`, an option of the reader would settle that.
        remarks: warnings.
        style: the decimal mark or the order of dates that it was read with.
        other_names: each level that has a value label, with its code or its label.
        numeric: for text that an analysis takes as numbers, their style.
        borrows: whether other columns could change how it is read.
        title: its variable label.
    """

    values: pd.Series
    doubt: str = ""
    mendable: bool = False
    remarks: list[str] = field(default_factory=list)
    style: str = ""
    other_names: list[list[Hashable]] = field(default_factory=list)
    numeric: str = ""
    borrows: bool = False
    title: str = ""


def _text_column(raw: Raw, table: RawTable, reading: Reading) -> TextColumn:
    name = tidy_name(raw.name)
    text = TextColumn(name, *cleaned(raw.values, _codes(raw, reading)), table.rows)
    if reading.is_text(name):
        return text
    numeric = not raw.typed or table.typed_by_hand
    if numeric and raw.native is None and text.try_plain(reading.decimal, table.points):
        return text
    if not text.try_dates() and numeric:
        text.try_numbers(raw.native)
    return text


def _codes(raw: Raw, reading: Reading) -> list[str]:
    """The column's missing codes; one that is a value label stands for its code too."""
    given = reading.codes_of(tidy_name(raw.name))
    missing = {*map(str.lower, given), "na", "n/a"}
    return [*given, *(str(plain(x)) for x, y in (raw.labels or {}).items() if y.lower() in missing)]


def _from_text(
    raw: Raw, text: TextColumn, table: RawTable, reading: Reading, elsewhere: set[str]
) -> Column:
    """A style comes from the user, or else from the column's own values, or else from the others."""
    name, style, borrows = text.name, next(iter(text.evidence), ""), False
    values: np.ndarray | Cells | pd.Series
    if text.plain is not None:
        exact = pa.types.is_integer(text.plain.type) and text.plain.null_count
        values = text.plain.to_pandas(types_mapper=(lambda _: pd.Int64Dtype()) if exact else None)
    elif text.option:
        given = reading.decimal if text.option == "decimal" else reading.date_order
        own = {"point", "comma"} if text.option == "decimal" else {"day_first", "month_first"}
        styles = text.evidence or elsewhere & own
        style = given or (next(iter(styles)) if len(styles) == 1 else "")
        borrows = not given and not text.evidence and bool(text.two_ways.any())
        try:
            values = text.parsed(style or None, table.points and not styles)
        except InputError as error:
            # In a sheet, a column of nothing but text cells is labels, unless it is all numbers.
            if raw.typed and text.option == "decimal" and "two ways" not in str(error):
                return Column(text.series)
            return Column(text.series, str(error), mendable=True, borrows=borrows)
    else:
        values = text.text if reading.is_text(name) else text.labels(reading.answers)
    if isinstance(values, pa.ChunkedArray):
        return Column(as_series(values, table.rows, name), style=style, borrows=borrows)
    found = pd.Series(values, name=name, copy=False).set_axis(table.rows)
    if text.plain is not None or text.option == "decimal":
        if text.are_codes(values):
            return Column(text.series)
        if raw.typed or (text.padded and text.identifies() and len(found) > 2):
            same = found.nunique() == text.series.nunique() and not (raw.typed and text.padded)
            return Column(text.series, numeric=(style or "point") * same, borrows=borrows)
    return Column(found, style=style, borrows=borrows)


def _finished(column: Column, raw: Raw, reading: Reading) -> Column:
    name = str(column.values.name)
    if reading.is_text(name) and column.values.dtype.kind in "iuf":
        spelt = column.values.map(lambda x: str(plain(x)), na_action="ignore").astype(object)
        kept = cleaned(as_cells(spelt), _codes(raw, reading))[0]
        column.values = as_series(kept, spelt.index, name)
        return column
    before, column.values = column.values, without_codes(column.values, _codes(raw, reading))
    if column.values.dtype.kind in "iuf":
        column.remarks += _blanked_values(raw, before, column.values, reading)
    if raw.labels and not column.doubt:
        column.values, column.other_names, remark = labelled(column.values, raw.labels)
        column.remarks += [remark] * bool(remark)
    if column.values.dtype.kind == "M":
        far = is_far(column.values.dt.tz_localize(None).to_numpy())
        try:
            refuse(column.values, far, "is not a plausible date", FAR_REMEDY)
        except InputError as error:
            column.doubt = str(error)
    return column


def _blanked_values(raw: Raw, before: pd.Series, after: pd.Series, reading: Reading) -> list[str]:
    """A warning if a code for every column blanked what may be a true value of this one."""
    general = [code for name, code in reading.codes if name is None]
    if not general or not after.hasnans or after.isna().all():
        return []
    low, high = float(after.min()), float(after.max())
    return [
        f"`na={plain(code)}` holds for every column, and blanked a value of {after.name!r} that "
        "is close to its others. If that is not meant, give it by column, as in "
        f"`na={ {'nodes': plain(code)} }`."
        for code in numeric_codes(general)
        if low <= code <= 1.5 * high and _held(raw, before, code)
    ]


def _held(raw: Raw, column: pd.Series, code: float) -> bool:
    if isinstance(raw.values, pa.ChunkedArray):
        return bool(raw.values.index(str(plain(code))).as_py() >= 0)
    return bool((column == code).any())


def _unread(name: str, rows: pd.Index) -> Column:
    nothing = pd.arrays.ArrowExtensionArray(pa.nulls(len(rows)))
    doubt = f"Column {name!r} was not read, as no argument names it. Read the file with read_table."
    return Column(pd.Series(nothing, rows, name=name), doubt)


def interpret(table: RawTable, reading: Reading) -> list[Column]:
    """The columns with their types. `table` is emptied, so that text is freed as it is converted."""

    def finish(raw: Raw, text: TextColumn | None, elsewhere: set[str]) -> Column:
        with holding_warnings() as notes:
            if text is not None:
                column = _from_text(raw, text, table, reading, elsewhere)
            else:
                values = (
                    cast(pd.Series, raw.values).set_axis(table.rows).rename(tidy_name(raw.name))
                )
                column = Column(values, raw.fault)
        column.remarks = [*notes, *[raw.remark] * bool(raw.remark)]
        column.title = raw.title.strip()
        return _finished(column, raw, reading)

    def alone(raw: Raw) -> tuple[Column | tuple[Raw, TextColumn], set[str]]:
        """The column, unless it must wait for the styles of the others; and the styles that it shows."""
        if raw.values is None:
            return _unread(tidy_name(raw.name), table.rows), set()
        text = (
            _text_column(raw, table, reading) if isinstance(raw.values, pa.ChunkedArray) else None
        )
        if text and text.option and not text.evidence:
            return (raw, text), set()
        return finish(raw, text, set()), text.evidence if text else {raw.style}

    taken = (table.columns.pop(0) for _ in range(len(table.columns)))
    found = list(in_threads(alone, taken, len(table.rows) > MANY_ROWS))
    shown = set().union(*(styles for _, styles in found))
    return [each if isinstance(each, Column) else finish(*each, shown) for each, _ in found]


def as_table(columns: list[Column], rows: pd.Index) -> pd.DataFrame:
    """The columns side by side, with what an analysis must know about them in `attrs`."""
    frame = pd.DataFrame({i: x.values.array for i, x in enumerate(columns)}, rows, copy=False)
    frame.columns = [x.values.name for x in columns]
    for key, field_name in (
        (UNSETTLED, "doubt"),
        (OTHER_NAMES, "other_names"),
        (NUMERIC_TEXT, "numeric"),
        (VARIABLE_LABELS, "title"),
    ):
        known = {x.values.name: getattr(x, field_name) for x in columns if getattr(x, field_name)}
        if known or key == UNSETTLED:
            frame.attrs[key] = known
    return frame
