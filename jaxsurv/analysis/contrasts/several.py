"""One comparison by one method, or by several side by side."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from operator import getitem
from typing import cast

import pandas as pd

from jaxsurv.analysis.contrasts.methods import (
    CAPABILITIES,
    INCIDENCE_CAPABILITIES,
    LEARNED_CAPABILITIES,
    Adjustment,
    MethodOptions,
    Methods,
    Request,
    Setup,
    check_formulas,
    set_up,
)
from jaxsurv.analysis.contrasts.study import Comparison
from jaxsurv.analysis.pipeline.censoring import note_idle_ties
from jaxsurv.analysis.pipeline.fitting import start
from jaxsurv.analysis.pipeline.methods import Capabilities
from jaxsurv.errors import JaxsurvError, warn
from jaxsurv.estimators.nuisance.cohort import Target
from jaxsurv.results.plots.forest import ForestPlot
from jaxsurv.results.result import Result

# Rows that these do not reach answer another question than the one that was asked.
_CHANGES_THE_QUESTION = ("propensity", "truncate", "outcome_covariates")


def chosen_methods(
    study: Comparison, method: Methods, options: MethodOptions
) -> tuple[Capabilities, list[str], list[str]]:
    """The methods on offer, the names that `method` stands for, and the arguments that count."""
    offered = LEARNED_CAPABILITIES if options.keys() & {"learner", "penalty"} else CAPABILITIES
    offered = (INCIDENCE_CAPABILITIES if study.causes else offered).with_own(method)
    given = [name for name in options if name != "entry" or study.entry is not None]
    return offered, offered.chosen(method, given), given


def by_methods(
    study: Comparison,
    method: Methods,
    options: MethodOptions,
    target: Target,
    analyse: Callable[[Setup], Result],
    subject: str,
    forest: Callable[[pd.DataFrame], ForestPlot],
) -> Result:
    """The result of `analyse` for one `method`, or for several in one table with a `forest` of it."""
    offered, names, given = chosen_methods(study, method, options)
    methods = cast(Mapping[str, Adjustment], offered.methods)
    request = Request.of(target, study, options)
    if all(methods[name].censoring == "regression" for name in names):
        note_idle_ties(options)
    for name in names:
        check_formulas(name, methods[name], study)
    if len(names) == 1:
        result = analyse(set_up(names[0], methods[names[0]], request, study))
        if "forest" in result.plots or not study.in_subgroup:
            return result
        return replace(result, _plots={**result._plots, "forest": forest(result._table)})

    # Each method compiles in the background while the next is being traced.
    prepared, results, failures = {}, {}, {}
    for name in names:
        try:
            prepared[name] = set_up(name, methods[name], request, study)
            start(prepared[name].estimator, prepared[name].arrays, study.sample, study.settings)
        except JaxsurvError as error:
            failures[name] = error
    for name, each in prepared.items():
        try:
            results[name] = analyse(each)
        except JaxsurvError as error:
            failures[name] = error
    if not results:
        raise next(iter(failures.values()))
    absent = {name: str(error) for name, error in failures.items()}
    for name, reason in absent.items():
        warn(f"`method={name!r}` gave no result. {reason}")
    if method in ("all", ["all"]):
        absent |= {name: "It cannot use `entry`." for name in methods if name not in names}
    remarks = f" No result from {', '.join(absent)}; see the diagnostic 'absent'." * bool(absent)
    for argument in offered.specific:
        missed = [name for name in results if argument not in methods[name].takes]
        if missed and argument in given:
            remark = f"`{argument}` does not apply to the rows of {', '.join(missed)}."
            remarks += f" {remark}"
            if argument in _CHANGES_THE_QUESTION:
                warn(remark)
    table = _side_by_side(results)
    notes = dict.fromkeys(result.inference for result in results.values())
    each_note = " ".join(f"{name}: {result.inference}" for name, result in results.items())
    shown = max(results.values(), key=lambda result: "weights" in result.diagnostics).diagnostics
    baseline = {"baseline": partial(getitem, shown, "baseline")} if "baseline" in shown else {}
    return Result(
        table,
        f"{subject}, by {len(results)} methods, {study.adjustment(True, True)}.",
        (next(iter(notes)) if len(notes) == 1 else each_note) + remarks,
        "; ".join(dict.fromkeys(x.source for x in results.values() if x.source)),
        {**study.diagnostics(), **baseline, "methods": dict(results), "absent": absent},
        {"forest": forest(table)},
        _hypotheses=[
            each.labelled(method=name) for name, x in results.items() for each in x._hypotheses
        ],
    )


def _side_by_side(results: Mapping[str, Result]) -> pd.DataFrame:
    tables = [result._table.copy() for result in results.values()]
    for name, table in zip(results, tables, strict=True):
        table.insert(1, "method", name)
    terms = list(tables[0]["term"].unique())
    table = pd.concat(tables).sort_values(
        "term", key=lambda term: term.map(terms.index), kind="stable"
    )
    return table.reset_index(drop=True)
