"""Confounding and censoring that no linear model sees, for the doubly robust estimator with learned models.

Exposure, death and censoring all depend on a square, a product and a wave of four normal covariates.
"""

from collections.abc import Mapping
from functools import cache

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.estimators import Cohort, DoublyRobust, augmented_mean, cohort, cross_fit, follow_up
from jaxsurv.simulation.method import Method
from jaxsurv.simulation.study import Analysis, Inferred, Scenario, Study, grid
from jaxsurv.simulation.times import censor, weibull_times
from jaxsurv.simulation.tuning import simulated_truth

TAU = 5.0
_RATE, _SHAPE = 0.1, 1.3


def _people(key: Array, size: int) -> tuple[Array, Array]:
    """Covariates [size, 4], and how frail they make each person."""
    x = jax.random.normal(key, (size, 4))
    frailty = 0.7 * (x[:, 0] ** 2 - 1) + 0.8 * x[:, 1] * x[:, 2] + 0.6 * jnp.sin(2 * x[:, 3])
    return x, 2 * jnp.tanh(frailty / 2)


def generate(key: Array, scenario: Scenario) -> dict[str, Array]:
    """One data set."""
    keys = jax.random.split(key, 4)
    x, frailty = _people(keys[0], scenario["n"])
    exposed = jax.random.bernoulli(keys[1], jax.nn.sigmoid(0.8 * frailty))
    death = weibull_times(
        keys[2], 0.7 * frailty + exposed * jnp.log(scenario["ratio"]), _RATE, _SHAPE
    )
    loss = weibull_times(keys[3], 0.4 * frailty - 0.3 * exposed, 0.07)
    time, event = censor(death, jnp.minimum(loss, 6))
    return {"time": time, "event": event, "exposure": 1 * exposed, "x": x}


def _prepare(data: Mapping[str, Array], _: Scenario) -> Cohort:
    outcome = data["time"], data["event"]
    rows = follow_up(*outcome, censoring_strata=data["exposure"], censoring_covariates=data["x"])
    return cohort(*outcome, data["exposure"], at=TAU, confounders=data["x"], rows=rows)


def _difference(value: Array) -> dict[str, Array]:
    return {"difference": value[0, 1] - value[0, 0]}


def _learned(key: Array, data: Mapping[str, Array], scenario: Scenario) -> dict[str, Inferred]:
    def scores(data: Mapping[str, Array], scenario: Scenario) -> object:
        return cross_fit(_prepare(data, scenario), jnp.ones(scenario["n"]), key)

    return Method(augmented_mean, scores, _difference)(key, data, scenario)


@cache
def _truth(ratio: float) -> float:
    def gain(key: Array, size: int) -> Array:
        first, second = jax.random.split(key)
        risk = 0.7 * _people(first, size)[1]
        lives = [weibull_times(second, risk + x, _RATE, _SHAPE) for x in (0, jnp.log(ratio))]
        return jnp.minimum(lives[1], TAU) - jnp.minimum(lives[0], TAU)

    return float(simulated_truth(gain)[0])


def study() -> Study:
    """Learned and linear models, without an effect and with one."""
    methods: dict[str, Analysis] = {
        "learned": _learned,
        "linear": Method(DoublyRobust(ties="breslow", nodes=48), _prepare, _difference),
    }
    scenarios = grid(n=[2000], ratio=[1, 0.7])
    return Study(
        generate,
        methods,
        scenarios,
        lambda x: _truth(x["ratio"]),
        ("n",),
        replicates=500,
        name="learned",
    )
