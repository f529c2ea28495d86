"""The independent units of an analysis with many small strata, such as matched pairs.

Each row's influence on a stratified comparison depends on the other rows of its stratum. In a large
stratum that does not matter, but in a pair the variance by row is half of what it should be.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from jaxsurv.analysis.pipeline.groups import Groups
from jaxsurv.analysis.pipeline.rows import CheckedRows
from jaxsurv.data.events import as_list
from jaxsurv.errors import InputError, warn

Rows = TypeVar("Rows", bound=CheckedRows)

# A stratum is small if it has no more subjects than this, or than there are strata.
_SMALL = 10
_FEWEST_SETS, _LEAST_SHARE = 8, 0.1


def small_strata_as_clusters(rows: Rows, strata: Groups) -> Rows:
    """The rows with each small stratum inside one cluster, if there are enough of those to matter."""
    sample, settings = rows.sample, rows.settings
    if len(strata) < _FEWEST_SETS or settings.variance == "classic":
        return rows
    unit = np.arange(len(sample)) if sample.cluster is None else sample.cluster
    counted = strata.codes
    if settings.cluster is None and sample.cluster is not None:  # a subject's rows count once
        counted = pd.unique(unit.astype("int64") * len(strata) + counted) % len(strata)
    small = np.bincount(counted) <= max(_SMALL, len(strata))
    inside = small[strata.codes]
    if small.sum() < _FEWEST_SETS or inside.mean() < _LEAST_SHARE:
        return rows
    size = sample.units + len(strata)
    links = (np.ones(inside.sum()), (unit[inside], sample.units + strata.codes[inside]))
    joined = sparse.csgraph.connected_components(sparse.coo_array(links, (size, size)))[1][unit]
    distinct, cluster = np.unique(joined, return_inverse=True)
    if len(distinct) == sample.units:
        return rows
    if settings.survey_strata is not None:
        raise InputError(
            f"The small strata of {strata.levels.name!r} cut across the sampling units of "
            "`survey_strata`. Give a `cluster` that holds each of them whole."
        )
    if len(distinct) < _FEWEST_SETS:
        warn(
            f"The small strata of {strata.levels.name!r} cut across the clusters, so the intervals may "
            "be too narrow. Give a `cluster` that holds each stratum whole."
        )
        return rows
    name = settings.cluster or as_list(strata.levels.name)[0]
    return replace(
        rows, sample=replace(sample, cluster=cluster), settings=replace(settings, cluster=name)
    )
