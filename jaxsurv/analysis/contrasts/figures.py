"""The curves and forests of a comparison."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsurv.analysis.contrasts.study import Comparison
from jaxsurv.errors import plain
from jaxsurv.results.plots.competing import StackedPlot
from jaxsurv.results.plots.curves import AtRisk, CurvePlot, intervals_of
from jaxsurv.results.plots.forest import ForestPlot
from jaxsurv.results.result import Plot


def forest_plot(study: Comparison, rows: pd.DataFrame, title: str, x_label: str) -> ForestPlot:
    """Some `rows` of a summary, named by whatever tells them apart."""
    label_of = dict(zip(study.groups.levels.values, study.groups.labels, strict=True))
    varied = [
        x
        for x in ("method", "group", "cause", "state", "probability")
        if x in rows and rows[x].nunique() > 1
    ]
    parts = []
    for name in varied or [x for x in ("group",) if x in rows]:
        pattern = "{}" if name == "method" else name + " {}"
        parts.append(
            [
                label_of[x] if name == "group" else pattern.format(plain(x))
                for x in rows[name].tolist()
            ]
        )
    labels = [", ".join(words) for words in zip(*parts, strict=True)] or ["All"]
    unit = study.settings.time_unit or study.time_name
    timed = x_label.endswith(f" ({unit})")
    return ForestPlot(
        rows,
        labels,
        f"{title}, with {100 * study.settings.level:g}% confidence intervals",
        x_label.removesuffix(f" ({unit})") if unit.lower() == "time" else x_label,
        measure="time" if timed else "",
        time_name=unit,
    )


def difference_forest(study: Comparison, what: str, area: bool, table: pd.DataFrame) -> ForestPlot:
    """The differences in `what` at the last horizon, or the estimates themselves if there is one group."""
    groups, compared = study.groups, len(study.groups) > 1
    terms = table["term"].to_numpy()
    wanted = terms == ("difference" if compared else terms[0])
    rows = table.take(np.flatnonzero(wanted & (table["time"].to_numpy() == study.at[-1])))
    what += f" ({study.settings.time_unit or study.time_name})" * area
    when = study.settings.duration(f"{study.at[-1]:g}", study.time_name)
    against = f"Difference from {groups.labels[groups.reference]} in {what}"
    title = f"{'Up to' if area else 'At'} {when}"
    return forest_plot(study, rows, title, against if compared else what)


def _at_risk(study: Comparison, details: Mapping[str, np.ndarray]) -> AtRisk:
    return replace(study.at_risk(details), censored=(study.event == 0) & study.matched)


def with_intervals(study: Comparison, plot: CurvePlot, summary: pd.DataFrame) -> CurvePlot:
    """The curves with the confidence intervals, or the band, in their `summary`, if it has any."""
    intervals = intervals_of(summary, study.at)
    if not np.isfinite(intervals[1]).any():
        return plot
    kind = "simultaneous" if "band_low" in summary else "pointwise"
    title = f"{plot.title}, with {100 * study.settings.level:g}% {kind} confidence intervals"
    return replace(plot, title=title, intervals=intervals)


def _steps(
    details: Mapping[str, np.ndarray], name: str, origin: float, first: float
) -> tuple[np.ndarray, np.ndarray]:
    # Spare slots repeat the last time.
    keep, values = np.diff(details["time"], prepend=-1) > 0, details[name]
    start = np.full((1, *values.shape[1:]), first)
    return np.append(origin, details["time"][keep]), np.concatenate([start, values[keep]])


def survival_plot(
    study: Comparison, details: Mapping[str, np.ndarray], steps: bool = True
) -> CurvePlot:
    """The curves "survival" in an estimate's `details`."""
    time, values = _steps(details, "survival", 0, 1.0)
    adjusted = study.outcome_covariates or study.propensity is not None
    return CurvePlot(
        time,
        values,
        study.groups.labels,
        study.ends if steps else np.full(len(study.groups), time[-1]),
        "Adjusted survival" if adjusted else "Survival",
        study.settings.time_label(study.time_name),
        "Probability of being event-free",
        _at_risk(study, details),
        steps=steps,
    )


def incidence_plots(
    study: Comparison,
    details: Mapping[str, np.ndarray],
    term: str,
    origin: float = 0,
    summary: pd.DataFrame | None = None,
) -> tuple[pd.DataFrame, dict[str, Plot]]:
    """The table and the plots of the curves "incidence" in an estimate's `details`.

    The curves of the first cause get the confidence intervals in `summary`, if that is of incidences.
    """
    groups, causes = study.groups, study.causes
    time, incidence = _steps(details, "incidence", origin, 0.0)
    columns = pd.MultiIndex.from_product([groups.levels.values, causes], names=["group", "cause"])
    table = pd.DataFrame(incidence.reshape(len(time), -1), pd.Index(time, name="time"), columns)

    by_age = term == "lifetime_risk"
    age = f"Age ({study.settings.time_unit})" if study.settings.time_unit else "Age"
    x_label = age if by_age else study.settings.time_label(study.time_name)
    ends = np.minimum(study.ends, study.at[-1]) if by_age else study.ends
    names = [f"Cause {plain(name)}" for name in causes]
    adjusted = study.outcome_covariates or study.propensity is not None
    title = "Adjusted cumulative incidence" if adjusted else "Cumulative incidence"
    single = CurvePlot(
        time,
        incidence[..., 0],
        groups.labels,
        ends,
        f"{title}: {names[0].lower()}",
        x_label,
        "Cumulative incidence",
        _at_risk(study, details),
        study.at[-1] if term == "rmtl" else None,
    )
    plots: dict[str, Plot] = {
        "stacked": StackedPlot(
            time, incidence, groups.labels, names, ends, f"{title}, stacked", x_label
        ),
        "curves": single
        if summary is None or term == "rmtl"
        else with_intervals(study, single, summary),
    }
    if len(causes) > 1:
        beside = ("1 − Kaplan-Meier", _ignoring_other_causes(incidence))
        plots["kaplan_meier"] = replace(single, tau=None, beside=beside)
    return table, plots


def _ignoring_other_causes(incidence: np.ndarray) -> np.ndarray:
    """[m, G] 1 less the product limit of the first cause's hazard, from `incidence` [m, G, K]."""
    free, gained = 1 - incidence[:-1].sum(axis=-1), np.diff(incidence[..., 0], axis=0)
    hazard = np.divide(gained, free, out=np.zeros_like(free), where=free > 1e-12)
    return np.vstack([incidence[:1, :, 0], 1 - np.cumprod(1 - np.minimum(hazard, 1), axis=0)])
