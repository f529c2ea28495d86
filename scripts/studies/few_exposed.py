"""The coverage of `rmst`'s intervals with 5% exposed, and of the remedies, for docs/studies.md.

Run `python scripts/studies/few_exposed.py [DATA SETS]`. The design is Conner's, with an effect of 1.5.
"""

import sys
import warnings

import jax
import numpy as np
import pandas as pd
from scipy import special

import jaxsurv
from jaxsurv.simulation.designs import conner_rmst as design

NAMES = [f"x{i}" for i in range(10)]
CALL = {"time": "time", "event": "dead", "exposure": "exposure", "tau": design.TAU}
CALL["confounders"] = [x for x, on in zip(NAMES, design._ON_EXPOSURE, strict=True) if on]
OUTCOME = {"outcome_covariates": [x for x, on in zip(NAMES, design._ON_OUTCOME, strict=True) if on]}
REMEDIES = {
    "the default": {},
    "`balancing='entropy'`": {"balancing": "entropy"},
    "`interval='bca'`": {"interval": "bca", "replicates": 200},
    "`method='g_computation'`": {"method": "g_computation", "outcome_model": "by_group", **OUTCOME},
    "`estimand='att'`": {"estimand": "att"},
    "`estimand='overlap'`": {"estimand": "overlap"},
}
CELLS = [("proportional", 500), ("proportional", 1000), ("early", 500)]


def truths(scenario: dict) -> dict[str, float]:
    x = np.random.default_rng(0).normal(size=(1_000_000, 10))
    times = design._counterfactuals(jax.random.key(1), x @ design._ON_OUTCOME, scenario)
    gain = np.diff(np.minimum(times, design.TAU), axis=0)[0]
    score = special.expit(scenario["intercept"] + x @ design._ON_EXPOSURE)
    weights = {"ate": None, "att": score, "overlap": score * (1 - score)}
    return {name: np.average(gain, weights=each) for name, each in weights.items()}


def cell(hazards: str, n: int, count: int) -> dict[str, str]:
    scenario = {"hazards": hazards, "n": n, "effect": 1.5, "exposed": 0.05}
    scenario |= design.study().derive(scenario)
    truth, draw, found = truths(scenario), jax.jit(lambda key: design.generate(key, scenario)), []
    for seed in range(count):
        drawn = jax.device_get(draw(jax.random.key(seed)))
        data = pd.DataFrame(drawn.pop("x"), columns=NAMES).assign(**drawn, dead=1)
        for name, more in REMEDIES.items():
            try:
                result = jaxsurv.rmst(data, **CALL, **more)
            except jaxsurv.JaxsurvError:
                found.append((name, np.nan, True, True))
                continue
            row, true = result.summary().iloc[2], truth[more.get("estimand", "ate")]
            found.append(
                (name, row["conf_low"] <= true <= row["conf_high"], bool(result.warnings), False)
            )
    table = pd.DataFrame(found, columns=["name", "covers", "flagged", "refused"]).astype(
        {"covers": float}
    )
    means = 100 * table.groupby("name", sort=False).mean()
    return {name: "{:.1f} ({:.0f}, {:.0f})".format(*row) for name, row in means.iterrows()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxsurv.JaxsurvWarning)
    jax.config.update("jax_enable_x64", True)
    cells = {
        f"{x}, n = {n}": cell(x, n, int(sys.argv[1]) if sys.argv[1:] else 1000) for x, n in CELLS
    }
    lines = [["", *cells], ["---"] * (1 + len(cells))]
    for line in [*lines, *([name, *(each[name] for each in cells.values())] for name in REMEDIES)]:
        print(f"| {' | '.join(line)} |")
