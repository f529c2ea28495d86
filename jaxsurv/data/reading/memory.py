"""Tables in memory: those of Polars and Arrow take the path of a Parquet file."""

from dataclasses import replace

import pandas as pd
import pyarrow as pa

from jaxsurv.data.reading.cells import as_table, interpret
from jaxsurv.data.reading.columnar import arrow_column, is_index, ordered_columns
from jaxsurv.data.reading.options import Reading, Wanted, every_column, tidy_name
from jaxsurv.data.reading.raw import Raw, RawTable
from jaxsurv.errors import warn


def is_table(data: object) -> bool:
    """Whether `in_memory` takes it."""
    lazy = hasattr(data, "collect_schema")
    return lazy or isinstance(data, pd.DataFrame) or hasattr(data, "to_pandas")


def in_memory(data: object, wanted: Wanted = every_column) -> pd.DataFrame:
    """A DataFrame with NumPy's types. Of another library's table, only `wanted` columns are converted."""
    if hasattr(data, "collect_schema") and hasattr(data, "collect"):
        data = data.collect()
    if hasattr(data, "collect_schema") and hasattr(data, "to_arrow"):
        data = data.to_arrow()
    if isinstance(data, pa.Table | pa.RecordBatch):
        return _from_arrow(pa.table(data), wanted)
    frame = data.to_pandas() if hasattr(data, "to_pandas") else data
    return _without_arrow_types(frame) if isinstance(frame, pd.DataFrame) else frame


def _from_arrow(table: pa.Table, wanted: Wanted) -> pd.DataFrame:
    stored = (table.schema.pandas_metadata or {}).get("index_columns", ())
    index = [x for x in stored if isinstance(x, str) and x in table.column_names]
    rows = table.select(index).to_pandas().index if index else pd.RangeIndex(len(table))
    ordered = ordered_columns(table.schema)
    raws = [
        arrow_column(name, values, name in ordered) if wanted(tidy_name(name)) else Raw(name, None)
        for name, values in zip(table.column_names, table.columns, strict=True)
        if not is_index(name)
    ]
    columns = interpret(RawTable(list(raws), rows, "a table"), Reading(answers=False))
    for place, (raw, column) in enumerate(zip(raws, columns, strict=True)):
        # The user can see this table, so its names and its booleans stay as they are.
        flag = isinstance(raw.values, pd.Series) and raw.values.dtype == bool
        values = raw.values if flag else column.values
        columns[place] = replace(column, values=pd.Series(values).rename(raw.name))
        for remark in column.remarks:
            warn(remark)
    return as_table(columns, rows)


def _without_arrow_types(frame: pd.DataFrame) -> pd.DataFrame:
    places = [i for i, kind in enumerate(frame.dtypes) if isinstance(kind, pd.ArrowDtype)]
    result = frame.copy(deep=False) if places else frame
    for place in places:
        found = pa.chunked_array(frame.iloc[:, place].array.__arrow_array__())
        if not pa.types.is_null(found.type):  # such as a column of a file that was not read
            values = arrow_column(str(frame.columns[place]), found, False).values
            converted = (
                values if isinstance(values, pd.Series) else pa.chunked_array(values).to_pandas()
            )
            result.isetitem(place, converted.array)
    return result
