"""Pavlič (2018), section 4.1.2: size and power of tests of net survival. Time is in years."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import chi2

from jaxsurv.core.life_table import Population
from jaxsurv.core.linalg import invert_symmetric
from jaxsurv.estimators import EmExcess, NetLogRank, PiecewiseExcess, excess_data, net_data
from jaxsurv.inference import influence
from jaxsurv.simulation.designs.pavlic import DAYS, Data, people
from jaxsurv.simulation.study import Analysis, Inferred, Scenario, Study, grid
from jaxsurv.simulation.times import censor, inverted_times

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
# The number of strata of each stratifying variable; "reversing" has an effect that changes sign.
_STRATA = {"binary": 2, "imbalanced": 2, "ten": 10, "reversing": 2, "sex": 2, "age": 3}
_EFFECT = _EFFECTS["constant"][1]


def _groups(scenario: Scenario) -> int:
    return 4 if scenario.get("covariate") == "four" else 2


def _aged(keys: Array, scenario: Scenario) -> tuple[Population, Array]:
    """Ages span 30 years, with more people in the last 20."""
    size, youngest = (scenario["n"],), scenario["youngest"]
    first = youngest + 10 * jax.random.bernoulli(keys[0], 0.3, size)
    return people(keys[1], jax.random.uniform(keys[2], size, minval=first, maxval=youngest + 30))


def _followed(key: Array, scenario: Scenario, other: Array, early: Array, late: Array) -> Data:
    """Ten years of follow-up, under log excess hazard ratios before and after the time "change"."""

    def cumulative(t: Array) -> Array:
        before = jnp.minimum(t, scenario["change"])
        return scenario["rate"] * (jnp.exp(early) * before + jnp.exp(late) * (t - before))

    excess = inverted_times(key, jnp.zeros(other.shape), cumulative, 10.0)
    time, event = censor(jnp.minimum(excess, other), 10.0)
    return {"time": time, "event": event, "excess": excess}


def _generate_groups(key: Array, scenario: Scenario) -> Data:
    keys = jax.random.split(key, 5)
    lines, other = _aged(keys, scenario)
    draw = jax.random.uniform(keys[3], other.shape)
    group = (
        lines.stratum
        if scenario["covariate"] == "sex"
        else (draw < scenario["share"]).astype("int32")
    )
    score = group - scenario["share"]
    if _groups(scenario) == 4:
        group = jnp.floor(4 * draw).astype("int32")
        score = (group - 1.5) * 4 / 9
    seen = _followed(keys[4], scenario, other, scenario["early"] * score, scenario["late"] * score)
    return seen | {"population": lines, "group": group}


def _generate_ages(key: Array, scenario: Scenario) -> Data:
    keys = jax.random.split(key, 3)
    group = jax.random.bernoulli(keys[0], 0.5, (scenario["n"],)).astype("int32")
    lines, other = people(keys[1], scenario["younger"] + 20.0 * group)
    ratio = scenario["effect"] * (group - 0.5)
    return _followed(keys[2], scenario, other, ratio, ratio) | {"population": lines, "group": group}


def _age_classes(data: Data, scenario: Scenario, count: int) -> Array:
    place = (data["population"].age - scenario["youngest"]) * count / 30
    return jnp.minimum(place.astype("int32"), count - 1)


def _generate_strata(key: Array, scenario: Scenario) -> Data:
    keys, kind = jax.random.split(key, 5), scenario["stratum"]
    lines, other = _aged(keys, scenario)
    draw = jax.random.uniform(keys[3], other.shape)
    group, stratum = lines.stratum, jnp.floor(_STRATA[kind] * draw).astype("int32")
    # Every score has about the spread of a balanced binary variable, but for the imbalanced one.
    score = (stratum - 4.5) / 5.745 if kind == "ten" else stratum - 0.5
    if kind == "imbalanced":
        stratum = (draw < 0.9).astype("int32")
        score = stratum - 0.9
    elif kind == "sex":
        group, stratum, score = stratum, group, group - 0.5
    elif kind == "age":
        stratum = _age_classes({"population": lines}, scenario, 3)
        score = (lines.age - scenario["youngest"] - 16.5) / 16.4
    own, shared = scenario["effect"] * (group - 0.5), scenario["times"] * _EFFECT * score
    seen = _followed(
        keys[4], scenario, other, own + shared, own + (-shared if kind == "reversing" else shared)
    )
    return seen | {"population": lines, "group": group, "stratum": stratum}


def _test(score: Array, covariance: Array) -> dict[str, Inferred]:
    statistic = score @ invert_symmetric(covariance)[0] @ score
    return {"test": Inferred(statistic, p_value=chi2.sf(statistic, len(score)))}


_Strata = Callable[[Data, Scenario], tuple[Array | int, int]]


def _log_rank(hypothetical: bool = False, strata: _Strata = lambda *_: (0, 1)) -> Analysis:
    """The test of `net_logrank`. `strata` gives each row's stratum, and their number."""

    def analyse(key: Array, data: Data, scenario: Scenario) -> dict[str, Inferred]:
        time, event = (
            censor(data["excess"], 10.0) if hypothetical else (data["time"], data["event"])
        )
        lines = data["population"]._replace(unit=0.0) if hypothetical else data["population"]
        groups, (stratum, count) = _groups(scenario), strata(data, scenario)
        cell = stratum * groups + data["group"]
        arrays = net_data(time, event, lines, at=10.0, group=cell, groups=count * groups, nodes=10)
        found = NetLogRank(groups)(arrays, jnp.ones(len(time)))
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


def _baseline(excess: float, before: float = 0.5) -> Data:
    """The yearly excess hazard, the youngest age, and the time by which a share of excess deaths fall."""
    per_day, youngest = _TESTING[excess]
    rate = per_day * DAYS
    return {
        "rate": rate,
        "youngest": youngest,
        "change": -np.log1p(before * np.expm1(-10 * rate)) / rate,
    }


def testing_study() -> Study:
    """Tables 4.1 and 4.2. The truth is the effect's size, so a rejection counts as size or power."""

    def derive(scenario: Scenario) -> Data:
        share, early, late, before = _EFFECTS[scenario["effect"]]
        return _baseline(scenario["excess"], before) | {
            "share": share,
            "early": early,
            "late": late,
        }

    plain = grid(covariate=["sex", "four"], effect=["none", "constant"]) + grid(
        covariate=["binary"], effect=_EFFECTS
    )
    scenarios = [{"n": 1000, "excess": share, **each} for share in _TESTING for each in plain]
    methods = {
        "log_rank_type": _log_rank(),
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


def observed_study() -> Study:
    """Table 4.3: the test's power when the groups' ages differ by 20 years.

    The effect of age is not printed. This one gives the published power in the hypothetical world.
    """
    scenarios = [
        {"n": 1000, "younger": age, "effect": x} for age, x in ((55, 0.37), (55, -0.37), (53, 0.37))
    ]
    methods = {"log_rank_type": _log_rank(), "hypothetical": _log_rank(True)}
    return Study(
        _generate_ages,
        methods,
        scenarios,
        lambda s: s["effect"],
        ("n",),
        lambda _: _baseline(0.62),
        5000,
        "pavlic-observed",
    )


def _stratified(name: str, methods: dict[str, Analysis], scenarios: list[Data]) -> Study:
    return Study(
        _generate_strata,
        {"unstratified": _log_rank(), **methods},
        scenarios,
        lambda s: s["effect"],
        ("n",),
        lambda s: _baseline(s["excess"]),
        5000,
        name,
    )


def stratified_study() -> Study:
    """Tables 4.4 to 4.7. The stratifying variable has `times` the usual effect of the group."""
    kinds = grid(stratum=_STRATA, times=[1]) + grid(stratum=["binary", "ten"], times=[0, 2, 5])
    scenarios = [x | y for x in kinds for y in grid(n=[1000], effect=[0, _EFFECT], excess=_TESTING)]
    test = _log_rank(strata=lambda data, s: (data["stratum"], _STRATA[s["stratum"]]))
    return _stratified("pavlic-stratified", {"stratified": test}, scenarios)


def strata_study() -> Study:
    """Table 4.8: age has five times the effect of sex, and is cut into ever more strata."""

    def by_age(count: int) -> Analysis:
        return _log_rank(strata=lambda data, s: (_age_classes(data, s, count), count))

    scenarios = grid(n=[1000], stratum=["age"], times=[5], excess=[0.41, 0.62], effect=[0, _EFFECT])
    return _stratified(
        "pavlic-strata", {f"{x} strata": by_age(x) for x in (3, 6, 30, 60, 360)}, scenarios
    )
