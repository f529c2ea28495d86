"""The leave-one-out jackknife of any estimator."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arrays import EitherArray, PyTree
from jaxsurv.core.promotion import promoting
from jaxsurv.core.protocols import Estimator
from jaxsurv.execution.batching import map_indices
from jaxsurv.execution.remote import Scheduler
from jaxsurv.inference.outputs import as_weight, checked
from jaxsurv.inference.replicates import Replicates, reweighting_job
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
    estimator: Estimator, data: PyTree, weight: Array, unit: Array, chosen: Array, indices: Array
) -> tuple[PyTree, Array]:
    def without(code: Array) -> tuple[PyTree, Array]:
        return checked(estimator(data, jnp.where(unit == code, 0, weight)))

    return jax.vmap(without)(chosen[indices])


def leave_out(
    estimator: Estimator,
    data: PyTree,
    weight: ArrayLike,
    unit: EitherArray,
    chosen: np.ndarray,
    *,
    batch_size: int | None,
    progress: bool | None,
    scheduler: Scheduler | None,
) -> Replicates:
    """The estimates without the rows whose `unit` [n] is each of the `chosen` codes in turn."""
    weight = as_weight(weight)
    # At the length of the rows, any number of codes shares one compiled program.
    codes = np.resize(chosen, len(weight)).astype("int32")
    values, status = map_indices(
        reweighting_job(_batch, estimator, (), data, weight, (unit, codes), len(chosen)),
        len(chosen),
        batch_size=batch_size,
        label="jackknife",
        progress=progress,
        scheduler=scheduler,
    )
    return Replicates(values, status)


@promoting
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

    Example:
        >>> def mean(x, weight):
        ...     return (weight * x).sum() / weight.sum()
        >>> np.asarray(
        ...     inference.jackknife(mean, np.arange(100.0), np.ones(100)).std_error, float
        ... ).round(3).tolist()
        [2.901]
    """
    weight = as_weight(weight)
    units = sampling_units(weight, cluster)
    found = leave_out(
        estimator,
        data,
        weight,
        units.of_row,
        np.arange(int(units.size[0])),
        batch_size=batch_size,
        progress=progress,
        scheduler=scheduler,
    )
    return Jackknife(*found)
