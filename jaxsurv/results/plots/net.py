"""Observed, expected and net survival."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsurv.results.plots.canvas import GREY, colour, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class NetPlot:
    """Net survival at chosen times, and behind it the columns of the table that `curves` makes."""

    curves: Callable[[], pd.DataFrame]
    estimates: pd.DataFrame
    labels: list[str]
    title: str
    x_label: str

    def __call__(self, ax: "Axes") -> None:
        table, estimates = self.curves(), self.estimates[self.estimates["term"] != "difference"]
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
                else (np.append(0, own["time"]), np.append(1, own["estimate"]))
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
        ax.set(xlabel=self.x_label, ylabel="Survival", xlim=(0, None), ylim=(0, None))
        ax.set_title(self.title, loc="left", fontsize=11)
        legend(ax, loc="lower left")
