"""The published methods, each a pure function `estimator(data, weight) -> Estimate`.

An estimator with options is a frozen dataclass, so equal options share compiled code.
"""

from jaxsurv.estimators.cohort import Cohort, cohort
from jaxsurv.estimators.ipw_km import IpwKaplanMeier
from jaxsurv.estimators.weighting import Weighting

__all__ = ["Cohort", "IpwKaplanMeier", "Weighting", "cohort"]
