"""The g-formula beside pygformula, and at the size of Conner's analysis.

Run `python scripts/benchmarks/g_formula.py`. Set PYGFORMULA to the Python of an environment with
pygformula 1.1.6 (1.1.9 and 1.2.0 fail on import) and pandas 2.1.
"""

import json
import os
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import HERE, compare, growth, run, timed
from scipy.special import expit

import jaxsurv

NAMES = {"subject": "id", "period": "k", "event": "y", "cause": 1}


def until_event(periods: list[pd.DataFrame]) -> pd.DataFrame:
    data = pd.concat(periods).sort_values(["id", "k"])
    return data[data["y"].groupby(data["id"].to_numpy()).cumsum() == data["y"]]


def small(competing: bool, n: int = 2500) -> pd.DataFrame:
    random, periods = np.random.default_rng(0), []
    l3, l1, l2, a = random.normal(size=n), 0, 0, 0
    for k in range(7):
        l1 = random.binomial(1, expit(-0.5 - 0.8 * a + l1 + 0.3 * l3))
        l2 = 0.6 * l2 - 0.4 * a + 0.5 * l1 + random.normal(size=n)
        a = random.binomial(1, expit(-1 + 1.5 * a + 0.6 * l1 + 0.4 * l2))
        y = random.binomial(1, expit(-3 - 0.4 * a + 0.5 * l1 + 0.3 * l2 + 0.3 * l3))
        y = np.where(random.random(n) < competing * expit(-3.2 + 0.3 * l2 + 0.3 * l3), 2, y)
        periods.append(
            pd.DataFrame({"id": range(n), "k": k, "L1": l1, "L2": l2, "L3": l3, "A": a, "y": y})
        )
    return until_event(periods)


def conner(n: int, replicates: int = 10):
    random, periods = np.random.default_rng(0), []
    age, x, flags = random.uniform(45, 55, n), random.normal(size=(3, n)), np.zeros((5, n))
    normal, binary = ["bmi", "sbp", "dbp"], ["smokes", "treated", "diabetes", "failure", "infarct"]
    for k in range(-3, 20):
        x = 0.85 * x + 0.05 * x[0] + 0.45 * random.normal(size=x.shape)
        flags = random.binomial(1, expit(-2.5 + 3.5 * flags + 0.3 * x[0]))
        y = random.binomial(1, expit(-5.5 + 0.3 * x.sum(0) + 0.2 * flags.sum(0))) * (k >= 0)
        columns = dict(zip(normal + binary, [*(27 + 4 * x), *flags], strict=True))
        periods.append(pd.DataFrame({"id": range(n), "k": k, "age": age, "y": y, **columns}))
    names = normal + binary
    past = ["age", "rcs(k, 4)", *(f"lag({name}, {lag})" for name in names for lag in (1, 2, 3))]
    return partial(
        jaxsurv.g_formula,
        until_event(periods),
        **NAMES,
        covariates={
            name: ("normal" if name in normal else "binary", " + ".join(past + names[:i]))
            for i, name in enumerate(names)
        },
        outcome=" + ".join(past + names),
        strategies={
            "never obese": {"bmi": {"max": 29.9}},
            "always obese": {"bmi": {"min": 30}},
            "losing": {"bmi": {"factor": 0.9, "when": "bmi > 25"}},
        },
        replicates=replicates,
    )


def conner_in_full(n: int):
    return conner(n, 500)


def main() -> None:
    for competing in (False, True):
        data = small(competing)
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(path := Path(folder) / "rows.csv", index=False)
            python = os.environ.get("PYGFORMULA", sys.executable)
            theirs = json.loads(run(python, HERE / "peers" / "g_formula.py", path, competing))
        analyse = partial(
            jaxsurv.g_formula,
            data,
            **NAMES,
            covariates={
                "L1": ("binary", "lag(A) + lag(L1) + L3"),
                "L2": ("bounded", "lag(A) + lag(L2) + L1"),
                "A": ("binary", "lag(A) + L1 + L2"),
            },
            outcome="A + L1 + L2 + L3 + k",
            competing="L2 + L3" if competing else None,
            strategies={"never": {"A": 0}, "always": {"A": 1}},
        )
        ours = timed(partial(analyse, replicates=200))
        risks = (
            analyse(replicates=0, simulated=200_000).summary().query("term == 'risk'")["estimate"]
        )
        assert np.allclose(risks, theirs["risk"], atol=0.01)
        work = f"200 g-formula replicates, 2,500 subjects{', competing event' * competing}"
        compare(work, "pygformula, 200 × 1", 200 * theirs["seconds"], ours)
    growth("g-formula, 20 years, 8 covariates, 3 lags, 10 replicates", conner, 8_800, 1)
    growth("the same at Conner's size, 500 replicates", conner_in_full, 4_400, 0)


if __name__ == "__main__":
    main()
