"""The models that substantive-model-compatible imputation refits to each completed table.

Their designs are whitened, and may have columns of zeros. A ridge penalty worth about one row keeps
them finite, since a failed fit would end the whole chain.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.arrays import linear_predictor, with_intercept
from jaxsurv.core.cox import baseline_hazard, fit_cox
from jaxsurv.core.glm import fit_multinomial
from jaxsurv.core.risk_sets import RiskSets, at_slot, sum_while_at_risk

PRIOR = 0.5


def class_coefficients(design: Array, member: Array, weight: Array) -> tuple[Array, Array]:
    """The coefficients [G - 1, 1 + p] of a multinomial model of `member` [n, G], and if they converged."""
    size, classes = design.shape[1] + 1, member.shape[1]
    fit = fit_multinomial(
        jnp.concatenate([with_intercept(design), jnp.eye(size, dtype=design.dtype)]),
        jnp.pad(member, ((0, size), (0, 0)), constant_values=1 / classes),
        jnp.pad(weight, (0, size), constant_values=PRIOR * classes),
    )
    return fit.params, fit.converged


def hazard_coefficients(
    design: Array, sets: RiskSets, ends: Array, weight: Array, penalty: Array
) -> tuple[Array, Array, Array]:
    """A Cox model of each way in which follow-up `ends` [K, n], under a diagonal `penalty` [p].

    Returns:
        The coefficients [K, p], each row's baseline hazards [K, 2, n], those that it outlived and
        that of its own exit; and if all converged.
    """

    def one(event: Array) -> tuple[Array, Array, Array]:
        own = sets._replace(event=event)
        fit = fit_cox(design, own, weight, penalty=jnp.diag(penalty))
        steps = baseline_hazard(linear_predictor(design, fit.params), own, weight)
        last = event * at_slot(steps, own.exit)
        return fit.params, jnp.stack([sum_while_at_risk(own, steps) - last, last]), fit.converged

    coefficients, accrued, converged = jax.lax.map(one, ends)
    return coefficients, accrued, converged.all()
