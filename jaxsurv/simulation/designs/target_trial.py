"""A target trial with feedback, a competing event and informative censoring; the design is our own.

A marker raises both hazards, the probability of treatment and that of censoring. Treatment lowers the next
marker and the hazard of the event.
"""

from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.estimators.longitudinal.g_formula import GFormula, History, Model, Panel, Rule
from jaxsurv.estimators.longitudinal.marginal_structural import AFTER, MarginalStructural
from jaxsurv.simulation.method import Method
from jaxsurv.simulation.study import Scenario, Study, grid

PERIODS, GRACE = 4, 1
Data = dict[str, Array]
# From the period, the marker, the last treatment and the natural one, to the treatment that is given.
Regime = Callable[[Array, Array, Array, Array], Array | float]
REGIMES: dict[str, Regime] = {
    "never": lambda *_: 0.0,
    "always": lambda *_: 1.0,
    "threshold": lambda _, marker, last, __: (marker > 0.3) | (last > 0),
    "grace": lambda period, _, last, natural: (period >= GRACE) | (last > 0) | (natural > 0),
}


def _marker(history: History) -> Array:
    return jnp.asarray(history["marker"])


def _treated(history: History) -> Array:
    return jnp.asarray(history["treated"])


def _last_treated(history: History) -> Array:
    return jnp.asarray(history.lag("treated"))


def _last_marker(history: History) -> Array:
    return jnp.asarray(history.lag("marker"))


def _past_threshold(history: History) -> Array:
    return (_marker(history) > 0.3) | (_last_treated(history) > 0)


_RULES = (
    Rule("treated", 0.0),
    Rule("treated", 1.0),
    Rule("treated", _past_threshold),
    Rule("treated", 1.0),
)
_TREATMENT = Model("treated", "binary", (_marker, _last_treated))


def courses(key: Array, size: int, regime: Regime | None = None) -> Data:
    """The "marker", "treated", "followed" and "event" [size, 4]. Under a `regime`, no one is censored."""

    def period(
        state: tuple[Array, ...], step: tuple[Array, Array]
    ) -> tuple[tuple[Array, ...], Data]:
        (marker, last, followed), (index, key) = state, step
        keys = jax.random.split(key, 5)

        def happens(number: int, logit: Array) -> Array:
            return jax.random.bernoulli(keys[number], jax.nn.sigmoid(logit))

        marker = 0.7 * marker - 0.6 * last + 0.7 * jax.random.normal(keys[0], (size,))
        treated = 1.0 * happens(1, -0.8 + 0.5 * marker + 2.2 * last)
        if regime is not None:
            treated = regime(index, marker, last, treated) + 0 * treated
        event = jnp.where(
            happens(2, -3.2 + 0.3 * marker), 2, happens(3, -2.1 + 0.7 * marker - 0.3 * treated)
        )
        lost = happens(4, -2.6 + 0.6 * marker - 0.4 * treated) & (regime is None)
        seen = {
            "marker": marker,
            "treated": treated,
            "followed": followed,
            "event": event * followed,
        }
        return (marker, treated, followed & (event == 0) & ~lost), seen

    keys = jax.random.split(key, PERIODS + 1)
    start: tuple[Array, ...] = (
        jax.random.normal(keys[0], (size,)),
        jnp.zeros(size),
        jnp.ones(size, bool),
    )
    return jax.tree.map(jnp.transpose, lax.scan(period, start, (jnp.arange(PERIODS), keys[1:]))[1])


def generate(key: Array, scenario: Scenario) -> Data:
    """One data set, with a "seed" of its own for the g-formula's draws."""
    seed = jax.random.bits(jax.random.fold_in(key, 99), dtype="uint32")
    return courses(key, scenario["n"]) | {"seed": seed}


@cache
def truth() -> dict[str, float]:
    """The risk under each strategy, from four million people."""
    risks = {}
    for name, regime in REGIMES.items():
        parts = [jnp.sum(courses(jax.random.key(i), 10**6, regime)["event"] == 1) for i in range(4)]
        risks[name] = float(sum(parts)) / 4e6
    return _terms(risks)


def _terms(risks: dict) -> dict:
    return risks | {"always less never": risks["always"] - risks["never"]}


def _report(value: Data) -> Data:
    return _terms(dict(zip(REGIMES, value["risk"][:, 0, -1], strict=False)))


def _panel(data: Data) -> Panel:
    varying = {name: jnp.pad(data[name], ((0, 0), (1, 0))) for name in ("marker", "treated")}
    return Panel(varying, {}, data["followed"], data["event"])


def _g_formula(*marker: Callable[[History], Array]) -> Method:
    events = (Model(name, "binary", (_marker, _treated)) for name in ("outcome", "competing"))
    estimator = GFormula(
        (Model("marker", "normal", marker), _TREATMENT),
        next(events),
        tuple((rule,) for rule in _RULES[:3]),
        (PERIODS,),
        next(events),
    )
    return Method(
        estimator,
        lambda data, _: estimator.prepare(_panel(data), seed=data["seed"]),
        _report,
        "none",
    )


def study() -> Study:
    """Weighting, beside the g-formula with the right model of the marker, and one that omits its past."""
    loss = Model(AFTER, "binary", (_marker, _treated))
    weighting = MarginalStructural(_TREATMENT, _RULES, (PERIODS,), (0, 0, 0, GRACE), (loss,))
    methods = {
        "weighting": Method(weighting, lambda data, _: weighting.prepare(_panel(data)), _report),
        "g_formula": _g_formula(_last_marker, _last_treated),
        "wrong_g_formula": _g_formula(_last_treated),
    }
    return Study(
        generate,
        methods,
        grid(n=[2000]),
        lambda _: truth(),
        ("n",),
        replicates=2000,
        name="target-trial",
    )
