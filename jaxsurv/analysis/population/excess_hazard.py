"""Regression of the hazard in excess of a life table's."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Unpack

import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.calling import analysis, capable_of
from jaxsurv.analysis.pipeline.coefficients import (
    ExcessPredictor,
    coefficient_plot,
    coefficient_table,
    effects_over_time,
    log_time_maps,
    with_slopes,
)
from jaxsurv.analysis.pipeline.fitting import Fitted
from jaxsurv.analysis.pipeline.groups import Groups, strata_groups
from jaxsurv.analysis.pipeline.methods import Capabilities, Method
from jaxsurv.analysis.pipeline.precision import working_precision
from jaxsurv.analysis.pipeline.refitting import fit
from jaxsurv.analysis.pipeline.registry import (
    ModelOptions,
    Registry,
    TableSource,
    registry,
)
from jaxsurv.analysis.pipeline.rows import Horizon
from jaxsurv.analysis.pipeline.summary import wald_test
from jaxsurv.analysis.pipeline.terms import varying_columns
from jaxsurv.arguments import Column, Columns, Numbers, Terms
from jaxsurv.core.protocols import Estimator, PyTree
from jaxsurv.core.solver import Solution
from jaxsurv.data.events import as_list
from jaxsurv.data.formulas.formula import required_formula
from jaxsurv.data.formulas.references import reference_levels, with_references
from jaxsurv.data.times import one_time, requested_times
from jaxsurv.errors import FitError, InputError, holding_warnings, listing
from jaxsurv.estimators.population.excess_hazard import EmExcess, PiecewiseExcess, excess_data
from jaxsurv.results.ratios import ratio_name, shown_as_ratios
from jaxsurv.results.references import reference_sentence
from jaxsurv.results.result import Result

MAX_BASELINES = 200
_EM_INTERVALS, _INTERVALS = 20, 4
_METHODS = {
    "piecewise": Method("piecewise constant", "Estève et al. (1990)", ["strata", "time_varying"]),
    "em": Method("smoothed", "Pohar Perme, Henderson and Stare (2009)", ["bandwidth"]),
}


@analysis
@capable_of(Capabilities(_METHODS, harmless=["bandwidth"]))
def excess_hazard(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    life_table: TableSource,
    age: Column,
    covariates: Terms,
    breaks: Numbers | None = None,
    method: str = "piecewise",
    bandwidth: float = 0.15,
    strata: Columns | None = None,
    time_varying: Terms | None = None,
    hazard_ratios: bool = False,
    reference: Mapping[str, Hashable] | None = None,
    **options: Unpack[ModelOptions],
) -> Result:
    """Regress the hazard in excess of the life table's on covariates.

    Args:
        data, time, event, life_table, age: as in `net_survival`.
        covariates: a formula, or a list of columns.
        breaks: the limits of the intervals of constant baseline; follow-up ends at the last. By
            default, four intervals with equal numbers of deaths. "em" uses only the last.
        method: "piecewise" (Estève), or "em", whose baseline is left free and smoothed.
        bandwidth: for "em", the half-width of the smoothing window, as a share of the deaths.
        strata: for "piecewise", columns whose combinations each have their own baseline.
        time_varying: for "piecewise", terms of `covariates` whose effects change from interval to
            interval, linearly in the log of its middle. Each `x` gains the term `x:log(time)`.
        hazard_ratios, reference: as in `cox`.

    Returns:
        A log excess hazard ratio for each term. The diagnostic "baseline" has the excess hazard per
        year at the covariates' means. `predict(data, at=...)` gives net survival, from diagnosis or
        `conditional_on` a time survived. The diagnostic "proportional_hazards" tests whether each
        term should be `time_varying`.

    Example:
        >>> patients = jaxsurv.load_dataset("infarction")
        >>> call = dict(time="time", event="dead", time_unit="days", age="age", date="date")
        >>> call |= dict(life_table="slovenia", covariates="male", breaks=[1826])
        >>> result = jaxsurv.excess_hazard(patients, **call)
        >>> result.summary().head(1)[["term", "estimate"]].round(2)
           term  estimate
        0  male     -1.16

    Command:
        jaxsurv excess-hazard infarction.csv --time time --event dead --time-unit days
            --life-table slovenia --age age --date date --covariates 'male + age'
            --breaks 365,1826
    """
    smooth = method == "em"
    if not 0.05 <= one_time(bandwidth, "bandwidth") <= 1:
        raise InputError(f"`bandwidth` is a share of the deaths from 0.05 to 1, not {bandwidth!r}.")
    formula = required_formula("covariates", covariates)
    data, wanted = with_references(data, formula, reference)
    given = np.setdiff1d([] if breaks is None else requested_times(breaks, "breaks", zero=True), 0)
    study = registry(
        data,
        options,
        time=time,
        event=event,
        life_table=life_table,
        age=age,
        horizon=Horizon("breaks", given, binding=False),
        columns={"strata": as_list(strata)},
        formulas=[formula],
        pieces="spells",
    )
    end = study.merged_at[-1] if len(given) else study.time.max()
    edges = np.append(0, study.merged_at)
    if smooth or not len(given):
        edges = _even_edges(study, end, _EM_INTERVALS if smooth else _INTERVALS)
    model, columns = (
        _Model(study, strata_groups(study.frame, strata), edges),
        study.design("covariates"),
    )
    references = reference_levels(columns.recipe, wanted)
    varying, size = varying_columns(columns, time_varying), columns.width
    model.check(smooth, bool(varying))
    fitted = model.fit(EmExcess(bandwidth) if smooth else PiecewiseExcess(), varying)
    levels = slice(size, len(fitted.value) - len(varying))
    names, matrix = with_slopes(columns, varying, len(fitted.value), levels.stop, model.logs.mean())
    table, diagnostics = coefficient_table(fitted, names, matrix)
    baseline = pd.DataFrame(list(pairwise(edges)) * len(model.strata), columns=["from", "to"])
    if strata:
        baseline.insert(0, "stratum", [x for x in model.strata.levels.values for _ in edges[1:]])
    baseline["excess_hazard"] = study.year * np.exp(fitted.value[levels])
    baseline["std_error"] = baseline["excess_hazard"] * np.sqrt(np.diag(fitted.covariance)[levels])

    maps = log_time_maps(columns, varying, matrix, np.append(model.logs, model.logs[-1]))
    labels = study.settings.time_label(time), "Log excess hazard ratio"
    checks, plots = effects_over_time(fitted, maps, edges, *labels, steps=True)
    if not varying:
        coarse = smooth or len(edges) < 3
        tested = replace(model, edges=_even_edges(study, end, _INTERVALS)) if coarse else model
        checks = {"proportional_hazards": tested.proportional_hazards}
        plots = {
            **coefficient_plot(table, study.settings.level, "Excess hazard ratio", ratios=True)
        }
    within = f", within strata of {', '.join(map(str, as_list(strata)))}" if strata else ""
    if hazard_ratios:
        table, diagnostics = shown_as_ratios(table, diagnostics)
    return Result(
        table,
        f"{ratio_name('excess hazard', hazard_ratios)} ratios for {formula.text}, with a "
        f"{_METHODS[method].phrase} baseline up to "
        f"{study.settings.duration(f'{end:g}', time)}{within}{study.against}.",
        f"{study.sentence(study.event * (study.time <= end))} {fitted.note}"
        + reference_sentence(references),
        _METHODS[method].source,
        {**study.diagnostics(), "baseline": baseline, **diagnostics, **checks},
        plots,
        ExcessPredictor(
            columns,
            study.sample.frame.index,
            edges,
            fitted.value,
            fitted.covariance,
            study.settings.level,
            fitted.correction,
            model.strata,
            varying,
            model.logs - model.logs.mean(),
            study.first_entry,
        ),
    )


def _even_edges(study: Registry, end: float, count: int) -> np.ndarray:
    """The limits of intervals with equal numbers of deaths."""
    deaths = study.time[(study.event == 1) & (study.time <= end)]
    if not len(deaths):
        raise InputError(f"No one dies between times 0 and {end:g}. Remove one of the `breaks`.")
    return np.unique([0, *np.quantile(deaths, np.linspace(0, 1, count + 1)[1:-1]), end])


@dataclass(frozen=True)
class _Model:
    """The rows, with a baseline in each of the `strata` and between each two `edges`."""

    study: Registry
    strata: Groups
    edges: np.ndarray

    @property
    def logs(self) -> np.ndarray:
        """[J] the log of each interval's middle."""
        return np.log((self.edges[1:] + self.edges[:-1]) / 2)

    def _where(self, level: int) -> str:
        code, place = divmod(level, len(self.logs))
        within = f" in {self.strata.name(code)}" * (len(self.strata) > 1)
        return f"between times {self.edges[place]:g} and {self.edges[place + 1]:g}{within}"

    def check(self, smooth: bool, varying: bool) -> None:
        """Refuse baselines and slopes that the deaths cannot give."""
        study, count = self.study, len(self.logs)
        if len(self.strata) > 1 and len(self.strata) * count > MAX_BASELINES:
            raise InputError(
                f"`strata` and `breaks` form more than {MAX_BASELINES} baseline hazards."
            )
        if varying and count < 2:
            raise InputError("`time_varying` needs two or more intervals. Give more `breaks`.")
        dead = (study.event == 1) & (study.time <= self.edges[-1])
        level = (
            self.strata.codes * count + np.searchsorted(self.edges, study.time).clip(1, count) - 1
        )
        deaths = np.bincount(level, dead, len(self.strata) * count)
        for empty in [] if smooth else np.flatnonzero(deaths == 0).tolist():
            raise InputError(f"No one dies {self._where(empty)}. Remove one of the `breaks`.")

    def _explain(self, solution: Solution) -> str:
        columns, worst = self.study.design("covariates"), int(np.argmax(np.abs(solution.direction)))
        if 0 <= worst - columns.width < len(self.strata) * len(self.logs):
            return (
                f"There are no more deaths {self._where(worst - columns.width)} than the life table "
                "expects. Merge intervals or end earlier with `breaks`."
            )
        terms = listing(columns.blame(solution.direction[: columns.width]))
        fixed = ", or it is constant within strata" * (len(self.strata) > 1)
        return f"At some values of {terms} there is no excess mortality to model{fixed}."

    def fit(self, estimator: Estimator, varying: list[int]) -> Fitted:
        """The model with slopes for the columns `varying`."""
        study, pad = self.study, self.study.sample.pad
        columns = study.design("covariates")
        arrays = excess_data(
            *study.padded(),
            pad(columns.whiten()),
            self.edges,
            study.entered(),
            study.sample.padding,
        )
        if len(self.strata) > 1:
            arrays = arrays._replace(
                member=pad(1.0 * (self.strata.codes[:, None] == np.arange(len(self.strata))))
            )
        if varying:
            clock: PyTree = self.logs - self.logs.mean()
            arrays = arrays._replace(varying=pad(columns.standardise()[:, varying]), clock=clock)
        strata = self.strata.codes if len(self.strata) > 1 else None
        explain = {"excess hazard": self._explain}
        return fit(estimator, arrays, study.sample, study.settings, explain=explain, strata=strata)

    def proportional_hazards(self) -> pd.DataFrame:
        """Wald tests of each term's slope in log time, and of all; NaN where that model has no fit."""
        settings, columns, rows = self.study.settings, self.study.design("covariates"), []
        if settings.variance in ("bootstrap", "jackknife"):
            settings = replace(settings, variance="influence")
        model = replace(self, study=replace(self.study, settings=settings))
        for term, own in {
            **columns.recipe.terms,
            "all terms": [*range(len(columns.names))],
        }.items():
            statistic = p_value = np.nan
            with suppress(FitError), holding_warnings(), working_precision(settings.precision):
                fitted, slopes = model.fit(PiecewiseExcess(), own), slice(-len(own), None)
                correction = fitted.correction and fitted.correction.picked(slopes)
                statistic, p_value = wald_test(
                    fitted.value[slopes], fitted.covariance[slopes, slopes], correction
                )
            rows.append((term, len(own), statistic, p_value))
        return pd.DataFrame(rows, columns=["term", "df", "chi_square", "p_value"])
