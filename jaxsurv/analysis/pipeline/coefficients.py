"""What regression models share: the table of coefficients, and predictions through a link."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv.analysis.pipeline.fitting import Fitted
from jaxsurv.analysis.pipeline.summary import Rows, replicate_table, summarise
from jaxsurv.arguments import Numbers
from jaxsurv.data.formulas.design import Design
from jaxsurv.data.times import requested_times
from jaxsurv.errors import InputError, choice, counted, warn
from jaxsurv.inference.few_clusters import Correction
from jaxsurv.inference.intervals import t_quantile
from jaxsurv.results.plots.forest import ForestPlot
from jaxsurv.results.scales import Transform

# Each link's inverse and the slope of that, for a mean between 0 and 1 where the link needs one.
INVERSE_LINKS: dict[str, tuple[Transform, Transform]] = {
    "identity": (lambda eta: eta, np.ones_like),
    "log": (np.exp, np.exp),
    "logit": (special.expit, lambda eta: special.expit(eta) * special.expit(-eta)),
    "cloglog": (lambda eta: -np.expm1(-np.exp(eta)), lambda eta: np.exp(eta - np.exp(eta))),
}


def coefficient_table(
    fitted: Fitted, names: list[str], matrix: np.ndarray
) -> tuple[pd.DataFrame, dict[str, object]]:
    """The summary of the coefficients `matrix @ fitted.value`, and its diagnostics."""
    raw = fitted.transformed(matrix)
    blocks = [Rows({"term": names}, np.arange(len(names)), tested=True)]
    covariance = partial(pd.DataFrame, raw.covariance, names, names)
    diagnostics = {"covariance": covariance, **fitted.diagnostics, **replicate_table(raw, blocks)}
    return summarise(raw, blocks), diagnostics


def coefficient_plot(
    table: pd.DataFrame, level: float, x_label: str, ratios: bool
) -> dict[str, ForestPlot]:
    """The forest plot of a model's coefficients, if it has any but the intercept."""
    terms = table["term"].tolist()
    shown = table[table["term"] != "Intercept"] if "Intercept" in terms else table
    title = f"Effects of one unit, with {100 * level:g}% intervals"
    return (
        {"forest": ForestPlot(shown, list(shown["term"]), title, x_label, ratios)}
        if len(shown)
        else {}
    )


def new_rows(
    design: Design, data: pd.DataFrame | None, fitted_index: pd.Index
) -> tuple[np.ndarray, pd.Index]:
    """The whitened columns and the index of `data`, or of the fitted rows if it is None."""
    if data is None:
        return design.whiten(), fitted_index
    return design.whiten(design.recipe.columns(data)), data.index


def quadratic(rows: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The variance of each of the linear functions `rows` [r, k]."""
    return np.maximum(np.sum((rows @ covariance) * rows, axis=1), 0)


def error_and_margin(
    slopes: np.ndarray, covariance: np.ndarray, level: float, correction: Correction | None
) -> tuple[np.ndarray, np.ndarray]:
    """The plain standard errors of predictions with `slopes` [r, k], and their limits' distance."""
    error = np.sqrt(quadratic(slopes, covariance))
    if correction is None:
        return error, special.ndtri((1 + level) / 2) * error
    spread, df = correction.predicted(slopes, error)
    return error, t_quantile(df, (1 + level) / 2) * spread


def through_link(
    predictor: np.ndarray, error: np.ndarray, margin: np.ndarray, link: str, extent: float = 1
) -> dict[str, np.ndarray]:
    """Estimates and intervals of `extent` times the inverse link of `predictor` ± `margin`."""
    inverse, slope = INVERSE_LINKS[link]
    with np.errstate(over="ignore"):
        return {
            "estimate": extent * inverse(predictor),
            "std_error": extent * slope(predictor) * error,
            "conf_low": extent * inverse(predictor - margin),
            "conf_high": extent * inverse(predictor + margin),
        }


def check_range(estimate: np.ndarray, low: float, high: float, remedy: str) -> None:
    """Point out predictions that no probability or restricted mean could have."""
    beyond = np.maximum(low - estimate, estimate - high)
    if count := int(np.sum(beyond > 1e-6)):
        span = f"outside {low:g} to {high:g}" if np.isfinite(high) else f"below {low:g}"
        warn(
            f"The model puts {counted(count, 'prediction')} of {len(estimate):,} {span}, as far as "
            f"{estimate[np.nanargmax(beyond)]:.4g}, which cannot be right. {remedy}"
        )


@dataclass(frozen=True)
class LinkPredictor:
    """Predictions of a model with an intercept, from its whitened coefficients.

    Attributes:
        extent: what the inverse link is multiplied by.
        largest: the most that the response can be: 1 for a probability, or the horizon.
    """

    design: Design
    index: pd.Index
    coefficients: np.ndarray
    covariance: np.ndarray
    level: float
    link: str
    extent: float
    correction: Correction | None = None
    largest: float = np.inf

    def __call__(self, data: pd.DataFrame | None, kind: str = "response") -> pd.DataFrame:
        columns, index = new_rows(self.design, data, self.index)
        rows = np.column_stack([np.ones(len(columns)), columns])
        linear = choice("kind", kind, ("response", "linear_predictor")) == "linear_predictor"
        link, extent = ("identity", 1.0) if linear else (self.link, self.extent)
        spread = error_and_margin(rows, self.covariance, self.level, self.correction)
        found = through_link(rows @ self.coefficients, *spread, link, extent)
        if not linear:
            remedy = "Check those rows' covariates, or fit with another `link`."
            check_range(found["estimate"], 0, self.largest, remedy)
        return pd.DataFrame(found, index)


def as_survival(risk: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Estimates and intervals of 1 less a risk."""
    return risk | {
        "estimate": 1 - risk["estimate"],
        "conf_low": 1 - risk["conf_high"],
        "conf_high": 1 - risk["conf_low"],
    }


@dataclass(frozen=True)
class ExcessPredictor:
    """Net survival from whitened effects followed by a log baseline for each interval of `breaks`."""

    design: Design
    index: pd.Index
    breaks: np.ndarray
    coefficients: np.ndarray
    covariance: np.ndarray
    level: float
    correction: Correction | None = None

    def __call__(self, data: pd.DataFrame | None, at: Numbers | None = None) -> pd.DataFrame:
        times = self.breaks[1:] if at is None else requested_times(at, "at")
        if times[-1] > self.breaks[-1] * (1 + 1e-9):
            raise InputError(
                f"`at={times[-1]:g}` is beyond the model's follow-up, which ends at {self.breaks[-1]:g}."
            )
        columns, index = new_rows(self.design, data, self.index)
        size = columns.shape[1]
        parts = np.clip(times[:, None] - self.breaks[:-1], 0, np.diff(self.breaks)) * np.exp(
            self.coefficients[size:]
        )
        baseline = parts.sum(axis=1)
        slopes = np.hstack(
            [
                np.repeat(columns, len(times), 0),
                np.tile(parts / baseline[:, None], (len(columns), 1)),
            ]
        )
        log_hazard = np.add.outer(columns @ self.coefficients[:size], np.log(baseline)).ravel()
        spread = error_and_margin(slopes, self.covariance, self.level, self.correction)
        found = as_survival(through_link(log_hazard, *spread, "cloglog"))
        return pd.DataFrame({"time": np.tile(times, len(index)), **found}, index.repeat(len(times)))
