"""Several results in one plot."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError, choice, listing
from jaxsurv.results.plots.canvas import Plot, render
from jaxsurv.results.plots.curves import CurvePlot
from jaxsurv.results.plots.forest import ForestPlot
from jaxsurv.results.plots.lines import LinesPlot
from jaxsurv.results.plots.net import NetPlot
from jaxsurv.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _as_lines(plot: Plot) -> LinesPlot | None:
    if isinstance(plot, NetPlot):
        table = plot.estimates[plot.estimates["term"] != "difference"]
        series = ["group"] * ("group" in table)
        return LinesPlot(table, "time", series, plot.title, plot.x_label, "Net survival")
    if isinstance(plot, CurvePlot):
        parts = [
            pd.DataFrame({"course": label, "time": plot.time, "estimate": values})[plot.time <= end]
            for label, values, end in zip(plot.labels, plot.values.T, plot.ends, strict=True)
        ]
        title = plot.title.partition(":")[0].partition(", with")[0]
        labels = (title, plot.x_label, plot.y_label)
        return LinesPlot(pd.concat(parts), "time", ["course"], *labels, steps=plot.steps)
    return plot if isinstance(plot, LinesPlot) else None


def plot_together(
    results: Mapping[str, Result],
    kind: str | None = None,
    *,
    ax: "Axes | None" = None,
    path: str | Path | None = None,
) -> "Axes":
    """Draw the curves or the forests of several results, by name, in one plot.

    Args:
        results: such as {"all": one, "elective": another}.
        kind: a plot that all of them have; by default the first one's first.
        ax, path: as in `Result.plot`.
    """
    if (
        not isinstance(results, Mapping)
        or not results
        or not all(isinstance(x, Result) and x.plots for x in results.values())
    ):
        raise InputError("`results` must map names to results that have plots.")
    kind = kind or next(iter(results.values())).plots[0]
    plots = {name: x._plots[choice("kind", kind, x.plots)] for name, x in results.items()}
    forests = {name: x for name, x in plots.items() if isinstance(x, ForestPlot)}
    lines = {name: found for name, x in plots.items() if (found := _as_lines(x))}
    if len(forests) == len(plots) and len({(x.ratios, x.log_axis) for x in forests.values()}) == 1:
        table = pd.concat([x.table for x in forests.values()])
        pairs = [(label, name) for name, x in forests.items() for label in x.labels]
        first = {label: place for place, label in enumerate(dict.fromkeys(x for x, _ in pairs))}
        order = np.argsort([first[label] for label, _ in pairs], kind="stable")
        labels = [f"{pairs[i][0]}: {pairs[i][1]}" for i in order]
        forest = replace(
            next(iter(forests.values())), table=table.iloc[order], labels=labels, note=""
        )
        return render(forest, ax, path)
    if len(lines) < len(plots) or len({(x.x, tuple(x.series)) for x in lines.values()}) > 1:
        raise InputError(
            f"The plots {kind!r} of {listing(plots)} are not curves or forests of one kind."
        )
    model = next(iter(lines.values()))
    table = pd.concat(
        [x.table.assign(fit=str(name)) for name, x in lines.items()], ignore_index=True
    )
    steps = all(x.steps for x in lines.values())
    return render(
        replace(model, table=table, series=["fit", *model.series], mark=None, steps=steps), ax, path
    )
