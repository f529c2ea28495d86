"""Every analysis is also a pure function of the weights, with the same numbers."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from tests.properties.cases import CASES
from tests.properties.test_arguments import call_in

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.errors.JaxsurvWarning")
NOT_SMOOTH = ["logrank", "gray_test", "net_logrank", "survival_quantiles", "baseline_table", "pool"]
NOT_SMOOTH += ["incidence_quantiles", "outcome_table", "robustness"]
NO_RESULT = ["pseudo_values", "compare_models", "person_periods", "histories"]
NO_COVARIATE_GRADIENT = ["effect_on_treated", "concordance"]
NO_TABLE_GRADIENT = ["mortality_ratio", "life_lost", "relative_hazard"]
SMOOTH = [x for x in CASES if x not in NOT_SMOOTH + NO_RESULT and "predictions" not in x]


def called(name):
    """The function, its first input and its other arguments."""
    function, (inputs, given) = getattr(jaxsurv, name.split()[0]), call_in(name)
    given = given | ({"estimator": inputs[1]} if len(inputs) > 1 else {})
    return function, inputs[0], given


def with_influence_variance(function, given):
    if "resampling" not in jaxsurv.analysis.pipeline.calling.parameters_of(function):
        return given
    return {x: y for x, y in given.items() if x != "replicates"} | {"variance": "influence"}


@pytest.mark.parametrize("name", SMOOTH)
def test_the_pure_function_gives_the_estimates_and_their_errors(name, tmp_path):
    function, data, given = called(name)
    given = with_influence_variance(function, given)
    result, prepared = function(data, **given), jaxsurv.prepare(function, data, **given)
    table, ones = result.summary(), np.ones(len(prepared.rows))
    value, slopes = jax.jit(lambda w: (prepared(w), jax.jacrev(prepared)(w)))(ones)
    assert_allclose(value, table["estimate"], rtol=1e-7, atol=1e-10)
    assert prepared.terms.reset_index(drop=True).equals(table.iloc[:, : prepared.terms.shape[1]])
    assert_allclose(result.influence().T, slopes, rtol=1e-5, atol=1e-7 * np.abs(slopes).max())
    if "cluster" in given:
        cluster = data[given["cluster"]] if isinstance(given["cluster"], str) else given["cluster"]
        slopes = pd.DataFrame(slopes.T, prepared.rows).groupby(cluster).sum().T.to_numpy()
    covariance, spread = result.covariance(), np.linalg.norm(slopes, axis=1)
    assert_allclose(np.diag(covariance), table["std_error"] ** 2)
    if name == "relative_survival model":  # its errors are widened where deaths are few
        assert (table["std_error"] > spread * (1 - 1e-6)).all()
    else:
        assert_allclose(spread, table["std_error"], rtol=1e-5, atol=1e-9)
        assert_allclose(covariance, slopes @ slopes.T, atol=1e-5 * spread.max() ** 2)
    result.save(tmp_path / "result.json")
    for kept in (jaxsurv.load_result(tmp_path / "result.json"), pickle.loads(pickle.dumps(result))):
        assert_allclose(kept.covariance(), covariance, rtol=1e-12)


@pytest.mark.parametrize("name", NOT_SMOOTH)
def test_the_others_are_refused(name):
    function, data, given = called(name)
    with pytest.raises(jaxsurv.InputError, match="no pure function"):
        jaxsurv.prepare(function, data, **given)


@pytest.mark.parametrize("name", [x for x in SMOOTH if "X0" in str(CASES[x].arguments)])
def test_the_gradient_in_covariates_is_that_of_the_call(name):
    function, data, given = called(name)
    if isinstance(data, jaxsurv.Result):
        return pytest.skip("its covariates are those of another call")
    given = with_influence_variance(function, given)
    prepared = jaxsurv.prepare(function, data, **given)
    last = len(prepared.terms) - 1
    if name in NO_COVARIATE_GRADIENT:
        with pytest.raises(jaxsurv.InputError, match=r"no (labelled )?gradient"):
            prepared.gradient(last)
        return
    way = data["Z"] * 1e-5
    up, down = (
        function(data.assign(X0=data["X0"] + x), **given).summary()["estimate"].iloc[last]
        for x in (way, -way)
    )
    if name == "time_in_state":  # its gradient has a row for each subject
        way = way.groupby(data["ID"]).first()
    assert_allclose((prepared.gradient(last)["X0"] * way).sum(), (up - down) / 2, rtol=2e-3)


@pytest.mark.parametrize("name", [x for x in SMOOTH if "life_table" in CASES[x].arguments])
def test_the_gradient_in_the_life_table_is_that_of_the_call(name):
    function, data, given = called(name)
    if isinstance(data, jaxsurv.Result):
        return pytest.skip("its life table is that of another call")
    prepared = jaxsurv.prepare(function, data, **given)
    if name in NO_TABLE_GRADIENT:
        with pytest.raises(jaxsurv.InputError, match="no gradient"):
            prepared.gradient(0, "life_table")
        return
    found = prepared.gradient(0, "life_table")
    way = 1e-5 * found["hazard"] * np.random.default_rng(0).random(len(found))
    cells = found.drop(columns="gradient")
    up, down = (
        function(data, **given | {"life_table": cells.assign(hazard=found["hazard"] + x)})
        .summary()["estimate"]
        .iloc[0]
        for x in (way, -way)
    )
    assert_allclose(found["gradient"] @ way, (up - down) / 2, rtol=2e-3)
