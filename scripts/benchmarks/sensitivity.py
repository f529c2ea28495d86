"""Lee's five-year sensitivity table beside R's bootstrap of Λ = 1 alone, and growth with the rows.

Run `python scripts/benchmarks/sensitivity.py`. It needs R with the survival package.
"""

import pandas as pd
from harness import COVARIATES, GBSG, compare, machine, r_peer, seconds, synthetic

import jaxsurv

LEE = "age * log(age) + meno + I(size > 20) + I(size > 50) + sqrt(nodes) + er"


def main() -> None:
    print(machine())
    data = pd.read_csv(GBSG)
    given = {
        "time": "rfstime",
        "event": "status",
        "exposure": "hormon",
        "confounders": LEE,
        "tau": 1826.25,
    }
    theirs = r_peer("rmst_bootstrap.R", GBSG, "usual")["seconds"]
    ours = seconds(lambda: jaxsurv.rmst_sensitivity(data, **given), 3, warm_up=True)
    compare(
        "sensitivity table, 7 values of Λ, 1,000 replicates, compiled",
        "usual R loop, Λ = 1 alone",
        theirs,
        ours,
    )
    given = {
        "time": "time",
        "event": "event",
        "exposure": "treated",
        "confounders": COVARIATES,
        "tau": 2,
    }
    for rows in (10_000, 100_000):
        large = synthetic(rows)
        took = seconds(
            lambda large=large: jaxsurv.rmst_sensitivity(large, **given, replicates=0),
            3,
            warm_up=True,
        )
        print(f"Sensitivity ranges and tipping point, 7 values of Λ, {rows:,} rows: {took:.2f} s")


if __name__ == "__main__":
    main()
