"""The range of a difference, and its interval, as unmeasured confounding grows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsurv.results.plots.canvas import GREY, colour, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BENCHMARKS = 8


@dataclass(frozen=True)
class SensitivityPlot:
    """The `lower` and `upper` rows of a summary, tipping points by name, and lazy `benchmarks`."""

    table: pd.DataFrame
    level: float
    y_label: str
    tipping: Mapping[str, float]
    benchmarks: Callable[[], pd.DataFrame] | None
    size = (7.5, 5.4)

    def __call__(self, ax: "Axes") -> None:
        lower, upper = (self.table[self.table["term"] == term] for term in ("lower", "upper"))
        grid, shade = lower["lambda"].to_numpy(), {"color": colour(0), "linewidth": 0}
        if lower["conf_low"].notna().any():
            label = f"{100 * self.level:g}% interval"
            ax.fill_between(
                grid, lower["conf_low"], upper["conf_high"], alpha=0.18, label=label, **shade
            )
        ax.fill_between(
            grid,
            lower["estimate"],
            upper["estimate"],
            alpha=0.45,
            label="Range of estimates",
            **shade,
        )
        for rows in (lower, upper):
            ax.plot(
                grid,
                rows["estimate"],
                "o-",
                color=colour(0),
                markersize=3,
                linewidth=1,
                clip_on=False,
            )
        ax.axhline(0, color="black", linewidth=0.8)
        for (name, value), symbol in zip(self.tipping.items(), "Do", strict=True):
            if grid[0] <= value <= grid[-1]:
                style = {
                    "color": colour(1),
                    "markeredgecolor": "white",
                    "markersize": 9,
                    "clip_on": False,
                }
                ax.plot(value, 0, symbol, label=f"The {name} reaches 0 at Λ = {value:.2f}", **style)
        ax.margins(x=0)
        ax.set(
            xlabel="Λ: how far unmeasured confounding may multiply the odds of exposure",
            ylabel=self.y_label,
        )
        ax.set_title("Sensitivity to unmeasured confounding", loc="left", fontsize=11)
        legend(ax, loc="lower left", fontsize=9)
        if self.benchmarks is not None:
            self._mark(ax, self.benchmarks(), grid)

    def _mark(self, ax: "Axes", benchmarks: pd.DataFrame, grid: np.ndarray) -> None:
        strongest = benchmarks.nlargest(_MOST_BENCHMARKS, "lambda")
        inside = strongest[strongest["lambda"].between(grid[0], grid[-1])].sort_values("lambda")
        beyond = strongest[strongest["lambda"] > grid[-1]]
        top = ax.secondary_xaxis("top")
        # Names that would overlap share one tick.
        cluster = (inside["lambda"].diff() > 0.03 * np.ptp(grid)).cumsum()
        marks = inside.groupby(cluster).agg({"lambda": "mean", "confounder": "\n".join})
        top.set_xticks(marks["lambda"], marks["confounder"], fontsize=8, color=GREY)
        for value in inside["lambda"]:
            ax.axvline(value, color=GREY, linewidth=0.6, linestyle=":")
        more = ", ".join(
            f"{name} {value:.1f}" for name, value in beyond[["confounder", "lambda"]].to_numpy()
        )
        label = "Λ of leaving out a measured confounder" + (
            f" (beyond the axis: {more})" if more else ""
        )
        top.set_xlabel(label, fontsize=8, color=GREY, wrap=True)
