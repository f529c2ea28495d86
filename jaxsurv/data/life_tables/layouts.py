"""Bring a life table in any layout into one: a row for each age, year and stratum."""

import re
from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data.columns import UNSETTLED, numbers, other_names, refuse
from jaxsurv.data.life_tables.sheets import Sheet, no_ages
from jaxsurv.data.life_tables.words import (
    COHORT,
    MEASURES,
    Ages,
    Heading,
    ages_of,
    heading_of,
    measure_in,
    measure_of,
    role_of,
    years_of,
)
from jaxsurv.errors import InputError, listing, suggestion, warn

# The columns of a long table that are not strata. No heading is an integer here, so none can clash.
AGE, AGE_TO, OPEN, YEAR, YEAR_TO, VALUE = OWN = range(6)
_NOT_AGES = ("total", "unk", "all ages")


class Long(NamedTuple):
    """A table's rows, in the columns `OWN` and any that may be strata.

    Attributes:
        measure: what the values are, as a key of `MEASURES`; None if nothing says.
        heading: what the table calls them; empty if they stand under sexes or years.
        codes: (column, level, its other name) for strata that have value labels.
    """

    rows: pd.DataFrame
    measure: str | None
    heading: str
    codes: tuple[tuple[str, Hashable, Hashable], ...] = ()


def _unclear(names: list[str]) -> InputError:
    if not names:
        return InputError(
            "No names were found above the life table's values. Give the line that has them in `header` "
            "of jaxsurv.life_table, or add one, such as age and qx."
        )
    return InputError(
        f"It is not clear which of the life table's columns {listing(names, 20)} holds what. Call it "
        "rate (a hazard per year), qx (the probability of dying) or px (of surviving), or name it with "
        "`value` and `kind` of jaxsurv.life_table."
    )


def _ages(column: pd.Series) -> pd.DataFrame:
    refuse(column, column.isna(), "of the life table is missing", "Fill it in.")
    codes, values = pd.factorize(column)
    found = [ages_of(x) for x in values]
    spare = np.array([str(x).lower().partition(":")[0] in _NOT_AGES for x in values])[codes]
    table = np.array([x or Ages(np.nan) for x in found], float)[codes]
    bad = ~spare & ~((table[:, 0] % 1 == 0) & (table[:, 0] >= 0) & (table[:, 0] <= 150))
    remedy = "It must be in whole years from 0 to 150, as in 70, 70-74 or 85+."
    refuse(column, bad, "of the life table is out of range", remedy)
    return pd.DataFrame(table, columns=[AGE, AGE_TO, OPEN])


def _years(column: pd.Series) -> np.ndarray:
    """[n, 2] NaN for the old territory in the year of a change, which the HMD marks as in 1959-."""
    refuse(column, column.isna(), "of the life table is missing", "Fill it in.")
    codes, values = pd.factorize(column.dt.year if column.dtype.kind == "M" else column)
    old = np.array([bool(re.fullmatch(r"\d{4}-", str(x))) for x in values])[codes]
    found = np.array([years_of(x) or (np.nan, np.nan) for x in values], float)[codes]
    remedy = "It must be in whole years, as in 2010 or 2010-2014."
    refuse(column, np.isnan(found[:, 0]) & ~old, "of the life table is out of range", remedy)
    return found


def held_from(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The year from which each period holds: its first, or its middle one if periods overlap."""
    starts, ends = np.unique([first, last], axis=1)
    return (first + last) // 2 if (ends[:-1] > starts[1:]).any() else first


def _best(measures: set[str | None], kind: str | None) -> str | None:
    wanted = [kind] if kind else [x for x in MEASURES if x != "other"]
    return next((x for x in wanted if x in measures), None)


def _values(column: pd.Series) -> np.ndarray:
    if column.name in column.attrs.get(UNSETTLED, ()) and column.dtype.kind not in "biuf":
        raise InputError(column.attrs[UNSETTLED][column.name])
    values, known = np.full(len(column), np.nan), column.notna().to_numpy()
    values[known] = numbers(column[known])
    return values


def _value_columns(
    headings: dict[int, Heading], roles: dict[int, str | None], value: str | None, kind: str | None
) -> list[int]:
    names = [each.name for each in headings.values()]
    if value is not None:
        for same in (str.__eq__, lambda a, b: a.casefold() == b.casefold()):
            if found := [i for i, each in headings.items() if same(each.name, str(value))]:
                return found
        raise InputError(
            f"Column {value!r} (in `value` of jaxsurv.life_table) is not in the life table. "
            f"{suggestion(value, names)}"
        )
    named = {i: x for i, x in headings.items() if x.measure}
    if best := _best({x.measure for x in named.values()}, kind):
        found = [i for i, x in named.items() if x.measure == best]
        # Of two spellings of one measure, as rate and mx, the first is used.
        return [
            i
            for i in found
            if headings[i].name == headings[found[0]].name or headings[i].sex or headings[i].years
        ]
    wide = [i for i, x in headings.items() if (x.sex or x.years) and not x.rest and not x.measure]
    if found := wide or [i for i in headings if roles[i] == "value"][:1]:
        return found
    raise _unclear(names)


def _two_sexes(pair: list[Heading], values: list[np.ndarray], age: np.ndarray) -> list[Heading]:
    """Two tables side by side that nothing tells apart. Of adults, men die sooner everywhere."""
    adult = (age >= 20) & (age <= 80)
    higher = np.mean((values[0] > values[1])[adult]) if adult.any() else 0.5
    if 0.1 < higher < 0.9:
        raise InputError(
            f"The life table has two columns called {pair[0].name!r}. Write the sex of each above it."
        )
    sexes = ["male", "female"][
        :: 1 if (higher > 0.5) == (pair[0].measure in ("rate", "death")) else -1
    ]
    warn(
        f"The life table has two columns called {pair[0].name!r}. By their mortality, the first "
        f"is taken as "
        f"{sexes[0]} and the second as {sexes[1]}. To confirm it, write the sex above each."
    )
    return [each._replace(sex=sex) for each, sex in zip(pair, sexes, strict=True)]


def _indicator(columns: dict[int, pd.Series]) -> int | None:
    """The column that says which of a life table's figures each row holds."""
    for index, column in columns.items():
        levels = column.dropna().unique() if column.dtype.kind not in "biuf" else []
        if len(levels) < 30 and 2 * sum(measure_of(x) is not None for x in levels) > len(levels):
            return index
    return None


def as_long(sheet: Sheet, value: str | None, kind: str | None) -> Long:
    """The sheet's values of one measure: `value`, or of that `kind`, or the best that it has."""
    columns = {i: sheet.rows.iloc[:, i] for i in range(sheet.rows.shape[1])}
    roles = {
        i: next(filter(None, map(role_of, x[::-1])), None) for i, x in enumerate(sheet.headers)
    }
    if COHORT.search(f"{sheet.name} {sheet.title}") or (
        "cohort" in roles.values()
        and "year" not in roles.values()
        and years_of(columns[list(roles.values()).index("cohort")].iloc[0])
    ):
        raise InputError(
            "The life table is for birth cohorts, so its years are not calendar years. Give a period table."
        )
    if "age" not in roles.values():
        raise no_ages(x[-1] for x in sheet.headers if x)

    def taken(role: str) -> pd.Series | None:
        """The column of that very name, or else the first with the role."""
        own = [i for i in columns if roles[i] == role]
        own.sort(key=lambda i: sheet.headers[i][-1].strip("_ ").lower() != role)
        return columns.pop(own[0]) if own else None

    base, years, sex = _ages(taken("age")), taken("year"), taken("sex")
    for other in (x for i, x in columns.items() if sheet.headers[i][-1:] == ["age"]):
        refuse(
            other,
            other.notna()
            & (
                other.map(lambda x: (ages_of(x) or (np.nan,))[0]).to_numpy(float)
                != base[AGE].to_numpy()
            ),
            "of the life table differs from the ages beside it",
            "Line up the tables that stand side by side.",
        )
    base[[YEAR, YEAR_TO]] = 0 if years is None else _years(years)
    kept = base[[AGE, YEAR]].notna().all(axis=1).to_numpy()
    headings = {i: heading_of(sheet.headers[i]) for i in columns if sheet.headers[i]}
    measure, heading = None, ""
    if (which := _indicator(columns)) is not None:
        indicator = columns.pop(which).astype(object)
        measures = {x: measure_of(x) for x in indicator.dropna().unique()}
        asked = [
            x
            for x in measures
            if value and str(value).lower() == re.split(r"\W", str(x))[0].lower()
        ]
        best = _best(set(measures.values()), kind)
        fitting = asked or [x for x in measures if best and measures[x] == best]
        if not fitting:
            raise _unclear(list(measures))
        kept = kept & (indicator == fitting[0]).to_numpy()
        measure, heading = measures[fitting[0]], re.split(r" - ", str(fitting[0]))[0]
        value = None if asked else value
        headings.pop(which, None)
    if value is None and kind is None and any(x.measure == "death" for x in headings.values()):
        # Beside qx, an M(x) in the hundreds is the actuaries' commutation function, and no rate.
        for index, each in headings.items():
            if (
                each.measure == "rate"
                and pd.to_numeric(columns[index], errors="coerce").median() > 1
            ):
                headings[index] = each._replace(measure="other")
    chosen = _value_columns(headings, roles, value, None if heading else kind)
    if not heading and (headings[chosen[0]].measure or value is not None):
        measure, heading = headings[chosen[0]].measure, headings[chosen[0]].name
        if not kind and measure in (None, "other"):
            raise _unclear([heading])
    own, values = [headings[i] for i in chosen], [_values(columns[i][kept]) for i in chosen]
    if len(own) == 2 and sex is None and not any(x.sex or x.years for x in own):
        own = _two_sexes(own, values, base[AGE].to_numpy()[kept])
    if max(Counter((x.sex, x.years) for x in own).values()) > 1:
        raise InputError(
            f"Several columns of the life table are called {own[0].name!r}. Write the sex or the year "
            "of each above it."
        )

    others = {"sex": sex} if sex is not None else {}
    for index, each in headings.items():
        wide = (each.sex or each.years) and not each.rest
        if (
            index not in chosen
            and not each.measure
            and not wide
            and roles[index] in (None, "cohort")
        ):
            others[each.name] = columns[index]
    base = base.assign(**{name: x.array for name, x in others.items()})[kept]
    codes = tuple((name, *pair) for name, x in others.items() for pair in other_names(x))
    blocks = [_block(base, each, x) for each, x in zip(own, values, strict=True)]
    rows = pd.concat(blocks, ignore_index=True)
    if len(own) > 1 and own[0].sex:
        heading = re.sub(
            r"(?i)[\s_.,/-]*\b(fe)?males?\b|_(fe)?males?|(fe)?males?_", "", heading
        ).strip()
    return Long(rows, measure or measure_in(sheet.title), heading, codes)  # type: ignore[arg-type]


def _block(base: pd.DataFrame, heading: Heading, values: np.ndarray) -> pd.DataFrame:
    block = base.copy()
    block[VALUE] = values
    if heading.years and not block[YEAR].any():
        block[YEAR], block[YEAR_TO] = heading.years
    if heading.sex and "sex" not in block:
        block["sex"] = heading.sex
    return block
