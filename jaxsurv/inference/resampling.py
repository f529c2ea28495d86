"""Bootstrap samples as multipliers of the case weights."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arrays import EitherArray, as_float
from jaxsurv.core.promotion import promoting
from jaxsurv.core.recurrence import running_sum

Labels: TypeAlias = EitherArray | Sequence[Hashable]
"""[n] values that say which rows belong together."""


class Units(NamedTuple):
    """The independent units (rows or clusters) to draw from, lined up stratum by stratum.

    Attributes:
        of_row: [n] each row's position in the line. Units with no weight are at the end.
        first: [n] for each position, where its stratum begins.
        size: [n] for each position, how many units its stratum has; 0 past the last unit.
    """

    of_row: EitherArray
    first: EitherArray
    size: EitherArray


def sampling_units(
    weight: ArrayLike, cluster: Labels | None = None, strata: Labels | None = None
) -> Units:
    """Line up the units of concrete data. Rows of weight 0 are never drawn and shift no draw."""
    active = np.asarray(weight) > 0
    rows = len(active)
    unit = np.arange(active.sum())
    if cluster is not None:
        unit = np.unique(np.asarray(cluster)[active], return_inverse=True)[1]
    stratum = np.zeros(unit.max(initial=-1) + 1, int)
    if strata is not None:
        codes = np.unique(np.asarray(strata)[active], return_inverse=True)[1]
        stratum[unit] = codes
        if (stratum[unit] != codes).any():
            raise ValueError("a cluster lies in more than one resampling stratum")
    order = np.argsort(stratum, kind="stable")
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    sizes = np.bincount(stratum)
    of_row = np.full(rows, rows - 1, "int32")
    of_row[active] = position[unit]
    spare = (0, rows - len(order))
    return Units(
        of_row,
        np.pad((np.cumsum(sizes) - sizes)[stratum[order]], spare).astype("int32"),
        np.pad(sizes[stratum[order]], spare).astype("int32"),
    )


def row_units(weight: Array) -> Units:
    """The units of the ordinary bootstrap, for concrete or traced weights."""
    active = weight > 0
    rows = len(weight)
    position = jnp.where(active, jnp.cumsum(active) - 1, rows - 1)
    total = jnp.sum(active)
    size = jnp.where(jnp.arange(rows) < total, total, 0)
    return Units(position, jnp.zeros_like(size), size)


def _words(key: Array, count: int) -> Array:
    """`jax.random.bits(key, (count,), "uint32")` in one pass, where on a CPU JAX's takes several.

    It is the Threefry cipher (Salmon et al. 2011) of each position.
    """
    if str(key.dtype) != "key<fry>" or not jax.config.jax_threefry_partitionable:  # type: ignore[attr-defined]
        return jax.random.bits(key, (count,), "uint32")
    first, second = jax.random.key_data(key)
    schedule = (first, second, first ^ second ^ np.uint32(0x1BD11BDA))
    left, right = first, jnp.arange(count, dtype="uint32") + second
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            left = left + right
            right = (right << turn | right >> (32 - turn)) ^ left
        left, right = left + schedule[group % 3], right + schedule[(group + 1) % 3] + group
    return left ^ right


@promoting
def resample(
    key: Array, weight: Array, units: Units | None = None, *, bayesian: bool = False
) -> Array:
    """The case weights [n] of one bootstrap sample.

    Each unit's weight is multiplied by how often it is drawn. With `bayesian` the multipliers are
    Dirichlet instead (Rubin 1981), so no unit is ever lost. They average 1 in every stratum.

    Example:
        >>> float(inference.resample(jax.random.key(0), np.ones(10)).sum())
        10.0
    """
    weight = as_float(weight)
    units = row_units(weight) if units is None else units
    rows, live = len(weight), units.size > 0
    # 32-bit words give the same draws in either precision, and for any amount of padding.
    bits = _words(key, rows)
    if bayesian:
        uniform = ((bits >> 9).astype(weight.dtype) + 0.5) / 2**23
        gamma = jnp.where(live, -jnp.log(uniform), 0)
        total = running_sum(gamma, units.first == jnp.arange(rows))[units.first + units.size - 1]
        multiplier = gamma * units.size / total
    else:
        drawn = units.first + (bits % jnp.maximum(units.size, 1).astype("uint32")).astype("int32")
        multiplier = jax.ops.segment_sum(live.astype("int32"), jnp.where(live, drawn, rows), rows)
    return weight * multiplier[units.of_row].astype(weight.dtype)
