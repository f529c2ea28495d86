"""Net survival and crude mortality."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Unpack

import numpy as np
import pandas as pd
from jax import Array

import jaxsurv.estimators.population.net_survival as estimators
from jaxsurv.analysis.pipeline.calling import analysis, capable_of
from jaxsurv.analysis.pipeline.censoring import suspects
from jaxsurv.analysis.pipeline.curves import note_impossible_curve
from jaxsurv.analysis.pipeline.fitting import evaluate, fit
from jaxsurv.analysis.pipeline.groups import Groups
from jaxsurv.analysis.pipeline.methods import Capabilities, Method
from jaxsurv.analysis.pipeline.precision import working_precision
from jaxsurv.analysis.pipeline.rows import CheckedRows, Horizon
from jaxsurv.analysis.pipeline.summary import Rows, replicate_table, summarise
from jaxsurv.analysis.population.registry import (
    FROM_DIAGNOSIS,
    NetOptions,
    Registry,
    TableSource,
    registry,
)
from jaxsurv.arguments import Column, Form, Numbers
from jaxsurv.core import Horizons, RiskSets, horizons, kaplan_meier, risk_sets, value_at
from jaxsurv.core.life_table import Population
from jaxsurv.core.protocols import Estimator, PyTree
from jaxsurv.data.columns import Levels, refuse
from jaxsurv.data.life_tables.population import YEARS_IN, matching
from jaxsurv.data.times import one_time, requested_times
from jaxsurv.errors import InputError, choice, warn
from jaxsurv.estimators.population.net_pseudo import PseudoNetSurvival, pseudo_data
from jaxsurv.results.plots.competing import StackedPlot
from jaxsurv.results.plots.net import NetPlot
from jaxsurv.results.result import Result
from jaxsurv.results.scales import LOG, RISK


@dataclass(frozen=True, kw_only=True)
class _Method(Method):
    """`net` says whether it weights by inverse population survival, and so estimates net survival."""

    net: bool = True


_LOSS = ("censoring_strata", "censoring_covariates")
_METHODS = {
    "pohar_perme": _Method(
        "the Pohar Perme estimator",
        "Pohar Perme, Stare and Estève (2012)",
        ["standard_table", *_LOSS],
    ),
    "pseudo": _Method("pseudo-values", "Pavlič (2018), section 3.2", ["approximate", *_LOSS]),
    "pseudo_life_table": _Method(
        "life-table pseudo-values", "Pavlič (2018), section 3.4", ["approximate", "width"]
    ),
    "ederer1": _Method("the Ederer I method", "Ederer, Axtell and Cutler (1961)", _LOSS, net=False),
    "ederer2": _Method("the Ederer II method", "Ederer and Heise (1959)", _LOSS, net=False),
}
# The International Cancer Survival Standards (Corazziari et al. 2004), by the first age of each class.
_ICSS = {
    name: dict(zip((15, 45, 55, 65, 75), shares, strict=True))
    for name, shares in {
        "icss1": (7, 12, 23, 29, 29),
        "icss2": (28, 17, 21, 20, 14),
        "icss3": (60, 10, 10, 10, 10),
    }.items()
}
_INTERVALS = 48
_ADVICE = (
    "Fewer died in some stretch than the life table expects. That can be chance, or mean that the "
    "table does not suit these patients or that deaths were missed."
)


@analysis
@capable_of(Capabilities(_METHODS, FROM_DIAGNOSIS))
def net_survival(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    life_table: TableSource,
    age: Column,
    at: Numbers | None = None,
    group: Column | None = None,
    method: str = "pohar_perme",
    standardise: Annotated[str | Mapping[float, float], Form.NAME_OR_SHARES] | None = None,
    standard_table: TableSource | None = None,
    width: float | None = None,
    approximate: bool = False,
    **options: Unpack[NetOptions],
) -> Result:
    """Survival if the disease were the only cause of death, judged against a life table.

    Args:
        data: one row for each patient.
        time: the column of follow-up times, in `time_unit`.
        event: the column that is 1 for death from any cause.
        life_table: a DataFrame, a path, a bundled name or a `LifeTable`; see `jaxsurv.life_table`.
        age: the column of ages at entry, in years.
        at: the times to report; by default each whole year.
        group: a column whose levels are analysed apart.
        method: "pohar_perme", "pseudo", "pseudo_life_table", "ederer1" or "ederer2".
        standardise: average over age classes with the weights "icss1", "icss2" or "icss3", or your
            own as {first age of the class: weight}; in a command, 15=7,45=93.
        standard_table: for "pohar_perme", a life table of a standard population. Its survival damps
            the weights of the old (Sasieni and Brentnall 2017), which changes what is estimated.
        width: for "pseudo_life_table", of the intervals [0, width), [width, 2 width), ... in which
            times are grouped.
        approximate: for the pseudo-value methods with `variance="classic"`, use Pavlič's
            approximate formula in place of the precise one.

    Returns:
        The term `net_survival`, by `group` and `time`. The diagnostic "curves" has observed,
        expected and net survival on a fine grid.

    Command:
        jaxsurv net-survival infarction.csv --time time --event dead --time-unit days
            --life-table slovenia --age age --date date --group sex
    """
    way = _METHODS[method]
    pseudo = "approximate" in way.takes
    if width is None and "width" in way.takes:
        raise InputError(
            f"`method={method!r}` needs `width`, the length of the grouping intervals."
        )
    if approximate and options.get("variance") != "classic":
        raise InputError("`approximate` goes with `variance='classic'`.")
    step = None if width is None else one_time(width, "width")
    # A grouped time says that a row was seen for part of the interval that begins there.
    horizon = _horizon(at)._replace(slack=step or 0)
    study = registry(
        data,
        options,
        time=time,
        event=event,
        life_table=life_table,
        age=age,
        horizon=horizon,
        group=group,
    )
    groups, times = study.groups, study.at
    cells, shares = _age_classes(study, groups, standardise)
    if step is not None:
        _check_width(study, step)
    study.check_reach(cells)
    study.check_size(len(cells))

    sample, at_times, cell = study.sample, study.padded_at, study.sample.pad(cells.codes)

    loss = study.loss(cells)
    check = loss.curve_check(study.suspects(), cells)
    estimator: Estimator
    arrays: PyTree
    if pseudo:
        estimator = PseudoNetSurvival(bool(approximate))
        arrays = pseudo_data(
            *study.padded(),
            at=at_times,
            group=cell,
            groups=len(cells),
            width=step,
            rows=loss.if_asked(),
            unit=min(1.0, sample.weight.min()),
        )
    else:
        standard = None
        if standard_table is not None:
            other = matching(
                standard_table,
                age,
                options.get("date"),
                options.get("match"),
                study.settings.time_unit,
            )
            standard = study.padded(
                other.population(sample.frame, np.minimum(study.time, study.merged_at[-1]))
            )[2]
        estimator = estimators.NetSurvival(method)
        arrays = estimators.net_data(
            *study.padded(),
            at=at_times,
            group=cell,
            groups=len(cells),
            standard=standard,
            rows=loss.if_asked(),
            nodes=grid_nodes(study.merged_at),
        )
    if way.net and width is None:
        _note_grouping(study)
    if way.net and standard_table is None:
        _note_heavy_weights(study, groups)
    fitted = fit(
        estimator, arrays, sample, study.settings, explain=loss.explanations, strata=cells.codes
    )
    check(fitted)
    details = fitted.output.details
    fitted = fitted.transformed(
        np.kron(np.eye(len(times) * len(groups), len(at_times) * len(groups)), shares)
    )
    position = np.arange(len(fitted.value)).reshape(len(times), -1)
    blocks = [
        Rows(groups.index("net_survival", code, time=times), position[:, code], scale=LOG)
        for code in range(len(groups))
    ]
    table = summarise(fitted, blocks)
    doubt = note_impossible_curve(fitted.value.reshape(position.shape), "The curve", _ADVICE)

    subject, phrase = "Net survival" if way.net else "Relative survival", way.phrase
    subject = subject if standardise is None else f"Age-standardised {subject.lower()}"
    phrase += "" if standard_table is None else " with Sasieni-Brentnall weights"
    curves = _Curves(study, groups, cells, shares, details.get("time"), details.get("net"))
    title = f"{subject}, with {100 * study.settings.level:g}% intervals"
    return Result(
        table,
        f"{subject}{'' if group is None else f' by {group}'}, from {phrase}, against a life table "
        f"of {study.matching.table.reading}{loss.phrase}.",
        f"{study.sentence()} {fitted.note}{doubt}",
        way.source,
        {
            **study.diagnostics(),
            "curves": curves,
            **loss.diagnostics(suspects(None, groups) | study.suspects()),
            **fitted.diagnostics,
            **replicate_table(fitted, blocks),
        },
        {"curves": NetPlot(curves, table, groups.labels, title, study.settings.time_label(time))},
    )


@analysis
@capable_of(Capabilities(refused=FROM_DIAGNOSIS))
def crude_mortality(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    life_table: TableSource,
    age: Column,
    at: Numbers | None = None,
    group: Column | None = None,
    **options: Unpack[NetOptions],
) -> Result:
    """The real-world probabilities of dying of the disease and of other causes, without causes of death.

    The arguments are those of `net_survival`.

    Returns:
        The terms `disease` and `other_causes`, by `group` and `time`. They add up to all deaths.

    Command:
        jaxsurv crude-mortality infarction.csv --time time --event dead --time-unit days
            --life-table slovenia --age age --date date --at 1826
    """
    study = registry(
        data,
        options,
        time=time,
        event=event,
        life_table=life_table,
        age=age,
        horizon=_horizon(at),
        group=group,
    )
    groups, times, loss = study.groups, study.at, study.loss(study.groups)
    arrays = estimators.net_data(
        *study.padded(),
        at=study.padded_at,
        group=study.sample.pad(groups.codes),
        groups=len(groups),
        rows=loss.if_asked(),
        nodes=grid_nodes(study.merged_at),
    )
    check = loss.curve_check(study.suspects(), groups)
    fitted = fit(
        estimators.crude_mortality,
        arrays,
        study.sample,
        study.settings,
        explain=loss.explanations,
        strata=groups.codes,
    )
    check(fitted)
    doubt = note_impossible_curve(
        1 - fitted.output.value[..., 0], "One less the probability of dying of the disease", _ADVICE
    )
    position = np.arange(len(times) * len(groups) * 2).reshape(len(times), -1, 2)
    blocks = [
        Rows(groups.index(term, code, time=times), position[:, code, cause], scale=RISK)
        for cause, term in enumerate(("disease", "other_causes"))
        for code in range(len(groups))
    ]
    details = fitted.output.details
    steps, incidence = (
        np.append(0, details["time"]),
        np.pad(details["incidence"], ((1, 0), (0, 0), (0, 0))),
    )
    ends, x_label = np.full(len(groups), study.merged_at[-1]), study.settings.time_label(time)
    plot = StackedPlot(
        steps,
        incidence,
        groups.labels,
        ["The disease", "Other causes"],
        ends,
        "Crude probabilities of death",
        x_label,
    )
    return Result(
        summarise(fitted, blocks),
        "Probabilities of dying of the disease and of other "
        f"causes{'' if group is None else f' by {group}'}, "
        f"against a life table of {study.matching.table.reading}{loss.phrase}.",
        f"{study.sentence()} {fitted.note}{doubt}",
        "Cronin and Feuer (2000)",
        {
            **study.diagnostics(),
            **loss.diagnostics(suspects(None, groups) | study.suspects()),
            **fitted.diagnostics,
            **replicate_table(fitted, blocks),
        },
        {"stacked": plot},
    )


def grid_nodes(at: np.ndarray) -> np.ndarray:
    """An even grid up to the last horizon, with nodes moved onto the horizons where they can be."""
    nodes = np.linspace(0, at[-1], _INTERVALS + 1)
    nearest = np.rint(at / at[-1] * _INTERVALS).astype(int)
    nodes[nearest[nearest > 0]] = at[nearest > 0]
    return nodes


def _horizon(at: Numbers | None) -> Horizon:
    return Horizon("at", _whole_years if at is None else requested_times(at, "at"))


def _whole_years(rows: CheckedRows) -> np.ndarray:
    end, year = rows.ends.min(), 1 / YEARS_IN[str(rows.settings.time_unit)]
    return year * np.arange(1, int(end / year) + 1) if end >= year else np.array([end])


def _age_classes(
    study: Registry, groups: Groups, standardise: str | Mapping[float, float] | None
) -> tuple[Groups, np.ndarray]:
    """The groups crossed with age classes, and the classes' shares."""
    if standardise is None:
        return groups, np.ones(1)
    given = (
        standardise
        if isinstance(standardise, Mapping)
        else _ICSS[choice("standardise", standardise, _ICSS)]
    )
    try:
        first, shares = np.array(sorted((float(age), x) for age, x in given.items()), float).T
    except (TypeError, ValueError):
        first = shares = np.zeros(1)
    if not (shares > 0).all() or not np.isfinite(shares + first).all():
        raise InputError("`standardise` must map the first age of each class to a positive weight.")
    age, column = np.asarray(study.population.age), study.sample.frame[study.matching.age]
    refuse(
        column,
        age < first[0],
        f"is below the standard's first age, {first[0]:g},",
        "Leave those rows out.",
    )
    codes = groups.codes * len(first) + np.searchsorted(first, age, side="right") - 1
    names = [
        f"{start:g}+" + (f", {label}" if len(groups) > 1 else "")
        for label in groups.labels
        for start in first
    ]
    for code in np.flatnonzero(np.bincount(codes, minlength=len(names)) == 0):
        raise InputError(
            f"No one is in the age class {names[code]}. Merge classes through your own `standardise`."
        )
    return Groups(Levels("age class", codes, [*names]), 0), shares / shares.sum()


def _check_width(study: Registry, width: float) -> None:
    if not np.allclose(
        study.merged_at / width, np.round(study.merged_at / width), rtol=0, atol=1e-3
    ):
        raise InputError(f"Each value of `at` must be a multiple of `width={width:g}`.")
    if study.time.min() >= width * (1 - 1e-6):
        warn(
            f"No time is below `width={width:g}`. A time is read as the start or inside of its "
            "interval; if "
            "yours mark the end, subtract the width."
        )


def _note_grouping(study: Registry) -> None:
    distinct = np.unique(study.time[study.time < study.merged_at[-1]])
    if len(study.time) >= 4 * len(distinct) > 4 and np.diff(distinct).min() > study.year / 6:
        warn(
            f"Times seem grouped in steps of {np.diff(distinct).min():g}, which biases this estimator. Use "
            "`method='pseudo_life_table'` with that `width`."
        )


def _note_heavy_weights(study: Registry, groups: Groups) -> None:
    """A few very old patients can control the end of the curve (Pavlič 2018, 3.3.4)."""
    horizon, rows = study.merged_at[-1], len(study.sample)
    inverse = np.exp(evaluate(Population.cumulative_hazard, study.padded()[2], horizon)[:rows])
    for code in range(len(groups)):
        weights = inverse[(groups.codes == code) & (study.time >= horizon)]
        if (
            len(weights)
            and weights.max() > 10 * np.median(weights)
            and weights.max() ** 2 > 0.1 * weights @ weights
        ):
            warn(
                f"At time {horizon:g} a few very old patients dominate {groups.name(code)}: one has weight "
                f"{weights.max():.0f}, where the median is {np.median(weights):.1f}. Restrict the "
                "ages or the "
                "time, or use `standard_table`."
            )


def _observed_and_expected(
    sets: RiskSets, population: Population, member: Array, weight: Array, at: Horizons
) -> tuple[Array, Array]:
    observed = value_at(kaplan_meier(sets, member * weight[:, None]), at)
    return observed, estimators.expected_survival(population, member, weight, at.time)


@dataclass(frozen=True)
class _Curves:
    """The diagnostic "curves"."""

    study: Registry
    groups: Groups
    cells: Groups
    shares: np.ndarray
    time: np.ndarray | None
    net: np.ndarray | None

    def __call__(self) -> pd.DataFrame:
        study, pad = self.study, self.study.sample.pad
        grid = np.linspace(
            0, study.merged_at[-1], int(np.clip(2**24 // len(study.sample), 20, 400)) + 1
        )
        time, event, population = study.padded()
        sets, member = (
            risk_sets(time, event),
            pad(self.cells.codes)[:, None] == np.arange(len(self.cells)),
        )
        with working_precision(study.settings.precision):
            found = evaluate(
                _observed_and_expected,
                sets,
                population,
                member,
                pad(study.sample.weight, 0),
                horizons(sets.time, grid),
            )
        curves = dict(zip(("observed", "expected"), found, strict=True))
        if self.time is not None and self.net is not None:
            curves["net"] = np.vstack([np.ones(len(self.cells)), self.net])[
                np.searchsorted(self.time, grid, side="right")
            ]
        columns = {
            name: (x.reshape(len(grid), len(self.groups), -1) @ self.shares).T.ravel()
            for name, x in curves.items()
        }
        group = (
            {}
            if len(self.groups) == 1
            else {"group": [x for x in self.groups.levels.values for _ in grid]}
        )
        return pd.DataFrame({**group, "time": np.tile(grid, len(self.groups)), **columns})
