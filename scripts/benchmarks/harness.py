"""What the benchmarks share: timing, peers in other processes, peak memory, and table rows."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jaxsurv.bench import seconds

# A first call compiles, unless a benchmark names a store.
os.environ.setdefault("JAXSURV_CACHE", "off")

HERE = Path(__file__).parent
PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
GBSG = HERE.parents[1] / "jaxsurv" / "data" / "bundled" / "gbsg.csv"


class Timed(NamedTuple):
    """Seconds for the first call, which compiles, and the median of later calls."""

    first: float
    compiled: float


def timed(work: Callable[[], object], repeats: int = 1) -> Timed:
    """Time `work`, which must not have run before in this process."""
    return Timed(seconds(work), seconds(work, repeats))


def for_r(data: pd.DataFrame, folder: str) -> Path:
    """Write the columns one after another as doubles, which R reads exactly and quickly."""
    path = Path(folder) / "rows.bin"
    data.to_numpy(float).T.tofile(path)
    return path


def run(*command: object, **environment: str) -> str:
    """Run a command and return what it prints."""
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=True, env=os.environ | environment)
    if done.returncode:
        raise SystemExit(f"{' '.join(words)} failed:\n{done.stderr}")
    return done.stdout


def r_peer(script: str, *arguments: object, repeats: int = 1) -> dict[str, float]:
    """Run an R script from peers/ that prints lines of a name and a number; take the medians."""
    runs = [run("Rscript", HERE / "peers" / script, *arguments) for _ in range(repeats)]
    found = [dict(line.split() for line in each.splitlines()) for each in runs]
    return pd.DataFrame(found).astype(float).median().to_dict()


def peak_gb() -> float:
    """This process's peak resident memory. Unlike getrusage, it leaves out the parent's."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def row(table: str, *cells: object) -> None:
    """Print a row for the table of that name in docs/performance.md."""
    print(f"{table}: | {' | '.join(map(str, cells))} |", flush=True)


def short(value: float) -> str:
    """Two significant digits, or all those before the point."""
    return f"{value:,.0f}" if value >= 9.95 else f"{value:#.2g}"


def compare(work: str, peer: str, theirs: float, ours: Timed) -> None:
    """A row of the comparison. Ratios below 1, where the peer wins, are bold."""
    ratios = [theirs / each for each in (ours.compiled, ours.first)]
    shown = [f"**{short(x)}×**" if x < 1 else f"{short(x)}×" for x in ratios]
    row("peers", work, peer, short(theirs), short(ours.compiled), short(ours.first), *shown)


def growth(
    work: str, prepare: Callable[[int], Callable[[], object]], size: int, repeats: int = 3
) -> None:
    """A row for `prepare(size)()` and for a tenth of that size, each in a process of its own.

    With no `repeats`, only the first call at full size is made.
    """

    def measure(size: int) -> list[float]:
        code = (
            f"import sys; sys.path.insert(0, {str(HERE)!r}); import harness, runpy;"
            f"work = runpy.run_path({prepare.__code__.co_filename!r})[{prepare.__name__!r}]({size});"
            "first, peak = harness.seconds(work), harness.peak_gb();"
            f"print([first, {repeats} and harness.seconds(work, {repeats}), peak])"
        )
        return json.loads(run(sys.executable, "-c", code).splitlines()[-1])

    first, whole, peak = measure(size)
    later, factor = (
        (short(whole), f"{short(whole / measure(size // 10)[1])}×") if repeats else ("", "")
    )
    row("growth", work, f"{size:,}", later, short(first), f"{peak:.2f}", factor)
