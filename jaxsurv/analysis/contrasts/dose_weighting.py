"""The scale on which a continuous exposure is modelled, and the checks of the weights that result."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv.data.formulas.design import Design
from jaxsurv.errors import warn
from jaxsurv.results.plots.weights import BalancePlot, HistogramPlot
from jaxsurv.results.result import Plot

_POWERS = {"its square": 2, "its square root": 1 / 2, "its cube root": 1 / 3, "its reciprocal": -1}
_OWN = "its own scale"
# A normal model is kept unless its misfit is this rare.
_ADEQUATE = special.chdtri(4, 0.001)
# The probability that balanced data are said not to be, over all terms.
_FALSE_ALARMS = 0.005
# An effective sample size below this share of the rows gets a warning.
_FEW = 0.1


class Scales(NamedTuple):
    """The scale of the exposure's model, by name; and the columns [n, s] to balance, that one first."""

    name: str
    columns: np.ndarray


def exposure_scales(dose: np.ndarray, confounders: np.ndarray, weight: np.ndarray) -> Scales:
    """The scale on which the exposure is most nearly normal and linear in the confounders."""
    share = weight / weight.sum()
    place = np.unique(dose, return_inverse=True)[1]
    mass = np.bincount(place, share)
    ranks = np.clip(np.cumsum(mass) - mass / 2, 1e-12, 1 - 1e-12)
    scales = {_OWN: dose, "its normal scores": special.ndtri(ranks)[place]}
    if dose.min() > 0:
        scales["its logarithm"] = np.log(dose)
        scales |= {name: (dose / dose.mean()) ** power for name, power in _POWERS.items()}
    scales = {name: _standard(values, share) for name, values in scales.items()}
    design = np.column_stack([np.ones(len(dose)), confounders])
    inverse = np.linalg.pinv(design.T * share @ design)
    misfit = {
        name: _misfit(values, design @ (inverse @ (share * values @ design)), share)
        for name, values in scales.items()
    }
    best = min(misfit, key=misfit.__getitem__)
    if misfit[_OWN] <= max(_ADEQUATE, 2 * misfit[best]):
        best = _OWN
    balanced = [scales[best]]
    if best != _OWN and misfit[best] > _ADEQUATE:
        # No model fits, so nothing but balance protects the exposure's own scale. Where one does fit,
        # balancing a long tail as well would only hand the estimate to a few rows.
        balanced.append(scales[_OWN])
    residual = scales[best] - design @ (inverse @ (share * scales[best] @ design))
    spreading = _spread_varies(residual, confounders, share)
    if spreading:
        balanced.append(scales[best] ** 2)
    for count, column in enumerate(balanced[1:], start=1):
        earlier = np.column_stack(balanced[:count])
        balanced[count] = _standard(column - earlier @ (share * column @ earlier), share)
    return Scales(best + ", and balance its spread too" * spreading, np.column_stack(balanced))


def _spread_varies(residual: np.ndarray, confounders: np.ndarray, share: np.ndarray) -> bool:
    """A score test of whether the size of the residuals depends on the confounders (Glejser 1969)."""
    parts = (share * _standard(np.abs(residual), share))[:, None] * _standard(confounders, share)
    score, variance = parts.sum(axis=0), parts.T @ parts
    statistic = score @ np.linalg.pinv(variance, hermitian=True) @ score
    return bool(special.chdtrc(np.linalg.matrix_rank(variance), statistic) < 0.05)


def _standard(values: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Columns of mean 0 and variance 1; or 0, if they were constant."""
    centred = values - share @ values
    spread = np.sqrt(share @ centred**2)
    return centred / np.where(spread > 1e-12 * np.abs(values).max(axis=0), spread, np.inf)


def _misfit(values: np.ndarray, fitted: np.ndarray, share: np.ndarray) -> float:
    """A chi-square on 4 df for the residuals' skewness, kurtosis, changing spread and curvature.

    Likelihood could not compare normal scores with the other scales, as they have no Jacobian.
    """
    residual, fitted = _standard(values - fitted, share), _standard(fitted, share)
    square = residual**2
    departures = [
        (share @ (square * residual)) ** 2 / 6,
        (share @ square**2 - 3) ** 2 / 24,
        (share @ (_standard(square, share) * fitted)) ** 2,
        (share @ (residual * _standard(fitted**2, share))) ** 2,
    ]
    return float(sum(departures) / (share @ share))


class Weights(NamedTuple):
    """[n] case weights, those that undo delayed entry, and those that balance, without and with a cap."""

    case: np.ndarray
    entry: np.ndarray
    uncapped: np.ndarray
    balancing: np.ndarray


def check_weights(
    dose: np.ndarray, columns: Design, weights: Weights, balanced: bool
) -> tuple[dict[str, pd.DataFrame], dict[str, Plot]]:
    """Warn of weights that are too uneven or do not balance, and give their tables and plots."""
    final, population = weights.case * weights.balancing, weights.case * weights.entry
    if _effective(population) < _FEW * _effective(weights.case):
        warn(
            f"The weighting for delayed entry rests on few people: the {len(dose):,} rows have an "
            f"effective sample size of {_effective(population):.1f}. "
            "Start follow-up later, when more are under observation."
        )
    if _effective(final) < _FEW * len(final):
        warn(
            f"A few rows dominate: the {len(final):,} rows have an effective sample size of "
            f"{_effective(final):.1f}. "
            "Restrict the data to those who could have had any of the exposures compared."
        )
    before, uncapped, after = (
        _association(dose, columns.raw, population * each)
        for each in (1, weights.uncapped, weights.balancing)
    )
    if balanced:
        _check_balanced(dose, columns, population * weights.balancing)
    else:
        _check_published(columns.names, uncapped, after)
    _check_spread(dose, columns, population * weights.balancing, balanced)
    balance = pd.DataFrame(
        {"term": columns.names, "before": before.correlation, "after": after.correlation}
    )
    spread = {
        "rows": len(final),
        "effective_size": _effective(final),
        "min": final.min(),
        "mean": final.mean(),
        "max": final.max(),
    }
    plots: dict[str, Plot] = {
        "balance": BalancePlot(balance.copy, "Absolute correlation with the exposure"),
        "weights": HistogramPlot(final, np.zeros(len(final)), ["All"], "Weights", "Weight"),
    }
    return {"weights": pd.DataFrame([spread]), "balance": balance}, plots


def _effective(weight: np.ndarray) -> float:
    return float(weight.sum() ** 2 / (weight @ weight))


class _Association(NamedTuple):
    """[q] weighted correlations with the exposure, and their standard errors were they 0."""

    correlation: np.ndarray
    std_error: np.ndarray
    effective_size: float

    def beyond_chance(self, large: float) -> np.ndarray:
        limit = -special.ndtri(_FALSE_ALARMS / 2 / len(self.correlation))
        # A few huge terms inflate their own standard error, which must not excuse a `large` value.
        most = max(large, limit / np.sqrt(self.effective_size))
        return np.abs(self.correlation) > np.minimum(limit * self.std_error, most)


def _association(dose: np.ndarray, terms: np.ndarray, weight: np.ndarray) -> _Association:
    share = weight / weight.sum()
    parts = (share * _standard(dose, share))[:, None] * _standard(terms, share)
    return _Association(parts.sum(axis=0), np.linalg.norm(parts, axis=0), _effective(weight))


def _check_balanced(dose: np.ndarray, columns: Design, weight: np.ndarray) -> None:
    # The terms themselves are balanced by design. Their distances from their means show whether
    # that went further, and unlike squares are not ruled by the tail of a skewed term.
    distances = np.abs(_standard(columns.raw, weight / weight.sum()))
    found = _association(dose, np.column_stack([columns.raw, distances]), weight)
    _warn_of_imbalance(
        [*columns.names, *(f"the distance of {name} from its mean" for name in columns.names)],
        found.correlation,
        found.beyond_chance(large=0.2),
        "Add squares or splines to `confounders`, or restrict the data to those who could have had "
        "any of the exposures compared.",
    )


def _check_spread(dose: np.ndarray, columns: Design, weight: np.ndarray, balanced: bool) -> None:
    """Those with high and low exposures must also be like those in the middle, or a curve bends."""
    order, ranks = np.argsort(dose), np.empty(len(dose))
    ranks[order] = (np.cumsum(weight[order]) - weight[order] / 2) / weight.sum()
    ranks = pd.Series(ranks).groupby(dose).transform("mean").to_numpy()
    found = _association(np.abs(ranks - 0.5), columns.raw, weight)
    remedy = "Add squares or splines to `confounders`, or restrict the range of exposures."
    _warn_of_imbalance(
        columns.names,
        found.correlation,
        found.beyond_chance(large=0.2) & (np.abs(found.correlation) > 0.07),
        remedy if balanced else "`density='balanced'` balances that too.",
        "the exposure's distance from its median",
    )


def _check_published(names: list[str], uncapped: _Association, after: _Association) -> None:
    # What a cap puts back is bias and not chance, so less of it is tolerated.
    restored = np.minimum(
        np.abs(after.correlation - uncapped.correlation), np.abs(after.correlation)
    )
    _warn_of_imbalance(
        names,
        after.correlation,
        after.beyond_chance(large=0.1) | (restored > after.std_error),
        "`density='balanced'` restores the balance, with or without `truncate`.",
    )


def _warn_of_imbalance(
    names: list[str],
    correlation: np.ndarray,
    failing: np.ndarray,
    remedy: str,
    subject: str = "the exposure",
) -> None:
    if failing.any():
        worst = int(np.argmax(np.abs(correlation) * failing))
        warn(
            f"After weighting, {subject} still has a correlation of {correlation[worst]:.2f} "
            f"with {names[worst]}, so confounding may remain. {remedy}"
        )
