"""The small-sample correction by cluster for each kind of variance, and the warnings it leaves."""

import numpy as np

from jaxsurv.analysis.pipeline.options import Settings
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.protocols import Estimator, PyTree
from jaxsurv.data.sample import FEW_CLUSTERS, Sample
from jaxsurv.errors import counted, warn
from jaxsurv.inference.few_clusters import (
    LEAST_ROWS,
    MOST_REFITS,
    Correction,
    cluster_terms,
    refit_priority,
)
from jaxsurv.inference.jackknife import leave_out
from jaxsurv.inference.outputs import warm_started

# The fewest clusters with which corrected intervals are known to cover; see docs/validation.md.
_FEWEST_CORRECTED = 8
_MANY = 100


def corrects_clusters(sample: Sample, settings: Settings) -> bool:
    """Whether the correction applies. Rows that only `subject` joins count as one row does."""
    if not settings.small_sample or settings.cluster is None or sample.cluster is None:
        return False
    # Many clusters of a few rows each are more likely subjects, however their rows are split.
    return bool(sample.units < _MANY or np.bincount(sample.cluster).max() >= LEAST_ROWS)


def influence_correction(
    estimator: Estimator,
    data: PyTree,
    sample: Sample,
    settings: Settings,
    output: Estimate,
    influence: np.ndarray,
    leverage: np.ndarray | None,
) -> Correction | None:
    """From refits without the clusters that matter. None if the `leverage` [g] is enough."""
    assert sample.cluster is not None
    share = np.bincount(sample.cluster, sample.weight) / sample.weight.sum()
    priority = refit_priority(influence, share, np.bincount(sample.cluster))
    chosen = np.argsort(-priority, kind="stable")[: min(MOST_REFITS, np.count_nonzero(priority))]
    if not len(chosen) and leverage is not None:
        return None
    change = np.full(influence.shape, np.nan)
    if len(chosen):
        refits = leave_out(
            estimator,
            warm_started(data, output, many=False),
            sample.pad(sample.weight, 0),
            sample.pad(sample.cluster),
            chosen,
            batch_size=settings.batch_size,
            progress=settings.progress,
            scheduler=settings.scheduler,
        )
        change[:, chosen[refits.status == 0]] = (np.ravel(output.value) - refits.usable).T
        if refits.failed:
            warn(
                f"The analysis fails without {'any ' * (refits.failed > 1)}one of "
                f"{counted(sample.units if refits.failed == 1 else refits.failed, 'cluster')}"
                f"{_named(settings)}. An estimate that rests on one cluster may have an interval "
                "that is much too narrow. Merge rare categories, or simplify the model."
            )
    terms = cluster_terms(influence, change, share, 0 * share if leverage is None else leverage)
    return Correction(sample.units - 1, terms)


def jackknife_correction(left_out: np.ndarray) -> Correction:
    """Degrees of freedom for the jackknife variance of the estimates `left_out` [g, k]."""
    count = len(left_out)
    return Correction(count - 1, (left_out.mean(axis=0) - left_out).T * (1 - 1 / count) ** 0.5)


def bootstrap_correction(count: int, strata: np.ndarray | None, bayesian: bool) -> Correction:
    """What undoes the narrowness of a bootstrap of the mean of `count` clusters."""
    df = max(count - (1 if strata is None else len(np.unique(strata))), 1)
    return Correction(df, inflation=(count + bayesian) / df)


def warn_of_few_clusters(sample: Sample, settings: Settings) -> None:
    """Point out a number of clusters with which the chosen intervals are not known to cover."""
    if sample.cluster is None or not settings.replicates:
        return
    found = f"There are only {sample.units} clusters{_named(settings)}, so"
    if not corrects_clusters(sample, settings):
        if sample.units < FEW_CLUSTERS:
            warn(
                f"{found} without the small-sample correction the intervals may be much too narrow "
                "and the p-values too small."
            )
    elif sample.units < _FEWEST_CORRECTED:
        warn(f"{found} even the corrected intervals and p-values are rough.")


def _named(settings: Settings) -> str:
    # `infer` may have been given the clusters as an array, which has no name.
    return f" of {settings.cluster!r}" if isinstance(settings.cluster, str | int) else ""
