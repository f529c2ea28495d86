"""The numerical pieces that estimators are built from: pure functions of arrays.

They work under `jit`, `vmap` and `grad`, follow the dtype of their inputs, and ignore rows of
weight 0, provided those rows hold finite numbers.
"""

from jaxsurv.core.arrays import with_intercept
from jaxsurv.core.compiler_faults import warn_of_faults as _warn_of_faults
from jaxsurv.core.cox import baseline_hazard, fit_cox, partial_log_likelihood
from jaxsurv.core.curves import Horizons, area_under, horizons, value_at
from jaxsurv.core.descent import descend
from jaxsurv.core.estimate import Estimate, Status, conclude
from jaxsurv.core.glm import fit_linear, fit_logistic, fit_mean, fit_multinomial
from jaxsurv.core.life_table import LifeTable, Population
from jaxsurv.core.padding import Padding
from jaxsurv.core.product_limit import (
    aalen_johansen,
    hazard,
    kaplan_meier,
    nelson_aalen,
    subdistribution_sets,
)
from jaxsurv.core.pseudo import pseudo_values
from jaxsurv.core.risk_sets import RiskSets, event_sums, risk_sets, risk_sums
from jaxsurv.core.solver import Solution, find_root, minimise
from jaxsurv.core.splines import hinge, restricted_cubic

__all__ = [
    "Estimate",
    "Horizons",
    "LifeTable",
    "Padding",
    "Population",
    "RiskSets",
    "Solution",
    "Status",
    "aalen_johansen",
    "area_under",
    "baseline_hazard",
    "conclude",
    "descend",
    "event_sums",
    "find_root",
    "fit_cox",
    "fit_linear",
    "fit_logistic",
    "fit_mean",
    "fit_multinomial",
    "hazard",
    "hinge",
    "horizons",
    "kaplan_meier",
    "minimise",
    "nelson_aalen",
    "partial_log_likelihood",
    "pseudo_values",
    "restricted_cubic",
    "risk_sets",
    "risk_sums",
    "subdistribution_sets",
    "value_at",
    "with_intercept",
]

_warn_of_faults()
