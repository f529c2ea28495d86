"""Does an interval cover on data like these? Real covariates, with outcomes from fitted models."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.analysis.contrasts.methods import INCIDENCE_METHODS, METHODS, Adjustment
from jaxsurv.analysis.contrasts.weighting import weighting
from jaxsurv.analysis.pipeline.options import RowOptions, settings, whole_number
from jaxsurv.analysis.pipeline.precision import working_precision
from jaxsurv.analysis.pipeline.rows import CheckedRows, Grouping, checked_rows
from jaxsurv.core import baseline_hazard, fit_cox, fit_multinomial, risk_sets, with_intercept
from jaxsurv.core.glm import multinomial_log_probability
from jaxsurv.data.arguments import table_for
from jaxsurv.data.columns import levels
from jaxsurv.data.events import as_list
from jaxsurv.data.formulas.design import independent_columns, whitening
from jaxsurv.data.formulas.formula import formula
from jaxsurv.errors import FitError, InputError, choice, holding_warnings
from jaxsurv.estimators.nuisance.weighting import tilt
from jaxsurv.results.origins import row_names
from jaxsurv.results.result import Result
from jaxsurv.simulation.method import Method
from jaxsurv.simulation.outcome import StudyResult
from jaxsurv.simulation.runner import run_study
from jaxsurv.simulation.study import Scenario, Study

_CURVES = ("rmst", "survival_curves", "survival_quantiles", "rmtl", "cumulative_incidence")
_MODELS = ("hazard_ratio", "cox", "fine_gray", "rmst_regression", "rmtl_regression")
_COMPETING = ("rmtl", "cumulative_incidence", "fine_gray", "rmtl_regression")
_FORMULAS = ("confounders", "covariates", "outcome_covariates", "censoring_covariates")
_NOT_GENERATED = {
    *("entry", "origin", "subject", "cluster", "weights", "counts", "by", "imputations"),
    *("strata", "censoring_strata", "administrative", "propensity", "offset", "time_varying"),
    *("landmark", "trim", "caliper", "replacement", "start", "subgroups", "survey_strata"),
    "target_population",
}
# What says which curve is read and where, rather than how it is estimated.
_QUESTION = ("time", "event", "exposure", "tau", "at", "probabilities", "ratio", "reference")
_INFERENCE = ("variance", "resampling", "interval")
_LARGE, _BLOCK = 400_000, 2**21
# A prior standard deviation of 10 keeps the effect of a level without events finite.
_RIDGE = 0.01


@dataclass(frozen=True, eq=False)
class _Generator:
    """Draws rows of `covariates`, then a group, then the first of K ways in which follow-up ends.

    Attributes:
        propensity: [n, G].
        risk: [K, n, G] hazard ratios. The ways that are events come first, and win a tie.
        times, hazard: [m] and the cumulative baseline hazards [K, m]. All end by the last time.
        groups, ends: the values of the columns `names` of the exposure and of the event.
    """

    covariates: Mapping[str, np.ndarray]
    propensity: np.ndarray
    risk: np.ndarray
    times: np.ndarray
    hazard: np.ndarray
    names: tuple[str, str, str | None]
    groups: np.ndarray
    ends: np.ndarray

    def __call__(self, key: Array, scenario: Scenario) -> dict[str, Array]:
        keys, size = jax.random.split(key, 3), scenario["size"]
        rows = jax.random.randint(keys[0], (size,), 0, len(self.propensity))
        group = jax.random.categorical(keys[1], jnp.log(self.propensity)[rows])
        needed = jax.random.exponential(keys[2], (len(self.ends), size))
        slots = jax.vmap(jnp.searchsorted)(
            jnp.asarray(self.hazard), needed / jnp.asarray(self.risk)[:, rows, group]
        )
        slot = slots.min(axis=0)
        end = jnp.where(slot < len(self.times), slots.argmin(axis=0), len(self.ends) - 1)
        found = {name: jnp.asarray(x)[rows] for name, x in self.covariates.items()}
        found[self.names[0]] = jnp.asarray(self.times)[jnp.minimum(slot, len(self.times) - 1)]
        found[self.names[1]] = jnp.asarray(self.ends)[end]
        return found | ({self.names[2]: jnp.asarray(self.groups)[group]} if self.names[2] else {})

    def population(self, share: np.ndarray, events: int) -> dict[str, np.ndarray]:
        """The exact distribution, as weighted rows, if those in `share` [n] were all in each group.

        Only the first `events` ways of ending act, so no one is censored.
        """
        size, count = len(self.times), len(self.groups)
        mass, steps = np.zeros((count, events + 1, size)), np.diff(self.hazard, prepend=0)
        for rows in np.array_split(np.arange(len(share)), 1 + len(share) * size // _BLOCK):
            for code in range(count):
                risk = self.risk[:events, rows, code]
                left = np.exp(-risk.T @ (self.hazard - steps)[:events])
                for way in range(events):
                    leaving = -left * np.expm1(-np.outer(risk[way], steps[way]))
                    mass[code, way] += share[rows] @ leaving
                    left -= leaving
                mass[code, -1, -1] += share[rows] @ left[:, -1]
        group, end, slot = np.nonzero(mass)
        ends = np.append(self.ends[:events], self.ends[-1])
        found = {self.names[0]: self.times[slot], self.names[1]: ends[end]}
        found |= {self.names[2]: self.groups[group]} if self.names[2] else {}
        return found | {"true share": mass[group, end, slot]}


def _as_numbers(column: pd.Series, labels: dict[str, Sequence[Hashable]]) -> np.ndarray:
    """Text becomes codes, whose `labels` are noted."""
    if pd.api.types.is_numeric_dtype(column):
        return np.array(column.tolist())
    coded = levels(column)
    labels[str(column.name)] = coded.values
    return coded.codes


def _fitted(
    rows: CheckedRows, names: tuple[str, str, str | None], labels: dict[str, Sequence[Hashable]]
) -> tuple[_Generator, int]:
    """The generator, and how many of its ways of ending are events."""
    frame, ones, groups = rows.frame, np.ones(len(rows.time)), rows.groups
    used = {x for model in rows.formulas.values() for x in model.variables(frame.columns)}
    member, firsts = (
        np.eye(len(groups))[groups.codes],
        np.unique(groups.codes, return_index=True)[1],
    )

    def columns_if(row: int) -> np.ndarray:
        """The formulas' columns if all had that row's exposure, which a model of censoring may name."""
        own = (
            frame.assign(**{names[2]: frame[names[2]].array[[row] * len(frame)]})
            if names[2]
            else frame
        )
        return np.hstack(
            [ones[:, None], *(rows.design(x).recipe.columns(own) for x in rows.formulas)]
        )

    possible = np.stack([columns_if(row) for row in firsts])
    raw = possible[groups.codes, np.arange(len(frame))]
    kept = independent_columns(np.hstack([member[:, 1:], raw]))[len(groups) - 1 :]
    raw, possible = raw[:, kept], possible[..., kept]
    centre, _, rotation = whitening(raw, [""] * raw.shape[1], "confounders")
    design, propensity = (raw - centre) @ rotation, member
    if len(groups) > 1:
        confounded = "confounders" in rows.formulas
        columns = with_intercept(rows.design("confounders").whiten() if confounded else raw[:, :0])
        fit = jax.jit(fit_multinomial)(columns, member, ones)
        if not fit.converged:
            raise FitError("The confounders predict the exposure perfectly. Merge rare categories.")
        propensity = np.exp(multinomial_log_probability(columns, fit.params))

    values, happened = _as_numbers(frame[names[1]], labels), rows.event != 0
    ends = np.concatenate([np.unique(values[happened]), np.unique(values[~happened])])
    terms, times = np.hstack([member[:, 1:], design]), np.unique(rows.time)
    risk, hazard = np.ones((len(ends), *member.shape)), np.zeros((len(ends), len(times)))
    for code, end in enumerate(ends):
        sets = risk_sets(rows.time, values == end, leaves_first=np.isin(values, ends[:code]))
        effects = np.zeros(0)
        if terms.size:
            fit = jax.jit(fit_cox)(terms, sets, ones, penalty=_RIDGE * np.eye(terms.shape[1]))
            if not fit.converged:
                raise FitError("A Cox model of these data does not converge. Use fewer terms.")
            effects = np.asarray(fit.params)
        own = np.append(0, effects[: len(groups) - 1])
        risk[code] = np.exp(((possible - centre) @ rotation @ effects[len(groups) - 1 :]).T + own)
        steps = np.asarray(jax.jit(baseline_hazard)(terms @ effects, sets, ones))
        hazard[code, np.searchsorted(times, np.asarray(sets.time)[steps > 0])] = steps[steps > 0]
    covariates = {x: _as_numbers(frame[x], labels) for x in sorted(used - {names[2]})}
    exposures = _as_numbers(frame[names[2]], labels)[firsts] if names[2] else np.zeros(1)
    found = _Generator(
        covariates, propensity, risk, times, hazard.cumsum(axis=1), names, exposures, ends
    )
    return found, len(np.unique(values[happened]))


def _check_arguments(name: str, arguments: Mapping[str, object]) -> None:
    for argument in sorted(arguments.keys() & _NOT_GENERATED):
        raise InputError(f"A plasmode does not generate what `{argument}` describes. Leave it out.")
    if arguments.get("missing") == "impute" or not isinstance(arguments.get("exposure", ""), str):
        raise InputError("A plasmode needs complete rows, and one column as the `exposure`.")
    if name in ("survival_curves", "cumulative_incidence") and "at" not in arguments:
        raise InputError("Give `at`, so that every data set is read at the same times.")


def _checked_rows(name: str, data: object, given: Mapping[str, Any]) -> CheckedRows:
    reference = given.get("reference") if "exposure" in given else None
    return checked_rows(
        table_for(data, given).frame,
        settings(cast(RowOptions, given)),
        time=given["time"],
        event=given["event"],
        coding="each_cause" if name in _COMPETING else "event",
        grouping=Grouping("exposure", given.get("exposure"), reference),
        formulas=[formula(x, given.get(x)) for x in _FORMULAS[:-1]],
    )


def plasmode(
    function: Callable[..., Result],
    data: object,
    /,
    *,
    replicates: int = 1000,
    size: int | None = None,
    terms: str | Sequence[str] | None = None,
    seed: int = 0,
    level: float = 0.95,
    checkpoint: str | Path | None = None,
    progress: bool | None = None,
    **arguments: Any,
) -> StudyResult:
    """The bias and coverage of `function(data, **arguments)` on data like these.

    Each data set resamples the covariates. It draws the exposure from a logistic model of the confounders,
    and each kind of event and censoring from a Cox model of the exposure and the formulas' terms. So it
    favours methods that assume those models, and it has no unmeasured confounding.

    Args:
        function: an analysis of curves, such as `jaxsurv.rmst`, or `hazard_ratio` or a regression.
        replicates: the number of data sets.
        size: their rows; by default as many as are analysed.
        terms: as in `Method.of`.
        seed, level, checkpoint, progress: as in `run_study`.
        arguments: those of the call. A list as `method` compares those methods on the same data sets.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> call = dict(time="rfstime", event="status", exposure="hormon", confounders="age")
        >>> result = simulation.plasmode(
        ...     jaxsurv.rmst, gbsg, **call, tau=1826, terms="difference", replicates=50
        ... )
        >>> result.summary(wide=True)[["term", "truth"]].round(0)
                 term  truth
        0  difference  139.0
    """
    name = choice("function", getattr(function, "__name__", ""), _CURVES + _MODELS)
    arguments = {key: x for key, x in arguments.items() if x is not None}
    _check_arguments(name, arguments)
    methods = as_list(arguments.pop("method", None)) or [None]
    if "all" in methods:
        methods = list(INCIDENCE_METHODS if name in _COMPETING else METHODS)
    labels: dict[str, Sequence[Hashable]] = {}
    with working_precision("float64"):
        # The call itself refuses what is wrong with its arguments, and warns of the real data.
        plain = {x: y for x, y in arguments.items() if x not in _INFERENCE}
        function(data, **plain, **({"method": methods[0]} if methods[0] else {}))
        with holding_warnings():
            rows = _checked_rows(name, data, arguments)
        names = (arguments["time"], arguments["event"], arguments.get("exposure"))
        generate, events = _fitted(rows, names, labels)
    arguments.pop("where", None)
    size = len(rows.time) if size is None else whole_number("size", size, 10, 10**7)
    calls = {
        x.name if isinstance(x, Adjustment) else x or name: replace(
            Method.of(function, terms=terms, **arguments, **({"method": x} if x else {})),
            labels=labels,
        )
        for x in methods
    }
    first = next(iter(calls.values()))
    with working_precision("float64"):
        if name in _CURVES:
            asked = [arguments.get(x) for x in ("estimand", "treated")]
            target = weighting(rows.groups, asked[0] or "ate", asked[1], True, None)
            share = np.asarray(tilt(jnp.asarray(generate.propensity), target))
            columns, known = generate.population(share, events), "exact"
            given = {x: arguments[x] for x in (*_QUESTION, "cause", "censored") if x in arguments}
            given["weights"] = "true share"
        else:
            columns = jax.device_get(generate(jax.random.key(0), {"size": max(_LARGE, 10 * size)}))
            count = len(columns[names[0]])
            given = {x: y for x, y in first.arguments.items() if x not in _INFERENCE}
            known = (
                f"the call's own result on {count:,} rows, so it shows only what goes wrong in a small "
                f"sample, and it is itself uncertain by {(size / count) ** 0.5:.2f} standard errors"
            )
    own = {x: y for x, y in labels.items() if x in columns}
    true = replace(first, arguments=given | {"replicates": 0}, labels=own).attempt(columns)
    if not isinstance(true, Result):
        raise true
    truth = dict(zip(row_names(true._table), true._table["estimate"], strict=True))
    study = Study(generate, calls, [{"size": size}], truth, ["size"], name=f"plasmode of {name}")
    found = run_study(
        study,
        replicates=replicates,
        seed=seed,
        level=level,
        checkpoint=checkpoint,
        progress=progress,
    )
    found._remarks = (
        f"The truth is {known}. The data come from logistic and Cox models of the call's own terms, so "
        "this favours methods that assume those models. It says nothing of unmeasured confounding."
    )
    return found
