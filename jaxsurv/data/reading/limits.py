"""How large a table may be. Each limit is checked before the memory is taken."""

from jaxsurv.errors import InputError

MAX_BYTES = 4 * 2**30
MAX_ROWS = 50_000_000
MAX_COLUMNS = 50_000
MAX_CELLS = 2 * 10**9
MAX_LINE = 16 * 2**20
# Titles, the header and blank rows are looked for among the first of a file's rows.
SAMPLED_ROWS = 200
# With fewer, threads cost more than they save.
MANY_ROWS = 20_000


def check_bytes(size: int) -> None:
    """Refuse a file that is too large once it is unpacked."""
    if size > MAX_BYTES:
        raise InputError(
            f"The file is over the limit of {MAX_BYTES / 2**30:g} GB. Keep only the columns that you need."
        )


def check_shape(rows: int, columns: int = 1) -> None:
    """Refuse a table that is too large."""
    for count, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(
                f"The file is over the limit of {limit:,} {what}. Keep only what you need."
            )


def check_line(length: int) -> None:
    """Refuse a line, or a quoted cell, that does not seem to end."""
    if length > MAX_LINE:
        raise InputError(
            f"A row of the file is over the limit of {MAX_LINE >> 20} MB. Check its line ends and quotes."
        )
