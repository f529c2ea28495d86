"""Bring a user's table into line with the arguments of an analysis."""

import re
from collections.abc import Iterator, Mapping

import pandas as pd

from jaxsurv.data.columns import UNSETTLED, require_column
from jaxsurv.data.life_tables.population import YEARS_IN, as_dates
from jaxsurv.errors import InputError, choice


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for each in value.items() if isinstance(value, Mapping) else value:
            yield from _texts(each)


def respelt(frame: pd.DataFrame, arguments: Mapping[str, object]) -> pd.DataFrame:
    """A file's table, with names that the arguments spell in another case spelt their way."""
    if UNSETTLED not in frame.attrs:
        return frame
    words, folded = "\n".join(_texts(list(arguments.values()))), [str(x).casefold() for x in frame]
    names = {}
    for name in map(str, frame.columns):
        spellings = re.findall(rf"(?<!\w){re.escape(name)}(?![\w(])", words, re.IGNORECASE)
        if spellings and name not in spellings and folded.count(name.casefold()) == 1:
            names[name] = spellings[0]
    frame = frame.rename(columns=names)
    frame.attrs[UNSETTLED] = {
        names.get(name, name): why for name, why in frame.attrs[UNSETTLED].items()
    }
    return frame


def since_origin(frame: pd.DataFrame, arguments: Mapping[str, object]) -> pd.DataFrame:
    """The table with the dates in `time` and `entry` as times since the dates in `origin`."""
    if "time" not in arguments:
        raise InputError("`origin` goes with `time`, which this analysis does not have.")
    days = YEARS_IN[choice("time_unit", arguments["time_unit"], YEARS_IN)] / YEARS_IN["days"]

    def dates(argument: str) -> pd.Series:
        require_column(frame, arguments[argument], argument)
        column = frame[arguments[argument]].reset_index(drop=True)
        known = column.notna().to_numpy()
        found = as_dates(frame[arguments[argument]][known])
        return found.set_axis(column.index[known]).reindex(column.index)

    result = frame.copy(deep=False)
    for argument in ("time", "entry"):
        if arguments.get(argument) is not None:
            result[arguments[argument]] = (
                (dates(argument) - dates("origin")) / pd.Timedelta(days=1)
            ).to_numpy() / days
    return result
