"""A registry's relative survival, from its fitted hazard or from Kaplan-Meier curves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.analysis.pipeline.fitting import Fitted, evaluate
from jaxsurv.analysis.pipeline.groups import Groups, exposure_groups
from jaxsurv.analysis.pipeline.options import MAX_REPLICATES, whole_number
from jaxsurv.analysis.pipeline.precision import in_float64, working_precision
from jaxsurv.analysis.pipeline.refitting import Model, fit, kept
from jaxsurv.analysis.pipeline.summary import Rows, summarise
from jaxsurv.analysis.population.relative_hazard import (
    HazardModel,
    entry_years,
    hazard_model,
    note_few_patients,
)
from jaxsurv.arguments import Column, Numbers
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.protocols import Estimator, PyTree
from jaxsurv.core.risk_sets import RiskSets, risk_sets
from jaxsurv.data.bucketing import bucketed
from jaxsurv.data.columns import require_column
from jaxsurv.data.times import requested_times
from jaxsurv.errors import InputError, choice, collecting_warnings
from jaxsurv.estimators.population.relative_hazard import (
    Comparisons,
    RelativeData,
    RelativeSurvival,
    survival_by_year,
)
from jaxsurv.execution.compiling import compiled
from jaxsurv.results.calls import derived_call
from jaxsurv.results.plots.lines import LinesPlot
from jaxsurv.results.result import Result
from jaxsurv.results.scales import Scale, relative_to

AXES = {"years": "Years since entry", "age": "Attained age", "entry_age": "Age at entry"}
_FEWEST_AT_AN_AGE = 10


@dataclass(frozen=True)
class Ratios:
    """The ratios to estimate, flattened, and the arrays that define them.

    Attributes:
        index: the columns that name them.
        strata: [n] the rows that share a Kaplan-Meier curve.
    """

    groups: Groups
    at: np.ndarray
    comparisons: Comparisons
    index: dict[str, object]
    strata: np.ndarray


def _by_entry_age(
    model: HazardModel, groups: Groups, years: np.ndarray, ages: Numbers | None
) -> Ratios:
    """For each group, whole age at entry and year that some of its patients reach (1.11 and 1.13)."""
    entry, study = np.floor(model.study.population.age).astype(int), model.study
    rows = pd.DataFrame({"group": groups.codes, "age": entry, "years": model.years})[
        study.from_start
    ]
    cells = rows.groupby(["group", "age"])["years"].agg(["size", "max"]).reset_index()
    if ages is None:
        cells = cells[cells["size"] >= _FEWEST_AT_AN_AGE]
    else:
        wanted = requested_times(ages, "ages", zero=True)
        if len(absent := np.setdiff1d(wanted, cells["age"])):
            raise InputError(f"No one enters at the whole age {absent[0]:g} in `ages`.")
        cells = cells[cells["age"].isin(wanted)]
    found = cells.merge(pd.DataFrame({"time": years}), how="cross").query("time <= `max`")
    if found.empty:
        raise InputError(
            f"No whole age at entry has {_FEWEST_AT_AN_AGE} patients. Name some in `ages`."
        )
    place = np.full((len(groups), 200, model.data.years.offset.shape[1] + 1), len(found))
    place[found["group"], found["age"], found["time"]] = np.arange(len(found))
    ratio = np.where(study.from_start[:, None], place[groups.codes, entry], len(found))
    named = {"group": [groups.levels.values[x] for x in found["group"]]} if len(groups) > 1 else {}
    index = {**named, "age": found["age"].to_numpy(), "time": found["time"].to_numpy()}
    comparisons = Comparisons(model.data.years, study.sample.pad(ratio), np.zeros(len(found)))
    return Ratios(groups, years, comparisons, index, groups.codes * 200 + entry)


def wanted_ratios(
    model: HazardModel, by: str, at: Numbers | None, group: str | None, ages: Numbers | None = None
) -> Ratios:
    """The ratios that the arguments of `relative_survival` ask for."""
    sample, span = model.study.sample, model.data.years.offset.shape[1]
    if group is not None:
        require_column(sample.frame, group, "group")
    groups, elapsed = exposure_groups(sample.frame, group, None, "group"), np.arange(span + 1)
    if choice("by", by, AXES) == "entry_age":
        return _by_entry_age(model, groups, model.whole_years(at), ages)
    if ages is not None:
        raise InputError("`ages` goes with `by='entry_age'`.")
    strata, entered = groups.codes, entry_years(model.study)
    if by == "years":  # Late entrants are survivors, and do not show who started.
        wanted, clock = (
            model.whole_years(at),
            np.where(model.study.from_start[:, None], elapsed, -1),
        )
    else:
        entry = np.floor(model.study.population.age).astype(int)
        clock = np.where(elapsed <= model.years[:, None], entry[:, None] + elapsed, -1)
        clock = clock if entered is None else np.where(elapsed >= entered[:, None], clock, -1)
        strata = strata * 200 + entry
        seen = np.array(
            [
                np.bincount(own[own >= 0], minlength=200)
                for own in (clock[groups.codes == g] for g in range(len(groups)))
            ]
        ).min(axis=0)
        wanted = (
            np.flatnonzero(seen >= _FEWEST_AT_AN_AGE) if at is None else requested_times(at, "at")
        )
        if not len(wanted) or not np.isin(wanted, np.flatnonzero(seen)).all():
            raise InputError(
                "`at` must be whole ages at which every group has patients in follow-up."
            )
    count = len(groups) * len(wanted)
    ratio = np.where(
        np.isin(clock, wanted),
        groups.codes[:, None] * len(wanted) + np.searchsorted(wanted, clock),
        count,
    )
    named = {"group": [x for x in groups.levels.values for _ in wanted]} if len(groups) > 1 else {}
    comparisons = Comparisons(model.data.years, sample.pad(ratio), np.zeros(count))
    return Ratios(
        groups, wanted, comparisons, {**named, "time": np.tile(wanted, len(groups))}, strata
    )


def _from_coefficients(comparisons: Comparisons, weight: Array, coefficients: Array) -> Array:
    return comparisons.relative(survival_by_year(comparisons.years.predictor(coefficients)), weight)


def _expected(comparisons: Comparisons, weight: Array) -> Array:
    """[R] the population's mean survival."""
    return 1 / comparisons.relative(jax.numpy.ones(comparisons.ratio.shape, weight.dtype), weight)


def _with_slopes(function: Callable[..., Array], *arguments: PyTree) -> tuple[Array, Array]:
    *fixed, coefficients = arguments
    return function(*fixed, coefficients), jax.jacfwd(partial(function, *fixed))(coefficients)


def _over_draws(comparisons: Comparisons, weight: Array, draws: Array) -> Array:
    return jax.lax.map(partial(_from_coefficients, comparisons, weight), draws)


@dataclass(frozen=True)
class _AfterFit:
    """The estimator of `function(*arguments, coefficients)`, whose data are the model's and those."""

    model: Estimator
    function: Callable[..., Array]

    def __call__(self, data: tuple[PyTree, tuple[PyTree, ...]], weight: Array) -> Estimate:
        fitted = self.model(data[0], weight)
        return fitted._replace(value=self.function(*data[1], fitted.value))


def by_delta_method(
    model: HazardModel,
    function: Callable[..., Array],
    *arguments: PyTree,
    scale: Scale | None = None,
) -> Fitted:
    """`function(*arguments, coefficients)` at the fitted model, with its delta-method covariance.

    Relative survivals on a `scale` get the model's `widening`.
    """
    settings, arguments = model.study.settings, (*arguments, model.fitted.value)
    value, slope = jax.device_get(compiled(_with_slopes, function)(*arguments))
    slope = slope.reshape(value.size, -1)
    if scale is not None:
        slope = slope * model.widening(slope, value.ravel(), scale)[:, None]
    covariance = slope @ model.fitted.covariance @ slope.T
    note = f"{100 * settings.level:g}% confidence intervals by the delta method."
    correction = model.fitted.correction and model.fitted.correction.transformed(slope)
    value = value.ravel().astype(float)
    fitted = Fitted(model.fitted.output, value, covariance, settings, note, correction=correction)
    parts = (model.data, arguments[:-1]), model.study.sample, settings
    fixed = ("the patients over whom the model's survival is averaged",)
    fitted = kept(fitted, Model(_AfterFit(model.estimator, function), *parts, fixed=fixed))
    return fitted.checked_against(in_float64(settings.precision, compiled(function), *arguments))


def relative_survival(
    result: Result,
    *,
    by: Literal["years", "age", "entry_age"] = "years",
    at: Numbers | None = None,
    group: Column | None = None,
    method: Literal["model", "nonparametric"] = "model",
    variance: Literal["delta", "parametric", "bootstrap"] = "delta",
    replicates: int = 1000,
    seed: int = 0,
    ages: Numbers | None = None,
) -> Result:
    """The patients' survival over their population's (Nguyen 2023, equations 1.10 to 1.13).

    Args:
        result: from `relative_hazard`.
        by: "years" since entry, over all patients; or attained "age", over those in follow-up then;
            or "entry_age", for the years since entry at each whole age at entry.
        at: whole years or ages; by default all years, or the ages with ten patients or more.
        group: a column that the fit used, whose levels are reported apart.
        method: "model", or "nonparametric" for Kaplan-Meier curves in each group, which by age are
            also separate for each whole age at entry.
        variance: "delta", on the complementary log-log scale of the patients' survival;
            "parametric", which draws the coefficients from their normal distribution; or "bootstrap", which
            resamples patients and refits.
        replicates: how many draws the last two take.
        seed: their seed.
        ages: for "entry_age", the whole ages; by default those with ten patients or more.

    Example:
        >>> patients = jaxsurv.load_dataset("infarction")
        >>> call = dict(time="time", event="dead", time_unit="days", age="age", date="date")
        >>> fit = jaxsurv.relative_hazard(patients, **call, life_table="slovenia", covariates="age")
        >>> result = jaxsurv.relative_survival(fit, at=[1, 5])
        >>> result.summary()[["time", "estimate"]].round(3)
           time  estimate
        0     1     0.974
        1     5     0.875

    Command:
        jaxsurv relative-survival infarction.csv --time time --event dead --time-unit days
            --life-table slovenia --age age --date date
            --covariates 'age + hinge(age, 65) + elapsed' --by age
    """
    model = hazard_model(result)
    ratios, sample, settings = (
        wanted_ratios(model, by, at, group, ages),
        model.study.sample,
        model.study.settings,
    )
    plain = choice("method", method, ("model", "nonparametric")) == "nonparametric"
    choice(
        "variance",
        variance,
        ("delta", "bootstrap") if plain else ("delta", "parametric", "bootstrap"),
    )
    whole_number("replicates", replicates, 2, MAX_REPLICATES)
    whole_number("seed", seed, 0, 2**32 - 1)
    weight = sample.pad(sample.weight, 0)
    with (
        working_precision(settings.precision),
        collecting_warnings() as notes,
        bucketed(bool(sample.padding.rows)),
    ):
        scale = relative_to(evaluate(_expected, ratios.comparisons, weight))
        if plain or variance == "bootstrap":
            sets, slot = _kaplan_meier(model, ratios, by) if plain else (None, None)
            settings = replace(
                settings,
                variance="influence" if variance == "delta" else variance,
                replicates=replicates,
                seed=seed,
            )
            data = RelativeData(model.data, ratios.comparisons, sets, slot, {})
            fitted = fit(
                RelativeSurvival(None if plain else model.estimator), data, sample, settings
            )
        else:
            fitted = by_delta_method(
                model, _from_coefficients, ratios.comparisons, weight, scale=scale
            )
        if variance == "delta" and not plain:
            note_few_patients(fitted.value, np.sqrt(np.diag(fitted.covariance)), scale)
        if variance == "parametric":
            own, coefficients = (
                slice(1 + len(model.design.names)),
                np.zeros((replicates, len(model.fitted.value))),
            )
            coefficients[:, own] = np.random.default_rng(seed).multivariate_normal(
                model.fitted.value[own],
                model.fitted.covariance[own, own],
                replicates,
                method="cholesky",
            )
            level = f"{100 * settings.level:g}%"
            note = (
                f"{level} confidence intervals from {replicates:,} draws of the coefficients "
                f"(seed {seed})."
            )
            assert fitted.part is not None
            fitted.part.draws = evaluate(_over_draws, ratios.comparisons, weight, coefficients)
            fitted = replace(
                fitted,
                draws=fitted.part.draws,
                note=note,
                settings=replace(settings, interval="percentile"),
            )
    table = summarise(
        fitted,
        [
            Rows(
                {"term": "relative_survival", **ratios.index},
                np.arange(len(fitted.value)),
                scale=scale,
                tested=True,
            )
        ],
    )
    basis = "Kaplan-Meier curves" if plain else f"the model of {model.design.formula.text}"
    plot = LinesPlot(
        table,
        "age" if by == "entry_age" else "time",
        ["group"] * (group is not None) + ["time"] * (by == "entry_age"),
        "Relative survival",
        AXES[by],
        "Survival over the population's",
        1,
    )
    return Result(
        table,
        f"Relative survival by {AXES[by].lower()}, from {basis}.",
        fitted.note,
        "Nguyen (2023), section 1.3.5",
        fitted.diagnostics,
        {"curves": plot},
        warnings=(*result.warnings, *notes),
        call=derived_call(
            "relative_survival",
            result.call,
            by=by,
            at=at,
            group=group,
            method=method,
            variance=variance,
            replicates=replicates,
            seed=seed,
            ages=ages,
        ),
    )


def _kaplan_meier(model: HazardModel, ratios: Ratios, by: str) -> tuple[RiskSets, np.ndarray]:
    pad, strata, span = (
        model.study.sample.pad,
        np.unique(ratios.strata, return_inverse=True)[1],
        model.data.years.offset.shape[1],
    )
    entered = entry_years(model.study)
    if entered is not None and by != "years":
        raise InputError("With `entry` or `period`, the nonparametric form is by 'years' alone.")
    if entered is not None:
        at = ratios.at * model.study.year * (1 - 1e-9)
        replace(model.study, at=at, merged_at=at).check_reach(ratios.groups, 0.0)
    if by == "years" and ratios.at[-1] > pd.Series(model.years).groupby(strata).max().min():
        raise InputError(
            "A Kaplan-Meier curve ends with its group's follow-up. Give earlier years in `at`."
        )
    sets = risk_sets(
        pad(model.years),
        pad(model.study.event, 0),
        entry=pad(entered),
        strata=pad(strata),
        padding=model.study.sample.padding,
    )
    stratum = np.asarray(sets.stratum)
    # Strata are laid end to end on one axis, so that one search finds every slot.
    slot = (
        np.searchsorted(
            stratum * (span + 1.0) + sets.time,
            pad(strata)[:, None] * (span + 1.0) + np.arange(span + 1),
            "right",
        )
        - 1
    )
    return sets, np.where(
        (slot >= 0) & (stratum[slot] == pad(strata)[:, None]) & (np.arange(span + 1) > 0),
        slot,
        len(stratum),
    )
