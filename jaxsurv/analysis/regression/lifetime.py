"""Regression models of the lifetime risk (Conner 2021, chapter 5)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxsurv.analysis.contrasts.comparison import refuse_reuse, sample_counts, sample_sentence
from jaxsurv.analysis.pipeline.censoring import prepare_follow_up
from jaxsurv.analysis.pipeline.coefficients import coefficient_plot, coefficient_table
from jaxsurv.analysis.pipeline.fitting import evaluate, fit
from jaxsurv.analysis.pipeline.groups import (
    check_entries,
    check_horizon,
    follow_up_ends,
    strata_groups,
)
from jaxsurv.analysis.pipeline.options import Shared, analysis, settings, whole_number
from jaxsurv.analysis.regression.risk_model import RiskModel
from jaxsurv.core.arrays import with_intercept
from jaxsurv.core.cox import TIES
from jaxsurv.core.glm import LINKS
from jaxsurv.data.events import as_list, one_cause
from jaxsurv.data.formulas.design import Design, design
from jaxsurv.data.formulas.formula import required_formula
from jaxsurv.data.sample import from_index_age
from jaxsurv.data.times import one_time
from jaxsurv.errors import FitError, InputError, choice, listing, plain
from jaxsurv.estimators.regression.lifetime import (
    FlexibleSubdistribution,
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
_ARGUMENTS = {
    "weighted_pseudo": ["link"],
    "pseudo": ["link"],
    "fine_gray": ["time_varying", "ties"],
    "flexible": ["time_varying", "knots"],
}


@dataclass(frozen=True)
class _LinkRisk:
    link: str

    def __call__(self, value: Any, details: Any, covariates: Any, varying: Any) -> Any:
        return LINKS[self.link].inverse(with_intercept(covariates) @ value)


@analysis
def lifetime_risk_regression(
    data: pd.DataFrame,
    *,
    time: str,
    event: str,
    index_age: float,
    tau: float,
    covariates: str | Sequence[str],
    method: str = "weighted_pseudo",
    link: str | None = None,
    time_varying: str | Sequence[str] | None = None,
    knots: int | str | None = None,
    ties: str | None = None,
    **options: Unpack[Shared],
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
    """
    chosen, origin, end = (
        settings(options),
        one_time(index_age, "index_age", zero=True),
        one_time(tau, "tau"),
    )
    given = {"link": link, "time_varying": time_varying, "knots": knots, "ties": ties}
    for name in given.keys() - set(_ARGUMENTS[choice("method", method, _ARGUMENTS)]):
        if given[name] is not None:
            raise InputError(f"`method={method!r}` does not use `{name}`.")
    model = required_formula("covariates", covariates)
    sample = chosen.select(data, {"time": time, "event": event}, [model])
    refuse_reuse(model, sample.frame, {"time": time, "event": event})
    sample, exits, entries, (horizon,) = from_index_age(
        sample, time, chosen.entry, origin, np.array([end])
    )
    events, cause = one_cause(sample.frame[event], chosen.cause, chosen.censored)
    counted = (events == 1) & (exits <= horizon)
    if not counted.any():
        raise InputError(
            f"Cause {plain(cause)!r} does not occur between ages {origin:g} and {end:g}."
        )
    everyone = strata_groups(sample.frame, None)
    check_horizon(everyone, follow_up_ends(everyone, exits, events), horizon, "tau", time)
    check_entries(everyone, exits, entries, events, (origin, horizon))
    columns, pad = design(model, sample.frame), sample.pad

    estimator: Any
    selection: dict[str, Any] = {}
    direct = "link" in _ARGUMENTS[method]
    if direct:
        kind: Any = method if entries.max() > entries.min() else "pseudo"
        link = choice("link", link or "logit", _EFFECTS)
        estimator, risk, varying = MeanRegression("incidence", kind, link), _LinkRisk(link), []
        rows = prepare_follow_up(
            sample, (exits, events, entries), None, None, (horizon, "tau", time)
        )
        arrays: Any = regression_data(rows, pad(columns.whiten()), horizon)
        what = f"{kind.replace('_', ' ')}-values: the coefficients are {_EFFECTS[link]}"
    else:
        flexible = method == "flexible"
        estimator = (
            FlexibleSubdistribution()
            if flexible
            else TimeVaryingFineGray(choice("ties", ties or "efron", TIES))
        )
        outcome = (pad(exits), pad(events, 0), pad(entries), pad(columns.whiten()))
        build = partial(lifetime_data, *outcome, index_age=min(origin, entries.min()), tau=horizon)
        search = _Search(estimator, build, pad(columns.standardise()), pad(sample.weight, 0))
        count = search.knots(4 if knots is None else knots) if flexible else 4
        varying = search.varying(columns, time_varying, count)
        arrays, risk, selection = (
            search.arrays(varying, count),
            estimator.risk,
            search.diagnostics(),
        )
        what = (
            f"a Royston-Parmar model with {count} knots: the coefficients are log ratios of -log(1 - risk)"
            if flexible
            else "a Fine-Gray model: the coefficients are log subdistribution hazard ratios"
        )

    def explain(solution: Any) -> str:
        direction = solution.direction[int(direct) :][: len(columns.names)]
        return (
            f"The effect of {listing(columns.blame(direction))} cannot be estimated, perhaps because a "
            "level has too few events. Merge rare categories or simplify the model."
        )

    fitted = fit(
        estimator,
        arrays,
        sample,
        chosen,
        explain=dict.fromkeys(("regression", "Fine-Gray", "flexible"), explain),
    )
    if direct:
        names, matrix = ["Intercept", *columns.names], columns.unwhiten
    else:
        names = columns.names + [f"{columns.names[i]}:log(time)" for i in varying]
        matrix, size = np.eye(len(names), len(fitted.value)), len(columns.names)
        matrix[:size, :size] = columns.rotation
        matrix[size:] /= columns.spread[varying, None]
    table, diagnostics = coefficient_table(fitted, names, matrix)
    details = {key: value for key, value in fitted.output.details.items() if key == "points"}
    found = RiskModel(
        risk, fitted, details, columns, varying, sample, (exits, events, entries), horizon
    )
    x_label = what.split("coefficients are ")[1].removeprefix("log ").capitalize()
    return Result(
        table,
        f"Regression of the risk of cause {plain(cause)} from age {origin:g} to {end:g} "
        f"on {model.text}, by {what}.",
        f"{sample_sentence(sample, counted)} {fitted.note}",
        "Conner (2021), chapter 5",
        {
            "sample": sample_counts(sample, counted),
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
        self, estimator: Any, build: Any, standardised: np.ndarray, weight: np.ndarray
    ) -> None:
        self._estimator, self._build, self._standardised = estimator, build, standardised
        # The AIC counts rows, so weights are scaled to average 1.
        self._weight = weight / weight[weight > 0].mean()
        self._tried: list[tuple[int, str, float]] = []

    def arrays(self, varying: list[int], knots: int) -> Any:
        return self._build(varying=self._standardised[:, varying], knots=knots)

    def diagnostics(self) -> dict[str, pd.DataFrame]:
        table = pd.DataFrame(self._tried, columns=["knots", "time_varying", "aic"]).replace(
            np.inf, np.nan
        )
        flexible = isinstance(self._estimator, FlexibleSubdistribution)
        return (
            {"selection": table if flexible else table.drop(columns="knots")} if self._tried else {}
        )

    def _aic(self, arrays: Any, terms: Sequence[str]) -> float:
        output = evaluate(self._estimator, arrays, self._weight)
        size = arrays.covariates.shape[1] + arrays.active.sum()
        size += len(arrays.knots) * isinstance(self._estimator, FlexibleSubdistribution)
        aic = float(2 * size - 2 * output.details["log_likelihood"]) if output.converged else np.inf
        self._tried.append((len(arrays.knots), " + ".join(terms), aic))
        return aic

    def knots(self, knots: Any) -> int:
        if knots != "aic":
            return whole_number("knots", knots, 2, 10)
        scores = {count: self._aic(self.arrays([], count), []) for count in range(2, 7)}
        if not np.isfinite(min(scores.values())):
            raise FitError(
                "The flexible model converged for no number of knots. Simplify `covariates`."
            )
        return min(scores, key=scores.__getitem__)

    def varying(self, columns: Design, wanted: Any, knots: int) -> list[int]:
        terms = columns.recipe.terms
        if wanted != "aic":
            parsed = (
                []
                if not as_list(wanted)
                else list(required_formula("time_varying", wanted).parsed)[1:]
            )
            return [i for term in parsed for i in terms[choice("time_varying", str(term), terms)]]
        # Every candidate is the full model with some slopes switched off, so one program fits all.
        full, everything = (
            self.arrays(list(range(len(columns.names))), knots),
            np.arange(len(columns.names)),
        )

        def score(names: list[str]) -> float:
            active = np.isin(everything, [i for name in names for i in terms[name]])
            return self._aic(full._replace(active=active.astype(float)), names)

        kept: list[str] = []
        best = score(kept)
        while scores := {name: score([*kept, name]) for name in terms if name not in kept}:
            name = min(scores, key=scores.__getitem__)
            if scores[name] >= best:
                break
            kept, best = [*kept, name], scores[name]
        return sorted(i for name in kept for i in terms[name])
