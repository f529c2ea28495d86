"""From a life table's values to a hazard for every age, and the checks that it is a human one."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxsurv.data.life_tables.layouts import AGE, AGE_TO, OPEN
from jaxsurv.errors import InputError, plain, warn

KINDS = {
    "rate": "hazards per year",
    "death": "yearly probabilities of dying",
    "survival": "yearly probabilities of surviving",
    "survivors": "survival from birth",
}
_SAY = "with `kind` of jaxsurv.life_table"
# Rates are often not published from these ages on: the first to the end, the second here and there.
_LAST_NEEDED, _LAST_UNBROKEN = 85, 90


def check_ages(rows: pd.DataFrame, ages: np.ndarray) -> None:
    """Refuse `ages` that leave some out, as opposed to grouping them."""
    steps, holes = np.diff(ages), []
    for index, step in enumerate(steps):
        before, after = set(steps[:index]), set(steps[index + 1 :])
        narrower = any(x < step for x in before & after) or (step > 1 and after == {1})
        if narrower or (step > 5 and before == {1} and index > 10 and not after):
            holes.append(index)
    # A range ends at the next age, as in 0-1, or just before it, as in 1-4.
    ranges = rows[rows[AGE_TO].notna() & (rows[OPEN] == 0)].groupby(AGE)[AGE_TO].max()
    ends = ranges.reindex(ages).to_numpy()[:-1]
    holes += np.flatnonzero(ends < ages[1:] - 1).tolist()
    for index in sorted(x for x in holes if ages[x] + 1 < _LAST_UNBROKEN):
        raise InputError(
            f"The life table has no rows between the ages {ages[index]} and {ages[index + 1]}, though it "
            "has finer ones elsewhere. Add the missing ages."
        )


def value_grid(
    cells: tuple[np.ndarray, ...], values: np.ndarray, labels: Mapping[str, Sequence[Hashable]]
) -> np.ndarray:
    """The values [strata, ages, years]. Only those of the oldest ages may be missing."""
    shape = tuple(len(each) for each in labels.values())
    counts, grid = np.zeros(shape, int), np.full(shape, np.nan)
    np.add.at(counts, cells, 1)
    grid[cells] = values
    known, ages, place = (
        ~np.isnan(grid),
        np.array(labels["age"])[:, None],
        np.arange(shape[1])[:, None],
    )
    later = np.cumsum(known[:, ::-1], axis=1)[:, ::-1] > 0
    needed = (later & (ages < _LAST_UNBROKEN)) | (ages < _LAST_NEEDED) | (place == 0)
    closing = (counts == 1) & (place == max(shape[1] - 1, 1))
    for bad, fault in ((counts > 1, "more than one row"), (~known & needed & ~closing, "no value")):
        if bad.any():
            raise InputError(
                f"The life table has {fault} for {int(bad.sum()):,} combinations (first "
                f"{_where(bad, labels)}). It needs exactly one for each age, year and stratum."
            )
    return grid


def _where(bad: np.ndarray, labels: Mapping[str, Sequence[Hashable]]) -> str:
    first = {
        name: own[i] for (name, own), i in zip(labels.items(), np.argwhere(bad)[0], strict=True)
    }
    return ", ".join(f"{name} {plain(x)}" for name, x in first.items() if x not in ((), None))


def _typical(grid: np.ndarray, ages: np.ndarray, low: int = 70, high: int = 80) -> float:
    """The median between two ages, or NaN."""
    values = grid[:, (ages >= low) & (ages <= high)]
    return float(np.nanmedian(values)) if np.isfinite(values).any() else np.nan


def guessed_kind(grid: np.ndarray, ages: np.ndarray) -> str:
    """What values are that stand under sexes or years, with nothing to name them."""
    if np.nanmin(grid[:, 0]) > 0.5:
        return "survival" if np.nanmax(grid) <= 1 else "survivors"
    if np.nanmax(grid) > 1:
        return "rate"
    if (grid[:, -1] == 1).all():
        return "death"
    if np.diff(ages).max(initial=1) > 1:
        raise InputError(
            "Nothing says whether the life table holds rates, or probabilities of dying within an age "
            f"group, which are several times larger. Say which {_SAY}."
        )
    warn(
        "Nothing says what the life table's values are, so they are taken as hazards per year. If they are "
        f"probabilities of dying, old people's hazards are too low. Say which {_SAY}."
    )
    return "rate"


def _from_survivors(grid: np.ndarray, widths: np.ndarray) -> np.ndarray:
    logs = np.log(np.where(grid > 0, grid, np.nan))
    return np.asarray(-np.diff(logs, axis=1, append=np.nan) / widths)


def _spans_groups(
    dying: np.ndarray, ages: np.ndarray, widths: np.ndarray, heading: str, ranges: bool
) -> bool:
    """Whether probabilities are for whole age groups. At 75, no country's are near 0.1 in both ways."""
    old = _typical(dying, ages, 75, 75)
    named = heading[:1] in "n5" and heading[1:].lower() in ("qx", "px")
    if named or (ranges and not old < 0.055) or (old > 0.13 and widths[ages == 75].min() >= 5):
        return True
    raise InputError(
        f"The life table skips ages, so it is not clear whether {heading or 'a value'!r} is a probability "
        "for one year or for the whole age group. Say which with `span` of jaxsurv.life_table."
    )


def hazards(
    grid: np.ndarray, ages: np.ndarray, kind: str, heading: str, ranges: bool, span: str | None
) -> tuple[np.ndarray, np.ndarray, str]:
    """Hazards per year like `grid`, with the last known carried on; the place [strata, years] of the
    oldest age that has a positive one of its own; and what the values were taken for.

    `ranges` says whether the ages are written as such.
    """
    steps = np.diff(ages)
    widths, reading = np.append(steps, steps[-1:] if len(steps) else 1)[:, None], KINDS[kind]
    falling = not (np.diff(grid, axis=1) > 0).any()
    # Read as survival from birth, yearly probabilities would give a tenth of any human hazard.
    from_birth = falling and span is None and len(ages) > 10 and np.nanmin(grid[:, 0]) > 0.75
    if kind == "survival" and from_birth and _typical(_from_survivors(grid, widths), ages) > 0.013:
        if np.nanmin(grid[:, 0]) < 1:
            raise InputError(
                f"The life table's {heading or 'values'!r} falls as survival from birth does, but does not "
                "start at 1. Give the probability of surviving each year, or survival to each birthday."
            )
        kind, reading = "survivors", KINDS["survivors"]
    for bad in [grid < 0] + [grid > 1] * (kind in ("death", "survival")):
        if bad.any():
            raise InputError(
                f"The life table has the value {grid[bad][0]:g} at age "
                f"{ages[np.argwhere(bad)[0][1]]}, which "
                f"is out of range for {reading}. Is it per 1,000? Convert it, or say what it is {_SAY}."
            )
    if kind == "survivors":
        if not falling:
            raise InputError(f"The life table was read as {reading}, but that rises with age.")
        grid = _from_survivors(grid, widths)
    elif kind != "rate":
        dying = grid if kind == "death" else 1 - grid
        grouped = widths[ages < _LAST_UNBROKEN].max(initial=1) > 1 and span != "year"
        if grouped and (span == "group" or _spans_groups(dying, ages, widths, heading, ranges)):
            reading = reading.removeprefix("yearly ") + " within each age group"
        # The closing row, where all die, has no finite hazard.
        grid = -np.log1p(-np.where(dying < 1, dying, np.nan)) / (widths if grouped else 1)
    known = ~np.isnan(grid)
    unknown = ~known & (ages < _LAST_NEEDED)[:, None]
    if unknown[:, 0].any() or unknown[:, :-1].any():
        age = ages[np.argwhere(unknown)[0][1]]
        raise InputError(
            f"Read as {reading}, the life table has everyone die at age {age}. Say what it is {_SAY}."
        )
    last_known = np.maximum.accumulate(np.where(known, np.arange(len(ages))[:, None], 0), axis=1)
    real = np.where(known & ((grid > 0) | (ages < _LAST_NEEDED)[:, None]), last_known, 0).max(
        axis=1
    )
    return np.take_along_axis(grid, last_known, axis=1), real, reading


def check_plausible(
    rates: np.ndarray, ages: np.ndarray, reading: str, labels: Mapping[str, Sequence[Hashable]]
) -> None:
    """Refuse hazards that no people have, and warn of those that few do."""
    old, young = _typical(rates, ages), _typical(rates, ages, 30, 50)
    found = f"Read as {reading}, the life table gives a hazard of"
    remedy = "Is it per day, per 1,000, cumulative, or the opposite probability? "
    remedy += f"Convert it, or say what it is {_SAY}."
    usual = f"{found} {old:.3g} a year at ages 70 to 80, where about 0.05 is usual. {remedy}"
    if old > 0 and not 1e-3 < old < 1:
        raise InputError(usual)
    if (wild := (rates > 1.5) & (ages < _LAST_NEEDED)[:, None]).any():
        raise InputError(
            f"{found} {rates[wild][0]:.3g} a year for {_where(wild, labels)}. {remedy}"
        )
    if old > 0 and not 0.004 < old < 0.22:
        warn(usual)
    elif young > old > 0:
        warn(
            f"{found} {young:.3g} at ages 30 to 50, but only {old:.3g} at 70 to 80. Check its ages."
        )
    elif old > 0:
        ratio = np.median(rates[:, (ages >= 70) & (ages <= 80)], axis=1, keepdims=True) / old
        if (odd := (ratio > 20) | (ratio < 1 / 20)).any():
            where = _where(odd, {**labels, "age": [None]})
            warn(
                f"The life table's hazards for {where} are {ratio[odd][0]:.2g} times its usual "
                f"ones. Check them."
            )
