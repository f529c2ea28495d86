"""Read a data file."""

from pathlib import Path

import pandas as pd

from jaxsurv.errors import InputError


def read_table(path: str | Path) -> pd.DataFrame:
    """Read a comma-separated file. Rows are labelled by their line, for messages."""
    try:
        frame = pd.read_csv(path, skip_blank_lines=False, low_memory=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read as a CSV file: {error}") from None
    frame.index = pd.RangeIndex(2, len(frame) + 2, name="line")
    return frame.dropna(how="all")
