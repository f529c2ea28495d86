"""How much life does a treatment or exposure give or take? Survival analysis on JAX.

The functions here take a DataFrame and return a `Result`. For arrays, `jit`, `vmap` and `grad`,
see `jaxsurv.core`, `jaxsurv.estimators` and `jaxsurv.inference`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxsurv.errors import FitError, InputError, JaxsurvError, JaxsurvWarning
from jaxsurv.version import __version__ as __version__

if TYPE_CHECKING:
    from jaxsurv.analysis.contrasts.competing import cumulative_incidence as cumulative_incidence
    from jaxsurv.analysis.contrasts.competing import lifetime_risk as lifetime_risk
    from jaxsurv.analysis.contrasts.competing import rmtl as rmtl
    from jaxsurv.analysis.contrasts.dose_response import dose_response as dose_response
    from jaxsurv.analysis.contrasts.sensitivity import rmst_sensitivity as rmst_sensitivity
    from jaxsurv.analysis.contrasts.sensitivity import rmtl_sensitivity as rmtl_sensitivity
    from jaxsurv.analysis.contrasts.survival import rmst as rmst
    from jaxsurv.analysis.contrasts.survival import survival_curves as survival_curves
    from jaxsurv.analysis.longitudinal.g_formula import g_formula as g_formula
    from jaxsurv.analysis.longitudinal.on_treated import effect_on_treated as effect_on_treated
    from jaxsurv.analysis.longitudinal.person_periods import person_periods as person_periods
    from jaxsurv.analysis.pipeline.custom import infer as infer
    from jaxsurv.analysis.pipeline.pooling import pool as pool
    from jaxsurv.analysis.population.net_models import excess_hazard as excess_hazard
    from jaxsurv.analysis.population.net_models import net_logrank as net_logrank
    from jaxsurv.analysis.population.net_models import (
        net_survival_regression as net_survival_regression,
    )
    from jaxsurv.analysis.population.net_survival import crude_mortality as crude_mortality
    from jaxsurv.analysis.population.net_survival import net_survival as net_survival
    from jaxsurv.analysis.population.relative_hazard import compare_models as compare_models
    from jaxsurv.analysis.population.relative_hazard import relative_hazard as relative_hazard
    from jaxsurv.analysis.population.relative_survival import relative_survival as relative_survival
    from jaxsurv.analysis.population.selection import selection_sensitivity as selection_sensitivity
    from jaxsurv.analysis.regression.cox import cox as cox
    from jaxsurv.analysis.regression.cox import fine_gray as fine_gray
    from jaxsurv.analysis.regression.lifetime import (
        lifetime_risk_regression as lifetime_risk_regression,
    )
    from jaxsurv.analysis.regression.lin_psaty_kronmal import lin_psaty_kronmal as lin_psaty_kronmal
    from jaxsurv.analysis.regression.mean_regression import pseudo_values as pseudo_values
    from jaxsurv.analysis.regression.mean_regression import rmst_regression as rmst_regression
    from jaxsurv.analysis.regression.mean_regression import rmtl_regression as rmtl_regression
    from jaxsurv.core.life_table import LifeTable as LifeTable
    from jaxsurv.data.datasets import load_dataset as load_dataset
    from jaxsurv.data.life_tables.comorbidity import adjust_life_table as adjust_life_table
    from jaxsurv.data.life_tables.tables import life_table as life_table
    from jaxsurv.data.reading.files import read_table as read_table
    from jaxsurv.data.subjects.histories import histories as histories
    from jaxsurv.results.loading import load_result as load_result
    from jaxsurv.results.result import Result as Result

# JAX and pandas take seconds to import, so each name is loaded when it is first used.
_HOMES = {
    "Result": "results.result",
    "infer": "analysis.pipeline.custom",
    "lin_psaty_kronmal": "analysis.regression.lin_psaty_kronmal",
    "rmst_sensitivity": "analysis.contrasts.sensitivity",
    "cumulative_incidence": "analysis.contrasts.competing",
    "rmtl": "analysis.contrasts.competing",
    "lifetime_risk": "analysis.contrasts.competing",
    "lifetime_risk_regression": "analysis.regression.lifetime",
    "fine_gray": "analysis.regression.cox",
    "rmtl_regression": "analysis.regression.mean_regression",
    "rmtl_sensitivity": "analysis.contrasts.sensitivity",
    "net_survival": "analysis.population.net_survival",
    "crude_mortality": "analysis.population.net_survival",
    "net_logrank": "analysis.population.net_models",
    "excess_hazard": "analysis.population.net_models",
    "net_survival_regression": "analysis.population.net_models",
    "life_table": "data.life_tables.tables",
    "LifeTable": "core.life_table",
    "relative_hazard": "analysis.population.relative_hazard",
    "compare_models": "analysis.population.relative_hazard",
    "relative_survival": "analysis.population.relative_survival",
    "selection_sensitivity": "analysis.population.selection",
    "dose_response": "analysis.contrasts.dose_response",
    "adjust_life_table": "data.life_tables.comorbidity",
    "g_formula": "analysis.longitudinal.g_formula",
    "person_periods": "analysis.longitudinal.person_periods",
    "pool": "analysis.pipeline.pooling",
    "effect_on_treated": "analysis.longitudinal.on_treated",
    "histories": "data.subjects.histories",
    "read_table": "data.reading.files",
    "load_result": "results.loading",
    "load_dataset": "data.datasets",
    "cox": "analysis.regression.cox",
    "pseudo_values": "analysis.regression.mean_regression",
    "rmst_regression": "analysis.regression.mean_regression",
    "rmst": "analysis.contrasts.survival",
    "survival_curves": "analysis.contrasts.survival",
}
_SUBPACKAGES = ("core", "estimators", "inference", "simulation")

__all__ = ["FitError", "InputError", "JaxsurvError", "JaxsurvWarning"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"jaxsurv.{name}")
    if name in _HOMES:
        return getattr(import_module(f"jaxsurv.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxsurv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBPACKAGES, "__version__"])
