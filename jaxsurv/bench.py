"""Time the main workloads on whatever hardware JAX finds."""

import os
import platform
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxsurv.analysis.contrasts.survival import rmst
from jaxsurv.analysis.regression.cox import cox
from jaxsurv.data.datasets import load_dataset
from jaxsurv.execution import devices
from jaxsurv.results.result import Result
from jaxsurv.simulation import StudyResult, ready_study, run_study
from jaxsurv.version import __version__

CONFOUNDERS = "age + meno + size + grade + nodes + pgr + er"
COVARIATES = [f"x{i}" for i in range(10)]


class Timing(NamedTuple):
    """The seconds that `size` of `unit` took: in the first call, and the median of later ones.

    `error` is the furthest that an estimate or a standard error is from the CPU's in float64, as a share
    of that standard error.
    """

    work: str
    size: int
    unit: str
    first: float
    compiled: float
    error: float


def hardware() -> str:
    """The processor, the devices and the versions that timings belong to."""
    model = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        model = (
            Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip(" \t:")
        )
    found, memory = jax.local_devices(), devices.memory_limit()
    accelerator = "no accelerator"
    if not devices.on_cpu():
        each = f", {memory / 1e9:.0f} GB each" if memory else ""
        accelerator = f"{len(found)} × {found[0].device_kind}{each}"
    flags = f"; XLA_FLAGS={os.environ['XLA_FLAGS']}" if os.environ.get("XLA_FLAGS") else ""
    return (
        f"{model}, {devices.core_count()} cores; {accelerator}; jaxsurv {__version__}, "
        f"JAX {jax.__version__}, Python {platform.python_version()}{flags}"
    )


def synthetic(rows: int) -> pd.DataFrame:
    """Ten confounders, a binary exposure and untied times, in no particular order."""
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.standard_normal((rows, 10)), columns=COVARIATES)
    score = 0.2 * data.sum(axis=1)
    data["treated"] = (random.logistic(size=rows) < score).astype(int)
    death = random.exponential(np.exp(0.3 * data["treated"] - score))
    loss = random.exponential(2, rows)
    return data.assign(time=np.minimum(death, loss), event=(death <= loss).astype(int))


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


def timings(rows: int, replicates: int, precision: str) -> Iterator[Timing]:
    """Run each workload from DataFrame to result; the large ones have `rows` rows."""
    small = {"data": load_dataset("gbsg"), "time": "rfstime", "event": "status"}
    large = {"data": synthetic(rows), "time": "time", "event": "event"}
    by_treatment = {**large, "exposure": "treated", "confounders": COVARIATES, "tau": 2}
    study = ready_study("lee-rmst").select(["ipw_km"], exposed=0.5, censored=0.3)
    few = max(replicates // 10, 2)
    workloads: list[tuple[str, int, str, Any]] = [
        (
            "RMST bootstrap, 686 rows",
            replicates,
            "replicates",
            partial(rmst, **small, exposure="hormon", confounders=CONFOUNDERS, tau=1826.25),
        ),
        (
            "Cox bootstrap, 686 rows",
            replicates,
            "replicates",
            partial(cox, **small, covariates=f"hormon + {CONFOUNDERS}"),
        ),
        ("Simulation study, Lee's design", replicates, "data sets", partial(run_study, study)),
        (f"RMST bootstrap, {rows:,} rows", few, "replicates", partial(rmst, **by_treatment)),
        ("RMST with influence errors", rows, "rows", partial(rmst, **by_treatment)),
        ("Cox with robust errors", rows, "rows", partial(cox, **large, covariates=COVARIATES)),
    ]
    for name, count, unit, function in workloads:
        repeated = {} if unit == "rows" else {"replicates": count}
        work = partial(function, precision=precision, progress=False, **repeated)
        first, later = seconds(work), seconds(work, 3)
        found = _numbers(work())
        with nullcontext() if devices.on_cpu() else jax.default_device(devices.host()):
            exact = _numbers(work(precision="float64"))
        yield Timing(name, count, unit, first, later, float(np.max(abs(found - exact) / exact[1])))


def _numbers(result: Result | StudyResult) -> np.ndarray:
    """[2, r] estimates and their standard errors; for a study, the means over its data sets."""
    if isinstance(result, Result):
        return result.summary()[["estimate", "std_error"]].to_numpy(float).T
    return result.summary(wide=True)[["mean", "model_se"]].to_numpy(float).T
