"""A Result for a user's own estimator."""

from dataclasses import dataclass
from typing import Any, Unpack

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.analysis.pipeline.calling import analysis, capable_of
from jaxsurv.analysis.pipeline.coefficients import coefficient_table
from jaxsurv.analysis.pipeline.fitting import fit
from jaxsurv.analysis.pipeline.methods import Capabilities
from jaxsurv.analysis.pipeline.options import Shared, settings
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.protocols import Estimator, HasClassicVariance, PyTree
from jaxsurv.data.sample import select
from jaxsurv.errors import InputError, counted
from jaxsurv.inference.outputs import checked, flat_value, term_names, value_of
from jaxsurv.results.plots.forest import ForestPlot
from jaxsurv.results.result import Result

_CAPABILITIES = Capabilities(
    refused=dict.fromkeys(
        ("entry", "counts", "cause", "censored", "missing", "time_unit"),
        "Your own estimator gets `data` just as you prepared it",
    )
)


@dataclass(frozen=True)
class _Flat:
    """Any estimator as one that returns a flat `Estimate`."""

    inner: Estimator

    def __call__(self, data: PyTree, weight: Array) -> Estimate:
        output = self.inner(data, weight)
        value, status = checked(output)
        fits = output.fits if isinstance(output, Estimate) else {}
        return Estimate(flat_value(value), status, fits, {"output": output})


class _FlatWithFormula(_Flat):
    def classic_covariance(self, data: PyTree, weight: Array, estimate: Estimate) -> Array:
        assert isinstance(self.inner, HasClassicVariance)
        return self.inner.classic_covariance(data, weight, estimate.details["output"])


@analysis
@capable_of(_CAPABILITIES)
def infer(data: PyTree, estimator: Estimator, **options: Unpack[Shared]) -> Result:
    """Estimates and intervals for any `estimator(data, weight)`, under any kind of variance.

    Args:
        data: a pytree of arrays, handed to the estimator as it is; or a DataFrame, whose numeric
            columns are handed over as a dict. Rows run along the first axis of the first array.
        estimator: returns a pytree of estimates, or an `Estimate`.

    `weights` and `cluster` are arrays here, or for a DataFrame also the names of columns.

    Returns:
        A term for each number in the estimator's output, named by its place in the pytree.
    """
    chosen = settings(options)
    given: dict[str, Any] = {"weights": chosen.weights, "cluster": chosen.cluster}
    if isinstance(data, pd.DataFrame):
        given = {
            key: data.get(x) if isinstance(x, str) and x in data else x for key, x in given.items()
        }
        data = {
            name: column.to_numpy(float)
            for name, column in data.select_dtypes(["number", "bool"]).items()
        }
    data = jax.tree.map(np.asarray, data)
    rows = _row_count(data)
    frame = pd.DataFrame(index=range(rows))
    for name, values in given.items():
        if values is not None:
            if np.shape(values) != (rows,):
                raise InputError(
                    f"`{name}` must be a column of the data, or {rows:,} values, one for each row."
                )
            frame[name] = np.asarray(values)
    sample = select(frame, {}, **{name: name for name in frame}, missing="raise").in_place()  # type: ignore[arg-type]

    names = term_names(jax.eval_shape(lambda d, w: value_of(estimator(d, w)), data, np.ones(rows)))
    flat = (_FlatWithFormula if isinstance(estimator, HasClassicVariance) else _Flat)(estimator)
    fitted = fit(flat, data, sample, chosen)
    table, diagnostics = coefficient_table(fitted, names, np.eye(len(names)))
    name = getattr(estimator, "__name__", type(estimator).__name__)
    return Result(
        table,
        f"Estimates from {name}.",
        f"{counted(len(sample), 'row')}. {fitted.note}",
        "",
        diagnostics,
        {
            "forest": ForestPlot(
                table, names, f"Estimates with {100 * chosen.level:g}% intervals", "Estimate"
            )
        },
    )


def _row_count(data: PyTree) -> int:
    """The rows of our own data types, or else the length of the first array."""
    for path in ("sets.exit", "follow_up.time"):
        first, second = path.split(".")
        if hasattr(data, first):
            return len(getattr(getattr(data, first), second))
    lengths = [len(leaf) for leaf in jax.tree.leaves(data) if leaf.ndim]
    if not lengths or not lengths[0]:
        raise InputError("There are no rows in `data`.")
    return lengths[0]
