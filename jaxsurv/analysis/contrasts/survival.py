"""Adjusted survival curves and restricted mean survival times."""

from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd

from jaxsurv.analysis.contrasts.comparison import Comparison, comparison, curve_times
from jaxsurv.analysis.contrasts.figures import difference_forest, survival_plot
from jaxsurv.analysis.contrasts.methods import (
    LEARNED_CAPABILITIES,
    LearnedOptions,
    MethodOptions,
    Methods,
    Setup,
)
from jaxsurv.analysis.contrasts.several import by_methods
from jaxsurv.analysis.pipeline.calling import analysis, capable_of
from jaxsurv.analysis.pipeline.curves import note_impossible_curve
from jaxsurv.analysis.pipeline.rows import (
    Horizon,
)
from jaxsurv.analysis.pipeline.summary import replicate_table, summarise
from jaxsurv.arguments import Column, Columns, Numbers, Terms
from jaxsurv.data.formulas.formula import formula
from jaxsurv.data.times import requested_times
from jaxsurv.estimators.nuisance.cohort import Target
from jaxsurv.results.plots.curves import CurvePlot
from jaxsurv.results.plots.forest import ForestPlot
from jaxsurv.results.result import Result
from jaxsurv.results.scales import IDENTITY, SURVIVAL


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
            "doubly_robust". A list, or
            "all", compares them in a table with a `method` column and in a forest plot. In Python, an
            `Adjustment` is a method of your own.

    Returns:
        The terms `rmst`, `difference` and `ratio`, by `group` and by `time` (tau). With three or
        more groups, the diagnostic "equality" tests that all are alike.

    Command:
        jaxsurv rmst gbsg.csv --time rfstime --event status --exposure hormon
            --confounders 'age + size + nodes' --tau 1826
    """
    horizon = Horizon("tau", requested_times(tau, "tau"))
    study = _comparison(data, options, time, event, exposure, confounders, horizon, method)
    return _analyse(study, "rmst", method, options, band=False, ratio=True)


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
    **options: Unpack[LearnedOptions],
) -> Result:
    """Survival curves in each exposure group, with their differences.

    Args:
        data, time, event, exposure, confounders, method: as in `rmst`.
        at: the times to report. By default the event times within every group's follow-up, thinned
            evenly to 100; `diagnostics["curves"]` and the plot have every step.
        band: add `band_low` and `band_high`, limits that hold at all those times of a curve at once.
        ratio: add the ratios of the curves.

    Returns:
        The terms `survival`, `difference` and, if asked for, `ratio`, by `group` and `time`.

    Command:
        jaxsurv survival-curves gbsg.csv --time rfstime --event status --exposure hormon
            --confounders 'age + nodes' --at 365,1826 --plot curves.png
    """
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
) -> Result:
    analyse = partial(_one_method, study, target, band, ratio)
    forest = partial(_forest, study, target)
    return by_methods(study, method, options, target, analyse, _subject(study, target), forest)


def _subject(study: Comparison, target: Target) -> str:
    if target == "survival":
        return f"Survival{study.by}"
    horizons = study.settings.duration(", ".join(f"{t:g}" for t in study.at), study.time_name)
    return f"Restricted mean survival time up to {horizons}{study.by}"


def _forest(study: Comparison, target: Target, table: pd.DataFrame) -> ForestPlot:
    return difference_forest(study, "RMST" if target == "rmst" else target, target == "rmst", table)


def _one_method(study: Comparison, target: Target, band: bool, ratio: bool, setup: Setup) -> Result:
    groups, method = study.groups, setup.method
    fitted = setup.fitted(study, area=target == "rmst")
    values = fitted.output.value[: len(study.at)]
    doubt = _impossible(values, study.at, target, setup.name)
    scale = IDENTITY if target == "rmst" else SURVIVAL
    blocks = groups.rows(target, study.positions, scale=scale, ratio=ratio, time=study.at)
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
        index = pd.Index(curves.time, name="time")
        tables["curves"] = partial(pd.DataFrame, curves.values, index, groups.levels.values)
        plots = {"curves": curves, **plots}
    if target == "rmst":
        plots["forest"] = _forest(study, target, table)
    return Result(
        table,
        f"{_subject(study, target)}, from {setup.phrase(study)}.",
        f"{study.sentence()} {fitted.note}{doubt}",
        method.source,
        {**study.diagnostics(), **tables, **fitted.diagnostics, **replicate_table(fitted, blocks)},
        plots,
        _hypotheses=study.hypotheses(fitted, study.positions),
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
    """The curves with their areas shaded, or with the limits in `table`."""
    if target == "rmst":
        title = f"{plot.title}: the area up to τ is the restricted mean"
        return replace(plot, title=title, tau=study.at[-1])
    prefix, kind = ("band", "simultaneous") if "band_low" in table else ("conf", "pointwise")
    own = table[table["term"] == "survival"]
    low, high = (
        own[f"{prefix}_{side}"].to_numpy().reshape(-1, len(study.at)).T for side in ("low", "high")
    )
    if not np.isfinite(low).any():
        return plot
    title = f"{plot.title}, with {100 * study.settings.level:g}% {kind} limits"
    return replace(plot, title=title, intervals=(study.at, low, high))
