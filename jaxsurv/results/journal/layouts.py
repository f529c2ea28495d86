"""Choose a result's layout, and give its table a title and footnotes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Integral

import pandas as pd

from jaxsurv.errors import InputError
from jaxsurv.results.baseline import is_baseline
from jaxsurv.results.documents.parts import Table
from jaxsurv.results.journal import estimates, wording
from jaxsurv.results.journal.characteristics import characteristics
from jaxsurv.results.journal.coefficients import coefficients, unlogged
from jaxsurv.results.journal.labels import Labels
from jaxsurv.results.journal.outcomes import outcomes
from jaxsurv.results.journal.registry import is_registry, registry
from jaxsurv.results.journal.robustness import robustness
from jaxsurv.results.journal.source import Layout, Source, keys_of
from jaxsurv.results.journal.subgroups import subgroups
from jaxsurv.results.journal.vocabulary import abbreviations
from jaxsurv.results.record import Record
from jaxsurv.results.text_table import TextTable

_MOST_DIGITS = 10


def check_digits(digits: object) -> None:
    """Refuse what is not a number of decimal places."""
    whole = isinstance(digits, Integral) and not isinstance(digits, bool)
    if digits is not None and not (whole and 0 <= int(digits) <= _MOST_DIGITS):  # type: ignore[call-overload]
        raise InputError(
            f"`digits` must be a whole number from 0 to {_MOST_DIGITS}, not {digits!r}."
        )


def checked_title(title: object) -> str:
    """A title, which is empty if there is none."""
    if title is not None and not isinstance(title, str):
        raise InputError(f"`title` must be text, not {title!r}.")
    return title or ""


def checked_notes(footnotes: object) -> list[str]:
    """One footnote or several, as a list."""
    notes = [] if footnotes is None else [footnotes] if isinstance(footnotes, str) else footnotes
    if not isinstance(notes, Sequence) or not all(isinstance(x, str) for x in notes):
        raise InputError(f"`footnotes` must be text or a list of texts, not {footnotes!r}.")
    return list(notes)


def _layout(source: Source) -> Callable[[Source], Layout]:
    table = source.table
    if is_baseline(table):
        return characteristics
    # The special layouts have one cell for each combination of the index columns.
    if len(set(keys_of(table, ["term", *source.index]))) < len(table) or table.empty:
        return estimates.by_row
    if {"factor", "subgroup"} <= set(table.columns) and not estimates.are_tests(source):
        return subgroups
    if source.function == "outcome_table" and {"outcome", "group"} <= set(source.index):
        return outcomes
    if source.function == "robustness" and "analysis" in source.index:
        return robustness
    if source.is_regression:
        return coefficients
    if is_registry(source):
        return registry
    if estimates.are_tests(source):
        return estimates.tests
    return estimates.by_term if estimates.fits_by_term(source) else estimates.by_row


def result_table(
    result: Record,
    labels: Labels,
    digits: int | None = None,
    title: str | None = None,
    footnotes: str | Sequence[str] | None = None,
) -> Table:
    """A result's table. The arguments are those of `Result.save`."""
    check_digits(digits)
    source, call = Source(result, labels, digits), result.call
    while "labels" not in call and isinstance(call.get("arguments", {}).get("result"), dict):
        call = call["arguments"]["result"]
    source = replace(source, labels=labels.over(call.get("labels", {})))
    layout = _layout(source)(source)
    description = unlogged(result.description) if source.is_regression else result.description
    texts = [x.heading for x in layout.columns] + [
        text
        for row in layout.rows
        for text, column in zip(row.cells, layout.columns, strict=False)
        if not column.stub or column.heading in ("Measure", "Method")
    ]
    notes = [wording.method(source, description), *layout.notes, *checked_notes(footnotes)]
    own = layout.title or wording.title(source, description)
    return Table(
        layout.columns,
        layout.rows,
        own if title is None else checked_title(title),
        [*notes, abbreviations(texts)],
    )


def as_frame(table: Table) -> pd.DataFrame:
    """A table's text, with its title and footnotes in `attrs`."""
    cells = [["  " * row.indented + row.cells[0], *row.cells[1:]] for row in table.rows]
    frame = TextTable(cells, columns=table.flat_headings)
    frame.attrs = {"title": table.title, "footnotes": list(table.notes)}
    return frame
