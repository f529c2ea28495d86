"""Cox fits and pseudo-values beside R and PyPI's `survival`, and the memory of G-computation.

Run `python scripts/benchmarks/cox.py`. It needs R with survival, and for two rows `pip install survival`.
"""

import importlib.util
import math
import tempfile
from functools import partial

import jax
import numpy as np
import pandas as pd
from harness import GBSG, compare, for_r, growth, r_peer, timed

import jaxsurv
from jaxsurv.bench import CONFOUNDERS, COVARIATES, seconds, synthetic
from jaxsurv.core import risk_sets
from jaxsurv.estimators import CoxRegression, cox_data

ROWS = {"time": "time", "event": "event"}
TERMS = f"hormon + {CONFOUNDERS}"
REFITS = {"time": "rfstime", "event": "status", "covariates": TERMS, "replicates": 1000}


def pypi_survival():
    """That package, or None if it is not installed; its rows are then left out."""
    return importlib.import_module("survival") if importlib.util.find_spec("survival") else None


def refits() -> None:
    data = pd.read_csv(GBSG)
    theirs, work = r_peer("cox.R", "refits", GBSG, repeats=3), "1,000 Cox refits, GBSG"
    ours = timed(partial(jaxsurv.cox, data, **REFITS), 31)
    compare(work, "R `coxph` loop", theirs["coxph"], ours)
    compare(work, "R `coxph.fit` loop, warm-started", theirs["coxph.fit"], ours)
    if not (survival := pypi_survival()):
        return
    samples = [
        data.sample(frac=1, replace=True, random_state=i).to_dict("list") for i in range(100)
    ]
    model = f"Surv(rfstime, status) ~ {TERMS}"
    loop = 10 * seconds(lambda: [survival.coxph(model, data=sample) for sample in samples])
    compare(work, "PyPI `survival` loop, 10 × 100 fits", loop, ours)


def wide_refits() -> None:
    data = synthetic(50_000)[["time", "event", *COVARIATES]]
    more = [f"z{i}" for i in range(10)]
    data[more] = np.random.default_rng(1).standard_normal((len(data), 10))
    with tempfile.TemporaryDirectory() as folder:
        theirs = 20 * r_peer("cox.R", "wide", for_r(data, folder), repeats=3)["coxph.fit"]
    ours = timed(
        partial(jaxsurv.cox, data, **ROWS, covariates=COVARIATES + more, replicates=1000), 3
    )
    compare(
        "1,000 Cox refits, 50,000 × 20", "R `coxph.fit` loop, warm-started, 20 × 50", theirs, ours
    )


@jax.jit
def fit_with_variance(data, weight):
    estimate = CoxRegression()(data, weight)
    return estimate.value, CoxRegression().classic_covariance(data, weight, estimate)


def large_data() -> pd.DataFrame:
    return synthetic(1_000_000)[["time", "event", *COVARIATES]]


def from_arrays(data: pd.DataFrame):
    time, event = data["time"].to_numpy(), data["event"].to_numpy()
    design = data[COVARIATES].to_numpy().copy()

    def work() -> None:
        with jax.enable_x64(True):
            arrays = cox_data(risk_sets(time, event), design)
            jax.block_until_ready(fit_with_variance(arrays, np.ones(len(time))))

    return work


def large() -> None:
    data = large_data()
    with tempfile.TemporaryDirectory() as folder:
        theirs = r_peer("cox.R", "large", for_r(data, folder), repeats=3)

    def table(variance: str) -> pd.DataFrame:
        return jaxsurv.cox(data, **ROWS, covariates=COVARIATES, variance=variance).summary()

    ours = timed(lambda: table("influence"), 3)
    assert math.isclose(
        table("influence")["estimate"][0], theirs["first_coefficient"], rel_tol=1e-6
    )
    work = "Cox, 1,000,000 × 10, DataFrame to table"
    model = f"Surv(time, event) ~ {' + '.join(COVARIATES)}"
    compare(work, "R `coxph`", theirs["coxph"], ours)
    if survival := pypi_survival():
        compare(work, "PyPI `survival`", seconds(lambda: survival.coxph(model, data=data)), ours)
    classic = timed(lambda: table("classic"), 3)
    compare(
        "the same with model-based standard errors, as the peers have",
        "R `coxph`",
        theirs["coxph"],
        classic,
    )

    ours = timed(from_arrays(data), 5)
    compare("Cox, 1,000,000 × 10, from unsorted arrays", "R `coxph.fit`", theirs["coxph.fit"], ours)


def pseudo() -> None:
    data = synthetic(100_000)[["time", "event", *COVARIATES]]
    with tempfile.TemporaryDirectory() as folder:
        theirs = r_peer("cox.R", "pseudo", for_r(data, folder))["pseudo"]
    ours = timed(lambda: jaxsurv.pseudo_values(data, **ROWS, tau=2), 5)
    compare(
        "exact pseudo-values, n = 100,000",
        "R `survival::pseudo`, approximate",
        theirs,
        ours,
    )


def regression(rows: int):
    return partial(jaxsurv.cox, synthetic(rows), **ROWS, covariates=COVARIATES)


def g_computation(rows: int):
    data = synthetic(rows)
    data["level"] = pd.qcut(
        data["x0"] + np.random.default_rng(1).normal(size=len(data)), 5, labels=False
    )
    end = np.sort(data["time"][data["event"] == 1])[rows // 25 - 1]
    data = data.assign(
        event=data["event"] * (data["time"] <= end), time=data["time"].clip(upper=end)
    )
    given = {
        **ROWS,
        "exposure": "level",
        "confounders": COVARIATES,
        "tau": end,
        "method": "g_computation",
    }
    return partial(jaxsurv.rmst, data, **given)


def main() -> None:
    refits()
    wide_refits()
    large()
    pseudo()
    growth("Cox, 10 covariates", regression, 1_000_000)
    growth("G-computation, 5 levels, 4% events", g_computation, 250_000)


if __name__ == "__main__":
    main()
