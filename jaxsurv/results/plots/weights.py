"""Diagnostic plots for weighting: balance, and the spread of weights and propensities."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from jaxsurv.results.plots.canvas import GREY, legend, line, marker
from jaxsurv.results.plots.labels import Labels
from jaxsurv.results.plots.restyling import refusal
from jaxsurv.results.plots.style import Limits
from jaxsurv.results.plots.units import percent_label
from jaxsurv.results.tables import readable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DOTS = 3000


@dataclass(frozen=True)
class BalancePlot:
    """The largest absolute imbalance of each `term`, `before` and `after` weighting."""

    table: Callable[[], pd.DataFrame]
    x_label: str = "Absolute standardised mean difference"
    title: str = "Balance of the confounders"
    names: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def balance(self) -> pd.DataFrame:
        """The table, made when it is first drawn."""
        return self.table()

    @property
    def size(self) -> tuple[float, float]:
        """The figure's width and height in inches."""
        return 7.5, max(3.2, 1.5 + 0.28 * self.balance["term"].nunique())

    def _worst(self) -> pd.DataFrame:
        worst = self.balance[["before", "after"]].abs().groupby(self.balance["term"]).max()
        return worst.sort_values("before")

    def within(self, _: Limits | None, ylim: Limits | None) -> Self:
        """Itself, unless the range is for its list of terms."""
        if ylim is not None:
            raise refusal("ylim", "its vertical axis is a list of terms")
        return self

    def relabelled(self, labels: Labels) -> Self:
        """The plot with the user's names for its terms. A list names them from the top down."""
        terms = list(self._worst().index[::-1])
        names = dict(zip(terms, labels.of_series(terms), strict=True))
        return replace(self, table=self.balance.copy, names=names)

    def __call__(self, ax: "Axes") -> None:
        worst = self._worst()
        rows = np.arange(len(worst))
        ax.hlines(rows, worst["before"], worst["after"], color="#CCCCCC", zorder=1)
        ax.scatter(worst["before"], rows, label="Before weighting", clip_on=False, **marker(1))
        ax.scatter(worst["after"], rows, label="After weighting", clip_on=False, **marker(0))
        ax.axvline(0.1, color=GREY, linewidth=1, linestyle=":")
        ax.set_yticks(rows, [readable(self.names.get(term, term)) for term in worst.index])
        ax.set(xlabel=self.x_label, xlim=(0, None))
        ax.set_title(self.title, loc="left", fontsize=11)
        legend(ax, loc="lower right")


@dataclass(frozen=True)
class HistogramPlot:
    """The distribution of `values` [n] in each of the groups coded by `group` [n]."""

    values: np.ndarray
    group: np.ndarray
    labels: list[str]
    title: str
    x_label: str

    def in_percent(self) -> Self | None:
        """Propensity scores from 0 to 100."""
        if not self.x_label.startswith("Probability"):
            return None
        return replace(self, values=100 * self.values, x_label=percent_label(self.x_label))

    def relabelled(self, labels: Labels) -> Self:
        """The plot with the user's names for its groups."""
        names = labels.of_series(self.labels)
        label = self.x_label
        for old, new in zip(self.labels, names, strict=True):
            label = self.x_label.replace(old, new) if f"of {old} " in f"{self.x_label} " else label
        return replace(self, labels=names, x_label=label)

    def __call__(self, ax: "Axes") -> None:
        edges = np.histogram_bin_edges(np.round(self.values, 9), bins=40)
        for group, label in enumerate(self.labels):
            counts = np.histogram(np.round(self.values[self.group == group], 9), edges)[0]
            ax.stairs(100 * counts / counts.sum(), edges, label=label, **line(group))
        ax.set(xlabel=self.x_label, ylabel="Share of the group (%)")
        ax.set_title(self.title, loc="left", fontsize=11)
        legend(ax)


@dataclass(frozen=True)
class ScatterPlot:
    """The `weight` [n] of each row against its `exposure` [n]."""

    exposure: np.ndarray
    weight: np.ndarray
    x_label: str

    def __call__(self, ax: "Axes") -> None:
        # Of many rows, every heavy one is drawn, and an even share of the rest.
        order = np.argsort(-self.weight)
        shown = np.union1d(order[:_MOST_DOTS], order[:: -(-len(order) // _MOST_DOTS)])
        ax.scatter(
            self.exposure[shown], self.weight[shown], s=8, alpha=0.4, linewidths=0, **marker(0)
        )
        ax.axhline(1, color=GREY, linewidth=1, linestyle=":")
        ax.set(xlabel=self.x_label, ylabel="Weight", ylim=(0, None))
        ax.set_title("Weights against the exposure", loc="left", fontsize=11)
