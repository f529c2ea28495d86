"""Lee (2023), section 4.8.1: how far the bounds from one change point are from the optimum.

The design of section 3.3 with the second confounder unmeasured. Each term is a solver's bound less that
of the default, so its bias is what the solver misses: above 0 for a lower bound, and below for an upper.
"""

from collections.abc import Mapping
from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxsurv.estimators import SensitivityBounds, cohort, sensitivity_data
from jaxsurv.simulation.designs.lee_rmst import CENSORING_RATES, INTERCEPTS, derive, generate
from jaxsurv.simulation.study import Scenario, Study, grid

LAMBDAS = (1.1, 1.3, 1.5, 2)


def _shortfall(
    solver: str, _: Array, data: Mapping[str, Array], scenario: Scenario
) -> dict[str, Array]:
    outcome, measured = (data["time"], data["event"], data["exposure"]), data["confounders"][:, :1]
    arrays = sensitivity_data(cohort(*outcome, at=scenario["tau"], confounders=measured), LAMBDAS)
    found, best = (
        SensitivityBounds(solver=x)(arrays, jnp.ones(scenario["n"])).value for x in (solver, "auto")
    )
    names = [f"{side} {value:g}" for value in LAMBDAS for side in ("lower", "upper")]
    return dict(zip(names, found - best, strict=True))


def study() -> Study:
    """The 80 combinations: four values of Λ in each of twenty scenarios."""
    scenarios = grid(n=[500], exposed=INTERCEPTS, censored=CENSORING_RATES, tau=[1, 3])
    methods = {solver: partial(_shortfall, solver) for solver in ("change_point", "direct")}
    return Study(
        generate, methods, scenarios, 0.0, ("n",), derive, replicates=200, name="lee-solvers"
    )
