"""Another value for every argument of every analysis, and the columns that those values name."""

from typing import Literal, NamedTuple, get_args, get_origin

import numpy as np
import pandas as pd

import jaxsurv
from jaxsurv.analysis.pipeline import calling
from jaxsurv.estimators import network


class Change(NamedTuple):
    """A value, and the other arguments or the change of the table without which it has no meaning."""

    value: object
    needs: dict = {}  # noqa: RUF012
    table: object = None


def with_more_columns(data):
    """Each column is constant within a subject of a long table."""
    unit = data["ID"] if "PERIOD" in data or "STOP" in data or "VISIT" in data else data.index
    unit = np.asarray(unit)
    noise = np.random.default_rng(1).normal(size=(2, unit.max() + 1))[:, unit]
    data = data.assign(
        Z=noise[0],
        HALF=1 * (noise[1] > 0),
        CASE_WEIGHT=1 + unit % 3 / 2,
        COUNT=1 + (unit % 9 == 0),
        CLUSTER=unit // 3,
        PERSON=unit,
        SCORE=1 / (1 + np.exp(-noise[0] / 2)),
        ALLOWED=1 * (unit % 5 > 0),
    )
    for name in {"TIME", "LEAVES", "STOP", "OFFER", "AGE", "LISTED", "VISIT"} & set(data):
        data[f"OTHER_{name}"] = data[name] * (0.75 if name == "VISIT" else 1 + unit % 2 / 8)
    for name in {"DEAD", "CAUSE"} & set(data):
        data[f"OTHER_{name}"] = data[name] * (unit % 4 > 0)
    if "DATE" in data:
        data["OTHER_DATE"] = data["DATE"] + pd.Timedelta(days=900)
        data["LATE"] = np.where((unit % 4 == 0) & (data["TIME"] > 1), data["TIME"] / 4, 0)
    return data


def _recoded(data):
    return data.assign(
        **{
            x: data[x].mask((data[x] == 0) & (data["HALF"] == 1), 9)
            for x in ("DEAD", "CAUSE")
            if x in data
        }
    )


def _gaps(data):
    name = next(x for x in ("X0", "MARKER") if x in data)
    return data.assign(**{name: data[name].mask(data.index % 7 == 3)})


def _without_an_event(data):
    return data.assign(
        **{x: data[x].mask(data.index == 3) for x in ("DEAD", "CAUSE", "ARM") if x in data}
    )


def _split(data):
    """Two rows for each person."""
    half = data.assign(FROM=0, DEAD=0, CAUSE=0, TIME=data["TIME"] / 2)
    return pd.concat([half, data.assign(FROM=half["TIME"])], ignore_index=True)


def _dated(data):
    start = data["DATE"] if "DATE" in data else pd.Timestamp("2000-01-01")
    columns = {"TIME", "LEAVES", "ENTERS", "START", "STOP"} & set(data)
    return data.assign(DATE=start, **{x: start + pd.to_timedelta(data[x], "D") for x in columns})


def _with_causes(data):
    return data.assign(DEAD=data["DEAD"] * (1 + data["HALF"]))


def _with_other_cause(data):
    return data.assign(
        OTHER_CAUSE=data["DEAD"] * data["HALF"], DEAD=data["DEAD"] * (1 - data["HALF"])
    )


def _with_censoring(data):
    return data[(data["PERIOD"] < 2) | (data["ALLOWED"] == 1)]


def _stacked(data):
    return pd.concat([data.assign(COPY=0), data.assign(COPY=1)], ignore_index=True)


def _other_drug(data):
    return data.assign(OTHER_DRUG=1 - data["DRUG"])


def _renamed(data):
    return data.assign(PERSON=-data["ID"])


BOOTSTRAP = {"variance": "bootstrap", "replicates": 20}
CHANGES = {
    **dict.fromkeys(
        ["exposure", "group", "by", "subgroups", "strata", "survey_strata", "censoring_strata"],
        Change("HALF"),
    ),
    **dict.fromkeys(
        ["confounders", "covariates", "outcome_covariates", "censoring_covariates", "variables"],
        Change("Z"),
    ),
    **dict.fromkeys(["treatment_covariates", "post_covariates", "offset", "medians"], Change("Z")),
    **dict.fromkeys(["gamma", "grace", "start", "conditional_on", "landmark"], Change(1)),
    "rho": Change(2),
    "target_population": Change({"X0": 0.2}),
    "penalty": Change("ridge", {"penalty_strength": None}),
    "penalty_strength": Change(0.05, {"penalty": "lasso"}),
    "modifiers": Change("Z"),
    "score": Change("Z"),
    "risk": Change("SCORE"),
    "initial": Change("HALF"),
    "absorbing": Change(2),
    "utilities": Change({"well": 1, 2: 0.5}),
    "adherence": Change("intention_to_treat", {"eligible": "lag(DRUG) == 0"}),
    "names": Change(["named"]),
    "scale": Change("log"),
    "null": Change(0.5),
    "where": Change("ALLOWED == 1"),
    "administrative": Change("HALF", {"censoring_covariates": "Z"}),
    "ages": Change([60, 70]),
    "alpha": Change(0.5, {"powers": None}),
    "at": Change([2, 3]),
    "at_risk": Change("weighted"),
    "bandwidth": Change(0.4),
    "batch_size": Change(5, BOOTSTRAP),
    "brenner": Change(True, {"standardise": "icss1"}),
    "breaks": Change([2, 4]),
    "caliper": Change(0.01, {"balancing": "matching"}),
    "replacement": Change(False, {"balancing": "matching", "estimand": "att"}),
    "trim": Change(0.4),
    "alternatives": Change({"Other": {"confounders": "Z"}}),
    "early": Change(1),
    "negative_controls": Change("OTHER"),
    "outcomes": Change({"Other": ("TIME", "DEAD")}),
    "cap": Change(1.5),
    "cause": Change(0, {"censored": None}),
    "censored": Change([0, 9], table=_recoded),
    "cluster": Change("CLUSTER"),
    "counts": Change("COUNT"),
    "delta": Change([0.2]),
    "effect": Change(0.2),
    "effect_unexposed": Change(0.1),
    "eligible": Change("ALLOWED"),
    "entry": Change("LATE"),
    "entry_weights": Change(False, {"entry": "LATE"}),
    "exposed": Change(0.7),
    "folds": Change(3, {"method": "doubly_robust", "learner": network((4,), steps=5)}),
    "hybrid_from": Change(1998, {"period": (2000, 2005)}),
    "imputations": Change(3, {"missing": "impute", "imputations": 2}, _gaps),
    "index_age": Change(58),
    "interval": Change("normal", BOOTSTRAP),
    "intervals": Change(7),
    "knots": Change(3),
    "lambdas": Change([2]),
    "learner": Change(network((4,), steps=5)),
    "level": Change(0.8),
    "life_table": Change("us"),
    "match": Change({"sex": "OTHER_SEX"}, table=lambda x: x.assign(OTHER_SEX="male")),
    "missing": Change("raise", table=_without_an_event),
    "origin": Change("DATE", {"time_unit": "days"}, _dated),
    "period": Change((1999, 2006)),
    "powers": Change([1]),
    "probabilities": Change(0.2),
    "progress": Change(True, BOOTSTRAP),
    "propensity": Change("SCORE"),
    "psi": Change([1.2]),
    "reference": Change(1),
    "replicates": Change(30, BOOTSTRAP),
    "resampling": Change("bayesian", BOOTSTRAP),
    "scheduler": Change("a-scheduler-file.json", BOOTSTRAP),
    "seed": Change(1, BOOTSTRAP),
    "selection": Change(lambda age, psi: psi ** -(age / 50)),
    "sections": Change([10, 25], {"spacing": None}),
    "terms": Change("d"),
    "confounder": Change("normal", {"effect_unexposed": 0.2}),
    "term": Change("X0"),
    "ties": Change("breslow"),
    "slopes": Change(["MARKER"]),
    "shares": Change(["HALF"]),
    "baseline": Change(["HALF"]),
    "fill": Change("linear"),
    "sweeps": Change(2, {"imputations": 1}, _gaps),
    "schedule": Change([0, 0.5, 1, 2, 3], {"imputations": 1}),
    "outcome": Change("DRUG"),
    "strategies": Change({"never": {"DRUG": 0}}),
    "competing": Change("MARKER", table=_with_causes),
    "competing_event": Change("OTHER_CAUSE", {"competing": "MARKER"}, _with_other_cause),
    "imputation": Change("COPY", table=_stacked),
    "treatment": Change("OTHER_DRUG", {"strategies": {}}, _other_drug),
    "selection_age": Change(50),
    "simulated": Change(700),
    "small_sample": Change(False, {"cluster": "CLUSTER"}),
    "spacing": Change(10),
    "stabilise": Change(False, {"truncate": 0.1}),
    "standard_table": Change("us"),
    "standardise": Change("icss1"),
    "stop": Change(30),
    "subject": Change("PERSON", {"entry": "FROM"}, _split),
    "tau": Change(2),
    "time_unit": Change("months"),
    "time_varying": Change("X0"),
    "treated": Change(0, {"estimand": "att"}),
    "truncate": Change(0.1),
    "unexposed": Change(0.1),
    "variance": Change("jackknife"),
    "varying_knots": Change(3, {"time_varying": "X0"}),
    "weights": Change("CASE_WEIGHT"),
    "width": Change(0.25),
    "within": Change([50, 60]),
}
# Where an analysis needs another value than the rest.
LONG = ("g_formula", "marginal_structural", "effect_on_treated", "person_periods", "histories")
SPECIAL = {
    **{(x, "subject"): Change("PERSON", table=_renamed) for x in LONG},
    **{(x, "censoring_covariates"): Change("Z", table=_with_censoring) for x in LONG[:2]},
    **{
        (x, "reference"): Change({"HALF": 1}, {"covariates": "X0 + C(HALF)"})
        for x in ("cox", "fine_gray", "flexible_parametric", "excess_hazard")
    },
    ("baseline_table", "seed"): Change(1, {"missing": "impute", "imputations": 2}, _gaps),
    ("marginal_structural", "eligible"): Change("lag(DRUG) == 0"),
    ("time_in_state", "subject"): Change("PERSON", table=_renamed),
    ("time_in_state", "entry"): Change("STOP"),
    ("robustness", "method"): Change("ipw_cox"),
    ("dose_response", "exposure"): Change("Z"),
    ("effect_on_treated", "cause"): Change(2, {"censored": [0, 1]}, _with_causes),
    ("effect_on_treated", "eligible"): Change(
        "FIT",
        table=lambda x: x.assign(FIT=x["ALLOWED"] | x.groupby("ID")["TREATED"].transform("max")),
    ),
    ("effect_on_treated", "time"): Change(
        "LATER", table=lambda x: x.assign(LATER=x["STOP"] + x["TREATED"])
    ),
    ("effect_on_treated", "treatment"): Change(
        "SOME", table=lambda x: x.assign(SOME=x["TREATED"] * x["ALLOWED"])
    ),
    ("g_formula", "covariates"): Change({"MARKER": ("normal", "Z"), "DRUG": ("binary", "Z")}),
    ("flexible_parametric", "knots"): Change(4),
    ("flexible_parametric", "life_table"): Change(
        "us",
        {
            "life_table": "slovenia",
            "age": "AGE",
            "date": "DATE",
            "time_unit": "years",
            "match": {"sex": "SEX"},
        },
    ),
    ("pseudo_values", "replicates"): Change(30),
    # In days or months no one is followed for a year, so the model can have no term in `elapsed`.
    ("relative_hazard", "origin"): Change(
        "DATE", {"time_unit": "days", "covariates": "AGE"}, _dated
    ),
    ("relative_hazard", "time_unit"): Change("months", {"covariates": "AGE"}),
    ("histories", "censored"): Change(9),
    ("person_periods", "censored"): Change(1),
    ("person_periods", "covariates"): Change({"MARKER": "continuous"}),
    ("person_periods", "imputations"): Change(1, table=_gaps),
    ("person_periods", "seed"): Change(1, {"imputations": 1}, _gaps),
}


def change(function, name, given):
    """A `Change` of the argument `name`, in a call of `function` with the arguments `given`."""
    parameter = calling.parameters_of(getattr(jaxsurv, function))[name]
    now = given.get(name, parameter.default)
    if (function, name) in SPECIAL:
        return SPECIAL[function, name]
    if (name, given.get("method")) == ("outcome_model", "pooled_logistic"):
        return Change("pooled")
    if name in ("time", "event", "age", "date", "visit", "treatment_time"):
        return Change(f"OTHER_{now}")
    if name in CHANGES:
        return CHANGES[name]
    kind = parameter.annotation
    if bool in (kind, *get_args(kind)):
        return Change(not now)
    choices = [
        x for each in (kind, *get_args(kind)) if get_origin(each) is Literal for x in get_args(each)
    ]
    if name == "method":
        choices = list(calling.capabilities_of(getattr(jaxsurv, function)).methods) or choices
    # An argument that is None by default takes the first of its choices.
    others = [x for x in choices[now is None :] if x != now]
    assert others, f"Add another value of `{name}` to CHANGES."
    return Change(others[0])
