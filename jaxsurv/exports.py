"""Where each public name lives, found without importing JAX or pandas, which takes seconds."""

import ast
import inspect
import re
from functools import cache
from pathlib import Path


def _source(module: str) -> str:
    return (
        Path(__file__).parents[1].joinpath(*module.split(".")).with_suffix(".py").read_text("utf-8")
    )


@cache
def homes() -> dict[str, str]:
    """The module of each name that `jaxsurv.api` imports."""
    imports = [x for x in ast.parse(_source("jaxsurv.api")).body if isinstance(x, ast.ImportFrom)]
    return {each.name: str(node.module) for node in imports for each in node.names}


def own_docstring(name: str) -> str:
    """The docstring of a public function as it is written; empty for a class."""
    found = re.search(
        rf'^def {name}\(.*?"""(.*?)"""', _source(homes()[name]), re.DOTALL | re.MULTILINE
    )
    return inspect.cleandoc(found[1]) if found else ""
