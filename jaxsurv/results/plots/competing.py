"""Stacked cumulative incidences, and the calibration of predicted risks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsurv.results.plots.canvas import GREY, colour, legend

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

    @property
    def size(self) -> tuple[float, float]:
        """The figure's width and height in inches."""
        return min(4 + 2.5 * len(self.groups), 16), 4.8

    def __call__(self, ax: "Axes") -> None:
        width = 1 / len(self.groups)
        for group, label in enumerate(self.groups):
            panel = ax.inset_axes([group * width, 0, 0.94 * width, 0.92], ylim=(0, 1))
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
            if group == 0:
                panel.set_ylabel("Cumulative incidence")
                legend(panel, loc="upper left")
        ax.set_axis_off()
        ax.set_title(self.title, loc="left", fontsize=11)


@dataclass(frozen=True)
class CalibrationPlot:
    """Observed against predicted risks, from a function that makes their table."""

    table: Callable[[], pd.DataFrame]
    size = (5.5, 5.2)

    def __call__(self, ax: "Axes") -> None:
        table = self.table()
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
            xlabel="Mean predicted risk",
            ylabel="Observed risk (Aalen-Johansen)",
        )
        ax.set_title("Calibration, in groups of predicted risk", loc="left", fontsize=11)
