"""The manual's examples and the notebooks run, and its links lead somewhere."""

import json
import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import jaxsurv

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(path):
    if path.suffix == ".md":
        return re.findall(r"```python\n(.*?)```", path.read_text(), re.DOTALL)
    return [
        "".join(x["source"])
        for x in json.loads(path.read_text())["cells"]
        if x["cell_type"] == "code"
    ]


@pytest.mark.filterwarnings("ignore::jaxsurv.errors.JaxsurvWarning")
@pytest.mark.parametrize(
    "path",
    [x for x in [*PAGES, *sorted(ROOT.glob("notebooks/*.ipynb"))] if examples(x)],
    ids=lambda x: x.stem,
)
def test_examples_run_and_their_results_make_reports(path, tmp_path, monkeypatch):
    pyplot.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in examples(path):
        exec(compile(code, path.name, "exec"), names)
    for result in names.values():
        if isinstance(result, jaxsurv.Result):
            assert result.report().count("<img") == len(result.plots)
    pyplot.close("all")


def test_links_and_the_api_list_are_whole():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings
                ]
    listed = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    assert set(jaxsurv.__all__) <= set(listed)


@pytest.mark.parametrize("page", ["choosing", "from-r"])
def test_the_guides_cover_every_function(page):
    named = set(re.findall(r"`(\w+)[`(]", (ROOT / "docs" / f"{page}.md").read_text()))
    assert {name for name in jaxsurv.__all__ if name.islower() and name[0] != "_"} <= named


def test_the_notebooks_are_stored_with_their_results_and_plots():
    for path in ROOT.glob("notebooks/*.ipynb"):
        cells = [x for x in json.loads(path.read_text())["cells"] if x["cell_type"] == "code"]
        assert [x["execution_count"] for x in cells] == list(range(1, len(cells) + 1))
        assert any("image/png" in each.get("data", ()) for x in cells for each in x["outputs"])
