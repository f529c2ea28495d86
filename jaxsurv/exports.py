"""Where each public name lives, found without importing JAX or pandas, which takes seconds."""

import ast
import gc
import inspect
import re
import sys
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType


def _source(module: str) -> str:
    return (
        Path(__file__).parents[1].joinpath(*module.split(".")).with_suffix(".py").read_text("utf-8")
    )


@cache
def homes(module: str = "jaxsurv.api") -> dict[str, str]:
    """Where each name comes from that `module` imports."""
    imports = [x for x in ast.walk(ast.parse(_source(module))) if isinstance(x, ast.ImportFrom)]
    return {each.name: str(node.module) for node in imports for each in node.names}


def imported(module: str) -> ModuleType:
    """Import a module. JAX and pandas make a million objects, among which it is vain to seek garbage."""
    if module in sys.modules:
        return import_module(module)
    collecting = gc.isenabled()
    gc.disable()
    try:
        return import_module(module)
    finally:
        if collecting:
            gc.enable()


def own_docstring(name: str) -> str:
    """The docstring of a public function as it is written; empty for a class."""
    found = re.search(
        rf'^def {name}\(.*?"""(.*?)"""', _source(homes()[name]), re.DOTALL | re.MULTILINE
    )
    return inspect.cleandoc(found[1]) if found else ""
