"""Net survival and crude mortality."""

from dataclasses import dataclass
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
from jax import Array

import jaxsurv.estimators.population.net_survival as estimators
from jaxsurv.analysis.pipeline.calling import analysis, capable_of
from jaxsurv.analysis.pipeline.censoring import suspects
from jaxsurv.analysis.pipeline.curves import note_impossible_curve
from jaxsurv.analysis.pipeline.fitting import evaluate
from jaxsurv.analysis.pipeline.groups import Groups
from jaxsurv.analysis.pipeline.methods import Capabilities, Method
from jaxsurv.analysis.pipeline.precision import working_precision
from jaxsurv.analysis.pipeline.refitting import fit
from jaxsurv.analysis.pipeline.registry import (
    NetOptions,
    Registry,
    TableSource,
    matched_to,
    registry,
)
from jaxsurv.analysis.pipeline.rows import CheckedRows, Horizon
from jaxsurv.analysis.pipeline.summary import Rows, replicate_table, summarise
from jaxsurv.analysis.population.standards import Standard, Standardisation, standardisation
from jaxsurv.analysis.population.tables import at_risk, tabulating
from jaxsurv.arguments import Column, Columns, Label, Numbers
from jaxsurv.core import kaplan_meier
from jaxsurv.core.life_table import Population
from jaxsurv.core.protocols import Estimator, PyTree
from jaxsurv.data.life_tables.population import YEARS_IN
from jaxsurv.data.times import one_time, requested_times
from jaxsurv.errors import InputError, warn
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
_LATE = ("entry", "period", "conditional_on", "brenner")
_METHODS = {
    "pohar_perme": _Method(
        "the Pohar Perme estimator",
        "Pohar Perme, Stare and Estève (2012)",
        ["standard_table", *_LOSS, *_LATE],
    ),
    "pseudo": _Method("pseudo-values", "Pavlič (2018), section 3.2", ["approximate", *_LOSS]),
    "pseudo_life_table": _Method(
        "life-table pseudo-values", "Pavlič (2018), section 3.4", ["approximate", "width"]
    ),
    "ederer1": _Method(
        "the Ederer I method", "Ederer, Axtell and Cutler (1961)", [*_LOSS, "brenner"], net=False
    ),
    "ederer2": _Method("the Ederer II method", "Ederer and Heise (1959)", _LOSS + _LATE, net=False),
}
_INTERVALS = 48
_ADVICE = (
    "Fewer died in some stretch than the life table expects. That can be chance, or mean that the "
    "table does not suit these patients or that deaths were missed."
)


@analysis
@capable_of(Capabilities(_METHODS))
@tabulating("at")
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
    standardise: Standard | None = None,
    standard_table: TableSource | None = None,
    width: float | None = None,
    approximate: bool = False,
    brenner: bool = False,
    conditional_on: float | None = None,
    difference: bool = False,
    reference: Label = None,
    by: Columns | None = None,
    **options: Unpack[NetOptions],
) -> Result:
    """Survival if the disease were the only cause of death, judged against a life table.

    Args:
        data: one row for each patient.
        time: the column of follow-up times, in `time_unit`.
        event: the column that is 1 for death from any cause.
        life_table: a DataFrame, a path, a bundled name or a `LifeTable`; see `jaxsurv.life_table`.
        age: the column of ages at time 0, in years.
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
        brenner: standardise by giving each patient a weight (Brenner et al. 2004), and not by
            averaging classes. A class may then be empty, or end early.
        conditional_on: a time already survived. `at` still counts from time 0.
        difference: add each group's difference from `reference`.
        reference: the level of `group` that the others are compared with; by default the first.
        by: columns that, with any several `period`, form the cells of a table. `at` is then 1 and 5
            years by default, and the column `note` marks sparse cells.

    Returns:
        The terms `net_survival` and, if asked for, `difference`, by `group` and `time`. The
        diagnostic "curves" has observed, expected and net survival on a fine grid.

    Example:
        >>> patients = jaxsurv.load_dataset("infarction")
        >>> call = dict(time="time", event="dead", time_unit="days", age="age", date="date")
        >>> result = jaxsurv.net_survival(patients, **call, life_table="slovenia", at=[365, 1826])
        >>> result.summary()[["time", "estimate"]].round(3)
             time  estimate
        0   365.0     0.926
        1  1826.0     0.827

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
    if difference and group is None:
        raise InputError("`difference` needs `group`.")
    if reference is not None and not difference:
        raise InputError("`reference` goes with `difference=True`.")
    step = None if width is None else one_time(width, "width")
    # A grouped time says that a row was seen for part of the interval that begins there.
    horizon = _horizon(at, conditional_on)._replace(slack=step or 0)
    study = registry(
        data,
        options,
        time=time,
        event=event,
        life_table=life_table,
        age=age,
        horizon=horizon,
        group=group,
        reference=reference,
    )
    groups, times, ages = study.groups, study.at, standardisation(study, standardise, brenner)
    cells, since = ages.cells, horizon.origin or 0.0
    if step is not None:
        _check_width(study, step)
    study.check_reach(cells)
    study.check_size(len(cells))

    sample, at_times, cell = study.sample, study.padded_at, study.sample.pad(cells.codes)

    censoring = study.censoring(cells)
    check = censoring.curve_check(study.suspects(), cells)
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
            rows=censoring.if_asked(),
            unit=min(1.0, sample.weight.min()),
            padding=sample.padding,
        )
    else:
        standard = None
        if standard_table is not None:
            other = matched_to(standard_table, sample.frame, age, options)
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
            rows=censoring.if_asked(),
            nodes=grid_nodes(study.merged_at),
            padding=sample.padding,
            entry=study.entered(since),
        )._replace(ages=ages.ages)
    if way.net and width is None:
        _note_grouping(study)
    if way.net and standard_table is None:
        _note_heavy_weights(study, groups)
    fitted = fit(
        estimator,
        arrays,
        sample,
        study.settings,
        explain=censoring.explanations,
        strata=cells.codes,
    )
    check(fitted)
    details = fitted.output.details
    fitted = ages.averaged(fitted, len(times), len(groups))
    position = np.arange(len(fitted.value)).reshape(len(times), -1)
    blocks = groups.rows("net_survival", position, scale=LOG, ratio=False, time=times)
    blocks = blocks if difference else blocks[: len(groups)]
    table = summarise(fitted, blocks)
    doubt = note_impossible_curve(fitted.value.reshape(position.shape), "The curve", _ADVICE)

    subject, phrase = "Net survival" if way.net else "Relative survival", way.phrase
    subject = subject if standardise is None else f"Age-standardised {subject.lower()}"
    phrase += "" if standard_table is None else " with Sasieni-Brentnall weights"
    phrase += f" with {standardise.upper()} age weights" if isinstance(standardise, str) else ""
    curves = _Curves(study, ages, since, details.get("time"), details.get("net"))
    title = f"{subject}, with {100 * study.settings.level:g}% confidence intervals"
    return Result(
        table,
        f"{subject}{_among(study, ages, since)}, from {phrase}{study.against}{censoring.phrase}.",
        f"{study.sentence()} {fitted.note}{doubt}",
        way.source,
        {
            **study.diagnostics(),
            "curves": curves,
            "at_risk": partial(at_risk, study),
            **censoring.diagnostics(suspects(None, groups) | study.suspects()),
            **fitted.diagnostics,
            **replicate_table(fitted, blocks),
        },
        {"curves": NetPlot(curves, table, groups.labels, title, study.settings.time_label(time))},
    )


@analysis
@tabulating("at")
def crude_mortality(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    life_table: TableSource,
    age: Column,
    at: Numbers | None = None,
    group: Column | None = None,
    standardise: Standard | None = None,
    brenner: bool = False,
    conditional_on: float | None = None,
    by: Columns | None = None,
    **options: Unpack[NetOptions],
) -> Result:
    """The real-world probabilities of dying of the disease and of other causes, without causes of death.

    The arguments are those of `net_survival`.

    Returns:
        The terms `disease` and `other_causes`, by `group` and `time`. They add up to all deaths.

    Example:
        >>> patients = jaxsurv.load_dataset("infarction")
        >>> call = dict(time="time", event="dead", time_unit="days", age="age", date="date")
        >>> result = jaxsurv.crude_mortality(patients, **call, life_table="slovenia", at=1826)
        >>> result.summary()[["term", "estimate"]].round(3)
                   term  estimate
        0       disease     0.161
        1  other_causes     0.154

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
        horizon=_horizon(at, conditional_on),
        group=group,
    )
    groups, times, ages = study.groups, study.at, standardisation(study, standardise, brenner)
    cells, since = ages.cells, study.horizon.origin or 0.0
    study.check_reach(cells)
    study.check_size(2 * len(cells))
    censoring = study.censoring(cells)
    arrays = estimators.net_data(
        *study.padded(),
        at=study.padded_at,
        group=study.sample.pad(cells.codes),
        groups=len(cells),
        rows=censoring.if_asked(),
        nodes=grid_nodes(study.merged_at),
        entry=study.entered(since),
        padding=study.sample.padding,
    )._replace(ages=ages.ages)
    check = censoring.curve_check(study.suspects(), cells)
    fitted = fit(
        estimators.crude_mortality,
        arrays,
        study.sample,
        study.settings,
        explain=censoring.explanations,
        strata=cells.codes,
    )
    check(fitted)
    fitted = ages.averaged(fitted, len(times), len(groups))
    doubt = note_impossible_curve(
        1 - fitted.value[::2].reshape(len(times), -1),
        "One less the probability of dying of the disease",
        _ADVICE,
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
        np.pad(ages.of_curves(details["incidence"]), ((1, 0), (0, 0), (0, 0))),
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
        f"{'Probabilities' if standardise is None else 'Age-standardised probabilities'} of dying of the "
        f"disease and of other causes{_among(study, ages, since)}{study.against}{censoring.phrase}.",
        f"{study.sentence()} {fitted.note}{doubt}",
        "Cronin and Feuer (2000)",
        {
            **study.diagnostics(),
            "at_risk": partial(at_risk, study),
            **censoring.diagnostics(suspects(None, groups) | study.suspects()),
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


def _among(study: Registry, ages: Standardisation, since: float) -> str:
    name, start = study.groups.levels.name, study.settings.duration(f"{since:g}", study.time_name)
    return (
        f" by {name}" * (name is not None)
        + f" among those alive at {start}" * bool(since)
        + ", with Brenner's weights" * (ages.ages is not None)
    )


def _horizon(at: Numbers | None, conditional_on: float | None) -> Horizon:
    since = 0.0 if conditional_on is None else one_time(conditional_on, "conditional_on", zero=True)
    if at is None:
        return Horizon("at", partial(_whole_years, since), origin=since)
    times = requested_times(at, "at")
    if times[0] <= since:
        raise InputError(
            f"`at={times[0]:g}` counts from time 0, so it must exceed `conditional_on={since:g}`."
        )
    return Horizon("at", times, origin=since)


def _whole_years(since: float, rows: CheckedRows) -> np.ndarray:
    end, year = rows.ends.min(), 1 / YEARS_IN[str(rows.settings.time_unit)]
    if end <= since:
        raise InputError(
            f"`conditional_on={since:g}` is beyond the follow-up, which ends at {end:g}."
        )
    years = year * np.arange(int(since / year + 0.01) + 1, int(end / year) + 1)
    return years if len(years) else np.array([end])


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
    data: estimators.NetData, weight: Array, starters: Array, since: Array
) -> tuple[Array, Array]:
    line, population = data.line, data.population
    weight = weight if data.ages is None else weight * data.ages.weights(data.member, weight)
    observed = kaplan_meier(line.sets, data.member * weight[:, None])[line.at_slot]
    years = since * population.unit
    later = population._replace(age=population.age + years, date=population.date + years)
    ahead = (line.at - since).clip(0)
    return observed, estimators.expected_survival(later, data.member, weight * starters, ahead)


@dataclass(frozen=True)
class _Curves:
    """The diagnostic "curves". The expected one is that of those at risk at the time `since`."""

    study: Registry
    ages: Standardisation
    since: float
    time: np.ndarray | None
    net: np.ndarray | None

    def __call__(self) -> pd.DataFrame:
        study, pad, cells = self.study, self.study.sample.pad, self.ages.cells
        count = int(np.clip(2**24 // len(study.sample), 20, 400)) + 1
        grid, groups = np.linspace(self.since, study.merged_at[-1], count), study.groups
        arrays = estimators.net_data(
            *study.padded(),
            at=grid,
            group=pad(cells.codes),
            groups=len(cells),
            entry=study.entered(self.since),
        )._replace(ages=self.ages.ages)
        entered = True if study.entry is None else study.entry <= self.since
        starters = pad(entered & (study.time >= self.since))
        with working_precision(study.settings.precision):
            weight = pad(study.sample.weight, 0)
            found = evaluate(
                _observed_and_expected, arrays, weight, starters, np.float64(self.since)
            )
        curves = dict(zip(("observed", "expected"), found, strict=True))
        if self.time is not None and self.net is not None:
            curves["net"] = np.vstack([np.ones(len(cells)), self.net])[
                np.searchsorted(self.time, grid, side="right")
            ]
        columns = {name: self.ages.of_curves(x).T.ravel() for name, x in curves.items()}
        group = (
            {} if len(groups) == 1 else {"group": [x for x in groups.levels.values for _ in grid]}
        )
        return pd.DataFrame({**group, "time": np.tile(grid, len(groups)), **columns})
