"""What every analysis returns."""

import html
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError, choice
from jaxsurv.results import dependence
from jaxsurv.results.calls import level_of
from jaxsurv.results.export import as_csv, as_json
from jaxsurv.results.fragility import fragility_table, tested_rows
from jaxsurv.results.origins import row_names
from jaxsurv.results.plots.canvas import Plot as Plot
from jaxsurv.results.plots.canvas import render
from jaxsurv.results.plots.influence import InfluencePlot
from jaxsurv.results.plots.style import StyleOptions
from jaxsurv.results.report import page
from jaxsurv.results.scales import public, row_scales
from jaxsurv.results.tables import formatted
from jaxsurv.results.text_table import TextTable
from jaxsurv.writing import is_document, refuse_formatting, write_atomically

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxsurv.inference.joint import Hypothesis
    from jaxsurv.results.documents.parts import Table
    from jaxsurv.results.journal.labels import GivenLabels

_PRINTED_ROWS = 60


def _shown(entry: object) -> object:
    """A diagnostic without the columns of scales, in its table or in any that it holds."""
    if isinstance(entry, pd.DataFrame):
        return public(entry)
    if isinstance(entry, Mapping):
        shown = {key: _shown(each) for key, each in entry.items()}
        return entry if all(shown[key] is each for key, each in entry.items()) else shown
    return entry


class Diagnostics(Mapping[str, Any]):
    """Tables by name. An entry given as a function is computed when it is first read."""

    def __init__(self, entries: Mapping[str, object]) -> None:
        self._entries = dict(entries)

    def __getitem__(self, name: str) -> Any:
        entry = self._entries[name]
        self._entries[name] = _shown(entry() if callable(entry) else entry)
        return self._entries[name]

    def __or__(self, more: Mapping[str, object]) -> "Diagnostics":
        return Diagnostics({**self._entries, **more})

    def __contains__(self, name: object) -> bool:
        return name in self._entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return f"Diagnostics: {', '.join(self)}"


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """Estimates with their uncertainty, and what is needed to judge them.

    Attributes:
        description: one sentence that says what was estimated.
        inference: the size of the sample, and where the intervals come from.
        source: the publications that describe the method.
        diagnostics: tables and figures by name; each analysis lists its own.
        warnings: the warnings that were given while it ran.
        call: the function's name and the arguments that it was given, without the data.
    """

    _table: pd.DataFrame
    description: str
    inference: str
    source: str
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    _plots: Mapping[str, Plot] = field(default_factory=dict)
    _predictor: Callable[..., pd.DataFrame] | None = None
    warnings: tuple[str, ...] = ()
    call: Mapping[str, Any] = field(default_factory=dict)
    _hypotheses: "Sequence[Hypothesis]" = ()

    def __post_init__(self) -> None:
        if not isinstance(self.diagnostics, Diagnostics):
            object.__setattr__(self, "diagnostics", Diagnostics(self.diagnostics))

    def summary(self) -> pd.DataFrame:
        """A tidy table with one row for each estimate.

        Its columns are `term`; then `subgroup`, `method`, `group`, `time` or `lambda` where they index the
        rows; then `estimate`, `std_error`, `conf_low`, `conf_high` and `p_value`.
        """
        return public(self._table).copy()

    def formatted(self) -> pd.DataFrame:
        """The summary as it prints: rounded text, to paste or to give to `to_latex` or `to_excel`."""
        return TextTable(formatted(public(self._table)))

    def scales(self) -> pd.DataFrame:
        """How the interval of each row of the summary is formed.

        `scale` is "identity", "log", "survival" or "risk", the last two being complementary log-log
        scales. `df` is the degrees of freedom, and inf for a normal interval.
        """
        return row_scales(self._table)

    def covariance(self) -> pd.DataFrame:
        """The covariance of the summary's rows, on their plain scale; its diagonal is `std_error` squared.

        Rows are named by their term and whatever tells them apart, as in rmst[group=1]. Subgroups are
        independent unless clusters span them. An entry that cannot be known is NaN.
        """
        return dependence.covariance_table(self._table)

    def influence(self) -> pd.DataFrame:
        """The influence of each row analysed, by its label, on each estimate.

        It is the derivative of the estimate in the row's relative weight, so leaving the row out lowers
        the estimate by about that much. A long table has a row for each subject.
        """
        return dependence.influence_table(self._table)

    def fragility(self, term: str | None = None) -> pd.DataFrame:
        """The fewest subjects whose removal changes the sign, or the significance, of each contrast.

        Subjects go in the order of their influence, and every count is confirmed by a refit, so
        `removed` is an upper bound; it is NaN if half of them are not enough. Any marginal result flips
        easily, so compare it with `expected`: the count for a result with the same p-value and normal
        influence values. `estimate` and `p_value` are those without the `rows`.

        Args:
            term: only this term, or this one row as `covariance` names it.
        """
        if self.call.get("arguments", {}).get("alternative") in ("less", "greater"):
            raise InputError("Fragility is for two-sided tests. Leave out `alternative`.")
        return fragility_table(self._table, level_of(self.call), self._rows(term))

    def _rows(self, term: str | None) -> np.ndarray:
        names, terms = row_names(self._table), self._table.get("term", pd.Series()).tolist()
        if term is None:
            return np.arange(len(names))
        choice("term", term, dict.fromkeys([*terms, *names]))
        return np.flatnonzero([term in pair for pair in zip(names, terms, strict=True)])

    def _influence_plot(self, term: str | None) -> InfluencePlot:
        values, rows = self.influence(), self._rows(term)
        rows = rows[np.abs(values.to_numpy()[:, rows]).sum(axis=0) > 0]
        if not len(rows):
            raise InputError(
                "No row has any influence on that estimate, so there is nothing to plot."
            )
        first = [*np.intersect1d(rows, tested_rows(self._table)), *rows][0]
        return InfluencePlot(values.iloc[:, first])

    @property
    def plots(self) -> tuple[str, ...]:
        """The kinds of plot that `plot` can draw. The first is the default."""
        return tuple(self._plots)

    def plot(
        self,
        kind: str | None = None,
        *,
        ax: "Axes | None" = None,
        path: str | Path | None = None,
        term: str | None = None,
        **style: Unpack[StyleOptions],
    ) -> "Axes":
        """Draw a plot and return its matplotlib axes.

        Args:
            kind: one of `plots`, or "influence".
            ax: axes to draw on; by default a new figure's.
            path: save the figure there, in the format of its suffix, and open no window.
            term: for "influence", the estimate; by default the first contrast.
            style: labels, title, ranges and so on; see the manual's page on figures.
        """
        if kind == "influence":
            return render(self._influence_plot(term), ax, path, style)
        if term is not None:
            raise InputError("`term` goes with `kind='influence'`.")
        if not self._plots:
            raise InputError("This result has no plot.")
        kind = choice("kind", kind or self.plots[0], self.plots)
        return render(self._plots[kind], ax, path, style)

    def predict(self, data: object = None, **options: object) -> pd.DataFrame:
        """A model's predictions for the rows of `data`; the model's function lists the options."""
        if self._predictor is None:
            raise InputError(
                "This result is not a regression model, or is several of them, so it makes no "
                "predictions. Fit one model, without `by` or imputation."
            )
        return self._predictor(data, **options)

    def report(self, path: str | Path | None = None) -> str:
        """One self-contained HTML page with everything in the result, written to `path` if given."""
        text = page(self, self._plots)
        if path is not None:
            write_atomically(path, text.encode())
        return text

    def table(
        self, *, labels: "GivenLabels | None" = None, digits: int | None = None
    ) -> pd.DataFrame:
        """The table that `save` writes for a journal, as text. Its `attrs` hold the title and footnotes."""
        from jaxsurv.results.journal.layouts import as_frame

        return as_frame(self._journal_table(labels, digits))

    def _journal_table(
        self,
        labels: "GivenLabels | None",
        digits: int | None,
        title: str | None = None,
        footnotes: str | Sequence[str] | None = None,
    ) -> "Table":
        from jaxsurv.results.journal.labels import Labels
        from jaxsurv.results.journal.layouts import result_table

        words = Labels(labels)
        table = result_table(self, words, digits, title, footnotes)
        words.note_unused()
        return table

    def save(
        self,
        path: str | Path,
        *,
        labels: "GivenLabels | None" = None,
        digits: int | None = None,
        title: str | None = None,
        footnotes: str | Sequence[str] | None = None,
    ) -> None:
        """Write the result in the format of the path's suffix.

        Word (.docx), LaTeX (.tex), Excel (.xlsx), HTML and Markdown (.md) get a table that is ready for
        a journal. CSV gets the summary in full, and JSON the form that `load_result` opens.

        Args:
            path: the file.
            labels: for each variable its label, a mapping from its levels to theirs, or a pair of those.
                They take the place of any in the data file.
            digits: the decimal places of every estimate. By default percentages have one, ratios two,
                and other numbers three significant digits.
            title: by default it says what was estimated.
            footnotes: your own, to follow the description of the method.
        """
        if is_document(path):
            from jaxsurv.results.documents.files import write_document

            return write_document([self._journal_table(labels, digits, title, footnotes)], path)
        refuse_formatting(
            {"labels": labels, "digits": digits, "title": title, "footnotes": footnotes}
        )
        text = as_json(self) if Path(path).suffix.lower() == ".json" else as_csv(self._table)
        write_atomically(path, text.encode())

    def __getstate__(self) -> dict[str, object]:
        found = dependence.components(self._table, refit=False, most=dependence.MOST_ENTRIES)
        return {**vars(self), "_table": dependence.with_components(self._table, found)}

    def __repr__(self) -> str:
        table = self.formatted().to_string(index=False, max_rows=_PRINTED_ROWS)
        above, below = (textwrap.fill(text, 92) for text in (self.description, self.inference))
        return f"{above}\n\n{table}\n\n{below}"

    def _repr_html_(self) -> str:
        table = self.formatted().to_html(index=False, border=0, max_rows=_PRINTED_ROWS)
        notes = "".join(f"<p><small>{html.escape(x)}</small></p>" for x in self.warnings)
        return (
            f"<p>{html.escape(self.description)}</p>{table}"
            f"<p><small>{html.escape(self.inference)}</small></p>{notes}"
        )
