"""Read the columns of a file that an analysis names, and bring them into line with its arguments."""

import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxsurv.core.life_table import LifeTable
from jaxsurv.data.columns import NUMERIC_TEXT, OTHER_NAMES, UNSETTLED, require_column
from jaxsurv.data.conditions import Conditions, Selection, selected
from jaxsurv.data.dates import Spans, date_spans, in_order, note_partial
from jaxsurv.data.identifiers import note_dependent_rows, note_split_subjects, tells_rows_apart
from jaxsurv.data.life_tables.population import YEARS_IN, needs_column
from jaxsurv.data.reading.files import read_file
from jaxsurv.data.reading.memory import in_memory
from jaxsurv.data.reading.numbers import in_style
from jaxsurv.data.reading.options import Reading, every_column
from jaxsurv.data.reading.typed import without_codes
from jaxsurv.data.sample import as_frame
from jaxsurv.errors import InputError, choice, warn

# Their columns tell rows apart, and are never calculated with.
_IDENTIFIERS = ("subject", "cluster")


def _texts(value: object) -> Iterator[str | None]:
    """The text in an argument, and None for a function, which might use any column."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple | set | pd.Index):
        for each in value.items() if isinstance(value, Mapping) else value:
            yield from _texts(each)
    elif isinstance(value, np.ndarray | pd.Series) and value.dtype.kind in "OUT":
        yield from _texts(list(value))
    elif callable(value):
        yield None


def _spellings(name: str, words: str) -> list[str]:
    if name.lower() not in words.lower():
        return []
    return re.findall(rf"(?<!\w){re.escape(name)}(?![\w(])", words, re.IGNORECASE)


def _words(arguments: Iterable[object]) -> str:
    # A command line splits a name at its commas.
    texts = [[x or "" for x in _texts(each)] for each in arguments]
    return "\n".join(joint.join(own) for own in texts for joint in ("\n", ", ", ","))


def read_for(source: object, arguments: Iterable[object], reading: Reading) -> pd.DataFrame:
    """A file's or another library's table, with only the columns that the `arguments` name converted."""
    arguments = list(arguments)
    words, tables = _words(arguments), [x for x in arguments if isinstance(x, LifeTable)]

    def named(name: str) -> bool:
        return bool(_spellings(name, words)) or any(needs_column(each, name) for each in tables)

    anything = None in _texts(arguments)
    wanted = every_column if anything else lambda name: named(name) or tells_rows_apart(name)
    if not isinstance(source, str | Path):
        return in_memory(source, wanted)
    read = read_file(source, reading, wanted)
    for column in read.columns:
        for remark in column.remarks if anything or named(str(column.values.name)) else ():
            warn(remark)
    return read.frame


def table_for(data: object, arguments: Mapping[str, object]) -> Selection:
    """The rows that an analysis with these `arguments` is about, with any dates turned into times."""
    if not isinstance(data, pd.DataFrame):
        data = read_for(data, arguments.values(), Reading())
    whole = respelt(as_frame(data), arguments)
    found = Selection(whole, {}, np.ones(len(whole), bool), whole)
    if arguments.get("where") is not None:
        found = selected(whole, cast(Conditions, arguments["where"]))
        note_split_subjects(whole, found.kept, arguments)
    if arguments.get("origin") is not None:
        found = found._replace(frame=since_origin(found.frame, arguments))
    note_dependent_rows(found.frame, arguments, whole)
    return found


def respelt(frame: pd.DataFrame, arguments: Mapping[str, object]) -> pd.DataFrame:
    """A file's table, with names spelt in the arguments' case, and text that they use as numbers."""
    if UNSETTLED not in frame.attrs:
        return frame
    words, folded = _words(arguments.values()), [str(x).casefold() for x in frame]
    names = {}
    for name in map(str, frame.columns):
        spellings = _spellings(name, words)
        if spellings and name not in spellings and folded.count(name.casefold()) == 1:
            names[name] = spellings[0]
    frame = frame.rename(columns=names)
    for key in frame.attrs.keys() & {UNSETTLED, OTHER_NAMES, NUMERIC_TEXT}:
        frame.attrs[key] = {names.get(name, name): x for name, x in frame.attrs[key].items()}
    used = _words(x for name, x in arguments.items() if name not in _IDENTIFIERS)
    for name, style in frame.attrs.get(NUMERIC_TEXT, {}).items():
        if _spellings(name, used) and pd.api.types.is_string_dtype(frame.dtypes.get(name)):
            values = in_style(pa.array(frame[name], pa.string(), from_pandas=True), style)
            if np.array_equal(np.isnan(values), frame[name].isna()):
                frame[name] = without_codes(pd.Series(values, frame.index), ())
    return frame


def since_origin(frame: pd.DataFrame, arguments: Mapping[str, object]) -> pd.DataFrame:
    """The table with the dates in `time` and `entry` as times since the dates in `origin`."""
    if "time" not in arguments:
        raise InputError("`origin` goes with `time`, which this analysis does not have.")
    models = _words(
        x for name, x in arguments.items() if name.endswith(("covariates", "confounders"))
    )
    if isinstance(name := arguments.get("entry"), str) and _spellings(name, models):
        warn(
            f"With `origin`, {name!r} in a formula is the time from the origin to entry, not the date. "
            "To adjust for calendar time, make a column of the year of entry."
        )
    days = YEARS_IN[choice("time_unit", arguments["time_unit"], YEARS_IN)] / YEARS_IN["days"]

    def dates(argument: str) -> Spans:
        require_column(frame, arguments[argument], argument)
        column = frame[arguments[argument]]
        note_partial(column, spans := date_spans(column))
        return spans

    def since(ends: np.ndarray) -> np.ndarray:
        return np.asarray((ends - origin) / np.timedelta64(1, "D") / days)

    result = frame.copy(deep=False)
    exits, starts = dates("time"), dates("origin")
    origin, end = in_order(starts, exits)
    result[arguments["time"]] = since(end)
    if arguments.get("entry") is not None:
        entries = dates("entry")
        first = np.where(
            entries.partial, np.clip(entries.first, origin, entries.last), entries.first
        )
        entry = in_order(Spans(first, entries.last), Spans(end, end))[0]
        result[arguments["entry"]] = since(
            np.where(arguments["entry"] == arguments["origin"], origin, entry)
        )
    return result
