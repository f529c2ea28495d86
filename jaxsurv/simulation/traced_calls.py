"""A call on a table as compiled code, for the data sets that need none of its checks' remedies.

The call is made once in earnest. Its estimator, its codes and the rows of its summary are then used for
every data set. One that the checks might treat differently, in any way, is left to the call itself.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.analysis.pipeline.refitting import Model
from jaxsurv.analysis.pipeline.terms import FEWEST_CENSORED
from jaxsurv.core.arrays import PyTree, matmul
from jaxsurv.core.protocols import Estimator
from jaxsurv.core.risk_sets import RiskSets, risk_sets
from jaxsurv.data.formulas.design import Design
from jaxsurv.data.formulas.expressions import Expression, Reader
from jaxsurv.data.times import requested_times
from jaxsurv.errors import InputError
from jaxsurv.estimators import Cohort, DirectRegression, cohort, cox_data, follow_up
from jaxsurv.inference.influence import influence_inline
from jaxsurv.inference.outputs import checked, flat_value
from jaxsurv.inference.small_sample import small_sample_correction
from jaxsurv.results.origins import Block, Readout

Columns: TypeAlias = Mapping[str, Array]
_Matrix: TypeAlias = tuple[tuple[float, ...], ...]
# Each value of a column with its code.
_Codes: TypeAlias = tuple[tuple[float, int], ...]

# In place of an estimate: the call would refuse these data, or only the call can tell.
REFUSED, UNDECIDED = np.inf, np.nan
_FUNCTIONS = ("rmst", "survival_curves", "rmtl", "cumulative_incidence", "hazard_ratio", "cox")
_ARGUMENTS = {
    *("time", "event", "exposure", "confounders", "covariates", "outcome_covariates", "weights"),
    *("tau", "at", "method", "ties", "outcome_model", "knots", "intervals", "ratio", "cause"),
    *("estimand", "treated", "reference", "stabilise", "truncate", "balancing", "censored"),
    *("small_sample", "level", "precision", "time_unit", "progress", "variance", "replicates"),
}
_MOST_COLUMNS, _MOST_LEVELS = 40, 20


class UntraceableError(Exception):
    """Why a call cannot be compiled, as a phrase."""


def _matrix(values: np.ndarray) -> _Matrix:
    return tuple(map(tuple, np.atleast_2d(values).tolist()))


def _coded(column: Array, codes: _Codes, live: Array) -> tuple[Array, Array]:
    """The codes [n], and whether the column has exactly the values that are known."""
    hits = jnp.stack([column == value for value, _ in codes])
    known = (hits.any(axis=0) | ~live).all() & (hits & live).any(axis=1).all()
    return sum((hit * code for hit, (_, code) in zip(hits, codes, strict=True)), 0 * live), known


def _codes_of(column: np.ndarray, codes: np.ndarray, model: Model) -> _Codes:
    live = model.weight > 0
    values = model.sample.pad(column)[live]
    found = sorted(set(zip(values.tolist(), np.asarray(codes)[live].tolist(), strict=True)))
    if len(found) > _MOST_LEVELS:
        raise UntraceableError("it has too many groups or kinds of event")
    return tuple((float(value), int(code)) for value, code in found)


@dataclass(frozen=True)
class _Formula:
    """A formula's columns, whitened as in the first data set; no estimate depends on how.

    Attributes:
        categories: the values of each categorical variable.
        levels: for each term with few values, its columns and those values.
    """

    expressions: tuple[Expression, ...]
    centre: _Matrix
    rotation: _Matrix
    categories: tuple[tuple[str, tuple[float, ...]], ...]
    levels: tuple[tuple[tuple[int, ...], _Matrix], ...]

    @classmethod
    def of(cls, design: Design, columns: Mapping[str, np.ndarray]) -> "_Formula":
        model, recipe, count = design.formula, design.recipe, len(design.names)
        unable = UntraceableError(f"`{model.argument}` has a term that needs the table")
        # Knots and the levels of an expression are learnt from each table.
        if count > _MOST_COLUMNS or re.search(r"rcs\([^\[]*\)|\bC\((?!\w+\))", model.text):
            raise unable
        categorical = {name for name, known in recipe.categories.items() if known is not None}
        try:
            found = Reader(model.argument, "", 0).columns(model, columns, categorical).values()
            raw = np.column_stack([each(columns) for each in found])
        except (InputError, AttributeError, KeyError, ValueError):
            raise unable from None
        if raw.shape != design.raw.shape or not np.allclose(raw, design.raw, 1e-6, 0):
            raise unable
        values = {tuple(own): np.unique(raw[:, own], axis=0) for own in recipe.terms.values()}
        return cls(
            tuple(found),
            _matrix(design.centre),
            _matrix(design.rotation[:, :count]),
            tuple((name, _matrix(np.unique(columns[name]))[0]) for name in sorted(categorical)),
            tuple((own, _matrix(x)) for own, x in values.items() if len(x) <= len(own) + 1),
        )

    def __call__(self, data: Columns, live: Array) -> tuple[Array, list[Array], Array]:
        """The columns [n, p], the rows [n] of each level, and whether the columns are sound."""
        raw = jnp.stack([each(data) for each in self.expressions], axis=1)
        whitened = matmul(raw - jnp.array(self.centre), jnp.array(self.rotation))
        centred = (whitened - matmul(1.0 * live, whitened) / live.sum()) * live[:, None]
        left, sound = matmul(centred.T, centred) / live.sum(), jnp.isfinite(raw).all()
        for column in range(len(left)):  # what the earlier columns leave of each one's variance
            sound &= left[column, column] > 1e-5
            left -= jnp.outer(left[:, column], left[column] / left[column, column])
        for name, values in self.categories:
            sound &= _coded(data[name], tuple((x, 0) for x in values), live)[1]
        levels = [
            jnp.isclose(raw[:, list(own)], jnp.array(value), 1e-6, 0).all(axis=1) & live
            for own, values in self.levels
            for value in values
        ]
        return whitened, levels, sound


def _end(inside: Array, time: Array, event: Array, last: Array) -> Array:
    """How far the curve of some rows is known; see `groups.follow_up_ends`."""
    own = jnp.where(inside, time, 0).max()
    return jnp.where(jnp.where(inside & (event == 0), time, -1).max() < own, last, own)


def _rounded_ties(time: Array, sets: RiskSets, at: Array) -> Array:
    """Whether times differ by rounding alone, so that the call would merge them."""
    size = len(sets.time)
    after = jnp.where(sets.exit < size, sets.exit + 1, 0)
    others = [sets.time[jnp.minimum(x, size - 1)] for x in (sets.exit, after)] + list(at)
    gaps = jnp.stack([jnp.abs(time - x) for x in others])
    return jnp.any((gaps > 0) & (gaps <= 1e-12 * time))


@dataclass(frozen=True)
class Traced:
    """`traced(columns)`: [4, r] each row's estimate, standard error, spread and degrees of freedom.

    Attributes:
        names: the columns of time, event, exposure and weights.
        at: the horizons; none for a regression, or where follow-up ends at the last event.
        binding: whether every group must be followed up to the last of them.
        causes, strata: how many competing causes there are, and strata of `follow_up`; 0 for none.
        whole: whether the weights must be 0 or 1, as padding is.
        even: whether the weights were all equal, which decides on the small-sample correction.
        unpadded: whether rows without weight would move the knots of a spline.
    """

    estimator: Estimator
    names: tuple[str, str, str | None, str | None]
    events: _Codes
    groups: _Codes
    formulas: tuple[tuple[str, _Formula], ...]
    readout: tuple[_Matrix, ...]
    at: tuple[float, ...]
    binding: bool
    regression: bool
    causes: int
    strata: int
    intervals: bool
    small_sample: bool
    whole: bool
    even: bool
    unpadded: bool

    def __call__(self, given: Columns) -> Array:
        data = {name: jnp.asarray(x, float) for name, x in given.items()}
        time, exposure = data[self.names[0]], self.names[2]
        weight = jnp.ones_like(time) if self.names[3] is None else data[self.names[3]]
        live = weight > 0
        event, sound = _coded(data[self.names[1]], self.events, live)
        group, known = _coded(data[exposure] if exposure else 0 * time, self.groups, live)
        least = jnp.where(live, weight, jnp.inf).min()
        sound &= known & ((time > 0) & jnp.isfinite(time + weight) & (weight >= 0)).all()
        sound &= ((least == weight.max()) == self.even) & (live.all() | (not self.unpadded))
        sound &= (weight.max() == 1) & (least == 1) if self.whole else True

        members = [live & (group == code) for code in range(len(self.groups))]
        designs = {}
        levels: list[Array] = []
        for argument, model in self.formulas:
            designs[argument], own, fit = model(data, live)
            levels, sound = levels + own, sound & fit
        happened = [event == 1 + code for code in range(self.causes or 1)]
        for level in levels:
            sound &= jnp.stack([(level & x).any() for x in members + happened]).all()
        at = jnp.array(self.at or [jnp.where(live & (event != 0), time, 0).max()])
        last = jnp.where(live, time, 0).max()
        for level in levels if isinstance(self.estimator, DirectRegression) else ():
            few = jnp.sum(level & (event == 0)) < FEWEST_CENSORED
            sound &= few | (_end(level, time, event, last) >= at[-1])
        ends = jnp.stack([_end(x, time, event, last) for x in members])

        arrays = self._arrays(time, event, group, designs, at, least)
        sound &= ~_rounded_ties(time, arrays.sets, at)
        found = self._inferred(arrays, weight)
        if self.intervals:  # a variance of 0 has rules of its own
            sound_error = jnp.isfinite(found[1]) & (found[1] > 1e-6 * jnp.abs(found[0]))
            found = jnp.where(sound_error.all(), found, UNDECIDED)
        found = jnp.where(jnp.isfinite(found[0]).all(), found, UNDECIDED)
        found = jnp.where(self.binding & (ends.min() < at[-1]), REFUSED, found)
        return jnp.where(sound, found, UNDECIDED)

    def _arrays(
        self, time: Array, event: Array, group: Array, designs: Columns, at: Array, unit: Array
    ) -> PyTree:
        if self.regression:
            return cox_data(risk_sets(time, event), designs["covariates"])
        rows = None
        if self.strata:
            strata = group if self.strata > 1 else None
            rows = follow_up(time, event, censoring_strata=strata, strata=self.strata)
            rows = rows._replace(unit=jnp.minimum(unit, 1))
        counts = {"groups": len(self.groups), "causes": self.causes or None}
        arrays = cohort(time, event, group, at=at, rows=rows, **counts, **designs)  # type: ignore[arg-type]
        return arrays._replace(unit=unit)

    def _inferred(self, arrays: PyTree, weight: Array) -> Array:
        top, bottom, (ratio,), (shift,) = map(np.array, self.readout)
        used = np.flatnonzero((top != 0).any(axis=0) | (bottom != 0)[ratio].any(axis=0))
        readout = Readout(top[:, used], bottom[:, used], ratio, shift)
        # Each estimate that is differentiated costs a pass, so the fewer are.
        early = len(top) <= len(used)

        def estimates(arrays: PyTree, weight: Array) -> _Output:
            output = self.estimator(arrays, weight)
            value = flat_value(checked(output)[0])[used]
            return _Output(readout(value) if early else value, 0, output.details.get("leverage"))

        if not self.intervals:
            value = estimates(arrays, weight).value
            value = value if early else readout(value)
            return jnp.stack([value, *[value * jnp.nan] * 3])
        found = influence_inline(estimates, arrays, weight, None)
        value, values = found.output.value, found.values
        if not early:
            value, values = readout(value), matmul(jax.jacfwd(readout.__call__)(value), values)
        error = jnp.linalg.norm(values, axis=1)
        if not self.small_sample:
            return jnp.stack([value, error, error, jnp.full_like(error, jnp.inf)])
        return jnp.stack([value, error, *small_sample_correction(values, found.output.leverage)])


class _Output(NamedTuple):
    value: Array
    status: int
    leverage: Array | None


def _check_traceable(function: str, arguments: Mapping[str, Any]) -> None:
    if function not in _FUNCTIONS:
        raise UntraceableError(f"{function} prepares each table on the host")
    for name in sorted(arguments.keys() - _ARGUMENTS):
        raise UntraceableError(f"`{name}` needs the table")
    if arguments.get("replicates") != 0 and (
        "replicates" in arguments or arguments.get("variance", "influence") != "influence"
    ):
        raise UntraceableError("only the influence variance is compiled")
    if function in ("survival_curves", "cumulative_incidence") and "at" not in arguments:
        raise UntraceableError("without `at`, each table has its own times")
    if arguments.get("balancing") == "matching":
        raise UntraceableError("matching needs the table")
    if not isinstance(arguments.get("exposure", ""), str):
        raise UntraceableError("`exposure` has several columns")


def traced(
    function: str,
    arguments: Mapping[str, Any],
    columns: Mapping[str, np.ndarray],
    blocks: list[Block],
    padded: bool,
) -> Traced:
    """From the `blocks` of the call's summary on the `columns`, which were `padded` by a "weight"."""
    _check_traceable(function, arguments)
    if len(blocks) != 1 or blocks[0].part.model is None:
        raise UntraceableError("its rows do not all come from one fit")
    model = cast(Model, blocks[0].part.model)
    data, sample, estimator = model.data, model.sample, model.estimator
    regression = not isinstance(data, Cohort)
    given = {name: x for name, x in sample.designs.items() if getattr(data, name, None) is not None}
    if any(re.search("[:*]", x.formula.text) for x in given.values()) and (
        isinstance(estimator, DirectRegression) or arguments.get("estimand", "ate") != "ate"
    ):
        raise UntraceableError("the cells of an interaction are checked in each table")
    live = columns[arguments["weights"]] > 0 if "weights" in arguments else True
    if (sample.used != live).any() or getattr(data, "monotone", None) is not None:
        raise UntraceableError("the first data sets needed the remedies of its checks")
    numbers = {name: x[sample.used].astype(float) for name, x in columns.items()}
    exposure, causes = arguments.get("exposure"), getattr(data, "causes", None)
    event = data.sets.event if causes is None else causes @ (1 + np.arange(causes.shape[1]))
    groups: _Codes = ((0.0, 0),)
    if exposure is not None:
        groups = _codes_of(numbers[exposure], np.argmax(data.member, axis=1), model)
    at = arguments.get("tau", arguments.get("at"))
    weights = arguments.get("weights", "weight" if padded else None)
    return Traced(
        estimator,
        (arguments["time"], arguments["event"], exposure, weights),
        _codes_of(numbers[arguments["event"]], event, model),
        groups,
        tuple((name, _Formula.of(x, numbers)) for name, x in given.items()),
        tuple(map(_matrix, blocks[0].readout)),
        () if at is None else tuple(requested_times(at, "at", zero=True).tolist()),
        binding=not regression and function != "hazard_ratio",
        regression=regression,
        causes=0 if causes is None else causes.shape[1],
        strata=0 if data.rows is None else len(data.rows.strata),
        intervals=bool(model.settings.replicates),
        small_sample=model.leverage is not None,
        whole="weights" not in arguments,
        even=bool(np.ptp(sample.weight) == 0),
        unpadded=hasattr(estimator, "knots"),
    )
