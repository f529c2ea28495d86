"""Cumulative incidence, time lost and lifetime risk under competing risks."""

from collections.abc import Mapping
from typing import Unpack

import numpy as np
import pandas as pd

from jaxsurv.analysis.contrasts.comparison import (
    Comparison,
    WeightingOptions,
    comparison,
    curve_times,
)
from jaxsurv.analysis.pipeline.calling import analysis
from jaxsurv.analysis.pipeline.censoring import suspects
from jaxsurv.analysis.pipeline.fitting import fit
from jaxsurv.analysis.pipeline.rows import (
    Horizon,
)
from jaxsurv.analysis.pipeline.summary import replicate_table, summarise
from jaxsurv.arguments import Column, Numbers, Terms
from jaxsurv.data.times import one_time, requested_times
from jaxsurv.errors import plain
from jaxsurv.estimators.contrasts.aalen_johansen import AalenJohansen
from jaxsurv.results.plots.competing import StackedPlot
from jaxsurv.results.plots.curves import AtRisk, CurvePlot
from jaxsurv.results.result import Plot, Result
from jaxsurv.results.scales import IDENTITY, RISK

_SUBJECTS = {
    "incidence": "Cumulative incidence of {cause}",
    "rmtl": "Restricted mean time lost to {cause} up to {horizon}",
    "lifetime_risk": "Risk of {cause} from age {origin:g} to {ages}",
}


@analysis
def cumulative_incidence(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    exposure: Column | None = None,
    confounders: Terms | None = None,
    at: Numbers | None = None,
    band: bool = False,
    **options: Unpack[WeightingOptions],
) -> Result:
    """The Aalen-Johansen cumulative incidence of each cause, by group, weighted for confounders.

    The column `event` holds the causes, as numbers or labels; 0, or `censored`, is censoring. The
    other arguments are those of `survival_curves`.

    Returns:
        The terms `incidence`, `difference` and `ratio`, by `group`, `cause` and `time`. If `cause`
        is given the summary has that one alone, and the diagnostic "causes" has them all.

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
    )
    return _result(study, "incidence", 0, band)


@analysis
def rmtl(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    tau: Numbers,
    exposure: Column | None = None,
    confounders: Terms | None = None,
    **options: Unpack[WeightingOptions],
) -> Result:
    """Restricted mean time lost to each cause: the area under its cumulative incidence up to `tau`.

    The arguments and the result are as in `cumulative_incidence`, with the term `rmtl`.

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
    )
    return _result(study, "rmtl", 0, False)


@analysis
def lifetime_risk(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    index_age: float,
    tau: Numbers,
    exposure: Column | None = None,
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
    )
    return _result(study, "lifetime_risk", origin, False)


def _result(study: Comparison, term: str, origin: float, band: bool) -> Result:
    groups, sample, causes = study.groups, study.sample, study.causes
    estimator = AalenJohansen("rmtl" if term == "rmtl" else "incidence", study.weighting)
    loss = study.loss_for_weights()
    explain = study.explanations | loss.explanations
    check = loss.curve_check(suspects(study.confounders), groups, area=term == "rmtl")
    fitted = fit(
        estimator,
        study.cohort(loss.if_asked()),
        sample,
        study.settings,
        explain=explain,
        strata=groups.codes,
    )
    check(fitted)
    scale = IDENTITY if term == "rmtl" else RISK
    by_cause = [
        groups.rows(
            term, study.positions * len(causes) + code, scale=scale, cause=name, time=study.at
        )
        for code, name in enumerate(causes)
    ]
    every = [rows for alike in zip(*by_cause, strict=True) for rows in alike]
    chosen = every if study.settings.cause is None else by_cause[0]
    table = summarise(fitted, every, band=band)
    shown = table if chosen is every else table[table["cause"] == causes[0]].reset_index(drop=True)

    tables, plots = study.weight_diagnostics(fitted)
    ages = ", ".join(f"{t:g}" for t in study.at)
    subject = _SUBJECTS[term].format(
        cause="each cause" if chosen is every else f"cause {plain(causes[0])}",
        horizon=study.settings.duration(ages, study.time_name),
        origin=origin,
        ages=ages,
    )
    curves, drawn = _curves(study, fitted.output.details, term, origin)
    return Result(
        shown,
        f"{subject}{study.by}, by the Aalen-Johansen estimator, {study.adjustment()}{loss.phrase}.",
        f"{study.sentence()} {fitted.note}",
        "Aalen and Johansen (1978); Conner (2021), "
        + ("section 5.2" if term == "lifetime_risk" else "chapter 4"),
        {
            **study.diagnostics(),
            "causes": table,
            "curves": curves,
            **tables,
            **study.loss_diagnostics(loss),
            **fitted.diagnostics,
            **replicate_table(fitted, chosen),
        },
        {**drawn, **plots},
    )


def _curves(
    study: Comparison, details: Mapping[str, np.ndarray], term: str, origin: float
) -> tuple[pd.DataFrame, dict[str, Plot]]:
    groups, causes = study.groups, study.causes
    keep = np.diff(details["time"], prepend=-1) > 0
    time = np.append(origin, details["time"][keep])
    incidence = np.concatenate(
        [np.zeros((1, len(groups), len(causes))), details["incidence"][keep]]
    )
    columns = pd.MultiIndex.from_product([groups.levels.values, causes], names=["group", "cause"])
    table = pd.DataFrame(incidence.reshape(len(time), -1), pd.Index(time, name="time"), columns)

    by_age = term == "lifetime_risk"
    x_label = "Age" if by_age else study.settings.time_label(study.time_name)
    ends = np.minimum(study.ends, study.at[-1]) if by_age else study.ends
    names = [f"Cause {plain(name)}" for name in causes]
    title = (
        "Adjusted cumulative incidence"
        if details["propensity"] is not None
        else "Cumulative incidence"
    )
    at_risk, tau = (
        AtRisk(study.time, study.entry, groups.codes),
        study.at[-1] if term == "rmtl" else None,
    )
    single = CurvePlot(
        time,
        incidence[..., 0],
        groups.labels,
        ends,
        f"{title}: {names[0].lower()}",
        x_label,
        "Cumulative incidence",
        at_risk,
        tau,
    )
    return table, {
        "stacked": StackedPlot(
            time, incidence, groups.labels, names, ends, f"{title}, stacked", x_label
        ),
        "curves": single,
    }
