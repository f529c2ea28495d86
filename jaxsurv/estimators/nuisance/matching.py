"""Propensity-score matching as a smooth function of the case weights.

Matching itself jumps, and neither its derivative nor its plain bootstrap gives a valid variance (Abadie
and Imbens 2008). So the matches are found once, and other case weights move the matching weights as
matching afresh would on average:

- they follow the inverse probability weights of the refitted propensity model; and
- they are calibrated, so that each group keeps the target's distribution of the propensity score.

Under the original weights both steps change nothing. The first allows for the estimation of the score
(Abadie and Imbens 2016), and the second for the balance that matching has brought.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.arrays import PyTree, divide, matmul, weighted_mean
from jaxsurv.core.solver import Solution
from jaxsurv.estimators.nuisance.entropy import Calibration, entropy_tilt


class Matches(NamedTuple):
    """The outcome of matching n rows in G groups.

    Attributes:
        weight: [n] how often each row is used, as itself or as a match.
        target: [n] how much it counts in the matched population.
        inverse: [n] its inverse probability weight under the model that was matched on.
        basis: [n, k] smooth functions of the propensity score. A column of zeros is padding.
        imbalance: [G, k] each matched group's mean of those, less the population's.
    """

    weight: Array
    target: Array
    inverse: Array
    basis: Array
    imbalance: Array


def matching_weights(
    matches: Matches, member: Array, weight: Array, inverse: Array, start: PyTree
) -> tuple[Array, Array, Solution]:
    """The weights [n] and their leverages [n] under `weight`, whose model gives the weights `inverse`."""
    used, target = matches.weight * divide(inverse, matches.inverse), weight * matches.target
    moments, spare = (
        matches.basis - weighted_mean(matches.basis, target),
        ~matches.basis.any(axis=0),
    )

    def of_group(own: tuple[Array, Array, Array | None]) -> Calibration:
        return entropy_tilt(moments - own[1], weight * used * own[0], own[2], spare=spare)

    found = jax.lax.map(of_group, (member.T, matches.imbalance, start))
    scale = divide(jnp.sum(target), matmul(weight * used, member))
    factor = jnp.sum(member * scale * found.factor.T, axis=1)
    return used * factor, jnp.sum(found.leverage, axis=0), found.fit
