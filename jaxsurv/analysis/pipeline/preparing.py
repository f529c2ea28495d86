"""Any analysis of a table, as a pure function of case weights."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.analysis.pipeline.gradients import covariate_gradient, life_table_gradient
from jaxsurv.analysis.pipeline.precision import working_precision
from jaxsurv.analysis.pipeline.refitting import Model
from jaxsurv.core.arrays import PyTree, require_shape
from jaxsurv.core.promotion import promoting
from jaxsurv.core.protocols import Estimator
from jaxsurv.errors import InputError, choice
from jaxsurv.inference.outputs import flat_value
from jaxsurv.results.dependence import analysed_rows, modelled_blocks
from jaxsurv.results.origins import Readout, index_columns, row_names
from jaxsurv.results.result import Result
from jaxsurv.results.scales import ORIGIN_COLUMN

_RESAMPLING = ("replicates", "resampling", "interval", "scheduler", "batch_size")
_ALWAYS_FIXED = "the rows, the horizons, and the knots and centres of formulas"


class _Step(NamedTuple):
    """One fit: its padded `weight`, the row analysed that each belongs to, and its summary's `rows`."""

    estimator: Estimator
    weight: np.ndarray
    source: np.ndarray
    readout: Readout
    rows: np.ndarray


@dataclass(frozen=True, eq=False)
class _Summary:
    """`estimator(data, weight)`: a summary's estimates. Those that no step gives stay as they were."""

    steps: list[_Step]
    estimates: np.ndarray
    count: int

    @promoting
    def __call__(self, data: PyTree, weight: ArrayLike) -> Array:
        weight = jnp.asarray(weight, float)
        message = (
            f"weight must have one entry for each of the {self.count:,} rows, not {weight.shape}"
        )
        require_shape(weight, (self.count,), message)
        found = jnp.asarray(self.estimates, float)
        for step, own in zip(self.steps, data if len(self.steps) > 1 else [data], strict=True):
            output = step.estimator(jax.tree.map(_as_jax, own), step.weight * weight[step.source])
            found = found.at[step.rows].set(step.readout(flat_value(output)))
        return found


def _as_jax(leaf: PyTree) -> PyTree:
    """A NumPy array cannot be indexed by a traced one."""
    return jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf


@dataclass(frozen=True, eq=False, repr=False)
class Prepared:
    """An analysis as a pure function: `prepared(weight)` is the `estimate` column of its summary.

    `weight` has an entry for each of `rows`, and multiplies any sampling weight. Every model is fitted
    again under it, so `jax.jit`, `jax.vmap` and `jax.grad` all apply. A fit that fails gives NaN. As
    in a bootstrap, a curve whose last rows have lost their weight stays level up to the horizon. It
    computes in JAX's own precision, which is float32 unless x64 is switched on.

    Attributes:
        rows: the labels of the rows analysed, in the table's order; for a long table, its subjects.
        terms: the summary's index columns, labelled by the estimates' names.
        estimator: `estimator(data, weight)`, the same function with its arrays as an argument.
        data: those arrays, padded; or a tuple of them if there are several fits, as with `by`.
        fixed: what was learnt from the data once, and does not change with the weights.
        scales: each estimate's `scale` for intervals, and the `null` value that it is tested against.
    """

    rows: pd.Index
    terms: pd.DataFrame
    estimator: Estimator
    data: PyTree
    fixed: tuple[str, ...]
    scales: pd.DataFrame
    _models: list[Model] = field(default_factory=list)

    def __call__(self, weight: ArrayLike) -> Array:
        return self.estimator(self.data, cast(Array, weight))

    def gradient(self, term: str | int, of: str = "covariates") -> pd.DataFrame:
        """The derivative of one estimate in the data, with their labels.

        Args:
            term: its name in `terms`, or its position.
            of: "covariates" gives a row for each row analysed, and a column for each column of the
                formulas, such as log(size). "life_table" gives a row for each stratum, age and year,
                with its `hazard` per year and the `gradient` in that.
        """
        names, summary = list(self.terms.index), cast(_Summary, self.estimator)
        if isinstance(term, str) or not 0 <= term < len(names):
            term = names.index(choice("term", term, names))
        choice("of", of, ("covariates", "life_table"))
        for step, model in zip(summary.steps, self._models, strict=True):
            for place in np.flatnonzero(step.rows == term):
                with working_precision("float64"):
                    readout = Readout(*(x[[place]] for x in step.readout))
                    if of == "life_table":
                        return life_table_gradient(model, readout)
                    found = covariate_gradient(model, readout)
                owner = model.by_row(step.source[None])[0].astype(int)
                found = found.groupby(owner).sum().reindex(range(len(self.rows)), fill_value=0.0)
                return found.set_axis(self.rows)
        raise InputError(f"{names[term]!r} has no finite estimate, and so no gradient.")

    def __repr__(self) -> str:
        sizes = f"{len(self.terms):,} estimates from {len(self.rows):,} rows"
        return f"Prepared: {sizes}. Held fixed: {'; '.join(self.fixed)}."


def prepare(function: Callable[..., Result], data: object, /, **arguments: object) -> Prepared:
    """The analysis `function(data, **arguments)` as a pure function of case weights.

    The call is checked and fitted once, without intervals, so it has the same defaults, warnings and
    refusals. Quantiles, test statistics and imputed analyses are not smooth in the weights, and are
    refused.

    Args:
        function: an analysis, such as `jaxsurv.rmst`.
        data: its table, or the result that it takes.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> call = dict(time="rfstime", event="status", exposure="hormon", confounders="age")
        >>> prepared = jaxsurv.prepare(jaxsurv.rmst, gbsg, **call, tau=1826)
        >>> np.asarray(jax.jit(prepared)(np.ones(686)), float).round(2).tolist()
        [1263.02, 1415.58, 152.56, 1.12]
    """
    if not callable(function):
        raise InputError("`function` must be an analysis, such as jaxsurv.rmst.")
    resamples = "resampling" in inspect.signature(function).parameters
    if resamples and arguments.get("variance") != "classic":
        arguments = {name: x for name, x in arguments.items() if name not in _RESAMPLING}
        arguments |= {"variance": "bootstrap", "replicates": 0}
    if getattr(function, "__name__", "").endswith(("logrank", "_test")):
        raise InputError(
            "There is no pure function for a test, whose statistic needs its variance."
        )
    if getattr(function, "__name__", "") in ("outcome_table", "robustness", "e_value"):
        raise InputError(
            "There is no pure function for a table of several analyses. Prepare each one, such as rmst."
        )
    result = function(data, **arguments)
    if not isinstance(result, Result):
        raise InputError("`function` must be an analysis that returns a Result.")
    table = result._table
    blocks = modelled_blocks(table, "pure function")
    models, (rows, places) = [cast(Model, x.part.model) for x in blocks], analysed_rows(blocks)
    steps = [
        _Step(model.estimator, model.weight, own[model.source], block.readout, block.rows)
        for model, block, own in zip(models, blocks, places, strict=True)
    ]
    names = pd.Index(row_names(table))
    nulls = [getattr(origin, "null", np.nan) for origin in table[ORIGIN_COLUMN]]
    return Prepared(
        rows,
        index_columns(table).set_axis(names),
        _Summary(steps, table["estimate"].to_numpy(float), len(rows)),
        tuple(x.data for x in models) if len(models) > 1 else models[0].data,
        (_ALWAYS_FIXED, *dict.fromkeys(x for model in models for x in model.fixed)),
        pd.DataFrame({"scale": result.scales()["scale"].to_numpy(), "null": nulls}, names),
        models,
    )
