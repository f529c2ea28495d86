"""What regression models share: the table of coefficients, and predictions through a link."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv.analysis.pipeline.fitting import Fitted
from jaxsurv.analysis.pipeline.groups import Groups, stratum_of
from jaxsurv.analysis.pipeline.summary import Rows, replicate_table, summarise
from jaxsurv.arguments import Numbers
from jaxsurv.data.formulas.design import Design
from jaxsurv.data.times import one_time, requested_times
from jaxsurv.errors import InputError, choice, counted, warn
from jaxsurv.inference.few_clusters import Correction
from jaxsurv.inference.intervals import t_quantile
from jaxsurv.results.plots.canvas import Plot
from jaxsurv.results.plots.forest import ForestPlot
from jaxsurv.results.plots.lines import LinesPlot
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
    title = f"Effects of the covariates, with {100 * level:g}% confidence intervals"
    return (
        {"forest": ForestPlot(shown, list(shown["term"]), title, x_label, ratios)}
        if len(shown)
        else {}
    )


def with_slopes(
    design: Design, varying: list[int], size: int, first_slope: int, centre: float = 0.0
) -> tuple[list[str], np.ndarray]:
    """The names of the effects and their slopes in log time, and their map from `size` estimates.

    The whitened effects come first among those, and from `first_slope` the slopes of the standardised
    `varying` columns, in log time less `centre`.
    """
    count, slopes = len(design.names), np.diag(1 / design.spread[varying])
    matrix, columns = np.zeros((count + len(varying), size)), first_slope + np.arange(len(varying))
    matrix[:count, : design.width] = design.rotation
    matrix[count:, columns], matrix[np.ix_(np.array(varying, int), columns)] = (
        slopes,
        -centre * slopes,
    )
    return design.names + [f"{design.names[i]}:log(time)" for i in varying], matrix


def effects_over_time(
    fitted: Fitted,
    maps: Mapping[str, np.ndarray],
    times: np.ndarray,
    x_label: str,
    y_label: str,
    steps: bool = False,
) -> tuple[dict[str, object], dict[str, Plot]]:
    """The diagnostic and the plot "effects". `maps` [T, k] give each term's effect at the `times` [T]."""
    if not maps:
        return {}, {}
    index = {"term": [name for name in maps for _ in times], "time": np.tile(times, len(maps))}
    curves = fitted.transformed(np.vstack(list(maps.values())))
    table = summarise(curves, [Rows(index, np.arange(len(curves.value)))])
    title = f"Effects over time, with {100 * fitted.settings.level:g}% confidence intervals"
    plot = LinesPlot(table, "time", ["term"], title, x_label, y_label, 0, steps=steps)
    return {"effects": table.drop(columns="p_value")}, {"effects": plot}


def plotted_times(event_times: np.ndarray) -> np.ndarray:
    """Even times that span the events, but for the very first, where a logarithm would rule the plot."""
    return np.linspace(np.quantile(event_times, 0.01), event_times.max(), 100)


def log_time_maps(
    design: Design, varying: list[int], matrix: np.ndarray, log_times: np.ndarray
) -> dict[str, np.ndarray]:
    """Those `maps`, for the `matrix` of `with_slopes`."""
    slopes = matrix[len(design.names) :]
    return {
        design.names[i]: matrix[i] + np.outer(log_times, x)
        for i, x in zip(varying, slopes, strict=True)
    }


def new_rows(
    design: Design, data: pd.DataFrame | None, fitted_index: pd.Index
) -> tuple[np.ndarray, pd.Index]:
    """The whitened columns and the index of `data`, or of the fitted rows if it is None."""
    if data is None:
        return design.whiten(), fitted_index
    return design.whiten(design.recipe.columns(data)), data.index


def after(times: np.ndarray, conditional_on: float | None) -> np.ndarray:
    """Those of some default `times` that come after the time survived; at least the last."""
    if conditional_on is None:
        return times
    later = times[times > one_time(conditional_on, "conditional_on", zero=True)]
    return later if len(later) else times[-1:]


def time_survived(
    conditional_on: float | None,
    times: np.ndarray,
    first_entry: float,
    remedy: str = "Give `conditional_on` a time at which people are at risk.",
) -> float:
    """The checked time from which curves at `times` run, with a warning if no one is at risk by then."""
    since = 0.0 if conditional_on is None else one_time(conditional_on, "conditional_on", zero=True)
    if times[0] < since:
        raise InputError(
            f"`at={times[0]:g}` counts from time 0, so it cannot come before `conditional_on={since:g}`."
        )
    later = times[times > since]
    # With entry spread evenly from time 0, the first entry is always a little after it.
    if len(later) and first_entry - since > 0.02 * (later[0] - since):
        warn(
            f"No one is at risk before time {first_entry:g}, when the first row enters, so the data say "
            f"nothing about events from time {since:g} until then. {remedy}"
        )
    return since


def quadratic(rows: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The variance of each of the linear functions `rows` [r, k]."""
    return np.maximum(np.sum((rows @ covariance) * rows, axis=1), 0)


def error_and_margin(
    slopes: np.ndarray, covariance: np.ndarray, level: float, correction: Correction | None
) -> tuple[np.ndarray, np.ndarray]:
    """The plain standard errors of predictions with `slopes` [r, k], and their margins of error."""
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


def clipped(found: dict[str, np.ndarray], largest: np.ndarray | float) -> dict[str, np.ndarray]:
    """Predictions whose confidence limits are from 0 to `largest`, wherever the estimate is."""
    inside = (found["estimate"] >= 0) & (found["estimate"] <= largest)
    limits = ("conf_low", "conf_high")
    return found | {x: np.where(inside, found[x].clip(0, largest), found[x]) for x in limits}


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
            found = clipped(found, self.largest)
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
    """Net survival from whitened effects, a log baseline for each stratum and interval, and any slopes.

    Attributes:
        varying: the columns whose effects are linear in each interval's `clock` [J].
        first_entry: the earliest time at which anyone is at risk.
    """

    design: Design
    index: pd.Index
    breaks: np.ndarray
    coefficients: np.ndarray
    covariance: np.ndarray
    level: float
    correction: Correction | None
    strata: Groups
    varying: list[int]
    clock: np.ndarray
    first_entry: float

    def __call__(
        self,
        data: pd.DataFrame | None,
        at: Numbers | None = None,
        conditional_on: float | None = None,
    ) -> pd.DataFrame:
        times = self.breaks[1:] if at is None else requested_times(at, "at")
        times = after(times, conditional_on) if at is None else times
        since = time_survived(conditional_on, times, self.first_entry)
        if times[-1] > self.breaks[-1] * (1 + 1e-9):
            raise InputError(
                f"`at={times[-1]:g}` is beyond the model's follow-up, which ends at {self.breaks[-1]:g}."
            )
        columns, index = new_rows(self.design, data, self.index)
        size, count = columns.shape[1], len(self.clock)
        stratum = self.strata.codes if data is None else stratum_of(self.strata, data)
        raw = None if data is None else self.design.recipe.columns(data)
        changing = self.design.standardise(raw)[:, self.varying]
        effects, levels, trends = np.split(
            self.coefficients, [size, size + len(self.strata) * count]
        )
        rates = np.exp(levels.reshape(-1, count)[stratum] + np.outer(changing @ trends, self.clock))
        begun = np.maximum(self.breaks[:-1], since)
        spent = np.maximum(np.minimum(times[:, None], self.breaks[1:]) - begun, 0)
        baseline = np.maximum(rates @ spent.T, 1e-300)
        shares = rates[:, None] * spent / baseline[..., None]
        own = (stratum[:, None] == np.arange(len(self.strata)))[:, None, :, None] * shares[
            :, :, None
        ]
        parts = [
            np.repeat(columns[:, None], len(times), 1),
            own.reshape(*baseline.shape, -1),
            (shares @ self.clock)[..., None] * changing[:, None],
        ]
        slopes = np.concatenate(parts, axis=-1).reshape(baseline.size, -1)
        log_hazard = ((columns @ effects)[:, None] + np.log(baseline)).ravel()
        spread = error_and_margin(slopes, self.covariance, self.level, self.correction)
        found = as_survival(through_link(log_hazard, *spread, "cloglog"))
        return pd.DataFrame({"time": np.tile(times, len(index)), **found}, index.repeat(len(times)))
