"""Check that every analysis gives one answer, however often it runs and however it is compiled.

    python -m scripts.repeatability [NAME ...] [--sizes 1000,27000,100000] [--repeats 5]

Each analysis runs several times at each size, and once more in a process whose compiler fuses
nothing. A cell of the table has the largest gap between two runs, then the largest gap to the
unfused answer. Gaps are in standard errors, and cover the estimates and the errors themselves.
The exit status is 1 if any is too large, or an analysis fails.

Run it on an idle machine. The known fault is a race between threads, which shows in half the runs
when the cores are free, and in one of some hundreds when they are busy.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import pandas as pd

from scripts.benchmarks.analyses import ANALYSES, FURTHER

EVERY = ANALYSES | FURTHER
# The g-formula has a subject for every three rows, and jaxlib 0.10.2 goes wrong at 9,000 of them.
SIZES = (1_000, 27_000, 100_000)
TOLERANCE = 1e-6
# These are slow to compile or to run, so by default they get fewer sizes.
OWN_SIZES = {
    "rmst doubly_robust": (1_000, 100_000),
    "lifetime_risk_regression fine_gray": (1_000, 27_000),
    "lifetime_risk_regression flexible": (1_000, 100_000),
    "excess_hazard em": (1_000, 27_000),
    "rmst_sensitivity": (1_000, 27_000),
    "rmtl_sensitivity": (1_000, 27_000),
    "dose_response": (1_000, 9_000),
    "effect_on_treated": (1_000, 9_000),
    "g_formula": (27_000, 100_000),
    "g_formula estimates": (27_000,),
    "person_periods": (27_000,),
}
REPEATS, OWN_REPEATS = 5, {"g_formula estimates": 100}

UNFUSED = (
    "--xla_cpu_experimental_ynn_fusion_type=",
    "--xla_disable_hlo_passes=fusion,cpu_multi_output_fusion",
    # Without fusions there are many more kernels, and optimising them would double the time.
    "--xla_backend_optimization_level=0",
    "--xla_dump_hlo_as_text",
)
# Some releases put a lone operation in a fusion of its own, named "wrapped_...", to compile it.
FUSION = re.compile(r"^\s*(?:ROOT )?%?(?!wrapped_)[\w.-]+ = .* fusion\(", re.MULTILINE)


def answer(name: str, rows: int) -> np.ndarray:
    """The estimates and standard errors [2, k] of one run. A plain table has no errors."""
    with warnings.catch_warnings(action="ignore"):
        result = EVERY[name](rows)
    if isinstance(result, pd.DataFrame):
        values = result.select_dtypes("number").to_numpy(float).ravel()
        return np.stack([values, np.full_like(values, np.nan)])
    return result.summary()[["estimate", "std_error"]].to_numpy(float).T


def gap(found: np.ndarray, expected: np.ndarray) -> float:
    """The largest difference, in standard errors; where there is none, in max(1, |estimate|)."""
    if found.shape != expected.shape:
        return np.inf
    size, error = np.abs(expected)
    unit = np.where(error > 1e-9 * size, error, np.fmax(size, 1))
    same = (found == expected) | (np.isnan(found) & np.isnan(expected))
    with np.errstate(invalid="ignore"):
        gaps = np.where(same, 0, np.abs(found - expected) / unit)
    return float(np.where(np.isnan(gaps), np.inf, gaps).max())


def _ignore_own_settings() -> None:
    """Compile by XLA_FLAGS alone, without the settings that jaxsurv gives each program.

    Its list of disabled passes would replace ours, and bring the fusions back. And the older code
    generator, which it asks for, computes wrongly on jaxlib 0.10.1 when the fusion pass is off.
    """
    jit = jax.jit

    def plain_jit(*arguments: Any, compiler_options: Any = None, **keywords: Any) -> Any:
        return jit(*arguments, **keywords)

    jax.jit = plain_jit


def _save_unfused(name: str, sizes: Sequence[int], folder: Path) -> None:
    """Save each size's answer, having read in the compiler's dumps that nothing was fused."""
    for rows in sizes:
        np.save(folder / f"{rows}.npy", answer(name, rows))
    programs = list(folder.glob("dump/*after_optimizations.txt"))
    if fused := [path.name for path in programs if FUSION.search(path.read_text())]:
        raise RuntimeError(f"The compiler still fused {', '.join(fused)}.")
    if not programs and not (folder / "dumped").exists():
        raise RuntimeError("The compiler dumped no programs, so fusions may still be on.")
    (folder / "dumped").touch()
    shutil.rmtree(folder / "dump", ignore_errors=True)


def _serve(folder: Path) -> None:
    """Answer each line [name, sizes] of the input with a line: what went wrong, or null."""
    _ignore_own_settings()
    for line in sys.stdin:
        try:
            fault = _save_unfused(*json.loads(line), folder)
        except Exception as error:
            fault = repr(error)
        print(json.dumps(fault), flush=True)


def _unfused_process(folder: Path) -> subprocess.Popen[str]:
    flags = [os.environ.get("XLA_FLAGS", ""), *UNFUSED, f"--xla_dump_to={folder / 'dump'}"]
    # The child must import the jaxsurv and the JAX that this process has.
    environment = {
        "XLA_FLAGS": " ".join(flags).strip(),
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        "JAXSURV_CACHE": "off",
        "JAX_ENABLE_COMPILATION_CACHE": "false",
    }
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "scripts.repeatability", "--serve", folder],
        env=os.environ | environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _gaps(
    name: str, sizes: Sequence[int], repeats: int, child: Any, folder: Path
) -> list[tuple[float, float]]:
    """At each size, the largest gap between runs, and to the unfused answer."""
    print(json.dumps([name, sizes]), file=child.stdin, flush=True)
    if fault := json.loads(child.stdout.readline() or '"The process died."'):
        raise RuntimeError(f"Unfused: {fault}")
    found = []
    for rows in sizes:
        runs, unfused = (
            [answer(name, rows) for _ in range(repeats)],
            np.load(folder / f"{rows}.npy"),
        )
        found.append((max(gap(x, runs[0]) for x in runs), max(gap(x, unfused) for x in runs)))
    return found


def _cell(rows: int, gaps: tuple[float, float]) -> str:
    between, unfused = (f"{x:.0e}" if x else "0" for x in gaps)
    return f"{rows:>9,} {between:>5} {unfused:>5}{' ' if max(gaps) <= TOLERANCE else '!'}"


def check(names: Sequence[str], sizes: Sequence[int] | None, repeats: int | None) -> list[str]:
    """Print a line for each analysis, and return the names of those that disagree or fail."""
    print(f"jaxlib {jaxlib.__version__}. Each cell: rows, gap between runs, gap to unfused")
    wrong, width = [], max(map(len, names))
    with tempfile.TemporaryDirectory() as folder, _unfused_process(Path(folder)) as child:
        for name in names:
            own = sizes or OWN_SIZES.get(name, SIZES)
            runs = repeats or OWN_REPEATS.get(name, REPEATS)
            start = time.perf_counter()
            try:
                gaps = _gaps(name, own, runs, child, Path(folder))
                agrees, cells = np.max(gaps) <= TOLERANCE, "".join(map(_cell, own, gaps))
            except Exception as error:
                agrees, cells = False, f" {error!r}"
            print(f"{name:<{width}} {time.perf_counter() - start:3.0f} s{cells}", flush=True)
            if not agrees:
                wrong.append(name)
    print(f"WRONG: {'; '.join(wrong)}" if wrong else f"All agree to {TOLERANCE:g}.")
    return wrong


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="analyses, or their first words; by default all")
    parser.add_argument(
        "--sizes",
        type=lambda text: [int(x) for x in text.split(",")],
        help="numbers of rows, with commas between; the slowest analyses are then not spared",
    )
    parser.add_argument(
        "--repeats", type=int, help=f"runs at each size; by default {REPEATS} for most"
    )
    parser.add_argument("--serve", type=Path, help=argparse.SUPPRESS)
    given = parser.parse_args(arguments)
    if given.serve:
        _serve(given.serve)
        return 0
    if given.repeats is not None and given.repeats < 2:
        parser.error("--repeats must be 2 or more")
    names = []
    for wanted in given.names or EVERY:
        family = [name for name in EVERY if re.split("[ ,]", name)[0] == wanted]
        if wanted not in EVERY and not family:
            parser.error(f"no analysis is called {wanted!r}; there are: {'; '.join(EVERY)}")
        names += [wanted] if wanted in EVERY else family
    return int(bool(check(names, given.sizes, given.repeats)))


if __name__ == "__main__":
    sys.exit(main())
