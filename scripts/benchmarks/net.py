"""A whole Pohar Perme curve beside R's relsurv, and the growth of time and memory with the rows.

Run `python scripts/benchmarks/net.py`. It needs R with relsurv.
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import compare, growth, r_peer, timed

import jaxsurv

GIVEN = {
    "time": "time",
    "event": "dead",
    "time_unit": "days",
    "life_table": "slovenia",
    "age": "age",
    "date": "date",
}


def patients(rows: int) -> pd.DataFrame:
    """Diagnosed from 1994 to 2000 and followed, in whole days, for up to 20 years."""
    random = np.random.default_rng(0)
    death, loss = random.weibull(0.6, rows) * 2500, random.uniform(13, 20.5, rows) * 365
    return pd.DataFrame(
        {
            "time": np.ceil(np.minimum(np.minimum(death, loss), 7305)),
            "dead": (death < np.minimum(loss, 7305)).astype(int),
            "age": random.uniform(35, 65, rows),
            "sex": pd.Categorical.from_codes(random.integers(0, 2, rows), ["male", "female"]),
            "date": pd.Timestamp("1994-01-01")
            + pd.to_timedelta(random.integers(0, 2555, rows), "D"),
        }
    )


def large(rows: int):
    return partial(jaxsurv.net_survival, patients(rows), **GIVEN)


def main() -> None:
    data = patients(60_000)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "patients.csv", index=False)
        theirs = r_peer("net.R", Path(folder) / "patients.csv")
    for variance in ("classic", "influence"):
        work = partial(jaxsurv.net_survival, data, **GIVEN, variance=variance)
        ours = timed(work, 5)
        assert abs(work().summary()["estimate"][4] - theirs["five_years"]) < 1e-3
        what = f"Pohar Perme, 60,000 patients, every day of 20 years, yearly {variance} standard errors"
        compare(what, "R `relsurv::rs.surv`", theirs["seconds"], ours)
    growth("Pohar Perme", large, 1_000_000)


if __name__ == "__main__":
    main()
