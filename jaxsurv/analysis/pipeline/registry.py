"""The checked data of an analysis against a life table."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.censoring import CensoringPlan, censoring_plan
from jaxsurv.analysis.pipeline.groups import Groups, check_entries, check_horizon, follow_up_ends
from jaxsurv.analysis.pipeline.options import (
    CensoringOptions,
    Options,
    SubgroupOptions,
    Variance,
    keyword_set,
    settings,
)
from jaxsurv.analysis.pipeline.periods import Date, Dates, FollowUpWindow, Period, periods
from jaxsurv.analysis.pipeline.rows import (
    CheckedRows,
    Grouping,
    Horizon,
    Pieces,
    checked_rows,
)
from jaxsurv.arguments import Column, Form
from jaxsurv.core.life_table import Population
from jaxsurv.data.formulas.formula import Formula
from jaxsurv.data.life_tables.population import YEARS_IN, Matching, matching
from jaxsurv.data.life_tables.tables import Source
from jaxsurv.data.life_tables.tables import life_table as read_life_table
from jaxsurv.data.sample import as_frame
from jaxsurv.errors import InputError

TableSource = Annotated[Source, Form.TABLES]


@keyword_set
class LifeTableOptions(Options, total=False):
    """Arguments that place patients in the life table (`time_unit` is needed too):

    date: the column of the dates at time 0, such as of diagnosis; not needed by a table without years.
    period: the first and last date, or year, of a calendar window. Only follow-up within it counts.
    hybrid_from: with `period`, those diagnosed from this date on count from diagnosis.
    match: {table column: data column}, where the names differ. Give (data column, {data value:
        table value}) to recode as well. In a command, write sex=gender:1=male,2=female.
    """

    date: Column | None
    period: Dates | None
    hybrid_from: Date | None
    match: Annotated[Mapping[str, object], Form.MATCH] | None


class ModelOptions(LifeTableOptions, SubgroupOptions, total=False):
    """The keywords of a model of the hazard."""


class NetOptions(LifeTableOptions, CensoringOptions, total=False):
    """The keywords of an analysis against a life table that loss to follow-up can bias."""


@dataclass(frozen=True, kw_only=True)
class Registry(CheckedRows):
    """Checked rows of patients, with their lines through a life table."""

    matching: Matching
    population: Population
    period: Period | None = None
    date: str | None = None

    @property
    def against(self) -> str:
        """', in the period ..., against a life table of ...', to end a description."""
        window = self.period.phrase if self.period else ""
        return f"{window}, against a {repr(self.matching.table).replace('Life', 'life', 1)}"

    @property
    def from_start(self) -> np.ndarray:
        """[n] who was followed from time 0."""
        return np.ones(len(self.time), bool) if self.entry is None else self.entry <= 0

    def entered(self, since: float = 0) -> np.ndarray | None:
        """The padded entry times, with none before `since`."""
        if not since:
            return self.sample.pad(self.entry)
        return self.sample.pad(
            np.maximum(0 * self.time if self.entry is None else self.entry, since)
        )

    def check_reach(self, groups: Groups, origin: float | None = None) -> None:
        """Refuse a horizon that one of `groups` does not reach from `origin` without a gap."""
        origin = self.horizon.origin if origin is None else origin
        if self.entry is None:
            return super().check_reach(groups, origin)
        start, last = origin or 0.0, self.merged_at[-1]
        followed = (self.time > start) | (start == 0)
        for code in range(len(groups)):
            inside = followed & (groups.codes == code)
            order = np.argsort(self.entry[inside])
            enters = np.append(self.entry[inside][order], last)
            covered = np.maximum.accumulate(np.append(start, self.time[inside][order]))
            gaps = np.flatnonzero((enters > covered) & (covered < last))
            # Whether the end of follow-up is a gap depends on how the last rows ended.
            if len(gaps) and (gaps[0] < len(order) or self.period or not len(order)):
                gap = covered[gaps[0]], min(enters[gaps[0]], last)
                raise InputError(self._gap(groups.name(code), *gap))
        rest = replace(groups, levels=groups.levels._replace(codes=groups.codes[followed]))
        check_horizon(
            groups,
            follow_up_ends(groups, self.time, self.event),
            last,
            self.horizon.argument,
            self.time_name,
        )
        entries = np.maximum(self.entry[followed], start)
        check_entries(rest, self.time[followed], entries, self.event[followed], (start, last))

    def _gap(self, group: str, start: float, end: float) -> str:
        found = f"No one in {group} is at risk between times {start:g} and {end:g}"
        if self.period is not None:
            needed = self.period.diagnoses(start, end, self.matching.time_unit)
            found += f" in the period {self.period}, which takes patients diagnosed from {needed}"
        remedy = "Widen the `period`, end" if self.period else "End"
        return f"{found}. {remedy} the curve earlier, or start it later with `conditional_on`."

    @property
    def year(self) -> float:
        """A year in the unit of the times."""
        return 1 / YEARS_IN[self.matching.time_unit]

    def padded(
        self, population: Population | None = None
    ) -> tuple[np.ndarray, np.ndarray, Population]:
        """Times, events and lines, as estimators take them."""
        pad, lines = self.sample.pad, self.population if population is None else population
        padded = lines._replace(
            age=pad(lines.age), date=pad(lines.date), stratum=pad(lines.stratum)
        )
        return pad(self.time), pad(self.event, 0), padded

    def censoring(self, *within: Groups, horizon: float | None = None) -> CensoringPlan:
        """The censoring model, with a baseline in each of the groups `within`."""
        if self.settings.variance == "classic" and self.settings.models_censoring and within:
            raise InputError("`censoring_strata` needs a variance other than 'classic'.")
        dated = self.matching.date is not None
        entered = np.asarray(self.population.date) if dated else None
        model = censoring_plan(self, within, horizon=horizon, entered=entered)
        if self.period is None:
            return model
        # Those who are followed until the window closes are not lost to follow-up.
        closes = self.period.limits(self.frame[self.date], self.matching.time_unit)[1]
        closed = (self.event == 0) & (self.time > closes - 2 * YEARS_IN["days"] * self.year)
        return replace(model, closed=closed if model.closed is None else closed | model.closed)

    def suspects(self) -> dict[str, np.ndarray]:
        """Age, which predicts the outcome of every patient, as a term that censoring may depend on."""
        age = np.asarray(self.population.age)
        return {str(self.matching.age): ((age - age.mean()) / (age.std() or 1))[:, None]}

    def diagnostics(self) -> dict[str, object]:
        """The diagnostics "sample" and "life_table"."""
        return {
            "sample": self.counts(),
            "life_table": {"read as": repr(self.matching.table)},
        }


def matched_to(table: Source, frame: pd.DataFrame, age: str, options: LifeTableOptions) -> Matching:
    """A life table, and the columns of `frame` that place its rows in it."""
    given = options.get("date"), options.get("match"), options.get("time_unit")
    return matching(read_life_table(table), frame.columns, age, *given)


def registry(
    data: object,
    options: LifeTableOptions,
    *,
    time: str,
    event: str,
    life_table: TableSource,
    age: str,
    horizon: Horizon | None = None,
    group: str | None = None,
    reference: Hashable = None,
    columns: Mapping[str, object] | None = None,
    formulas: Sequence[Formula] = (),
    variance: Variance = "influence",
    whole_years: bool = False,
    pieces: Pieces = "people",
) -> Registry:
    """Check the rows as `checked_rows` does, and place each in the life table.

    With `whole_years`, a late entrant counts from the next anniversary of time 0.
    """
    chosen = settings(options, variance=variance)
    data = as_frame(data)
    matched = matched_to(life_table, data, age, options)
    windows, date = periods(options.get("period"), options.get("hybrid_from")), options.get("date")
    if len(windows) > 1 or (windows and date is None):
        raise InputError("`period` is one window here, and needs `date`: the date at time 0.")
    period, window = windows[0] if windows else None, None
    if period or chosen.entry is not None:
        times = np.zeros(0) if horizon is None or callable(horizon.times) else horizon.times
        until = times[-1] if len(times) else np.inf
        window = FollowUpWindow(period, date, matched.time_unit, until, whole_years)
    rows = checked_rows(
        data,
        chosen,
        time=time,
        event=event,
        horizon=horizon and horizon._replace(binding=False),
        grouping=Grouping("group", group, reference),
        columns={**(columns or {}), **matched.columns, **({"date": date} if period else {})},
        formulas=formulas,
        window=window,
        pieces=pieces,
    )
    read = np.minimum(rows.time, rows.merged_at[-1]) if len(rows.at) else rows.time
    population = matched.population(rows.frame, read, time)
    study = Registry(
        **vars(rows), matching=matched, population=population, period=period, date=date
    )
    if horizon is not None and horizon.binding:
        study.check_reach(study.groups)
        study.check_size(len(study.groups))
    return study
