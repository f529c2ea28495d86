"""The concordance and the Brier score."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv import InputError, JaxsurvWarning
from jaxsurv.estimators import Concordance, ranking
from tests.support import draw

ROWS = {"time": "time", "event": "event"}
DATA = draw(1, 200).assign(
    time=lambda x: np.ceil(x["time"]),
    score=lambda x: x["x"].round(1),
    w=lambda x: 1.0 + x.index % 3,
)
DATA["start"] = np.floor(DATA["time"] * (DATA.index % 4) / 5)
TIME, EVENT, SCORE, WEIGHT = (DATA[x].to_numpy() for x in ("time", "event", "score", "w"))


def staying(before):
    """The weighted Kaplan-Meier probability of not being censored before a time."""
    lost = [WEIGHT @ ((t == TIME) & (EVENT == 0)) for t in range(1, int(before))]
    return np.prod([1 - x / (x + WEIGHT @ (t + 1 < TIME)) for t, x in enumerate(lost)])


@pytest.mark.parametrize(
    "more", [{}, {"strata": "z", "entry": "start"}, {"weighting": "uno", "tau": 7}], ids=str
)
def test_the_concordance_is_the_sum_over_all_pairs(more):
    pairs = (TIME[:, None] < TIME) | ((TIME[:, None] == TIME) & (EVENT == 0))
    first = WEIGHT * EVENT * (more.get("tau", np.inf) >= TIME)
    if "strata" in more:
        z, start = DATA["z"].to_numpy(), DATA["start"].to_numpy()
        pairs &= (z[:, None] == z) & (start < TIME[:, None])
    if "tau" in more:
        first = first / np.array([staying(min(x, 7)) for x in TIME]) ** 2
    pairs = first[:, None] * pairs * WEIGHT
    expected = np.sum(pairs * (1 + np.sign(SCORE[:, None] - SCORE)) / 2) / pairs.sum()
    found = jaxsurv.concordance(DATA, **ROWS, score="score", weights="w", **more)
    assert_allclose(found.summary()["estimate"], expected, 1e-10)


def test_it_has_rs_standard_error_alone_and_in_cox(gbsg):
    call = {"time": "rfstime", "event": "status"}
    for table in (
        jaxsurv.concordance(gbsg, **call, score="nodes").summary(),
        jaxsurv.cox(gbsg, **call, covariates="nodes").diagnostics["concordance"],
    ):
        assert_allclose(
            table[["estimate", "std_error"]].iloc[0], [0.645244679572, 0.0163773812691], 1e-9
        )


def test_scores_can_be_traced():
    def of(score):
        return Concordance()(ranking(TIME, EVENT, score), WEIGHT).value[0]

    right, wrong = jax.jit(jax.vmap(of))(np.stack([SCORE, -SCORE]))
    assert_allclose([right, wrong], [of(SCORE), 1 - of(SCORE)])


def test_the_brier_score_is_the_weighted_mean_squared_error():
    data = DATA.assign(
        early=1 / (1 + np.exp(1 - SCORE)),
        late=1 / (1 + np.exp(-SCORE)),
        event=EVENT * (1 + DATA["z"]),
    )
    found = jaxsurv.brier_score(
        data, **ROWS, cause=1, risk=["early", "late"], at=[3, 6], weights="w"
    )
    for at, risk, estimate in zip(
        (3, 6), ("early", "late"), found.summary()["estimate"], strict=True
    ):
        weight = WEIGHT * ((EVENT == 1) | (at <= TIME)) / [staying(min(x, at)) for x in TIME]
        errors = ((data["event"] == 1) * (at >= TIME) - data[risk]) ** 2
        assert_allclose(estimate, weight @ errors / WEIGHT.sum(), 1e-10)


def test_bad_predictions():
    with pytest.raises(InputError, match="is not from 0 to 1"):
        jaxsurv.brier_score(DATA, **ROWS, risk="score", at=3)
    with pytest.raises(InputError, match="must be increasing"):
        jaxsurv.brier_score(DATA, **ROWS, risk=["z", "z"], at=[6, 3])
    with pytest.raises(InputError, match="needs `tau`"):
        jaxsurv.concordance(DATA, **ROWS, score="score", weighting="uno")
    with pytest.warns(JaxsurvWarning, match="negate it"):
        jaxsurv.concordance(DATA.assign(score=TIME), **ROWS, score="score")
