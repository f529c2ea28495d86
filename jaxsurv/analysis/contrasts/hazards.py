"""Comparisons of hazards over the whole follow-up: the hazard ratio, the log-rank test and Gray's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Unpack, cast

import numpy as np
import pandas as pd

from jaxsurv.analysis.contrasts.comparison import WeightingOptions, comparison, whole_follow_up
from jaxsurv.analysis.contrasts.figures import forest_plot, incidence_plots, survival_plot
from jaxsurv.analysis.contrasts.methods import MethodOptions, Request, SplineOptions, TiesOptions
from jaxsurv.analysis.contrasts.strata import strata_names, with_strata
from jaxsurv.analysis.contrasts.study import Comparison
from jaxsurv.analysis.pipeline.calling import analysis, capable_of
from jaxsurv.analysis.pipeline.censoring import CensoringPlan, suspects
from jaxsurv.analysis.pipeline.fitting import Fitted, estimate
from jaxsurv.analysis.pipeline.groups import check_entries, crossed, strata_groups
from jaxsurv.analysis.pipeline.hypotheses import hypothesis, statistic_table
from jaxsurv.analysis.pipeline.matched_sets import small_strata_as_clusters
from jaxsurv.analysis.pipeline.methods import TEST_ONLY, Capabilities, Method
from jaxsurv.analysis.pipeline.options import whole_number
from jaxsurv.analysis.pipeline.precision import working_precision
from jaxsurv.analysis.pipeline.refitting import fit
from jaxsurv.analysis.pipeline.rows import Coding
from jaxsurv.analysis.pipeline.summary import Rows, replicate_table, summarise
from jaxsurv.arguments import Column, Columns, Numbers, Terms
from jaxsurv.core.protocols import Estimator
from jaxsurv.core.solver import Solution
from jaxsurv.data.events import as_list, one_cause
from jaxsurv.data.sample import as_frame
from jaxsurv.errors import FitError, InputError, counted, holding_warnings, plain, warn
from jaxsurv.estimators.contrasts.hazard_ratio import HazardRatio, HazardTrend, PooledOddsRatio
from jaxsurv.estimators.contrasts.rank_tests import GrayTest, LogRank
from jaxsurv.results.plots.canvas import Deferred
from jaxsurv.results.plots.schoenfeld import Residuals, SchoenfeldPlot
from jaxsurv.results.result import Plot, Result
from jaxsurv.results.scales import LOG

_METHODS = {
    "ipw_cox": Method(
        "a Cox model", "Hernán, Brumback and Robins (2000); Austin (2016)", ["ties", "strata"]
    ),
    "pooled_logistic": Method(
        "the odds of a pooled logistic model", "Lee (2023), appendix A.4", ["intervals", "knots"]
    ),
}
# With any of these, the variances that count subjects do not hold.
_NOT_CLASSIC = (
    *(
        "confounders",
        "propensity",
        "weights",
        "cluster",
        "censoring_covariates",
        "censoring_strata",
    ),
    "small_sample",
    "survey_strata",
)
_MOST_POWERS = 8
_SIDES = {"less": -1, "greater": 1}


class HazardOptions(TiesOptions, SplineOptions, total=False):
    """The keywords of `hazard_ratio`."""


@analysis
@capable_of(Capabilities(_METHODS))
def hazard_ratio(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    exposure: Columns,
    confounders: Terms | None = None,
    strata: Columns | None = None,
    tau: float | None = None,
    method: str = "ipw_cox",
    **options: Unpack[HazardOptions],
) -> Result:
    """The marginal hazard ratio of each group to the reference, weighted for confounders.

    It compares the whole population under one exposure and another. Where hazards are not
    proportional it is an average that depends on the length of follow-up; `cox` gives ratios that
    are conditional on covariates.

    Args:
        data, time, event, exposure, confounders: as in `rmst`.
        strata: columns whose combinations each have their own baseline hazard. They join any
            `confounders`, and the ratio is then marginal over those within a stratum.
        tau: count only the events up to this time.
        method: "ipw_cox", or "pooled_logistic" for the odds ratio in short intervals.

    Returns:
        The term `hazard_ratio` by `group`. With three or more groups, the diagnostic "equality" tests
        that all are 1. The diagnostic "proportional_hazards" tests each for a trend over time, and the
        plot "schoenfeld" shows it.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> call = dict(time="rfstime", event="status", exposure="hormon", confounders="age")
        >>> result = jaxsurv.hazard_ratio(gbsg, **call)
        >>> result.summary()[["term", "estimate", "conf_low", "conf_high"]].round(2)
                   term  estimate  conf_low  conf_high
        0  hazard_ratio      0.67      0.51       0.87

    Command:
        jaxsurv hazard-ratio gbsg.csv --time rfstime --event status --exposure hormon
            --confounders 'age + size + nodes'
    """
    frame = as_frame(data)
    columns = strata_names(frame, strata)
    study = comparison(
        frame,
        options,
        time=time,
        event=event,
        exposure=exposure,
        confounders=with_strata(frame, confounders, columns),
        horizon=whole_follow_up(tau),
        columns={"strata": columns},
    )
    within = strata_groups(study.frame, columns)
    study, codes = (
        small_strata_as_clusters(study, within),
        within.codes if len(within) > 1 else None,
    )
    groups, censoring = _compared(study).groups, study.censoring_for_weights()
    request, smooth = (
        Request.of("survival", study, cast(MethodOptions, options)),
        method != "ipw_cox",
    )
    estimator: Estimator = HazardRatio(study.weighting, request.ties, groups.reference)
    if smooth:
        whole_number("knots", request.knots, 3, 10)
        estimator = PooledOddsRatio(
            study.weighting, request.intervals, request.knots, groups.reference
        )
    fitted = _fit(study, estimator, censoring, smooth, codes)
    trend = _Trend(
        study, HazardTrend(study.weighting, request.ties, groups.reference), censoring, codes
    )
    details, picks = fitted.output.details, np.array(groups.compared)
    names = {"term": "hazard_ratio", "group": [groups.levels.values[code] for code in picks]}
    rows = Rows(names, picks, scale=LOG, tested=True)
    table, (tables, plots) = summarise(fitted, [rows]), study.weight_diagnostics(details)
    against = f"Hazard ratio versus {groups.labels[groups.reference]}"
    kind = "Stratified" if columns else "Marginal"
    forest = replace(forest_plot(study, table, f"{kind} hazard ratio", against), log_axis=True)
    curves = survival_plot(study, details, not smooth)
    if not smooth:
        tables["proportional_hazards"], plots["schoenfeld"] = trend.tests, Deferred(trend.plot)
    return Result(
        table,
        f"{kind} {against[0].lower()}{against[1:]}{_until(study, tau)}{_within(columns)}, from "
        f"{_METHODS[method].phrase}, {study.adjustment()}{censoring.phrase}.",
        f"{study.sentence()} {fitted.note}",
        _METHODS[method].source,
        {
            **study.diagnostics(),
            **tables,
            **study.censoring_diagnostics(censoring),
            **fitted.diagnostics,
            **replicate_table(fitted, [rows]),
        },
        {"forest": forest, "curves": curves, **plots},
        _hypotheses=[hypothesis(fitted, replace(rows, index={}), study.sample, groups)],
    )


@analysis
@capable_of(TEST_ONLY)
def logrank(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    exposure: Columns,
    confounders: Terms | None = None,
    strata: Columns | None = None,
    rho: Numbers = 0.0,
    gamma: Numbers = 0.0,
    tau: float | None = None,
    **options: Unpack[WeightingOptions],
) -> Result:
    """The log-rank test that all groups have the same survival, weighted for any confounders.

    Without weights, clusters or a censoring model the variance is the "classic" hypergeometric one.
    Otherwise it is from the influence function, which allows for them.

    Args:
        data, time, event, exposure, confounders: as in `rmst`.
        strata: columns within which the groups are compared. They join any `confounders`.
        rho: each time counts in proportion to S^rho (1 - S)^gamma, where S is the pooled survival
            just before it. 1 stresses early differences, as Peto and Peto's test does.
        gamma: 1 stresses late differences. Lists of `rho` and `gamma` are read in pairs, and give the
            max-combo test of two groups.
        tau: count only the events up to this time.

    Returns:
        The term `chi_square`, with its p-value. The diagnostic "events" has those observed and expected.
        With `alternative` or several pairs of powers there is a term `z` for each pair, which is
        positive if the compared group has too many events. With several, `max_combo` is the largest
        absolute z, or the most extreme in the direction of `alternative`.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> call = dict(time="rfstime", event="status")
        >>> result = jaxsurv.logrank(gbsg, **call, exposure="hormon", strata="meno")
        >>> result.summary()[["term", "estimate", "p_value"]].round(3)
                 term  estimate  p_value
        0  chi_square     9.512    0.002

    Command:
        jaxsurv logrank gbsg.csv --time rfstime --event status --exposure hormon --strata meno
    """
    columns = (time, event, exposure, confounders, strata)
    return _rank_test(data, options, *columns, (rho, gamma), tau, "event")


@analysis
@capable_of(TEST_ONLY)
def gray_test(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    exposure: Columns,
    confounders: Terms | None = None,
    strata: Columns | None = None,
    rho: Numbers = 0.0,
    gamma: Numbers = 0.0,
    tau: float | None = None,
    **options: Unpack[WeightingOptions],
) -> Result:
    """Gray's test that all groups have the same cumulative incidence of one `cause`.

    The arguments and the result are as in `logrank`, with 1 less the pooled incidence for S, and
    Gray's own variance as the classic one.

    Example:
        >>> mgus = jaxsurv.load_dataset("mgus2")
        >>> call = dict(time="time", event="cause", cause=1)
        >>> result = jaxsurv.gray_test(mgus, **call, exposure="male")
        >>> result.summary()[["term", "estimate", "p_value"]].round(2)
                 term  estimate  p_value
        0  chi_square      1.07      0.3

    Command:
        jaxsurv gray-test mgus2.csv --time time --event cause --cause 1 --exposure male
    """
    columns = (time, event, exposure, confounders, strata)
    return _rank_test(data, options, *columns, (rho, gamma), tau, "each_cause")


def _compared(study: Comparison) -> Comparison:
    if len(study.groups) < 2:
        raise InputError("`exposure` must name the column of the groups to compare.")
    return study


def _until(study: Comparison, tau: float | None) -> str:
    return "" if tau is None else f" up to {study.settings.duration(f'{tau:g}', study.time_name)}"


def _within(names: Sequence[str]) -> str:
    return f", within strata of {', '.join(map(str, names))}" if names else ""


@dataclass(frozen=True)
class _Trend:
    """The check of proportional hazards, which is computed when it is first wanted."""

    study: Comparison
    estimator: HazardTrend
    censoring: CensoringPlan
    strata: np.ndarray | None

    @cached_property
    def _fitted(self) -> Fitted:
        study = self.study
        chosen = replace(study.settings, variance="influence", replicates=1000, scheduler=None)
        with working_precision(chosen.precision), holding_warnings():
            arrays = study.cohort(self.censoring.if_asked(), strata=self.strata)
            return estimate(self.estimator, arrays, study.sample, chosen)[1]

    def tests(self) -> pd.DataFrame:
        """A robust score test for each group, and for all together if there are several."""
        groups = self.study.groups
        chosen = {groups.labels[code]: [code] for code in groups.compared}
        chosen |= {"all groups": groups.compared} if len(groups) > 2 else {}
        found = [
            (
                term,
                *hypothesis(self._fitted, Rows({}, np.array(codes)), self.study.sample).test()[:3],
            )
            for term, codes in chosen.items()
        ]
        return pd.DataFrame(found, columns=["term", "chi_square", "df", "p_value"])

    def plot(self) -> Plot:
        """The scaled Schoenfeld residuals."""
        study, details = self.study, self._fitted.output.details
        kept = np.flatnonzero(details["mass"] > 0)
        kept = kept[np.argsort(details["slot_time"][kept], kind="stable")]
        time, mass, values = (details[x][kept] for x in ("slot_time", "mass", "residuals"))
        terms = [
            Residuals(
                study.groups.labels[x],
                np.average(values[:, x], weights=mass),
                time,
                values[:, x],
                mass,
            )
            for x in study.groups.compared
        ]
        return SchoenfeldPlot(
            terms, study.settings.time_label(study.time_name), study.settings.level
        )


def _fit(
    study: Comparison,
    estimator: Estimator,
    censoring: CensoringPlan,
    follow_up: bool = False,
    strata: np.ndarray | None = None,
) -> Fitted:
    def no_events(_: Solution) -> str:
        return (
            "Some group has no event while another is at risk, so its hazard ratio is 0 or infinite; "
            "or there are too few event times for a spline. Merge groups, or use logrank."
        )

    arrays = study.cohort(
        censoring.follow_up() if follow_up else censoring.if_asked(), strata=strata
    )
    explain = (
        study.explanations
        | censoring.explanations
        | dict.fromkeys(("hazard", "hazard ratio"), no_events)
    )
    check = censoring.curve_check(
        suspects(study.confounders), study.groups, area=True, contrasts_only=True
    )
    fitted = fit(
        estimator,
        arrays,
        study.sample,
        study.settings,
        explain=explain,
        strata=study.groups.codes,
        fixed=study.fixed,
    )
    check(fitted)
    return fitted


def _powers(rho: Numbers, gamma: Numbers) -> list[tuple[float, float]]:
    """The distinct pairs of powers. A single number goes with each of the other's."""
    for name, given in (("rho", rho), ("gamma", gamma)):
        powers = as_list(given)
        if not powers or not all(isinstance(x, Real) and 0 <= float(x) <= 100 for x in powers):
            raise InputError(
                f"`{name}` must be a number from 0 to 100, or a list of them, not {given!r}."
            )
    lengths = {len(as_list(x)) for x in (rho, gamma)}
    if len(lengths - {1}) > 1 or max(lengths) > _MOST_POWERS:
        raise InputError(
            f"`rho` and `gamma` are read in pairs, so give as many of each, up to {_MOST_POWERS}."
        )
    pairs = np.broadcast(*(np.array(as_list(x), float) for x in (rho, gamma)))
    return list(dict.fromkeys((float(x), float(y)) for x, y in pairs))


def _rank_test(
    data: pd.DataFrame,
    options: WeightingOptions,
    time: str,
    event: str,
    exposure: Columns,
    confounders: Terms | None,
    strata: Columns | None,
    powers: tuple[Numbers, Numbers],
    tau: float | None,
    coding: Coding,
) -> Result:
    pairs, side = _powers(*powers), _SIDES.get(options.get("alternative", ""), 0)
    frame = as_frame(data)
    names = strata_names(frame, strata)
    weighted = [
        x
        for x in _NOT_CLASSIC
        if {**options, "confounders": confounders}.get(x) not in (None, False)
    ]
    study = comparison(
        frame,
        options,
        time=time,
        event=event,
        exposure=exposure,
        confounders=with_strata(frame, confounders, names),
        horizon=whole_follow_up(tau),
        columns={"strata": names},
        variance="influence" if weighted else "classic",
        coding=coding,
    )
    within = strata_groups(study.frame, names)
    study = small_strata_as_clusters(study, within)
    groups, settings = _compared(study).groups, study.settings
    if not settings.replicates:
        raise InputError("A test needs a variance, so it cannot use `replicates=0`.")
    if len(groups) > 2 and (side or len(pairs) > 1):
        asked = "`alternative`" if side else "A list as `rho` or `gamma`"
        raise InputError(f"{asked} is for a test of two groups. Select two of them with `where`.")
    rho, gamma = pairs[0] if len(pairs) == 1 else zip(*pairs, strict=True)
    subject, estimator = "survival", LogRank(study.weighting, rho, gamma)
    if study.causes:
        cause = one_cause(study.frame[event], settings.cause, settings.censored)[1]
        subject = f"cumulative incidence of cause {plain(cause)}"
        estimator = GrayTest(study.weighting, rho, gamma)  # type: ignore[assignment]
        if settings.variance == "classic" and weighted:
            raise InputError(f"Gray's classic variance does not allow for `{weighted[0]}`.")
        if study.entry is not None:
            span = (np.inf, study.merged_at[-1])
            check_entries(crossed([groups, within]), study.time, study.entry, study.event, span)
    censoring = study.censoring_for_weights()
    fitted = _fit(study, estimator, censoring, strata=within.codes if len(within) > 1 else None)
    picks = np.add.outer(len(groups) * np.arange(len(pairs)), groups.compared).ravel()
    scores = hypothesis(fitted, Rows({}, picks), study.sample)._replace(effects=False, side=side)
    test, details = scores.test(), fitted.output.details
    if len(pairs) > 1:
        scores = scores._replace(separate=[{"rho": x, "gamma": y} for x, y in pairs])
    elif side:
        scores = scores._replace(separate=[{}])
    if (
        np.isnan(test.chi_square)
        or (len(pairs) > 1 and not np.diag(scores.covariance).all())
        or (
            np.allclose(details["observed"], details["expected"], 1e-12, 0)
            and (np.abs(fitted.covariance).max() < 1e-24)
        )
    ):
        raise FitError(
            f"The groups of {groups.levels.name!r} cannot be compared: at no event are two of them at "
            "risk in one stratum."
        )
    if test.df < len(groups) - 1:
        warn(
            f"Some groups never share a risk set, so the test has {counted(test.df, 'degree')} of freedom."
        )

    tables, plots = study.weight_diagnostics(details)
    curves: Plot = (
        incidence_plots(study, details, "incidence")[1]["curves"]
        if study.causes
        else survival_plot(study, details)
    )
    events = {"group": groups.levels.values, **{x: details[x] for x in ("observed", "expected")}}
    freedom = f", on {counted(test.df, 'degree')} of freedom"
    stressed = len(pairs) == 1 and any(pairs[0])
    how = ", with rho = {:g} and gamma = {:g}".format(*pairs[0]) * stressed + freedom
    if len(pairs) > 1:
        how = f", by the max-combo of {len(pairs)} Fleming-Harrington weights"
    scaled = stressed or not np.allclose(details["observed"], np.round(details["observed"]))
    seen = "; ".join(
        f"{label}, {x:,.{int(scaled)}f} and {y:,.1f}"
        for label, x, y in zip(groups.labels, details["observed"], details["expected"], strict=True)
    )
    kind = "Gray's" if study.causes else "Log-rank"
    return Result(
        statistic_table([scores]),
        f"{kind} test of equal {subject}{_until(study, tau)}{study.by}{_within(names)}{how}, "
        f"{study.adjustment()}{censoring.phrase}.",
        f"{study.sentence()} {'Weighted o' if scaled else 'O'}bserved and expected events: {seen}. "
        f"Variance {fitted.note[fitted.note.index('from ') :]}",
        "Gray (1988)" if study.causes else "Mantel (1966); Harrington and Fleming (1982)",
        {
            **study.diagnostics(),
            "events": pd.DataFrame(events),
            **tables,
            **study.censoring_diagnostics(censoring),
            **fitted.diagnostics,
        },
        {"curves": curves, **plots},
        _hypotheses=[scores],
    )
