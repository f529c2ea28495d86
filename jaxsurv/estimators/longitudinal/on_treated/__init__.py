"""The effect of a time-dependent treatment on the treated (Gong and Schaubel 2017)."""

from jaxsurv.estimators.longitudinal.on_treated.estimator import EffectOnTreated
from jaxsurv.estimators.longitudinal.on_treated.layout import (
    Spells,
    Subjects,
    WaitingList,
    cross_sections,
    waiting_list,
)

__all__ = ["EffectOnTreated", "Spells", "Subjects", "WaitingList", "cross_sections", "waiting_list"]
