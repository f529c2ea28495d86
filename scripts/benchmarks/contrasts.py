"""Doubly robust incidence beside R's riskRegression, and the comparisons on a million rows.

Run `python scripts/benchmarks/contrasts.py`. It needs R with that package.
"""

import math
import tempfile
from functools import partial

import numpy as np
from harness import compare, for_r, growth, r_peer, timed

import jaxsurv
from jaxsurv.bench import COVARIATES, synthetic


def table(rows: int):
    data = synthetic(rows)
    return data.assign(cause=data["event"] * np.random.default_rng(1).integers(1, 3, rows))


def call(function: str, data, **more):
    given = {"time": "time", "event": "event", "exposure": "treated", "confounders": COVARIATES}
    return partial(getattr(jaxsurv, function), data, **given | more)


def doubly_robust(rows: int, method: str = "doubly_robust"):
    return call("cumulative_incidence", table(rows), event="cause", cause=1, at=2, method=method)


def g_computation(rows: int):
    return doubly_robust(rows, "g_computation")


def hazard_ratio(rows: int):
    return call("hazard_ratio", table(rows), balancing="entropy")


def logrank(rows: int):
    return call("logrank", table(rows))


def gray_test(rows: int):
    return call("gray_test", table(rows), event="cause", cause=1)


def quantiles(rows: int):
    return call("survival_quantiles", table(rows))


def baseline(rows: int):
    return call("baseline_table", table(rows))


def imputed(rows: int):
    data = table(rows)
    data = data.assign(x0=data["x0"].mask(data.index % 5 == 0), half=data.index % 2)
    return call("rmst", data, tau=2, missing="impute", imputations=5, by="half")


def beside_r() -> None:
    with tempfile.TemporaryDirectory() as folder:
        columns = table(5000)[["time", "cause", "treated", *COVARIATES]]
        theirs = r_peer("incidence.R", for_r(columns, folder))
    work = doubly_robust(5000)
    ours, found = timed(work, 5), work().summary().set_index("term").loc["difference"]
    assert abs(found["estimate"] - theirs["difference"]) < 0.1 * theirs["std_error"]
    assert math.isclose(found["std_error"], theirs["std_error"], rel_tol=0.05)
    name = "doubly robust incidence with standard errors, 5,000 × 10"
    compare(name, "R `riskRegression::ate`, models taken as known", theirs["seconds"], ours)


def large() -> None:
    for name, prepare in {
        "Doubly robust incidence, 10 confounders": doubly_robust,
        "Incidence by G-computation": g_computation,
        "Hazard ratio with entropy weights": hazard_ratio,
        "Weighted log-rank test": logrank,
        "Weighted Gray's test": gray_test,
        "Weighted medians": quantiles,
        "Baseline table": baseline,
        "RMST in 2 subgroups, 5 imputations": imputed,
    }.items():
        growth(name, prepare, 1_000_000, 0)


if __name__ == "__main__":
    beside_r()
    large()
