"""Estimates with their intervals, one to a line."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsurv.results.plots.canvas import GREY, colour
from jaxsurv.results.tables import number, readable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class ForestPlot:
    """The rows of a summary `table`, named by `labels`.

    With `ratios` they are logarithms, shown as exp; with `log_axis` they are ratios already.
    """

    table: pd.DataFrame
    labels: list[str]
    title: str
    x_label: str
    ratios: bool = False
    log_axis: bool = False
    note: str = ""

    @property
    def size(self) -> tuple[float, float]:
        """The figure's width and height in inches."""
        return 8, 1.6 + 0.36 * len(self.labels)

    def __call__(self, ax: "Axes") -> None:
        from matplotlib import ticker

        values = self.table[["estimate", "conf_low", "conf_high"]].to_numpy()
        values = np.exp(np.clip(values, -700, 700)) if self.ratios else values
        rows = np.arange(len(values))
        logarithmic = self.ratios or self.log_axis
        ax.axvline(1 if logarithmic else 0, color=GREY, linewidth=1, linestyle=":")
        # A limit that does not exist is drawn as an arrow at the edge.
        finite = np.append(values[np.isfinite(values)], 1 if logarithmic else 0)
        margin = 0 if logarithmic else 0.05 * np.ptp(finite)
        drawn = np.where(
            np.isinf(values), values.clip(finite.min() - margin, finite.max() + margin), values
        )
        ax.hlines(rows, drawn[:, 1], drawn[:, 2], color=colour(0), linewidth=1.8)
        for side, arrow in ((1, "<"), (2, ">")):
            if (endless := np.isinf(values[:, side])).any():
                ax.plot(drawn[endless, side], rows[endless], arrow, color=colour(0))
        ax.plot(values[:, 0], rows, "o", color=colour(0))
        place = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
        for row, own in zip(rows, values, strict=True):
            size = np.max(np.abs(own[np.isfinite(own)]), initial=0)
            estimate, low, high = (number(value, size) for value in own)
            text = (
                f"{estimate} ({low} to {high})" if low and estimate else estimate or "not reached"
            )
            ax.annotate(text, (1, row), (8, 0), va="center", fontsize=9, **place)
        if logarithmic:
            ax.set_xscale("log")
            narrow = np.ptp(np.log(ax.get_xlim())) < 1.5
            steps = ticker.MaxNLocator(6) if narrow else ticker.LogLocator(subs=(1, 2, 5))
            ax.xaxis.set_major_locator(steps)
            ax.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
            ax.xaxis.set_minor_locator(ticker.NullLocator())
        ax.set_yticks(rows, [readable(label) for label in self.labels])
        ax.set(xlabel=self.x_label, ylim=(len(rows) - 0.4, -0.6))
        ax.set_title(self.title, loc="left", fontsize=11)
        if self.note:
            ax.annotate(self.note, (1, 1), (8, 6), "axes fraction", "offset points", fontsize=9)
