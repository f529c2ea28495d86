"""Fine-Gray beside R's cmprsk and mets, and the memory of lifetime-risk regression.

Run `python scripts/benchmarks/competing.py`. It needs R with those packages.
"""

import math
import tempfile
from functools import partial

import numpy as np
import pandas as pd
from harness import compare, for_r, growth, r_peer, timed

import jaxsurv
from jaxsurv.bench import COVARIATES, synthetic

MODEL = {"time": "time", "event": "cause", "cause": 1, "covariates": COVARIATES}


def competing(rows: int) -> pd.DataFrame:
    data = synthetic(rows)
    cause = data["event"] * np.random.default_rng(1).integers(1, 3, rows)
    return data.assign(cause=cause)[["time", "cause", *COVARIATES]]


def fine_gray(rows: int):
    return partial(jaxsurv.fine_gray, competing(rows), **MODEL)


def lifetime(rows: int):
    data = competing(rows)
    random = np.random.default_rng(2)
    data["time"] = 55 + 20 * data["time"] + 1e-3
    data["entry"] = 55 + (data["time"] - 55.001) * np.maximum(
        random.uniform(-0.5, 0.5, len(data)), 0
    )
    return partial(
        jaxsurv.lifetime_risk_regression, data, **MODEL, entry="entry", index_age=55, tau=95
    )


def main() -> None:
    for rows, function, peer in ((5_000, "crr", "cmprsk::crr"), (20_000, "cifreg", "mets::cifreg")):
        data = competing(rows)
        with tempfile.TemporaryDirectory() as folder:
            theirs = r_peer("fine_gray.R", function, for_r(data, folder))
        work = partial(jaxsurv.fine_gray, data, **MODEL)
        ours = timed(work, 9)
        assert math.isclose(
            work().summary()["estimate"][0], theirs["first_coefficient"], rel_tol=1e-3
        )
        compare(
            f"Fine-Gray with standard errors, {rows:,} × 10",
            f"R `{peer}`",
            theirs["seconds"],
            ours,
        )
    growth("Fine-Gray, 10 covariates", fine_gray, 200_000)
    growth("Lifetime-risk regression, 10 covariates", lifetime, 1_000_000, 1)


if __name__ == "__main__":
    main()
