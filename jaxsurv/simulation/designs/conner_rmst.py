"""Conner (2021), section 2.4: ten normal covariates, Weibull times, no censoring, tau = 10 years.

The proportional setting is hers. Her other two do not follow from the printed parameters, so the
"crossing" and "early" settings here are this project's own, of the shapes that she describes.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxsurv.estimators import Cohort, DirectRegression, IpwKaplanMeier, cohort, follow_up
from jaxsurv.simulation.method import Method
from jaxsurv.simulation.study import Scenario, Study, grid
from jaxsurv.simulation.times import weibull_times
from jaxsurv.simulation.tuning import intercept_for_share, simulated_truth

TAU = 10.0
_ON_EXPOSURE = np.log([1.25, 1.25, 1.5, 1.5, 1.75, 1.75, 2, 1, 1, 1])
_ON_OUTCOME = np.log([1, 1.25, 1, 1.5, 1, 1.75, 2, 1.25, 1.5, 1.75])
# The Weibull rate and shape of the unexposed, then of the exposed.
_HAZARDS = {
    "proportional": (0.0083, 2, 0.01, 2),
    "crossing": (0.0667, 1, 0.0005, 3),
    "early": (0.01, 2, 0.08, 1),
}
_PARAMETERS = ("rate0", "shape0", "rate1", "shape1")


def _counterfactuals(key: Array, predictor: Array, scenario: Scenario) -> tuple[Array, Array]:
    exposed_rate = scenario["rate1"] * scenario["effect"]
    return (
        weibull_times(key, predictor, scenario["rate0"], scenario["shape0"]),
        weibull_times(key, predictor, exposed_rate, scenario["shape1"]),
    )


def generate(key: Array, scenario: Scenario) -> dict[str, Array]:
    """One data set."""
    keys = jax.random.split(key, 3)
    x = jax.random.normal(keys[0], (scenario["n"], 10))
    exposed = jax.random.bernoulli(
        keys[1], jax.nn.sigmoid(scenario["intercept"] + x @ _ON_EXPOSURE)
    )
    without, with_exposure = _counterfactuals(keys[2], x @ _ON_OUTCOME, scenario)
    return {"x": x, "exposure": exposed, "time": jnp.where(exposed, with_exposure, without)}


def _cohort(data: Mapping[str, Array], _: Scenario) -> Cohort:
    time, event = data["time"], jnp.ones_like(data["time"])
    return cohort(
        time,
        event,
        data["exposure"],
        at=TAU,
        confounders=data["x"][:, _ON_EXPOSURE != 0],
        outcome_covariates=data["x"][:, _ON_OUTCOME != 0],
        rows=follow_up(time, event),
    )


def _difference(value: Array) -> dict[str, Array]:
    return {"difference": value[0, 1] - value[0, 0]}


@cache
def _intercept(share: float) -> float:
    normal = special.ndtri((np.arange(100_000) + 0.5) / 100_000)
    return intercept_for_share(np.linalg.norm(_ON_EXPOSURE) * normal, share)


def _derive(scenario: Scenario) -> dict[str, float]:
    weibull = dict(zip(_PARAMETERS, _HAZARDS[scenario["hazards"]], strict=True))
    return {"intercept": _intercept(scenario["exposed"]), **weibull}


@cache
def _truth(hazards: str, effect: float) -> float:
    scenario = {"effect": effect, **dict(zip(_PARAMETERS, _HAZARDS[hazards], strict=True))}

    def gain(key: Array, size: int) -> Array:
        keys = jax.random.split(key)
        predictor = np.linalg.norm(_ON_OUTCOME) * jax.random.normal(keys[0], (size,))
        without, with_exposure = _counterfactuals(keys[1], predictor, scenario)
        return jnp.minimum(with_exposure, TAU) - jnp.minimum(without, TAU)

    return float(simulated_truth(gain)[0])


def study() -> Study:
    """The weighted estimator under three intervals, and the two regression methods."""
    methods = {
        "ipw_km": Method(IpwKaplanMeier(), _cohort, _difference),
        "ipw_km_uncorrected": Method(IpwKaplanMeier(), _cohort, _difference, small_sample=False),
        "ipw_km_classic": Method(IpwKaplanMeier(), _cohort, _difference, "classic"),
        "pseudo": Method(DirectRegression(method="pseudo"), _cohort, _difference),
        "ipcw": Method(DirectRegression(method="ipcw"), _cohort, _difference),
    }
    scenarios = grid(
        hazards=_HAZARDS,
        n=[250, 500, 1000],
        effect=[1.25, 1.5, 2],
        exposed=[0.05, 0.1, 0.2, 0.3, 0.4, 0.5],
    )
    return Study(
        generate,
        methods,
        scenarios,
        lambda s: _truth(s["hazards"], s["effect"]),
        ("n",),
        _derive,
        name="conner-rmst",
    )


def untuned_study() -> Study:
    """Tables 2.3 and 2.4 with the intercept logit(exposed), which exposes more than that share."""
    base = study().select(["ipw_km", "pseudo", "ipcw"], hazards="proportional", n=1000)
    return replace(
        base,
        derive=lambda s: {**_derive(s), "intercept": special.logit(s["exposed"])},
        name="conner-rmst-untuned",
    )
