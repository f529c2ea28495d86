"""The discrimination and the accuracy of a model's predictions."""

from typing import Literal, Unpack

import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.calling import analysis, capable_of
from jaxsurv.analysis.pipeline.censoring import censoring_plan
from jaxsurv.analysis.pipeline.fitting import Fitted
from jaxsurv.analysis.pipeline.groups import Groups, strata_groups
from jaxsurv.analysis.pipeline.methods import Capabilities
from jaxsurv.analysis.pipeline.options import (
    LandmarkOptions,
    Options,
    OptionsWithCensoring,
    SubgroupOptions,
    settings,
)
from jaxsurv.analysis.pipeline.refitting import fit
from jaxsurv.analysis.pipeline.rows import CheckedRows, Horizon, checked_rows
from jaxsurv.analysis.pipeline.summary import Rows, replicate_table, summarise
from jaxsurv.arguments import Column, Columns, Numbers
from jaxsurv.data.columns import column_names, numbers, refuse
from jaxsurv.data.events import as_list
from jaxsurv.data.times import one_time, requested_times
from jaxsurv.errors import FitError, InputError, warn
from jaxsurv.estimators.regression.performance import BrierScore, Concordance, Predictions, ranking
from jaxsurv.results.result import Result

_FIXED = " The predictions are taken as given, so on the rows that they were fitted to this is optimistic."


class ConcordanceOptions(Options, SubgroupOptions, LandmarkOptions, total=False):
    """The keywords of `concordance`."""


class BrierOptions(OptionsWithCensoring, SubgroupOptions, LandmarkOptions, total=False):
    """Those of `brier_score`."""


@analysis
def concordance(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    score: Column,
    tau: float | None = None,
    weighting: Literal["harrell", "uno"] = "harrell",
    strata: Columns | None = None,
    **options: Unpack[ConcordanceOptions],
) -> Result:
    """The concordance (C statistic): how often the subject with the earlier event has the higher score.

    Args:
        data, time, event: as in `cox`.
        score: a column that is higher for higher risk, such as a linear predictor. Ties count a half.
        tau: count only the pairs whose earlier event comes by this time.
        weighting: "harrell" counts every comparable pair once, so it depends on the censoring. "uno"
            weights them by the inverse probability of censoring, and needs `tau`.
        strata: columns within whose combinations the pairs are formed.

    Returns:
        The term `concordance`, tested against 0.5.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> call = dict(time="rfstime", event="status")
        >>> result = jaxsurv.concordance(gbsg, **call, score="nodes")
        >>> result.summary()[["term", "estimate"]].round(3)
                  term  estimate
        0  concordance     0.645

    Command:
        jaxsurv concordance gbsg.csv --time rfstime --event status --score nodes
    """
    uno = weighting == "uno"
    if uno and tau is None:
        raise InputError("`weighting='uno'` needs `tau`, up to which enough subjects are followed.")
    rows = checked_rows(
        data,
        settings(options),
        time=time,
        event=event,
        horizon=None if tau is None else Horizon("tau", np.array([one_time(tau, "tau")]), uno),
        columns={"score": score, "strata": column_names(data, strata)},
        pieces="people" if uno else "spells",
    )
    if uno and rows.entry is not None:
        raise InputError(
            "`weighting='uno'` does not allow for delayed entry, so it cannot use `entry`."
        )
    groups = strata_groups(rows.frame, column_names(data, strata))
    fitted, blocks = fitted_concordance(rows, numbers(rows.frame[score]), groups, uno)
    table = summarise(fitted, blocks)
    if table["conf_high"].item() < 0.5:
        warn(
            f"Higher values of {score!r} go with longer survival. If it predicts survival, negate it."
        )
    until = "" if tau is None else f" up to {rows.settings.duration(f'{tau:g}', time)}"
    return Result(
        table,
        f"{weighting.title()}'s concordance of {score}{until}{', within strata' * (len(groups) > 1)}.",
        f"{rows.sentence()} {fitted.note}{_FIXED}",
        "Uno et al. (2011)" if uno else "Harrell et al. (1982)",
        {"sample": rows.counts(), **fitted.diagnostics, **replicate_table(fitted, blocks)},
    )


def fitted_concordance(
    rows: CheckedRows, score: np.ndarray, strata: Groups, uno: bool = False
) -> tuple[Fitted, list[Rows]]:
    """The concordance of a `score` [n], and its row of a summary."""
    pad, codes = rows.sample.pad, strata.codes if len(strata) > 1 else None
    arrays = ranking(
        pad(rows.time),
        pad(rows.event),
        pad(score),
        tau=rows.merged_at[-1] if len(rows.at) else np.inf,
        entry=pad(rows.entry),
        strata=pad(codes),
        padding=rows.sample.padding,
    )
    try:
        fitted = fit(Concordance(uno), arrays, rows.sample, rows.settings, strata=codes)
    except FitError as error:
        if "lost a whole group on" not in str(error):
            raise
        raise FitError(
            "No one is followed beyond an event that counts, so no pair is comparable."
        ) from None
    return fitted, [Rows({"term": "concordance"}, np.arange(1), tested=True, hypothesis=0.5)]


@analysis
@capable_of(Capabilities(refused={"entry": "The Brier score follows everyone from time 0"}))
def brier_score(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    risk: Columns,
    at: Numbers,
    **options: Unpack[BrierOptions],
) -> Result:
    """The Brier score: the mean squared error of predicted risks, weighted for censoring.

    Args:
        data, time, event: as in `rmst`. With `cause`, the other events compete with that one.
        risk: the column of predicted probabilities of the event by the time `at`; one for each time.
        at: the time, or several in increasing order.

    Returns:
        The term `brier` by `time`.

    Example:
        >>> gbsg = jaxsurv.load_dataset("gbsg")
        >>> gbsg["risk"] = 1 - np.exp(-0.4 - 0.07 * gbsg["nodes"])
        >>> result = jaxsurv.brier_score(gbsg, time="rfstime", event="status", risk="risk", at=1826)
        >>> result.summary()[["term", "estimate"]].round(3)
            term  estimate
        0  brier     0.228

    Command:
        jaxsurv brier-score predictions.csv --time time --event status --risk risk --at 1826
    """
    names, times = column_names(data, risk), requested_times(at, "at")
    if len(names) != len(times) or not np.array_equal(times, np.asarray(as_list(at), float)):
        raise InputError(
            "`at` must be increasing, and `risk` must have one column for each of its times."
        )
    rows = checked_rows(
        data,
        settings(options),
        time=time,
        event=event,
        coding="one_cause",
        horizon=Horizon("at", times),
        columns={"risk": names},
    )
    sample, risks = rows.sample, np.column_stack([numbers(rows.frame[x]) for x in names])
    for name, own in zip(names, risks.T, strict=True):
        refuse(rows.frame[name], (own < 0) | (own > 1), "is not from 0 to 1", "Give a probability.")
    censoring, spare = censoring_plan(rows), len(rows.padded_at) - len(times)
    check = censoring.regression_check(
        {names[-1]: risks[:, -1:]}
        if np.ptp(risks[:, -1]) and not rows.settings.models_censoring
        else {}
    )
    padded = sample.pad(np.pad(risks, ((0, 0), (0, spare)), "edge"))
    arrays = Predictions(censoring.follow_up(), padded, rows.padded_at, {})  # type: ignore[arg-type]
    fitted = fit(BrierScore(), arrays, sample, rows.settings, explain=censoring.explanations)
    check(fitted)
    blocks = [Rows({"term": "brier", "time": times}, np.arange(len(times)))]
    return Result(
        summarise(fitted, blocks),
        f"Brier score of {', '.join(names)}, weighted by the inverse probability of censoring"
        f"{censoring.phrase}.",
        f"{rows.sentence(rows.event == 1)} {fitted.note}{_FIXED}",
        "Graf et al. (1999); Gerds and Schumacher (2006)",
        {
            "sample": rows.counts(rows.event == 1),
            **fitted.diagnostics,
            **replicate_table(fitted, blocks),
        },
    )
