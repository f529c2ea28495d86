"""Estimates along an axis, one line for each series, with their intervals."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from jaxsurv.results.plots.canvas import GREY, colour, legend, line, marker
from jaxsurv.results.tables import readable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SERIES = 12
# The columns whose values need no name before them.
_SELF_NAMED = ("course", "term", "fit", "strategy")


@dataclass(frozen=True)
class LinesPlot:
    """The `estimate` of a `table` against its column `x`, for each value of its `series` columns.

    Attributes:
        level: draw a horizontal line there.
        mark: a label, a value of x and its limits, to draw as a vertical line and a band.
        steps: hold each value until the next.
    """

    table: pd.DataFrame
    x: str
    series: list[str]
    title: str
    x_label: str
    y_label: str
    level: float | None = None
    mark: tuple[str, float, float, float] | None = None
    steps: bool = False

    def __call__(self, ax: "Axes") -> None:
        parts: list[tuple[tuple[object, ...], pd.DataFrame]] = (
            list(self.table.groupby(self.series, sort=False)) if self.series else [((), self.table)]
        )
        total, parts = len(parts), parts[:: -(-len(parts) // _MOST_SERIES)]
        for index, (key, rows) in enumerate(parts):
            words = [
                f"{name} = {value:g}"
                if isinstance(value, float)
                else readable(str(value))
                if name in _SELF_NAMED
                else f"{name} = {value}"
                for name, value in zip(self.series, key, strict=True)
            ]
            shade = dashes = index
            if self.series[:1] == ["fit"] and len(key) > 1:  # one colour for a series in every fit
                shade = list(dict.fromkeys(x[1:] for x, _ in parts)).index(key[1:])
                dashes = list(dict.fromkeys(x[0] for x, _ in parts)).index(key[0])
            style = (
                line(dashes)
                | (marker(dashes) if len(rows) <= 12 else {})
                | {"markersize": 4, "color": colour(shade)}
            )
            style |= {"drawstyle": "steps-post", "marker": None} if self.steps else {}
            ax.plot(rows[self.x], rows["estimate"], label=", ".join(words) or None, **style)
            if "conf_low" in rows and len(parts) <= 4:
                ax.fill_between(
                    rows[self.x],
                    rows["conf_low"],
                    rows["conf_high"],
                    color=colour(shade),
                    alpha=0.15,
                    linewidth=0,
                    step="post" if self.steps and "term" in self.series else None,
                )
        if self.level is not None:
            ax.axhline(self.level, color=GREY, linewidth=0.8, linestyle=":")
        if self.mark is not None:
            label, value, low, high = self.mark
            ax.axvline(value, color=colour(1), linewidth=1.2, label=label)
            if pd.notna(low):
                ax.axvspan(low, high, color=colour(1), alpha=0.12, linewidth=0)
        ax.set(xlabel=self.x_label, ylabel=self.y_label)
        ax.set_title(self.title, loc="left", fontsize=11)
        legend(
            ax,
            fontsize=9,
            title=f"{len(parts)} of {total} lines" if len(parts) < total else None,
            **({"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(parts) > 4 else {}),
        )
