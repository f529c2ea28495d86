"""2,000 replicates of the 44-model search beside the same search over R's coxph.

Run `python scripts/benchmarks/dose_response.py`. R runs 25 replicates, and its time is scaled up.
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from harness import compare, growth, r_peer, timed

import jaxsurv
from jaxsurv.bench import synthetic


def patients(rows: int):
    data, random = synthetic(rows), np.random.default_rng(1)
    data["dose"] = 58 + 3 * data["x0"] + 8 * random.normal(size=len(data))
    death = random.exponential(
        3000 * np.exp(-0.3 * data["x0"] - 0.2 * ((data["dose"] - 58) / 8) ** 2)
    )
    loss = random.uniform(0, 2500, len(data))
    return data.assign(time=np.ceil(np.minimum(death, loss)), event=(death < loss).astype(int))


def search(rows: int, replicates: int = 20):
    given = {"time": "time", "event": "event", "exposure": "dose", "confounders": "x0 + x1 + x2"}
    return partial(jaxsurv.dose_response, patients(rows), **given, replicates=replicates)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        patients(2240).to_csv(Path(folder) / "rows.csv", index=False)
        theirs = 80 * r_peer("dose_response.R", Path(folder) / "rows.csv", 25)["seconds"]
    work = "2,000 replicates of 44 dose models, n = 2,240"
    compare(work, "R `coxph` loop, 80 × 25", theirs, timed(search(2240, 2000)))
    growth("Dose-response, 20 replicates", search, 22_400, 1)


if __name__ == "__main__":
    main()
