"""The padding of the analysis that is running, which its samples and designs take when they are made."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

from jaxsurv.core.padding import TIGHT, Padding

# One pass over small data takes about a millisecond however they are padded, and compiling takes a
# second. So they fall into these few buckets.
SMALL = Padding(rows=(1024, 4096), columns=(15, 31), horizons=(4, 16, 100))
# Larger data get few buckets too in a table of many cells, each of which runs for a moment.
_COARSE = replace(SMALL, rows=(2**11, 2**14, 2**17))
# Replicates pay for every row, so they share a program only among formulas of about one size.
_REPEATED = Padding(columns=(4, 8, 16))
_padding: ContextVar[Padding] = ContextVar("jaxsurv_padding", default=TIGHT)
_many_cells: ContextVar[bool] = ContextVar("jaxsurv_many_cells", default=False)


@contextmanager
def bucketed(
    wanted: bool = True, *, many_cells: bool = False, repeated: bool = False
) -> Iterator[None]:
    """Pad to a few buckets inside this block. `many_cells` holds for the blocks within it too.

    Work that is `repeated`, as a bootstrap is, gets less padding.
    """
    many_cells = many_cells or _many_cells.get()
    chosen = TIGHT if not wanted else _REPEATED if repeated else _COARSE if many_cells else SMALL
    tokens = _padding.set(chosen), _many_cells.set(many_cells)
    try:
        yield
    finally:
        _padding.reset(tokens[0])
        _many_cells.reset(tokens[1])


def current_padding() -> Padding:
    """The padding that the innermost such block chose."""
    return _padding.get()
