"""Every adjustment and target, on data that break the papers' side assumptions.

A confounder with three levels makes every nuisance model right, so a bias or a short interval is the
method's own. Each design adds something to that confounding.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.curves import value_at
from jaxsurv.core.estimate import Estimate
from jaxsurv.estimators import (
    AalenJohansen,
    Cohort,
    DirectRegression,
    DoublyRobust,
    GComputation,
    IpwCox,
    IpwKaplanMeier,
    PooledLogistic,
    Weighting,
    cohort,
    follow_up,
)
from jaxsurv.simulation.method import Method
from jaxsurv.simulation.study import Inferred, Scenario, Study, grid

Data = Mapping[str, Array]
TAU, CLUSTERS = 5.0, 20
DESIGNS = {
    "confounding": (),
    "late entry": ("entry",),
    "informative loss": ("loss",),
    "closing date": ("loss", "closing"),
    "ties": ("ties",),
    "clusters": ("clusters",),
    "together": ("entry", "loss", "closing", "ties"),
}
_HAZARDS, _LOSSES, _EXPOSED = np.array([[0.08, 0.14, 0.24], [0.03, 0.07, 0.16], [0.35, 0.5, 0.65]])
_FIRST_CAUSE, _STEP, _CORRELATION = 0.6, 0.5, 0.15


def generate(key: Array, scenario: Scenario) -> dict[str, Array]:
    """One data set. Those who did not live to enter have weight 0."""
    size, has, keys = scenario["n"], DESIGNS[scenario["design"]], iter(jax.random.split(key, 12))
    shares = np.linspace(1, 4, CLUSTERS)
    cluster = jax.random.choice(next(keys), CLUSTERS, (size,), p=shares / shares.sum())

    def uniform(shared: bool = False) -> Array:
        if not shared or "clusters" not in has:
            return jax.random.uniform(next(keys), (size,))
        # A normal copula ties a cluster's members together and leaves each one's distribution alone.
        common, own = jnp.split(jax.random.normal(next(keys), (CLUSTERS + size,)), [CLUSTERS])
        mixed = _CORRELATION**0.5 * common[cluster] + (1 - _CORRELATION) ** 0.5 * own
        return jax.scipy.special.ndtr(mixed)

    level = jax.random.randint(next(keys), (size,), 0, 3)
    exposed = uniform(True) < jnp.asarray(_EXPOSED)[level]
    life = -jnp.log(uniform(True)) / (jnp.asarray(_HAZARDS)[level] * scenario["ratio"] ** exposed)
    late = uniform() < jnp.where(exposed, 0.6, 0.2) * ("entry" in has)
    entry = late * 3 * uniform()
    if "ties" in has:
        entry = _STEP * jnp.ceil(entry / _STEP)
    loss = entry - jnp.log(uniform()) / (jnp.asarray(_LOSSES)[level] if "loss" in has else 0.07)
    # A third were recruited later, so that the study closes for them before the horizon.
    closing = (
        jnp.where(uniform() < 1 / 3, 4.0, 6.0) if "closing" in has else jnp.full(size, jnp.inf)
    )
    if "ties" in has:
        life, loss = (_STEP * jnp.ceil(x / _STEP) for x in (life, loss))
    end, seen = jnp.minimum(loss, closing), life > entry
    return {
        "time": jnp.where(seen, jnp.minimum(life, end), TAU),
        "cause": seen * (life <= end) * jnp.where(uniform() < _FIRST_CAUSE, 1, 2),
        "entry": entry * seen,
        "closed": (closing < loss) & (closing < life),
        "exposure": 1 * exposed,
        "confounders": 1.0 * (level[:, None] == jnp.arange(1, 3)),
        "cluster": cluster,
        "weight": 1.0 * seen,
    }


def _prepare(data: Data, scenario: Scenario) -> Cohort:
    has, outcome = DESIGNS[scenario["design"]], (data["time"], data["cause"])
    entry = data["entry"] if "entry" in has else None
    rows = follow_up(
        *outcome,
        entry=entry,
        censoring_strata=data["exposure"],
        strata=2,
        censoring_covariates=data["confounders"] if "loss" in has else None,
        closed=data["closed"] if "closing" in has else None,
        terms=12,
    )
    return cohort(
        *outcome,
        data["exposure"],
        at=TAU,
        causes=2,
        confounders=data["confounders"],
        entry=entry,
        rows=rows,
    )


@dataclass(frozen=True)
class _BothTargets:
    """An estimator's mean time up to the horizon, and its curve there."""

    estimator: Callable[[Cohort, Array], Estimate]

    def __call__(self, data: Cohort, weight: Array) -> Estimate:
        estimator = self.estimator
        found = estimator(data, weight)
        if isinstance(estimator, AalenJohansen):
            curve = value_at(found.details["incidence"], data.at, 0)
            return found._replace(value={"rmtl": found.value[..., 0], "incidence": curve[..., 0]})
        if isinstance(estimator, DirectRegression):
            curve = replace(estimator, target="survival")(data, weight).value
        elif isinstance(estimator, PooledLogistic):
            curve = found.details["survival"][-1:]
        else:
            curve = value_at(found.details["survival"], data.at)
        return found._replace(value={"rmst": found.value, "survival": curve})


def _terms(value: Mapping[str, Array]) -> dict[str, Array]:
    levels = {target: x[0, 1] for target, x in value.items()}
    return levels | {f"{target} difference": x[0, 1] - x[0, 0] for target, x in value.items()}


@dataclass(frozen=True)
class _Adjustment:
    """A method as the DataFrame functions set it up; NaN where they would refuse it."""

    estimator: Callable[[Weighting], Callable[[Cohort, Array], Estimate]]
    takes_entry: bool = True

    def __call__(self, key: Array, data: Data, scenario: Scenario) -> dict[str, Inferred]:
        has = DESIGNS[scenario["design"]]
        if "entry" in has and not self.takes_entry:
            nothing = dict.fromkeys(("rmst", "survival"), jnp.full((1, 2), jnp.nan))
            return {term: Inferred(x) for term, x in _terms(nothing).items()}
        estimator = _BothTargets(self.estimator(Weighting(censoring="loss" in has)))
        clusters = CLUSTERS * ("clusters" in has)
        return Method(estimator, _prepare, _terms, clusters=clusters)(key, data, scenario)


def _truth(scenario: Scenario) -> dict[str, float]:
    hazard = np.outer([1, scenario["ratio"]], _HAZARDS)
    risk = -np.expm1(-TAU * hazard)
    tied = "ties" in DESIGNS[scenario["design"]]
    mean = risk * (_STEP / -np.expm1(-_STEP * hazard) if tied else 1 / hazard)
    targets = {
        "rmst": mean,
        "survival": 1 - risk,
        "rmtl": _FIRST_CAUSE * (TAU - mean),
        "incidence": _FIRST_CAUSE * risk,
    }
    return {
        name: float(x)
        for name, x in _terms({k: x.mean(axis=1)[None] for k, x in targets.items()}).items()
    }


def study() -> Study:
    """Eight estimators, each with two targets, under no effect and a hazard ratio of 0.7."""
    methods = {
        "ipw_km": _Adjustment(lambda x: IpwKaplanMeier(weighting=x)),
        "ipw_cox": _Adjustment(lambda x: IpwCox(weighting=x)),
        "pooled_logistic": _Adjustment(lambda x: PooledLogistic(weighting=x)),
        "g_computation": _Adjustment(lambda x: GComputation(weighting=x, nodes=24)),
        "doubly_robust": _Adjustment(lambda x: DoublyRobust(weighting=x, nodes=24), False),
        "pseudo": _Adjustment(lambda x: DirectRegression("rmst", "pseudo", x, "by_group"), False),
        "ipcw": _Adjustment(lambda x: DirectRegression("rmst", "ipcw", x, "by_group"), False),
        "aalen_johansen": _Adjustment(lambda x: AalenJohansen(weighting=x)),
    }
    scenarios = grid(n=[500], design=DESIGNS, ratio=[1, 0.7])
    return Study(generate, methods, scenarios, _truth, ("n",), replicates=2000, name="assumptions")
