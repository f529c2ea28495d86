"""Word documents."""

import io
from typing import Any

import docx
from docx.enum.section import WD_ORIENT, WD_SECTION
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Pt, RGBColor

from jaxsurv.results.documents import pages
from jaxsurv.results.documents.parts import Document, Figure, Part

_FONT = "Times New Roman"


def _add(parent: Any, name: str, **attributes: object) -> Any:
    """A new last child of an XML element, for what python-docx has no method for."""
    child = OxmlElement(f"w:{name}", {qn(f"w:{x}"): str(y) for x, y in attributes.items()})
    parent.append(child)
    return child


def _styled(document: Any) -> None:
    styles = document.styles
    for name in ("Table Text", "Table Note"):
        styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH).base_style = styles["Normal"]
    for name, size, before, after in (
        ("Normal", 11, 0, 0),
        ("Heading 1", 14, 0, 6),
        ("Caption", 11, 16, 6),
        ("Table Text", 10, 1.5, 1.5),
        ("Table Note", 8.5, 3, 0),
    ):
        font, spacing = styles[name].font, styles[name].paragraph_format
        styles[name].element.get_or_add_rPr()._remove_rFonts()
        font.name, font.size, font.color.rgb = _FONT, Pt(size), RGBColor(0, 0, 0)
        spacing.space_before, spacing.space_after, spacing.line_spacing = Pt(before), Pt(after), 1
    styles["Caption"].font.bold = False


def _turn(document: Any, landscape: bool, first: bool) -> None:
    """Go on in that orientation, in a new section if it is a change."""
    section = document.sections[-1]
    if not first:
        if (section.orientation == WD_ORIENT.LANDSCAPE) == landscape:
            return
        section = document.add_section(WD_SECTION.NEW_PAGE)
    section.orientation = WD_ORIENT.LANDSCAPE if landscape else WD_ORIENT.PORTRAIT
    section.page_width, section.page_height = map(Pt, sorted(pages.PAPER, reverse=landscape))
    for side in ("left", "right", "top", "bottom"):
        setattr(section, f"{side}_margin", Pt(pages.MARGIN))


def _caption(document: Any, part: Part) -> None:
    paragraph = document.add_paragraph(style="Caption")
    paragraph.paragraph_format.keep_with_next = True
    if part.number:
        paragraph.add_run(f"{part.number}. ").bold = True
    paragraph.add_run(part.title)


def _notes(document: Any, part: Part) -> None:
    for place, note in enumerate(part.notes, start=1):
        spacing = document.add_paragraph(note, "Table Note").paragraph_format
        spacing.keep_together, spacing.keep_with_next = True, place < len(part.notes)


def _rule(cell: Any, **sides: float) -> None:
    borders = _add(cell._tc.get_or_add_tcPr(), "tcBorders")
    for side, points in sides.items():
        if points:
            _add(borders, side, val="single", sz=round(8 * points), space=0, color="000000")


def _table(document: Any, panel: pages.Panel) -> None:
    table, style = panel.table, document.styles["Table Text"].style_id
    grid = document.add_table(0, len(table.columns))
    grid.autofit = False
    for column, width in zip(grid.columns, panel.widths, strict=True):
        column.width = Pt(width)
    margins = OxmlElement("w:tblCellMar")
    grid._tbl.tblPr.insert_element_before(margins, "w:tblLook")
    for side in ("left", "right"):
        _add(margins, side, w=20 * pages.PADDING, type="dxa")

    def new_row(header: bool = False) -> tuple[Any, ...]:
        row = grid.add_row()
        for name in ("cantSplit", "tblHeader")[: 1 + header]:
            _add(row._tr.get_or_add_trPr(), name)
        return tuple(row.cells)

    def fill(cell: Any, text: str, left: bool, bold: bool, keep: bool) -> Any:
        paragraph = cell.paragraphs[0]
        paragraph._p.style = style  # python-docx would search the styles again for each cell
        paragraph.alignment = WD_ALIGN_PARAGRAPH.LEFT if left else WD_ALIGN_PARAGRAPH.CENTER
        paragraph.paragraph_format.keep_with_next = keep or None
        run = paragraph.add_run(text)
        run.bold, run.font.size = bold or None, Pt(panel.size)
        return paragraph

    if table.spanners:
        cells = new_row(header=True)
        for text, first, count in table.spanners:
            cell = cells[first].merge(cells[first + count - 1]) if count > 1 else cells[first]
            fill(cell, text, False, True, True)
            _rule(cell, top=1, bottom=0.5 * bool(text))
            cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
    for place, cell in enumerate(new_row(header=True)):
        fill(cell, "\n".join(panel.heading(place)), table.columns[place].stub, True, True)
        _rule(cell, top=not table.spanners, bottom=0.5)
        cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
    short = panel.is_short
    for index, row in enumerate(table.rows, start=1):
        cells, last = new_row(), index == len(table.rows)
        keep = bool(table.notes) if last else row.heading or short
        for place, cell in enumerate([cells[0].merge(cells[-1])] if row.spans else cells):
            text = "\n".join(panel.lines(row.cells[place], place))
            paragraph = fill(cell, text, table.columns[place].stub, row.heading and not place, keep)
            if row.indented and not place:
                paragraph.paragraph_format.left_indent = Pt(pages.INDENT)
            if last:
                _rule(cell, bottom=1)


def _figure(document: Any, figure: Figure) -> None:
    paragraph, (width, _) = (
        document.add_paragraph(),
        figure.size(pages.PORTRAIT, pages.FIGURE_HEIGHT),
    )
    paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
    paragraph.paragraph_format.keep_with_next = bool(figure.notes)
    picture = paragraph.add_run().add_picture(io.BytesIO(figure.image("png")), Pt(width))
    picture._inline.docPr.set("descr", figure.title)


def write(content: Document) -> bytes:
    """The .docx file."""
    document = docx.Document()
    _styled(document)
    about = document.core_properties
    about.author, about.comments, about.title = "", "", content.title[:255]
    if content.title:
        document.add_heading(content.title)
    items = [
        item
        for part in content.parts
        for item in ([part] if isinstance(part, Figure) else pages.panels(part))
    ]
    for index, item in enumerate(items):
        _turn(document, isinstance(item, pages.Panel) and item.landscape, first=not index)
        part = item.table if isinstance(item, pages.Panel) else item
        _caption(document, part)
        if isinstance(item, pages.Panel):
            _table(document, item)
        else:
            _figure(document, item)
        _notes(document, part)
    stream = io.BytesIO()
    document.save(stream)
    return stream.getvalue()
