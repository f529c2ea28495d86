"""Calendar windows, for period and hybrid analysis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd
from pandas.api import types

from jaxsurv.arguments import Form
from jaxsurv.data.dates import as_dates, calendar_years, holds_dates
from jaxsurv.data.life_tables.population import YEARS_IN
from jaxsurv.data.sample import Sample
from jaxsurv.errors import InputError, holding_warnings

Dates = Annotated[Sequence[object], Form.LEVELS]
Date = Annotated[object, Form.LEVEL]
_DAY = pd.Timedelta(days=1)
# The entry of those who are followed from diagnosis and leave on that day, so that they are at risk on it.
_JUST_BEFORE = -1e-9


def _date(value: object, argument: str, last: bool = False) -> pd.Timestamp:
    """A date; or a year's first or `last` day."""
    text = str(value).strip().removesuffix(".0")
    if len(text) == 4 and text.isdigit():
        text += "-12-31" if last else "-01-01"
    found = pd.to_datetime(text, format="ISO8601", errors="coerce") if len(text) >= 10 else pd.NaT
    if pd.isna(found):
        raise InputError(f"`{argument}` takes years, or dates such as 1995-07-31, not {value!r}.")
    return found.tz_localize(None).normalize()


@dataclass(frozen=True)
class Period:
    """A window from its `first` day to its `last`. Those diagnosed from `hybrid` on count before it too."""

    first: pd.Timestamp
    last: pd.Timestamp
    hybrid: pd.Timestamp | None = None

    def __str__(self) -> str:
        return f"{self.first:%Y-%m-%d} to {self.last:%Y-%m-%d}"

    @property
    def phrase(self) -> str:
        """For a description."""
        earlier = (
            f" and from diagnosis for those diagnosed from {self.hybrid:%Y-%m-%d}"
            if self.hybrid
            else ""
        )
        return f", in the period {self}{earlier}"

    def diagnoses(self, start: float, end: float, time_unit: str) -> str:
        """The dates of diagnosis that put someone in the window between two times."""
        days = YEARS_IN[time_unit] / YEARS_IN["days"]
        earliest, latest = self.first - end * days * _DAY, self.last - start * days * _DAY
        return f"{earliest:%Y-%m-%d} to {latest:%Y-%m-%d}"

    def limits(self, dates: pd.Series, time_unit: str) -> tuple[np.ndarray, np.ndarray]:
        """[n] when each row's window opens and closes, in time since its date."""

        def since(day: pd.Timestamp) -> np.ndarray:
            if dated:
                # Half a day early, so that a whole day's events are on one side in any unit.
                return ((day - parsed) / _DAY - 0.5).to_numpy() * YEARS_IN["days"]
            return calendar_years(pd.Series([day]))[0] - years - 1e-9

        dated = holds_dates(dates)
        with holding_warnings():  # placing the rows in the life table says the same
            if dated:
                parsed = as_dates(dates).dt.tz_localize(None).dt.normalize()
            else:
                years = calendar_years(dates)
        opens, closes = since(self.first), since(self.last + _DAY)
        if self.hybrid is not None:
            opens = np.where(since(self.hybrid) <= 0, 0, opens)
        return opens / YEARS_IN[time_unit], closes / YEARS_IN[time_unit]


def periods(given: Dates | None, hybrid: Date | None = None) -> list[Period]:
    """The windows of a pair of dates or years, or of several pairs."""
    if given is None:
        if hybrid is not None:
            raise InputError("`hybrid_from` goes with `period`.")
        return []
    parts = list(given) if types.is_list_like(given) else []
    ends = [x for part in parts for x in (part if types.is_list_like(part) else [part])]  # type: ignore[attr-defined]
    if not ends or len(ends) % 2:
        raise InputError(f"`period` must be a first and a last date or year, not {given!r}.")
    start = None if hybrid is None else _date(hybrid, "hybrid_from")
    found = [
        Period(_date(first, "period"), _date(last, "period", True), start)
        for first, last in zip(ends[::2], ends[1::2], strict=True)
    ]
    for each in found:
        if each.last < each.first or (start is not None and (len(found) > 1 or start > each.first)):
            raise InputError(
                f"The period {each} must end after it begins; and `hybrid_from` must come "
                f"before one period."
            )
    return found


@dataclass(frozen=True)
class FollowUpWindow:
    """The follow-up that counts: within a `period`, before `until`, and perhaps from a whole year on.

    Attributes:
        date: the column of the dates of diagnosis.
    """

    period: Period | None
    date: str | None
    time_unit: str
    until: float = np.inf
    whole_years: bool = False

    def __call__(
        self, sample: Sample, exits: np.ndarray, entries: np.ndarray | None
    ) -> tuple[Sample, np.ndarray, np.ndarray | None, np.ndarray]:
        starts = np.zeros(len(exits)) if entries is None else entries
        kept = np.ones(len(exits), bool)
        if self.period is not None:
            dates = sample.frame[self.date]
            opens, closes = self.period.limits(dates, self.time_unit)
            starts, exits = np.maximum(starts, opens), np.minimum(exits, closes)
            kept = (exits > starts) | ((exits == 0) & (starts == 0) & (closes > 0))
            if not kept.any():
                known = as_dates(dates).dt.date if holds_dates(dates) else dates
                raise InputError(
                    f"No one is followed in the period {self.period}. Column {self.date!r} runs from "
                    f"{known.min()} to {known.max()}."
                )
            sample = sample.without(~kept, "no follow-up in the period")
        if self.whole_years:
            year = 1 / YEARS_IN[self.time_unit]
            starts = np.maximum(np.ceil(starts / year - 1 / 365), 0) * year
        late = (starts >= np.minimum(exits, self.until)) & (starts > 0)
        sample, kept = sample.without(late[kept], "entering too late to count"), kept & ~late
        starts = np.where(exits > 0, starts, _JUST_BEFORE)[kept]
        return sample, exits[kept], starts if starts.max() > 0 or self.period else None, kept
