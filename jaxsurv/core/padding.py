"""The lengths to which arrays are padded, so that different data share compiled code."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def bucket(size: int) -> int:
    """A length, rounded up by at most an eighth."""
    step = max(32, 1 << max(size.bit_length() - 4, 0))
    return max(-(-size // step), 1) * step


def _rounded_up(size: int, buckets: tuple[int, ...]) -> int | None:
    return next((each for each in buckets if size <= each), None)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Padding:
    """The buckets to which sizes are rounded up. Each is a tuple of increasing sizes.

    Attributes:
        rows: for rows, which are padded with weight 0, and for event times. A size above the last
            is rounded up by at most an eighth.
        columns: for the columns of a design. If there are any such buckets, a column of zeros is
            padding and its coefficient stays at 0. Otherwise it makes the fit fail.
        horizons: for horizons, which are padded by repeating the last.
    """

    rows: tuple[int, ...] = ()
    columns: tuple[int, ...] = ()
    horizons: tuple[int, ...] = ()

    def length(self, size: int) -> int:
        """The padded number of rows or event times."""
        return _rounded_up(size, self.rows) or bucket(size)

    def width(self, columns: int) -> int:
        """The padded number of columns. No columns stay none."""
        return columns and (_rounded_up(columns, self.columns) or columns)

    def pad_horizons(self, at: np.ndarray) -> np.ndarray:
        """Sorted horizons, as many as their bucket holds."""
        count = _rounded_up(len(at), self.horizons) or len(at)
        return at[np.minimum(np.arange(count), len(at) - 1)]

    def spare(self, design: Array | np.ndarray) -> Array:
        """[p] which columns of a `design` [n, p] are padding."""
        return jnp.all(design == 0, axis=0) if self.columns else jnp.zeros(design.shape[1], bool)


TIGHT = Padding()
"""No column or horizon is padded, and few rows."""
