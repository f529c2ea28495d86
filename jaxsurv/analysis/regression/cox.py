"""Cox and Fine-Gray regression."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Unpack

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.calling import analysis
from jaxsurv.analysis.pipeline.censoring import censoring_plan, suspects
from jaxsurv.analysis.pipeline.coefficients import (
    coefficient_plot,
    coefficient_table,
    effects_over_time,
    log_time_maps,
    plotted_times,
    with_slopes,
)
from jaxsurv.analysis.pipeline.fitting import Explanation
from jaxsurv.analysis.pipeline.groups import Groups, check_entries, strata_groups
from jaxsurv.analysis.pipeline.matched_sets import small_strata_as_clusters
from jaxsurv.analysis.pipeline.options import (
    LandmarkOptions,
    Options,
    OptionsWithCensoring,
    RepeatOptions,
    SubgroupOptions,
    settings,
)
from jaxsurv.analysis.pipeline.penalties import PenaltyOptions, penalty_of
from jaxsurv.analysis.pipeline.refitting import fit
from jaxsurv.analysis.pipeline.rows import checked_rows
from jaxsurv.analysis.pipeline.terms import check_log_time, levels_without_events, varying_columns
from jaxsurv.analysis.regression.cox_checks import CoxChecks, TimeTransform
from jaxsurv.analysis.regression.cox_model import CoxModel, VaryingModel
from jaxsurv.analysis.regression.penalised import UNPENALISED, penalised_cox
from jaxsurv.arguments import Column, Columns, Terms, Ties
from jaxsurv.core.risk_sets import risk_sets
from jaxsurv.data.columns import numbers
from jaxsurv.data.events import as_list
from jaxsurv.data.formulas.design import Design
from jaxsurv.data.formulas.formula import required_formula
from jaxsurv.data.formulas.references import reference_levels, with_references
from jaxsurv.errors import InputError, counted, listing, plain, warn
from jaxsurv.estimators.regression.cox import CoxRegression, FineGray, cox_data
from jaxsurv.estimators.regression.time_varying import TimeVaryingCox
from jaxsurv.results.plots.canvas import Deferred
from jaxsurv.results.ratios import ratio_name, shown_as_ratios
from jaxsurv.results.references import reference_sentence
from jaxsurv.results.result import Result


class CoxOptions(Options, RepeatOptions, LandmarkOptions, PenaltyOptions, total=False):
    """The keywords of `cox`."""


class FineGrayOptions(OptionsWithCensoring, SubgroupOptions, LandmarkOptions, total=False):
    """Those of `fine_gray`."""


@analysis
def cox(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    covariates: Terms,
    strata: Columns | None = None,
    offset: Column | None = None,
    ties: Ties = "efron",
    time_transform: TimeTransform = "km",
    time_varying: Terms | None = None,
    hazard_ratios: bool = False,
    reference: Mapping[str, Hashable] | None = None,
    **options: Unpack[CoxOptions],
) -> Result:
    """Cox's proportional hazards regression.

    Args:
        data: one row for each subject, or start-stop rows with `entry` and `subject`.
        time: the column of exit times.
        event: the column that is 1 for an event and 0 for censoring.
        covariates: a formula, or a list of columns.
        strata: columns whose combinations each have their own baseline hazard. Many small strata,
            such as matched pairs, are also the clusters of the variance.
        offset: a column added to the log hazard with a coefficient of 1.
        ties: "efron" or "breslow".
        time_transform: the function of time in the proportional-hazards test: "km", "rank",
            "identity" or "log".
        time_varying: terms of `covariates` whose effects are linear in log time. Each `x` gains the
            term `x:log(time)`, and is itself the effect at time 1. The diagnostic and plot "effects"
            then take the place of those below.
        hazard_ratios: give hazard ratios in the summary, in place of their logarithms.
        reference: the reference level of each of some categorical variables, as in {"grade": 2}; in a
            command, grade=2. By default it is the first. A numeric variable here is taken as categorical.

    Returns:
        A log hazard ratio for each term, or with `hazard_ratios` the ratio itself.
        `predict(data, at=..., kind="survival")` gives curves with intervals; `kind` may also be
        "cumulative_hazard" or "linear_predictor", and `conditional_on` is a time already survived.
        The diagnostics, computed when first read, are "tests", "concordance",
        "proportional_hazards", "baseline_hazard", "residuals", "score_residuals", "dfbeta" and
        "schoenfeld_residuals". With `penalty` there are no confidence intervals, and the diagnostics are
        "penalty", "cross_validation" and "path".

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> call = dict(time="rfstime", event="status")
        >>> result = jaxsurv.cox(gbsg, **call, covariates="hormon + log(nodes)")
        >>> result.summary()[["term", "estimate"]].round(3)
                 term  estimate
        0      hormon    -0.404
        1  log(nodes)     0.549

    Command:
        jaxsurv cox gbsg.csv --time rfstime --event status
            --covariates 'hormon + rcs(age, 4)' --show proportional_hazards
    """
    return _hazard_regression(
        data,
        time,
        event,
        covariates,
        strata,
        offset,
        ties,
        time_transform,
        time_varying,
        options,
        hazard_ratios=hazard_ratios,
        reference=reference,
    )


@analysis
def fine_gray(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    covariates: Terms,
    strata: Columns | None = None,
    ties: Ties = "efron",
    time_varying: Terms | None = None,
    hazard_ratios: bool = False,
    reference: Mapping[str, Hashable] | None = None,
    **options: Unpack[FineGrayOptions],
) -> Result:
    """Fine and Gray's regression of the subdistribution hazard of one `cause`.

    The column `event` holds the causes, and 0 for censoring. Covariates may not change; `entry` is
    for delayed entry. The other arguments are those of `cox`; weights are estimated within strata.

    Returns:
        A log subdistribution hazard ratio for each term. `predict(data, at=..., kind="incidence")`
        gives cumulative incidences with intervals. The diagnostic "proportional_hazards" tests each term.

    Example:
        >>> mgus = jaxsurv.load_dataset("mgus2")
        >>> call = dict(time="time", event="cause", cause=1)
        >>> result = jaxsurv.fine_gray(mgus, **call, covariates="male + age")
        >>> result.summary()[["term", "estimate"]].round(3)
           term  estimate
        0  male    -0.251
        1   age    -0.018

    Command:
        jaxsurv fine-gray mgus2.csv --time time --event cause --cause 1
            --covariates 'male + age'
    """
    return _hazard_regression(
        data,
        time,
        event,
        covariates,
        strata,
        None,
        ties,
        None,
        time_varying,
        options,
        hazard_ratios=hazard_ratios,
        reference=reference,
    )


def _hazard_regression(
    data: pd.DataFrame,
    time: str,
    event: str,
    covariates: Terms,
    strata: Columns | None,
    offset: str | None,
    ties: Ties,
    time_transform: TimeTransform | None,
    time_varying: Terms | None,
    options: Options,
    *,
    hazard_ratios: bool,
    reference: Mapping[str, Hashable] | None,
) -> Result:
    """A Cox model, or without a `time_transform` for its checks, a Fine-Gray model."""
    chosen, competing = settings(options), time_transform is None
    model, strata_names = required_formula("covariates", covariates), as_list(strata)
    if penalty := penalty_of(options):
        given = {
            **options,
            "time_varying": time_varying,
            "time_transform": None if time_transform == "km" else time_transform,
        }
        for name in (x for x in UNPENALISED if given.get(x) is not None):
            raise InputError(
                f"A penalised model has no standard errors or tests, so it cannot use `{name}`."
            )
        model = replace(model, penalised=True)
    data, wanted = with_references(data, model, reference)
    rows = checked_rows(
        data,
        chosen,
        time=time,
        event=event,
        coding="one_cause" if competing else "event",
        columns={"strata": strata_names, "offset": offset},
        formulas=[model],
        pieces="strictly_people" if competing else "spells",
    )
    frame, exits, entries, events = rows.frame, rows.time, rows.entry, rows.event
    columns, groups = rows.design("covariates"), strata_groups(frame, strata_names)
    if not columns.names:
        raise InputError("`covariates` has no term. For a curve without any, use survival_curves.")
    references = reference_levels(columns.recipe, wanted)
    check_strata(groups, columns, events)
    if penalty:
        return penalised_cox(rows, groups, offset, ties, penalty, hazard_ratios)
    if competing and entries is not None:
        check_entries(groups, exits, entries, events, (np.inf, exits[events == 1].max()))

    codes = groups.codes if strata_names else None
    matched = small_strata_as_clusters(rows, groups)
    sample, chosen = matched.sample.sorted_by(exits, codes), matched.settings
    pad = sample.pad
    sets = risk_sets(
        pad(exits), pad(events, 0), entry=pad(entries), strata=pad(codes), padding=sample.padding
    )
    offsets = None if offset is None else numbers(frame[offset])
    mean_offset = 0.0 if offsets is None else offsets.mean()
    censoring = censoring_plan(rows, horizon=exits[events == 1].max())
    check = (
        censoring.regression_check(suspects(columns)) if competing and (events == 2).any() else None
    )
    arrays = cox_data(
        sets,
        pad(columns.whiten()),
        0.0 if offsets is None else pad(offsets - mean_offset),
        pad(events == 1) if competing else None,
        censoring.if_asked(sample),
        sample.padding,
    )
    empty = levels_without_events(columns, frame, events == 1)
    directions = np.reshape(list(empty.values()), (len(empty), columns.width))
    if empty:
        arrays = arrays._replace(monotone=jnp.asarray(np.linalg.pinv(directions) @ directions))
    estimator: CoxRegression | TimeVaryingCox = (FineGray if competing else CoxRegression)(ties)
    varying = varying_columns(columns, time_varying)
    if varying:
        check_log_time(exits, events == 1, time)
        if empty:
            raise InputError(
                f"There is no event where {' or '.join(empty)}. Merge rare categories."
            )
        estimator = TimeVaryingCox(ties)
        arrays = arrays._replace(varying=pad(columns.standardise()[:, varying]))
    fitted = fit(
        estimator,
        arrays,
        sample,
        chosen,
        explain={"Cox": monotone(columns, varying), **censoring.explanations},
        strata=codes,
    )

    centre = float(fitted.output.details.get("centre", 0))
    names, matrix = with_slopes(columns, varying, len(fitted.value), columns.width, centre)
    table, diagnostics = coefficient_table(fitted, names, matrix)
    if empty:
        table = _with_infinite_terms(
            table, list(empty), directions @ columns.rotation.T * columns.spread
        )
    if check:
        check(fitted)
        diagnostics |= censoring.diagnostics(suspects(columns))
    arrays = arrays._replace(start={"Cox": fitted.value})
    parts = (arrays, sample, chosen, columns, groups, rows, offset, mean_offset)
    found: CoxModel
    ratio = "subdistribution hazard ratio" if competing else "hazard ratio"
    if varying:
        found = VaryingModel(estimator, *parts, varying)
        times = plotted_times(exits[events == 1])
        maps = log_time_maps(columns, varying, matrix, np.log(times))
        checks, plots = effects_over_time(
            fitted, maps, times, chosen.time_label(time), f"Log {ratio}"
        )
    else:
        found, transform = CoxModel(estimator, *parts), time_transform or "km"
        tests = CoxChecks(found, fitted.covariance, entries, transform, fitted.correction)
        checks = {"baseline_hazard": found.baseline_hazard, **tests.diagnostics()}
        checks |= {} if competing else {"concordance": found.concordance}
        finite = table[np.isfinite(table["estimate"])]
        plots = {**coefficient_plot(finite, chosen.level, ratio.capitalize(), ratios=True)}
        if not competing and not empty:
            plots["schoenfeld"] = Deferred(partial(tests.schoenfeld_plot, chosen.time_label(time)))
    if hazard_ratios:
        table, diagnostics = shown_as_ratios(table, diagnostics)
    kind = f"for cause {plain(rows.causes[0])} from a Fine-Gray" if competing else "from a Cox"
    within = f", within strata of {', '.join(map(str, strata_names))}" if strata_names else ""
    return Result(
        table,
        f"{ratio_name(ratio, hazard_ratios)}s {kind} model of {model.text}{within}{censoring.phrase}, "
        f"with {ties.title()}'s rule for ties.",
        f"{rows.sentence(events == 1)} {fitted.note}{reference_sentence(references)}",
        "Fine and Gray (1999); Geskus (2011)" if competing else "Cox (1972)",
        {
            "sample": rows.counts(events == 1),
            **diagnostics,
            **checks,
        },
        plots,
        found.predict,
    )


def _with_infinite_terms(
    table: pd.DataFrame, names: list[str], directions: np.ndarray
) -> pd.DataFrame:
    """The table without numbers for the terms that move along `directions` [levels, p]."""
    moving = np.sign(directions) * (
        np.abs(directions) > 1e-6 * np.abs(directions).max(axis=1)[:, None]
    )
    infinite, way = moving.any(axis=0), moving.sum(axis=0)
    table = table.copy()
    table.loc[infinite, ["std_error", "conf_low", "conf_high", "p_value"]] = np.nan
    # A term that two levels pull in opposite ways is not determined at all.
    limit = np.where(np.abs(way) == np.abs(moving).sum(axis=0), np.copysign(np.inf, way), np.nan)
    table.loc[infinite, "estimate"] = limit[infinite]
    warn(
        f"There is no event where {' or '.join(names)}, so the likelihood is monotone and "
        f"{listing(table['term'][infinite])} has no finite estimate. The other terms are estimated as "
        "if those rows were left out. Merge rare categories to use them."
    )
    return table


def monotone(columns: Design, varying: Sequence[int] = ()) -> Explanation:
    """What to say when a partial likelihood has no maximum."""
    over_time = ", or in an effect over time" * bool(varying)
    return lambda solution: (
        "The likelihood is monotone or flat in "
        f"{listing(columns.blame(solution.direction[: columns.width]))}{over_time}, so its "
        "hazard ratio is 0, infinite or undefined: the term orders the "
        "events perfectly, or it does not vary within risk sets. Merge rare categories or leave it out."
    )


def check_strata(groups: Groups, columns: Design, events: np.ndarray) -> None:
    """Point out strata that add nothing, and refuse a term that the strata absorb."""
    if len(groups) == 1:
        return
    empty = np.flatnonzero(np.bincount(groups.codes, events == 1) == 0)
    if len(empty):
        first = f" (first {groups.levels.label(int(empty[0]))})"
        warn(
            f"There is no event in {counted(len(empty), 'group')} of `strata`{first}; they add nothing."
        )
    member = np.zeros(len(groups), int)
    member[groups.codes] = np.arange(len(groups.codes))
    for name, column in zip(columns.names, columns.raw.T, strict=True):
        if np.array_equal(column, column[member][groups.codes]):
            raise InputError(
                f"The term {name!r} of `covariates` is constant within each stratum of "
                f"{groups.levels.name!r}, so it has no hazard ratio. Leave it out."
            )
