"""Estimates along an axis, one line for each series, with their intervals."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from jaxsurv.results.plots import units
from jaxsurv.results.plots.canvas import GREY, colour, legend, line, marker, time_ticks
from jaxsurv.results.plots.labels import Labels
from jaxsurv.results.tables import readable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SERIES, _MOST_BANDS, _MOST_BARS = 12, 4, 6
# The columns whose values need no name before them.
_SELF_NAMED = ("course", "term", "fit", "strategy")
_SURVIVAL = ("Survival", "Net survival", "Probability of being event-free")
_PROBABILITY = re.compile(
    r"(Survival|Risk|Power|Probability|Cumulative incidence|Net survival|1 − )"
)


@dataclass(frozen=True)
class LinesPlot:
    """The `estimate` of a `table` against its column `x`, for each value of its `series` columns.

    Attributes:
        level: draw a horizontal line there.
        mark: a label, a value of x and its limits, to draw as a vertical line and a band.
        steps: hold each value until the next.
        start: the value that every line has at x = 0, if the table begins later.
        names: the text for a line, by the name that it would otherwise have.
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
    start: float | None = None
    names: Mapping[str, str] = field(default_factory=dict)

    def from_origin(self) -> Self:
        """The plot with its `start` among the rows of its table."""
        if self.start is None:
            return self
        first = self.table.drop_duplicates(self.series) if self.series else self.table[:1]
        known = [x for x in ("estimate", "conf_low", "conf_high") if x in first]
        first = first[first[self.x] > 0].assign(**{self.x: 0}, **dict.fromkeys(known, self.start))
        return replace(self, table=pd.concat([first, self.table], ignore_index=True), start=None)

    @property
    def _timed(self) -> bool:
        return self.x == "period" or self.x_label.startswith(("Time", "Follow-up", "Years since"))

    def as_risk(self) -> Self | None:
        """One less the lines, if they are of survival."""
        if self.y_label not in _SURVIVAL:
            return None
        return replace(
            self,
            table=units.subtracted(self.from_origin().table, 1),
            start=None,
            level=None if self.level is None else 1 - self.level,
            title=units.risk_text(self.title),
            y_label=units.risk_text(self.y_label),
        )

    def in_percent(self) -> Self | None:
        """The lines from 0 to 100, if they are of probabilities."""
        if not _PROBABILITY.match(self.y_label):
            return None
        return self._scaled(100, units.percent_label(self.y_label))

    def _scaled(self, factor: float, y_label: str) -> Self:
        table, level = units.scaled(self.from_origin().table, factor), self.level
        return replace(
            self, table=table, start=None, level=level and level * factor, y_label=y_label
        )

    def in_unit(self, unit: units.TimeUnit) -> Self | None:
        """The plot against time in that unit. Hazards, and estimates that are times, change with it."""
        if not self._timed:
            return None
        old, found, mark = units.unit_in(self.x_label), self, self.mark
        divisor = unit.divisor(old)
        if self.y_label in ("Hazard", "Excess hazard"):
            found = self._scaled(divisor, f"{self.y_label} (per {unit.name.removesuffix('s')})")
        elif (old and units.unit_in(self.y_label) == old) or "RMST" in self.y_label:
            found = self._scaled(1 / divisor, unit.label(self.y_label))
        return replace(
            found,
            table=found.table.assign(**{self.x: found.table[self.x] / divisor}),
            x_label=unit.label(self.x_label),
            mark=mark and (mark[0], mark[1] / divisor, mark[2] / divisor, mark[3] / divisor),
        )

    def relabelled(self, labels: Labels) -> Self:
        """The plot with the user's names for its lines."""
        found = replace(self, y_label=labels.within(self.y_label, levels=False))
        if not self.series:
            return found
        own = [self._name(key) for key, _ in self._parts()[0]]
        names = dict(zip(own, labels.of_series(own), strict=True))
        return replace(found, names=names, title=labels.within(self.title, levels=False))

    def _parts(self) -> tuple[list[tuple[tuple[object, ...], pd.DataFrame]], int]:
        """The key and the rows of each line that is drawn, and how many lines there are in all."""
        table = self.from_origin().table
        parts = list(table.groupby(self.series, sort=False)) if self.series else [((), table)]
        return parts[:: -(-len(parts) // _MOST_SERIES)], len(parts)

    def _name(self, key: tuple[object, ...]) -> str:
        return ", ".join(
            f"{name} = {value:g}"
            if isinstance(value, float)
            else readable(str(value))
            if name in _SELF_NAMED
            else f"{name} = {value}"
            for name, value in zip(self.series, key, strict=True)
        )

    def _intervals(
        self, ax: "Axes", rows: pd.DataFrame, look: dict[str, object], place: float, crowded: bool
    ) -> None:
        """A band; or, where bands would be `crowded` or limits are few, bars moved aside by `place`."""
        known = rows.dropna(subset=["conf_low", "conf_high"])
        if not crowded and 2 * len(known) > len(rows) > 1:
            step = "post" if self.steps else None
            style = {"color": look["color"], "alpha": 0.15, "linewidth": 0, "step": step}
            ax.fill_between(rows[self.x], rows["conf_low"], rows["conf_high"], **style)
        elif len(known):
            known = known[:: -int(np.ceil(len(known) / _MOST_BARS))]
            at = known[self.x] + 0.008 * np.ptp(self.table[self.x]) * place
            style = {name: look[name] for name in ("color", "linestyle")}
            ax.vlines(at, known["conf_low"], known["conf_high"], linewidth=1.1, **style)

    def __call__(self, ax: "Axes") -> None:
        parts, total = self._parts()
        paired = self.series[:1] == ["fit"] and len(self.series) > 1
        crowded = paired or len(parts) > _MOST_BANDS
        for index, (key, rows) in enumerate(parts):
            shade = dashes = index
            if paired:  # one colour for a series in every fit
                shade = list(dict.fromkeys(x[1:] for x, _ in parts)).index(key[1:])
                dashes = list(dict.fromkeys(x[0] for x, _ in parts)).index(key[0])
            style = (
                line(dashes)
                | (marker(dashes) if len(rows) <= 12 else {})
                | {"markersize": 4, "color": colour(shade)}
            )
            style |= {"drawstyle": "steps-post", "marker": None} if self.steps else {}
            name = self._name(key)
            ax.plot(
                rows[self.x], rows["estimate"], label=self.names.get(name, name) or None, **style
            )
            if "conf_low" in rows:
                self._intervals(ax, rows, style, index - (len(parts) - 1) / 2, crowded)
        if self.level is not None:
            ax.axhline(self.level, color=GREY, linewidth=0.8, linestyle=":")
        if self.mark is not None:
            label, value, low, high = self.mark
            ax.axvline(value, color=colour(1), linewidth=1.2, label=label)
            if pd.notna(low):
                ax.axvspan(
                    low,
                    high,
                    color=colour(1),
                    alpha=0.12,
                    linewidth=0,
                    label="Its confidence interval",
                )
        ax.set(xlabel=self.x_label, ylabel=self.y_label)
        if self._timed:
            time_ticks(ax, self.x_label)
            if min(rows[self.x].min() for _, rows in parts) == 0:
                ax.set_xlim(left=0)
        if self.y_label.startswith("Risk") and ax.dataLim.y0 == 0:
            ax.set_ylim(bottom=0)
        ax.set_title(self.title, loc="left", fontsize=11)
        title = f"{len(parts)} of {total} lines" if len(parts) < total else None
        legend(ax, loc="upper left", fontsize=9, title=title)
