"""The numbers at risk beneath a time axis. Import this only while drawing: it needs matplotlib."""

from collections.abc import Callable, Sequence

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.text import Text
from matplotlib.transforms import Bbox, Transform, offset_copy

from jaxsurv.results.plots.text import line_count, width

_FONT, _FIRST_DROP, _LEADING = 9, 40, 13


class RiskTable(Artist):
    """A count for each group under each tick. It reads the ticks when it is drawn, so it follows them."""

    def __init__(
        self,
        ax: Axes,
        heading: str,
        labels: Sequence[str],
        colours: Sequence[str],
        count: Callable[[int, float], int],
    ) -> None:
        super().__init__()
        self._heading, self._labels, self._colours, self._count = heading, labels, colours, count
        self._times: list[float] | None = None
        self._texts: list[Text] = []
        self.set_clip_on(False)
        ax.add_artist(self)

    def get_children(self) -> list[Text]:
        """The heading, and then each group's label and counts."""
        low, high = sorted(self.axes.get_xlim())
        slack = 1e-9 * (high - low)
        times = [
            float(x) for x in self.axes.get_xticks() if max(low, 0) - slack <= x <= high + slack
        ]
        if times != self._times:
            self._times, self._texts = times, self._written(times)
        return self._texts

    def _written(self, times: list[float]) -> list[Text]:
        rows = [[f"{self._count(g, t):,}" for t in times] for g in range(len(self._labels))]
        first = max(width(row[0], _FONT) for row in rows) if times else 0
        edge, along = self.axes.transAxes, self.axes.get_xaxis_transform()
        left, drop = -max(first / 2 + 10, 26), _FIRST_DROP + _LEADING + 1
        texts = [self._text(self._heading, 0, edge, left, _FIRST_DROP, ha="right", weight="bold")]
        for label, colour, row in zip(self._labels, self._colours, rows, strict=True):
            texts.append(self._text(label, 0, edge, left, drop, ha="right", color=colour))
            for time, count in zip(times, row, strict=True):
                texts.append(self._text(count, time, along, 0, drop, ha="center"))
            drop += _LEADING * line_count(label)
        return texts

    def _text(
        self, words: str, x: float, base: Transform, right: float, down: float, **font: str
    ) -> Text:
        place = offset_copy(base, self.figure, right, -down, units="points")
        text = Text(x, 0, words, transform=place, va="top", size=_FONT, parse_math=False, **font)
        text.set_figure(self.figure)
        return text

    def draw(self, renderer: RendererBase) -> None:
        if self.get_visible():
            for text in self.get_children():
                text.draw(renderer)

    def get_window_extent(self, renderer: RendererBase | None = None) -> Bbox:
        return Bbox.union([text.get_window_extent(renderer) for text in self.get_children()])
