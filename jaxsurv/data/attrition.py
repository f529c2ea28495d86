"""Say when the rows that are left out for missing values are plainly unlike the rest."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd

from jaxsurv.data.columns import levels
from jaxsurv.data.events import as_list, is_censored
from jaxsurv.data.formulas.formula import Formula
from jaxsurv.data.remedies import offers
from jaxsurv.errors import plain

# A kind of row must lose this share, this many times the share of the others, and not by chance.
_LEAST_SHARE, _LEAST_RATIO, _LEAST_Z = 0.05, 2, 4
_MOST_LEVELS = 50


def _filler(events: pd.Series, censored: object) -> str:
    """What to write for censoring in a column that holds only events."""
    if as_list(censored):
        return repr(plain(as_list(censored)[0]))
    codes = pd.to_numeric(events.drop_duplicates().astype(object), errors="coerce")
    return "a label of its own" if codes.hasnans else "1" if (codes == 0).any() else "0"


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
    time: Hashable,
    event: Hashable,
    group: Hashable,
    formulas: Sequence[Formula | None],
    cause: object,
    censored: object,
) -> str:
    """Sentences on the `dropped` rows [n] of `frame`, if they depend on the outcome or the group."""
    known = frame[event].notna().to_numpy()
    no_event = is_censored(frame[event][known], cause, censored)
    if no_event is not None and not no_event.any() and not known.all():
        return (
            f"No row that is left is censored. If an empty {event!r} means censored, fill it in with "
            f"{_filler(frame[event][known], censored)}: without those rows, survival is far too low."
        )

    def kinds() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        if no_event is not None:
            yield "censored rows", no_event, known
            yield "rows with an event", ~no_event, known
        if group is not None:
            seen = frame[group].notna().to_numpy()
            coded = levels(frame[group][seen])
            for code in range(len(coded.values) * (len(coded.values) <= _MOST_LEVELS)):
                yield f"rows where {coded.label(code)}", coded.codes == code, seen

    for name, kind, among in kinds():
        if _stands_out(kind, lost := dropped[among]):
            gaps = frame[among][kind & lost].isna()
            gaps = gaps[gaps.any(axis=1)]
            covariates = {x for own in formulas if own for x in own.variables(frame.columns)}
            others = gaps.drop(columns=list(covariates - {time, event, group}))
            remedy = "Fill the values in."
            if name == "censored rows" and gaps[time].sum() > kind.sum() / 2:
                remedy = (
                    "If their time of last contact is in another column, combine the two columns."
                )
            elif offers("imputations") and others.any(axis=1).mean() < 0.5:
                remedy = "Fill the values in, or impute them with `missing='impute'`."
            return (
                f"They are {lost[kind].mean():.0%} of the {name}, but {lost[~kind].mean():.0%} of the "
                f"others, so the result may well be biased. {remedy}"
            )
    return ""
