"""The numerical pieces that estimators are built from: pure functions of arrays.

They work under `jit`, `vmap` and `grad`, follow the dtype of their inputs, and ignore rows of
weight 0, provided those rows hold finite numbers.
"""

from jaxsurv.core.arrays import with_intercept
from jaxsurv.core.curves import Horizons, area_under, horizons, value_at
from jaxsurv.core.estimate import Estimate, Status, conclude
from jaxsurv.core.glm import fit_linear, fit_logistic, fit_multinomial
from jaxsurv.core.product_limit import hazard, kaplan_meier, nelson_aalen
from jaxsurv.core.risk_sets import RiskSets, event_sums, risk_sets, risk_sums
from jaxsurv.core.solver import Solution, minimise

__all__ = [
    "Estimate",
    "Horizons",
    "RiskSets",
    "Solution",
    "Status",
    "area_under",
    "conclude",
    "event_sums",
    "fit_linear",
    "fit_logistic",
    "fit_multinomial",
    "hazard",
    "horizons",
    "kaplan_meier",
    "minimise",
    "nelson_aalen",
    "risk_sets",
    "risk_sums",
    "value_at",
    "with_intercept",
]
