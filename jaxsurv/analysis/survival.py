"""Adjusted survival curves and restricted mean survival times."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxsurv.analysis.comparison import Comparison, WeightingOptions, comparison, sample_sentence
from jaxsurv.analysis.fitting import fit
from jaxsurv.analysis.options import analysis
from jaxsurv.analysis.summary import SURVIVAL, replicate_table, summarise
from jaxsurv.analysis.weighting import weight_diagnostics
from jaxsurv.data.times import requested_times
from jaxsurv.errors import choice
from jaxsurv.estimators.cohort import Target
from jaxsurv.estimators.ipw_km import IpwKaplanMeier
from jaxsurv.results.plots.curves import AtRisk, CurvePlot
from jaxsurv.results.result import Result


@analysis
def rmst(
    data: pd.DataFrame,
    *,
    time: str,
    event: str,
    tau: float | Sequence[float],
    exposure: str | None = None,
    confounders: str | Sequence[str] | None = None,
    method: str = "ipw_km",
    **options: Unpack[WeightingOptions],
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
        method: how to adjust; "ipw_km" is the inverse-probability-weighted Kaplan-Meier curve.

    Returns:
        The terms `rmst`, `difference` and `ratio`, by `group` and by `time` (tau).
    """
    columns = {"time": time, "event": event, "exposure": exposure, "confounders": confounders}
    return _analyse(data, columns, "rmst", requested_times(tau, "tau"), method, False, options)


@analysis
def survival_curves(
    data: pd.DataFrame,
    *,
    time: str,
    event: str,
    exposure: str | None = None,
    confounders: str | Sequence[str] | None = None,
    at: float | Sequence[float] | None = None,
    method: str = "ipw_km",
    band: bool = False,
    **options: Unpack[WeightingOptions],
) -> Result:
    """Survival curves in each exposure group, with their differences.

    Args:
        data, time, event, exposure, confounders, method: as in `rmst`.
        at: the times to report. By default the event times within every group's follow-up, thinned
            evenly to 100; `diagnostics["curves"]` and the plot have every step.
        band: add `band_low` and `band_high`, limits that hold at all those times of a curve at once.

    Returns:
        The terms `survival` and `difference`, by `group` and `time`.
    """
    columns = {"time": time, "event": event, "exposure": exposure, "confounders": confounders}
    times = None if at is None else requested_times(at, "at", zero=True)
    return _analyse(data, columns, "survival", times, method, band, options)


def _analyse(
    data: Any,
    columns: Mapping[str, Any],
    target: Target,
    at: np.ndarray | None,
    method: str,
    band: bool,
    options: Mapping[str, Any],
) -> Result:
    choice("method", method, ("ipw_km",))
    argument = "tau" if target == "rmst" else "at"
    study = comparison(data, **columns, at=at, at_argument=argument, options=options)
    groups, sample = study.groups, study.sample
    fitted = fit(
        IpwKaplanMeier(target, study.weighting),
        study.cohort(),
        sample,
        study.settings,
        explain=study.explanations,
        strata=groups.codes,
    )
    if target == "rmst":
        blocks = groups.rows("rmst", study.positions, time=study.at)
        horizons = study.settings.duration(", ".join(f"{t:g}" for t in study.at), study.time_name)
        what = f"Restricted mean survival time up to {horizons}"
    else:
        blocks = groups.rows(
            "survival", study.positions, scale=SURVIVAL, ratio=False, time=study.at
        )
        what = "Survival"
    table = summarise(fitted, blocks, band=band)
    details = fitted.output.details
    curves = _curve_plot(study, details, table, target)
    tables, plots = weight_diagnostics(sample, groups, study.confounders, details)
    return Result(
        table,
        f"{what}{study.by}, from Kaplan-Meier curves, {study.adjustment}.",
        f"{sample_sentence(sample, study.event)} {fitted.note}",
        "Xie and Liu (2005); Conner (2021), chapter 2",
        {
            **study.diagnostics(),
            "curves": pd.DataFrame(
                curves.values, pd.Index(curves.time, name="time"), groups.levels.values
            ),
            **tables,
            **fitted.diagnostics,
            **replicate_table(fitted, blocks),
        },
        {"curves": curves, **plots},
    )


def _curve_plot(
    study: Comparison, details: Mapping[str, Any], table: pd.DataFrame, target: Target
) -> CurvePlot:
    # Spare slots repeat the last time.
    keep = np.diff(details["time"], prepend=-1) > 0
    time = np.append(0, details["time"][keep])
    values = np.vstack([np.ones(len(study.groups)), details["survival"][keep]])
    adjusted = study.confounders is not None or study.propensity is not None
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
        study.ends,
        title,
        study.settings.time_label(study.time_name),
        "Probability of being event-free",
        AtRisk(study.time, study.entry, study.groups.codes),
        tau=study.at[-1] if target == "rmst" else None,
        intervals=intervals,
    )
