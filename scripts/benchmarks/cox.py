"""Cox fits and pseudo-values beside R and PyPI's `survival`, and the memory of G-computation.

Run `python scripts/benchmarks/cox.py`. It needs R with survival, and `pip install survival`.
"""

import math
import tempfile

import jax
import numpy as np
import pandas as pd
from harness import (
    CONFOUNDERS,
    COVARIATES,
    GBSG,
    compare,
    for_r,
    in_fresh_process,
    machine,
    r_peer,
    seconds,
    synthetic,
)

import jaxsurv
from jaxsurv.core import risk_sets
from jaxsurv.estimators import CoxRegression, cox_data

ROWS = {"time": "time", "event": "event"}


def refits() -> None:
    import survival

    data, terms = pd.read_csv(GBSG), f"hormon + {CONFOUNDERS}"
    theirs, work = r_peer("cox.R", "refits", GBSG), "1,000 Cox refits, GBSG, compiled"
    ours = seconds(
        lambda: jaxsurv.cox(
            data, time="rfstime", event="status", covariates=terms, replicates=1000
        ),
        11,
        warm_up=True,
    )
    for peer in ("coxph", "coxph.fit"):
        compare(work, f"R `{peer}` loop", theirs[peer], ours)
    samples = [
        data.sample(frac=1, replace=True, random_state=i).to_dict("list") for i in range(100)
    ]
    model = f"Surv(rfstime, status) ~ {terms}"
    loop = 10 * seconds(lambda: [survival.coxph(model, data=sample) for sample in samples])
    compare(work, "PyPI `survival` loop, 10 × 100 fits", loop, ours)


@jax.jit
def fit_with_variance(data, weight):
    estimate = CoxRegression()(data, weight)
    return estimate.value, CoxRegression().classic_covariance(data, weight, estimate)


def large() -> None:
    import survival

    data = synthetic(1_000_000)[["time", "event", *COVARIATES]]
    with tempfile.TemporaryDirectory() as folder:
        theirs = r_peer("cox.R", "large", for_r(data, folder))

    def table(variance: str) -> pd.DataFrame:
        return jaxsurv.cox(data, **ROWS, covariates=COVARIATES, variance=variance).summary()

    first, ours = seconds(lambda: table("influence")), seconds(lambda: table("influence"), 3)
    assert math.isclose(
        table("influence")["estimate"][0], theirs["first_coefficient"], rel_tol=1e-6
    )
    work = "Cox, 1,000,000 × 10, DataFrame to table"
    model = f"Surv(time, event) ~ {' + '.join(COVARIATES)}"
    pypi = seconds(lambda: survival.coxph(model, data=data))
    compare(f"{work}, compiled", "R `coxph`", theirs["coxph"], ours)
    compare(f"{work}, compiled", "PyPI `survival`", pypi, ours)
    compare("the same, first call", "R `coxph`", theirs["coxph"], first)
    classic = seconds(lambda: table("classic"), 3, warm_up=True)
    compare(
        "the same with model-based errors, as the peers have", "R `coxph`", theirs["coxph"], classic
    )

    time, event, design = (
        data["time"].to_numpy(),
        data["event"].to_numpy(),
        data[COVARIATES].to_numpy().copy(),
    )

    def from_arrays() -> None:
        with jax.enable_x64(True):
            arrays = cox_data(risk_sets(time, event), design)
            jax.block_until_ready(fit_with_variance(arrays, np.ones(len(time))))

    ours = seconds(from_arrays, 5, warm_up=True)
    compare("the same from unsorted arrays, compiled", "R `coxph.fit`", theirs["coxph.fit"], ours)


def pseudo() -> None:
    data = synthetic(100_000)[["time", "event", *COVARIATES]]
    with tempfile.TemporaryDirectory() as folder:
        theirs = r_peer("cox.R", "pseudo", for_r(data, folder))["pseudo"]
    ours = seconds(lambda: jaxsurv.pseudo_values(data, **ROWS, tau=2), 5, warm_up=True)
    compare(
        "exact pseudo-values, n = 100,000, compiled",
        "R `survival::pseudo`, approximate",
        theirs,
        ours,
    )


def g_computation() -> dict[str, float]:
    data = synthetic(250_000)
    data["level"] = pd.qcut(
        data["x0"] + np.random.default_rng(1).normal(size=len(data)), 5, labels=False
    )
    end = np.sort(data["time"][data["event"] == 1])[9_999]
    data = data.assign(
        event=data["event"] * (data["time"] <= end), time=data["time"].clip(upper=end)
    )
    given = {
        **ROWS,
        "exposure": "level",
        "confounders": COVARIATES,
        "tau": end,
        "method": "g_computation",
    }
    return {
        "first": seconds(lambda: jaxsurv.rmst(data, **given)),
        "seconds": seconds(lambda: jaxsurv.rmst(data, **given)),
    }


def main() -> None:
    print(machine())
    refits()
    large()
    pseudo()
    found = in_fresh_process(__file__, "g_computation")
    print(
        "G-computation with errors, 250,000 rows, 10,000 events, 5 levels: "
        f"{found['seconds']:.1f} s (first call {found['first']:.1f} s), peak {found['peak_gb']:.2f} GB"
    )


if __name__ == "__main__":
    main()
