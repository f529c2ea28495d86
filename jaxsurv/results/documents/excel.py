"""Excel workbooks, with a sheet for each table and figure."""

import io
import math
from typing import Any

from openpyxl import Workbook
from openpyxl.drawing.image import Image
from openpyxl.styles import Alignment, Border, Font, Side
from openpyxl.utils import get_column_letter

from jaxsurv.results.documents.parts import Document, Figure, Table, caption

_THICK, _THIN = Side("medium"), Side("thin")
# In characters.
_WIDEST_COLUMN, _WIDEST_HEADING = 50, 18
_LINE_HEIGHT = 15


def _put(sheet: Any, row: int, column: int, text: str, bold: bool = False, **align: object) -> None:
    cell = sheet.cell(row, column, text or None)
    if text:
        # Text that begins with = is no formula, now or once the cell has been edited.
        cell.data_type, cell.number_format = "s", "@"
    cell.font = Font("Calibri", 11, bold=bold)
    cell.alignment = Alignment(
        **{"horizontal": "left", "vertical": "top", "wrap_text": True} | align
    )


def _across(sheet: Any, row: int, text: str, widths: list[int], bold: bool = False) -> None:
    """A paragraph in merged cells, whose height Excel does not work out itself."""
    _put(sheet, row, 1, text, bold)
    if len(widths) > 1:
        sheet.merge_cells(None, row, 1, row, len(widths))
    sheet.row_dimensions[row].height = _LINE_HEIGHT * math.ceil((len(text) + 1) / sum(widths))


def _table(sheet: Any, table: Table) -> None:
    widths = [
        3
        + min(
            _WIDEST_COLUMN,
            max(
                [
                    min(len(column.heading), _WIDEST_HEADING),
                    *(len(x.cells[i]) + 2 * x.indented for x in table.rows),
                ]
            ),
        )
        for i, column in enumerate(table.columns)
    ]
    sides = ["left" if column.stub else "center" for column in table.columns]
    _across(sheet, 1, caption(table), widths, bold=True)
    head = 3 if table.spanners else 2
    for text, first, count in table.spanners:
        _put(sheet, 2, first + 1, text, True, horizontal="center")
        if count > 1:
            sheet.merge_cells(None, 2, first + 1, 2, first + count)
    for place, column in enumerate(table.columns):
        sheet.column_dimensions[get_column_letter(place + 1)].width = widths[place]
        _put(
            sheet, head, place + 1, column.heading, True, horizontal=sides[place], vertical="bottom"
        )
        sheet.cell(2, place + 1).border = Border(
            top=_THICK, bottom=_THIN if column.spanner else None
        )
        sheet.cell(head, place + 1).border = Border(top=_THICK if head == 2 else None, bottom=_THIN)
        for line, row in enumerate(table.rows, start=head + 1):
            bold, indent = (not place and x for x in (row.heading, row.indented))
            _put(
                sheet,
                line,
                place + 1,
                row.cells[place],
                bold,
                horizontal=sides[place],
                indent=int(indent),
            )
        if table.rows:
            sheet.cell(head + len(table.rows), place + 1).border = Border(bottom=_THICK)
    for line, note in enumerate(table.notes, start=head + len(table.rows) + 1):
        _across(sheet, line, note, widths)
    sheet.freeze_panes = f"A{head + 1}"
    sheet.page_setup.orientation = "landscape" if sum(widths) > 90 else "portrait"


def _figure(sheet: Any, figure: Figure) -> None:
    for line, text in enumerate([caption(figure), *figure.notes], start=1):
        _put(sheet, line, 1, text, line == 1, wrap_text=False)
    image = Image(io.BytesIO(figure.image("png")))
    image.width, image.height = (side * 96 / 72 for side in figure.size(math.inf, math.inf))
    sheet.add_image(image, f"A{len(figure.notes) + 3}")


def write(content: Document) -> bytes:
    """The .xlsx file. Every cell is text, as the table prints it."""
    book = Workbook()
    book.remove(book.worksheets[0])
    book.properties.creator, book.properties.title = None, content.title
    for part in content.parts:
        sheet = book.create_sheet(part.number or "Table")
        sheet.sheet_view.showGridLines = False
        sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0
        sheet.oddHeader.left.text = content.title.replace("&", "&&")[:200] or None
        if isinstance(part, Figure):
            _figure(sheet, part)
        else:
            _table(sheet, part)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()
