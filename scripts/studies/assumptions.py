"""Fill the table of docs/validation.md from a checkpoint of `jaxsurv simulate assumptions`."""

import re
import sys
from pathlib import Path

import pandas as pd

from jaxsurv.simulation import open_study

PAGE = Path(__file__).parents[2] / "docs" / "validation.md"


def cell(rows: pd.DataFrame) -> str:
    """The range of coverage, and the largest bias in Monte Carlo errors."""
    if rows["coverage"].isna().all():
        return "refused"
    worst = (rows["bias"] / rows["bias_mc_error"]).abs().max()
    return f"{100 * rows['coverage'].min():.1f}–{100 * rows['coverage'].max():.1f} ({worst:.1f})"


def main(folder: str) -> None:
    results = open_study(folder).summary(wide=True)
    cells = results.groupby(["method", "design"], sort=False).apply(cell).unstack(sort=False)
    lines = [["", *cells], ["---"] * (1 + cells.shape[1])]
    lines += [[f"`{method}`", *row] for method, row in cells.iterrows()]
    table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    PAGE.write_text(re.sub(r"(?<=<!-- assumptions -->\n)(\|.*\n)*", table, PAGE.read_text()))


if __name__ == "__main__":
    main(sys.argv[1])
