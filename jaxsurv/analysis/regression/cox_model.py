"""A fitted Cox model's baseline hazard and predictions."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import linalg, special

from jaxsurv.analysis.pipeline.coefficients import (
    after,
    as_survival,
    error_and_margin,
    new_rows,
    quadratic,
    through_link,
    time_survived,
)
from jaxsurv.analysis.pipeline.fitting import Fitted
from jaxsurv.analysis.pipeline.groups import Groups, check_horizon, stratum_of
from jaxsurv.analysis.pipeline.options import Settings
from jaxsurv.analysis.pipeline.precision import working_precision
from jaxsurv.analysis.pipeline.refitting import fit
from jaxsurv.analysis.pipeline.rows import (
    MAX_INFLUENCE_VALUES,
    CheckedRows,
    default_times,
)
from jaxsurv.analysis.pipeline.summary import summarise
from jaxsurv.analysis.regression.performance import fitted_concordance
from jaxsurv.arguments import Numbers
from jaxsurv.data.columns import numbers, require_column
from jaxsurv.data.formulas.design import Design
from jaxsurv.data.sample import Sample
from jaxsurv.data.times import requested_times
from jaxsurv.errors import InputError, choice, holding_warnings
from jaxsurv.estimators.regression.cox import CoxData, CoxRegression
from jaxsurv.estimators.regression.time_varying import TimeVaryingCox
from jaxsurv.execution.compiling import compiled

# Baseline hazards estimated together, whose covariance is held in full.
_MOST_HAZARDS = 5000
_MOST_VARYING = 1000


def _cumulative_hazard(estimator: CoxRegression, data: CoxData, weight: Array) -> Array:
    slots = len(data.sets.time)
    return estimator(data._replace(report=jnp.arange(slots)), weight).value[-slots:]


def _log_hazard_spread(
    fitted: Fitted, columns: np.ndarray, place: np.ndarray, inverse: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `error_and_margin` of log cumulative hazards, flattened from [r, T].

    Each depends on the coefficients, by `columns` [r, p], and on the one baseline hazard at its
    `place`, by `inverse`. So the slopes are never laid out in all the estimates.
    """
    size, level = columns.shape[1], fitted.settings.level
    covariance, correction = fitted.covariance, fitted.correction
    cross = np.einsum("rp,rtp->rt", columns, covariance[:, :size][place])
    variance = np.diag(covariance)[place] * inverse**2 + 2 * cross * inverse
    variance += quadratic(columns, covariance[:size, :size])[:, None]
    error = np.sqrt(np.maximum(variance, 0)).ravel()
    if correction is None:
        return error, special.ndtri((1 + level) / 2) * error
    margin = np.empty(place.shape)
    for first in np.unique(place[:, 0]):
        rows = place[:, 0] == first
        for time, own in enumerate(place[rows][0]):
            used = np.r_[:size, own]
            slopes = np.column_stack([columns[rows], inverse[rows, time]])
            margin[rows, time] = error_and_margin(
                slopes, covariance[np.ix_(used, used)], level, correction.picked(used)
            )[1]
    return error, margin.ravel()


def _curve_table(
    kind: str,
    log_hazard: np.ndarray,
    spread: tuple[np.ndarray, np.ndarray],
    times: np.ndarray,
    index: pd.Index,
) -> pd.DataFrame:
    found = through_link(log_hazard, *spread, "log" if kind == "cumulative_hazard" else "cloglog")
    found = as_survival(found) if kind == "survival" else found
    return pd.DataFrame({"time": np.tile(times, len(index)), **found}, index.repeat(len(times)))


@dataclass(frozen=True)
class CoxModel:
    """A model with its data, started at its solution.

    Its baseline belongs to whitened covariates of 0 and the mean offset. The `sample` and the
    `settings` are those of the `rows`, but that small strata may have become clusters.
    """

    estimator: CoxRegression | TimeVaryingCox
    data: CoxData
    sample: Sample
    settings: Settings
    design: Design
    strata: Groups
    rows: CheckedRows
    offset: str | None
    mean_offset: float

    @property
    def coefficients(self) -> np.ndarray:
        """[p] for the whitened columns."""
        return self.data.start["Cox"]

    @property
    def time(self) -> np.ndarray:
        """[n] the exit times."""
        return self.rows.time

    @property
    def slots(self) -> tuple[np.ndarray, np.ndarray]:
        """The stratum and the time of each slot that holds an event."""
        sets = self.data.sets
        count = sets.exit[sets.event].max() + 1
        stratum = np.zeros(count, int) if sets.stratum is None else sets.stratum[:count]
        return np.asarray(stratum), np.asarray(sets.time[:count])

    def baseline_hazard(self) -> pd.DataFrame:
        """The cumulative hazard at each event time, for the mean of every column and the offset."""
        with working_precision(self.settings.precision):
            weight = self.sample.pad(self.sample.weight, 0)
            cumulative = np.asarray(compiled(_cumulative_hazard, self.estimator)(self.data, weight))
        stratum, time = self.slots
        table = pd.DataFrame({"time": time, "cumulative_hazard": cumulative[: len(time)]})
        if self.strata.levels.name is not None:
            table.insert(0, "stratum", [self.strata.levels.values[code] for code in stratum])
        return table

    def concordance(self) -> pd.DataFrame:
        """Harrell's, of the linear predictor in the rows that it was fitted to."""
        # Equal rows must have equal scores, which a matrix product does not promise.
        score = np.sum(
            (self.design.raw - self.design.centre) * (self.design.rotation @ self.coefficients),
            axis=1,
        )
        plain = replace(self.settings, variance="influence", scheduler=None)
        rows = replace(
            self.rows, settings=plain, sample=replace(self.rows.sample, cluster=self.sample.cluster)
        )
        with working_precision(plain.precision), holding_warnings():
            return summarise(
                *fitted_concordance(rows, score + self._offsets(rows.frame), self.strata)
            )

    def predict(
        self,
        data: pd.DataFrame | None,
        at: Numbers | None = None,
        kind: str | None = None,
        conditional_on: float | None = None,
    ) -> pd.DataFrame:
        """A row for each row of `data` and, for curves, each time `at`."""
        curve = "survival" if self.data.of_interest is None else "incidence"
        kind = choice("kind", kind or curve, (curve, "cumulative_hazard", "linear_predictor"))
        frame = self.sample.frame if data is None else data
        columns, index = new_rows(self.design, data, self.sample.frame.index)
        predictor = columns @ self.coefficients + self._offsets(frame)
        level, size = self.settings.level, len(self.coefficients)
        if kind == "linear_predictor":
            if conditional_on is not None:
                raise InputError("`conditional_on` is for curves; a linear predictor has no time.")
            fitted = self._refit(None)
            spread = error_and_margin(columns, fitted.covariance, level, fitted.correction)
            return pd.DataFrame(through_link(predictor, *spread, "identity"), index)

        wanted, stratum = np.unique(stratum_of(self.strata, frame), return_inverse=True)
        times, report = self._locate(wanted, at, conditional_on)
        fitted = self._since(self._refit(report.ravel()), len(times), conditional_on)
        # For each row and time, the position of its baseline hazard among the estimates.
        place = size + stratum[:, None] * len(times) + np.arange(len(times))
        baseline = fitted.value[place]
        inverse = np.divide(1, baseline, out=np.zeros_like(baseline), where=baseline > 0)
        spread = _log_hazard_spread(fitted, columns, place, inverse)
        with np.errstate(divide="ignore"):
            log_hazard = (np.log(baseline) + predictor[:, None]).ravel()
        return _curve_table(kind, log_hazard, spread, times, index)

    def _offsets(self, frame: pd.DataFrame) -> np.ndarray:
        if self.offset is None:
            return np.zeros(len(frame))
        require_column(frame, self.offset, "offset")
        return numbers(frame[self.offset]) - self.mean_offset

    def _since(self, fitted: Fitted, count: int, conditional_on: float | None) -> Fitted:
        """The fit with each curve's `count` cumulative hazards counted from the time survived."""
        if conditional_on is None:
            return fitted
        size = len(self.coefficients)
        less_first = np.column_stack([-np.ones(count), np.eye(count)])
        curves = np.kron(np.eye((len(fitted.value) - size) // (count + 1)), less_first)
        return fitted.transformed(linalg.block_diag(np.eye(size), curves))

    def _locate(
        self, wanted: np.ndarray, at: Numbers | None, conditional_on: float | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The times [T], and the last slot at or before each in the `wanted` strata.

        The slots are [strata, T], or with a time survived [strata, 1 + T], that one first.
        """
        if conditional_on is not None and self.data.of_interest is not None:
            raise InputError(
                "A Fine-Gray model does not say who is free of the other causes, so it cannot predict "
                "`conditional_on` a time. Fit it to those who are event-free then, with time "
                "counted from there."
            )
        stratum, time = self.slots
        ends = np.full(len(self.strata), np.inf)
        ends[wanted] = pd.Series(self.time).groupby(self.strata.codes).max().to_numpy()[wanted]
        if at is None:
            times = after(default_times(time, ends.min()), conditional_on)
        else:
            times = requested_times(at, "at", zero=True)
        entry = pd.Series(0 * self.time if self.rows.entry is None else self.rows.entry)
        first_entry = entry.groupby(self.strata.codes).min().to_numpy()[wanted].max()
        if self.data.of_interest is None:
            since = time_survived(conditional_on, times, first_entry)
        else:
            since = time_survived(
                None, times, first_entry, "The curves are of those still event-free then."
            )
        check_horizon(self.strata, ends, times[-1] * (1 - 1e-12), "at", "the time")
        if len(wanted) * len(times) > min(_MOST_HAZARDS, MAX_INFLUENCE_VALUES // len(self.sample)):
            raise InputError(
                f"{len(times):,} values of `at` in {len(wanted):,} strata are too many to estimate "
                "at once. Give fewer times, or predict for fewer strata in each call."
            )
        report, read = [], times if conditional_on is None else np.append(since, times)
        for code in wanted:
            first, last = np.searchsorted(stratum, [code, code + 1])
            passed = np.searchsorted(time[first:last], read * (1 + 1e-12), side="right")
            report.append(np.where(passed > 0, first + passed - 1, len(self.data.sets.time)))
        return times, np.array(report, "int32")

    def _refit(self, report: np.ndarray | None, profiles: np.ndarray | None = None) -> Fitted:
        """The coefficients and baseline hazards together, with the model's own kind of variance."""
        with working_precision(self.settings.precision):
            data = self.data._replace(report=None if report is None else jnp.asarray(report))
            data = data._replace(profiles=None if profiles is None else jnp.asarray(profiles))
            sample, settings = self.sample, self.settings
            if report is not None:  # a stratum's baseline hazard varies with its own rows
                sample, settings = (
                    replace(sample, cluster=self.rows.sample.cluster),
                    self.rows.settings,
                )
            return fit(self.estimator, data, sample, settings, strata=self.strata.codes)


@dataclass(frozen=True)
class VaryingModel(CoxModel):
    """A model in which the effects of the columns `varying` change with time."""

    varying: list[int]

    def predict(
        self,
        data: pd.DataFrame | None,
        at: Numbers | None = None,
        kind: str | None = None,
        conditional_on: float | None = None,
    ) -> pd.DataFrame:
        """A row for each row of `data` and each time `at`."""
        curve = "survival" if self.data.of_interest is None else "incidence"
        kind = choice("kind", kind or curve, (curve, "cumulative_hazard"))
        frame = self.sample.frame if data is None else data
        wanted, stratum = np.unique(stratum_of(self.strata, frame), return_inverse=True)
        times, report = self._locate(wanted, at, conditional_on)
        if len(frame) * len(times) > min(_MOST_VARYING, MAX_INFLUENCE_VALUES // len(self.sample)):
            raise InputError(
                f"With `time_varying` each prediction takes a pass over the data, and {len(frame):,} "
                f"rows at {len(times):,} times are too many. Give a few profiles, or fewer `at`."
            )
        raw = self.design.recipe.columns(frame)
        parts = self.design.whiten(raw), self.design.standardise(raw)[:, self.varying]
        fitted = self._refit(report[stratum], np.column_stack([*parts, self._offsets(frame)]))
        fitted = self._since(fitted, len(times), conditional_on)
        own = slice(len(self.coefficients), None)
        hazards, correction = fitted.value[own], fitted.correction and fitted.correction.picked(own)
        slopes = np.diag(np.divide(1, hazards, out=np.zeros_like(hazards), where=hazards > 0))
        spread = error_and_margin(
            slopes, fitted.covariance[own, own], self.settings.level, correction
        )
        with np.errstate(divide="ignore"):
            return _curve_table(kind, np.log(hazards), spread, times, frame.index)
