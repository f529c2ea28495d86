"""The lengths to which arrays are padded, so that different data share compiled code.

Padding rows have weight 0. Padding columns of a design hold -0.0, which tells the fits to leave their
coefficients at 0. Padding horizons repeat the last.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import jax.numpy as jnp
import numpy as np
from jax import Array

# One pass over small data takes about a millisecond however they are padded, and compiling takes a
# second. So they fall into these few classes.
ROW_CLASSES, _COLUMN_CLASSES, _HORIZON_CLASSES = (1024, 4096), (15, 31), (4, 16, 100)
_roomy: ContextVar[bool] = ContextVar("jaxsurv_roomy", default=False)
_coarse: ContextVar[bool] = ContextVar("jaxsurv_coarse", default=False)
_COARSE_CLASSES = (2**11, 2**14, 2**17)


@contextmanager
def roomy(wanted: bool = True) -> Iterator[None]:
    """Pad to the few classes of small data inside this block."""
    token = _roomy.set(wanted)
    try:
        yield
    finally:
        _roomy.reset(token)


@contextmanager
def coarse() -> Iterator[None]:
    """Give larger data few classes too, for a table of many cells that each run for a moment."""
    token = _coarse.set(True)
    try:
        with roomy():
            yield
    finally:
        _coarse.reset(token)


def is_roomy() -> bool:
    """Whether that is being done."""
    return _roomy.get()


def _in_class(size: int, classes: tuple[int, ...]) -> int | None:
    return next((each for each in classes if size <= each), None) if is_roomy() else None


def bucket(size: int) -> int:
    """A number of rows or event times, rounded up to its class or else by at most an eighth."""
    step = max(32, 1 << max(size.bit_length() - 4, 0))
    return (
        _in_class(size, _COARSE_CLASSES if _coarse.get() else ROW_CLASSES)
        or max(-(-size // step), 1) * step
    )


def design_width(columns: int) -> int:
    """A number of columns, rounded up to its class. No columns stay none."""
    return columns and (_in_class(columns, _COLUMN_CLASSES) or columns)


def padded_horizons(at: np.ndarray) -> np.ndarray:
    """Sorted horizons, as many as their class has."""
    return at[np.minimum(np.arange(_in_class(len(at), _HORIZON_CLASSES) or len(at)), len(at) - 1)]


def spare_columns(design: Array) -> Array:
    """[p] which columns of a `design` [n, p] may be padding."""
    return jnp.all((design[:1] == 0) & jnp.signbit(design[:1]), axis=0)
