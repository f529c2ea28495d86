"""`cox` with a lasso or ridge penalty."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsurv.analysis.pipeline.coefficients import time_survived
from jaxsurv.analysis.pipeline.fitting import evaluate
from jaxsurv.analysis.pipeline.groups import Groups, check_horizon, stratum_of
from jaxsurv.analysis.pipeline.penalties import random_folds
from jaxsurv.analysis.pipeline.rows import CheckedRows, default_times
from jaxsurv.arguments import Numbers, Ties
from jaxsurv.core.penalised import Path, Penalty
from jaxsurv.core.risk_sets import RiskSets, risk_sets
from jaxsurv.data.columns import numbers, require_column
from jaxsurv.data.times import requested_times
from jaxsurv.errors import FitError, InputError, choice
from jaxsurv.estimators.regression.cox import cox_data
from jaxsurv.estimators.regression.penalised_cox import PenalisedCox
from jaxsurv.results.plots.lines import LinesPlot
from jaxsurv.results.ratios import ratio_name
from jaxsurv.results.result import Result

_FOLDS = 10
# These are about standard errors, or need them.
UNPENALISED = (
    *("time_varying", "variance", "replicates", "resampling", "interval", "level", "small_sample"),
    *("survey_strata", "batch_size", "scheduler", "time_transform"),
)


def penalised_cox(
    rows: CheckedRows,
    strata: Groups,
    offset: str | None,
    ties: Ties,
    penalty: tuple[Penalty, float | None],
    hazard_ratios: bool,
) -> Result:
    """The coefficients, without confidence intervals."""
    columns, (kind, strength) = rows.design("covariates"), penalty
    codes, weight = strata.codes if len(strata) > 1 else None, rows.sample.weight
    sample = rows.sample.sorted_by(rows.time, codes)
    standard = columns.standardise()
    scale = np.sqrt(weight @ standard**2 / weight.sum() - (weight @ standard / weight.sum()) ** 2)
    pad, fold = sample.pad, None
    if strength is None:
        if min(sample.count(rows.event), sample.units) < 2 * _FOLDS:
            raise InputError(
                "There are too few events, or clusters, to cross-validate. Give `penalty_strength`."
            )
        fold = pad(random_folds(rows.sample, [rows.event], _FOLDS, rows.settings.seed))
    sets = risk_sets(
        pad(rows.time),
        pad(rows.event, 0),
        entry=pad(rows.entry),
        strata=pad(codes),
        padding=sample.padding,
    )
    offsets = np.zeros(len(sample)) if offset is None else numbers(rows.frame[offset])
    arrays = cox_data(sets, pad(standard / scale), pad(offsets - offsets.mean()))
    output = evaluate(PenalisedCox(kind, ties, _FOLDS), arrays, pad(weight, 0), strength, fold)
    if output.status:
        raise FitError(
            "The penalised Cox model did not converge. Give a larger `penalty_strength`."
        )
    unit = 1 / (scale * columns.spread)
    coefficients, chosen = output.value * unit + 0.0, float(output.details["strength"])
    blank = dict.fromkeys(("std_error", "conf_low", "conf_high", "p_value"), np.nan)
    shown = np.exp(coefficients) if hazard_ratios else coefficients
    model = _Model(
        rows, strata, offset, offsets.mean(), coefficients, sets, output.details["baseline"]
    )
    tables, plots = {}, {}
    if fold is not None:
        tables = _path_tables(
            output.details["path"], unit, columns.names, weight @ (rows.event != 0)
        )
        curve = tables["cross_validation"].assign(log_strength=lambda x: np.log(x["strength"]))
        mark = (f"Least deviance at {chosen:.3g}", np.log(chosen), np.nan, np.nan)
        labels = (
            "Cross-validation",
            "Log of the penalty's strength",
            "Partial-likelihood deviance per event",
        )
        plots["cross_validation"] = LinesPlot(
            curve.rename(columns={"deviance": "estimate"}), "log_strength", [], *labels, mark=mark
        )
    how = f", chosen by {_FOLDS}-fold cross-validation (seed {rows.settings.seed})" * (
        fold is not None
    )
    kept = (
        f" {np.count_nonzero(coefficients):,} of {len(coefficients):,} coefficients are not 0."
        * (kind == "lasso")
    )
    return Result(
        pd.DataFrame({"term": columns.names, "estimate": shown, **blank}),
        f"{ratio_name('hazard ratio', hazard_ratios)}s from a Cox model with a {kind} penalty of "
        f"strength {chosen:.4g}{how}.",
        f"{rows.sentence()}{kept} Penalised estimates are shrunk, so they have no confidence intervals.",
        "Tibshirani (1997); Simon, Friedman, Hastie and Tibshirani (2011)",
        {"sample": rows.counts(), "penalty": {"penalty": kind, "strength": chosen}, **tables},
        plots,
        model.predict,
    )


def _path_tables(
    path: Path, unit: np.ndarray, names: list[str], events: float
) -> dict[str, pd.DataFrame]:
    tried = np.isfinite(path.held_out).all(axis=1)
    strengths, params = np.asarray(path.strengths[tried]), np.asarray(path.params[tried])
    table = {"strength": strengths, "deviance": path.held_out[tried].sum(axis=1) / events}
    return {
        "cross_validation": pd.DataFrame({**table, "nonzero": np.count_nonzero(params, axis=1)}),
        "path": pd.DataFrame(params * unit, pd.Index(strengths, name="strength"), names),
    }


@dataclass(frozen=True)
class _Model:
    """The `cumulative` hazard in each of the slots is that of the columns' means and the mean offset."""

    rows: CheckedRows
    strata: Groups
    offset: str | None
    mean_offset: float
    coefficients: np.ndarray
    sets: RiskSets
    cumulative: np.ndarray

    def predict(
        self,
        data: pd.DataFrame | None,
        at: Numbers | None = None,
        kind: str = "survival",
        conditional_on: float | None = None,
    ) -> pd.DataFrame:
        """As an unpenalised model's, without confidence intervals."""
        choice("kind", kind, ("survival", "cumulative_hazard", "linear_predictor"))
        rows, columns = self.rows, self.rows.design("covariates")
        frame, raw = (
            (rows.frame, columns.raw) if data is None else (data, columns.recipe.columns(data))
        )
        predictor = (raw - columns.centre) @ self.coefficients
        if self.offset is not None:
            require_column(frame, self.offset, "offset")
            predictor += numbers(frame[self.offset]) - self.mean_offset
        if kind == "linear_predictor":
            if conditional_on is not None:
                raise InputError("`conditional_on` is for curves; a linear predictor has no time.")
            return pd.DataFrame({"estimate": predictor}, frame.index)
        stratum, ends = stratum_of(self.strata, frame), np.full(len(self.strata), np.inf)
        ends[stratum] = pd.Series(rows.time).groupby(self.strata.codes).max().to_numpy()[stratum]
        times = (
            default_times(rows.time[rows.event != 0], ends.min())
            if at is None
            else requested_times(at, "at", zero=True)
        )
        check_horizon(self.strata, ends, times[-1] * (1 - 1e-12), "at", "the time")
        read = np.append(time_survived(conditional_on, times, rows.first_entry), times)
        baseline = np.array([self._baseline(code, read) for code in range(len(self.strata))])
        baseline = baseline[:, 1:] - baseline[:, :1] * (conditional_on is not None)
        hazard = (baseline[stratum] * np.exp(predictor)[:, None]).ravel()
        found = {
            "time": np.tile(times, len(frame)),
            "estimate": np.exp(-hazard) if kind == "survival" else hazard,
        }
        return pd.DataFrame(found, frame.index.repeat(len(times)))

    def _baseline(self, code: int, times: np.ndarray) -> np.ndarray:
        own = slice(None) if self.sets.stratum is None else self.sets.stratum == code
        passed = np.searchsorted(self.sets.time[own], times * (1 + 1e-12), side="right")
        return np.asarray(np.append(0, self.cumulative[own])[passed])
