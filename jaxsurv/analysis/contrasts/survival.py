"""Adjusted survival curves and restricted mean survival times."""

from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd

from jaxsurv.analysis.contrasts.comparison import comparison, curve_times
from jaxsurv.analysis.contrasts.figures import difference_forest, survival_plot, with_intervals
from jaxsurv.analysis.contrasts.methods import (
    LEARNED_CAPABILITIES,
    LearnedOptions,
    MethodOptions,
    Methods,
    Setup,
)
from jaxsurv.analysis.contrasts.several import by_methods
from jaxsurv.analysis.contrasts.strata import standardised
from jaxsurv.analysis.contrasts.study import Comparison
from jaxsurv.analysis.pipeline.calling import analysis, capable_of
from jaxsurv.analysis.pipeline.curves import note_impossible_curve
from jaxsurv.analysis.pipeline.fitting import Fitted
from jaxsurv.analysis.pipeline.rows import (
    Horizon,
)
from jaxsurv.analysis.pipeline.summary import replicate_table, summarise
from jaxsurv.arguments import Column, Columns, Numbers, Terms
from jaxsurv.data.formulas.formula import formula
from jaxsurv.data.times import one_time, requested_times
from jaxsurv.errors import InputError
from jaxsurv.estimators.nuisance.cohort import Target
from jaxsurv.results.plots.curves import CurvePlot
from jaxsurv.results.plots.forest import ForestPlot
from jaxsurv.results.plots.lines import LinesPlot
from jaxsurv.results.result import Result
from jaxsurv.results.scales import IDENTITY, SURVIVAL

_MOST_LISTED = 8


@analysis
@capable_of(LEARNED_CAPABILITIES)
def rmst(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    tau: Numbers,
    exposure: Columns | None = None,
    confounders: Terms | None = None,
    method: Methods = "ipw_km",
    strata: Columns | None = None,
    start: float | None = None,
    band: bool = False,
    **options: Unpack[LearnedOptions],
) -> Result:
    """Restricted mean survival time in each exposure group, with differences and ratios.

    The RMST is the area under the survival curve up to `tau`: the mean time free of the event.

    Args:
        data: one row for each subject.
        time: the column of follow-up times.
        event: the column that is 1 for an event and 0 for censoring; see `cause` for other codings.
        tau: the horizon, or several, in the unit of `time` and within every group's follow-up.
        exposure: the column of groups, or several, whose combinations are the groups. Without it, one
            estimate for everyone.
        confounders: a formula such as "age + log(size) + C(grade)", or a list of columns.
        method: how to adjust. By weighting: "ipw_km", "ipw_cox" or "pooled_logistic". By a model of
            the outcome: "g_computation", "flexible_parametric", "pseudo" or "ipcw". By both:
            "doubly_robust". A list, or "all", compares them in a table with a `method` column and in a
            forest plot. In Python, an `Adjustment` is a method of your own.
        strata: columns such as a trial's stratification factors. Each group's curves in their combinations
            are averaged, in proportion to the strata's sizes.
        start: give the area in the window from this time to `tau`. Those who had the event earlier count
            as 0, unlike with `landmark`.
        band: add `band_low` and `band_high`, a simultaneous confidence band over the values of `tau`.

    Returns:
        The terms `rmst`, `difference` and `ratio`, by `group` and by `time` (tau). With three or
        more groups, the diagnostic "equality" tests that all are alike. With three or more horizons,
        the plot "horizons" shows the difference as a curve.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> call = dict(time="rfstime", event="status", exposure="hormon", confounders="age")
        >>> result = jaxsurv.rmst(gbsg, **call, tau=1826)
        >>> result.summary()[["term", "group", "estimate"]].round(1)
                 term  group  estimate
        0        rmst      0    1263.0
        1        rmst      1    1415.6
        2  difference      1     152.6
        3       ratio      1       1.1

    Command:
        jaxsurv rmst gbsg.csv --time rfstime --event status --exposure hormon
            --confounders 'age + size + nodes' --tau 1826
    """
    times = requested_times(tau, "tau")
    if opens := start is not None and one_time(start, "start", zero=True):
        if opens >= times[0]:
            raise InputError(f"`start={opens:g}` must come before `tau={times[0]:g}`.")
        times = np.append(opens, times)
    data, confounders, options = standardised(data, strata, confounders, options)
    study = _comparison(
        data, options, time, event, exposure, confounders, Horizon("tau", times), method
    )
    return _analyse(study, "rmst", method, options, band=band, ratio=True, window=bool(opens))


@analysis
@capable_of(LEARNED_CAPABILITIES)
def survival_curves(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    exposure: Columns | None = None,
    confounders: Terms | None = None,
    at: Numbers | None = None,
    method: Methods = "ipw_km",
    band: bool = False,
    ratio: bool = False,
    strata: Columns | None = None,
    **options: Unpack[LearnedOptions],
) -> Result:
    """Survival curves in each exposure group, with their differences.

    Args:
        data, time, event, exposure, confounders, method, strata: as in `rmst`.
        at: the times to report. By default the event times within every group's follow-up, thinned
            evenly to 100; `diagnostics["curves"]` and the plot have every step.
        band: add `band_low` and `band_high`, confidence limits that hold at all those times of a curve
            at once.
        ratio: add the ratios of the curves.

    Returns:
        The terms `survival`, `difference` and, if asked for, `ratio`, by `group` and `time`.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> call = dict(time="rfstime", event="status", exposure="hormon", confounders="age")
        >>> result = jaxsurv.survival_curves(gbsg, **call, at=1826)
        >>> result.summary()[["term", "group", "estimate"]].round(3)
                 term  group  estimate
        0    survival      0     0.422
        1    survival      1     0.591
        2  difference      1     0.169

    Command:
        jaxsurv survival-curves gbsg.csv --time rfstime --event status --exposure hormon
            --confounders 'age + nodes' --at 365,1826 --plot curves.png
    """
    data, confounders, options = standardised(data, strata, confounders, options)
    study = _comparison(data, options, time, event, exposure, confounders, curve_times(at), method)
    return _analyse(study, "survival", method, options, band=band, ratio=ratio)


def _comparison(
    data: pd.DataFrame,
    options: MethodOptions,
    time: str,
    event: str,
    exposure: Columns | None,
    confounders: Terms | None,
    horizon: Horizon,
    method: Methods,
) -> Comparison:
    return comparison(
        data,
        options,
        time=time,
        event=event,
        exposure=exposure,
        confounders=confounders,
        horizon=horizon,
        method=method,
        formulas=[formula("outcome_covariates", options.get("outcome_covariates"))],
    )


def _analyse(
    study: Comparison,
    target: Target,
    method: Methods,
    options: MethodOptions,
    *,
    band: bool,
    ratio: bool,
    window: bool = False,
) -> Result:
    """With `window`, the first horizon is where the areas start."""
    analyse = partial(_one_method, study, target, band, ratio, window)
    subject, forest = _subject(study, target, window), partial(_forest, study, target, window)
    return by_methods(study, method, options, target, analyse, subject, forest)


def _subject(study: Comparison, target: Target, window: bool) -> str:
    if target == "survival":
        return f"Survival{study.by}"
    ends = [f"{t:g}" for t in study.at[window:]]
    listed = ", ".join(ends) if len(ends) <= _MOST_LISTED else f"{ends[0]}, ..., {ends[-1]}"
    opening = f"from {study.at[0]:g} " * window
    horizons = study.settings.duration(listed, study.time_name)
    return f"Restricted mean survival time {opening}up to {horizons}{study.by}"


def _forest(study: Comparison, target: Target, window: bool, table: pd.DataFrame) -> ForestPlot:
    what = f"RMST{f' from {study.at[0]:g}' * window}" if target == "rmst" else target
    return difference_forest(study, what, target == "rmst", table)


def _in_window(study: Comparison, fitted: Fitted) -> tuple[Comparison, Fitted]:
    """The areas from the first horizon to each of the others."""
    picks = np.eye(len(fitted.value))[study.positions]
    later = replace(study, at=study.at[1:], merged_at=study.merged_at[1:])
    return later, fitted.transformed((picks[1:] - picks[0]).reshape(-1, len(fitted.value)))


def _horizons_plot(study: Comparison, table: pd.DataFrame) -> LinesPlot:
    """The differences, or one group's RMST, against the horizon."""
    compared, settings = len(study.groups) > 1, study.settings
    rows = table[table["term"] == ("difference" if compared else "rmst")]
    kind = "simultaneous band" if "band_low" in rows else "pointwise confidence intervals"
    if "band_low" in rows:
        rows = rows.assign(conf_low=rows["band_low"], conf_high=rows["band_high"])
    what = (
        f"RMST difference from {study.groups.labels[study.groups.reference]}"
        if compared
        else "RMST"
    )
    axis = settings.time_label(study.time_name)
    return LinesPlot(
        rows,
        "time",
        ["group"] * (len(study.groups) > 2),
        f"RMST by horizon, with {100 * settings.level:g}% {kind}",
        axis.replace("Time", "Time horizon", 1),
        axis.replace("Time", what, 1),
        0 if compared else None,
    )


def _one_method(
    study: Comparison, target: Target, band: bool, ratio: bool, window: bool, setup: Setup
) -> Result:
    groups, method = study.groups, setup.method
    fitted = setup.fitted(study, area=target == "rmst")
    values = fitted.output.value[: len(study.at)]
    doubt = _impossible(values, study.at, target, setup.name)
    scale = IDENTITY if target == "rmst" else SURVIVAL
    shown, fitted = _in_window(study, fitted) if window else (study, fitted)
    blocks = groups.rows(target, shown.positions, scale=scale, ratio=ratio, time=shown.at)
    table = summarise(fitted, blocks, band=band)

    details = fitted.output.details
    tables, plots = study.weight_diagnostics(details)
    tables |= study.censoring_diagnostics(setup.censoring)
    if target == "survival" and "survival" not in details:
        details = {"time": study.at, "survival": values}
    if "survival" in details:
        curves = _annotated(
            study,
            survival_plot(study, details, method.steps and not setup.learning),
            table,
            target,
        )
        if window:
            curves = replace(
                curves,
                title=curves.title.replace("up to τ", f"from {study.at[0]:g} to τ"),
                start=study.at[0],
            )
        index = pd.Index(curves.time, name="time")
        tables["curves"] = partial(pd.DataFrame, curves.values, index, groups.levels.values)
        plots = {"curves": curves, **plots}
    if target == "rmst":
        plots["forest"] = _forest(study, target, window, table)
        plots |= {"horizons": _horizons_plot(study, table)} if len(shown.at) > 2 else {}
    return Result(
        table,
        f"{_subject(study, target, window)}, from {setup.phrase(study)}.",
        f"{study.sentence()} {fitted.note}{doubt}",
        method.source,
        {**study.diagnostics(), **tables, **fitted.diagnostics, **replicate_table(fitted, blocks)},
        plots,
        _hypotheses=shown.hypotheses(fitted, shown.positions),
    )


def _impossible(values: np.ndarray, at: np.ndarray, target: Target, name: str) -> str:
    """A sentence if the `values` [T, G] fit no survival curve; a warning too if they are far off."""
    if target == "rmst":  # the mean of the curve between one horizon and the next
        values = np.diff(values, axis=0, prepend=0) / np.diff(at, prepend=0)[:, None]
    return note_impossible_curve(
        values, f"The curve of `method={name!r}`", "That of `method='ipw_km'` cannot."
    )


def _annotated(
    study: Comparison, plot: CurvePlot, table: pd.DataFrame, target: Target
) -> CurvePlot:
    """The curves with their areas shaded, or with the confidence limits in `table`."""
    if target == "rmst":
        title = f"{plot.title}: the area up to τ is the restricted mean"
        return replace(plot, title=title, tau=study.at[-1])
    return with_intervals(study, plot, table)
