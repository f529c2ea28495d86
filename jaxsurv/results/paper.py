"""A paper's tables and figures in one document."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd

from jaxsurv.errors import InputError, suggestion
from jaxsurv.results.baseline import is_baseline
from jaxsurv.results.documents.files import write_document
from jaxsurv.results.documents.parts import Figure, Part, Table, printable
from jaxsurv.results.journal.frames import frame_table
from jaxsurv.results.journal.labels import GivenLabels, Labels
from jaxsurv.results.journal.layouts import check_digits, checked_notes, checked_title, result_table
from jaxsurv.results.result import Result
from jaxsurv.writing import DOCUMENT_SUFFIXES, is_document

if TYPE_CHECKING:
    import matplotlib.axes
    import matplotlib.figure

Content: TypeAlias = "Result | pd.DataFrame | matplotlib.axes.Axes | matplotlib.figure.Figure"


def save(
    parts: Mapping[str, Content],
    path: str | Path,
    *,
    labels: GivenLabels | None = None,
    digits: int | None = None,
    title: str | None = None,
    footnotes: Mapping[str, str | Sequence[str]] | None = None,
) -> None:
    """Write a paper's tables and figures to one document, numbered in the order given.

    A table that is too wide for the page gets smaller type or a landscape page. The figures of a LaTeX
    or Markdown document are written beside it, as in paper-figure-1.pdf.

    Args:
        parts: each caption with its result, DataFrame, or matplotlib axes or figure.
        path: its suffix is the format: .docx, .tex, .xlsx, .html or .md.
        labels, digits: as in `Result.save`, for every table.
        title: the document's heading.
        footnotes: for any of the captions, a footnote or a list of them.

    Example:
        >>> from pathlib import Path
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> call = dict(time="rfstime", event="status", exposure="hormon", confounders="age")
        >>> result = jaxsurv.hazard_ratio(gbsg, **call)
        >>> jaxsurv.save({"Recurrence or death": result}, "paper.md")
        >>> "Recurrence or death" in Path("paper.md").read_text("utf-8")
        True
    """
    if not is_document(path):
        raise InputError(f"{path} cannot hold a document: its suffix must be {DOCUMENT_SUFFIXES}.")
    if not isinstance(parts, Mapping) or not parts or not all(isinstance(x, str) for x in parts):
        raise InputError(
            "`parts` must map one or more captions to results, tables or figures, as in "
            "{'Baseline characteristics': result}."
        )
    if not isinstance(footnotes, Mapping | None):
        raise InputError("`footnotes` must map captions to their footnotes.")
    for caption in (x for x in footnotes or () if x not in parts):
        raise InputError(
            f"{caption!r} (in `footnotes`) is not a caption. {suggestion(caption, parts)}"
        )
    check_digits(digits)
    words, found, counts = Labels(labels), list[Part](), Counter[str]()
    for caption, content in parts.items():
        part = _part(caption, content, words, digits, checked_notes((footnotes or {}).get(caption)))
        counts[kind := type(part).__name__] += 1
        found.append(replace(part, number=f"{kind} {counts[kind]}"))
    words.note_unused()
    write_document(found, path, checked_title(title))


def save_frame(
    frame: pd.DataFrame,
    path: str | Path,
    labels: GivenLabels | None = None,
    digits: int | None = None,
    title: str | None = None,
    footnotes: str | Sequence[str] | None = None,
) -> None:
    """Write one DataFrame, without a number, as `Result.save` writes a result."""
    words = Labels(labels)
    part = _part(checked_title(title), frame, words, digits, checked_notes(footnotes))
    words.note_unused()
    write_document([part], path)


def _part(
    caption: str, content: object, labels: Labels, digits: int | None, notes: list[str]
) -> Part:
    if isinstance(content, pd.DataFrame) and is_baseline(content):
        content = Result(content, "", "", "")
    if isinstance(content, Result):
        return result_table(content, labels, digits, caption, notes)
    if isinstance(content, pd.DataFrame):
        if not content.shape[1]:
            raise InputError(f"The table {caption!r} has no columns.")
        table = frame_table(content, labels, digits)
        return Table(
            table.columns, table.rows, caption, [*content.attrs.get("footnotes", ()), *notes]
        )
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase

    if not isinstance(content, Axes | FigureBase):
        raise InputError(
            f"The part {caption!r} must be a result, a DataFrame, or matplotlib axes or a figure, "
            f"not a {type(content).__name__}."
        )
    # Axes may be in a subfigure, whose own `figure` is the whole.
    return Figure(content.figure.figure, printable(caption), "", list(map(printable, notes)))
