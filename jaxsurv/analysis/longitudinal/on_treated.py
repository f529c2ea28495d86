"""The effect of a time-dependent treatment on those who got it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Literal, Unpack

import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.analysis.longitudinal import on_treated_results as results
from jaxsurv.analysis.longitudinal.on_treated_further import Further
from jaxsurv.analysis.pipeline.calling import analysis, capable_of
from jaxsurv.analysis.pipeline.methods import Capabilities
from jaxsurv.analysis.pipeline.options import Shared, settings
from jaxsurv.analysis.pipeline.refitting import fit
from jaxsurv.analysis.pipeline.rows import (
    checked_subjects,
)
from jaxsurv.arguments import Column, Columns, Labels, Numbers, Terms
from jaxsurv.core.padding import bucket
from jaxsurv.core.solver import Solution
from jaxsurv.data.columns import Levels, joint_levels, levels, refuse, require_column
from jaxsurv.data.events import as_list
from jaxsurv.data.formulas.design import Design, design
from jaxsurv.data.formulas.formula import Formula, formula, quoted, required_formula
from jaxsurv.data.sample import as_frame
from jaxsurv.data.subjects.waiting import Courses, calendar, read_courses, require_complete
from jaxsurv.data.times import one_time, requested_times
from jaxsurv.errors import InputError, counted, listing, plain, warn
from jaxsurv.estimators.longitudinal.on_treated import (
    EffectOnTreated,
    Spells,
    Subjects,
    cross_sections,
    waiting_list,
)
from jaxsurv.estimators.longitudinal.on_treated.layout import Records, TooLargeError
from jaxsurv.results.plots.canvas import Deferred
from jaxsurv.results.plots.lines import LinesPlot
from jaxsurv.results.result import Result

# A subgroup has slopes of its own in a model if it has this many events for each.
_EVENTS_PER_TERM = 10


@analysis
@capable_of(Capabilities(runs_long=True))
def effect_on_treated(
    data: pd.DataFrame,
    *,
    subject: Column,
    time: Column,
    event: Column,
    treatment: Column,
    date: Column,
    covariates: Terms,
    tau: Numbers,
    sections: Labels = None,
    spacing: float | None = None,
    eligible: Column | None = None,
    treatment_covariates: Terms | None = None,
    post_covariates: Terms | None = None,
    censoring_covariates: Terms | None = None,
    strata: Columns | None = None,
    weighting: Literal["stabilised", "unstabilised", "none"] = "stabilised",
    stabilise: bool | None = None,
    cap: float | None = None,
    stop: float | None = None,
    group: Column | None = None,
    **options: Unpack[Shared],
) -> Result:
    """Survival after treatment against survival without it, for those treated from a waiting list.

    `entry` is needed: it and `time` are each row's start and stop, counted from the subject's entry
    to the list. In `covariates` and `post_covariates`, `waited` is the time spent on the list.

    Args:
        data: start-stop rows without gaps; `histories` builds them.
        subject: the column that identifies subjects.
        time: the column in which each row ends.
        event: the column that is 1 if it ends in a death.
        treatment: the column that is 1 in the rows after treatment began.
        date: the calendar date of entry: dates, or numbers in the unit of `time`.
        covariates: the formula of treatment-free survival, frozen at each cross-section.
        tau: the horizon after treatment, or several.
        sections: the calendar dates of the cross-sections.
        spacing: or the time between them, from the first entry to the last.
        eligible: the column that is 1 while a subject can be treated; by default always.
        treatment_covariates: the formula of the hazard of treatment, with current values.
        post_covariates: that of survival after treatment. Both default to `covariates`. Values
            at treatment, for both curves and for `group`, are those of the first treated row.
        censoring_covariates: that of censoring, with the values at entry; by default none.
        strata: columns, such as region, with their own baselines before treatment.
        weighting: "stabilised" (the paper's weight B), "unstabilised" (A) or "none".
        stabilise: as elsewhere; False is `weighting="unstabilised"`.
        cap: the greatest weight.
        stop: end follow-up this long after each cross-section, which tames the weights.
        group: a column whose values at treatment form subgroups. Models that lack it get terms for it,
            if it is known in their rows.

    Returns:
        By `time`: `survival_untreated`, `survival_treated`, `survival_difference`,
        `rmst_untreated`, `rmst_treated`, `difference`, and `total_gain`, which is that times the
        number treated. The diagnostics are "coefficients", "curves", "individual_effects",
        "sections" and "weights"; and "limits" (of both curves), "baseline_hazards" and
        "sequential_stratification".

    Example:
        >>> heart = jaxsurv.load_dataset("heart").eval("listed = floor(year * 365.25)")
        >>> call = dict(subject="id", entry="start", time="stop", event="event", date="listed")
        >>> call |= dict(
        ...     treatment="transplant",
        ...     covariates="age",
        ...     sections=[700, 1200, 1700, 2200],
        ...     tau=180,
        ...     stop=180,
        ... )
        >>> result = jaxsurv.effect_on_treated(heart, **call)
        >>> result.summary().head(3)[["term", "estimate"]].round(2)
                          term  estimate
        0   survival_untreated      0.68
        1     survival_treated      0.53
        2  survival_difference     -0.15

    Command:
        jaxsurv effect-on-treated list.csv --subject id --entry start --time stop
            --event dead --treatment transplant --date listed --covariates age --spacing 30
            --tau 365
    """
    chosen, frame, at = settings(options), as_frame(data), requested_times(tau, "tau")
    if stabilise is not None:
        if weighting == "none" or (stabilise and weighting == "unstabilised"):
            raise InputError(f"`stabilise={stabilise}` contradicts `weighting={weighting!r}`.")
        weighting = "stabilised" if stabilise else "unstabilised"
    if chosen.entry is None:
        raise InputError("`entry` is needed: the column in which each row starts.")
    if stop is not None and one_time(stop, "stop") < at[-1]:
        raise InputError(f"`stop={stop:g}` comes before `tau={at[-1]:g}`. Raise it.")
    models = _models(frame, covariates, treatment_covariates, post_covariates, censoring_covariates)
    named = {"subject": subject, "entry": chosen.entry, "time": time, "event": event}
    named |= {"treatment": treatment, "date": date}
    columns = {**named, "eligible": eligible, "strata": strata}
    courses, at = read_courses(frame, columns, chosen.cause, chosen.censored, at, chosen.counts)
    chosen = replace(chosen, counts=None)  # each copy is now a subject
    frame, people, got = courses.frame, courses.people, courses.treated
    entry_dates, dates, show = calendar(frame[date], sections, spacing, chosen.time_unit)
    entered = courses.fixed(entry_dates, date)
    layers = (
        joint_levels(frame, as_list(strata)) if strata else Levels(None, 0 * people.codes, [None])
    )
    stratum = courses.fixed(layers.codes, layers.name)

    rows = (people.codes, courses.entries, courses.exits, courses.able)
    spells = Spells._make([*(x[~courses.after] for x in rows), None])
    records = cross_sections(spells, entered, courses.waited, dates)
    sizes = _section_sizes(records, dates, show, chosen_by_user=sections is not None)
    dies = _check_follow_up(courses, records, layers, stratum, at[-1], stop or np.inf)
    groups = _groups(courses, group)
    designs = _designs(models, courses, records, dies, group, as_list(strata))
    extended = [name for name, model in models.items() if designs[name].formula != model]
    added = f" Terms for {group!r} were added to the {', '.join(extended)} models." * bool(extended)
    sample = checked_subjects(frame, people, chosen)
    subjects = _subjects(courses, entered, stratum, designs, groups)
    spells = spells._replace(design=_spread(designs["treatment"].whiten(), spells.eligible))
    try:
        arrays = waiting_list(
            _padded(spells),
            Subjects(*map(sample.pad, subjects)),
            dates,
            records,
            designs["treatment-free"].whiten(),
            at=at,
            strata=len(layers.values),
            stop=stop or np.inf,
        )
    except TooLargeError:
        raise InputError(
            "There are too many distinct times for this many subjects. Round times and dates to whole "
            "days or weeks, use fewer cross-sections, or give `stop`."
        ) from None
    classic = chosen.variance == "classic"
    estimator = EffectOnTreated(
        weighting, np.inf if cap is None else one_time(cap, "cap"), classic, len(layers.values)
    )
    fitted = fit(
        estimator,
        arrays,
        sample,
        replace(chosen, variance="influence") if classic else chosen,
        explain={name: partial(_blame, each) for name, each in designs.items()},
        strata=stratum if strata else None,
        fixed=("the number treated, in `total_gain`",),
    )

    index = [{} if group is None else {"group": value} for value in groups.values]
    counts, details = np.bincount(groups.codes, sample.weight[got]), fitted.output.details
    table, diagnostics = results.summary(fitted, index, at, counts)
    curves, who = results.curves(details, index, at[-1]), courses.at_treatment[[subject, "waited"]]
    deaths = np.bincount(records.section, dies, len(dates)).astype(int)
    x_label, by_subject = (
        chosen.time_label(time).replace("Time", "Time since treatment", 1),
        layers._replace(codes=stratum),
    )
    further = Further(
        estimator, arrays, fitted, sample, courses, designs, groups, index, by_subject, x_label
    )
    diagnostics |= {
        **further.diagnostics(),
        "curves": curves,
        "individual_effects": partial(
            results.individual_effects, details["arms"], np.flatnonzero(got), who, at
        ),
        "sections": pd.DataFrame(
            {"date": list(map(show, dates)), "subjects": sizes, "deaths": deaths}
        ),
        "weights": results.weights(
            details["weights"][arrays.blocks.steps > 0],
            sample.unpad(details["censoring_weights"])[got],
        ),
    }
    labels = ("Survival of the treated", x_label, "Survival")
    return Result(
        table,
        f"Survival and restricted mean survival time after treatment ({treatment}), and as they "
        "would have been without it, among the treated.",
        f"{counted(len(sample), 'subject')}, {got.sum():,} treated, "
        f"{counted(len(dates), 'cross-section')}.{added} {fitted.note}"
        f"{' Weights are taken as fixed.' * classic}",
        "Gong and Schaubel (2017)",
        diagnostics,
        {
            "curves": LinesPlot(curves, "time", ["course", *index[0]], *labels, steps=True),
            "limits": Deferred(further.plot),
        },
    )


def _models(
    frame: pd.DataFrame,
    covariates: Terms,
    treatment: Terms | None,
    post: Terms | None,
    censoring: Terms | None,
) -> dict[str, Formula]:
    free = required_formula("covariates", covariates)
    models = {
        "treatment-free": free,
        "treatment": formula("treatment_covariates", treatment) or free,
        "post-treatment": formula("post_covariates", post) or free,
        "censoring": formula("censoring_covariates", censoring)
        or Formula("censoring_covariates", "1"),
    }
    timed = [name for name, each in models.items() if "waited" in each.variables(frame.columns)]
    if timed and "waited" in frame:
        raise InputError(
            "In formulas `waited` is the time on the list. Rename your column 'waited'."
        )
    if "treatment" in timed:
        models["treatment"] = _without_waited(models["treatment"])
    return models


def _section_sizes(
    records: Records, dates: np.ndarray, show: Callable[[float], object], chosen_by_user: bool
) -> np.ndarray:
    sizes = np.bincount(records.section, minlength=len(dates))
    if not sizes.all():
        empty = listing(map(show, dates[sizes == 0]))
        message = f"No one is on the list and eligible at the cross-section {empty}."
        if chosen_by_user or not sizes.any():
            raise InputError(f"{message} Choose other dates.")
        warn(f"{message} It adds nothing.")
    return sizes


def _check_follow_up(
    courses: Courses, records: Records, layers: Levels, stratum: np.ndarray, tau: float, stop: float
) -> np.ndarray:
    """Refuse a `tau` that the data do not reach. Returns which records end in an untreated death."""
    got, died = courses.treated, courses.died[courses.last]
    left = courses.waited[records.subject] - records.waited
    for longest, what in (
        (np.max(courses.exits[courses.last] - courses.waited), "after treatment"),
        (left.max(), "after a cross-section"),
    ):
        if tau > longest * (1 + 1e-9):
            raise InputError(
                f"`tau={tau:g}` is beyond the longest follow-up {what}, {longest:g}. Lower it."
            )
    dies = (died & ~got)[records.subject] & (left <= stop)
    for deaths, what in (
        (dies, "in a cross-section without treatment"),
        (died[got], "after treatment"),
    ):
        if not deaths.any():
            raise InputError(f"No one dies {what}, so that survival cannot be modelled.")
    for code in set(stratum[got]) - set(stratum[records.subject[left * (1 + 1e-9) >= tau]]):
        raise InputError(
            f"In the stratum {plain(layers.values[code])!r} no one is followed untreated for "
            f"`tau={tau:g}`. Merge it with another."
        )
    return dies


def _designs(
    models: dict[str, Formula],
    courses: Courses,
    records: Records,
    dies: np.ndarray,
    group: str | None,
    strata: list[str],
) -> dict[str, Design]:
    """Each model's columns, from the rows that it is fitted to and their time on the list."""
    listed, got = np.flatnonzero(~courses.after), courses.treated
    able, died = listed[courses.able[listed]], courses.died[courses.last]
    fitted_to = {
        "treatment-free": (listed[records.spell], records.waited, dies),
        "treatment": (able, 0, np.isin(able, courses.waiting[got])),
        "post-treatment": (courses.waiting[got] + 1, courses.waited[got], died[got]),
        "censoring": (courses.first, 0, ~died),
    }
    designs = {}
    for name, (rows, waited, event) in fitted_to.items():
        designs[name] = _design(models[name], courses.frame, rows, waited)
        if group is not None and not (group in strata and name.startswith("treatment")):
            for model in _with_group(designs[name], courses, group, rows, event):
                with suppress(InputError):  # the group may be among the terms under another name
                    designs[name] = _design(model, courses.frame, rows, waited)
                    break
    return designs | {"stabiliser": designs["treatment-free"]}


def _with_group(
    plain: Design, courses: Courses, group: str, rows: np.ndarray, event: np.ndarray
) -> list[Formula]:
    """Formulas that also hold the `group`, richest first; none if it is not known in these `rows`."""
    column, model = courses.frame[group].iloc[rows], plain.formula
    wanted = set(levels(courses.at_treatment[group]).values)
    if (
        column.isna().any()
        or not wanted <= set((coded := levels(column)).values)
        or len(wanted) < 2
    ):
        return []
    subjects = courses.people.codes[rows][event]
    events = (
        pd.Series(subjects).groupby(coded.codes[event]).nunique().reindex(range(len(coded.values)))
    )
    if events.isna().any():
        if model.argument != "censoring_covariates" and group not in plain.recipe.categories:
            warn(
                f"Some level of {group!r} has no event in the model of `{model.argument}`, so that model "
                "is shared among the groups, and their results may be biased."
            )
        return []
    if group in plain.recipe.categories:  # as a number, it does not part three groups
        more = [f"I({quoted(group)} == {value!r})" for value in coded.values[2:]]
        linear = plain.recipe.categories[group] is None and more
        return [replace(model, text=" + ".join([model.text, *more]))] if linear else []
    texts = [f"({model.text}) * C({quoted(group)})", f"{model.text} + C({quoted(group)})"]
    enough = plain.names and events.min() >= _EVENTS_PER_TERM * (1 + len(plain.names))
    return [replace(model, text=text) for text in texts[0 if enough else 1 :]]


def _groups(courses: Courses, group: str | None) -> Levels:
    if group is None:
        return Levels(None, np.zeros(courses.treated.sum(), int), [None])
    require_column(courses.frame, group, "group")
    column = courses.at_treatment[group]
    refuse(column, column.isna(), "is missing at treatment", "Fill it in.")
    return levels(column)


def _subjects(
    courses: Courses,
    entered: np.ndarray,
    stratum: np.ndarray,
    designs: dict[str, Design],
    groups: Levels,
) -> Subjects:
    got, last, free = courses.treated, courses.last, designs["treatment-free"]
    return Subjects(
        *(entered, courses.waited, got, courses.exits[last], courses.died[last], stratum),
        _spread(free.whiten(free.recipe.columns(courses.at_treatment)), got),
        _spread(designs["post-treatment"].whiten(), got),
        designs["censoring"].whiten(),
        _spread(1.0 * np.equal.outer(groups.codes, np.arange(len(groups.values))), got),
    )


def _without_waited(model: Formula) -> Formula:
    """The time on the list is the treatment model's own time scale, so its baseline covers it."""
    written = [
        ":".join(f"`{x.expr}`" if x.eval_method.value == "lookup" else x.expr for x in term.factors)
        for term in model.parsed
    ]
    terms = [term for term in written if Formula("", term).variables(pd.Index([])) != ["waited"]]
    kept = Formula(model.argument, " + ".join(terms))
    if "waited" in kept.variables(pd.Index([])):
        raise InputError(
            "Give `treatment_covariates` without `waited`, which is that model's time scale."
        )
    return kept


def _design(
    model: Formula, frame: pd.DataFrame, rows: np.ndarray, waited: np.ndarray | float
) -> Design:
    names = [name for name in model.variables(frame.columns) if name != "waited"]
    for name in names:
        require_column(frame, name, model.argument)
    used = frame[names].iloc[rows]
    require_complete(used, names, model.argument)
    return design(model, used.assign(waited=waited))


def _spread(values: np.ndarray, where: np.ndarray | Array) -> np.ndarray:
    table = np.zeros((len(where), values.shape[1]))
    table[where] = values
    return table


def _padded(spells: Spells) -> Spells:
    rows = np.arange(bucket(len(spells.stop)))
    copied = Spells(*(x[np.minimum(rows, len(x) - 1)] for x in spells))
    return copied._replace(start=np.where(rows < len(spells.stop), copied.start, copied.stop))


def _blame(model: Design, solution: Solution) -> str:
    return f"Look at {listing(model.blame(solution.direction))} in `{model.formula.argument}`: " + (
        "it may predict the event perfectly, or not vary within strata."
    )
