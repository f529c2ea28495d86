"""`Method.of` beside the call on each data set's table, and its speed beside an estimator of arrays.

Run `python scripts/studies/same_call.py [agreement] [speed]`.
"""

import sys
import time
import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsurv
from jaxsurv import simulation
from jaxsurv.analysis.contrasts.methods import METHODS
from jaxsurv.results.origins import row_names
from jaxsurv.simulation import Method, Study, run_study

FIELDS = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
SIZE, PERIODS, DATA_SETS = 100, 4, 200


def cohort(key, scenario):
    keys = jax.random.split(key, 5)
    x, z = jax.random.normal(keys[0], (SIZE,)), 1 * jax.random.bernoulli(keys[1], 0.2, (SIZE,))
    arm = 1 * jax.random.bernoulli(keys[2], jax.nn.sigmoid(0.6 * x + z - 0.4))
    death = simulation.weibull_times(keys[3], 0.5 * x - 0.4 * z, 0.2, 1.3)
    exits, event = simulation.censor(death, simulation.weibull_times(keys[4], 0 * x, 0.45))
    person = {"age": 60 + 5 * x, "sex": 1 + z, "year": 2000 + 0 * x}
    return {"time": exits, "event": event, "arm": arm, "x": x, "z": z, **person}


def panel(key, scenario):
    keys, shape = jax.random.split(key, 3), (SIZE, PERIODS)
    x = jax.random.normal(keys[0], shape)
    drug = 1 * jax.random.bernoulli(keys[1], jax.nn.sigmoid(x))
    dead = 1 * jax.random.bernoulli(keys[2], jax.nn.sigmoid(0.5 * x - 2))
    person, period = jnp.indices(shape)
    alive = 1.0 * (dead.cumsum(axis=1) == dead)  # the rest is padding
    columns = {"id": person, "period": period, "x": x, "drug": drug, "dead": dead, "weight": alive}
    return jax.tree.map(jnp.ravel, columns)


FOLLOWED = {"time": "time", "event": "event"}
COMPARED = FOLLOWED | {"exposure": "arm", "confounders": "x + z", "tau": 4}
TABLE = pd.DataFrame({"age": np.arange(110), "hazard": 1e-4 * np.exp(0.08 * np.arange(110))})
REGISTRY = {"life_table": jaxsurv.life_table(TABLE), "age": "age", "time_unit": "years", "at": 5}
STRATEGIES = {"subject": "id", "period": "period", "event": "dead", "treatment": "drug"}
CALLS = {
    **{f"rmst {x}": (cohort, jaxsurv.rmst, COMPARED | {"method": x}) for x in METHODS},
    "cox": (cohort, jaxsurv.cox, FOLLOWED | {"covariates": "arm * x + z"}),
    "net_survival": (cohort, jaxsurv.net_survival, FOLLOWED | REGISTRY),
    "marginal_structural": (
        panel,
        jaxsurv.marginal_structural,
        STRATEGIES
        | {"confounders": "x", "tau": 3, "strategies": {"on": {"drug": 1}, "off": {"drug": 0}}},
    ),
}


def agreement() -> None:
    print(
        "| call | ran | refused | refusals that differ | largest difference |\n|---|---|---|---|---|"
    )
    for name, (generate, function, arguments) in CALLS.items():
        study = Study(generate, {name: Method.of(function, **arguments)})
        found, refused, differ, largest = run_study(study, replicates=DATA_SETS, seed=1), 0, 0, 0
        for replicate, rows in found.estimates().groupby("replicate"):
            table = pd.DataFrame(simulation.data_set(study, replicate, seed=1))
            try:
                own = function(
                    table.query("weight > 0") if "weight" in table else table, **arguments
                )
            except jaxsurv.JaxsurvError:
                refused, differ = refused + 1, differ + rows["estimate"].notna().any()
                continue
            summary = own.summary()
            expected = summary.set_axis(row_names(summary)).loc[rows["term"], FIELDS].to_numpy()
            expected = np.where(np.isfinite(expected[:, :1]), expected, np.nan)
            differ += (np.isnan(expected) != rows[FIELDS].isna().to_numpy()).any()
            largest = max(largest, np.nanmax(np.abs(rows[FIELDS].to_numpy() - expected)))
        how = found.how[name].partition(",")[0]
        print(f"| {name} | {how} | {refused} | {differ} | {largest:.0e} |", flush=True)


def speed() -> None:
    arrays = simulation.ready_study("lee-rmst").select(["ipw_km"], exposed=0.5, censored=0.3)
    given = COMPARED | {"exposure": "exposure", "confounders": "confounders0 + confounders1"}
    studies = {"arrays": arrays}
    for name, terms in {"the same terms": "difference", "all terms": None}.items():
        call = Method.of(jaxsurv.rmst, **given | {"tau": [1, 3]}, terms=terms)
        studies[name] = replace(arrays, methods={"ipw_km": call}, truth=np.nan)
    seconds = {name: [] for name in studies}
    for seed in range(6):
        for name, study in studies.items():
            start = time.perf_counter()
            run_study(study, replicates=20_000, seed=seed)
            seconds[name].append(time.perf_counter() - start)
    for name, own in seconds.items():
        ratio = np.median(own[1:]) / np.median(seconds["arrays"][1:])
        print(
            f"{name}: {np.median(own[1:]):.2f} s, {ratio:.2f} times the arrays; first run {own[0]:.1f} s"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxsurv.JaxsurvWarning)
    for part in sys.argv[1:] or ["agreement", "speed"]:
        {"agreement": agreement, "speed": speed}[part]()
