"""Regression of the restricted mean on covariates, and the pseudo-values behind it."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxsurv.analysis.contrasts.comparison import (
    MAX_INFLUENCE_VALUES,
    refuse_reuse,
    sample_counts,
    sample_sentence,
)
from jaxsurv.analysis.pipeline.censoring import censoring_failure, prepare_follow_up
from jaxsurv.analysis.pipeline.coefficients import (
    LinkPredictor,
    coefficient_plot,
    coefficient_table,
)
from jaxsurv.analysis.pipeline.fitting import fit
from jaxsurv.analysis.pipeline.options import RowOptions, Shared, analysis, keyword_set, settings
from jaxsurv.analysis.pipeline.precision import check_rounding, in_float64
from jaxsurv.core.cox import TIES
from jaxsurv.data.events import as_list, event_indicator, one_cause
from jaxsurv.data.formulas.design import design
from jaxsurv.data.formulas.formula import formula, required_formula
from jaxsurv.data.sample import follow_up
from jaxsurv.data.times import one_time, requested_times
from jaxsurv.errors import InputError, choice, listing, plain, warn
from jaxsurv.estimators.nuisance.follow_up import FollowUp, responses
from jaxsurv.estimators.regression.mean_regression import MeanRegression, regression_data
from jaxsurv.execution.compiling import compiled
from jaxsurv.results.result import Result

_METHODS = {
    "pseudo": ("pseudo-values", "Andersen, Hansen and Klein (2004)"),
    "ipcw": ("censoring weights", "Tian, Zhao and Wei (2014)"),
}
_EFFECTS = {"identity": "differences in", "log": "log ratios of", "logit": "log odds ratios of"}


@keyword_set
class CensoringOptions(Shared, total=False):
    """Arguments for censoring:

    censoring_strata: columns within which censoring is independent of the outcome and covariates.
    censoring_covariates: for "ipcw", the formula of a Cox model of censoring.
    ties: "efron" (default) or "breslow", for that model.
    """

    censoring_strata: str | Sequence[str] | None
    censoring_covariates: str | Sequence[str] | None
    ties: str


@analysis
def rmst_regression(
    data: pd.DataFrame,
    *,
    time: str,
    event: str,
    covariates: str | Sequence[str],
    tau: float,
    method: str = "pseudo",
    link: str = "identity",
    **options: Unpack[CensoringOptions],
) -> Result:
    """Regress the restricted mean survival time up to `tau` on covariates.

    Args:
        data: one row for each subject.
        time: the column of follow-up times.
        event: the column that is 1 for an event and 0 for censoring.
        covariates: a formula, or a list of columns.
        tau: the horizon.
        method: "pseudo" for pseudo-values, or "ipcw" for Tian's censoring-weighted model.
        link: "identity", "log", or "logit", which is log(RMST / (tau - RMST)).

    Returns:
        A term for each coefficient. `predict(data, kind="response")` gives each row's RMST.
    """
    return mean_regression(data, time, event, covariates, tau, "rmst", method, link, options)


@analysis
def rmtl_regression(
    data: pd.DataFrame,
    *,
    time: str,
    event: str,
    covariates: str | Sequence[str],
    tau: float,
    method: str = "pseudo",
    link: str = "identity",
    **options: Unpack[CensoringOptions],
) -> Result:
    """Regress the restricted mean time lost to one `cause` on covariates (Conner 2021, 4.4).

    The column `event` holds the causes, and 0 for censoring. The other arguments and the result
    are as in `rmst_regression`.
    """
    return mean_regression(data, time, event, covariates, tau, "rmtl", method, link, options)


def mean_regression(
    data: Any,
    time: Any,
    event: Any,
    covariates: Any,
    tau: Any,
    measure: str,
    method: Any,
    link: str,
    options: Mapping[str, Any],
) -> Result:
    """The analysis behind the regressions of a restricted mean."""
    chosen, horizon = settings(options), one_time(tau, "tau")
    choice("method", method, _METHODS)
    choice("link", link, _EFFECTS)
    ties = choice("ties", options.get("ties") or "efron", TIES)
    model = required_formula("covariates", covariates)
    censoring_model = formula("censoring_covariates", options.get("censoring_covariates"))
    if chosen.entry is not None:
        raise InputError("This regression needs follow-up from time 0, so it cannot use `entry`.")
    if censoring_model and (method == "pseudo" or chosen.variance == "classic"):
        raise InputError(
            "`censoring_covariates` needs `method='ipcw'`, and a variance other than 'classic'."
        )
    strata = as_list(options.get("censoring_strata"))
    named = {"time": time, "event": event, "censoring_strata": strata}
    sample = chosen.select(data, named, [model, censoring_model])
    frame = sample.frame
    for each in filter(None, (model, censoring_model)):
        refuse_reuse(each, frame, {"time": time, "event": event})
    exits, _, (merged,) = follow_up(frame, time, None, horizon)
    if measure == "rmst":
        events, what = event_indicator(frame[event], chosen.cause, chosen.censored), "survival time"
    else:
        events, cause = one_cause(frame[event], chosen.cause, chosen.censored)
        what = f"time lost to cause {plain(cause)}"
    if not np.any((events == 1) & (exits < merged)):
        raise InputError(
            f"There is no event of interest before `tau={horizon:g}`. Choose a later horizon."
        )
    columns = design(model, frame)
    censoring = None if censoring_model is None else design(censoring_model, frame)
    rows = prepare_follow_up(
        sample, (exits, events, None), strata, censoring, (merged, "tau", time)
    )

    explain = {
        "censoring": censoring_failure(censoring),
        "regression": lambda solution: (
            f"The effect of {listing(columns.blame(solution.direction[1:]))} cannot be estimated: one "
            "of its levels has no events, or no rows whose outcome is known. Merge rare "
            "categories, leave the term out, or use `link='identity'`."
        ),
    }
    fitted = fit(
        MeanRegression(measure, method, link, ties),
        regression_data(rows, sample.pad(columns.whiten()), merged),
        sample,
        chosen,
        explain=explain,
        strata=None
        if rows.events.row_stratum is None
        else np.asarray(rows.events.row_stratum)[: len(sample)],
    )
    table, diagnostics = coefficient_table(fitted, ["Intercept", *columns.names], columns.unwhiten)
    largest = fitted.output.details["factor"].max()
    if largest > max(20, 0.05 * len(sample)):
        warn(
            f"Few rows are followed up to `tau={horizon:g}`: one stands for {largest:.0f}. An earlier "
            "horizon gives steadier estimates."
        )
    phrase, source = _METHODS[method]
    effect = f"{_EFFECTS[link]} the restricted mean {what}"
    extent = horizon if link == "logit" else 1.0
    unit = f" ({chosen.time_unit or time})" if link == "identity" else ""
    return Result(
        table,
        f"Regression on {model.text} by {phrase}: the coefficients are {effect} up to "
        f"{chosen.duration(f'{horizon:g}', time)}.",
        f"{sample_sentence(sample, events)} {fitted.note}",
        source,
        {"sample": sample_counts(sample, events), **diagnostics},
        coefficient_plot(
            table, chosen.level, effect.removeprefix("log ").capitalize() + unit, link != "identity"
        ),
        LinkPredictor(
            columns, frame.index, fitted.value, fitted.covariance, chosen.level, link, extent
        ),
    )


def _pseudo(measure: str, rows: FollowUp, weight: Any, at: Any) -> Any:
    return responses(rows, weight, at, measure, "pseudo").values


@analysis
def pseudo_values(
    data: pd.DataFrame,
    *,
    time: str,
    event: str,
    tau: float | Sequence[float] | None = None,
    at: float | Sequence[float] | None = None,
    strata: str | Sequence[str] | None = None,
    competing: bool = False,
    **options: Unpack[RowOptions],
) -> pd.DataFrame:
    """Exact leave-one-out pseudo-values of the RMST up to `tau`, or of survival `at` some times.

    Args:
        data: one row for each subject.
        time: the column of follow-up times.
        event: the column that is 1 for an event and 0 for censoring.
        tau: one horizon or several, for the RMST.
        at: one time or several, for survival.
        strata: columns within whose groups the values are computed.
        competing: give the time lost to `cause`, or its cumulative incidence, under competing risks.

    Returns:
        A DataFrame with the index of `data` and a column for each time. Rows left out are NaN.
        With `entry`, a plain regression on them is biased; see `lifetime_risk_regression`.
    """
    if (tau is None) == (at is None):
        raise InputError("Give `tau` for the restricted mean, or `at` for survival, but not both.")
    chosen, argument = settings(options), "tau" if at is None else "at"
    times = requested_times(tau if at is None else at, argument, zero=tau is None)
    sample = chosen.select(data, {"time": time, "event": event, "strata": as_list(strata)})
    if len(times) * len(sample) > MAX_INFLUENCE_VALUES // 8:
        raise InputError(
            f"{len(times):,} values of `{argument}` are too many for {len(sample):,} rows."
        )
    exits, entries, merged = follow_up(sample.frame, time, chosen.entry, times)
    coding = (sample.frame[event], chosen.cause, chosen.censored)
    events = one_cause(*coding)[0] if competing else event_indicator(*coding)
    rows = prepare_follow_up(
        sample, (exits, events, entries), strata, None, (merged[-1], argument, time)
    )
    compute = compiled(
        _pseudo, (("rmst", "survival"), ("rmtl", "incidence"))[bool(competing)][tau is None]
    )
    values = np.full((len(sample.used), len(times)), np.nan)
    arguments = rows, sample.pad(sample.weight, 0), merged
    values[sample.used] = found = sample.unpad(compute(*arguments)).astype(float)
    if (exact := in_float64(chosen.precision, compute, *arguments)) is not None:
        exact = sample.unpad(exact)
        check_rounding(
            found.mean(axis=0), exact.mean(axis=0), exact.std(axis=0) / len(exact) ** 0.5
        )
    return pd.DataFrame(values, data.index, pd.Index(times, name="time"))
