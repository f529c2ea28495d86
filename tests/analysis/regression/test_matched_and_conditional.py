"""Variances within matched sets, and predictions for those who have survived a while."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv import InputError, JaxsurvWarning
from scripts.sweep import tables

WORLD = {
    "shape": "linear",
    "confounded": False,
    "groups": 2,
    "weibull": 1,
    "closing": True,
    "ties": 0,
}
MODEL, NEW = {"time": "time", "event": "dead", "covariates": "a"}, pd.DataFrame({"a": [0, 1]})
pytestmark = pytest.mark.filterwarnings("ignore:There is no event in")


def cohort(**features):
    return tables.cohort(np.random.default_rng(0), 1000, WORLD | features)


def test_pairs_have_the_variance_of_a_sign_test():
    data = cohort(matched=True)
    first = data.sort_values("time").groupby("pair").head(1)
    wins = first[first["dead"] == 1].groupby("a").size()
    found = jaxsurv.cox(data, **MODEL, strata="pair")
    assert_allclose(found.summary()["estimate"], np.log(wins[1] / wins[0]), 1e-7)
    assert_allclose(found.summary()["std_error"], np.sqrt((1 / wins).sum()), 1e-7)
    assert "by 500 clusters" in found.inference
    test = jaxsurv.logrank(
        data, time="time", event="dead", exposure="a", strata="pair", variance="influence"
    )
    assert_allclose(test.summary()["estimate"], (wins[1] - wins[0]) ** 2 / wins.sum(), 0.02)


def test_a_model_based_variance_warns_of_weights():
    with pytest.warns(JaxsurvWarning, match="reads `weights` as counts"):
        jaxsurv.cox(cohort().assign(w=50.0), **MODEL, weights="w", variance="classic")


@pytest.mark.parametrize("function", [jaxsurv.cox, jaxsurv.flexible_parametric])
def test_a_conditional_curve_is_a_ratio_of_survivals_and_needs_no_earlier_data(function):
    data = cohort()
    fit = function(data, **MODEL)
    plain = fit.predict(NEW, at=[2, 5])["estimate"].to_numpy().reshape(2, 2)
    found = fit.predict(NEW, at=5, conditional_on=2)
    assert_allclose(found["estimate"], plain[:, 1] / plain[:, 0])

    late = function(data[data["time"] > 2].assign(entry=2), **MODEL, entry="entry")
    with pytest.warns(JaxsurvWarning, match="No one is at risk before time 2.*conditional_on"):
        late.predict(NEW, at=5)
    later = late.predict(NEW, at=5, conditional_on=2)
    assert_allclose(later["estimate"], found["estimate"], atol=0.03)
    assert_allclose(later["std_error"], found["std_error"], rtol=0.2)
    with pytest.raises(InputError, match="cannot come before `conditional_on=2`"):
        fit.predict(NEW, at=1, conditional_on=2)


def test_coinciding_centiles_make_one_knot():
    data = cohort().assign(time=lambda x: np.maximum(x["time"], 2))
    knots = jaxsurv.flexible_parametric(data, **MODEL, knots=5).diagnostics["knots"]["time"]
    assert knots.is_unique
    assert 2 < len(knots) < 5
