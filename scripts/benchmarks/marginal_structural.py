"""A bootstrap of strategies by weighting beside R's loop over cloned tables, and a long, large panel.

Run `python scripts/benchmarks/marginal_structural.py`. It needs R.
"""

import math
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from g_formula import NAMES, small
from harness import compare, growth, r_peer, timed
from scipy.special import expit

import jaxsurv

GIVEN = NAMES | {
    "treatment": "A",
    "confounders": "L1 + L2 + L3 + lag(A)",
    "strategies": {"never": {"A": 0}, "always": {"A": 1}},
    "before_start": "zero",
}


def beside_r() -> None:
    data = small(False)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "periods.csv", index=False)
        theirs = r_peer("cloned.R", Path(folder) / "periods.csv", 100)
    work = partial(jaxsurv.marginal_structural, data, **GIVEN, replicates=500)
    ours, table = timed(work, 5), work().summary().set_index(["term", "strategy"])
    assert math.isclose(table["estimate"]["risk", "always"], theirs["risk"], rel_tol=1e-5)
    compare(
        "500 replicates of two strategies by weighting, 2,500 subjects",
        "R `glm` on clones, 5 × 100",
        5 * theirs["seconds"],
        ours,
    )


def long_panel(count: int):
    """Sixty periods, through all of which three in four subjects are followed."""
    random, periods = np.random.default_rng(0), []
    who, fixed = np.arange(count), random.normal(size=count)
    marker, treated = np.zeros((2, count))
    for period in range(60):
        marker = 0.6 * marker - 0.2 * treated + random.normal(size=len(who))
        flag = random.binomial(1, 0.3, len(who))
        treated = random.binomial(
            1, expit(-4 + 8 * treated + 0.3 * marker + 0.2 * flag + 4 * (period == 0))
        )
        event = random.binomial(1, expit(-6 + 0.3 * marker + 0.2 * fixed[who]))
        columns = {"L1": flag, "L2": marker, "L3": fixed[who], "A": treated, "y": event}
        periods.append(pd.DataFrame({"id": who, "k": period, **columns}))
        stays = (event == 0) & (random.uniform(size=len(who)) > expit(-6.3 + 0.3 * marker))
        who, marker, treated = who[stays], marker[stays], treated[stays]
    given = GIVEN | {
        "confounders": GIVEN["confounders"] + " + I(k == 0)",
        "censoring_covariates": "L2 + A",
    }
    return partial(jaxsurv.marginal_structural, pd.concat(periods, ignore_index=True), **given)


if __name__ == "__main__":
    beside_r()
    growth("Strategies by weighting, 60 periods", long_panel, 100_000, 0)
