"""MkDocs hooks that add the README, the notebooks and a reference from the docstrings to the site.

The reference is made from the imported objects, since an analysis gains its shared arguments on import.
"""

import importlib
import inspect
import json
import re
import textwrap
from html import escape
from pathlib import Path

ROOT = Path(__file__).parents[2]
MODULES = (
    "jaxsurv",
    "jaxsurv.estimators",
    "jaxsurv.inference",
    "jaxsurv.simulation",
    "jaxsurv.core",
)
_IMPORTS = (
    "The examples assume `import jax`, `import jaxsurv`, `import numpy as np`, `import pandas as pd` and "
    "`from jaxsurv import core, estimators, inference, simulation`."
)
_ENTRY = re.compile(r"^((?:\w+, )*\w+): (.*(?:\n +.+)*)", re.MULTILINE)


def _signature(name: str, member: object) -> str:
    from jaxsurv.analysis.pipeline.calling import parameters_of

    if inspect.isclass(member) and issubclass(member, BaseException | int):
        return ""
    unpacks = "Unpack" in str(getattr(member, "__annotations__", {}).get("options"))
    parameters = parameters_of(member) if unpacks else inspect.signature(member).parameters
    words = []
    for each in parameters.values():
        if each.kind is each.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        shown = repr(each.default) if len(repr(each.default)) < 30 else "..."
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        if each.name != "self" and not each.name.startswith("_"):
            words.append(stars + each.name + f"={shown}" * (each.default is not each.empty))
    call = textwrap.fill(f"{name}({', '.join(words)})", 84, subsequent_indent="    ")
    return f"```python\n{call}\n```"


def _block(text: str) -> str:
    """One paragraph of a docstring as Markdown."""
    head, _, rest = text.partition("\n")
    if head == "Command:":
        return "```sh\n" + " \\\n".join(textwrap.dedent(rest).splitlines()) + "\n```"
    if head == "Example:":
        return f"```pycon\n{textwrap.dedent(rest)}\n```"
    if text.startswith("    "):
        return f"```text\n{textwrap.dedent(text)}\n```"
    if head in ("Args:", "Attributes:", "Returns:"):
        return f"**{head[:-1]}**\n\n{_block(textwrap.dedent(rest))}"
    # Shapes such as [n] or [T, G] are not links.
    text = re.sub(r"`[^`]*`|[\[<*]", lambda x: x[0] if len(x[0]) > 1 else f"&#{ord(x[0])};", text)
    if _ENTRY.match(text):
        return "\n".join(
            f"- `{names}`: {' '.join(said.split())}" for names, said in _ENTRY.findall(text)
        )
    return text


def _described(name: str, member: object, level: str) -> str:
    parts = [f"{level} {name}", _signature(name, member) if callable(member) else ""]
    parts += map(_block, (inspect.getdoc(member) or "").split("\n\n"))
    for own, each in vars(member).items() if inspect.isclass(member) else ():
        if not own.startswith("_") and isinstance(each, property | type(_block)) and each.__doc__:
            parts.append(_described(f"{name}.{own}", each, "###"))
    return "\n\n".join(filter(None, parts))


def reference(name: str) -> str:
    """A page with every public name of a module."""
    module = importlib.import_module(name)
    names = sorted((x for x in module.__all__ if not x.startswith("_")), key=str.lower)
    entries = [_described(x, getattr(module, x), "##") for x in names]
    return "\n\n".join([f"# {name}", inspect.getdoc(module) or "", _IMPORTS, *entries])


def _output(output: dict) -> str:
    data = output.get("data", {})
    if "image/png" in data:
        return f"![A plot](data:image/png;base64,{''.join(data['image/png']).strip()})"
    return (
        f"<pre><code>{escape(''.join(data.get('text/plain', output.get('text', ''))))}</code></pre>"
    )


def notebook(path: Path) -> str:
    """A notebook with its stored results."""
    parts = []
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
        parts += map(_output, cell.get("outputs", ()))
    return "\n\n".join(parts)


def _from_root(name: str) -> str:
    """A page beside docs/, with its links as they are within the site."""
    text = (ROOT / name).read_text("utf-8").replace("](CONTRIBUTING.md", "](docs/contributing.md")
    text = re.sub(r"\]\(notebooks\)", "](docs/notebooks/comparative_paper.md)", text)
    return re.sub(r"\[([^]]+)\]\((?!docs/)[^)]+\)", r"\1", text).replace("](docs/", "](")


def on_files(files, config):
    from mkdocs.structure.files import File

    pages = {"index.md": _from_root("README.md"), "contributing.md": _from_root("CONTRIBUTING.md")}
    pages |= {f"reference/{name.rpartition('.')[2]}.md": reference(name) for name in MODULES}
    pages |= {
        f"notebooks/{path.stem}.md": notebook(path) for path in ROOT.glob("notebooks/*.ipynb")
    }
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown, page, **_):
    """Drop the marks that scripts fill by, and allow for two differences from GitHub's Markdown."""
    if page.file.src_uri.startswith(
        "reference/"
    ):  # a search should find the manual's own page first
        page.meta["search"] = {"boost": 0.2}
    markdown = re.sub(r"<!-- .* -->\n", "\n", markdown).replace("<details>", "<details markdown>")
    markdown = re.sub(r"\]\(\.\./(notebooks/\w+)\.ipynb\)", r"](\1.md)", markdown)
    return markdown.replace("`\\|`", "`|`")
