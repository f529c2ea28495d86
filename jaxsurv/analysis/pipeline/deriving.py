"""A Result for any function of the estimates of others."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations, product
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from jaxsurv.analysis.pipeline.fitting import Fitted
from jaxsurv.analysis.pipeline.naming import Nulls, ScaleNames, own_rows
from jaxsurv.analysis.pipeline.options import Settings, check_level
from jaxsurv.analysis.pipeline.precision import working_precision
from jaxsurv.analysis.pipeline.refitting import Model
from jaxsurv.analysis.pipeline.summary import summarise
from jaxsurv.core.estimate import conclude
from jaxsurv.data.sample import FIRST_ROW
from jaxsurv.errors import InputError, collecting_warnings, listing
from jaxsurv.inference.few_clusters import Correction
from jaxsurv.inference.intervals import t_quantile
from jaxsurv.results.calls import level_of
from jaxsurv.results.dependence import (
    NO_ORIGIN,
    Union,
    as_matrix,
    components,
    influence_of,
    outside_influence_of,
    outside_places,
)
from jaxsurv.results.origins import Block, Part, blocks_of
from jaxsurv.results.plots.forest import ForestPlot
from jaxsurv.results.result import Result
from jaxsurv.results.scales import SCALES, row_scales

Function = Callable[..., Mapping[str, ArrayLike]]
_DERIVED = "is derived from others, and keeps only its covariance"
_STEP = 1e-4


class _Use(NamedTuple):
    """A result, and the derivatives [d, r] of the derived estimates in its rows."""

    result: Result
    slopes: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        return np.flatnonzero(self.slopes.any(axis=0))

    @property
    def table(self) -> pd.DataFrame:
        return self.result._table.iloc[self.rows]

    def covariance(self) -> np.ndarray:
        std_error, slopes = self.table["std_error"].to_numpy(float), self.slopes[:, self.rows]
        found = components(self.table)
        if not found and len(std_error) > 1:
            raise InputError(f"The covariance of a result's rows is not known: {NO_ORIGIN}.")
        own = as_matrix(found, std_error) if found else np.diag(std_error**2)
        return np.asarray(slopes @ own @ slopes.T)


def _slopes(function: Function, results: Sequence[Result]) -> list[np.ndarray]:
    """By central differences, so that the function may use NumPy, JAX or plain Python."""
    estimates, found = [x._table["estimate"].to_numpy(float) for x in results], []

    def moved(which: int, row: int, step: float) -> np.ndarray:
        own = [x.copy() for x in estimates]
        own[which][row] += step
        return _values(function, own)

    for which, (result, own) in enumerate(zip(results, estimates, strict=True)):
        error = np.nan_to_num(result._table["std_error"].to_numpy(float))
        steps = _STEP * np.where(error > 0, error, np.nan_to_num(np.abs(own), posinf=0) + _STEP)
        columns = [
            (moved(which, i, h) - moved(which, i, -h)) / (2 * h) for i, h in enumerate(steps)
        ]
        found.append(np.column_stack(columns))
    return found


def _values(function: Function, estimates: Sequence[np.ndarray]) -> np.ndarray:
    found = function(*(x.copy() for x in estimates))
    return np.concatenate([np.ravel(np.asarray(x, float)) for x in found.values()])


def _names(function: Function, estimates: Sequence[np.ndarray]) -> list[str]:
    found = function(*(x.copy() for x in estimates))
    if not isinstance(found, Mapping) or not found:
        raise InputError(
            "`function` must return a dict of estimates, such as {'ratio': x[1] / x[0]}."
        )
    return [
        f"{name}{list(index) if index else ''}"
        for name, value in found.items()
        for index in np.ndindex(np.shape(value))
    ]


def _differ(one: Block, other: Block) -> list[object]:
    """The columns in which rows of two fits with equal labels have other values."""
    frames = [x.part.require("joint variance").frame for x in (one, other)]
    frames = [x[~x.index.duplicated(keep=False)] for x in frames]
    rows = frames[0].index.intersection(frames[1].index)
    names = frames[0].columns.intersection(frames[1].columns).drop(FIRST_ROW, errors="ignore")
    first, second = (x.loc[rows, names].astype(object).to_numpy() for x in frames)
    return list(names[~((first == second) | (pd.isna(first) & pd.isna(second))).all(axis=0)])


def _check_labels(one: Block, other: Block) -> None:
    """Refuse two fits if equal labels and clusters cannot say who is in both."""
    first, second = one.part.subjects[0], other.part.subjects[0]
    alike = first.labels.equals(second.labels)
    for own in () if alike else (first, second):
        if own.labels.nunique() < len(np.unique(own.place)):
            raise InputError(
                "The table's index has repeated labels, so the results' rows cannot be paired. Give each "
                "row a label of its own, as `reset_index` does, and run both analyses again."
            )
    if first.people is None or second.people is None or first.people.name != second.people.name:
        return
    if first.cluster is not None and second.cluster is not None:
        return
    shared = first.people.isin(second.people.dropna()).to_numpy()
    if (shared & ~first.labels.isin(second.labels)).any() or (
        second.people.isin(first.people.dropna()).to_numpy() & ~second.labels.isin(first.labels)
    ).any():
        name = first.people.name
        raise InputError(
            f"The results have the same values of {name!r} in different rows. If those are the same "
            f"people, give both analyses `cluster={name!r}`; if not, give `independent=True`."
        )


def _by_unit(uses: Sequence[_Use]) -> tuple[np.ndarray, np.ndarray | None, float]:
    """Influence values [d, units], the same under any small-sample correction, and its limit on df."""
    pairs = [(use, block) for use in uses for block in blocks_of(use.table)]
    if sum(len(block.rows) for _, block in pairs) < sum(len(use.rows) for use in uses):
        raise InputError(f"A result has no influence function: {NO_ORIGIN}.")
    subjects = [block.part.subjects[0] for _, block in pairs]
    keys = (x.place if len(uses) == 1 else x.labels.to_flat_index() for x in subjects)
    union, plain, corrected, df = Union.of(subjects, keys), [], [], np.inf
    if not union.has_one_design:
        raise InputError(
            "The results do not have one survey design. Give each the whole table and the same "
            "`survey_strata` and `cluster`, and select its rows with `where`."
        )
    for place, (use, block) in enumerate(pairs):
        model, values = block.part.require("joint variance"), influence_of(block)
        outside = outside_influence_of(block)
        # Another kind of variance lends its standard errors, and the influence values their correlations.
        spread = np.linalg.norm(union.by_unit(place, values, outside), axis=1)
        error = use.table["std_error"].to_numpy(float)[block.rows]
        ratio = 1 if block.part.exact else error / np.where(spread > 0, spread, np.inf)
        slopes = use.slopes[:, use.rows[block.rows]] * ratio
        plain.append(union.by_unit(place, slopes @ values, slopes @ outside))
        widened = model.corrected(model.influence())
        corrected.append(
            widened and union.by_unit(place, slopes @ block.slopes @ widened[0], slopes @ outside)
        )
        df = min(df, widened[1].df if widened and widened[1] else np.inf)
    terms = [x if own is None else own for x, own in zip(plain, corrected, strict=True)]
    any_corrected = any(x is not None for x in corrected)
    return np.sum(plain, axis=0), np.sum(terms, axis=0) if any_corrected else None, df


def _covariance_apart(uses: Sequence[_Use]) -> np.ndarray:
    """The covariance from results of different people, whose targets may still have rows in common."""
    parts = [[block.part for block in blocks_of(use.table)] for use in uses]
    places = outside_places(
        [x[0].subjects[0].outside if x and x[0].subjects else None for x in parts]
    )
    rows = np.concatenate(places)
    if len(np.unique(rows)) == len(rows):
        return np.asarray(np.sum([use.covariance() for use in uses], axis=0))
    found, shared = [], np.zeros((len(uses[0].slopes), rows.max() + 1))
    for use, fits, own in zip(uses, parts, places, strict=True):
        if not len(own):
            found.append(use.covariance())
            continue
        if not all(x.model for x in fits):
            raise InputError(
                "The results share the rows of a `target_population`, so they are not independent, and one "
                "no longer has influence values. After imputation, you can derive from the results on "
                "each completed table, and pool those."
            )
        people, target = np.hsplit(_by_unit([use])[0], [-len(own)])
        shared[:, own] += target
        found.append(people @ people.T)
    return np.asarray(np.sum(found, axis=0) + shared @ shared.T)


def _check_same_people(blocks: Sequence[list[Block]], live: bool, confirmed: bool) -> None:
    """Refuse results, each with its `blocks`, whose labels cannot be trusted to pair their rows."""
    if not live:
        raise InputError(
            "Results that were saved, pooled or derived, and quantiles, have no influence values to show "
            "how they depend on each other. If they are of different people, give `independent=True`. "
            "After imputation, you can derive from the results on each completed table, and pool those."
        )
    for pair in (x for both in combinations(blocks, 2) for x in product(*both)):
        _check_labels(*pair)
        if not confirmed and (names := _differ(*pair)):
            raise InputError(
                f"The results have rows with the same labels but other values of {listing(names)}. If they "
                "are different people, give `independent=True`. If they share people, label each person's "
                "row alike in both tables; `independent=False` confirms that they are."
            )


def derive(
    function: Function,
    *results: Result,
    scale: ScaleNames = "identity",
    null: Nulls | None = None,
    level: float | None = None,
    independent: bool | None = None,
) -> Result:
    """Estimates with confidence intervals for any smooth function of the estimates of other results.

    The delta method allows for the covariance within each result. Between results, rows with the same
    label, and clusters with the same name, are taken to be the same, and their influence values are added.

    Args:
        function: gets an array for each result, in its summary's order, and returns a dict of estimates.
        results: one or more.
        scale: where intervals are formed: "identity", "log", "survival" or "risk"; or one by name.
        null: the value that is tested, or one by name. By default 0, or 1 on the log scale.
        level: the coverage of the intervals; by default that of the first result.
        independent: True if the results are of different people, whatever their labels. They still
            share the sampling error of a common `target_population`.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> call = dict(time="rfstime", event="status", exposure="hormon", confounders="age")
        >>> early, late = (jaxsurv.rmst(gbsg, **call, tau=tau) for tau in (730, 1826))
        >>> result = jaxsurv.derive(lambda a, b: {"later gain": b[2] - a[2]}, early, late)
        >>> result.summary()[["term", "estimate", "std_error"]].round(1)
                 term  estimate  std_error
        0  later gain     129.1       42.8
    """
    if not callable(function) or not results or not all(isinstance(x, Result) for x in results):
        raise InputError("derive takes a function, and then one or more results.")
    if not all("std_error" in x._table for x in results):
        raise InputError("A descriptive table has no standard errors to derive anything from.")
    level = level_of(results[0].call) if level is None else check_level(level)
    estimates = [x._table["estimate"].to_numpy(float) for x in results]
    with working_precision("float64"), collecting_warnings() as notes, np.errstate(all="ignore"):
        names, value = _names(function, estimates), _values(function, estimates)
        slopes = _slopes(function, results)
        if bad := np.array(names)[~np.isfinite(value + np.hstack(slopes).sum(axis=1))].tolist():
            raise InputError(f"{listing(bad)} is not finite at or near the estimates.")
        uses: dict[int, _Use] = {}
        for result, own in zip(results, slopes, strict=True):
            before = uses.get(id(result._table), _Use(result, 0 * own))
            uses[id(result._table)] = _Use(result, before.slopes + own)
        used = [x for x in uses.values() if len(x.rows)]
        if not used:
            raise InputError(
                "`function` does not change with the estimates, so it has no standard error."
            )
        fitted = _inferred(value, used, Settings(level=level), independent)
        table = summarise(fitted, own_rows(names, value, scale, null))
    arguments = {
        "function": getattr(function, "__name__", "function"),
        "scale": scale,
        "null": null,
    }
    return Result(
        table,
        f"Derived from: {' '.join(dict.fromkeys(x.description for x in results))}",
        fitted.note,
        "; ".join(dict.fromkeys(filter(None, (x.source for x in results)))),
        {},
        {
            "forest": ForestPlot(
                table, names, f"Estimates with {100 * level:g}% confidence intervals", "Estimate"
            )
        },
        warnings=tuple(dict.fromkeys([*(x for each in results for x in each.warnings), *notes])),
        call={"function": "derive", "arguments": arguments | {"level": level}},
    )


def _inferred(
    value: np.ndarray,
    uses: Sequence[_Use],
    settings: Settings,
    independent: bool | None,
) -> Fitted:
    """The derived `value` with its uncertainty, made as the results' own intervals were."""
    blocks = [blocks_of(use.table) for use in uses]
    live = all(own and all(x.part.model for x in own) for own in blocks)
    joint = len(uses) > 1 and not independent
    if joint:
        _check_same_people(blocks, live, independent is False)
    df = min(float(use.result.scales()["df"].to_numpy()[use.rows].min()) for use in uses)
    how = (
        "results taken as independent"
        if len(uses) > 1 and not joint
        else "covariance of the estimates"
    )
    note = f"{100 * settings.level:g}% confidence intervals by the delta method, with the {how}."
    made = partial(Fitted, conclude(value), value, settings=settings, note=note)
    if joint or (live and all(x.part.exact for own in blocks for x in own)):
        parts = [_by_unit(uses)] if joint else [_by_unit([use]) for use in uses]
        plain = np.hstack([x for x, _, _ in parts])
        terms = np.hstack([x if own is None else own for x, own, _ in parts])
        fitted, most = made(plain @ plain.T), min(x for _, _, x in parts)
        if np.isfinite(most):
            fitted = replace(fitted, correction=Correction(most, terms))
        elif any(own is not None for _, own, _ in parts):
            fitted = replace(fitted, influence=terms, leverage=np.zeros(terms.shape[1]))
    else:
        fitted = made(_covariance_apart(uses))
        inflation = max(map(_inflation, uses))
        fitted = replace(
            fitted, correction=Correction(df, None, inflation) if np.isfinite(df) else None
        )
    if not np.isfinite(fitted.covariance).all():
        raise InputError(
            "`function` uses an estimate that has no standard error, or two whose covariance is not known."
        )
    return replace(fitted, part=Part(value, fitted.covariance, lacking=_DERIVED))


def _inflation(use: _Use) -> float:
    """The most by which a small-sample correction has widened the variance of a row that is used."""
    table, blocks = use.table, blocks_of(use.table)
    if blocks and all(x.part.draws is not None and x.part.model for x in blocks):
        corrections = (cast(Model, x.part.model).correction for x in blocks)
        return max(x.inflation if x else 1 for x in corrections)
    # Otherwise only its confidence limits still show that.
    found, level = [1.0], level_of(use.result.call)
    numbers = table[["estimate", "std_error", "conf_low", "conf_high"]].to_numpy(float)
    for (estimate, error, *limits), (name, df) in zip(
        numbers, row_scales(table).to_numpy(), strict=True
    ):
        scale, centre = SCALES[name], np.array(estimate)
        reach = np.max(np.abs(scale.forward(np.array(limits)) - scale.forward(centre)))
        ratio = reach / (
            t_quantile(np.array(df), (1 + level) / 2) * error * abs(scale.slope(centre))
        )
        found += [float(ratio) ** 2] if np.isfinite(ratio) and np.isfinite(df) else []
    return max(found)
