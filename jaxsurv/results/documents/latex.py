"""LaTeX documents, which pdflatex compiles with the packages of any distribution."""

import re
import unicodedata

from jaxsurv.errors import listing, warn
from jaxsurv.results.documents import pages
from jaxsurv.results.documents.parts import Document, Figure, Part
from jaxsurv.results.text_table import LATEX_ESCAPES


def _greek(sign: str) -> str:
    name = unicodedata.name(sign).split()[-1].lower().replace("lamda", "lambda")
    return "\\" + (name.capitalize() if sign.isupper() else name)


_MATHS = {sign: _greek(sign) for sign in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"} | {
    **{"−": "-", "∞": r"\infty", "≥": r"\geq", "≤": r"\leq", "≠": r"\neq", "≈": r"\approx"},
    **{"×": r"\times", "±": r"\pm", "→": r"\rightarrow"},
    **{sign: f"^{{{digit}}}" for digit, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{sign: f"_{{{digit}}}" for digit, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")},
}
_ESCAPES = LATEX_ESCAPES | str.maketrans(
    {sign: f"${name}$" for sign, name in _MATHS.items()}
    | {"*": "{*}", "`": r"\textasciigrave{}", '"': r"\textquotedbl{}"}
)
# What pdflatex can set in the T1 encoding, as it stands.
_KNOWN = re.compile("[ -~¡-ĥĨ-ķĹ-ľŁ-ňŊ-ťŨ-žȘ-ț–—\u2018’“”„†‡•…‰€™]")
_PREAMBLE = rf"""\documentclass[11pt]{{article}}
\usepackage[a4paper,margin={pages.MARGIN}bp]{{geometry}}
\usepackage[T1]{{fontenc}}
\usepackage{{lmodern,array,booktabs,longtable,graphicx,pdflscape}}
\usepackage[labelfont=bf,labelsep=period,justification=raggedright,singlelinecheck=false]{{caption}}"""


def _text(text: str) -> str:
    # Doubled, these signs would be set as one other sign.
    return re.sub(r"([-,'])(?=\1)", r"\1{}", text.translate(_ESCAPES))


def _notes(part: Part) -> list[str]:
    notes = [rf"\par\smallskip\noindent {_text(note)}" for note in part.notes]
    return [r"\par\fontsize{8}{10}\selectfont", *notes, r"\par"] if notes else []


def _unbroken(kind: str, caption: str, content: list[str], part: Part) -> list[str]:
    """A table or a figure on one page. Unlike a float, it stays in its place among long tables."""
    return [
        rf"\par\bigskip\noindent\begin{{minipage}}{{\linewidth}}\captionsetup{{type={kind},position=top}}",
        *(f"\\{caption}", *content, *_notes(part)),
        r"\end{minipage}\par\bigskip",
    ]


def _table(panel: pages.Panel, continued: bool) -> list[str]:
    table, count = panel.table, len(panel.widths)

    def kind(first: int, span: int, left: bool) -> str:
        width = sum(panel.widths[first : first + span]) - 2 * pages.PADDING
        align = r"\raggedright" if left else r"\centering"
        return rf">{{{align}\arraybackslash}}p{{{width - 0.05:.2f}bp}}"

    def head(lines: list[str], first: int, span: int, left: bool) -> str:
        own = kind(first, span, left).replace("}p{", "}b{")
        text = r"\endgraf ".join(map(_text, lines))
        return rf"\multicolumn{{{span}}}{{{own}}}{{\bfseries {text}}}"

    header = [r"\toprule"]
    if spanners := table.spanners:
        header.append(" & ".join(head([x], i, span, False) for x, i, span in spanners) + r" \\")
        header += [rf"\cmidrule(lr){{{x + 1}-{x + span}}}" for text, x, span in spanners if text]
    headings = (head(panel.heading(i), i, 1, x.stub) for i, x in enumerate(table.columns))
    header += [" & ".join(headings) + r" \\", r"\midrule"]

    body = []
    for row in table.rows:
        cells = [r"\par ".join(map(_text, panel.lines(x, i))) for i, x in enumerate(row.cells)]
        if row.heading:
            cells[0] = rf"\textbf{{{cells[0]}}}"
        if row.indented:
            cells[0] = rf"\leftskip={pages.INDENT}bp\relax {cells[0]}"
        if row.spans:
            cells = [rf"\multicolumn{{{count}}}{{{kind(0, count, True)}}}{{{cells[0]}}}"]
        body.append(" & ".join(cells) + (r" \\*" if row.heading else r" \\"))
    columns = "".join(kind(i, 1, x.stub) for i, x in enumerate(table.columns))
    caption = f"caption{'' if table.number else '*'}{{{_text(table.title)}}}"
    settings = [
        rf"\fontsize{{{panel.size}}}{{{1.2 * panel.size:g}}}\selectfont",
        rf"\setlength{{\tabcolsep}}{{{pages.PADDING}bp}}\renewcommand{{\arraystretch}}{{1.2}}",
    ]
    lines = [r"\addtocounter{table}{-1}"] * continued
    if panel.is_short:
        whole = [rf"\begin{{tabular}}{{{columns}}}", *header, *body, r"\bottomrule\end{tabular}"]
        lines += _unbroken("table", caption, [*settings, *whole], table)
    else:
        lines += [
            rf"\begingroup\captionsetup{{width={sum(panel.widths):.0f}bp}}\setlength{{\LTpost}}{{0pt}}",
            *settings,
            rf"\begin{{longtable}}{{{columns}}}\{caption} \\",
            *(*header, r"\endfirsthead", *header, r"\endhead", r"\bottomrule", r"\endfoot"),
            *(*body, r"\end{longtable}", *_notes(table), r"\endgroup"),
        ]
    return [r"\begin{landscape}", *lines, r"\end{landscape}"] if panel.landscape else lines


def _figure(figure: Figure, document: str) -> list[str]:
    width = figure.size(pages.PORTRAIT - 1, pages.FIGURE_HEIGHT)[0]
    image = rf"\includegraphics[width={width:.0f}bp]{{{figure.file_name(document, 'pdf')}}}"
    return _unbroken(
        "figure", f"caption{{{_text(figure.title)}}}", [rf"\centerline{{{image}}}"], figure
    )


def _stand_ins(text: str) -> list[str]:
    """Definitions that let pdflatex go on past characters that it has no font for."""
    unknown = sorted(set(_KNOWN.sub("", text)) - {"\n"})
    if unknown:
        warn(
            f"pdflatex has no font for {listing(unknown)}, and will print a stand-in for each. "
            "Give other `labels`, or save the table in another format."
        )

    def stand_in(sign: str) -> str:
        base = unicodedata.normalize("NFKD", sign)[0]
        return base if base.isascii() and base.isalnum() else f"[U+{ord(sign):04X}]"

    return [rf"\DeclareUnicodeCharacter{{{ord(x):04X}}}{{{stand_in(x)}}}" for x in unknown]


def write(content: Document) -> bytes:
    """The .tex file. Its figures are PDF files beside it."""
    lines = [rf"\section*{{{_text(content.title)}}}"] * bool(content.title)
    for part in content.parts:
        if isinstance(part, Figure):
            lines += ["", *_figure(part, content.name)]
            continue
        for index, panel in enumerate(pages.panels(part)):
            lines += ["", *_table(panel, continued=bool(index))]
    # Landscape tables that follow each other share their pages.
    body = "\n".join(lines).replace("\\end{landscape}\n\n\\begin{landscape}", "")
    whole = [_PREAMBLE, *_stand_ins(body), r"\begin{document}", body, "", "\\end{document}\n"]
    return "\n".join(whole).encode()
