"""The twelve analyses of everyday.R, as a user would write them with jaxsurv."""

import sys
import time
from functools import partial

import pandas as pd

import jaxsurv

data = pd.read_csv(sys.argv[1])
formulas = [
    "age + size",
    "age + meno + size + nodes + pgr + er",
    "age + C(grade) + log(nodes) + size",
]
outcome = {"time": "rfstime", "event": "status"}
weighted = partial(jaxsurv.rmst, **outcome, exposure="hormon", confounders=formulas[0])
subgroups = [data["meno"] == 0, data["meno"] == 1, data["nodes"] <= 3, data["nodes"] > 3]

calls = {
    "km": partial(jaxsurv.survival_curves, data, **outcome, exposure="hormon", at=[365, 730, 1826]),
    **{
        f"rmst{i}": partial(weighted, data, confounders=x, tau=1826)
        for i, x in enumerate(formulas, 1)
    },
    **{
        f"cox{i}": partial(jaxsurv.cox, data, **outcome, covariates=f"hormon + {x}")
        for i, x in enumerate(formulas, 1)
    },
    **{
        f"subgroup{i}": lambda rows=rows: weighted(data[rows], tau=1500)
        for i, rows in enumerate(subgroups, 1)
    },
    "horizons": partial(weighted, data, tau=[365, 730, 1096]),
}
for call in calls.values():
    call().summary()
for name, call in calls.items() if len(sys.argv) > 2 else ():
    start = time.perf_counter()
    for _ in range(20):
        call().summary()
    print(name, (time.perf_counter() - start) / 20)
