"""The weighted RMST bootstrap beside R, and the growth of time and memory with the rows.

Run `python scripts/benchmarks/rmst.py`. It needs R with survival and mets.
"""

import math
import sys
import tempfile
from functools import partial

import pandas as pd
from harness import GBSG, Timed, compare, for_r, growth, r_peer, run, timed

import jaxsurv
from jaxsurv.bench import CONFOUNDERS, COVARIATES, seconds, synthetic

ARGUMENTS = {
    "time": "rfstime",
    "event": "status",
    "exposure": "hormon",
    "confounders": CONFOUNDERS,
    "tau": 1826.25,
    "replicates": 1000,
}


def large(rows: int, method: str = "ipw_km"):
    given = {"time": "time", "event": "event", "exposure": "treated", "confounders": COVARIATES}
    return partial(jaxsurv.rmst, synthetic(rows), **given, tau=2, method=method)


def doubly_robust(rows: int):
    return large(rows, "doubly_robust")


def beside_mets() -> None:
    data = synthetic(20_000)[["time", "event", "treated", *COVARIATES]]
    with tempfile.TemporaryDirectory() as folder:
        theirs = r_peer("doubly_robust.R", for_r(data, folder), repeats=3)["seconds"]
    ours = timed(doubly_robust(len(data)), 5)
    compare(
        "doubly robust RMST with standard errors, 20,000 × 10", "R `mets::resmeanATE`", theirs, ours
    )


def main() -> None:
    work = partial(jaxsurv.rmst, pd.read_csv(GBSG), **ARGUMENTS)
    ours = timed(work, 101)
    estimate = work().summary().set_index("term")["estimate"]["difference"]
    for style, peer in (("usual", "R `glm` + `survfit`"), ("tuned", "hand-tuned R")):
        theirs = r_peer("rmst_bootstrap.R", GBSG, style, repeats=3)
        assert math.isclose(theirs["estimate"], estimate, rel_tol=1e-6)
        compare("1,000 RMST replicates, GBSG", peer, theirs["seconds"], ours)

    flags = [word for name, value in ARGUMENTS.items() for word in (f"--{name}", value)]
    command = partial(run, sys.executable, "-m", "jaxsurv", "rmst", GBSG, *flags)
    script = seconds(lambda: r_peer("rmst_bootstrap.R", GBSG, "usual"), 3)
    with tempfile.TemporaryDirectory() as folder:
        cold = seconds(lambda: command(JAXSURV_CACHE=tempfile.mkdtemp(dir=folder)), 5)
        again = seconds(lambda: command(JAXSURV_CACHE=folder), 7, warm_up=True)
    compare("the same as a whole command", "the usual R script", script, Timed(cold, again))
    growth("RMST, 10 confounders", large, 1_000_000)
    beside_mets()
    growth("Doubly robust RMST, 10 confounders", doubly_robust, 1_000_000, 1)


if __name__ == "__main__":
    main()
