"""The discrete relative-hazard model of a registry of treated patients."""

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Unpack

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from jaxsurv.analysis.pipeline.calling import analysis
from jaxsurv.analysis.pipeline.coefficients import (
    coefficient_plot,
    coefficient_table,
    error_and_margin,
    quadratic,
)
from jaxsurv.analysis.pipeline.fitting import Fitted, evaluate
from jaxsurv.analysis.pipeline.precision import working_precision
from jaxsurv.analysis.pipeline.refitting import fit
from jaxsurv.analysis.pipeline.registry import (
    ModelOptions,
    Registry,
    TableSource,
    registry,
)
from jaxsurv.analysis.pipeline.summary import wald_limits
from jaxsurv.arguments import Column, Numbers, Terms
from jaxsurv.core.life_table import Population
from jaxsurv.data.bucketing import current_padding
from jaxsurv.data.columns import require_column
from jaxsurv.data.events import as_list
from jaxsurv.data.formulas.design import Design, design
from jaxsurv.data.formulas.formula import Formula, required_formula
from jaxsurv.data.sample import as_frame
from jaxsurv.data.times import requested_times
from jaxsurv.errors import FitError, InputError, counted, listing, warn
from jaxsurv.estimators.population.relative_hazard import (
    HazardData,
    RelativeHazard,
    Years,
    hazard_data,
    survival_by_year,
)
from jaxsurv.execution.compiling import compiled
from jaxsurv.results.result import Result
from jaxsurv.results.scales import Scale, relative_to

MAX_CELLS = 10**8
_LEAST_HAZARD = 1e-6

# On the complementary log-log scale, these are the standard errors that 25, 11 and 1 deaths give.
_FEW_DEATHS, _WIDEST = (0.2, 0.3), 1.0


@analysis
def relative_hazard(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    life_table: TableSource,
    age: Column,
    covariates: Terms = "1",
    partial_year: Literal["weighted", "survived"] = "weighted",
    knots: Mapping[str, Sequence[float]] | None = None,
    **options: Unpack[ModelOptions],
) -> Result:
    """A logistic model of the yearly hazard, with the life table's logit as offset (Nguyen 2023).

    Patients may do better than the population as well as worse. With `entry` or `period`, a patient
    counts from the next anniversary of time 0.

    Args:
        data, time, event, life_table, age: as in `net_survival`.
        covariates: a formula. It may use `elapsed`, the whole years since entry, and `hinge(x, knot)`.
        partial_year: "weighted" leaves out the year in which a patient is censored and reweights
            the rest. "survived", the published rule, counts it in full and so understates the hazard.
        knots: candidates for names in the formula, as {"k": [60, 65, 70]} for "hinge(age, k)". Every
            combination is fitted and the likeliest kept; standard errors take it as given.

    Returns:
        Log odds ratios to the population's hazard. `predict(data, at=years)` gives each row's
        relative survival. See also `relative_survival`, `selection_sensitivity` and `compare_models`.

    Example:
        >>> patients = jaxsurv.load_dataset("infarction")
        >>> call = dict(time="time", event="dead", time_unit="days", age="age", date="date")
        >>> result = jaxsurv.relative_hazard(patients, **call, life_table="slovenia", covariates="age")
        >>> result.summary()[["term", "estimate"]].round(3)
                term  estimate
        0  Intercept     1.633
        1        age    -0.015

    Command:
        jaxsurv relative-hazard infarction.csv --time time --event dead --time-unit days
            --life-table slovenia --age age --date date
            --covariates 'age + hinge(age, 65) + elapsed'
    """
    estimator = RelativeHazard(partial_year)
    models = _candidates(required_formula("covariates", covariates), knots or {})
    frame = as_frame(data)
    if "elapsed" in frame:
        warn(
            "In `covariates`, elapsed means the whole years since entry; your column of that name "
            "is not used."
        )
    study = registry(
        frame.assign(elapsed=0.0),
        options,
        time=time,
        event=event,
        life_table=life_table,
        age=age,
        formulas=models[:1],
        whole_years=True,
    )
    sample, years = study.sample, study.time / study.year
    # Days rarely add up to a whole year exactly, so an exit within a day of one is taken to be on it.
    years = np.where(
        (np.abs(years - np.round(years)) < 1 / 365) & (years > 0.5), np.round(years), years
    )
    if (entered := entry_years(study)) is not None:
        years = np.maximum(years, np.where(entered > 0, entered + 1e-6, 0))
    span = max(int(np.ceil(years.max())), 1)
    hazards, table = (
        population_hazards(study.population, study.year, span),
        _person_years(sample.frame, span),
    )
    if len(models) * len(table) * len(models[0].parsed) > MAX_CELLS:
        raise InputError(
            f"{counted(len(models), 'model')} of {len(table):,} patient-years are too many. Use "
            "fewer `knots` or rows."
        )

    def arrays_for(columns: Design) -> HazardData:
        covariates = columns.whiten().reshape(len(sample), span, columns.width)
        return hazard_data(
            sample.pad(years),
            sample.pad(study.event),
            sample.pad(covariates),
            sample.pad(hazards),
            sample.pad(entry_years(study)),
            sample.padding,
        )

    search = {}
    if knots:
        search["knots"], best = _search(
            estimator, models, table, arrays_for, sample.pad(sample.weight, 0)
        )
        models = [best]
    columns = design(models[0], table)
    arrays = arrays_for(columns)
    explain = {
        "relative hazard": lambda solution: (
            f"The effect of {listing(columns.blame(solution.direction[1:]))} cannot be "
            "estimated: there are no deaths, or no survivors, at some of its values. Move the "
            "knot or merge categories."
        )
    }
    fitted = fit(estimator, arrays, sample, study.settings, explain=explain)
    summary, diagnostics = coefficient_table(
        fitted, ["Intercept", *columns.names], columns.unwhiten
    )
    likelihood, size = (
        float(fitted.output.details["log_likelihood"]),
        1 + len(columns.names) + len(knots or {}),
    )
    quality = {"log_likelihood": likelihood, "parameters": size, "aic": 2 * (size - likelihood)}
    return Result(
        summary,
        f"Log odds ratios of dying in a year{study.against}, "
        f"from a logistic model of {models[0].text}.",
        f"{study.sentence()} {fitted.note}",
        "Nguyen (2023), chapter 1",
        {**study.diagnostics(), "fit": quality, **search, **diagnostics},
        coefficient_plot(summary, study.settings.level, "Odds ratio", ratios=True),
        HazardModel(estimator, arrays, study, years, columns, fitted),
    )


def entry_years(study: Registry) -> np.ndarray | None:
    """[n] the whole years before each patient counts; just below 0 for those followed from the start."""
    if study.entry is None:
        return None
    return np.where(study.entry > 0, np.round(study.entry / study.year), -1e-9)


def population_hazards(population: Population, year: float, span: int) -> np.ndarray:
    """[n, span] the table's probability of dying in each year since entry, kept off 0 and 1."""
    size = len(population.age)
    rows = np.minimum(np.arange(current_padding().length(size)), size - 1)
    padded = population._replace(
        age=population.age[rows], date=population.date[rows], stratum=population.stratum[rows]
    )
    cumulative = evaluate(
        Population.cumulative_hazard, padded, year * np.arange(span + 1.0)[:, None]
    )
    hazards = -np.expm1(-np.diff(cumulative[:, :size].astype(float), axis=0)).T
    if (none := int(np.sum(hazards < _LEAST_HAZARD))) > 0:
        warn(
            f"The life table's hazard is about 0 in {counted(none, 'patient-year')}; "
            f"{_LEAST_HAZARD:g} is used there."
        )
    return np.clip(hazards, _LEAST_HAZARD, 1 - _LEAST_HAZARD)


def _person_years(frame: pd.DataFrame, span: int) -> pd.DataFrame:
    return frame.iloc[np.repeat(np.arange(len(frame)), span)].assign(
        elapsed=np.tile(np.arange(span, dtype=float), len(frame))
    )


def _candidates(model: Formula, knots: Mapping[str, Sequence[float]]) -> list[Formula]:
    if not isinstance(knots, Mapping):
        raise InputError(
            f"`knots` must map names in `covariates` to their candidates, not {knots!r}."
        )
    for name in knots:
        if not re.search(rf"\b{re.escape(name)}\b", model.text):
            raise InputError(f"`knots` names {name!r}, which is not in `covariates`.")
    models = []
    for values in itertools.product(
        *(requested_times(as_list(each), "knots", zero=True) for each in knots.values())
    ):
        text = model.text
        for name, value in zip(knots, values, strict=True):
            text = re.sub(rf"\b{re.escape(name)}\b", f"{value:.10g}", text)
        models.append(replace(model, text=text))
    return models


def _likelihoods(
    estimator: RelativeHazard, data: HazardData, weight: Array, covariates: Array
) -> tuple[Array, Array]:
    def one(own: Array) -> tuple[Array, Array]:
        output = estimator(data._replace(years=data.years._replace(covariates=own)), weight)
        return output.details["log_likelihood"], output.converged

    return jax.lax.map(one, covariates, batch_size=min(len(covariates), 8))


def _search(
    estimator: RelativeHazard,
    models: list[Formula],
    table: pd.DataFrame,
    arrays_for: Callable[[Design], HazardData],
    weight: np.ndarray,
) -> tuple[pd.DataFrame, Formula]:
    designs = {}
    for model in models:
        try:
            designs[model] = design(model, table)
        except InputError:  # a knot outside the data
            continue
    # Two equal knots make one term, and so a smaller model than was asked for.
    width = max((len(each.names) for each in designs.values()), default=0)
    arrays = {
        model: arrays_for(each) for model, each in designs.items() if len(each.names) == width
    }
    if not arrays:
        raise FitError(
            "No combination of `knots` gives a model that can be fitted. Choose values inside the data."
        )
    stacked = np.stack([each.years.covariates for each in arrays.values()])
    values, converged = jax.device_get(
        compiled(_likelihoods, estimator)(next(iter(arrays.values())), weight, stacked)
    )
    values = np.where(converged, values, -np.inf)
    found = pd.DataFrame({"covariates": [model.text for model in arrays], "log_likelihood": values})
    return found.sort_values("log_likelihood", ascending=False, ignore_index=True), list(arrays)[
        int(np.argmax(values))
    ]


def _ratios(years: Years, coefficients: Array) -> tuple[Array, Array]:
    def ratio(values: Array) -> Array:
        return survival_by_year(years.predictor(values)) / survival_by_year(years.offset)

    return ratio(coefficients), jax.jacfwd(ratio)(coefficients)


@dataclass(frozen=True)
class HazardModel:
    """A fitted model, with the times [n] in `years`. Calling it predicts (equation 1.11)."""

    estimator: RelativeHazard
    data: HazardData
    study: Registry
    years: np.ndarray
    design: Design
    fitted: Fitted

    def whole_years(self, at: Numbers | None) -> np.ndarray:
        """Checked years since entry; by default all that the data reach."""
        span = self.data.years.offset.shape[1]
        years = np.arange(1.0, span + 1) if at is None else requested_times(at, "at")
        if (years % 1).any() or years[-1] > span:
            raise InputError(f"`at` must be whole years since entry, from 1 to {span}.")
        return years.astype(int)

    def widening(self, slope: np.ndarray, estimate: np.ndarray, scale: Scale) -> np.ndarray:
        """[r] factors for the robust standard errors of relative survivals with derivatives `slope` [r, k].

        Where an estimate rests on few deaths, their residuals can make the robust one too small, so it is
        brought up to the model's own.
        """
        settings = self.study.settings
        if settings.variance != "influence" or not settings.small_sample or settings.weights:
            return np.ones(len(slope))
        robust = np.sqrt(quadratic(slope, self.fitted.covariance))
        modelled = np.sqrt(quadratic(slope, self.fitted.output.details["covariance"]))
        with np.errstate(all="ignore"):
            few = np.interp(np.nan_to_num(modelled * scale.slope(estimate)), _FEW_DEATHS, [0, 1])
        return 1 + few * np.maximum(modelled / np.where(robust > 0, robust, np.inf) - 1, 0)

    def __call__(self, data: pd.DataFrame | None, at: Numbers | None = None) -> pd.DataFrame:
        years, frame = (
            self.whole_years(at),
            self.study.sample.frame if data is None else data,
        )
        for argument, names in self.study.matching.columns.items():
            for name in as_list(names):
                require_column(frame, name, argument)
        span, settings = int(years[-1]), self.study.settings
        lines = self.study.matching.population(frame, np.full(len(frame), span * self.study.year))
        columns = self.design.whiten(self.design.recipe.columns(_person_years(frame, span)))
        with working_precision(settings.precision):
            offset = special.logit(population_hazards(lines, self.study.year, span))
            ratio, slope = evaluate(
                _ratios,
                Years(columns.reshape(len(frame), span, columns.shape[1]), offset),
                self.fitted.value,
            )
        estimate, slope = ratio[:, years].ravel(), slope[:, years].reshape(-1, slope.shape[-1])
        error, margin = error_and_margin(
            slope, self.fitted.covariance, settings.level, self.fitted.correction
        )
        expected = np.cumprod(special.expit(-offset), axis=1)[:, years - 1].ravel()
        scale = relative_to(expected)
        error, margin = np.stack([error, margin]) * self.widening(slope, estimate, scale)
        with np.errstate(all="ignore"):
            low, high = wald_limits(estimate, margin, 1, scale)
        note_few_patients(estimate, error, scale)
        table = {
            "time": np.tile(years, len(frame)),
            "estimate": estimate,
            "std_error": error,
            "conf_low": low,
            "conf_high": high,
        }
        return pd.DataFrame(table, frame.index.repeat(len(years)))


def note_few_patients(estimate: np.ndarray, std_error: np.ndarray, scale: Scale) -> None:
    """Warn of delta-method intervals of relative survival that are so wide that they cover too seldom."""
    with np.errstate(all="ignore"):
        count = int(np.sum(std_error * scale.slope(estimate) > _WIDEST))
    if count:
        warn(
            f"{count:,} of the {len(estimate):,} estimates rest on about one death or fewer among similar "
            "patients, so a 95% interval may cover only 93% of the time. Fit with `variance='classic'`, "
            "and give relative_survival `variance='parametric'`, which covers there."
        )


def hazard_model(result: object) -> HazardModel:
    """The model inside a result of `relative_hazard`."""
    model = getattr(getattr(result, "_predictor", None), "model", None)
    if not isinstance(model, HazardModel):
        raise InputError("This takes the result of jaxsurv.relative_hazard, without `by`.")
    return model


def compare_models(*results: Result) -> pd.DataFrame:
    """The AIC of several `relative_hazard` fits to the same rows, from the smallest model up.

    Each is tested by likelihood ratio against the one before, where that is nested in it.

    Example:
        >>> patients = jaxsurv.load_dataset("infarction")
        >>> call = dict(time="time", event="dead", time_unit="days", age="age", date="date")
        >>> call["life_table"] = "slovenia"
        >>> fits = [
        ...     jaxsurv.relative_hazard(patients, **call, covariates=x)
        ...     for x in ("age", "age + male")
        ... ]
        >>> jaxsurv.compare_models(*fits)["aic"].round(0).tolist()
        [3927.0, 3890.0]
    """
    pairs = sorted(
        ((hazard_model(each), each.diagnostics["fit"]) for each in results),
        key=lambda x: x[1]["parameters"],
    )
    rows: list[dict[str, object]] = []
    for (before, smaller), (model, quality) in zip([pairs[0], *pairs], pairs, strict=False):
        same = np.array_equal(model.years, before.years) and np.array_equal(
            model.study.sample.weight, before.study.sample.weight
        )
        if not same or model.estimator != before.estimator:
            raise InputError(
                "The models must be fitted to the same rows, with the same weights and `partial_year`."
            )
        wide, narrow, df = (
            model.design.whiten(),
            before.design.whiten(),
            quality["parameters"] - smaller["parameters"],
        )
        nested = df > 0 and np.allclose(wide @ (wide.T @ narrow) / len(wide), narrow, atol=1e-6)
        nested &= np.array_equal(model.data.years.offset, before.data.years.offset)
        statistic = (
            2 * (quality["log_likelihood"] - smaller["log_likelihood"]) if nested else np.nan
        )
        test = {
            "chi_square": statistic,
            "df": df if nested else np.nan,
            "p_value": special.chdtrc(df, statistic),
        }
        rows.append({"covariates": model.design.formula.text, **quality, **test})
    return pd.DataFrame(rows)
