"""A world: the features of a table, a correct public call on it, and what must come out as null.

Six neighbouring seeds share all that decides what is compiled, and differ in the rest.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Literal, get_args, get_origin

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import jaxsurv
from jaxsurv import simulation
from jaxsurv.analysis.pipeline.calling import capabilities_of, parameters_of
from scripts.sweep import tables

SHARING = 6
OWN = {
    *("shape", "weibull", "closing", "ties", "spread", "ageing", "older_group", "weights", "gaps"),
    *("stratum", "by", "role", "lags", "threshold", "prevalent", "stopping"),
}
CONTRASTS = "(risk_|rmst_)?difference|hazard_ratio|chi_square|max_combo"
ROLES = ["treatment", "death", "both"]
# Options that are not drawn from the signatures. The rest are, so a new one is swept without more ado.
NOT_DRAWN = {
    # Published forms, which the manual says are biased in some of these worlds.
    *("entry_weights", "density", "partial_year", "weighting", "small_sample"),
    # These follow from the world, need another argument, or only change how the work is done.
    *("missing", "variance", "resampling", "interval", "progress", "precision", "method", "basis"),
    *("approximate", "brenner", "difference", "competing", "before_start", "by", "solver"),
    *("replacement", "alternative", "usual", "hazard_ratios", "penalty", "adherence"),
    # The null is stated for the default.
    *("link", "outcome_kind", "mixture"),
}


@dataclass
class World:
    """`nulls(result)` gives z-scores that are standard normal; `sound` if no warning should be needed."""

    seed: int
    name: str
    size: int
    data_sets: int
    table: Callable = tables.cohort
    features: dict = field(default_factory=dict)
    arguments: dict = field(default_factory=dict)
    optional: list = field(default_factory=list)
    call: Callable | None = None
    nulls: Callable | None = None
    sound: bool = True

    def random(self, name):
        """A generator for one choice. It is the neighbours' too, unless the choice costs no compiling."""
        return np.random.default_rng(
            [zlib.crc32(name.encode()), self.seed // (1 if name in OWN else SHARING)]
        )

    def happens(self, name, chance):
        return self.random(name).random() < chance

    def pick(self, name, values):
        return values[self.random(name).integers(len(values), size=2)[1]]

    def data(self, number=0):
        return self.table(np.random.default_rng([2, self.seed, number]), self.size, self.features)

    def run(self, data):
        return (self.call or getattr(jaxsurv, self.name))(data, **self.arguments)

    def takes(self, argument, function=None):
        """Whether the analysis, with the method that was drawn, has a use for an argument."""
        function = getattr(jaxsurv, function or self.name)
        table, method = capabilities_of(function), self.arguments.get("method")
        if argument not in parameters_of(function) or argument in table.refused:
            return False
        return argument not in table.specific or method in table.users(argument)

    def feature(self, name, chance, *values, function=None, **arguments):
        """Perhaps give the world a feature, and the call the `arguments` that allow for it."""
        if self.happens(name, chance) and all(self.takes(x, function) for x in arguments):
            self.features[name] = self.pick("role", values or [True])
            self.arguments |= arguments
        return name in self.features

    def draw_options(self, function=None, skipped_methods=()):
        function = function or self.name
        methods = [
            x
            for x in capabilities_of(getattr(jaxsurv, function)).methods
            if x not in skipped_methods
        ]
        if methods:
            self.arguments["method"] = self.pick("method", methods)
        for name, parameter in parameters_of(getattr(jaxsurv, function)).items():
            kinds = (parameter.annotation, *get_args(parameter.annotation))
            values = [x for kind in kinds if get_origin(kind) is Literal for x in get_args(kind)]
            values = values or [True, False] * (bool in kinds)
            if (
                values
                and name not in NOT_DRAWN
                and self.takes(name, function)
                and self.happens(f"option {name}", 0.3)
            ):
                self.arguments[name] = self.pick(f"option {name}", values)
                self.optional.append(name)
        if (
            self.data_sets == 1
            and self.takes("resampling", function)
            and self.happens("bootstrap", 0.04)
        ):
            kind = self.pick("resampling", ["ordinary", "bayesian"])
            self.arguments |= {"replicates": 100, "interval": "normal", "resampling": kind}

    def script(self):
        shown = {name: x for name, x in self.arguments.items() if name != "life_table"}
        return (
            "from scripts.sweep.worlds import world\n"
            f"failing = world({self.seed})  # {self.size:,} people; {self.features}\n"
            f"print(failing.run(failing.data()))  # {self.name}, with {shown}"
        )


def from_p(p_values, signs=None):
    """z-scores. A test without a direction gets its sign from a late digit of its p-value."""
    p_values = np.clip(np.asarray(p_values, float), 1e-300, 1)
    signs = p_values * 1e6 % 1 - 0.5 if signs is None else signs
    return (np.where(signs < 0, -1, 1) * stats.norm.isf(p_values / 2)).tolist()


def tested(result, pattern=".*"):
    """Those of the rows that have a p-value, and of the joint tests."""
    table = result.summary()
    rows = table[table["p_value"].notna() & table["term"].str.fullmatch(pattern)]
    if "strategy" in rows:
        rows = rows[rows["strategy"] != "natural"]
    if "alternative" in result.call.get("arguments", {}):
        return stats.norm.ppf(rows["p_value"].clip(1e-300, 1 - 1e-16)).tolist()
    null = 1 * rows["term"].str.contains("ratio|smr|relative_survival")
    signs = (
        None
        if rows["term"].isin(["chi_square", "max_combo"]).any()
        else (rows["estimate"] - null).to_numpy()
    )
    joint = [
        result.diagnostics[x]["p_value"].dropna()
        for x in ("equality", "interaction")
        if x in result.diagnostics
    ]
    return from_p(rows["p_value"], signs) + [z for p_values in joint for z in from_p(p_values)]


def equal_to(truth, pattern):
    def nulls(result):
        table = result.summary()
        rows = table[table["term"].str.fullmatch(pattern)]
        return ((rows["estimate"] - truth) / rows["std_error"]).tolist()

    return nulls


def _cohort(world, shapes=("linear", "square", "product"), confounded=True):
    world.features = {
        "shape": world.pick("shape", shapes),
        "confounded": confounded,
        "groups": 2,
        "weibull": world.pick("weibull", [0.8, 1, 1.5]),
        "closing": world.pick("closing", [True, False]),
        "ties": world.pick("ties", [0, 0, 1 / 12, 0.5]),
    }
    if (
        "flexible_parametric" in (world.name, method := world.arguments.get("method"))
        or method == "pooled_logistic"
    ):
        world.features["ties"] = min(
            world.features["ties"], 1 / 12
        )  # a smooth hazard needs finer times
    competing = world.name.startswith(
        ("rmtl", "incidence", "cumulative", "lifetime", "gray", "fine")
    )
    world.arguments |= {"time": "time", "event": "cause" if competing else "dead"}
    world.arguments |= {"cause": 1} if competing else {}
    known = parameters_of(getattr(jaxsurv, world.name))
    times = {"tau": 5, "index_age": 0, "probabilities": 0.2 if competing else 0.4} | (
        {} if "tau" in known else {"at": [2, 5]}
    )
    world.arguments |= {name: x for name, x in times.items() if name in known}
    world.feature("late_entry", 0.2, entry="entry")
    world.feature("informative", 0.2, censoring_covariates="x")
    world.feature("weights", 0.2, weights="w")
    world.feature("clusters", 0.15, cluster="site")
    if "index_age" not in known and world.feature("landmark", 0.15, landmark=1):
        world.arguments |= {"tau": 4} if "tau" in known else {}
    if "replicates" not in world.arguments:
        world.feature("survey", 0.1, survey_strata="region")
    if _is_costly(world):
        world.size, world.data_sets = 4000, 1
    return tables.FORMULAS[world.features["shape"]]


def _is_costly(world):
    """Whether one fit takes so long that the world has one data set, one subgroup and no gaps."""
    method = world.arguments.get("method")
    return (
        method == "doubly_robust"
        or "informative" in world.features
        or "replicates" in world.arguments
    )


def _matched(world):
    """Pairs as strata, which nothing else may split."""
    if world.features.keys() & {"late_entry", "weights", "informative", "survey"}:
        return False
    if world.name in ("rmst", "survival_curves"):  # their strata each need a curve for each group
        return False
    return world.feature("matched", 0.4, strata="pair")


def _two_groups(world):
    world.feature("max_combo", 0.3, rho=[0, 0, 1], gamma=[0, 1, 0])
    world.feature("one_sided", 0.15, alternative="less")
    matchable = not world.features.keys() & {"weights", "late_entry"}
    if world.feature("matching", 0.2 * matchable, balancing="matching", caliper=0.05):
        world.optional += ["stabilise", "estimand"]
        world.feature("pairs", 0.5, replacement=False)
        world.arguments.pop("stabilise", None)


def comparison(world):
    world.draw_options()
    formula = _cohort(world)
    world.arguments |= {"exposure": "a"}
    world.nulls = lambda result: tested(result, CONTRASTS)
    if _matched(world):
        world.arguments = {k: x for k, x in world.arguments.items() if k not in world.optional}
        world.arguments |= {} if "replicates" in world.arguments else {"variance": "influence"}
        return
    if world.name.endswith("sensitivity"):
        world.arguments |= {"lambdas": [1]} | (
            {} if "replicates" in world.arguments else {"variance": "influence"}
        )
        world.nulls = equal_to(0, "lower")
    if world.happens("groups", 0.3):
        world.features["groups"] = 3
        world.arguments |= {"treated": 2} if world.arguments.get("estimand") == "att" else {}
    else:
        _two_groups(world)
    world.feature("trimmed", 0.15, trim=0.15)
    world.feature("window", 0.15, start=1)
    if not world.feature("stratum", 0.7, *ROLES, strata="s") and world.feature(
        "stratum", 0.2, *ROLES
    ):
        formula += " + s"
    if (
        world.data_sets == 1
        and not _is_costly(world)
        and world.name != "robustness"
        and world.happens("by", 0.2)
        and world.feature("subgroup", 1, *ROLES, **{world.pick("split", ["by", "subgroups"]): "g"})
    ):
        # The overall row of `subgroups` must itself be adjusted for the factor.
        formula += " + rare" + " + g" * ("subgroups" in world.arguments)
    if world.data_sets == 1 and not _is_costly(world):
        world.feature("gaps", 0.3, missing="impute", imputations=5)
    if (
        not world.features.keys() & {"matching", "trimmed", "subgroup"}
        and "estimand" not in world.arguments
    ):
        world.feature("transported", 0.15, target_population={"x" if "x" in formula else "z": 0.3})
    if (
        not world.features.keys() & {"matching", "trimmed", "subgroup", "transported", "gaps"}
        and not world.optional
    ):
        world.feature(
            "penalised", 0.5 * _is_costly(world), penalty=world.pick("penalty", ["lasso", "ridge"])
        )
    world.arguments["confounders"] = formula
    if world.name == "robustness":
        world.size, world.data_sets = 4000, 1


def _through_illness(data, **arguments):
    """Each person falls ill at a time that the exposure does not move."""
    onset = 6 * np.exp(data["noise"] - 0.4 * data["x"])
    ill, people = onset < data["time"], data.reset_index(names="id")
    first = people.assign(start=0.0, time=onset, dead="ill")[ill]
    last = people.assign(start=onset * ill, dead=np.where(data["dead"], "dead", "none"))
    return jaxsurv.time_in_state(pd.concat([first, last], ignore_index=True), **arguments)


def questions(world):
    """Effect modification, time in state, and the measures of a prediction that knows nothing."""
    world.draw_options()
    formula, given = _cohort(world), world.arguments
    if world.name in ("time_in_state", "concordance") and world.features.pop("late_entry", None):
        del given["entry"]
    if given.get("balancing") == "matching" and world.name == "effect_modification":
        del given["balancing"]
    if world.name == "concordance":
        given["score"], world.nulls = "noise", equal_to(0.5, ".*")
    elif world.name == "brier_score":
        given |= {"risk": "risk", "at": 4}
        # Risks of 0.4 and 0.6 at random have a mean squared error of 0.26, whatever the outcome.
        world.call = lambda x, **more: jaxsurv.brier_score(
            x.assign(risk=0.5 + 0.1 * np.sign(x["noise"])), **more
        )
        world.nulls = equal_to(0.26, ".*")
    else:
        given |= {"exposure": "a", "confounders": formula}
        world.nulls = lambda result: tested(result, "difference|Intercept|x|z")
    if world.name == "effect_modification":
        given["modifiers"], world.size, world.data_sets = "x + z", 4000, 1
    if world.name == "time_in_state":
        given |= {"subject": "id", "entry": "start", "censored": "none", "initial": "well"}
        world.call = _through_illness


def regression(world):
    """A model of a mean or of a subdistribution is right only where the exposure is randomised."""
    world.draw_options(skipped_methods=["pseudo"] * world.name.startswith("lifetime"))
    world.data_sets *= 4 if world.name == "cox" and world.data_sets > 1 else 1
    formula = _cohort(world, confounded=world.name in ("cox", "flexible_parametric"))
    if not _matched(world):
        world.feature("stratum", 0.4, *ROLES, strata="s")
    world.arguments["covariates"] = f"a + {formula}"
    world.nulls = lambda result: tested(result, "a")


def dose(world):
    world.draw_options()
    formula = _cohort(world, ["linear", "binary"])
    world.features["spread"] = world.pick("spread", [True, False])
    world.arguments |= {"exposure": "dose", "confounders": formula, "powers": [1, 2]}
    world.arguments |= {} if "replicates" in world.arguments else {"variance": "influence"}
    if (
        "late_entry" not in world.features
        and "tau" in world.arguments
        and world.happens("tau", 0.5)
    ):
        world.nulls = lambda result: tested(result, "rmst_difference|risk_difference")
        return
    for name in ("tau", "censoring_covariates"):
        world.arguments.pop(name, None)
    world.nulls = lambda result: tested(result, "dose.+")


def _difference(statistic):
    def estimator(data, weight):
        own = [weight * (data["a"] == group) for group in (0, 1)]
        return statistic(data["time"], own[1]) - statistic(data["time"], own[0])

    return estimator


def _mean(values, weight):
    return weight @ values / weight.sum()


def _median(values, weight):
    order = jnp.argsort(values)
    return values[order][jnp.argmax(jnp.cumsum(weight[order]) >= weight.sum() / 2)]


def _two_samples(values, group):
    return [stats.ttest_ind(values[group == 1], values[group == 0], equal_var=False).statistic]


def derived(world):
    """The functions that have no exposure of their own, or work on other results."""
    world.features = {"shape": "linear", "confounded": False, "groups": 2, "weibull": 1}
    world.features |= {"closing": False, "ties": world.pick("ties", [0, 1 / 12])}
    outcome = {"time": "time", "event": "dead", "tau": 5}
    adjusted = outcome | {"exposure": "a", "confounders": "x + z"}
    if world.name == "infer":
        world.features["statistic"] = world.pick("statistic", ["mean", "median"])
        smooth = world.features["statistic"] == "mean"
        world.features["ties"], world.sound, world.data_sets = 0, smooth, min(world.data_sets, 10)
        estimator = _difference(_mean if smooth else _median)
        world.call, world.nulls = (
            lambda x: jaxsurv.infer(x[["time", "a"]], estimator),
            equal_to(0, ".*"),
        )
    elif world.name == "pseudo_values":
        world.call = lambda x: (jaxsurv.pseudo_values(x, **outcome).iloc[:, 0], x["a"])
        world.nulls = lambda found: _two_samples(*found)
    elif world.name == "baseline_table":
        world.arguments = {"exposure": "a", "confounders": "x + z", "variables": "noise"}
        world.nulls = lambda result: (
            result.summary().query("term == 'noise' and stage == 'before'")["smd"].dropna()
            * world.size**0.5
            / 2
        ).tolist()
    elif world.name == "pool":
        world.features["confounded"], more = True, adjusted | {"confounders": "x + z + noise"}
        world.call = lambda x: jaxsurv.pool(
            jaxsurv.rmst(x.assign(noise=np.roll(x["noise"], turn)), **more) for turn in range(3)
        )
        world.nulls = lambda result: tested(result, "difference")
    elif world.name == "lin_psaty_kronmal":
        hidden = {"effect": 0.5, "exposed": 0.3, "unexposed": 0.3}
        world.call = lambda x: jaxsurv.lin_psaty_kronmal(
            jaxsurv.rmst(x, **adjusted, method="pseudo"), **hidden
        )
        world.nulls = equal_to(0, ".*")
    else:
        world.features["confounded"], world.size, world.data_sets = True, 200, 1
        world.call = lambda x: simulation.power(
            x, **adjusted, sizes=4000, effects=0, replicates=100
        )
        world.nulls = lambda result: [
            (result.summary()["estimate"][0] - 0.05) / (0.05 * 0.95 / 100) ** 0.5
        ]


@cache
def _life_table():
    return jaxsurv.life_table(tables.life_table())


def population(world):
    name, first = world.name, world.name
    if name in ("relative_survival", "selection_sensitivity", "compare_models"):
        first = "relative_hazard"
    world.table, world.size = tables.registry, world.size * (1 + 2 * (world.data_sets > 1))
    if (
        name == "life_lost" and world.size == 4000
    ):  # a trend in mortality shows only in a large registry
        world.size = 60_000
    world.draw_options(first, skipped_methods=["pseudo_life_table", "ederer1"])
    world.features = {x: world.pick(x, [True, False]) for x in ("closing", "ageing", "older_group")}
    world.features["excess"] = 0.08 * (name == "excess_hazard")
    world.arguments |= {"time": "time", "event": "dead", "age": "age", "date": "date"}
    world.arguments |= {"time_unit": "years", "life_table": _life_table()}
    if world.feature("period", 0.25, function=first, period=(2005, 2009)):
        world.features["closing"] = True
    elif not world.feature("late_entry", 0.15, function=first, entry="entry"):
        world.feature("informative", 0.25, function=first, censoring_covariates="age")
    # If the later patients are older, the closing date censors by age, which is then rightly warned of.
    world.sound = not (world.features["closing"] and world.features["ageing"])
    world.feature("weights", 0.15, function=first, weights="w")
    world.feature("clusters", 0.1, function=first, cluster="site")
    standards = {20: 30, 55: 40, 70: 30}
    world.feature("standardised", 0.3, function=first, standardise=standards)
    more, world.nulls = {
        "net_survival": ({"at": 8, "group": "a"}, equal_to(1, "net_survival")),
        "crude_mortality": ({"at": 8}, equal_to(0, "disease")),
        "mortality_ratio": ({"group": "a"}, lambda result: tested(result, "smr")),
        "life_lost": ({"tau": 10}, equal_to(0, "life_lost")),
        "net_logrank": ({"group": "a", "tau": 8}, tested),
        "net_survival_regression": (
            {"at": 5, "covariates": "a", "link": "identity"},
            lambda result: tested(result, "a"),
        ),
        "excess_hazard": ({"covariates": "a"}, tested),
    }.get(name, ({"covariates": "a + age"}, tested))
    world.arguments |= more
    fit = jaxsurv.relative_hazard
    if name == "relative_survival":
        method = world.pick("form", ["model", "nonparametric"])
        world.features["method"] = method
        world.call = lambda x, **given: jaxsurv.relative_survival(
            fit(x, **given), at=5, method=method
        )
    elif name == "selection_sensitivity":
        grid = {"psi": [1.05], "delta": [1], "at": [70]}
        world.call = lambda x, **given: jaxsurv.selection_sensitivity(fit(x, **given), **grid)
        world.nulls = equal_to(1, "relative_survival")
    elif name == "compare_models":
        world.arguments.pop("weights", None)
        world.call = lambda x, **given: jaxsurv.compare_models(
            fit(x, **given | {"covariates": "age"}), fit(x, **given)
        )
        world.nulls = lambda table: from_p(table["p_value"].dropna())


def _through_visits(data, **arguments):
    """The g-formula on the person-periods that `person_periods` makes of examinations."""
    people = data.groupby("id")
    visits = data.assign(
        time=people["period"].transform("max") + 1, dead=people["dead"].transform("max")
    )
    table = jaxsurv.person_periods(
        visits.rename(columns={"period": "visit"}),
        subject="id",
        visit="visit",
        time="time",
        event="dead",
        width=1,
        covariates={"marker": "continuous", "drug": "discrete"},
        baseline=["g", "w", "site"],
    )
    return jaxsurv.g_formula(table, **arguments)


def strategies(world):
    weighting = world.name == "marginal_structural"
    function = world.name if weighting else "g_formula"
    world.table, world.size = tables.periods, world.size * 3
    world.draw_options(function)
    world.features["stopping"] = world.pick("stopping", ["never", "rarely", "often"])
    world.arguments |= {"subject": "id", "period": "period", "event": "dead", "reference": "never"}
    plans = {"never": {"drug": 0}, "always": {"drug": 1}}
    world.feature("subgroup", 0.4, *ROLES, function=function, group="g")
    world.feature("informative", 0.3, function=function, censoring_covariates="marker")
    world.feature("weights", 0.15, function=function, weights="w")
    world.feature("clusters", 0.1, function=function, cluster="site")
    history = " + lag(marker)" * world.feature("lags", 0.3, function=function, before_start="first")
    if weighting:
        world.arguments |= {"treatment": "drug", "confounders": "marker" + history}
        if world.happens("threshold", 0.15):
            plans["always"] = {"drug": {"formula": "marker > 0"}}
            world.sound = world.features["stopping"] == "often"
        if world.feature("prevalent", 0.15):
            world.sound = world.features["stopping"] == "often"
        if world.feature("trials", 0.35, eligible="lag(drug) == 0", tau=3):
            world.arguments["adherence"] = world.pick(
                "adherence", ["per_protocol", "intention_to_treat"]
            )
            world.arguments.setdefault("before_start", "zero")
    else:
        drug = ("absorbing" if world.features["stopping"] == "never" else "binary", "marker")
        world.arguments |= {"covariates": {"marker": ("normal", "lag(marker)"), "drug": drug}}
        world.arguments |= {"outcome": "marker + drug" + history, "simulated": world.size}
        world.arguments |= {} if "replicates" in world.arguments else {"variance": "influence"}
        world.call = _through_visits if world.name == "person_periods" else None
    world.arguments["strategies"] = plans
    world.nulls = lambda result: tested(result, "risk_difference|rmst_difference")


def _on_treated(patients, **arguments):
    visits = patients[["id", "x"]].assign(visit=0.0)
    names = {"subject": "id", "visit": "visit", "time": "time", "event": "dead"}
    rows = jaxsurv.histories(patients.drop(columns="x"), visits, **names, treatment_time="offer")
    return jaxsurv.effect_on_treated(rows, **arguments)


def waiting(world):
    world.table, world.size, world.data_sets, world.call = tables.waiting_list, 600, 1, _on_treated
    world.feature("subgroup", 0.6, *ROLES, function="effect_on_treated", group="g")
    world.arguments |= {"subject": "id", "entry": "start", "time": "stop", "event": "dead"}
    world.arguments |= {"treatment": "treated", "date": "listed", "covariates": "x"}
    world.arguments |= {"spacing": 20, "tau": 15, "stop": 15}
    world.nulls = lambda result: tested(result, "difference")


# Each public analysis, what builds its worlds, and how often it comes up in a round.
ANALYSES = {
    "rmst": (comparison, 22),
    **dict.fromkeys(
        ["survival_curves", "survival_quantiles", "logrank", "hazard_ratio"], (comparison, 8)
    ),
    **dict.fromkeys(
        ["cumulative_incidence", "rmtl", "gray_test", "lifetime_risk"], (comparison, 4)
    ),
    **dict.fromkeys(["incidence_quantiles", "outcome_table", "robustness"], (comparison, 2)),
    **dict.fromkeys(["rmst_sensitivity", "rmtl_sensitivity"], (comparison, 1)),
    "cox": (regression, 12),
    **dict.fromkeys(
        ["fine_gray", "rmst_regression", "rmtl_regression", "flexible_parametric"], (regression, 4)
    ),
    "lifetime_risk_regression": (regression, 3),
    "dose_response": (dose, 3),
    **dict.fromkeys(
        ["effect_modification", "time_in_state", "concordance", "brier_score"], (questions, 2)
    ),
    **dict.fromkeys(
        ["infer", "pseudo_values", "baseline_table", "pool", "lin_psaty_kronmal"], (derived, 2)
    ),
    "simulation.power": (derived, 1),
    **dict.fromkeys(["net_survival", "life_lost"], (population, 8)),
    **dict.fromkeys(
        ["crude_mortality", "mortality_ratio", "net_logrank", "net_survival_regression"],
        (population, 3),
    ),
    **dict.fromkeys(["excess_hazard", "relative_hazard", "relative_survival"], (population, 2)),
    **dict.fromkeys(["selection_sensitivity", "compare_models"], (population, 1)),
    "marginal_structural": (strategies, 12),
    **dict.fromkeys(["g_formula", "person_periods"], (strategies, 1)),
    **dict.fromkeys(["effect_on_treated", "histories"], (waiting, 1)),
}
_ROUND = (
    np.random.default_rng(0)
    .permutation([name for name, (_, times) in ANALYSES.items() for _ in range(times)])
    .tolist()
)
ROUND = SHARING * len(_ROUND)


def name_of(seed):
    return _ROUND[seed // SHARING % len(_ROUND)]


def world(seed):
    """The world of a seed. Every `ROUND` seeds go through all the analyses."""
    name = name_of(seed)
    kind = np.random.default_rng([3, seed // SHARING]).random()
    size, data_sets = (400, 16) if kind < 0.25 else (4000, 1) if kind < 0.92 else (20_000, 1)
    made = World(seed, name, size, data_sets)
    ANALYSES[name][0](made)
    return made
