"""An analyst's afternoon: twelve small analyses as a whole script, and each as one more call."""

import compileall
import sys
import tempfile
from pathlib import Path

import pandas as pd
from harness import GBSG, HERE, PYTHON, r_peer, row, run, short

from jaxsurv.bench import seconds
from jaxsurv.execution.fingerprints import PACKAGE

OURS, THEIRS = HERE / "peers" / "everyday.py", HERE / "peers" / "everyday.R"
EVERY_METHOD = """
import time, jaxsurv
data, rmst = jaxsurv.load_dataset("gbsg"), jaxsurv.rmst
start = time.perf_counter()
rmst(data, time="rfstime", event="status", exposure="hormon", tau=1826, method="all",
     confounders="age + meno + size + grade + nodes + pgr + er")
print(time.perf_counter() - start)
"""


def report(work: str, theirs: float, ours: float, scale: float = 1) -> None:
    row(
        "everyday", work, PYTHON, short(scale * theirs), short(scale * ours), f"{ours / theirs:.1f}"
    )


def main(folder: Path, repeats: int = 3) -> None:
    # An installation has its bytecode, as R's packages do; a checkout may not.
    compileall.compile_dir(PACKAGE, quiet=1)
    files = [folder / "first.csv", folder / "other.csv"]
    for path, rows, seed in zip(files, (607, 650), (0, 1), strict=True):
        pd.read_csv(GBSG).sample(rows, random_state=seed).to_csv(path, index=False)
    stores = [str(folder / f"store{i}") for i in range(repeats)]
    theirs = seconds(lambda: run("Rscript", THEIRS, files[0]), 5, warm_up=True)
    for path, state in zip(files, ("an empty store", "a full store and other data"), strict=True):
        unused = iter(stores)
        ours = seconds(
            lambda p=path, u=unused: run(sys.executable, OURS, p, JAXSURV_CACHE=next(u)), repeats
        )
        report(f"the script with {state}, s", theirs, ours)

    each = r_peer(THEIRS.name, files[0], "each", repeats=repeats)
    runs = [run(sys.executable, OURS, files[0], "each", JAXSURV_CACHE=x) for x in stores]
    calls = (
        pd.DataFrame([dict(map(str.split, x.splitlines())) for x in runs]).astype(float).median()
    )
    worst = (calls / pd.Series(each)).idxmax()
    report("one more call, the mean, ms", pd.Series(each).mean(), calls.mean(), 1000)
    report(f"one more call, the worst ({worst}), ms", each[worst], calls[worst], 1000)

    for state in ("an empty", "a full"):
        found = run(sys.executable, "-c", EVERY_METHOD, JAXSURV_CACHE=str(folder / "all"))
        row(
            "everyday", f'`method="all"` with {state} store, s', PYTHON, "", short(float(found)), ""
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
