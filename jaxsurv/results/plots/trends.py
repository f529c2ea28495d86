"""A registry's estimates over calendar periods."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from jaxsurv.results.plots.lines import LinesPlot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 8


@dataclass(frozen=True)
class TrendPlot(LinesPlot):
    """Lines over periods, each of which has its name in `ticks` under its place on the axis."""

    ticks: Mapping[float, str] = field(default_factory=dict)

    def __call__(self, ax: "Axes") -> None:
        super().__call__(ax)
        places = sorted(self.ticks)[:: -(-len(self.ticks) // _MOST_TICKS)]
        ax.set_xticks(places, [self.ticks[x].replace(" to ", "\nto ") for x in places])
