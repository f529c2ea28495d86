"""Cox's partial likelihood and its fit, in time linear in the rows.

The likelihood is sum w δ η - sum c log(D) over *factors*. Under Breslow's rule a factor is a slot,
with the weight c of its events and the sum D of w exp(η) over its risk set. Under Efron's, each of
a slot's d event rows is a factor: all have the mean weight of those rows, and the l-th takes the
fraction l / d of their risk out of D. This is the weighting of R's survival. A row counts once in
d whatever its weight, and not at all at weight 0.

Nuisance models may take the "midpoint" rule, under which a slot is one factor and half of its events'
risk is taken out of D. It is about as accurate as Efron's, and a weight of 2 is then two rows.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core import loops
from jaxsurv.core.arrays import (
    as_float,
    check_shapes,
    divide,
    down_rows,
    linear_predictor,
    matmul,
    near_zero,
    weighted_mean,
)
from jaxsurv.core.implicit import at_stationary_point
from jaxsurv.core.linalg import weighted_gram
from jaxsurv.core.logarithm import rough_exp
from jaxsurv.core.meshes import on_any_mesh
from jaxsurv.core.promotion import promoting
from jaxsurv.core.recurrence import running_sum, shift
from jaxsurv.core.refit import Gradients, WarmStart
from jaxsurv.core.risk_sets import (
    RiskSets,
    at_slot,
    companions,
    event_sums,
    risk_sums,
    slot_sums,
    sum_while_at_risk,
)
from jaxsurv.core.solver import Solution, minimise

TIES = ("efron", "breslow")
_BANDS = 8


class Factors(NamedTuple):
    """The factors' weights c, and under Efron's rule their slots and fractions l / d."""

    mass: Array
    slot: Array | None
    fraction: Array | None


def factors(sets: RiskSets, weight: Array, ties: str) -> Factors:
    """The parts of the likelihood that do not depend on the linear predictor."""
    if ties == "midpoint":
        mass = event_sums(sets, weight)
        return Factors(mass, None, jnp.full_like(mass, 0.5))
    if ties not in TIES:
        raise ValueError(f"ties must be 'efron' or 'breslow', not {ties!r}")
    if ties == "breslow" or sets.event_rows is None:
        return Factors(event_sums(sets, weight), None, None)
    slot = at_slot(sets.exit, sets.event_rows, len(sets.time))
    own = at_slot(weight * sets.event, sets.event_rows)
    present = (own > 0).astype(weight.dtype)
    rank = running_sum(present, slot != shift(slot, -1)) - 1
    total, tied = at_slot(slot_sums(sets, slot, jnp.stack([own, present], axis=1)), slot).T
    return Factors(present * divide(total, tied), slot, present * divide(rank, tied))


def denominators(sets: RiskSets, terms: Factors, values: Array) -> Array:
    """The sum of `values` [n, ...] over each factor's risk set."""
    at_risk = risk_sums(sets, values)
    if terms.slot is None and terms.fraction is not None:
        return at_risk - down_rows(terms.fraction, at_risk) * event_sums(sets, values)
    if terms.slot is None or terms.fraction is None or sets.event_rows is None:
        return at_risk
    tied = slot_sums(
        sets,
        jnp.where(at_slot(sets.event, sets.event_rows, False), terms.slot, len(sets.time)),
        at_slot(values, sets.event_rows),
    )
    return at_slot(at_risk, terms.slot) - down_rows(terms.fraction, tied) * at_slot(
        tied, terms.slot
    )


def by_slot(sets: RiskSets, terms: Factors, values: Array) -> Array:
    """Add `values` for each factor into its slot."""
    return values if terms.slot is None else slot_sums(sets, terms.slot, values)


def exposure_to(sets: RiskSets, terms: Factors, values: Array) -> Array:
    """For each row, the sum of the factors' `values` times its share in their risk sets."""
    total = sum_while_at_risk(sets, by_slot(sets, terms, values))
    if terms.fraction is None:
        return total
    missed = by_slot(sets, terms, down_rows(terms.fraction, values) * values)
    return total - at_slot(missed, jnp.where(sets.event, sets.exit, len(sets.time)))


def relative_risk(predictor: Array, weight: Array) -> tuple[Array, Array]:
    """exp(η - top) and top, the greatest η of a row with weight, so that nothing overflows."""
    top = lax.stop_gradient(jnp.max(jnp.where(weight > 0, predictor, jnp.min(predictor))))
    return jnp.exp(jnp.minimum(predictor - top, 1)), top


def _occupied(terms: Factors, denominator: Array) -> Array:
    """A factor of no weight may have an empty risk set; it must not spoil the sums."""
    return jnp.where(terms.mass > 0, denominator, 1)


def log_likelihood(predictor: Array, sets: RiskSets, weight: Array, terms: Factors) -> Array:
    """`partial_log_likelihood` from its `factors`, for risks that one scale can hold."""
    risk, top = relative_risk(predictor, weight)
    denominator = _occupied(terms, denominators(sets, terms, weight * risk))
    observed = jnp.sum(weight * sets.event * (predictor - top))
    return observed - jnp.sum(terms.mass * jnp.log(denominator))


@on_any_mesh
@promoting
def partial_log_likelihood(
    predictor: Array, sets: RiskSets, weight: Array, *, ties: str = "efron"
) -> Array:
    """The log partial likelihood of any linear `predictor` [n], differentiable in it and `weight`.

    Example:
        >>> sets = core.risk_sets(np.array([1.0, 2.0, 3.0, 4.0]), np.array([1, 0, 1, 1]))
        >>> np.asarray(
        ...     np.exp(core.partial_log_likelihood(np.zeros(4), sets, np.ones(4))), float
        ... ).round(3).tolist()
        0.125
    """
    check_shapes(predictor=(predictor, 1), sets=(sets.exit, 1), weight=(weight, 1))
    predictor, weight = as_float(predictor), as_float(weight)
    terms, width = factors(sets, weight, ties), 0.45 * math.log(jnp.finfo(predictor.dtype).max)
    return loops.cond(
        jnp.ptp(predictor) < width,
        lambda x: log_likelihood(x[0], sets, x[1], x[2]),
        lambda x: _in_bands(x[0], sets, x[1], x[2], width),
        (predictor, weight, terms),
    )


def _in_bands(
    predictor: Array, sets: RiskSets, weight: Array, terms: Factors, width: float
) -> Array:
    """The log likelihood when risks lie so far apart that one scale cannot hold them all.

    Rows go in bands of that `width` by their predictor, each with a scale of its own.
    """
    fixed, left, tops, risks = lax.stop_gradient(predictor), weight > 0, [], []
    for band in range(_BANDS):
        tops.append(jnp.max(jnp.where(left, fixed, fixed.min())))
        inside = left & ((fixed > tops[-1] - width) | (band == _BANDS - 1))
        risks.append(inside * jnp.exp(jnp.where(inside, predictor - tops[-1], 0)))
        left &= ~inside
    top, sums = jnp.stack(tops), denominators(sets, terms, (weight * jnp.stack(risks)).T)
    sizes = jnp.where(sums > 0, top + jnp.log(lax.stop_gradient(sums)), -jnp.inf)
    scale = jnp.where(terms.mass > 0, sizes.max(axis=1), top[0])
    total = jnp.sum(sums * jnp.exp(jnp.where(sums > 0, top - scale[:, None], -jnp.inf)), axis=1)
    observed = jnp.sum(weight * sets.event * predictor) - jnp.sum(terms.mass * scale)
    return observed - jnp.sum(terms.mass * jnp.log(_occupied(terms, total)))


@on_any_mesh
@promoting
def baseline_hazard(
    predictor: Array, sets: RiskSets, weight: Array, *, ties: str = "efron"
) -> Array:
    """[m] the hazard in each slot for a predictor of 0: Breslow's estimate, or Efron's form of it.

    Example:
        >>> sets = core.risk_sets(np.array([1.0, 2.0, 3.0, 4.0]), np.array([1, 0, 1, 1]))
        >>> np.asarray(core.baseline_hazard(np.zeros(4), sets, np.ones(4))[:3], float).round(3).tolist()
        [0.25, 0.5, 1.0]
    """
    weight = as_float(weight)
    terms = factors(sets, weight, ties)
    risk, top = relative_risk(as_float(predictor), weight)
    denominator = _occupied(terms, denominators(sets, terms, weight * risk))
    return by_slot(sets, terms, terms.mass / denominator) * jnp.exp(-top)


class Moments(NamedTuple):
    """The risk sets at some coefficients.

    Attributes:
        risk: [n] exp(η - top).
        top: the shift of the predictor.
        denominator: each factor's sum of weight * risk; 1 for a factor of no weight.
        mean: [factors, p] the covariates' means over the risk sets, weighted by risk.
    """

    risk: Array
    top: Array
    denominator: Array
    mean: Array


def moments(
    design: Array, predictor: Array, sets: RiskSets, weight: Array, terms: Factors
) -> Moments:
    """The sums over risk sets that the information and the residuals are made of."""
    risk, top = relative_risk(predictor, weight)
    denominator = _occupied(terms, denominators(sets, terms, weight * risk))
    totals = denominators(sets, terms, (weight * risk)[:, None] * design)
    return Moments(risk, top, denominator, totals / denominator[:, None])


def information(
    design: Array, sets: RiskSets, weight: Array, terms: Factors, state: Moments, mass: Array
) -> tuple[Array, Array]:
    """The sum of `mass` times the covariates' variance in each factor's risk set, [p, p].

    Also returns each row's weighted expected number of events [n]. With the factors' own mass the
    matrix is the observed information; the second moments are summed by row, not by risk set, so
    nothing of size n p² is formed.
    """
    expected = weight * state.risk * exposure_to(sets, terms, mass / state.denominator)
    return weighted_gram(design, expected) - weighted_gram(state.mean, mass), expected


def score_residuals(
    design: Array, sets: RiskSets, weight: Array, terms: Factors, state: Moments, g: Array
) -> tuple[Array, Array]:
    """Schoenfeld's residuals, and each row's part of the score of the covariates times `g` [m].

    Both are [n, p] and not multiplied by weights. With g = 1 the second is the derivative of the
    score in the row's weight.
    """
    hazard = (g if terms.slot is None else at_slot(g, terms.slot)) * terms.mass / state.denominator
    mean = state.mean
    if terms.slot is not None:
        mean = divide(
            by_slot(sets, terms, terms.mass[:, None] * mean), event_sums(sets, weight)[:, None]
        )
    schoenfeld = sets.event[:, None] * (design - at_slot(mean, sets.exit))
    expected = design * exposure_to(sets, terms, hazard)[:, None]
    expected -= exposure_to(sets, terms, hazard[:, None] * state.mean)
    return schoenfeld, at_slot(g, sets.exit)[:, None] * schoenfeld - state.risk[:, None] * expected


# The design, the offset, the risk sets, the weights, and the factors for ties.
_Args = tuple[Array, Array | float, RiskSets, Array, Factors]


def _loss(coefficients: Array, args: _Args) -> Array:
    design, offset, sets, weight, terms = args
    return -log_likelihood(linear_predictor(design, coefficients) + offset, sets, weight, terms)


def _derivatives(coefficients: Array, args: _Args) -> tuple[Array, Array, Array]:
    design, offset, sets, weight, terms = args
    predictor = linear_predictor(design, coefficients) + offset
    state = moments(design, predictor, sets, weight, terms)
    hessian, expected = information(design, sets, weight, terms, state, terms.mass)
    observed = weight * sets.event
    loss = jnp.sum(terms.mass * jnp.log(state.denominator))
    loss -= jnp.sum(observed * (predictor - state.top))
    return loss, matmul(expected - observed, design), hessian


# For lanes of replicates: the design, the offset, the risk sets and the factors' slots; and the
# weights, the factors without their slots, and the penalty.
_Shared = tuple[Array, Array, RiskSets, Array | None]
_Own = tuple[Array, Factors, Array | None]


def _gradient(coefficients: Array, shared: _Shared, own: _Own) -> Array:
    (design, offset, sets, slot), (weight, terms, penalty) = shared, own
    terms = terms._replace(slot=slot)
    # Without the shift of `relative_risk` this may overflow, and Newton's method then takes over.
    risk = weight * rough_exp(matmul(design, coefficients) + offset[..., None])
    hazard = terms.mass / _occupied(terms, denominators(sets, terms, risk))
    residual = risk * exposure_to(sets, terms, hazard) - weight * sets.event[:, None]
    pull = 0 if penalty is None else jnp.sum(penalty * coefficients[:, None], axis=0)
    return matmul(design.T, residual) + pull


def _contrasts(shared: _Shared, own: _Own) -> tuple[Array, Array]:
    """Differences between rows that share a risk set: all that the likelihood can tell apart."""
    design, weight, other = shared[0], own[0], companions(shared[2])
    return design - at_slot(design, other), jnp.where(at_slot(weight, other) > 0, weight, 0)


@on_any_mesh
@promoting
def fit_cox(
    design: Array,
    sets: RiskSets,
    weight: Array,
    *,
    ties: str = "efron",
    offset: Array | float = 0.0,
    start: Array | WarmStart | None = None,
    penalty: Array | None = None,
    spare: Array | bool = False,
) -> Solution:
    """Maximise the partial likelihood of design @ params + offset.

    Args:
        design: [n, p], without an intercept.
        sets: the risk sets, with any strata and delayed entry.
        weight: [n] case weights.
        ties: "efron" or "breslow".
        offset: [n] a known part of the linear predictor.
        start: [p] the first guess; zeros by default.
        penalty: [p, p] a matrix P; params' P params / 2 is taken from the log likelihood.
        spare: [p] marks columns of zeros that only pad the design. Their coefficients stay at 0.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> time, event, group = (gbsg[x].to_numpy() for x in ("rfstime", "status", "hormon"))
        >>> np.asarray(
        ...     core.fit_cox(
        ...         1.0 * group[:, None], core.risk_sets(time, event), np.ones(686)
        ...     ).params,
        ...     float,
        ... ).round(3).tolist()
        [-0.364]
    """
    design = as_float(design)
    check_shapes(design=(design, 2), sets=(sets.exit, 1), weight=(weight, 1))
    design = near_zero(design)
    weight = jnp.asarray(weight, design.dtype)
    terms = factors(sets, weight, ties)
    args = (design, offset, sets, weight, terms)
    start = jnp.zeros_like(design[0]) if start is None else start
    shared = (design, jnp.asarray(offset), sets, terms.slot)
    gradients = Gradients(
        _gradient, _contrasts, shared, (weight, terms._replace(slot=None), penalty)
    )
    solve = partial(minimise, spare=spare, slopes=gradients)
    if penalty is None:
        return solve(_loss, start, args, derivatives=_derivatives)
    return solve(_penalised_loss, start, (args, penalty), derivatives=_penalised_derivatives)


def at_maximum(params: Array, design: Array, sets: RiskSets, weight: Array, ties: str) -> Array:
    """The `params` that `fit_cox` has found, as a differentiable function of the other arguments."""
    args = (design, 0.0, sets, weight, factors(sets, weight, ties))
    return at_stationary_point(
        jax.grad(_loss), lambda *at: _derivatives(*at)[2], lax.stop_gradient(params), args
    )


def _penalised_loss(coefficients: Array, args: tuple[_Args, Array]) -> Array:
    return _loss(coefficients, args[0]) + matmul(matmul(coefficients, args[1]), coefficients) / 2


def _penalised_derivatives(
    coefficients: Array, args: tuple[_Args, Array]
) -> tuple[Array, Array, Array]:
    loss, gradient, hessian = _derivatives(coefficients, args[0])
    pull = matmul(args[1], coefficients)
    return loss + matmul(pull, coefficients) / 2, gradient + pull, hessian + args[1]


def ridge(design: Array, weight: Array, strength: ArrayLike) -> Array:
    """A `penalty` of `strength` on the variance of the linear predictor."""
    centred = design - weighted_mean(design, weight)
    return jnp.asarray(strength) * weighted_gram(centred, weight / jnp.sum(weight))


def tiny_ridge(weight: Array) -> Array:
    """The strength of a penalty that moves no finite solution, but stops an infinite one far out."""
    return float(jnp.finfo(weight.dtype).eps) ** 0.6 * lax.stop_gradient(jnp.sum(weight))
