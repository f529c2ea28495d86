"""Strata, windows, one-sided and max-combo tests, proportional hazards, and quantiles of an incidence."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv
from jaxsurv import InputError
from jaxsurv.inference.joint import Hypothesis
from tests.support import (
    COLUMNS,
    GBSG,
    draw,
    plain_measure,
    plain_rmst,
    reference,
    reference_data,
    row,
)

R = reference("papers")
MAX_COMBO = {"rho": [0, 0, 1, 1], "gamma": [0, 1, 0, 1]}


def test_a_stratified_hazard_ratio_has_rs_robust_error(gbsg):
    found = row(jaxsurv.hazard_ratio(gbsg, **GBSG, strata="grade"), "hazard_ratio")
    assert_allclose([found["estimate"], found["std_error"]], R["stratified"], 1e-7)


def test_a_stratified_rmst_is_the_mean_of_the_stratas():
    data = draw(1, 400).assign(high=lambda x: x["x"] > 0)
    result = jaxsurv.rmst(data, **COLUMNS, tau=5, strata=["z", "high"])
    for arm in (0, 1):
        expected = sum(
            len(own) / 400 * plain_rmst(own["time"], own["event"], own["arm"] == arm, 5)
            for _, own in data.groupby(["z", "high"])
        )
        assert row(result, "rmst", group=arm)["estimate"] == pytest.approx(expected)


def test_a_window_is_the_difference_of_two_areas():
    call = COLUMNS | {"confounders": "x + z"}
    window, both = (
        jaxsurv.rmst(draw(2), **call, **x) for x in ({"tau": 6, "start": 2}, {"tau": [2, 6]})
    )
    expected = jaxsurv.derive(lambda x: {"window": x[5] - x[4]}, both).summary()
    numbers = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
    assert_allclose(
        row(window, "difference")[numbers].astype(float), expected[numbers].iloc[0], 1e-6
    )
    with pytest.raises(InputError, match="must come before"):
        jaxsurv.rmst(draw(2), **call, tau=6, start=6)


def test_the_band_over_horizons_holds_95_per_cent_of_normal_draws():
    result = jaxsurv.rmst(draw(3), **COLUMNS, tau=[2, 4, 6, 8], band=True)
    table, rows = result.summary(), (result.summary()["term"] == "difference").to_numpy()
    covariance = result.covariance().to_numpy()[np.ix_(rows, rows)]
    draws = np.random.default_rng(1).multivariate_normal(np.zeros(4), covariance, 40_000)
    margin = (table["band_high"] - table["estimate"])[rows].to_numpy()
    assert (np.abs(draws) <= margin).all(axis=1).mean() == pytest.approx(0.95, abs=0.005)
    assert "horizons" in result.plots


def test_one_sided_p_values(gbsg):
    for function, more, side in (
        (jaxsurv.hazard_ratio, {}, "less"),
        (jaxsurv.rmst, {"tau": 1826}, "greater"),
    ):
        both = function(gbsg, **GBSG, **more).summary()["p_value"].dropna()
        for alternative in ("less", "greater"):
            found = function(gbsg, **GBSG, **more, alternative=alternative).summary()["p_value"]
            assert_allclose(found.dropna(), both / 2 if alternative == side else 1 - both / 2)
    test = jaxsurv.logrank(gbsg, **GBSG, alternative="less")
    z = row(test, "z")
    assert z["estimate"] == pytest.approx(-(row(test, "chi_square")["estimate"] ** 0.5))
    assert z["p_value"] == pytest.approx(stats.norm.cdf(z["estimate"]))
    assert "hormon = 0, 205 and 180.3" in test.inference


@pytest.mark.parametrize("function", [jaxsurv.logrank, jaxsurv.gray_test])
@pytest.mark.parametrize("confounders", [None, "x"])
def test_the_parts_of_max_combo_are_the_single_tests(function, confounders):
    data = draw(4).assign(
        event=lambda x: x["event"] * (1 + (x.index % 3 == 0) * (function is jaxsurv.gray_test))
    )
    call = COLUMNS | {"confounders": confounders, "cause": 1}
    combined, single = function(data, **call, **MAX_COMBO), function(data, **call, gamma=1)
    part = row(combined, "chi_square", rho=0, gamma=1)
    assert part["estimate"] == pytest.approx(single.summary()["estimate"][0])
    # Under weights the parts share their degrees of freedom.
    assert part["p_value"] == pytest.approx(single.summary()["p_value"][0], abs=0.002)
    least = combined.summary()["p_value"].min()
    assert 0.9 * least < row(combined, "max_combo")["p_value"] < 4 * least


@pytest.mark.parametrize(("side", "value"), [(0, 3.5), (0, 1), (1, 2.5), (1, -0.5), (-1, -2)])
def test_the_largest_of_independent_scores(side, value):
    scores = Hypothesis({}, np.array([value, -side * 9 or 0, -side * 9 or 0]), np.eye(3), side=side)
    below = stats.norm.cdf(side * value) if side else 1 - 2 * stats.norm.sf(value)
    assert_allclose(scores.largest_z(), [value, 1 - below**3], 0.02)


def test_bad_tests_are_refused(gbsg):
    for arguments, message in (
        ({"rho": [0, 1], "gamma": [0, 1, 1]}, "in pairs"),
        ({"exposure": "grade", **MAX_COMBO}, "two groups"),
        ({"exposure": "grade", "alternative": "less"}, "two groups"),
    ):
        with pytest.raises(InputError, match=message):
            jaxsurv.logrank(gbsg, **GBSG | arguments)


def test_the_check_of_proportional_hazards_is_coxs_robust_one(gbsg):
    data = reference_data("gbsg").assign(low=lambda x: 1 * (x["er"] < 10))
    call = {"time": "untied", "event": "status", "strata": "meno"}
    result = pickle.loads(pickle.dumps(jaxsurv.hazard_ratio(data, **call, exposure="low")))
    expected = jaxsurv.cox(data, **call, covariates="low").diagnostics["proportional_hazards"]
    found = result.diagnostics["proportional_hazards"]["chi_square"][0]
    assert found == pytest.approx(expected["robust_chi_square"][0], 1e-6)
    assert found > 6
    points = result.plot("schoenfeld", path=None).lines[0].get_ydata()
    assert points.mean() == pytest.approx(np.log(result.summary()["estimate"][0]))


def test_scaled_schoenfeld_residuals_are_rs():
    fit = jaxsurv.cox(
        reference_data("gbsg"), time="untied", event="status", covariates="hormon + age"
    )
    assert_allclose(
        fit._plots["schoenfeld"].make().terms[1].values, R["scaled_residuals"], atol=1e-8
    )


def test_an_incidence_reaches_its_probability_at_the_quantile():
    data = draw(5, 400, ties=False).assign(event=lambda x: x["event"] * (1 + x.index % 2))
    result = jaxsurv.incidence_quantiles(data, **COLUMNS, cause=2, probabilities=0.2)
    for arm, own in data.groupby("arm"):
        found = row(result, "quantile", group=arm)
        at, cause = found["estimate"] + np.array([-1e-9, 0]), np.array([0, 2, 1])[own["event"]]
        before, then = plain_measure(
            own["time"].to_numpy(), cause, np.ones(len(own)), at, "incidence"
        )
        assert before < 0.2 <= then
        limits = jaxsurv.cumulative_incidence(
            data, **COLUMNS, cause=2, at=found["conf_high"] + np.array([-1e-6, 0])
        )
        low = limits.summary().query(f"term == 'incidence' and group == {arm}")["conf_low"]
        assert low.iloc[0] < 0.2 <= low.iloc[1]


@pytest.mark.parametrize("given", ["x * z", "x * C(z)", "x + x:z"])
def test_strata_keep_their_products_with_confounders(given):
    data, call = draw(1, 400), COLUMNS | {"tau": 6}
    found = jaxsurv.rmst(data, **call, confounders=given, strata="z").summary()
    expected = jaxsurv.rmst(data, **call, confounders="x * z", censoring_strata="z").summary()
    assert_allclose(found[["estimate", "std_error"]], expected[["estimate", "std_error"]], 1e-7)


def test_a_band_has_its_own_headings():
    table = jaxsurv.rmst(draw(1, 400), **COLUMNS, tau=[2, 3, 4], band=True).table()
    assert table.columns.is_unique
    assert not any("P value" in x and "band" in x for x in map(str, table.columns))
