"""`missing="impute"`: complete the formulas' variables several times, analyse each table, and pool."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.compatible import Chain, FollowUp
from jaxsurv.analysis.pipeline.incomplete import MOST_LEVELS, Variable, as_columns, check_measured
from jaxsurv.analysis.pipeline.options import check_level, whole_number
from jaxsurv.analysis.pipeline.pooled_tables import mean_table, without_data
from jaxsurv.analysis.pipeline.pooling import combined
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
from jaxsurv.errors import Evidence, InputError, holding_warnings, warn
from jaxsurv.results.origins import blocks_of
from jaxsurv.results.plots.weights import BalancePlot, HistogramPlot
from jaxsurv.results.result import Result

Analysis = Callable[[pd.DataFrame, Mapping[str, Any]], Result]
"""A public function, of a table and its other arguments."""

OWN_IMPUTATIONS = "Analyse each of your own completed tables, and combine the results with pool."
FORMULAS = ("confounders", "covariates", "outcome_covariates", "censoring_covariates")
_AVERAGED = ("baseline", "balance", "weights", "groups")
# Smaller strata share their baseline hazards, up to a factor.
_ROWS_IN_A_STRATUM = 50
# A warning that rests on a test must come from this share of the imputed tables.
_AGREEING = 0.75
# With more rows, the diagnostics of each data set are computed at once, so that its arrays can go.
_MANY_ROWS = 20_000


def with_imputation(analyse: Analysis, frame: pd.DataFrame, given: Mapping[str, Any]) -> Result:
    """`analyse(frame, given)`, pooled over imputations if `given` asks for them."""
    if given.get("missing") != "impute":
        if "imputations" in given:
            raise InputError("`imputations` goes with `missing='impute'`.")
        return analyse(frame, given)
    for name in ("time_varying", "life_table", "offset", "subject"):
        if name in given and "covariates" in given:
            raise InputError(
                f"The imputation model of a regression cannot allow for `{name}`. {OWN_IMPUTATIONS}"
            )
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
    _pass_on(notes, max(gaps.values()) / usable.sum())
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


def _pass_on(notes: Sequence[list[str]], missing: float) -> None:
    """Give each of the imputed tables' warnings once, though their figures differ.

    Imputed values add noise that a test takes for data, so its warning must come from most tables, and
    still hold once the share of the values that was `missing` is discounted.
    """

    def kind(note: str) -> str:
        return note[:24] if isinstance(note, Evidence) else re.sub(r"[\d.,]+", "", note)

    def holds(note: str) -> bool:
        return not isinstance(note, Evidence) or note.strength**2 * (1 - missing) >= 1

    counts = Counter(x for own in notes for x in set(map(kind, filter(holds, own))))
    for name, note in {kind(x): x for own in reversed(notes) for x in reversed(own)}.items():
        if counts[name] >= (_AGREEING * len(notes) if isinstance(note, Evidence) else 1):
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
    table = without_data(result._table)
    for block in blocks_of(result._table):  # its plots refer to them too
        block.part.model = None
    return replace(result, _table=table, diagnostics=tables, _plots=plots)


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
    # Any values will do to fix the formulas' levels and knots.
    filled = people.assign(**{name: people[name].ffill().bfill() for name in names})
    recipes = [model_columns(model, filled)[1] for model in models]
    categorical = {
        x for each in recipes for x, known in each.categories.items() if known is not None
    }
    variables = {name: Variable.of(people[name], name in categorical) for name in names}
    draws = _chain(people, given, variables, recipes, exposure, strata).completions(seed)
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
        for model, recipe in zip(models, recipes, strict=True):
            if model.argument == "covariates":
                _check_same_columns(model, recipe, table[usable])
        yield table


def _check_same_columns(model: Formula, recipe: Recipe, table: pd.DataFrame) -> None:
    """Coefficients can be pooled only if they are of the same functions of the covariates."""
    own, fixed = model_columns(model, table)[0], recipe.columns(table)
    if own.shape != fixed.shape or not np.allclose(own, fixed, 1e-9, 0):
        raise InputError(
            "A term of `covariates` takes its knots or its centre from imputed values, so its "
            "coefficients cannot be pooled. State them as numbers, as in rcs(age, [40, 50, 60])."
        )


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
    """The sampler, with all that the analysis conditions on."""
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
        leaving = ends.codes == np.arange(min(len(ends.values), MOST_LEVELS))[:, None]
        # At the last time, the usual way to leave is what becomes of everyone else.
        last = time == time.max()
        leaving[leaving[:, last].sum(axis=1).argmax(), last] = False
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


def _censoring_strata(people: pd.DataFrame, given: Mapping[str, Any]) -> list[np.ndarray]:
    return [as_columns(people[x]) for x in as_list(given.get("censoring_strata")) if x in people]
