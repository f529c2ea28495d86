"""The bootstrap of any estimator."""

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arrays import PyTree
from jaxsurv.core.promotion import promoting
from jaxsurv.core.protocols import Estimator
from jaxsurv.execution.batching import map_indices, start_indices
from jaxsurv.execution.jobs import Job
from jaxsurv.execution.remote import Scheduler
from jaxsurv.execution.retracing import is_constant
from jaxsurv.inference.outputs import as_weight, checked
from jaxsurv.inference.replicates import Replicates, reweighting_job
from jaxsurv.inference.resampling import Labels, Units, resample, sampling_units


def _batch(
    estimator: Estimator,
    bayesian: bool,
    data: PyTree,
    weight: Array,
    units: Units,
    seed: Array,
    indices: Array,
) -> tuple[PyTree, Array]:
    key = jax.random.key(seed, impl="threefry2x32")

    def replicate(index: Array) -> tuple[PyTree, Array]:
        drawn = resample(jax.random.fold_in(key, index), weight, units, bayesian=bayesian)
        return checked(estimator(data, drawn))

    return jax.vmap(replicate)(indices)


def _job(
    estimator: Estimator,
    bayesian: bool,
    data: PyTree,
    weight: Array,
    units: Units,
    seed: int,
    count: int,
) -> Job:
    rest = (units, np.uint32(seed))
    return reweighting_job(_batch, estimator, (bayesian,), data, weight, rest, count)


def start_bootstrap(
    estimator: Estimator,
    data: PyTree,
    weight: Array,
    replicates: int,
    bayesian: bool,
    batch_size: int | None,
) -> None:
    """Begin to compile `bootstrap` in the background, for `data` of which only shapes are needed."""
    if is_constant(estimator):
        units = Units(*[np.empty(len(weight), "int32")] * 3)
        start_indices(
            _job(estimator, bayesian, data, weight, units, 0, replicates), replicates, batch_size
        )


@promoting
def bootstrap(
    estimator: Estimator,
    data: PyTree,
    weight: ArrayLike,
    *,
    replicates: int = 1000,
    seed: int = 0,
    cluster: Labels | None = None,
    strata: Labels | None = None,
    bayesian: bool = False,
    batch_size: int | None = None,
    progress: bool | None = None,
    scheduler: Scheduler | None = None,
) -> Replicates:
    """Recompute `estimator(data, weight)` on bootstrap samples, in batches, on every device.

    A replicate's draws depend on the seed and its index alone. To bootstrap inside compiled code,
    `vmap` over `resample` instead.

    Args:
        estimator: see `jaxsurv.core.protocols`.
        data: its data, which is never copied or reordered.
        weight: [n] case weights. Rows of weight 0 are not part of the sample.
        replicates: how many samples to draw.
        seed: a whole number from 0 to 2³² - 1.
        cluster: [n] labels; whole clusters are drawn.
        strata: [n] labels; each stratum keeps its number of rows or clusters.
        bayesian: use Dirichlet weights in place of counts.
        batch_size: replicates at once on a device; by default chosen for the backend.
        progress: show a bar; by default only for long runs on a terminal.
        scheduler: run on a Dask cluster: a Client, a cluster, an address or a scheduler file.

    Example:
        >>> def mean(x, weight):
        ...     return (weight * x).sum() / weight.sum()
        >>> found = inference.bootstrap(mean, np.arange(100.0), np.ones(100), replicates=2000)
        >>> np.asarray(found.std_error, float).round(0).tolist()
        [3.0]
    """
    weight = as_weight(weight)
    units = sampling_units(weight, cluster, strata)
    values, status = map_indices(
        _job(estimator, bayesian, data, weight, units, seed, replicates),
        replicates,
        batch_size=batch_size,
        label="bootstrap",
        progress=progress,
        scheduler=scheduler,
    )
    return Replicates(values, status)
