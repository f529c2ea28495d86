"""What a fitted effect on the treated works out on demand: standard errors, intervals and a comparison."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.fitting import Fitted
from jaxsurv.analysis.pipeline.precision import working_precision
from jaxsurv.analysis.pipeline.refitting import fit
from jaxsurv.analysis.pipeline.summary import Rows, summarise
from jaxsurv.core.protocols import Estimator, PyTree
from jaxsurv.core.risk_sets import locate, risk_sets
from jaxsurv.data.columns import Levels
from jaxsurv.data.formulas.design import Design
from jaxsurv.data.sample import Sample
from jaxsurv.data.subjects.waiting import Courses
from jaxsurv.errors import JaxsurvError, holding_warnings
from jaxsurv.estimators.longitudinal.on_treated import EffectOnTreated
from jaxsurv.estimators.longitudinal.on_treated.further import (
    MatchedSets,
    ModelsAndCurves,
    sequential_stratification,
)
from jaxsurv.estimators.longitudinal.on_treated.layout import WaitingList
from jaxsurv.results.plots.lines import LinesPlot
from jaxsurv.results.scales import SURVIVAL

_POINTS, _CONTROLS, _CANDIDATES = 12, 10, 200


@dataclass(frozen=True)
class Further:
    """A fit with its data. Its standard errors are from the influence function, whatever the fit used.

    Attributes:
        groups: those of the treated subjects, which `index` names.
        layers: each subject's stratum.
    """

    estimator: EffectOnTreated
    data: WaitingList
    fitted: Fitted
    sample: Sample
    courses: Courses
    designs: Mapping[str, Design]
    groups: Levels
    index: list[dict[str, Hashable]]
    layers: Levels
    x_label: str

    def diagnostics(self) -> dict[str, Callable[[], pd.DataFrame]]:
        """Each table's name and the function that makes it."""
        tables = (
            self.coefficients,
            self.limits,
            self.baseline_hazards,
            self.sequential_stratification,
        )
        return {each.__name__: each for each in tables}

    def _fit(self, estimator: Estimator, data: PyTree) -> Fitted:
        settings = replace(self.fitted.settings, variance="influence")
        with working_precision(settings.precision), holding_warnings():
            return fit(estimator, data, self.sample, settings)

    @cached_property
    def _everything(self) -> Fitted:
        return self._fit(ModelsAndCurves(self.estimator, _POINTS), self.data)

    def coefficients(self) -> pd.DataFrame:
        """Every model's log hazard ratios, with their standard errors."""
        found, first, parts = self._everything, 2 * len(self.index) * _POINTS, []
        for name in sorted(self.fitted.output.fits):
            design = self.designs[name]
            matrix = design.rotation @ np.eye(design.width, len(found.value), first)
            rows = Rows(
                {"model": name, "term": design.names}, np.arange(len(design.names)), tested=True
            )
            parts += [summarise(found.transformed(matrix), [rows])] if design.names else []
            first += design.width
        table = (
            pd.concat(parts, ignore_index=True)
            if parts
            else pd.DataFrame(columns=["model", "term", "estimate"])
        )
        if self.estimator.fixed_weights and parts:  # these models are then taken as known
            known = table["model"].isin(["treatment", "stabiliser", "censoring"])
            table.loc[known, ["std_error", "conf_low", "conf_high", "p_value"]] = np.nan
        return table

    def limits(self) -> pd.DataFrame:
        """Both curves with pointwise confidence intervals."""
        times = np.arange(1, _POINTS + 1) / _POINTS * float(np.max(self.data.at))
        names = [
            {"course": x, **group, "time": times}
            for x in ("untreated", "treated")
            for group in self.index
        ]
        blocks = [
            Rows(x, place * _POINTS + np.arange(_POINTS), scale=SURVIVAL)
            for place, x in enumerate(names)
        ]
        return summarise(self._everything, blocks).drop(columns="p_value")

    def plot(self) -> LinesPlot:
        """The plot of those."""
        title = f"Survival of the treated, with {100 * self.fitted.settings.level:g}% confidence intervals"
        return LinesPlot(
            self.limits(), "time", ["course", *self.index[0]], title, self.x_label, "Survival"
        )

    def _steps(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The stratum, the time and the increment of a model's baseline hazard in each slot."""
        sets = self.data.sets[name]
        stratum = (
            np.zeros(len(sets.time), int) if sets.stratum is None else np.asarray(sets.stratum)
        )
        return stratum, np.asarray(sets.time), self.fitted.output.details["baselines"][name]

    def baseline_hazards(self) -> pd.DataFrame:
        """The cumulative hazards at the means of each model's columns, on its own time scale."""
        time, cumulative, *_ = self.fitted.output.details["arms"][0]
        codes = np.repeat(np.arange(len(cumulative)), len(time))
        steps = {
            "treatment-free": (
                codes,
                np.tile(time, len(cumulative)),
                np.diff(cumulative, prepend=0).ravel(),
            )
        }
        steps |= {
            x: self._steps(x)
            for x in ("post-treatment", "treatment", "censoring")
            if x in self.fitted.output.fits
        }
        parts = []
        for name, (stratum, times, increments) in steps.items():
            table = pd.DataFrame(
                {"model": name, "stratum": stratum, "time": times, "step": increments}
            )
            table = table[table["step"] > 0]
            layered = self.layers.name is not None and name.startswith("treatment")
            labels = [self.layers.values[code] if layered else None for code in table["stratum"]]
            hazard = table.groupby("stratum")["step"].cumsum()
            parts.append(
                table.drop(columns="step").assign(stratum=labels, cumulative_hazard=hazard)
            )
        return pd.concat(parts, ignore_index=True).dropna(axis=1, how="all")

    def _matched(self) -> tuple[np.ndarray, np.ndarray]:
        """[J, 1 + C] the row of each treated subject and of its controls at that time, and which exist."""
        courses, stratum = self.courses, self.layers.codes
        cases, count = np.flatnonzero(courses.treated), len(courses.last)
        random, when = np.random.default_rng(self.fitted.settings.seed), courses.waited[cases, None]
        first = random.integers(count, size=(len(cases), 1))
        drawn = random.permutation(count)[(first + np.arange(min(count, _CANDIDATES))) % count]
        row = locate(courses.people.codes, courses.entries, drawn, when + 0 * drawn) - 1
        valid = courses.able[row] & ~courses.after[row] & (courses.exits[row] > when)
        valid &= stratum[drawn] == stratum[cases, None]
        best = np.argsort(~valid, axis=1, kind="stable")[:, :_CONTROLS]
        rows = np.column_stack([courses.waiting[cases] + 1, np.take_along_axis(row, best, 1)])
        return rows, np.pad(
            np.take_along_axis(valid, best, 1), ((0, 0), (1, 0)), constant_values=True
        )

    def _treatment_hazard(self, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Each `subject`'s cumulative hazard of treatment just before `time`."""
        courses, codes = self.courses, self.courses.people.codes
        stratum, times, increments = self._steps("treatment")
        total, exposed = np.append(0, np.cumsum(increments)), courses.able & ~courses.after

        def passed(people: np.ndarray, at: np.ndarray) -> np.ndarray:
            return total[locate(stratum, times, self.layers.codes[people], at)]

        risk = np.zeros(len(codes))
        risk[exposed] = np.exp(
            self.designs["treatment"].whiten() @ self.fitted.output.fits["treatment"].params
        )
        own = risk * (passed(codes, courses.exits) - passed(codes, courses.entries))
        earlier, time = np.cumsum(own) - own, time * (1 - 1e-12)
        row = locate(codes, courses.entries, subject, time) - 1
        return earlier[row] + risk[row] * (
            passed(subject, time) - passed(subject, courses.entries[row])
        )

    def _matched_sets(self) -> MatchedSets:
        courses, (rows, exists) = self.courses, self._matched()
        subject, when = courses.people.codes[rows], courses.waited[courses.treated][:, None]
        is_case = np.arange(rows.shape[1]) == 0
        end = np.where(is_case, courses.exits[courses.last][subject], courses.waited[subject])
        died = courses.died[courses.last][subject] & (is_case | ~courses.treated[subject])
        own_set, place = np.nonzero(
            exists & died & (end - when <= np.max(self.data.at) * (1 + 1e-10))
        )
        death, member = np.nonzero(exists[own_set] & (end[own_set] >= end[own_set, place][:, None]))
        which, time = own_set[death], end[own_set, place][death]
        people, factor = subject[which, member], np.ones(len(death))
        if "treatment" in self.fitted.output.fits:
            since = (
                self._treatment_hazard(people, x) for x in (time, when[which, 0] * (1 + 2e-12))
            )
            factor = np.where(
                member == 0, 1, np.minimum(np.exp(np.subtract(*since)), self.estimator.cap)
            )
        free = self.designs["treatment-free"]
        frame = courses.frame.iloc[rows.ravel()].assign(waited=np.repeat(when, rows.shape[1]))
        columns = free.whiten(free.recipe.columns(frame))[which * rows.shape[1] + member]
        treated = (member == 0)[:, None] & (
            self.groups.codes[which, None] == np.arange(len(self.index))
        )
        sets = risk_sets(np.ones(len(death)), member == place[death], strata=death)
        return MatchedSets(sets, np.column_stack([treated, columns]), people, factor, {})

    def sequential_stratification(self) -> pd.DataFrame:
        """The hazard ratio of treatment up to the last horizon, in sets matched on the time waited."""
        table, count = (
            pd.DataFrame([{"term": "hazard_ratio", **x} for x in self.index]),
            len(self.index),
        )
        try:
            found = self._fit(sequential_stratification, self._matched_sets())
        except (JaxsurvError, ValueError) as error:
            return table.assign(estimate=np.nan, note=str(error))
        logs = summarise(found, [Rows({}, np.arange(count), tested=True)])
        ratios = np.exp(logs[["estimate", "conf_low", "conf_high"]])
        ratios.insert(1, "std_error", ratios["estimate"] * logs["std_error"])
        return pd.concat([table, ratios, logs["p_value"]], axis=1)
