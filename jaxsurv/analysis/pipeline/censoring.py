"""The user's side of pseudo-values and censoring weights."""

from typing import Any

import numpy as np

from jaxsurv.analysis.pipeline.fitting import Explanation
from jaxsurv.analysis.pipeline.groups import (
    check_entries,
    check_horizon,
    follow_up_ends,
    strata_groups,
)
from jaxsurv.data.formulas.design import Design
from jaxsurv.data.sample import Sample
from jaxsurv.errors import InputError, listing
from jaxsurv.estimators.nuisance.follow_up import FollowUp, follow_up


def prepare_follow_up(
    sample: Sample,
    outcome: tuple[np.ndarray, np.ndarray, np.ndarray | None],
    strata: Any,
    covariates: Design | None,
    horizon: tuple[float, str, Any],
) -> FollowUp:
    """The padded follow-up, once every censoring stratum is known to reach the horizon.

    Args:
        sample: the rows.
        outcome: their exit times, events and entry times.
        strata: the columns of the censoring strata.
        covariates: of a Cox model for censoring.
        horizon: the last one, the argument that gave it, and the column of times.
    """
    time, event, entry = outcome
    groups = strata_groups(sample.frame, strata)
    check_horizon(groups, follow_up_ends(groups, time, event), *horizon)
    if entry is not None:
        check_entries(groups, time, entry, event, (entry.min(), horizon[0]))
    if covariates is not None and event.all():
        raise InputError("No row is censored, so `censoring_covariates` has nothing to model.")
    return follow_up(
        sample.pad(time),
        sample.pad(event),
        entry=sample.pad(entry),
        censoring_strata=sample.pad(groups.codes) if len(groups) > 1 else None,
        censoring_covariates=None if covariates is None else sample.pad(covariates.whiten()),
        unit=min(1.0, sample.weight.min()),
    )


def censoring_failure(covariates: Design | None) -> Explanation:
    """What to say when the Cox model of censoring does not converge."""
    return lambda solution: (
        f"The effect of {listing(covariates.blame(solution.direction) if covariates else [])} on "
        "censoring cannot be estimated: it is constant within the censoring strata, or one of its "
        "levels has no censored row. Leave it out of `censoring_covariates`."
    )
