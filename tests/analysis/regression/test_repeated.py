"""`by` and `missing="impute"` in regressions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv
from tests.support import draw, row

DATA = draw(2, 600, ties=False).assign(half=lambda x: x.index % 2, site=lambda x: x.index // 4)
CALL = {"time": "time", "event": "event"}


def test_subgroups_are_separate_fits_with_a_test_for_each_term():
    found = jaxsurv.cox(DATA, **CALL, covariates="arm + x + half", by="half")
    parts = [jaxsurv.cox(x, **CALL, covariates="arm + x") for _, x in DATA.groupby("half")]
    (first, error), (second, other) = (row(x, "x")[["estimate", "std_error"]] for x in parts)
    assert_allclose(found.summary().query("term == 'x'")["estimate"], [first, second])
    tests = found.diagnostics["interaction"].set_index("term")["p_value"]
    assert tests["x"] == pytest.approx(
        2 * stats.norm.sf(abs(first - second) / np.hypot(error, other))
    )


def test_the_test_allows_for_clusters_that_span_the_subgroups():
    found = jaxsurv.cox(DATA, **CALL, covariates="x", by="half", cluster="site", small_sample=False)
    derived = jaxsurv.derive(lambda x: {"change": x[1] - x[0]}, found).summary()
    assert_allclose(found.diagnostics["interaction"]["p_value"], derived["p_value"], rtol=1e-5)


def test_coefficients_of_other_bases_are_not_compared_or_pooled():
    with pytest.warns(jaxsurv.JaxsurvWarning, match="each subgroup's own"):
        found = jaxsurv.cox(DATA, **CALL, covariates="arm + rcs(x, 3)", by="half")
    assert found.diagnostics["interaction"]["term"].tolist() == ["arm"]
    gaps = DATA.assign(x=DATA["x"].mask(DATA.index % 4 == 0))
    with pytest.raises(jaxsurv.InputError, match="cannot be pooled"):
        jaxsurv.cox(gaps, **CALL, covariates="rcs(x, 3)", missing="impute")
    stated = jaxsurv.cox(
        gaps, **CALL, covariates="rcs(x, [-1, 0, 1])", missing="impute", imputations=2
    )
    assert len(stated.summary()) == 2


def test_imputation_removes_the_bias_of_gaps_that_depend_on_the_outcome():
    data = draw(3, 3000, ties=False)
    chance = np.where((data["time"] < 4) & (data["arm"] == 1), 0.7, 0.1)
    gaps = data.assign(x=data["x"].mask(np.random.default_rng(0).random(3000) < chance))

    def effect(table, **more):
        return row(jaxsurv.cox(table, **CALL, covariates="arm + x + z", **more), "arm")["estimate"]

    assert abs(effect(gaps.dropna()) - effect(data)) > 0.3
    assert effect(gaps, missing="impute", imputations=5) == pytest.approx(effect(data), abs=0.04)


def test_a_first_event_analysis_names_a_remedy_that_it_takes():
    rows = DATA.assign(id=DATA.index // 2, entry=100 * DATA["half"])
    with pytest.warns(jaxsurv.JaxsurvWarning) as said:
        jaxsurv.logrank(rows.assign(time=rows["entry"] + 100), **CALL, entry="entry", exposure="z")
    assert any("up to their first event" in str(x.message) for x in said)


def test_a_main_effect_beside_a_product_that_one_subgroup_lacks_is_not_compared():
    data = DATA.assign(z=DATA["z"] | DATA["half"])
    with pytest.warns(jaxsurv.JaxsurvWarning, match="coefficients of 'arm'"):
        found = jaxsurv.cox(data, **CALL, covariates="arm * z + x", by="half")
    assert found.diagnostics["interaction"]["term"].tolist() == ["x"]


@pytest.mark.parametrize("more", [{}, {"tau": 5}])
def test_models_that_contradict_the_imputation_model_refuse_it(more):
    function = jaxsurv.rmst_regression if more else jaxsurv.fine_gray
    with pytest.raises(jaxsurv.InputError, match="no imputation model"):
        function(DATA, **CALL, **more, covariates="x", missing="impute")
