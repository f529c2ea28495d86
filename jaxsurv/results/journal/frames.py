"""Any DataFrame as a table, such as a diagnostic or the cohort flow."""

import pandas as pd
from pandas.api import types

from jaxsurv.results.documents.parts import Column, Row, Table
from jaxsurv.results.journal import numbers
from jaxsurv.results.journal.labels import Labels
from jaxsurv.results.journal.vocabulary import words
from jaxsurv.results.scales import public
from jaxsurv.results.tables import cell

# Numbers in these say what a row is, and are not rounded.
_NAMING = ("group", "subgroup", "cause", "time", "stratum", "lambda", "level", "period", "year")


def _text(value: object) -> str:
    text = cell(value) if types.is_scalar(value) else str(value)
    return text.removesuffix(" 00:00:00") if isinstance(value, pd.Timestamp) else text


def _cells(name: object, column: pd.Series, labels: Labels, digits: int | None) -> list[str]:
    if column.dtype.kind not in "iuf" or name in _NAMING:
        if name in ("term", "factor", "outcome"):
            return [labels.term(x) if isinstance(x, str) else _text(x) for x in column]
        own = [labels.given(x) if name == "group" else None for x in column]
        return [x or labels.level([name], _text(y)) for x, y in zip(own, column, strict=True)]
    values = pd.Series(column.to_numpy(float, na_value=float("nan")))
    if name == "p_value":
        return list(map(numbers.p_value, values))
    if (values.dropna() % 1 == 0).all():
        # Years and codes take no separator.
        plain = values.dropna().between(1000, 2200).all() and name not in ("remaining", "removed")
        texts = ["" if pd.isna(x) else labels.level([name], x) for x in values]
        return [
            x if plain or x != _text(y) else numbers.count(y)
            for x, y in zip(texts, values, strict=True)
        ]
    style = numbers.Style.of(values.to_frame("estimate"), "number", digits)._replace(absent="")
    return list(map(style.number, values))


def frame_table(frame: pd.DataFrame, labels: Labels, digits: int | None) -> Table:
    """An index that is more than the rows' numbers becomes the first columns."""
    frame = public(frame)
    named = any(frame.index.names) or not types.is_integer_dtype(frame.index)
    index = frame.index.to_frame(
        index=False, name=[x or "" for x in frame.index.names], allow_duplicates=True
    )
    parts = [*(index.items() if named else ()), *frame.items()]
    columns, cells, stub = [], [], True
    for place, (name, column) in enumerate(parts):
        *above, last = name if isinstance(name, tuple) else (name,)
        naming = (
            column.dtype.kind not in "iuf" or last in _NAMING or (named and place < index.shape[1])
        )
        texts = _cells(last, column, labels, digits)
        # Text that is made of numbers, such as "1.2 (0.9 to 1.6)", is no stub.
        stub = not place or (
            stub
            and naming
            and (last in _NAMING or not any("(" in x and x[:1].isdigit() for x in texts))
        )
        heading = labels.given(last) or words(last)
        columns.append(Column(heading, ", ".join(map(_text, above)), stub))
        cells.append(texts)
    rows = [Row(own, own[0].startswith("  ")) for own in zip(*cells, strict=True)]
    return Table(columns, rows)
