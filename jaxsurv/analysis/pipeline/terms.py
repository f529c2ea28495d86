"""The levels of a formula's terms, and the checks that a regression needs within them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.groups import Groups, check_horizon, follow_up_ends
from jaxsurv.analysis.pipeline.rows import CheckedRows
from jaxsurv.arguments import Terms
from jaxsurv.data.columns import Levels, joint_levels, levels
from jaxsurv.data.formulas.design import Design
from jaxsurv.data.formulas.formula import formula
from jaxsurv.errors import InputError, choice, counted, warn

# A level with fewer censored rows may end early by chance, and its other rows still say much.
FEWEST_CENSORED = 10
# The part of a measurement's extreme tenth whose fate is unknown, past which that is pointed out.
_UNKNOWN_SHARE = 0.2


class Term(NamedTuple):
    """Groups of rows that a term sets apart; `exact` if it fits each freely, as it does a category."""

    groups: Groups
    exact: bool


def _two_valued(values: np.ndarray) -> bool:
    if len(np.unique(values[:100])) > 2:
        return False
    return bool(((values == values.min()) | (values == values.max())).all())


def term_levels(design: Design, frame: pd.DataFrame, tails: bool = False) -> Iterator[Term]:
    """The levels of each term that has some. With `tails`, also each measurement's extreme tenths."""
    recipe = design.recipe
    uses, discrete = recipe.variable_columns, {}
    for name, known in recipe.categories.items():
        discrete[name] = known is not None or _two_valued(frame[name].to_numpy(float))
    for term, columns in recipe.terms.items():
        names = [name for name, own in uses.items() if set(own) & set(columns)]
        if names and all(discrete[name] for name in names):
            yield Term(Groups(joint_levels(frame, names), 0), True)
        elif len(columns) == 1 and _two_valued(design.raw[:, columns[0]]):
            yield Term(Groups(levels(pd.Series(design.raw[:, columns[0]], name=term)), 0), True)
    for name in (name for name, has_levels in discrete.items() if tails and not has_levels):
        values = frame[name].to_numpy(float)
        low, high = np.quantile(values, [0.1, 0.9], method="inverted_cdf")
        if low < high:
            codes = np.where(values <= low, 1, 2 * (values >= high))
            named = Levels(name, codes, ["the rest", f"{low:g} or less", f"{high:g} or more"])
            yield Term(Groups(named, 0), False)


def check_reach_of_terms(rows: CheckedRows, design: Design | None) -> None:
    """Refuse a horizon that a level of some term does not reach: its mean or risk is not in the data."""
    horizon, argument = rows.merged_at[-1], rows.horizon.argument
    for groups, exact in () if design is None else term_levels(design, rows.frame, tails=True):
        ends = follow_up_ends(groups, rows.time, rows.event)
        censored = np.bincount(groups.codes, rows.event == 0, len(groups))
        if exact:
            known = np.where(censored >= FEWEST_CENSORED, ends, np.inf)
            check_horizon(groups, known, horizon, argument, rows.time_name)
        for code in np.flatnonzero((ends < horizon) & (censored > 0)).tolist():
            if exact or _unknown_share(rows, groups.codes == code) > _UNKNOWN_SHARE:
                warn(
                    f"Follow-up in {groups.name(code)} ends at {ends[code]:.6g}, before "
                    f"`{argument}={horizon:.6g}`, so its part in the estimates rests on other rows. "
                    "Choose an earlier horizon, or merge that level with another."
                )


def _unknown_share(rows: CheckedRows, inside: np.ndarray) -> float:
    """About the Kaplan-Meier estimate at the end of some rows' follow-up; 0 if that is near the horizon."""
    time, event = rows.time[inside], rows.event[inside] != 0
    origin = 0 if rows.entry is None else rows.entry.min()
    if np.sum(~event) < FEWEST_CENSORED or time.max() - origin > 0.8 * (
        rows.merged_at[-1] - origin
    ):
        return 0
    return float(np.prod(1 - event[np.argsort(time)] / np.arange(len(time), 0, -1)))


def levels_without_events(
    design: Design, frame: pd.DataFrame, event: np.ndarray
) -> dict[str, np.ndarray]:
    """The levels without an `event` that the model fits freely, by name.

    Each has the direction [p] of the whitened coefficients that takes its hazard to 0 and leaves all
    other hazard ratios alone.
    """
    found = {}
    for groups, _ in term_levels(design, frame):
        for code in np.flatnonzero(np.bincount(groups.codes, event) == 0).tolist():
            whitened, outside = design.whiten(), 1.0 * (groups.codes != code)
            direction = outside @ whitened / len(outside)
            if np.allclose(whitened @ direction, outside - outside.mean(), atol=1e-6):
                found[groups.levels.label(code)] = direction
    return found


def check_log_time(time: np.ndarray, event: np.ndarray, column: str) -> None:
    """Refuse events at time 0 in a model of log time."""
    if count := int(np.sum((time <= 0) & (event != 0))):
        raise InputError(
            f"Column {column!r} is 0 for {counted(count, 'event')}, and the model is in log time. Give "
            "them a small positive time, such as half a day."
        )


def varying_columns(design: Design, wanted: Terms | None) -> list[int]:
    """The columns of the terms that `time_varying` names. A variable's name stands for its own term."""
    model, terms = formula("time_varying", wanted), design.recipe.terms
    found = []
    for term in [] if model is None else list(model.parsed)[1:]:
        name = f"C({term})" if f"C({term})" in terms and str(term) not in terms else str(term)
        found += terms[choice("time_varying", name, terms)]
    return sorted(set(found))
