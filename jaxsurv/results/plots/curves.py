"""Curves over time by group, with shaded areas or intervals and the numbers at risk."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError
from jaxsurv.results.plots.canvas import GREY, colour, legend, line, time_ticks
from jaxsurv.results.plots.labels import Labels
from jaxsurv.results.plots.legends import BACKDROP
from jaxsurv.results.plots.style import Limits
from jaxsurv.results.plots.units import TimeUnit, percent_label, risk_text, time_text, unit_in

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS, _FEWEST_IN_A_BAND, _MOST_BANDS = 4000, 20, 4
# Times that a change of unit has left this near to each other, relatively, are tied.
_ROUNDING = 1e-12

Intervals = tuple[np.ndarray, np.ndarray, np.ndarray]


def intervals_of(summary: pd.DataFrame, at: np.ndarray) -> Intervals:
    """The times `at` [T], and the confidence limits or band [T, G] of a summary's first term and cause."""
    for name in summary.columns.intersection(["term", "cause"]):
        summary = summary[summary[name] == summary[name].iloc[0]]
    prefix = "band" if "band_low" in summary else "conf"
    low, high = (
        summary[f"{prefix}_{x}"].to_numpy().reshape(-1, len(at)).T for x in ("low", "high")
    )
    return at, low, high


@dataclass(frozen=True)
class AtRisk:
    """Exit times [n], entry times [n] or None, group codes [n], and weights [n] if they count.

    `subjects` [n] is how many each row stands for, if not one, and `censored` [n] marks the rows that
    end without an event.
    """

    time: np.ndarray
    entry: np.ndarray | None
    group: np.ndarray
    weight: np.ndarray | None = None
    subjects: np.ndarray | None = None
    censored: np.ndarray | None = None

    def has_rows_of(self, other: "AtRisk") -> bool:
        """Whether the two differ in their weights at most."""
        names = ("time", "entry", "group", "censored")
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)

    def count(self, group: int, at: float) -> int:
        """How many rows of a group are under observation at a time."""
        inside = (self.group == group) & (self.time >= at * (1 - _ROUNDING))
        inside = inside if self.entry is None else inside & (self.entry <= at * (1 + _ROUNDING))
        size = self.subjects if self.weight is None else self.weight
        return round(float(np.sum(inside if size is None else size[inside])))

    def divided(self, divisor: float) -> Self:
        """The same rows in another unit of time."""
        entry = None if self.entry is None else self.entry / divisor
        return replace(self, time=self.time / divisor, entry=entry)


@dataclass(frozen=True)
class CurvePlot:
    """One curve for each of G groups.

    Attributes:
        time: [m] the times of the steps, the origin included.
        values: [m, G] the curves from each of those times on.
        labels: [G] the groups' names.
        ends: [G] where each curve stops.
        tau: shade the areas up to this time, from `start`.
        intervals: times [T] with lower and upper confidence limits [T, G], which may have gaps.
        steps: whether the curves are steps, or straight between their points.
        beside: the name of other curves [m, G] to draw faintly, and those.
        risk_table: whether to write the numbers `at_risk`, or the times at which to.
        certainty: the height of a probability of 1.
        last_shown: the end of the time axis if the user gave it; rising curves are scaled up to it.
        looks: for each curve the index of its colour and of its dashes, if not its own for both.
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
    intervals: Intervals | None = None
    steps: bool = True
    beside: tuple[str, np.ndarray] | None = None
    risk_table: bool | Sequence[float] = True
    censor_marks: bool = False
    certainty: float = 1
    last_shown: float = np.inf
    looks: Sequence[tuple[int, int]] = ()
    start: float = 0.0

    @property
    def size(self) -> tuple[float, float]:
        """The figure's width and height in inches."""
        return 7.5, 5 + 0.18 * len(self.labels) if self.at_risk and self.risk_table else 4.8

    @property
    def _falling(self) -> bool:
        return bool(self.values[0, 0] > self.certainty / 2)

    def as_risk(self) -> Self | None:
        """One less the curves, if they are of survival."""
        if not self._falling:
            return None
        found = self._mapped(1, -1)
        return replace(found, title=risk_text(self.title), y_label=risk_text(self.y_label))

    def in_percent(self) -> Self:
        """The curves from 0 to 100."""
        return replace(self._mapped(0, 100), certainty=100, y_label=percent_label(self.y_label))

    def _mapped(self, shift: float, factor: float) -> Self:
        intervals, beside = self.intervals, self.beside
        if intervals is not None:
            low, high = (shift + factor * x for x in intervals[1:])
            intervals = (intervals[0], low, high) if factor > 0 else (intervals[0], high, low)
        if beside is not None:
            beside = (beside[0], shift + factor * beside[1])
        return replace(
            self, values=shift + factor * self.values, intervals=intervals, beside=beside
        )

    def in_unit(self, unit: TimeUnit) -> Self:
        """The plot with every time in that unit."""
        divisor, intervals = unit.divisor(unit_in(self.x_label)), self.intervals
        return replace(
            self,
            time=self.time / divisor,
            ends=self.ends / divisor,
            tau=None if self.tau is None else self.tau / divisor,
            start=self.start / divisor,
            at_risk=self.at_risk and self.at_risk.divided(divisor),
            intervals=intervals and (intervals[0] / divisor, *intervals[1:]),
            x_label=unit.label(self.x_label),
        )

    def with_risk_table(self, times: bool | Sequence[float]) -> Self | None:
        """The plot with its risk table at those times, at the ticks, or left out."""
        return None if times and self.at_risk is None else replace(self, risk_table=times)

    def with_censor_marks(self) -> Self | None:
        """The plot with a tick on the curve at each censoring time."""
        known = self.at_risk is not None and self.at_risk.censored is not None
        return replace(self, censor_marks=True) if known else None

    def within(self, xlim: Limits | None, _: Limits | None) -> Self:
        """The plot for that range of times, which must hold those of its risk table."""
        low, high = xlim or (None, None)
        for time in () if isinstance(self.risk_table, bool) else self.risk_table:
            if (low is not None and time < low) or (high is not None and time > high):
                raise InputError(f"`at_risk` has the time {time:g}, which lies outside `xlim`.")
        return self if high is None else replace(self, last_shown=high)

    def relabelled(self, labels: Labels) -> Self:
        """The plot with the user's names for its groups."""
        names = labels.of_series(self.labels)
        return replace(self, labels=names, title=labels.within(self.title, levels=False))

    def _line(self, group: int) -> dict[str, object]:
        return line(self.looks[group][1] if self.looks else group) | {"color": self._colour(group)}

    def _colour(self, group: int) -> str:
        return colour(self.looks[group][0] if self.looks else group)

    def __call__(self, ax: "Axes") -> None:
        style = "steps-post" if self.steps else "default"
        for group, label in enumerate(self.labels):
            time, values = self._until(self.ends[group])
            ax.plot(time, values[:, group], drawstyle=style, label=label, **self._line(group))
            if self.beside is not None:
                other = replace(self, values=self.beside[1])._until(self.ends[group])[1]
                faint = {**self._line(group), "alpha": 0.4, "linewidth": 1.1}
                named = f"{self.beside[0]} ({label})"
                ax.plot(time, other[:, group], drawstyle=style, label=named, **faint)
        if self.censor_marks and self.at_risk is not None:
            self._mark_censoring(ax, self.at_risk)
        if self.tau is not None:
            self._mark_tau(ax, self.tau)
        if self.intervals is not None:
            self._intervals(ax, *self.intervals)
        ax.set(xlabel=self.x_label, ylabel=self.y_label, xlim=(self.time[0], max(self.ends) * 1.02))
        top = max(1.02 * self.certainty, ax.get_ylim()[1] - 0.04 * self.certainty)
        ax.set_ylim(0, top if self._falling else self._top())
        ax.set_title(self.title, loc="left", fontsize=11)
        time_ticks(ax, self.x_label)
        legend(ax, loc="lower left" if self._falling else "upper left")
        if self.at_risk is not None and self.risk_table:
            self._add_risk_table(ax, self.at_risk)

    def _top(self) -> float | None:
        """A little above all that is drawn up to `last_shown`; None to leave it to matplotlib."""
        if not self.time[0] < self.last_shown < max(self.ends):
            return None
        shown = self.time <= self.last_shown
        heights = [self.values[shown], *([self.beside[1][shown]] if self.beside else [])]
        if self.intervals is not None:
            heights.append(self.intervals[2][self.intervals[0] <= self.last_shown])
        return 1.08 * float(np.nanmax(np.concatenate(heights))) or None

    def _add_risk_table(self, ax: "Axes", rows: AtRisk) -> None:
        from jaxsurv.results.plots.risk_table import RiskTable

        if not isinstance(self.risk_table, bool):
            if max(self.risk_table) > 2 * max(self.ends):
                raise InputError(
                    f"`at_risk` has the time {max(self.risk_table):g}, but the curves end at "
                    f"{max(self.ends):.4g}. Give its times in the unit of the axis, {self.x_label!r}."
                )
            ax.set_xticks(sorted(set(self.risk_table)))
        heading = "At risk" if rows.weight is None else "Weighted at risk"
        colours = [self._colour(group) for group in range(len(self.labels))]
        RiskTable(ax, heading, self.labels, colours, rows.count)

    def _mark_censoring(self, ax: "Axes", rows: AtRisk) -> None:
        for group, (curve, end) in enumerate(zip(self.values.T, self.ends, strict=True)):
            times = np.unique(rows.time[(rows.group == group) & rows.censored])
            times = times[(times >= self.time[0]) & (times <= end)]
            times = times[:: max(-(-len(times) // _MOST_POINTS), 1)]
            style = {"color": self._colour(group), "markersize": 6, "markeredgewidth": 0.8}
            ax.plot(times, self.read(curve, times), "|", **style)

    def read(self, curve: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The heights at some `times` of a `curve` [m] on this plot's own."""
        if not self.steps:
            return np.interp(times, self.time, curve)
        return curve[np.maximum(np.searchsorted(self.time, times, side="right") - 1, 0)]

    def _until(self, end: float) -> tuple[np.ndarray, np.ndarray]:
        count = int(np.searchsorted(self.time, end, side="right"))
        keep = np.unique(np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int))
        last = self.values[count - 1]
        if not self.steps:
            last = np.array([np.interp(end, self.time, curve) for curve in self.values.T])
        return np.append(self.time[keep], end), np.vstack([self.values[keep], last])

    def _mark_tau(self, ax: "Axes", tau: float) -> None:
        if not self.looks:
            self._shade(ax, tau)
        ax.axvline(tau, color=GREY, linewidth=1, linestyle=":")
        place = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
        text = f"τ = {time_text(tau)}"
        ax.annotate(text, (tau, 1), (-4, -4), ha="right", va="top", color=GREY, **place)

    def _shade(self, ax: "Axes", tau: float) -> None:
        time, values = self._until(tau)
        first = max(int(np.searchsorted(time, self.start, "right")) - 1, 0)
        time, values = time[first:].clip(min=self.start), values[first:]
        fill = {"step": "post" if self.steps else None, "linewidth": 0}
        faint = {"alpha": 0.1, "gid": BACKDROP, **fill}
        if len(self.labels) == 2:
            lower = values.min(axis=1)
            ax.fill_between(time, lower, color=GREY, label="Area under both", **faint)
            for group, label in enumerate(self.labels):
                extra = values[:, group] - lower
                named = extra.sum() > 0.05 * np.ptp(values, axis=1).sum()
                name = f"Extra area with {label}" if named else None
                shade = {"color": colour(group), "alpha": 0.3, "label": name}
                ax.fill_between(time, lower, values[:, group], **shade, **fill)
        else:
            for group in range(len(self.labels)):
                ax.fill_between(time, values[:, group], color=colour(group), **faint)

    def _intervals(self, ax: "Axes", at: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        count = len(self.labels)
        # Many bands, or two of one colour, would hide each other.
        crowded = count > _MOST_BANDS or len(set(map(self._colour, range(count)))) < count
        for group in range(count):
            known = np.flatnonzero(~np.isnan(low[:, group] + high[:, group]))
            banded = len(known) >= _FEWEST_IN_A_BAND
            if banded and crowded:
                known, banded = known[:: -(len(known) // 6)], False
            limits, shade = (low[known, group], high[known, group]), self._colour(group)
            if banded:
                step, times = "post" if self.steps else None, at[known]
                later = self.values[np.searchsorted(self.time, times[-1], "right") - 1 :, group]
                if self.steps and self.ends[group] > times[-1] and (later == later[0]).all():
                    # After the last event the interval stays as it is, like the curve.
                    times = np.append(times, self.ends[group])
                    limits = (
                        np.append(limits[0], limits[0][-1]),
                        np.append(limits[1], limits[1][-1]),
                    )
                ax.fill_between(times, *limits, step=step, color=shade, alpha=0.15, linewidth=0)
            else:
                nudge = 0.006 * max(self.ends) * (group - (count - 1) / 2)
                dashes = self._line(group)["linestyle"] if self.looks else "-"
                ax.vlines(at[known] + nudge, *limits, color=shade, linestyle=dashes)
