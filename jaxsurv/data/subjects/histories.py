"""Start-stop histories of a waiting list: building them, and checking them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxsurv.data.columns import Levels, levels, non_negative, numbers, refuse, require_column
from jaxsurv.data.events import as_list, censoring_codes, censoring_label
from jaxsurv.data.remedies import offering
from jaxsurv.data.sample import as_frame
from jaxsurv.data.subjects.panel import first_rows, refuse_subjects
from jaxsurv.errors import InputError


def histories(
    subjects: pd.DataFrame,
    visits: pd.DataFrame | None = None,
    *,
    subject: str,
    time: str,
    event: str,
    treatment_time: str,
    visit: str | None = None,
    censored: object = None,
    slopes: str | Sequence[str] | None = None,
    shares: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """The start-stop rows that `effect_on_treated` takes. All times count from a subject's entry.

    Args:
        subjects: a row for each subject. All its columns are kept.
        visits: a row for each visit, the first at or before time 0. Its values hold from the visit
            on; one that is missing is carried forward from the last.
        subject: the column that identifies subjects in both.
        time, event: the end of follow-up, and how it ended.
        treatment_time: when treatment began; missing for those never treated.
        visit: the column of visit times.
        censored: the value of `event` for rows that end in no event; 0 by default.
        slopes: columns of `visits`. Each `x` gains `x_slope`, its least-squares slope in time over the
            visits so far; 0 until there are two.
        shares: 0/1 columns of `visits`. Each `x` gains `x_share`, the share of the time from entry to
            the row's start in which it was 1; at entry, its value then.

    Returns:
        The columns of both tables, with "start", "stop" and "treated", which is 1 after treatment.

    Example:
        >>> people = pd.DataFrame({"id": [1, 2], "end": [9, 5], "dead": [0, 1], "began": [4, None]})
        >>> call = dict(subject="id", time="end", event="dead", treatment_time="began")
        >>> jaxsurv.histories(people, **call)[["id", "start", "stop", "treated"]]
           id  start  stop  treated
        0   1    0.0   4.0        0
        1   1    4.0   9.0        1
        2   2    0.0   5.0        0
    """
    people = as_frame(subjects, "subjects")
    named = {"subject": subject, "time": time, "event": event, "treatment_time": treatment_time}
    for argument, name in named.items():
        require_column(people, name, argument)
        refuse(
            people[name],
            people[name].isna() & (name != treatment_time),
            "is missing",
            "Fill it in.",
        )
    refuse(
        people[subject], people[subject].duplicated(), "repeats a subject", "Keep one row for each."
    )
    everyone = Levels(subject, np.arange(len(people)), people[subject].tolist())
    end, began = non_negative(people[time], "Correct those rows."), np.full(len(people), np.inf)
    treated = people[treatment_time].notna().to_numpy()
    began[treated] = numbers(people[treatment_time][treated])
    remedy = "Correct it; if both happened on one day, move one by half a day."
    refuse_subjects(
        everyone, treated & (began >= end), "is treated at or after death or censoring", remedy
    )
    refuse_subjects(
        everyone, np.minimum(began, end) <= 0, "is treated or leaves at or before entry", remedy
    )

    seen = pd.DataFrame({"start": np.zeros(len(people)), "_who": everyone.codes})
    if visits is not None:
        seen = _visits(as_frame(visits, "visits"), everyone, visit, end, as_list(slopes))
    elif slopes or shares:
        raise InputError("`slopes` and `shares` need `visits`.")
    for name in (seen.columns.drop("start").union(["start", "stop", "treated"])).intersection(
        people.columns
    ):
        raise InputError(
            f"Column {name!r} of `subjects` is also in `visits`, or would be made. Rename it."
        )
    cuts = pd.DataFrame(
        {
            "_who": np.r_[seen["_who"], everyone.codes[treated]],
            "start": np.r_[seen["start"].clip(lower=0), began[treated]],
        }
    )
    cuts = cuts.drop_duplicates().sort_values("start")
    rows = pd.merge_asof(cuts, seen.sort_values("start"), on="start", by="_who").sort_values(
        ["_who", "start"], ignore_index=True
    )
    who = rows.pop("_who").to_numpy()
    last = np.r_[np.diff(who) != 0, True]
    rows.insert(1, "stop", np.where(last, end[who], np.roll(rows["start"], -1)))
    rows.insert(2, "treated", 1 * (rows["start"] >= began[who]))
    for name in as_list(shares):
        require_column(seen, name, "shares")
        refuse(
            rows[name], rows[name].isna(), "is missing before its first value", "Give it by time 0."
        )
        value, start = indicator(rows[name]), rows["start"].to_numpy()
        spent = value * (rows["stop"] - start)
        earlier = (spent.groupby(who).cumsum() - spent).to_numpy()
        _add(
            rows,
            f"{name}_share",
            np.where(start > 0, earlier / np.where(start > 0, start, 1), value),
        )
        if f"{name}_share" in people:
            raise InputError(f"Column '{name}_share' of `subjects` would be made. Rename it.")
    # Once written into the new rows, a mistyped label would look like a real one.
    with offering(["censored"]):
        censoring_codes(people[event], levels(people[event]), censored)
    table = people.iloc[who].reset_index(drop=True)
    no_event = censoring_label(people[event], censored)
    table[event] = table[event].astype(object).where(last, no_event).infer_objects()
    return pd.concat([table, rows], axis=1)


def _add(table: pd.DataFrame, name: str, values: np.ndarray) -> None:
    if name in table:
        raise InputError(f"Column {name!r} of `visits` would be overwritten. Rename it.")
    table[name] = values


def _running_slopes(column: pd.Series, time: np.ndarray, who: np.ndarray) -> np.ndarray:
    """For rows in order of subject and time, the slope of the known values up to each."""
    seen, values = column.notna().to_numpy(), np.zeros(len(column))
    values[seen] = numbers(column[seen])
    time = seen * (time - pd.Series(time).groupby(who).transform("first").to_numpy())
    parts = pd.DataFrame(np.column_stack([seen, time, values, time**2, time * values]))
    count, times, total, squares, products = parts.groupby(who).cumsum().to_numpy().T
    spread = np.where(count > 1, count * squares - times**2, np.inf)
    return (count * products - times * total) / spread


def _visits(
    visits: pd.DataFrame, everyone: Levels, visit: str | None, end: np.ndarray, slopes: list[str]
) -> pd.DataFrame:
    for argument, name in {"subject": everyone.name, "visit": visit}.items():
        require_column(visits, name, argument)
    who, when = pd.Index(everyone.values).get_indexer(visits[everyone.name]), numbers(visits[visit])
    refuse(
        visits[everyone.name],
        who < 0,
        "names no row of `subjects`",
        "Correct or remove those visits.",
    )
    visitors = everyone._replace(codes=who)
    refuse_subjects(
        visitors, when > end[who], "has a visit after the end of follow-up", "Remove it."
    )
    refuse_subjects(
        visitors,
        pd.MultiIndex.from_arrays([who, when]).duplicated(),
        "has two visits at one time",
        "Merge them.",
    )
    refuse_subjects(
        everyone, np.bincount(who, when <= 0, len(end)) == 0, "has no visit by time 0", "Add one."
    )
    order = np.lexsort((when, who))
    values = visits.drop(columns=[everyone.name, visit]).iloc[order].groupby(who[order]).ffill()
    for name in values.columns.intersection(["start", "stop", "treated"]):
        raise InputError(f"Column {name!r} of `visits` would be overwritten. Rename it.")
    for name in slopes:
        require_column(values, name, "slopes")
        _add(
            values,
            f"{name}_slope",
            _running_slopes(visits[name].iloc[order], when[order], who[order]),
        )
    return values.assign(start=when[order], _who=who[order])[(when < end[who])[order]]


def indicator(column: pd.Series) -> np.ndarray:
    """A column of 0 and 1, or of booleans, as booleans."""
    values = numbers(column)
    refuse(column, ~np.isin(values, (0, 1)), "is not 0 or 1", "Recode it.")
    return values == 1


def check_histories(
    subjects: Levels,
    start: np.ndarray,
    stop: np.ndarray,
    died: np.ndarray,
    treated: np.ndarray,
    eligible: np.ndarray,
) -> None:
    """Refuse rows, in order of subject and time, that do not make one possible life each."""
    first = np.zeros(len(start), bool)
    first[first_rows(subjects)] = True
    before = {
        name: np.roll(x, 1)
        for name, x in {
            "stop": stop,
            "died": died,
            "treated": treated,
            "eligible": eligible,
        }.items()
    }
    later, begins = ~first, ~first & treated & ~before["treated"]
    whole = "Each row must begin where the one before it ends, and the first at 0."
    for bad, fault, remedy in (
        (later & (start < before["stop"]), "has rows that overlap", whole),
        (
            np.where(first, start > 0, start > before["stop"]),
            "has a gap in follow-up",
            f"{whole} Time off the list is a row that is not eligible.",
        ),
        (begins & before["died"], "is treated after death", "Correct the times."),
        (later & before["died"], "has rows after death", "Only the last row may hold the event."),
        (
            first & treated,
            "is treated from entry",
            "Give the time before treatment a row, or leave them out.",
        ),
        (
            later & ~treated & before["treated"],
            "is untreated after treatment",
            "Treatment lasts once begun.",
        ),
        (begins & ~before["eligible"], "is treated while not eligible", "Correct the eligibility."),
    ):
        refuse_subjects(subjects, bad, fault, remedy)
