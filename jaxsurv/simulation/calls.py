"""A call on a table, as a method of a study."""

import inspect
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.analysis.pipeline.summary import Rows, wald_inference
from jaxsurv.core.arrays import PyTree
from jaxsurv.errors import InputError, JaxsurvError, choice, holding_warnings, plain, warn
from jaxsurv.results.calls import level_of
from jaxsurv.results.origins import Origin, blocks_of, index_columns, row_names
from jaxsurv.results.result import Result
from jaxsurv.results.scales import ORIGIN_COLUMN, SCALE_COLUMN, SCALES, clipped_limit, ranges
from jaxsurv.simulation.performance import FIELDS
from jaxsurv.simulation.study import Inferred, Scenario
from jaxsurv.simulation.traced_calls import REFUSED, Traced, UntraceableError, traced

_Key = tuple[tuple[Hashable, Hashable], ...]
# A rare group may be absent from a data set, so the terms are those of the fullest of a few.
_EXAMPLES = 3


def flat_columns(data: PyTree) -> dict[str, PyTree]:
    """A data set's columns [n]. A matrix x gives x0, x1 and so on, and a single number none."""
    if not isinstance(data, Mapping):
        raise InputError("For `Method.of`, `generate` must return a dict of columns.")
    found = {name: x for name, x in data.items() if np.ndim(x) == 1}
    for name, x in data.items():
        if np.ndim(x) == 2:
            found = {f"{name}{i}": x[:, i] for i in range(x.shape[1])} | found
    if len({len(x) for x in found.values()}) != 1:
        raise InputError("For `Method.of`, the columns of a data set must have one length.")
    return found


@dataclass(frozen=True, eq=False)
class Call:
    """`function(table, **arguments)` on each data set; see `Method.of`.

    Attributes:
        labels: for columns that are generated as codes, the values that those stand for.
    """

    function: Callable[..., Result]
    arguments: Mapping[str, object]
    terms: Sequence[str] | None = None
    compiled: bool = True
    labels: Mapping[str, Sequence[Hashable]] = field(default_factory=dict)

    def __call__(self, key: Array, data: PyTree, scenario: Scenario) -> dict[str, Inferred]:
        """The rows of the summary for one data set of concrete arrays, or the call's own error."""
        table = self.function(self.table(data), **self.arguments)._table
        values = table[list(FIELDS)].to_numpy(float)
        return {name: Inferred(*x) for name, x in zip(row_names(table), values, strict=True)}

    def is_padded(self, data: PyTree) -> bool:
        """Whether "weight" holds the data set's case weights, and is not one of its variables."""
        others = [x for name, x in self.arguments.items() if name != "weights"]
        return "weight" in data and not re.search(r"\bweight\b", str(others))

    def columns(self, data: PyTree) -> dict[str, np.ndarray]:
        """A data set without its padding."""
        columns = {name: np.asarray(x) for name, x in flat_columns(data).items()}
        if not self.is_padded(data):
            return columns
        weight = columns["weight"]
        if "weights" not in self.arguments and not np.isin(weight, (0, 1)).all():
            raise InputError("The data sets have case weights. Give the call `weights='weight'`.")
        return {name: x[weight != 0] for name, x in columns.items()}

    def table(self, data: PyTree) -> pd.DataFrame:
        """The same as the table that the function gets."""
        columns = self.columns(data)
        for name, values in self.labels.items():
            columns[name] = pd.Categorical.from_codes(columns[name].astype(int), values)
        return pd.DataFrame(columns)

    def attempt(self, data: PyTree) -> Result | JaxsurvError:
        """The result, or the refusal. Warnings are not shown."""
        table = self.table(data)
        try:
            with holding_warnings():
                result = self.function(table, **self.arguments)
        except JaxsurvError as error:
            if isinstance(error, MemoryError):
                raise
            return error
        if not isinstance(result, Result) or "p_value" not in result._table:
            raise InputError("`Method.of` needs a function that returns a Result with estimates.")
        return result

    def in_study(self, level: float, precision: str) -> "Call":
        """The call at a study's level, and in its precision unless it has its own."""
        known = inspect.signature(self.function).parameters
        shared = {"level": level} if level != 0.95 else {}
        more = {x: y for x, y in (shared | {"precision": precision}).items() if x in known}
        return replace(self, arguments=more | dict(self.arguments))

    def bound(self, examples: Iterable[PyTree], level: float) -> "Bound":
        """Learn the terms from the first `examples` that have a result. If none has, say why."""
        refusals: list[JaxsurvError] = []

        def results() -> Iterator[tuple[PyTree, Result]]:
            for data in examples:
                if isinstance(found := self.attempt(data), Result):
                    yield data, found
                else:
                    refusals.append(found)

        found = list(islice(results(), _EXAMPLES))
        if not found:
            raise type(refusals[0])(
                f"None of the first {len(refusals)} data sets has a result. {refusals[0]}"
            )
        data, result = max(
            found, key=lambda x: np.isfinite(x[1]._table[list(FIELDS)].to_numpy(float)).sum()
        )
        if level_of(result.call) != level:
            raise InputError(
                f"The study judges {100 * level:g}% intervals, and the call makes "
                f"{100 * level_of(result.call):g}% ones. Give `level` to run_study."
            )
        table, names = result._table, row_names(result._table)
        stems = [name.partition("[")[0] for name in names]
        wanted = [choice("terms", x, dict.fromkeys(stems + names)) for x in self.terms or names]
        places = [i for i, x in enumerate(names) if x in wanted or stems[i] in wanted]
        # A compiled program returns its terms in this order.
        places.sort(key=names.__getitem__)
        keys, own, spans = _keys(table), table.iloc[places], [*zip(*ranges(table), strict=True)]
        terms = tuple(
            _Term(names[i], keys[i], row.get(SCALE_COLUMN, "identity"), _null(row), spans[i])
            for i, row in zip(places, own.to_dict("records"), strict=True)
        )
        try:
            program, how = self._traced(data, own), "compiled"
        except UntraceableError as reason:
            program, how = None, f"call by call, as {reason}"
        return Bound(
            self, terms, frozenset(keys), InProgram(tuple(x.name for x in terms), program), how
        )

    def _traced(self, data: PyTree, rows: pd.DataFrame) -> Traced:
        if not self.compiled:
            raise UntraceableError("was asked")
        name, blocks = getattr(self.function, "__name__", "it"), blocks_of(rows)
        if not getattr(self.function, "__module__", "").startswith("jaxsurv.analysis."):
            raise UntraceableError("it is a function of your own")
        blocks = blocks if sum(len(x.rows) for x in blocks) == len(rows) else []
        return traced(name, self.arguments, self.columns(data), blocks, self.is_padded(data))


def _keys(table: pd.DataFrame) -> list[_Key]:
    return [
        tuple((name, plain(x)) for name, x in row.items() if pd.notna(x))
        for row in index_columns(table).astype(object).to_dict("records")
    ]


def _null(row: Mapping[str, object]) -> float | None:
    origin = row.get(ORIGIN_COLUMN)
    if isinstance(origin, Origin) and np.isfinite(origin.null):
        return origin.null
    return None if pd.isna(row["p_value"]) else float(row.get(SCALE_COLUMN) == "log")


class _Term(NamedTuple):
    """A row of the summary: its name, its index columns, scale, tested value and range."""

    name: str
    key: _Key
    scale: str
    null: float | None
    span: tuple[float, float]


@dataclass(frozen=True)
class InProgram:
    """A call's part in a study's compiled program, which without `traced` leaves all to the call."""

    terms: tuple[str, ...]
    traced: Traced | None

    def __call__(self, key: Array, data: PyTree, scenario: Scenario) -> dict[str, Inferred]:
        if self.traced is None:
            return dict.fromkeys(self.terms, Inferred(jnp.nan))
        found = self.traced(flat_columns(data)).T
        return {
            name: Inferred(x[0], x[1], spread=x[2], df=x[3])
            for name, x in zip(self.terms, found, strict=True)
        }


@dataclass(eq=False)
class Bound:
    """A call whose `terms` are known, among all the `rows` of its summary; `how` says how it runs."""

    call: Call
    terms: tuple[_Term, ...]
    rows: frozenset[_Key]
    in_program: InProgram
    how: str
    _checked: bool = False
    _warned: bool = False

    def completed(
        self, raw: np.ndarray, data_set: Callable[[int], PyTree], level: float
    ) -> np.ndarray:
        """The `FIELDS` [B, r, 5] from the program's `raw` [B, r, 7], and the call where it must decide."""
        refused, undecided = raw[:, 0, 0] == REFUSED, np.isnan(raw[:, 0, 0])
        values = np.full((*raw.shape[:2], len(FIELDS)), np.nan)
        done = np.flatnonzero(~refused & ~undecided)
        if len(done):
            values[done] = self._with_limits(raw[done].astype(float), level)
        for lane in np.flatnonzero(undecided).tolist():
            values[lane] = self._by_call(data_set(lane))
        if len(done) and not self._checked:
            self._check(values[done[0]], self._by_call(data_set(done[0])), raw.dtype)
        return values

    def _with_limits(self, raw: np.ndarray, level: float) -> np.ndarray:
        found = []
        for term, (estimate, error, *_, spread, df) in zip(
            self.terms, raw.transpose(1, 2, 0), strict=True
        ):
            tested, scale = term.null is not None, SCALES[term.scale]
            rows = Rows({}, np.zeros(0), scale=scale, tested=tested, hypothesis=term.null)
            with np.errstate(all="ignore"):
                low, high, p_value = wald_inference(rows, estimate, spread, df, level)
            low, high = (clipped_limit(x, estimate, *term.span) for x in (low, high))
            found.append([estimate, error, low, high, p_value if tested else np.nan * p_value])
        return np.transpose(found, (2, 0, 1))

    def _by_call(self, data: PyTree) -> np.ndarray:
        values = np.full((len(self.terms), len(FIELDS)), np.nan)
        if not isinstance(result := self.call.attempt(data), Result):
            return values
        found = dict(
            zip(_keys(result._table), result._table[list(FIELDS)].to_numpy(float), strict=True)
        )
        if found.keys() != self.rows and not self._warned:
            self._warned = True
            warn(
                "A call's summary has other rows for some data sets than for the first, so some terms "
                "are left out or count as failed. Fix its times with `at`, and give every scenario the "
                "same groups."
            )
        # Without one of its groups, a contrast may have another reference.
        if _groups(found) == _groups(self.rows):
            values[:] = [found.get(term.key, values[0].copy()) for term in self.terms]
        return np.where(np.isfinite(values[:, :1]), values, np.nan)

    def _check(self, compiled: np.ndarray, called: np.ndarray, dtype: np.dtype) -> None:
        self._checked, share = True, 1e-3 if dtype == np.float64 else 0.1
        unit = np.where(called[:, 1] > 0, called[:, 1], 1e-2 * np.abs(called[:, 0]))[:, None]
        if not np.isclose(compiled[:, :4], called[:, :4], 0, share * unit, equal_nan=True).all():
            raise JaxsurvError(
                "The compiled form of a call does not give the call's numbers on these data. Use "
                "`Method.of(..., compiled=False)`."
            )


def _groups(keys: Iterable[_Key]) -> set[Hashable]:
    return {value for key in keys for name, value in key if name == "group"}
