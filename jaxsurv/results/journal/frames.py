"""Any DataFrame as a table, such as a diagnostic or the cohort flow."""

import re

import numpy as np
import pandas as pd
from pandas.api import types

from jaxsurv.results.documents.parts import Column, Row, Table
from jaxsurv.results.journal import numbers
from jaxsurv.results.journal.labels import Labels
from jaxsurv.results.journal.vocabulary import words
from jaxsurv.results.scales import public
from jaxsurv.results.tables import cell

# Numbers in such columns say what a row is, and are printed as they are.
_NAMING = re.compile(
    r"(sub)?group|cause|time|stratum|lambda|level|period|(.*_)?(year|id)", re.IGNORECASE
)
# Text such as "1.2 (0.9 to 1.6)" or "20/100".
_NUMERIC = re.compile(r"[-−<>]?\d[\d.,]*( \(|/\d)")


def _text(value: object) -> str:
    text = cell(value) if types.is_scalar(value) else str(value)
    return text.removesuffix(" 00:00:00") if isinstance(value, pd.Timestamp) else text


def _labelled(name: object, value: object, labels: Labels) -> str:
    if not (text := _text(value)):
        return ""
    if name == "term":
        return labels.term(text)
    own = labels.given(text) if name in ("group", "factor", "outcome", "variable") else None
    return own or labels.given(f"{name}:{text}") or text


def _numbers(name: object, column: pd.Series, digits: int | None) -> list[str]:
    if column.dtype.kind != "f":
        return [
            "" if pd.isna(x) else f"{int(x):,}".replace("-", "−") for x in column.astype(object)
        ]
    values = column.to_numpy(float, na_value=np.nan)
    if name == "p_value":
        return list(map(numbers.p_value, values))
    if (values[np.isfinite(values)] % 1 == 0).all():
        digits = 0
    style = numbers.Style.of(pd.DataFrame({"estimate": values}), "number", digits)
    return list(map(style._replace(absent="").number, values))


def frame_table(frame: pd.DataFrame, labels: Labels, digits: int | None) -> Table:
    """An index that is more than the rows' numbers becomes the first columns."""
    frame, index = public(frame), frame.index
    named = any(index.names) or not types.is_integer_dtype(index)
    levels = [
        (x or "", index.get_level_values(i).to_series()) for i, x in enumerate(index.names) if named
    ]
    columns, cells, stub = [], [], True
    for place, (name, column) in enumerate([*levels, *frame.items()]):
        *above, last = name if isinstance(name, tuple) else (name,)
        naming = place < len(levels) or bool(_NAMING.fullmatch(str(last)))
        if column.dtype.kind in "iuf" and not naming:
            texts, stub = _numbers(last, column, digits), not place
        else:
            texts = [_labelled(last, x, labels) for x in column]
            stub = not place or (stub and not any(map(_NUMERIC.match, texts)))
        columns.append(
            Column(labels.given(last) or words(last), ", ".join(map(_text, above)), stub)
        )
        cells.append(texts)
    return Table(columns, [Row(own, own[0].startswith("  ")) for own in zip(*cells, strict=True)])
