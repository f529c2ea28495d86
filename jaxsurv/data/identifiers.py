"""Notice rows that are not independent people, from columns that the analysis does not name."""

import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from jaxsurv.data.columns import column_names
from jaxsurv.data.events import as_list, event_indicator, is_censored
from jaxsurv.data.remedies import offers, takes_recurrent_events
from jaxsurv.errors import InputError, counted, holding_warnings, listing, plain, warn

_NUMBER = r"(?:id|identifier|no|nr|num|number|key|code|barcode|uuid)"
_STUDY = rf"study{_NUMBER}"
# The surest first. A less sure one may number admissions or matched sets, or start again at each site.
_IDENTIFIERS = (
    rf"usubjid|unique(?:subject|patient){_NUMBER}",
    rf"(?:bcr)?(?:patient|person|subject|subj|participant|individual){_NUMBER}?|(?:pat|pt){_NUMBER}"
    rf"|id(?:patient|person|subject)|(?:nhs|chi|cpr|medicalrecord){_NUMBER}|personnummer"
    r"|mrn|seqn|eid|pid|lopnr|pnr|ssn",
    rf"(?:cases?)?(?:case|submitter){_NUMBER}",
    r"id|recordid",
    _STUDY,
)
_CENTRES = rf"(?:site|study){_NUMBER}|cent(?:re|er){_NUMBER}?"
# These may also be parts of one body, or places that one person goes to.
_PLACES = rf"site|study|trial|(?:hospital|clinic|practice){_NUMBER}?"
_ENDPOINTS = r"paramcd|param|paramn|endpoint"
# With fewer values, a column is more likely to name groups than people.
_FEWEST_PEOPLE = 10
# Fewer late entries than this could all meet an exit by chance.
FEWEST_PIECES = 10


def _named(columns: pd.Index, pattern: str) -> list[Hashable]:
    return list(_matching(tuple(columns.tolist()), pattern))


@lru_cache(maxsize=256)
def _matching(columns: tuple[Hashable, ...], pattern: str) -> list[Hashable]:
    once = [x for x, count in Counter(columns).items() if count == 1]
    return [x for x in once if re.fullmatch(pattern, re.sub(r"[\W_]", "", str(x).lower()))]


def tells_rows_apart(name: str) -> bool:
    """Whether a column of that name is looked at here, and so is worth reading from a file."""
    return bool(_named(pd.Index([name]), "|".join([*_IDENTIFIERS, _ENDPOINTS, _CENTRES, _PLACES])))


def note_dependent_rows(
    frame: pd.DataFrame, given: Mapping[str, object], whole: pd.DataFrame
) -> None:
    """Warn if these rows of the `whole` table hold several endpoints, or count a person several times."""
    person = _person(whole)
    if _note_endpoints(frame, person, given) or given.get("subject") is not None:
        return
    by = column_names(frame, given.get("by"))  # type: ignore[arg-type]
    cluster, spans = given.get("cluster"), _spans(frame, given)
    if not _has(frame, *by, *([] if cluster is None else [cluster])):
        return
    if person:
        _note_repeats(frame, person, by, spans, cluster)
    elif spans is not None and (cluster is None or not takes_recurrent_events()):
        _note_continuations(frame, spans)


def identifier(frame: pd.DataFrame, subject: object) -> pd.Series | None:
    """The column `subject`, or else the one whose name most surely says that it identifies people."""
    if subject is not None and _has(frame, subject):
        return frame[subject]
    names = [x for pattern in _IDENTIFIERS[:-1] for x in _named(frame.columns, pattern)]
    return frame[names[0]] if names else None


def shared_people(frame: pd.DataFrame, subgroup: np.ndarray) -> np.ndarray | None:
    """[n] a label for each row's person, if an identifier shows that many are in several subgroups."""
    if not (person := _person(frame)):
        return None
    codes = _codes(frame, person)
    if (pd.Series(subgroup).groupby(codes).nunique() > 1).mean() < 0.05:
        return None
    return np.asarray(codes.fillna(-1 - pd.Series(codes.index)))


def _has(frame: pd.DataFrame, *names: object) -> bool:
    """The analysis itself refuses a column that is absent, or there twice."""
    columns = frame.columns.tolist()
    return all(isinstance(x, str | int) and columns.count(x) == 1 for x in names)


def _count(column: pd.Series) -> int:
    try:
        return int(column.nunique())
    except (TypeError, NotImplementedError):  # cells that hold lists
        return 0


def _person(frame: pd.DataFrame) -> list[Hashable]:
    """The surest identifier, if there is one, after any column within which its numbers start again."""
    for pattern in _IDENTIFIERS:
        # A study's number names a trial, unless it has only a few rows.
        fewest = len(frame) / 5 if pattern == _STUDY else min(_FEWEST_PEOPLE, len(frame) / 3)
        counts = {x: _count(frame[x]) for x in _named(frame.columns, pattern)}
        if counts and max(counts.values()) >= fewest:
            name = max(counts, key=counts.__getitem__)
            unique = pattern == _IDENTIFIERS[0] or counts[name] == len(frame)
            sites = [] if unique else _named(frame.columns, f"{_CENTRES}|{_PLACES}")
            sites = [x for x in sites if x != name and _starts_again(frame, name, x)]
            return [*sites, name]
    return []


def _starts_again(frame: pd.DataFrame, name: Hashable, site: Hashable) -> bool:
    if not 1 < _count(frame[site]) <= len(frame) / 3:
        return False
    pairs = frame[[site, name]].dropna().drop_duplicates()
    if not pairs[name].duplicated(keep=False).mean() > 0.5:
        return False
    if _named(pd.Index([site]), _CENTRES):
        return True
    ranks = pd.Series(pd.factorize(pairs[name], sort=True)[0] + 1)
    in_turn = len(pairs) >= 0.8 * ranks.groupby(pd.factorize(pairs[site])[0]).max().sum()
    return in_turn and not _named(pd.Index(pairs[site].unique()), r"(?:left|right).*|l|r|od")


def _codes(frame: pd.DataFrame, names: Sequence[Hashable]) -> pd.Series:
    """A number for each combination of these columns, by position; NaN if one is missing."""
    keys = frame[list(dict.fromkeys(names))].reset_index(drop=True)
    return keys.groupby(list(keys), observed=True, sort=False).ngroup()


def _note_endpoints(
    frame: pd.DataFrame, person: list[Hashable], given: Mapping[str, object]
) -> bool:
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
    if len(values) < 2:
        return False
    if str(name).lower() != "paramcd":
        # Outside CDISC, "endpoint" may be the way in which each row's follow-up ended.
        if not person:
            return False
        starts = [given[x] for x in ("entry", "period") if _has(frame, given.get(x))]
        owner = _codes(frame, [*person, *starts])
        several = frame[name].reset_index(drop=True).groupby(owner).nunique() > 1
        if several.sum() < max(2, len(several) / 10):
            return False
    how = (
        f', as with `where="{name}={values[0]}"`' if offers("where") else ", and keep only its rows"
    )
    warn(
        f"Column {name!r} holds several endpoints ({listing(values)}), and their rows are analysed "
        f"together as if each were another person. Choose one{how}."
    )
    return True


def _spans(frame: pd.DataFrame, given: Mapping[str, object]) -> pd.DataFrame | None:
    """The complete rows' "start", "stop" and "event", by position; None if the analysis will object."""
    if not _has(frame, *(given.get(x) for x in ("time", "event", "entry"))):
        return None
    column = frame[given["event"]].reset_index(drop=True)
    spans = pd.DataFrame(
        {
            key: pd.to_numeric(frame[given[role]], errors="coerce").to_numpy(float, na_value=np.nan)
            for key, role in (("start", "entry"), ("stop", "time"))
        }
    )[column.notna()].dropna()
    spans = spans[spans["start"] < spans["stop"]]
    try:
        with holding_warnings():
            event = event_indicator(column[spans.index], given.get("cause"), given.get("censored"))
    except InputError:
        quiet = is_censored(column[spans.index], None, given.get("censored"))
        return spans.assign(event=False if quiet is None else ~quiet) if len(spans) else None
    return spans.assign(event=event > 0)


def _in_turn(spans: pd.DataFrame, owner: pd.Series) -> pd.DataFrame:
    """The spans with whether each "overlaps" its owner's last, and comes "after" an event of theirs."""
    rows = spans.assign(owner=owner).dropna().sort_values(["owner", "start"])
    early = rows["start"] < rows["stop"].shift() - 1e-8 * rows["start"].abs()
    return rows.assign(
        overlaps=early & (rows["owner"].diff() == 0),
        after=rows.groupby("owner")["event"].cumsum() > rows["event"],
    )


def _note_repeats(
    frame: pd.DataFrame,
    person: list[Hashable],
    by: list[str],
    spans: pd.DataFrame | None,
    cluster: Hashable,
) -> None:
    if frame[person[-1]].is_unique:
        return
    owner = _codes(frame, [*person, *by])
    if not owner.dropna().duplicated().any():
        return
    nested = (
        cluster is not None
        and frame[cluster].reset_index(drop=True).groupby(owner).nunique().max() <= 1
    )
    within = f", within {listing(person[:-1])}," * (len(person) > 1)
    found = (
        f"Column {person[-1]!r}{within} has {_codes(frame, person).nunique():,} different values in "
        f"{counted(int(owner.count()), 'row')}"
    )
    name = None if within else person[-1]
    if spans is not None and not (rows := _in_turn(spans, owner))["overlaps"].any():
        if rows["after"].any() and not (nested and takes_recurrent_events()):
            warn(f"{found}, and some go on after an event. {_recurrent(name)}")
    elif not nested:
        remedy = "Keep one row for each" + ", as with `where`" * offers("where")
        if offers("cluster"):
            remedy += f"; or if each row is a separate observation, {_giving('cluster', name)}"
        warn(
            f"{found}, but each row counts as another person. That overstates the sample, and gives "
            f"more weight to people with more rows. {remedy}."
        )


def _giving(argument: str, name: Hashable) -> str:
    if name is None:
        return f"name a column that joins each person's rows in `{argument}`"
    return f"give `{argument}={name!r}`"


def _recurrent(name: Hashable) -> str:
    if takes_recurrent_events():
        return (
            "One person's events are dependent, so the standard errors are too small; "
            f"{_giving('subject', name)}."
        )
    return (
        "This analysis is of the time to a first event, so with the later rows its result is not valid. "
        "Keep each person's rows up to their first event. For recurrent events, see cox."
    )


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


def note_split_subjects(whole: pd.DataFrame, kept: np.ndarray, given: Mapping[str, object]) -> None:
    """Warn if the rows that `where` `kept` [n] are only a part of some subjects' time to an event."""
    subject, spans = given.get("subject"), _spans(whole, given)
    if subject is not None:
        person: list[Hashable] = [subject] if _has(whole, subject) else []
    else:
        person = [] if spans is None else _person(whole)
    if not person:
        return
    owner = _codes(whole, person)
    if spans is None or _in_turn(spans, owner)["overlaps"].any():
        owner = _codes(whole, [*person, *_named(whole.columns, _ENDPOINTS)])
    lost = ~kept
    if spans is not None:
        rows = _in_turn(spans, owner)
        if subject is None and rows["overlaps"].any():
            return
        # Rows that follow an event are not missed, unless a later one is kept.
        last = rows["start"].where(kept[rows.index]).groupby(rows["owner"]).transform("max")
        lost[rows.index[rows["after"] & (rows["start"] > last)]] = False
    if split := len(np.intersect1d(owner[kept].dropna(), owner[lost].dropna())):
        warn(
            f"`where` keeps only some of the rows of {counted(split, 'subject')}. Their other rows count "
            "as time not observed, which biases the result if the condition is related to their health."
        )
