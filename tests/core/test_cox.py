import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

from jaxsurv.core import baseline_hazard, cox, partial_log_likelihood, restricted_cubic, risk_sets
from jaxsurv.core.chebyshev import survival_error
from jaxsurv.core.mixture import average_survival
from jaxsurv.core.solver import autodiff_derivatives
from jaxsurv.estimators import CoxRegression, FineGray, cox_data
from jaxsurv.inference import influence
from tests.support import check_case_weights, check_influence, check_traced, draw


def test_five_subjects_by_hand():
    sets = risk_sets([1.0, 1, 1, 3, 4], [1, 1, 0, 1, 0], entry=[0.0, 0, 0, 0, 1])
    risk, ones = np.array([2.0, 4, 1, 3, 5]), np.ones(5)
    # At time 1 the risks add up to 10, 6 of it the two who die; at time 3 to 8.
    for ties, second in (("breslow", 10), ("efron", 7)):
        found = partial_log_likelihood(np.log(risk), sets, ones, ties=ties)
        assert_allclose(found, np.log(2 * 4 * 3 / (10 * second * 8)))
        assert_allclose(
            baseline_hazard(np.log(risk), sets, ones, ties=ties)[:2], [1 / 10 + 1 / second, 1 / 8]
        )
    assert_allclose(partial_log_likelihood(np.log(risk) + 5000, sets, ones), found)


def prepare(rows):
    sets = risk_sets(rows["time"], rows["event"], entry=rows["entry"], strata=rows["z"])
    stack = jax.numpy.stack if isinstance(rows, dict) else np.stack
    return cox_data(sets, stack([rows["x"], rows["arm"]], axis=1))


@pytest.mark.parametrize("ties", cox.TIES)
def test_derivatives_and_weight_properties(ties):
    data, weight = draw(1, entry=True), np.random.default_rng(0).uniform(0.5, 2, 120)
    arrays = prepare(data)
    args = (arrays.covariates, 0.0, arrays.sets, weight, cox.factors(arrays.sets, weight, ties))
    quick, general = (
        jax.jit(f)(np.array([0.3, -1]), args)
        for f in (cox._derivatives, autodiff_derivatives(cox._loss))
    )
    for own, other in zip(quick, general, strict=True):
        assert_allclose(own, other, 1e-10)
    check_influence(CoxRegression(ties), arrays, weight)
    check_case_weights(CoxRegression(ties), prepare, data, repeats=ties == "breslow")


@pytest.mark.parametrize(("ties", "tied"), [("efron", True), ("breslow", True), ("efron", False)])
def test_the_closed_form_of_the_influence_equals_autodiff(ties, tied):
    arrays, estimator = prepare(draw(3, ties=tied, entry=True)), CoxRegression(ties)
    weight = np.random.default_rng(0).integers(0, 4, 120) / 2
    assert (arrays.sets.event_rows is not None) == tied
    found = jax.jit(estimator.quick_influence)(arrays, weight)[1]
    assert_allclose(found, influence(estimator, arrays, weight).values, atol=1e-11)
    assert FineGray(ties).quick_influence(arrays, weight) is None


def test_traced_times():
    check_traced(CoxRegression(), prepare, draw(2, entry=True))


def test_restricted_cubic_spans_the_natural_splines():
    knots, x = np.array([0.0, 1, 2.5, 6]), np.linspace(0, 6, 30)
    natural = CubicSpline(knots, [3, -1, 2, 0], bc_type="natural")(x)
    basis = np.column_stack([np.ones(30), restricted_cubic(x, knots)])
    assert_allclose(basis @ np.linalg.lstsq(basis, natural)[0], natural, atol=1e-11)
    assert_allclose(
        np.diff(restricted_cubic(np.array([7.0, 8, 9]), knots), 2, axis=0), 0, atol=1e-11
    )


@pytest.mark.parametrize("spread", [0, 0.5, 2, 4])
def test_average_survival_stays_within_its_error_bound(spread):
    random = np.random.default_rng(0)
    predictor, weight = spread * random.normal(size=300), random.exponential(size=300)
    predictor[0], weight[0] = 500, 0
    hazard = np.append(0, np.geomspace(1e-7, 1e5, 200))
    expected = np.exp(-np.outer(hazard, np.exp(predictor[1:]))) @ weight[1:] / weight.sum()
    found, half_range = average_survival(hazard, predictor, weight, 96)
    assert_allclose(found, expected, rtol=0, atol=survival_error(half_range, 96) + 1e-13)
