"""Cumulative incidence, time lost and lifetime risk under competing risks."""

from functools import partial
from typing import Unpack, cast

import numpy as np
import pandas as pd

from jaxsurv.analysis.contrasts.comparison import WeightingOptions, comparison, curve_times
from jaxsurv.analysis.contrasts.figures import difference_forest, incidence_plots
from jaxsurv.analysis.contrasts.methods import (
    INCIDENCE_CAPABILITIES,
    LearnedIncidenceOptions,
    MethodOptions,
    Methods,
    Setup,
)
from jaxsurv.analysis.contrasts.several import by_methods
from jaxsurv.analysis.contrasts.study import Comparison
from jaxsurv.analysis.pipeline.calling import analysis, capable_of
from jaxsurv.analysis.pipeline.curves import note_impossible_curve
from jaxsurv.analysis.pipeline.rows import (
    Horizon,
)
from jaxsurv.analysis.pipeline.summary import replicate_table, summarise
from jaxsurv.arguments import Column, Columns, Numbers, Terms
from jaxsurv.data.formulas.formula import formula
from jaxsurv.data.times import one_time, requested_times
from jaxsurv.errors import plain
from jaxsurv.estimators.nuisance.cohort import Target
from jaxsurv.results.result import Result
from jaxsurv.results.scales import IDENTITY, RISK

_SUBJECTS = {
    "incidence": "Cumulative incidence of {cause}",
    "rmtl": "Restricted mean time lost to {cause} up to {horizon}",
    "lifetime_risk": "Risk of {cause} from age {origin:g} to {ages}",
}


@analysis
@capable_of(INCIDENCE_CAPABILITIES)
def cumulative_incidence(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    exposure: Columns | None = None,
    confounders: Terms | None = None,
    at: Numbers | None = None,
    band: bool = False,
    method: Methods = "aalen_johansen",
    **options: Unpack[LearnedIncidenceOptions],
) -> Result:
    """The cumulative incidence of each cause, by group, adjusted for confounders.

    The column `event` holds the causes, as numbers or labels; 0, or `censored`, is censoring. The
    other arguments are those of `survival_curves`.

    Args:
        method: how to adjust. By weighting: "aalen_johansen". By a Cox model of each cause:
            "g_computation". By both: "doubly_robust". A list, or "all", compares them.

    Returns:
        The terms `incidence`, `difference` and `ratio`, by `group`, `cause` and `time`. If `cause`
        is given the summary has that one alone, and the diagnostic "causes" has them all.

    Example:
        >>> mgus = jaxsurv.load_dataset("mgus2")
        >>> call = dict(time="time", event="cause", cause=1)
        >>> result = jaxsurv.cumulative_incidence(mgus, **call, at=[120, 240])
        >>> result.summary()[["time", "estimate"]].round(3)
            time  estimate
        0  120.0     0.064
        1  240.0     0.100

    Command:
        jaxsurv cumulative-incidence mgus2.csv --time time --event cause --exposure male
            --at 120
    """
    study = comparison(
        data,
        options,
        time=time,
        event=event,
        exposure=exposure,
        confounders=confounders,
        horizon=curve_times(at),
        coding="each_cause",
        method=method,
        formulas=[formula("outcome_covariates", options.get("outcome_covariates"))],
    )
    return _analyse(study, "incidence", method, options, band=band)


@analysis
@capable_of(INCIDENCE_CAPABILITIES)
def rmtl(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    tau: Numbers,
    exposure: Columns | None = None,
    confounders: Terms | None = None,
    method: Methods = "aalen_johansen",
    **options: Unpack[LearnedIncidenceOptions],
) -> Result:
    """Restricted mean time lost to each cause: the area under its cumulative incidence up to `tau`.

    The arguments and the result are as in `cumulative_incidence`, with the term `rmtl`.

    Example:
        >>> mgus = jaxsurv.load_dataset("mgus2")
        >>> call = dict(time="time", event="cause", cause=1)
        >>> result = jaxsurv.rmtl(mgus, **call, exposure="male", confounders="age", tau=240)
        >>> result.summary()[["term", "group", "estimate"]].round(1)
                 term  group  estimate
        0        rmtl      0      16.0
        1        rmtl      1      12.8
        2  difference      1      -3.1
        3       ratio      1       0.8

    Command:
        jaxsurv rmtl mgus2.csv --time time --event cause --cause 1 --exposure male
            --confounders age --tau 240
    """
    times = requested_times(tau, "tau")
    study = comparison(
        data,
        options,
        time=time,
        event=event,
        exposure=exposure,
        confounders=confounders,
        horizon=Horizon("tau", times),
        coding="each_cause",
        method=method,
        formulas=[formula("outcome_covariates", options.get("outcome_covariates"))],
    )
    return _analyse(study, "rmtl", method, options)


@analysis
def lifetime_risk(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    index_age: float,
    tau: Numbers,
    exposure: Columns | None = None,
    confounders: Terms | None = None,
    **options: Unpack[WeightingOptions],
) -> Result:
    """The risk of each cause by age `tau`, for someone free of all of them at `index_age`.

    `time` is the age at exit and `entry` the age at entry; without `entry`, everyone is followed
    from `index_age`. Rows that end by then, or begin at `tau` or later, are counted and left out.
    Otherwise this is `cumulative_incidence`, with the term `lifetime_risk`.

    Args:
        index_age: the age from which the risk counts.
        tau: the age up to which it counts, or several.

    Example:
        >>> mgus = jaxsurv.load_dataset("mgus2").eval("exit = age + time / 12").query("age >= 60")
        >>> call = dict(entry="age", time="exit", event="cause", cause=1, index_age=65, tau=85)
        >>> result = jaxsurv.lifetime_risk(mgus, **call)
        >>> result.summary()[["term", "estimate"]].round(3)
                    term  estimate
        0  lifetime_risk     0.122

    Command:
        jaxsurv lifetime-risk cohort.csv --entry entry --time exit --event cause --cause 1
            --index-age 60 --tau 90 --exposure male
    """
    origin, times = one_time(index_age, "index_age", zero=True), requested_times(tau, "tau")
    study = comparison(
        data,
        options,
        time=time,
        event=event,
        exposure=exposure,
        confounders=confounders,
        horizon=Horizon("tau", times),
        coding="each_cause",
        index_age=origin,
        method="aalen_johansen",
    )
    return _analyse(study, "lifetime_risk", "aalen_johansen", options, origin)


def _analyse(
    study: Comparison,
    term: str,
    method: Methods,
    options: WeightingOptions,
    origin: float = 0,
    band: bool = False,
) -> Result:
    ages, chosen = ", ".join(f"{t:g}" for t in study.at), study.settings.cause is not None
    subject = _SUBJECTS[term].format(
        cause=f"cause {plain(study.causes[0])}" if chosen else "each cause",
        horizon=study.settings.duration(ages, study.time_name),
        origin=origin,
        ages=ages,
    )
    subject += study.by
    analyse = partial(_one_method, study, term, subject, origin, band)
    what = "time lost" if term == "rmtl" else term.replace("_", " ")
    forest = partial(difference_forest, study, what, term == "rmtl")
    target: Target = "rmst" if term == "rmtl" else "survival"
    return by_methods(study, method, cast(MethodOptions, options), target, analyse, subject, forest)


def _one_method(
    study: Comparison,
    term: str,
    subject: str,
    origin: float,
    band: bool,
    setup: Setup,
) -> Result:
    groups, causes = study.groups, study.causes
    fitted = setup.fitted(study, area=term == "rmtl")
    scale = IDENTITY if term == "rmtl" else RISK
    positions = [study.positions * len(causes) + code for code in range(len(causes))]
    by_cause = [
        groups.rows(term, own, scale=scale, cause=cause, time=study.at)
        for own, cause in zip(positions, causes, strict=True)
    ]
    every = [rows for alike in zip(*by_cause, strict=True) for rows in alike]
    chosen = every if study.settings.cause is None else by_cause[0]
    table = summarise(fitted, every, band=band)
    shown = table if chosen is every else table[table["cause"] == causes[0]].reset_index(drop=True)

    values = fitted.output.value[: len(study.at)]
    if term == "rmtl":  # the mean of the curve between one horizon and the next
        values = np.diff(values, axis=0, prepend=0) / np.diff(study.at, prepend=0)[:, None, None]
    doubt = note_impossible_curve(
        1 - values,
        f"One less the incidence of `method={setup.name!r}`",
        "That of `method='aalen_johansen'` cannot.",
    )
    tables, plots = study.weight_diagnostics(fitted.output.details)
    curves, drawn = incidence_plots(study, fitted.output.details, term, origin, shown)
    source = setup.method.source
    return Result(
        shown,
        f"{subject}, by {setup.phrase(study)}.",
        f"{study.sentence()} {fitted.note}{doubt}",
        source.replace("chapter 4", "section 5.2") if term == "lifetime_risk" else source,
        {
            **study.diagnostics(),
            "causes": table,
            "curves": curves,
            **tables,
            **study.censoring_diagnostics(setup.censoring),
            **fitted.diagnostics,
            **replicate_table(fitted, chosen),
        },
        {**drawn, **plots},
        _hypotheses=[
            each
            for own, cause in list(zip(positions, causes, strict=True))[
                : None if chosen is every else 1
            ]
            for each in study.hypotheses(fitted, own, cause=cause)
        ],
    )
