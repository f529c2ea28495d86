"""Lee (2023), section 4.8.2: does the bootstrap interval cover the partially identified region?

The design of section 3.3 with the second confounder unmeasured and administrative censoring, which
always falls after tau. The mean of a `covered` term is the coverage.
"""

from collections.abc import Mapping
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arrays import EitherArray
from jaxsurv.estimators import SensitivityBounds, cohort, sensitivity_data
from jaxsurv.estimators.contrasts.sensitivity import SensitivityData
from jaxsurv.inference.outputs import warm_started
from jaxsurv.simulation.designs.lee_rmst import INTERCEPTS, people
from jaxsurv.simulation.method import Inferred, bootstrap_inside
from jaxsurv.simulation.study import Scenario, Study, grid
from jaxsurv.simulation.times import censor
from jaxsurv.simulation.tuning import censoring_for_share

LAMBDAS = (1, 1.1, 1.3, 1.5, 2)
_BOUNDS = SensitivityBounds(solver="linear_fractional")
_POPULATION = 1_000_000


def generate(key: Array, scenario: Scenario) -> dict[str, Array]:
    """One data set."""
    data = people(key, scenario["n"], INTERCEPTS[0.5])
    death = jnp.where(data["exposure"], data["times"][:, 1], data["times"][:, 0])
    time, event = censor(death, scenario["end"])
    return {
        "time": time,
        "event": event,
        "exposure": data["exposure"],
        "x": data["confounders"][:, :1],
    }


def _prepare(data: Mapping[str, EitherArray], tau: ArrayLike) -> SensitivityData:
    rows = cohort(data["time"], data["event"], data["exposure"], at=tau, confounders=data["x"])
    return sensitivity_data(rows, LAMBDAS)


def _analyse(
    key: Array, data: Mapping[str, Array], scenario: Scenario
) -> dict[str, Inferred | Array]:
    arrays, weight = _prepare(data, scenario["tau"]), jnp.ones(scenario["n"])
    output = _BOUNDS(arrays, weight)
    arrays = warm_started(arrays, output)
    draws = bootstrap_inside(lambda drawn: _BOUNDS(arrays, drawn).value, key, weight, 1000)
    tails = jnp.array([1 - scenario["level"], 1 + scenario["level"]]) / 2
    low, high = jnp.nanquantile(draws, tails, axis=0)
    terms: dict[str, Inferred | Array] = {}
    for i, value in enumerate(LAMBDAS):
        lower, upper = 2 * i, 2 * i + 1
        for name, j in (("lower", lower), ("upper", upper)):
            terms[f"{name} {value:g}"] = Inferred(
                output.value[j], conf_low=low[j], conf_high=high[j]
            )
        covered = (low[lower] <= scenario[f"lower {value:g}"]) & (
            scenario[f"upper {value:g}"] <= high[upper]
        )
        terms[f"covered {value:g}"] = covered
    return terms


_analyse.variance = "bootstrap"  # type: ignore[attr-defined]


@cache
def _population() -> dict[str, np.ndarray]:
    return jax.device_get(
        jax.jit(lambda key: generate(key, {"n": _POPULATION, "end": jnp.inf}))(jax.random.key(0))
    )


@cache
def _regions(tau: float) -> dict[str, float]:
    values = jax.jit(_BOUNDS)(_prepare(_population(), tau), np.ones(_POPULATION)).value
    names = [f"{name} {value:g}" for value in LAMBDAS for name in ("lower", "upper")]
    return dict(zip(names, values.tolist(), strict=True))


def _derive(scenario: Scenario) -> dict[str, float]:
    share = scenario["censored"]
    end = censoring_for_share(_population()["time"], 1, share) if share else np.inf
    return {"end": end, **_regions(scenario["tau"])}


def study() -> Study:
    """The 30 cells of Table 4.1: five values of Λ in each of six scenarios."""
    scenarios = grid(n=[500], tau=[1, 3], censored=[0, 0.3, 0.5])
    methods = {"ipw_km": _analyse}
    return Study(
        generate,
        methods,
        scenarios,
        lambda s: _regions(s["tau"]),
        ("n",),
        _derive,
        name="lee-sensitivity",
    )
