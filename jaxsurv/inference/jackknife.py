"""The leave-one-out jackknife of any estimator."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arrays import PyTree
from jaxsurv.core.protocols import Estimator, cost_of
from jaxsurv.execution.batching import map_indices
from jaxsurv.execution.jobs import Job
from jaxsurv.execution.remote import Scheduler
from jaxsurv.execution.retracing import guarded
from jaxsurv.inference.outputs import as_weight, checked
from jaxsurv.inference.replicates import Replicates
from jaxsurv.inference.resampling import Labels, sampling_units


class Jackknife(Replicates):
    """The estimates with each of g rows, or clusters, left out in turn."""

    @property
    def covariance(self) -> np.ndarray:
        """[k, k] (g - 1) / g times the sum of squares about the mean; NaN if any fit failed.

        The units whose removal breaks a fit are the influential ones, so a sum without them would
        understate the variance.
        """
        units = len(self.status)
        return super().covariance * (np.nan if self.failed else (units - 1) ** 2 / units)


def _batch(
    estimator: Estimator, data: PyTree, weight: Array, unit: Array, indices: Array
) -> tuple[PyTree, Array]:
    return jax.vmap(lambda i: checked(estimator(data, jnp.where(unit == i, 0, weight))))(indices)


def jackknife(
    estimator: Estimator,
    data: PyTree,
    weight: ArrayLike,
    *,
    cluster: Labels | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    scheduler: Scheduler | None = None,
) -> Jackknife:
    """Recompute `estimator(data, weight)` without each row of positive weight, or each cluster.

    The arguments are those of `bootstrap`. The work grows with the square of the number of rows.
    """
    weight = as_weight(weight)
    units = sampling_units(weight, cluster)
    rows = len(weight) * cost_of(estimator)
    values, status = map_indices(
        Job(_batch, (guarded(estimator),), (data, weight, units.of_row), rows),
        int(units.size[0]),
        batch_size=batch_size,
        label="jackknife",
        progress=progress,
        scheduler=scheduler,
    )
    return Jackknife(values, status)
