"""How few subjects a finding rests on (Broderick, Giordano and Meager 2020)."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv.errors import FitError, InputError
from jaxsurv.results.dependence import influence_of, modelled_blocks
from jaxsurv.results.origins import Block, Origin, index_columns
from jaxsurv.results.ratios import logged_origin

_MOST_SHARE = 0.5


def _shifts(ranked: np.ndarray) -> np.ndarray:
    """About how far an estimate moves as the units with these influence values go, one after another."""
    count = len(ranked)
    moves = np.cumsum(ranked) * count / np.maximum(count - np.arange(1, count + 1), 1)
    return np.asarray(moves[: max(int(_MOST_SHARE * count), 1)])


def expected_removals(shift: float, count: int) -> float:
    """The units to remove for a `shift` in standard errors, if their influence values were normal."""
    normal = -special.ndtri((np.arange(count) + 0.5) / count)
    reached = np.flatnonzero(_shifts(normal / (np.linalg.norm(normal) or 1)) >= shift)
    return float(reached[0] + 1) if len(reached) else np.nan


def _fewest(changes: Callable[[int], bool], guess: int, most: int) -> int | None:
    """The count at which `changes` begins to hold, by bisection from a guess."""
    low, high = 0, min(max(guess, 1), most)
    while high and not changes(high):
        if high == most:
            return None
        low, high = high, min(2 * high, most)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if changes(middle) else (middle, high)
    return high or None


def _one_change(
    block: Block, origin: Origin, values: np.ndarray, row: pd.Series, level: float, change: str
) -> dict[str, object]:
    model = block.part.require("fragility")
    # The rows of one subject go together. A cluster that the user named is not a subject.
    unit = model.people()
    values, gap = np.bincount(unit, values), row["estimate"] - origin.null
    significant, side = row["p_value"] < 1 - level, np.sign(gap) or 1
    order = np.argsort(
        -side * values if change == "sign" or significant else side * values, kind="stable"
    )
    z = -special.ndtri(max(row["p_value"], 1e-300) / 2)
    needed = z if change == "sign" else abs(z - special.ndtri((1 + level) / 2))
    spread = np.linalg.norm(values)
    predicted = np.sum(_shifts(np.abs(values[order]) / spread) < needed) + 1

    @cache
    def refit(count: int, test: bool) -> tuple[float, float]:
        rows = np.isin(unit, order[:count])
        if not origin.exponential:
            return model.without(rows, origin, test)
        logarithm, p_value = model.without(rows, logged_origin(origin), test)
        return float(np.exp(logarithm)), p_value

    def changes(count: int) -> bool:
        """A fit that fails ends the search too, and is not reported as a change."""
        try:
            estimate, p_value = refit(count, change != "sign")
        except FitError:
            return True
        crossed = side * (estimate - origin.null) < 0
        if change == "sign":
            return bool(crossed)
        return bool(not p_value < 1 - level or crossed) if significant else p_value < 1 - level

    found = {"change": change, "removed": np.nan, "share": np.nan}
    found |= {"expected": expected_removals(needed, len(values))}
    found |= {"estimate": np.nan, "p_value": np.nan, "rows": []}
    count = _fewest(changes, int(predicted), int(_MOST_SHARE * len(values)))
    with suppress(FitError):
        if count is not None:
            estimate, p_value = refit(count, True)
            first = np.unique(unit, return_index=True)[1][order[:count]]
            found |= {"removed": count, "share": count / len(values), "estimate": estimate}
            found |= {"p_value": p_value, "rows": model.names()[first].tolist()}
    return found


def tested_rows(table: pd.DataFrame) -> np.ndarray:
    """The positions of the contrasts and coefficients."""
    tested = table["p_value"].notna() & (table["term"] != "Intercept")
    return np.flatnonzero(tested.to_numpy())


def fragility_table(table: pd.DataFrame, level: float, rows: np.ndarray) -> pd.DataFrame:
    """See `Result.fragility`. `rows` are positions in the summary."""
    found, index = {}, index_columns(table).to_dict("records")
    for block in modelled_blocks(table, "fragility"):
        wanted = np.flatnonzero(np.isin(block.rows, rows) & np.isin(block.rows, tested_rows(table)))
        for place, values in zip(
            wanted, influence_of(block)[wanted] if len(wanted) else (), strict=True
        ):
            row, origin = block.rows[place], block.origins[place]
            for change in ("sign", "significance") if np.isfinite(values).all() else ():
                own = _one_change(block, origin, values, table.iloc[row], level, change)
                found[row, change] = {**index[row], **own}
    if not found:
        raise InputError(
            "Fragility is for a contrast or a coefficient with a p-value, and there is none."
        )
    return pd.DataFrame([found[key] for key in sorted(found)])
