"""Nguyen (2023): the design of section 1.4, and two checks of the methods' weak points.

Her 2017 life table is replaced by the bundled one for 2014, and her registry's ages by a normal
distribution with their mean and spread (Table 1.3, white men).
"""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.arrays import EitherArray
from jaxsurv.core.life_table import Population
from jaxsurv.core.risk_sets import risk_sets
from jaxsurv.core.splines import hinge
from jaxsurv.data.life_tables.tables import life_table
from jaxsurv.estimators.contrasts.dose_response import (
    POWERS,
    DoseData,
    DoseResponse,
    polynomial_families,
)
from jaxsurv.estimators.population.relative_hazard import HazardData, RelativeHazard, hazard_data
from jaxsurv.inference.outputs import checked
from jaxsurv.simulation.method import Inferred, Method
from jaxsurv.simulation.study import Analysis, Scenario, Study, grid
from jaxsurv.simulation.times import censor, weibull_times

_YEARS = 5
_DRAWS = 1000
_AGES = np.arange(40, 90, 5)
_TERMS = ("intercept", "age", "hinge 60", "hinge 74")
# Equation 1.14, and the slopes of model M1 with a level of mortality like its registry's.
_MODELS = {"published": (2.1, 0.06, -0.1, -0.05), "moderate": (-5.24, 0.11, -0.14, -0.1)}
Data = dict[str, Array]


@cache
def _hazards() -> np.ndarray:
    table, age = life_table("us_race"), np.arange(120.0)
    with jax.ensure_compile_time_eval():
        lines = Population(
            table,
            jnp.asarray(age),
            jnp.full(120, 2014.0),
            jnp.asarray(table.strata.index(("male", "white"))),
        )
        return -np.expm1(-np.asarray(lines.cumulative_hazard(1.0), float))


def _covariates(age: EitherArray) -> Array:
    return jnp.stack([age, hinge(age, 60), hinge(age, 74)], axis=-1).astype(float)


def _population(age: Array) -> Array:
    return jnp.asarray(_hazards())[age[:, None] + jnp.arange(_YEARS)]


def _hazard(coefficients: Array, age: Array) -> Array:
    ratio = coefficients[0] + _covariates(age) @ coefficients[1:]
    return jax.nn.sigmoid(jax.scipy.special.logit(_population(age)) + ratio[:, None])


def generate(key: Array, scenario: Scenario) -> Data:
    """Deaths fall evenly within their year. A share `censored` of the patients is censored uniformly."""
    keys, size = jax.random.split(key, 4), (scenario["n"],)
    age = jnp.clip(jnp.round(72.5 + 9.1 * jax.random.normal(keys[0], size)), 20, 100).astype(int)
    dies = jax.random.bernoulli(keys[1], _hazard(jnp.array(_MODELS[scenario["model"]]), age))
    death = jnp.where(
        dies.any(axis=1), dies.argmax(axis=1) + jax.random.uniform(keys[2], size), jnp.inf
    )
    time, event = censor(
        death, _YEARS * jnp.minimum(jax.random.uniform(keys[3], size) / scenario["censored"], 1)
    )
    return {"age": age, "time": time, "event": event}


def _prepare(data: Data, _: Scenario) -> HazardData:
    covariates = jnp.repeat(_covariates(data["age"])[:, None], _YEARS, axis=1)
    return hazard_data(data["time"], data["event"], covariates, _population(data["age"]))


def _report(coefficients: Array) -> Data:
    ages = jnp.asarray(_AGES)
    ratio = jnp.cumprod((1 - _hazard(coefficients, ages)) / (1 - _population(ages)), axis=1)
    survival = {
        f"{k}-year at {age}": ratio[i, k - 1] for k in (1, 3) for i, age in enumerate(_AGES)
    }
    return {**dict(zip(_TERMS, coefficients, strict=True)), **survival}


def _truth(scenario: Scenario) -> Data:
    return _report(jnp.array(_MODELS[scenario["model"]]))


def study() -> Study:
    """Tables 1.1 and 1.2, with delta-method intervals."""
    methods = {"model": Method(RelativeHazard(), _prepare, _report, "classic")}
    scenarios = grid(model=["published"], n=[500, 1000], censored=[0.0])
    return Study(generate, methods, scenarios, _truth, ("n",), name="nguyen-hazard")


_DELTA = Method(RelativeHazard(), _prepare, _report, "classic")


def _on_log_scale(key: Array, data: Data, scenario: Scenario) -> dict[str, Inferred]:
    quantile, found = jax.scipy.special.ndtri((1 + scenario["level"]) / 2), {}
    for term, each in _DELTA(key, data, scenario).items():
        if term not in _TERMS:
            estimate = jnp.asarray(each.estimate)
            factor = jnp.exp(quantile * each.std_error / estimate)
            found[term] = each._replace(conf_low=estimate / factor, conf_high=estimate * factor)
    return found


def _from_draws(key: Array, data: Data, scenario: Scenario) -> dict[str, Inferred]:
    estimator, arrays, weight = RelativeHazard(), _prepare(data, scenario), jnp.ones(scenario["n"])
    output = estimator(arrays, weight)
    value, covariance = checked(output)[0], estimator.classic_covariance(arrays, weight, output)
    draws = jax.vmap(_report)(jax.random.multivariate_normal(key, value, covariance, (_DRAWS,)))
    terms = [term for term in draws if term not in _TERMS]
    stacked, estimate = jnp.stack([draws[term] for term in terms]), _report(value)
    tails = jnp.array([1 - scenario["level"], 1 + scenario["level"]]) / 2
    (low, high), error = jnp.quantile(stacked, tails, axis=1), stacked.std(axis=1)
    return {
        term: Inferred(estimate[term], error[i], low[i], high[i]) for i, term in enumerate(terms)
    }


def interval_study() -> Study:
    """The same design, with delta-method intervals on the log scale, and with parametric draws."""
    methods = {"log": _on_log_scale, "parametric": _from_draws}
    return replace(study(), methods=methods, name="nguyen-intervals")


def partial_year_study() -> Study:
    """The two rules for the year in which a patient is censored."""
    methods = {
        rule: Method(RelativeHazard(rule), _prepare, _report) for rule in ("weighted", "survived")
    }
    scenarios = grid(model=["moderate"], n=[2000], censored=[0.5, 1.0])
    return Study(generate, methods, scenarios, _truth, ("n",), name="nguyen-partial-year")


def _generate_dose(key: Array, scenario: Scenario) -> Data:
    keys, size = jax.random.split(key, 4), (scenario["n"],)
    x, link = jax.random.normal(keys[0], size), scenario["correlation"]
    dose = 58 + 8 * (link * x + jnp.sqrt(1 - link**2) * jax.random.normal(keys[1], size))
    death = weibull_times(keys[2], 0.4 * x + scenario["curvature"] * ((dose - 58) / 8) ** 2, 0.1)
    time, event = censor(death, 10 * jax.random.uniform(keys[3], size))
    return {"x": x[:, None], "dose": dose, "time": time, "event": event}


def _dose_method(weighted: bool, corrected: bool) -> Analysis:
    def analyse(key: Array, data: Data, scenario: Scenario) -> dict[str, Inferred]:
        points = jnp.linspace(38, 78, 81)
        families = polynomial_families(data["dose"], points)
        arrays = DoseData(
            risk_sets(data["time"], data["event"]),
            data["dose"],
            data["x"] if weighted else None,
            families,
            points,
            {},
        )
        found = DoseResponse(ties="breslow", corrected=corrected)(arrays, jnp.ones(scenario["n"]))
        curved = found.details["chosen"] != POWERS.index(1)
        return {
            "optimum": Inferred(found.value[0]),
            "curved": Inferred(found.value[0] * 0 + curved),
        }

    return analyse


def dose_study() -> Study:
    """An optimum at 58, or no effect, under confounding. The mean of `curved` is a rejection rate."""
    methods = {
        "corrected": _dose_method(True, True),
        "uncorrected": _dose_method(True, False),
        "unweighted": _dose_method(False, False),
    }
    scenarios = grid(n=[1000], curvature=[0, 0.2], correlation=[0.3, 0.5])
    return Study(
        _generate_dose,
        methods,
        scenarios,
        lambda s: {"optimum": 58 if s["curvature"] else np.nan},
        ("n",),
        name="nguyen-dose",
    )
