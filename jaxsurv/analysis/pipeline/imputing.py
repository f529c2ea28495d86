"""`missing="impute"`: complete the confounders several times, analyse each table, and pool."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.compatible import Chain, FollowUp
from jaxsurv.analysis.pipeline.fitting import evaluate
from jaxsurv.analysis.pipeline.incomplete import MOST_LEVELS, Variable, as_columns, check_measured
from jaxsurv.analysis.pipeline.options import check_level, whole_number
from jaxsurv.analysis.pipeline.pooled_tables import mean_table
from jaxsurv.analysis.pipeline.pooling import combined
from jaxsurv.analysis.pipeline.precision import working_precision
from jaxsurv.core.arrays import PyTree
from jaxsurv.core.tally import Tally, ratio
from jaxsurv.data.bucketing import current_padding
from jaxsurv.data.columns import (
    Levels,
    column_names,
    crossed_column,
    imputed_marker,
    levels,
    non_negative,
    numbers,
    require_column,
)
from jaxsurv.data.events import as_list
from jaxsurv.data.formulas.formula import Formula, Recipe, formula, model_columns
from jaxsurv.data.sample import MAX_ROWS
from jaxsurv.errors import Evidence, FitError, InputError, holding_warnings, warn
from jaxsurv.estimators.nuisance.imputation import Examinations, Imputation
from jaxsurv.results.plots.weights import BalancePlot, HistogramPlot
from jaxsurv.results.result import Result

Analysis = Callable[[pd.DataFrame, Mapping[str, Any]], Result]
"""A public function, of a table and its other arguments."""

FORMULAS = ("confounders", "outcome_covariates", "censoring_covariates")
_AVERAGED = ("baseline", "balance", "weights", "groups")
# Smaller strata share their baseline hazards, up to a factor.
_ROWS_IN_A_STRATUM = 50
# A warning that rests on a test must come from this share of the imputed tables.
_AGREEING = 0.75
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
    tables, notes = _completed(frame, usable, given, models, list(gaps), seed), []
    for _ in range(count):
        with holding_warnings() as own:
            result = analyse(next(tables), given)
        results.append(_lightened(result) if results and len(frame) > _MANY_ROWS else result)
        notes.append(own)
    _pass_on(notes)
    first, level = results[0], check_level(given.get("level", 0.95))
    pooled = combined(results, level, [level] * count)
    averaged = {x: partial(_averaged, results, x) for x in _AVERAGED if x in first.diagnostics}
    kept = {x: first.diagnostics[x] for x in ("sample", "absent") if x in first.diagnostics}
    imputed = ", ".join(f"{name} ({missing:,})" for name, missing in gaps.items())
    how = "by chained equations"
    if _needs_compatibility(given, models, list(gaps)):
        how = "by substantive-model-compatible chained equations"
    return replace(
        pooled,
        inference=f"{first.inference} Missing values of {imputed} were imputed {count} times "
        f"{how} (seed {seed}), and the results pooled.",
        diagnostics={**kept, **averaged, "imputed": gaps, **pooled.diagnostics},
    )


def _pass_on(notes: Sequence[list[str]]) -> None:
    """Give each of the imputed tables' warnings once, though their figures differ.

    Imputed values add noise that a test takes for data, so its warning must come from most tables.
    """

    def kind(note: str) -> str:
        return note[:24] if isinstance(note, Evidence) else re.sub(r"[\d.,]+", "", note)

    counts = Counter(x for own in notes for x in set(map(kind, own)))
    for name, note in {kind(x): x for own in reversed(notes) for x in reversed(own)}.items():
        if not isinstance(note, Evidence) or counts[name] >= _AGREEING * len(notes):
            warn(str(note))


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
        "strata",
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


def _completed(
    frame: pd.DataFrame,
    usable: np.ndarray,
    given: Mapping[str, Any],
    models: Sequence[Formula],
    names: list[str],
    seed: int,
) -> Iterator[pd.DataFrame]:
    """Copies of `frame`, without end, in which the `usable` rows have values of the columns `names`."""
    people, owner = _people(frame[usable], given, names)
    exposure, strata, ends = (_crossed(people, given, x) for x in ("exposure", "strata", "event"))
    for name in names:
        check_measured(people[name], exposure, [x for x in (strata, ends) if x])
    # Any value will do to find the columns that do not depend on those with gaps.
    filled = people.assign(**{name: people[name].ffill().bfill() for name in names})
    designs = [model_columns(model, filled) for model in models]
    categorical = {
        x for _, recipe in designs for x, known in recipe.categories.items() if known is not None
    }
    variables = {name: Variable.of(people[name], name in categorical) for name in names}
    if _needs_compatibility(given, models, names):
        recipes = [recipe for _, recipe in designs]
        draws = _chain(people, given, variables, recipes, exposure, strata).completions(seed)
    else:
        draws = _chained_equations(people, given, variables, designs, seed)
    absent = {name: usable & frame[name].isna().to_numpy() for name in names}
    for drawn in draws:
        table = frame.copy(deep=False)
        for (name, variable), values in zip(variables.items(), drawn.T, strict=True):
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


def _needs_compatibility(
    given: Mapping[str, Any], models: Sequence[Formula], names: list[str]
) -> bool:
    """Whether the analysis holds more than chained equations in linear terms would respect."""
    linear = all(model.is_linear_in(name) for model in models for name in names)
    return not linear or bool(as_list(given.get("strata")))


def _crossed(people: pd.DataFrame, given: Mapping[str, Any], argument: str) -> Levels | None:
    names = column_names(people, given.get(argument))
    return levels(crossed_column(people, names, argument)) if names else None


def _chain(
    people: pd.DataFrame,
    given: Mapping[str, Any],
    variables: Mapping[str, Variable],
    recipes: Sequence[Recipe],
    exposure: Levels | None,
    strata: Levels | None,
) -> Chain:
    """The sampler for formulas with squares or products, and for strata."""
    group = np.zeros(len(people), int) if exposure is None else exposure.codes
    fixed = [np.zeros((len(people), 0)), *_censoring_strata(people, given)]
    fixed += [as_columns(people[name], False) for name in as_list(given.get("entry"))]
    baselines = group
    if strata is not None:
        fixed.append(as_columns(pd.Series(strata.codes)))
        if len(people) >= _ROWS_IN_A_STRATUM * len(strata.values):
            baselines = np.unique(strata.codes * (group.max() + 1) + group, return_inverse=True)[1]
    # A variable that occurs only in products still predicts the others by itself.
    used = {name: known for recipe in recipes for name, known in recipe.categories.items()}
    complete = [name for name in used if name not in variables]
    fixed += [as_columns(people[x], used[x] is not None) for x in complete]
    weight = np.ones(len(people))
    if given.get("weights") is not None:
        weight = non_negative(people[given["weights"]], "A weight must be 0 or more.")
    follow_up = None
    if given.get("time") is not None and given.get("event") is not None:
        time, ends = numbers(people[given["time"]]), levels(people[given["event"]])
        entry = None if given.get("entry") is None else numbers(people[given["entry"]])
        # At the last time everyone leaves, whatever their covariates.
        leaving = (ends.codes == np.arange(min(len(ends.values), MOST_LEVELS))[:, None]) & (
            time < time.max()
        )
        follow_up = FollowUp(time, entry, leaving, baselines)
    return Chain(
        people[list(used)],
        variables,
        recipes,
        np.column_stack(fixed).astype(float),
        group,
        weight / (weight.mean() or 1),
        follow_up,
    )


def _chained_equations(
    people: pd.DataFrame,
    given: Mapping[str, Any],
    variables: Mapping[str, Variable],
    designs: Sequence[tuple[np.ndarray, Recipe]],
    seed: int,
) -> Iterator[np.ndarray]:
    """The variables' values [n, V], without end, by predictive mean matching and logistic models."""
    context = _outcome_columns(people, given) + _censoring_strata(people, given)
    context += [as_columns(people[name], False) for name in as_list(given.get("weights"))]
    for columns, recipe in designs:
        unknown = [i for name in variables for i in recipe.variable_columns.get(name, [])]
        context.append(np.delete(columns, unknown, axis=1))
    imputer = Imputation(
        tuple(len(x.labels or ()) for x in variables.values()),
        sweeps=1 if len(variables) == 1 else 10,
    )

    def padded(values: np.ndarray) -> PyTree:
        return np.pad(values, [(0, current_padding().length(len(values)) - len(values)), (0, 0)])[
            None
        ]

    arrays = Examinations(
        padded(np.column_stack([x.values for x in variables.values()])),
        padded(np.ones((len(people), 1), bool))[..., 0],
        padded(np.column_stack(context).astype(float)),
    )
    for number in itertools.count():
        yield imputed_copy(imputer, arrays, seed, number)[0, : len(people)]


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


def _outcome_columns(people: pd.DataFrame, given: Mapping[str, Any]) -> list[np.ndarray]:
    """The exposure, and within it each way of leaving and its hazard (White and Royston 2009)."""
    exposures, member = column_names(people, given.get("exposure")), np.zeros((len(people), 0))
    if exposures:
        member = as_columns(crossed_column(people, exposures, "exposure"))
    outcome = [np.zeros((len(people), 0))]
    if given.get("time") is not None and given.get("event") is not None:
        time, ends = numbers(people[given["time"]]), levels(people[given["event"]])
        entry = None if given.get("entry") is None else numbers(people[given["entry"]])
        tally = Tally.of(time, entry)
        at_risk = tally.at_risk(np.ones(len(time)))
        outcome.append(as_columns(people[given["event"]]))
        for code in range(min(len(ends.values), MOST_LEVELS)):
            steps = ratio(tally.sums(1.0 * (ends.codes == code)), np.maximum(at_risk, 1))
            outcome.append(tally.accrued(steps)[:, None])
    joined = np.column_stack(outcome)
    return [member, joined, *(joined * inside[:, None] for inside in member.T)]


def _censoring_strata(people: pd.DataFrame, given: Mapping[str, Any]) -> list[np.ndarray]:
    return [as_columns(people[x]) for x in as_list(given.get("censoring_strata")) if x in people]
