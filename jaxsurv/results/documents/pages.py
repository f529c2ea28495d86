"""Fit a table to the page: by smaller type, by turning the page, and at last by splitting it."""

import math
import re
from dataclasses import replace
from typing import NamedTuple

from jaxsurv.results.documents.parts import Table

# In points, for A4 paper. A table of these widths also fits US Letter with narrower margins.
PAPER = (595, 842)
MARGIN = 57
PORTRAIT, LANDSCAPE = (side - 2 * MARGIN for side in PAPER)
FIGURE_HEIGHT = LANDSCAPE - 110
# On either side of a cell's text, and before an indented one.
PADDING, INDENT = 3, 10

_NARROW, _WIDE = set(" .,:;()[]/|!'ijltfrI-"), set("mwMW%∞@")
# In ems: a longer cell wraps, to no less than the second width, and so does a longer word.
_LONGEST_LINE, _WRAPPED, _LONGEST_WORD = 14, 8, 12
_BOLD = 1.2


class _Setting(NamedTuple):
    landscape: bool
    size: float
    stacked: bool


_SETTINGS = [
    *(_Setting(False, size, False) for size in (10, 9)),
    _Setting(False, 9, True),
    *(_Setting(True, size, False) for size in (10, 9)),
    *(_Setting(True, size, True) for size in (9, 8, 7)),
]


class Panel(NamedTuple):
    """A table, or some of its columns, as it is set on the page.

    Attributes:
        size: of the type, in points.
        widths: of the columns, in points and with their padding.
        stacked: whether an interval goes on a line below its estimate.
    """

    table: Table
    landscape: bool
    size: float
    widths: list[float]
    stacked: bool

    @property
    def is_short(self) -> bool:
        """Whether it surely fits on one page with its notes, and so should not break across two."""

        def count(text: str, width: float) -> int:
            return math.ceil(ems(text) * self.size / max(width - 2 * PADDING, 1)) or 1

        body = sum(
            max(
                sum(count(x, width) for x in self.lines(row.cells[i], i))
                for i, width in enumerate(self.widths)
            )
            + 0.3
            for row in self.table.rows
        )
        around = 8 + sum(count(x, sum(self.widths)) for x in (self.table.title, *self.table.notes))
        return 1.25 * self.size * (body + around) < 0.85 * (
            PORTRAIT if self.landscape else LANDSCAPE
        )

    def lines(self, text: str, column: int) -> list[str]:
        """The lines of a cell."""
        return _lines(text, self.stacked and not self.table.columns[column].stub)

    def heading(self, column: int) -> list[str]:
        """The lines of a column's heading. If it must wrap, "(95% CI)" gets a line of its own."""
        text = self.table.columns[column].heading
        fits = _BOLD * ems(text) * self.size + 2 * PADDING <= self.widths[column] + 0.01
        return [text] if fits else re.split(r" (?=\([\d.]+% CI\)$)", text)


def _lines(text: str, stacked: bool) -> list[str]:
    return re.split(r" (?=\(.* to )", text, maxsplit=1) if stacked else [text]


def ems(text: str) -> float:
    """About the width of `text` in a serif font, and no less."""
    return sum(
        0.36
        if x in _NARROW
        else 0.95
        if x in _WIDE or x > "\u2e80"
        else 0.78
        if x.isupper() or x in "−<>=+≥≤×"
        else 0.52
        for x in text
    )


def _longest_word(text: str) -> float:
    words = re.findall(r"\([\d.]+% CI\)|[^ -]+-?", text)
    return min(max(map(ems, words), default=0), _LONGEST_WORD)


def _widths(table: Table, setting: _Setting) -> tuple[list[float], list[float]]:
    """The least width of each column, and the width at which none of its text wraps."""
    least, full = [], []
    for place, column in enumerate(table.columns):
        lines = {
            (
                line,
                _BOLD if row.heading else 1,
                INDENT / setting.size * (row.indented and not place),
            )
            for row in table.rows
            if not row.spans
            for line in _lines(row.cells[place], setting.stacked and not column.stub)
        }
        body, words = (
            max((weight * measure(line) + indent for line, weight, indent in lines), default=0)
            for measure in (ems, _longest_word)
        )
        wraps = column.stub or body > _LONGEST_LINE * (0.75 if setting.stacked else 1)
        # A heading takes up to about four lines.
        head = max(_longest_word(column.heading), min(ems(column.heading) / 4, _LONGEST_WORD))
        least.append(max(_BOLD * head, max(words, min(body, _WRAPPED)) if wraps else body, 1))
        full.append(max(least[-1], body, _BOLD * ems(column.heading)))
    for text, first, count in table.spanners:
        lacking = _BOLD * _longest_word(text) - sum(least[first : first + count])
        least[first] += max(lacking, 0)
        full[first] = max(full[first], least[first])
    least, full = ([setting.size * x + 2 * PADDING for x in own] for own in (least, full))
    return least, full


def _panel(table: Table, setting: _Setting, force: bool = False) -> Panel | None:
    room, (least, full) = LANDSCAPE if setting.landscape else PORTRAIT, _widths(table, setting)
    if sum(least) > room and not force:
        return None
    wanted = sum(full) - sum(least)
    share = min(max(room - sum(least), 0) / wanted, 1) if wanted else 0
    widths = [low + share * (high - low) for low, high in zip(least, full, strict=True)]
    scaled = [x * room / sum(widths) for x in widths]
    return Panel(table, setting.landscape, setting.size, scaled, setting.stacked)


def panels(table: Table) -> list[Panel]:
    """The table on the page. One that is too wide continues in further panels, each with its stub."""
    if whole := next(filter(None, (_panel(table, each) for each in _SETTINGS)), None):
        return [whole]
    setting = _Setting(True, 8, True)
    stubs = next((i for i, x in enumerate(table.columns) if not x.stub), 1)
    stub, least = list(range(min(stubs, 4))), _widths(table, setting)[0]
    blocks = [range(first, first + count) for _, first, count in table.spanners] or [
        range(x, x + 1) for x in range(len(least))
    ]
    room, pieces = LANDSCAPE - sum(least[: len(stub)]), [list[int]()]
    for block in blocks:
        own = [x for x in block if x not in stub]
        # The columns under one spanner stay together if they can.
        for places in [own] if sum(least[x] for x in own) <= room else [[x] for x in own]:
            if pieces[-1] and sum(least[x] for x in pieces[-1] + places) > room:
                pieces.append([])
            pieces[-1] += places
    found = []
    for index, places in enumerate(pieces):
        title = f"{table.title} (continued)" if index else table.title
        notes = table.notes if index == len(pieces) - 1 else ()
        piece = replace(table.only(stub + places), title=title, notes=notes)
        found.append(_panel(piece, setting, force=True))
    return list(filter(None, found))
