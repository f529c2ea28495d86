"""Match patients to a life table, and catch the classic mistakes."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from jaxsurv.core.life_table import LifeTable, Population
from jaxsurv.data.columns import joint_levels, non_negative, numbers, refuse
from jaxsurv.data.life_tables.tables import Source, life_table
from jaxsurv.errors import InputError, choice, counted, listing, plain, warn

# 365.241 days to the year is the convention of R's relsurv.
YEARS_IN = {"days": 1 / 365.241, "weeks": 7 / 365.241, "months": 1 / 12, "years": 1.0}
_OLDEST = 125


@dataclass(frozen=True)
class Matching:
    """A table, and the columns that place patients in it.

    Attributes:
        match: for each stratum of the table, the data's column and any mapping of its values.
    """

    table: LifeTable
    age: str
    date: str | None
    match: dict[str, tuple[Hashable, Mapping[Hashable, Hashable]]]
    time_unit: str

    @property
    def columns(self) -> dict[str, Hashable | list[Hashable]]:
        """The columns in use, by argument."""
        return {
            "age": self.age,
            "date": self.date,
            "match": [name for name, _ in self.match.values()],
        }

    def population(
        self, frame: pd.DataFrame, time: np.ndarray, time_name: Hashable = None
    ) -> Population:
        """The rows' lines through the table, which will be read up to their `time`."""
        age, unit = (
            non_negative(frame[self.age], "Give the age in years."),
            YEARS_IN[self.time_unit],
        )
        refuse(
            frame[self.age],
            age > _OLDEST,
            f"is above {_OLDEST}",
            "Give the age in years, not days or months.",
        )
        date = np.zeros(len(frame)) if self.date is None else calendar_years(frame[self.date])
        years = time * unit
        if (age + years > _OLDEST + 25 * (time_name is None)).any():
            raise InputError(
                f"With `time_unit={self.time_unit!r}`, follow-up would reach the age of "
                f"{np.max(age + years):.0f}. "
                "Check the unit of the times."
            )
        if time_name is not None and years.max() < 0.2:
            warn(
                f"With `time_unit={self.time_unit!r}`, {time_name!r} is at most {years.max():.2f} "
                "years. Check the unit."
            )
        self._note_extrapolation(age, date, years)
        return Population(self.table, age, date, self._strata(frame), np.asarray(unit))  # type: ignore[arg-type]

    def _note_extrapolation(self, age: np.ndarray, date: np.ndarray, years: np.ndarray) -> None:
        for what, start, limits in (
            ("ages", age, self.table.ages),
            ("years", date, self.table.years),
        ):
            if limits is None or not years.any():
                continue
            outside = years - (
                np.clip(start + years, limits[0], limits[1] + 1)
                - np.clip(start, limits[0], limits[1] + 1)
            )
            if (rows := int(np.sum(outside > 1e-6))) > 0:
                warn(
                    f"{100 * outside.sum() / years.sum():.3g}% of the follow-up, in "
                    f"{counted(rows, 'row')}, lies outside the "
                    f"life table's {what} {limits[0]} to {limits[1]}. The nearest row is used for it."
                )

    def _strata(self, frame: pd.DataFrame) -> np.ndarray:
        if not self.match:
            return np.zeros(len(frame), "int32")
        names = [name for name, _ in self.match.values()]
        coded = joint_levels(frame[names].set_axis(list(self.match), axis=1), list(self.match))
        combinations = [cast(tuple, x) if len(names) > 1 else (x,) for x in coded.values]
        translated = []
        for position, (column, (name, mapping)) in enumerate(self.match.items()):
            known = dict.fromkeys(stratum[position] for stratum in self.table.strata)
            renamed = {_key(old): _key(new) for old, new in mapping.items()}
            values = [each[position] for each in combinations]
            translated.append([renamed.get(_key(value), _key(value)) for value in values])
            if not set(translated[-1]) <= set(map(_key, known)):
                raise InputError(
                    f"Column {name!r} holds {listing(dict.fromkeys(values))}, but the life table's "
                    f"{column!r} has "
                    f"{listing(known)}. Recode it, or give a mapping: match={{{column!r}: ({name!r}, "
                    f"{{{plain(values[0])!r}: ..., ...}})}}, or on the command line "
                    f"--match {column}={name}:{plain(values[0])}=...,..."
                )
        code_of = {
            tuple(map(_key, stratum)): code for code, stratum in enumerate(self.table.strata)
        }
        for key in set(zip(*translated, strict=True)) - code_of.keys():
            raise InputError(f"The life table has no rows for the combination {listing(key)}.")
        return np.array([code_of[key] for key in zip(*translated, strict=True)], "int32")[
            coded.codes
        ]


def _key(value: object) -> str:
    value = plain(value)
    return str(int(value) if isinstance(value, bool) else value).strip().lower()


def matching(
    source: Source, age: str, date: str | None, match: object, time_unit: str | None
) -> Matching:
    """Check the arguments that all life-table functions share."""
    table = life_table(source)
    if time_unit is None:
        raise InputError(f"A life table needs `time_unit`: one of {listing(YEARS_IN)}.")
    if table.years is not None and date is None:
        raise InputError(
            "The life table changes with the year, so it needs `date`: the date of entry."
        )
    if not isinstance(match, Mapping | None):
        raise InputError(
            "`match` must map the life table's strata to columns, as in {'sex': 'gender'}."
        )
    given = dict(match or {})
    for name in given:
        choice("match", name, table.columns)
    pairs = {name: given.get(name, name) for name in table.columns}
    columns = {
        name: tuple(x) if isinstance(x, tuple | list) else (x, {}) for name, x in pairs.items()
    }
    return Matching(
        table,
        age,
        None if table.years is None else date,
        columns,
        choice("time_unit", time_unit, YEARS_IN),
    )


def calendar_years(column: pd.Series) -> np.ndarray:
    """Dates, ISO text or calendar years as years with a fraction."""
    if pd.api.types.is_numeric_dtype(column):
        years = numbers(column)
        remedy = "Give dates, text such as 1995-07-31, or calendar years."
        refuse(column, (years < 1700) | (years > 2300), "is not a calendar year", remedy)
        if (years % 1 == 0).all():
            warn(
                f"Column {column.name!r} holds whole years, so everyone is taken to enter in mid-year."
            )
            return years + 0.5
        return years
    dates = as_dates(column)
    return (dates.dt.year + (dates.dt.day_of_year - 1) / (365 + dates.dt.is_leap_year)).to_numpy(
        float
    )


def as_dates(column: pd.Series) -> pd.Series:
    """A column of dates, or of text in the one order that cannot be misread."""
    if column.dtype.kind == "M":
        return column
    dates = pd.to_datetime(column.astype(str), format="ISO8601", errors="coerce")
    refuse(
        column,
        dates.isna(),
        "is not a date written year first",
        "Write it as 1995-07-31, or convert it to dates.",
    )
    return dates
