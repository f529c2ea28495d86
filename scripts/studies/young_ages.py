"""The coverage of predicted relative survival at ages that few patients have, for docs/studies.md.

Run `python scripts/studies/young_ages.py [DATA SETS]`. The design is that of Nguyen's section 1.4.
"""

import sys
import warnings

import jax
import numpy as np
import pandas as pd

import jaxsurv
from jaxsurv.simulation.designs import nguyen

AGES, YEARS = [40, 45, 50, 60, 70, 85], [1, 3]
CALL = {"time": "time", "event": "event", "age": "age", "time_unit": "years"}
CALL["covariates"] = "age + hinge(age, 60) + hinge(age, 74)"


def coverage(n: int, count: int) -> np.ndarray:
    """[ages, years] in per cent."""
    scenario = {"model": "published", "n": n, "censored": 0.0}
    table = jaxsurv.life_table(
        pd.DataFrame({"age": range(120), "rate": -np.log1p(-nguyen._hazards())})
    )
    truth = nguyen.study().truth(scenario)
    truth = np.array([truth[f"{k}-year at {age}"] for age in AGES for k in YEARS])
    draw, covered = jax.jit(lambda key: nguyen.generate(key, scenario)), []
    for seed in range(count):
        data = pd.DataFrame(jax.device_get(draw(jax.random.key(seed))))
        try:
            fit = jaxsurv.relative_hazard(data, **CALL, life_table=table)
        except jaxsurv.FitError:
            continue
        found = fit.predict(pd.DataFrame({"age": AGES}), at=YEARS)
        covered.append(
            (found["conf_low"].to_numpy() <= truth) & (truth <= found["conf_high"].to_numpy())
        )
    print(f"n = {n}: {count - len(covered)} of {count} fits were refused", file=sys.stderr)
    return 100 * np.mean(covered, axis=0).reshape(len(AGES), -1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxsurv.JaxsurvWarning)
    jax.config.update("jax_enable_x64", True)
    print(f"| age at entry | {' | '.join(map(str, AGES))} |\n|{' --- |' * (1 + len(AGES))}")
    for n in (500, 1000):
        for years, row in zip(
            YEARS, coverage(n, int(sys.argv[1]) if sys.argv[1:] else 1000).T, strict=True
        ):
            print(f"| {years}-year, n = {n} | {' | '.join(f'{x:.1f}' for x in row)} |")
