"""Scaled Schoenfeld residuals over time, with a smooth log hazard ratio through them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from scipy import special

from jaxsurv.core.splines import knot_quantiles, restricted_cubic
from jaxsurv.results.plots import units
from jaxsurv.results.plots.canvas import GREY, colour, legend, line, time_ticks
from jaxsurv.results.tables import readable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KNOTS, _MOST_POINTS, _MOST_TERMS = 4, 2000, 6


class Residuals(NamedTuple):
    """One term's log hazard ratio, and that plus its scaled residual at each `time` [m] of `weight` [m]."""

    label: str
    estimate: float
    time: np.ndarray
    values: np.ndarray
    weight: np.ndarray

    def smoothed(self) -> tuple[np.ndarray, np.ndarray]:
        """[m] a spline in the share of the events that have happened, and its robust standard error."""
        share = (np.cumsum(self.weight) - self.weight / 2) / self.weight.sum()
        basis = np.column_stack(
            [np.ones(len(share)), restricted_cubic(share, knot_quantiles(_KNOTS))]
        )
        basis = basis[:, : max(len(share) // 3, 1)]
        solving = np.linalg.pinv((basis.T * self.weight) @ basis) @ basis.T * self.weight
        fitted = basis @ (solving @ self.values)
        moved = solving * (self.values - fitted)
        return fitted, np.sqrt(np.sum(basis @ (moved @ moved.T) * basis, axis=1))


@dataclass(frozen=True)
class SchoenfeldPlot:
    """Under proportional hazards each smooth curve stays near its dotted line."""

    terms: Sequence[Residuals]
    x_label: str
    level: float = 0.95
    title: str = "Scaled Schoenfeld residuals"

    def in_unit(self, unit: units.TimeUnit) -> Self:
        """The plot against time in that unit."""
        divisor = unit.divisor(units.unit_in(self.x_label))
        terms = [x._replace(time=x.time / divisor) for x in self.terms]
        return replace(self, terms=terms, x_label=unit.label(self.x_label))

    def __call__(self, ax: "Axes") -> None:
        reach, shown = special.ndtri((1 + self.level) / 2), self.terms[:_MOST_TERMS]
        for index, term in enumerate(shown):
            (fitted, error), shade = term.smoothed(), colour(index)
            some = slice(None, None, -(-len(fitted) // _MOST_POINTS))
            time, fitted, margin = term.time[some], fitted[some], reach * error[some]
            if len(shown) == 1:
                ax.plot(time, term.values[some], ".", color=GREY, alpha=0.4, markersize=3)
            ax.plot(time, fitted, label=readable(term.label), **line(index))
            ax.fill_between(
                time, fitted - margin, fitted + margin, color=shade, alpha=0.15, linewidth=0
            )
            ax.axhline(term.estimate, color=shade, linewidth=1, linestyle=":")
        ax.set(xlabel=self.x_label, ylabel="Log hazard ratio", xlim=(0, None))
        time_ticks(ax, self.x_label)
        ax.set_title(self.title, loc="left", fontsize=11)
        more = (
            f"The first {len(shown)} of {len(self.terms)}" if len(shown) < len(self.terms) else None
        )
        legend(ax, loc="upper left", fontsize=9, title=more)
