"""A warning for an outcome model that takes the groups' hazards to be proportional, when they are not."""

import numpy as np
from scipy import special

from jaxsurv.analysis.pipeline.rows import CheckedRows
from jaxsurv.core.tally import Tally, ratio
from jaxsurv.errors import Evidence, plain, warn

_MOST_P = 0.002


def check_proportional(rows: CheckedRows, predictors: np.ndarray, weight: np.ndarray) -> None:
    """A robust score test of a trend in each group's hazard ratio (Grambsch and Therneau 1994).

    Args:
        predictors: [K, n] the fitted log relative hazards of the event, or of each cause.
        weight: [n] the weights of that fit.
    """
    tally, groups, cluster = Tally.of(rows.time, rows.entry), rows.groups, rows.sample.cluster
    limit = -special.ndtri(_MOST_P / 2 / len(predictors) / len(groups.compared))
    for cause, predictor in enumerate(predictors):
        event, risk = rows.event == cause + 1, np.exp(predictor - predictor.max())
        total, events = tally.at_risk(weight * risk), tally.sums(weight * event)
        hazard, clock = ratio(events, total), np.cumsum(events) - events / 2
        for code in groups.compared:
            inside = 1.0 * (groups.codes == code)
            share = ratio(tally.at_risk(weight * risk * inside) * (events > 0), total)
            information = events * share * (1 - share)
            if information.sum() <= 0:
                continue
            trend = clock - information @ clock / information.sum()
            expected = inside * tally.accrued(trend * hazard) - tally.accrued(
                trend * hazard * share
            )
            scores = weight * (
                event * trend[tally.place] * (inside - share[tally.place]) - risk * expected
            )
            scores = scores if cluster is None else np.bincount(cluster, scores)
            variance = max(scores @ scores, weight.mean() * information @ trend**2)
            if abs(scores.sum()) > limit * np.sqrt(variance) > 0:
                of = f" of cause {plain(rows.causes[cause])!r}" if rows.causes else ""
                warn(
                    Evidence(
                        f"The hazard{of} in {groups.name(code)} is not proportional to that of the rest, "
                        "as the pooled outcome model takes it to be, so the curves are biased. Use "
                        "`outcome_model='by_group'`."
                    )
                )
                return
