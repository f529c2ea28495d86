"""What a censoring model may lack besides a term: a product of two, a curve, a change in time."""

import re
from collections.abc import Callable, Mapping
from itertools import islice

import numpy as np
from scipy import special

from jaxsurv.analysis.pipeline.censoring_tests import MOST_P, CensoringScores
from jaxsurv.analysis.pipeline.groups import Groups
from jaxsurv.data.formulas.design import Design
from jaxsurv.data.formulas.formula import quoted

Trend = Callable[[np.ndarray], np.ndarray]
_MOST_PRODUCTS, _MOST_PAIRS = 100, 3


def group_products(
    scores: CensoringScores, groups: Groups, terms: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """What the products of the groups with each of the `terms` would add to those terms.

    Side effects, say, drive out the frail in one group alone.
    """
    name, member = quoted(str(groups.levels.name)), groups.codes[:, None] == groups.compared
    main = {x: y for x, y in terms.items() if name not in re.split(r"[:()]", x)}
    pairs = {f"{term}:C({name})": (columns, member) for term, columns in main.items()}
    return _added(scores, pairs, [member, *terms.values()])


def term_products(
    scores: CensoringScores, terms: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The same for the few products of two `terms` that stand out, where no term is the exposure."""
    main = {x: y for x, y in terms.items() if ":" not in x and y.shape[1]}
    if len(main) < 2:
        return {}
    names, owner = [*main], np.repeat(np.arange(len(main)), [x.shape[1] for x in main.values()])
    apart = owner[:, None] < owner
    statistics = scores.product_statistics(np.hstack([*main.values()])) * apart
    found = np.argwhere(statistics > special.chdtri(1, MOST_P / apart.sum()))
    ranked = owner[found[np.argsort(-statistics[tuple(found.T)])]]
    # Each is named with its factors, without which the model would depend on their origins.
    pairs = {f"{names[x]} * {names[y]}": (main[names[x]], main[names[y]]) for x, y in ranked}
    return _added(scores, dict(islice(pairs.items(), _MOST_PAIRS)), [*terms.values()])


def _added(
    scores: CensoringScores,
    pairs: Mapping[str, tuple[np.ndarray, np.ndarray]],
    others: list[np.ndarray],
) -> dict[str, np.ndarray]:
    """What the `others` cannot stand for in the products of each pair's columns."""
    widths = [x.shape[1] * y.shape[1] for x, y in pairs.values()]
    if not 0 < sum(widths) <= _MOST_PRODUCTS:
        return {}
    centred = ([x - x.mean(axis=0) for x in pair] for pair in pairs.values())
    products = np.vstack([x * y.T for first, y in centred for x in first.T]).T
    left = scores.beyond(products, np.hstack(others))
    return dict(zip(pairs, np.split(left, np.cumsum(widths)[:-1], axis=1), strict=True))


def departures(
    scores: CensoringScores,
    with_trend: Callable[[Trend], CensoringScores],
    covariates: Design,
    risk: np.ndarray,
    time: np.ndarray,
    lost: np.ndarray,
) -> list[tuple[CensoringScores, np.ndarray]]:
    """The scores and the column for each way in which a Cox model that gave the `risk` [n] may not fit.

    Its effects may change with time, or its log hazard may be curved in them. A departure that tied
    times could explain is left out.
    """
    times, predictor = np.sort(time[lost]), np.log(risk)[:, None]

    def centred_rank(at: np.ndarray) -> np.ndarray:
        return (np.searchsorted(times, at) + np.searchsorted(times, at, "right")) / len(times) - 1.0

    curve = scores.beyond(predictor**2, covariates.whiten())
    # Where many are censored at one time, even a correct model looks curved by about this much.
    tied = np.searchsorted(times, times, "right") - np.searchsorted(times, times)
    followed = len(time) - np.searchsorted(np.sort(time), times)
    least = len(times) * (np.mean(tied / followed) * predictor.var()) ** 2
    tests = ((with_trend(centred_rank), predictor), (scores, curve))
    return [(own, column) for own, column in tests if own.test(column)[0] > least]
