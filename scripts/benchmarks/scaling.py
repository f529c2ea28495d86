"""Every analysis on large data with untied times: what ten times the rows cost, and what float32 moves.

Run `python scripts/benchmarks/scaling.py [NAME...]`. Each analysis has a process of its own.
"""

import json
import sys
import time
import warnings

import numpy as np
from analyses import ANALYSES, FURTHER
from harness import peak_gb, row, run, short

from jaxsurv.errors import FitError

LARGE = 1_000_000
# These take minutes, or many gigabytes, at a million rows.
AT_A_TENTH = (
    *("rmst_sensitivity", "rmtl_sensitivity", "dose_response", "effect_on_treated"),
    *("person_periods", "rmst imputed", "dose_response tau", "rmst lasso", "cox lasso"),
    "lifetime_risk_regression fine_gray",
)


def rounding(name: str, rows: int, double) -> list[str]:
    """The largest moves in float32 of an estimate and of its error, in per cent of that error."""
    try:
        single = ANALYSES[name](rows, precision="float32")
    except FitError:
        return ["refused", ""]
    ours, exact = single.summary(), double.summary()
    # A test statistic has no standard error, and is its own scale.
    unit = exact["std_error"].fillna(1).replace(0, np.nan)
    moves = [100 * ((ours[x] - exact[x]).abs() / unit).max() for x in ("estimate", "std_error")]
    warned = any("float32" in x for x in single.warnings)
    return [f"{moves[0]:.2f}{' (warned)' * warned}", f"{moves[1]:.2f}".replace("nan", "")]


def measure(name: str, rows: int) -> list[str]:
    """The cells of one row. Time is that of the processor, which other work disturbs least."""
    warnings.simplefilter("ignore")
    work, seconds, peaks = (ANALYSES | FURTHER)[name], [], []
    for size, repeats in ((rows // 10, 3), (rows, 1)):
        result, times = work(size), []
        peaks.append(peak_gb())
        for _ in range(repeats):
            start = time.process_time()
            work(size)
            times.append(time.process_time() - start)
        seconds.append(np.median(times))
    growth = [f"{large / small:.1f}×" for small, large in (seconds, peaks)]
    moves = rounding(name, rows, result) if name in ANALYSES else ["", ""]
    return [short(seconds[1]), growth[0], f"{peaks[1]:.2f}", growth[1], *moves]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(sys.argv[2], int(sys.argv[3]))))
    else:
        for name in sys.argv[1:] or ANALYSES | FURTHER:
            rows = LARGE // 10 if name in AT_A_TENTH else LARGE
            cells = json.loads(run(sys.executable, __file__, "--one", name, rows))
            row("scaling", name, f"{rows:,}", *cells)
