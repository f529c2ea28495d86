"""Kaplan-Meier and Nelson-Aalen estimates on the slots of a `RiskSets`."""

from jax import Array

from jaxsurv.core.arrays import divide
from jaxsurv.core.recurrence import running_product, running_sum
from jaxsurv.core.risk_sets import RiskSets, counts, risk_sums


def hazard(sets: RiskSets, weight: Array) -> Array:
    """Events over those at risk in each slot, and 0 where no one is at risk.

    `weight` is [n], or [n, ...] for several curves at once; the result is [m] or [m, ...].
    """
    at_risk, events = counts(sets, weight)
    return divide(events, at_risk)


def kaplan_meier(sets: RiskSets, weight: Array) -> Array:
    """Survival just after each slot, S(t) = prod(1 - hazard), within strata."""
    return running_product(1 - hazard(sets, weight), sets.starts)


def nelson_aalen(sets: RiskSets, weight: Array) -> Array:
    """The cumulative hazard just after each slot, within strata."""
    return running_sum(hazard(sets, weight), sets.starts)


def inverse_effective_size(sets: RiskSets, weight: Array) -> Array:
    """1 / M in each slot, where M = (sum w)² / sum w² over the risk set (Xie and Liu 2005).

    With the weights taken as fixed, a slot's hazard h has variance h (1 - h) / M.
    """
    return divide(risk_sums(sets, weight**2), counts(sets, weight).at_risk ** 2)
