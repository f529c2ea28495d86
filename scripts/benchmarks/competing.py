"""Fine-Gray beside R's cmprsk and mets, and the memory of lifetime-risk regression.

Run `python scripts/benchmarks/competing.py`. It needs R with those packages.
"""

import math
import tempfile
from functools import partial

import numpy as np
import pandas as pd
from harness import (
    COVARIATES,
    compare,
    for_r,
    in_fresh_process,
    machine,
    r_peer,
    seconds,
    synthetic,
)

import jaxsurv

MODEL = {"time": "time", "event": "cause", "cause": 1, "covariates": COVARIATES}


def competing(rows: int) -> pd.DataFrame:
    data = synthetic(rows)
    cause = data["event"] * np.random.default_rng(1).integers(1, 3, rows)
    return data.assign(cause=cause)[["time", "cause", *COVARIATES]]


def lifetime() -> dict[str, float]:
    data = competing(1_000_000)
    random = np.random.default_rng(2)
    data["time"] = 55 + 20 * data["time"] + 1e-3
    data["entry"] = 55 + (data["time"] - 55.001) * np.maximum(
        random.uniform(-0.5, 0.5, len(data)), 0
    )
    work = partial(
        jaxsurv.lifetime_risk_regression, data, **MODEL, entry="entry", index_age=55, tau=95
    )
    return {"seconds": seconds(work)}


def main() -> None:
    print(machine())
    for rows, function, peer in ((5_000, "crr", "cmprsk::crr"), (20_000, "cifreg", "mets::cifreg")):
        data = competing(rows)
        with tempfile.TemporaryDirectory() as folder:
            theirs = r_peer("fine_gray.R", function, for_r(data, folder))
        work = partial(jaxsurv.fine_gray, data, **MODEL)
        assert math.isclose(
            work().summary()["estimate"][0], theirs["first_coefficient"], rel_tol=1e-3
        )
        compare(
            f"Fine-Gray with errors, {rows:,} × 10, compiled",
            f"R `{peer}`",
            theirs["seconds"],
            seconds(work, 9),
        )
    found = in_fresh_process(__file__, "lifetime")
    print(
        "Lifetime-risk regression by pseudo-values, 1,000,000 × 10, delayed entry, influence errors: "
        f"first call {found['seconds']:.1f} s, peak {found['peak_gb']:.2f} GB"
    )


if __name__ == "__main__":
    main()
