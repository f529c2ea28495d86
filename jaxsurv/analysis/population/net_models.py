"""The test of net survival, and its regression."""

from typing import Literal, Unpack

import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.calling import analysis, capable_of
from jaxsurv.analysis.pipeline.censoring import suspects
from jaxsurv.analysis.pipeline.coefficients import (
    LinkPredictor,
    coefficient_plot,
    coefficient_table,
)
from jaxsurv.analysis.pipeline.groups import (
    strata_groups,
)
from jaxsurv.analysis.pipeline.matched_sets import small_strata_as_clusters
from jaxsurv.analysis.pipeline.methods import TEST_ONLY
from jaxsurv.analysis.pipeline.options import SubgroupOptions
from jaxsurv.analysis.pipeline.refitting import fit
from jaxsurv.analysis.pipeline.registry import (
    NetOptions,
    TableSource,
    registry,
)
from jaxsurv.analysis.pipeline.rows import Horizon
from jaxsurv.analysis.pipeline.summary import wald_test
from jaxsurv.analysis.pipeline.terms import check_reach_of_terms
from jaxsurv.analysis.population.net_survival import grid_nodes
from jaxsurv.arguments import Column, Columns, Terms
from jaxsurv.data.events import as_list
from jaxsurv.data.formulas.formula import required_formula
from jaxsurv.data.times import one_time
from jaxsurv.errors import FitError, InputError, listing
from jaxsurv.estimators.population.net_pseudo import NetRegression, pseudo_data
from jaxsurv.estimators.population.net_survival import NetLogRank, net_data
from jaxsurv.results.result import Result

MAX_CELLS = 200
_NEED_INFLUENCE = {"cluster", "censoring_strata", "censoring_covariates"}
_EFFECTS = {
    "cloglog": "log ratios of the cumulative excess hazard",
    "log": "log ratios of net survival",
    "identity": "differences in net survival",
}


class NetModelOptions(NetOptions, SubgroupOptions, total=False):
    """The keywords of a test or a regression of net survival."""


@analysis
@capable_of(TEST_ONLY)
def net_logrank(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    life_table: TableSource,
    age: Column,
    group: Column,
    strata: Columns | None = None,
    tau: float | None = None,
    **options: Unpack[NetModelOptions],
) -> Result:
    """Test whether net survival is the same in two or more groups (Grafféo et al. 2016).

    Args:
        data, time, event, life_table, age: as in `net_survival`.
        group: the column of groups.
        strata: columns within which groups are compared.
        tau: where follow-up ends for the test; by default all of it is used.

    Returns:
        The term `chi_square`, with its p-value. The default variance is the test's own, "classic",
        or with `cluster` or a censoring model, "influence".
        The diagnostic "groups" has each one's surplus of deaths.

    Example:
        >>> patients = jaxsurv.load_dataset("infarction")
        >>> call = dict(time="time", event="dead", time_unit="days", age="age", date="date")
        >>> result = jaxsurv.net_logrank(patients, **call, life_table="slovenia", group="sex", tau=1826)
        >>> result.summary()[["term", "estimate"]].round(1)
                 term  estimate
        0  chi_square      17.0

    Command:
        jaxsurv net-logrank infarction.csv --time time --event dead --time-unit days
            --life-table slovenia --age age --date date --group sex
    """
    if group is None:
        raise InputError("The test needs `group`: the column of the groups to compare.")
    study = registry(
        data,
        options,
        time=time,
        event=event,
        life_table=life_table,
        age=age,
        group=group,
        columns={"strata": as_list(strata)},
        horizon=None
        if tau is None
        else Horizon("tau", np.array([one_time(tau, "tau")]), binding=False),
        variance="influence" if options.keys() & _NEED_INFLUENCE else "classic",
    )
    groups, layers = study.groups, strata_groups(study.frame, strata)
    if len(groups) * len(layers) > MAX_CELLS:
        raise InputError(
            f"`group` and `strata` form {len(groups) * len(layers):,} cells; the limit is {MAX_CELLS}."
        )
    study = small_strata_as_clusters(study, layers)
    end = np.array([min([study.time.max(), *study.merged_at])])
    censoring = study.censoring(groups, layers, horizon=end[0])
    cells = {
        "group": study.sample.pad(layers.codes * len(groups) + groups.codes),
        "groups": len(groups) * len(layers),
    }
    arrays = net_data(
        *study.padded(),
        at=end,
        nodes=grid_nodes(end),
        rows=censoring.if_asked(),
        entry=study.entered(),
        padding=study.sample.padding,
        **cells,
    )
    fitted = fit(
        NetLogRank(len(groups)),
        arrays,
        study.sample,
        study.settings,
        explain=censoring.explanations,
        strata=groups.codes,
    )
    correction, df = fitted.correction and fitted.correction.picked(slice(1, None)), len(groups) - 1
    statistic, p_value = wald_test(fitted.value[1:], fitted.covariance[1:, 1:], correction)
    if np.isnan(statistic):
        raise FitError(
            f"The groups of {group!r} cannot be compared: some never share a stratum and a risk set."
        )
    corrected = " The p-value is from Hotelling's F test, which allows for the number of clusters."
    missing = dict.fromkeys(("std_error", "conf_low", "conf_high"), np.nan)
    table = pd.DataFrame(
        [
            {
                "term": "chi_square",
                "estimate": statistic,
                **missing,
                "p_value": p_value,
            }
        ]
    )
    within = f", within strata of {', '.join(as_list(strata))}" if strata else ""
    surplus = {
        "group": groups.levels.values,
        "surplus_deaths": fitted.value,
        "std_error": np.sqrt(np.diag(fitted.covariance)),
    }
    return Result(
        table,
        f"Log-rank type test of equal net survival by "
        f"{group}{within}{study.against}, on {df} "
        f"degree{'s' * (df > 1)} of freedom.",
        f"{study.sentence()} Variance: {study.settings.variance}.{corrected * bool(correction)}",
        "Grafféo et al. (2016); Pavlič (2018), section 4.1",
        {**study.diagnostics(), "groups": pd.DataFrame(surplus), **fitted.diagnostics},
    )


@analysis
def net_survival_regression(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    life_table: TableSource,
    age: Column,
    covariates: Terms,
    at: float,
    link: Literal["cloglog", "log", "identity"] = "cloglog",
    **options: Unpack[NetModelOptions],
) -> Result:
    """Regress net survival at one time on covariates, through pseudo-values over population survival.

    Args:
        data, time, event, life_table, age: as in `net_survival`.
        covariates: a formula, or a list of columns.
        at: the time.
        link: "cloglog" for log ratios of the cumulative excess hazard, "log" or "identity".

    Returns:
        The coefficients. `predict(data)` gives net survival, or with "cloglog", 1 less that.

    Example:
        >>> patients = jaxsurv.load_dataset("infarction")
        >>> call = dict(time="time", event="dead", time_unit="days", age="age", date="date")
        >>> call |= dict(life_table="slovenia", covariates="male", at=1826)
        >>> result = jaxsurv.net_survival_regression(patients, **call)
        >>> result.summary()[["term", "estimate"]].round(2)
                term  estimate
        0  Intercept     -0.97
        1       male     -1.11

    Command:
        jaxsurv net-survival-regression infarction.csv --time time --event dead
            --time-unit days --life-table slovenia --age age --date date --covariates male
            --at 1826
    """
    model, horizon = required_formula("covariates", covariates), one_time(at, "at")
    study = registry(
        data,
        options,
        time=time,
        event=event,
        life_table=life_table,
        age=age,
        horizon=Horizon("at", np.array([horizon])),
        formulas=[model],
    )
    sample, censoring, columns = study.sample, study.censoring(), study.design("covariates")
    check_reach_of_terms(study, columns)
    late = study.entry is not None
    if late and study.settings.models_censoring:
        raise InputError(
            "With `entry` or `period`, this model cannot use a censoring model; excess_hazard needs none."
        )
    arrays = pseudo_data(
        *study.padded(),
        at=study.merged_at,
        covariates=sample.pad(columns.whiten()),
        group=sample.pad(censoring.strata.codes),
        groups=len(censoring.strata),
        unit=min(1.0, sample.weight.min()),
        rows=censoring.follow_up() if censoring.covariates or late else None,
        padding=sample.padding,
    )
    explain = {
        **censoring.explanations,
        "regression": lambda solution: (
            f"At some values of {listing(columns.blame(solution.direction[1:]))}, net survival is "
            "estimated outside what the link allows. Use `link='identity'`."
        ),
    }
    fitted = fit(
        NetRegression(link),
        arrays,
        sample,
        study.settings,
        explain=explain,
    )
    table, diagnostics = coefficient_table(fitted, ["Intercept", *columns.names], columns.unwhiten)
    terms = suspects(columns) | study.suspects()
    censoring.regression_check(terms)(fitted)
    diagnostics |= censoring.diagnostics(terms)
    level = study.settings.level
    return Result(
        table,
        f"Regression on {model.text} by pseudo-values: the coefficients are {_EFFECTS[link]} at "
        f"{study.settings.duration(f'{horizon:g}', time)}"
        f"{study.against}{censoring.phrase}.",
        f"{study.sentence()} {fitted.note}",
        "after Pavlič (2018), chapter 3",
        {**study.diagnostics(), **diagnostics},
        coefficient_plot(
            table, level, _EFFECTS[link].removeprefix("log ").capitalize(), link != "identity"
        ),
        LinkPredictor(
            columns,
            sample.frame.index,
            fitted.value,
            fitted.covariance,
            level,
            link,
            1,
            fitted.correction,
        ),
    )
