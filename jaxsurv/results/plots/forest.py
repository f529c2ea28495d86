"""Estimates with their intervals, one to a line."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError
from jaxsurv.results.plots import units
from jaxsurv.results.plots.canvas import GREY, colour
from jaxsurv.results.plots.forest_table import ForestTable, decimal_places, estimate_texts
from jaxsurv.results.plots.labels import Labels
from jaxsurv.results.plots.restyling import refusal
from jaxsurv.results.plots.style import Limits
from jaxsurv.results.plots.text import line_count, wrapped
from jaxsurv.results.tables import readable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AXES_INCHES, _LINE_INCHES, _LONGEST_HEADER = 3.6, 0.26, 20

Measure = Literal["time", "survival", "risk", ""]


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
        measure: what the estimates, or their differences, are of; by default as `x_label` says.
        time_name: the unit, or else the column, in which the title gives a time.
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
    limits: Limits = (None, None)
    measure: Measure = ""
    time_name: str = ""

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

    @property
    def _measure(self) -> Measure:
        label = self.x_label.lower()
        if self.measure or self.logarithmic:
            return self.measure
        if units.is_unit(units.unit_in(label)) or re.search(r"\b(rmst|rmtl)\b|time lost", label):
            return "time"
        if re.search(r"\bsurvival( difference)?$", label):
            return "survival"
        return "risk" if re.search(r"\b(risk|incidence)( difference)?$", label) else ""

    def as_risk(self) -> Self | None:
        """One less the survival probabilities, or the opposite of their differences."""
        if self._measure != "survival":
            return None
        total = 0 if "difference" in self.x_label.lower() else 1
        title, label = units.risk_text(self.title), units.risk_text(self.x_label)
        table = units.subtracted(self.table, total)
        return replace(self, table=table, title=title, x_label=label, measure="risk")

    def in_percent(self) -> Self | None:
        """Probabilities in per cent, and their differences in percentage points."""
        if self._measure not in ("survival", "risk"):
            return None
        table, label = units.scaled(self.table, 100), units.percent_label(self.x_label)
        return replace(self, table=table, x_label=label, measure=self._measure)

    def in_unit(self, unit: units.TimeUnit) -> Self | None:
        """The plot with the time in its title, and estimates that are times, in that unit."""
        timed = self._measure == "time"
        old = self.time_name or units.unit_in(self.x_label) * timed
        found = replace(self, title=unit.sentence(self.title, old)) if old else self
        if not timed:
            return (
                found
                if old and re.search(rf"\d {re.escape(unit.name[:-1])}", found.title)
                else None
            )
        table = units.scaled(self.table, 1 / unit.divisor(old))
        return replace(found, table=table, x_label=unit.label(self.x_label), time_name=unit.name)

    def with_digits(self, digits: int) -> Self:
        """The plot with so many decimal places in its column of estimates."""
        return replace(self, digits=digits)

    def within(self, xlim: Limits | None, ylim: Limits | None) -> Self:
        """The plot with its intervals cut to that range."""
        if ylim is not None or xlim is None:
            raise refusal("ylim", "its vertical axis is a list of rows")
        if self.logarithmic and any(end is not None and end <= 0 for end in xlim):
            raise InputError("`xlim` must be positive, as ratios are drawn on a logarithmic axis.")
        return replace(self, limits=xlim)

    def relabelled(self, labels: Labels) -> Self:
        """The plot with the user's names for its rows, sections, columns and reference group."""
        return replace(
            self,
            labels=labels.of_series([str(x) for x in self.labels], self.sections),
            sections=[x and labels.of(x) for x in self.sections],
            columns={
                "\n".join(map(labels.of, header.split("\n"))): cells
                for header, cells in self.columns.items()
            },
            x_label=labels.within(self.x_label),
        )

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
        name = re.split(r" \(| to | from | in | versus ", self.x_label)[0]
        name = name if len(name) <= _LONGEST_HEADER else "Estimate"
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
        arrows = np.array([(scaled == -np.inf).any(), (scaled == np.inf).any()])
        ends = np.array([finite.min(), finite.max()]) + [-margin, margin] * (1 + 3 * arrows)
        ends = np.exp(ends.clip(-230, 230)) if self.logarithmic else ends
        low, high = (end if x is None else x for x, end in zip(self.limits, ends, strict=True))
        return low, high

    def _draw_estimates(self, ax: "Axes", values: np.ndarray, text: ForestTable) -> None:
        low, high = ax.get_xlim()
        rows, drawn = text.rows, values.clip(low, high)
        usual = np.arange(len(rows)) != text.overall
        ax.hlines(rows[usual], drawn[usual, 1], drawn[usual, 2], color=colour(0), linewidth=1.5)
        usual |= np.isnan(values).any(axis=1)
        ax.plot(values[usual, 0], rows[usual], "s", color=colour(0), markersize=5.5)
        for edge, beyond, arrow in ((low, values < low, "<"), (high, values > high, ">")):
            if len(lines := rows[beyond.any(axis=1)]):
                ax.plot([edge] * len(lines), lines, arrow, color=colour(0), clip_on=False)
        if text.overall is not None:
            (centre, first, last), line = drawn[text.overall], rows[text.overall]
            heights = line + np.array([0, 0.32, 0, -0.32])
            ax.fill([first, centre, last, centre], heights, color="black", linewidth=0, zorder=3)
            ax.axvline(
                values[text.overall, 0], color=GREY, linewidth=0.8, linestyle="--", alpha=0.5
            )
