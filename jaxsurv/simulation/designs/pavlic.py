"""Pavlič (2018), sections 3.3.3 and 3.4.3: net survival against the Slovene life table.

Time is in years. Her baseline excess hazards are per day.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.arrays import PyTree
from jaxsurv.core.life_table import Population
from jaxsurv.data.life_tables.tables import life_table
from jaxsurv.estimators import (
    NetSurvival,
    PseudoNetSurvival,
    net_data,
    pseudo_data,
)
from jaxsurv.estimators.population.net_pseudo import PseudoData
from jaxsurv.estimators.population.net_survival import NetData
from jaxsurv.simulation.method import Method
from jaxsurv.simulation.study import Scenario, Setting, Study, grid
from jaxsurv.simulation.times import censor, weibull_times
from jaxsurv.simulation.tuning import censoring_for_share

DAYS = 365.241
# For each share of patients who die: the baseline excess hazard, the ages, and the end of censoring.
_CONTINUOUS = {0.22: (5e-5, 50, 80, 40), 0.51: (3e-4, 50, 80, 40), 0.77: (4e-4, 80, 85, 27)}
_MIDDLE = {"rate": 3e-4, "youngest": 50, "oldest": 80}
# Times in years: just past the horizon, and a scale of censoring that reaches no one before it.
_AFTER_TAU, _NEVER = 6.0, 1e12
# Arrays, and a `Population`.
Data = dict[str, PyTree]


def people(key: Array, age: Array) -> tuple[Population, Array]:
    """People of these ages, diagnosed in the 1990s, and their times of death from other causes."""
    keys = jax.random.split(key, 3)
    date = 1990 + 10 * jax.random.uniform(keys[0], age.shape)
    lines = Population(
        life_table("slovenia"),
        age,
        date,
        jax.random.bernoulli(keys[1], 0.5, age.shape).astype("int32"),
    )
    return lines, lines.draw_deaths(keys[2])


def _lives(key: Array, scenario: Scenario) -> Data:
    keys, size = jax.random.split(key, 4), (scenario["n"],)
    age = jax.random.uniform(keys[0], size, minval=scenario["youngest"], maxval=scenario["oldest"])
    lines, other = people(keys[1], age)
    excess = weibull_times(keys[2], scenario["age_effect"] * (age - 65), scenario["rate"] * DAYS)
    draw = jax.random.uniform(keys[3], size)
    if scenario.get("censoring") == "exponential":
        draw = -jnp.log1p(-draw)
    time, event = censor(jnp.minimum(excess, other), scenario["end"] * draw)
    return {"time": time, "event": event, "population": lines, "excess": excess}


def generate(key: Array, scenario: Scenario) -> Data:
    """One data set of chapter 3. Censoring is uniform up to `end`, or exponential with that mean."""
    return {name: x for name, x in _lives(key, scenario).items() if name != "excess"}


def _truth(scenario: Scenario) -> float:
    age = (
        scenario["youngest"]
        + (scenario["oldest"] - scenario["youngest"]) * (np.arange(2000) + 0.5) / 2000
    )
    return float(
        np.exp(-5 * DAYS * scenario["rate"] * np.exp(scenario["age_effect"] * (age - 65))).mean()
    )


def _methods(
    net: Callable[[Data, Scenario], NetData], pseudo: Callable[[Data, Scenario], PseudoData]
) -> dict[str, Method]:
    def report(value: Array) -> Data:
        return {"net_survival": value[0, 0]}

    return {
        "pohar_perme": Method(NetSurvival(), net, report, "classic"),
        "pseudo_precise": Method(PseudoNetSurvival(), pseudo, report, "classic"),
        "pseudo_approximate": Method(
            PseudoNetSurvival(approximate=True), pseudo, report, "classic"
        ),
    }


def _continuous_methods() -> dict[str, Method]:
    return _methods(
        lambda d, _: net_data(d["time"], d["event"], d["population"], at=5.0, nodes=10),
        lambda d, _: pseudo_data(d["time"], d["event"], d["population"], at=5.0),
    )


def _by_share_dying(scenario: Scenario) -> Data:
    names = ("rate", "youngest", "oldest", "end")
    return {"age_effect": 0, **dict(zip(names, _CONTINUOUS[scenario["dying"]], strict=True))}


def continuous_study() -> Study:
    """Tables 3.1 and 3.3, with right censoring."""
    scenarios = grid(dying=_CONTINUOUS, n=[500, 2500, 5000])
    return Study(
        generate,
        _continuous_methods(),
        scenarios,
        _truth,
        ("n",),
        _by_share_dying,
        5000,
        "pavlic-continuous",
    )


def _with_hypothetical(
    name: str, scenarios: list[Data], derive: Callable[[Scenario], Data]
) -> Study:
    """A study that also has Kaplan-Meier in the world where no one dies of other causes."""

    def unobserved(data: Data, _: Scenario) -> NetData:
        lines = data["population"]._replace(unit=0.0)
        return net_data(*censor(data["excess"], _AFTER_TAU), lines, at=5.0, nodes=10)

    methods = _continuous_methods()
    methods["hypothetical"] = replace(methods["pohar_perme"], prepare=unobserved)
    return Study(_lives, methods, scenarios, _truth, ("n",), derive, 5000, name, labels=["data"])


def complete_study() -> Study:
    """Table 3.1, without censoring."""
    scenarios = grid(dying=_CONTINUOUS, n=[500, 2500, 5000], data=["complete"])
    return _with_hypothetical(
        "pavlic-complete", scenarios, lambda s: _by_share_dying(s) | {"end": _NEVER}
    )


def age_study() -> Study:
    """Tables 3.2 and 3.4: the excess hazard grows with age, by `age_effect` a year on the log scale."""
    scenarios = grid(n=[500], data=["complete", "censored"], age_effect=[0.007, 0.012, 0.06, 0.1])
    return _with_hypothetical(
        "pavlic-age",
        scenarios,
        lambda s: _MIDDLE | {"end": _NEVER if s["data"] == "complete" else 40},
    )


@cache
def _end_for_share(censored: float, age_effect: float, censoring: str) -> float:
    """The scale of censoring that hides this share of the rows before five years."""
    fixed = {"n": 200_000, **_MIDDLE, "age_effect": age_effect, "end": jnp.inf}
    seen = np.minimum(generate(jax.random.key(0), fixed)["time"], 5)
    return censoring_for_share(
        seen, getattr(np.random.default_rng(0), censoring)(size=len(seen)), censored
    )


def _grouped(name: str, **factors: list[Setting]) -> Study:
    """Pohar Perme gets each time as the end of its interval."""

    def net(data: Data, scenario: Scenario) -> NetData:
        time = jnp.ceil(data["time"] * scenario["per_year"]) / scenario["per_year"]
        return net_data(jnp.round(time, 9), data["event"], data["population"], at=5.0, nodes=10)

    def pseudo(data: Data, scenario: Scenario) -> PseudoData:
        return pseudo_data(
            data["time"], data["event"], data["population"], at=5.0, width=1 / scenario["per_year"]
        )

    def derive(scenario: Scenario) -> Data:
        kind = scenario.get("censoring", "uniform")
        return _MIDDLE | {"end": _end_for_share(scenario["censored"], scenario["age_effect"], kind)}

    scenarios = grid(n=[1000], age_effect=[0, 0.1], **factors, per_year=[1, 4, 12])
    return Study(generate, _methods(net, pseudo), scenarios, _truth, ("n",), derive, name=name)


def grouped_study() -> Study:
    """Tables 3.5 and 3.7: grouped times and uniform censoring."""
    return _grouped("pavlic-grouped", censored=[0.09, 0.36, 0.6])


def exponential_study() -> Study:
    """Tables 3.6 and 3.8: grouped times and exponential censoring."""
    return _grouped("pavlic-exponential", censoring=["exponential"], censored=[0.09, 0.35, 0.55])
