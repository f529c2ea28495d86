"""Data sets a second in a simulation study, beside a plain R loop over the same design.

Run `python scripts/benchmarks/simulation.py`. It needs R with the survival package.
"""

import dataclasses
from functools import partial

from harness import compare, growth, r_peer, timed

from jaxsurv.simulation import ready_study, run_study


def study(replicates: int, variance: str = "influence"):
    design = ready_study("lee-rmst").select(["ipw_km"], exposed=0.5, censored=0.3)
    methods = {"ipw_km": dataclasses.replace(design.methods["ipw_km"], variance=variance)}
    return partial(run_study, dataclasses.replace(design, methods=methods, replicates=replicates))


def main() -> None:
    theirs = r_peer("simulation.R", 1000, repeats=3)
    # The R loop gives estimates alone, so the first row is like for like.
    for variance, what in (("none", "estimates"), ("influence", "estimates and intervals")):
        work = study(20_000, variance)
        ours = timed(work, 5)
        found = work().summary(wide=True).iloc[1]
        assert abs(found["mean"] - theirs["mean"]) < 4 * theirs["sd"] / 1000**0.5
        compare(
            f"20,000 data sets of Lee 3.3, {what}",
            "R loop, 20 × 1,000",
            20 * theirs["seconds"],
            ours,
        )
    growth("Simulation study (data sets)", study, 100_000, 1)


if __name__ == "__main__":
    main()
