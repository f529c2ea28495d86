"""The effect on the treated beside R's expanded data, and at the size of the paper's application.

Run `python scripts/benchmarks/on_treated.py`. R's time is for estimates without standard errors.
"""

import json
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import HERE, compare, growth, run, timed

import jaxsurv


def waiting_list(size: int, covariates: int = 15, days: int = 2880) -> pd.DataFrame:
    """About half are treated. A score, x0, is measured at up to five visits."""
    random = np.random.default_rng(0)
    people = pd.DataFrame(
        {f"x{i}": random.normal(size=size).round(3) for i in range(1, covariates)}
    )
    score = random.normal(size=size)
    offer, death, after = (
        np.ceil(random.exponential(days * scale * np.exp(-0.3 * score - 0.2 * people["x1"])))
        for scale in (0.17, 0.3, 1)
    )
    date = random.integers(0, days, size)
    treated = (offer < death) & (offer < days - date)
    death = np.where(treated, offer + after, death)
    people = people.assign(
        id=range(size),
        date=date,
        end=np.minimum(death, days - date),
        dead=1 * (death <= days - date),
        offer=np.where(treated, offer, np.nan),
    )
    visits = pd.DataFrame(
        {"id": np.repeat(range(size), 5), "day": np.tile(np.arange(5) * (days // 24), size)}
    )
    visits["x0"] = (np.repeat(score, 5) + 0.3 * random.normal(size=5 * size)).round(3)
    waited = people["offer"].fillna(people["end"]).to_numpy()[visits["id"]]
    visits["eligible"] = 1 * (
        (random.random(5 * size) < 0.9)
        | (visits["day"] + days // 24 >= waited)
        | (visits["day"] == 4 * (days // 24))
    )
    return jaxsurv.histories(
        people,
        visits[visits["day"] < waited],
        subject="id",
        time="end",
        event="dead",
        treatment_time="offer",
        visit="day",
    )


TERMS = " + ".join(f"x{i}" for i in range(15))
analyse = partial(
    jaxsurv.effect_on_treated,
    **{"subject": "id", "entry": "start", "time": "stop", "event": "dead", "treatment": "treated"},
    **{"date": "date", "eligible": "eligible", "spacing": 30, "tau": 1826},
    covariates=TERMS,
    censoring_covariates=TERMS,
)


def large(size: int):
    return partial(analyse, waiting_list(size))


def main() -> None:
    rows = waiting_list(1500)
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(path := Path(folder) / "rows.csv", index=False)
        theirs = json.loads(
            run("Rscript", HERE.parent / "reference" / "on_treated.R", path, 30, 1826, TERMS)
        )
    ours = timed(lambda: analyse(rows, replicates=0), 3)
    table = analyse(rows, replicates=0).summary().set_index("term")["estimate"]
    assert np.isclose(table["rmst_untreated"], theirs["rmst_untreated"], rtol=1e-6).all()
    peer = f"R `coxph` on {theirs['rows']:,} expanded rows"
    compare("effect on the treated, 1,500 patients, estimates", peer, theirs["seconds"], ours)
    growth("Effect on the treated, 96 cross-sections, 15 covariates", large, 67_000, 1)


if __name__ == "__main__":
    main()
