"""Pooling keeps scales, degrees of freedom and plots, and refuses different estimands."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import jaxsurv
from jaxsurv import InputError
from jaxsurv.analysis.pipeline.coefficients import check_range

RNG = np.random.default_rng(5)
DATA = pd.DataFrame({"x": RNG.normal(size=160), "site": np.arange(160) % 10, "event": 1})
DATA["a"] = 1 * (RNG.random(160) < stats.norm.cdf(0.5 * DATA["x"] - 0.5))
DATA["time"] = RNG.exponential(5 * np.exp(-0.6 * DATA["x"]))
IMPUTED = [DATA.assign(x=DATA["x"] + 0.5 * RNG.normal(size=160)) for _ in range(3)]
OUTCOME = {"time": "time", "event": "event"}
ADJUSTED = {**OUTCOME, "exposure": "a", "confounders": "x"}
COX = {**OUTCOME, "covariates": "a + x", "cluster": "site"}


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (jaxsurv.survival_curves, {**ADJUSTED, "at": [1e-6, 1, 3], "band": True}),
        (jaxsurv.rmst, {**ADJUSTED, "tau": 4, "level": 0.8}),
        (jaxsurv.rmst, {**ADJUSTED, "tau": 4, "replicates": 99}),
        (jaxsurv.cox, COX),
    ],
)
def test_identical_results_pool_to_themselves_also_when_saved(function, arguments, tmp_path):
    result = function(DATA, **arguments)
    result.save(tmp_path / "result.json")
    loaded = jaxsurv.load_result(tmp_path / "result.json")
    # Only the draws, which a result does not keep, would give back a bootstrap's p-value.
    expected = result.summary().drop(columns=["p_value"] * ("replicates" in arguments))
    for results in ([result] * 3, [loaded, result]):
        pooled = jaxsurv.pool(results)
        assert_frame_equal(
            pooled.summary()[expected.columns], expected, check_dtype=False, rtol=1e-8
        )
        assert_frame_equal(pooled.scales(), result.scales())


def test_a_curve_is_pooled_on_its_scale_with_barnard_and_rubins_degrees_of_freedom():
    results = [jaxsurv.survival_curves(x, **ADJUSTED, at=[1e-6, 1, 3]) for x in IMPUTED]
    place = results[0].summary().query("term == 'difference'").index[-1]
    each = pd.DataFrame([x.summary().assign(df=x.scales()["df"]).loc[place] for x in results])
    spread = (each["conf_high"] - each["estimate"]) / stats.t.ppf(0.975, each["df"])
    between = 4 / 3 * each["estimate"].var()
    total, complete = np.mean(spread**2) + between, stats.hmean(each["df"])
    observed = (complete + 1) / (complete + 3) * complete * (1 - between / total)
    df = 1 / ((between / total) ** 2 / 2 + 1 / observed)
    pooled = jaxsurv.pool(results, level=0.9)
    table = pooled.summary()
    assert_allclose(pooled.scales()["df"][place], df)
    limit = each["estimate"].mean() + stats.t.ppf(0.95, df) * np.sqrt(total)
    assert_allclose(table["conf_high"][place], limit)
    hazards = [-np.log(x.summary()["estimate"][2]) for x in results]
    assert_allclose(table["estimate"][2], np.exp(-stats.gmean(hazards)))
    assert_frame_equal(jaxsurv.pool([pooled] * 2).summary(), table)

    assert pooled.plots == results[0].plots
    ax = pickle.loads(pickle.dumps(pooled)).plot("curves")
    assert "90% pointwise confidence intervals (pooled)" in ax.get_title("left")
    assert_allclose(
        ax.collections[0].get_segments()[2][:, 1],
        table.loc[2, ["conf_low", "conf_high"]].astype(float),
    )
    time, curve = ax.lines[0].get_data()
    assert_allclose(curve[time <= 3][-1], np.exp(-np.array(hazards)).mean())
    assert "first data set" in pooled.plot("weights").get_title("left")


def test_a_pooled_forest_shows_the_pooled_coefficients():
    pooled = jaxsurv.pool(jaxsurv.cox(x, **COX) for x in IMPUTED)
    assert_allclose(pooled.plot().lines[1].get_xdata(), np.exp(pooled.summary()["estimate"]))


def test_only_the_same_estimand_is_pooled():
    def run(**changes):
        return jaxsurv.rmst(DATA, **{**ADJUSTED, "tau": 4, **changes})

    first = run()
    jaxsurv.pool([first, run(seed=4, estimand="ate", tau=[4.0], level=0.9, method="ipw_km")])
    for name, value in {"estimand": "overlap", "confounders": "site"}.items():
        with pytest.raises(InputError, match=f"`{name}` is"):
            jaxsurv.pool([first, run(**{name: value})])


def test_a_correction_for_hidden_confounding_keeps_its_sources_test():
    def corrected(result, effect):
        return jaxsurv.lin_psaty_kronmal(
            result, effect=effect, exposed=0.6, unexposed=0.2, term="a"
        )

    result = jaxsurv.cox(DATA, **COX, level=0.9)
    assert_allclose(corrected(result, 0).summary()["p_value"], result.summary()["p_value"][0])
    found = corrected(result, np.linspace(-3, 3, 61))
    table = found.summary()
    assert ((table["p_value"] < 0.1) == (table["conf_low"] * table["conf_high"] > 0)).all()
    assert_frame_equal(jaxsurv.pool([found] * 2).summary(), table)
    other = corrected(jaxsurv.cox(DATA, **{**COX, "covariates": "a + site"}), 0)
    with pytest.raises(InputError, match="`covariates` is"):
        jaxsurv.pool([corrected(result, 0), other])


def test_an_impossible_prediction_gets_a_warning():
    result = jaxsurv.rmst_regression(DATA, **OUTCOME, covariates="x", tau=4)
    result.predict(pd.DataFrame({"x": [0.0]}))
    with pytest.warns(jaxsurv.JaxsurvWarning, match="1 prediction of 2"):
        result.predict(pd.DataFrame({"x": [0.0, 20]}))
    with pytest.warns(jaxsurv.JaxsurvWarning, match="outside 0 to 1, as far as 1.2"):
        check_range(np.array([0.5, 1.2, -0.1]), 0, 1, "")
