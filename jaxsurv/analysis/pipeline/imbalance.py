"""Confounding that weighting has visibly left: in a model's columns, their squares and their products."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

# The usual limit of a standardised mean difference, and the probability that sound weights pass it.
_LARGE, _FALSE_ALARMS = 0.1, 0.005
_MOST_ROWS, _MOST_TESTED, _FEWEST_IN_A_GROUP = 100_000, 8, 10


class Weighted(NamedTuple):
    """n rows in G groups.

    Attributes:
        columns: [n, p] the terms of the propensity model.
        group: [n] codes.
        propensity: [n, G].
        population: [n] each row's weight in the population that the groups should resemble.
        final: [n] its weight in its own group.
        cluster: [n] codes, or None.
    """

    columns: np.ndarray
    group: np.ndarray
    propensity: np.ndarray
    population: np.ndarray
    final: np.ndarray
    cluster: np.ndarray | None = None


class Imbalance(NamedTuple):
    """A term in words, and the standardised mean difference that is left in it."""

    term: str
    difference: float


def imbalance(
    rows: Weighted, names: Sequence[str], reference: int = 0, looks: int = 1
) -> Imbalance | None:
    """The largest difference from the `reference` that is both large and beyond chance, if any is.

    `looks` is how many such checks the analysis makes.
    """
    step = -(-len(rows.group) // _MOST_ROWS)
    cluster = None if rows.cluster is None else rows.cluster[::step]
    rows = Weighted._make([*(x[::step] for x in rows[:-1]), cluster])
    sizes = np.bincount(rows.group, rows.final > 0, rows.propensity.shape[1])
    if sizes[reference] < _FEWEST_IN_A_GROUP:
        return None
    share = rows.population / rows.population.sum()
    centred = rows.columns - share @ rows.columns
    spread = np.sqrt(share @ centred**2)
    # With a column of ones, the products hold the terms themselves too.
    terms = np.column_stack(
        [np.ones(len(share)), centred / np.where(spread > 1e-9, spread, np.inf)]
    )
    variance = (terms.T**2 * share) @ terms**2 - ((terms.T * share) @ terms) ** 2
    scale = np.sqrt(np.where(np.triu(variance) > 1e-9, variance, np.inf))
    tests = looks * (len(sizes) - 1) * max(np.isfinite(scale).sum(), 1)
    limit, found = -special.ndtri(_FALSE_ALARMS / 2 / tests), []
    for code in np.flatnonzero(sizes >= _FEWEST_IN_A_GROUP).tolist():
        if code == reference:
            continue
        own, base = (rows.final * (rows.group == x) for x in (code, reference))
        contrast = own / own.sum() - base / base.sum()
        gaps = (terms.T * contrast) @ terms / scale
        rarity = np.sum(1 / np.maximum(rows.propensity[:, [code, reference]], 1e-12), axis=1)
        order = np.argsort(-np.abs(gaps), axis=None, kind="stable")[:_MOST_TESTED]
        for first, second in zip(*np.unravel_index(order, gaps.shape), strict=True):
            if abs(gap := gaps[first, second]) > _LARGE:
                values = terms[:, first] * terms[:, second] / scale[first, second]
                values -= share @ values
                parts = contrast * values
                parts = parts if rows.cluster is None else np.bincount(rows.cluster, parts)
                # The rows in hand understate the variance when the heaviest weights were not drawn.
                chance = max(parts @ parts, (share * values) ** 2 @ rarity)
                if abs(gap) > limit * np.sqrt(chance):
                    found.append((first > 0, -abs(gap), _named(names, first, second)))
    return Imbalance(min(found)[2], -min(found)[1]) if found else None


def _named(names: Sequence[str], first: int, second: int) -> str:
    if not first:
        return repr(names[second - 1])
    if first == second:
        return f"the square of {names[first - 1]!r}"
    return f"the product of {names[first - 1]!r} and {names[second - 1]!r}"
