"""How far the three main kernels are from this machine's arithmetic and memory limits.

Operations and bytes are counted on paper, as the least that the algorithm needs; steps and
times are measured. An exponential, logarithm or division counts as 10 operations.
"""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from harness import row, short

import jaxsurv
from jaxsurv import core, estimators, inference
from jaxsurv.bench import CONFOUNDERS, COVARIATES, seconds, synthetic
from jaxsurv.execution.compiling import compiled
from jaxsurv.execution.devices import core_count
from jaxsurv.inference.outputs import warm_started


def best(work) -> float:
    return min(seconds(work) for _ in range(12))


def machine_limits() -> tuple[float, float]:
    """Operations a second in a large float64 matrix product, and bytes a second in a long sum."""
    matrix, parts = np.ones((3000, 3000)), np.ones((core_count(), 2**26))
    with ThreadPoolExecutor(len(parts)) as pool:
        reading = best(lambda: list(pool.map(np.max, parts)))
    return 2 * len(matrix) ** 3 / best(lambda: matrix @ matrix), parts.nbytes / reading


def logistic_gradient(rows: int, columns: int) -> int:
    """The predictor, the link and the gradient."""
    return rows * (4 * columns + 30)


def cox_gradient(rows: int, events: int, columns: int) -> int:
    """The same with one sum over risk sets, and the cumulative hazard."""
    return rows * (4 * columns + 16) + events * 24


def cox_step(rows: int, events: int, columns: int) -> int:
    """A Newton step adds half of the Hessian, and at each event the means of its risk set."""
    half = columns * (columns + 1)
    return rows * (6 * columns + half + 20) + events * (4 * columns + half + 20)


def replicates(estimator, data, rows: int) -> tuple[float, float]:
    """The seconds for one bootstrap replicate, and its mean number of gradient steps."""
    weight = np.ones(rows)
    data = warm_started(data, jax.jit(estimator)(data, weight))

    def steps(data, weight):
        return 1.0 * sum(fit.steps for fit in estimator(data, weight).fits.values())

    took = best(lambda: inference.bootstrap(estimator, data, weight, replicates=2000)) / 2000
    return took, inference.bootstrap(steps, data, weight, replicates=200).values.mean()


def main() -> None:
    arithmetic, bandwidth = machine_limits()
    row("machine", f"{short(arithmetic / 1e9)} billion", f"{short(bandwidth / 1e9)} GB")

    def report(kernel: str, steps: float, operations: float, read: float, took: float) -> None:
        least = max(operations / arithmetic, read / bandwidth)
        limit = "arithmetic" if least > read / bandwidth else "memory"
        times = (
            f"{short(x * 1e6)} µs" if took < 1e-3 else f"{short(x * 1e3)} ms" for x in (least, took)
        )
        row(
            "limits",
            kernel,
            short(steps),
            short(operations / 1e6),
            limit,
            *times,
            f"{least / took:.0%}",
        )

    gbsg = jaxsurv.load_dataset("gbsg").sort_values("rfstime")
    x = gbsg[["hormon", *CONFOUNDERS.split(" + ")]].to_numpy(float)
    time, event, treated = gbsg["rfstime"].to_numpy(), gbsg["status"].to_numpy(), x[:, 0]
    x, rows = (x - x.mean(axis=0)) / x.std(axis=0), len(x)

    data = estimators.cohort(time, event, treated, at=1826.25, confounders=x[:, 1:])
    took, steps = replicates(estimators.IpwKaplanMeier(), data, rows)
    # A random draw takes about 100 integer operations; the weights and the curves about 60.
    report("RMST replicate, GBSG", steps, steps * logistic_gradient(rows, 8) + 160 * rows, 0, took)

    data = estimators.cox_data(core.risk_sets(time, event), x)
    took, steps = replicates(estimators.CoxRegression(), data, rows)
    report(
        "Cox replicate, GBSG",
        steps,
        steps * cox_gradient(rows, event.sum(), 8) + 100 * rows,
        0,
        took,
    )

    large = synthetic(1_000_000).sort_values("time")
    sets = core.risk_sets(large["time"].to_numpy(), large["event"].to_numpy())
    data = estimators.cox_data(sets, large[COVARIATES].to_numpy().copy())
    arguments, fit = (
        jax.device_put((data, np.ones(len(large)))),
        compiled(estimators.CoxRegression("breslow")),
    )
    steps = int(fit(*arguments).fits["Cox"].steps)
    took = best(lambda: jax.block_until_ready(fit(*arguments)))
    operations = steps * cox_step(len(large), large["event"].sum(), 10)
    # Each step must read the design, the weights and the slots once.
    report("Cox fit, 1,000,000 × 10", steps, operations, steps * len(large) * (8 * 11 + 5), took)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
