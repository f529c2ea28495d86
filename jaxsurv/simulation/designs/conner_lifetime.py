"""Conner (2021), section 5.5: the difference in lifetime risk from age 55 to 95.

Settings 1-4 have Weibull cause-specific hazards, and 5-8 Gompertz subdistribution hazards. Her
censoring limits are not printed; here censoring is uniform from age 55, and `censored` is the
probability that it comes before 95.
"""

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import integrate

from jaxsurv.estimators import (
    FlexibleSubdistribution,
    MeanRegression,
    TimeVaryingFineGray,
    follow_up,
    lifetime_data,
    regression_data,
)
from jaxsurv.estimators.regression.lifetime import LifetimeData
from jaxsurv.estimators.regression.mean_regression import RegressionData
from jaxsurv.simulation.method import Inferred, Method
from jaxsurv.simulation.study import Analysis, Scenario, Study, grid
from jaxsurv.simulation.times import (
    censor,
    delayed_entry,
    first_event,
    subdistribution_times,
    weibull_times,
)

INDEX_AGE, TAU = 55.0, 95.0
_SPAN = TAU - INDEX_AGE
# Table D.1: for each setting, cause and value of Z, the Weibull shape and scale.
_WEIBULL = np.array(
    [
        [[[1.2, 39.5], [3.1, 29.5]], [[1.4, 23.4], [1.4, 23.4]]],
        [[[2, 50], [3, 40]], [[2, 60], [3, 50]]],
        [[[2, 35], [2, 49.5]], [[1.4, 30], [1.4, 30]]],
        [[[2, 35], [2, 35]], [[1.4, 30], [1.4, 49.22]]],
    ]
)
# Table D.2: the rate, the growth, and Z's effects on each.
_GOMPERTZ = np.array(
    [[1.2, -2, 0.5, -1.72], [1.2, -2, 0.5, -2.2], [1, -3, 0.5, 0.5], [1, -3, 0, 1]]
)
Data = dict[str, Array]


def generate(key: Array, scenario: Scenario) -> Data:
    """One data set. Those who leave before they would have entered have weight 0."""
    keys, size = jax.random.split(key, 5), (scenario["n"],)
    z = jax.random.bernoulli(keys[0], 0.5, size).astype(int)
    setting, zero = jnp.asarray(scenario["setting"], int) - 1, jnp.zeros(size)
    shape, scale = jnp.moveaxis(jnp.asarray(_WEIBULL)[setting % 4][:, z], -1, 0)
    specific = first_event(
        *(scale[k] * weibull_times(keys[1 + k], zero, 1, shape[k]) for k in (0, 1))
    )
    rate, growth, effect, trend = jnp.asarray(_GOMPERTZ)[setting % 4]
    other = weibull_times(keys[2], 0.5 * z, 1)
    time, cause = subdistribution_times(keys[1], effect * z, rate, growth + trend * z, other)
    time, cause = (
        jnp.where(setting < 4, specific[0], _SPAN * time),
        jnp.where(setting < 4, specific[1], cause),
    )
    time, event = censor(
        time, _SPAN / scenario["censored"] * jax.random.uniform(keys[3], size), cause
    )
    late = jax.random.uniform(keys[4], size) / scenario["truncated"]
    entry, weight = delayed_entry(time, jnp.where(late < 1, 5 * late, 0))
    event = jnp.where(weight > 0, event, 0)
    return {
        "z": z[:, None] * 1.0,
        "time": INDEX_AGE + time,
        "entry": INDEX_AGE + entry,
        "event": event,
        "weight": weight,
    }


def lifetime_risks(setting: int) -> list[float]:
    """The true risks for Z = 0 and 1."""
    if setting > 4:
        rate, growth, effect, trend = _GOMPERTZ[setting - 5]
        slope = growth + trend * np.arange(2)
        return list(-np.expm1(-rate * np.exp(effect * np.arange(2)) * np.expm1(slope) / slope))

    def density(t: float, z: int) -> float:
        shape, scale = _WEIBULL[setting - 1][:, z].T
        cumulative = (t / scale) ** shape
        return float(shape[0] * cumulative[0] / t * np.exp(-cumulative.sum()))

    return [integrate.quad(density, 0, _SPAN, args=(z,))[0] for z in (0, 1)]


def _difference(risks: Array) -> Data:
    return {"difference": risks[1] - risks[0]}


def _pseudo_data(data: Data, _: Scenario) -> RegressionData:
    return regression_data(
        follow_up(data["time"], data["event"], entry=data["entry"]), data["z"], TAU
    )


def _pseudo(method: Literal["pseudo", "weighted_pseudo"]) -> Method:
    return Method(
        MeanRegression("incidence", method, "logit"),
        _pseudo_data,
        lambda value: _difference(jax.nn.sigmoid(jnp.cumsum(value))),
    )


def _hazard_data(data: Data, varying: bool) -> LifetimeData:
    columns = (data["time"], data["event"], data["entry"], data["z"])
    return lifetime_data(
        *columns, index_age=INDEX_AGE, tau=TAU, varying=data["z"] if varying else None
    )


def _fine_gray(varying: bool) -> Analysis:
    def analyse(key: Array, data: Data, scenario: Scenario) -> dict[str, Inferred]:
        estimator, profiles = TimeVaryingFineGray("breslow", nodes=12), jnp.array([[0.0], [1.0]])
        output = estimator(_hazard_data(data, varying), data["weight"])
        risks = estimator.risk(output.value, output.details, profiles, profiles[:, : int(varying)])
        return {"difference": Inferred(risks[1] - risks[0])}

    return analyse


def study() -> Study:
    """The 64 scenarios. As in the thesis, the Fine-Gray models are judged on their estimates alone."""
    profiles = np.array([[0.0], [1.0]])
    methods: dict[str, Analysis] = {
        "pseudo": _pseudo("pseudo"),
        "weighted_pseudo": _pseudo("weighted_pseudo"),
        "fine_gray": _fine_gray(False),
        "fine_gray_log_time": _fine_gray(True),
        "flexible": Method(
            FlexibleSubdistribution(),
            lambda data, _: _hazard_data(data, True),
            lambda value: _difference(
                FlexibleSubdistribution.risk(value, {}, *[jnp.asarray(profiles)] * 2)
            ),
        ),
    }
    scenarios = grid(
        setting=range(1, 9), n=[500, 1000], censored=[0.25, 0.75], truncated=[0.5, 0.8]
    )

    def truth(scenario: Scenario) -> float:
        return float(np.diff(lifetime_risks(scenario["setting"]))[0])

    return Study(
        generate, methods, scenarios, truth, ("n",), replicates=2000, name="conner-lifetime"
    )
