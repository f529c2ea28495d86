"""What the benchmarks share: timing, peers in other processes, and peak memory."""

import json
import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
BUNDLED = HERE.parents[1] / "jaxsurv" / "data" / "bundled"
GBSG = BUNDLED / "gbsg.csv"
CONFOUNDERS = "age + meno + size + grade + nodes + pgr + er"
COVARIATES = [f"x{i}" for i in range(10)]


def synthetic(rows: int) -> pd.DataFrame:
    """Ten confounders, a binary exposure and untied times, in no particular order."""
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.standard_normal((rows, 10)), columns=COVARIATES)
    score = 0.2 * data.sum(axis=1)
    data["treated"] = (random.logistic(size=rows) < score).astype(int)
    death = random.exponential(np.exp(0.3 * data["treated"] - score))
    loss = random.exponential(2, rows)
    return data.assign(time=np.minimum(death, loss), event=(death <= loss).astype(int))


def for_r(data: pd.DataFrame, folder: str) -> Path:
    """Write the columns one after another as doubles, which R reads exactly and quickly."""
    path = Path(folder) / "rows.bin"
    data.to_numpy(float).T.tofile(path)
    return path


def seconds(work: Callable[[], object], repeats: int = 1, warm_up: bool = False) -> float:
    """The median time that `work` takes."""
    if warm_up:
        work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def run(*command: object, **environment: str) -> str:
    """Run a command and return what it prints."""
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=True, env=os.environ | environment)
    if done.returncode:
        raise SystemExit(f"{' '.join(words)} failed:\n{done.stderr}")
    return done.stdout


def r_peer(script: str, *arguments: object) -> dict[str, float]:
    """Run an R script from peers/ that prints lines of a name and a number."""
    lines = run("Rscript", HERE / "peers" / script, *arguments).splitlines()
    return {name: float(value) for name, value in (line.split() for line in lines)}


def in_fresh_process(script: str, function: str, *arguments: object) -> dict[str, float]:
    """Call a function of `script` in a new process; return its figures and `peak_gb`."""
    code = (
        f"import json, sys; sys.path.insert(0, {str(HERE)!r}); import harness, runpy;"
        f"figures = runpy.run_path({script!r})[{function!r}](*{arguments!r});"
        "print(json.dumps(figures | {'peak_gb': harness.peak_gb()}))"
    )
    return json.loads(run(sys.executable, "-c", code).splitlines()[-1])


def peak_gb() -> float:
    """This process's peak resident memory. Unlike getrusage, it leaves out the parent's."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def machine() -> str:
    """The hardware and versions that the figures belong to."""
    import jax

    info = Path("/proc/cpuinfo").read_text()
    model = info.split("model name")[1].splitlines()[0].strip(" \t:")
    return (
        f"{model}, {os.cpu_count()} cores, backend {jax.default_backend()}, "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )


def compare(work: str, peer: str, peer_seconds: float, own_seconds: float) -> None:
    """Print one row of the comparison."""
    ratio = peer_seconds / own_seconds
    print(f"| {work} | {own_seconds:.3g} s | {peer} | {peer_seconds:.3g} s | {ratio:.1f}× |")
    sys.stdout.flush()
