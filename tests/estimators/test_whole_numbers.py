"""Arrays of integers, such as bootstrap counts or a 0/1 covariate, give what the same floats give."""

import jax
import numpy as np
import pytest

import jaxsurv
from jaxsurv import core, estimators, inference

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
