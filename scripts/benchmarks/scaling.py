"""What ten times the rows cost in every analysis, once compiled, with untied times.

Run `python scripts/benchmarks/scaling.py [ROWS] [NAME...]` on a quiet machine.
"""

import sys
import warnings
from functools import partial

import analyses
from harness import row, short, timed

from jaxsurv.execution import compiling


def main(rows: int, names: list[str]) -> None:
    warnings.simplefilter("ignore")
    everything = analyses.ANALYSES | analyses.FURTHER
    for name in names or everything:
        work = [partial(everything[name], size) for size in (rows // 10, rows)]
        small, large = (timed(each, 3).compiled for each in work)
        row("scaling", f"`{name}`", short(small), short(large), f"{short(large / small)}×")
        compiling.forget()


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 50_000, sys.argv[2:])
