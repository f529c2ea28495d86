"""What an estimator returns, and the ways in which it can fail."""

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.arrays import PyTree
from jaxsurv.core.promotion import promoting
from jaxsurv.core.solver import Solution


class Status(IntEnum):
    """Why there is no estimate."""

    OK = 0
    EMPTY_GROUP = 1
    NOT_CONVERGED = 2
    INACCURATE = 3
    INVALID = 4


class Estimate(NamedTuple):
    """An estimator's output.

    Attributes:
        value: the estimates; NaN unless `status` is 0.
        status: a `Status` code.
        fits: the `Solution` of each model that was fitted on the way, by name.
        details: by-products such as weights and curves. Compiled code drops those not asked for.
    """

    value: PyTree
    status: Array
    fits: dict[str, Solution]
    details: dict[str, PyTree]

    @property
    def converged(self) -> Array:
        """Whether `value` can be used."""
        return self.status == Status.OK


@promoting
def conclude(
    value: PyTree,
    fits: dict[str, Solution] | None = None,
    details: dict[str, PyTree] | None = None,
    failures: dict[Status, Array] | None = None,
) -> Estimate:
    """Build an `Estimate`. The first of `failures` that holds outranks a fit's failure.

    Example:
        >>> estimate = core.conclude(np.array([1.5]))
        >>> estimate.value.tolist(), core.Status(int(estimate.status)).name
        ([1.5], 'OK')
    """
    fits = fits or {}
    status = jnp.zeros((), "int32")
    for fit in fits.values():
        status = jnp.where(jnp.all(fit.converged), status, int(Status.NOT_CONVERGED))
    for code, failed in reversed((failures or {}).items()):
        status = jnp.where(failed, int(code), status)
    # A factor, unlike a selection, makes the derivatives NaN too.
    spoil = jnp.where(status == 0, 1.0, jnp.nan)
    return Estimate(jax.tree.map(lambda x: x * spoil, value), status, fits, details or {})
