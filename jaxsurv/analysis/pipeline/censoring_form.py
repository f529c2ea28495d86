"""What a censoring model may lack besides a term: a product of two, a curve, a change in time."""

import re
from collections.abc import Callable, Mapping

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
    names = [*main]
    if sum(x.shape[1] for x in main.values()) * member.shape[1] > _MOST_PRODUCTS:
        names = [names[x] for x, _ in _strongest(scores, [*main.values(), member], len(main))]
    pairs = {f"{term}:C({name})": (main[term], member) for term in names}
    return _added(scores, pairs, [member, *terms.values()])


def term_products(
    scores: CensoringScores, terms: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The same for the few products of two `terms` that stand out, where no term is the exposure."""
    names = [name for name in terms if ":" not in name]
    main = [terms[name] for name in names]
    # Each is named with its factors, without which the model would depend on their origins.
    pairs = {f"{names[x]} * {names[y]}": (main[x], main[y]) for x, y in _strongest(scores, main)}
    return _added(scores, pairs, [*terms.values()])


def _strongest(
    scores: CensoringScores, terms: list[np.ndarray], second: int = 0
) -> list[tuple[int, int]]:
    """The places of a few pairs of `terms` whose products stand out, the later from `second` on."""
    owner = np.repeat(np.arange(len(terms)), [x.shape[1] for x in terms])
    tried = (owner[:, None] < owner) & (owner >= second)
    if not tried.any():
        return []
    statistics = scores.product_statistics(np.hstack(terms)) * tried
    found = np.argwhere(statistics > special.chdtri(1, MOST_P / tried.sum()))
    ranked = owner[found[np.argsort(-statistics[tuple(found.T)])]]
    return [*dict.fromkeys(map(tuple, ranked.tolist()))][:_MOST_PAIRS]


def _added(
    scores: CensoringScores,
    pairs: Mapping[str, tuple[np.ndarray, np.ndarray]],
    others: list[np.ndarray],
) -> dict[str, np.ndarray]:
    """What the `others` cannot stand for in the products of each pair's columns, if it has few."""
    widths = {name: x.shape[1] * y.shape[1] for name, (x, y) in pairs.items()}
    widths = {name: width for name, width in widths.items() if 0 < width <= _MOST_PRODUCTS}
    if not widths:
        return {}
    centred = ([x - x.mean(axis=0) for x in pairs[name]] for name in widths)
    products = np.vstack([x * y.T for first, y in centred for x in first.T]).T
    left = scores.beyond(products, np.hstack(others))
    return dict(
        zip(widths, np.split(left, np.cumsum([*widths.values()])[:-1], axis=1), strict=True)
    )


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
