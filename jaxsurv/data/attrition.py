"""Say when the rows that are left out for missing values are plainly unlike the rest."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from jaxsurv.data.columns import levels
from jaxsurv.data.events import as_list, censoring_codes
from jaxsurv.errors import InputError, holding_warnings

# A kind of row must lose this share, this many times the share of the others, and not by chance.
_LEAST_SHARE, _LEAST_RATIO, _LEAST_Z = 0.05, 2, 4
_MOST_LEVELS = 50


def _censored_rows(column: pd.Series, cause: object, censored: object) -> np.ndarray | None:
    """[n] for a column without missing values; None if its codes are not understood."""
    coded = levels(column)
    try:
        with holding_warnings():
            events = [coded.find(x, "cause") for x in as_list(cause)]
            codes = censoring_codes(column, coded, censored, events)
    except InputError:
        return None
    if codes or censored is not None:
        return np.isin(coded.codes, codes)
    if events:
        return ~np.isin(coded.codes, events)
    return np.zeros(len(column), bool) if coded.values == [1] else None


def _stands_out(kind: np.ndarray, dropped: np.ndarray) -> bool:
    if kind.all() or not kind.any() or not dropped.any() or dropped.all():
        return False
    own, other, share = dropped[kind].mean(), dropped[~kind].mean(), dropped.mean()
    z = (own - other) / np.sqrt(share * (1 - share) * (1 / kind.sum() + 1 / (~kind).sum()))
    large = own >= max(_LEAST_SHARE, _LEAST_RATIO * other) or own - other >= 0.25
    return bool(large and (z >= _LEAST_Z or (own == 1 and other == 0 and kind.sum() > 2)))


def selective_loss(
    frame: pd.DataFrame,
    dropped: np.ndarray,
    *,
    event: Hashable,
    group: Hashable,
    cause: object,
    censored: object,
) -> str:
    """Sentences on the `dropped` rows [n] of `frame`, if they depend on the outcome or the group."""
    known = frame[event].notna().to_numpy()
    no_event = _censored_rows(frame[event][known], cause, censored)
    if no_event is not None and not no_event.any() and not known.all():
        return (
            f"No row that is left is censored. If an empty {event!r} means censored, fill it in with 0: "
            "without those rows, survival is far too low."
        )

    def kinds() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        if no_event is not None:
            yield "censored rows", no_event, dropped[known]
            yield "rows with an event", ~no_event, dropped[known]
        if group is not None:
            seen = frame[group].notna().to_numpy()
            coded = levels(frame[group][seen])
            for code in range(len(coded.values) * (len(coded.values) <= _MOST_LEVELS)):
                yield f"rows where {coded.label(code)}", coded.codes == code, dropped[seen]

    for name, kind, lost in kinds():
        if _stands_out(kind, lost):
            remedy = "Fill the values in, or impute missing confounders with `missing='impute'`."
            if name == "censored rows" and lost[kind].mean() > 0.5:
                remedy = (
                    "If their time of last contact is in another column, combine the two columns."
                )
            return (
                f"They are {lost[kind].mean():.0%} of the {name}, but {lost[~kind].mean():.0%} of the "
                f"others, so the result may well be biased. {remedy}"
            )
    return ""
