"""What a document is made of. All text is plain: each writer escapes it for its own format."""

import io
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

if TYPE_CHECKING:
    from matplotlib.figure import Figure as Drawing

# Characters that XML forbids, or that would reorder the text around them.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """`text` on one line, without control characters."""
    return unicodedata.normalize("NFC", " ".join(_UNPRINTABLE.sub(" ", text).split()))


def _opening(heading: str) -> str:
    return re.split(r", | \(", heading)[0]


class Column(NamedTuple):
    """A `heading`, below any `spanner` that it shares with its neighbours.

    A `stub` column says what the rows are, and is aligned on the left. Others are centred.
    """

    heading: str
    spanner: str = ""
    stub: bool = False


class Row(NamedTuple):
    """A row's `cells`. A `heading` opens a section, whose rows are `indented`."""

    cells: Sequence[str]
    indented: bool = False
    heading: bool = False

    @property
    def spans(self) -> bool:
        """Whether it is a heading that has the table's whole width to itself."""
        return self.heading and not any(self.cells[1:])


@dataclass(frozen=True)
class Table:
    """A table of text. `number` is its place in a document, such as "Table 2"."""

    columns: Sequence[Column]
    rows: Sequence[Row]
    title: str = ""
    notes: Sequence[str] = ()
    number: str = ""

    def __post_init__(self) -> None:
        width = len(self.columns)
        tidy = {
            "columns": [Column(printable(x), printable(y), stub) for x, y, stub in self.columns],
            "rows": [
                x._replace(cells=[*map(printable, x.cells), *[""] * (width - len(x.cells))])
                for x in self.rows
            ],
            "title": printable(self.title),
            "notes": [text for text in map(printable, self.notes) if text],
        }
        for name, value in tidy.items():
            object.__setattr__(self, name, value)

    @property
    def spanners(self) -> list[tuple[str, int, int]]:
        """Each spanner with its first column and how many it covers; empty if there is none."""
        runs = groupby(range(len(self.columns)), lambda x: self.columns[x].spanner or x)
        found = [
            (self.columns[own[0]].spanner, own[0], len(own)) for own in (list(x) for _, x in runs)
        ]
        return found if any(text for text, _, _ in found) else []

    @property
    def flat_headings(self) -> list[str]:
        """Each column's heading with its spanner. One that is repeated also names its neighbour."""
        found = [": ".join(filter(None, (x.spanner, x.heading))) for x in self.columns]
        return [
            f"{text} ({_opening(self.columns[place - 1].heading)})"
            if place and found.count(text) > 1
            else text
            for place, text in enumerate(found)
        ]

    def only(self, places: Iterable[int]) -> "Table":
        """The table with just the columns at those `places`."""
        places = list(places)
        rows = [row._replace(cells=[row.cells[x] for x in places]) for row in self.rows]
        return Table([self.columns[x] for x in places], rows, self.title, self.notes, self.number)


@dataclass(frozen=True)
class Figure:
    """A matplotlib figure with its caption."""

    drawing: "Drawing"
    title: str
    number: str
    notes: Sequence[str] = ()

    def image(self, kind: str) -> bytes:
        """The content of a "png" or "pdf" file."""
        import matplotlib

        stream = io.BytesIO()
        # Journals ask for 300 dots per inch, and for fonts that are embedded as TrueType.
        settings = {"text.parse_math": False, "pdf.fonttype": 42, "savefig.bbox": "standard"}
        with matplotlib.rc_context(settings):
            self.drawing.savefig(stream, format=kind, dpi=300)
        return stream.getvalue()

    def size(self, width: float, height: float) -> tuple[float, float]:
        """Its width and height in points, shrunk if need be to fit within those."""
        own = 72 * self.drawing.get_size_inches()
        scale = min(1, width / own[0], height / own[1])
        return float(scale * own[0]), float(scale * own[1])

    def file_name(self, document: str, kind: str) -> str:
        """The name of its own file beside a `document`, in characters that any format can refer to."""
        return (
            re.sub(r"[^A-Za-z0-9]+", "-", f"{document} {self.number.lower()}").strip("-")
            + f".{kind}"
        )


Part: TypeAlias = Table | Figure


def caption(part: Part) -> str:
    """Its number and its title."""
    return ". ".join(filter(None, (part.number, part.title)))


class Document(NamedTuple):
    """The `parts` under any `title`. `name` is that of its file, without the suffix."""

    parts: Sequence[Part]
    name: str
    title: str = ""
