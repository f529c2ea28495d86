"""Treatment-confounder feedback, for the g-formula. The design is this project's own.

A marker raises both the hazard and the probability of treatment. Treatment lowers the next marker and
has no other effect, so a Cox model that adjusts for the marker finds none.
"""

from functools import cache

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.cox import baseline_hazard, fit_cox
from jaxsurv.core.risk_sets import risk_sets
from jaxsurv.estimators.longitudinal.g_formula import GFormula, Model, Panel, Rule
from jaxsurv.estimators.longitudinal.g_formula.estimator import GData
from jaxsurv.estimators.nuisance.imputation import Examinations, Imputation
from jaxsurv.inference.pooling import rubin
from jaxsurv.simulation.method import Inferred, Method
from jaxsurv.simulation.study import Scenario, Study, grid

PERIODS = 5
Data = dict[str, Array]

_FORMULA = GFormula(
    covariates=(
        Model("marker", "normal", (lambda h: h.lag("marker"), lambda h: h.lag("treated"))),
        Model("treated", "binary", (lambda h: h["marker"], lambda h: h.lag("treated"))),
    ),
    outcome=Model("outcome", "binary", (lambda h: h["marker"], lambda h: h["treated"])),
    strategies=((Rule("treated", 0.0),), (Rule("treated", 1.0),)),
    taus=(PERIODS,),
)


def courses(key: Array, size: int, assigned: float | None = None) -> Data:
    """The "marker", "treated", "hazard", "followed" and "event" of `size` people, [size, 5]."""

    def period(
        state: tuple[Array, Array, Array], key: Array
    ) -> tuple[tuple[Array, Array, Array], Data]:
        (marker, treated, alive), keys = state, jax.random.split(key, 3)
        marker = 0.7 * marker - 0.6 * treated + 0.7 * jax.random.normal(keys[0], (size,))
        chosen = jax.random.bernoulli(keys[1], jax.nn.sigmoid(-0.7 + 0.8 * marker + 1.5 * treated))
        treated = 1.0 * chosen if assigned is None else jnp.full(size, assigned)
        hazard = jax.nn.sigmoid(-2.2 + 0.7 * marker)
        event = alive & jax.random.bernoulli(keys[2], hazard)
        seen = {
            "marker": marker,
            "treated": treated,
            "hazard": hazard,
            "followed": alive,
            "event": event,
        }
        return (marker, treated, alive & ~event), seen

    keys = jax.random.split(key, PERIODS + 1)
    start = jax.random.normal(keys[0], (size,)), jnp.zeros(size), jnp.ones(size, bool)
    return jax.tree.map(jnp.transpose, lax.scan(period, start, keys[1:])[1])


def generate(key: Array, scenario: Scenario) -> Data:
    """One data set. After the first, an examination is missed more often by those who began well."""
    keys = jax.random.split(key)
    data = courses(keys[0], scenario["n"])
    chance = scenario["missed"] * 2 * jax.nn.sigmoid(-data["marker"][:, :1])
    missed = jax.random.bernoulli(keys[1], chance, data["marker"].shape) & (jnp.arange(PERIODS) > 0)
    return {**data, "missed": missed}


@cache
def truth() -> dict[str, float]:
    """Always against never treating, from a million people under each."""
    never, always = (
        jnp.cumprod(1 - courses(jax.random.key(0), 10**6, assigned)["hazard"], axis=1).mean(axis=0)
        for assigned in (0.0, 1.0)
    )
    gain = always - never
    return {"rmst_difference": float(gain[:-1].sum()), "risk_difference": -float(gain[-1])}


def _report(value: Data) -> Data:
    return {
        f"{name}_difference": value[name][1, 0, -1] - value[name][0, 0, -1]
        for name in ("rmst", "risk")
    }


def _method(key: Array, variance: str) -> Method:
    def prepare(data: Data, _: Scenario) -> GData:
        varying = {name: jnp.pad(data[name], ((0, 0), (1, 0))) for name in ("marker", "treated")}
        panel = Panel(varying, {}, data["followed"], 1 * data["event"])
        return _FORMULA.prepare(panel, seed=jax.random.bits(key, dtype="uint32"))

    return Method(_FORMULA, prepare, _report, variance, replicates=200)


def _imputed(key: Array, data: Data, scenario: Scenario) -> dict[str, Inferred]:
    values = jnp.where(
        data["missed"].T[..., None], jnp.nan, jnp.stack([data["marker"].T, data["treated"].T], -1)
    )
    examinations = Examinations(values, data["followed"].T, 1.0 * data["event"].T[..., None])

    def analyse(key: Array) -> dict[str, Inferred]:
        full, converged = Imputation((0, 2), sweeps=5)(key, examinations)
        full = jnp.where(converged, full, jnp.nan)
        completed = {**data, "marker": full[..., 0].T, "treated": full[..., 1].T}
        return _method(key, "influence")(key, completed, scenario)

    found = lax.map(analyse, jax.random.split(key, 5))
    pooled = {term: rubin(each.estimate, each.std_error) for term, each in found.items()}
    return {
        term: Inferred(each.estimate, each.std_error, df=each.df) for term, each in pooled.items()
    }


def _cox(key: Array, data: Data, scenario: Scenario) -> dict[str, Inferred]:
    """Curves under each strategy from a time-varying Cox model, with the markers as they were seen."""
    stop = jnp.broadcast_to(jnp.arange(1.0, PERIODS + 1), data["event"].shape).ravel()
    sets = risk_sets(stop, data["event"].ravel(), entry=stop - 1)
    design, weight = (
        jnp.stack([data["marker"].ravel(), data["treated"].ravel()], 1),
        1.0 * data["followed"].ravel(),
    )
    slopes = fit_cox(design, sets, weight, ties="breslow").params
    baseline = baseline_hazard(design @ slopes, sets, weight, ties="breslow")[:PERIODS]
    typical = jnp.average(jnp.exp(slopes[0] * data["marker"]), 0, 1.0 * data["followed"])
    never, always = (jnp.cumprod(1 - baseline * typical * jnp.exp(slopes[1] * a)) for a in (0, 1))
    return {
        "rmst_difference": Inferred((always - never)[:-1].sum()),
        "risk_difference": Inferred((never - always)[-1]),
    }


def study() -> Study:
    """Only "imputed" is denied the missed examinations; it pools five imputations."""
    methods = {
        "bootstrap": lambda key, data, scenario: _method(key, "bootstrap")(key, data, scenario),
        "influence": lambda key, data, scenario: _method(key, "influence")(key, data, scenario),
        "imputed": _imputed,
        "cox": _cox,
    }
    scenarios = grid(n=[1000], missed=[0.3])
    return Study(
        generate, methods, scenarios, lambda _: truth(), ("n",), replicates=500, name="g-formula"
    )
