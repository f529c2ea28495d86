"""The public names. `jaxsurv` reads this list, and imports each name when it is first used."""

from jaxsurv.analysis.contrasts.baseline import baseline_table
from jaxsurv.analysis.contrasts.competing import cumulative_incidence, lifetime_risk, rmtl
from jaxsurv.analysis.contrasts.dose_response import dose_response
from jaxsurv.analysis.contrasts.e_values import e_value
from jaxsurv.analysis.contrasts.hazards import gray_test, hazard_ratio, logrank
from jaxsurv.analysis.contrasts.methods import Adjustment
from jaxsurv.analysis.contrasts.modification import effect_modification
from jaxsurv.analysis.contrasts.outcomes import outcome_table
from jaxsurv.analysis.contrasts.quantiles import incidence_quantiles, survival_quantiles
from jaxsurv.analysis.contrasts.robustness import robustness
from jaxsurv.analysis.contrasts.sensitivity import rmst_sensitivity, rmtl_sensitivity
from jaxsurv.analysis.contrasts.states import time_in_state
from jaxsurv.analysis.contrasts.survival import rmst, survival_curves
from jaxsurv.analysis.longitudinal.g_formula import g_formula
from jaxsurv.analysis.longitudinal.marginal_structural import marginal_structural
from jaxsurv.analysis.longitudinal.on_treated import effect_on_treated
from jaxsurv.analysis.longitudinal.person_periods import person_periods
from jaxsurv.analysis.pipeline.custom import infer
from jaxsurv.analysis.pipeline.deriving import derive
from jaxsurv.analysis.pipeline.pooling import pool
from jaxsurv.analysis.pipeline.preparing import Prepared, prepare
from jaxsurv.analysis.population.excess_hazard import excess_hazard
from jaxsurv.analysis.population.life_lost import life_lost, mortality_ratio
from jaxsurv.analysis.population.net_models import (
    net_logrank,
    net_survival_regression,
)
from jaxsurv.analysis.population.net_survival import crude_mortality, net_survival
from jaxsurv.analysis.population.relative_hazard import compare_models, relative_hazard
from jaxsurv.analysis.population.relative_survival import relative_survival
from jaxsurv.analysis.population.selection import selection_sensitivity
from jaxsurv.analysis.regression.cox import cox, fine_gray
from jaxsurv.analysis.regression.flexible import flexible_parametric
from jaxsurv.analysis.regression.lifetime import lifetime_risk_regression
from jaxsurv.analysis.regression.lin_psaty_kronmal import lin_psaty_kronmal
from jaxsurv.analysis.regression.mean_regression import (
    pseudo_values,
    rmst_regression,
    rmtl_regression,
)
from jaxsurv.analysis.regression.performance import brier_score, concordance
from jaxsurv.core.life_table import LifeTable
from jaxsurv.data.datasets import load_dataset
from jaxsurv.data.life_tables.comorbidity import adjust_life_table
from jaxsurv.data.life_tables.tables import life_table
from jaxsurv.data.reading.files import read_table
from jaxsurv.data.subjects.histories import histories
from jaxsurv.results.loading import load_result
from jaxsurv.results.paper import save
from jaxsurv.results.result import Result
from jaxsurv.results.together import plot_together
