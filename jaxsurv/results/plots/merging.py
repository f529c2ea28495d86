"""One plot from the like plots of several results."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.results.plots.canvas import Plot
from jaxsurv.results.plots.curves import AtRisk, CurvePlot, Intervals
from jaxsurv.results.plots.forest import ForestPlot
from jaxsurv.results.plots.lines import LinesPlot
from jaxsurv.results.plots.net import NetPlot
from jaxsurv.results.plots.units import TimeUnit, is_unit, unit_in


def merged(plots: Mapping[str, Plot]) -> Plot | None:
    """The `plots`, by name, as one; None unless they are curves or forests of one kind."""
    if all(isinstance(x, ForestPlot) for x in plots.values()):
        return _forests(_in_one_unit(plots))
    if all(isinstance(x, CurvePlot) for x in plots.values()):
        return _curves(_in_one_unit(plots))
    lines = {name: found for name, x in plots.items() if (found := _as_lines(x))}
    return _lines(_in_one_unit(lines)) if len(lines) == len(plots) else None


def _in_one_unit(plots: Mapping[str, Any]) -> dict[str, Any]:
    """Each plot whose unit of time is known, in that of the first."""
    units = {name: unit_in(x.x_label) for name, x in plots.items()}
    first = next(iter(units.values()))
    return {
        name: x.in_unit(TimeUnit(first)) or x
        if units[name] != first and is_unit(first) and is_unit(units[name])
        else x
        for name, x in plots.items()
    }


def _forests(plots: Mapping[str, ForestPlot]) -> ForestPlot | None:
    """A section for each row of the forests, in which each result has a line."""
    if len({(x.ratios, x.log_axis) for x in plots.values()}) > 1:
        return None
    first = next(iter(plots.values()))
    rows = [
        (f"{x.sections[row]}: {label}" if x.sections and x.sections[row] else label, name, row)
        for name, x in plots.items()
        for row, label in enumerate(x.labels)
    ]
    places = {label: place for place, label in enumerate(dict.fromkeys(x[0] for x in rows))}
    order = np.argsort([places[x[0]] for x in rows], kind="stable")
    rows = [rows[i] for i in order]
    shared = [key for key in first.columns if all(key in x.columns for x in plots.values())]
    return replace(
        first,
        table=pd.concat([x.table for x in plots.values()]).iloc[order],
        labels=[name for _, name, _ in rows],
        sections=[label for label, _, _ in rows],
        columns={key: [plots[x].columns[key][row] for _, x, row in rows] for key in shared},
        overall=None,
        note="",
    )


def _subject(plots: list[CurvePlot]) -> str:
    """The title without what is true of only some of the `plots`."""
    titles = [re.split(r": the area|, with|\n| \(pooled\)", x.title)[0] for x in plots]
    return titles[0] if len(set(titles)) == 1 else titles[0].removeprefix("Adjusted ").capitalize()


def _curves(plots: Mapping[str, CurvePlot]) -> CurvePlot | None:
    """The curves on the times of them all, with a colour for each group and dashes for each result."""
    each = list(plots.values())
    if len({x.y_label for x in each}) > 1:
        return None
    steps, times = all(x.steps for x in each), [x.time for x in each]
    if not steps:  # straight lines draw a step if they have a point just before it
        times += [np.nextafter(x.time[1:], 0) for x in each if x.steps]
    time = np.unique(np.concatenate(times))
    groups = list(dict.fromkeys(label for x in each for label in x.labels))
    pairs = [(groups.index(label), fit) for fit, x in enumerate(each) for label in x.labels]
    names, alone = list(plots), len(groups) == 1
    endings = {
        found[0] for x in each if (found := re.search(r", with .* confidence intervals", x.title))
    }
    return replace(
        each[0],
        time=time,
        values=np.column_stack([x.read(curve, time) for x in each for curve in x.values.T]),
        labels=[names[fit] if alone else f"{names[fit]}, {groups[group]}" for group, fit in pairs],
        ends=np.concatenate([x.ends for x in each]),
        title=_subject(each) + (endings.pop() if len(endings) == 1 else ""),
        at_risk=_at_risk(each),
        tau=each[0].tau if len({x.tau for x in each}) == 1 else None,
        intervals=_intervals(each),
        steps=steps,
        beside=None,
        risk_table=False,
        looks=[(fit if alone else group, fit) for group, fit in pairs],
    )


def _intervals(plots: list[CurvePlot]) -> Intervals | None:
    if not any(x.intervals for x in plots):
        return None
    at = np.unique(np.concatenate([x.intervals[0] for x in plots if x.intervals]))
    blocks = [np.full((2, len(at), len(x.labels)), np.nan) for x in plots]
    for block, plot in zip(blocks, plots, strict=True):
        if plot.intervals:
            block[:, np.searchsorted(at, plot.intervals[0])] = plot.intervals[1:]
    low, high = np.concatenate(blocks, axis=2)
    return at, low, high


def _at_risk(plots: list[CurvePlot]) -> AtRisk | None:
    """The rows of all the plots, with their groups numbered in turn."""
    parts = [x.at_risk for x in plots if x.at_risk]
    if len(parts) < len(plots):
        return None

    def joined(name: str, otherwise: float) -> np.ndarray | None:
        columns = [getattr(x, name) for x in parts]
        if all(x is None for x in columns):
            return None
        pairs = zip(columns, parts, strict=True)
        return np.concatenate(
            [np.full(len(x.time), otherwise) if c is None else c for c, x in pairs]
        )

    if any(x.weight is not None for x in parts):
        parts = [replace(x, weight=x.subjects) if x.weight is None else x for x in parts]
    firsts = np.cumsum([0, *(len(x.labels) for x in plots[:-1])])
    return AtRisk(
        np.concatenate([x.time for x in parts]),
        joined("entry", 0),
        np.concatenate([x.group + first for x, first in zip(parts, firsts, strict=True)]),
        joined("weight", 1),
        joined("subjects", 1),
        joined("censored", False),
    )


def _as_lines(plot: Plot) -> LinesPlot | None:
    if isinstance(plot, NetPlot):
        table = plot.estimates[plot.estimates["term"] != "difference"]
        series = ["group"] * ("group" in table)
        return LinesPlot(table, "time", series, plot.title, plot.x_label, "Net survival", start=1.0)
    if isinstance(plot, CurvePlot):
        table = pd.concat([_course(plot, group) for group in range(len(plot.labels))])
        labels = (_subject([plot]), plot.x_label, plot.y_label)
        return LinesPlot(table, "time", ["course"], *labels, steps=plot.steps)
    return plot if isinstance(plot, LinesPlot) else None


def _course(plot: CurvePlot, group: int) -> pd.DataFrame:
    """The rows of one curve, with limits at the times that have them."""
    table = pd.DataFrame({"time": plot.time[plot.time <= plot.ends[group]]})
    if plot.intervals:
        at, low, high = plot.intervals
        limits = pd.DataFrame({"time": at, "conf_low": low[:, group], "conf_high": high[:, group]})
        table = table.merge(limits, how="outer")
    heights = plot.read(plot.values[:, group], table["time"].to_numpy())
    return table.assign(course=plot.labels[group], estimate=heights)


def _lines(plots: Mapping[str, LinesPlot]) -> LinesPlot | None:
    if len({(x.x, tuple(x.series)) for x in plots.values()}) > 1:
        return None
    first = next(iter(plots.values()))
    tables = [x.from_origin().table.assign(fit=name) for name, x in plots.items()]
    return replace(
        first,
        table=pd.concat(tables, ignore_index=True),
        series=["fit", *first.series],
        mark=None,
        steps=all(x.steps for x in plots.values()),
        start=None,
    )
