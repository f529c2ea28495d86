"""From irregular examinations to a person-period table."""

from collections.abc import Mapping, Sequence
from numbers import Real

import jax
import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.fitting import evaluate
from jaxsurv.analysis.pipeline.options import whole_number
from jaxsurv.analysis.pipeline.precision import working_precision
from jaxsurv.arguments import Column, Labels
from jaxsurv.data.columns import Levels, levels, non_negative, numbers, refuse, require_column
from jaxsurv.data.events import as_list, cause_codes, censoring_label
from jaxsurv.data.formulas.formula import formula, model_columns
from jaxsurv.data.remedies import offering
from jaxsurv.data.sample import as_frame
from jaxsurv.data.subjects.panel import MAX_CELLS, first_rows, fixed_values, refuse_subjects
from jaxsurv.errors import FitError, InputError, choice, counted, listing, warn
from jaxsurv.estimators.nuisance.imputation import Examinations, Imputation

_KINDS = ("continuous", "discrete", "absorbing")
_ROUNDING = 1e-9


def person_periods(
    data: pd.DataFrame,
    *,
    subject: Column,
    visit: Column,
    time: Column,
    event: Column,
    covariates: Mapping[str, str],
    baseline: Sequence[str] = (),
    width: float = 1,
    fill: str | Mapping[str, str] | None = None,
    imputations: int = 0,
    schedule: Sequence[float] | None = None,
    sweeps: int = 10,
    censored: Labels = None,
    seed: int = 0,
) -> pd.DataFrame:
    """The table that `g_formula` takes, from a row for each examination (Conner 2021, 3.4.5).

    A period's covariates are their values at its start. The period in which a subject is censored
    counts as survived if at least half of it was seen, as in a life table.
    Nothing is filled in past the end of follow-up.

    Args:
        data: the examinations, the first of them at or before time 0.
        subject: the column that identifies subjects.
        visit: the column of examination times.
        time, event: the columns of each subject's end of follow-up and its cause.
        covariates: each examined column with its kind: "continuous", "discrete" or "absorbing".
        baseline: columns that never change, to keep and to impute from.
        width: the length of a period, in the unit of `time`.
        fill: between examinations, for all columns or by column: "carry" (the last examination, the
            default), "linear" or "midpoint" (the nearer one). The last two look ahead to an
            examination that only survivors have, which biases effects, so they give a warning.
        imputations: how many completed tables to stack. With 0, missing values are passed over.
        schedule: the planned times of examination. Each row counts for the nearest, and the ones
            that a subject missed while followed are imputed whole, at times like those of the attended.
        sweeps: passes of the chained equations.
        censored: the value of `event` that means censoring; 0 by default.
        seed: the seed of the imputations.

    Returns:
        The columns `subject`, "period", `event`, `baseline` and `covariates`, and with
        `imputations` also "imputation".

    Example:
        >>> visits = pd.DataFrame({"id": [1, 1, 2], "day": [0, 300, 0], "bmi": [24, 27, 31]})
        >>> visits["end"], visits["dead"] = [730, 730, 200], [0, 0, 1]
        >>> call = dict(subject="id", visit="day", time="end", event="dead", width=365)
        >>> jaxsurv.person_periods(visits, **call, covariates={"bmi": "continuous"})
           id  period  dead   bmi
        0   1       0     0  24.0
        1   1       1     0  27.0
        2   2       0     1  31.0
    """
    frame, fixed = as_frame(data), as_list(baseline)
    if not isinstance(covariates, Mapping) or not covariates:
        raise InputError("`covariates` must map columns to kinds, as in {'bmi': 'continuous'}.")
    named = {
        "subject": [subject],
        "visit": [visit],
        "time": [time],
        "event": [event],
        "baseline": fixed,
    }
    for argument, names in (named | {"covariates": list(covariates)}).items():
        for name in names:
            require_column(frame, name, argument)
            if argument != "covariates":
                refuse(frame[name], frame[name].isna(), "is missing", "Fill it in.")
    for name in {"period", "imputation"} & {subject, event, *fixed, *covariates}:
        raise InputError(f"The new table has its own column {name!r}. Rename yours.")
    if not isinstance(width, Real) or not 0 < float(width) < np.inf:
        raise InputError(f"`width` must be a positive number, not {width!r}.")
    whole_number("imputations", imputations, 0, 1000)
    rules = _fill_rules(covariates, fill)

    frame = frame.iloc[np.lexsort((numbers(frame[visit]), levels(frame[subject]).codes))]
    subjects, when = levels(frame[subject]), numbers(frame[visit])
    same = "It must be the same in all of a subject's rows."
    end = fixed_values(subjects, non_negative(frame[time], "Correct those rows."), time, same)
    with offering(["censored"]):
        cause = fixed_values(subjects, cause_codes(frame[event], None, censored)[0], event, same)
    for name in fixed:
        fixed_values(subjects, levels(frame[name]).codes, name, "List it in `covariates`.")
    repeated = np.r_[False, (np.diff(subjects.codes) == 0) & (np.diff(when) == 0)]
    refuse_subjects(subjects, repeated, "has two examinations at one time", "Merge them.")
    refuse_subjects(
        subjects, when > end[subjects.codes], f"is examined after {time!r}", "Remove those rows."
    )
    people = frame.iloc[first_rows(subjects)]

    labels = {
        name: levels(frame[name].dropna()).values
        for name, kind in covariates.items()
        if kind != "continuous"
    }
    values = np.full((len(frame), len(covariates)), np.nan)
    for index, (name, kind) in enumerate(covariates.items()):
        present = frame[name].notna().to_numpy()
        column = frame[name][present]
        values[present, index] = numbers(column) if kind == "continuous" else levels(column).codes
        if not present.any() or len(labels.get(name, ())) > (2 if kind == "absorbing" else 50):
            raise InputError(
                f"Column {name!r} has {column.nunique()} values, so it cannot be {kind!r}."
            )
    times, attended, values = _by_examination(
        subjects, when, values, end, schedule if imputations else None
    )
    if schedule is not None and not imputations:
        raise InputError("`schedule` adds examinations to impute, so it needs `imputations`.")
    everyone = subjects._replace(codes=np.arange(len(end)))
    for index, name in enumerate(covariates):
        if covariates[name] == "absorbing":
            falls = values[..., index] < np.fmax.accumulate(values[..., index], axis=0)
            refuse_subjects(
                everyone, falls.any(axis=0), f"has {name!r} fall back", "Call it 'discrete'."
            )
    copies = [(times, attended, values)]
    if imputations:
        imputer = Imputation(
            tuple(max(len(labels[name]), 2) if name in labels else 0 for name in covariates),
            tuple(index for index, kind in enumerate(covariates.values()) if kind == "absorbing"),
            whole_number("sweeps", sweeps, 1, 1000),
        )
        _require_observed(values)
        model = formula("baseline", fixed)
        constant = np.zeros((len(end), 0)) if model is None else model_columns(model, people)[0]
        random = np.random.default_rng(whole_number("seed", seed, 0, 2**32 - 1))
        copies = []
        for number in range(imputations):
            held = times if schedule is None else _with_missed(times, attended, end, random)
            due = attended | (held < end)
            arrays = Examinations(values, due, _context(constant, held, due, end, cause))
            copies.append((held, due, _imputed_copy(imputer, arrays, seed, number)))

    counts = np.where(
        cause > 0,
        np.maximum(np.ceil(end / width - _ROUNDING), 1),
        np.floor(end / width + 0.5 + _ROUNDING),
    )
    # A last period that no one completes would hold too many events, or too few.
    whole = np.floor(end.max() / width + 0.01)
    if late := int(np.sum((counts > whole) & (cause > 0))):
        warn(
            f"No one completes period {whole:g}, so it is left out, with {counted(late, 'event')}."
        )
    last, counts = counts - 1, np.minimum(counts, whole)
    if counts.sum() * len(copies) * (len(covariates) + len(fixed) + 3) > MAX_CELLS:
        raise InputError(
            f"The table would have {counts.sum() * len(copies):,.0f} rows. Use a greater `width`."
        )
    if not counts.all():
        warn(
            f"Left out {counted(int(np.sum(counts == 0)), 'subject')} followed for under half a period."
        )
    owner = np.repeat(np.arange(len(end)), counts.astype(int))
    period = np.arange(len(owner)) - (np.cumsum(counts) - counts).astype(int)[owner]
    table = people[list(dict.fromkeys([subject, event, *fixed]))].iloc[owner].reset_index(drop=True)
    table.insert(1, "period", period)
    no_event = censoring_label(frame[event], censored)
    table[event] = (
        table[event].astype(object).where(period == last[owner], no_event).infer_objects()
    )
    tables = []
    for number, (held, due, copy) in enumerate(copies, start=1):
        columns: dict[str, object] = {"imputation": number} if imputations else {}
        for index, name in enumerate(covariates):
            known = np.where(due, copy[..., index], np.nan)
            filled = _between(held, known, owner, period * width, rules[name])
            remedy = (
                "Give an examination at time 0; if only the value is missing, use `imputations`."
            )
            refuse_subjects(
                subjects._replace(codes=owner),
                np.isnan(filled),
                f"has no {name!r} by time 0",
                remedy,
            )
            if name in labels:
                filled = pd.Series(labels[name]).to_numpy()[
                    np.minimum(filled.astype(int), len(labels[name]) - 1)
                ]
            columns[name] = filled
        tables.append(table.assign(**columns))
    if ahead := [name for name, rule in rules.items() if rule != "carry"]:
        warn(
            f"The values of {listing(ahead)} between examinations look ahead to the next one, which "
            "only survivors have. That can give a useless treatment a strong effect. "
            "`fill='carry'` uses only the past."
        )
    return pd.concat(tables, ignore_index=True)


def _fill_rules(
    covariates: Mapping[str, str], fill: str | Mapping[str, str] | None
) -> dict[str, str]:
    given = fill if isinstance(fill, Mapping) else dict.fromkeys(covariates if fill else (), fill)
    for name in given:
        choice("fill", name, covariates)
    rules = {}
    for name, kind in covariates.items():
        continuous = choice(f"covariates.{name}", kind, _KINDS) == "continuous"
        allowed = ("linear", "midpoint", "carry")[not continuous :]
        rules[name] = choice(f"fill.{name}", given.get(name, "carry"), allowed)
    return rules


def _by_examination(
    subjects: Levels,
    when: np.ndarray,
    values: np.ndarray,
    end: np.ndarray,
    schedule: Sequence[float] | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times [W, n], whether each examination was attended, and the values [W, n, V]."""
    wave = np.arange(len(when)) - first_rows(subjects)[subjects.codes]
    planned = np.full(wave.max() + 1, np.inf)
    if schedule is not None:
        planned = np.unique(numbers(pd.Series(as_list(schedule), name="schedule")))
        wave = np.searchsorted((planned[1:] + planned[:-1]) / 2, when)
        twice = np.r_[False, (np.diff(subjects.codes) == 0) & (np.diff(wave) == 0)]
        refuse_subjects(
            subjects, twice, "has two examinations nearest one planned time", "Keep one."
        )
    if len(planned) * len(end) * values.shape[1] > MAX_CELLS:
        raise InputError(
            f"{len(planned):,} examinations of {len(end):,} subjects are too many to lay out."
        )
    times = np.repeat(planned[:, None], len(end), axis=1)
    attended, table = np.zeros(times.shape, bool), np.full((*times.shape, values.shape[1]), np.nan)
    times[wave, subjects.codes], attended[wave, subjects.codes], table[wave, subjects.codes] = (
        when,
        True,
        values,
    )
    return times, attended, table


def _with_missed(
    times: np.ndarray, attended: np.ndarray, end: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """The `times` [W, n], with those of the examinations that were not attended drawn.

    At its planned time, a missed examination would give whoever dies before a late appointment a
    fresher value than the survivors have. So its time is drawn from the attended ones, and may fall
    after the end of follow-up, where it is not due.
    """
    times, ends = times.copy(), np.sort(end)
    for wave in range(1, len(times)):
        absent, seen = ~attended[wave], np.sort(times[wave, attended[wave]])
        # Examinations planned by time 0 must stay there, to give the first period its values.
        if not absent.any() or not len(seen) or times[wave, absent][0] <= 0:
            continue
        # Late appointments are seen only in those who last. The floor tames a stray one.
        followed = len(ends) - np.searchsorted(ends, seen)
        chance = np.r_[0, np.cumsum(1 / np.maximum(followed, np.median(followed) / 4))]
        # An appointment during follow-up must have been missed; a later one need not have been.
        missed, early = max(1 - chance[-1], 1e-3), chance[np.searchsorted(seen, end[absent])]
        draw = random.random(len(early)) * (missed * early + chance[-1] - early)
        draw = np.where(draw < missed * early, draw / missed, draw + (1 - missed) * early)
        times[wave, absent] = seen[np.searchsorted(chance[1:-1], draw, side="right")]
    return times


def _context(
    baseline: np.ndarray,
    times: np.ndarray,
    due: np.ndarray,
    end: np.ndarray,
    cause: np.ndarray,
) -> np.ndarray:
    """The baseline, the time, the wait until the next examination or the end, and how it ends."""
    now, goes_on = np.where(due, times, 0), np.r_[due[1:], np.zeros_like(due[:1])]
    wait = np.where(goes_on, np.roll(now, -1, axis=0), end) - now
    endings = [~goes_on & (cause == code) for code in range(1, cause.max() + 1)]
    changing = np.stack([now, wait * goes_on, wait * ~goes_on, *endings], axis=-1)
    return np.concatenate(
        [np.broadcast_to(baseline, (len(due), *baseline.shape)), changing], axis=-1
    )


def _require_observed(values: np.ndarray) -> None:
    seen = ~np.isnan(values)
    if not seen[0].any(axis=0).all() or (len(seen) > 1 and not seen[1:].any(axis=(0, 1)).all()):
        raise InputError(
            "Every covariate must be observed at some first and at some later examination."
        )


def _between(
    times: np.ndarray, known: np.ndarray, owner: np.ndarray, at: np.ndarray, rule: str
) -> np.ndarray:
    """The values at times `at` of the subjects `owner`; NaN before a subject's first."""
    wave, who = np.nonzero(~np.isnan(known))
    seen = pd.DataFrame({"who": who, "time": times[wave, who], "value": known[wave, who]})
    seen = seen.assign(at=seen["time"]).sort_values("at")
    wanted = pd.DataFrame({"who": owner, "at": at * (1 + _ROUNDING)}).sort_values("at")
    before, after = (
        pd.merge_asof(wanted, seen, on="at", by="who", direction=way)
        .set_index(wanted.index)
        .sort_index()
        for way in ("backward", "forward")
    )
    share = ((at - before["time"]) / (after["time"] - before["time"])).fillna(0).clip(0, 1)
    share = {"linear": share, "midpoint": share >= 0.5 - _ROUNDING, "carry": 0}[rule]
    return (before["value"] + share * (after["value"] - before["value"]).fillna(0)).to_numpy()


def _imputed_copy(imputer: Imputation, arrays: Examinations, seed: int, number: int) -> np.ndarray:
    """The values of completed data set `number`."""
    with working_precision("float64"):
        key = jax.random.key(seed, impl="threefry2x32")
        values, converged = evaluate(imputer, jax.random.fold_in(key, number), arrays)
    if not converged:
        raise FitError(
            "An imputation model did not converge. Use fewer covariates, or merge rare levels."
        )
    return values
