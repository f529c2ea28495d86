"""A call of every public analysis, and other ways to spell the same call.

Words in capitals are columns. The tables never change their size, since each new shape is compiled.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd

import jaxsurv
from scripts.benchmarks import analyses

NOT_ANALYSES = {
    *("FitError", "InputError", "JaxsurvError", "JaxsurvWarning", "LifeTable", "Result"),
    *("adjust_life_table", "life_table", "load_dataset", "load_result", "read_table"),
    *("plot_together", "Adjustment", "Prepared", "derive", "prepare", "e_value", "save"),
}
NUMBERS = ["estimate", "std_error", "conf_low", "conf_high", "p_value", "band_low", "band_high"]
TIME_COLUMNS = {"TIME", "ENTERS", "LEAVES", "START", "STOP", "LISTED", "VISIT", "OFFER"}
TIME_ARGUMENTS = {"tau", "at", "index_age", "breaks", "width", "spacing", "stop"}
PER_YEAR = {"years": 1, "months": 12, "weeks": 365.241 / 7, "days": 365.241}


@cache
def patients():
    """Times are in years, with ties among deaths, censorings and horizons."""
    data = analyses.patients(160).rename(columns=str.upper)
    time, row = np.ceil(16 * data["TIME"]) / 16, np.arange(len(data))
    return data[["X0", "X1", "DOSE", "DEAD", "CAUSE", "AGE", "SEX", "DATE"]].assign(
        TIME=time,
        ENTERS=np.floor(4 * data["ENTERS"]) / 4,
        LEAVES=55 + 4 * time,
        ARM=data["TREATED"],
        SITE=row % 3,
        ID=row // 2,
        WEIGHT=0.5 + row % 7 / 6,
    )


@cache
def periods():
    data = analyses.person_periods(450).rename(columns={"treated": "drug"})
    return data.rename(columns=str.upper).reset_index(drop=True)


@cache
def visits():
    subjects = periods().groupby("ID")
    return periods()[["ID", "MARKER", "DRUG"]].assign(
        VISIT=1.0 * periods()["PERIOD"],
        TIME=subjects["PERIOD"].transform("max") + (1 + periods()["ID"] % 4) / 4,
        DEAD=subjects["DEAD"].transform("max"),
    )


@cache
def offers():
    return visits().assign(OFFER=np.where(visits()["TIME"] > 2, 1.5, np.nan))


@cache
def stays():
    """Those in the first site pass through the state 2."""
    people = (
        patients()
        .drop(columns="DATE")
        .assign(ID=range(160), START=0.0)
        .rename(columns={"TIME": "STOP"})
    )
    ill, half = people["SITE"] == 0, people["STOP"] / 2
    parts = [people.assign(STOP=half, DEAD=2)[ill], people.assign(START=half * ill)]
    return pd.concat(parts, ignore_index=True)


@cache
def predictions():
    return patients().assign(RISK=1 / (1 + np.exp(-patients()["X0"])))


@cache
def waiting_list():
    data = analyses.waiting_list(160).rename(columns={"date": "listed", "x": "x0"})
    return data.rename(columns=str.upper)


@dataclass(frozen=True)
class Spelling:
    """How the data and the call are written. None of it should change an answer.

    Attributes:
        order: the seed of a shuffle of the rows.
        unit: what times are multiplied by, and `time_unit` its name.
        names: the new name of each column.
        groups, events: the new labels of 0, 1 and 2.
        subjects: a function that gives the new labels of subjects and clusters.
    """

    order: int | None = None
    unit: float = 1
    time_unit: str = "years"
    names: Mapping[str, str] = field(default_factory=dict)
    groups: tuple = (0, 1, 2)
    events: tuple = (0, 1, 2)
    subjects: Callable = int

    def table(self, data):
        labels = dict.fromkeys(["ARM", "SITE"], self.groups.__getitem__) | {"ID": self.subjects}
        labels |= dict.fromkeys(["DEAD", "CAUSE"], self.events.__getitem__)
        data = data.assign(
            **{name: data[name].map(new) for name, new in labels.items() if name in data},
            **{name: data[name] * self.unit for name in TIME_COLUMNS & set(data)},
        )
        if self.order is not None:
            data = data.sample(frac=1, random_state=self.order)
        return data.rename(columns=self.names)

    def text(self, value):
        """`value` with the columns renamed, wherever they are. In a formula, odd names are quoted."""
        if isinstance(value, dict):
            return {self.text(key): self.text(x) for key, x in value.items()}
        if isinstance(value, list | tuple):
            return type(value)(map(self.text, value))
        if not isinstance(value, str):
            return value
        quoted = {old: x if x.isidentifier() else f"`{x}`" for old, x in self.names.items()}
        return self.names.get(value) or re.sub(r"\w+", lambda x: quoted.get(x[0], x[0]), value)

    def arguments(self, given, times):
        changes = {
            **dict.fromkeys(times, lambda x: (self.unit * np.array(x)).tolist()),
            **dict.fromkeys(["cause", "censored"], self.events.__getitem__),
            "reference": self.groups.__getitem__,
            "time_unit": lambda _: self.time_unit,
        }
        return {name: changes.get(name, self.text)(x) for name, x in given.items()}


@dataclass(frozen=True)
class Case:
    """One call.

    Attributes:
        call: `(data, **arguments)`, which returns a `Result` or a table laid out as its summary.
        durations: a pattern for the terms that are in the unit of time.
        probabilities: a pattern for the terms that are probabilities.
        times: the arguments that are in the unit of time.
        own_clock: whether the column "time" is in years or periods, whatever the unit.
        reserved: names that the analysis gives to columns of its own, and so refuses.
        limits: whether it has confidence limits.
        examples: how many to try of each property.
    """

    call: Callable
    arguments: Mapping
    table: Callable = patients
    durations: str = ""
    probabilities: str = ""
    times: frozenset = frozenset(TIME_ARGUMENTS)
    own_clock: bool = False
    reserved: tuple = ()
    limits: bool = True
    examples: int = 4

    def run(self, spelling, **more):
        arguments = spelling.arguments({**self.arguments, **more}, self.times)
        result = self.call(spelling.table(self.table()), **arguments)
        return result if isinstance(result, pd.DataFrame) else result.summary()

    def respelt(self, summary, spelling):
        """What `summary`, from the plain spelling, should become under another."""
        labels = {
            "term": spelling.text,
            "group": spelling.groups.__getitem__,
            "cause": spelling.events.__getitem__,
            "subject": spelling.subjects,
            "time": lambda time: time if self.own_clock else time * spelling.unit,
        }
        factor = np.where(summary["term"].str.fullmatch(self.durations), spelling.unit, 1)
        return summary.assign(
            **{name: summary[name].map(new) for name, new in labels.items() if name in summary},
            **{
                name: summary[name] * factor
                for name in NUMBERS
                if name in summary.columns.drop("p_value", errors="ignore")
            },
        )


def case(call, arguments, **traits):
    return Case(getattr(jaxsurv, call) if isinstance(call, str) else call, arguments, **traits)


def _pseudo_values(data, **arguments):
    values = jaxsurv.pseudo_values(data, **arguments)
    return pd.DataFrame({"term": "rmst", "row": values.index, "estimate": values.iloc[:, 0]})


def _baseline_table(data, **arguments):
    table = jaxsurv.baseline_table(data, **arguments).summary()
    return table.loc[table["statistic"] == "mean", ["term", "stage", "group", "estimate"]]


def _outcome_table(data, **arguments):
    table = jaxsurv.outcome_table(data, **arguments).summary().drop(columns="outcome")
    return table[~table["term"].isin(["person_time", "rate", "number_needed_to_treat"])]


def _time_in_state(data, **arguments):
    table = jaxsurv.time_in_state(data, **arguments).summary()
    return table[table["state"] == arguments["initial"]].drop(columns="state")


def _mean(data, weight):
    return (weight * data["y"]).sum() / weight.sum()


def _infer(data, *, column, **arguments):
    given = {name: data[arguments.pop(name)].to_numpy() for name in ("weights", "cluster")}
    return jaxsurv.infer({"y": data[column].to_numpy()}, _mean, **given, **arguments)


def _pool(data, *, confounders, **arguments):
    """Three imputations, which differ in some values of a confounder."""
    column = confounders[0]
    tables = [data.assign(**{column: data[column].mask(data.index % 9 == i, 0)}) for i in range(3)]
    return jaxsurv.pool(
        jaxsurv.survival_curves(x, confounders=confounders, **arguments) for x in tables
    )


def _lin_psaty_kronmal(data, *, effect, **arguments):
    result = jaxsurv.rmst(data, **arguments)
    found = jaxsurv.lin_psaty_kronmal(result, effect=effect, exposed=0.4, unexposed=0.2)
    return found.summary().drop(columns="effect")


def _compare_models(data, *, covariates, **arguments):
    fits = [jaxsurv.relative_hazard(data, covariates=x, **arguments) for x in covariates]
    table = jaxsurv.compare_models(*fits).select_dtypes("number").reset_index(drop=True)
    return table.reset_index(names="model").melt("model", var_name="term", value_name="estimate")


def _after_relative_hazard(function, **fixed):
    def call(data, *, group=None, **arguments):
        return getattr(jaxsurv, function)(
            jaxsurv.relative_hazard(data, **arguments), group=group, **fixed
        )

    return call


def _predicted(function):
    """The predictions of a regression for its first twenty rows."""

    def call(data, *, when=None, **arguments):
        model = getattr(jaxsurv, function)(data, **arguments)
        found = model.predict(data.sort_index()[:20], **({} if when is None else {"at": when}))
        return found.assign(term="prediction")

    return call


def _long(table, keys, values, arguments):
    """A table of subjects' rows, laid out as a summary."""
    keys = {"subject": table[arguments["subject"]]} | keys
    values = values | {"died": table[arguments["event"]] != arguments["censored"]}
    return pd.concat(
        pd.DataFrame({"term": term, **keys, "estimate": x.astype(float)})
        for term, x in values.items()
    )


def _person_periods(data, **arguments):
    table = jaxsurv.person_periods(data, **arguments)
    values = {name: table[name] for name in arguments["covariates"]}
    return _long(table, {"period": table["period"]}, values, arguments)


def _histories(data, *, marker, **arguments):
    subject, visit = arguments["subject"], arguments["visit"]
    ends = [arguments[name] for name in ("time", "event", "treatment_time")]
    subjects = data[[subject, *ends]].drop_duplicates(subject)
    table = jaxsurv.histories(subjects, data[[subject, visit, marker]], **arguments)
    values = {"until": table["stop"], "on_treatment": table["treated"], marker: table[marker]}
    return _long(table, {"time": table["start"]}, values, arguments)


EVENT = {"event": "DEAD", "cause": 1, "censored": 0}
DEATH = {"time": "TIME", **EVENT}
CAUSES = {"time": "TIME", "event": "CAUSE", "censored": 0}
CAUSE = CAUSES | {"cause": 1}
BY_AGE = CAUSE | {"entry": "ENTERS", "time": "LEAVES", "index_age": 55, "tau": 75}
ARMS = {"exposure": "ARM", "reference": 0, "confounders": "X0 + C(SITE)"}
COMPARED = {"difference": True, "reference": 0}
TERMS = {"covariates": "X0 + X1"}
BOUNDS = ARMS | {"tau": 5, "lambdas": [1.5], "variance": "influence"}
REGISTRY = DEATH | {
    "life_table": "slovenia",
    "age": "AGE",
    "date": "DATE",
    "match": {"sex": "SEX"},
    "time_unit": "years",
}
YEARLY = REGISTRY | {"covariates": "AGE + elapsed"}
CURVES = DEATH | ARMS | {"at": [1, 5]}
RMST_METHODS = (
    "ipw_km ipw_cox pooled_logistic g_computation doubly_robust pseudo ipcw flexible_parametric"
)

# Net and relative survival are ratios to a population's, and can rightly exceed 1.
CASES = {
    **{
        f"rmst {method}": case(
            "rmst", DEATH | ARMS | {"tau": 5, "method": method}, durations="rmst|difference"
        )
        for method in RMST_METHODS.split()
    },
    "survival_curves": case("survival_curves", CURVES | {"band": True}, probabilities="survival"),
    "cumulative_incidence": case(
        "cumulative_incidence", CAUSES | ARMS | {"at": [1, 5]}, probabilities="incidence"
    ),
    "rmtl": case("rmtl", CAUSES | ARMS | {"tau": 5}, durations="rmtl|difference"),
    **{
        f"rmtl {method}": case(
            "rmtl",
            CAUSES | ARMS | {"tau": 5, "method": method},
            durations="rmtl|difference",
            examples=2,
        )
        for method in ("g_computation", "doubly_robust")
    },
    "hazard_ratio": case("hazard_ratio", DEATH | ARMS | {"balancing": "entropy"}),
    "logrank": case("logrank", DEATH | ARMS | {"strata": "SITE", "rho": 1}, limits=False),
    "gray_test": case("gray_test", CAUSE | ARMS, limits=False),
    "survival_quantiles": case(
        "survival_quantiles", DEATH | ARMS | {"probabilities": 0.3}, durations=".*", examples=2
    ),
    "incidence_quantiles": case(
        "incidence_quantiles", CAUSE | ARMS | {"probabilities": 0.15}, durations=".*", examples=2
    ),
    "outcome_table": case(
        _outcome_table,
        DEATH | ARMS | {"tau": 5},
        durations="rmst_difference",
        probabilities="risk",
        examples=2,
    ),
    "robustness": case(
        "robustness", DEATH | ARMS | {"tau": 5, "usual": False}, durations=".*", examples=2
    ),
    "baseline_table": case(_baseline_table, ARMS, limits=False),
    "lifetime_risk": case("lifetime_risk", BY_AGE | ARMS, probabilities="lifetime_risk"),
    "rmst_sensitivity": case("rmst_sensitivity", DEATH | BOUNDS, durations="lower|upper"),
    "rmtl_sensitivity": case("rmtl_sensitivity", CAUSE | BOUNDS, durations="lower|upper"),
    "dose_response": case(
        "dose_response",
        DEATH
        | {"exposure": "DOSE", "confounders": "X0", "powers": [1, 2], "variance": "influence"},
        examples=2,
    ),
    "effect_modification": case(
        "effect_modification",
        DEATH | ARMS | {"tau": 5, "modifiers": "X0"},
        durations=".*",
        examples=2,
    ),
    "time_in_state": case(
        _time_in_state,
        ARMS
        | {"subject": "ID", "entry": "START", "time": "STOP", "event": "DEAD", "censored": 0}
        | {"initial": "well", "tau": 5},
        table=stays,
        durations=".*",
        examples=2,
    ),
    "concordance": case("concordance", DEATH | {"score": "X0"}, probabilities=".*", examples=2),
    "brier_score": case(
        "brier_score",
        CAUSE | {"risk": "RISK", "at": 5},
        table=predictions,
        probabilities=".*",
        examples=2,
    ),
    "cox": case("cox", DEATH | TERMS | {"strata": "SITE", "weights": "WEIGHT", "cluster": "ID"}),
    "cox predictions": case(
        _predicted("cox"),
        DEATH | TERMS | {"when": [1, 5]},
        probabilities="prediction",
        times={"when"},
    ),
    "fine_gray": case("fine_gray", CAUSE | TERMS),
    "rmst_regression": case("rmst_regression", DEATH | TERMS | {"tau": 5}, durations=".*"),
    "rmtl_regression": case(
        "rmtl_regression",
        CAUSE | TERMS | {"tau": 5, "method": "ipcw", "censoring_strata": "SITE"},
        durations=".*",
    ),
    **{
        f"lifetime_risk_regression {method}": case(
            "lifetime_risk_regression", BY_AGE | TERMS | {"method": method}
        )
        for method in ("weighted_pseudo", "fine_gray", "flexible")
    },
    "lifetime_risk_regression predictions": case(
        _predicted("lifetime_risk_regression"), BY_AGE | TERMS, probabilities="prediction"
    ),
    "pseudo_values": case(
        _pseudo_values, DEATH | {"tau": 5, "strata": "SITE"}, durations="rmst", limits=False
    ),
    "lin_psaty_kronmal": case(
        _lin_psaty_kronmal,
        DEATH | ARMS | {"tau": 5, "method": "pseudo", "effect": 0.5},
        durations=".*",
        times={"tau", "effect"},
    ),
    **{
        f"net_survival {method}": case(
            "net_survival",
            REGISTRY | {"at": [1, 5], "group": "ARM", "method": method} | COMPARED | more,
        )
        for method, more in {
            "pohar_perme": {},
            "pseudo": {},
            "pseudo_life_table": {"width": 1},
            "ederer1": {},
            "ederer2": {},
        }.items()
    },
    "crude_mortality": case(
        "crude_mortality", REGISTRY | {"at": [1, 5]}, probabilities="disease|other_causes"
    ),
    "net_survival in a period": case(
        "net_survival",
        REGISTRY | {"at": [2, 4], "period": (1998, 2005), "conditional_on": 1},
        times={"at", "conditional_on"},
    ),
    "mortality_ratio": case("mortality_ratio", REGISTRY | {"group": "ARM", "tau": 5}),
    "life_lost": case("life_lost", REGISTRY | {"tau": 5}, durations=".*"),
    "flexible_parametric": case(
        _predicted("flexible_parametric"),
        DEATH | TERMS | {"knots": 3, "when": [1, 5]},
        probabilities="prediction",
        times={"when"},
    ),
    "net_logrank": case(
        "net_logrank", REGISTRY | {"group": "ARM", "strata": "SITE", "tau": 5}, limits=False
    ),
    **{
        f"excess_hazard {method}": case(
            "excess_hazard", REGISTRY | TERMS | {"breaks": [1, 5], "method": method}
        )
        for method in ("piecewise", "em")
    },
    "net_survival_regression": case("net_survival_regression", REGISTRY | TERMS | {"at": 3}),
    "relative_hazard": case("relative_hazard", YEARLY),
    "compare_models": case(
        _compare_models, YEARLY | {"covariates": ["AGE", "AGE + elapsed"]}, limits=False
    ),
    **{
        f"relative_survival {method}": case(
            _after_relative_hazard("relative_survival", at=[1, 5], method=method),
            YEARLY,
            own_clock=True,
        )
        for method in ("model", "nonparametric")
    },
    "selection_sensitivity": case(
        _after_relative_hazard("selection_sensitivity", psi=[1.05], delta=[0.5], at=[70]),
        YEARLY,
        own_clock=True,
    ),
    "g_formula": case(
        "g_formula",
        EVENT
        | {
            "subject": "ID",
            "period": "PERIOD",
            "covariates": {
                "MARKER": ("normal", "lag(MARKER) + lag(DRUG)"),
                "DRUG": ("binary", "MARKER + lag(DRUG)"),
            },
            "outcome": "MARKER + DRUG",
            "strategies": {"always": {"DRUG": 1}},
            "tau": 3,
            "simulated": 600,
            "variance": "influence",
        },
        table=periods,
        probabilities="survival|risk|intervened",
        times=set(),
        own_clock=True,
        examples=1,
    ),
    "marginal_structural": case(
        "marginal_structural",
        EVENT
        | {
            "subject": "ID",
            "period": "PERIOD",
            "treatment": "DRUG",
            "confounders": "MARKER + lag(DRUG)",
            "strategies": {"always": {"DRUG": 1}},
            "before_start": "zero",
            "tau": 3,
        },
        table=periods,
        probabilities="survival|risk",
        times=set(),
        own_clock=True,
        examples=2,
    ),
    "effect_on_treated": case(
        "effect_on_treated",
        EVENT
        | {
            "subject": "ID",
            "entry": "START",
            "time": "STOP",
            "treatment": "TREATED",
            "date": "LISTED",
            "covariates": "X0",
            "spacing": 20,
            "tau": 20,
            "stop": 20,
        },
        table=waiting_list,
        durations="rmst_.*|difference|total_gain",
        probabilities="survival_(un)?treated",
        examples=2,
    ),
    "person_periods": case(
        _person_periods,
        {
            "subject": "ID",
            "visit": "VISIT",
            "time": "TIME",
            "event": "DEAD",
            "censored": 0,
            "covariates": {"MARKER": "continuous", "DRUG": "discrete"},
            "width": 0.5,
        },
        table=visits,
        reserved=("period",),
        limits=False,
    ),
    "histories": case(
        _histories,
        {
            "subject": "ID",
            "visit": "VISIT",
            "time": "TIME",
            "event": "DEAD",
            "censored": 0,
            "treatment_time": "OFFER",
            "marker": "MARKER",
        },
        table=offers,
        durations="until",
        reserved=("start", "stop", "treated"),
        limits=False,
    ),
    "pool": case(_pool, CURVES | {"confounders": ["X0", "X1"]}, probabilities="survival"),
    "infer": case(_infer, {"column": "TIME", "weights": "WEIGHT", "cluster": "ID"}, durations=".*"),
}
