"""2,000 replicates of the 44-model search beside the same search over R's coxph.

Run `python scripts/benchmarks/dose_response.py`. R runs 25 replicates, and its time is scaled up.
"""

import tempfile
from pathlib import Path

import numpy as np
from harness import compare, machine, r_peer, seconds, synthetic

import jaxsurv


def main() -> None:
    print(machine())
    data, random = synthetic(2240), np.random.default_rng(1)
    data["dose"] = 58 + 3 * data["x0"] + 8 * random.normal(size=len(data))
    death = random.exponential(
        3000 * np.exp(-0.3 * data["x0"] - 0.2 * ((data["dose"] - 58) / 8) ** 2)
    )
    loss = random.uniform(0, 2500, len(data))
    data = data.assign(time=np.ceil(np.minimum(death, loss)), event=(death < loss).astype(int))
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "rows.csv", index=False)
        theirs = 80 * r_peer("dose_response.R", Path(folder) / "rows.csv", 25)["seconds"]
    given = {"time": "time", "event": "event", "exposure": "dose", "confounders": "x0 + x1 + x2"}
    jaxsurv.dose_response(data, **given, replicates=2)
    ours = seconds(lambda: jaxsurv.dose_response(data, **given, replicates=2000))
    compare(
        "2,000 replicates of 44 models, n = 2,240, compiled",
        "R `coxph` loop, 80 × 25 replicates",
        theirs,
        ours,
    )


if __name__ == "__main__":
    main()
