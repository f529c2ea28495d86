"""The user's side of loss to follow-up: its model, its diagnostic and its warnings."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv.analysis.pipeline.censoring_form import (
    Trend,
    departures,
    group_products,
    term_products,
)
from jaxsurv.analysis.pipeline.censoring_tests import MOST_P, CensoringScores, censoring_scores
from jaxsurv.analysis.pipeline.fitting import Explanation, Fitted
from jaxsurv.analysis.pipeline.groups import Groups, crossed, strata_groups
from jaxsurv.analysis.pipeline.rows import CheckedRows
from jaxsurv.analysis.pipeline.terms import FEWEST_CENSORED, check_reach_of_terms
from jaxsurv.core.tally import Tally
from jaxsurv.data.dates import date_spans
from jaxsurv.data.events import as_list
from jaxsurv.data.formulas.design import Design
from jaxsurv.data.life_tables.population import YEARS_IN
from jaxsurv.data.sample import Sample
from jaxsurv.data.subjects.histories import indicator
from jaxsurv.errors import Evidence, InputError, counted, listing, warn
from jaxsurv.estimators.nuisance.censoring import CLOSING_ROWS, CLOSING_SHARE, closing_times
from jaxsurv.estimators.nuisance.follow_up import FollowUp, follow_up

Suspects = Mapping[str, np.ndarray]
"""The columns [n, p] of each term that censoring might depend on."""
Check = Callable[[Fitted], None]
"""A check that is made ready before a fit, and called after it."""
_Strength = Callable[[CensoringScores, np.ndarray], float]
"""The evidence that leaving some columns out of the censoring model matters; past 1 it is warned of."""

_MANY_ROWS = 2000

# A warning needs evidence that sound data give about once in a hundred analyses, and a bias of
# about half a standard error.
_LEAST_Z, _LEAST_SHIFT = 3.0, 0.5


def suspects(design: Design | None, groups: Groups | None = None) -> dict[str, np.ndarray]:
    """The `Suspects` among the indicators of `groups` and the terms of `design`."""
    found = {}
    if groups is not None and len(groups) > 1:
        found[str(groups.levels.name)] = 1.0 * (groups.codes[:, None] == groups.compared)
    if design is not None:
        terms = design.recipe.terms.items()
        found |= {term: design.raw[:, own[0] : own[-1] + 1] for term, own in terms if own}
    return found


def _joined(terms: Suspects) -> np.ndarray:
    """[n, p] all the columns, each in one stretch of memory."""
    return np.vstack([columns.T for columns in terms.values()]).T


@dataclass(frozen=True)
class CensoringPlan:
    """What an analysis takes censoring before `horizon` to depend on; perhaps nothing but its `strata`.

    Attributes:
        closed: [n] the rows that were censored by the end of the study, if there is a Cox model.
    """

    rows: CheckedRows
    strata: Groups
    covariates: Design | None
    horizon: float
    closed: np.ndarray | None

    @cached_property
    def lost(self) -> np.ndarray:
        """[n] who was censored."""
        lost = (self.rows.event == 0) & (self.rows.time < self.horizon)
        return lost if self.closed is None else lost & ~self.closed

    @property
    def phrase(self) -> str:
        """', allowing for censoring that depends on age', or nothing, to end a sentence."""
        names = [str(name) for name in as_list(self.rows.settings.censoring_strata)]
        names += [self.covariates.formula.text] if self.covariates else []
        return f", allowing for censoring that depends on {' and '.join(names)}" if names else ""

    @property
    def explanations(self) -> dict[str, Explanation]:
        """What to say if the Cox model fails."""
        design = self.covariates
        return {
            "censoring": lambda solution: (
                f"The effect of {listing(design.blame(solution.direction) if design else [])} on "
                "censoring cannot be estimated. Leave it out of `censoring_covariates`."
            )
        }

    def follow_up(
        self, sample: Sample | None = None, *, entry: bool = True, ended: bool = False
    ) -> FollowUp:
        """The arrays, as `sample` pads them. With `ended`, reaching the horizon is a competing event."""
        rows = self.rows
        pad, time, event = (sample or rows.sample).pad, rows.time, rows.event
        if ended:
            reached = (time > self.horizon) | ((time == self.horizon) & (event == 0))
            time, event = np.minimum(time, self.horizon), np.where(reached, 2, event)
        return follow_up(
            pad(time),
            pad(event),
            entry=pad(rows.entry) if entry else None,
            censoring_strata=pad(self.strata.codes) if len(self.strata) > 1 else None,
            censoring_covariates=None if self.covariates is None else pad(self.covariates.whiten()),
            unit=min(1.0, rows.sample.weight.min()),
            closed=pad(self.closed),
            padding=rows.sample.padding,
        )

    def if_asked(self, sample: Sample | None = None) -> FollowUp | None:
        """The same if the user said what censoring depends on, and otherwise None."""
        return self.follow_up(sample) if self.rows.settings.models_censoring else None

    def _scores(
        self,
        cell: np.ndarray,
        area: bool = False,
        risk: np.ndarray | None = None,
        trend: Trend = np.ones_like,
    ) -> CensoringScores:
        rows = self.rows
        left = self.horizon - rows.time
        importance = np.maximum(left, 0) if area else 1.0 * (left >= 0)
        if rows.causes:
            importance *= rows.event == 1
        scores = censoring_scores(
            rows.time,
            rows.entry,
            rows.event != 0,
            self.lost,
            rows.sample.weight,
            cell,
            importance,
            risk,
            trend,
        )
        return replace(scores, cluster=rows.sample.cluster)

    def diagnostics(self, terms: Suspects) -> dict[str, Callable[[], pd.DataFrame]]:
        """The diagnostic "loss": a score test of each term alone, and of all together."""
        return {"loss": partial(self._tests, terms)} if terms else {}

    def p_value_of(self, columns: np.ndarray) -> float:
        """That of a score test that no censoring before the horizon depends on `columns` [n, p]."""
        everyone = replace(self, closed=None)
        return (
            everyone._scores(self.rows.groups.codes).test(columns)[2]
            if everyone.lost.any()
            else 1.0
        )

    def _tests(self, terms: Suspects) -> pd.DataFrame:
        scores = self._scores(np.zeros(len(self.lost), int))
        tested = {**terms, "all terms": _joined(terms)}
        found = [(name, *scores.test(columns)) for name, columns in tested.items()]
        table = pd.DataFrame(found, columns=["term", "chi_square", "df", "p_value"])
        return table.assign(lost=int(self.lost.sum()))

    def _unmodelled(self, terms: Suspects) -> tuple[Suspects, Suspects]:
        """The terms that the model lacks, and those that it has in another form, such as in a product."""
        recipe = None if self.covariates is None else self.covariates.recipe
        known, used = (recipe.terms, recipe.categories) if recipe else ({}, {})
        left = {name: x for name, x in terms.items() if name not in known and self.lost.any()}
        partly = {name: x for name, x in left.items() if name in used}
        return {name: x for name, x in left.items() if name not in used}, partly

    def curve_check(
        self, terms: Suspects, groups: Groups, area: bool = False, contrasts_only: bool = False
    ) -> Check:
        """Warns if allowing for `terms` would move a group's curve, or the `area` under it.

        With `contrasts_only`, a bias that the groups share does not count.
        """

        each = np.eye(len(groups))
        contrasts = each[groups.compared] - each[groups.reference]
        if not contrasts_only:
            contrasts = np.vstack([each, each.sum(axis=0), contrasts])

        def strength(scores: CensoringScores, columns: np.ndarray) -> float:
            shift, z = scores.shifts(columns, contrasts, groups.codes)
            return float(z[shift > _LEAST_SHIFT].max(initial=0) / _LEAST_Z)

        return self._check(
            strength, terms, area, "That also predicts the outcome, so the estimates are biased"
        )

    def regression_check(self, terms: Suspects) -> Check:
        """Warns if censoring depends on `terms`, which biases a model of a mean or a risk in itself."""

        def strength(scores: CensoringScores, columns: np.ndarray) -> float:
            statistic, df, _ = scores.test(columns)
            # The bias in standard errors grows with the evidence, and with the share that is censored.
            matters = (statistic - df) * self.lost.mean() > (3 * _LEAST_SHIFT) ** 2
            return float(np.sqrt(statistic / special.chdtri(df, MOST_P))) if matters else 0.0

        consequence = "This method takes it not to, so the estimates may be biased"
        return self._check(strength, terms, False, consequence, paired=True)

    def _check(
        self,
        strength: _Strength,
        terms: Suspects,
        area: bool,
        consequence: str,
        paired: bool = False,
    ) -> Check:
        """Without a Cox model the fit is not needed, so on large data the tests run beside it.

        The terms' products with the exposure are tested too; if there is none and they are to be
        `paired`, their products with each other.
        """
        (lacking, partly), early = self._unmodelled(terms), None

        def judge(risk: np.ndarray | None) -> Evidence | None:
            rows, scored = self.rows, partial(self._scores, self.strata.codes, area, risk)
            scores, products, misfit = scored(), {}, 0.0
            every, terms = {**suspects(self.covariates), **lacking}, dict(lacking)
            if self.covariates is not None:
                terms |= {x: scores.beyond(y, self.covariates.raw) for x, y in partly.items()}
            if rows.groups.levels.name in rows.frame:
                products = group_products(scores, rows.groups, every)
            elif paired:
                products = term_products(scores, every)
            omitted = max((strength(scores, _joined(x)) for x in (terms, products) if x), default=0)
            if risk is not None and self.covariates is not None:
                found = departures(scores, scored, self.covariates, risk, rows.time, self.lost)
                misfit = max((strength(*x) for x in found), default=0)
            # Either fault also shows in the other's test, so a term is named unless the misfit is clearer.
            if misfit > (1.25 * omitted if omitted > 1 else 1):
                return Evidence(self._wrong_form(), misfit)
            if omitted <= 1:
                return None
            return Evidence(self._doubt(scores, terms, products, consequence), omitted)

        if lacking and self.covariates is None and len(self.lost) > _MANY_ROWS:
            aside = ThreadPoolExecutor(1)
            early = aside.submit(judge, None)
            aside.shutdown(wait=False)

        def finish(fitted: Fitted) -> None:
            risk = self._risk(fitted)
            testable = lacking or (risk is not None and self.lost.sum() >= FEWEST_CENSORED)
            if testable and (doubt := early.result() if early else judge(risk)):
                warn(doubt)

        return finish

    def _wrong_form(self) -> str:
        assert self.covariates is not None
        closing = (
            "If follow-up also ends at a closing date, mark those rows with `administrative`. "
        )
        return (
            f"The Cox model of censoring on {self.covariates.formula.text} does not fit: its effects "
            "are not proportional or not linear, so the estimates may be biased. "
            + (closing if self.rows.settings.administrative is None else "")
            + "Splines in `censoring_covariates`, or `censoring_strata`, make the model more flexible."
        )

    def _doubt(
        self, scores: CensoringScores, terms: Suspects, products: Suspects, consequence: str
    ) -> str:
        tests = {
            name: np.nan_to_num(scores.test(x), nan=1) for name, x in {**terms, **products}.items()
        }
        # A term that is left out shows faintly in its products too.
        faint = 0.1 * max(statistic for statistic, _, _ in tests.values())
        p_values = {name: x[2] for name, x in tests.items() if name in terms or x[0] >= faint}
        names = [name for name, p in p_values.items() if p <= max(0.01, min(p_values.values()))]
        formula = " + ".join([*([self.covariates.formula.text] if self.covariates else []), *names])
        pointer = " (see the diagnostic 'loss')" * any(name in terms for name in names)
        return (
            f"Loss to follow-up depends on {listing(names)}{pointer}. "
            f"{consequence}. Allow for it with `censoring_covariates={formula!r}`."
        )

    def _risk(self, fitted: Fitted) -> np.ndarray | None:
        """[n] the fitted relative risks of censoring, with a warning if some weights are very large."""
        if self.covariates is None or "censoring" not in fitted.output.fits:
            return None
        rows, largest = self.rows, 0.0
        risk = np.exp(self.covariates.whiten() @ fitted.output.fits["censoring"].params)
        for inside in (self.strata.codes == code for code in range(len(self.strata))):
            tally = Tally.of(rows.time[inside], None if rows.entry is None else rows.entry[inside])
            hazard = tally.censoring_hazard(
                rows.sample.weight[inside], rows.event[inside] != 0, self.lost[inside], risk[inside]
            )
            largest = max(largest, np.max(risk[inside] * tally.accrued(hazard, True)))
        if largest > np.log(np.clip(0.05 * len(risk), 20, 10_000)):
            warn(
                f"Nearly all who resemble some rows are censored before time {self.horizon:g}: one has "
                f"a censoring weight of {np.exp(largest):,.0f}. An earlier horizon gives more stable "
                "estimates."
            )
        return risk


def censoring_plan(
    rows: CheckedRows,
    within: Sequence[Groups] = (),
    *,
    horizon: float | None = None,
    entered: np.ndarray | None = None,
    used: bool = True,
) -> CensoringPlan:
    """The model that the settings ask for, once its strata and levels are known to reach the horizon.

    Args:
        within: groups that the method keeps apart anyway, and so crosses with the user's strata.
        horizon: where censoring ceases to matter, for an analysis that has no horizon of its own.
        entered: [n] calendar times of entry in years, which show a common closing date.
        used: False for a method that takes no notice of those settings.
    """
    settings = rows.settings
    own = strata_groups(rows.frame, settings.censoring_strata if used else None)
    strata = crossed([*within, own])
    covariates = rows.design_if_given("censoring_covariates") if used else None
    if horizon is None:
        horizon = float(rows.merged_at[-1])
        if len(own) > 1:
            rows.check_reach(strata)
        check_reach_of_terms(rows, covariates)
    if covariates is None:
        return CensoringPlan(rows, strata, None, horizon, None)

    if rows.event.all():
        raise InputError("No row is censored, so `censoring_covariates` has nothing to model.")
    if settings.administrative is not None:
        closed = indicator(rows.frame[settings.administrative])
    else:
        closed = _closing_times(rows, covariates, horizon) | _closing_date(rows, entered)
    closed &= rows.event == 0
    return CensoringPlan(rows, strata, covariates, horizon, closed if closed.any() else None)


def _closing_times(rows: CheckedRows, covariates: Design, horizon: float) -> np.ndarray:
    """[n] the rows censored at a time when many are at once, whatever their covariates."""
    tally, censored = Tally.of(rows.time, rows.entry), rows.event == 0
    ones, closed = np.ones(len(censored)), np.zeros(len(censored), bool)
    hazard, count = tally.censoring_hazard(ones, ~censored, censored), tally.sums(1.0 * censored)
    for place in np.flatnonzero(closing_times(hazard, count * (tally.time < horizon))).tolist():
        then = censored & (tally.place == place)
        scores = censoring_scores(
            rows.time, rows.entry, ~censored, then, ones, 0 * tally.place, ones
        )
        if scores.test(covariates.whiten())[2] > MOST_P:
            closed |= then
        else:
            warn(
                f"At time {tally.time[place]:g}, {counted(int(count[place]), 'row')} are censored at "
                "once. If the study ended there for some of them, mark those with `administrative`."
            )
    return closed


def _closing_date(rows: CheckedRows, entered: np.ndarray | None) -> np.ndarray:
    """[n] the rows censored on the last calendar date, if many are."""
    settings, censored = rows.settings, rows.event == 0
    if settings.origin is not None:
        dates = date_spans(rows.frame[settings.origin]).middle
        entered = np.asarray((dates - dates.min()) / np.timedelta64(1, "D")) * YEARS_IN["days"]
    if entered is None:
        return np.zeros(len(censored), bool)
    left = entered + rows.time * YEARS_IN[str(settings.time_unit)]
    # Leap years put a day or two between the ways of counting.
    last = censored & (left > left[censored].max() - 3 * YEARS_IN["days"])
    return last & (last.sum() >= max(CLOSING_ROWS, CLOSING_SHARE * censored.sum()))


def note_idle_ties(options: Mapping[str, object]) -> None:
    """Warn of a rule for `ties` in a method whose only Cox model, that of censoring, is not fitted."""
    if options.get("ties", "efron") != "efron" and not as_list(options.get("censoring_covariates")):
        warn(
            "`ties` is for the Cox model of `censoring_covariates`, so without one it changes nothing."
        )
