"""The effect of a time-dependent treatment on those who got it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxsurv.analysis.fitting import Fitted, fit
from jaxsurv.analysis.options import Shared, analysis, settings
from jaxsurv.analysis.summary import SURVIVAL, Rows, replicate_table, summarise
from jaxsurv.core.arrays import bucket
from jaxsurv.data.columns import Levels, joint_levels, levels, numbers, refuse, require_column
from jaxsurv.data.design import Design, design
from jaxsurv.data.events import as_list, event_indicator
from jaxsurv.data.formula import Formula, formula, required_formula
from jaxsurv.data.histories import check_histories, indicator
from jaxsurv.data.panel import first_rows, fixed_values, subject_sample
from jaxsurv.data.population import YEARS_IN, as_dates
from jaxsurv.data.sample import as_frame, follow_up
from jaxsurv.data.times import one_time, requested_times
from jaxsurv.errors import InputError, choice, counted, listing, plain, warn
from jaxsurv.estimators.on_treated import (
    EffectOnTreated,
    Spells,
    Subjects,
    cross_sections,
    waiting_list,
)
from jaxsurv.estimators.on_treated.layout import TooLargeError
from jaxsurv.results.plots.lines import LinesPlot
from jaxsurv.results.result import Result

MAX_SECTIONS = 2000
_HEAVY = 100


@analysis
def effect_on_treated(
    data: pd.DataFrame,
    *,
    subject: str,
    time: str,
    event: str,
    treatment: str,
    date: str,
    covariates: Any,
    tau: Any,
    sections: Any = None,
    spacing: float | None = None,
    eligible: str | None = None,
    treatment_covariates: Any = None,
    post_covariates: Any = None,
    censoring_covariates: Any = None,
    strata: Any = None,
    weighting: str = "stabilised",
    cap: float | None = None,
    stop: float | None = None,
    group: str | None = None,
    **options: Unpack[Shared],
) -> Result:
    """Survival after treatment against survival without it, for those treated from a waiting list.

    `entry` is needed: it and `time` are each row's start and stop, counted from the subject's entry
    to the list. In `covariates` and `post_covariates`, `waited` is the time spent on the list.

    Args:
        data: start-stop rows without gaps; `histories` builds them.
        subject: the column that identifies subjects.
        time, event: the end of each row, and whether it is a death.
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
        cap: the greatest weight.
        stop: end follow-up this long after each cross-section, which tames the weights.
        group: a column whose values at treatment form subgroups.

    Returns:
        By `time`: `survival_untreated`, `survival_treated`, `survival_difference`,
        `rmst_untreated`, `rmst_treated`, `difference`, and `total_gain`, which is that times the
        number treated. The diagnostics are "coefficients", "curves", "individual_effects",
        "sections" and "weights".
    """
    chosen, frame, at = settings(options), as_frame(data), requested_times(tau, "tau")
    if chosen.entry is None:
        raise InputError("`entry` is needed: the column in which each row starts.")
    choice("weighting", weighting, ("stabilised", "unstabilised", "none"))
    if stop is not None and one_time(stop, "stop") < at[-1]:
        raise InputError(f"`stop={stop:g}` comes before `tau={at[-1]:g}`. Raise it.")
    free = required_formula("covariates", covariates)
    models = {
        "treatment": formula("treatment_covariates", treatment_covariates) or free,
        "post-treatment": formula("post_covariates", post_covariates) or free,
        "censoring": formula("censoring_covariates", censoring_covariates)
        or Formula("censoring_covariates", "1"),
    }
    if "waited" in frame and any(
        "waited" in each.variables(frame.columns) for each in [free, *models.values()]
    ):
        raise InputError(
            "In formulas `waited` is the time on the list. Rename your column 'waited'."
        )
    named = {
        "subject": [subject],
        "entry": [chosen.entry],
        "time": [time],
        "event": [event],
        "treatment": [treatment],
        "date": [date],
    }
    for argument, names in (
        named | {"eligible": as_list(eligible), "strata": as_list(strata)}
    ).items():
        for name in names:
            require_column(frame, name, argument)
            refuse(
                frame[name],
                frame[name].isna(),
                "is missing",
                "Fill it in, or leave the whole subject out.",
            )

    frame = frame.iloc[np.lexsort((numbers(frame[chosen.entry]), levels(frame[subject]).codes))]
    people = levels(frame[subject])
    exits, entries, at = follow_up(frame, time, chosen.entry, at)
    assert entries is not None
    died, after = (
        event_indicator(frame[event], chosen.cause, chosen.censored) > 0,
        indicator(frame[treatment]),
    )
    able = np.ones(len(frame), bool) if eligible is None else indicator(frame[eligible])
    check_histories(people, entries, exits, died, after, able)
    first = first_rows(people)
    last, waiting = (
        np.r_[first[1:], len(frame)] - 1,
        first + np.bincount(people.codes, ~after).astype(int) - 1,
    )
    got, waited = after[last], exits[waiting]
    if not got.any():
        raise InputError(f"No one is treated: column {treatment!r} is never 1.")
    same = "It must be the same in all of a subject's rows."
    calendar, dates, show = _calendar(frame[date], sections, spacing, chosen.time_unit)
    entered = fixed_values(people, calendar, date, same)
    layers = (
        joint_levels(frame, as_list(strata)) if strata else Levels(None, 0 * people.codes, [None])
    )
    stratum = fixed_values(people, layers.codes, layers.name, same)

    spells = Spells(people.codes[~after], entries[~after], exits[~after], able[~after], None)
    records = cross_sections(spells, entered, waited, dates)
    sizes = np.bincount(records.section, minlength=len(dates))
    if not sizes.all():
        empty = listing(map(show, dates[sizes == 0]))
        message = f"No one is on the list and eligible at the cross-section {empty}."
        if sections is not None or not sizes.any():
            raise InputError(f"{message} Choose other dates.")
        warn(f"{message} It adds nothing.")
    left = waited[records.subject] - records.waited
    for longest, what in (
        (np.max(exits[last] - waited), "after treatment"),
        (left.max(), "after a cross-section"),
    ):
        if at[-1] > longest * (1 + 1e-9):
            raise InputError(
                f"`tau={at[-1]:g}` is beyond the longest follow-up {what}, {longest:g}. Lower it."
            )
    dies = (died[last] & ~got)[records.subject] & (left <= (stop or np.inf))
    for none, what in (
        (not dies.any(), "in a cross-section without treatment"),
        (not died[last][got].any(), "after treatment"),
    ):
        if none:
            raise InputError(f"No one dies {what}, so that survival cannot be modelled.")
    for code in set(stratum[got]) - set(stratum[records.subject[left * (1 + 1e-9) >= at[-1]]]):
        raise InputError(
            f"In the stratum {plain(layers.values[code])!r} no one is followed "
            f"untreated for "
            f"`tau={at[-1]:g}`. Merge it with another."
        )

    usable = spells.eligible
    if "waited" in models["treatment"].variables(frame.columns):
        models["treatment"] = _without_waited(models["treatment"])
    designs = {
        "treatment-free": _design(free, frame[~after], records.spell, records.waited),
        "treatment": _design(models["treatment"], frame[~after], np.flatnonzero(usable), 0),
        "post-treatment": _design(models["post-treatment"], frame, waiting[got] + 1, waited[got]),
        "censoring": _design(models["censoring"], frame, first, 0),
    }
    designs["stabiliser"] = designs["treatment-free"]
    at_treatment = frame.iloc[waiting[got] + 1].assign(waited=waited[got])
    groups = Levels(None, np.zeros(got.sum(), int), [None])
    if group is not None:
        require_column(frame, group, "group")
        refuse(
            at_treatment[group],
            at_treatment[group].isna(),
            "is missing at treatment",
            "Fill it in.",
        )
        groups = levels(at_treatment[group])
    sample = subject_sample(frame, people, chosen.weights, chosen.cluster)
    columns = (
        *(entered, waited, got, exits[last], died[last], stratum),
        _spread(
            designs["treatment-free"].whiten(
                designs["treatment-free"].recipe.columns(at_treatment)
            ),
            got,
        ),
        _spread(designs["post-treatment"].whiten(), got),
        designs["censoring"].whiten(),
        _spread(1.0 * np.equal.outer(groups.codes, np.arange(len(groups.values))), got),
    )
    try:
        arrays = waiting_list(
            _padded(spells._replace(design=_spread(designs["treatment"].whiten(), usable))),
            Subjects(*map(sample.pad, columns)),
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
    explain = {name: partial(_blame, each) for name, each in designs.items()}
    fitted = fit(
        estimator,
        arrays,
        sample,
        replace(chosen, variance="influence") if classic else chosen,
        explain=explain,
        strata=stratum if strata else None,
    )

    index = [{} if group is None else {"group": value} for value in groups.values]
    table, diagnostics = _summary(fitted, index, at, np.bincount(groups.codes, sample.weight[got]))
    details = fitted.output.details
    weights = {
        "treatment": details["weights"][arrays.blocks.steps > 0],
        "censoring": sample.unpad(details["censoring_weights"])[got],
    }
    for name, values in weights.items():
        if values.max() > _HEAVY:
            remedy = " `cap` or `stop` would tame it." * (name == "treatment")
            warn(
                f"A {name} weight reaches {values.max():,.0f}, so a few subjects may decide the "
                f"result.{remedy}"
            )
    curves = _curves(details, index, at[-1])
    diagnostics |= {
        "coefficients": pd.DataFrame(
            [
                (name, *each)
                for name, found in fitted.output.fits.items()
                for each in zip(
                    designs[name].names, designs[name].rotation @ found.params, strict=True
                )
            ],
            columns=["model", "term", "estimate"],
        ),
        "curves": curves,
        "individual_effects": partial(
            _individual, details["arms"], np.flatnonzero(got), at_treatment[[subject, "waited"]], at
        ),
        "sections": pd.DataFrame(
            {
                "date": list(map(show, dates)),
                "subjects": sizes,
                "deaths": np.bincount(records.section, dies, len(dates)).astype(int),
            }
        ),
        "weights": pd.DataFrame(
            {name: pd.Series(x).describe(percentiles=[0.5, 0.99]) for name, x in weights.items()}
        )
        .T.rename_axis("weight")
        .reset_index(),
    }
    series = ["course", *index[0]]
    return Result(
        table,
        f"Survival and restricted mean survival time after treatment ({treatment}), and as they "
        "would have been without it, among the treated.",
        f"{counted(len(sample), 'subject')}, {got.sum():,} treated, "
        f"{counted(len(dates), 'cross-section')}. {fitted.note}{' Weights are taken as fixed.' * classic}",
        "Gong and Schaubel (2017)",
        diagnostics,
        {
            "curves": LinesPlot(
                curves,
                "time",
                series,
                "Survival of the treated",
                f"Time since treatment ({chosen.time_unit or time})",
                "Survival",
                steps=True,
            )
        },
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


def _calendar(
    column: pd.Series, sections: Any, spacing: Any, unit: Any
) -> tuple[np.ndarray, np.ndarray, Callable[[float], Any]]:
    """Entry dates and cross-sections in the unit of the times, and how to show one."""
    if (sections is None) == (spacing is None):
        raise InputError("Give either `sections`, the dates of the cross-sections, or `spacing`.")
    given = pd.Series(as_list(sections), name="sections", dtype=object)
    if pd.api.types.is_numeric_dtype(column):
        entered, dates, show = numbers(column), numbers(given), plain
    else:
        if unit is None:
            raise InputError(f"Column {column.name!r} holds dates, so `time_unit` is needed.")
        step = pd.Timedelta(days=1) * (
            YEARS_IN[choice("time_unit", unit, YEARS_IN)] / YEARS_IN["days"]
        )
        origin = as_dates(column).min()
        entered, dates = (np.asarray((as_dates(x) - origin) / step, float) for x in (column, given))

        def show(value: Any) -> Any:
            return str((origin + value * step).date())

    count = (
        len(dates) if spacing is None else int(np.ptp(entered) / one_time(spacing, "spacing")) + 1
    )
    if not 0 < count <= MAX_SECTIONS:
        raise InputError(
            f"There would be {count:,} cross-sections; 1 to {MAX_SECTIONS:,} are allowed."
        )
    return (
        entered,
        np.unique(dates) if spacing is None else entered.min() + spacing * np.arange(count),
        show,
    )


def _design(model: Formula, frame: pd.DataFrame, rows: np.ndarray, waited: Any) -> Design:
    names = [name for name in model.variables(frame.columns) if name != "waited"]
    for name in names:
        require_column(frame, name, model.argument)
    used = frame[names].iloc[rows]
    for name in names:
        refuse(
            used[name],
            used[name].isna(),
            "is missing",
            "Fill it in, or leave the whole subject out.",
        )
    return design(model, used.assign(waited=waited))


def _spread(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    table = np.zeros((len(where), values.shape[1]))
    table[where] = values
    return table


def _padded(spells: Spells) -> Spells:
    rows = np.arange(bucket(len(spells.stop)))
    copied = Spells(*(x[np.minimum(rows, len(x) - 1)] for x in spells))
    return copied._replace(start=np.where(rows < len(spells.stop), copied.start, copied.stop))


def _blame(model: Design, solution: Any) -> str:
    return f"Look at {listing(model.blame(solution.direction))} in `{model.formula.argument}`: " + (
        "it may predict the event perfectly, or not vary within strata."
    )


def _summary(
    fitted: Fitted, index: list[dict[str, Any]], at: np.ndarray, counts: np.ndarray
) -> tuple[pd.DataFrame, dict[str, Any]]:
    place, blocks = np.arange(len(fitted.value)).reshape(fitted.output.value.shape), []
    for (without, given), name, contrast in zip(
        place, ("survival", "rmst"), ("survival_difference", "difference"), strict=True
    ):
        for code, group in enumerate(index):
            scale: dict[str, Any] = {"scale": SURVIVAL} if name == "survival" else {}
            blocks += [
                Rows({"term": f"{name}_untreated", **group, "time": at}, without[code], **scale),
                Rows({"term": f"{name}_treated", **group, "time": at}, given[code], **scale),
                Rows(
                    {"term": contrast, **group, "time": at},
                    given[code],
                    "difference",
                    without[code],
                    tested=True,
                ),
            ]
    table = summarise(fitted, blocks)
    total = table[table["term"] == "difference"].assign(term="total_gain")
    total[["estimate", "std_error", "conf_low", "conf_high"]] *= np.repeat(counts, len(at))[:, None]
    return pd.concat([table, total], ignore_index=True), {
        **fitted.diagnostics,
        **replicate_table(fitted, blocks),
    }


def _curves(details: Any, index: list[dict[str, Any]], tau: float) -> pd.DataFrame:
    parts = []
    for course, (time, *_), curves in zip(
        ("untreated", "treated"), details["arms"], details["curves"], strict=True
    ):
        for group, curve in zip(index, curves.T, strict=True):
            steps = np.r_[1, curve[time <= tau]]
            parts.append(
                pd.DataFrame(
                    {
                        "course": course,
                        **group,
                        "time": np.r_[0, time[time <= tau], tau],
                        "estimate": np.r_[steps, steps[-1]],
                    }
                )
            )
    return pd.concat(parts, ignore_index=True).drop_duplicates(ignore_index=True)


def _individual(arms: Any, rows: np.ndarray, who: pd.DataFrame, at: np.ndarray) -> pd.DataFrame:
    """Equations 20 and 21 for each treated subject."""
    parts = []
    for tau in at:
        survival, area = np.ones((2, 2, len(rows))) * np.array([1, 0])[:, None, None]
        for arm, (time, cumulative, predictor, stratum) in enumerate(arms):
            steps = time[time <= tau * (1 + 1e-10)]
            widths, risk = np.diff(np.r_[0, steps, tau]), np.exp(predictor[rows])
            area[arm] = widths[0]
            for step, width in enumerate(widths[1:]):
                survival[arm] = np.exp(-risk * cumulative[stratum[rows], step])
                area[arm] += width * survival[arm]
        parts.append(
            who.assign(
                time=tau,
                survival_difference=survival[1] - survival[0],
                rmst_untreated=area[0],
                rmst_treated=area[1],
                difference=area[1] - area[0],
            )
        )
    return pd.concat(parts, ignore_index=True)
