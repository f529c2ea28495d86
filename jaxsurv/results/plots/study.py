"""Nested loops (Rücker and Schwarzer 2014) and zippers (Morris et al. 2019)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsurv.results.plots.canvas import GREY, colour, legend, line
from jaxsurv.results.tables import cell

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_INTERVALS = 500


@dataclass(frozen=True)
class NestedLoopPlot:
    """The `value` of one measure by `method`, with the scenarios' `factors` drawn beneath."""

    table: pd.DataFrame
    factors: list[str]
    measure: str
    ideal: float | None
    title: str
    size = (9, 5.5)

    def __call__(self, ax: "Axes") -> None:
        varying = [name for name in self.factors if self.table[name].nunique() > 1]
        order = (
            self.table.groupby(varying, sort=False).ngroup() if varying else self.table["value"] * 0
        )
        table = self.table.assign(_order=order.astype(int))
        count = table["_order"].max() + 1
        edges = np.arange(count + 1)
        for index, (method, rows) in enumerate(table.groupby("method", sort=False)):
            values = rows.set_index("_order")["value"].reindex(range(count))
            ax.stairs(
                values, edges, baseline=None, label=method, **{**line(index), "linewidth": 1.4}
            )
        if self.ideal is not None:
            ax.axhline(self.ideal, color=GREY, linewidth=0.8)
        low, high = ax.get_ylim()
        ticks = [tick for tick in ax.get_yticks() if low <= tick <= high]
        band = 0.14 * (high - low)
        for depth, name in enumerate(varying, start=1):
            codes, values = pd.factorize(table.drop_duplicates("_order")[name])
            floor = low - depth * band
            ax.stairs(floor + 0.45 * band * codes / codes.max(), edges, baseline=None, color=GREY)
            ax.text(
                0.1,
                floor + 0.55 * band,
                f"{name}: {', '.join(map(cell, values))}",
                fontsize=8,
                color=GREY,
            )
        ax.set(
            xticks=[], yticks=ticks, xlim=(0, count), ylim=(low - (len(varying) + 0.2) * band, high)
        )
        ax.set(xlabel=f"{count} scenarios", ylabel=self.measure.replace("_", " ").capitalize())
        ax.set_title(self.title, loc="left", fontsize=11)
        legend(ax, loc="upper left", bbox_to_anchor=(1, 1), fontsize=9)


@dataclass(frozen=True)
class ZipperPlot:
    """Each `method`'s intervals, stacked by how far they are from the `truth`."""

    table: pd.DataFrame
    level: float
    title: str
    size = (9, 5)

    def __call__(self, ax: "Axes") -> None:
        methods = list(self.table.groupby("method", sort=False))
        truth, width = self.table["truth"].iloc[0], 1 / len(methods)
        reach = np.quantile(np.abs(self.table[["conf_low", "conf_high"]] - truth), 0.995)
        for index, (method, rows) in enumerate(methods):
            estimate, low, high = rows[["estimate", "conf_low", "conf_high"]].to_numpy().T
            towards = np.where(estimate > truth, estimate - low, high - estimate)
            order = np.argsort(np.abs(estimate - truth) / np.maximum(towards, 1e-300))
            covers = (low <= truth) & (truth <= high)
            rank = np.unique(np.linspace(0, len(order) - 1, _MOST_INTERVALS).round().astype(int))
            shown, centile = order[rank], 100 * (rank + 0.5) / len(order)
            panel = ax.inset_axes([index * width, 0, 0.92 * width, 0.9], ylim=(0, 101))
            shades = np.where(covers[shown], "#9CC9E5", colour(1))
            panel.hlines(centile, low[shown], high[shown], colors=shades, linewidth=0.7)
            panel.axvline(truth, color="black", linewidth=0.8)
            panel.axhline(100 * self.level, color=GREY, linewidth=0.8, linestyle=":")
            panel.set(xlim=(truth - reach, truth + reach), xlabel="Interval")
            panel.set_title(f"{method}\n{covers.mean():.1%} cover", fontsize=9)
            panel.tick_params(labelleft=index == 0, labelsize=8)
            panel.set_ylabel("Centile of distance from the truth" if index == 0 else "")
        ax.set_axis_off()
        ax.set_title(self.title, loc="left", fontsize=11)
