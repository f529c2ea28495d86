"""Lee (2023), section 3.3: two confounders, Weibull event times, and 10% to 90% censoring."""

from collections.abc import Callable, Mapping
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.protocols import Estimator
from jaxsurv.estimators import (
    Cohort,
    DirectRegression,
    DoublyRobust,
    GComputation,
    IpwCox,
    IpwKaplanMeier,
    PooledLogistic,
    cohort,
    follow_up,
)
from jaxsurv.simulation.method import Method
from jaxsurv.simulation.study import Scenario, Study, grid
from jaxsurv.simulation.times import censor, weibull_times

TAUS = (1.0, 3.0)
# Lee's constants for each share exposed and each share censored.
INTERCEPTS = {0.5: -1.9, 0.8: -0.425}
CENSORING_RATES = {0.1: 0.052, 0.3: 0.178, 0.5: 0.354, 0.7: 0.643, 0.9: 1.365}


def people(key: Array, size: int, intercept: Array | float) -> dict[str, Array]:
    """Confounders [size, 2], exposure, and the event times [size, 2] without and with it."""
    keys = jax.random.split(key, 4)
    first = 1 + 0.25 * jax.random.normal(keys[0], (size,))
    second = jax.random.bernoulli(keys[1], 0.5, (size,))
    exposed = jax.random.bernoulli(keys[2], jax.nn.sigmoid(intercept + 1.5 * first + 0.8 * second))
    predictor = jnp.log(1.2) * first + jnp.log(0.7) * second
    untreated = 5 * weibull_times(keys[3], predictor, 0.95, 1.8)
    times = jnp.stack([untreated, untreated * 2.5 ** (-1 / 1.8)], axis=1)
    return {"confounders": jnp.stack([first, second], axis=1), "exposure": exposed, "times": times}


def generate(key: Array, scenario: Scenario) -> dict[str, Array]:
    """One data set."""
    people_key, censoring_key = jax.random.split(key)
    data = people(people_key, scenario["n"], scenario["intercept"])
    death = jnp.where(data["exposure"], data["times"][:, 1], data["times"][:, 0])
    time, event = censor(death, weibull_times(censoring_key, 0 * death, scenario["rate"], 0.6))
    return {**data, "time": time, "event": event}


def _cohort(data: Mapping[str, Array], strata: Array | None) -> Cohort:
    rows = follow_up(data["time"], data["event"], censoring_strata=strata)
    columns = (data["time"], data["event"], data["exposure"])
    return cohort(*columns, at=jnp.array(TAUS), confounders=data["confounders"], rows=rows)


def _pooled(data: Mapping[str, Array], _: Scenario) -> Cohort:
    return _cohort(data, None)


def _by_arm(data: Mapping[str, Array], _: Scenario) -> Cohort:
    return _cohort(data, data["exposure"])


def _differences(value: Array) -> dict[str, Array]:
    return {f"tau={tau:g}": value[i, 1] - value[i, 0] for i, tau in enumerate(TAUS)}


@cache
def _truth() -> dict[str, float]:
    """The differences by quadrature, over the normal confounder and over time."""
    normal, mass = np.polynomial.hermite_e.hermegauss(20)
    points, widths = np.polynomial.legendre.leggauss(100)
    risk = np.outer(1.2 ** (1 + 0.25 * normal), [1, 0.7])[..., None]

    def area(tau: float, ratio: float) -> float:
        curves = np.exp(-0.95 * ratio * risk * (tau * (points + 1) / 10) ** 1.8)
        return float(mass @ curves.mean(axis=1) @ widths / mass.sum() * tau / 2)

    return {f"tau={tau:g}": area(tau, 2.5) - area(tau, 1) for tau in TAUS}


def derive(scenario: Scenario) -> Scenario:
    """The constants for a scenario's shares exposed and censored."""
    return {
        "intercept": INTERCEPTS[scenario["exposed"]],
        "rate": CENSORING_RATES[scenario["censored"]],
    }


# Each estimator, and how its data are prepared.
_Estimators = dict[str, tuple[Estimator, Callable[[Mapping[str, Array], Scenario], Cohort]]]

# Times are continuous, so the rules for ties agree.
_PUBLISHED: _Estimators = {
    "pseudo": (DirectRegression(method="pseudo"), _pooled),
    "ipcw": (DirectRegression(method="ipcw"), _by_arm),
    "ipw_cox": (IpwCox(ties="breslow"), _pooled),
    "ipw_km": (IpwKaplanMeier(), _pooled),
    "g_computation": (GComputation(ties="breslow", nodes=48), _pooled),
}
_FURTHER: _Estimators = {
    "pooled_logistic": (PooledLogistic(), _pooled),
    "doubly_robust": (DoublyRobust(ties="breslow", nodes=48), _by_arm),
}


def _study(name: str, estimators: _Estimators, variance: str, size: int = 500) -> Study:
    methods = {
        key: Method(estimator, prepare, _differences, variance)
        for key, (estimator, prepare) in estimators.items()
    }
    scenarios = grid(n=[size], exposed=INTERCEPTS, censored=CENSORING_RATES)
    return Study(generate, methods, scenarios, lambda _: _truth(), ("n",), derive, name=name)


def study() -> Study:
    """All seven methods, with influence-function intervals."""
    return _study("lee-rmst", _PUBLISHED | _FURTHER, "influence")


def larger_study() -> Study:
    """Lee's five methods at the size of Tables A.3.1 to A.3.5, with influence-function intervals."""
    return _study("lee-rmst-1000", _PUBLISHED, "influence", 1000)


def bootstrap_study() -> Study:
    """Lee's five methods, with the percentile bootstrap that Lee used."""
    return _study("lee-rmst-bootstrap", _PUBLISHED, "bootstrap")
