"""A waiting list's rows in order, each subject's course, and the calendar."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.columns import Levels, levels, numbers, refuse, require_column
from jaxsurv.data.dates import as_dates, holds_dates
from jaxsurv.data.events import as_list, event_indicator
from jaxsurv.data.life_tables.population import YEARS_IN
from jaxsurv.data.sample import follow_up
from jaxsurv.data.subjects.histories import check_histories, indicator
from jaxsurv.data.subjects.panel import each_subject, first_rows, fixed_values
from jaxsurv.data.times import one_time
from jaxsurv.errors import InputError, choice, plain

MAX_SECTIONS = 2000


@dataclass(frozen=True)
class Courses:
    """Checked start-stop rows, sorted by subject and time.

    Attributes:
        entries, exits, died: [rows] each row's start, stop and event.
        after: [rows] whether it comes after treatment.
        able: [rows] whether the subject is eligible in it.
        first, last, waiting: [subjects] the first row, the last, and the last before treatment.
    """

    frame: pd.DataFrame
    people: Levels
    entries: np.ndarray
    exits: np.ndarray
    died: np.ndarray
    after: np.ndarray
    able: np.ndarray
    first: np.ndarray
    last: np.ndarray
    waiting: np.ndarray

    @property
    def treated(self) -> np.ndarray:
        """[subjects] who was treated."""
        return self.after[self.last]

    @property
    def waited(self) -> np.ndarray:
        """[subjects] the time on the list."""
        return self.exits[self.waiting]

    @cached_property
    def at_treatment(self) -> pd.DataFrame:
        """The first treated row of each treated subject, with the column `waited`."""
        rows = self.frame.iloc[self.waiting[self.treated] + 1]
        return rows.assign(waited=self.waited[self.treated])

    def fixed(self, values: np.ndarray, name: Hashable) -> np.ndarray:
        """[subjects] from the `values` [rows] of a column that may not change."""
        same = "It must be the same in all of a subject's rows."
        return fixed_values(self.people, values, name, same)


def require_complete(frame: pd.DataFrame, names: Iterable[Hashable], argument: str) -> None:
    """Refuse a missing value: leaving out its row would break a history."""
    for name in names:
        require_column(frame, name, argument)
        remedy = "Fill it in, or leave the whole subject out."
        refuse(frame[name], frame[name].isna(), "is missing", remedy)


def read_courses(
    frame: pd.DataFrame,
    named: dict[str, Any],
    cause: object,
    censored: object,
    at: np.ndarray,
    counts: str | None = None,
) -> tuple[Courses, np.ndarray]:
    """The courses, and the horizons `at` with near ties merged.

    `named` has the columns of the arguments of `effect_on_treated`, and of `entry`.
    """
    for argument, names in named.items():
        optional = argument in ("eligible", "strata")
        require_complete(frame, as_list(names) if optional else [names], argument)
    subject, entry, treatment, eligible = map(
        named.get, ("subject", "entry", "treatment", "eligible")
    )
    frame = frame.iloc[np.lexsort((numbers(frame[entry]), levels(frame[subject]).codes))]
    frame, people = each_subject(frame, named["subject"], counts)
    exits, entries, at = follow_up(frame, named["time"], entry, at)
    assert entries is not None
    died = event_indicator(frame[named["event"]], cause, censored) > 0
    after = indicator(frame[treatment])
    able = np.ones(len(frame), bool) if eligible is None else indicator(frame[eligible])
    check_histories(people, entries, exits, died, after, able)
    if not after.any():
        raise InputError(f"No one is treated: column {treatment!r} is never 1.")
    first = first_rows(people)
    last = np.r_[first[1:], len(frame)] - 1
    waiting = first + np.bincount(people.codes, ~after).astype(int) - 1
    return Courses(frame, people, entries, exits, died, after, able, first, last, waiting), at


def calendar(
    column: pd.Series, sections: object, spacing: float | None, unit: str | None
) -> tuple[np.ndarray, np.ndarray, Callable[[float], object]]:
    """Entry dates and cross-sections in the unit of the times, and how to show one."""
    if (sections is None) == (spacing is None):
        raise InputError("Give either `sections`, the dates of the cross-sections, or `spacing`.")
    given = pd.Series(as_list(sections), name="sections", dtype=object)
    show: Callable[[float], object]
    if not holds_dates(column):
        entered, dates, show = numbers(column), numbers(given), plain
    else:
        if unit is None:
            raise InputError(f"Column {column.name!r} holds dates, so `time_unit` is needed.")
        step = pd.Timedelta(days=1) * (
            YEARS_IN[choice("time_unit", unit, YEARS_IN)] / YEARS_IN["days"]
        )
        origin = as_dates(column).min()
        entered, dates = (np.asarray((as_dates(x) - origin) / step, float) for x in (column, given))

        def show(value: float) -> object:
            return str((origin + value * step).date())

    count = (
        len(dates) if spacing is None else int(np.ptp(entered) / one_time(spacing, "spacing")) + 1
    )
    if not 0 < count <= MAX_SECTIONS:
        raise InputError(
            f"There would be {count:,} cross-sections; 1 to {MAX_SECTIONS:,} are allowed."
        )
    return (
        entered,
        np.unique(dates) if spacing is None else entered.min() + spacing * np.arange(count),
        show,
    )
