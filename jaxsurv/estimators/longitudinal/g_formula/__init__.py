"""The parametric g-formula (Robins 1986; Conner 2021, chapter 3)."""

from jaxsurv.estimators.longitudinal.g_formula.estimator import GData, GFormula, Panel
from jaxsurv.estimators.longitudinal.g_formula.history import History, Rule
from jaxsurv.estimators.longitudinal.g_formula.models import KINDS, Model

__all__ = ["KINDS", "GData", "GFormula", "History", "Model", "Panel", "Rule"]
