"""The checked data of an analysis against a life table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsurv.analysis.contrasts.comparison import refuse_reuse, sample_counts
from jaxsurv.analysis.pipeline.options import Settings, Shared, keyword_set, settings
from jaxsurv.core.life_table import Population
from jaxsurv.data.events import event_indicator
from jaxsurv.data.formulas.formula import Formula
from jaxsurv.data.life_tables.population import YEARS_IN, Matching, matching
from jaxsurv.data.sample import Sample, follow_up
from jaxsurv.errors import InputError


@keyword_set
class LifeTableOptions(Shared, total=False):
    """Arguments that place patients in the life table (`time_unit` is needed too):

    date: the column of entry dates; not needed by a table without years.
    match: {table column: data column}, where the names differ. Give (data column, {data value:
        table value}) to recode as well.
    """

    date: str | None
    match: Mapping[str, Any] | None


@dataclass(frozen=True)
class Registry:
    """n patients with their follow-up and their lines through a table; `at` has near ties merged."""

    settings: Settings
    sample: Sample
    matching: Matching
    time: np.ndarray
    event: np.ndarray
    at: np.ndarray
    population: Population

    @property
    def year(self) -> float:
        """A year in the unit of the times."""
        return 1 / YEARS_IN[self.matching.time_unit]

    def padded(self, population: Population | None = None) -> tuple[Any, Any, Population]:
        """Times, events and lines, as estimators take them."""
        pad, lines = self.sample.pad, self.population if population is None else population
        padded = lines._replace(
            age=pad(lines.age), date=pad(lines.date), stratum=pad(lines.stratum)
        )
        return pad(self.time), pad(self.event, 0), padded

    def diagnostics(self) -> dict[str, Any]:
        """The diagnostics "sample" and "life_table"."""
        return {
            "sample": sample_counts(self.sample, self.event),
            "life_table": {"read as": repr(self.matching.table)},
        }


def registry(
    data: Any,
    columns: Mapping[str, Any],
    life_table: Any,
    age: Any,
    options: Mapping[str, Any],
    *,
    at: Any = (),
    formulas: Sequence[Formula] = (),
    variance: str = "influence",
) -> Registry:
    """Check the data; `columns` names the time, the event and any others in use."""
    chosen = settings(options, variance=variance)
    if chosen.entry is not None:
        raise InputError(
            "Life-table analyses follow everyone from diagnosis, so they cannot use `entry`."
        )
    matched = matching(life_table, age, options.get("date"), options.get("match"), chosen.time_unit)
    sample = chosen.select(data, {**columns, **matched.columns}, formulas)
    frame, time = sample.frame, columns["time"]
    for model in formulas:
        refuse_reuse(model, frame, {"time": time, "event": columns["event"]})
    exits, _, merged = follow_up(frame, time, None, at)
    events = event_indicator(frame[columns["event"]], chosen.cause, chosen.censored)
    read = np.minimum(exits, merged[-1]) if len(merged) else exits
    return Registry(
        chosen, sample, matched, exits, events, merged, matched.population(frame, read, time)
    )
