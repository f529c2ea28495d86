"""`by=`: one analysis in each subgroup, gathered into one result."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.groups import MAX_GROUPS
from jaxsurv.analysis.pipeline.imputing import FORMULAS, Analysis
from jaxsurv.data.columns import Levels, column_names, crossed_column, levels
from jaxsurv.data.formulas.design import informative
from jaxsurv.data.formulas.formula import formula, model_columns
from jaxsurv.data.identifiers import shared_people
from jaxsurv.data.sample import select
from jaxsurv.errors import BadValueError, InputError, JaxsurvError, holding_warnings, listing, warn
from jaxsurv.results.origins import blocks_of, relocate
from jaxsurv.results.plots.canvas import Plot
from jaxsurv.results.plots.forest import ForestPlot
from jaxsurv.results.result import Result

_STACKED = ("baseline", "groups", "balance", "weights", "imputation")


def within_subgroups(
    analyse: Analysis,
    frame: pd.DataFrame,
    given: Mapping[str, Any],
    compares: bool,
    called: str = "by",
) -> Result:
    """`analyse(frame, given)`, in each subgroup if `given` has `by`. One that fails is left out.

    An analysis that `compares` groups gets the same `reference` in all. Messages have `by` as `called`.
    """
    names = column_names(frame, given.get("by"))
    if not names:
        return analyse(frame, given)
    for argument in ("exposure", "group", "time", "event"):
        if shared := set(names) & set(column_names(frame, given.get(argument))):
            raise InputError(
                f"Column {shared.pop()!r} is the `{argument}`, so it cannot be in `{called}`."
            )
    missing = "raise" if given.get("missing") == "raise" else "drop"
    known = select(frame, {called: names, "subject": given.get("subject")}, missing=missing).used
    frame = frame[known]
    coded = levels(crossed_column(frame, names, called))
    if not 1 < len(coded.values) <= MAX_GROUPS:
        raise InputError(
            f"`{called}` needs 2 to {MAX_GROUPS} subgroups, and {coded.name!r} has {len(coded.values):,}. "
            "If it is a measurement, cut it into groups."
        )
    if given.get("subject") is not None and (
        pd.Series(coded.codes).groupby(frame[given["subject"]].to_numpy()).nunique().max() > 1
    ):
        raise InputError(
            f"Some subjects have more than one value of {coded.name!r}, which is in `{called}`."
        )

    given, results, failures = _fixed(frame, given, names, compares), {}, {}
    reduced, said = {}, {}
    for code in range(len(coded.values)):
        with holding_warnings() as notes:
            try:
                rows = frame[coded.codes == code]
                reduced[code] = _reduced_formulas(rows, given)
                own = {name: x for name, x in (given | reduced[code]).items() if x is not None}
                if "covariates" in given.keys() - own.keys():
                    raise InputError("Every term of `covariates` is constant there.")
                results[code] = _comparable(analyse(rows, own), frame, rows, given)
                relocate(results[code]._table, np.flatnonzero(known)[coded.codes == code])
            except BadValueError:
                raise
            except JaxsurvError as error:
                failures[code] = error
        said[code] = dict.fromkeys(notes)
    for code, own_notes in said.items():
        for note in own_notes:
            everywhere = all(note in each for each in said.values())
            warn(note if everywhere else f"Where {coded.label(code)}: {note}")
    if not results:
        raise type(failures[0])(f"No subgroup has a result. Where {coded.label(0)}: {failures[0]}")
    for code, failure in failures.items():
        warn(f"There is no result where {coded.label(code)}. {failure}")
    absent = {coded.label(code): str(x) for code, x in failures.items()}
    found = _gathered(results, coded, absent, reduced)
    people = None if "cluster" in given else shared_people(frame, coded.codes)
    return found if people is None else _of_same_people(found, people, known)


def _of_same_people(result: Result, people: np.ndarray, known: np.ndarray) -> Result:
    """Subgroups that are several endpoints, say, are dependent. `people` labels the `known` rows."""
    labels = np.zeros(len(known))
    labels[known] = people
    for subjects in {x for block in blocks_of(result._table) for x in block.part.subjects}:
        subjects.cluster = labels[subjects.place]
    return replace(
        result,
        inference=f"{result.inference} The subgroups hold the same people, so a test of interaction "
        "needs their identifier as `cluster`.",
        _hypotheses=[x._replace(shared=True) for x in result._hypotheses],
    )


def _reduced_formulas(rows: pd.DataFrame, given: Mapping[str, Any]) -> dict[str, str | None]:
    """The formulas that lose a term in these rows, because it is constant or collinear there."""
    models = [model for name in FORMULAS if (model := formula(name, given.get(name)))]
    rests = {model: informative(model, rows) for model in models}
    return {
        model.argument: rest.text if rest else None
        for model, rest in rests.items()
        if rest != model
    }


def _comparable(
    result: Result, frame: pd.DataFrame, rows: pd.DataFrame, given: Mapping[str, Any]
) -> Result:
    """The result without the hypotheses of coefficients that mean something else in other subgroups."""
    if (model := formula("covariates", given.get("covariates"))) is None:
        return result
    variables = model.variables(frame.columns)
    # A variable that the analysis makes itself, such as `elapsed`, is the same in every subgroup.
    made = {name: lambda x: np.arange(len(x)) % 7.0 for name in variables if name not in frame}
    frame, rows = (x.assign(**made)[variables].dropna() for x in (frame, rows))
    own = informative(model, rows) or model
    with holding_warnings():
        (raw, recipe), whole = model_columns(own, rows), model_columns(model, frame)[1]
    common = dict(zip(whole.names, whole.columns(rows).T, strict=True))
    same = [
        name in common and np.allclose(column, common[name], 1e-9, 0)
        for name, column in zip(recipe.names, raw.T, strict=True)
    ]
    moved = [
        name
        for name, columns in recipe.variable_columns.items()
        if not all(same[x] for x in columns)
        or (recipe.categories.get(name) or [None])[0] != (whole.categories.get(name) or [None])[0]
    ]
    # Beside a product, a main effect holds where the other variable is 0 or at its reference.
    for term, columns in whole.terms.items():
        parts = [name for name, used in whole.variable_columns.items() if set(used) & set(columns)]
        if len(parts) > 1 and (term not in recipe.terms or set(parts) & set(moved)):
            moved += [x for x in parts if x not in moved and x in recipe.variable_columns]
    if moved:
        warn(
            f"The coefficients of {listing(moved)} depend on each subgroup's own knots, centres, "
            "reference levels or products, so they cannot be compared. State those in the formula."
        )
    unlike = {recipe.names[x] for name in moved for x in recipe.variable_columns[name]}
    names = set(recipe.names) - unlike
    kept = [x for x in result._hypotheses if x.index_columns["term"] in names]
    return replace(result, _hypotheses=kept)


def _fixed(
    frame: pd.DataFrame, given: Mapping[str, Any], names: list[str], compares: bool
) -> dict[str, Any]:
    """The arguments with one reference for all, and without the terms that a subgroup holds constant."""
    fixed = dict(given)
    for argument in FORMULAS:
        model = formula(argument, given.get(argument))
        if model and set(names) & set(model.variables(frame.columns)):
            rest = model.without(names)
            if rest is None and argument == "covariates":
                raise InputError("`covariates` needs a term that is not in `by`.")
            fixed[argument] = rest.text if rest else None
    exposures = column_names(frame, given.get("exposure"))
    if compares and exposures and given.get("reference") is None:
        found = levels(crossed_column(frame, exposures, "exposure").dropna()).values
        fixed["reference"] = found[0] if found else None
    return {name: value for name, value in fixed.items() if value is not None}


def _stacked(tables: Mapping[Hashable, pd.DataFrame], place: int) -> pd.DataFrame:
    table = pd.concat(tables.values(), ignore_index=True)
    table.insert(place, "subgroup", [value for value, x in tables.items() for _ in range(len(x))])
    return table


def _stacked_diagnostic(results: Mapping[Hashable, Result], name: str) -> pd.DataFrame:
    having = {value: x for value, x in results.items() if name in x.diagnostics}
    return _stacked({value: x.diagnostics[name] for value, x in having.items()}, 0)


def _gathered(
    results: Mapping[int, Result],
    coded: Levels,
    absent: Mapping[str, str],
    reduced: Mapping[int, Mapping[str, str | None]],
) -> Result:
    by_value = {coded.values[code]: result for code, result in results.items()}
    by_label = {coded.label(code): result for code, result in results.items()}
    whole = [x for code, x in results.items() if not reduced[code]] or [*results.values()][:1]
    first = whole[0]
    table = _stacked({value: x._table for value, x in by_value.items()}, 1)
    plots = _forest(by_value, by_label)
    for label, result in by_label.items():
        for kind in [x for x in ("curves", "bounds", "balance") if x in result.plots][:1]:
            plot: Any = result._plots[kind]
            titled = (
                replace(plot, title=f"{plot.title}\n{label}") if hasattr(plot, "title") else plot
            )
            plots[f"{kind}, {label}"] = titled
    notes = [f"Where {label}: {x.inference}" for label, x in by_label.items()]
    notes += [
        f"Where {coded.label(code)}, `{argument}` is {text or 'empty'}, as its other terms add "
        "nothing there."
        for code in results
        for argument, text in reduced[code].items()
    ]
    notes += [f"No result where {label}; see the diagnostic 'absent'." for label in absent]
    if "forest" in first.plots and "forest" not in plots:
        notes.append("Give `at`, so that the subgroups can be compared at the same times.")
    tables = {
        name: partial(_stacked_diagnostic, by_value, name)
        for name in _STACKED
        if any(name in x.diagnostics for x in results.values())
    }
    differ = any(x.description != first.description for x in whole)
    subject = first.description.partition(": ")[0] if differ else first.description
    return Result(
        table,
        f"{subject.removesuffix('.')}, within subgroups of {coded.name}.",
        " ".join(notes),
        first.source,
        {**tables, "subgroups": by_value, **({"absent": dict(absent)} if absent else {})},
        plots,
        _hypotheses=[
            each.labelled(subgroup=value) for value, x in by_value.items() for each in x._hypotheses
        ],
    )


def _forest(by_value: Mapping[Hashable, Result], by_label: Mapping[str, Result]) -> dict[str, Plot]:
    """The subgroups' forests as one, if they show the same thing."""
    parts = [
        x for each in by_label.values() if isinstance(x := each._plots.get("forest"), ForestPlot)
    ]
    titles = [each.title.removesuffix(" (pooled)") for each in parts]
    if len(parts) < len(by_label) or len(set(titles)) > 1:
        return {}
    alone = len({label for each in parts for label in each.labels}) == 1
    labels = [
        where if alone else f"{where}: {label}"
        for where, each in zip(by_label, parts, strict=True)
        for label in each.labels
    ]
    table = _stacked({value: x.table for value, x in zip(by_value, parts, strict=True)}, 1)
    return {"forest": replace(parts[0], table=table, labels=labels)}
