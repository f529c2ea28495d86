"""Write the manual's table of what each method takes: `python -m scripts.method_table`."""

import re
from pathlib import Path

import jaxsurv
from jaxsurv.analysis.pipeline.calling import capabilities_of
from jaxsurv.analysis.pipeline.methods import Capabilities

PAGE = Path(__file__).parents[1] / "docs" / "choosing.md"
_PLACE = re.compile(r"(?<=<!-- methods -->\n)(\|.*\n)*")


def capabilities() -> dict[str, Capabilities]:
    """Each analysis that has several methods, or refuses a shared argument."""
    found = {name: capabilities_of(getattr(jaxsurv, name)) for name in sorted(jaxsurv.__all__)}
    return {name: each for name, each in found.items() if each.methods or each.refused}


def page() -> str:
    """The page with the table as the code has it."""
    alike: dict[tuple[str, str], list[str]] = {}
    for name, each in capabilities().items():
        for method, entry in each.methods.items():
            takes = ", ".join(f"`{x}`" for x in entry.takes)
            alike.setdefault((f"`{method}`", takes), []).append(f"`{name}`")
    lines = ["| Analysis | `method` | Also takes |", "|---|---|---|"]
    lines += [f"| {', '.join(names)} | {' | '.join(row)} |" for row, names in alike.items()]
    return _PLACE.sub("\n".join(lines) + "\n", PAGE.read_text("utf-8"))


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
