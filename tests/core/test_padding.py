import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsurv.core import Padding, fit_cox, fit_logistic, kaplan_meier, risk_sets
from jaxsurv.core.tally import Tally
from jaxsurv.data.bucketing import bucketed

RANDOM = np.random.default_rng(0)
TIME, EVENT = np.ceil(8 * RANDOM.exponential(size=60)), RANDOM.random(60) < 0.7
X, ONES = RANDOM.normal(size=(60, 1)), np.ones(60)
FITS = {
    "cox": lambda x, **more: fit_cox(x, risk_sets(TIME, EVENT), ONES, **more),
    "logistic": lambda x, **more: fit_logistic(x, EVENT, ONES, **more),
}


@pytest.mark.parametrize("name", FITS)
def test_a_column_of_zeros_fails_a_fit_unless_it_is_marked_as_padding(name):
    fit = jax.jit(FITS[name])
    for zero in (0.0, -0.0):
        design = np.column_stack([X, np.full(60, zero)])
        assert not fit(design, spare=np.array([False, False])).converged
        padded = fit(design, spare=np.array([False, True]))
        assert padded.converged
        assert_allclose(padded.params, [fit(X).params[0], 0], rtol=1e-9)


def test_risk_sets_are_padded_by_their_argument_alone():
    tight = risk_sets(TIME, EVENT)
    with bucketed(True):
        assert len(risk_sets(TIME, EVENT).time) == len(tight.time) < 100
    padded = risk_sets(TIME, EVENT, padding=Padding(rows=(100,)))
    assert len(padded.time) == 100
    assert_allclose(kaplan_meier(padded, ONES)[: len(tight.time)], kaplan_meier(tight, ONES))


@pytest.mark.parametrize("entry", [None, np.floor(TIME * RANDOM.random(60))])
def test_sums_on_the_host_equal_brute_force(entry):
    tally, values = Tally.of(TIME, entry), X[:, 0]
    times = np.unique(TIME)[:, None]
    at_risk = (times <= TIME) & ((-1 if entry is None else entry) < times)
    assert_allclose(tally.at_risk(values), at_risk @ values)
    assert_allclose(tally.sums(values), (times == TIME) @ values)
    assert_allclose(tally.accrued(times[:, 0]), times[:, 0] @ at_risk)
