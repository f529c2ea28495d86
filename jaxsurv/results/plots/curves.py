"""Curves over time by group, with shaded areas or intervals and the numbers at risk."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from jaxsurv.results.plots.canvas import GREY, colour, legend, line

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 4000


@dataclass(frozen=True)
class AtRisk:
    """Exit times [n], entry times [n] or None, group codes [n], and weights [n] if they count.

    `subjects` [n] is how many each row stands for, if not one.
    """

    time: np.ndarray
    entry: np.ndarray | None
    group: np.ndarray
    weight: np.ndarray | None = None
    subjects: np.ndarray | None = None

    def has_rows_of(self, other: "AtRisk") -> bool:
        """Whether the two differ in their weights at most."""
        names = ("time", "entry", "group")
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)

    def count(self, group: int, at: float) -> int:
        """How many rows of a group are under observation at a time."""
        inside = (self.group == group) & (self.time >= at)
        inside = inside if self.entry is None else inside & (self.entry <= at)
        size = self.subjects if self.weight is None else self.weight
        return round(float(np.sum(inside if size is None else size[inside])))

    def draw(self, ax: "Axes", labels: list[str]) -> None:
        """Write the counts beneath the ticks of the time axis."""
        low, high = ax.get_xlim()
        ticks = [tick for tick in ax.get_xticks() if low <= tick <= high]
        ax.set_xticks(ticks)
        below = {"textcoords": "offset points", "va": "top", "fontsize": 9}
        edge = {"xy": (0, 0), "xycoords": "axes fraction", "ha": "right", **below}
        heading = "At risk" if self.weight is None else "Weighted at risk"
        ax.annotate(heading, xytext=(-26, -40), fontweight="bold", **edge)
        for group, label in enumerate(labels):
            drop = -54 - 13 * group
            ax.annotate(label, xytext=(-26, drop), color=colour(group), **edge)
            for tick in ticks:
                count = f"{self.count(group, tick):,}"
                place = {"xycoords": ("data", "axes fraction"), "xytext": (0, drop)}
                ax.annotate(count, (tick, 0), ha="center", **place, **below)


@dataclass(frozen=True)
class CurvePlot:
    """One curve for each of G groups.

    Attributes:
        time: [m] the times of the steps, the origin included.
        values: [m, G] the curves from each of those times on.
        labels: [G] the groups' names.
        ends: [G] where each curve stops.
        tau: shade the areas up to this time.
        intervals: times [T] with lower and upper limits [T, G].
        steps: whether the curves are steps, or straight between their points.
        beside: the name of other curves [m, G] to draw faintly, and those.
    """

    time: np.ndarray
    values: np.ndarray
    labels: list[str]
    ends: np.ndarray
    title: str
    x_label: str
    y_label: str
    at_risk: AtRisk | None = None
    tau: float | None = None
    intervals: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
    steps: bool = True
    beside: tuple[str, np.ndarray] | None = None

    @property
    def size(self) -> tuple[float, float]:
        """The figure's width and height in inches."""
        return 7.5, 5 + 0.18 * len(self.labels)

    def __call__(self, ax: "Axes") -> None:
        style = "steps-post" if self.steps else "default"
        for group, label in enumerate(self.labels):
            time, values = self._until(self.ends[group])
            ax.plot(time, values[:, group], drawstyle=style, label=label, **line(group))
            if self.beside is not None:
                other = replace(self, values=self.beside[1])._until(self.ends[group])[1]
                faint = {**line(group), "alpha": 0.4, "linewidth": 1.1}
                named = f"{self.beside[0]} ({label})"
                ax.plot(time, other[:, group], drawstyle=style, label=named, **faint)
        if self.tau is not None:
            self._shade(ax, self.tau)
        if self.intervals is not None:
            self._intervals(ax, *self.intervals)
        ax.set(xlabel=self.x_label, ylabel=self.y_label, xlim=(self.time[0], max(self.ends) * 1.02))
        falling = self.values[0, 0] > 0.5
        ax.set_ylim(0, max(1.02, ax.get_ylim()[1] - 0.04) if falling else None)
        ax.set_title(self.title, loc="left", fontsize=11)
        legend(ax, loc="lower left" if falling else "upper left")
        if self.at_risk is not None:
            self.at_risk.draw(ax, self.labels)

    def _until(self, end: float) -> tuple[np.ndarray, np.ndarray]:
        count = int(np.searchsorted(self.time, end, side="right"))
        keep = np.unique(np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int))
        last = self.values[count - 1]
        if not self.steps:
            last = np.array([np.interp(end, self.time, curve) for curve in self.values.T])
        return np.append(self.time[keep], end), np.vstack([self.values[keep], last])

    def _shade(self, ax: "Axes", tau: float) -> None:
        time, values = self._until(tau)
        fill = {"step": "post" if self.steps else None, "linewidth": 0}
        if len(self.labels) == 2:
            lower = values.min(axis=1)
            ax.fill_between(time, lower, color=GREY, alpha=0.1, label="Area under both", **fill)
            for group, label in enumerate(self.labels):
                extra = values[:, group] - lower
                named = extra.sum() > 0.05 * np.ptp(values, axis=1).sum()
                name = f"Extra area with {label}" if named else None
                shade = {"color": colour(group), "alpha": 0.3, "label": name}
                ax.fill_between(time, lower, values[:, group], **shade, **fill)
        else:
            for group in range(len(self.labels)):
                ax.fill_between(time, values[:, group], color=colour(group), alpha=0.1, **fill)
        ax.axvline(tau, color=GREY, linewidth=1, linestyle=":")
        place = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
        ax.annotate(f"τ = {tau:g}", (tau, 1), (-4, -4), ha="right", va="top", color=GREY, **place)

    def _intervals(self, ax: "Axes", at: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        for group in range(len(self.labels)):
            if len(at) >= 20:
                shade = {"color": colour(group), "alpha": 0.15, "linewidth": 0}
                step = "post" if self.steps else None
                ax.fill_between(at, low[:, group], high[:, group], step=step, **shade)
            else:
                nudge = 0.006 * max(self.ends) * (group - (len(self.labels) - 1) / 2)
                ax.vlines(at + nudge, low[:, group], high[:, group], color=colour(group))
