"""First calls in a new process with a full store, beside the peers that beat an empty one."""

import sys
import tempfile
from collections.abc import Callable
from functools import partial

import cox
import numpy as np
import pandas as pd
import rmst
import sensitivity
from harness import GBSG, PYTHON, for_r, r_peer, row, run, short

import jaxsurv
from jaxsurv.bench import seconds


def _large_fit() -> float:
    with tempfile.TemporaryDirectory() as folder:
        return r_peer("cox.R", "large", for_r(cox.large_data(), folder))["coxph.fit"]


def _loop(style: str) -> float:
    return r_peer("rmst_bootstrap.R", GBSG, style)["seconds"]


def _on_gbsg(analysis: str, arguments: dict[str, object]) -> Callable[[], object]:
    return partial(getattr(jaxsurv, analysis), pd.read_csv(GBSG), **arguments)


CASES = {
    ("1,000 RMST replicates, GBSG", "hand-tuned R"): (
        lambda: _on_gbsg("rmst", rmst.ARGUMENTS),
        lambda: _loop("tuned"),
    ),
    ("1,000 Cox refits, GBSG", "R `coxph.fit` loop"): (
        lambda: _on_gbsg("cox", cox.REFITS),
        lambda: r_peer("cox.R", "refits", GBSG)["coxph.fit"],
    ),
    ("Cox, 1,000,000 × 10, from unsorted arrays", "R `coxph.fit`"): (
        lambda: cox.from_arrays(cox.large_data()),
        _large_fit,
    ),
    ("sensitivity table", "usual R loop, Λ = 1 alone"): (
        lambda: _on_gbsg("rmst_sensitivity", sensitivity.ARGUMENTS),
        lambda: _loop("usual"),
    ),
}


def main() -> None:
    for place, ((work, peer), (_, their_time)) in enumerate(CASES.items()):
        with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as of_jax:
            stores = {"JAXSURV_CACHE": ours}
            if "arrays" in work:  # a user's own `jax.jit`, which only JAX's cache can keep
                stores["JAX_COMPILATION_CACHE_DIR"] = of_jax
                stores["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
            times = [float(run(sys.executable, __file__, place, **stores)) for _ in range(4)]
        theirs, first = their_time(), np.median(times[1:])
        row("stored", work, PYTHON, peer, short(theirs), short(first), f"{short(theirs / first)}×")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(seconds(list(CASES.values())[int(sys.argv[1])][0]()))
    else:
        main()
