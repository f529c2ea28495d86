"""Sensitivity of a weighted difference to unmeasured confounding."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal, Unpack, cast

import numpy as np
import pandas as pd

from jaxsurv.analysis.contrasts.comparison import WeightingOptions, comparison
from jaxsurv.analysis.contrasts.study import Comparison
from jaxsurv.analysis.contrasts.weighting import Estimand
from jaxsurv.analysis.pipeline.calling import analysis, capable_of
from jaxsurv.analysis.pipeline.censoring import suspects
from jaxsurv.analysis.pipeline.fitting import Fitted, evaluate
from jaxsurv.analysis.pipeline.methods import Capabilities, Method
from jaxsurv.analysis.pipeline.options import (
    LandmarkOptions,
    OptionsWithCensoring,
    RepeatOptions,
    keyword_set,
)
from jaxsurv.analysis.pipeline.precision import working_precision
from jaxsurv.analysis.pipeline.refitting import fit
from jaxsurv.analysis.pipeline.rows import Coding, Horizon
from jaxsurv.analysis.pipeline.summary import Rows, replicate_table, summarise
from jaxsurv.arguments import Column, Label, Numbers, Propensity, Terms, Ties
from jaxsurv.core.glm import fit_logistic
from jaxsurv.data.events import one_cause
from jaxsurv.data.formulas.design import whitening
from jaxsurv.data.times import one_time
from jaxsurv.errors import InputError, counted, plain, warn
from jaxsurv.estimators.contrasts.aalen_johansen import AalenJohansen
from jaxsurv.estimators.contrasts.ipw_cox import IpwCox
from jaxsurv.estimators.contrasts.ipw_km import IpwKaplanMeier, WeightedCurves
from jaxsurv.estimators.contrasts.sensitivity import (
    LARGEST_TIPPING_POINT,
    SensitivityBounds,
    sensitivity_data,
)
from jaxsurv.estimators.nuisance.cohort import Target
from jaxsurv.results.plots.sensitivity import SensitivityPlot
from jaxsurv.results.result import Result

LAMBDAS = (1, 1.1, 1.2, 1.3, 1.5, 1.7, 2)
MAX_LAMBDAS = 200
# With fewer events in a group, the interval of the range covers too seldom; see docs/studies.md.
_FEWEST_EVENTS = 30
_SOURCE = "Lee (2023), chapter 4; Zhao, Small and Bhattacharya (2019)"
_METHODS = {
    "ipw_km": Method("Kaplan-Meier curves", _SOURCE),
    "ipw_cox": Method("a Cox model stratified by group", _SOURCE, ["ties"]),
}
_MEASURES = {"rmst": "restricted mean survival time up to", "survival": "survival at"}


@keyword_set
class SensitivityOptions(OptionsWithCensoring, RepeatOptions, LandmarkOptions, total=False):
    """Arguments for the bounds:

    solver: "auto" (default); or one of Lee's: "linear_fractional", exact if no one is censored
        before `tau`; "change_point"; or "direct", by optax.
    reference: the exposure level that is subtracted; by default the first.
    estimand: "ate" (default), "att" or "overlap".
    treated: the level that "att" targets; by default the one that is not the reference.
    propensity: a column of known probabilities of the last exposure level, in place of a model.
    truncate: cap the weights at quantiles, as in `rmst`. A capped row's range shrinks with it.
    entry_weights, trim: as in `rmst`.
    """

    solver: Literal["auto", "linear_fractional", "change_point", "direct"]
    reference: Label
    estimand: Estimand
    treated: Label
    propensity: Propensity | None
    truncate: Numbers | None
    entry_weights: bool
    trim: Numbers | None


@analysis
@capable_of(Capabilities(_METHODS, harmless=["ties"], runs_long=True))
def rmst_sensitivity(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    exposure: Column,
    tau: float,
    confounders: Terms | None = None,
    lambdas: Numbers = LAMBDAS,
    method: str = "ipw_km",
    measure: Target = "rmst",
    ties: Ties = "efron",
    **options: Unpack[SensitivityOptions],
) -> Result:
    """Bounds on a weighted RMST difference if unmeasured confounding is at most Λ.

    Λ is the most by which an unmeasured variable may multiply or divide anyone's odds of exposure.
    The default variance is the bootstrap, with the propensity model refitted in each replicate.

    Args:
        data, time, event, tau, confounders: as in `rmst`.
        exposure: the column of groups. With three or more, each is compared with the reference, and
            Λ bounds the change in the odds of any group against any other.
        lambdas: the values of Λ, each 1 or more.
        method: "ipw_km" or "ipw_cox".
        measure: "rmst", or "survival" for the difference in survival at `tau`.
        ties: for "ipw_cox".

    Returns:
        The terms `lower` and `upper` by `lambda`. The interval of the whole range runs from the
        `conf_low` of `lower` to the `conf_high` of `upper`; the diagnostic "ranges" lays that out.
        "tipping_points" gives the least Λ at which the range and the interval hold 0, and
        "benchmarks" the Λ that leaving out each measured confounder would need.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> call = dict(time="rfstime", event="status", exposure="hormon", confounders="age")
        >>> result = jaxsurv.rmst_sensitivity(gbsg, **call, tau=1826, lambdas=[1.5], replicates=0)
        >>> result.summary()[["term", "estimate"]].round(0)
            term  estimate
        0  lower     -76.0
        1  upper     363.0

    Command:
        jaxsurv rmst-sensitivity gbsg.csv --time rfstime --event status --exposure hormon
            --confounders 'age + nodes' --tau 1826 --lambdas 1,1.2,1.5
    """
    study = _comparison(data, options, time, event, exposure, confounders, tau, "event")
    estimator = (
        IpwCox(measure, study.weighting, ties)
        if method == "ipw_cox"
        else IpwKaplanMeier(measure, study.weighting)
    )
    return _bounds(study, estimator, lambdas, _MEASURES[measure], options)


@analysis
@capable_of(Capabilities(runs_long=True))
def rmtl_sensitivity(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    exposure: Column,
    tau: float,
    confounders: Terms | None = None,
    lambdas: Numbers = LAMBDAS,
    measure: Literal["rmtl", "incidence"] = "rmtl",
    **options: Unpack[SensitivityOptions],
) -> Result:
    """Bounds on the weighted difference in time lost to one `cause`, as `rmst_sensitivity` gives.

    With `measure="incidence"` they are for the difference in its cumulative incidence at `tau`.

    Args:
        measure: "rmtl" or "incidence".

    Example:
        >>> mgus = jaxsurv.load_dataset("mgus2")
        >>> call = dict(time="time", event="cause", cause=1)
        >>> call |= dict(exposure="male", tau=240, lambdas=[1.5], replicates=0)
        >>> result = jaxsurv.rmtl_sensitivity(mgus, **call)
        >>> result.summary()[["term", "estimate"]].round(1)
            term  estimate
        0  lower     -14.3
        1  upper       7.4

    Command:
        jaxsurv rmtl-sensitivity mgus2.csv --time time --event cause --cause 1
            --exposure male --tau 240
    """
    study = _comparison(data, options, time, event, exposure, confounders, tau, "each_cause")
    cause = plain(
        one_cause(study.sample.frame[event], study.settings.cause, study.settings.censored)[1]
    )
    what = {
        "rmtl": f"time lost to cause {cause} up to",
        "incidence": f"incidence of cause {cause} at",
    }
    estimator = AalenJohansen(measure, study.weighting)
    return _bounds(study, estimator, lambdas, what[measure], options)


def _comparison(
    data: pd.DataFrame,
    options: SensitivityOptions,
    time: str,
    event: str,
    exposure: str,
    confounders: Terms | None,
    tau: float,
    coding: Coding,
) -> Comparison:
    horizon = Horizon("tau", np.array([one_time(tau, "tau")]))
    study = comparison(
        data,
        cast(WeightingOptions, options),
        time=time,
        event=event,
        exposure=exposure,
        confounders=confounders,
        horizon=horizon,
        variance="bootstrap",
        coding=coding,
    )
    if len(study.groups) < 2:
        raise InputError("`exposure` must name the column of the groups to compare.")
    return study


def _bounds(
    study: Comparison,
    estimator: WeightedCurves | AalenJohansen,
    lambdas: Numbers,
    what: str,
    options: SensitivityOptions,
) -> Result:
    """Bound the differences that a weighting `estimator` makes."""
    groups, grid = study.groups, _lambdas(lambdas)
    found = [_one_difference(study, estimator, grid, what, options, x) for x in groups.compared]
    if grid.max() > 1:
        _check_events(study)
    if len(found) == 1:
        return found[0]
    by_level = dict(zip(groups.compared_levels, found, strict=True))

    def stacked(tables: Iterable[pd.DataFrame], place: int) -> pd.DataFrame:
        parts = [x.copy() for x in tables]
        for level, part in zip(by_level, parts, strict=True):
            part.insert(place, "group", level)
        return pd.concat(parts, ignore_index=True)

    tipping = (pd.DataFrame([x.diagnostics["tipping_points"]]) for x in found)
    tables = {
        "ranges": stacked((x.diagnostics["ranges"] for x in found), 0),
        "tipping_points": stacked(tipping, 0),
    }
    if "replicates" in found[0].diagnostics:
        tables["replicates"] = pd.concat(
            [x.diagnostics["replicates"] for x in found], axis=1, ignore_index=True
        )
    plots = {
        f"bounds, {groups.labels[x]}": y._plots["bounds"]
        for x, y in zip(groups.compared, found, strict=True)
    }
    subject = (
        found[0]
        .description.rpartition(": ")[0]
        .replace(groups.labels[groups.compared[0]], "each group", 1)
    )
    return replace(
        found[0],
        _table=stacked((x._table for x in found), 1),
        description=f"{subject}: the diagnostic 'tipping_points' says where each reaches 0.",
        diagnostics=found[0].diagnostics | tables,  # type: ignore[operator]
        _plots=plots | {x: y for x, y in found[0]._plots.items() if x != "bounds"},
    )


def _check_events(study: Comparison) -> None:
    """The bounds give a few rows most of the weight, and so need more events than an estimate does."""
    groups = study.groups
    events = study.sample.count_by(
        groups.codes, (study.event == 1) & (study.time <= study.merged_at[0])
    )
    if events.min() < _FEWEST_EVENTS:
        warn(
            f"With only {counted(int(events.min()), 'event')} up to `tau` in "
            f"{groups.name(int(events.argmin()))}, a 95% confidence interval may cover the range 90% of "
            "the time or less, above all for Λ of 1.5 or more. A later `tau` includes more events."
        )


def _one_difference(
    study: Comparison,
    estimator: WeightedCurves | AalenJohansen,
    grid: np.ndarray,
    what: str,
    options: SensitivityOptions,
    compared: int,
) -> Result:
    groups, sample = study.groups, study.sample
    solver = _solver(options.get("solver", "auto"), study, estimator)
    bounds = SensitivityBounds(estimator, solver, tipping=True)
    censoring = study.censoring_for_weights()
    arrays = sensitivity_data(
        study.cohort(censoring.if_asked()), grid, (groups.reference, compared)
    )
    check = censoring.curve_check(suspects(study.confounders), groups, area=what.endswith("up to"))
    fitted = fit(
        bounds,
        arrays,
        sample,
        study.settings,
        explain=study.explanations | censoring.explanations,
        strata=groups.codes,
    )
    details = fitted.output.details
    check(fitted)
    if details["propensity"].min() < 1e-12:
        raise InputError(
            "Some fitted propensities are 0 or 1 to twelve places, so their odds have no bound. "
            "Restrict the data to where the groups overlap, or simplify `confounders`."
        )

    blocks = [
        Rows({"term": term, "lambda": grid}, 2 * np.arange(len(grid)) + side)
        for side, term in enumerate(("lower", "upper"))
    ]
    table = summarise(fitted, blocks)
    lower, upper = table[: len(grid)].reset_index(), table[len(grid) :].reset_index()
    ranges = pd.DataFrame({"lambda": grid, "lower": lower["estimate"], "upper": upper["estimate"]})
    ranges = ranges.assign(conf_low=lower["conf_low"], conf_high=upper["conf_high"])
    ranges[["lower_gap", "upper_gap"]] = details["gap"]
    if (
        solver == "auto"
        and (
            1e-3 * np.ptp(ranges[["lower", "upper"]], axis=1).to_numpy() + 1e-9 < details["gap"].T
        ).any()
    ):
        warn(
            "The search for a bound stopped early, so it may be too narrow by about its gap in 'ranges'."
        )

    tipping = _tipping_points(fitted)
    modelled = study.confounders is not None and study.propensity is None
    benchmarks = _Benchmarks(study) if modelled and len(groups) == 2 else None
    tables, plots = study.weight_diagnostics(details)
    tables |= {"benchmarks": benchmarks} if benchmarks else {}
    against = f"{groups.labels[compared]} less {groups.labels[groups.reference]}"
    horizon = study.settings.duration(f"{study.at[0]:g}", study.time_name)
    unit = "" if what.endswith(" at") else f" ({study.settings.time_unit or study.time_name})"
    y_label = f"Difference in {what.removesuffix(' up to').removesuffix(' at')}{unit},\n{against}"
    reached = " and ".join(
        f"the {name} {f'reaches 0 at Λ = {value:.3f}' if np.isfinite(value) else 'never reaches 0'}"
        for name, value in tipping.items()
        if not np.isnan(value)
    )
    return Result(
        table,
        f"Bounds on the difference in {what} {horizon}, {against}, {study.adjustment()}{censoring.phrase}, "
        "if unmeasured confounding changes the odds of exposure at most Λ-fold: "
        f"{reached}.",
        f"{study.sentence()} {fitted.note}",
        _SOURCE,
        {
            **study.diagnostics(),
            "ranges": ranges,
            "tipping_points": tipping,
            **tables,
            **study.censoring_diagnostics(censoring),
            **fitted.diagnostics,
            **replicate_table(fitted, blocks),
        },
        {
            "bounds": SensitivityPlot(table, study.settings.level, y_label, tipping, benchmarks),
            **plots,
        },
    )


def _lambdas(lambdas: Numbers) -> np.ndarray:
    try:
        grid = np.unique(np.asarray(lambdas, float))
    except (TypeError, ValueError):
        grid = np.array([np.nan])
    if not 0 < len(grid) <= MAX_LAMBDAS or not ((grid >= 1) & (grid <= 1e6)).all():
        raise InputError(
            f"`lambdas` must be 1 to {MAX_LAMBDAS} numbers from 1 (no unmeasured confounding) to a "
            f"million, not {lambdas!r}. Each already allows odds ratios down to its reciprocal."
        )
    return grid


def _solver(solver: str, study: Comparison, estimator: WeightedCurves | AalenJohansen) -> str:
    if solver in ("auto", "direct"):
        return solver
    if (
        type(estimator) is not IpwKaplanMeier
        or study.entry is not None
        or study.settings.models_censoring
    ):
        raise InputError(
            f"`solver={solver!r}` is for Kaplan-Meier curves without `entry` or a censoring model. "
            "Use 'auto'."
        )
    early = int(np.sum((study.event == 0) & (study.time < study.merged_at[0])))
    if solver == "linear_fractional" and early:
        raise InputError(
            f"`solver='linear_fractional'` needs no censoring before `tau`, and {early:,} rows are "
            "censored earlier. Use `solver='auto'`."
        )
    return solver


def _tipping_points(fitted: Fitted) -> dict[str, float]:
    """A bound is monotone in Λ, so the interval tips at the limit of the replicates' tipping points."""
    last = np.array([len(fitted.value) - 1])
    row = summarise(replace(fitted, leverage=None), [Rows({}, last)]).iloc[0]
    nearer = row["conf_low"] if row["estimate"] >= 0 else -row["conf_high"]
    logs = np.array([abs(row["estimate"]), np.maximum(nearer, 0)])
    values = np.where(logs > 0.99 * np.log(LARGEST_TIPPING_POINT), np.inf, np.exp(logs))
    return dict(zip(("range", "interval"), values.tolist(), strict=True))


@dataclass(frozen=True)
class _Benchmarks:
    """By how much each measured confounder changes the rows' odds of exposure (Lee 2023, 4.9.2)."""

    study: Comparison

    def _log_odds(self, keep: list[int]) -> np.ndarray:
        study, sample = self.study, self.study.sample
        assert study.confounders is not None
        raw = study.confounders.raw[:, keep]
        centre, _, rotation = whitening(
            raw, [study.confounders.names[i] for i in keep], "confounders"
        )
        design = np.column_stack([np.ones(len(raw)), (raw - centre) @ rotation])
        arrays = (sample.pad(design), sample.pad(study.groups.codes), sample.pad(sample.weight, 0))
        with working_precision(study.settings.precision):
            solution = evaluate(fit_logistic, *arrays)
        return design @ solution.params * (1 if solution.converged else np.nan)

    def __call__(self) -> pd.DataFrame:
        confounders = self.study.confounders
        assert confounders is not None
        columns = list(range(len(confounders.names)))
        full, rows = self._log_odds(columns), []
        for name, own in confounders.recipe.variable_columns.items():
            change = full - self._log_odds([i for i in columns if i not in own])
            logs = [
                change.min(),
                change.max(),
                np.abs(change).max(),
                np.quantile(np.abs(change), 0.95),
            ]
            rows.append((name, *np.exp(logs)))
        return pd.DataFrame(
            rows, columns=["confounder", "min_odds_ratio", "max_odds_ratio", "lambda", "lambda_95"]
        )
