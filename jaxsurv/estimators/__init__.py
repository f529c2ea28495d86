"""The published methods, each a pure function `estimator(data, weight) -> Estimate`.

An estimator with options is a frozen dataclass, so equal options share compiled code.
"""

from typing import TYPE_CHECKING

from jaxsurv.exports import homes as _homes
from jaxsurv.exports import imported as _imported

# Each name is loaded when it is first used, so that an analysis loads its own family alone.
if TYPE_CHECKING:
    from jaxsurv.estimators.contrasts.aalen_johansen import AalenJohansen
    from jaxsurv.estimators.contrasts.cause_specific import CauseSpecific, DoublyRobustIncidence
    from jaxsurv.estimators.contrasts.cross_fitting import augmented_mean, cross_fit
    from jaxsurv.estimators.contrasts.direct_regression import DirectRegression
    from jaxsurv.estimators.contrasts.doubly_robust import DoublyRobust
    from jaxsurv.estimators.contrasts.g_computation import GComputation
    from jaxsurv.estimators.contrasts.hazard_ratio import HazardRatio
    from jaxsurv.estimators.contrasts.ipw_cox import IpwCox
    from jaxsurv.estimators.contrasts.ipw_km import IpwKaplanMeier
    from jaxsurv.estimators.contrasts.own_curves import Nuisances
    from jaxsurv.estimators.contrasts.pooled_logistic import PooledLogistic
    from jaxsurv.estimators.contrasts.rank_tests import GrayTest, LogRank
    from jaxsurv.estimators.contrasts.sensitivity import (
        SensitivityBounds,
        sensitivity_data,
        weight_bounds,
    )
    from jaxsurv.estimators.longitudinal.g_formula import GFormula, History, Model, Panel, Rule
    from jaxsurv.estimators.longitudinal.marginal_structural import MarginalStructural
    from jaxsurv.estimators.longitudinal.on_treated import EffectOnTreated
    from jaxsurv.estimators.nuisance.cohort import Cohort, cohort
    from jaxsurv.estimators.nuisance.follow_up import follow_up
    from jaxsurv.estimators.nuisance.learners import Learner, Penalised, network
    from jaxsurv.estimators.nuisance.weighting import Weighting
    from jaxsurv.estimators.population.excess_hazard import EmExcess, PiecewiseExcess, excess_data
    from jaxsurv.estimators.population.net_pseudo import (
        NetRegression,
        PseudoNetSurvival,
        pseudo_data,
    )
    from jaxsurv.estimators.population.net_survival import (
        NetLogRank,
        NetSurvival,
        crude_mortality,
        expected_survival,
        net_data,
    )
    from jaxsurv.estimators.regression.cox import CoxRegression, FineGray, cox_data
    from jaxsurv.estimators.regression.custom import EstimatingEquations, MaximumLikelihood
    from jaxsurv.estimators.regression.lifetime import (
        FlexibleSubdistribution,
        TimeVaryingFineGray,
        lifetime_data,
    )
    from jaxsurv.estimators.regression.mean_regression import MeanRegression, regression_data
    from jaxsurv.estimators.regression.performance import (
        BrierScore,
        Concordance,
        Predictions,
        ranking,
    )

__all__ = [
    "AalenJohansen",
    "BrierScore",
    "CauseSpecific",
    "Cohort",
    "Concordance",
    "CoxRegression",
    "DirectRegression",
    "DoublyRobust",
    "DoublyRobustIncidence",
    "EffectOnTreated",
    "EmExcess",
    "EstimatingEquations",
    "FineGray",
    "FlexibleSubdistribution",
    "GComputation",
    "GFormula",
    "GrayTest",
    "HazardRatio",
    "History",
    "IpwCox",
    "IpwKaplanMeier",
    "Learner",
    "LogRank",
    "MarginalStructural",
    "MaximumLikelihood",
    "MeanRegression",
    "Model",
    "NetLogRank",
    "NetRegression",
    "NetSurvival",
    "Nuisances",
    "Panel",
    "Penalised",
    "PiecewiseExcess",
    "PooledLogistic",
    "Predictions",
    "PseudoNetSurvival",
    "Rule",
    "SensitivityBounds",
    "TimeVaryingFineGray",
    "Weighting",
    "augmented_mean",
    "cohort",
    "cox_data",
    "cross_fit",
    "crude_mortality",
    "excess_data",
    "expected_survival",
    "follow_up",
    "lifetime_data",
    "net_data",
    "network",
    "pseudo_data",
    "ranking",
    "regression_data",
    "sensitivity_data",
    "weight_bounds",
]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(_imported(_homes(f"{__name__}.__init__")[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
