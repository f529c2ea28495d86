"""A fitted Cox model's residuals and tests, as tables."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from jaxsurv.analysis.pipeline.fitting import evaluate
from jaxsurv.analysis.pipeline.precision import working_precision
from jaxsurv.analysis.pipeline.summary import chi_square, wald_test
from jaxsurv.analysis.regression.cox_model import CoxModel
from jaxsurv.core import kaplan_meier, risk_sets
from jaxsurv.errors import InputError
from jaxsurv.estimators.regression.cox_checks import Residuals, residuals
from jaxsurv.execution.compiling import compiled
from jaxsurv.inference.few_clusters import Correction
from jaxsurv.results.plots import schoenfeld

TimeTransform = Literal["km", "rank", "identity", "log"]


@dataclass(frozen=True)
class CoxChecks:
    """The diagnostics of `model`, whose whitened coefficients have `covariance`."""

    model: CoxModel
    covariance: np.ndarray
    entry: np.ndarray | None
    time_transform: str
    correction: Correction | None = None

    def diagnostics(self) -> dict[str, Callable[[], pd.DataFrame]]:
        """Each table's name and the function that makes it."""
        if self.model.data.of_interest is not None:
            return {"proportional_hazards": self.proportional_hazards}
        return {
            each.__name__: each
            for each in (
                self.tests,
                self.proportional_hazards,
                self.residuals,
                self.score_residuals,
                self.dfbeta,
                self.schoenfeld_residuals,
            )
        }

    def _at(self, coefficients: np.ndarray, g: np.ndarray | None = None) -> Residuals:
        model = self.model
        padded = np.ones(len(model.data.sets.time))
        if g is not None:
            padded[: len(g)] = g
        with working_precision(model.settings.precision):
            weight = model.sample.pad(model.sample.weight, 0)
            compute = compiled(residuals, model.estimator.ties)
            found = jax.device_get(compute(model.data, weight, coefficients, padded))
        size, unpad = len(model.design.names), model.sample.unpad
        return found._replace(
            martingale=unpad(found.martingale),
            schoenfeld=unpad(found.schoenfeld)[:, :size],
            score=unpad(found.score)[:, :size],
            information=found.information[:, :size, :size],
        )

    @property
    def _rotation(self) -> np.ndarray:
        """[p, p] the design's, without its padding."""
        return self.model.design.rotation[:, : len(self.model.design.names)]

    @cached_property
    def _fitted(self) -> Residuals:
        return self._at(self.model.coefficients)

    @property
    def _event(self) -> np.ndarray:
        return self.model.sample.unpad(self.model.data.sets.event)

    def _unit_scores(self, score: np.ndarray | Array) -> np.ndarray:
        """[p, units] weighted scores summed within clusters."""
        sample = self.model.sample
        return sample.by_unit(sample.pad(score * sample.weight[:, None]).T)

    def _by_term(self, values: np.ndarray | Array) -> pd.DataFrame:
        return pd.DataFrame(values, self.model.sample.frame.index, self.model.design.names)

    def tests(self) -> pd.DataFrame:
        """Tests that all coefficients are 0. The first two take weights as counts of independent rows."""
        coefficients = self.model.coefficients
        null = self._at(np.zeros_like(coefficients))
        units = self._unit_scores(null.score)
        own = slice(len(self._rotation))
        correction = self.correction and self.correction.picked(own)
        wald, wald_p = wald_test(coefficients[own], self.covariance[own, own], correction)
        statistics = {
            "likelihood_ratio": 2 * float(self._fitted.log_likelihood - null.log_likelihood),
            "score": chi_square(units.sum(axis=1), np.asarray(null.information[0])),
            "robust_score": chi_square(units.sum(axis=1), units @ units.T),
            "wald": wald,
        }
        table = pd.DataFrame({"test": list(statistics), "chi_square": statistics.values()})
        table["df"] = len(self._rotation)
        table["p_value"] = special.chdtrc(table["df"], table["chi_square"])
        table.loc[table["test"] == "wald", "p_value"] = wald_p
        table["log_likelihood"] = [float(self._fitted.log_likelihood), np.nan, np.nan, np.nan]
        return table

    def residuals(self) -> pd.DataFrame:
        """Martingale and deviance residuals."""
        martingale = np.asarray(self._fitted.martingale)
        log_expected = special.xlogy(self._event, self._event - martingale)
        deviance = np.sign(martingale) * np.sqrt(np.maximum(-2 * (martingale + log_expected), 0))
        return pd.DataFrame(
            {"martingale": martingale, "deviance": deviance}, self.model.sample.frame.index
        )

    def score_residuals(self) -> pd.DataFrame:
        """Each row's part of the score, not multiplied by its weight."""
        return self._by_term(self._fitted.score @ np.linalg.inv(self._rotation))

    def dfbeta(self) -> pd.DataFrame:
        """About how much each row, with its weight, adds to each coefficient."""
        steps = np.linalg.solve(self._fitted.information[0], self._fitted.score.T)
        return self._by_term((self._rotation @ steps * self.model.sample.weight).T)

    def schoenfeld_residuals(self) -> pd.DataFrame:
        """For each event, the covariates less their mean over its risk set."""
        raw = self._fitted.schoenfeld @ np.linalg.inv(self._rotation)
        return self._by_term(raw)[self._event]

    def schoenfeld_plot(self, x_label: str) -> schoenfeld.SchoenfeldPlot:
        """Each coefficient plus its scaled residuals, against the times of the events."""
        model, event = self.model, self._event
        weight, order = model.sample.weight[event], np.argsort(model.time[event], kind="stable")
        estimates = self._rotation @ model.coefficients[: len(self._rotation)]
        steps = np.linalg.solve(self._fitted.information[0], self._fitted.schoenfeld[event].T)
        scaled = estimates[:, None] + weight.sum() * self._rotation @ steps[:, order]
        terms = [
            schoenfeld.Residuals(name, estimate, model.time[event][order], values, weight[order])
            for name, estimate, values in zip(model.design.names, estimates, scaled, strict=True)
        ]
        return schoenfeld.SchoenfeldPlot(terms, x_label, model.settings.level)

    def proportional_hazards(self) -> pd.DataFrame:
        """Grambsch and Therneau's score test of adding each term times a function of time.

        `chi_square` takes weights as counts of independent rows, as R's cox.zph does. The robust
        form holds under sampling weights and clusters too, and is the only one for Fine and Gray's model.
        """
        g = self._transformed_time()
        trend = self._at(self.model.coefficients, (g - g.mean()) / (g.std() or 1))
        plain, cross, squared = np.asarray(trend.information)
        projection = np.linalg.solve(plain, cross).T
        back = np.linalg.inv(self._rotation).T
        variance = back @ (squared - projection @ cross) @ back.T
        units = back @ self._unit_scores(trend.score - self._fitted.score @ projection.T)
        score, robust = units.sum(axis=1), units @ units.T
        terms = {**self.model.design.recipe.terms, "all terms": list(range(len(score)))}
        table = pd.DataFrame({"term": list(terms), "df": [len(own) for own in terms.values()]})
        forms = {"": variance, "robust_": robust}
        for prefix, spread in (
            forms if self.model.data.of_interest is None else {"": robust}
        ).items():
            values = [chi_square(score[own], spread[np.ix_(own, own)]) for own in terms.values()]
            table[f"{prefix}chi_square"] = values
            table[f"{prefix}p_value"] = special.chdtrc(table["df"], values)
        return table

    def _transformed_time(self) -> np.ndarray:
        """g at each slot. As in R, the curve and the ranks ignore strata and weights."""
        time, exits = self.model.slots[1], self.model.time
        if self.time_transform == "rank":
            ordered = np.sort(exits)
            return (
                np.searchsorted(ordered, time) + np.searchsorted(ordered, time, side="right")
            ) / 2
        if self.time_transform == "km":
            sets = risk_sets(exits, self._event, entry=self.entry)
            with working_precision(self.model.settings.precision):
                curve = evaluate(kaplan_meier, sets, np.ones(len(exits)))
            return 1 - np.append(1, curve)[np.searchsorted(sets.time, time)]
        if self.time_transform == "log" and time.min() <= 0:
            raise InputError("`time_transform='log'` cannot be used with an event at time 0.")
        return np.log(time) if self.time_transform == "log" else time
