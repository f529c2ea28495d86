"""How far selection for treatment could explain a registry's relative survival."""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from jaxsurv.analysis.pipeline.precision import working_precision
from jaxsurv.analysis.pipeline.summary import Rows, summarise
from jaxsurv.analysis.population.relative_hazard import HazardModel, hazard_model
from jaxsurv.analysis.population.relative_survival import AXES, by_delta_method, wanted_ratios
from jaxsurv.arguments import Column, Numbers
from jaxsurv.data.events import as_list
from jaxsurv.data.times import one_time, requested_times
from jaxsurv.errors import InputError, choice, collecting_warnings
from jaxsurv.estimators.population.relative_hazard import (
    SelectionData,
    SelectionModel,
    exponential_selection,
)
from jaxsurv.execution.compiling import compiled
from jaxsurv.results.calls import derived_call
from jaxsurv.results.plots.lines import LinesPlot
from jaxsurv.results.result import Result
from jaxsurv.results.scales import LOG

MAX_GRID = 5000


@dataclass(frozen=True)
class _FromAge:
    age: float

    def __call__(self, age: Array, psi: Array) -> Array:
        return exponential_selection(age, psi, self.age)


def _over_grid(
    selection: SelectionModel, data: SelectionData, pairs: Array, coefficients: Array
) -> Array:
    at_once = int(np.clip(2**21 // data.scaled.size, 1, len(pairs)))
    return jax.lax.map(lambda pair: selection(data, coefficients, *pair), pairs, batch_size=at_once)


def _boundaries(
    selection: SelectionModel, data: SelectionData, coefficients: Array, psi: Array
) -> Array:
    return jax.lax.map(partial(selection.boundary, data, coefficients), psi)


def selection_sensitivity(
    result: Result,
    *,
    psi: Numbers,
    delta: Numbers,
    terms: str | Sequence[str] = "a",
    selection_age: float = 40,
    selection: Callable[[Array, Array], Array] | None = None,
    mixture: Literal["distribution", "hazard"] = "distribution",
    by: Literal["years", "age"] = "age",
    at: Numbers | None = None,
    group: Column | None = None,
) -> Result:
    """Relative survival if the patients who were passed over had been treated too (Nguyen 2023, ch. 2).

    A share ψ^-(age - selection_age) of each age is taken to have been treated. The others follow
    the fitted model with some of its terms multiplied by δ.

    Args:
        result: from `relative_hazard`.
        psi: how steeply selection falls with age; 1 is not at all.
        delta: the multipliers of `terms`. Every combination with `psi` is evaluated.
        terms: the coefficients that δ multiplies; or one of Nguyen's cases: "a" for all in age or
            elapsed time, "b" and "c" for the first and second hinge in age, "d" for those in
            elapsed time.
        selection_age: up to which everyone is treated.
        selection: your own JAX function `(age, psi) -> share treated`.
        mixture: "distribution", or the published "hazard".
        by, at, group: as in `relative_survival`.

    Returns:
        `relative_survival` by `psi`, `delta` and `time`. The diagnostic and plot "boundary" give,
        for each ψ, the δ at which relative survival is 1. "hazard" gives, for each δ, the hazard of
        those not selected over the population's, by age at entry and year since then.

    Example:
        >>> patients = jaxsurv.load_dataset("infarction")
        >>> call = dict(time="time", event="dead", time_unit="days", age="age", date="date")
        >>> fit = jaxsurv.relative_hazard(patients, **call, life_table="slovenia", covariates="age")
        >>> result = jaxsurv.selection_sensitivity(fit, psi=[1.05], delta=[0.5], at=[70])
        >>> result.summary()[["term", "estimate"]].round(3)
                        term  estimate
        0  relative_survival     0.812

    Command:
        jaxsurv selection-sensitivity infarction.csv --time time --event dead
            --time-unit days --life-table slovenia --age age --date date
            --covariates 'age + hinge(age, 65) + elapsed' --psi 1.05,1.1 --delta 0.5,1
            --at 70,80
    """
    model = hazard_model(result)
    choice("by", by, ("years", "age"))
    ratios, sample, columns = wanted_ratios(model, by, at, group), model.study.sample, model.design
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
        len(sample), -1, columns.width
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
        fitted = by_delta_method(model, _Grid(mixed), data, pairs)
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
    found = (
        boundary.dropna()
        .sort_values(["time", "psi"], kind="stable")
        .rename(columns={"delta": "estimate", "time": by})
    )
    plots = {
        "curves": LinesPlot(
            table,
            "time",
            [*series, "psi", "delta"],
            "Relative survival if all had been treated",
            AXES[by],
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
    hazards = _unselected_hazards(model, scaled, deltas)
    # Terms in elapsed time alone make no difference in the first year.
    varies = hazards.groupby(["year", "age"])["estimate"].std().groupby("year").max() > 1e-9
    year = int(varies.idxmax())
    title = f"The hazard of those not selected, in year {year}"
    shown = hazards[hazards["year"] == year]
    plots["hazard"] = LinesPlot(
        shown, "age", ["delta"], title, AXES["entry_age"], "Hazard over the population's", 1
    )
    return Result(
        table,
        f"Relative survival by {AXES[by].lower()} if those not selected had been treated too, "
        f"with δ on {', '.join(chosen)}.",
        fitted.note,
        "Nguyen (2023), chapter 2",
        {"boundary": boundary, "hazard": hazards, **fitted.diagnostics},
        plots,
        warnings=(*result.warnings, *notes),
        call=derived_call(
            "selection_sensitivity",
            result.call,
            psi=psi,
            delta=delta,
            terms=terms,
            selection_age=selection_age,
            selection=selection,
            mixture=mixture,
            by=by,
            at=at,
            group=group,
        ),
    )


def _unselected_hazards(model: HazardModel, scaled: np.ndarray, deltas: np.ndarray) -> pd.DataFrame:
    """Their mean yearly hazard over the population's (equations 2.6 to 2.9), by whole age at entry."""
    sample, coefficients = model.study.sample, model.fitted.value
    covariates, offset = (np.asarray(x)[: len(sample)] for x in model.data.years)
    treated, change = (
        offset + coefficients[0] + covariates @ coefficients[1:],
        scaled @ coefficients[1:],
    )
    ages = np.floor(model.study.population.age).astype(int)

    def totals(logits: np.ndarray) -> pd.Series:
        return (
            pd.DataFrame(sample.weight[:, None] * special.expit(logits)).groupby(ages).sum().stack()
        )

    ratios = {x: totals(treated + (x - 1) * change) / totals(offset) for x in deltas.tolist()}
    table = pd.concat(ratios, names=["delta", "age", "year"]).reset_index(name="estimate")
    return table.assign(year=table["year"] + 1)


@dataclass(frozen=True)
class _Grid:
    selection: SelectionModel

    def __call__(self, data: SelectionData, pairs: Array, coefficients: Array) -> Array:
        return _over_grid(self.selection, data, pairs, coefficients)


def _scaled_terms(model: HazardModel, terms: str | Sequence[str]) -> list[str]:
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
