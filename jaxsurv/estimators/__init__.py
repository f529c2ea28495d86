"""The published methods, each a pure function `estimator(data, weight) -> Estimate`.

An estimator with options is a frozen dataclass, so equal options share compiled code.
"""

from jaxsurv.estimators.aalen_johansen import AalenJohansen
from jaxsurv.estimators.cohort import Cohort, cohort
from jaxsurv.estimators.cox import CoxRegression, FineGray, cox_data
from jaxsurv.estimators.custom import EstimatingEquations, MaximumLikelihood
from jaxsurv.estimators.direct_regression import DirectRegression
from jaxsurv.estimators.doubly_robust import DoublyRobust
from jaxsurv.estimators.excess_hazard import EmExcess, PiecewiseExcess, excess_data
from jaxsurv.estimators.follow_up import follow_up
from jaxsurv.estimators.g_computation import GComputation
from jaxsurv.estimators.g_formula import GFormula, History, Model, Panel, Rule
from jaxsurv.estimators.ipw_cox import IpwCox
from jaxsurv.estimators.ipw_km import IpwKaplanMeier
from jaxsurv.estimators.lifetime import FlexibleSubdistribution, TimeVaryingFineGray, lifetime_data
from jaxsurv.estimators.mean_regression import MeanRegression, regression_data
from jaxsurv.estimators.net_pseudo import NetRegression, PseudoNetSurvival, pseudo_data
from jaxsurv.estimators.net_survival import (
    NetLogRank,
    NetSurvival,
    crude_mortality,
    expected_survival,
    net_data,
)
from jaxsurv.estimators.on_treated import EffectOnTreated
from jaxsurv.estimators.pooled_logistic import PooledLogistic
from jaxsurv.estimators.sensitivity import SensitivityBounds, sensitivity_data, weight_bounds
from jaxsurv.estimators.weighting import Weighting

__all__ = [
    "AalenJohansen",
    "Cohort",
    "CoxRegression",
    "DirectRegression",
    "DoublyRobust",
    "EffectOnTreated",
    "EmExcess",
    "EstimatingEquations",
    "FineGray",
    "FlexibleSubdistribution",
    "GComputation",
    "GFormula",
    "History",
    "IpwCox",
    "IpwKaplanMeier",
    "MaximumLikelihood",
    "MeanRegression",
    "Model",
    "NetLogRank",
    "NetRegression",
    "NetSurvival",
    "Panel",
    "PiecewiseExcess",
    "PooledLogistic",
    "PseudoNetSurvival",
    "Rule",
    "SensitivityBounds",
    "TimeVaryingFineGray",
    "Weighting",
    "cohort",
    "cox_data",
    "crude_mortality",
    "excess_data",
    "expected_survival",
    "follow_up",
    "lifetime_data",
    "net_data",
    "pseudo_data",
    "regression_data",
    "sensitivity_data",
    "weight_bounds",
]
