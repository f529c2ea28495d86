"""Estimates with their intervals, one to a line."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsurv.results.plots.canvas import GREY, colour
from jaxsurv.results.plots.forest_table import ForestTable, decimal_places, estimate_texts
from jaxsurv.results.plots.text import line_count, wrapped
from jaxsurv.results.tables import readable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AXES_INCHES, _LINE_INCHES, _LONGEST_HEADER = 3.6, 0.26, 20


@dataclass(frozen=True)
class ForestPlot:
    """The rows of a summary `table`, named by `labels`.

    Attributes:
        ratios: the estimates are logarithms, and are shown as exp.
        log_axis: the estimates are ratios already.
        note: a remark beneath the column of estimates.
        sections: for each row the heading under which it stands, or "" for none.
        columns: further columns of text by their headers, with a cell for each row. One whose header
            starts with the word "P" stands on the right, and a lone cell in the first row of a section
            moves up to its heading.
        overall: the position of a row to draw as a diamond, with a line at its estimate.
        header: the header of the column of estimates; by default from `x_label` and `title`.
        digits: the decimal places of that column; by default enough for the narrowest interval.
        limits: the range of the axis. An interval that leaves it ends in an arrow.
    """

    table: pd.DataFrame
    labels: list[str]
    title: str
    x_label: str
    ratios: bool = False
    log_axis: bool = False
    note: str = ""
    sections: Sequence[str] = ()
    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)
    overall: int | None = None
    header: str = ""
    digits: int | None = None
    limits: tuple[float | None, float | None] = (None, None)

    @property
    def size(self) -> tuple[float, float]:
        """The figure's width and height in inches."""
        text = self._text()
        lines = line_count(self.title) + line_count(self.x_label)
        height = 0.75 + 0.2 * lines + text.header_height / 72 + _LINE_INCHES * (text.last_line + 1)
        return max(sum(text.margins) / 72 + _AXES_INCHES, 7), height

    @property
    def logarithmic(self) -> bool:
        """Whether the axis is."""
        return self.ratios or self.log_axis

    def _values(self) -> np.ndarray:
        values = self.table[["estimate", "conf_low", "conf_high"]].to_numpy(float)
        with np.errstate(over="ignore"):
            return np.exp(values) if self.ratios else values

    def _text(self) -> ForestTable:
        values = self._values()
        places = decimal_places(values, self.logarithmic) if self.digits is None else self.digits
        return ForestTable(
            [readable(str(label)) for label in self.labels],
            list(self.sections) or [""] * len(self.labels),
            (self.header or self._header(), estimate_texts(values, places)),
            self.columns,
            None if self.overall is None else self.overall % len(self.labels),
        )

    def _header(self) -> str:
        name = self.x_label if len(self.x_label) <= _LONGEST_HEADER else "Estimate"
        name = "Difference" if self.x_label.startswith("Difference") else name.partition(" (")[0]
        if self.table["conf_low"].isna().all():
            return name
        level = re.search(r"([\d.]+% )(?:confidence )?(?:intervals|limits|CI)", self.title)
        return f"{name} ({level[1] if level else ''}CI)"

    def __call__(self, ax: "Axes") -> None:
        from matplotlib import ticker, transforms

        from jaxsurv.results.plots.ticks import RatioFormatter, RatioLocator

        values, text = self._values(), self._text()
        if self.logarithmic:
            ax.set_xscale("log")
            ax.xaxis.set_major_locator(RatioLocator())
            ax.xaxis.set_major_formatter(RatioFormatter())
            ax.xaxis.set_minor_locator(ticker.NullLocator())
        else:
            ax.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
        ax.set(xlim=self._range(values), ylim=(text.last_line + 0.7, -0.7))
        ax.axvline(int(self.logarithmic), color=GREY, linewidth=0.9)
        self._draw_estimates(ax, values, text)
        text.draw(ax)
        ax.spines["left"].set_visible(False)
        ax.set_xlabel(wrapped(self.x_label, 56))
        title = ax.set_title(self.title, loc="left", fontsize=11, pad=text.header_height + 8)
        left, right = text.margins
        title.set_transform(
            transforms.offset_copy(title.get_transform(), ax.figure, -left, units="points")
        )
        if self.note:
            font = {"ha": "right", "va": "top", "fontsize": 9}
            ax.annotate(self.note, (1, 0), (right, -7), "axes fraction", "offset points", **font)

    def _range(self, values: np.ndarray) -> tuple[float, float]:
        """The axis holds every finite value and that of no effect, unless `limits` say otherwise."""
        with np.errstate(divide="ignore", invalid="ignore"):
            scaled = np.log(values) if self.logarithmic else values
        finite = np.append(scaled[np.isfinite(scaled)], 0)
        margin = 0.07 * np.ptp(finite) or 0.5
        ends = np.array([finite.min() - margin, finite.max() + margin])
        ends = np.exp(ends.clip(-230, 230)) if self.logarithmic else ends
        low, high = (end if x is None else x for x, end in zip(self.limits, ends, strict=True))
        return low, high

    def _draw_estimates(self, ax: "Axes", values: np.ndarray, text: ForestTable) -> None:
        low, high = sorted(ax.get_xlim())
        rows, drawn = text.rows, values.clip(low, high)
        usual = np.arange(len(rows)) != text.overall
        ax.hlines(rows[usual], drawn[usual, 1], drawn[usual, 2], color=colour(0), linewidth=1.5)
        usual |= np.isnan(values).any(axis=1)
        ax.plot(values[usual, 0], rows[usual], "s", color=colour(0), markersize=5.5)
        for edge, beyond, arrow in ((low, values < low, "<"), (high, values > high, ">")):
            if len(lines := rows[beyond.any(axis=1)]):
                arrow = {"<": ">", ">": "<"}[arrow] if ax.xaxis_inverted() else arrow
                ax.plot([edge] * len(lines), lines, arrow, color=colour(0), clip_on=False)
        if text.overall is not None:
            (centre, first, last), line = drawn[text.overall], rows[text.overall]
            heights = line + np.array([0, 0.32, 0, -0.32])
            ax.fill([first, centre, last, centre], heights, color="black", linewidth=0, zorder=3)
            ax.axvline(
                values[text.overall, 0], color=GREY, linewidth=0.8, linestyle="--", alpha=0.5
            )
