"""Run the manual's examples and the notebooks, and store their results and plots. `make examples` calls it.

In a page, `<!-- shows NAME [PLOT] -->` asks for the Result of that name in the page's examples. Names of
pages or notebooks as arguments limit it to those.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from matplotlib import pyplot
from nbclient import NotebookClient

ROOT = Path(__file__).parents[2]
_PARTS = re.compile(
    r"```python\n(?P<code>.*?)```"
    r"|<!-- shows (?P<name>\w+) ?(?P<plot>\w*) -->\n(?:```text\n.*?```\n\n!\[[^\n]*\n)?",
    re.DOTALL,
)
# Python puts the file and the line of a warning around it.
_WARNING = re.compile(r"^\S+:\d+: JaxsurvWarning: (.*)\n(?:  .*\n)?", re.MULTILINE)
# Libraries with a progress bar give this where a notebook has no widgets.
_WIDGETS = re.compile(r"^\S+:\d+: TqdmWarning: .*\n.*\n", re.MULTILINE)


def remake_page(path: Path) -> None:
    names: dict[str, object] = {}

    def run(part: re.Match[str]) -> str:
        if part["code"]:
            with contextlib.redirect_stdout(io.StringIO()):
                exec(part["code"], names)
            return part[0]
        result, figure = (
            names[part["name"]],
            ROOT / "docs" / "figures" / f"{path.stem.lower()}-{part['name']}.png",
        )
        result.plot(part["plot"] or None).figure.savefig(figure, dpi=90, bbox_inches="tight")
        pyplot.close("all")
        place = figure.relative_to(path.parent).as_posix()
        mark = part[0].splitlines()[0]
        return f"{mark}\n```text\n{result!r}\n```\n\n![The plot of this result]({place})\n"

    path.write_text(_PARTS.sub(run, path.read_text("utf-8")), "utf-8")


def remake_notebook(path: Path) -> None:
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute()
    for cell in notebook.cells:
        for output in cell.get("outputs", ()):
            if output.get("name") == "stderr":
                output.text = _WARNING.sub(r"Warning: \1\n", _WIDGETS.sub("", output.text)).rstrip(
                    " \r"
                )
        if cell.cell_type == "code":  # a line of progress leaves blanks behind
            cell.outputs = [each for each in cell.outputs if each.get("text", "x").strip()]
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)


if __name__ == "__main__":
    pyplot.switch_backend("agg")
    pages = [
        x
        for x in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
        if "<!-- shows" in x.read_text("utf-8")
    ]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for each in sorted([*pages, *ROOT.glob("notebooks/*.ipynb")]):
            if each.stem in (sys.argv[1:] or [each.stem]):
                print(each.relative_to(ROOT), flush=True)
                (remake_page if each.suffix == ".md" else remake_notebook)(each)
