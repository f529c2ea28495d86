"""Sums over spans of slots, by additions alone.

The difference of two running sums loses every digit when the terms outside a span dwarf those in
it. Here a span is cut into at most four *pieces* from a fixed table, and no piece reaches outside it.

Slots are grouped in blocks of eight, and every stretch within a block is a piece. Those cover a
span's two ends. The whole blocks between are split where the highest differing bit of the first
and the last changes, which leaves the tail of one aligned run of 2^level blocks and the head of the
next: a disjoint sparse table. With its levels over blocks only, m slots have about 6 m pieces.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.core.arrays import as_float, down_rows
from jaxsurv.core.recurrence import running_sum
from jaxsurv.core.scatter import scatter_sums

_BITS = 3
_WIDTH = 1 << _BITS
_ENDS, _BEGINNINGS = np.tril_indices(_WIDTH)
# [stretches, width] whether each stretch of a block holds each of its slots.
_HOLDS = (_BEGINNINGS[:, None] <= np.arange(_WIDTH)) & (np.arange(_WIDTH) <= _ENDS[:, None])


def add_over_spans(values: Array, first: Array, last: Array, size: int) -> Array:
    """[size, ...] the sum of `values` [n, ...] over the spans `first` to `last` [n] that hold a slot.

    Both ends are included, and a span with `first > last` is empty.
    """
    values = as_float(values)
    blocks, levels = _table_shape(size)
    ends, middles = _pieces(first, last, size)
    twice, rest = jnp.concatenate([values, values]), values.shape[1:]
    stretches = scatter_sums(twice, ends, blocks * len(_HOLDS)).reshape(blocks, len(_HOLDS), *rest)
    runs = _along_runs(scatter_sums(twice, middles, levels * blocks), size, outwards=False)
    whole = runs.reshape(levels, blocks, *rest).sum(axis=0)
    return (_mixed(_HOLDS.T, stretches) + whole[:, None]).reshape(blocks * _WIDTH, *rest)[:size]


def sum_within_spans(values: Array, first: Array, last: Array) -> Array:
    """[n, ...] the sum of `values` [m, ...] in each span; the transpose of `add_over_spans`."""
    values = as_float(values)
    size, rest = len(values), values.shape[1:]
    blocks, levels = _table_shape(size)
    spare = jnp.zeros((blocks * _WIDTH - size, *rest), values.dtype)
    grouped = jnp.concatenate([values, spare]).reshape(blocks, _WIDTH, *rest)
    stretches = _mixed(_HOLDS, grouped).reshape(blocks * len(_HOLDS), *rest)
    runs = _along_runs(jnp.concatenate([grouped.sum(axis=1)] * levels), size, outwards=True)
    ends, middles = (
        jnp.take(table, index, axis=0, mode="fill", fill_value=0)
        for table, index in zip((stretches, runs), _pieces(first, last, size), strict=True)
    )
    both = ends + middles
    return both[: len(first)] + both[len(first) :]


def _table_shape(size: int) -> tuple[int, int]:
    blocks = -(-size // _WIDTH)
    return blocks, max((blocks - 1).bit_length(), 1)


def _pieces(first: Array, last: Array, size: int) -> tuple[Array, Array]:
    """[2 n] each span's stretches, and [2 n] its runs. One that it lacks is past its table's end."""
    blocks, levels = _table_shape(size)
    first, last = jnp.asarray(first, "int32"), jnp.asarray(last, "int32")
    low, high, begin, end = first >> _BITS, last >> _BITS, first & _WIDTH - 1, last & _WIDTH - 1

    def stretch(needed: Array, block: Array, begin: Array | int, end: Array | int) -> Array:
        place = block * len(_HOLDS) + (end * (end + 1) >> 1) + begin
        return lax.select(needed, place, jnp.full_like(place, blocks * len(_HOLDS)))

    ends = [
        stretch(first <= last, low, begin, jnp.where(low == high, end, _WIDTH - 1)),
        stretch(low < high, high, 0, end),
    ]
    low, high = low + 1, high - 1
    row = blocks * (31 - lax.clz((low ^ high) | 1))
    middles = [
        jnp.where(low <= high, row + low, levels * blocks),
        jnp.where(low < high, row + high, levels * blocks),
    ]
    return jnp.concatenate(ends), jnp.concatenate(middles)


def _along_runs(table: Array, size: int, *, outwards: bool) -> Array:
    """Running sums of `table` [levels * blocks, ...] towards the splits, or `outwards` from them."""
    blocks, levels = _table_shape(size)
    level, block = (x.ravel() for x in jnp.indices((levels, blocks), "int32"))
    starts, after_split = block & (1 << level) - 1 == 0, block >> level & 1 == 1
    return jnp.where(
        down_rows(after_split == outwards, table),
        running_sum(table, starts),
        running_sum(table, starts, reverse=True),
    )


def _mixed(matrix: np.ndarray, blocks: Array) -> Array:
    """`matrix` [a, b] times each of `blocks` [blocks, b, ...]."""
    return jnp.einsum("ab,kb...->ka...", matrix.astype(blocks.dtype), blocks, precision="highest")
