"""How often the warnings about side assumptions fire on data that meet them."""

import sys
import warnings

import numpy as np
import pandas as pd

import jaxsurv

OUTCOME = {"time": "time", "event": "dead"}
ADJUSTED = {**OUTCOME, "exposure": "arm", "confounders": "x + z", "tau": 5}
CAUSES = {"time": "time", "event": "cause", "cause": 1}
TABLE = pd.DataFrame({"age": range(110), "rate": 0.02})
CALLS = {
    **{f"rmst, {x}": ("rmst", {**ADJUSTED, "method": x}) for x in ("ipw_km", "pseudo", "ipcw")},
    "rmst, loss modelled": ("rmst", {**ADJUSTED, "censoring_covariates": "x"}),
    "rmst, late entry": ("rmst", {**ADJUSTED, "entry": "entry"}),
    "rmtl": ("rmtl", ADJUSTED | CAUSES),
    "rmst_regression": ("rmst_regression", {**OUTCOME, "covariates": "arm + x + z", "tau": 5}),
    "fine_gray": ("fine_gray", {**CAUSES, "covariates": "arm + x + z"}),
    "net_survival": (
        "net_survival",
        {**OUTCOME, "life_table": TABLE, "age": "age", "time_unit": "years", "at": [1, 3, 5]},
    ),
}


def sample(seed: int, late: bool, rows: int = 600) -> pd.DataFrame:
    """Confounded, with loss and any late entry at random."""
    random, size = np.random.default_rng(seed), 2 * rows
    x, z = random.normal(size=size), random.integers(0, 2, size)
    arm = 1 * (random.logistic(size=size) < 0.6 * x + 0.5 * z - 0.25)
    life = random.exponential(8 * np.exp(0.3 * arm - 0.5 * x - 0.4 * z))
    entry = late * np.maximum(random.uniform(-3, 3, size), 0)
    end = entry + np.minimum(random.exponential(12, size), 8)
    dead = 1 * (life <= end)
    columns = {"x": x, "z": z, "arm": arm, "age": 60 + 8 * x, "entry": entry, "dead": dead}
    data = pd.DataFrame({**columns, "time": np.minimum(life, end)})
    return data.assign(cause=dead * random.integers(1, 3, size))[life > entry].head(rows)


def main(samples: int) -> None:
    warnings.simplefilter("ignore", jaxsurv.JaxsurvWarning)
    for name, (function, given) in CALLS.items():
        analyse = getattr(jaxsurv, function)
        found = [analyse(sample(i, "entry" in given), **given).warnings for i in range(samples)]
        kinds = pd.Series([note[:40] for notes in found for note in notes]).value_counts()
        print(
            f"{name:24}{np.mean([bool(x) for x in found]):6.1%}  {kinds.head(2).to_dict()}",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 400)
