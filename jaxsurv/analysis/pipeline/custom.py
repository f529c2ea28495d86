"""A Result for a user's own estimator."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.analysis.pipeline.calling import analysis, capable_of
from jaxsurv.analysis.pipeline.fitting import Fitted
from jaxsurv.analysis.pipeline.methods import Capabilities
from jaxsurv.analysis.pipeline.naming import Nulls, ScaleNames, own_rows
from jaxsurv.analysis.pipeline.options import Shared, settings
from jaxsurv.analysis.pipeline.refitting import fit
from jaxsurv.analysis.pipeline.summary import replicate_table, summarise
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.protocols import Detailed, Estimator, HasClassicVariance, PyTree
from jaxsurv.data.events import as_list
from jaxsurv.data.sample import Sample, select
from jaxsurv.errors import InputError, counted, listing, warn
from jaxsurv.execution.compiling import compiled
from jaxsurv.execution.retracing import Changeable, guarded
from jaxsurv.inference.outputs import checked, flat_value, term_names, value_of
from jaxsurv.results.plots.forest import ForestPlot
from jaxsurv.results.result import Result

_CAPABILITIES = Capabilities(
    refused=dict.fromkeys(
        ("entry", "counts", "cause", "censored", "missing", "time_unit"),
        "Your own estimator gets `data` just as you prepared it",
    )
)
# Smoothness is tried in this many random directions. The weights move by a share that is small enough
# for a smooth estimate to follow its influence values, or by a large one where those are all 0.
_PROBES, _SMALL_STEP, _LARGE_STEP = 4, 0.1, 0.5


@dataclass(frozen=True)
class _Flat:
    """Any estimator as one that returns a flat `Estimate`."""

    inner: Estimator
    corrects: bool = False

    def __call__(self, data: PyTree, weight: Array) -> Estimate:
        output = self.inner(data, weight)
        value, status = checked(output)
        fits = output.fits if isinstance(output, Estimate) else {}
        leverage = output.details.get("leverage") if isinstance(output, Detailed) else None
        details = {"output": output, "leverage": leverage if self.corrects else None}
        return Estimate(flat_value(value), status, fits, details)


class _FlatWithFormula(_Flat):
    def classic_covariance(self, data: PyTree, weight: Array, estimate: Estimate) -> Array:
        inner = self.inner.function if isinstance(self.inner, Changeable) else self.inner
        assert isinstance(inner, HasClassicVariance)
        return inner.classic_covariance(data, weight, estimate.details["output"])


@analysis
@capable_of(_CAPABILITIES)
def infer(
    data: PyTree,
    estimator: Estimator,
    *,
    names: Sequence[str] | None = None,
    scale: ScaleNames = "identity",
    null: Nulls | None = None,
    **options: Unpack[Shared],
) -> Result:
    """Estimates and intervals for any `estimator(data, weight)`, under any kind of variance.

    Args:
        data: a pytree of arrays, handed to the estimator as it is; or a DataFrame, whose numeric
            columns are handed over as a dict. Rows run along the first axis. Where arrays differ
            in length, the rows are as many as the `weights` or `cluster`, or as the estimator takes.
        estimator: returns a pytree of estimates, or an `Estimate`.
        names: one for each number in the output; by default its key or place in the pytree.
        scale: where intervals are formed: "identity", "log" for a ratio, or "survival" or "risk" for a
            probability; or a mapping from names to those.
        null: the value that is tested, or a mapping from names to values or None. By default it is 0,
            or 1 on the log scale, and a probability is not tested.

    `weights` and `cluster` are arrays here, or for a DataFrame also the names of columns.

    Returns:
        A term for each number in the estimator's output.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> def mean_age(data, weight):
        ...     return (weight * data["age"]).sum() / weight.sum()
        >>> result = jaxsurv.infer(gbsg, mean_age)
        >>> result.summary()[["estimate", "std_error"]].round(2)
           estimate  std_error
        0     53.05       0.39
    """
    chosen = settings(options)
    given: dict[str, Any] = {"weights": chosen.weights, "cluster": chosen.cluster}
    labels = data.index if isinstance(data, pd.DataFrame) else None
    if isinstance(data, pd.DataFrame):
        given = {
            key: data.get(x) if isinstance(x, str) and x in data else x for key, x in given.items()
        }
        data = {
            name: column.to_numpy(float)
            for name, column in data.select_dtypes(["number", "bool"]).items()
        }
    data = jax.tree.map(np.asarray, data)
    rows = _row_count(data, estimator, given.values())
    frame = pd.DataFrame(index=range(rows) if labels is None else labels)
    for name, values in given.items():
        if values is not None:
            if np.shape(values) != (rows,):
                raise InputError(
                    f"`{name}` must be a column of the data, or {rows:,} values, one for each row."
                )
            frame[name] = np.asarray(values)
    sample = select(frame, {}, **{name: name for name in frame}, missing="raise").in_place()  # type: ignore[arg-type]

    # From here on the clusters are a column of the sample, whatever form they came in.
    chosen = replace(chosen, **{name: name for name in frame})
    shapes = jax.eval_shape(lambda d, w: value_of(estimator(d, w)), data, np.ones(rows))
    places = term_names(shapes)
    nodes = jax.tree.leaves(shapes, is_leaf=lambda x: isinstance(x, dict))
    if names is not None and any(isinstance(x, dict) and len(x) > 1 for x in nodes):
        # JAX sorts a dict's keys, so a list in the order that they were written would mislabel them.
        raise InputError("The estimator returns a dict, whose keys name it. Leave out `names`.")
    names = places if names is None else as_list(names)
    if len(set(names)) != len(places) or len(names) != len(places):
        raise InputError(f"`names` must have a different name for each of {listing(places)}.")
    flat = (_FlatWithFormula if isinstance(estimator, HasClassicVariance) else _Flat)(
        guarded(estimator), bool(options.get("small_sample"))
    )
    fitted = fit(flat, data, sample, chosen)
    if chosen.variance == "influence" and (jumping := _jumps(flat, data, sample, fitted)).any():
        found = (
            f"The estimate of {listing(np.array(names)[jumping])} jumps as the weights change, as a "
            "median does, so its influence function does not give its variance."
        )
        if options.get("variance") is not None:
            raise InputError(f"{found} Use `variance='bootstrap'`.")
        warn(
            f"{found} The bootstrap is used in its place; give `variance='bootstrap'` to confirm that."
        )
        fitted = fit(flat, data, sample, replace(chosen, variance="bootstrap"))
    elif chosen.variance == "influence" and not fitted.covariance.any():
        warn(
            "No estimate moves with the weights, so the standard errors are 0 and say nothing. That is so "
            "of a median of tied values, and of an estimator that ignores `weight`."
        )
    if options.get("small_sample") and chosen.cluster is None and fitted.leverage is None:
        raise InputError(
            "`small_sample` needs `cluster`, or the influence variance and an `Estimate` whose details "
            "hold each row's 'leverage'."
        )
    blocks = own_rows(names, fitted.value, scale, null)
    table = summarise(fitted, blocks)
    covariance = partial(pd.DataFrame, fitted.covariance, names, names)
    diagnostics = {
        "covariance": covariance,
        **fitted.diagnostics,
        **replicate_table(fitted, blocks),
    }
    name = getattr(estimator, "__name__", type(estimator).__name__)
    return Result(
        table,
        f"Estimates from {name}.",
        f"{counted(len(sample), 'row')}. {fitted.note}",
        "",
        diagnostics,
        {
            "forest": ForestPlot(
                table,
                names,
                f"Estimates with {100 * chosen.level:g}% confidence intervals",
                "Estimate",
            )
        },
    )


def _values(estimator: Estimator, data: PyTree, weights: Array) -> Array:
    return jax.lax.map(lambda weight: estimator(data, weight).value, weights)


def _jumps(estimator: Estimator, data: PyTree, sample: Sample, fitted: Fitted) -> np.ndarray:
    """[k] the estimates that move far more under changed weights than their influence values say."""
    assert fitted.influence is not None
    signs = np.random.default_rng(0).choice([-1, 1], (_PROBES, sample.units))
    by_row = signs if sample.cluster is None else signs[:, sample.cluster]
    error = np.sqrt(np.diag(fitted.covariance))
    noise = 1e3 * np.finfo(fitted.settings.precision).eps * np.abs(fitted.value) + 1e-12
    jumps = np.zeros(len(error), bool)
    for step, judged in ((_LARGE_STEP, error == 0), (_SMALL_STEP, error > 0)):
        if judged.any():
            weights = np.stack(
                [sample.pad(sample.weight * (1 + step * x), 0) for x in (*by_row, *-by_row)]
            )
            up, down = np.split(np.asarray(compiled(_values, estimator)(data, weights), float), 2)
            missed = np.abs((up - down) / 2 - step * signs @ fitted.influence.T)
            jumps |= judged & (missed > np.maximum(step * error / 2, noise)).any(axis=0)
    return jumps


def _row_count(data: PyTree, estimator: Estimator, by_row: Iterable[Any]) -> int:
    """The length of the weights that `estimator` expects, given any arrays known to be `by_row`."""
    for path in ("sets.exit", "follow_up.time"):
        first, second = path.split(".")
        if hasattr(data, first):
            return len(getattr(getattr(data, first), second))
    arrays = [(path, len(x)) for path, x in jax.tree.leaves_with_path(data) if x.ndim]
    lengths = sorted({length for _, length in arrays if length})
    if not lengths:
        raise InputError("There are no rows in `data`.")
    for values in by_row:
        if np.ndim(values) == 1 and len(values) in lengths:
            return len(values)
    # A single weight would broadcast against anything.
    lengths = [length for length in lengths if length > 1] or lengths
    taken = [n for n in lengths if _takes(estimator, data, n)] if len(lengths) > 1 else lengths
    if len(taken) < 2:
        # If it takes none, the estimator's own error is about to say why.
        return (taken or lengths)[-1]
    # The first array of a tuple is the user's choice. That of a dictionary is the alphabet's.
    keys, length = arrays[0]
    if length in taken and not any(isinstance(key, jax.tree_util.DictKey) for key in keys):
        return length
    raise InputError(
        f"The arrays in `data` have the lengths {listing(taken)}, and any could be the number of "
        "rows. Give `weights`, with a 1 for each row."
    )


def _takes(estimator: Estimator, data: PyTree, rows: int) -> bool:
    try:
        jax.eval_shape(lambda d, w: value_of(estimator(d, w)), data, np.ones(rows))
    except (TypeError, ValueError, IndexError, AssertionError):  # as a mismatch of shapes is raised
        return False
    return True
