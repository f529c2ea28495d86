"""Markdown with pipe tables, as GitHub, Pandoc and Quarto read it."""

import re

from jaxsurv.results.documents.parts import Document, Figure, Table

# Every dialect reads a character reference as that character, but not all let a backslash escape these.
_REFERENCES = {"&": "&amp;", "<": "&lt;", ">": "&gt;"} | {x: f"&#{ord(x)};" for x in "~^$@|"}
_ESCAPES = str.maketrans(_REFERENCES | {sign: f"\\{sign}" for sign in "\\`*_[]{}#"})


def _text(text: str) -> str:
    # A "<" before a number, as in a p-value, opens no tag.
    return re.sub(r"&lt;(?=\d[\d.]*$)", "<", text.translate(_ESCAPES)).replace("://", "&#58;//")


def _paragraph(text: str) -> str:
    """Text that begins a line, where it could also open a list or a rule."""
    return re.sub(
        r"^(\d+(?=[.)](?: |$))|(?=[-+=:]))(.)", lambda x: f"{x[1]}&#{ord(x[2])};", _text(text)
    )


def _table(table: Table) -> str:
    lines = [list(map(_text, table.flat_headings))]
    for row in table.rows:
        first, *rest = map(_text, row.cells)
        first = f"**{first}**" if row.heading and first else first
        lines.append(["&emsp;" * row.indented + first, *rest])
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    rule = [
        ":".ljust(width - 1, "-") + ":-"[x.stub]
        for width, x in zip(widths, table.columns, strict=True)
    ]
    lines.insert(1, rule)
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def write(content: Document) -> bytes:
    """The .md file. Its figures are PNG files beside it."""
    blocks = [f"# {_text(content.title)}"] * bool(content.title)
    for part in content.parts:
        blocks.append(f"**{part.number}.** " * bool(part.number) + _paragraph(part.title))
        if isinstance(part, Figure):
            blocks.append(f"![{part.number}]({part.file_name(content.name, 'png')})")
        else:
            blocks.append(_table(part))
        blocks += map(_paragraph, part.notes)
    return ("\n\n".join(filter(None, blocks)) + "\n").encode()
