"""What the g-formula and weighting share: their tables of person-periods, events and horizons."""

from dataclasses import dataclass
from typing import Literal

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.analysis.longitudinal.periods import Periods
from jaxsurv.analysis.pipeline.fitting import Explanation
from jaxsurv.analysis.pipeline.options import Settings, whole_number
from jaxsurv.arguments import Numbers
from jaxsurv.core.arrays import PyTree
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.protocols import Estimator, cost_of
from jaxsurv.core.solver import Solution
from jaxsurv.data.columns import refuse, require_column
from jaxsurv.data.events import as_list, one_cause
from jaxsurv.data.sample import as_frame
from jaxsurv.data.subjects.histories import indicator
from jaxsurv.errors import InputError
from jaxsurv.estimators.longitudinal.g_formula import Panel
from jaxsurv.estimators.longitudinal.sequential_trials import SequentialTrials

EventTime = Literal["end", "middle"]
# The share of its period that is lived before an event, and how to say so.
EVENT_TIMES: dict[EventTime, tuple[float, str]] = {
    "end": (1.0, " The period of an event counts as lived in full."),
    "middle": (0.5, " Events count as falling in the middle of their period."),
}


@dataclass(frozen=True)
class Flat:
    """The estimator with its values side by side, [S, G, k], in the order of their names."""

    estimator: Estimator

    @property
    def cost(self) -> int:
        return cost_of(self.estimator)

    def __call__(self, data: PyTree, weight: Array) -> Estimate:
        return _side_by_side(self.estimator(data, weight))

    def quick_influence(self, data: PyTree, weight: Array) -> tuple[Estimate, Array] | None:
        """Those of sequential trials."""
        quick = isinstance(self.estimator, SequentialTrials) and self.estimator.named_influence(
            data, weight
        )
        if not quick:
            return None
        values = jax.numpy.concatenate(jax.tree.leaves(quick[1]), axis=-2)
        return _side_by_side(quick[0]), values.reshape(-1, len(weight))


def _side_by_side(output: Estimate) -> Estimate:
    flat = jax.numpy.concatenate(jax.tree.leaves(output.value), axis=-1)
    return output._replace(value=flat, details={**output.details, "named": output.value})


def data_sets(data: object, imputation: str | None) -> list[pd.DataFrame]:
    """One table, or each of several imputed ones."""
    frames = [
        as_frame(each) for each in (data if isinstance(data, list | tuple) and data else [data])
    ]
    if imputation is None:
        return frames
    if len(frames) > 1:
        raise InputError("Give a list of tables or `imputation`, not both.")
    require_column(frames[0], imputation, "imputation")
    refuse(frames[0][imputation], frames[0][imputation].isna(), "is missing", "Number every row.")
    return [each for _, each in frames[0].groupby(imputation, observed=True)]


def event_codes(
    frame: pd.DataFrame, event: str, competing_event: str | None, periods: Periods, chosen: Settings
) -> np.ndarray:
    """[rows] as a `Panel` has them. Where the column `competing_event` is 1, `event` may be missing."""
    column, other = frame[event], np.zeros(len(frame), bool)
    if competing_event is not None:
        require_column(frame, competing_event, "competing_event")
        marks = frame[competing_event]
        refuse(marks, marks.isna() & (periods.period >= 0), "is missing", "Fill it in with 0 or 1.")
        other = indicator(marks.fillna(0))
    known = column.notna().to_numpy()
    refuse(
        column,
        ~known & ~other & (periods.period >= 0),
        "is missing",
        "End a subject's rows where it is last known, or mark a competing event in `competing_event`.",
    )
    codes = np.zeros(len(column), "int32")
    codes[known] = one_cause(column[known], chosen.cause, chosen.censored)[0]
    refuse(
        column,
        other & (codes == 1),
        "has the event in the period of a competing one",
        "Keep the first.",
    )
    codes[other] = 2
    periods.check_events(codes)
    # Of several censoring codes, those seen only in last rows end follow-up during the period.
    going_on = (
        pd.Series(periods.period).groupby(periods.subjects.codes).transform("max") > periods.period
    )
    quiet = column[known & going_on.to_numpy()].unique()
    codes[known & (codes == 0) & ~column.isin(quiet).to_numpy() & bool(len(quiet))] = 3
    return codes


def horizons_of(tau: Numbers | None, panel: Panel) -> tuple[int, ...]:
    """The checked `tau`; by default the longest follow-up."""
    longest = panel.followed.shape[1]
    given = [int(x) if isinstance(x, float) and x.is_integer() else x for x in as_list(tau)]
    return tuple(sorted({whole_number("tau", x, 1, longest) for x in given or [longest]}))


def explanation(terms: list[str]) -> Explanation:
    """What to say if a model with those `terms` fails."""

    def explain(solution: Solution) -> str:
        size = np.abs(solution.direction)
        if len(size) % (len(terms) + 1) == 0 and terms:
            worst = terms[int(size.reshape(-1, len(terms) + 1)[:, 1:].max(axis=0).argmax())]
            return (
                f"The term {worst!r} may predict it perfectly. Leave that out, or merge categories."
            )
        return "Try a simpler formula or another kind."

    return explain
