"""Period analysis beside R's popEpi, an effect in log time beside coxph, and a large registry's table.

Run `python scripts/benchmarks/registry.py`. It needs R with those packages.
"""

import math
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from harness import compare, for_r, growth, r_peer, timed
from net import GIVEN, patients

import jaxsurv
from jaxsurv.bench import COVARIATES, synthetic
from jaxsurv.data.dates import calendar_years


def period() -> None:
    data = patients(60_000)
    rates = pd.MultiIndex.from_product(
        [[0, 1], range(1990, 2025), range(101)], names=["sex", "year", "agegroup"]
    ).to_frame(False)
    rates["haz"] = np.exp(
        -9.5 + 0.085 * rates["agegroup"] - 0.4 * rates["sex"] - 0.01 * (rates["year"] - 1990)
    )
    data["sex"], diagnosed = data["sex"].cat.codes, calendar_years(data["date"])
    dated = data.assign(
        diagnosed=diagnosed, born=diagnosed - data["age"], left=diagnosed + data["time"] / 365.241
    )
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder) / "patients.csv", Path(folder) / "rates.csv"
        dated[["sex", "born", "diagnosed", "left", "dead"]].to_csv(paths[0], index=False)
        rates.to_csv(paths[1], index=False)
        theirs = r_peer("period.R", *paths)
    table = jaxsurv.life_table(rates.rename(columns={"agegroup": "age", "haz": "rate"}))
    at = 365.241 * np.arange(1, 6)
    work = partial(
        jaxsurv.net_survival, data, **GIVEN | {"life_table": table}, period=(1999, 2001), at=at
    )
    ours = timed(work, 9)
    assert abs(work().summary()["estimate"][4] - theirs["five_years"]) < 3e-3
    compare(
        "period Pohar Perme, 60,000 patients, yearly standard errors",
        "R `popEpi`, monthly intervals",
        theirs["seconds"],
        ours,
    )


def log_time() -> None:
    data = synthetic(4000)[["time", "event", *COVARIATES]]
    with tempfile.TemporaryDirectory() as folder:
        theirs = r_peer("time_varying.R", for_r(data, folder))
    given = {"time": "time", "event": "event", "covariates": COVARIATES, "variance": "classic"}
    work = partial(jaxsurv.cox, data, **given, time_varying="x0")
    ours = timed(work, 9)
    assert math.isclose(work().summary()["estimate"][10], theirs["slope"], abs_tol=1e-6)
    compare(
        "Cox with an effect in log time, 4,000 × 10", "R `coxph` with `tt`", theirs["seconds"], ours
    )


def with_sites(rows: int) -> pd.DataFrame:
    """Fifty sites, of which the commonest has a thousand times the patients of the rarest."""
    shares = np.geomspace(1, 1000, 50)
    return patients(rows).assign(
        site=np.random.default_rng(1).choice(50, rows, p=shares / shares.sum())
    )


def table(rows: int):
    data, windows, compilations = with_sites(rows), [(1997, 1998), (1999, 2000)], []
    warnings.simplefilter("ignore")
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, *_, **__: compilations.append(1) if "backend_compile" in name else None
    )

    def work() -> None:
        jaxsurv.net_survival(data, **GIVEN, by=["site", "sex"], period=windows, at=[365, 1096])
        print(len(compilations), "compilations", file=sys.stderr)

    return work


def flexible(rows: int):
    given = GIVEN | {"covariates": "rcs(age, 4) + sex", "time_varying": "sex"}

    def work(data=with_sites(rows)) -> None:  # noqa: B008
        jaxsurv.flexible_parametric(data, **given).predict(at=[365, 1826], others="average")

    return work


def varying(rows: int):
    given = {"time": "time", "event": "event", "covariates": COVARIATES, "time_varying": "x0"}
    return partial(jaxsurv.cox, synthetic(rows), **given)


if __name__ == "__main__":
    period()
    log_time()
    growth("Net survival in 200 cells of site, sex and period", table, 1_000_000, 0)
    growth("Flexible excess hazard model, standardised", flexible, 1_000_000, 0)
    growth("Cox with an effect in log time", varying, 100_000, 1)
