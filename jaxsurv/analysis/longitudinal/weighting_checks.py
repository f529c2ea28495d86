"""Checks of the weighting for some strategies: positivity, balance, censoring and the spread of weights."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv.analysis.longitudinal.weighting_specification import WeightingSpecification
from jaxsurv.analysis.pipeline.fitting import Fitted
from jaxsurv.analysis.pipeline.imbalance import Weighted, imbalance
from jaxsurv.analysis.pipeline.summary import chi_square
from jaxsurv.core.arrays import EitherArray
from jaxsurv.errors import InputError, warn
from jaxsurv.estimators.longitudinal.g_formula import Panel
from jaxsurv.estimators.longitudinal.g_formula.models import Observations
from jaxsurv.estimators.longitudinal.marginal_structural import STOPPING, WeightingData

_FEWEST, _LEAST_SHARE, _MOST_P = 10, 0.05, 0.002
_LARGE_LOG_ODDS = 0.3


def _treatment_models(spec: WeightingSpecification) -> list[str]:
    return [name for name in (spec.treatment, STOPPING) if name in spec.models]


def check_positivity(
    spec: WeightingSpecification, panel: Panel, data: WeightingData, weight: np.ndarray
) -> None:
    """Refuse or point out a strategy that asks for a change of treatment that no one makes.

    Those who are asked then all leave it, and no weight can stand in for them.
    """
    horizon, width = len(data.event), panel.followed.shape[1]
    treated = np.asarray(panel.varying[spec.treatment])[:, -width - 1 :][:, : horizon + 1].T != 0
    before, changed = treated[:-1], treated[:-1] != treated[1:]
    followed, member = (
        np.asarray(data.follows[0]) & (weight > 0),
        np.asarray(data.member, "float32"),
    )
    # A share this large could move a risk by about half a standard error.
    tolerated = 0.5 / np.sqrt(np.maximum((weight > 0) @ member, 1))
    if "outcome" in spec.models:
        if (prevalent := before[0][weight > 0].mean()) > tolerated.min():
            warn(
                f"{prevalent:.0%} of the subjects were treated before the start. Weighting does not "
                "balance that, so `outcome` is confounded by it. Keep only those who were untreated then."
            )
        return
    for label, follows, forced in zip(spec.strategies, data.follows, data.forced, strict=True):
        asked = np.vstack([followed[:1], follows[:-1]]) & followed
        for change, state in {"stop": before, "start": ~before}.items():
            # Those who leave without having changed were asked to; followers who changed complied.
            refused, complied = (
                asked & forced & state & x for x in (~follows & ~changed, follows & changed)
            )
            left, made, all_asked = (
                x.astype("float32") @ member for x in (refused, complied, asked)
            )
            shares = left * (made == 0) / np.maximum(all_asked, 1)
            for own in shares.T[shares.sum(axis=0) > tolerated][:1]:
                _report_positivity(spec, label, change, own)


def _report_positivity(
    spec: WeightingSpecification, label: str, change: str, shares: np.ndarray
) -> None:
    when = f"{spec.period} = {spec.start + int(np.argmax(shares > 0))}"
    found = (
        f"The strategy {label!r} asks about {min(shares.sum(), 1):.0%} of its followers to {change}"
    )
    found += f" {spec.treatment!r}"
    remedy = (
        "That breaks positivity: the estimate describes only those who are never asked. Choose a strategy "
        "that people do follow, or leave out those who were treated before the start."
    )
    if (
        change == "stop"
        and STOPPING not in spec.models
        and spec.models[spec.treatment].kind == "absorbing"
    ):
        raise InputError(f"{found}, from {when} on, and no one in the data ever stops. {remedy}")
    warn(f"{found} in periods in which none of them does, first at {when}. {remedy}")


def check_followers(
    spec: WeightingSpecification,
    data: WeightingData,
    weight: np.ndarray,
    index: list[dict[str, Hashable]],
) -> None:
    """Refuse a strategy that no one in some group follows up to the horizon."""
    for (label, rules), follows in zip(spec.strategies.items(), data.follows, strict=True):
        empty = (
            np.stack(
                [follows[:, (x > 0) & (weight > 0)].any(axis=1) for x in data.member.T], axis=1
            )
            == 0
        )
        for period, code in np.argwhere(empty)[:1].tolist():
            within = "".join(f" in the group {x!r}" for x in index[code].values())
            when = f"{spec.period} = {period + spec.start}"
            found = f"No one{within} follows the strategy {label!r} through {when}"
            if rules and "outcome" in spec.models:
                warn(f"{found}, so its result rests on the model `outcome` alone.")
            else:
                raise InputError(
                    f"{found}. Lower `tau`, allow some `grace`, or model the hazard with `outcome`."
                )


def check_censoring(spec: WeightingSpecification, data: WeightingData) -> None:
    """A score test, within periods, of whether censoring depends on the terms of the treatment's model."""
    there = data.follows[0]
    for name in _treatment_models(spec):
        if _loss_p_value(data.rows[name], data.places[name], there, data.event) < _MOST_P:
            warn(
                "Loss to follow-up depends on the terms of `confounders`, which may bias the estimates. "
                "Allow for it with `censoring_covariates`."
            )
            return


def _loss_p_value(
    rows: Observations, place: EitherArray, there: EitherArray, event: EitherArray
) -> float:
    score, variance = 0.0, 0.0
    for period in range(len(there) - 1):
        inside = there[period] & (event[period] == 0) & (place[period] < len(rows.live))
        lost = ~there[period + 1][inside]
        if lost.any():
            design = np.asarray(rows.design[place[period][inside], 1:])
            design = design - design.mean(axis=0)
            score, variance = score + lost @ design, variance + lost.var() * design.T @ design
    if np.ndim(score) and (varied := np.diag(np.asarray(variance)) > 1e-9).any():
        statistic = chi_square(
            np.asarray(score)[varied], np.asarray(variance)[np.ix_(varied, varied)]
        )
        return float(special.chdtrc(varied.sum(), statistic))
    return 1.0


def by_period(
    spec: WeightingSpecification, fitted: Fitted, index: list[dict[str, Hashable]]
) -> pd.DataFrame:
    """The diagnostic "periods", with a warning where a few people carry a curve."""
    details, parts = fitted.output.details, []
    for place, label in enumerate(spec.strategies):
        for code, group in enumerate(index):
            names = ("following", "effective_size", "mean_weight", "largest_share")
            own = pd.DataFrame({name: details[name][place, :, code] for name in names}).astype(
                {"following": int}
            )
            own.insert(0, "period", spec.start * (spec.eligible is None) + own.index)
            # Sequential trials count a person once in each trial, but only once in an effective size.
            people = own["following"]
            if spec.eligible is not None:
                people = np.minimum(people, details["effective_size"][0, :, code])
            frail = own[own["effective_size"] < np.maximum(_FEWEST, _LEAST_SHARE * people)]
            if len(frail) and not (place and "outcome" in spec.models):
                period, following, effective = frail.iloc[0][:3]
                warn(
                    f"A few people carry the strategy {label!r} from {spec.period} = {period:g} "
                    f"on, where its "
                    f"{following:,.0f} followers have an effective sample size of {effective:.1f}. "
                    f"Lower `tau`, or use `truncate`{' or `outcome`' * (spec.eligible is None)}."
                )
            parts.append(
                pd.concat([pd.DataFrame({"strategy": label, **group}, own.index), own], axis=1)
            )
    return pd.concat(parts, ignore_index=True)


class _Period(NamedTuple):
    """The rows of one model of treatment in one period, with "treated" as the second of two groups."""

    model: str
    period: int
    rows: Weighted
    subject: np.ndarray


def _periods(
    spec: WeightingSpecification, data: WeightingData, weight: np.ndarray, fitted: Fitted
) -> Iterator[_Period]:
    for name in _treatment_models(spec):
        rows, stopping = data.rows[name], name == STOPPING
        for period, place in enumerate(data.places[name]):
            subject = np.flatnonzero((place < len(rows.live)) & (weight > 0))
            design, case = np.asarray(rows.design[place[subject]]), weight[subject]
            treated = 1 * (np.asarray(rows.response[place[subject]] > 0) != stopping)
            if min(treated.sum(), np.sum(1 - treated)) < (_FEWEST if stopping else 1):
                continue
            odds = design @ fitted.output.fits[name].params * (-1 if stopping else 1)
            propensity = special.expit(np.outer(odds, [-1, 1]))
            final = case / propensity[np.arange(len(case)), treated]
            yield _Period(
                name, period, Weighted(design[:, 1:], treated, propensity, case, final), subject
            )


def check_balance(
    spec: WeightingSpecification,
    data: WeightingData,
    weight: np.ndarray,
    fitted: Fitted,
    cluster: np.ndarray | None,
) -> None:
    """Warn of a period whose weights visibly fail to balance the treated and the untreated."""
    looks = len(data.event) * len(_treatment_models(spec))
    for name, period, rows, subject in _periods(spec, data, weight, fitted):
        rows = rows._replace(cluster=None if cluster is None else cluster[subject])
        if left := imbalance(rows, spec.terms[name], looks=looks):
            warn(
                f"At {spec.period} = {spec.start + period}, weighting does not balance {left.term}: the "
                f"treated and the untreated still differ in it by {left.difference:.2f} standard "
                "deviations, so confounding may remain. Add squares, products or terms in the period to "
                "`confounders`."
            )
            return
        seen, expected = (
            rows.population @ x / rows.population.sum() for x in (rows.group, rows.propensity[:, 1])
        )
        residuals = rows.population * (rows.group - rows.propensity[:, 1])
        residuals = residuals if rows.cluster is None else np.bincount(rows.cluster, residuals)
        variance = max(residuals @ residuals, rows.population**2 @ rows.propensity.prod(axis=1))
        far = abs(special.logit(seen) - special.logit(expected)) > _LARGE_LOG_ODDS
        if far and residuals.sum() ** 2 > special.chdtri(1, _MOST_P / looks) * variance:
            warn(
                f"At {spec.period} = {spec.start + period}, {seen:.0%} are treated where the model expects "
                f"{expected:.0%}, so its weights do not balance the groups. Add terms in the period to "
                "`confounders`. If some were treated before the start, give their earlier rows too."
            )
            return


def balance(
    spec: WeightingSpecification, data: WeightingData, weight: np.ndarray, fitted: Fitted
) -> pd.DataFrame:
    """Standardised differences between treated and untreated in each period, and under its weights."""
    found = []
    for name, period, rows, _ in _periods(spec, data, weight, fitted):
        columns, treated = rows.columns, rows.group == 1
        spread = np.sqrt((columns[treated].var(axis=0) + columns[~treated].var(axis=0)) / 2)
        gaps = [
            np.subtract(*(np.average(columns[x], 0, own[x]) for x in (treated, ~treated)))
            for own in (rows.population, rows.final)
        ]
        for column in np.flatnonzero(spread > 1e-9):
            scaled = (gap[column] / spread[column] for gap in gaps)
            found.append((spec.start + period, spec.terms[name][column], *scaled, name))
    return pd.DataFrame(found, columns=["period", "term", "before", "after", "model"])
