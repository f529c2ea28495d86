"""Kaplan-Meier, Nelson-Aalen and Aalen-Johansen estimates on the slots of a `RiskSets`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.arrays import divide, down_rows, matmul
from jaxsurv.core.meshes import on_any_mesh
from jaxsurv.core.promotion import promoting
from jaxsurv.core.recurrence import running_product, running_sum, shift
from jaxsurv.core.risk_sets import (
    Counts,
    RiskSets,
    SubdistributionRiskSet,
    at_slot,
    counts,
    event_sums,
    risk_sums,
)


@promoting
def hazard(sets: RiskSets, weight: Array) -> Array:
    """Events over those at risk in each slot, and 0 where no one is at risk.

    `weight` is [n], or [n, ...] for several curves at once; the result is [m] or [m, ...].

    Example:
        >>> sets = core.risk_sets(np.array([1.0, 2.0, 3.0, 4.0]), np.array([1, 0, 1, 1]))
        >>> np.asarray(core.hazard(sets, np.ones(4))[:3], float).round(3).tolist()
        [0.25, 0.5, 1.0]
    """
    at_risk, events = counts(sets, weight)
    return divide(events, at_risk)


def survival_from_hazards(hazards: Array, starts: Array | None = None) -> Array:
    """The running product of 1 - hazard, by segment."""
    if hazards.dtype == "float64":
        return running_product(1 - hazards, starts)
    # In single precision 1 - hazard drops most digits of a small hazard; its logarithm keeps them.
    small = jnp.where(jnp.abs(hazards) < 0.5, hazards, 0)
    gradual = jnp.exp(running_sum(jnp.log1p(-small), starts))
    return gradual * running_product(1 - (hazards - small), starts)


@on_any_mesh
@promoting
def kaplan_meier(sets: RiskSets, weight: Array) -> Array:
    """Survival just after each slot, S(t) = prod(1 - hazard), within strata.

    Example:
        >>> sets = core.risk_sets(np.array([1.0, 2.0, 3.0, 4.0]), np.array([1, 0, 1, 1]))
        >>> np.asarray(core.kaplan_meier(sets, np.ones(4))[:3], float).round(3).tolist()
        [0.75, 0.375, 0.0]
    """
    return survival_from_hazards(hazard(sets, weight), sets.starts)


@on_any_mesh
@promoting
def nelson_aalen(sets: RiskSets, weight: Array) -> Array:
    """The cumulative hazard just after each slot, within strata.

    Example:
        >>> sets = core.risk_sets(np.array([1.0, 2.0, 3.0, 4.0]), np.array([1, 0, 1, 1]))
        >>> np.asarray(core.nelson_aalen(sets, np.ones(4))[:3], float).round(3).tolist()
        [0.25, 0.75, 1.75]
    """
    return running_sum(hazard(sets, weight), sets.starts)


def inverse_effective_size(sets: RiskSets, weight: Array) -> Array:
    """1 / M in each slot, where M = (sum w)² / sum w² over the risk set (Xie and Liu 2005).

    With the weights taken as fixed, a slot's hazard h has variance h (1 - h) / M.
    """
    return divide(risk_sums(sets, weight**2), counts(sets, weight).at_risk ** 2)


def incidence_from_hazards(hazards: Array, starts: Array | None = None) -> Array:
    """Aalen-Johansen: cumulative incidences [m, ..., K] from the hazards [m, ..., K] of K causes."""
    before = just_before(survival_from_hazards(jnp.sum(hazards, axis=-1), starts), starts)
    return running_sum(before[..., None] * hazards, starts)


def cause_hazards(sets: RiskSets, weight: Array, causes: Array) -> Array:
    """The hazards [m, ..., K] of the causes that `causes` [n, K] marks, for `weight` [n, ...]."""
    at_risk, events = cause_counts(sets, causes, weight)
    return divide(events, at_risk[..., None])


def cause_counts(sets: RiskSets, causes: Array, weight: Array) -> Counts:
    """The numbers at risk [m, ...], and of events [m, ..., K] of each cause."""
    marks = causes.reshape(len(causes), *(1,) * (weight.ndim - 1), -1)
    return Counts(counts(sets, weight).at_risk, event_sums(sets, weight[..., None] * marks))


@on_any_mesh
@promoting
def aalen_johansen(sets: RiskSets, weight: Array, causes: Array) -> Array:
    """Each cause's cumulative incidence [m, ..., K] just after each slot.

    `sets` holds the events of all causes, and `causes` [n, K] marks which one each is.

    Example:
        >>> sets = core.risk_sets(np.array([1.0, 2.0, 3.0, 4.0]), np.array([1, 0, 1, 1]))
        >>> causes = np.array([[1, 0], [0, 0], [0, 1], [1, 0]])
        >>> np.asarray(core.aalen_johansen(sets, np.ones(4), causes)[-1], float).round(3).tolist()
        [0.625, 0.375]
    """
    return incidence_from_hazards(cause_hazards(sets, weight, causes), sets.starts)


def incidence_covariance(
    read: Callable[[Array], Array], hazards: Array, inverse_size: Array
) -> Array:
    """The covariance of the flattened `read(incidences)` of one group, with its weights fixed.

    A slot's `hazards` [m, K] are multinomial proportions among 1 / `inverse_size` [m] subjects, and
    slots are uncorrelated. One backward pass carries that to Conner's (2021, 4.3) double sums.
    """
    slope = jax.jacrev(lambda changed: read(incidence_from_hazards(changed)).ravel())(hazards)
    own = (slope * (hazards * inverse_size[:, None])).reshape(len(slope), -1)
    mean = jnp.sum(slope * hazards, axis=-1)
    return matmul(own, slope.reshape(len(slope), -1).T) - matmul(mean * inverse_size, mean.T)


@promoting
def subdistribution_sets(
    sets: RiskSets, weight: Array, of_interest: Array, member: Array | None = None
) -> RiskSets:
    """Risk sets in which rows with a competing event stay on, with the weights of Geskus (2011).

    Such a row counts ω(t) / ω(exit), where ω is the probability of having entered and not been censored.
    With `member` [S, n], ω is estimated apart in each of those groups.

    Example:
        >>> sets = core.risk_sets(np.array([1.0, 2.0, 3.0, 4.0]), np.array([1, 0, 1, 1]))
        >>> kept = core.subdistribution_sets(sets, np.ones(4), np.array([False, False, True, True]))
        >>> np.asarray(core.risk_sums(kept, np.ones(4))[:3], float).round(3).tolist()
        [4.0, 2.667, 1.667]
    """
    member = jnp.ones_like(weight)[None] if member is None else member
    return with_competing_at_risk(
        sets, of_interest, member, observed_mass(sets, (member * weight).T).T
    )


def observed_mass(sets: RiskSets, weight: Array) -> Array:
    """[m, ...] ω(t), up to a constant: the number at risk is proportional to ω(t) S(t-)."""
    survival = just_before(kaplan_meier(sets, weight), sets.starts)
    return divide(counts(sets, weight).at_risk, survival)


def with_competing_at_risk(
    sets: RiskSets, of_interest: Array, basis: Array, level: Array
) -> RiskSets:
    """The same sets for any ω = sum_j `basis[j, row] * level[j, slot]`."""
    of_interest = jnp.asarray(of_interest, bool)
    slot = jnp.where(sets.event & ~of_interest, sets.exit, len(sets.time))
    at_exit = jnp.sum(basis * at_slot(level.T, slot).T, axis=0)
    lingering = SubdistributionRiskSet(slot, divide(basis, at_exit), level)
    return sets._replace(event=sets.event & of_interest, lingering=lingering)


def just_before(survival: Array, starts: Array | None) -> Array:
    """Survival [m, ...] just before each slot, from that just after it."""
    before = shift(survival, 1)
    return before if starts is None else jnp.where(down_rows(starts, before), 1, before)
