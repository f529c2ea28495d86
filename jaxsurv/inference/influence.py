"""The influence function: the derivative of an estimator in its case weights."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.arrays import PyTree
from jaxsurv.core.loops import own_copy
from jaxsurv.core.meshes import on_any_mesh
from jaxsurv.core.promotion import promoting
from jaxsurv.core.protocols import Estimator
from jaxsurv.execution.retracing import Retraced, is_constant
from jaxsurv.inference.outputs import as_weight, flat_value

# Estimates are differentiated in blocks of about this many influence values, to bound memory.
_BLOCK_VALUES = 2**18


class Influence(NamedTuple):
    """An estimator's output, with the influence of each of n rows on its k flattened estimates.

    Attributes:
        output: what the estimator returned.
        values: [k, n] the change in each estimate for each relative change in a row's weight.
        covariance: [k, k] their sum of squares, after summing within clusters.
    """

    output: PyTree
    values: Array
    covariance: Array

    @property
    def std_error(self) -> Array:
        """[k] standard errors, with no small-sample factor."""
        return jnp.sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))


@promoting
def influence(
    estimator: Estimator, data: PyTree, weight: Array, cluster: Array | None = None
) -> Influence:
    """Evaluate `estimator(data, weight)` with its infinitesimal-jackknife covariance.

    Models that the estimator fits with the same weights are allowed for. The weights count as
    sampling weights: a row is one observation whatever its weight.

    Args:
        estimator: see `jaxsurv.core.protocols`.
        data: its data.
        weight: [n] case weights.
        cluster: [n] integer codes below n; rows with the same code may be dependent.

    Example:
        >>> def mean(x, weight):
        ...     return (weight * x).sum() / weight.sum()
        >>> np.asarray(
        ...     inference.influence(mean, np.arange(100.0), np.ones(100)).std_error, float
        ... ).round(3).tolist()
        [2.887]
    """
    if is_constant(estimator):
        return _jitted(estimator, data, weight, cluster)
    return Retraced(partial(influence_inline, estimator))(data, weight, cluster)


@on_any_mesh
def influence_inline(
    estimator: Estimator, data: PyTree, weight: Array, cluster: Array | None
) -> Influence:
    weight = as_weight(weight)

    def estimates(weight: Array) -> tuple[Array, PyTree]:
        output = estimator(data, weight)
        return flat_value(output), output

    flat, pull_back, output = jax.vjp(
        estimates, own_copy(lambda x: estimates(x)[0], weight), has_aux=True
    )
    count, rows = len(flat), len(weight)

    def row(index: Array) -> Array:
        unit = own_copy(lambda _: flat, jax.nn.one_hot(index, count, dtype=flat.dtype))
        return weight * pull_back(unit)[0]

    # With many groups, columns or periods, each estimate's pass holds arrays that are that much larger.
    largest = max([rows, *(getattr(x, "size", 1) for x in jax.tree.leaves(data))])
    blocks = -(-count // max(min(_BLOCK_VALUES // rows, 16 * _BLOCK_VALUES // largest), 1))
    size = -(-count // blocks)
    index = jnp.arange(blocks * size).reshape(blocks, size)
    if blocks == 1:
        values = jax.vmap(row)(index[0])
    else:
        values = lax.map(jax.vmap(row), index).reshape(-1, rows)[:count]
    totals = values
    if cluster is not None:
        totals = jax.ops.segment_sum(values.T, cluster, rows).T
        # A code out of range would drop its rows from the sum and shrink the variance.
        totals = jnp.where(jnp.all((cluster >= 0) & (cluster < rows)), totals, jnp.nan)
    return Influence(output, values, jnp.matmul(totals, totals.T, precision="highest"))


_jitted = jax.jit(influence_inline, static_argnums=0)
