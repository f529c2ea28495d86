"""Read Parquet and Feather, and take the columns of any typed table as they are."""

import datetime
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from jaxsurv.data.columns import levels
from jaxsurv.data.reading.limits import check_shape
from jaxsurv.data.reading.options import Wanted, tidy_name
from jaxsurv.data.reading.raw import Raw, RawTable, as_cells
from jaxsurv.data.reading.sources import File


def odd_type(name: str, values: pd.Series, kind: object) -> Raw:
    """A column that holds neither numbers, text nor dates."""
    fault = (
        f"Column {name!r} holds values of the type {kind}, which cannot be analysed. Convert it."
    )
    return Raw(name, values, fault=fault)


def typed_column(name: str, values: pd.Series) -> Raw:
    """A column of a table that has types of its own."""
    if values.dtype.kind in "biufmM" or isinstance(values.dtype, pd.CategoricalDtype):
        return Raw(name, values)
    kind = types.infer_dtype(values, skipna=True)
    if kind in ("string", "empty"):
        return Raw(name, as_cells(values))
    if kind in ("boolean", "decimal", "floating", "integer", "mixed-integer-float"):
        whole = all(
            x == int(x) and abs(x) < 2**63 for x in values.dropna() if np.isfinite(float(x))
        )
        if whole and kind in ("decimal", "integer"):
            return Raw(
                name, pd.Series([None if pd.isna(x) else int(x) for x in values], dtype="Int64")
            )
        return Raw(name, values.where(values.notna(), np.nan).astype(float))
    if kind in ("date", "datetime"):
        dates = [x if isinstance(x, datetime.date) and x is not pd.NaT else None for x in values]
        return Raw(name, pd.Series(np.array(dates, "datetime64[us]")))
    return odd_type(name, values, kind)


def is_index(name: str) -> bool:
    """Whether a column is an index without a name that pandas stored."""
    return name.startswith("__index_level_")


def ordered_columns(schema: pa.Schema) -> set[str]:
    """The columns whose categories are in an order that someone chose, in pandas, R or a Polars Enum."""
    described = (schema.pandas_metadata or {}).get("columns", ())
    own = {x.get("field_name") for x in described if x.get("pandas_type") == "categorical"}
    from_r = b"r" in (schema.metadata or {})
    enums = {x.name for x in schema if any(b"_PL_ENUM" in key for key in x.metadata or {})}
    return set(schema.names) if from_r else own | enums


def _categories(values: pa.ChunkedArray, ordered: bool) -> pd.Series:
    """A dictionary's own order is that in which its values happened to be met, unless it says otherwise."""
    kind = values.type
    text = pa.large_string() if pa.types.is_string_view(kind.value_type) else kind.value_type
    column = values.cast(pa.dictionary(pa.int32(), text, kind.ordered)).to_pandas()
    if ordered or kind.ordered:
        return column
    return column.cat.reorder_categories(levels(pd.Series(column.cat.categories)).values)


def arrow_column(name: str, values: pa.ChunkedArray, ordered: bool) -> Raw:
    """A column of Arrow's. If it has categories, they keep their order only if they are `ordered`."""
    kind = values.type
    if pa.types.is_dictionary(kind):
        values.validate(full=True)
        return Raw(name, _categories(values, ordered))
    if pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_string_view(kind):
        with suppress(pa.ArrowInvalid):
            values, kind = values.cast(pa.large_string()), pa.large_string()
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        values.validate(full=True)
        return Raw(name, values)
    if pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType):
        return odd_type(name, pd.Series(pd.arrays.ArrowExtensionArray(values)), kind)
    if pa.types.is_integer(kind) and values.null_count:
        nullable = pd.UInt64Dtype() if kind == pa.uint64() else pd.Int64Dtype()
        return Raw(name, values.to_pandas(types_mapper=lambda _: nullable))
    values.validate(full=True)
    return typed_column(name, values.to_pandas(date_as_object=False))


def read_columnar(file: File, wanted: Wanted) -> RawTable:
    """The `wanted` columns. An index that pandas stored is a column if it has a name."""
    from pyarrow import feather, parquet

    if file.format == "parquet":
        source = parquet.ParquetFile(file.rewound(), page_checksum_verification=True)
        names, rows = source.schema_arrow.names, source.metadata.num_rows
    elif file.rewound().read(4) == b"FEA1":
        whole = feather.read_table(file.rewound())
        names, rows = whole.column_names, len(whole)
    else:
        first = pa.ipc.open_file(file.rewound(), options=pa.ipc.IpcReadOptions(included_fields=[0]))
        names, rows = pa.ipc.open_file(file.rewound()).schema.names, 0
        for batch in range(first.num_record_batches):
            check_shape(rows := rows + first.get_batch(batch).num_rows)
    names = [name for name in names if not is_index(name)]
    kept = [name for name in dict.fromkeys(names) if wanted(tidy_name(name))]
    check_shape(rows, len(kept))
    read = source.read if file.format == "parquet" else partial(feather.read_table, file.rewound())
    table = read(kept or names[:1])
    ordered = ordered_columns(table.schema)
    columns = [
        arrow_column(name, table.column(name), name in ordered) if name in kept else Raw(name, None)
        for name in names
    ]
    return RawTable(columns, pd.RangeIndex(rows), f"a {file.format.capitalize()} file")
