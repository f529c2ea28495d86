"""Standardised mortality ratios, and life lost against the population."""

from functools import partial
from typing import Unpack, cast

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv.analysis.pipeline.calling import analysis
from jaxsurv.analysis.pipeline.censoring import suspects
from jaxsurv.analysis.pipeline.fitting import evaluate
from jaxsurv.analysis.pipeline.refitting import fit
from jaxsurv.analysis.pipeline.registry import (
    LifeTableOptions,
    NetOptions,
    TableSource,
    registry,
)
from jaxsurv.analysis.pipeline.rows import Horizon
from jaxsurv.analysis.pipeline.summary import Rows, replicate_table, summarise
from jaxsurv.analysis.population.potential import (
    follows_the_calendar,
    has_earlier_deaths,
    potential_follow_up,
)
from jaxsurv.analysis.population.tables import at_risk, tabulating
from jaxsurv.arguments import Column, Columns, Label, Numbers
from jaxsurv.core.life_table import Population
from jaxsurv.data.times import one_time, requested_times
from jaxsurv.errors import InputError, holding_warnings
from jaxsurv.estimators.nuisance.cohort import cohort
from jaxsurv.estimators.population.life_lost import (
    LifeLost,
    Lifetimes,
    MortalityRatio,
    PersonTime,
    expected_lifetime,
)
from jaxsurv.results.plots.forest import ForestPlot
from jaxsurv.results.result import Result
from jaxsurv.results.scales import LOG

_EDERER = "Expected survival is by the Ederer I method."
_HAKULINEN = (
    "Expected survival is by Hakulinen's method, so at each time both curves describe those who could "
    "be followed then."
)


@analysis
@tabulating(None)
def mortality_ratio(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    life_table: TableSource,
    age: Column,
    group: Column | None = None,
    tau: float | None = None,
    by: Columns | None = None,
    **options: Unpack[LifeTableOptions],
) -> Result:
    """The standardised mortality ratio: observed deaths over those that the life table expects.

    Without `weights` or `cluster`, the variance is "classic", with exact Poisson limits and tests.

    Args:
        data, time, event, life_table, age, by: as in `net_survival`.
        group: a column whose levels are analysed apart.
        tau: count only the follow-up before this time.

    Returns:
        The terms `smr` and `excess_rate`, in deaths for each 1,000 person-years, by `group`. The
        diagnostic "deaths" has the observed and expected ones, and the person-years.

    Example:
        >>> patients = jaxsurv.load_dataset("infarction")
        >>> call = dict(time="time", event="dead", time_unit="days", age="age", date="date")
        >>> result = jaxsurv.mortality_ratio(patients, **call, life_table="slovenia")
        >>> result.summary()[["term", "estimate"]].round(2)
                  term  estimate
        0          smr      1.80
        1  excess_rate     31.87

    Command:
        jaxsurv mortality-ratio infarction.csv --time time --event dead --time-unit days
            --life-table slovenia --age age --date date --group sex
    """
    counted = not options.keys() & {"weights", "cluster"}
    study = registry(
        data,
        options,
        time=time,
        event=event,
        life_table=life_table,
        age=age,
        group=group,
        horizon=None if tau is None else Horizon("tau", np.array([one_time(tau, "tau")]), False),
        variance="classic" if counted else "influence",
        pieces="spells",
    )
    groups, settings, pad = study.groups, study.settings, study.sample.pad
    (exits, events, lines), entries, end = (
        study.padded(),
        study.entered(),
        min([np.inf, *study.merged_at]),
    )
    span = np.stack([0 * exits if entries is None else entries, exits]).clip(0, end)
    accrued = np.diff(evaluate(Population.cumulative_hazard, lines, span), axis=0)[0]
    parts = [events * (exits <= end), accrued, (span[1] - span[0]) / study.year / 1000]
    arrays = PersonTime(
        pad(groups.codes)[:, None] == np.arange(len(groups)), np.column_stack(parts)
    )
    fitted = fit(MortalityRatio(), arrays, study.sample, settings, strata=groups.codes)
    names = {"group": groups.levels.values} if group else {}
    codes = np.arange(len(groups))
    blocks = [
        Rows({"term": "smr", **names}, codes, scale=LOG, tested=True),
        Rows({"term": "excess_rate", **names}, len(groups) + codes, tested=True),
    ]
    table, note = summarise(fitted, blocks), fitted.note
    deaths, expected, years = fitted.output.details["totals"].astype(float)
    if counted and settings.variance == "classic":
        low, high, p_value = _poisson(deaths.round(), expected, settings.level)
        for name, count in {"conf_low": low, "conf_high": high}.items():
            table[name] = np.append(count / expected, (count - expected) / years)
        table["p_value"], note = (
            np.tile(p_value, 2),
            f"Exact {100 * settings.level:g}% Poisson intervals.",
        )
    totals = {**names, "observed": deaths, "expected": expected, "person_years": 1000 * years}
    until = "" if tau is None else f" up to {settings.duration(f'{tau:g}', time)}"
    title = f"Standardised mortality ratio, with {100 * settings.level:g}% confidence intervals"
    forest = ForestPlot(
        table[: len(groups)], groups.labels, title, "Observed over expected deaths", log_axis=True
    )
    return Result(
        table,
        f"Standardised mortality ratio and excess deaths in 1,000 person-years{until}"
        f"{f' by {group}' if group else ''}{study.against}.",
        f"{study.sentence(study.event * (study.time <= end))} {note}",
        "Breslow and Day (1987); Garwood (1936)",
        {
            **study.diagnostics(),
            "deaths": pd.DataFrame(totals),
            **fitted.diagnostics,
            **replicate_table(fitted, blocks),
        },
        {"forest": forest},
    )


def _poisson(count: np.ndarray, expected: np.ndarray, level: float) -> tuple[np.ndarray, ...]:
    """Exact confidence limits for the mean of each `count`, and twice the smaller tail under `expected`."""
    some, tail = np.maximum(count, 1), (1 - level) / 2
    low, high = special.gammaincinv(some, tail) * (count > 0), special.gammainccinv(count + 1, tail)
    upper = np.where(count > 0, special.gammainc(some, expected), 1)
    return low, high, np.minimum(2 * np.minimum(upper, special.gammaincc(count + 1, expected)), 1)


@analysis
@tabulating("tau")
def life_lost(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    life_table: TableSource,
    age: Column,
    tau: Numbers,
    group: Column | None = None,
    reference: Label = None,
    by: Columns | None = None,
    **options: Unpack[NetOptions],
) -> Result:
    """The life lost up to `tau`: the restricted mean that the life table expects, less the observed one.

    Where a closing date, a `period` or delayed entry keeps some patients from being followed throughout,
    the expected curve follows the same calendar as the observed one (Hakulinen 1982).
    For the loss over a whole lifetime, see `flexible_parametric`.

    Args:
        data, time, event, life_table, age, group, reference, by: as in `net_survival`.
        tau: the horizon, or several.

    Returns:
        The terms `life_lost`, `difference`, `rmst_expected` and `rmst_observed`, in the unit of
        `time`, by `group` and `time`.

    Example:
        >>> patients = jaxsurv.load_dataset("infarction")
        >>> call = dict(time="time", event="dead", time_unit="days", age="age", date="date")
        >>> result = jaxsurv.life_lost(patients, **call, life_table="slovenia", tau=1826)
        >>> result.summary()[["term", "estimate"]].round(0)
                    term  estimate
        0      life_lost     175.0
        1  rmst_expected    1664.0
        2  rmst_observed    1489.0

    Command:
        jaxsurv life-lost infarction.csv --time time --event dead --time-unit days
            --life-table slovenia --age age --date date --group sex --tau 1826
    """
    horizon = Horizon("tau", requested_times(tau, "tau"))
    read = partial(
        registry,
        data,
        time=time,
        event=event,
        life_table=life_table,
        age=age,
        group=group,
        reference=reference,
    )
    study = patients = read(options, horizon=horizon)
    if study.period is not None:  # those who died before it count towards the expected curve
        whole = cast(NetOptions, {**options, "period": None, "hybrid_from": None})
        with holding_warnings():
            patients = read(
                whole, horizon=horizon._replace(binding=False), columns={"period": study.date}
            )
        patients = patients if has_earlier_deaths(study, patients) else study
    groups, settings, pad, at = study.groups, study.settings, study.sample.pad, study.at
    if settings.variance == "classic":
        raise InputError("Life lost has no classic variance formula. Use `variance='influence'`.")
    censoring, (exits, events, lines) = study.censoring(groups), study.padded()
    arrays = cohort(
        exits,
        events,
        pad(groups.codes),
        at=study.padded_at,
        groups=len(groups),
        entry=study.entered(),
        rows=censoring.if_asked(),
        padding=study.sample.padding,
    )
    arrays = arrays._replace(unit=np.asarray(study.sample.weight.min()))
    potential = (
        potential_follow_up(study, patients) if follows_the_calendar(study, censoring) else None
    )
    expected = None if potential else evaluate(expected_lifetime, lines, study.padded_at)
    check = censoring.curve_check({} if potential else study.suspects(), groups, area=True)
    fitted = fit(
        LifeLost(settings.models_censoring),
        Lifetimes(arrays, expected, pad(study.from_start), {}, potential),
        patients.sample,
        settings,
        explain=censoring.explanations,
        strata=patients.groups.codes,
    )
    check(fitted)
    position = np.arange(len(fitted.value)).reshape(3, -1, len(groups))[:, : len(at)]
    blocks = groups.rows("life_lost", position[0], ratio=False, time=at)
    for term, own in zip(("rmst_expected", "rmst_observed"), position[1:], strict=True):
        blocks += groups.rows(term, own, time=at)[: len(groups)]
    table = summarise(fitted, blocks)
    last = table[(table["term"] == "life_lost") & (table["time"] == at[-1])]
    horizons = settings.duration(", ".join(f"{t:g}" for t in at), time)
    until = settings.duration(f"{at[-1]:g}", time)
    title = f"Life lost up to {until}, with {100 * settings.level:g}% confidence intervals"
    return Result(
        table,
        f"Life lost up to {horizons}{f' by {group}' if group else ''}{study.against}{censoring.phrase}.",
        f"{study.sentence()} {_HAKULINEN if potential else _EDERER} {fitted.note}",
        "Andersen (2017)" + "; Hakulinen (1982)" * bool(potential),
        {
            **study.diagnostics(),
            "at_risk": partial(at_risk, study),
            **censoring.diagnostics(suspects(None, groups) | study.suspects()),
            **fitted.diagnostics,
            **replicate_table(fitted, blocks),
        },
        {"forest": ForestPlot(last, groups.labels, title, f"Life lost ({settings.time_unit})")},
    )
