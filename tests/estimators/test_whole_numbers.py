"""Arrays of integers, such as bootstrap counts or a 0/1 covariate, give what the same floats give."""

import jax
import numpy as np
import pytest

import jaxsurv
from jaxsurv import core, estimators, inference
from tests.support import COLUMNS, draw

GBSG = jaxsurv.load_dataset("gbsg")
TIME, EVENT, GROUP, AGE = (GBSG[x].to_numpy() for x in ("rfstime", "status", "hormon", "age"))
DESIGN = GBSG[["meno", "grade"]].to_numpy()
COUNTS = np.random.default_rng(0).poisson(1, len(GBSG))


def bounds(typed):
    cohort = estimators.cohort(typed(TIME), EVENT, GROUP, at=1826, confounders=typed(DESIGN))
    return estimators.SensitivityBounds()(
        estimators.sensitivity_data(cohort, [1.5]), weight=typed(COUNTS)
    ).value


def regression(typed):
    rows = estimators.follow_up(typed(TIME), EVENT, censoring_covariates=typed(DESIGN))
    data = estimators.regression_data(rows, typed(DESIGN), 1826)
    return estimators.MeanRegression(method="ipcw", link="log")(data, typed(COUNTS)).value


def net_regression(typed):
    table, date = jaxsurv.life_table("slovenia"), np.full(len(AGE), 2000)
    lines = core.Population(table, typed(AGE), typed(date), np.zeros_like(GROUP), 1 / 365.25)
    data = estimators.pseudo_data(typed(TIME), EVENT, lines, at=1826, covariates=typed(DESIGN))
    return estimators.NetRegression()(data, typed(COUNTS)).value


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("work", [bounds, regression, net_regression])
def test_estimators(work):
    whole, floats = (jax.jit(lambda x=x: work(x))() for x in (np.int64, np.float64))
    assert np.isfinite(floats).all()
    np.testing.assert_allclose(whole, floats, rtol=1e-9)


def test_bounds_of_a_share_and_the_delta_method_by_hand():
    ones = np.ones(2, int)
    found, _ = estimators.weight_bounds(lambda w: w[1] / w.sum(), ones, ones, [1.5])
    np.testing.assert_allclose(found, [[0.4, 0.6]], rtol=1e-6)
    _, variance = inference.delta_method(lambda x: x**0.5, np.array([4]), np.eye(1, dtype=int))
    np.testing.assert_allclose(variance, [[1 / 16]])


def test_narrow_types_do_not_overflow():
    sets = core.risk_sets(np.repeat([1, 2, 3], 200), np.tile([1, 1, 1, 0], 150))
    for kind in ("int8", bool):
        curve = core.kaplan_meier(sets, np.ones(600, kind))
        np.testing.assert_allclose(curve[:3], [0.75, 0.46875, 0.1171875], rtol=1e-6)
        for bayesian in (False, True):
            drawn = inference.resample(jax.random.key(0), np.ones(600, kind), bayesian=bayesian)
            assert drawn.sum() == pytest.approx(600)
    days, knots = np.array([500, 2000, 2600], "int32"), np.array([100, 700, 1400, 2200], "int32")
    np.testing.assert_allclose(
        core.restricted_cubic(days, knots)[:, 1], [14.5, 1426.8, 2538.1], atol=0.05
    )
    assert core.hinge(np.array([50, 70], "uint8"), 60).tolist() == [0, 10]
    ranked = estimators.ranking(np.arange(3, dtype="uint16"), np.ones(3), [3, 2, 1])
    assert estimators.Concordance()(ranked, np.ones(3)).value == 1


def test_category_codes_find_their_stratum_of_a_life_table():
    table, age, date = jaxsurv.life_table("slovenia"), np.full(2, 70.0), np.full(2, 2000.0)
    narrow, wide = (
        core.Population(table, age, date, np.arange(2, dtype=x)).cumulative_hazard(np.full(2, 5.0))
        for x in ("int8", "int32")
    )
    np.testing.assert_array_equal(narrow, wide)


def test_narrow_curves_and_numeric_masks():
    steps, curve = np.array([[10, 50, 100], [100, 50, 20]], "uint8")
    assert core.area_under(steps, curve, core.horizons(steps, steps[1:2] + 20), 100) == 6000
    sets, mask = core.risk_sets(np.arange(1.0, 5), np.array([1, 0, 1, 1])), np.array([0.0, 0, 1, 1])
    assert core.subdistribution_sets(sets, np.ones(4), mask).event.tolist() == [
        False,
        False,
        True,
        True,
    ]


def test_numpy_numbers_are_taken_as_pythons():
    data, call = draw(1, 400), COLUMNS | {"confounders": "x", "tau": 5}
    found, expected = (jaxsurv.rmst(data, **call, replicates=x) for x in (np.int8(100), 100))
    assert found.summary().equals(expected.summary())
    bounds = jaxsurv.rmst_sensitivity(data, **call, lambdas=np.float64(1.5), replicates=0)
    assert set(bounds.summary()["lambda"].dropna()) >= {1.5}
