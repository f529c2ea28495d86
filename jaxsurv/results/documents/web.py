"""Self-contained HTML pages, which load nothing and run nothing."""

import base64
from html import escape

from jaxsurv.results.documents.parts import Document, Figure, Part, Table, caption

_STYLE = """
body { font: 16px/1.4 "Times New Roman", serif; color: #000; background: #fff; margin: 2rem auto;
  max-width: 75rem; padding: 0 1rem }
figure { margin: 2rem 0; overflow-x: auto } figcaption { margin-bottom: .5rem } img { max-width: 100% }
table { border-collapse: collapse; border-top: 2px solid; border-bottom: 2px solid; min-width: 60% }
thead, .spanner { border-bottom: 1px solid } th { vertical-align: bottom } td { vertical-align: top }
th, td { padding: .15rem .6rem; text-align: center } .stub { text-align: left }
td:not(.stub) { white-space: nowrap } .indented { padding-left: 1.6rem } .heading { font-weight: bold }
.note { font-size: .85rem; margin: .3rem 0 }
"""


def _cell(tag: str, text: str, span: int = 1, **classes: bool) -> str:
    names = " ".join(name for name, has in classes.items() if has)
    attributes = f' class="{names}"' * bool(names) + f' colspan="{span}"' * (span > 1)
    return f"<{tag}{attributes}>{escape(text)}</{tag}>"


def _table(table: Table) -> str:
    head = [[_cell("th", text, count, spanner=bool(text)) for text, _, count in table.spanners]]
    head.append([_cell("th", x.heading, stub=x.stub) for x in table.columns])
    body = [
        [
            _cell(
                "td",
                text,
                stub=column.stub,
                indented=row.indented and not i,
                heading=row.heading and not i,
            )
            for i, (text, column) in enumerate(zip(row.cells, table.columns, strict=True))
        ]
        for row in table.rows
    ]
    above, below = ("".join(f"<tr>{''.join(x)}</tr>\n" for x in own if x) for own in (head, body))
    return f"<table>\n<thead>\n{above}</thead>\n<tbody>\n{below}</tbody>\n</table>"


def _image(figure: Figure) -> str:
    source, width = base64.b64encode(figure.image("png")).decode(), figure.size(900, 2000)[0]
    about = f'alt="{escape(figure.title)}" width="{width * 96 / 72:.0f}"'
    return f'<img {about} src="data:image/png;base64,{source}">'


def _part(part: Part) -> str:
    number = f"<b>{part.number}.</b> " * bool(part.number)
    shown = _image(part) if isinstance(part, Figure) else _table(part)
    notes = "".join(f'<p class="note">{escape(note)}</p>\n' for note in part.notes)
    return f"<figure>\n<figcaption>{number}{escape(part.title)}</figcaption>\n{shown}\n{notes}</figure>\n"


def write(content: Document) -> bytes:
    """The .html file."""
    title = escape(content.title or caption(content.parts[0]))
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style></head><body>\n"
        + f"<h1>{title}</h1>\n" * bool(content.title)
        + "".join(map(_part, content.parts))
        + "</body></html>\n"
    ).encode()
