"""The flow of a cohort from its source table to the analysis, as CONSORT and STROBE draw it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple, Self

import pandas as pd

from jaxsurv.errors import InputError
from jaxsurv.results.plots.labels import Labels
from jaxsurv.results.plots.text import line_count, width, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Lengths are in points.
_FONT, _LEADING, _PADDING, _GAP, _BRANCH = 10, 12.5, 8, 12, 44
_CHARACTERS, _GROUP_CHARACTERS, _MOST_ACROSS = 34, 20, 5

_Point = tuple[float, float]


class _Box(NamedTuple):
    text: str
    centre: float
    top: float
    width: float
    excluded: bool = False
    least_lines: int = 0

    @property
    def bottom(self) -> float:
        return self.top + _LEADING * max(line_count(self.text), self.least_lines) + 2 * _PADDING


def _common_width(texts: list[str]) -> float:
    return max((width(text, _FONT) for text in texts), default=0) + 3 * _PADDING


@dataclass(frozen=True)
class FlowPlot:
    """A box for the number that remains after each step, with the number excluded beside the arrow.

    Attributes:
        table: the columns `step`, `removed` and `remaining`. The first row is the source table.
        groups: the numbers analysed by group, for a last row of boxes.
    """

    table: pd.DataFrame
    groups: Mapping[str, int] = field(default_factory=dict)
    title: str = ""

    @property
    def size(self) -> tuple[float, float]:
        """The figure's width and height in inches."""
        (left, right), (bottom, top) = _extent(self._layout()[0])
        heading = 0.3 * line_count(self.title) * bool(self.title)
        return (right - left) / 72 + 0.15, (bottom - top) / 72 + 0.15 + heading

    def relabelled(self, labels: Labels) -> Self:
        """The diagram with the user's text for its steps and groups. A list names the groups, if any."""
        steps = [str(step) for step in self.table["step"]]
        names = labels.of_series([str(name) for name in self.groups] or steps)
        if not self.groups:
            return replace(self, table=self.table.assign(step=names))
        if len(set(names)) < len(names):
            raise InputError("`labels` gives two groups the same name.")
        table = self.table.assign(step=[labels.of_whole(step) for step in steps])
        return replace(
            self, table=table, groups=dict(zip(names, self.groups.values(), strict=True))
        )

    def _layout(self) -> tuple[list[_Box], list[list[_Point]]]:
        """The boxes, and the corners of each arrow. The main column is at x = 0, and y runs down."""
        steps = [wrapped(str(step), _CHARACTERS) for step in self.table["step"]]
        names = [steps[0], *["Remaining"] * (len(steps) - 2), "Analysed"][: len(steps)]
        kept = [f"{x}\nn = {int(n):,}" for x, n in zip(names, self.table["remaining"], strict=True)]
        gone = [
            f"Excluded (n = {int(n):,})\n{step}"
            for step, n in zip(steps[1:], self.table["removed"].iloc[1:], strict=True)
        ]
        main, side = max(_common_width(kept), 130), _common_width(gone)
        boxes = [_Box(kept[0], 0, 0, main)]
        arrows: list[list[_Point]] = []
        for excluded, remaining in zip(gone, kept[1:], strict=True):
            start, left = boxes[-1].bottom, main / 2 + _BRANCH / 2
            aside = _Box(excluded, left + side / 2, start + _GAP / 3, side, excluded=True)
            below, middle = aside.bottom + _GAP / 3, (aside.top + aside.bottom) / 2
            boxes += [aside, _Box(remaining, 0, below, main)]
            arrows += [[(0, start), (0, below)], [(0, middle), (left, middle)]]
        texts = [f"{wrapped(str(x), _GROUP_CHARACTERS)}\nn = {n:,}" for x, n in self.groups.items()]
        if len(texts) > _MOST_ACROSS:
            texts = ["\n".join(f"{x}: n = {n:,}" for x, n in self.groups.items())]
        start, each = boxes[-1].bottom, max(_common_width(texts), 90)
        lines = max(map(line_count, texts), default=0)
        for place, text in enumerate(texts):
            centre, fork = (place - (len(texts) - 1) / 2) * (each + _GAP), start + 1.5 * _GAP
            boxes.append(_Box(text, centre, start + 3.5 * _GAP, each, least_lines=lines))
            arrows.append([(0, start), (0, fork), (centre, fork), (centre, boxes[-1].top)])
        return boxes, arrows

    def __call__(self, ax: "Axes") -> None:
        from matplotlib.patches import Rectangle

        boxes, arrows = self._layout()
        (left, right), (bottom, top) = _extent(boxes)
        ax.set(xlim=(left, right), ylim=(bottom, top))
        ax.set_axis_off()
        ax.set_title(self.title, loc="left", fontsize=11)
        # On axes that are smaller than the layout, the text shrinks with the boxes.
        if engine := ax.figure.get_layout_engine():
            engine.execute(ax.figure)
        across, down = ax.bbox.size * 72 / ax.figure.dpi
        scale = min(across / (right - left), down / (bottom - top))
        font = _FONT if scale > 0.98 else 0.9 * scale * _FONT
        for box in boxes:
            edge, height = box.centre - box.width / 2, box.bottom - box.top
            fill = "#F2F2F2" if box.excluded else "white"
            ax.add_patch(
                Rectangle((edge, box.top), box.width, height, fc=fill, ec="black", linewidth=0.9)
            )
            x, align = (edge + 1.5 * _PADDING, "left") if box.excluded else (box.centre, "center")
            ax.text(x, box.top + height / 2, box.text, ha=align, va="center", fontsize=font)
        head = {"arrowstyle": "-|>", "color": "black", "linewidth": 0.9, "shrinkA": 0, "shrinkB": 0}
        for *corners, tip in arrows:
            ax.plot(*zip(*corners, strict=True), color="black", linewidth=0.9)
            ax.annotate("", tip, corners[-1], arrowprops=head)


def _extent(boxes: list[_Box]) -> tuple[_Point, _Point]:
    """The limits of the axes that hold the `boxes`: left and right, then bottom and top."""
    left = min(box.centre - box.width / 2 for box in boxes)
    right = max(box.centre + box.width / 2 for box in boxes)
    return (left - 4, right + 4), (max(box.bottom for box in boxes) + 4, -4)
