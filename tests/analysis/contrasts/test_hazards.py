"""Hazard ratios and rank tests, against R and against sums by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv
from jaxsurv import estimators
from tests.support import (
    COLUMNS,
    GBSG,
    check_case_weights,
    check_influence,
    check_traced,
    draw,
    plain_propensity,
    reference,
    reference_data,
    row,
)

R = reference("contrasts")
MONTHS = GBSG | {"time": "months"}


@pytest.fixture(scope="module")
def gbsg():
    data = reference_data("gbsg")
    months = np.ceil(data["rfstime"] / 90)
    return data.assign(months=months, start=np.floor(months * ((data.index + 1) % 3) / 4))


def chi_square(result):
    return row(result, "chi_square")["estimate"]


def test_logrank_agrees_with_r(gbsg):
    found = jaxsurv.logrank(gbsg, **MONTHS | {"exposure": "grade"}, strata="meno", rho=0.5)
    assert_allclose(chi_square(found), R["three_groups"], 1e-9)
    assert_allclose(found.summary()["p_value"], stats.chi2.sf(R["three_groups"], 2), 1e-8)
    assert "2 degrees" in found.description
    assert_allclose(
        chi_square(jaxsurv.logrank(gbsg, **GBSG | {"time": "untied"}, entry="start")),
        R["late_entry"],
        1e-8,
    )


def test_gray_agrees_with_r_under_ties_and_strata():
    data = reference_data("mgus2").assign(
        band=lambda x: np.digitize(x["age"], [65, 75], right=True)
    )
    given = {"time": "time", "event": "cause"}
    for cause in (1, 2):
        tied = jaxsurv.gray_test(data, **given, exposure="male", cause=cause)
        within = jaxsurv.gray_test(
            data, **given, exposure="band", strata="male", rho=1, cause=cause
        )
        assert_allclose(chi_square(tied), R["gray_tied"][cause - 1], 1e-6)
        assert_allclose(chi_square(within), R["gray_strata"][cause - 1], 1e-6)


def test_hazard_ratios_agree_with_r(gbsg):
    def check(name, errors=True, **given):
        table = jaxsurv.hazard_ratio(gbsg, **MONTHS | given, variance="classic").summary()
        assert_allclose(table["estimate"], R[name]["estimate"], 1e-7)
        if errors:
            assert_allclose(table["std_error"] / table["estimate"], R[name]["log_error"], 1e-6)

    check("plain_ratios", exposure="grade")
    weighted = {"confounders": "age + meno + nodes"}
    check("weighted_ratio", **weighted, entry="start", entry_weights=False, ties="breslow")
    check("efron_ratio", False, **weighted)


def test_the_pooled_logistic_ratio_is_near_coxs_and_the_reference_inverts_it(gbsg):
    given = GBSG | {"confounders": "age + nodes", "tau": 1826}
    cox = jaxsurv.hazard_ratio(gbsg, **given).summary()
    pooled = jaxsurv.hazard_ratio(gbsg, **given, method="pooled_logistic").summary()
    assert_allclose(pooled[["estimate", "std_error"]], cox[["estimate", "std_error"]], 0.015)
    turned = jaxsurv.hazard_ratio(gbsg, **given, reference=1).summary()
    assert_allclose(turned[["estimate", "conf_low"]], 1 / cox[["estimate", "conf_high"]])
    cut = gbsg.assign(status=gbsg["status"] * (gbsg["rfstime"] <= 1826))
    assert_allclose(
        jaxsurv.hazard_ratio(cut, **given | {"tau": None}).summary()["estimate"], cox["estimate"]
    )


def test_the_weighted_score_is_the_sum_by_hand():
    data = draw(3, groups=3)
    arm, time, dead = (data[x].to_numpy() for x in ("arm", "time", "event"))
    chance = plain_propensity(data[["x", "z"]], arm, np.ones(len(arm)))
    weight = np.bincount(arm)[arm] / len(arm) / chance[np.arange(len(arm)), arm]
    score, alive = np.zeros(3), 1.0
    for t in np.unique(time[dead == 1]):
        at_risk, died = (np.bincount(arm, weight * x, 3) for x in (time >= t, (time == t) * dead))
        score += alive * (1 - alive) ** 0.5 * (died - at_risk * died.sum() / at_risk.sum())
        alive *= 1 - died.sum() / at_risk.sum()
    events = jaxsurv.logrank(data, **COLUMNS, confounders="x + z", rho=1, gamma=0.5).diagnostics[
        "events"
    ]
    assert_allclose(events["observed"] - events["expected"], score, 1e-8)


@pytest.mark.parametrize(
    "estimator",
    [
        estimators.HazardRatio(estimators.Weighting(balancing="entropy"), "breslow"),
        estimators.LogRank(rho=1, gamma=0.5),
        estimators.GrayTest(rho=1),
    ],
    ids=lambda x: type(x).__name__,
)
def test_the_estimators_keep_the_contract(estimator):
    data = draw(1, entry=True).assign(event=lambda x: x["event"] * (1 + x.index % 2))

    def prepare(rows):
        time, event, arm, x, z = (rows[name] for name in ("time", "event", "arm", "x", "z"))
        return estimators.cohort(time, event, arm, at=15, causes=2, confounders=x, strata=z)

    check_influence(estimator, prepare(data), np.ones(len(data)))
    check_case_weights(estimator, prepare, data)
    check_traced(estimator, prepare, data)


def confounded_null(n, seed=0):
    """No effect; z raises exposure and the hazard, and in one arm alone it raises loss."""
    random = np.random.default_rng(seed)
    z = random.integers(0, 2, n)
    arm = 1 * (random.uniform(size=n) < 0.3 + 0.4 * z)
    death, loss = random.exponential([1 / (0.1 + 0.4 * z), 1 / (0.03 + 0.4 * z * arm)])
    time, dead = np.minimum(np.minimum(death, loss), 5), death < np.minimum(loss, 5)
    return pd.DataFrame(
        {"time": time, "event": dead * random.integers(1, 3, n), "arm": arm, "z": z}
    )


def test_weights_for_confounding_and_loss_restore_the_null():
    data, given = confounded_null(20_000), COLUMNS | {"confounders": "z", "tau": 4.9}
    with pytest.warns(jaxsurv.JaxsurvWarning, match="Loss to follow-up depends on 'z'"):
        assert jaxsurv.hazard_ratio(data, **given, cause=[1, 2]).summary()["conf_high"][0] < 0.95
    given |= {"censoring_strata": "z"}
    for function, cause in (
        (jaxsurv.hazard_ratio, [1, 2]),
        (jaxsurv.logrank, [1, 2]),
        (jaxsurv.gray_test, 1),
    ):
        assert function(data, **given, cause=cause).summary()["p_value"][0] > 0.05


def test_every_variance_gives_about_the_same_test(gbsg):
    given = GBSG | {"confounders": "age + nodes", "small_sample": False}
    influence = chi_square(jaxsurv.logrank(gbsg, **given))
    for more in ({"variance": "jackknife"}, {"replicates": 1000}, {"variance": "classic"}):
        assert_allclose(chi_square(jaxsurv.logrank(gbsg, **given, **more)), influence, 0.2)
    twice = pd.concat([gbsg, gbsg]).reset_index(names="pair")
    assert_allclose(chi_square(jaxsurv.logrank(twice, **given, cluster="pair")), influence, 1e-7)


def test_what_cannot_be_compared_is_refused(gbsg):
    with pytest.raises(jaxsurv.FitError, match="cannot be compared"):
        jaxsurv.logrank(gbsg.assign(copy=gbsg["hormon"]), **GBSG, strata="copy")
    with pytest.raises(jaxsurv.InputError, match="`rho` must be"):
        jaxsurv.logrank(gbsg, **GBSG, rho=-1)
    with pytest.raises(jaxsurv.InputError, match="does not allow for `confounders`"):
        jaxsurv.gray_test(gbsg, **GBSG, confounders="age", variance="classic")
    spared = gbsg.assign(status=gbsg["status"] * (1 - gbsg["hormon"]))
    with (
        pytest.raises(jaxsurv.FitError, match="0 or infinite"),
        pytest.warns(jaxsurv.JaxsurvWarning),
    ):
        jaxsurv.hazard_ratio(spared, **GBSG)
