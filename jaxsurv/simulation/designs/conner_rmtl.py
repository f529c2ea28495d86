"""Conner (2021), section 4.5: time lost under Gompertz subdistribution hazards.

Time is in years and tau is 1. Results are in days.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.estimators import AalenJohansen, MeanRegression, cohort, follow_up, regression_data
from jaxsurv.estimators.nuisance.cohort import Cohort
from jaxsurv.estimators.regression.mean_regression import RegressionData
from jaxsurv.simulation.method import Method
from jaxsurv.simulation.study import Scenario, Study, Truth, grid
from jaxsurv.simulation.times import censor, subdistribution_times, weibull_times
from jaxsurv.simulation.tuning import censoring_for_share, intercept_for_share

_DAYS = 365
_ON_EXPOSURE = np.log([0.7, 0.6, 0.5, 0.9, 0.8])
_ON_CAUSE = np.log([0.9, 0.8, 0.7, 0.6, 0.5])
_ON_OTHER = np.log([0.5, 0.6, 0.7, 0.8, 0.9])
# The Gompertz rate, and the exposure's effect at time 0 and its change in a year.
_WEIGHTED = {"proportional": (1.2, -0.3, 0), "crossing": (1.5, 0.5, -2)}
_GROWTH = -1.5
# Table C.1: growth and rate for (Z1, Z2) = (0, 0), (0, 1), (1, 0), (1, 1). Its two headings are
# exchanged here, since hazards are proportional where the growth is common.
_CELLS = {
    "proportional": ([-1.7] * 4, [2.879494, 2.096025, 1.770851, 1.213444]),
    "non-proportional": ([-1.7, -1.4, -2.9, -2.8], [2.879494, 1.952647, 2.291237, 1.546588]),
}
Data = dict[str, Array]


def _weighted_people(key: Array, scenario: Scenario) -> Data:
    keys = jax.random.split(key, 4)
    rate, effect, trend = _WEIGHTED[scenario["hazards"]]
    x = jax.random.normal(keys[0], (scenario["n"], 5))
    exposed = jax.random.bernoulli(
        keys[1], jax.nn.sigmoid(scenario["intercept"] + x @ _ON_EXPOSURE)
    )
    other = weibull_times(keys[2], np.log(0.67) * exposed + x @ _ON_OTHER, 1)
    predictor = effect * exposed + x @ _ON_CAUSE
    time, cause = subdistribution_times(keys[3], predictor, rate, _GROWTH + trend * exposed, other)
    return {"x": x, "exposure": exposed, "time": time, "event": cause}


def _regression_people(key: Array, scenario: Scenario) -> Data:
    keys = jax.random.split(key, 3)
    x = jax.random.bernoulli(keys[0], scenario["exposed"], (scenario["n"], 2))
    growth, rate = jnp.array(_CELLS[scenario["hazards"]])[:, 2 * x[:, 0] + x[:, 1]]
    time, cause = subdistribution_times(
        keys[1], 0 * rate, rate, growth, weibull_times(keys[2], 0 * rate, 1)
    )
    return {"x": x.astype(float), "time": time, "event": cause}


def _censored(people: Callable[[Array, Scenario], Data]) -> Callable[[Array, Scenario], Data]:
    def generate(key: Array, scenario: Scenario) -> Data:
        first, second = jax.random.split(key)
        data = people(first, scenario)
        loss = scenario["end"] * jax.random.uniform(second, data["time"].shape)
        time, event = censor(data["time"], loss, data["event"])
        return {**data, "time": time, "event": event}

    return generate


@cache
def _tuned(
    people: Callable[[Array, Scenario], Data], hazards: str, exposed: float, censored: float
) -> dict[str, float]:
    random, size = np.random.default_rng(0), 200_000
    intercept = intercept_for_share(
        np.linalg.norm(_ON_EXPOSURE) * random.normal(size=size), exposed
    )
    scenario = {"n": size, "hazards": hazards, "exposed": exposed, "intercept": intercept}
    times = people(jax.random.key(0), scenario)["time"]
    return {
        "intercept": intercept,
        "end": censoring_for_share(times, random.uniform(size=size), censored),
    }


def _study(
    name: str,
    people: Callable[[Array, Scenario], Data],
    hazards: Iterable[str],
    methods: Mapping[str, Method],
    truth: Truth | Callable[[Scenario], Truth],
) -> Study:
    def derive(scenario: Scenario) -> Scenario:
        return _tuned(people, scenario["hazards"], scenario["exposed"], scenario["censored"])

    scenarios = grid(hazards=hazards, n=[500, 1000], exposed=[0.25, 0.5], censored=[0.1, 0.25])
    return Study(_censored(people), methods, scenarios, truth, ("n",), derive, 6000, name)


def _weighted_truth(scenario: Scenario) -> float:
    """By quadrature, over the normal linear predictor and over time."""
    rate, effect, trend = _WEIGHTED[scenario["hazards"]]
    normal, mass = np.polynomial.hermite_e.hermegauss(40)
    points, widths = np.polynomial.legendre.leggauss(60)
    risk = rate * np.exp(np.linalg.norm(_ON_CAUSE) * normal)

    def lost(ratio: float, growth: float) -> float:
        incidence = -np.expm1(-np.outer(ratio * risk, np.expm1(growth * (points + 1) / 2) / growth))
        return float(mass @ incidence @ widths / mass.sum() / 2)

    return _DAYS * (lost(np.exp(effect), _GROWTH + trend) - lost(1, _GROWTH))


def weighted_study() -> Study:
    """Table 4.1, with the default interval and with Conner's."""

    def prepare(data: Data, _: Scenario) -> Cohort:
        return cohort(
            data["time"], data["event"], data["exposure"], at=1.0, causes=2, confounders=data["x"]
        )

    def report(value: Array) -> Data:
        return {"difference": _DAYS * (value[0, 1, 0] - value[0, 0, 0])}

    methods = {
        kind: Method(AalenJohansen(), prepare, report, kind) for kind in ("influence", "classic")
    }
    return _study("conner-rmtl", _weighted_people, _WEIGHTED, methods, _weighted_truth)


def regression_study() -> Study:
    """Table 4.2, with influence-function intervals."""

    def prepare(data: Data, _: Scenario) -> RegressionData:
        return regression_data(follow_up(data["time"], data["event"]), data["x"], 1.0)

    def report(value: Array) -> Data:
        return {"z1": _DAYS * value[1], "z2": _DAYS * value[2]}

    methods = {"ipcw": Method(MeanRegression("rmtl", "ipcw"), prepare, report)}
    truth = {"z1": -0.15 * _DAYS, "z2": -0.1 * _DAYS}
    return _study("conner-rmtl-regression", _regression_people, _CELLS, methods, truth)
