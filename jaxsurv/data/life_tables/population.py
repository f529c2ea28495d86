"""Match patients to a life table, and catch the classic mistakes."""

import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from jaxsurv.core.life_table import LifeTable, Population
from jaxsurv.data.columns import joint_levels, non_negative, other_names, refuse
from jaxsurv.data.dates import calendar_years
from jaxsurv.data.life_tables.joining import choosing
from jaxsurv.data.life_tables.words import role_of, sex_of
from jaxsurv.errors import InputError, choice, counted, listing, plain, warn

# 365.241 days to the year is the convention of R's relsurv.
YEARS_IN = {"days": 1 / 365.241, "weeks": 7 / 365.241, "months": 1 / 12, "years": 1.0}
_OLDEST = 125
# Follow-up is looked at in this many places, and this share of it may lie past a year's last age.
_STEPS, _MUCH = 8, 0.01


@dataclass(frozen=True)
class Matching:
    """A table, and the columns that place patients in it.

    Attributes:
        match: for each stratum of the table, the data's column and any mapping of its values.
        fixed: the same for those of the table's fixed variables that the data has.
    """

    table: LifeTable
    age: str
    date: str | None
    match: dict[str, tuple[Hashable, Mapping[Hashable, Hashable]]]
    time_unit: str
    fixed: dict[str, tuple[Hashable, Mapping[Hashable, Hashable]]]

    @property
    def columns(self) -> dict[str, Hashable | list[Hashable]]:
        """The columns in use, by argument."""
        return {
            "age": self.age,
            "date": self.date,
            "match": [name for name, _ in (self.match | self.fixed).values()],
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
        self._check_fixed(frame)
        strata = self._strata(frame)
        self._note_early_end(age, date, years, strata)
        return Population(self.table, age, date, strata, np.asarray(unit))  # type: ignore[arg-type]

    def _note_early_end(
        self, age: np.ndarray, date: np.ndarray, years: np.ndarray, strata: np.ndarray
    ) -> None:
        """Warn of follow-up at ages that the table has, but not for the patient's year or stratum."""
        if not self.table.last_ages or not years.any():
            return
        last, first = np.array(self.table.last_ages), (self.table.years or (0,))[0]
        beyond, ends = 0.0, set[int]()
        for share in (np.arange(_STEPS) + 0.5) / _STEPS:
            year = np.clip(date + share * years - first, 0, last.shape[1] - 1).astype(int)
            end, reached = last[strata, year], age + share * years
            past = (reached >= end + 1) & (reached < self.table.ages[1] + 1)
            beyond, ends = beyond + years[past].sum() / _STEPS, ends | set(np.unique(end[past]))
        if beyond > _MUCH * years.sum():
            warn(
                f"{beyond / years.sum():.0%} of the follow-up lies past the life table's last age with a "
                f"value for that year, which is as low as {min(ends)}. That age's hazard is carried on, so "
                "the expected mortality of older patients is wrong. Use a table that goes on to the "
                "oldest ages, or analyse younger patients."
            )

    def _note_extrapolation(self, age: np.ndarray, date: np.ndarray, years: np.ndarray) -> None:
        for what, start, limits in (
            ("ages", age, self.table.ages),
            ("years", date, self.date and self.table.years),
        ):
            if not limits or not years.any():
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

    def _translated(
        self,
        variable: str,
        column: pd.Series,
        values: Iterable[Hashable],
        known: Iterable[Hashable],
    ) -> list[str]:
        """The keys of the table's `known` levels for some `values` of the data's column."""
        mapping = (self.match | self.fixed)[variable][1]
        key = _sex_key if variable == "sex" else _key
        renamed, levels = (
            {_key(old): new for old, new in mapping.items()},
            {key(x): key(x) for x in known},
        )
        levels = {
            _key(x): key(own) for name, own, x in self.table.codes if name == variable
        } | levels
        aliases, found = dict(other_names(column)), []
        for value in values:
            # A label is surer than a code, which two files need not share.
            names = sorted([value, aliases.get(value, value)], key=lambda x: not isinstance(x, str))
            keys = [key(renamed[_key(x)]) for x in names if _key(x) in renamed] or list(
                map(key, names)
            )
            found.append(next((levels[x] for x in keys if x in levels), keys[0]))
        return found

    def _check_fixed(self, frame: pd.DataFrame) -> None:
        for variable, value in self.table.fixed:
            one_sex = variable == "sex" and value in ("male", "female")
            if variable not in self.fixed:
                if one_sex:
                    warn(
                        f"The life table is for {value}s, and is used for everyone. If there "
                        f"are others, give "
                        "a table for each sex, and name the column of sexes in `match`."
                    )
                continue
            name = self.fixed[variable][0]
            values = frame[name].unique().tolist()
            keys = set(self._translated(variable, frame[name], values, [value]))
            if one_sex and (len(keys) > 1 or keys & {"male", "female"} - {value}):
                raise InputError(
                    f"The life table is for {value}s, but column {name!r} holds "
                    f"{listing(values)}. Give one "
                    "for each sex: {'male': ..., 'female': ...}, or in a command --life-table "
                    "twice. To use "
                    "this one for both, give it for each."
                )
            chosen = re.search(rf"(?i)(?<!\w){re.escape(variable)}(?!\w)", self.table.selection)
            own = (_sex_key if variable == "sex" else _key)(value)
            if not one_sex and chosen and len(keys) == 1 and keys != {own}:
                warn(
                    f"The life table is for {variable} {value!r} alone, but column {name!r} holds "
                    f"{listing(values)}. Choose that with `where` of jaxsurv.life_table; or if they are "
                    "the same, map one to the other in `match`."
                )
            if not one_sex and len(keys) > 1:
                warn(
                    f"The life table is for {variable} {value!r} alone, but is used for all of "
                    f"{listing(values)} in column {name!r}."
                )

    def _strata(self, frame: pd.DataFrame) -> np.ndarray:
        if not self.match:
            return np.zeros(len(frame), "int32")
        names = [name for name, _ in self.match.values()]
        coded = joint_levels(frame[names].set_axis(list(self.match), axis=1), list(self.match))
        combinations = [cast(tuple, x) if len(names) > 1 else (x,) for x in coded.values]
        translated, keys = [], [_sex_key if name == "sex" else _key for name in self.match]
        for position, (column, (name, _)) in enumerate(self.match.items()):
            known = dict.fromkeys(stratum[position] for stratum in self.table.strata)
            values = [each[position] for each in combinations]
            translated.append(self._translated(column, frame[name], values, known))
            if not set(translated[-1]) <= set(map(keys[position], known)):
                raise InputError(
                    f"Column {name!r} holds {listing(dict.fromkeys(values))}, but the life table's "
                    f"{column!r} has "
                    f"{listing(known)}. Recode it, or give a mapping: match={{{column!r}: ({name!r}, "
                    f"{{{plain(values[0])!r}: ..., ...}})}}, or on the command line "
                    f"--match {column}={name}:{plain(values[0])}=...,..."
                )
        code_of = {
            tuple(key(x) for key, x in zip(keys, stratum, strict=True)): code
            for code, stratum in enumerate(self.table.strata)
        }
        for key in set(zip(*translated, strict=True)) - code_of.keys():
            raise InputError(f"The life table has no rows for the combination {listing(key)}.")
        return np.array([code_of[key] for key in zip(*translated, strict=True)], "int32")[
            coded.codes
        ]


def _key(value: object) -> str:
    value = plain(value)
    return str(int(value) if isinstance(value, bool) else value).strip().lower()


def _sex_key(value: object) -> str:
    return sex_of(value) or _key(value)


def needs_column(table: LifeTable, name: str) -> bool:
    """Whether a column of that name may be matched to the table without being named."""
    variables = [*table.columns, *(variable for variable, _ in table.fixed)]
    return name.casefold() in map(str.casefold, variables) or role_of(name) == "sex"


def matching(
    table: LifeTable,
    columns: pd.Index,
    age: str,
    date: str | None,
    match: object,
    time_unit: str | None,
) -> Matching:
    """Check the arguments that all life-table functions share, for data with these `columns`."""
    if time_unit is None:
        raise InputError(f"A life table needs `time_unit`: one of {listing(YEARS_IN)}.")
    if table.years is not None and table.years[0] < table.years[1] and date is None:
        raise InputError(
            "The life table changes with the year, so it needs `date`: the date of entry."
        )
    if not isinstance(match, Mapping | None):
        raise InputError(
            "`match` must map the life table's strata to columns, as in {'sex': 'gender'}."
        )
    given = dict(match or {})
    fixed = [name for name, value in table.fixed if name != "sex" or sex_of(value) != "total"]
    for name in given:
        choice("match", name, [*table.columns, *(name for name, _ in table.fixed)])

    def pair(name: str) -> tuple[Hashable, Mapping[Hashable, Hashable]]:
        alike = [x for x in columns if str(x).casefold() == name.casefold()]
        alike += [x for x in columns if name == "sex" and name in fixed and role_of(x) == "sex"]
        own = given.get(name, name if name in columns or not alike else alike[0])
        return (own[0], own[1]) if isinstance(own, tuple | list) else (own, {})

    for position, name in enumerate(table.columns):
        if name != "sex" and name not in given and pair(name)[0] not in columns:
            raise InputError(
                f"{choosing(name, dict.fromkeys(x[position] for x in table.strata))} Or name the data's "
                "column for it in `match`."
            )
    return Matching(
        table,
        age,
        None if table.years is None else date,
        {name: pair(name) for name in table.columns},
        choice("time_unit", time_unit, YEARS_IN),
        {name: pair(name) for name in fixed if name in given or pair(name)[0] in columns},
    )
