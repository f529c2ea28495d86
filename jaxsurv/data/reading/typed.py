"""Finish a column that has a type: its missing codes, its value labels, and its far-off dates."""

import re
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxsurv.data.dates import written_dates
from jaxsurv.data.reading.numbers import EXACT, in_style
from jaxsurv.data.reading.options import MISSING
from jaxsurv.data.reading.text import UNKNOWN_WORDS
from jaxsurv.errors import counted, listing, plain


def without_codes(column: pd.Series, codes: Sequence[str]) -> pd.Series:
    """The column with its missing codes blanked, and whole numbers as integers."""
    kind = column.dtype.kind
    if isinstance(column.dtype, pd.CategoricalDtype):
        missing = {*MISSING, *map(str.lower, codes)}
        known = column.cat.categories
        return column.cat.remove_categories(
            [x for x in known if str(plain(x)).strip().lower() in missing]
        )
    if kind == "M" and codes:
        days = [x.first[~x.partial] for x in written_dates(pa.array(codes, pa.string())).values()]
        found = column.dt.tz_localize(None).to_numpy().astype("datetime64[D]")
        return column.mask(np.isin(found, np.concatenate(days).astype("datetime64[D]")))
    if kind not in "biuf":
        return column
    long = kind in "iu" and ((column >= EXACT) | (column <= -EXACT)).any()
    if long:
        coded = column.isin([int(x) for x in codes if re.fullmatch(r"-?\d{1,19}", x)])
        complete = not (coded.any() or column.hasnans)
        nullable = column.astype("Int64" if kind == "i" else "UInt64").mask(coded)
        return nullable.astype(nullable.dtype.numpy_dtype) if complete else nullable
    if column.dtype == "int64" and not codes:
        return column
    values = column.to_numpy() if column.dtype == float else column.to_numpy(float, na_value=np.nan)
    if codes:
        # A code such as 99.9 is not exact in a file of single-precision numbers.
        exact = numeric_codes(codes)
        values = np.where(np.isin(values, [*exact, *exact.astype("float32")]), np.nan, values)
    whole = all(
        (np.abs(x) < EXACT).all() and (x == np.floor(x)).all() for x in (values[:100], values)
    )
    return pd.Series(
        values.astype("int64") if whole else values, column.index, name=column.name, copy=False
    )


def numeric_codes(codes: Sequence[str]) -> np.ndarray:
    """The missing codes that are numbers."""
    found = in_style(pa.array(codes, pa.string()), "point")
    return np.asarray(found[np.abs(found) < 1e30])


def labelled(
    column: pd.Series, labels: Mapping[Hashable, str]
) -> tuple[pd.Series, list[list[Hashable]], str]:
    """Labels in place of codes where every code has its own, except for a 0/1 variable.

    Returns:
        The column; for each level, itself and its other name; and any warning.
    """
    codes = set(column.dropna().unique().tolist())
    used = {code: labels[code] for code in sorted(codes & labels.keys())}
    if codes == used.keys() and not codes <= {0, 1} and len(set(used.values())) == len(used):
        named = pd.Categorical(column.map(used), list(used.values()))
        others = [[label, plain(code)] for code, label in used.items()]
        return pd.Series(named, column.index, name=column.name), others, ""
    unknown = [
        code
        for code, label in used.items()
        if not codes <= {0, 1}
        and (
            re.search(UNKNOWN_WORDS, label)
            or re.fullmatch(r"-\d+|9{1,}[789]|8{2,}", str(plain(code)))
        )
    ]
    remark = ""
    if unknown:
        example = {column.name: plain(unknown[0])}
        remark = (
            f"Column {column.name!r} has the code {listing(unknown)}, labelled "
            f"{listing(used[x] for x in unknown)}, in "
            f"{counted(int(column.isin(unknown).sum()), 'row')}. It "
            f"counts as a value like any other. If it means missing, give `na={example}`."
        )
    once = pd.Series(used.values(), dtype=object).value_counts()
    return column, [[plain(code), x] for code, x in used.items() if once[x] == 1], remark
