"""Rows that are not people: start-stop rows of one subject, and rows that stand for many."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsurv.data.columns import Levels, levels
from jaxsurv.data.identifiers import FEWEST_PIECES
from jaxsurv.data.sample import MAX_ROWS, Sample, follow_up
from jaxsurv.data.subjects.panel import fixed_values, refuse_subjects
from jaxsurv.errors import InputError

_MOST_SPELT_OUT, _BUNDLES = 200_000, 50_000


def joined(
    sample: Sample,
    event: np.ndarray,
    *,
    subject: str,
    time: str,
    entry: str | None,
    changing: Collection[str | None],
    spells: bool,
) -> Sample:
    """The sample with each run of a subject's adjoining, equal rows as one: its last, from its start.

    Args:
        event: [n] nonzero where a row ends in an event.
        changing: the columns besides the times that may differ within a run.
        spells: whether a subject may be left with several rows, which then form a cluster.
    """
    frame = sample.frame
    people = levels(frame[subject])
    exits, entries, _ = follow_up(frame, time, entry)
    entries = np.zeros(len(exits)) if entries is None else entries
    order = np.lexsort((entries, people.codes))
    ordered = people._replace(codes=people.codes[order])

    def differs(values: np.ndarray) -> np.ndarray:
        return np.r_[False, values[order][1:] != values[order][:-1]]

    later = np.r_[False, ~differs(people.codes)[1:]]
    gap = np.r_[0, entries[order][1:] - exits[order][:-1]]
    refuse_subjects(
        ordered,
        later & (gap < 0),
        "has rows that overlap",
        "Name the column in which each row starts in `entry`; for dependent rows, use `cluster`.",
    )
    breaks = {
        f"has more than one value of {name!r}": differs(pd.factorize(frame[name])[0])
        for name in frame.columns.difference([time, entry, *changing], sort=False)
    }
    breaks["has a gap in follow-up"] = gap > 0
    breaks["has rows after an event"] = np.r_[False, event[order][:-1] != 0]
    for fault, broken in {} if spells else breaks.items():
        remedy = "This analysis takes each subject as they were at the start, up to a first event."
        refuse_subjects(ordered, later & broken, fault, f"{remedy} See cox and g_formula.")

    opens = ~later | np.any(list(breaks.values()), axis=0)
    last, starts = np.zeros(len(frame), bool), np.zeros(len(frame))
    closes = order[np.r_[opens[1:], True]]
    last[closes], starts[closes] = True, entries[order][opens]
    cluster = sample.cluster
    if cluster is not None:
        fixed_values(people, cluster, "the cluster", "A subject must lie within one cluster.")
    elif (later & opens).any():
        cluster = people.codes
    frame = frame if entry is None else frame.assign(**{entry: starts})
    return replace(sample, frame=frame, cluster=cluster).only(last)


def looks_split(sample: Sample, time: np.ndarray, entry: np.ndarray, event: np.ndarray) -> bool:
    """Whether rows begin where others were censored, as the pieces of one follow-up do."""
    late = entry > entry.min()
    if sample.cluster is None:
        begun, ended = (pd.Series(x).value_counts() for x in (entry[late], time[event == 0]))
        return late.sum() >= FEWEST_PIECES and begun.le(ended.reindex(begun.index)).all()
    order = np.lexsort((entry, sample.cluster))
    gap = (entry[order][1:] - time[order][:-1])[np.diff(sample.cluster[order]) == 0]
    return bool((gap >= 0).all() and (gap == 0).any())


def copies(
    sample: Sample, counts: str, people: Levels | None, bundle: bool
) -> tuple[Sample, np.ndarray]:
    """The sample with each row as often as `counts` says, and the row [n] that each one copies.

    Where the clusters are `people`, each copy of one is a cluster of its own. If the estimator takes a
    weight as that many rows, then it may `bundle` the copies of a large table.
    """
    times = sample.frame[counts].to_numpy(float)
    if bundle and times.sum() > _MOST_SPELT_OUT:
        # The checks of the data count rows, so they still get many.
        pieces = np.ceil(times * _BUNDLES / times.sum()).astype(int)
        source, firsts = np.repeat(np.arange(len(times)), pieces), np.cumsum(pieces) - pieces
        sizes = (times / pieces)[source]
        frame, weight = sample.frame.iloc[source], sample.weight[source] * sizes
        return replace(sample, frame=frame, weight=weight, firsts=firsts, bundles=sizes), source
    if times.sum() > MAX_ROWS:
        raise InputError(
            f"Column {counts!r} adds up to {times.sum():,.0f} subjects; the limit is {MAX_ROWS:,}. "
            "Only weighted Kaplan-Meier and Aalen-Johansen curves with the default variance take more."
        )
    source = np.repeat(np.arange(len(times)), times.astype(int))
    firsts = (np.cumsum(times) - times).astype(int)
    cluster = None if sample.cluster is None else sample.cluster[source]
    if people is not None:
        each = fixed_values(people, times, counts, "It must belong to the whole subject.")
        first_copy = (np.cumsum(each) - each).astype(int)[people.codes]
        cluster = (first_copy - firsts)[source] + np.arange(len(source))
    return replace(
        sample,
        frame=sample.frame.iloc[source],
        weight=sample.weight[source],
        cluster=cluster,
        firsts=firsts,
    ), source
