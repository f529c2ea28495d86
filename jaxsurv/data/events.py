"""Read an event column, however it is coded, without guessing."""

import re
from collections.abc import Collection, Hashable, Iterable
from difflib import SequenceMatcher
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxsurv.data.columns import ANSWERS, Levels, levels, other_names
from jaxsurv.data.remedies import offers
from jaxsurv.errors import InputError, holding_warnings, listing, plain, warn

MAX_CAUSES = 20
_EVENT_WORDS = ("dead", "death", "died", "event", "yes")
_ENDPOINT = r"(?:os|[a-z]{1,3}fs|[cd]ss|tt[a-z]{1,2}|dor|dth|death|surv)"
_SUFFIX = r"(?:fl|flag|ind|n)"
_CNSR = r"(?!un|no)[a-z]*cnsr[a-z]*"
_CENSORING_WORDS = (
    rf"(?:is|right|{_ENDPOINT})?cens(?:or(?:ed|ing)?)?{_ENDPOINT}?{_SUFFIX}?|{_CNSR}"
    "|alive|living|survived"
)
# In "death-censored graft failure", these words describe an event.
_DESCRIPTION = r"\bdeath ?censored\b|\bcensored (?:at|by|for) death\b"
_NEGATIONS = {"not", "no", "non", "un"}


def as_list(values: object) -> list[Any]:
    """None as no values, a collection as its members, anything else as one value."""
    if values is None:
        return []
    return list(cast(Iterable[object], values)) if pd.api.types.is_list_like(values) else [values]


def _code(coded: Levels, value: object) -> int | None:
    try:
        return coded.find(value, "censored")
    except InputError:
        return None


def _is(coded: Levels, value: Hashable, number: int) -> bool:
    """Whether a level is that number, as itself, as text or as the code behind its label."""
    return value in (number, str(number)) or coded.also_called(value, number)


def _words(name: object) -> list[str]:
    """The words of a name such as os_censor or isCensored."""
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower())


def _means_censored(name: object) -> bool:
    words = _words(name)
    rest = re.sub(_DESCRIPTION, "", " ".join(words)).split()
    if not all(re.fullmatch(rf"is|{_SUFFIX}|{_ENDPOINT}", x) for x in rest):
        words = rest
    return not _NEGATIONS & set(words) and any(re.fullmatch(_CENSORING_WORDS, x) for x in words)


def _answer(value: object) -> int | None:
    """1 for a word such as yes, and 0 for one such as no."""
    return ANSWERS.get(value.strip().casefold()) if isinstance(value, str) else None


def _noes(coded: Levels) -> list[int]:
    """The codes of the levels that say no, or failing those, 0."""
    own = list(enumerate(coded.values))
    return [i for i, x in own if _answer(x) == 0] or [i for i, x in own if _is(coded, x, 0)]


def _is_cdisc(coded: Levels) -> bool:
    """Whether it is ADaM's CNSR, in which 0 is the event and each positive code a kind of censoring."""
    codes = dict(coded.other_names)
    return any(re.fullmatch(_CNSR, x) for x in _words(coded.name)) and all(
        any(str(plain(x)).isdigit() or isinstance(x, bool) for x in (value, codes.get(value)))
        for value in coded.values
    )


def _default_censoring(coded: Levels, events: Collection[int]) -> list[int]:
    """The codes that mean censoring when the user has named none: 0, unless the column is a flag."""
    zero = [code for code, value in enumerate(coded.values) if _is(coded, value, 0)]
    others = [code for code in range(len(coded.values)) if code not in zero]
    labelled = [x for own, x in coded.other_names if own == 1 and _means_censored(x)]
    flag = _means_censored(coded.name) or labelled
    if flag and events and set(events) in (set(zero), set(_noes(coded))):
        return [code for code in range(len(coded.values)) if code not in events]
    if _is_cdisc(coded) and not events:
        confirm = "`cause=0`" if offers("cause") else _as_censored(coded, others)
        warn(
            f"Column {coded.name!r} is read by the CDISC standard: 0 is the event, and any other code "
            f"is censoring. Give {confirm} to confirm that, or `censored=0` if it is coded the other way."
        )
        return others
    if _is_cdisc(coded):
        warn(
            f"By the CDISC standard, 0 is the event in column {coded.name!r}, but `cause` names another "
            "value. Give `cause=0`, or add `censored=0` to confirm that it is coded the other way."
        )
    elif flag and not events and len(others) == 1 and _is(coded, coded.values[others[0]], 1):
        why = f"labels 1 as {labelled[0]!r}" if labelled else "is named like a flag for censoring"
        turn, keep = ("cause=0", "cause=1") if offers("cause") else ("censored=1", "censored=0")
        warn(
            f"Column {coded.name!r} {why}, but 1 is taken as the event. If 1 means censored, give "
            f"`{turn}`; otherwise confirm it with `{keep}`."
        )
    return zero


def _as_censored(coded: Levels, codes: Iterable[int]) -> str:
    """The argument that makes these levels censoring."""
    values = [plain(coded.values[code]) for code in codes] or [1]
    return f"`censored={values[0] if len(values) == 1 else values!r}`"


def _chosen(coded: Levels, cause: object, censored: object) -> list[int]:
    """The codes of the levels that `cause` names."""
    chosen = [coded.find(value, "cause") for value in as_list(cause)]
    said = [x for x in [*as_list(cause), *(coded.values[i] for i in chosen)] if _answer(x) == 1]
    if said and censored is None and _means_censored(coded.name) and not _is_cdisc(coded):
        no = [*(plain(coded.values[code]) for code in _noes(coded)), "no"][0]
        warn(
            f"Column {coded.name!r} is named like a flag for censoring, but {said[0]!r} is taken as the "
            f"event. If it means censored, give `cause={no!r}`; otherwise add `censored={no!r}`."
        )
    return chosen


def _categories(column: pd.Series) -> Levels:
    """All the values that a categorical column allows, used or not; none for any other column."""
    known = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else ()
    return Levels(column.name, np.zeros(0, "int32"), list(known), other_names(column))


def _misspelt(given: object, value: object) -> bool:
    """Whether two labels differ by a slip. 'type 0' and 'type 1' do not, nor 'ill' and 'not ill'."""
    a, b = str(given).casefold(), str(value).casefold()
    return (
        abs(len(a) - len(b)) <= 1
        and re.findall(r"\d+", a) == re.findall(r"\d+", b)
        and SequenceMatcher(None, a, b).ratio() >= 0.75
    )


def censoring_codes(
    column: pd.Series, coded: Levels, censored: object, events: Collection[int] = ()
) -> list[int]:
    """The codes of the levels that mean censoring: those named, or else the column's default.

    A named value need not occur, as in a subgroup where no one is censored. A slip of the pen is
    refused, and there is a warning if some level may be the one that was meant.

    Args:
        column, coded: the event column, and its levels.
        censored: the value or values that mean censoring.
        events: the codes of the levels that the user has called events.
    """
    if censored is None:
        return _default_censoring(coded, events)
    named = [(value, _code(coded, value)) for value in as_list(censored)]
    found = [code for _, code in named if code is not None]
    unknown = [x for x, code in named if code is None and _code(_categories(column), x) is None]
    settled = {*found, *events}
    rest = [value for code, value in enumerate(coded.values) if code not in settled]
    for given in unknown:
        for value in rest:
            if _misspelt(given, value):
                raise InputError(
                    f"`censored={plain(given)!r}` does not occur in column {coded.name!r}. Did you "
                    f"mean {plain(value)!r}? If not, make the column categorical, with both values."
                )
    doubtful = [x for x in rest if x not in (1, "1") and str(x).lower() not in _EVENT_WORDS]
    if unknown and not found and (doubtful or len(rest) > 1):
        warn(
            f"`censored` names {listing(unknown)}, which does not occur in column {coded.name!r}; it "
            f"holds {listing(coded.values)}. Check the spelling. If no row is censored, confirm "
            "that with an empty list, or make the column categorical with that value."
        )
    return found


def censoring_label(column: pd.Series, censored: object) -> object:
    """What to write in a new row that ends in no event, whether or not anyone is censored."""
    if not as_list(censored):
        coded = levels(column)
        if censored is None and _is_cdisc(coded):
            return [*(x for x in coded.values if not _is(coded, x, 0)), 1][0]
        zeros = [x for x in coded.values if censored is None and _is(coded, x, 0)]
        return [*zeros, 0][0]
    label = as_list(censored)[0]
    for known in (levels(column), _categories(column)):
        if (code := _code(known, label)) is not None:
            return known.values[code]
    # A command line spells numbers as text.
    numeric = pd.api.types.is_numeric_dtype(column) and re.fullmatch(r"-?\d+", str(label))
    return int(str(label)) if numeric else label


def is_censored(column: pd.Series, cause: object, censored: object) -> np.ndarray | None:
    """[n] for a column without missing values; None if its codes are not understood."""
    coded = levels(column)
    try:
        with holding_warnings():
            events = _chosen(coded, cause, censored)
            codes = censoring_codes(column, coded, censored, events)
    except InputError:
        return None
    if codes or censored is not None or _is_cdisc(coded):
        return np.isin(coded.codes, codes)
    if events:
        return ~np.isin(coded.codes, events)
    return np.zeros(len(column), bool) if coded.values == [1] else None


def event_indicator(column: pd.Series, cause: object, censored: object) -> np.ndarray:
    """Whether each row has the event of interest, as 0 or 1.

    Args:
        column: the event column, without missing values.
        cause: the value or values that are the event. Not needed for 0/1 or booleans.
        censored: the value or values that mean censoring; 0 by default.
    """
    coded = levels(column)
    chosen = _chosen(coded, cause, censored)
    no_event = censoring_codes(column, coded, censored, chosen)
    others = [code for code in range(len(coded.values)) if code not in no_event]
    if cause is None:
        chosen = others
        ones = all(_is(coded, coded.values[code], 1) for code in others)
        if len(others) > 1 or not (ones or censored is not None or _is_cdisc(coded)):
            raise InputError(
                f"Column {coded.name!r} holds {listing(coded.values)}, not just 0 (censored) and 1 "
                f"(event). Say which value is the event{_example(coded, no_event, censored)}."
            )
    else:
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


def _example(coded: Levels, no_event: Collection[int], censored: object) -> str:
    """A value of `cause` for a message, unless each may well mean censoring."""
    codes = [x for x in range(len(coded.values)) if censored is None or x not in no_event]
    if _means_censored(coded.name):
        if noes := [x for x in _noes(coded) if x in codes]:
            return f", for example `cause={plain(coded.values[noes[0]])!r}`"
        codes = [x for x in codes if _answer(coded.values[x]) != 1]
    values = [
        x
        for x in (plain(coded.values[code]) for code in codes if code not in no_event)
        if not (_means_censored(x) or _answer(x) == 0 or {*_NEGATIONS, "lost"} & set(_words(x)))
    ]
    values.sort(key=lambda x: str(x).lower() in _EVENT_WORDS)
    return f", for example `cause={values[-1]!r}`" if values else ""


def cause_codes(
    column: pd.Series, cause: object, censored: object
) -> tuple[np.ndarray, list[Hashable]]:
    """Each row's cause, numbered from 1 with 0 for censoring, and the causes' names.

    The `cause` of interest, if there is one, is number 1; several values count as one cause.
    """
    coded = levels(column)
    chosen = _chosen(coded, cause, censored)
    no_event = censoring_codes(column, coded, censored, chosen)
    if censored is None and not no_event and not _is_cdisc(coded):
        if any(isinstance(value, str) and not value.isdigit() for value in coded.values):
            raise InputError(
                f"Column {coded.name!r} holds {listing(coded.values)}. Say which of them means "
                "censoring with `censored`; if none does, give it an empty list."
            )
        warn(
            f"Column {coded.name!r} has no 0, so no row counts as censored. If some are, use `censored`."
        )
    if set(chosen) & set(no_event):
        raise InputError(f"`cause={cause!r}` is the value of {coded.name!r} that means censoring.")
    if _is_cdisc(coded) and censored is not None and not set(_noes(coded)) & set(no_event):
        positive = [code for code, x in enumerate(coded.values) if not _is(coded, x, 0)]
        if left := [coded.values[code] for code in positive if code not in no_event + chosen]:
            warn(
                f"Rows where {coded.name!r} is {listing(left)} count as a competing event, but by the "
                f"CDISC standard they are censored. Give {_as_censored(coded, positive)}; or if they do "
                "compete, confirm that by renaming the column."
            )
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
