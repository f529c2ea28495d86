"""Read a data frame that R's saveRDS wrote."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from jaxsurv.data.reading.columnar import odd_type, typed_column
from jaxsurv.data.reading.limits import check_shape
from jaxsurv.data.reading.options import Wanted, tidy_name
from jaxsurv.data.reading.raw import Raw, RawTable
from jaxsurv.data.reading.sources import File
from jaxsurv.data.reading.statistical import seconds_as
from jaxsurv.errors import InputError

if TYPE_CHECKING:
    from rdata.parser import RObject

_VECTORS = ("LGL", "INT", "REAL", "STR")


def _attributes(item: "RObject") -> dict[str, "RObject"]:
    found, pair = {}, item.attributes
    while pair is not None and pair.info.type.name == "LIST":
        tag = cast("RObject", pair.tag)
        symbol = tag.referenced_object or tag
        found[symbol.value.value.decode()], pair = pair.value
    return found


def _vector(item: "RObject | None", encoding: str) -> pd.Series:
    """A plain vector; empty for any other object."""
    kind = item.info.type.name if item else ""
    if item is None or kind not in _VECTORS:
        return pd.Series([], dtype=object)
    if kind == "STR":
        # The third bit marks Latin-1, and the fourth UTF-8.
        named = {4: "latin1", 8: "utf-8"}
        text = [x.value and x.value.decode(named.get(x.info.gp & 12, encoding)) for x in item.value]
        return pd.Series([x if x else None for x in text], dtype=object)
    values = np.ma.filled(np.ma.asarray(item.value).astype(float), np.nan)
    # R's NA is a NaN that raises a flag in any arithmetic.
    return pd.Series(np.where(np.isnan(values), np.nan, values))


def _column(name: str, item: "RObject", rows: int, encoding: str) -> Raw:
    own, values = _attributes(item), _vector(item, encoding)
    classes, levels, units, zone = (
        _vector(own.get(x), encoding).tolist() for x in ("class", "levels", "units", "tzone")
    )
    if len(values) != rows or item.info.type.name not in _VECTORS:
        return odd_type(
            name, pd.Series([None] * rows, dtype=object), (classes or ["list or matrix"])[0]
        )
    if "factor" in classes:
        names = pd.Index([x or "" for x in levels])
        known = names.unique()
        codes = np.append(known.get_indexer(names), -1)[values.fillna(0).to_numpy(int) - 1]
        return Raw(name, pd.Series(pd.Categorical.from_codes(codes, known)))
    if "Date" in classes:
        return Raw(name, seconds_as(values, 86_400, "1970-01-01"))
    if "POSIXct" in classes:
        moments = seconds_as(values, 1, "1970-01-01")
        if zone and zone[0]:
            moments = moments.dt.tz_localize("UTC").dt.tz_convert(zone[0]).dt.tz_localize(None)
        return Raw(name, moments)
    if "difftime" in classes:
        # Follow-up is often a difference of dates, and R's own models take it in its unit.
        return Raw(name, values, remark=f"Column {name!r} is in {units[0]}." * (units != ["days"]))
    if "integer64" in classes:
        whole = np.ascontiguousarray(np.ma.getdata(item.value), float).view("int64")
        return Raw(name, pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo("int64").min)))
    labels: dict[Hashable, str] = {}
    if "labels" in own:
        words = _vector(_attributes(own["labels"]).get("names"), encoding).fillna("")
        labels = dict(zip(_vector(own["labels"], encoding), words, strict=False))
    return typed_column(name, values)._replace(labels=labels)


def _label(item: "RObject", encoding: str) -> str:
    """The variable label that haven and Hmisc give a column."""
    found = _vector(_attributes(item).get("label"), encoding).tolist()
    return found[0] if len(found) == 1 and isinstance(found[0], str) else ""


def read_rds(file: File, encoding: str | None, wanted: Wanted) -> RawTable:
    """The `wanted` columns. Nothing in the file is run."""
    from rdata.parser import parse_data

    parsed = parse_data(file.rewound().read(), extension=".rds")
    item, encoding = parsed.object, encoding or parsed.extra.encoding or "utf-8"
    own = _attributes(item)
    classes = _vector(own.get("class"), encoding).tolist()
    if "data.frame" not in classes:
        what = f"of the class {classes[0]!r}" if classes else "without a class"
        raise InputError(f"The file holds an R object {what}. Save a data frame.")
    # R abbreviates the row names 1 to n as NA and ±n.
    labels = _vector(own["row.names"], encoding)
    rows = int(abs(labels[1])) if len(labels) == 2 and pd.isna(labels[0]) else len(labels)
    names = _vector(own["names"], encoding).fillna("")
    check_shape(rows, len(names))
    columns = [
        _column(name, each, rows, encoding)._replace(title=_label(each, encoding))
        if wanted(tidy_name(name))
        else Raw(name, None)
        for name, each in zip(names, item.value, strict=True)
    ]
    return RawTable(columns, pd.RangeIndex(rows), "an R data frame")
