"""A waiting list after Gong and Schaubel (2017), section 4, and one with dependent censoring.

Their generator cannot be rebuilt from the text. This one keeps its sizes, dates and coefficients.
Everyone enters eligible and may worsen once, which ends eligibility. In the "confounded" setting it
also raises the hazard of death, so those left untreated are the sicker. Time runs in steps of 20
days; three years are 55 of them.
"""

from collections.abc import Sequence
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.estimators.longitudinal.on_treated import (
    EffectOnTreated,
    Spells,
    Subjects,
    cross_sections,
    waiting_list,
)
from jaxsurv.estimators.longitudinal.on_treated.layout import WaitingList
from jaxsurv.simulation.method import Method
from jaxsurv.simulation.study import Scenario, Study, grid

_YEAR = 20 / 365.25
_AT = np.array([18.0, 37.0, 55.0])
_SECTIONS = 5.0 * np.arange(1, 11)
# Each is: the log hazard ratio of worsening, the scale of the covariates' effects, the rate of treatment.
_SETTINGS = {
    "10% treated": (0, 1, 0.0064),
    "15% treated": (0, 1, 0.0102),
    "20% treated": (0, 1, 0.0145),
    "confounded": (2, 0, 0.04),
}
Data = dict[str, Array]


def _first(key: Array, before: Array, after: Array, change: Array) -> Array:
    """The step of an event whose hazard is `before` up to the step `change`, and then `after`."""
    needed = jax.random.exponential(key, change.shape)
    return jnp.ceil(
        jnp.where(
            needed < before * change, needed / before, change + (needed - before * change) / after
        )
    )


def lives(key: Array, size: int, scenario: Scenario) -> Data:
    """Each person's covariates, time of treatment, and deaths with and without it."""
    keys = jax.random.split(key, 8)
    a, b = 1.0 * jax.random.bernoulli(keys[0], 0.5, (size,)), jax.random.normal(keys[1], (size,))
    worsens = jnp.ceil(50 * jax.random.exponential(keys[2], (size,)))
    death, offer = (
        0.02 * jnp.exp(scenario["scale"] * (-0.64 * a - 0.32 * b)),
        scenario["rate"] * jnp.exp(-a),
    )
    untreated = _first(keys[3], death, death * jnp.exp(scenario["on_death"]), worsens)
    treatment = _first(keys[4], offer, offer, worsens)
    treated = (treatment < untreated) & (treatment <= worsens)
    left = _first(keys[5], death * scenario["ratio"], death * scenario["ratio"], worsens)
    return {
        **{"a": a, "b": b, "worsens": worsens, "untreated": untreated, "treatment": treatment},
        "treated": treated,
        "death": jnp.where(treated, treatment + left, untreated),
        "censoring": jnp.ceil(400 * jax.random.uniform(keys[6], (size,))),
        "date": jnp.floor(25 * jax.random.uniform(keys[7], (size,))),
    }


def prepare(data: Data, _: Scenario) -> WaitingList:
    """What is seen of those lives, with two rows for each person."""
    end, size = jnp.minimum(data["death"], data["censoring"]), len(data["a"])
    treated = data["treated"] & (data["treatment"] < end)
    waited = jnp.where(treated, data["treatment"], end)
    change, fixed = jnp.minimum(data["worsens"], waited), jnp.stack([data["a"], data["b"]], axis=1)
    spells = Spells(
        jnp.repeat(jnp.arange(size), 2),
        jnp.stack([0 * change, change], axis=1).ravel(),
        jnp.stack([change, waited], axis=1).ravel(),
        jnp.tile(jnp.array([True, False]), size),
        jnp.repeat(fixed[:, :1], 2, axis=0),
    )
    records = cross_sections(spells, data["date"], waited, _SECTIONS)
    design = fixed[records.subject]
    outcome = (data["date"], waited, treated, end, data["death"] <= end, jnp.zeros(size, int))
    subjects = Subjects(*outcome, fixed, fixed, fixed[:, :0], jnp.ones((size, 1)))
    return waiting_list(
        spells, subjects, _SECTIONS, records, design, at=_AT, stop=_AT[-1], times=np.arange(1.0, 56)
    )


def _named(survival: Array | Sequence[float], rmst: Array | float) -> dict[str, Array | float]:
    return {"rmst": rmst * _YEAR, **{f"survival {year + 1}": survival[year] for year in range(3)}}


def _report(value: Array) -> dict[str, Array | float]:
    gain = value[:, 1, 0] - value[:, 0, 0]
    return _named(gain[0], gain[1, -1])


def _derive(scenario: Scenario) -> dict[str, float]:
    return dict(zip(("on_death", "scale", "rate"), _SETTINGS[scenario["setting"]], strict=True))


@cache
def _truth(setting: str, ratio: float) -> dict[str, Array | float]:
    found = lives(jax.random.key(0), 4_000_000, {"ratio": ratio, **_derive({"setting": setting})})
    # Worsening in the very step of treatment is an artefact of the steps: the treated are eligible.
    counted = found["treated"] & (found["worsens"] > found["treatment"])
    given, without = (
        np.asarray(found[name] - found["treatment"])[counted] for name in ("death", "untreated")
    )
    survival = [np.mean(given > t) - np.mean(without > t) for t in _AT]
    return _named(survival, np.mean(np.minimum(given, _AT[-1]) - np.minimum(without, _AT[-1])))


def study() -> Study:
    """`ratio` multiplies the hazard of an eligible patient after treatment. Effects are in years."""
    methods = {
        "influence": Method(EffectOnTreated(), prepare, _report),
        "classic": Method(EffectOnTreated(fixed_weights=True), prepare, _report),
        "unweighted": Method(EffectOnTreated("none"), prepare, _report, "none"),
    }
    scenarios = grid(n=[500], setting=list(_SETTINGS)[:3], ratio=[1, 0.2]) + grid(
        n=[500], setting=["confounded"], ratio=[1]
    )
    return Study(
        lambda key, scenario: lives(key, scenario["n"], scenario),
        methods,
        scenarios,
        lambda s: _truth(s["setting"], s["ratio"]),
        ("n",),
        _derive,
        name="gong-schaubel",
        labels=["setting"],
    )
