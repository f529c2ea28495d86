"""What a censoring model may lack besides a term: products with the groups, a curve, a change in time."""

import re
from collections.abc import Callable, Mapping

import numpy as np

from jaxsurv.analysis.pipeline.censoring_tests import CensoringScores
from jaxsurv.analysis.pipeline.groups import Groups
from jaxsurv.data.formulas.design import Design
from jaxsurv.data.formulas.formula import quoted

Trend = Callable[[np.ndarray], np.ndarray]
_MOST_PRODUCTS = 100


def group_products(
    scores: CensoringScores, groups: Groups, terms: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """What the products of the groups with each of the `terms` would add to those terms.

    Side effects, say, drive out the frail in one group alone.
    """
    name, member = quoted(str(groups.levels.name)), groups.codes[:, None] == groups.compared
    main = {x: y for x, y in terms.items() if name not in re.split(r"[:()]", x)}
    widths = [x.shape[1] * member.shape[1] for x in main.values()]
    if not 0 < sum(widths) <= _MOST_PRODUCTS:
        return {}
    products = (np.hstack([*main.values()])[:, :, None] * member[:, None]).reshape(len(member), -1)
    left = scores.beyond(products, np.hstack([member, *terms.values()]))
    parts = np.split(left, np.cumsum(widths)[:-1], axis=1)
    return {f"{term}:C({name})": part for term, part in zip(main, parts, strict=True)}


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
