"""Medians and other quantiles of adjusted curves, with confidence limits from the curves' own."""

from dataclasses import replace
from functools import partial
from typing import Unpack, cast

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv.analysis.contrasts.comparison import comparison, whole_follow_up
from jaxsurv.analysis.contrasts.crossings import Inversion
from jaxsurv.analysis.contrasts.figures import forest_plot, incidence_plots, survival_plot
from jaxsurv.analysis.contrasts.methods import (
    CAPABILITIES,
    UNLEARNED_INCIDENCE,
    IncidenceOptions,
    MethodOptions,
    Methods,
    Setup,
)
from jaxsurv.analysis.contrasts.several import by_methods, chosen_methods
from jaxsurv.analysis.contrasts.study import Comparison
from jaxsurv.analysis.pipeline.calling import analysis, capable_of
from jaxsurv.analysis.pipeline.groups import check_entries
from jaxsurv.analysis.pipeline.hypotheses import hypothesis
from jaxsurv.analysis.pipeline.rows import Coding
from jaxsurv.analysis.pipeline.summary import Rows
from jaxsurv.arguments import Column, Columns, Numbers, Terms
from jaxsurv.data.events import one_cause
from jaxsurv.data.formulas.formula import formula
from jaxsurv.errors import InputError, plain, warn
from jaxsurv.inference.intervals import p_from_limits
from jaxsurv.inference.joint import Hypothesis
from jaxsurv.results.plots.forest import ForestPlot
from jaxsurv.results.result import Result

MAX_PROBABILITIES = 20
# The methods whose curve in one group does not rest on how long the others are followed.
_GROUP_BY_GROUP = ("ipw_km", "ipw_cox", "g_computation", "aalen_johansen")
_FEWEST_AT_RISK = 10


@analysis
@capable_of(CAPABILITIES)
def survival_quantiles(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    exposure: Columns | None = None,
    confounders: Terms | None = None,
    probabilities: Numbers = 0.5,
    method: Methods = "ipw_km",
    tau: float | None = None,
    **options: Unpack[MethodOptions],
) -> Result:
    """The median survival time in each group, or other quantiles, with their differences.

    A quantile's confidence limits are the times at which the curve's own limits reach its height
    (Brookmeyer and Crowley 1982). A difference's are put together from those, with the correlation of
    the two curves (Zou and Donner 2008). A quantile that is not reached is NaN, and a limit that is not
    is inf.

    Args:
        data, time, event, exposure, confounders, method: as in `rmst`.
        probabilities: of having had the event: 0.25 asks when a quarter have.
        tau: the last time to look at. By default a curve's end; but for a method or a censoring model
            that needs every group followed, the last time at which each has 10 at risk.

    Returns:
        The terms `quantile` and `difference`, by `group` and `probability`. `std_error` is the
        interval's width over that of a normal one.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> call = dict(time="rfstime", event="status")
        >>> result = jaxsurv.survival_quantiles(gbsg, **call, probabilities=[0.25, 0.5])
        >>> result.summary()[["probability", "estimate"]].round(2)
           probability  estimate
        0         0.25     727.0
        1         0.50    1807.0

    Command:
        jaxsurv survival-quantiles gbsg.csv --time rfstime --event status --exposure hormon
            --confounders 'age + nodes' --probabilities 0.25
    """
    columns = (time, event, exposure, confounders)
    return _quantiles(data, options, *columns, probabilities, method, tau, "event")


@analysis
@capable_of(UNLEARNED_INCIDENCE)
def incidence_quantiles(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    probabilities: Numbers,
    exposure: Columns | None = None,
    confounders: Terms | None = None,
    method: Methods = "aalen_johansen",
    tau: float | None = None,
    **options: Unpack[IncidenceOptions],
) -> Result:
    """The time at which the cumulative incidence of one `cause` reaches a probability, by group.

    The other arguments and the result are as in `survival_quantiles` (Peng and Fine 2007).

    Args:
        probabilities: of having had that event, with the other causes competing.
        method: as in `cumulative_incidence`.

    Example:
        >>> mgus = jaxsurv.load_dataset("mgus2")
        >>> call = dict(time="time", event="cause", cause=1)
        >>> result = jaxsurv.incidence_quantiles(mgus, **call, probabilities=0.05)
        >>> result.summary()[["term", "estimate"]].round(0)
               term  estimate
        0  quantile      90.0

    Command:
        jaxsurv incidence-quantiles mgus2.csv --time time --event cause --cause 1
            --exposure male --probabilities 0.05
    """
    columns = (time, event, exposure, confounders)
    return _quantiles(
        data, cast(MethodOptions, options), *columns, probabilities, method, tau, "each_cause"
    )


def _quantiles(
    data: pd.DataFrame,
    options: MethodOptions,
    time: str,
    event: str,
    exposure: Columns | None,
    confounders: Terms | None,
    probabilities: Numbers,
    method: Methods,
    tau: float | None,
    coding: Coding,
) -> Result:
    wanted = _probabilities(probabilities)
    study = comparison(
        data,
        options,
        time=time,
        event=event,
        exposure=exposure,
        confounders=confounders,
        horizon=whole_follow_up(tau),
        formulas=[formula("outcome_covariates", options.get("outcome_covariates"))],
        coding=coding,
    )
    study = _with_end(study, chosen_methods(study, method, options)[1], tau)
    what = "Median survival time" if list(wanted) == [0.5] else "Quantiles of survival time"
    if study.causes:
        cause = one_cause(study.frame[event], study.settings.cause, study.settings.censored)[1]
        what = f"Quantiles of the cumulative incidence of cause {plain(cause)}"
    subject, forest = what + study.by, partial(_forest, study, what)
    analyse = partial(_one_method, study, wanted, subject, what)
    return by_methods(study, method, options, "survival", analyse, subject, forest)


def _probabilities(given: Numbers) -> np.ndarray:
    try:
        wanted = np.unique(np.asarray(given, float))
    except (TypeError, ValueError):
        wanted = np.array([np.nan])
    if not 0 < len(wanted) <= MAX_PROBABILITIES or not ((wanted > 0) & (wanted < 1)).all():
        raise InputError(
            f"`probabilities` must be 1 to {MAX_PROBABILITIES} numbers between 0 and 1, not {given!r}."
        )
    return wanted


def _with_end(study: Comparison, methods: list[str], tau: float | None) -> Comparison:
    """The study with as many horizons as one pass of the search reads, all at the search's end."""
    groups, end = study.groups, study.merged_at[-1]
    binding = study.settings.models_censoring or not set(methods) <= set(_GROUP_BY_GROUP)
    if binding and tau is None:
        times = [
            np.sort(study.time[(groups.codes == code) & study.matched])
            for code in range(len(groups))
        ]
        end = min(end, *(own[-min(_FEWEST_AT_RISK, (len(own) + 1) // 2)] for own in times))
    resampled = study.settings.variance in ("bootstrap", "jackknife")
    at = np.full(100 if resampled or len(groups) > 15 else 16, end)
    study = replace(study, at=at, merged_at=at, horizon=study.horizon._replace(binding=binding))
    study.check_size(len(groups) * max(len(study.causes), 1))
    if binding:
        study.check_reach(groups, 0.0)
    elif study.entry is not None:
        check_entries(groups, study.time, study.entry, study.event, (0.0, end))
    return study


def _forest(study: Comparison, what: str, table: pd.DataFrame) -> ForestPlot:
    groups, unit = study.groups, study.settings.time_unit or study.time_name
    if len(groups) == 1:
        return forest_plot(study, table, what, f"Time ({unit})")
    against = f"Difference from {groups.labels[groups.reference]} ({unit})"
    return forest_plot(study, table[table["term"] == "difference"], what, against)


def _one_method(
    study: Comparison, wanted: np.ndarray, subject: str, what: str, setup: Setup
) -> Result:
    groups, search = study.groups, Inversion(study, setup)
    found = search.solve(1 - wanted)
    normal, rows, hypotheses, unreached = special.ndtri((1 + study.settings.level) / 2), [], [], []
    for probability, (estimate, low, high) in zip(wanted.tolist(), found, strict=True):
        spread = _spread(low, high, normal)
        for code in range(len(groups)):
            index = groups.index("quantile", code, probability=probability)
            rows.append(_row(index, estimate[code], spread[code], low[code], high[code], np.nan))
            if np.isnan(estimate[code]):
                unreached.append(
                    f"The {probability:g} quantile of {groups.name(code)} is not reached by time "
                    f"{search.ends[code]:g}."
                )
        if len(groups) > 1:
            heights = _heights(study, search, estimate)
            step = search.resolution(estimate)
            rows += _differences(
                study, probability, heights, (estimate, low, high), normal, step.max()
            )
            # Among tied times a quantile jumps by whole steps, which a narrow interval does not show.
            widest = (np.maximum(estimate - low, high - estimate) + step / 2) / normal
            spread = np.where((step > 0) & ~np.isnan(spread), widest, spread)
            hypotheses += _equal_quantiles(study, probability, heights, estimate, spread)
    resting = [
        f"The curve of {groups.name(code)} stays at exactly "
        f"{wanted[place] if study.causes else 1 - wanted[place]:g} to the end, so its "
        "quantile is the middle of that stretch, as in R; SAS gives none."
        for place, code in np.argwhere(search.resting).tolist()
    ]
    for sentence in unreached:
        warn(f"{sentence} Try smaller `probabilities`, or the restricted mean.")
    table = pd.DataFrame(rows).sort_values(
        "term", ascending=False, kind="stable", ignore_index=True
    )

    first = search.first
    tables, plots = study.weight_diagnostics(first.output.details)
    if study.causes:
        plots = {
            "curves": incidence_plots(study, first.output.details, "incidence")[1]["curves"],
            **plots,
        }
    elif "survival" in first.output.details:
        plots = {"curves": survival_plot(study, first.output.details, setup.method.steps), **plots}
    return Result(
        table,
        f"{subject}, from {setup.phrase(study)}.",
        " ".join([study.sentence(), first.note, *unreached, *resting]),
        f"{setup.method.source}; Brookmeyer and Crowley (1982)".removeprefix("; "),
        {
            **study.diagnostics(),
            **tables,
            **study.censoring_diagnostics(setup.censoring),
            **first.diagnostics,
        },
        {**plots, "forest": _forest(study, what, table)},
        _hypotheses=hypotheses,
    )


def _spread(low: np.ndarray, high: np.ndarray, normal: float) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(high - low), (high - low) / (2 * normal), np.nan)


def _row(index: dict[str, object], *numbers: float | np.ndarray) -> dict[str, object]:
    names = ("estimate", "std_error", "conf_low", "conf_high", "p_value")
    return index | {name: float(x) for name, x in zip(names, numbers, strict=True)}


def _heights(study: Comparison, search: Inversion, estimate: np.ndarray) -> Hypothesis:
    """The groups' curves at their own quantiles, in units of their standard errors."""
    count = len(estimate)
    fitted = search.first
    if study.settings.replicates:
        fitted = search.read(np.where(np.isnan(estimate), search.ends, estimate))
    heights = hypothesis(fitted, Rows({}, np.arange(count) * (count + 1)), study.sample)
    spread = np.sqrt(np.diag(heights.covariance))
    return heights.transformed(np.diag(1 / np.where(spread > 0, spread, np.inf)))


def _differences(
    study: Comparison,
    probability: float,
    heights: Hypothesis,
    limits: tuple[np.ndarray, np.ndarray, np.ndarray],
    normal: float,
    step: float,
) -> list[dict[str, object]]:
    (estimate, low, high), groups, rows = limits, study.groups, []
    below, above, base = estimate - low, high - estimate, groups.reference

    def margin(own: float, other: float, correlation: float) -> float:
        if np.isinf(own + other):
            return np.inf
        return float(np.sqrt(np.maximum(own**2 + other**2 - 2 * correlation * own * other, 0)))

    for code in groups.compared:
        gap, correlation = estimate[code] - estimate[base], heights.covariance[code, base]
        least = gap - margin(below[code], above[base], correlation)
        most = gap + margin(above[code], below[base], correlation)
        # Among tied times a limit is often exactly 0, which is no evidence of a difference.
        slack = step / 2 * (least <= 0 <= most)
        with np.errstate(invalid="ignore"):
            centre, lower, upper, df = np.array([[gap], [least - slack], [most + slack], [np.inf]])
            p_value = p_from_limits(centre, lower, upper, df, study.settings.level)[0]
        # Without a limit on the side of 0, there is no telling how far off that is.
        p_value = np.nan if np.isinf(least if gap > 0 else most) else p_value
        index = groups.index("difference", code, probability=probability)
        rows.append(_row(index, gap, _spread(least, most, normal), least, most, p_value))
    return rows


def _equal_quantiles(
    study: Comparison,
    probability: float,
    heights: Hypothesis,
    estimate: np.ndarray,
    spread: np.ndarray,
) -> list[Hypothesis]:
    identity, groups = np.eye(len(estimate)), study.groups
    quantiles = heights.transformed(np.diag(spread))._replace(value=estimate, df=np.inf)
    contrasts = quantiles.transformed(identity[groups.compared] - identity[groups.reference])
    contrasts = contrasts._replace(compared=groups.compared_levels)
    return [contrasts.labelled(probability=probability)] if study.settings.replicates else []
