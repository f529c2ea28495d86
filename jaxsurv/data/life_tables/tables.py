"""Read life tables as agencies publish them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from importlib.resources import as_file, files
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from jaxsurv.core.life_table import AGES, LifeTable
from jaxsurv.data.columns import joint_levels
from jaxsurv.data.conditions import Conditions
from jaxsurv.data.life_tables import hazards
from jaxsurv.data.life_tables.joining import Joined, Part, choosing, joined
from jaxsurv.data.life_tables.layouts import AGE, AGE_TO, VALUE, YEAR, YEAR_TO, held_from
from jaxsurv.data.life_tables.selection import Chooser
from jaxsurv.data.life_tables.sheets import file_sheets, frame_sheet
from jaxsurv.data.reading.options import Decimal, MissingCodes, Reading
from jaxsurv.data.sample import as_frame
from jaxsurv.errors import InputError, choice, holding_warnings, listing, plain, warn

_One: TypeAlias = pd.DataFrame | str | Path
_Some: TypeAlias = _One | Sequence[_One]
Source: TypeAlias = LifeTable | _Some | Mapping[str, _Some] | Mapping[int, _Some]

BUNDLED = ("us", "us_race", "slovenia")


def life_table(
    source: Source,
    *,
    value: str | None = None,
    kind: str | None = None,
    span: Literal["year", "group"] | None = None,
    age: str | None = None,
    year: str | None = None,
    where: Conditions | None = None,
    header: int | None = None,
    comment: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Decimal | None = None,
    na: MissingCodes = (),
) -> LifeTable:
    """Read a life table. Printing the result says how it was understood.

    A table has a column of ages, perhaps one of years, any strata, and values. Sexes and years may
    instead stand side by side, or in sheets or files of their own. A row holds from its age and year
    until the next row's, so age groups and gaps in years are fine.

    Args:
        source: a DataFrame; a path; "us", "us_race" or "slovenia"; a list of those, which their titles
            or names tell apart; or a mapping from each sex to one of those.
        value: the life table's column of values, if it is not called rate, mx, qx, px, prob or lx.
        kind: what the life table's values are: "rate" (a hazard per year), "death" (the probability of
            dying), "survival" (of surviving) or "survivors" (survival from birth).
        span: whether a probability in a life table with age groups is for a "year" or the whole "group".
        age: the life table's column of ages, if its name is not recognised.
        year: likewise its column of calendar years.
        where: a condition that selects rows of the life table, such as geo=DE or year>=2000.
        header: the line of the life table, counting from 1, that holds the names of its columns.
        comment: skip the lines of the life table that begin with this.
        sheet: the one sheet of the life table to read; by default all that hold a table.
        encoding, separator, decimal, na: as in `read_table`.

    Example:
        >>> table = jaxsurv.life_table("slovenia")
        >>> table.columns, table.years
        (('sex',), (1930, 2020))
    """
    if kind is not None:
        choice("kind", kind, hazards.KINDS)
    if span is not None:
        choice("span", span, ("year", "group"))
    roles = {name: role for name, role in ((age, "age"), (year, "year")) if name is not None}
    if isinstance(source, LifeTable):
        if where is not None or roles:
            raise InputError("`where`, `age` and `year` need the life table's file or DataFrame.")
        return source
    if isinstance(source, str) and source in BUNDLED and not (value or kind or where or roles):
        return _bundled(source)
    reading = Reading(
        encoding, separator, decimal, sheet=sheet, na=na, header=header, comment=comment
    )
    parts, chooser = _parts(source, reading, roles), Chooser(where, roles)
    if where is not None:
        sheets = chooser.in_sheets([x.sheet for x in parts])
        parts = [x._replace(sheet=y) for x, y in zip(parts, sheets, strict=True) if len(y.rows)]
    table = joined(parts, value, kind, chooser)
    try:
        return replace(_built(table, kind, span), selection="; ".join(chooser.applied))
    except InputError as error:
        several = [x for x in table.strata if x != "sex"]
        if not several:
            raise
        remedy = choosing(several[0], table.long.rows[several[0]].unique())
        raise InputError(f"{remedy} With all of them: {error}") from None


@cache
def _bundled(name: str) -> LifeTable:
    with holding_warnings():  # of the years between Slovenia's censuses
        return life_table([name])


def _parts(source: Source, reading: Reading, roles: Mapping[str, str]) -> list[Part]:
    if isinstance(source, Mapping | list | tuple) and not source:
        raise InputError("`life_table` is empty.")
    if isinstance(source, Mapping):
        return [
            x._replace(sex=sex)
            for sex, each in source.items()
            for x in _parts(each, reading, roles)
        ]
    if isinstance(source, list | tuple):
        return [part for each in source for part in _parts(each, reading, roles)]
    if isinstance(source, str) and source in BUNDLED:
        with as_file(files("jaxsurv.data") / "bundled" / f"{source}.csv.gz") as path:
            return [Part(frame_sheet(pd.read_csv(path), roles))]
    if not isinstance(source, str | Path):
        return [Part(frame_sheet(as_frame(source, "life_table"), roles))]
    if not Path(source).exists():
        raise InputError(
            f"The life table {source} is neither a file nor one of {listing(BUNDLED)}."
        )
    return [Part(sheet) for sheet in file_sheets(source, reading, roles)]


def _calendar(rows: pd.DataFrame) -> tuple[np.ndarray, int, str]:
    """The year [n] from which each row holds, the last that any does, and a remark."""
    first, last = rows[YEAR].to_numpy(int), rows[YEAR_TO].to_numpy(int)
    if ((middle := held_from(first, last)) != first).any():
        return middle, int(middle.max()), ", each period at its middle year"
    starts = np.unique(first)
    steps = np.diff(starts)
    for index in np.flatnonzero((steps[1:-1] > 1) & (steps[:-2] == 1) & (steps[2:] == 1))[:1]:
        before, after = starts[index + 1 : index + 3]
        warn(
            f"The life table has no year between {before} and {after}. That of {before} is used for them."
        )
    return first, int(last.max()), ""


def _built(table: Joined, kind: str | None, span: str | None) -> LifeTable:
    (rows, measure, heading, codes), columns = table.long, table.strata
    age, (year, last_year, remark) = rows[AGE].to_numpy(int), _calendar(rows)
    coded = joint_levels(rows, columns) if columns else None
    stratum = np.zeros(len(rows), int) if coded is None else coded.codes
    strata: list[Hashable] = (
        [()] if coded is None else [x if len(columns) > 1 else (x,) for x in coded.values]
    )
    ages, years = np.unique(age), np.unique(year)
    if len(strata) * len(ages) * len(years) > 20 * len(rows):
        raise InputError(
            f"The life table's columns {listing(columns)} do not form strata. Remove those that are not."
        )
    hazards.check_ages(rows, ages)
    cells = (stratum, np.searchsorted(ages, age), np.searchsorted(years, year))
    labels = {"stratum": strata, "age": ages.tolist(), "year": [x or None for x in years.tolist()]}
    grid = hazards.value_grid(cells, rows[VALUE].to_numpy(float), labels)
    kind = kind or measure or hazards.guessed_kind(grid, ages)
    ranges = rows[AGE_TO].notna().any()
    rates, real, reading = hazards.hazards(grid, ages, kind, heading, ranges, span)
    reading += f" (column {heading!r})" * bool(heading)
    hazards.check_plausible(rates, ages, reading, labels)

    every_age = np.maximum(np.searchsorted(ages, np.arange(AGES), side="right") - 1, 0)
    every_year = np.searchsorted(years, np.arange(years[0], last_year + 1), side="right") - 1
    # Where the first range ends at the second's start, as in 0-1 and 1-2, so does the last.
    shared = np.isin(rows[AGE_TO].to_numpy()[age == ages[0]], ages[1:2]).any()
    oldest = np.nanmax([ages[-1], rows[AGE_TO].max() - shared])
    found = LifeTable.from_rates(
        rates[:, every_age][:, :, every_year],
        columns=tuple(columns),
        strata=tuple(strata),
        ages=(int(ages[0]), int(oldest)),
        years=(int(years[0]), last_year) if last_year else None,
        reading=reading + remark,
    )
    fixed = tuple((name, plain(x)) for name, x in table.fixed.items())
    last = np.append(ages[1:] - 1, int(oldest))[real][:, every_year]
    # One closing row, where all die, is not an early end.
    early = tuple(map(tuple, last.tolist())) if last.min() < oldest - 1 else ()
    return replace(found, fixed=fixed, codes=codes, last_ages=early)
