"""Pavlič (2018), sections 3.3.3, 3.4.3 and 4.1.2: net survival against the Slovene life table.

Time is in years. Her baseline excess hazards are per day.
"""

from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import chi2

from jaxsurv.core.arrays import PyTree
from jaxsurv.core.life_table import Population
from jaxsurv.core.linalg import invert_symmetric
from jaxsurv.data.life_tables.tables import life_table
from jaxsurv.estimators import (
    EmExcess,
    NetLogRank,
    NetSurvival,
    PiecewiseExcess,
    PseudoNetSurvival,
    excess_data,
    net_data,
    pseudo_data,
)
from jaxsurv.estimators.population.net_pseudo import PseudoData
from jaxsurv.estimators.population.net_survival import NetData
from jaxsurv.inference import influence
from jaxsurv.simulation.method import Inferred, Method
from jaxsurv.simulation.study import Analysis, Scenario, Study, grid
from jaxsurv.simulation.times import censor, inverted_times, weibull_times
from jaxsurv.simulation.tuning import censoring_for_share

_DAYS = 365.241
# For each share of patients who die: the baseline excess hazard, the ages, and the end of censoring.
_CONTINUOUS = {0.22: (5e-5, 50, 80, 40), 0.51: (3e-4, 50, 80, 40), 0.77: (4e-4, 80, 85, 27)}
# For each share of the deaths that are excess ones: the baseline, and the youngest age.
_TESTING = {0.41: (7.6e-5, 50), 0.62: (1.15e-4, 45), 0.93: (1.75e-4, 25)}
# The thesis does not print the effects of Table 4.2. These give its power in the hypothetical world.
# Each is: the share in the higher group, the log ratio early and late, and the share of deaths early.
_EFFECTS = {
    "none": (0.5, 0, 0, 1),
    "none, imbalanced": (0.9, 0, 0, 1),
    "constant": (0.5, 0.3, 0.3, 1),
    "imbalanced, higher": (0.9, 0.5, 0.5, 1),
    "imbalanced, lower": (0.9, -0.5, -0.5, 1),
    "crossing": (0.5, 0.5, -0.5, 0.5),
    "late": (0.5, 0, 1, 0.7),
}
# Arrays, and a `Population`.
Data = dict[str, PyTree]


def _people(key: Array, age: Array) -> tuple[Population, Array]:
    keys = jax.random.split(key, 3)
    date = 1990 + 10 * jax.random.uniform(keys[0], age.shape)
    lines = Population(
        life_table("slovenia"),
        age,
        date,
        jax.random.bernoulli(keys[1], 0.5, age.shape).astype("int32"),
    )
    return lines, lines.draw_deaths(keys[2])


def generate(key: Array, scenario: Scenario) -> Data:
    """One data set of chapter 3, with uniform censoring up to `end`."""
    keys, size = jax.random.split(key, 4), (scenario["n"],)
    age = jax.random.uniform(keys[0], size, minval=scenario["youngest"], maxval=scenario["oldest"])
    lines, other = _people(keys[1], age)
    excess = weibull_times(keys[2], scenario["age_effect"] * (age - 65), scenario["rate"] * _DAYS)
    time, event = censor(
        jnp.minimum(excess, other), scenario["end"] * jax.random.uniform(keys[3], size)
    )
    return {"time": time, "event": event, "population": lines}


def _truth(scenario: Scenario) -> float:
    age = (
        scenario["youngest"]
        + (scenario["oldest"] - scenario["youngest"]) * (np.arange(2000) + 0.5) / 2000
    )
    return float(
        np.exp(-5 * _DAYS * scenario["rate"] * np.exp(scenario["age_effect"] * (age - 65))).mean()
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


def continuous_study() -> Study:
    """Tables 3.1 and 3.3, with right censoring."""
    methods = _methods(
        lambda d, _: net_data(d["time"], d["event"], d["population"], at=5.0, nodes=10),
        lambda d, _: pseudo_data(d["time"], d["event"], d["population"], at=5.0),
    )

    def derive(scenario: Scenario) -> Data:
        return {
            "age_effect": 0,
            **dict(
                zip(
                    ("rate", "youngest", "oldest", "end"),
                    _CONTINUOUS[scenario["dying"]],
                    strict=True,
                )
            ),
        }

    return Study(
        generate,
        methods,
        grid(dying=_CONTINUOUS, n=[500, 2500, 5000]),
        _truth,
        ("n",),
        derive,
        5000,
        "pavlic-continuous",
    )


@cache
def _end_for_share(censored: float, age_effect: float) -> float:
    """The end of uniform censoring that hides this share of the rows before five years."""
    fixed = {
        "n": 200_000,
        "rate": 3e-4,
        "youngest": 50,
        "oldest": 80,
        "age_effect": age_effect,
        "end": jnp.inf,
    }
    seen = np.minimum(generate(jax.random.key(0), fixed)["time"], 5)
    return censoring_for_share(seen, np.random.default_rng(0).uniform(size=len(seen)), censored)


def grouped_study() -> Study:
    """Tables 3.5 and 3.7. Pohar Perme gets each time as the end of its interval."""

    def net(data: Data, scenario: Scenario) -> NetData:
        time = jnp.ceil(data["time"] * scenario["per_year"]) / scenario["per_year"]
        return net_data(jnp.round(time, 9), data["event"], data["population"], at=5.0, nodes=10)

    def pseudo(data: Data, scenario: Scenario) -> PseudoData:
        return pseudo_data(
            data["time"], data["event"], data["population"], at=5.0, width=1 / scenario["per_year"]
        )

    def derive(scenario: Scenario) -> Data:
        return {
            "rate": 3e-4,
            "youngest": 50,
            "oldest": 80,
            "end": _end_for_share(scenario["censored"], scenario["age_effect"]),
        }

    scenarios = grid(n=[1000], age_effect=[0, 0.1], censored=[0.09, 0.36, 0.6], per_year=[1, 4, 12])
    return Study(
        generate, _methods(net, pseudo), scenarios, _truth, ("n",), derive, name="pavlic-grouped"
    )


def _groups(scenario: Scenario) -> int:
    return 4 if scenario["covariate"] == "four" else 2


def _generate_groups(key: Array, scenario: Scenario) -> Data:
    keys, size = jax.random.split(key, 5), (scenario["n"],)
    first = scenario["youngest"] + 10 * jax.random.bernoulli(keys[0], 0.3, size)
    lines, other = _people(
        keys[1], jax.random.uniform(keys[2], size, minval=first, maxval=scenario["youngest"] + 30)
    )
    draw = jax.random.uniform(keys[3], size)
    group = (
        lines.stratum
        if scenario["covariate"] == "sex"
        else (draw < scenario["share"]).astype("int32")
    )
    score = group - scenario["share"]
    if _groups(scenario) == 4:
        group = jnp.floor(4 * draw).astype("int32")
        score = (group - 1.5) * 4 / 9

    def cumulative(t: Array) -> Array:
        early = jnp.minimum(t, scenario["change"])
        ratios = jnp.exp(scenario["early"] * score), jnp.exp(scenario["late"] * score)
        return scenario["rate"] * (ratios[0] * early + ratios[1] * (t - early))

    excess = inverted_times(keys[4], jnp.zeros(size), cumulative, 10.0)
    time, event = censor(jnp.minimum(excess, other), 10.0)
    return {"time": time, "event": event, "population": lines, "group": group, "excess": excess}


def _test(score: Array, covariance: Array) -> dict[str, Inferred]:
    statistic = score @ invert_symmetric(covariance)[0] @ score
    return {"test": Inferred(statistic, p_value=chi2.sf(statistic, len(score)))}


def _log_rank(hypothetical: bool) -> Analysis:
    def analyse(key: Array, data: Data, scenario: Scenario) -> dict[str, Inferred]:
        time, event = (
            censor(data["excess"], 10.0) if hypothetical else (data["time"], data["event"])
        )
        lines = data["population"]._replace(unit=0.0) if hypothetical else data["population"]
        arrays = net_data(
            time, event, lines, at=10.0, group=data["group"], groups=_groups(scenario), nodes=10
        )
        found = NetLogRank(_groups(scenario))(arrays, jnp.ones(len(time)))
        return _test(found.value[1:], found.details["covariance"][1:, 1:])

    return analyse


def _wald(smooth: bool) -> Analysis:
    def analyse(key: Array, data: Data, scenario: Scenario) -> dict[str, Inferred]:
        size, weight = _groups(scenario) - 1, jnp.ones(scenario["n"])
        design = data["group"][:, None] == 1 + jnp.arange(size)
        arrays = excess_data(
            data["time"],
            data["event"],
            data["population"],
            design,
            jnp.linspace(0, 10, 11 if smooth else 2),
        )
        if smooth:
            found = influence(lambda d, w: EmExcess(0.3)(d, w).value[:size], arrays, weight)
            return _test(found.output, found.covariance)
        fit = PiecewiseExcess()(arrays, weight)
        return _test(
            fit.value[:size],
            PiecewiseExcess().classic_covariance(arrays, weight, fit)[:size, :size],
        )

    return analyse


def testing_study() -> Study:
    """Tables 4.1 and 4.2. The truth is the effect's size, so a rejection counts as size or power."""

    def derive(scenario: Scenario) -> Data:
        per_day, youngest = _TESTING[scenario["excess"]]
        share, early, late, before = _EFFECTS[scenario["effect"]]
        rate = per_day * _DAYS
        change = -np.log1p(before * np.expm1(-10 * rate)) / rate
        return {
            "rate": rate,
            "youngest": youngest,
            "share": share,
            "early": early,
            "late": late,
            "change": change,
        }

    plain = grid(covariate=["sex", "four"], effect=["none", "constant"]) + grid(
        covariate=["binary"], effect=_EFFECTS
    )
    scenarios = [{"n": 1000, "excess": share, **each} for share in _TESTING for each in plain]
    methods = {
        "log_rank_type": _log_rank(False),
        "em": _wald(True),
        "constant": _wald(False),
        "hypothetical": _log_rank(True),
    }
    return Study(
        _generate_groups,
        methods,
        scenarios,
        lambda s: abs(s["late"]),
        ("n",),
        derive,
        5000,
        "pavlic-tests",
        labels=["effect"],
    )
