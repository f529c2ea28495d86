"""Estimates with their intervals, one to a line."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsurv.results.plots.canvas import GREY, colour
from jaxsurv.results.tables import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class ForestPlot:
    """The rows of a summary `table`, named by `labels`. With `ratios`, they are shown as exp."""

    table: pd.DataFrame
    labels: list[str]
    title: str
    x_label: str
    ratios: bool = False

    @property
    def size(self) -> tuple[float, float]:
        """The figure's width and height in inches."""
        return 8, 1.6 + 0.36 * len(self.labels)

    def __call__(self, ax: "Axes") -> None:
        from matplotlib import ticker

        values = self.table[["estimate", "conf_low", "conf_high"]].to_numpy()
        values = np.exp(np.clip(values, -700, 700)) if self.ratios else values
        rows = np.arange(len(values))
        ax.axvline(1 if self.ratios else 0, color=GREY, linewidth=1, linestyle=":")
        ax.hlines(rows, values[:, 1], values[:, 2], color=colour(0), linewidth=1.8)
        ax.plot(values[:, 0], rows, "o", color=colour(0))
        place = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
        for row, own in zip(rows, values, strict=True):
            estimate, low, high = (number(value, np.nanmax(np.abs(own))) for value in own)
            text = f"{estimate} ({low} to {high})" if low else estimate
            ax.annotate(text, (1, row), (8, 0), va="center", fontsize=9, **place)
        if self.ratios:
            ax.set_xscale("log")
            narrow = np.ptp(np.log(ax.get_xlim())) < 1.5
            steps = ticker.MaxNLocator(6) if narrow else ticker.LogLocator(subs=(1, 2, 5))
            ax.xaxis.set_major_locator(steps)
            ax.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
            ax.xaxis.set_minor_locator(ticker.NullLocator())
        ax.set_yticks(rows, self.labels)
        ax.set(xlabel=self.x_label, ylim=(len(rows) - 0.4, -0.6))
        ax.set_title(self.title, loc="left", fontsize=11)
