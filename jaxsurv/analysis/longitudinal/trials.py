"""`eligible` in `marginal_structural`: the checks and the tables of sequential trials."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv.analysis.longitudinal.g_specification import column_values
from jaxsurv.analysis.longitudinal.weighting_specification import ELIGIBLE, WeightingSpecification
from jaxsurv.analysis.pipeline.fitting import Fitted
from jaxsurv.errors import InputError, counted
from jaxsurv.estimators.longitudinal.g_formula import Panel
from jaxsurv.estimators.longitudinal.g_formula.history import Schedule
from jaxsurv.estimators.longitudinal.marginal_structural import STOPPING, WeightingData
from jaxsurv.estimators.longitudinal.sequential_trials import SequentialTrials


def check_arguments(spec: WeightingSpecification, given: Mapping[str, object]) -> None:
    """Refuse what sequential trials have no form of."""
    for name in (name for name, x in given.items() if x):
        raise InputError(f"Sequential trials cannot use `{name}`. Leave out that, or `eligible`.")
    for label, rule in zip(spec.strategies, spec.rules(), strict=True):
        if rule is not None and isinstance(rule.value, Schedule):
            raise InputError(
                f"The strategy {label!r} is a schedule of calendar periods, but trials start in many. For "
                "the effect of starting, use `adherence='intention_to_treat'`."
            )


def first_period(spec: WeightingSpecification, panel: Panel) -> int:
    """The first in which anyone is eligible, or 0 if no one is."""
    assert spec.eligible is not None
    subject, period = np.nonzero(panel.followed)
    meets = np.broadcast_to(spec.eligible(panel.history(subject, period)) != 0, period.shape)
    return int(period[meets].min()) if meets.any() else 0


def check_trials(
    spec: WeightingSpecification,
    estimator: SequentialTrials,
    panel: Panel,
    data: WeightingData,
    weight: np.ndarray,
    index: list[dict[str, Hashable]],
) -> None:
    """Refuse trials that no one enters or follows, or that ask for a change that no one makes."""
    enters, periods = np.asarray(data.eligible) & (weight > 0), len(data.event)
    if not enters.any():
        raise InputError(
            "No one meets `eligible` in any period, so there is no trial. Check the condition."
        )
    before = np.asarray(panel.varying[spec.treatment])[:, -periods - 1 : -1].T != 0
    never_stops = STOPPING not in spec.models and spec.models[spec.treatment].kind == "absorbing"
    for label, departs in zip(spec.strategies, np.asarray(data.departs), strict=True):
        # For each subject, the most periods for which some trial has been followed.
        longest, run = np.zeros((2, len(weight)), int)
        for period in range(periods):
            asked = enters[period] | ((run > 0) & estimator.per_protocol)
            if never_stops and (asked & departs[period] & before[period]).any():
                raise InputError(
                    f"The strategy {label!r} asks some to stop {spec.treatment!r}, and no one in the data "
                    f"ever stops. That breaks positivity. Add lag({spec.treatment}) == 0 to `eligible`, "
                    "or choose another strategy."
                )
            going = (asked & ~departs[period]) | ((run > 0) & (not estimator.per_protocol))
            run = (run + 1) * (going & data.follows[0][period])
            longest = np.maximum(longest, run)
        for inside, group in zip(data.member.T, index, strict=True):
            if (most := longest[inside > 0].max()) < max(estimator.taus):
                within = "".join(f" in the group {x!r}" for x in group.values())
                raise InputError(
                    f"No one{within} follows the strategy {label!r} for more than "
                    f"{counted(int(most), 'period')}. "
                    "Lower `tau`."
                )


def trial_sizes(
    spec: WeightingSpecification, data: WeightingData, weight: np.ndarray
) -> pd.DataFrame:
    """The diagnostic "trials": how many enter each, and how many of them start on each strategy."""
    enters = np.asarray(data.eligible) & (weight > 0)
    table = {"period": spec.start + np.arange(len(enters)), ELIGIBLE: enters.sum(axis=1)}
    starters = zip(spec.strategies, (enters & ~np.asarray(data.departs)).sum(axis=2), strict=True)
    found = pd.concat([pd.DataFrame(table), pd.DataFrame(dict(list(starters)[1:]))], axis=1)
    return found[enters.any(axis=1)].reset_index(drop=True)


def baseline(
    spec: WeightingSpecification,
    panel: Panel,
    data: WeightingData,
    weight: np.ndarray,
    fitted: Fitted,
) -> pd.DataFrame:
    """The diagnostic "baseline": the person-trials' means at their start, by the treatment given then."""
    period, subject = np.nonzero(np.asarray(data.eligible) & (weight > 0))
    history, inverse = panel.history(subject, period), np.ones(len(period))
    for name in {spec.treatment, STOPPING} & spec.models.keys():
        rows, place = data.rows[name], np.asarray(data.places[name])[period, subject]
        own = place[inside := place < len(rows.live)]
        odds = np.asarray(rows.design)[own] @ fitted.output.fits[name].params
        inverse[inside] /= special.expit(np.where(np.asarray(rows.response)[own], odds, -odds))
    columns = dict(
        zip(spec.terms[spec.treatment], spec.models[spec.treatment].columns, strict=True)
    )
    columns = {name: x for name, x in columns.items() if not name.startswith(ELIGIBLE)}
    values, treated, parts = (
        column_values(columns, history),
        np.asarray(history[spec.treatment]) != 0,
        [],
    )
    spread = np.sqrt((values[treated].var(axis=0) + values[~treated].var(axis=0)) / 2)
    for stage, final in {"before": weight[subject], "after": weight[subject] * inverse}.items():
        untreated, others = (np.average(values[x], 0, final[x]) for x in (~treated, treated))
        smd = (others - untreated) / np.where(spread > 0, spread, np.nan)
        parts.append(
            pd.DataFrame(
                {
                    "term": list(columns),
                    "stage": stage,
                    "untreated": untreated,
                    "treated": others,
                    "smd": smd,
                }
            )
        )
    sizes = {
        "term": ["person-trials"],
        "stage": "before",
        "untreated": np.sum(~treated),
        "treated": treated.sum(),
    }
    return pd.concat([pd.DataFrame(sizes), *parts], ignore_index=True)
