"""How far float32 moves each analysis's estimates and standard errors from those in float64."""

import json
import sys
import warnings

import numpy as np
from analyses import ANALYSES
from harness import row, run

from jaxsurv.errors import FitError

SMALL, LARGE = 10_000, 1_000_000
# These take minutes, or many gigabytes, at a million rows.
AT_A_TENTH = ("rmst_sensitivity", "rmtl_sensitivity", "dose_response", "effect_on_treated")


def errors(name: str, rows: int) -> list[str]:
    """The largest moves of an estimate and of its error, in percent of that error, as two cells."""
    warnings.simplefilter("ignore")
    double = ANALYSES[name](rows, precision="float64")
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


def main(names=ANALYSES) -> None:
    for name in names:
        rows = LARGE // 10 if name in AT_A_TENTH else LARGE
        small, large = json.loads(run(sys.executable, __file__, name, rows))
        row("precision", name, small[0], f"{rows:,}", *large)


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps([errors(sys.argv[1], rows) for rows in (SMALL, int(sys.argv[2]))]))
    else:
        main()
