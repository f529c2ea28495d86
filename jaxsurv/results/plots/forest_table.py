"""The text of a forest plot: its rows, section headings and columns, laid out in points."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxsurv.results.plots.text import line_count, width, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FONT, _GAP, _INDENT, _LEADING = 9, 14, 10, 11
_LABEL_CHARACTERS, _HEADER_CHARACTERS = 44, 16


def decimal_places(values: np.ndarray, ratios: bool) -> int:
    """The decimal places for estimates and confidence limits [n, 3], enough to tell them apart."""
    with np.errstate(invalid="ignore"):
        widths = values[:, 2] - values[:, 1]
    widths = widths[np.isfinite(widths) & (widths > 0)]
    if ratios:
        return int(np.clip(-math.floor(math.log10(widths.min(initial=1))), 2, 4))
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not len(sizes):
        return 0
    # Two digits of the narrowest interval and three of the largest value, but never more than six.
    largest = math.floor(math.log10(sizes.max()))
    wanted = max(1 - math.floor(math.log10(widths.min())) if len(widths) else 0, 2 - largest)
    return int(np.clip(min(wanted, 5 - largest), 0, 10))


def estimate_texts(values: np.ndarray, places: int) -> list[str]:
    """Each row of estimates and confidence limits [n, 3] as "0.69 (0.54 to 0.89)"."""

    def shown(value: float) -> str:
        text = f"{value:.1e}" if abs(value) >= 1e7 else f"{value:z.{places}f}"
        return text.replace("inf", "∞").replace("-", "−")

    return [
        ("not reached" if np.isfinite([low, high]).any() else "not estimable")
        if np.isnan(estimate)
        else shown(estimate)
        if np.isnan([low, high]).any()
        else f"{shown(estimate)} ({shown(low)} to {shown(high)})"
        for estimate, low, high in values
    ]


@dataclass(frozen=True)
class _Column:
    header: str
    cells: Sequence[str]
    of_p_values: bool = False

    @cached_property
    def width(self) -> float:
        return max(width(self.header, _FONT, bold=True), *(width(x, _FONT) for x in self.cells))


@dataclass(frozen=True)
class ForestTable:
    """The text on both sides of a forest's axes. Lines count down from 0, in the axes' own y.

    Attributes:
        estimates: the header and the cells of the column of estimates.
        columns: further columns. Those of p-values go to the right, and others beside the labels.
    """

    labels: Sequence[str]
    sections: Sequence[str]
    estimates: tuple[str, Sequence[str]]
    columns: Mapping[str, Sequence[str]]
    overall: int | None

    @cached_property
    def _names(self) -> list[str]:
        return [wrapped(label, _LABEL_CHARACTERS) for label in self.labels]

    @cached_property
    def _layout(self) -> tuple[np.ndarray, dict[int, float], float]:
        """Each row's line, the line of the heading above each section's first row, and the last line."""
        rows, headings, line = [], {}, 0.0
        for row, (name, section) in enumerate(zip(self._names, self.sections, strict=True)):
            opens = row == 0 or section != self.sections[row - 1]
            if row and (opens or self.overall in (row, row - 1)):
                line += 0.3
            if opens and section:
                headings[row], line = line, line + 1
            extra = 0.6 * (line_count(name) - 1)
            rows.append(line + extra / 2)
            line += 1 + extra
        return np.array(rows), headings, line - 1

    @property
    def rows(self) -> np.ndarray:
        """[n] the line of each row."""
        return self._layout[0]

    @property
    def last_line(self) -> float:
        """The lowest line with any text."""
        return self._layout[2]

    @cached_property
    def _sides(self) -> tuple[list[_Column], list[_Column]]:
        given = [
            _Column(
                wrapped(header, _HEADER_CHARACTERS),
                [str(cell) for cell in cells],
                bool(re.match(r"p\b", header, re.IGNORECASE)),
            )
            for header, cells in self.columns.items()
        ]
        right = [_Column(*self.estimates), *(x for x in given if x.of_p_values)]
        return [x for x in given if not x.of_p_values], right

    @cached_property
    def margins(self) -> tuple[float, float]:
        """The width of the text to the left and to the right of the axes."""
        names = [
            width(name, _FONT, row == self.overall) + _INDENT * bool(self.sections[row])
            for row, name in enumerate(self._names)
        ]
        widest = max(*names, *(width(x, _FONT, bold=True) for x in set(self.sections)))
        left, right = (sum(x.width + _GAP for x in side) for side in self._sides)
        return widest + _GAP + left, right

    @property
    def header_height(self) -> float:
        """The height of the headers above the axes."""
        return 4 + _LEADING * max(line_count(x.header) for side in self._sides for x in side)

    def draw(self, ax: "Axes") -> None:
        """Write it all."""
        from matplotlib.patches import ConnectionPatch
        from matplotlib.transforms import offset_copy

        (left, right), (before, after) = self.margins, self._sides
        ax.set_yticks(self.rows, self._names, ha="left", va="center", fontsize=_FONT)
        ax.tick_params(axis="y", length=0, pad=left)
        for row, tick in enumerate(ax.yaxis.get_major_ticks()):
            indent = _INDENT * bool(self.sections[row]) - left
            shifted = offset_copy(ax.get_yaxis_transform(), ax.figure, indent, units="points")
            tick.label1.set(transform=shifted, fontweight=self._weight(row))
        for row, line in self._layout[1].items():
            _write(ax, self.sections[row], (0, line), -left, ha="left", fontweight="bold")
        for edge, columns, start in (
            (0, before, -sum(x.width + _GAP for x in before)),
            (1, after, _GAP),
        ):
            for column in columns:
                self._draw_column(ax, column, edge, start + column.width)
                start += column.width + _GAP
        ends = [offset_copy(ax.transAxes, ax.figure, x, units="points") for x in (-left, right)]
        ax.add_artist(ConnectionPatch((0, 1), (1, 1), *ends, linewidth=0.8, clip_on=False))

    def _weight(self, row: int) -> str:
        return "bold" if row == self.overall else "normal"

    def _draw_column(self, ax: "Axes", column: _Column, edge: int, end: float) -> None:
        header = {"ha": "right", "va": "bottom", "fontsize": _FONT, "fontweight": "bold"}
        ax.annotate(column.header, (edge, 1), (end, 3), "axes fraction", "offset points", **header)
        for row, cell in enumerate(column.cells):
            line = self.rows[row]
            if column.of_p_values and row in self._layout[1] and self._is_alone(column, row):
                line = self._layout[1][row]
            if cell:
                _write(ax, cell, (edge, line), end, ha="right", fontweight=self._weight(row))

    def _is_alone(self, column: _Column, row: int) -> bool:
        """Whether the other rows of its section leave the column empty, as for a test of interaction."""
        cells = zip(column.cells[row + 1 :], self.sections[row + 1 :], strict=True)
        return not any(cell for cell, section in cells if section == self.sections[row])


def _write(ax: "Axes", text: str, at: tuple[int, float], shift: float, **font: str) -> None:
    place = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
    ax.annotate(text, at, (shift, 0), va="center", fontsize=_FONT, **place, **font)
