"""Data sets a second in a simulation study, beside a plain R loop over the same design.

Run `python scripts/benchmarks/simulation.py`. It needs R with the survival package.
"""

import dataclasses

from harness import compare, machine, r_peer, seconds

from jaxsurv.simulation import ready_study, run_study


def main() -> None:
    print(machine())
    study = ready_study("lee-rmst").select(["ipw_km"], exposed=0.5, censored=0.3)
    theirs = r_peer("simulation.R", 1000)
    # The R loop gives estimates alone, so the first row is like for like.
    for variance, what in (("none", "estimates"), ("influence", "estimates and intervals")):
        methods = {"ipw_km": dataclasses.replace(study.methods["ipw_km"], variance=variance)}
        ours = dataclasses.replace(study, methods=methods, replicates=20_000)
        found = run_study(ours).summary(wide=True).iloc[1]
        assert abs(found["mean"] - theirs["mean"]) < 4 * theirs["sd"] / 1000**0.5
        each = seconds(lambda ours=ours: run_study(ours), 3) / 20
        compare(
            f"1,000 data sets of Lee 3.3, {what}, compiled", "plain R loop", theirs["seconds"], each
        )


if __name__ == "__main__":
    main()
