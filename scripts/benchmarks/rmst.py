"""The weighted RMST bootstrap beside R, and the growth of time and memory with the rows.

Run `python scripts/benchmarks/rmst.py`. It needs R with the survival package.
"""

import math
import sys

import pandas as pd
from harness import (
    CONFOUNDERS,
    COVARIATES,
    GBSG,
    compare,
    in_fresh_process,
    machine,
    r_peer,
    run,
    seconds,
    synthetic,
)

import jaxsurv

ARGUMENTS = {
    "time": "rfstime",
    "event": "status",
    "exposure": "hormon",
    "confounders": CONFOUNDERS,
    "tau": 1826.25,
    "replicates": 1000,
}


def large(rows: int) -> dict[str, float]:
    """Time an analysis with 10 confounders, untied times and influence errors."""
    data = synthetic(rows)

    def work() -> None:
        jaxsurv.rmst(
            data, time="time", event="event", exposure="treated", confounders=COVARIATES, tau=2
        )

    return {"first": seconds(work), "seconds": seconds(work, 3)}


def main() -> None:
    print(machine())
    data = pd.read_csv(GBSG)
    estimate = jaxsurv.rmst(data, **ARGUMENTS).summary().set_index("term")["estimate"]["difference"]
    for style, peer in (("usual", "R `glm` + `survfit`"), ("tuned", "hand-tuned R")):
        theirs = r_peer("rmst_bootstrap.R", GBSG, style)
        assert math.isclose(theirs["estimate"], estimate, rel_tol=1e-6)
        ours = seconds(lambda: jaxsurv.rmst(data, **ARGUMENTS), 21, warm_up=True)
        compare("1,000 RMST replicates, GBSG, compiled", peer, theirs["seconds"], ours)

    flags = [word for name, value in ARGUMENTS.items() for word in (f"--{name}", value)]
    script = seconds(lambda: r_peer("rmst_bootstrap.R", GBSG, "usual"))
    cold = seconds(lambda: run(sys.executable, "-m", "jaxsurv", "rmst", GBSG, *flags), 3)
    compare("the same as a command, from a cold start", "the usual R script", script, cold)

    small, big = (in_fresh_process(__file__, "large", rows) for rows in (100_000, 1_000_000))
    print(
        f"RMST, 10 confounders, influence errors: 100,000 rows {small['seconds']:.2f} s, "
        f"1,000,000 rows {big['seconds']:.2f} s ({big['seconds'] / small['seconds']:.1f}×; first "
        f"calls {small['first']:.1f} s and {big['first']:.1f} s), peak {big['peak_gb']:.2f} GB"
    )


if __name__ == "__main__":
    main()
