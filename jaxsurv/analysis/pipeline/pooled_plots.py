"""The plots of a pooled result, from those of its parts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.pooled_tables import mean_table, pooled_table, same_rows
from jaxsurv.results.plots.canvas import Plot, Remarked
from jaxsurv.results.plots.competing import StackedPlot
from jaxsurv.results.plots.curves import CurvePlot, intervals_of
from jaxsurv.results.plots.forest import ForestPlot
from jaxsurv.results.plots.lines import LinesPlot
from jaxsurv.results.plots.net import NetPlot
from jaxsurv.results.plots.sensitivity import SensitivityPlot
from jaxsurv.results.plots.weights import BalancePlot


def pooled_plots(
    plots: Sequence[Mapping[str, Plot]], summary: pd.DataFrame, level: float, levels: list[float]
) -> dict[str, Plot]:
    """The kinds that every result has. `summary` is the pooled one; `levels` are the results'."""
    found: dict[str, Plot] = {}
    for kind, first in plots[0].items():
        if not all(kind in each for each in plots):
            continue
        pooled = _pooled([each[kind] for each in plots], summary, level, levels)
        if hasattr(pooled, "title"):
            title = pooled.title.replace(f"{100 * levels[0]:g}%", f"{100 * level:g}%")
            if "band_low" not in summary:
                title = title.replace("simultaneous", "pointwise")
            pooled = replace(pooled, title=f"{title} (pooled)")
        found[kind] = pooled or Remarked(first, "(first data set)")
    return found


def _pooled(plots: list[Any], summary: pd.DataFrame, level: float, levels: list[float]) -> Any:
    """One plot of the type that all of `plots` have, or None."""
    first = plots[0]
    if any(type(each) is not type(first) for each in plots):
        return None
    if isinstance(first, ForestPlot | LinesPlot):
        tables = [each.table for each in plots]
        if not same_rows(tables):
            return None
        if {"std_error", "conf_low", "p_value"} <= set(first.table):
            table = pooled_table(tables, level, levels)[0]
        elif "conf_low" in first.table:
            return None
        else:
            table = first.table.assign(estimate=np.mean([x["estimate"] for x in tables], axis=0))
        if isinstance(first, LinesPlot) and first.mark is not None:
            value, low, high = summary.iloc[0][["estimate", "conf_low", "conf_high"]]
            label = first.mark[0].replace(f"{first.mark[1]:.4g}", f"{value:.4g}")
            return replace(first, table=table, mark=(label, value, low, high))
        return replace(first, table=table)
    if isinstance(first, CurvePlot):
        return _curves(plots, summary)
    if isinstance(first, BalancePlot):
        return replace(first, table=partial(_mean_balance, [each.table for each in plots]))
    if isinstance(first, StackedPlot):
        time, incidence = _mean_curve([(x.time, x.incidence) for x in plots], steps=True)
        ends = np.min([each.ends for each in plots], axis=0)
        return replace(first, time=time, incidence=incidence, ends=ends)
    if isinstance(first, NetPlot):
        curves = partial(_mean_net_curves, [each.curves for each in plots], len(first.labels))
        return replace(first, curves=curves, estimates=summary)
    if isinstance(first, SensitivityPlot) and "subgroup" not in summary:
        # Tipping points and benchmarks belong to single data sets.
        return replace(
            first,
            table=summary,
            level=level,
            tipping=dict.fromkeys(first.tipping, np.nan),
            benchmarks=None,
        )
    return None


def _mean_balance(makers: list[Callable[[], pd.DataFrame]]) -> pd.DataFrame:
    return mean_table([make() for make in makers])


def _curves(plots: list[CurvePlot], summary: pd.DataFrame) -> CurvePlot:
    first = plots[0]
    time, values = _mean_curve([(each.time, each.values) for each in plots], first.steps)
    intervals = None
    if first.intervals is not None and "subgroup" not in summary and "time" in summary:
        intervals = intervals_of(summary, first.intervals[0])
    at_risk, others = first.at_risk, [each.at_risk for each in plots]
    if at_risk is not None and not all(x and at_risk.has_rows_of(x) for x in others):
        at_risk = None  # Where groups or times were imputed, there is no one number at risk.
    if at_risk is not None and at_risk.weight is not None:
        weights = [x.weight for x in others if x and x.weight is not None]
        at_risk = replace(at_risk, weight=np.mean(weights, axis=0))
    beside = first.beside
    if beside is not None:
        curves = [(x.time, x.beside[1]) for x in plots if x.beside]
        beside = (beside[0], _mean_curve(curves, first.steps)[1])
    return replace(
        first,
        time=time,
        values=values,
        ends=np.min([each.ends for each in plots], axis=0),
        intervals=intervals,
        at_risk=at_risk,
        beside=beside,
    )


def _mean_curve(
    curves: list[tuple[np.ndarray, np.ndarray]], steps: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of curves, each times [m] and values [m, ...], at all of their times."""
    time = np.unique(np.concatenate([own for own, _ in curves]))

    def read(own: np.ndarray, values: np.ndarray) -> np.ndarray:
        if steps:
            return values[np.maximum(np.searchsorted(own, time, side="right") - 1, 0)]
        return np.apply_along_axis(partial(np.interp, time, own), 0, values)

    return time, np.mean([read(*curve) for curve in curves], axis=0)


def _mean_net_curves(makers: list[Callable[[], pd.DataFrame]], groups: int) -> pd.DataFrame:
    tables = [make() for make in makers]
    names = [name for name in ("observed", "expected", "net") if name in tables[0]]
    blocks = [np.split(table[["time", *names]].to_numpy(float), groups) for table in tables]
    means = []
    for parts in zip(*blocks, strict=True):
        time = parts[0][:, 0]
        curves = [[np.interp(time, part[:, 0], own) for own in part.T] for part in parts]
        means.append(np.column_stack([time, *np.mean(curves, axis=0)[1:]]))
    return pd.DataFrame(np.vstack(means), columns=["time", *names])
