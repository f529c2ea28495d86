"""Rerun every comparison, and write the tables of docs/performance.md and the README.

Run `python scripts/benchmarks/all.py FOLDER [PYTHON...]` on a quiet machine. The first calls are also
timed with each further PYTHON. Each script's rows are kept in FOLDER, so an interrupted run resumes;
delete a file there to measure it again.
"""

import re
import sys
from pathlib import Path

from harness import HERE, run

from jaxsurv.bench import hardware

SCRIPTS = (
    *("rmst", "cox", "simulation", "sensitivity", "competing", "contrasts", "net", "registry"),
    *(
        "dose_response",
        "g_formula",
        "marginal_structural",
        "on_treated",
        "questions",
        "limits",
        "scaling",
    ),
)
FIRST_CALLS = ("everyday", "stored")
# The README repeats the comparisons whose work begins with one of these, and those that a peer wins.
HEADLINES = ("1,000 RMST", "Cox, 1,000,000", "Fine-Gray", "2,000 replicates", "effect on")


def main(folder: Path, others: list[str]) -> None:
    folder.mkdir(exist_ok=True)
    lines = []
    jobs = [(sys.executable, name, name) for name in (*SCRIPTS, *FIRST_CALLS)]
    jobs += [(x, name, f"{name}{i}") for i, x in enumerate(others, 2) for name in FIRST_CALLS]
    for python, name, stem in jobs:
        saved = folder / f"{stem}.txt"
        if not saved.exists():
            saved.write_text(run(python, HERE / f"{name}.py"))
        print(saved.read_text(), end="", flush=True)
        lines += saved.read_text().splitlines(keepends=True)

    for line in [x for x in lines if x.startswith("peers: ")]:
        _, work, peer, *_, ratio, first, _ = (cell.strip() for cell in line.split("|"))
        if work.startswith(HEADLINES) or "**" in line:
            lines.append(f"headline: | {work} | {peer} | {ratio} | {first} |\n")

    def table(found: re.Match[str]) -> str:
        rows = [x.split(": ", 1)[1] for x in lines if x.startswith(f"{found[2]}: ")]
        return found[1] + "".join(rows)

    for page in (HERE.parents[1] / name for name in ("docs/performance.md", "README.md")):
        text = re.sub(r"(<!-- (\w+) -->\n\|.*\n\|.*\n)(?:\|.*\n)*", table, page.read_text())
        page.write_text(re.sub(r"(?m)^Hardware: .*", f"Hardware: {hardware()}.", text))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
