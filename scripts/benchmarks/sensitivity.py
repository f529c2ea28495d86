"""Lee's five-year sensitivity table beside R's bootstrap of Λ = 1 alone, and growth with the rows.

Run `python scripts/benchmarks/sensitivity.py`. It needs R with the survival package.
"""

from functools import partial

import pandas as pd
from harness import GBSG, compare, growth, r_peer, timed

import jaxsurv
from jaxsurv.bench import COVARIATES, synthetic

LEE = "age * log(age) + meno + I(size > 20) + I(size > 50) + sqrt(nodes) + er"
ARGUMENTS = {
    "time": "rfstime",
    "event": "status",
    "exposure": "hormon",
    "confounders": LEE,
    "tau": 1826.25,
}


def large(rows: int):
    given = {"time": "time", "event": "event", "exposure": "treated", "confounders": COVARIATES}
    return partial(jaxsurv.rmst_sensitivity, synthetic(rows), **given, tau=2, replicates=0)


def main() -> None:
    data = pd.read_csv(GBSG)
    theirs = r_peer("rmst_bootstrap.R", GBSG, "usual")["seconds"]
    ours = timed(lambda: jaxsurv.rmst_sensitivity(data, **ARGUMENTS), 3)
    compare(
        "sensitivity table, 7 values of Λ, 1,000 replicates",
        "usual R loop, Λ = 1 alone",
        theirs,
        ours,
    )
    growth("Sensitivity ranges and tipping point, no intervals", large, 100_000)


if __name__ == "__main__":
    main()
