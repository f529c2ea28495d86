"""Estimates from many reweightings of one data set."""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsurv.core.arrays import PyTree
from jaxsurv.core.protocols import Estimator, cost_of
from jaxsurv.execution.jobs import Job
from jaxsurv.execution.retracing import guarded

# From this many replicates, or rows times replicates, the code is compiled for speed.
_MANY, _LONG_WORK = 1000, 2**23


class Replicates(NamedTuple):
    """B replicates of an estimator.

    Attributes:
        values: the estimator's pytree of estimates, with a leading axis of length B. A failed
            replicate is all NaN.
        status: [B] 0 for success, the estimator's own code, or -1 for a non-finite estimate.
    """

    values: PyTree
    status: np.ndarray

    @property
    def failed(self) -> int:
        """How many replicates gave no estimate."""
        return int(np.count_nonzero(self.status))

    @property
    def usable(self) -> np.ndarray:
        """[B - failed, k] the flattened estimates of the replicates that succeeded."""
        leaves = [leaf.reshape(len(self.status), -1) for leaf in jax.tree.leaves(self.values)]
        return np.concatenate(leaves, axis=1)[self.status == 0].astype(float)

    @property
    def covariance(self) -> np.ndarray:
        """[k, k] the sample covariance of the replicates that succeeded."""
        return np.atleast_2d(np.cov(self.usable, rowvar=False))

    @property
    def std_error(self) -> np.ndarray:
        """[k] the square roots of the variances."""
        return np.sqrt(np.diag(self.covariance))


def reweighting_job(
    batch: Callable[..., PyTree],
    estimator: Estimator,
    static: tuple[Hashable, ...],
    data: PyTree,
    weight: Array,
    rest: tuple[PyTree, ...],
    count: int,
) -> Job:
    """The work `batch(estimator, *static, data, weight, *rest, indices)` for `count` replicates."""
    rows = len(weight) * cost_of(estimator)
    numbers = sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(data))
    return Job(
        batch,
        (guarded(estimator), *static),
        (data, weight, *rest),
        rows,
        long_run=count >= _MANY or rows * count >= _LONG_WORK,
        shared_bytes=numbers * weight.dtype.itemsize,
    )
