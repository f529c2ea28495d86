"""What a function's docstring says of its arguments and its command."""

import inspect
import re
from collections.abc import Callable

import jaxsurv

_ENTRY = re.compile(r"^ *((?:\w+, )*\w+): (.*(?:\n {4,}(?! *(?:\w+, )*\w+: ).+)*)", re.MULTILINE)
_SECTION = re.compile(r"^(?:Returns|Example|Command):\n(?: +.*\n?)*", re.MULTILINE)


def description(
    function: Callable[..., object], argument: str, seen: tuple[object, ...] = ()
) -> str:
    """The argument's line, here or in the functions that the docstring refers to; else empty."""
    text = _SECTION.sub("", inspect.getdoc(function) or "")
    for names, said in _ENTRY.findall(text):
        if argument in names.split(", "):
            if not said.startswith("as in `"):
                return " ".join(said.split())
            text = said
    seen = (*seen, function)
    for other in referred_to(text):
        if other not in seen and (found := description(other, argument, seen)):
            return found
    return ""


def referred_to(text: str) -> list[Callable[..., object]]:
    """The public functions that `text` names in backticks."""
    names = re.findall(r"`(\w+)`", text)
    return [getattr(jaxsurv, name) for name in names if name in jaxsurv.__all__]


def example(docstring: str) -> str:
    """The section "Command", as a shell takes it; empty if the function has no command."""
    lines = docstring.partition("\nCommand:\n")[2].split("\n\n")[0].splitlines()
    return " \\\n".join(line.removeprefix("  ") for line in lines)
