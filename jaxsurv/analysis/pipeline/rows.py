"""The one place where an analysis's rows are selected and checked."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.groups import (
    Groups,
    check_clusters,
    check_entries,
    check_horizon,
    exposure_groups,
    follow_up_ends,
)
from jaxsurv.analysis.pipeline.joining import copies, joined, looks_split
from jaxsurv.analysis.pipeline.options import Settings
from jaxsurv.data.attrition import selective_loss
from jaxsurv.data.columns import Levels, levels, non_negative, refuse, require_column
from jaxsurv.data.events import as_list, cause_codes, event_indicator, one_cause
from jaxsurv.data.formulas.design import Design, design
from jaxsurv.data.formulas.formula import Formula, formula
from jaxsurv.data.sample import FIRST_ROW, Sample, cluster_codes, follow_up, from_index_age, select
from jaxsurv.data.subjects.panel import fixed_values
from jaxsurv.errors import FitError, InputError, counted, holding_warnings, warn

MAX_DEFAULT_TIMES = 100
# Each estimate has an influence value for each row: 2 GB of them at most.
MAX_INFLUENCE_VALUES = 2**28

Coding = Literal["event", "one_cause", "each_cause"]
"""Events as 0 or 1; as 1 for the cause of interest and 2 for others; or numbered by cause."""

Pieces = Literal["spells", "people", "strictly_people"]
"""A subject's rows may differ; or they must join into one; or that holds even without `subject`."""


Window = Callable[
    [Sample, np.ndarray, np.ndarray | None],
    tuple[Sample, np.ndarray, np.ndarray | None, np.ndarray],
]
"""From a sample, its exits and its entries, to those that count and the mask of the rows kept."""


class Horizon(NamedTuple):
    """The times at which an analysis reads its curves.

    Attributes:
        argument: what the user calls them.
        times: sorted; or a function that chooses them from the rows.
        binding: whether every group must be followed up to the last.
        origin: where the curves begin, or None if that is wherever the first row enters.
        slack: how far a curve is known beyond its last row, as it is for grouped times.
    """

    argument: str
    times: "np.ndarray | Callable[[CheckedRows], np.ndarray]"
    binding: bool = True
    origin: float | None = 0.0
    slack: float = 0.0


class Grouping(NamedTuple):
    """The argument that names a column of groups, that column, and the level to compare with."""

    argument: str = "exposure"
    column: str | None = None
    reference: Hashable = None


@dataclass(frozen=True)
class CheckedRows:
    """n rows in G groups, ready for an estimator.

    Attributes:
        time_name: the column of times.
        causes: the names of the causes that `event` numbers; none without competing risks.
        at: [T] the horizons as the user gave them; `merged_at` has them after near ties are merged.
        formulas: those in use, by argument.
    """

    settings: Settings
    sample: Sample
    groups: Groups
    time_name: str
    time: np.ndarray
    entry: np.ndarray | None
    event: np.ndarray
    causes: list[Hashable]
    horizon: Horizon
    at: np.ndarray
    merged_at: np.ndarray
    formulas: Mapping[str, Formula]
    _designs: dict[str, Design] = field(default_factory=dict)

    @property
    def frame(self) -> pd.DataFrame:
        """The rows, in the columns that the analysis names."""
        return self.sample.frame

    @property
    def ends(self) -> np.ndarray:
        """[G] how far each group's curve is known."""
        return follow_up_ends(self.groups, self.time, self.event)

    @property
    def first_entry(self) -> float:
        """The earliest time at which anyone is at risk."""
        return 0.0 if self.entry is None else float(self.entry.min())

    @property
    def padded_at(self) -> np.ndarray:
        """`merged_at` for an estimator. Estimates at the spare horizons come last, and are not read."""
        return self.sample.padding.pad_horizons(self.merged_at)

    def design(self, argument: str) -> Design:
        """The columns of the formula that `argument` gave."""
        if argument not in self._designs:
            self._designs[argument] = design(self.formulas[argument], self.frame)
        self.sample.designs[argument] = self._designs[argument]
        return self._designs[argument]

    def design_if_given(self, argument: str) -> Design | None:
        """The same for a formula that may have been left out."""
        return self.design(argument) if argument in self.formulas else None

    def check_reach(self, groups: Groups, origin: float | None = None) -> None:
        """Refuse a horizon that one of `groups` does not reach, or reaches with a gap."""
        last = self.merged_at[-1]
        ends = follow_up_ends(groups, self.time, self.event) + self.horizon.slack
        check_horizon(groups, ends, last, self.horizon.argument, self.time_name)
        if self.entry is not None:
            span = (self.entry.min() if origin is None else origin, last)
            check_entries(groups, self.time, self.entry, self.event, span)

    def check_size(self, curves: int) -> None:
        """Refuse more horizons than there is room for, on each of that many `curves`."""
        most = MAX_INFLUENCE_VALUES // (curves * len(self.sample))
        if len(self.at) > most:
            raise InputError(
                f"{len(self.at):,} values of `{self.horizon.argument}` are too many for "
                f"{len(self.sample):,} rows and {counted(curves, 'curve')}. Give at most {most:,}."
            )

    def counts(self, event: np.ndarray | None = None) -> dict[str, object]:
        """The diagnostic "sample", with all events or with those that `event` marks."""
        events = self.sample.count(self.event if event is None else event)
        sample = self.sample
        found = {
            "rows": round(sample.subjects.sum()),
            "events": events,
            "left_out": sample.left_out,
        }
        if self.settings.weights is not None:
            ended = (self.event if event is None else event) != 0
            if self.horizon.argument == "tau" and len(self.at):
                ended &= self.time <= self.merged_at[-1]
            found["weighted_events"] = float(
                sample.subjects.sum() * np.average(ended, 0, sample.weight)
            )
        if sample.subjects_left_out != sample.left_out:
            found["subjects_left_out"] = sample.subjects_left_out
        if sample.head_count.subject is not None:
            people = sample.head_count(sample.frame)
            found |= {"subjects": people} if people != found["rows"] else {}
        return found

    def sentence(self, event: np.ndarray | None = None) -> str:
        """'686 rows, 299 events.'"""
        left_out = self.sample.left_out.items()
        lost = "; ".join(f"{count:,} left out for {why}" for why, count in left_out)
        rows = counted(round(self.sample.subjects.sum()), "row") + (f" ({lost})" if lost else "")
        events = self.sample.count(self.event if event is None else event)
        return f"{rows}, {counted(events, 'event')}."


def checked_rows(
    data: object,
    settings: Settings,
    *,
    time: str,
    event: str,
    coding: Coding = "event",
    horizon: Horizon | None = None,
    grouping: Grouping = Grouping(),
    columns: Mapping[str, object] | None = None,
    formulas: Sequence[Formula | None] = (),
    index_age: float | None = None,
    pieces: Pieces = "people",
    window: Window | None = None,
    weights_count: bool = False,
) -> CheckedRows:
    """Select the rows of an analysis, code them, and refuse those that cannot answer its question.

    Args:
        columns: further columns in use, by argument: a name, a list of names, or None.
        formulas: the formulas in use.
        index_age: where follow-up starts, if age is the time scale.
        pieces: what becomes of start-stop rows.
        window: what cuts follow-up down to the part that counts.
        weights_count: whether a weight of k gives the estimates of k copies of a row.
    """
    roles = {"time": time, "event": event, grouping.argument: grouping.column}
    named = {**roles, **(columns or {}), "entry": settings.entry}
    named |= {"censoring_strata": as_list(settings.censoring_strata)}
    named |= {"survey_strata": settings.survey_strata and settings.survey_strata.column}
    formulas = [*formulas, formula("censoring_covariates", settings.censoring_covariates)]
    if formulas[-1]:
        named |= {"administrative": settings.administrative, "origin": settings.origin}
    sample = select(
        data,
        named,
        formulas,
        weights=settings.weights,
        cluster=settings.cluster,
        missing=settings.missing,
        counts=settings.counts,
        subject=settings.subject,
        remark=partial(
            selective_loss,
            time=time,
            event=event,
            group=grouping.column,
            formulas=formulas,
            cause=settings.cause,
            censored=settings.censored,
        ),
    )
    models = {each.argument: each for each in formulas if each}
    for model in models.values():
        # Censoring may depend on the exposure.
        taken = ("time", "event") if model is formulas[-1] else ("exposure", "time", "event")
        _refuse_reuse(model, sample.frame, {role: named.get(role) for role in taken})
    sample, settings = _as_people(sample, settings, time, event, coding, pieces, bool(models))

    horizon = horizon or Horizon("", np.zeros(0), binding=False)
    at = np.zeros(0) if callable(horizon.times) else horizon.times
    entries: np.ndarray | None
    if index_age is None:
        exits, entries, merged = follow_up(sample.frame, time, settings.entry, at)
    else:
        sample, exits, entries, merged = from_index_age(sample, time, settings.entry, index_age, at)
    cut = np.zeros(len(exits), bool)
    if window is not None:
        sample, ends, entries, kept = window(sample, exits, entries)
        cut, exits = ends < exits[kept], ends
    if settings.counts is not None:
        by_subject = sample.cluster is not None and settings.cluster is None
        people = levels(sample.frame[settings.subject]) if by_subject else None
        bundle = weights_count and sample.cluster is None and not formulas[-1]
        bundle &= settings.variance == "influence" or not settings.replicates
        sample, source = copies(sample, settings.counts, people, bundle)
        exits, entries = exits[source], None if entries is None else entries[source]
        cut = cut[source]
    events, causes = _events(sample.frame[event], settings, coding)
    events = np.where(cut, 0, events)
    groups = exposure_groups(sample.frame, grouping.column, grouping.reference, grouping.argument)
    rows = CheckedRows(
        settings, sample, groups, time, exits, entries, events, causes, horizon, at, merged, models
    )
    if callable(horizon.times):
        at = horizon.times(rows)
        rows = replace(rows, at=at, merged_at=at)

    if horizon.binding:
        rows.check_reach(groups, horizon.origin if index_age is None else index_age)
        sample.checks.append(
            partial(_check_rest, groups, exits, events, rows.merged_at[-1] - horizon.slack)
        )
        rows.check_size(len(groups) * max(len(causes), 1))
    if sample.cluster is not None and len(groups) > 1 and settings.replicates:
        check_clusters(groups, sample.cluster, settings.cluster)
    return rows


def _check_rest(
    groups: Groups, time: np.ndarray, event: np.ndarray, horizon: float, kept: np.ndarray
) -> None:
    rest = replace(groups, levels=groups.levels._replace(codes=groups.codes[kept]))
    if follow_up_ends(rest, time[kept], event[kept]).min() < horizon:
        raise FitError("A group is no longer followed up to the horizon.")


def _as_people(
    sample: Sample,
    settings: Settings,
    time: str,
    event: str,
    coding: Coding,
    pieces: Pieces,
    adjusts: bool,
) -> tuple[Sample, Settings]:
    """Join start-stop rows. If everyone is then followed from time 0, there is no `entry` left."""
    subject, entry = settings.subject, settings.entry
    if subject is None and (entry is None or pieces == "spells" or not adjusts):
        return sample, settings
    with holding_warnings():  # the rows that remain are coded again
        events = _events(sample.frame[event], settings, coding)[0]
    if subject is None:
        exits, entries, _ = follow_up(sample.frame, time, entry)
        if entries is None or not looks_split(sample, exits, entries, events):
            return sample, settings
        if pieces == "people" or settings.cluster is None:
            warn(
                "These look like start-stop rows, but adjusting counts each row as one subject. "
                "Name the column that joins them in `subject`."
            )
            return sample, settings
        subject = settings.cluster
    sample = joined(
        sample,
        events,
        subject=subject,
        time=time,
        entry=entry,
        changing=(event, settings.administrative),
        spells=pieces == "spells",
    )
    if entry is not None and not sample.frame[entry].any():
        settings = replace(settings, entry=None)
    return sample, settings


def checked_subjects(frame: pd.DataFrame, subjects: Levels, settings: Settings) -> Sample:
    """The subjects of a long table as the units of inference, with their weights and clusters."""
    count, remedy = len(subjects.values), "It must belong to the whole subject."
    weights, cluster = settings.weights, settings.cluster
    weight, codes = np.ones(count), None
    stratum = settings.survey_strata.column if settings.survey_strata else None
    for argument, name in {
        "weights": weights,
        "cluster": cluster,
        "survey_strata": stratum,
    }.items():
        if name is not None:
            require_column(frame, name, argument)
            refuse(frame[name], frame[name].isna(), "is missing", "Fill it in.")
    if weights is not None:
        by_row = non_negative(frame[weights], "A weight must be 0 or more.")
        weight = fixed_values(subjects, by_row, weights, remedy)
    if cluster is not None:
        codes = fixed_values(subjects, cluster_codes(frame[cluster]), cluster, remedy)
    if stratum is not None:
        fixed_values(subjects, levels(frame[stratum]).codes, stratum, remedy)
    first = np.unique(subjects.codes, return_index=True)[1]
    columns = {
        name: frame[name].to_numpy()[first] for name in (cluster, stratum) if name is not None
    }
    people = pd.DataFrame(
        {FIRST_ROW: first, **columns}, pd.Index(subjects.values, name=subjects.name)
    )
    return Sample(people, np.ones(count, bool), weight, codes, {})


def default_times(event_times: np.ndarray, end: float) -> np.ndarray:
    """The event times up to `end`, thinned evenly."""
    times = np.unique(event_times[event_times <= end])
    if len(times) > MAX_DEFAULT_TIMES:
        return times[np.linspace(0, len(times) - 1, MAX_DEFAULT_TIMES).round().astype(int)]
    return times if len(times) else np.array([end])


def _events(
    column: pd.Series, settings: Settings, coding: Coding
) -> tuple[np.ndarray, list[Hashable]]:
    if coding == "event":
        return event_indicator(column, settings.cause, settings.censored), []
    if coding == "each_cause":
        return cause_codes(column, settings.cause, settings.censored)
    codes, cause = one_cause(column, settings.cause, settings.censored)
    return codes, [cause]


def _refuse_reuse(model: Formula, frame: pd.DataFrame, roles: Mapping[str, object]) -> None:
    for role, name in roles.items():
        if name in model.variables(frame.columns):
            raise InputError(
                f"Column {name!r} is the `{role}`, so it cannot also be in `{model.argument}`."
            )
