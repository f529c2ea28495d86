"""Weights that carry a sample to another population (Signorovitch et al. 2010; Dahabreh et al. 2020).

The odds of being in that population are log-linear in some columns, with the coefficients under which
the weighted sample has its means.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.protocols import External
from jaxsurv.estimators.nuisance.entropy import entropy_tilt


class Transport(NamedTuple):
    """Some `columns` [n, q] of the sample, and their `means` [q] in the target population."""

    columns: Array
    means: External


def transport_weights(target: Transport | None, weight: Array) -> Array:
    """[n] factors of mean 1 under `weight`; NaN if no positive weights can give the means."""
    if target is None:
        return jnp.ones_like(weight)
    found = entropy_tilt(target.columns - target.means.value, weight)
    return found.factor * jnp.where(found.fit.converged, 1, jnp.nan)
