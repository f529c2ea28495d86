"""Notice rows that are not independent people, from columns that the analysis does not name."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from jaxsurv.data.columns import column_names
from jaxsurv.data.events import as_list, event_indicator
from jaxsurv.errors import InputError, counted, holding_warnings, listing, plain, warn

_NUMBER = r"(?:id|identifier|no|nr|num|number|key|code|barcode|uuid)"
# The surest first. A less sure one may number admissions or matched sets, or start again at each site.
_IDENTIFIERS = (
    rf"usubjid|unique(?:subject|patient){_NUMBER}",
    rf"(?:bcr)?(?:patient|person|subject|subj|participant|individual){_NUMBER}?|(?:pat|pt){_NUMBER}"
    r"|id(?:patient|person|subject)|mrn|seqn|eid|pid|lopnr",
    rf"(?:cases?)?(?:case|submitter){_NUMBER}",
    r"id|recordid",
)
_ENDPOINTS = r"paramcd|param|paramn|endpoint"
# With fewer values, a column is more likely to name groups than people.
_FEWEST_PEOPLE = 10
# Fewer late entries than this could all meet an exit by chance.
FEWEST_PIECES = 10


def _named(columns: pd.Index, pattern: str) -> list[Hashable]:
    once = columns[~columns.duplicated(keep=False)]
    return [x for x in once if re.fullmatch(pattern, re.sub(r"[\W_]", "", str(x).lower()))]


def tells_rows_apart(name: str) -> bool:
    """Whether a column of that name is looked at here, and so is worth reading from a file."""
    return bool(_named(pd.Index([name]), "|".join([*_IDENTIFIERS, _ENDPOINTS])))


def note_dependent_rows(frame: pd.DataFrame, given: Mapping[str, object]) -> None:
    """Warn if the table holds several endpoints, or several rows of a person that count separately."""
    if _note_endpoints(frame, given) or given.get("subject") is not None:
        return
    roles = {x: given.get(x) for x in ("time", "event", "entry", "cluster")}
    named = {role: x for role, x in roles.items() if x is not None}
    by = column_names(frame, given.get("by"))  # type: ignore[arg-type]
    # The analysis itself refuses a column that is absent, or there twice.
    usable = frame.columns[~frame.columns.duplicated(keep=False)]
    if not all(isinstance(x, str | int) and x in usable for x in [*named.values(), *by]):
        return
    spans = _spans(frame, given) if {"time", "event", "entry"} <= named.keys() else None
    for pattern in _IDENTIFIERS:
        names = [x for x in _named(frame.columns, pattern) if _identifies(frame[x])]
        if names:
            return _note_repeats(
                frame, max(names, key=lambda x: frame[x].nunique()), by, spans, given
            )
    if spans is not None and "cluster" not in named:
        _note_continuations(frame, spans)


def _identifies(column: pd.Series) -> bool:
    try:
        return bool(column.nunique() >= min(_FEWEST_PEOPLE, len(column) / 3))
    except (TypeError, NotImplementedError):  # cells that hold lists
        return False


def _note_endpoints(frame: pd.DataFrame, given: Mapping[str, object]) -> bool:
    names = _named(frame.columns, _ENDPOINTS)
    names.sort(key=lambda x: str(x).lower() != "paramcd")
    used = " ".join(
        str(x)
        for key, own in given.items()
        if key != "where" and isinstance(own, str | list | tuple)
        for x in as_list(own)
        if isinstance(x, str)
    )
    if not names or any(re.search(rf"(?<!\w){re.escape(str(x))}(?!\w)", used) for x in names):
        return False
    name, values = names[0], frame[names[0]].dropna().astype(object).map(plain).astype(str).unique()
    # Outside CDISC, "endpoint" may be the way in which each person's follow-up ended.
    people = _named(frame.columns, "|".join(_IDENTIFIERS))
    sure = str(name).lower() == "paramcd" or any(
        frame[x].dropna().duplicated().any() for x in people
    )
    if len(values) < 2 or not sure:
        return False
    warn(
        f"Column {name!r} holds several endpoints ({listing(values)}), and their rows are analysed "
        f'together as if each were another person. Choose one, as with `where="{name}={values[0]}"`.'
    )
    return True


def _spans(frame: pd.DataFrame, given: Mapping[str, object]) -> pd.DataFrame | None:
    """The complete rows' "start", "stop" and "event", by position; None if the analysis will object."""
    column = frame[given["event"]].reset_index(drop=True)
    spans = pd.DataFrame(
        {
            key: pd.to_numeric(frame[given[role]], errors="coerce").to_numpy(float, na_value=np.nan)
            for key, role in (("start", "entry"), ("stop", "time"))
        }
    )[column.notna()].dropna()
    try:
        with holding_warnings():
            event = event_indicator(column[spans.index], given.get("cause"), given.get("censored"))
    except InputError:
        return spans.assign(event=False) if len(spans) else None
    return spans.assign(event=event > 0)


def _note_repeats(
    frame: pd.DataFrame,
    name: Hashable,
    by: list[str],
    spans: pd.DataFrame | None,
    given: Mapping[str, object],
) -> None:
    keys = frame[list(dict.fromkeys([name, *by]))].reset_index(drop=True).dropna()
    if not keys.duplicated().any():
        return
    people, cluster = frame[name].nunique(), given.get("cluster")
    if cluster is not None and frame[cluster].nunique() == people:
        return
    found = f"Column {name!r} has {people:,} different values in {counted(len(keys), 'row')}"
    if spans is not None:
        person = keys.groupby(list(keys), observed=True).ngroup()
        rows = spans.assign(person=person).dropna().sort_values(["person", "start"])
        before, later = rows.shift(), rows["person"].diff() == 0
        if not (later & (rows["start"] < before["stop"] - 1e-8 * rows["start"].abs())).any():
            if cluster is None and (later & before["event"].eq(True)).any():
                warn(f"{found}, and some go on after an event. {_recurrent(name)}")
            return
    warn(
        f"{found}, but each row counts as another person. That overstates the sample, and gives more "
        "weight to people with more rows. Keep one row for each, as with `where`; or if each row is a "
        f"separate observation, give `cluster={name!r}`."
    )


def _recurrent(name: Hashable) -> str:
    remedy = (
        "name the column that joins them in `subject`"
        if name is None
        else f"give `subject={name!r}`"
    )
    return f"One person's events are dependent, so the standard errors are too small; {remedy}."


def _note_continuations(frame: pd.DataFrame, spans: pd.DataFrame) -> None:
    """Without an identifier, recurrent events show as rows that begin just where events end others."""
    late = spans["start"] > spans["start"].min()
    begun = spans["start"][late].value_counts()
    ended, censored = (
        x.value_counts().reindex(begun.index, fill_value=0)
        for x in (spans["stop"], spans["stop"][~spans["event"]])
    )
    after_event = int((begun - censored).clip(lower=0).sum())
    if after_event < FEWEST_PIECES or (begun > ended).any() or 2 * begun.sum() < ended.sum():
        return
    people = [
        x
        for x, own in frame.items()
        if own.dtype.kind in "iuf" or isinstance(own.iloc[0], str)
        if own.nunique() == own.iloc[spans.index[~late]].nunique() == (~late).sum()
    ]
    warn(
        f"{counted(after_event, 'row')} begin just where another ends in an event, as the rows of "
        f"recurrent events do. {_recurrent(next(iter(people), None))}"
    )


def note_split_subjects(whole: pd.DataFrame, kept: pd.DataFrame, subject: object) -> None:
    """Warn if `where` kept only a part of the follow-up of some subjects with several rows."""
    if not isinstance(subject, str) or list(whole).count(subject) != 1:
        return
    keys = [subject, *_named(whole.columns, _ENDPOINTS)]
    before, after = (x.groupby(keys, observed=True).size() for x in (whole, kept))
    if split := int((after < before.reindex(after.index)).sum()):
        warn(
            f"`where` keeps only some of the rows of {counted(split, 'subject')}. Their other rows count "
            "as time not observed, which biases the result if the condition is related to their health."
        )
