"""What regression models share: the table of coefficients, and predictions through a link."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv.analysis.pipeline.fitting import Fitted
from jaxsurv.analysis.pipeline.summary import Rows, replicate_table, summarise
from jaxsurv.arguments import Numbers
from jaxsurv.data.formulas.design import Design
from jaxsurv.data.times import requested_times
from jaxsurv.errors import InputError, choice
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
    covariance = pd.DataFrame(raw.covariance, names, names)
    diagnostics = {"covariance": covariance, **fitted.diagnostics, **replicate_table(raw, blocks)}
    return summarise(raw, blocks), diagnostics


def coefficient_plot(
    table: pd.DataFrame, level: float, x_label: str, ratios: bool
) -> dict[str, ForestPlot]:
    """The forest plot of a model's coefficients, if it has any but the intercept."""
    shown = table[table["term"] != "Intercept"]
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


def through_link(
    predictor: np.ndarray, variance: np.ndarray, level: float, link: str, extent: float = 1
) -> dict[str, np.ndarray]:
    """Estimates and intervals of `extent` times the inverse link of a normal `predictor`."""
    inverse, slope = INVERSE_LINKS[link]
    margin = special.ndtri((1 + level) / 2) * np.sqrt(variance)
    with np.errstate(over="ignore"):
        return {
            "estimate": extent * inverse(predictor),
            "std_error": extent * slope(predictor) * np.sqrt(variance),
            "conf_low": extent * inverse(predictor - margin),
            "conf_high": extent * inverse(predictor + margin),
        }


@dataclass(frozen=True)
class LinkPredictor:
    """Predictions of a model with an intercept, from its whitened coefficients."""

    design: Design
    index: pd.Index
    coefficients: np.ndarray
    covariance: np.ndarray
    level: float
    link: str
    extent: float

    def __call__(self, data: pd.DataFrame | None, kind: str = "response") -> pd.DataFrame:
        columns, index = new_rows(self.design, data, self.index)
        rows = np.column_stack([np.ones(len(columns)), columns])
        linear = choice("kind", kind, ("response", "linear_predictor")) == "linear_predictor"
        link, extent = ("identity", 1.0) if linear else (self.link, self.extent)
        variance = quadratic(rows, self.covariance)
        return pd.DataFrame(
            through_link(rows @ self.coefficients, variance, self.level, link, extent), index
        )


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
        found = as_survival(
            through_link(log_hazard, quadratic(slopes, self.covariance), self.level, "cloglog")
        )
        return pd.DataFrame({"time": np.tile(times, len(index)), **found}, index.repeat(len(times)))
