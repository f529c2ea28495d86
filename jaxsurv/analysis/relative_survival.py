"""A registry's relative survival, and how far selection for treatment could explain it."""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsurv.analysis.fitting import Fitted, evaluate, fit
from jaxsurv.analysis.groups import Groups, exposure_groups
from jaxsurv.analysis.options import MAX_REPLICATES, whole_number
from jaxsurv.analysis.precision import in_float64, working_precision
from jaxsurv.analysis.relative_hazard import HazardModel, hazard_model
from jaxsurv.analysis.summary import LOG, Rows, summarise
from jaxsurv.core.risk_sets import risk_sets
from jaxsurv.data.columns import require_column
from jaxsurv.data.events import as_list
from jaxsurv.data.times import one_time, requested_times
from jaxsurv.errors import InputError, choice, collecting_warnings
from jaxsurv.estimators.relative_hazard import (
    Comparisons,
    RelativeData,
    RelativeSurvival,
    SelectionData,
    SelectionModel,
    exponential_selection,
    survival_by_year,
)
from jaxsurv.inference.compiling import compiled
from jaxsurv.results.plots.lines import LinesPlot
from jaxsurv.results.result import Result

_AXES = {"years": "Years since entry", "age": "Attained age"}
_FEWEST_AT_AN_AGE = 10
MAX_GRID = 5000


@dataclass(frozen=True)
class _Ratios:
    """The ratios [G, T] to estimate, flattened, and the arrays that define them."""

    groups: Groups
    at: np.ndarray
    comparisons: Comparisons

    @property
    def index(self) -> dict[str, Any]:
        """The columns that name them."""
        group = [value for value in self.groups.levels.values for _ in self.at]
        return {
            **({"group": group} if len(self.groups) > 1 else {}),
            "time": np.tile(self.at, len(self.groups)),
        }


def _ratios(model: HazardModel, by: str, at: Any, group: Any) -> _Ratios:
    sample, span = model.study.sample, model.data.years.offset.shape[1]
    if group is not None:
        require_column(sample.frame, group, "group")
    groups, elapsed = exposure_groups(sample.frame, group, None, "group"), np.arange(span + 1)
    if choice("by", by, _AXES) == "years":
        wanted, clock = model.whole_years(at), np.tile(elapsed, (len(sample), 1))
    else:
        entry = np.floor(model.study.population.age).astype(int)
        clock = np.where(elapsed <= model.years[:, None], entry[:, None] + elapsed, -1)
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
    return _Ratios(
        groups, wanted, Comparisons(model.data.years, sample.pad(ratio), np.zeros(count))
    )


def _from_coefficients(comparisons: Comparisons, weight: Any, coefficients: Any) -> Any:
    return comparisons.relative(survival_by_year(comparisons.years.predictor(coefficients)), weight)


def _with_slopes(function: Callable[..., Any], *arguments: Any) -> Any:
    *fixed, coefficients = arguments
    return function(*fixed, coefficients), jax.jacfwd(partial(function, *fixed))(coefficients)


def _over_draws(comparisons: Comparisons, weight: Any, draws: Any) -> Any:
    return jax.lax.map(partial(_from_coefficients, comparisons, weight), draws)


def _delta(model: HazardModel, function: Callable[..., Any], *arguments: Any) -> Fitted:
    """`function(*arguments, coefficients)` at the fitted model, with its delta-method covariance."""
    settings, arguments = model.study.settings, (*arguments, model.fitted.value)
    value, slope = jax.device_get(compiled(_with_slopes, function)(*arguments))
    slope = slope.reshape(value.size, -1)
    covariance = slope @ model.fitted.covariance @ slope.T
    note = f"{100 * settings.level:g}% intervals by the delta method."
    fitted = Fitted(model.fitted.output, value.ravel().astype(float), covariance, settings, note)
    return fitted.checked_against(in_float64(settings.precision, compiled(function), *arguments))


def relative_survival(
    result: Result,
    *,
    by: str = "years",
    at: Any = None,
    group: str | None = None,
    method: str = "model",
    variance: str = "delta",
    replicates: int = 1000,
    seed: int = 0,
) -> Result:
    """The patients' survival over their population's (Nguyen 2023, equations 1.10 to 1.13).

    Args:
        result: from `relative_hazard`.
        by: "years" since entry, over all patients; or attained "age", over those in follow-up then.
        at: whole years or ages; by default all years, or the ages with ten patients or more.
        group: a column that the fit used, whose levels are reported apart.
        method: "model", or "nonparametric" for Kaplan-Meier curves in each group, which by age are
            also separate for each whole age at entry.
        variance: "delta"; "parametric", which draws the coefficients from their normal
            distribution; or "bootstrap", which resamples patients and refits.
        replicates, seed: for the last two.
    """
    model = hazard_model(result)
    ratios, sample, settings = (
        _ratios(model, by, at, group),
        model.study.sample,
        model.study.settings,
    )
    plain = choice("method", method, ("model", "nonparametric")) == "nonparametric"
    choice(
        "variance",
        variance,
        ("delta", "bootstrap") if plain else ("delta", "parametric", "bootstrap"),
    )
    draws: dict[str, Any] = {
        "replicates": whole_number("replicates", replicates, 2, MAX_REPLICATES),
        "seed": whole_number("seed", seed, 0, 2**32 - 1),
    }
    weight = sample.pad(sample.weight, 0)
    with working_precision(settings.precision), collecting_warnings() as notes:
        if plain or variance == "bootstrap":
            sets, slot = _kaplan_meier(model, ratios, by) if plain else (None, None)
            settings = replace(
                settings, variance="influence" if variance == "delta" else variance, **draws
            )
            data = RelativeData(model.data, ratios.comparisons, sets, slot, {})
            fitted = fit(
                RelativeSurvival(None if plain else model.estimator), data, sample, settings
            )
        else:
            fitted = _delta(model, _from_coefficients, ratios.comparisons, weight)
        if variance == "parametric":
            coefficients = np.random.default_rng(seed).multivariate_normal(
                model.fitted.value, model.fitted.covariance, replicates, method="cholesky"
            )
            level = f"{100 * settings.level:g}%"
            note = f"{level} intervals from {replicates:,} draws of the coefficients (seed {seed})."
            fitted = replace(
                fitted,
                draws=evaluate(_over_draws, ratios.comparisons, weight, coefficients),
                note=note,
            )
    table = summarise(
        fitted,
        [
            Rows(
                {"term": "relative_survival", **ratios.index},
                np.arange(len(fitted.value)),
                scale=LOG,
                tested=True,
            )
        ],
    )
    basis = "Kaplan-Meier curves" if plain else f"the model of {model.design.formula.text}"
    plot = LinesPlot(
        table,
        "time",
        ["group"] * (group is not None),
        "Relative survival",
        _AXES[by],
        "Survival over the population's",
        1,
    )
    return Result(
        table,
        f"Relative survival by {_AXES[by].lower()}, from {basis}.",
        fitted.note,
        "Nguyen (2023), section 1.3.5",
        fitted.diagnostics,
        {"curves": plot},
        warnings=(*result.warnings, *notes),
    )


def _kaplan_meier(model: HazardModel, ratios: _Ratios, by: str) -> tuple[Any, np.ndarray]:
    pad, strata, span = (
        model.study.sample.pad,
        ratios.groups.codes,
        model.data.years.offset.shape[1],
    )
    if by == "age":
        strata = np.unique(
            strata * 200 + np.floor(model.study.population.age), return_inverse=True
        )[1]
    elif ratios.at[-1] > pd.Series(model.years).groupby(strata).max().min():
        raise InputError(
            "A Kaplan-Meier curve ends with its group's follow-up. Give earlier years in `at`."
        )
    sets = risk_sets(pad(model.years), pad(model.study.event, 0), strata=pad(strata))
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


@dataclass(frozen=True)
class _FromAge:
    age: float

    def __call__(self, age: Any, psi: Any) -> Any:
        return exponential_selection(age, psi, self.age)


def _over_grid(
    selection: SelectionModel, data: SelectionData, pairs: Any, coefficients: Any
) -> Any:
    at_once = int(np.clip(2**21 // data.scaled.size, 1, len(pairs)))
    return jax.lax.map(lambda pair: selection(data, coefficients, *pair), pairs, batch_size=at_once)


def _boundaries(selection: SelectionModel, data: SelectionData, coefficients: Any, psi: Any) -> Any:
    return jax.lax.map(partial(selection.boundary, data, coefficients), psi)


def selection_sensitivity(
    result: Result,
    *,
    psi: float | Sequence[float],
    delta: float | Sequence[float],
    terms: str | Sequence[str] = "a",
    selection_age: float = 40,
    selection: Callable[[Any, Any], Any] | None = None,
    mixture: str = "distribution",
    by: str = "age",
    at: Any = None,
    group: str | None = None,
) -> Result:
    """Relative survival if the patients who were passed over had been treated too (Nguyen 2023, ch. 2).

    A share ψ^-(age - selection_age) of each age is taken to have been treated. The others follow
    the fitted model with some of its terms multiplied by δ.

    Args:
        result: from `relative_hazard`.
        psi, delta: values of each; every combination is evaluated.
        terms: the coefficients that δ multiplies; or one of Nguyen's cases: "a" for all in age or
            elapsed time, "b" and "c" for the first and second hinge in age, "d" for those in
            elapsed time.
        selection_age: up to which everyone is treated.
        selection: your own JAX function `(age, psi) -> share treated`.
        mixture: "distribution", or the published "hazard".
        by, at, group: as in `relative_survival`.

    Returns:
        `relative_survival` by `psi`, `delta` and `time`. The diagnostic and plot "boundary" give,
        for each ψ, the δ at which relative survival is 1.
    """
    model = hazard_model(result)
    ratios, sample, columns = _ratios(model, by, at, group), model.study.sample, model.design
    psis, deltas = (
        requested_times(psi, "psi", zero=True),
        np.unique(pd.to_numeric(np.ravel(delta), errors="coerce").astype(float)),
    )
    if (selection is None and psis[0] < 1) or not np.isfinite(deltas).all() or not len(deltas):
        raise InputError("`psi` must be 1 or more, and `delta` finite numbers.")
    pairs = np.array(list(itertools.product(psis, deltas)))
    if len(pairs) * len(ratios.comparisons.outputs) > MAX_GRID:
        raise InputError(
            f"`psi`, `delta` and `at` make more than {MAX_GRID:,} estimates. Give fewer values."
        )
    chosen = _scaled_terms(model, terms)
    share = selection or _FromAge(one_time(selection_age, "selection_age", zero=True))
    mixed = SelectionModel(share, choice("mixture", mixture, ("distribution", "hazard")))
    scaled = ((columns.raw * np.isin(columns.names, chosen)) @ columns.rotation).reshape(
        len(sample), -1, len(columns.names)
    )
    data = SelectionData(
        ratios.comparisons,
        sample.pad(sample.weight, 0),
        sample.pad(model.study.population.age),
        sample.pad(scaled),
    )
    with working_precision(model.study.settings.precision), collecting_warnings() as notes:
        shares = np.array([share(jnp.asarray(data.age), value) for value in psis])
        if not ((shares >= 0) & (shares <= 1)).all():
            raise InputError("`selection` must return shares from 0 to 1.")
        fitted = _delta(model, _Grid(mixed), data, pairs)
        edge = np.asarray(compiled(_boundaries, mixed)(data, model.fitted.value, psis))

    count = len(ratios.comparisons.outputs)
    blocks = [
        Rows(
            {"term": "relative_survival", "psi": pair[0], "delta": pair[1], **ratios.index},
            i * count + np.arange(count),
            scale=LOG,
        )
        for i, pair in enumerate(pairs)
    ]
    table, series = summarise(fitted, blocks), ["group"] * (group is not None)
    boundary = pd.concat(
        [
            pd.DataFrame({"psi": value, **ratios.index, "delta": own})
            for value, own in zip(psis, edge, strict=True)
        ],
        ignore_index=True,
    )
    found = boundary.dropna().rename(columns={"delta": "estimate", "time": by})
    plots = {
        "curves": LinesPlot(
            table,
            "time",
            [*series, "psi", "delta"],
            "Relative survival if all had been treated",
            _AXES[by],
            "Survival over the population's",
            1,
        )
    }
    if len(found):
        plots["boundary"] = LinesPlot(
            found,
            "psi",
            [*series, by],
            "Where survival equals the population's",
            "ψ: how steeply selection falls with age",
            "δ",
            1,
        )
    return Result(
        table,
        f"Relative survival by {_AXES[by].lower()} if those not selected had been treated too, "
        f"with δ on {', '.join(chosen)}.",
        fitted.note,
        "Nguyen (2023), chapter 2",
        {"boundary": boundary, **fitted.diagnostics},
        plots,
        warnings=(*result.warnings, *notes),
    )


@dataclass(frozen=True)
class _Grid:
    selection: SelectionModel

    def __call__(self, data: SelectionData, pairs: Any, coefficients: Any) -> Any:
        return _over_grid(self.selection, data, pairs, coefficients)


def _scaled_terms(model: HazardModel, terms: Any) -> list[str]:
    names, uses = model.design.names, model.design.recipe.variable_columns
    of_age, of_time = (
        [names[i] for i in uses.get(name, [])] for name in (model.study.matching.age, "elapsed")
    )
    hinges = [name for name in of_age if re.fullmatch(r"hinge\([^:]*\)", name)]
    hinges.sort(key=lambda name: float(name.rstrip(")").split(",")[-1].split("=")[-1]))
    cases = {
        "a": list(dict.fromkeys(of_age + of_time)),
        "b": hinges[:1],
        "c": hinges[1:2],
        "d": of_time,
    }
    chosen = (
        cases[terms]
        if isinstance(terms, str) and terms in cases
        else [choice("terms", x, names) for x in as_list(terms)]
    )
    if not chosen:
        raise InputError(
            f"The model has no term for `terms={terms!r}`. Name some of its coefficients."
        )
    return chosen
