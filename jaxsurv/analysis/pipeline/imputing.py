"""`missing="impute"`: complete the confounders several times, analyse each table, and pool."""

import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.fitting import evaluate
from jaxsurv.analysis.pipeline.options import check_level, whole_number
from jaxsurv.analysis.pipeline.pooled_tables import mean_table
from jaxsurv.analysis.pipeline.pooling import combined
from jaxsurv.analysis.pipeline.precision import working_precision
from jaxsurv.core.arrays import PyTree
from jaxsurv.core.tally import Tally, ratio
from jaxsurv.data.bucketing import current_padding
from jaxsurv.data.columns import (
    column_names,
    crossed_column,
    imputed_marker,
    levels,
    non_negative,
    numbers,
    require_column,
)
from jaxsurv.data.events import as_list
from jaxsurv.data.formulas.formula import Formula, formula, model_columns
from jaxsurv.data.sample import MAX_ROWS
from jaxsurv.errors import FitError, InputError, holding_warnings, warn
from jaxsurv.estimators.nuisance.imputation import Examinations, Imputation
from jaxsurv.results.plots.weights import BalancePlot, HistogramPlot
from jaxsurv.results.result import Result

Analysis = Callable[[pd.DataFrame, Mapping[str, Any]], Result]
"""A public function, of a table and its other arguments."""

FORMULAS = ("confounders", "outcome_covariates", "censoring_covariates")
_AVERAGED = ("baseline", "balance", "weights", "groups")
_MOST_LEVELS = 50
# With more rows, the diagnostics of each data set are computed at once, so that its arrays can go.
_MANY_ROWS = 20_000


def imputed_copy(imputer: Imputation, arrays: Examinations, seed: int, number: int) -> np.ndarray:
    """The values of completed data set `number`."""
    with working_precision("float64"):
        key = jax.random.key(seed, impl="threefry2x32")
        values, converged = evaluate(imputer, jax.random.fold_in(key, number), arrays)
    if not converged:
        raise FitError(
            "An imputation model did not converge. Use fewer covariates, or merge rare levels."
        )
    return values


def with_imputation(analyse: Analysis, frame: pd.DataFrame, given: Mapping[str, Any]) -> Result:
    """`analyse(frame, given)`, pooled over imputations if `given` asks for them."""
    if given.get("missing") != "impute":
        if "imputations" in given:
            raise InputError("`imputations` goes with `missing='impute'`.")
        return analyse(frame, given)
    count = whole_number("imputations", given.get("imputations", 20), 2, 1000)
    seed = whole_number("seed", given.get("seed", 0), 0, 2**32 - 1)
    given = {**given, "missing": "drop"}
    models = [x for name in FORMULAS if (x := formula(name, given.get(name)))]
    variables = {name: x.argument for x in models for name in x.variables(frame.columns)}
    for name, argument in variables.items():
        require_column(frame, name, argument)
    usable = _usable_rows(frame, given)
    gaps = {name: int(frame[name][usable].isna().sum()) for name in variables}
    gaps = {name: missing for name, missing in gaps.items() if missing}
    if not gaps:
        return analyse(frame, given)
    if given.get("counts") is not None:
        frame, usable = _spelt_out(frame, usable, given)
        given = {name: value for name, value in given.items() if name != "counts"}

    results: list[Result] = []
    with holding_warnings() as notes:
        for table in _completed(frame, usable, given, models, list(gaps), seed, count):
            result = analyse(table, given)
            results.append(_lightened(result) if results and len(frame) > _MANY_ROWS else result)
    # The same doubt comes from each data set, with slightly different figures.
    for note in {re.sub(r"[\d.,]+", "", x): x for x in reversed(notes)}.values():
        warn(note)
    first, level = results[0], check_level(given.get("level", 0.95))
    pooled = combined(results, level, [level] * count)
    averaged = {x: partial(_averaged, results, x) for x in _AVERAGED if x in first.diagnostics}
    kept = {x: first.diagnostics[x] for x in ("sample", "absent") if x in first.diagnostics}
    imputed = ", ".join(f"{name} ({missing:,})" for name, missing in gaps.items())
    return replace(
        pooled,
        inference=f"{first.inference} Missing values of {imputed} were imputed {count} times "
        f"(seed {seed}), and the results pooled.",
        diagnostics={**kept, **averaged, "imputed": gaps, **pooled.diagnostics},
    )


def _averaged(results: Sequence[Result], name: str) -> pd.DataFrame:
    return mean_table([each.diagnostics[name] for each in results])


def _lightened(result: Result) -> Result:
    """What pooling needs of a result that is not the first."""
    plots = dict(result._plots)
    for kind, plot in plots.items():
        if isinstance(plot, BalancePlot):
            plots[kind] = replace(plot, table=result.diagnostics["balance"].copy)
        elif isinstance(plot, HistogramPlot):
            plots[kind] = replace(plot, values=plot.values[:0].copy(), group=plot.group[:0].copy())
    tables = {name: result.diagnostics[name] for name in _AVERAGED if name in result.diagnostics}
    return replace(result, diagnostics=tables, _plots=plots)


def _usable_rows(frame: pd.DataFrame, given: Mapping[str, Any]) -> np.ndarray:
    """[n] the rows that lack nothing else. The analysis leaves out the others, and says so."""
    usable = np.ones(len(frame), bool)
    for argument in (
        "time",
        "event",
        "exposure",
        "entry",
        "weights",
        "counts",
        "subject",
        "cluster",
    ):
        for name in column_names(frame, given.get(argument)):
            require_column(frame, name, argument)
            usable &= frame[name].notna().to_numpy()
    if given.get("subject") is not None:
        people = frame[given["subject"]]
        usable &= ~people.isin(people[~usable]).to_numpy()
    return usable


def _spelt_out(
    frame: pd.DataFrame, usable: np.ndarray, given: Mapping[str, Any]
) -> tuple[pd.DataFrame, np.ndarray]:
    """A frequency table with a row for each subject, since their missing values need not be alike."""
    times = np.ones(len(frame))
    times[usable] = non_negative(frame[given["counts"]][usable], "A count must be 0 or more.")
    faulty = frame[given["counts"]].isna().any() or (times % 1).any() or times.sum() > MAX_ROWS
    if faulty or given.get("subject") is not None:
        raise InputError(
            "`missing='impute'` needs `counts` to be whole numbers, none of them missing, that add up "
            f"to {MAX_ROWS:,} at most; and no `subject` with them."
        )
    source = np.repeat(np.arange(len(frame)), times.astype(int))
    return frame.iloc[source], usable[source]


class _Variable(NamedTuple):
    """An incomplete column as numbers [n]. If it is discrete, they are codes into its `labels`."""

    values: np.ndarray
    labels: list[Hashable] | None

    @classmethod
    def of(cls, column: pd.Series, categorical: bool) -> "_Variable":
        seen, values = column.notna().to_numpy(), np.full(len(column), np.nan)
        coded = levels(column[seen])
        if len(coded.values) > 2 and not categorical:
            values[seen] = numbers(column[seen])
            return cls(values, None)
        if not 1 < len(coded.values) <= _MOST_LEVELS:
            raise InputError(
                f"Column {column.name!r} has {len(coded.values):,} different values; 2 to "
                f"{_MOST_LEVELS} categories can be imputed. Merge them, or leave it out."
            )
        values[seen] = coded.codes
        return cls(values, coded.values)

    def decoded(self, values: np.ndarray) -> np.ndarray:
        return values if self.labels is None else np.array(self.labels, object)[values.astype(int)]


def _completed(
    frame: pd.DataFrame,
    usable: np.ndarray,
    given: Mapping[str, Any],
    models: Sequence[Formula],
    names: list[str],
    seed: int,
    count: int,
) -> Iterator[pd.DataFrame]:
    """Copies of `frame` in which the `usable` rows have values of the columns `names`."""
    people, owner = _people(frame[usable], given, names)
    for name in names:
        if people[name].isna().all():
            raise InputError(f"Column {name!r} has no value to impute from. Leave it out.")
    # Any value will do to find the columns that do not depend on those with gaps.
    filled = people.assign(**{name: people[name].ffill().bfill() for name in names})
    context, categorical = _outcome_columns(people, given), set()
    for model in models:
        columns, recipe = model_columns(model, filled)
        unknown = [i for name in names for i in recipe.variable_columns.get(name, [])]
        context.append(np.delete(columns, unknown, axis=1))
        categorical |= {name for name, known in recipe.categories.items() if known is not None}
        # A complete variable may occur only beside an incomplete one.
        for name, own in recipe.variable_columns.items():
            if name not in names and set(own) <= set(unknown):
                context.append(_as_columns(people[name], name in categorical))
    variables = [_Variable.of(people[name], name in categorical) for name in names]
    imputer = Imputation(
        tuple(len(x.labels or ()) for x in variables), sweeps=1 if len(names) == 1 else 10
    )

    def padded(values: np.ndarray) -> PyTree:
        return np.pad(values, [(0, current_padding().length(len(values)) - len(values)), (0, 0)])[
            None
        ]

    arrays = Examinations(
        padded(np.column_stack([x.values for x in variables])),
        padded(np.ones((len(people), 1), bool))[..., 0],
        padded(np.column_stack(context).astype(float)),
    )
    absent = {name: usable & frame[name].isna().to_numpy() for name in names}
    for number in range(count):
        drawn, table = imputed_copy(imputer, arrays, seed, number)[0], frame.copy(deep=False)
        for name, variable, values in zip(names, variables, drawn.T, strict=True):
            column, rows = frame[name].copy(), absent[name]
            found = variable.decoded(values[owner[rows[usable]]])
            column = (
                column.astype(object)
                if variable.labels is None and column.dtype.kind == "O"
                else column
            )
            column.iloc[np.flatnonzero(rows)] = pd.array(found, dtype=column.dtype)
            table[name], table[imputed_marker(name)] = column.array, rows
        yield table


def _people(
    rows: pd.DataFrame, given: Mapping[str, Any], names: list[str]
) -> tuple[pd.DataFrame, np.ndarray]:
    """A row for each subject, and the subject [n] of each of the `rows`."""
    if given.get("subject") is None or given.get("time") is None:
        return rows.reset_index(drop=True), np.arange(len(rows))
    owner = levels(rows[given["subject"]]).codes
    order = np.argsort(numbers(rows[given["time"]]), kind="stable")
    by_subject = rows.iloc[order].groupby(owner[order])
    firsts = [*names, *as_list(given.get("entry"))]
    return by_subject.last().assign(**{x: by_subject[x].first() for x in firsts}), owner


def _as_columns(column: pd.Series, categorical: bool = True) -> np.ndarray:
    if not categorical:
        return numbers(column)[:, None]
    coded = levels(column)
    return coded.codes[:, None] == np.arange(1, min(len(coded.values), _MOST_LEVELS))


def _outcome_columns(people: pd.DataFrame, given: Mapping[str, Any]) -> list[np.ndarray]:
    """The exposure, and within it each way of leaving and its hazard (White and Royston 2009)."""
    exposures, member = column_names(people, given.get("exposure")), np.zeros((len(people), 0))
    if exposures:
        member = _as_columns(crossed_column(people, exposures, "exposure"))
    outcome = [np.zeros((len(people), 0))]
    if given.get("time") is not None and given.get("event") is not None:
        time, ends = numbers(people[given["time"]]), levels(people[given["event"]])
        entry = None if given.get("entry") is None else numbers(people[given["entry"]])
        tally = Tally.of(time, entry)
        at_risk = tally.at_risk(np.ones(len(time)))
        outcome.append(_as_columns(people[given["event"]]))
        for code in range(min(len(ends.values), _MOST_LEVELS)):
            steps = ratio(tally.sums(1.0 * (ends.codes == code)), np.maximum(at_risk, 1))
            outcome.append(tally.accrued(steps)[:, None])
    joined = np.column_stack(outcome)
    columns = [member, joined, *(joined * inside[:, None] for inside in member.T)]
    strata = [x for x in as_list(given.get("censoring_strata")) if x in people]
    columns += [_as_columns(people[name]) for name in strata]
    if given.get("weights") is not None:
        columns.append(numbers(people[given["weights"]])[:, None])
    return columns
