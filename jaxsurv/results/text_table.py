"""A table of text that stays text in LaTeX and in Excel."""

from contextlib import ExitStack
from typing import Any

import pandas as pd

LATEX_ESCAPES = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
    | {"\n": " ", "\r": " "}
)


def _escaped(value: object) -> object:
    return value.translate(LATEX_ESCAPES) if isinstance(value, str) else value


class TextTable(pd.DataFrame):
    """A DataFrame in which "n (%)" is no LaTeX comment, and "=1+1" no Excel formula."""

    @property
    def _constructor(self) -> type["TextTable"]:
        return TextTable

    def to_latex(self, *args: Any, **options: Any) -> str | None:
        """As pandas's, but with LaTeX's special characters escaped unless `escape` is given."""
        table = pd.DataFrame(self)
        if options.get("escape") is None:
            table = table.map(_escaped).rename(columns=_escaped, index=_escaped)
            options["escape"] = False
        return table.to_latex(*args, **options)

    def to_excel(self, excel_writer: Any, sheet_name: str = "Sheet1", **options: Any) -> None:
        """As pandas's, but no cell is a formula."""
        with ExitStack() as stack:
            writer = excel_writer
            if not isinstance(writer, pd.ExcelWriter):
                own = {
                    x: options.pop(x, None) for x in ("engine", "storage_options", "engine_kwargs")
                }
                writer = stack.enter_context(pd.ExcelWriter(writer, **own))
            table, texts = (
                pd.DataFrame(self),
                {*self.columns, *self.index, *self.to_numpy().ravel()},
            )
            if writer.engine == "xlsxwriter":
                sheet = writer.sheets.get(sheet_name) or writer.book.add_worksheet(sheet_name)
                sheet.add_write_handler(
                    str, lambda own, *cell: own.write_string(*cell) if cell[2] in texts else None
                )
            table.to_excel(writer, sheet_name=sheet_name, **options)
            for row in writer.sheets[sheet_name].iter_rows() if writer.engine == "openpyxl" else ():
                for cell in row:
                    if isinstance(cell.value, str) and cell.value in texts:
                        cell.data_type = "s"
