"""Join the sheets and files of a life table, and find which of its columns are strata."""

import re
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import pandas as pd

from jaxsurv.data.columns import refuse
from jaxsurv.data.life_tables.layouts import (
    AGE,
    OPEN,
    OWN,
    VALUE,
    YEAR,
    YEAR_TO,
    Long,
    as_long,
)
from jaxsurv.data.life_tables.selection import Chooser
from jaxsurv.data.life_tables.sheets import Sheet
from jaxsurv.data.life_tables.words import sex_in, sex_of, years_of
from jaxsurv.errors import InputError, holding_warnings, listing, plain, warn


class Part(NamedTuple):
    """A sheet, and any sex that the user gave it."""

    sheet: Sheet
    sex: Hashable = None


class Joined(NamedTuple):
    """One long table, whose only columns besides `OWN` are the `strata`.

    `fixed` has the columns that hold one value, and the sex that a title gives.
    """

    long: Long
    strata: list[str]
    fixed: dict[str, Hashable]


def choosing(stratum: str, values: Iterable[object]) -> str:
    """How to keep one of the populations that a table holds."""
    values = list(values)
    return (
        f"The life table has several values of {stratum!r} ({listing(values)}). Choose one with "
        f'`where` of jaxsurv.life_table, such as "{stratum}={plain(values[0])}".'
    )


def _note_other_populations(parts: list[Part], tables: list[pd.DataFrame]) -> None:
    """Warn if the titles of two sexes' tables differ in more than that, as in white men and black women."""
    words: dict[Hashable, set[str]] = {}
    for part, rows in zip(parts, tables, strict=True):
        if "sex" in rows and rows["sex"].nunique() == 1 and part.sheet.title:
            title = re.split(r"last modified", part.sheet.title.lower())[0]
            own = {x for x in re.findall(r"[^\W\d_]{2,}", title) if not sex_of(x)}
            words.setdefault(rows["sex"].iloc[0], set()).update(own)
    if len(words) > 1 and (
        differ := set.union(*words.values()) - set.intersection(*words.values())
    ):
        warn(
            f"The life tables are joined by sex, but their titles also differ in "
            f"{listing(sorted(differ))}. Check that they describe the same population."
        )


def _own_sex(sheet: Sheet, among_several: bool) -> str | None:
    file, _, tab = sheet.name.partition(":")
    letter = re.search(r"(?:^|[_ -])([mfw])\.", file.lower()) if among_several else None
    return (
        sex_of(tab)
        or sex_in(tab)
        or sex_in(sheet.title)
        or sex_in(file)
        or (letter and sex_of(letter[1]))
    )


def _of_sex(part: Part, rows: pd.DataFrame, parts: list[Part]) -> pd.DataFrame:
    """The rows of a part that the user gave a sex."""
    asked = sex_of(part.sex)
    if "sex" in rows and rows["sex"].nunique() > 1:
        own = rows[rows["sex"].map(lambda x: sex_of(x) or str(x)) == (asked or str(part.sex))]
        return (own if len(own) else rows).assign(sex=part.sex)
    said = sex_of(rows["sex"].iloc[0]) if "sex" in rows else _own_sex(part.sheet, False)
    for_both = any(x.sheet.name == part.sheet.name and sex_of(x.sex) == said for x in parts)
    if {asked, said} == {"male", "female"} and not for_both:
        raise InputError(
            f"The life table for {part.sex!r} says that it is for {said}s. Are two swapped?"
        )
    return rows.assign(sex=part.sex)


def joined(parts: list[Part], value: str | None, kind: str | None, chooser: Chooser) -> Joined:
    """The parts as one table. Their titles and names tell apart those that their columns do not."""
    with holding_warnings() as notes:
        longs = [as_long(part.sheet, value, kind) for part in parts]
    for note in dict.fromkeys(notes):
        warn(note)
    if len({x.measure for x in longs}) > 1:
        raise InputError(
            f"The parts of the life table hold different things: {listing(x.heading for x in longs)}. "
            "Choose one that all have with `kind` of jaxsurv.life_table."
        )
    tables, fixed = [], {}
    named = [
        years_of(x.sheet.name.partition(":")[2], False)
        or years_of(x.sheet.title, False)
        or years_of(x.sheet.name, False)
        for x in parts
    ]
    for part, each, years in zip(parts, longs, named, strict=True):
        rows = each.rows
        if part.sex is not None:
            rows = _of_sex(part, rows, parts)
        elif "sex" not in rows and (sex := _own_sex(part.sheet, len(parts) > 1)):
            rows = rows.assign(sex=sex)
        if years and len(set(named)) > 1 and not rows[YEAR].any():
            rows[YEAR], rows[YEAR_TO] = years
        tables.append(rows)
    for what, has in (("sex", lambda x: "sex" in x), ("year", lambda x: bool(x[YEAR].any()))):
        if len({has(x) for x in tables}) > 1:
            silent = next(
                part.sheet.name for part, x in zip(parts, tables, strict=True) if not has(x)
            )
            raise InputError(
                f"The life table {silent!r} does not say its {what}, as the others do."
            )
    _note_other_populations(parts, tables)
    rows, labels = pd.concat(tables, ignore_index=True), [x.drop(columns=VALUE) for x in tables]
    if len(parts) > 1 and "sex" not in rows and all(x.equals(labels[0]) for x in labels):
        raise InputError(
            f"Nothing says which of the life tables {listing(x.sheet.name for x in parts)} is for whom. "
            "Give {'male': ..., 'female': ...}, or in a command male=FILE and female=FILE."
        )
    rows = chooser.in_long(rows, named[0]).copy()
    titled = all(x.sex is None and "sex" not in y.rows for x, y in zip(parts, longs, strict=True))
    if (
        "sex" in rows
        and rows["sex"].nunique() == 1
        and (titled or sex_of(rows["sex"].iloc[0]) == "total")
    ):
        fixed["sex"] = rows.pop("sex").iloc[0]
    rows, strata = _strata(_with_values(rows), fixed)
    codes = tuple(dict.fromkeys(x for each in longs for x in each.codes))
    return Joined(longs[0]._replace(rows=rows, codes=codes), strata, fixed)


def _with_values(rows: pd.DataFrame) -> pd.DataFrame:
    """Without the years that have no value at all, as an empty column of a wide table."""
    filled = rows[VALUE].notna().groupby(rows[YEAR]).transform("any")
    if not filled.any():
        raise InputError("The life table has no values.")
    return rows[filled]


def _strata(rows: pd.DataFrame, fixed: dict[str, Hashable]) -> tuple[pd.DataFrame, list[str]]:
    """A stratum has most ages in each of its levels, and tells rows apart that nothing else does."""
    strata, ages = [], rows[AGE].nunique()
    for name in [x for x in rows if x not in OWN]:
        levels = rows[name].nunique(dropna=False)
        if name != "sex" and levels == 1:
            fixed |= {} if rows[name].isna().any() else {name: rows[name].iloc[0]}
        elif name == "sex" or len(rows[[name, AGE]].drop_duplicates()) > 0.6 * levels * ages:
            strata.append(name)

    def cells(names: list[str]) -> int:
        return len(rows[[AGE, OPEN, YEAR, *names]].drop_duplicates())

    # Of a code and its name, the name is kept.
    for name in sorted(strata, key=lambda x: (rows[x].dtype.kind not in "iuf", -strata.index(x))):
        rest = [x for x in strata if x != name]
        if name != "sex" and cells(rest) == cells(strata):
            strata = rest
    for name in strata:
        refuse(rows[name], rows[name].isna(), "of the life table is missing", "Fill it in.")
    # Eurostat has both "85 and over" and the single ages from 85 on, and fills in one or the other.
    keys = [AGE, YEAR, *strata]
    if rows[OPEN].any() and rows.duplicated(keys).any():
        rank = rows[OPEN] + 2 * rows[VALUE].isna()
        rows = rows[rank == rank.groupby([rows[x] for x in keys], observed=True).transform("min")]
    return rows[[*OWN, *strata]], strata
