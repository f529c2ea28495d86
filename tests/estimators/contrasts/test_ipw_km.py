from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsurv.analysis.pipeline.fitting import evaluate
from jaxsurv.core import Status
from jaxsurv.estimators import IpwKaplanMeier, Weighting, cohort
from tests.support import (
    check_case_weights,
    check_influence,
    check_traced,
    draw,
    plain_propensity,
    plain_rmst,
)

WEIGHTINGS = [
    (2, Weighting()),
    (2, Weighting("att", 0, truncate=(0.053, 0.947))),
    (3, Weighting("overlap", stabilise=False)),
    (3, Weighting(truncate=(0, 0.903))),
]


def preparer(groups):
    def prepare(rows):
        confounders = rows["x"][:, None] if isinstance(rows, dict) else rows[["x", "z"]]
        columns = (rows[name] for name in ("time", "event", "arm"))
        return cohort(
            *columns, at=[3, 7.5], groups=groups, confounders=confounders, entry=rows["entry"]
        )

    return prepare


@pytest.mark.parametrize(("groups", "weighting"), WEIGHTINGS)
def test_against_a_plain_computation_and_the_weight_properties(groups, weighting):
    data, prepare = draw(3, groups=groups, entry=True), preparer(groups)
    estimator = IpwKaplanMeier("rmst", weighting)
    arm = data["arm"].to_numpy()
    scores = plain_propensity(data[["x", "z"]], arm, np.ones(120))
    tilts = {"ate": np.ones(120), "att": scores[:, 0], "overlap": 1 / (1 / scores).sum(axis=1)}
    weight = tilts[weighting.estimand] / scores[np.arange(120), arm]
    if weighting.stabilise:
        weight *= np.bincount(arm)[arm]
    if weighting.truncate:
        weight = np.clip(weight, *np.quantile(weight, weighting.truncate, method="inverted_cdf"))
    expected = [
        [
            plain_rmst(data["time"], data["event"], weight * (arm == a), tau, data["entry"])
            for a in range(groups)
        ]
        for tau in (3, 7.5)
    ]
    published = IpwKaplanMeier("rmst", replace(weighting, entry=False))
    assert_allclose(evaluate(published, prepare(data), np.ones(120)).value, expected, 1e-9)
    check_case_weights(estimator, prepare, data)
    check_influence(estimator, prepare(data), np.random.default_rng(0).uniform(0.5, 2, 120))


def test_traced_data():
    check_traced(IpwKaplanMeier(), preparer(2), draw(4, entry=True))


def test_a_lost_group_is_a_failure():
    data = draw(3, entry=True)
    found = evaluate(IpwKaplanMeier(), preparer(2)(data), data["arm"].to_numpy(float))
    assert found.status == Status.EMPTY_GROUP
    assert not found.converged
    assert np.isnan(found.value).all()
