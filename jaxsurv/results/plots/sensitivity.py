"""The range of a difference, and its interval, as unmeasured confounding grows."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from jaxsurv.results.plots import units
from jaxsurv.results.plots.canvas import GREY, colour, legend
from jaxsurv.results.plots.labels import Labels
from jaxsurv.results.plots.legends import BACKDROP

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
    names: Mapping[str, str] = field(default_factory=dict)
    size = (7.5, 5.4)

    @property
    def _of_times(self) -> bool:
        return not re.match(r"Difference in (survival,|incidence)", self.y_label)

    def in_percent(self) -> Self | None:
        """Differences of probabilities in percentage points."""
        table, label = units.scaled(self.table, 100), units.percent_label(self.y_label)
        return None if self._of_times else replace(self, table=table, y_label=label)

    def in_unit(self, unit: units.TimeUnit) -> Self | None:
        """Differences of times in that unit."""
        if not self._of_times:
            return None
        what, *groups = self.y_label.partition(",\n")
        table = units.scaled(self.table, 1 / unit.divisor(units.unit_in(what)))
        return replace(self, table=table, y_label=unit.label(what) + "".join(groups))

    def relabelled(self, labels: Labels) -> Self:
        """The plot with the user's names for the two groups and for the measured confounders."""
        confounders = self.benchmarks()["confounder"] if self.benchmarks else []
        names = {name: labels.of_whole(name) for name in confounders}
        return replace(self, y_label=labels.within(self.y_label), names=names)

    def __call__(self, ax: "Axes") -> None:
        lower, upper = (self.table[self.table["term"] == term] for term in ("lower", "upper"))
        grid, shade = lower["lambda"].to_numpy(), {"color": colour(0), "linewidth": 0}
        if lower["conf_low"].notna().any():
            label = f"{100 * self.level:g}% confidence interval"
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
        strongest = strongest.assign(
            confounder=[self.names.get(x, x) for x in strongest["confounder"]]
        )
        inside = strongest[strongest["lambda"].between(grid[0], grid[-1])].sort_values("lambda")
        beyond = strongest[strongest["lambda"] > grid[-1]]
        top = ax.secondary_xaxis("top")
        # Names that would overlap share one tick.
        cluster = (inside["lambda"].diff() > 0.03 * np.ptp(grid)).cumsum()
        marks = inside.groupby(cluster).agg({"lambda": "mean", "confounder": "\n".join})
        top.set_xticks(marks["lambda"], marks["confounder"], fontsize=8, color=GREY)
        for value in inside["lambda"]:
            ax.axvline(value, color=GREY, linewidth=0.6, linestyle=":", gid=BACKDROP)
        more = ", ".join(
            f"{name} {value:.1f}" for name, value in beyond[["confounder", "lambda"]].to_numpy()
        )
        label = "Λ of leaving out a measured confounder" + (
            f" (beyond the axis: {more})" if more else ""
        )
        top.set_xlabel(label, fontsize=8, color=GREY, wrap=True)
