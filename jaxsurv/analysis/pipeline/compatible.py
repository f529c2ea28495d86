"""Imputation that is compatible with the analysis's formulas (Bartlett, Seaman, White and Carpenter 2015).

A missing value x is drawn in proportion to p(x | z) p(exposure | x, z) p(follow-up | exposure, x, z),
where z are the other variables. The last two are a multinomial model and a Cox model of each way of
leaving, in the formulas' own columns, so squares, splines and products keep their part in both.
Candidates come from the first factor, and one of them or the current value is chosen by the other two,
which is an exact step of a Markov chain. Parameters are drawn by the Bayesian bootstrap.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv.analysis.pipeline.fitting import evaluate
from jaxsurv.analysis.pipeline.incomplete import Variable
from jaxsurv.analysis.pipeline.precision import working_precision
from jaxsurv.core.arrays import PyTree
from jaxsurv.core.risk_sets import RiskSets, risk_sets
from jaxsurv.data.bucketing import current_padding
from jaxsurv.data.formulas.formula import Recipe
from jaxsurv.errors import FitError
from jaxsurv.estimators.nuisance.compatible import class_coefficients, hazard_coefficients

_CANDIDATES, _BLOCK = 12, 20_000
# Up to this many groups, each has its own effects on the hazards, shrunk to the common ones as if by a
# prior standard deviation of a quarter.
_MOST_MODIFYING, _SHRINKAGE = 5, 16.0


class FollowUp(NamedTuple):
    """Exits and entries [n], how each row ended [K, n], and the strata [n] of the baseline hazards."""

    time: np.ndarray
    entry: np.ndarray | None
    ends: np.ndarray
    strata: np.ndarray


def _padded(values: np.ndarray | None, mode: str = "edge") -> PyTree:
    if values is None:
        return None
    extra = current_padding().length(len(values)) - len(values)
    return np.pad(values, [(0, extra), *[(0, 0)] * (values.ndim - 1)], mode)  # type: ignore[call-overload]


def _fitted(function: Callable[..., PyTree], *arrays: PyTree) -> list[np.ndarray]:
    with working_precision("float64"):
        *found, converged = evaluate(function, *arrays)
    if not converged:
        raise FitError(
            "An imputation model did not converge. Use fewer covariates, or merge rare levels."
        )
    return found


def _whitener(raw: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The map of rows like `raw` [n, p] to uncorrelated columns, of which redundant ones are 0."""
    centre, spread = raw.mean(axis=0), np.where(np.ptp(raw, axis=0) > 0, raw.std(axis=0), np.inf)
    standard = (raw - centre) / spread
    sizes, axes = np.linalg.eigh(standard.T @ standard / len(raw))
    rotation = axes / np.sqrt(np.where(sizes > 1e-9, sizes, np.inf)) / spread[:, None]
    return lambda rows: (rows - centre) @ rotation


def _log_probabilities(design: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    predictor = coefficients[:, 0] + design @ coefficients[:, 1:].T
    return special.log_softmax(np.pad(predictor, ((0, 0), (1, 0))), axis=1)


def _class_model(
    design: np.ndarray, codes: np.ndarray, count: int, weight: np.ndarray
) -> np.ndarray:
    member = _padded(np.eye(count)[codes])
    return _fitted(class_coefficients, _padded(design), member, _padded(weight, "constant"))[0]


@dataclass(frozen=True)
class Chain:
    """n people, whose incomplete `variables` are completed again and again.

    Attributes:
        people: the formulas' variables, complete or not.
        recipes: what makes each formula's columns.
        fixed: [n, q] further predictors.
        group: [n] the codes of the exposure.
        weight: [n] sampling weights of mean 1, under which the models describe the population.
    """

    people: pd.DataFrame
    variables: Mapping[str, Variable]
    recipes: Sequence[Recipe]
    fixed: np.ndarray
    group: np.ndarray
    weight: np.ndarray
    follow_up: FollowUp | None

    def completions(self, seed: int) -> Iterator[np.ndarray]:
        """The variables' values [n, V], without end, far enough apart to be nearly independent."""
        random = np.random.default_rng(seed)
        values = np.column_stack([each.values for each in self.variables.values()])
        absent = np.isnan(values)
        for own, gaps in zip(values.T, absent.T, strict=True):
            own[gaps] = random.choice(own[~gaps], gaps.sum())
        # The chain forgets at about the rate of the share that is missing.
        apart = int(np.clip(np.ceil(np.log(0.05) / np.log(absent.mean(axis=0).max())), 2, 20))
        raw, sets, sweeps = self._columns(np.arange(len(values)), values), self._sets(), 3 * apart
        while True:
            for _ in range(sweeps):
                likelihood = self._likelihood(
                    raw, sets, self.weight * random.exponential(size=len(raw))
                )
                for place, gaps in enumerate(absent.T):
                    self._redraw(place, np.flatnonzero(gaps), values, raw, likelihood, random)
            yield values.copy()
            sweeps = apart

    def _columns(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """[r, p] all the predictors of the people `rows` [r], were their variables `values` [r, V]."""
        filled = {
            name: x.decoded(own)
            for (name, x), own in zip(self.variables.items(), values.T, strict=True)
        }
        frame = self.people.iloc[rows].assign(**filled)
        parts = [replace(recipe, fitted=None).columns(frame) for recipe in self.recipes]
        return np.column_stack([*parts, self.fixed[rows]])

    def _sets(self) -> RiskSets | None:
        if (rows := self.follow_up) is None:
            return None
        return risk_sets(
            _padded(rows.time),
            _padded(rows.ends.sum(axis=0) > 0),
            entry=_padded(rows.entry),
            strata=_padded(rows.strata),
            padding=current_padding(),
        )

    def _likelihood(
        self, raw: np.ndarray, sets: RiskSets | None, weight: np.ndarray
    ) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """Fit the models, and return the log likelihood of any people's data, given predictors."""
        whiten, groups = _whitener(raw), self.group.max() + 1
        design = whiten(raw)
        exposure = _class_model(design, self.group, groups, weight) if groups > 1 else None
        modifiers = np.ones((groups, 1))
        if 1 < groups <= _MOST_MODIFYING:
            modifiers = np.column_stack(
                [modifiers, np.eye(groups)[:, 1:] - np.bincount(self.group)[1:] / len(raw)]
            )

        def by_group(rows: np.ndarray, design: np.ndarray) -> np.ndarray:
            return (modifiers[self.group[rows], :, None] * design[:, None]).reshape(len(rows), -1)

        if (leaving := self.follow_up) is not None:
            penalty = np.repeat([1, *[_SHRINKAGE] * (modifiers.shape[1] - 1)], design.shape[1])
            effects, accrued = _fitted(
                hazard_coefficients,
                _padded(by_group(np.arange(len(raw)), design)),
                sets,
                _padded(leaving.ends.T).T,
                _padded(weight, "constant"),
                1.0 * penalty,
            )

        def likelihood(rows: np.ndarray, raw: np.ndarray) -> np.ndarray:
            design, total = whiten(raw), np.zeros(len(rows))
            if exposure is not None:
                total += _log_probabilities(design, exposure)[
                    np.arange(len(rows)), self.group[rows]
                ]
            if leaving is not None:
                risk = np.exp(np.clip(effects @ by_group(rows, design).T, -30, 30))
                outlived, last = (accrued[:, part, rows] * risk for part in range(2))
                # The probability of leaving within a step is right for tied times too.
                left = np.where(leaving.ends[:, rows], -np.expm1(-last), 1)
                total += np.sum(np.log(np.maximum(left, 1e-300)) - outlived, axis=0)
            return total

        return likelihood

    def _candidates(
        self,
        place: int,
        rows: np.ndarray,
        own: np.ndarray,
        raw: np.ndarray,
        random: np.random.Generator,
    ) -> np.ndarray:
        """[r, K] draws of the variable at `place`, given the predictors in which it has no part."""
        name, variable = list(self.variables.items())[place]
        apart = np.ones(raw.shape[1], bool)
        starts = np.cumsum([0, *(len(recipe.names) for recipe in self.recipes)])
        for start, recipe in zip(starts, self.recipes, strict=False):
            apart[start + np.array(recipe.variable_columns.get(name, []), int)] = False
        design, weight = (
            _whitener(raw * apart)(raw),
            self.weight * random.exponential(size=len(raw)),
        )
        if variable.labels is not None:
            model = _class_model(design, own.astype(int), len(variable.labels), weight)
            limits = np.cumsum(np.exp(_log_probabilities(design[rows], model)), axis=1)[
                :, None, :-1
            ]
            return np.sum(random.random((len(rows), _CANDIDATES, 1)) > limits, axis=2)
        design = np.column_stack([np.ones(len(raw)), design])
        fitted = design @ np.linalg.lstsq((design.T * weight) @ design, (weight * own) @ design)[0]
        # Residuals come from the tenth of the rows with the nearest means, so their spread may vary.
        order = np.lexsort((random.random(len(raw)), fitted))
        mass, width = np.cumsum(weight[order]) / weight.sum(), min(max(0.1, 100 / len(raw)), 1)
        lowest = np.clip(mass[np.argsort(order)[rows]] - width / 2, 0, 1 - width)[:, None]
        donors = np.searchsorted(
            mass[:-1], lowest + width * random.random((len(rows), _CANDIDATES))
        )
        drawn = fitted[rows, None] + (own - fitted)[order[donors]]
        # The nearest observed value is one that the column can hold, and that every term can take.
        seen = np.unique(variable.values[~np.isnan(variable.values)])
        return seen[np.searchsorted((seen[1:] + seen[:-1]) / 2, drawn)]

    def _redraw(
        self,
        place: int,
        absent: np.ndarray,
        values: np.ndarray,
        raw: np.ndarray,
        likelihood: Callable[[np.ndarray, np.ndarray], np.ndarray],
        random: np.random.Generator,
    ) -> None:
        """Change `values` [n, V] and `raw` [n, p] in the rows in which the variable is `absent`."""
        drawn = self._candidates(place, absent, values[:, place], raw, random)
        options = np.column_stack([values[absent, place], drawn])
        for first in range(0, len(absent), _BLOCK):
            rows, own = absent[first : first + _BLOCK], options[first : first + _BLOCK]
            repeated = np.repeat(rows, own.shape[1])
            tried = values[repeated]
            tried[:, place] = own.ravel()
            columns = self._columns(repeated, tried)
            scores = likelihood(repeated, columns).reshape(own.shape) + random.gumbel(
                size=own.shape
            )
            chosen = np.arange(len(rows)) * own.shape[1] + scores.argmax(axis=1)
            values[rows], raw[rows] = tried[chosen], columns[chosen]
