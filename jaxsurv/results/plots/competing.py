"""Stacked cumulative incidences, and the calibration of predicted risks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from jaxsurv.results.plots.canvas import GREY, colour, legend, time_ticks
from jaxsurv.results.plots.labels import Labels
from jaxsurv.results.plots.units import TimeUnit, unit_in

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HATCHES = ("", "//", "..", "\\\\", "xx")
_MOST_POINTS = 2000


@dataclass(frozen=True)
class StackedPlot:
    """The incidences [m, G, K] from `time` [m] on, in a panel for each group, up to `ends` [G]."""

    time: np.ndarray
    incidence: np.ndarray
    groups: list[str]
    causes: list[str]
    ends: np.ndarray
    title: str
    x_label: str
    percent: bool = False
    y_label: str = "Cumulative incidence"

    @property
    def size(self) -> tuple[float, float]:
        """The figure's width and height in inches."""
        return min(4 + 2.5 * len(self.groups), 16), 4.8

    def in_percent(self) -> Self:
        """The incidences from 0 to 100."""
        return replace(self, incidence=100 * self.incidence, percent=True)

    def in_unit(self, unit: TimeUnit) -> Self:
        """The plot with time in that unit."""
        divisor, label = unit.divisor(unit_in(self.x_label)), unit.label(self.x_label)
        return replace(self, time=self.time / divisor, ends=self.ends / divisor, x_label=label)

    def relabelled(self, labels: Labels) -> Self:
        """The plot with the user's names for its groups and its causes. A list names the groups."""
        groups = labels.of_series(self.groups)
        return replace(self, groups=groups, causes=[labels.of_whole(x) for x in self.causes])

    def __call__(self, ax: "Axes") -> None:
        width, whole = 1 / len(self.groups), 100 if self.percent else 1
        for group, label in enumerate(self.groups):
            panel = ax.inset_axes([group * width, 0, 0.94 * width, 0.92], ylim=(0, whole))
            count = int(np.searchsorted(self.time, self.ends[group], side="right"))
            keep = np.unique(np.linspace(0, count - 1, _MOST_POINTS).round().astype(int))
            time = np.append(self.time[keep], self.ends[group])
            tops = np.cumsum(self.incidence[np.append(keep, count - 1), group], axis=1).T
            for cause, (name, top) in enumerate(zip(self.causes, tops, strict=True)):
                style = {
                    "facecolor": colour(cause),
                    "hatch": _HATCHES[cause % 5],
                    "edgecolor": "white",
                }
                bottom = tops[cause - 1] if cause else 0
                panel.fill_between(time, bottom, top, step="post", label=name, linewidth=0, **style)
            panel.set(xlim=(self.time[0], self.ends.max()), xlabel=self.x_label)
            panel.set_title(label, fontsize=10)
            panel.tick_params(labelleft=group == 0)
            panel.spines[["top", "right"]].set_visible(False)
            time_ticks(panel, self.x_label)
            if group == 0:
                panel.set_ylabel(self.y_label + " (%)" * self.percent)
        full = np.allclose(self.incidence[0].sum(axis=-1), whole)
        legend(panel, loc="lower left" if full else "upper left", frameon=full)
        ax.set_axis_off()
        ax.set_title(self.title, loc="left", fontsize=11)


@dataclass(frozen=True)
class CalibrationPlot:
    """Observed against predicted risks, from a function that makes their table."""

    table: Callable[[], pd.DataFrame]
    percent: bool = False
    size = (5.5, 5.2)

    def in_percent(self) -> Self:
        """The risks from 0 to 100."""
        return replace(self, percent=True)

    def __call__(self, ax: "Axes") -> None:
        table = self.table()[["predicted", "observed", "conf_low", "conf_high"]]
        table, unit = (100 * table, " (%)") if self.percent else (table, "")
        ax.vlines(
            table["predicted"], table["conf_low"], table["conf_high"], color=colour(0), alpha=0.6
        )
        ax.plot(table["predicted"], table["observed"], "o", color=colour(0))
        limits = (
            min(0, table["predicted"].min()),
            1.05 * table[["predicted", "conf_high"]].max(axis=None),
        )
        ax.plot(limits, limits, ":", color=GREY)
        ax.set(
            xlim=limits,
            ylim=limits,
            xlabel=f"Mean predicted risk{unit}",
            ylabel=f"Observed risk, by Aalen-Johansen{unit}",
        )
        ax.set_title("Calibration, in groups of predicted risk", loc="left", fontsize=11)
