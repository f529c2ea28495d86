"""Split a life table by a condition that it does not record (Nguyen 2023, A.2)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsurv.core.life_table import AGES, LifeTable
from jaxsurv.data.columns import numbers, require_column
from jaxsurv.data.life_tables.tables import Source, life_table
from jaxsurv.errors import InputError, choice, listing


def adjust_life_table(
    table: Source,
    condition: str,
    *,
    prevalence: float | pd.DataFrame,
    hazard_ratio: float | pd.DataFrame,
) -> LifeTable:
    """Add a stratum `condition`, 0 or 1, whose two hazards average to the table's.

    Those without it have the hazard h / (1 + prevalence (hazard_ratio - 1)), and those with it
    `hazard_ratio` times that.

    Args:
        table: anything that `jaxsurv.life_table` reads.
        condition: the name of the new stratum.
        prevalence, hazard_ratio: each a number, or a DataFrame with a column of that name, any of
            the table's strata, and perhaps `age`, the first age for which a row holds.

    Example:
        >>> table = jaxsurv.adjust_life_table("us", "diabetes", prevalence=0.1, hazard_ratio=1.8)
        >>> table.columns
        ('sex', 'diabetes')
    """
    table = life_table(table)
    if condition in table.columns:
        raise InputError(f"The life table already has a stratum {condition!r}.")
    share, ratio = (
        _by_cell(table, prevalence, "prevalence"),
        _by_cell(table, hazard_ratio, "hazard_ratio"),
    )
    if not ((share >= 0) & (share <= 1) & (ratio > 0)).all():
        raise InputError(
            "`prevalence` must be a share from 0 to 1, not a percentage, and `hazard_ratio` positive."
        )
    without = np.diff(table.diagonals, axis=2) / (1 + share * (ratio - 1))[:, None]
    rates = np.concatenate([without, without * ratio[:, None]])
    return replace(
        table,
        diagonals=np.pad(np.cumsum(rates, axis=2), ((0, 0), (0, 0), (1, 0))),
        columns=(*table.columns, condition),
        strata=tuple((*stratum, has) for has in (0, 1) for stratum in table.strata),
        last_ages=2 * table.last_ages,
    )


def _by_cell(table: LifeTable, given: float | pd.DataFrame, name: str) -> np.ndarray:
    """[strata, AGES]; below the first age, the first row holds."""
    frame = given if isinstance(given, pd.DataFrame) else pd.DataFrame({name: [given]})
    require_column(frame, name, name)
    for column in frame.columns.difference([name, "age"]):
        choice(name, column, table.columns)
    frame, cells = frame if "age" in frame else frame.assign(age=0), []
    for stratum in table.strata:
        rows = frame
        for column, value in zip(table.columns, stratum, strict=True):
            rows = rows[rows[column].astype(str) == str(value)] if column in rows else rows
        if rows.empty or rows["age"].duplicated().any():
            raise InputError(
                f"`{name}` needs exactly one row for each age in the stratum {listing(stratum)}."
            )
        rows = rows.sort_values("age")
        cells.append(
            numbers(rows[name])[
                np.maximum(np.searchsorted(numbers(rows["age"]), np.arange(AGES), "right") - 1, 0)
            ]
        )
    return np.array(cells)
