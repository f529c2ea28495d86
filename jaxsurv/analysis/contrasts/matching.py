"""Find nearest neighbours on the logit of the propensity score.

Rows of one group with equal scores form a cell, whose members share its matches. So the result does not
depend on the order of the rows. The case weights must be equal within each group.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxsurv.data.formulas.design import Design
from jaxsurv.errors import FitError, warn
from jaxsurv.estimators.nuisance.matching import Matches

_DEGREE = 3
# Scores and distances that differ by less are equal.
_TIED = 1e-9
_LEAST_IMBALANCE, _FALSE_ALARMS = 0.02, 0.01


class _Cells(NamedTuple):
    """One group's distinct scores [c] in order, their weights [c], and the cell of each of its rows."""

    score: np.ndarray
    mass: np.ndarray
    of_row: np.ndarray

    @classmethod
    def of(cls, score: np.ndarray, weight: np.ndarray) -> "_Cells":
        distinct, place = np.unique(score, return_inverse=True)
        opens = np.diff(distinct, prepend=-np.inf) > _TIED
        of_row = (np.cumsum(opens) - 1)[place]
        return cls(distinct[opens], np.bincount(of_row, weight), of_row)


def _with_replacement(own: _Cells, others: _Cells, caliper: float) -> tuple[np.ndarray, np.ndarray]:
    """The weight of each `own` cell that finds a match, and that which each of the `others` stands for."""
    above = np.searchsorted(others.score, own.score)
    near = np.stack([above - 1, above])
    inside = (near >= 0) & (near < len(others.score))
    near = near.clip(0, len(others.score) - 1)
    gap = np.where(inside, np.abs(others.score[near] - own.score), np.inf)
    shares = others.mass[near] * (gap <= gap.min(axis=0) + _TIED)
    matched = own.mass * (gap.min(axis=0) <= caliper + _TIED)
    given = matched * shares / shares.sum(axis=0)
    return matched, np.bincount(near.ravel(), given.ravel(), len(others.score))


def _greedily(
    own: _Cells, others: _Cells, caliper: float, pairs: list[tuple[int, int, float]]
) -> tuple[np.ndarray, np.ndarray]:
    """The same if each is used once. The highest scores, which are hardest to match, choose first.

    Each two cells that are matched are added to `pairs`, with the weight that they share.
    """
    # Two cells at infinity end the list of those that are still free.
    score, free = [-np.inf, *others.score.tolist(), np.inf], [0.0, *others.mass.tolist(), 0.0]
    down, up = list(range(len(score))), list(range(len(score)))
    wanted, slack = own.mass.tolist(), 1e-12 * others.mass.max()
    above = np.searchsorted(score, own.score).tolist()

    def still_free(links: list[int], cell: int) -> int:
        while links[cell] != cell:
            links[cell] = cell = links[links[cell]]
        return cell

    for place, value in reversed(list(enumerate(own.score.tolist()))):
        while wanted[place] > slack:
            near = still_free(down, above[place] - 1), still_free(up, above[place])
            least = min(abs(score[x] - value) for x in near)
            if least == np.inf or least > caliper + _TIED:
                break
            chosen = [x for x in near if abs(score[x] - value) <= least + _TIED]
            offered = sum(free[x] for x in chosen)
            taken = min(wanted[place], offered)
            wanted[place] -= taken
            for cell in chosen:
                pairs.append((place, cell - 1, free[cell] * taken / offered))
                free[cell] *= 1 - taken / offered
                if free[cell] <= slack:
                    down[cell], up[cell] = cell - 1, cell + 1
    return own.mass - wanted, others.mass - free[1:-1]


def matches(
    score: np.ndarray,
    group: np.ndarray,
    weight: np.ndarray,
    treated: int | None,
    caliper: float,
    replacement: bool,
    confounders: Design | None = None,
) -> Matches:
    """Match the `treated` group, or with None both groups, to the other.

    Args:
        score: [n] the log odds of group 1.
        group: [n] 0 or 1.
        weight: [n] case weights.
        caliper: the largest distance, in standard deviations of the score; perhaps inf.
    """
    share = weight / weight.sum()
    spread = np.sqrt(share @ (score - share @ score) ** 2)
    width = caliper * spread if np.isfinite(caliper) else np.inf
    toward = score if treated != 0 else -score
    cells = [_Cells.of(toward[group == code], weight[group == code]) for code in (0, 1)]
    target, used = np.zeros((2, len(score)))
    pairs: list[tuple[int, int, float]] = []
    for code in (0, 1) if treated is None else (treated,):
        own, others = cells[code], cells[1 - code]
        if replacement:
            found, given = _with_replacement(own, others, width)
        else:
            found, given = _greedily(own, others, width, pairs)
        target[group == code] = (found / own.mass)[own.of_row]
        used[group != code] = (given / others.mass)[others.of_row]
    if not target.any():
        raise FitError(f"No one has a match within `caliper={caliper:g}`. Widen it.")
    used += target

    def imbalance(values: np.ndarray) -> np.ndarray:
        means = [np.average(values, 0, weight * used * (group == code)) for code in (0, 1)]
        return np.asarray(means - np.average(values, 0, weight * target))

    gap = abs(np.diff(imbalance(score))[0]) / (spread or 1)
    # From here on, the bias can be half a standard error.
    if gap > max(_LEAST_IMBALANCE, 1.5 * np.count_nonzero(target) ** -0.5):
        warn(
            f"After matching, the groups' propensity scores still differ by {gap:.2f} standard deviations, "
            f"so confounding remains. Give a narrower `caliper`, such as {min(caliper / 4, 0.2):g}."
        )
    elif pairs and confounders is not None:
        _check_pairs(pairs, [(cells[x], group == x) for x in (code, 1 - code)], confounders, weight)
    distinct = min(len(np.unique(cells[x].of_row[used[group == x] > 0])) for x in (0, 1))
    basis = _basis(score, weight * target, distinct)
    odds = np.exp(np.where(group == 1, -score, score))
    inverse = 1 + odds if treated is None else np.where(group == treated, 1, odds)
    return Matches(used, target, inverse, basis, imbalance(basis))  # type: ignore[arg-type]


def _check_pairs(
    pairs: list[tuple[int, int, float]],
    sides: list[tuple[_Cells, np.ndarray]],
    confounders: Design,
    weight: np.ndarray,
) -> None:
    """Warn if pairs differ in a confounder mostly one way, as they do where exact matches run out.

    Which way follows the noise in the propensity model, and no standard error allows for that.
    """
    *places, shared = np.transpose(pairs)
    gaps = np.zeros((len(shared), len(confounders.names)))
    for sign, place, (cells, inside) in zip((1, -1), places, sides, strict=True):
        sums = np.zeros((len(cells.mass), gaps.shape[1]))
        np.add.at(sums, cells.of_row, weight[inside, None] * confounders.standardise()[inside])
        gaps += sign * (sums / cells.mass[:, None])[place.astype(int)]
    count = shared * np.sum(weight) / np.sum(weight**2)
    total, spread = np.abs(count @ gaps), np.sqrt(count @ gaps**2)
    beyond = total > -special.ndtri(_FALSE_ALARMS / 2 / len(total)) * spread
    if (large := total * beyond).max() > 0.7 * count.sum() ** 0.5:
        warn(
            f"The matched pairs differ in {confounders.names[large.argmax()]!r} by "
            f"{large.max() / count.sum():.2f} standard deviations, because close matches ran out. The "
            "confidence intervals do not allow for that. Use `replacement=True`, or a narrower `caliper`."
        )


def _basis(score: np.ndarray, population: np.ndarray, distinct: int) -> np.ndarray:
    """[n, 3] polynomials in the score's rank, as many as groups with `distinct` scores can support."""
    cells = _Cells.of(score, population)
    rank = (np.cumsum(cells.mass) - cells.mass / 2) / cells.mass.sum()
    known = cells.mass > 0
    rank = np.interp(cells.score, cells.score[known], rank[known])[cells.of_row]
    degree = min(distinct - 1, known.sum() - 1)
    polynomials = np.polynomial.legendre.legvander(2 * rank - 1, _DEGREE)[:, 1:]
    return np.asarray(polynomials * (np.arange(_DEGREE) < degree))
