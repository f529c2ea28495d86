"""From the arguments of a comparison between exposure groups to its checked data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Literal, TypedDict, cast

import numpy as np
import pandas as pd

from jaxsurv.analysis.contrasts.characteristics import gaps
from jaxsurv.analysis.contrasts.late_entry import check_early_risk_sets
from jaxsurv.analysis.contrasts.matching import matches
from jaxsurv.analysis.contrasts.overlap import NO_COUNTERPART, Overlap
from jaxsurv.analysis.contrasts.study import Comparison, described
from jaxsurv.analysis.contrasts.transport import (
    TargetOptions,
    TargetPopulation,
    check_target_options,
)
from jaxsurv.analysis.contrasts.trimming import Trimming, trimming_range
from jaxsurv.analysis.contrasts.weighting import (
    Estimand,
    known_propensity,
    propensity_columns,
    weighting,
)
from jaxsurv.analysis.pipeline.clusters import corrects_clusters
from jaxsurv.analysis.pipeline.groups import (
    check_events,
)
from jaxsurv.analysis.pipeline.options import (
    AlternativeOptions,
    LandmarkOptions,
    OptionsWithCensoring,
    RepeatOptions,
    Variance,
    keyword_set,
    settings,
)
from jaxsurv.analysis.pipeline.rows import (
    CheckedRows,
    Coding,
    Grouping,
    Horizon,
    Window,
    checked_rows,
    default_times,
)
from jaxsurv.arguments import Columns, Label, Numbers, Propensity, Terms
from jaxsurv.data.columns import column_names, crossed_column, joint_label
from jaxsurv.data.events import as_list
from jaxsurv.data.formulas.design import informative
from jaxsurv.data.formulas.formula import Formula, formula
from jaxsurv.data.sample import as_frame
from jaxsurv.data.times import one_time, requested_times
from jaxsurv.errors import InputError, holding_warnings, plain

_AFTER_TRIMMING = (
    "trim",
    "balancing",
    "caliper",
    "replacement",
    "treated",
    "truncate",
    "stabilise",
)


@keyword_set
class BalancingOptions(TypedDict, total=False):
    """Arguments for weighting:

    reference: the exposure level that the others are compared with; by default the first.
    estimand: the population to adjust to: "ate" (everyone), "att" (the treated) or "overlap".
    treated: the level that "att" targets; with two groups, the one that is not the reference.
    balancing: "logistic" (default), weights from a propensity model; "entropy", the most even
        weights that give every group the population's means of the confounders exactly; or "matching",
        of nearest neighbours on the logit of the propensity score.
    caliper: the largest distance of a match, in standard deviations of that logit, such as 0.2.
    replacement: let a subject be the match of several (default). Otherwise the treated are matched
        one to one, greedily, and the estimand is "att".
    trim: keep the rows whose propensity score lies in a closed range, such as (0.1, 0.9), and fit it
        again among them. With two groups it is the probability of the one that is not the reference.
    stabilise: scale the weights to average 1 (default). This leaves curves alone, unless `truncate`
        caps the weights. It moves hazard ratios and rank tests, which weigh the groups against each other.
    truncate: cap the weights at quantiles: 0.01 for both tails, or a pair such as (0, 0.99).
    propensity: a column of known probabilities of the last exposure level (1, of 0 and 1), or a
        mapping from levels to columns. They are taken as fixed, and no model is fitted.
    entry_weights: under delayed entry, adjust to the population that started, not to those who
        survived to enter (default). The published methods do not.
    """

    entry_weights: bool
    reference: Label
    estimand: Estimand
    treated: Label
    stabilise: bool
    truncate: Numbers | None
    propensity: Propensity | None
    balancing: Literal["logistic", "entropy", "matching"]
    caliper: float | None
    replacement: bool
    trim: Numbers | None


@keyword_set
class PlotOptions(TypedDict, total=False):
    """Arguments for plots:

    at_risk: the numbers under the curves: "rows" (default), or "weighted" for sums of the weights.
    """

    at_risk: Literal["rows", "weighted"]


class WeightingOptions(
    OptionsWithCensoring,
    BalancingOptions,
    TargetOptions,
    RepeatOptions,
    LandmarkOptions,
    AlternativeOptions,
    PlotOptions,
    total=False,
):
    """The keywords of a comparison by weighting."""


def one_exposure(
    data: object, exposure: Columns | None, reference: Label, models: Sequence[Formula | None]
) -> tuple[pd.DataFrame, Grouping]:
    """The table and its column of groups, which for several columns holds their combinations."""
    frame = as_frame(data)
    names = column_names(frame, exposure)
    if len(names) < 2:
        return frame, Grouping("exposure", names[0] if names else None, reference)
    for model in filter(None, models):
        for name in set(names) & set(model.variables(frame.columns)):
            raise InputError(
                f"Column {name!r} is in `exposure`, so it cannot also be in `{model.argument}`."
            )
    column, frame = crossed_column(frame, names, "exposure"), frame.copy(deep=False)
    frame[column.name] = column.array
    parts = reference.split(",") if isinstance(reference, str) else reference
    if isinstance(parts, list | tuple):
        reference = joint_label([x.strip() if isinstance(x, str) else x for x in parts])
    return frame, Grouping("exposure", column.name, reference)


def comparison(
    data: object,
    options: WeightingOptions,
    *,
    time: str,
    event: str,
    exposure: Columns | None,
    confounders: Terms | None,
    horizon: Horizon,
    columns: Mapping[str, object] | None = None,
    formulas: Sequence[Formula | None] = (),
    variance: Variance = "influence",
    coding: Coding = "event",
    index_age: float | None = None,
    method: object = None,
) -> Comparison:
    """Check a comparison's arguments, and its rows as `checked_rows` does.

    `variance` is the function's own default, and `method` the one that reads the curves.
    """
    chosen = settings(options, variance=variance)
    model, propensity = formula("confounders", confounders), options.get("propensity")
    if "penalty" in options:
        if "trim" in options:
            raise InputError(
                "`penalty` cannot go with `trim`. Use `truncate`, or `estimand='att'`."
            )
        model, *formulas = (
            x and replace(x, penalised=x.argument != "modifiers") for x in (model, *formulas)
        )
    frame, grouping = one_exposure(data, exposure, options.get("reference"), [model, *formulas])
    if transported := "target_population" in options:
        check_target_options(options)
        if grouping.column is None and model:  # one group is simply weighted to the target
            options = {**options, "balancing": "entropy"}
    if grouping.column is None and ((model and not transported) or propensity is not None):
        raise InputError("Adjusting needs `exposure`: the column of the groups to compare.")
    options = _matching_options(options, model, propensity)
    window: Window | None = Overlap.of(model, grouping, options)
    if (trim := options.get("trim")) is not None:
        if model is None and propensity is None:
            raise InputError("`trim` needs the propensity scores of `confounders` or `propensity`.")
        ends = trimming_range(trim)
        # A level of a confounder that lacks a group has a score of 0 or 1, and no finite coefficient.
        estimand = "overlap" if 0 < ends[0] < ends[1] < 1 else "ate"
        first = {x: y for x, y in options.items() if x not in _AFTER_TRIMMING} | {
            "estimand": estimand
        }
        with holding_warnings():  # the rows that remain are checked again
            whole = comparison(
                data,
                cast(WeightingOptions, first),
                time=time,
                event=event,
                exposure=exposure,
                confounders=confounders,
                horizon=whole_follow_up(None)
                if index_age is None
                else horizon._replace(binding=False),
                columns=columns,
                formulas=formulas,
                variance=variance,
                coding=coding,
                index_age=index_age,
                method=method,
            )
        scores = np.exp(whole.scores()[0]) if whole.propensity is None else whole.propensity
        window = Trimming.of(whole, scores, ends, window)
    rows = checked_rows(
        frame,
        chosen,
        time=time,
        event=event,
        coding=coding,
        horizon=horizon,
        grouping=grouping,
        columns={**(columns or {}), "propensity": propensity_columns(propensity)},
        formulas=[model, *formulas],
        index_age=index_age,
        window=window,
        weights_count=as_list(method) in (["ipw_km"], ["aalen_johansen"])
        and options.get("balancing") != "matching",
    )
    if NO_COUNTERPART in rows.sample.left_out or trim is not None:
        rests = {name: informative(x, rows.frame) for name, x in rows.formulas.items()}
        kept = {
            name: rest or replace(rows.formulas[name], text="1") for name, rest in rests.items()
        }
        rows = replace(rows, formulas=kept)
    groups, sample, last = rows.groups, rows.sample, rows.merged_at[-1]
    if not rows.causes:
        check_events(groups, rows.time, rows.event, last)
    for code, name in enumerate(rows.causes[: None if chosen.cause is None else 1], start=1):
        check_events(groups, rows.time, rows.event == code, last, f"event of cause {plain(name)!r}")
    check_early_risk_sets(rows)
    if model is None and propensity is None:
        if (
            np.ptp(sample.weight / sample.subjects) == 0
            and not corrects_clusters(sample, chosen)
            and not chosen.models_censoring
            and options.get("small_sample") is None
        ):
            rows = replace(rows, settings=replace(rows.settings, small_sample=False))
        # An outcome model can be averaged over the treated without any propensity.
        allowed = (None, "ate", "att" if "outcome_covariates" in rows.formulas else None)
        for name in ("estimand", "truncate"):
            if options.get(name) not in allowed:
                raise InputError(f"`{name}` shapes weights from `confounders` or `propensity`.")

    weights = weighting(
        groups,
        options.get("estimand", "ate"),
        options.get("treated"),
        options.get("stabilise", True),
        options.get("truncate"),
    )
    restored = _is_truncated(rows) and bool(options.get("entry_weights", True))
    balancing = options.get("balancing", "logistic")
    if balancing == "entropy" and (
        model is None or propensity is not None or weights.estimand == "overlap"
    ):
        raise InputError(
            "`balancing='entropy'` needs `confounders`, and takes neither `propensity` nor "
            "`estimand='overlap'`, whose logistic weights balance two groups exactly as they are."
        )
    weights = replace(
        weights, censoring=chosen.models_censoring, entry=restored, balancing=balancing
    )
    known = known_propensity(rows.frame, groups, propensity)
    study = Comparison(
        **vars(rows),
        propensity=known,
        weighting=weights,
        absent=gaps(frame, rows, described(rows)),
        weighted_at_risk=options.get("at_risk") == "weighted",
        in_subgroup=bool(options.keys() & {"by", "subgroups"}),
        restriction=""
        if trim is None
        else " with a propensity score from {:g} to {:g}".format(*ends),
    )
    if transported:
        target = TargetPopulation.of(
            options["target_population"],
            study.confounders or study.outcome_covariates,
            study.settings,
        )
        own = replace(study.settings, outside=target.outside)
        study = replace(study, target=(target, target.checked(study)), settings=own)
    return _matched(study, options, index_age) if balancing == "matching" else study


def _matching_options(
    options: WeightingOptions, model: Formula | None, propensity: Propensity | None
) -> WeightingOptions:
    """Check the arguments of matching, and fill in those that it implies."""
    paired = not options.get("replacement", True)
    if options.get("balancing") != "matching":
        for name in ["caliper"] * ("caliper" in options) + ["replacement"] * paired:
            raise InputError(f"`{name}` goes with `balancing='matching'`.")
        return options
    if model is None and propensity is None:
        raise InputError("`balancing='matching'` needs `confounders` or `propensity`.")
    for name in options.keys() & {"truncate", "stabilise"}:
        raise InputError(f"`balancing='matching'` counts matches, so it cannot use `{name}`.")
    estimand = options.get("estimand", "att" if paired else "ate")
    if estimand == "overlap" or (paired and estimand != "att"):
        raise InputError(
            f"Matching cannot give `estimand={estimand!r}` here. It gives 'att', and with "
            "`replacement=True` also 'ate'."
        )
    caliper = options.get("caliper", np.inf)
    if isinstance(caliper, bool) or not isinstance(caliper, Real) or not float(caliper) > 0:
        raise InputError(f"`caliper` must be a positive number, such as 0.2, not {caliper!r}.")
    return {**options, "estimand": estimand, "stabilise": False}


def _is_truncated(rows: CheckedRows) -> bool:
    """Whether an event comes before the last entry; if not, everyone is sure to survive to enter."""
    return rows.entry is not None and bool((rows.time[rows.event != 0] <= rows.entry.max()).any())


def _matched(study: Comparison, options: WeightingOptions, origin: float | None) -> Comparison:
    if len(study.groups) != 2:
        raise InputError("`balancing='matching'` is for two groups. Use weighting, or `where`.")
    logs, weight = study.scores()
    # A match stands in for its partner, so the matches represent the sample, whatever their own weights.
    own = (weight[study.groups.codes == code] for code in (0, 1))
    if (late := _is_truncated(study)) or any(np.ptp(x) > 1e-9 * x.max() for x in own):
        raise InputError(
            f"Matching is biased under {'delayed entry' if late else 'unequal `weights`'}, because "
            "the matches would not represent the population. Leave out `balancing='matching'` to "
            f"use weighting{'' if late else ', or give numbers of subjects as `counts`'}."
        )
    caliper, replacement = options.get("caliper") or np.inf, options.get("replacement", True)
    treated = study.weighting.treated if study.weighting.estimand == "att" else None
    found = matches(
        logs[:, 1] - logs[:, 0],
        study.groups.codes,
        weight,
        treated,
        caliper,
        replacement,
        study.confounders,
    )
    wanted = study.groups.codes == treated if treated is not None else np.ones(len(weight), bool)
    how = " who have a match" * bool((found.target[wanted] < 1 - 1e-9).any())
    how += (
        f", by {'nearest-neighbour matching with replacement' if replacement else '1:1 matching'}"
    )
    how += f" within a caliper of {caliper:g}" * bool(np.isfinite(caliper))
    study = replace(study, matches=found, restriction=study.restriction + how)
    if study.horizon.times is _event_times:
        at = _event_times(study.only(study.matched))
        study = replace(study, at=at, merged_at=at)
    if study.horizon.binding:
        study.check_reach(study.groups, study.horizon.origin if origin is None else origin)
    rest = study.only(study.matched)
    check_events(rest.groups, rest.time, rest.event, study.merged_at[-1])
    return study


def _last_event(rows: CheckedRows) -> np.ndarray:
    return np.asarray(rows.time[rows.event != 0].max(keepdims=True))


def _event_times(rows: CheckedRows) -> np.ndarray:
    return default_times(rows.time[rows.event != 0], rows.ends.min())


def whole_follow_up(tau: float | None) -> Horizon:
    """The horizon of a sum over event times: `tau`, or else the last event. No group need reach it."""
    if tau is None:
        return Horizon("tau", _last_event, False)
    return Horizon("tau", np.array([one_time(tau, "tau")]), False)


def curve_times(at: Numbers | None) -> Horizon:
    """The times `at`, or else the event times within every group's follow-up."""
    if at is None:
        return Horizon("at", _event_times)
    return Horizon("at", requested_times(at, "at", zero=True))
