"""Every analysis and method, on made-up data of any size.

`ANALYSES[name](rows, **options)` runs one. The measurement of float32 and the tests that lower
for accelerators both go through this list. `FURTHER` has what is built on those estimators, or
has none; the check of repeatability goes through both.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxsurv
from jaxsurv.analysis.pipeline import fitting

TERMS = "x0 + x1 + x2"
AFTER_A_FIT = ("relative_survival", "selection_sensitivity")


@lru_cache(maxsize=1)
def patients(rows: int) -> pd.DataFrame:
    """Untied times in years, two causes of death, a confounded treatment and a dose."""
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.standard_normal((rows, 3)), columns=["x0", "x1", "x2"])
    score = 0.3 * data.sum(axis=1)
    treated = 1 * (random.logistic(size=rows) < score)
    dose = 58 + 2 * data["x0"] + 8 * random.standard_normal(rows)
    death = random.exponential(5 * np.exp(0.3 * treated - score - 0.2 * ((dose - 58) / 8) ** 2))
    time = np.minimum(death, random.uniform(0, 12, rows))
    dead, age = 1 * (time == death), random.uniform(45, 75, rows)
    return data.assign(
        treated=treated,
        dose=dose,
        time=time,
        weeks=np.ceil(52 * time) / 52,
        dead=dead,
        cause=dead * random.integers(1, 3, rows),
        enters=55 + 4 * time * np.maximum(random.uniform(-1, 0.5, rows), 0),
        leaves=55.001 + 4 * time,
        age=age,
        sex=pd.Categorical.from_codes(random.integers(0, 2, rows), ["male", "female"]),
        date=pd.Timestamp("1994-01-01") + pd.to_timedelta(random.integers(0, 2555, rows), "D"),
    )


def person_periods(rows: int) -> pd.DataFrame:
    """About `rows` rows: four periods in which a marker prompts a treatment that lowers it."""
    random, size, periods = np.random.default_rng(0), rows // 3, []
    marker, treated = np.zeros((2, size))
    for period in range(4):
        marker = 0.6 * marker - 0.4 * treated + random.standard_normal(size)
        treated = random.binomial(1, expit(-0.5 + treated + 0.5 * marker))
        dead = random.binomial(1, expit(-2 + 0.5 * marker))
        columns = {"period": period, "marker": marker, "treated": treated, "dead": dead}
        periods.append(pd.DataFrame({"id": range(size), **columns}))
    data = pd.concat(periods, ignore_index=True)
    return data[data.groupby("id")["dead"].cumsum() == data["dead"]]


def waiting_list(rows: int) -> pd.DataFrame:
    """The histories, in whole weeks, of `rows` patients, about half of whom are treated."""
    random = np.random.default_rng(0)
    x, date = random.standard_normal(rows), random.integers(0, 50, rows)
    offer, death, after = np.ceil(random.exponential([[20], [25], [60]] * np.exp(-0.3 * x)))
    treated = (offer < death) & (offer < 100 - date)
    death = np.where(treated, offer + after, death)
    end, dead = np.minimum(death, 100 - date), 1 * (death <= 100 - date)
    people = pd.DataFrame({"id": range(rows), "x": x, "date": date, "stop": end, "dead": dead})
    before = people.assign(
        start=0, stop=np.where(treated, offer, end), dead=dead * ~treated, treated=0
    )
    return pd.concat([before, people.assign(start=offer, treated=1)[treated]], ignore_index=True)


def stays(rows: int) -> pd.DataFrame:
    """About `rows` rows: the patients, of whom those with a high dose fall ill halfway."""
    people = patients(2 * rows // 3).reset_index(names="id")
    ill, half = people["dose"] > 58, people["time"] / 2
    last = people.assign(start=half * ill, to=np.where(people["dead"], "dead", "none"))
    return pd.concat([people.assign(start=0.0, time=half, to="ill")[ill], last], ignore_index=True)


def _with_risks(rows: int) -> pd.DataFrame:
    return patients(rows).assign(risk=lambda x: expit(0.3 * x["x0"]))


def _on(table: Callable[[int], pd.DataFrame], function: str, **given: Any) -> Callable[..., Any]:
    return lambda rows, **more: getattr(jaxsurv, function)(table(rows), **given | more)


_plain = partial(_on, patients, time="time", event="dead")
_groups = partial(_plain, exposure="treated", confounders=TERMS)
_causes = {"event": "cause", "cause": 1}
_by_age = {**_causes, "entry": "enters", "time": "leaves", "index_age": 55, "tau": 80}
_registry = partial(_plain, time_unit="years", life_table="slovenia", age="age", date="date")
_yearly = _registry("relative_hazard", covariates="age + elapsed")


def _after_yearly(function: str, **given: Any) -> Callable[..., Any]:
    return lambda rows, **more: getattr(jaxsurv, function)(_yearly(rows, **more), **given)


ANALYSES: dict[str, Callable[..., Any]] = {
    **{
        f"rmst {method}": _groups("rmst", tau=5, method=method)
        for method in ("ipw_km", "ipw_cox", "pooled_logistic", "g_computation", "pseudo", "ipcw")
    },
    "rmst doubly_robust": _groups("rmst", tau=5, method="doubly_robust"),
    "survival_curves": _groups("survival_curves", at=[1, 5], truncate=0.01),
    "cox": _plain("cox", covariates=TERMS),
    "cox, tied": _plain("cox", covariates=TERMS, time="weeks", strata="sex"),
    "rmst_regression": _plain("rmst_regression", covariates=TERMS, tau=5, link="log"),
    "rmst_sensitivity": _groups("rmst_sensitivity", tau=5, lambdas=[1.5], variance="influence"),
    "cumulative_incidence": _groups("cumulative_incidence", at=[1, 5], event="cause"),
    "rmtl": _groups("rmtl", tau=5, event="cause"),
    **{
        f"rmtl {method}": _groups("rmtl", tau=5, event="cause", method=method)
        for method in ("g_computation", "doubly_robust")
    },
    "rmst flexible_parametric": _groups("rmst", tau=5, method="flexible_parametric"),
    "cox, time-varying": _plain("cox", covariates=TERMS, time_varying="x0"),
    "flexible_parametric": _registry(
        "flexible_parametric", covariates=TERMS, knots=3, time_varying="x0"
    ),
    "net_survival in a period": _registry("net_survival", at=[1, 5], period=(1999, 2002)),
    "mortality_ratio": _registry("mortality_ratio", group="sex"),
    "life_lost": _registry("life_lost", tau=5),
    "rmst matching": _groups("rmst", tau=5, balancing="matching"),
    "outcome_table": _groups("outcome_table", tau=5),
    "rmst entropy": _groups("rmst", tau=5, balancing="entropy"),
    "rmst target_population": _groups("rmst", tau=5, target_population={"x1": 0.3}),
    "rmst lasso": _groups(
        "rmst", tau=5, method="doubly_robust", penalty="lasso", penalty_strength=0.01, folds=2
    ),
    "effect_modification": _groups("effect_modification", tau=5, modifiers="x0"),
    "time_in_state": _on(
        stays,
        "time_in_state",
        subject="id",
        entry="start",
        time="time",
        event="to",
        censored="none",
        initial="well",
        exposure="treated",
        confounders=TERMS,
        tau=5,
    ),
    "concordance": _plain("concordance", score="x0", weighting="uno", tau=5),
    "brier_score": _on(_with_risks, "brier_score", time="time", event="dead", risk="risk", at=5),
    "hazard_ratio": _groups("hazard_ratio"),
    "logrank": _groups("logrank", strata="sex", rho=1),
    "gray_test": _groups("gray_test", **_causes),
    "rmtl_regression": _plain("rmtl_regression", covariates=TERMS, tau=5, method="ipcw", **_causes),
    "rmtl_sensitivity": _groups(
        "rmtl_sensitivity", tau=5, lambdas=[1.5], variance="influence", **_causes
    ),
    "fine_gray": _plain("fine_gray", covariates=TERMS, **_causes),
    "lifetime_risk": _groups("lifetime_risk", **_by_age),
    **{
        f"lifetime_risk_regression {method}": _plain(
            "lifetime_risk_regression", covariates=TERMS, method=method, **_by_age, **more
        )
        for method, more in {
            "weighted_pseudo": {},
            "fine_gray": {"time_varying": "x0"},
            "flexible": {"knots": 3},
        }.items()
    },
    **{
        f"net_survival {method}": _registry("net_survival", at=[1, 5], method=method)
        for method in ("pohar_perme", "pseudo", "ederer1", "ederer2")
    },
    "net_survival pseudo_life_table": _registry(
        "net_survival", at=[1, 5], method="pseudo_life_table", width=1
    ),
    "crude_mortality": _registry("crude_mortality", at=[5]),
    "net_logrank": _registry("net_logrank", group="sex", tau=5),
    "excess_hazard piecewise": _registry("excess_hazard", covariates=TERMS, breaks=[1, 5]),
    "excess_hazard em": _registry("excess_hazard", covariates=TERMS, method="em"),
    "net_survival_regression": _registry("net_survival_regression", covariates=TERMS, at=3),
    "relative_hazard": _yearly,
    "relative_survival": _after_yearly("relative_survival", at=[1, 5]),
    "relative_survival nonparametric": _after_yearly(
        "relative_survival", at=[1, 5], method="nonparametric"
    ),
    "selection_sensitivity": _after_yearly(
        "selection_sensitivity", psi=[1.05], delta=[0.5], at=[70]
    ),
    "dose_response": _plain(
        "dose_response", exposure="dose", confounders="x0", variance="influence"
    ),
    "dose_response tau": _plain(
        "dose_response",
        exposure="dose",
        confounders="x0",
        variance="influence",
        powers=[1, 2],
        tau=5,
    ),
    "g_formula": _on(
        person_periods,
        "g_formula",
        subject="id",
        period="period",
        event="dead",
        covariates={
            "marker": ("normal", "lag(marker) + lag(treated)"),
            "treated": ("binary", "marker + lag(treated)"),
        },
        outcome="marker + treated",
        strategies={"always": {"treated": 1}},
        tau=4,
        variance="influence",
    ),
    "marginal_structural": _on(
        person_periods,
        "marginal_structural",
        subject="id",
        period="period",
        event="dead",
        treatment="treated",
        confounders="marker + lag(treated)",
        strategies={"always": {"treated": 1}},
        before_start="zero",
        grace=1,
    ),
    "sequential trials": _on(
        person_periods,
        "marginal_structural",
        subject="id",
        period="period",
        event="dead",
        treatment="treated",
        confounders="marker",
        strategies={"always": {"treated": 1}},
        before_start="zero",
        eligible="lag(treated) == 0",
        tau=3,
    ),
    "effect_on_treated": _on(
        waiting_list,
        "effect_on_treated",
        subject="id",
        entry="start",
        time="stop",
        event="dead",
        treatment="treated",
        date="date",
        covariates="x",
        spacing=20,
        tau=20,
        stop=20,
    ),
}


def _mean(data: dict[str, Any], weight: Any) -> Any:
    return (weight * data["dose"]).sum() / weight.sum()


def _pooled(rows: int) -> Any:
    halves = patients(rows)[::2], patients(rows)[1::2]
    return jaxsurv.pool(jaxsurv.cox(x, time="time", event="dead", covariates=TERMS) for x in halves)


def _with_gaps(rows: int) -> pd.DataFrame:
    data, place = patients(rows), np.arange(rows)
    return data.assign(x0=data["x0"].mask(place % 7 == 0), x1=data["x1"].mask(place % 11 == 0))


def _imputed(rows: int) -> pd.DataFrame:
    """Examinations with a tenth of the markers missing, completed twice."""
    visits = person_periods(rows)
    subjects = visits.groupby("id")
    visits = visits.assign(
        visit=visits["period"],
        end=subjects["period"].transform("max") + 1,
        dead=subjects["dead"].transform("max"),
        marker=visits["marker"].mask(np.arange(len(visits)) % 10 == 0),
    )
    return jaxsurv.person_periods(
        visits,
        subject="id",
        visit="visit",
        time="end",
        event="dead",
        covariates={"marker": "continuous", "treated": "discrete"},
        imputations=2,
        sweeps=2,
    )


FURTHER: dict[str, Callable[[int], Any]] = {
    "rmst bootstrap": partial(ANALYSES["rmst ipw_km"], replicates=20),
    # Without derivatives the program is fused differently. This is the one that jaxlib 0.10.2 broke.
    "g_formula estimates": partial(ANALYSES["g_formula"], variance="bootstrap", replicates=0),
    "cox lasso": _plain("cox", covariates=TERMS, penalty="lasso"),
    "survival_quantiles": _groups("survival_quantiles"),
    "incidence_quantiles": _groups("incidence_quantiles", probabilities=0.2, **_causes),
    "robustness": _groups("robustness", tau=5, usual=False),
    "baseline_table": _groups("baseline_table"),
    "rmst by": _groups("rmst", tau=5, by="sex"),
    "rmst imputed": _on(
        _with_gaps,
        "rmst",
        time="time",
        event="dead",
        exposure="treated",
        confounders=TERMS,
        tau=5,
        missing="impute",
        imputations=2,
    ),
    "pseudo_values": _plain("pseudo_values", tau=5),
    "infer": lambda rows: jaxsurv.infer(patients(rows), _mean),
    "pool": _pooled,
    "lin_psaty_kronmal": lambda rows: jaxsurv.lin_psaty_kronmal(
        ANALYSES["rmst pseudo"](rows), effect=0.5, exposed=0.4, unexposed=0.2
    ),
    "compare_models": lambda rows: jaxsurv.compare_models(
        _yearly(rows, covariates="age"), _yearly(rows)
    ),
    "person_periods": _imputed,
}


class _Reached(Exception):
    pass


def estimator_of(name: str, rows: int) -> tuple[Any, Any, np.ndarray]:
    """The estimator, data and weights that one of `ANALYSES` is about to run."""
    run = fitting._full_sample

    def stop(estimator, data, weight, *rest):
        if name.startswith(AFTER_A_FIT) and type(estimator).__name__ == "RelativeHazard":
            return run(estimator, data, weight, *rest)
        raise _Reached(estimator, data, weight)

    with patch.object(fitting, "_full_sample", stop), patch.object(fitting, "start"):
        try:
            ANALYSES[name](rows)
        except _Reached as reached:
            return reached.args
    raise ValueError(f"{name} has no estimator of its own")
