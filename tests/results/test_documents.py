"""Each format, read back."""

import re
import subprocess
import sys
import zipfile
from xml.etree import ElementTree

import docx
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner
from markdown import markdown
from matplotlib.figure import Figure

from jaxsurv import InputError, JaxsurvWarning, writing
from jaxsurv.cli import main
from jaxsurv.results.documents import pages
from jaxsurv.results.journal.labels import Labels
from jaxsurv.results.journal.layouts import result_table
from jaxsurv.results.paper import save
from tests.results import made_up

HOSTILE = r"=1+1 <b>*a*</b> \input{x} 5% & [l](u) | $y$ _z_ `c` #"
SUFFIXES = ["docx", "tex", "xlsx", "html", "md"]


def html_rows(text):
    tables = map(
        ElementTree.fromstring, re.findall("<table.*?</table>", text.replace("&emsp;", ""), re.S)
    )
    return [["".join(x.itertext()) for x in row] for table in tables for row in table.iter("tr")]


def read(path):
    """The cells of a document's tables."""
    if path.suffix == ".docx":
        return [[x.text for x in row.cells] for x in docx.Document(path).tables for row in x.rows]
    if path.suffix == ".xlsx":
        cells = [row for sheet in openpyxl.load_workbook(path) for row in sheet.iter_rows()]
        assert all(x.data_type == "s" for row in cells for x in row if x.value)
        return [[x.value or "" for x in row] for row in cells]
    text = path.read_text("utf-8")
    return html_rows(text if path.suffix == ".html" else markdown(text, extensions=["tables"]))


def figure():
    ax = Figure(figsize=(9, 3)).subplots()
    ax.plot([0, 1])
    return ax


@pytest.mark.parametrize("suffix", ["docx", "xlsx", "html", "md"])
def test_numbers_and_text_come_back(suffix, tmp_path):
    result, path = made_up.rmst(), tmp_path / f"a.{suffix}"
    labels = {"hormon": {0: HOSTILE, 1: "a\x00b\x0b\r\nc\ud800\uffff"}}
    result.save(path, labels=labels, title=HOSTILE + "\x01", footnotes=["- 1. <i>\x02", "1. b"])
    rows = [[x.replace("\n", " ") for x in row] for row in read(path)]
    expected = result.table(labels=labels).to_numpy().tolist()
    assert [x[0] for x in expected] == [HOSTILE, "a b c"]
    assert all(row in rows for row in expected)
    if suffix in ("html", "md"):
        text = path.read_text("utf-8")
        assert not re.search(
            "<(b|i|em|a|code|ul|ol)[ >]", text if suffix == "html" else markdown(text)
        )


def test_latex(tmp_path):
    made_up.rmst().save(
        path := tmp_path / "a.tex", labels={"hormon": {0: HOSTILE, 1: "Λ ≥ 2 -- é"}}
    )
    text = path.read_text("utf-8")
    assert r"\textbackslash{}input\{x\} 5\% \& {[}l{]}(u) \textbar{} \$y\$ \_z\_" in text
    assert r"$\Lambda$ $\geq$ 2 -{}- é & 94/246 & 1,413" in text
    assert "($-$3 to 245)" in text
    with pytest.warns(JaxsurvWarning, match="no font for 'Ж'"):
        made_up.rmst().save(path, title="Ж")
    assert r"\DeclareUnicodeCharacter{0416}" in path.read_text("utf-8")


def paper():
    return {
        "Who was studied": made_up.FLOW,
        "Curves": figure(),
        "Outcomes": made_up.outcome_table(time_unit="days"),
        "More curves": figure().figure,
        "Subgroups": made_up.subgroups(),
    }


def test_a_paper_in_word(tmp_path):
    save(paper(), path := tmp_path / "a.docx", title="A study", footnotes={"Curves": "A note."})
    document = docx.Document(path)
    assert [x.text for x in document.paragraphs if x.style.name == "Caption"] == [
        *("Table 1. Who was studied", "Figure 1. Curves", "Table 2. Outcomes"),
        *("Figure 2. More curves", "Table 3. Subgroups"),
    ]
    assert "A note." in [x.text for x in document.paragraphs]
    assert read(path)[:3] == [
        ["Step", "Removed", "Remaining"],
        ["In the file", "", "2,000"],
        ["age >= 18", "1,314", "686"],
    ]
    assert [x.page_width > x.page_height for x in document.sections] == [False, True, False]
    assert [round(x.width.pt) for x in document.inline_shapes] == [pages.PORTRAIT] * 2


@pytest.mark.parametrize("suffix", SUFFIXES[1:])
def test_figures_go_with_the_document(suffix, tmp_path):
    save(paper(), path := tmp_path / f"my 5%.{suffix}")
    if suffix == "xlsx":
        assert openpyxl.load_workbook(path).sheetnames[:3] == ["Table 1", "Figure 1", "Table 2"]
        assert sum("media" in x for x in zipfile.ZipFile(path).namelist()) == 2
    elif suffix == "html":
        assert path.read_text("utf-8").count("data:image/png") == 2
    else:
        names = re.findall(r"my-5-figure-\d\.\w+", path.read_text("utf-8"))
        assert len(names) == 2
        assert {x.name for x in tmp_path.iterdir()} == {path.name, *names}


def test_a_table_that_no_page_holds_is_continued():
    table = result_table(made_up.outcome_table(groups=(0, 1, 2, 3)), Labels())
    panels = pages.panels(table)
    assert len(panels) > 1
    assert all(sum(x.widths) <= pages.LANDSCAPE + 1e-6 for x in panels)
    assert all(x.table.columns[0].heading == "Outcome" for x in panels)
    assert [y for x in panels for y in x.table.rows[1].cells[1:]] == table.rows[1].cells[1:]


def test_any_data_frame(tmp_path):
    frame = pd.DataFrame(
        {"year": [1999, 2000], "chi_square": [12.3456, None], "p_value": [1e-5, 0.5]}
    )
    save(
        {"Tests": frame.set_axis(pd.Index(["age", "sex"], name="term"))},
        path := tmp_path / "a.html",
        labels={"age": "Age"},
    )
    assert read(path) == [
        ["Term", "Year", "Chi-square", "P value"],
        ["Age", "1999", "12.3", "<0.001"],
        ["sex", "2000", "", "0.50"],
    ]


def test_what_is_refused_leaves_the_old_file(tmp_path, monkeypatch):
    result = made_up.rmst()
    (path := tmp_path / "a.docx").write_text("old")
    for message, attempt in {
        "suffix must be": lambda: result.save(tmp_path / "a.txt"),
        "`digits` is for a formatted": lambda: result.save(tmp_path / "a.csv", digits=2),
        "`title` must be text": lambda: result.save(path, title=3),
        "`footnotes` must be text": lambda: result.save(path, footnotes=[1]),
        "cannot hold a document": lambda: save({"A": result}, tmp_path / "a.csv"),
        "`parts` must map": lambda: save([result], path),
        "not a str": lambda: save({"A": result, "B": "text"}, path),
        "is not a caption": lambda: save({"A": result}, path, footnotes={"B": "note"}),
    }.items():
        with pytest.raises(InputError, match=message):
            attempt()
    monkeypatch.setattr(writing, "find_spec", lambda _: None)
    with pytest.raises(InputError, match="extra 'tables'"):
        result.save(path)
    assert [x.read_text() for x in tmp_path.iterdir()] == ["old"]
    result.save(tmp_path / "plain")
    assert len(pd.read_csv(tmp_path / "plain")) == 4


def test_the_command(gbsg, tmp_path):
    gbsg.to_csv(tmp_path / "a.csv", index=False)
    words = "--time rfstime --event status --covariates hormon+grade --hazard-ratios --reference grade=2"
    formatting = ["--labels", "grade=Grade, by a=b", "--labels", "grade:2=II", "--digits", "3"]
    formatting += [
        "--title",
        "Cox",
        "--footnotes",
        "One, two.",
        "--output",
        str(path := tmp_path / "b.docx"),
    ]
    done = CliRunner().invoke(main, ["cox", str(tmp_path / "a.csv"), *words.split(), *formatting])
    assert done.exit_code == 0, done.output
    rows = read(path)
    assert [x[0] for x in rows] == ["Variable", "hormon", "Grade, by a=b", "II", "1", "3"]
    assert re.fullmatch(r"0\.\d{3} \(0\.\d{3} to 0\.\d{3}\)", rows[1][1])
    assert {"Cox", "One, two."} <= {x.text for x in docx.Document(path).paragraphs}


def test_the_libraries_are_imported_only_to_write():
    code = "import sys, jaxsurv.results.paper; assert not {'docx', 'openpyxl'} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", code], check=True)
