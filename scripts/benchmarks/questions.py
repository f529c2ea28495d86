"""Time in state, sequential trials and the lasso beside R, and a table of many outcomes.

Run `python scripts/benchmarks/questions.py [NAME...]`. It needs R with survival and glmnet.
"""

import sys
import tempfile
import warnings
from functools import partial

import numpy as np
import pandas as pd
from harness import HERE, compare, for_r, r_peer, row, short, timed

import jaxsurv

sys.path.insert(0, str(HERE.parents[1]))
from scripts.studies import questions

RANDOM = partial(np.random.default_rng, 0)


def in_r(task: str, data: pd.DataFrame) -> float:
    with tempfile.TemporaryDirectory() as folder:
        return next(iter(r_peer("questions.R", task, for_r(data, folder)).values()))


def states() -> None:
    """Times are in whole days, since R's variance takes a pass over the subjects at each one."""
    data = questions.histories(RANDOM(), -0.5, 100_000)
    data[["start", "time"]] = np.ceil(365 * data[["start", "time"]])
    data = data[data.eval("start < time").groupby(data["id"]).transform("all")]
    codes = data["event"].map(["censored", "well", "ill", "dead"].index)
    theirs = in_r("states", data.assign(event=codes)[["id", "start", "time", "event", "arm"]])
    call = {"time": "time", "event": "event", "exposure": "arm", "tau": 1825, **questions.STATES}
    ours = timed(partial(jaxsurv.time_in_state, data, **call), 5)
    compare("time in state, 100,000 subjects, in days", "R `survfit`", theirs, ours)


def trials() -> None:
    data = questions.person_periods(RANDOM(), -0.5, 10_000, 24)
    untreated = data.groupby("id")["drug"].shift(fill_value=0) == 0
    starts = data[untreated].rename(columns={"period": "trial", "drug": "arm"}).drop(columns="dead")
    table = (
        starts.merge(data[["id", "period", "dead"]])
        .eval("step = period - trial")
        .query("step >= 0")
    )
    theirs = in_r("trials", table[["dead", "arm", "trial", "step", "marker"]])
    call = questions.TRIALS | {"adherence": "intention_to_treat"}
    ours = timed(partial(jaxsurv.marginal_structural, data, **call), 5)
    peer = f"R `glm` on {len(table):,} rows, without weights or variance"
    compare("sequential trials, 10,000 people × 24 periods", peer, theirs, ours)


def lasso() -> None:
    random, names = RANDOM(), [f"v{i}" for i in range(500)]
    design = random.normal(size=(20_000, 500)) + 0.5 * random.normal(size=(20_000, 1))
    death = random.exponential(np.exp(-design[:, :20] @ np.tile([0.2, -0.15], 10)))
    end = random.exponential(1.5, 20_000)
    data = pd.DataFrame(
        np.column_stack([np.minimum(death, end), death < end, design]),
        columns=["time", "event", *names],
    )
    theirs = in_r("lasso", data)
    ours = timed(
        partial(jaxsurv.cox, data, time="time", event="event", covariates=names, penalty="lasso")
    )
    compare("cross-validated lasso Cox, 20,000 × 500", "R `cv.glmnet`", theirs, ours)


def outcomes() -> None:
    random = RANDOM()
    people = questions.cohort(random, 0, 20_000)
    death = random.exponential(20, (200, 20_000)) * np.exp(-0.5 * people["x"].to_numpy())
    end, names = random.uniform(2, 10, 20_000), {f"o{i}": (f"t{i}", f"e{i}") for i in range(200)}
    columns = {
        x: y
        for own, time in zip(names.values(), death, strict=True)
        for x, y in zip(own, (np.minimum(time, end), 1 * (time < end)), strict=True)
    }
    data = pd.concat([people, pd.DataFrame(columns)], axis=1)
    ours = timed(
        partial(
            jaxsurv.outcome_table, data, outcomes=names, exposure="arm", confounders="x + z", tau=5
        ),
        3,
    )
    row("outcomes", "200 outcomes, 20,000 rows", short(ours.compiled), short(ours.first))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxsurv.JaxsurvWarning)
    for name in sys.argv[1:] or ["states", "trials", "lasso", "outcomes"]:
        globals()[name]()
