"""Regression of the restricted mean on covariates, and the pseudo-values behind it."""

from typing import Literal, Unpack

import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.analysis.pipeline.calling import analysis, capable_of
from jaxsurv.analysis.pipeline.censoring import censoring_plan, note_idle_ties, suspects
from jaxsurv.analysis.pipeline.coefficients import (
    LinkPredictor,
    coefficient_plot,
    coefficient_table,
)
from jaxsurv.analysis.pipeline.groups import strata_groups
from jaxsurv.analysis.pipeline.methods import Capabilities, Method
from jaxsurv.analysis.pipeline.options import (
    LandmarkOptions,
    OptionsWithCensoring,
    RowOptions,
    Shared,
    SubgroupOptions,
    SubjectOptions,
    keyword_set,
    settings,
)
from jaxsurv.analysis.pipeline.precision import check_rounding, in_float64
from jaxsurv.analysis.pipeline.refitting import fit
from jaxsurv.analysis.pipeline.rows import MAX_INFLUENCE_VALUES, Horizon, checked_rows
from jaxsurv.analysis.pipeline.terms import check_reach_of_terms
from jaxsurv.arguments import Column, Columns, Numbers, Terms, Ties
from jaxsurv.core.estimate import conclude
from jaxsurv.data.events import as_list
from jaxsurv.data.formulas.formula import required_formula
from jaxsurv.data.times import one_time, requested_times
from jaxsurv.errors import FitError, InputError, listing, plain, warn
from jaxsurv.estimators.nuisance.follow_up import FollowUp
from jaxsurv.estimators.nuisance.responses import responses
from jaxsurv.estimators.regression.mean_regression import MeanRegression, regression_data
from jaxsurv.execution.compiling import compiled
from jaxsurv.results.result import Result

_METHODS = {
    "pseudo": Method("pseudo-values", "Andersen, Hansen and Klein (2004)"),
    "ipcw": Method(
        "censoring weights",
        "Tian, Zhao and Wei (2014)",
    ),
}
_CAPABILITIES = Capabilities(_METHODS, {"entry": "This regression needs follow-up from time 0"})
Link = Literal["identity", "log", "logit"]
_EFFECTS = {"identity": "differences in", "log": "log ratios of", "logit": "log odds ratios of"}


@keyword_set
class MeanOptions(OptionsWithCensoring, total=False):
    """Arguments for a Cox model of censoring:

    ties: "efron" (default) or "breslow".
    """

    ties: Ties


class PseudoOptions(RowOptions, SubjectOptions, MeanOptions, total=False):
    """The keywords of `pseudo_values`, which has no inference."""


class RegressionOptions(MeanOptions, SubgroupOptions, LandmarkOptions, total=False):
    """Those of a regression."""


@analysis
@capable_of(_CAPABILITIES)
def rmst_regression(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    covariates: Terms,
    tau: float,
    method: str = "pseudo",
    link: Link = "identity",
    **options: Unpack[RegressionOptions],
) -> Result:
    """Regress the restricted mean survival time up to `tau` on covariates.

    Args:
        data: one row for each subject.
        time: the column of follow-up times.
        event: the column that is 1 for an event and 0 for censoring.
        covariates: a formula, or a list of columns.
        tau: the horizon.
        method: "pseudo" for pseudo-values, or "ipcw" for Tian's censoring-weighted model.
        link: "identity", "log", or "logit", which is log(RMST / (tau - RMST)).

    Returns:
        A term for each coefficient. `predict(data, kind="response")` gives each row's RMST.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> call = dict(time="rfstime", event="status")
        >>> result = jaxsurv.rmst_regression(gbsg, **call, covariates="hormon", tau=1826)
        >>> result.summary()[["term", "estimate"]].round(0)
                term  estimate
        0  Intercept    1265.0
        1     hormon     150.0

    Command:
        jaxsurv rmst-regression gbsg.csv --time rfstime --event status
            --covariates 'hormon + age + nodes' --tau 1826
    """
    return _regression(data, time, event, covariates, tau, "rmst", method, link, options)


@analysis
@capable_of(_CAPABILITIES)
def rmtl_regression(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    covariates: Terms,
    tau: float,
    method: str = "pseudo",
    link: Link = "identity",
    **options: Unpack[RegressionOptions],
) -> Result:
    """Regress the restricted mean time lost to one `cause` on covariates (Conner 2021, 4.4).

    The column `event` holds the causes, and 0 for censoring. The other arguments and the result
    are as in `rmst_regression`.

    Example:
        >>> mgus = jaxsurv.load_dataset("mgus2")
        >>> call = dict(time="time", event="cause", cause=1)
        >>> result = jaxsurv.rmtl_regression(mgus, **call, covariates="male", tau=240)
        >>> result.summary()[["term", "estimate"]].round(1)
                term  estimate
        0  Intercept      15.9
        1       male      -3.0

    Command:
        jaxsurv rmtl-regression mgus2.csv --time time --event cause --cause 1
            --covariates 'male + age' --tau 240
    """
    return _regression(data, time, event, covariates, tau, "rmtl", method, link, options)


def _regression(
    data: pd.DataFrame,
    time: str,
    event: str,
    covariates: Terms,
    tau: float,
    measure: Literal["rmst", "rmtl"],
    method: str,
    link: Link,
    options: MeanOptions,
) -> Result:
    note_idle_ties(options)
    chosen, horizon = settings(options), one_time(tau, "tau")
    model = required_formula("covariates", covariates)
    rows = checked_rows(
        data,
        chosen,
        time=time,
        event=event,
        coding="event" if measure == "rmst" else "one_cause",
        horizon=Horizon("tau", np.array([horizon])),
        formulas=[model],
    )
    sample, (merged,) = rows.sample, rows.merged_at
    what = f"time lost to cause {plain(rows.causes[0])}" if rows.causes else "survival time"
    if not np.any((rows.event == 1) & (rows.time < merged)):
        raise InputError(
            f"There is no event of interest before `tau={horizon:g}`. Choose a later horizon."
        )
    columns, censoring = rows.design("covariates"), censoring_plan(rows)
    check_reach_of_terms(rows, columns)
    explain = {
        **censoring.explanations,
        "regression": lambda solution: (
            f"The effect of {listing(columns.blame(solution.direction[1:]))} cannot be estimated: one "
            "of its levels has no events, or no rows whose outcome is known. Merge rare "
            "categories, leave the term out, or use `link='identity'`."
        ),
    }
    check = censoring.regression_check(suspects(columns))
    fitted = fit(
        MeanRegression(measure, method, link, options.get("ties", "efron")),  # type: ignore[arg-type]
        regression_data(censoring.follow_up(), sample.pad(columns.whiten()), merged),
        sample,
        chosen,
        explain=explain,
        strata=censoring.strata.codes if len(censoring.strata) > 1 else None,
    )
    table, diagnostics = coefficient_table(fitted, ["Intercept", *columns.names], columns.unwhiten)
    check(fitted)
    diagnostics |= censoring.diagnostics(suspects(columns))
    largest = fitted.output.details["factor"].max()
    if largest > max(20, 0.05 * len(sample)):
        warn(
            f"Few rows are followed up to `tau={horizon:g}`: one has a censoring weight of {largest:.0f}. "
            "An earlier horizon gives more stable estimates."
        )
    effect = f"{_EFFECTS[link]} the restricted mean {what}"
    extent = horizon if link == "logit" else 1.0
    unit = f" ({chosen.time_unit or time})" if link == "identity" else ""
    return Result(
        table,
        f"Regression on {model.text} by {_METHODS[method].phrase}: the coefficients are {effect} up to "
        f"{chosen.duration(f'{horizon:g}', time)}{censoring.phrase}.",
        f"{rows.sentence()} {fitted.note}",
        _METHODS[method].source,
        {"sample": rows.counts(), **diagnostics},
        coefficient_plot(
            table, chosen.level, effect.removeprefix("log ").capitalize() + unit, link != "identity"
        ),
        LinkPredictor(
            columns,
            rows.frame.index,
            fitted.value,
            fitted.covariance,
            chosen.level,
            link,
            extent,
            fitted.correction,
            horizon,
        ),
    )


def _pseudo(measure: str, ties: str, rows: FollowUp, weight: Array, at: Array) -> Array:
    made = responses(rows, weight, at, measure, "pseudo", ties=ties)
    return conclude(made.values, made.fits).value


@analysis
def pseudo_values(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    tau: Numbers | None = None,
    at: Numbers | None = None,
    strata: Columns | None = None,
    competing: bool = False,
    **options: Unpack[PseudoOptions],
) -> pd.DataFrame:
    """Exact leave-one-out pseudo-values of the RMST up to `tau`, or of survival `at` some times.

    Args:
        data: one row for each subject.
        time: the column of follow-up times.
        event: the column that is 1 for an event and 0 for censoring.
        tau: one horizon or several, for the RMST.
        at: one time or several, for survival.
        strata: columns within whose groups the values are computed.
        competing: give the time lost to `cause`, or its cumulative incidence, under competing risks.

    Returns:
        A DataFrame with the index of `data` and a column for each time. Rows left out are NaN,
        as are all of a `subject`'s but the last.
        With `entry`, a plain regression on them is biased; see `lifetime_risk_regression`.

    Example:
        >>> rows = pd.DataFrame({"time": [1, 2, 3, 4], "dead": [1, 0, 1, 1]})
        >>> jaxsurv.pseudo_values(rows, time="time", event="dead", tau=4).round(2)
        time  4.0
        0     1.0
        1     3.5
        2     2.5
        3     4.5

    Command:
        jaxsurv pseudo-values gbsg.csv --time rfstime --event status --tau 1826
    """
    if (tau is None) == (at is None):
        raise InputError("Give `tau` for the restricted mean, or `at` for survival, but not both.")
    for name in sorted(
        options.keys() & Shared.__annotations__.keys() - RowOptions.__annotations__.keys()
    ):
        warn(f"Pseudo-values have no standard errors, so `{name}` is not used.")
    note_idle_ties(options)
    chosen, argument = settings(options), "tau" if at is None else "at"
    times = requested_times(tau if at is None else at, argument, zero=tau is None)
    rows = checked_rows(
        data,
        chosen,
        time=time,
        event=event,
        coding="one_cause" if competing else "event",
        horizon=Horizon(argument, times, origin=None),
        columns={"strata": as_list(strata)},
    )
    sample = rows.sample
    if len(times) * len(sample) > MAX_INFLUENCE_VALUES // 8:
        raise InputError(
            f"{len(times):,} values of `{argument}` are too many for {len(sample):,} rows."
        )
    if rows.entry is not None and "censoring_covariates" in rows.formulas:
        raise InputError(
            "Pseudo-values cannot allow for both `entry` and `censoring_covariates`. See "
            "lifetime_risk_regression."
        )
    within = strata_groups(rows.frame, strata)
    rows.check_reach(within)
    compute = compiled(
        _pseudo,
        (("rmst", "survival"), ("rmtl", "incidence"))[bool(competing)][tau is None],
        options.get("ties", "efron"),
    )
    values = np.full((len(sample.used), len(times)), np.nan)
    arguments = (
        censoring_plan(rows, [within]).follow_up(),
        sample.pad(sample.weight, 0),
        rows.padded_at,
    )
    found = sample.unpad(compute(*arguments))[:, : len(times)].astype(float)
    values[sample.used] = found if sample.firsts is None else found[sample.firsts]
    if np.isnan(found).any():
        raise FitError("The censoring model did not converge. Simplify `censoring_covariates`.")
    if (exact := in_float64(chosen.precision, compute, *arguments)) is not None:
        exact = sample.unpad(exact)[:, : len(times)]
        check_rounding(
            found.mean(axis=0), exact.mean(axis=0), exact.std(axis=0) / len(exact) ** 0.5
        )
    return pd.DataFrame(values, data.index, pd.Index(times, name="time"))
