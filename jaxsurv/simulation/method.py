"""How a study analyses one data set, inside compiled code."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsurv.core.arrays import PyTree, matmul
from jaxsurv.core.protocols import Detailed, Estimator, HasClassicVariance
from jaxsurv.data.events import as_list
from jaxsurv.errors import InputError, choice
from jaxsurv.execution.devices import default_batch_size
from jaxsurv.inference.few_clusters import MOST_REFITS, cluster_terms, refit_priority, spread_and_df
from jaxsurv.inference.influence import influence_inline
from jaxsurv.inference.outputs import (
    checked,
    flat_value,
    term_names,
    value_of,
    warm_started,
)
from jaxsurv.inference.resampling import resample, row_units
from jaxsurv.inference.small_sample import small_sample_correction
from jaxsurv.results.result import Result
from jaxsurv.simulation.calls import Call
from jaxsurv.simulation.study import Inferred, Scenario


@runtime_checkable
class NamesVariance(Protocol):
    """An analysis that says which kind of inference it makes, as a `Method` does."""

    @property
    def variance(self) -> str:
        """See `Method`."""


def case_weights(data: PyTree) -> Array:
    """A data set's "weight", or ones."""
    if isinstance(data, Mapping) and "weight" in data:
        return jnp.asarray(data["weight"], float)
    return jnp.ones(row_count(data))


def row_count(data: PyTree) -> int:
    """The commonest length among a data set's arrays; of those equally common, the longest."""
    lengths = [leaf.shape[0] for leaf in jax.tree.leaves(data) if getattr(leaf, "shape", ())]
    return max(lengths, key=lambda length: (lengths.count(length), length), default=1)


def bootstrap_inside(
    statistic: Callable[[Array], Array], key: Array, weight: Array, replicates: int
) -> Array:
    """[replicates, ...] `statistic(weight)` on bootstrap samples, a cache-sized block at a time."""
    blocks = -(-replicates // default_batch_size(len(weight)))
    size, units = -(-replicates // blocks), row_units(weight)

    def one(index: Array) -> Array:
        return statistic(resample(jax.random.fold_in(key, index), weight, units))

    draws = lax.map(jax.vmap(one), jnp.arange(blocks * size).reshape(blocks, size))
    return draws.reshape(-1, *draws.shape[2:])[:replicates]


@dataclass(frozen=True, eq=False)
class Method:
    """An `estimator(data, weight)` with a kind of inference.

    Attributes:
        estimator: see `jaxsurv.core.protocols`.
        prepare: `(data, scenario) -> the estimator's data`; it runs once for each data set.
        report: `value -> {term: scalar}`, a differentiable function of the estimates.
        variance: "influence", "classic", "bootstrap" (percentile) or "none". A data set on which
            most of the bootstrap fails counts as failed.
        replicates: bootstrap samples for each data set.
        small_sample: correct the influence interval, if the estimator reports leverages or there
            are clusters.
        clusters: a bound on the codes, from 0, in each data set's "cluster" [n]. With it the
            influence variance is by cluster; with 0 the rows are independent.
    """

    estimator: Estimator
    prepare: Callable[[PyTree, Scenario], PyTree] | None = None
    report: Callable[[PyTree], PyTree] | None = None
    variance: str = "influence"
    replicates: int = 1000
    small_sample: bool = True
    clusters: int = 0

    def __post_init__(self) -> None:
        choice("variance", self.variance, ("influence", "classic", "bootstrap", "none"))
        if self.clusters and self.variance not in ("influence", "none"):
            raise InputError("`clusters` needs variance='influence'.")
        if self.variance == "classic" and not isinstance(self.estimator, HasClassicVariance):
            raise InputError(
                "This estimator has no classic variance. Use variance='influence' or 'bootstrap', "
                "or give it a method `classic_covariance(data, weight, estimate)`."
            )

    @staticmethod
    def of(
        function: Callable[..., Result],
        /,
        *,
        terms: str | Sequence[str] | None = None,
        compiled: bool = True,
        **arguments: object,
    ) -> Call:
        """The call `function(table, **arguments)` as a method, for a study that generates columns.

        It has the call's defaults, intervals and null values, and a data set that the call refuses
        counts as failed. It is compiled where it can be, and the study's result says whether it was.

        Args:
            function: an analysis, such as `jaxsurv.rmst`, or your own function that returns a Result.
            terms: the rows of the summary to keep, such as "difference" or "rmst[group=1]"; by default all.
            compiled: False makes the call itself on every data set.
        """
        if not callable(function):
            raise InputError("`function` must be an analysis, such as jaxsurv.rmst.")
        given = {name: x for name, x in arguments.items() if x is not None}
        return Call(function, given, None if terms is None else as_list(terms), compiled)

    def _reported(self, output: PyTree) -> PyTree:
        value = checked(output)[0]
        return value if self.report is None else self.report(value)

    def __call__(self, key: Array, data: PyTree, scenario: Scenario) -> dict[str, Inferred]:
        weight, cluster = case_weights(data), self._cluster_codes(data)
        data = data if self.prepare is None else self.prepare(data, scenario)
        if self.variance == "influence":
            output, fields = self._influence(data, weight, cluster)
        else:
            output, fields = self.estimator(data, weight), {}
        reported = self._reported(output)
        if self.variance == "classic":
            fields = self._classic(data, weight, output)
        if self.variance == "bootstrap":
            fields = self._bootstrap(key, data, weight, output, scenario["level"])
        estimate = flat_value(reported)
        estimate = jnp.where(jnp.isfinite(fields.get("std_error", 0.0)), estimate, jnp.nan)
        return {
            term: Inferred(estimate[i], **{name: values[i] for name, values in fields.items()})
            for i, term in enumerate(term_names(reported))
        }

    def _cluster_codes(self, data: PyTree) -> Array | None:
        if not self.clusters:
            return None
        if not isinstance(data, Mapping) or "cluster" not in data:
            raise InputError("With `clusters`, a data set must be a mapping with 'cluster' codes.")
        return jnp.asarray(data["cluster"], "int32")

    def _influence(
        self, data: PyTree, weight: Array, cluster: Array | None
    ) -> tuple[PyTree, dict[str, Array]]:
        def reporting(data: PyTree, weight: Array) -> _Reported:
            output = self.estimator(data, weight)
            return _Reported(self._reported(output), 0, output)

        found = influence_inline(reporting, data, weight, None)
        output, fields = found.output.output, {"std_error": found.std_error}
        leverage = output.details.get("leverage") if isinstance(output, Detailed) else None
        if cluster is not None:
            return output, self._by_cluster(data, weight, cluster, output, found.values, leverage)
        if self.small_sample and leverage is not None:
            fields["spread"], fields["df"] = small_sample_correction(found.values, leverage)
        return output, fields

    def _by_cluster(
        self,
        data: PyTree,
        weight: Array,
        cluster: Array,
        output: PyTree,
        values: Array,
        leverage: Array | None,
    ) -> dict[str, Array]:
        """What the DataFrame functions make of `cluster`, with static shapes."""

        def summed(rows: Array) -> Array:
            return jax.ops.segment_sum(rows.T, cluster, self.clusters).T

        # A code out of range would drop its rows from the sum and shrink the variance.
        known = jnp.all((cluster >= 0) & (cluster < self.clusters))
        values = jnp.where(known, summed(values), jnp.nan)
        fields = {"std_error": jnp.linalg.norm(values, axis=1)}
        if not self.small_sample:
            return fields
        share, data = summed(weight) / weight.sum(), warm_started(data, output, many=False)
        priority = refit_priority(values, share, summed(1 * (weight > 0)))
        priority, chosen = lax.top_k(priority, min(self.clusters, MOST_REFITS))

        def without(code: Array) -> Array:
            rest = jnp.where(cluster == code, 0, weight)
            return flat_value(self._reported(self.estimator(data, rest)))

        change = flat_value(self._reported(output)) - lax.map(without, chosen)
        change = jnp.where(priority > 0, change.T, jnp.nan)
        change = jnp.full_like(values, jnp.nan).at[:, chosen].set(change)
        pull = 0 * share if leverage is None else summed(leverage)
        found = spread_and_df(cluster_terms(values, change, share, pull), jnp.sum(share > 0) - 1)
        if leverage is not None:
            as_rows = small_sample_correction(values, pull)
            found = jax.tree.map(partial(jnp.where, priority[0] > 0), found, as_rows)
        return fields | {"spread": found[0], "df": found[1]}

    def _classic(self, data: PyTree, weight: Array, output: PyTree) -> dict[str, Array]:
        assert isinstance(self.estimator, HasClassicVariance)
        covariance = self.estimator.classic_covariance(data, weight, output)
        flat, unravel = ravel_pytree(value_of(output))
        slope = jax.jacfwd(lambda value: flat_value(self._reported(unravel(value))))(flat)
        return {"std_error": jnp.sqrt(jnp.sum(matmul(slope, covariance) * slope, axis=1))}

    def _bootstrap(
        self, key: Array, data: PyTree, weight: Array, output: PyTree, level: float
    ) -> dict[str, Array]:
        data = warm_started(data, output)
        draws = bootstrap_inside(
            lambda drawn: flat_value(self._reported(self.estimator(data, drawn))),
            key,
            weight,
            self.replicates,
        )
        low, high = jnp.nanquantile(draws, jnp.array([1 - level, 1 + level]) / 2, axis=0)
        usable = jnp.mean(jnp.isfinite(draws), axis=0) >= 0.5
        std_error = jnp.where(usable, jnp.nanstd(draws, axis=0, ddof=1), jnp.nan)
        return {"std_error": std_error, "conf_low": low, "conf_high": high}


class _Reported(NamedTuple):
    value: PyTree
    status: int
    output: PyTree
