"""Read an event column, however it is coded, without guessing."""

from collections.abc import Hashable, Iterable
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxsurv.data.columns import Levels, levels
from jaxsurv.errors import InputError, listing, plain, warn

MAX_CAUSES = 20


def as_list(values: object) -> list[Any]:
    """None as no values, a collection as its members, anything else as one value."""
    if values is None:
        return []
    return list(cast(Iterable[object], values)) if pd.api.types.is_list_like(values) else [values]


def censoring_codes(coded: Levels, censored: object) -> list[int]:
    """The codes of the levels that mean censoring: those named, or else 0."""
    if censored is not None:
        return [coded.find(value, "censored") for value in as_list(censored)]
    return [code for code, value in enumerate(coded.values) if value in (0, "0")]


def event_indicator(column: pd.Series, cause: object, censored: object) -> np.ndarray:
    """Whether each row has the event of interest, as 0 or 1.

    Args:
        column: the event column, without missing values.
        cause: the value or values that are the event. Not needed for 0/1 or booleans.
        censored: the value or values that mean censoring; 0 by default.
    """
    coded = levels(column)
    no_event = censoring_codes(coded, censored)
    others = [code for code in range(len(coded.values)) if code not in no_event]
    if cause is None:
        chosen = others
        stated = censored is not None or all(coded.values[code] in (1, "1") for code in others)
        if len(others) > 1 or not stated:
            raise InputError(
                f"Column {coded.name!r} holds {listing(coded.values)}, not just 0 (censored) and 1 "
                "(event). Say which value is the event, "
                f"for example `cause={_likely_event(coded)!r}`."
            )
    else:
        chosen = [coded.find(value, "cause") for value in as_list(cause)]
        if censored is not None and set(chosen) & set(no_event):
            raise InputError(f"`cause` and `censored` name the same value of {coded.name!r}.")
        rest = [code for code in range(len(coded.values)) if code not in chosen]
        unnamed = [coded.values[code] for code in rest if code not in no_event]
        if unnamed and (len(rest) > 1 or censored is not None):
            warn(
                f"Rows where {coded.name!r} is {listing(unnamed)} count as censored. If those are "
                "competing events, the result describes a world without them. List them in "
                "`censored` to confirm this, or in `cause` to count them as events."
            )
    if not chosen:
        raise InputError(
            f"Column {coded.name!r} holds no event: every row is {listing(coded.values)}. "
            "Check the column, or name the event's value with `cause`."
        )
    return np.isin(coded.codes, chosen).astype("int32")


def _likely_event(coded: Levels) -> object:
    """An example for a message; it must not be a value that plainly means censoring."""
    for value in coded.values:
        if str(value).lower() in ("dead", "death", "died", "event", "yes"):
            return value
    return plain(coded.values[-1])


def cause_codes(
    column: pd.Series, cause: object, censored: object
) -> tuple[np.ndarray, list[Hashable]]:
    """Each row's cause, numbered from 1 with 0 for censoring, and the causes' names.

    The `cause` of interest, if there is one, is number 1; several values count as one cause.
    """
    coded = levels(column)
    no_event = censoring_codes(coded, censored)
    if censored is None and not no_event:
        if any(isinstance(value, str) and not value.isdigit() for value in coded.values):
            raise InputError(
                f"Column {coded.name!r} holds {listing(coded.values)}. Say which of them means "
                "censoring with `censored`; if none does, give it an empty list."
            )
        warn(
            f"Column {coded.name!r} has no 0, so no row counts as censored. If some are, use `censored`."
        )
    chosen = [coded.find(value, "cause") for value in as_list(cause)]
    if set(chosen) & set(no_event):
        raise InputError(f"`cause={cause!r}` is the value of {coded.name!r} that means censoring.")
    groups = [chosen] if chosen else []
    groups += [[code] for code in range(len(coded.values)) if code not in no_event + chosen]
    if not 0 < len(groups) <= MAX_CAUSES:
        raise InputError(
            f"Column {coded.name!r} holds {len(groups):,} causes besides censoring; 1 to {MAX_CAUSES} "
            "can be analysed. Check the column, or merge rare causes."
        )
    number = np.zeros(len(coded.values), "int32")
    for position, members in enumerate(groups, start=1):
        number[members] = position
    values = [[coded.values[code] for code in members] for members in groups]
    names = [
        each[0] if len(each) == 1 else " + ".join(str(plain(x)) for x in each) for each in values
    ]
    return number[coded.codes], names


def one_cause(column: pd.Series, cause: object, censored: object) -> tuple[np.ndarray, Hashable]:
    """0 for censoring, 1 for the cause of interest and 2 for any other; and that cause's name."""
    codes, names = cause_codes(column, cause, censored)
    if cause is None and len(names) > 1:
        raise InputError(
            f"Column {column.name!r} holds the causes {listing(names)}. Choose one, for example "
            f"`cause={plain(names[0])!r}`."
        )
    return np.minimum(codes, 2), names[0]
