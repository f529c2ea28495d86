"""How much life does a treatment or exposure give or take? Survival analysis on JAX.

The functions here take a DataFrame and return a `Result`. For arrays, `jit`, `vmap` and `grad`,
see `jaxsurv.core`, `jaxsurv.estimators` and `jaxsurv.inference`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxsurv.errors import FitError, InputError, JaxsurvError, JaxsurvWarning
from jaxsurv.version import __version__ as __version__

if TYPE_CHECKING:
    from jaxsurv.analysis.competing import cumulative_incidence as cumulative_incidence
    from jaxsurv.analysis.competing import lifetime_risk as lifetime_risk
    from jaxsurv.analysis.competing import rmtl as rmtl
    from jaxsurv.analysis.cox import cox as cox
    from jaxsurv.analysis.cox import fine_gray as fine_gray
    from jaxsurv.analysis.custom import infer as infer
    from jaxsurv.analysis.dose_response import dose_response as dose_response
    from jaxsurv.analysis.g_formula import g_formula as g_formula
    from jaxsurv.analysis.lifetime import lifetime_risk_regression as lifetime_risk_regression
    from jaxsurv.analysis.lin_psaty_kronmal import lin_psaty_kronmal as lin_psaty_kronmal
    from jaxsurv.analysis.mean_regression import pseudo_values as pseudo_values
    from jaxsurv.analysis.mean_regression import rmst_regression as rmst_regression
    from jaxsurv.analysis.mean_regression import rmtl_regression as rmtl_regression
    from jaxsurv.analysis.net_models import excess_hazard as excess_hazard
    from jaxsurv.analysis.net_models import net_logrank as net_logrank
    from jaxsurv.analysis.net_models import net_survival_regression as net_survival_regression
    from jaxsurv.analysis.net_survival import crude_mortality as crude_mortality
    from jaxsurv.analysis.net_survival import net_survival as net_survival
    from jaxsurv.analysis.on_treated import effect_on_treated as effect_on_treated
    from jaxsurv.analysis.person_periods import person_periods as person_periods
    from jaxsurv.analysis.pooling import pool as pool
    from jaxsurv.analysis.relative_hazard import compare_models as compare_models
    from jaxsurv.analysis.relative_hazard import relative_hazard as relative_hazard
    from jaxsurv.analysis.relative_survival import relative_survival as relative_survival
    from jaxsurv.analysis.selection import selection_sensitivity as selection_sensitivity
    from jaxsurv.analysis.sensitivity import rmst_sensitivity as rmst_sensitivity
    from jaxsurv.analysis.sensitivity import rmtl_sensitivity as rmtl_sensitivity
    from jaxsurv.analysis.survival import rmst as rmst
    from jaxsurv.analysis.survival import survival_curves as survival_curves
    from jaxsurv.core.life_table import LifeTable as LifeTable
    from jaxsurv.data.comorbidity import adjust_life_table as adjust_life_table
    from jaxsurv.data.datasets import load_dataset as load_dataset
    from jaxsurv.data.files import read_table as read_table
    from jaxsurv.data.histories import histories as histories
    from jaxsurv.data.life_tables import life_table as life_table
    from jaxsurv.results.export import load_result as load_result
    from jaxsurv.results.result import Result as Result

# JAX and pandas take seconds to import, so each name is loaded when it is first used.
_HOMES = {
    "Result": "results.result",
    "infer": "analysis.custom",
    "lin_psaty_kronmal": "analysis.lin_psaty_kronmal",
    "rmst_sensitivity": "analysis.sensitivity",
    "cumulative_incidence": "analysis.competing",
    "rmtl": "analysis.competing",
    "lifetime_risk": "analysis.competing",
    "lifetime_risk_regression": "analysis.lifetime",
    "fine_gray": "analysis.cox",
    "rmtl_regression": "analysis.mean_regression",
    "rmtl_sensitivity": "analysis.sensitivity",
    "net_survival": "analysis.net_survival",
    "crude_mortality": "analysis.net_survival",
    "net_logrank": "analysis.net_models",
    "excess_hazard": "analysis.net_models",
    "net_survival_regression": "analysis.net_models",
    "life_table": "data.life_tables",
    "LifeTable": "core.life_table",
    "relative_hazard": "analysis.relative_hazard",
    "compare_models": "analysis.relative_hazard",
    "relative_survival": "analysis.relative_survival",
    "selection_sensitivity": "analysis.selection",
    "dose_response": "analysis.dose_response",
    "adjust_life_table": "data.comorbidity",
    "g_formula": "analysis.g_formula",
    "person_periods": "analysis.person_periods",
    "pool": "analysis.pooling",
    "effect_on_treated": "analysis.on_treated",
    "histories": "data.histories",
    "read_table": "data.files",
    "load_result": "results.export",
    "load_dataset": "data.datasets",
    "cox": "analysis.cox",
    "pseudo_values": "analysis.mean_regression",
    "rmst_regression": "analysis.mean_regression",
    "rmst": "analysis.survival",
    "survival_curves": "analysis.survival",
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
