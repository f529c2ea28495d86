"""Read life tables: long tables of rates or probabilities, HMD text files and popmort files."""

import io
import re
from collections.abc import Hashable, Mapping
from functools import cache
from importlib.resources import as_file, files
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxsurv.core.life_table import AGES, LifeTable
from jaxsurv.data.columns import joint_levels, numbers, refuse, require_column
from jaxsurv.data.reading.delimited import decode
from jaxsurv.data.reading.files import file_bytes, read_table
from jaxsurv.data.sample import as_frame
from jaxsurv.errors import InputError, choice, listing, plain

Source: TypeAlias = (
    LifeTable | pd.DataFrame | str | Path | Mapping[str, "Source"] | Mapping[int, "Source"]
)

BUNDLED = ("us", "us_race", "slovenia")
_KINDS = {
    "rate": ("hazards per year", ("rate", "mx", "hazard")),
    "death": ("yearly probabilities of dying", ("qx", "q", "death_probability")),
    "survival": (
        "yearly probabilities of surviving",
        ("prob", "px", "survival", "survival_probability"),
    ),
}
# Columns of a life table that are neither its hazard nor a stratum.
_DERIVED = {
    "ax",
    "lx",
    "dx",
    "tx",
    "ex",
    "openinterval",
    *(x for _, names in _KINDS.values() for x in names),
}


def life_table(source: Source, *, value: str | None = None, kind: str | None = None) -> LifeTable:
    """Read a life table. Printing the result says how it was understood.

    A table has a column `age`, perhaps `year`, one of values, and any others as strata. A row holds
    from its age and year until the next row's, so abridged ages and gaps in years are fine.

    Args:
        source: a DataFrame; the path of a data file or a Human Mortality Database text file; "us",
            "us_race" or "slovenia"; or a mapping from each sex to one of those.
        value: the column of values, if it is not called rate, mx, qx, px or prob.
        kind: what they are: "rate" (a hazard per year), "death" (the probability of dying in a
            year) or "survival" (of surviving it).
    """
    if isinstance(source, LifeTable):
        return source
    if isinstance(source, str) and source in BUNDLED and value is None and kind is None:
        return _bundled(source)
    frame = as_frame(_frame(source), "life_table").rename(columns=_standard_name)
    require_column(frame, "age", "life_table")
    value, kind = _value_column(frame, value, kind)
    columns = [
        name
        for name in frame
        if name not in ("age", "year", value) and str(name).lower() not in _DERIVED
    ]
    for name in ["age", *columns, *({"year"} & set(frame))]:
        refuse(frame[name], frame[name].isna(), "of the life table is missing", "Fill it in.")
    age = _whole_numbers(frame["age"], 0, 150)
    year = (
        _whole_numbers(frame["year"], 1000, 2500) if "year" in frame else np.zeros(len(frame), int)
    )
    coded = joint_levels(frame, columns) if columns else None
    stratum = np.zeros(len(frame), int) if coded is None else coded.codes
    strata = [()] if coded is None else [x if len(columns) > 1 else (x,) for x in coded.values]

    ages, years = np.unique(age), np.unique(year)
    cells = (stratum, np.searchsorted(ages, age), np.searchsorted(years, year))
    labels = {"stratum": strata, "age": ages, "year": years if "year" in frame else [None]}
    if len(strata) * len(ages) * len(years) > 20 * len(frame):
        raise InputError(
            f"The life table's columns {listing(columns)} do not form strata. Remove those that are not."
        )
    rates = _grid(cells, _rates(frame[value], kind, age), labels)
    _check_plausible(rates, ages, value, kind)
    every_age = np.maximum(np.searchsorted(ages, np.arange(AGES), side="right") - 1, 0)
    every_year = np.searchsorted(years, np.arange(years[0], years[-1] + 1), side="right") - 1
    return LifeTable.from_rates(
        rates[:, every_age][:, :, every_year],
        columns=tuple(columns),
        strata=tuple(strata),
        ages=(int(ages[0]), int(ages[-1])),
        years=(int(years[0]), int(years[-1])) if "year" in frame else None,
        reading=f"{_KINDS[kind][0]} (column {value!r})",
    )


@cache
def _bundled(name: str) -> LifeTable:
    return life_table(_frame(name))


def _standard_name(name: Hashable) -> Hashable:
    bare = str(name).strip().lstrip("_").lower()
    return bare if bare in ("age", "year", "sex") else name


def _frame(source: Source) -> pd.DataFrame:
    if isinstance(source, Mapping):
        return pd.concat(
            [_frame(each).assign(sex=sex) for sex, each in source.items()], ignore_index=True
        )
    if isinstance(source, str) and source in BUNDLED:
        with as_file(files("jaxsurv.data") / "bundled" / f"{source}.csv.gz") as path:
            return pd.read_csv(path)
    if not isinstance(source, str | Path):
        return as_frame(source, "life_table")
    if not Path(source).is_file():
        raise InputError(
            f"The life table {source} is neither a file nor one of {listing(BUNDLED)}."
        )
    text = decode(file_bytes(source), None) if Path(source).suffix.lower() in (".txt", "") else ""
    header = re.search(r"^[ \t]*Year +Age +\S.*$", text[:5000], re.MULTILINE)
    if header is None:
        return read_table(source, text=("age", "year", "_age", "_year"))
    frame = pd.read_csv(
        io.StringIO(text[header.start() :]), sep=r"\s+", na_values=["."], dtype={"Year": str}
    )
    # In the year of a change of territory, "1959-" is the old population and "1959+" the new.
    frame = frame[~frame["Year"].str.endswith("-")].rename(
        columns={"Female": "female", "Male": "male", "Total": "total"}
    )
    return (
        frame.melt(["Year", "Age"], var_name="sex", value_name="mx") if "female" in frame else frame
    )


def _value_column(frame: pd.DataFrame, value: str | None, kind: str | None) -> tuple[str, str]:
    kinds = _KINDS if kind is None else [choice("kind", kind, _KINDS)]
    if value is not None:
        require_column(frame, value, "value")
    for each in kinds:
        for name in frame if value is None else [value]:
            if str(name).strip().lower() in _KINDS[each][1] or (
                value is not None and kind is not None
            ):
                return name, each
    raise InputError(
        f"It is not clear which of the life table's columns {listing(frame.columns)} holds what. Call "
        "it rate (a hazard per year), qx (the probability of dying) or px (of surviving), or read the "
        "table with jaxsurv.life_table(source, value=..., kind=...)."
    )


def _whole_numbers(column: pd.Series, least: int, most: int) -> np.ndarray:
    """Ages or years, where "110+" and "1-4" stand for their first."""
    if not pd.api.types.is_numeric_dtype(column):
        column = column.astype(str).str.replace(r"^\s*(\d+)\s*(\+|-\s*\d*)\s*$", r"\1", regex=True)
    values = numbers(column)
    remedy = f"It must be in whole years, from {least} to {most}."
    refuse(
        column,
        (values % 1 != 0) | (values < least) | (values > most),
        "of the life table is out of range",
        remedy,
    )
    return values.astype(int)


def _rates(column: pd.Series, kind: str, age: np.ndarray) -> np.ndarray:
    """Hazards per year, NaN where the table has none."""
    values, known = np.full(len(column), np.nan), column.notna().to_numpy()
    values[known] = numbers(column[known])
    refuse(
        column,
        (values < 0) | ((values > 1) & (kind != "rate")),
        "of the life table is out of range",
        f"It was read as {_KINDS[kind][0]}.",
    )
    if kind == "rate":
        return values
    surviving = values if kind == "survival" else 1 - values
    steps = np.diff(np.unique(age))
    if len(steps) and steps.max() > 1:
        raise InputError(
            f"The life table skips ages, so it is not clear whether {column.name!r} is a probability for "
            "one year or for the whole age group. Give it as a rate per year."
        )
    # The closing row, where all die, has no finite hazard.
    return -np.log(np.where(surviving > 0, surviving, np.nan))


def _grid(cells: tuple[np.ndarray, ...], rates: np.ndarray, labels: dict[str, Any]) -> np.ndarray:
    """The rates [strata, ages, years]. Only the oldest ages may be missing; the last known carries on."""
    shape = tuple(len(values) for values in labels.values())
    counts, grid = np.zeros(shape, int), np.full(shape, np.nan)
    np.add.at(counts, cells, 1)
    grid[cells] = rates
    known = ~np.isnan(grid)
    later = np.cumsum(known[:, ::-1], axis=1)[:, ::-1] > 0
    needed = later | ((labels["age"] < 85) | (np.arange(shape[1]) == 0))[:, None]
    closing = (counts == 1) & (np.arange(shape[1]) == max(shape[1] - 1, 1))[:, None]
    for bad, fault in ((counts > 1, "more than one row"), (~known & needed & ~closing, "no value")):
        if bad.any():
            first = {
                name: values[i]
                for (name, values), i in zip(labels.items(), np.argwhere(bad)[0], strict=True)
            }
            where = ", ".join(
                f"{name} {plain(x)}" for name, x in first.items() if np.size(x) and x is not None
            )
            raise InputError(
                f"The life table has {fault} for {int(bad.sum()):,} combinations (first {where}). It needs "
                "exactly one for each age, year and stratum."
            )
    last_known = np.maximum.accumulate(np.where(known, np.arange(shape[1])[:, None], 0), axis=1)
    return np.take_along_axis(grid, last_known, axis=1)


def _check_plausible(rates: np.ndarray, ages: np.ndarray, value: str, kind: str) -> None:
    old = (ages >= 70) & (ages <= 80)
    typical = np.median(rates[:, old]) if old.any() else 0
    if typical and not 1e-3 < typical < 1:
        raise InputError(
            f"Read as {_KINDS[kind][0]}, column {value!r} of the life table gives a hazard of "
            f"{typical:.3g} "
            "a year at ages 70 to 80, where about 0.05 is usual. Is it per day, per 1,000, or the "
            "opposite probability? Convert it, or say what it is with `kind` of jaxsurv.life_table."
        )
