"""Observed, expected and net survival."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from jaxsurv.results.plots import units
from jaxsurv.results.plots.canvas import GREY, colour, legend, time_ticks
from jaxsurv.results.plots.labels import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class NetPlot:
    """Net survival at chosen times, and behind it the columns of the table that `curves` makes.

    A survival of s is drawn at `shift + factor * s`, and a time t at `t / divisor`.
    """

    curves: Callable[[], pd.DataFrame]
    estimates: pd.DataFrame
    labels: list[str]
    title: str
    x_label: str
    y_label: str = "Survival"
    shift: float = 0
    factor: float = 1
    divisor: float = 1

    def as_risk(self) -> Self:
        """One less each curve."""
        title = units.risk_text(self.title)
        return replace(self, shift=1, factor=-1, title=title, y_label="Probability of death")

    def in_percent(self) -> Self:
        """The curves from 0 to 100."""
        label = units.percent_label(self.y_label)
        return replace(self, shift=100 * self.shift, factor=100 * self.factor, y_label=label)

    def in_unit(self, unit: units.TimeUnit) -> Self:
        """The plot with time in that unit."""
        divisor = self.divisor * unit.divisor(units.unit_in(self.x_label))
        return replace(self, divisor=divisor, x_label=unit.label(self.x_label))

    def relabelled(self, labels: Labels) -> Self:
        """The plot with the user's names for its groups."""
        if len(self.labels) == 1:
            return self
        names = labels.of_series(self.labels)
        return replace(self, labels=names, title=labels.within(self.title, levels=False))

    def _as_drawn(self, table: pd.DataFrame) -> pd.DataFrame:
        names = ["observed", "expected", "net", "estimate", "conf_low", "conf_high"]
        heights = {x: self.shift + self.factor * table[x] for x in names if x in table}
        return table.assign(time=table["time"] / self.divisor, **heights)

    def __call__(self, ax: "Axes") -> None:
        table = self._as_drawn(self.curves())
        estimates = self._as_drawn(self.estimates[self.estimates["term"] != "difference"])
        for group, (label, curves) in enumerate(
            zip(self.labels, np.split(np.arange(len(table)), len(self.labels)), strict=True)
        ):
            rows, shade = table.iloc[curves], colour(group)
            own = estimates.iloc[np.split(np.arange(len(estimates)), len(self.labels))[group]]
            ax.plot(rows["time"], rows["observed"], "--", color=shade, linewidth=1)
            ax.plot(rows["time"], rows["expected"], ":", color=shade, linewidth=1.4)
            net = (
                (rows["time"], rows["net"])
                if "net" in rows
                else (
                    np.append(0, own["time"]),
                    np.append(self.shift + self.factor, own["estimate"]),
                )
            )
            ax.plot(
                *net,
                color=shade,
                linewidth=2,
                label=f"Net, {label}" if len(self.labels) > 1 else "Net",
            )
            if len(own) <= 40:
                ax.vlines(
                    own["time"], own["conf_low"], own["conf_high"], color=shade, linewidth=1.2
                )
                ax.plot(own["time"], own["estimate"], "osD^v"[group % 5], color=shade, markersize=4)
        ax.plot([], [], "--", color=GREY, linewidth=1, label="Observed")
        ax.plot([], [], ":", color=GREY, linewidth=1.4, label="Expected from the life table")
        ax.set(xlabel=self.x_label, ylabel=self.y_label, xlim=(0, None))
        ax.set_ylim(bottom=min(0, ax.dataLim.y0))
        time_ticks(ax, self.x_label)
        ax.set_title(self.title, loc="left", fontsize=11)
        legend(ax, loc="lower left" if self.factor > 0 else "upper left")
