"""Regression models of the lifetime risk (Conner 2021, chapter 5)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Literal, Unpack

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.analysis.pipeline.calling import analysis, capable_of
from jaxsurv.analysis.pipeline.censoring import censoring_plan, suspects
from jaxsurv.analysis.pipeline.coefficients import coefficient_plot, coefficient_table, with_slopes
from jaxsurv.analysis.pipeline.fitting import evaluate
from jaxsurv.analysis.pipeline.methods import Capabilities, Method
from jaxsurv.analysis.pipeline.options import (
    OptionsWithCensoring,
    SubgroupOptions,
    settings,
    whole_number,
)
from jaxsurv.analysis.pipeline.refitting import fit
from jaxsurv.analysis.pipeline.rows import (
    Horizon,
    checked_rows,
)
from jaxsurv.analysis.pipeline.terms import check_reach_of_terms, varying_columns
from jaxsurv.analysis.regression.risk_model import RiskModel
from jaxsurv.arguments import Column, Form, Terms, Ties
from jaxsurv.core.arrays import with_intercept
from jaxsurv.core.glm import LINKS
from jaxsurv.core.protocols import Estimator, PyTree
from jaxsurv.core.solver import Solution
from jaxsurv.data.formulas.design import Design
from jaxsurv.data.formulas.formula import required_formula
from jaxsurv.data.times import one_time
from jaxsurv.errors import FitError, InputError, listing, plain
from jaxsurv.estimators.regression.lifetime import (
    FlexibleSubdistribution,
    LifetimeData,
    TimeVaryingFineGray,
    lifetime_data,
)
from jaxsurv.estimators.regression.mean_regression import MeanRegression, regression_data
from jaxsurv.results.plots.competing import CalibrationPlot
from jaxsurv.results.result import Result

_EFFECTS = {
    "logit": "log odds ratios",
    "cloglog": "log ratios of -log(1 - risk)",
    "identity": "risk differences",
}
_SOURCE = "Conner (2021), chapter 5"
_METHODS = {
    "weighted_pseudo": Method("weighted pseudo-values", _SOURCE, ["link"]),
    "pseudo": Method("pseudo-values", _SOURCE, ["link"]),
    "fine_gray": Method("a Fine-Gray model", _SOURCE, ["time_varying", "ties"]),
    "flexible": Method("a Royston-Parmar model", _SOURCE, ["time_varying", "knots"]),
}


@dataclass(frozen=True)
class _LinkRisk:
    link: str

    def __call__(
        self, value: Array, details: Mapping[str, Array], covariates: Array, varying: Array
    ) -> Array:
        return LINKS[self.link].inverse(with_intercept(covariates) @ value)


class LifetimeOptions(OptionsWithCensoring, SubgroupOptions, total=False):
    """The keywords of `lifetime_risk_regression`."""


@analysis
@capable_of(Capabilities(_METHODS))
def lifetime_risk_regression(
    data: pd.DataFrame,
    *,
    time: Column,
    event: Column,
    index_age: float,
    tau: float,
    covariates: Terms,
    method: str = "weighted_pseudo",
    link: Literal["logit", "cloglog", "identity"] | None = None,
    time_varying: Terms | None = None,
    knots: Annotated[int | str, Form.COUNT_OR_WORD] | None = None,
    ties: Ties | None = None,
    **options: Unpack[LifetimeOptions],
) -> Result:
    """Regress the risk of one `cause` between `index_age` and `tau` on covariates.

    Args:
        data, time, event, index_age, tau: as in `lifetime_risk`.
        covariates: a formula, or a list of columns.
        method: "weighted_pseudo" models the risk at `tau` directly, from exact pseudo-values.
            "pseudo" is the published form. It is the same without delayed entry; with it, strong
            effects are biased. "fine_gray" and "flexible" (Royston-Parmar) model the
            subdistribution hazard up to `tau`.
        link: for pseudo-values: "logit" (default), "cloglog" or "identity".
        time_varying: for the other two, the terms of `covariates` whose effects are linear in log
            time, joined by +; or "aic" to add them one at a time while the AIC falls.
        knots: for "flexible", 2 to 10 (default 4), or "aic" for the best of 2 to 6.
        ties: for "fine_gray", "efron" (default) or "breslow".

    Returns:
        The coefficients; where an effect changes with time, its main term is the effect at `tau`.
        `predict(data)` gives each row's risk. With `others="means"` or `others="average"`, the rows
        are profiles that set only some variables; the rest are held at their means or averaged
        over. With `difference=True`, later rows are compared with the first.

    Example:
        >>> mgus = jaxsurv.load_dataset("mgus2").eval("exit = age + time / 12").query("age >= 60")
        >>> call = dict(entry="age", time="exit", event="cause", cause=1, index_age=65, tau=85)
        >>> result = jaxsurv.lifetime_risk_regression(mgus, **call, covariates="male")
        >>> result.summary()[["term", "estimate"]].round(2)
                term  estimate
        0  Intercept     -1.73
        1       male     -0.42

    Command:
        jaxsurv lifetime-risk-regression cohort.csv --entry entry --time exit --event cause
            --cause 1 --index-age 60 --tau 90 --covariates 'male + mspike'
    """
    chosen, origin, end = (
        settings(options),
        one_time(index_age, "index_age", zero=True),
        one_time(tau, "tau"),
    )
    model = required_formula("covariates", covariates)
    rows = checked_rows(
        data,
        chosen,
        time=time,
        event=event,
        coding="one_cause",
        horizon=Horizon("tau", np.array([end])),
        formulas=[model],
        index_age=origin,
        pieces="strictly_people",
    )
    sample, exits, entries, events = rows.sample, rows.time, rows.entry, rows.event
    assert entries is not None
    (horizon,), (cause,) = rows.merged_at, rows.causes
    counted = (events == 1) & (exits <= horizon)
    if not counted.any():
        raise InputError(
            f"Cause {plain(cause)!r} does not occur between ages {origin:g} and {end:g}."
        )
    columns, pad, censoring = rows.design("covariates"), sample.pad, censoring_plan(rows)
    check_reach_of_terms(rows, columns)

    estimator: Estimator
    risk: Callable[..., Array]
    selection: dict[str, pd.DataFrame] = {}
    direct = "link" in _METHODS[method].takes
    if direct:
        late = entries.max() > entries.min()
        kind = method if late else "pseudo"
        if late and chosen.models_censoring and method == "weighted_pseudo":
            kind = "ipcw"
        if chosen.variance == "classic" and kind == "ipcw":
            raise InputError("`censoring_strata` needs a variance other than 'classic'.")
        if late and censoring.covariates and method == "pseudo":
            raise InputError(
                "With `entry`, `method='pseudo'` cannot use `censoring_covariates`; the other methods can."
            )
        link = link or "logit"
        estimator, risk, varying = MeanRegression("incidence", kind, link), _LinkRisk(link), []  # type: ignore[arg-type]
        arrays: PyTree = regression_data(
            censoring.follow_up(entry=late or not chosen.models_censoring, ended=kind == "ipcw"),
            pad(columns.whiten()),
            horizon,
        )
        phrase = "weights for entry and loss" if kind == "ipcw" else _METHODS[kind].phrase
        what = f"{phrase}: the coefficients are {_EFFECTS[link]}"
    else:
        flexible = method == "flexible"
        hazard_model = (
            FlexibleSubdistribution() if flexible else TimeVaryingFineGray(ties or "efron")
        )
        # Constant effects need one node, and are then light work for the compiler.
        estimator = replace(hazard_model, nodes=1) if time_varying is None else hazard_model
        outcome = (pad(exits), pad(events, 0), pad(entries), pad(columns.whiten()))
        build = partial(
            lifetime_data,
            *outcome,
            index_age=min(origin, entries.min()),
            tau=horizon,
            rows=censoring.if_asked(),
            padding=sample.padding,
        )
        search = _Search(estimator, build, pad(columns.standardise()), pad(sample.weight, 0))
        count = search.knots(4 if knots is None else knots) if flexible else 4
        varying = search.varying(columns, time_varying, count)
        arrays, risk, selection = (
            search.arrays(varying, count),
            hazard_model.risk,
            search.diagnostics(),
        )
        what = (
            f"a Royston-Parmar model with {count} knots: the coefficients are log ratios of -log(1 - risk)"
            if flexible
            else "a Fine-Gray model: the coefficients are log subdistribution hazard ratios"
        )

    def explain(solution: Solution) -> str:
        direction = solution.direction[int(direct) :][: columns.width]
        return (
            f"The effect of {listing(columns.blame(direction))} cannot be estimated, perhaps because a "
            "level has too few events. Merge rare categories or simplify the model."
        )

    check = censoring.regression_check(suspects(columns))
    fitted = fit(
        estimator,
        arrays,
        sample,
        chosen,
        explain=dict.fromkeys(("regression", "Fine-Gray", "flexible"), explain)
        | censoring.explanations,
    )
    if direct:
        names, matrix = ["Intercept", *columns.names], columns.unwhiten
    else:
        names, matrix = with_slopes(columns, varying, len(fitted.value), columns.width)
    table, diagnostics = coefficient_table(fitted, names, matrix)
    check(fitted)
    diagnostics |= censoring.diagnostics(suspects(columns))
    details = {key: value for key, value in fitted.output.details.items() if key == "points"}
    found = RiskModel(
        risk, fitted, details, columns, varying, sample, (exits, events, entries), horizon
    )
    x_label = what.split("coefficients are ")[1].removeprefix("log ").capitalize()
    return Result(
        table,
        f"Regression of the risk of cause {plain(cause)} from age {origin:g} to {end:g} "
        f"on {model.text}{censoring.phrase}, by {what}.",
        f"{rows.sentence(counted)} {fitted.note}",
        _SOURCE,
        {
            "sample": rows.counts(counted),
            **diagnostics,
            "calibration": found.calibration,
            **selection,
        },
        {
            "calibration": CalibrationPlot(found.calibration),
            **coefficient_plot(table, chosen.level, x_label, link != "identity"),
        },
        found,
    )


class _Search:
    """Choose knots and time-varying terms by AIC, and keep a record of the models tried."""

    def __init__(
        self,
        estimator: Estimator,
        build: Callable[..., LifetimeData],
        standardised: np.ndarray,
        weight: np.ndarray,
    ) -> None:
        self._estimator, self._build, self._standardised = estimator, build, standardised
        # The AIC counts rows, so weights are scaled to average 1.
        self._weight = weight / weight[weight > 0].mean()
        self._tried: list[tuple[int, str, float]] = []

    def arrays(self, varying: list[int], knots: int) -> LifetimeData:
        return self._build(varying=self._standardised[:, varying], knots=knots)

    def diagnostics(self) -> dict[str, pd.DataFrame]:
        table = pd.DataFrame(self._tried, columns=["knots", "time_varying", "aic"]).replace(
            np.inf, np.nan
        )
        flexible = isinstance(self._estimator, FlexibleSubdistribution)
        return (
            {"selection": table if flexible else table.drop(columns="knots")} if self._tried else {}
        )

    def _aic(self, arrays: LifetimeData, terms: Sequence[str]) -> float:
        output = evaluate(self._estimator, arrays, self._weight)
        size = self._standardised.shape[1] + arrays.active.sum()
        size += len(arrays.knots) * isinstance(self._estimator, FlexibleSubdistribution)
        aic = float(2 * size - 2 * output.details["log_likelihood"]) if output.converged else np.inf
        self._tried.append((len(arrays.knots), " + ".join(terms), aic))
        return aic

    def knots(self, knots: int | str) -> int:
        if knots != "aic":
            return whole_number("knots", knots, 2, 10)
        scores = {count: self._aic(self.arrays([], count), []) for count in range(2, 7)}
        if not np.isfinite(min(scores.values())):
            raise FitError(
                "The flexible model converged for no number of knots. Simplify `covariates`."
            )
        return min(scores, key=scores.__getitem__)

    def varying(self, columns: Design, wanted: Terms | None, knots: int) -> list[int]:
        terms = columns.recipe.terms
        if wanted != "aic":
            return varying_columns(columns, wanted)
        # Every candidate is the full model with some slopes switched off, so one program fits all.
        full, everything = (
            self.arrays(list(range(len(columns.names))), knots),
            np.arange(len(columns.names)),
        )

        def score(names: list[str]) -> float:
            active = np.isin(everything, [i for name in names for i in terms[name]])
            return self._aic(full._replace(active=jnp.asarray(active, float)), names)

        kept: list[str] = []
        best = score(kept)
        while scores := {name: score([*kept, name]) for name in terms if name not in kept}:
            name = min(scores, key=scores.__getitem__)
            if scores[name] >= best:
                break
            kept, best = [*kept, name], scores[name]
        return sorted(i for name in kept for i in terms[name])
