"""The user's side of pseudo-values and censoring weights."""

from collections.abc import Sequence

from jaxsurv.analysis.pipeline.fitting import Explanation
from jaxsurv.analysis.pipeline.groups import strata_groups
from jaxsurv.analysis.pipeline.rows import CheckedRows
from jaxsurv.data.formulas.design import Design
from jaxsurv.errors import InputError, listing
from jaxsurv.estimators.nuisance.follow_up import FollowUp, follow_up


def prepare_follow_up(
    rows: CheckedRows, strata: Sequence[str] = (), covariates: Design | None = None
) -> FollowUp:
    """The padded follow-up, once each of the censoring `strata` is known to reach the horizon."""
    groups, pad = strata_groups(rows.frame, strata), rows.sample.pad
    if len(groups) > 1:
        rows.check_reach(groups)
    if covariates is not None and rows.event.all():
        raise InputError("No row is censored, so `censoring_covariates` has nothing to model.")
    return follow_up(
        pad(rows.time),
        pad(rows.event),
        entry=pad(rows.entry),
        censoring_strata=pad(groups.codes) if len(groups) > 1 else None,
        censoring_covariates=None if covariates is None else pad(covariates.whiten()),
        unit=min(1.0, rows.sample.weight.min()),
    )


def censoring_failure(covariates: Design | None) -> Explanation:
    """What to say when the Cox model of censoring does not converge."""
    return lambda solution: (
        f"The effect of {listing(covariates.blame(solution.direction) if covariates else [])} on "
        "censoring cannot be estimated: it is constant within the censoring strata, or one of its "
        "levels has no censored row. Leave it out of `censoring_covariates`."
    )
