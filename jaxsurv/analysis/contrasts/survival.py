"""Adjusted survival curves and restricted mean survival times."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd

from jaxsurv.analysis.contrasts.comparison import Comparison, comparison, curve_times
from jaxsurv.analysis.contrasts.methods import (
    CAPABILITIES,
    METHODS,
    MethodOptions,
    Prepared,
    Request,
    check_formulas,
    prepare,
)
from jaxsurv.analysis.pipeline.calling import analysis, capable_of
from jaxsurv.analysis.pipeline.censoring import suspects
from jaxsurv.analysis.pipeline.curves import note_impossible_curve
from jaxsurv.analysis.pipeline.fitting import fit, start
from jaxsurv.analysis.pipeline.rows import (
    Horizon,
)
from jaxsurv.analysis.pipeline.summary import replicate_table, summarise
from jaxsurv.arguments import Column, Numbers, Terms
from jaxsurv.data.formulas.formula import formula
from jaxsurv.data.times import requested_times
from jaxsurv.errors import JaxsurvError, warn
from jaxsurv.estimators.nuisance.cohort import Target
from jaxsurv.results.plots.curves import AtRisk, CurvePlot
from jaxsurv.results.plots.forest import ForestPlot
from jaxsurv.results.result import Result
from jaxsurv.results.scales import IDENTITY, SURVIVAL

# Rows that these do not reach answer another question than the one that was asked.
_CHANGES_THE_QUESTION = ("propensity", "truncate", "outcome_covariates")


@analysis
@capable_of(CAPABILITIES)
def rmst(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    tau: Numbers,
    exposure: Column | None = None,
    confounders: Terms | None = None,
    method: str | Sequence[str] = "ipw_km",
    **options: Unpack[MethodOptions],
) -> Result:
    """Restricted mean survival time in each exposure group, with differences and ratios.

    The RMST is the area under the survival curve up to `tau`: the mean time free of the event.

    Args:
        data: one row for each subject.
        time: the column of follow-up times.
        event: the column that is 1 for an event and 0 for censoring; see `cause` for other codings.
        tau: the horizon, or several, in the unit of `time` and within every group's follow-up.
        exposure: the column of groups; without it, one estimate for everyone.
        confounders: a formula such as "age + log(size) + C(grade)", or a list of columns.
        method: how to adjust. By weighting: "ipw_km", "ipw_cox" or "pooled_logistic". By a model of
            the outcome: "g_computation", "pseudo" or "ipcw". By both: "doubly_robust". A list, or
            "all", compares them in a table with a `method` column and in a forest plot.

    Returns:
        The terms `rmst`, `difference` and `ratio`, by `group` and by `time` (tau).

    Command:
        jaxsurv rmst gbsg.csv --time rfstime --event status --exposure hormon
            --confounders 'age + size + nodes' --tau 1826
    """
    horizon = Horizon("tau", requested_times(tau, "tau"))
    study = _comparison(data, options, time, event, exposure, confounders, horizon)
    return _analyse(study, "rmst", method, False, options)


@analysis
@capable_of(CAPABILITIES)
def survival_curves(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    exposure: Column | None = None,
    confounders: Terms | None = None,
    at: Numbers | None = None,
    method: str | Sequence[str] = "ipw_km",
    band: bool = False,
    **options: Unpack[MethodOptions],
) -> Result:
    """Survival curves in each exposure group, with their differences.

    Args:
        data, time, event, exposure, confounders, method: as in `rmst`.
        at: the times to report. By default the event times within every group's follow-up, thinned
            evenly to 100; `diagnostics["curves"]` and the plot have every step.
        band: add `band_low` and `band_high`, limits that hold at all those times of a curve at once.

    Returns:
        The terms `survival` and `difference`, by `group` and `time`.

    Command:
        jaxsurv survival-curves gbsg.csv --time rfstime --event status --exposure hormon
            --confounders 'age + nodes' --at 365,1826 --plot curves.png
    """
    study = _comparison(data, options, time, event, exposure, confounders, curve_times(at))
    return _analyse(study, "survival", method, band, options)


def _comparison(
    data: pd.DataFrame,
    options: MethodOptions,
    time: str,
    event: str,
    exposure: str | None,
    confounders: Terms | None,
    horizon: Horizon,
) -> Comparison:
    return comparison(
        data,
        options,
        time=time,
        event=event,
        exposure=exposure,
        confounders=confounders,
        horizon=horizon,
        formulas=[formula("outcome_covariates", options.get("outcome_covariates"))],
    )


def _analyse(
    study: Comparison,
    target: Target,
    method: str | Sequence[str],
    band: bool,
    options: MethodOptions,
) -> Result:
    given = [name for name in options if name != "entry" or study.entry is not None]
    names, request = CAPABILITIES.chosen(method, given), Request.of(target, study, options)
    for name in names:
        check_formulas(name, study)
    if len(names) == 1:
        return _one_method(study, names[0], prepare(names[0], request, study), target, band)

    # Each method compiles in the background while the next is being traced.
    prepared, results, failures = {}, {}, {}
    for name in names:
        try:
            prepared[name] = prepare(name, request, study)
            start(prepared[name].estimator, prepared[name].data, study.sample, study.settings)
        except JaxsurvError as error:
            failures[name] = error
    for name, each in prepared.items():
        try:
            results[name] = _one_method(study, name, each, target, band)
        except JaxsurvError as error:
            failures[name] = error
    if not results:
        raise next(iter(failures.values()))
    absent = {name: str(error) for name, error in failures.items()}
    for name, reason in absent.items():
        warn(f"`method={name!r}` gave no result. {reason}")
    if method in ("all", ["all"]):
        absent |= {name: "It cannot use `entry`." for name in METHODS if name not in names}
    unreached = {
        argument: missed
        for argument in CAPABILITIES.specific
        if argument in given
        and (missed := [x for x in results if argument not in METHODS[x].takes])
    }
    return _side_by_side(study, results, target, absent, unreached)


def _subject(study: Comparison, target: Target) -> str:
    if target == "survival":
        return f"Survival{study.by}"
    horizons = study.settings.duration(", ".join(f"{t:g}" for t in study.at), study.time_name)
    return f"Restricted mean survival time up to {horizons}{study.by}"


def _one_method(
    study: Comparison, name: str, prepared: Prepared, target: Target, band: bool
) -> Result:
    groups, sample, method = study.groups, study.sample, METHODS[name]
    estimator, data, loss, explain = prepared
    check = None
    if method.loss == "curves":
        check = loss.curve_check(suspects(study.confounders), groups, area=target == "rmst")
    elif method.loss == "regression":
        check = loss.regression_check(suspects(study.outcome_covariates, groups))
    fitted = fit(estimator, data, sample, study.settings, explain=explain, strata=groups.codes)
    if check:
        check(fitted)
    values = fitted.output.value[: len(study.at)]
    doubt = _impossible(values, study.at, target, name)
    scale = IDENTITY if target == "rmst" else SURVIVAL
    blocks = groups.rows(
        target, study.positions, scale=scale, ratio=target == "rmst", time=study.at
    )
    table = summarise(fitted, blocks, band=band)

    details = fitted.output.details
    tables, plots = study.weight_diagnostics(fitted)
    tables |= study.loss_diagnostics(loss)
    if target == "survival" and "survival" not in details:
        details = {"time": study.at, "survival": values}
    if "survival" in details:
        curves = _curve_plot(study, details, table, target, method.steps)
        index = pd.Index(curves.time, name="time")
        tables["curves"] = partial(pd.DataFrame, curves.values, index, groups.levels.values)
        plots = {"curves": curves, **plots}
    if target == "rmst":
        plots["forest"] = _forest_plot(study, table, target)
    adjustment = study.adjustment(
        "propensity" in method.takes, "outcome_covariates" in method.takes
    )
    return Result(
        table,
        f"{_subject(study, target)}, from {method.phrase}, {adjustment}{loss.phrase}.",
        f"{study.sentence()} {fitted.note}{doubt}",
        method.source,
        {**study.diagnostics(), **tables, **fitted.diagnostics, **replicate_table(fitted, blocks)},
        plots,
    )


def _impossible(values: np.ndarray, at: np.ndarray, target: Target, name: str) -> str:
    """A sentence if the `values` [T, G] fit no survival curve; a warning too if they are far off."""
    if target == "rmst":  # the mean of the curve between one horizon and the next
        values = np.diff(values, axis=0, prepend=0) / np.diff(at, prepend=0)[:, None]
    return note_impossible_curve(
        values, f"The curve of `method={name!r}`", "That of `method='ipw_km'` cannot."
    )


def _side_by_side(
    study: Comparison,
    results: Mapping[str, Result],
    target: Target,
    absent: Mapping[str, str],
    unreached: Mapping[str, list[str]],
) -> Result:
    """One table, with why the `absent` methods are, and the methods that each argument has not reached."""
    remarks = f" No result from {', '.join(absent)}; see the diagnostic 'absent'." * bool(absent)
    for argument, names in unreached.items():
        remark = f"`{argument}` does not apply to the rows of {', '.join(names)}."
        remarks += f" {remark}"
        if argument in _CHANGES_THE_QUESTION:
            warn(remark)
    tables = [result._table.copy() for result in results.values()]
    for name, table in zip(results, tables, strict=True):
        table.insert(1, "method", name)
    terms = list(tables[0]["term"].unique())
    table = pd.concat(tables).sort_values(
        "term", key=lambda term: term.map(terms.index), kind="stable"
    )
    table = table.reset_index(drop=True)
    notes = dict.fromkeys(result.inference for result in results.values())
    return Result(
        table,
        f"{_subject(study, target)}, by {len(results)} methods, {study.adjustment(True, True)}.",
        (
            next(iter(notes))
            if len(notes) == 1
            else " ".join(f"{name}: {result.inference}" for name, result in results.items())
        )
        + remarks,
        "; ".join(result.source for result in results.values()),
        {**study.diagnostics(), "methods": dict(results), "absent": dict(absent)},
        {"forest": _forest_plot(study, table, target)},
    )


def _forest_plot(study: Comparison, table: pd.DataFrame, target: Target) -> ForestPlot:
    """The differences at the last horizon, or the estimates themselves if there is one group."""
    groups, compared = study.groups, len(study.groups) > 1
    wanted = table["term"].to_numpy() == ("difference" if compared else target)
    rows = table.take(np.flatnonzero(wanted & (table["time"].to_numpy() == study.at[-1])))
    parts = [rows["method"].tolist()] if "method" in rows else []
    if compared and (len(groups) > 2 or not parts):
        label_of = dict(zip(groups.levels.values, groups.labels, strict=True))
        parts.append([label_of[value] for value in rows["group"].tolist()])
    labels = [", ".join(words) for words in zip(*parts, strict=True)] or ["All"]
    unit = study.settings.time_unit or study.time_name
    what = f"RMST ({unit})" if target == "rmst" else "survival"
    when = study.settings.duration(f"{study.at[-1]:g}", study.time_name)
    against = f"Difference from {groups.labels[groups.reference]} in {what}"
    until = "Up to" if target == "rmst" else "At"
    title = f"{until} {when}, with {100 * study.settings.level:g}% intervals"
    return ForestPlot(rows, labels, title, against if compared else what)


def _curve_plot(
    study: Comparison,
    details: Mapping[str, np.ndarray],
    table: pd.DataFrame,
    target: Target,
    steps: bool,
) -> CurvePlot:
    # Spare slots repeat the last time.
    keep = np.diff(details["time"], prepend=-1) > 0
    time = np.append(0, details["time"][keep])
    values = np.vstack([np.ones(len(study.groups)), details["survival"][keep]])
    adjusted = study.outcome_covariates or study.propensity is not None
    title = "Adjusted survival" if adjusted else "Survival"
    intervals = None
    if target == "survival":
        prefix, kind = ("band", "simultaneous") if "band_low" in table else ("conf", "pointwise")
        own = table[table["term"] == "survival"]
        low, high = (
            own[f"{prefix}_{side}"].to_numpy().reshape(-1, len(study.at)).T
            for side in ("low", "high")
        )
        if np.isfinite(low).any():
            intervals = (study.at, low, high)
            title += f", with {100 * study.settings.level:g}% {kind} limits"
    else:
        title += ": the area up to τ is the restricted mean"
    return CurvePlot(
        time,
        values,
        study.groups.labels,
        study.ends if steps else np.full(len(study.groups), time[-1]),
        title,
        study.settings.time_label(study.time_name),
        "Probability of being event-free",
        AtRisk(study.time, study.entry, study.groups.codes),
        tau=study.at[-1] if target == "rmst" else None,
        intervals=intervals,
        steps=steps,
    )
