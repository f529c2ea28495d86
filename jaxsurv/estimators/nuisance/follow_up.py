"""Each row's own follow-up, for the methods that make censored outcomes regressable."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arrays import floating, namespace
from jaxsurv.core.meshes import on_any_mesh
from jaxsurv.core.padding import TIGHT, Padding
from jaxsurv.core.promotion import promoting
from jaxsurv.core.risk_sets import RiskSets, risk_sets


class FollowUp(NamedTuple):
    """n rows. Build it with `follow_up`.

    Attributes:
        time: [n] exit times.
        event: [n] 0 for censoring, 1 for the event of interest, 2 for any competing event.
        entry: [n] entry times, or None.
        events: risk sets of all events, within the censoring strata.
        censorings: risk sets of the censorings, within those strata.
        censoring_covariates: [n, q] for a Cox model of censoring, or None for Kaplan-Meier.
        unit: the weight of one observation, for pseudo-values.
        strata: [S] the codes of the censoring strata, or None if their number is not known.
        closed: [n] the censored rows that the Cox model leaves to Kaplan-Meier, or None.
        terms: [K] 0 to K - 1, the powers that `CensoringModel.weighted` keeps.
        padding: how the arrays are padded.
    """

    time: Array
    event: Array
    entry: Array | None
    events: RiskSets
    censorings: RiskSets
    censoring_covariates: Array | None
    unit: Array
    strata: Array | None = None
    closed: Array | None = None
    terms: Array | None = None
    padding: Padding = TIGHT


@on_any_mesh
@promoting
def follow_up(
    time: ArrayLike,
    event: ArrayLike,
    *,
    entry: ArrayLike | None = None,
    censoring_strata: ArrayLike | None = None,
    censoring_covariates: ArrayLike | None = None,
    unit: float = 1.0,
    strata: int | None = None,
    closed: ArrayLike | None = None,
    terms: int = 24,
    padding: Padding = TIGHT,
) -> FollowUp:
    """Prepare a `FollowUp` from concrete or traced arrays.

    Args:
        strata: how many censoring strata there are. Censoring weights that change with time need
            it if their codes are traced.
        closed: [n] marks the rows that are censored because the study ended, whatever their
            covariates. Among the other censored rows, they would dilute the Cox model's effects.
        terms: of the series for those weights. With 24, a weight of 20,000 has four right digits;
            with 12, one of 15 has.
        padding: how the arrays are padded.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> time, event, group = (gbsg[x].to_numpy() for x in ("rfstime", "status", "hormon"))
        >>> rows = estimators.follow_up(time, event, censoring_strata=group)
        >>> data = estimators.cohort(time, event, group, at=1826, rows=rows)
        >>> np.asarray(
        ...     estimators.DirectRegression(method="ipcw")(data, np.ones(686)).value, float
        ... ).round(0).tolist()
        [[1265.0, 1414.0]]
    """
    if censoring_strata is None:
        strata = 1
    elif strata is None and namespace(censoring_strata) is np:
        strata = int(np.max(censoring_strata)) + 1
    xp = namespace(time, event, entry, censoring_strata, censoring_covariates, closed)
    times, causes = floating(xp.asarray(time)), xp.asarray(event).astype("int32")
    return FollowUp(
        times,
        causes,
        None if entry is None else xp.asarray(entry).astype(times.dtype),
        risk_sets(times, causes, entry=entry, strata=censoring_strata, padding=padding),
        risk_sets(
            times,
            causes == 0,
            leaves_first=causes != 0,
            entry=entry,
            strata=censoring_strata,
            padding=padding,
        ),
        None if censoring_covariates is None else floating(xp.asarray(censoring_covariates)),
        xp.asarray(unit, times.dtype),
        None if strata is None else xp.arange(strata),
        None if closed is None or censoring_covariates is None else xp.asarray(closed) != 0,
        xp.arange(terms),
        padding,
    )
