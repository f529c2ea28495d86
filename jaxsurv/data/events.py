"""Read an event column, however it is coded, without guessing."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.columns import Levels, levels
from jaxsurv.errors import InputError, listing, plain, warn


def as_list(values: Any) -> list[Any]:
    """None as no values, a collection as its members, anything else as one value."""
    if values is None:
        return []
    return list(values) if pd.api.types.is_list_like(values) else [values]


def censoring_codes(coded: Levels, censored: Any) -> list[int]:
    """The codes of the levels that mean censoring: those named, or else 0."""
    if censored is not None:
        return [coded.find(value, "censored") for value in as_list(censored)]
    return [code for code, value in enumerate(coded.values) if value in (0, "0")]


def event_indicator(column: pd.Series, cause: Any, censored: Any) -> np.ndarray:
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


def _likely_event(coded: Levels) -> Any:
    """An example for a message; it must not be a value that plainly means censoring."""
    for value in coded.values:
        if str(value).lower() in ("dead", "death", "died", "event", "yes"):
            return value
    return plain(coded.values[-1])
