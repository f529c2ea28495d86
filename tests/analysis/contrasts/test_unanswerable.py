"""What a comparison's data visibly cannot answer is warned of, and what they can is not refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv
from jaxsurv import InputError, JaxsurvWarning
from jaxsurv.results.report import headline
from scripts.sweep import tables
from tests.support import row

GROUPS = {"time": "time", "event": "dead", "exposure": "a"}
WORLD = {
    "shape": "linear",
    "confounded": True,
    "groups": 2,
    "weibull": 1,
    "closing": True,
    "ties": 0,
}


def cohort(size=1000, seed=0, **features):
    return tables.cohort(np.random.default_rng(seed), size, WORLD | features)


@pytest.mark.parametrize(
    ("shape", "term"), [("square", "square of 'x'"), ("product", "product of 'x' and 'z'")]
)
def test_imbalance_after_weighting_is_named_and_the_remedy_removes_it(shape, term):
    data = cohort(shape=shape)
    with pytest.warns(JaxsurvWarning, match=f"does not balance the {term}"):
        jaxsurv.rmst(data, **GROUPS, confounders="x + z", tau=5)
    mended = jaxsurv.rmst(data, **GROUPS, confounders=tables.FORMULAS[shape], tau=5)
    assert row(mended, "difference")["p_value"] > 0.02


def test_a_rare_group_with_uneven_weights_is_warned_of():
    data = cohort()
    data = data[(data["a"] == 0) | (data.index % 25 == 0)]
    with pytest.warns(JaxsurvWarning, match="effective sample size of only"):
        jaxsurv.rmst(data, **GROUPS, confounders="x + I(x**2) + z + noise", tau=5)
    assert not jaxsurv.rmst(data, **GROUPS, confounders="x + z", tau=5, estimand="att").warnings


def test_crossing_hazards_are_warned_of_in_a_pooled_model():
    data = cohort(confounded=False)
    data["time"] = np.where(data["a"] == 1, data["time"] ** 2 / 4, data["time"])
    given = GROUPS | {"confounders": "x + z", "tau": 3, "method": "g_computation"}
    with pytest.warns(JaxsurvWarning, match="not proportional.*by_group"):
        jaxsurv.rmst(data, **given)
    assert not jaxsurv.rmst(cohort(), **given).warnings


@pytest.mark.parametrize("estimand", ["att", "overlap"])
def test_a_level_without_a_counterpart_gets_no_weight(estimand):
    data = cohort().assign(
        clinic=lambda x: np.where((x["a"] == 0) & (x["noise"] > 1), "far", "near")
    )
    given = GROUPS | {"estimand": estimand, "tau": 5}
    found = jaxsurv.rmst(data, **given, confounders="x + clinic")
    expected = jaxsurv.rmst(data[data["clinic"] == "near"], **given, confounders="x")
    assert_allclose(found.summary()["estimate"], expected.summary()["estimate"])
    assert "left out for having no counterpart" in found.inference


def test_weighted_numbers_at_risk_count_controls_by_their_odds():
    data = cohort().iloc[lambda x: ((x["a"] == 0) | (x.index % 3 == 0)).to_numpy()]
    found = jaxsurv.rmst(data, **GROUPS, confounders="x", tau=5, estimand="att", at_risk="weighted")
    score = found.diagnostics["rows"]["propensity"]
    assert_allclose(
        found._plots["curves"].at_risk.weight, np.where(data["a"], 1, score / (1 - score)), 1e-6
    )


def test_subgroups_drop_constant_terms_and_refuse_bad_values():
    data = cohort()
    found = jaxsurv.hazard_ratio(data, **GROUPS, confounders="x + rare", by="g")
    alone = jaxsurv.hazard_ratio(data[data["g"] == 0], **GROUPS, confounders="x")
    assert_allclose(row(found, "hazard_ratio", subgroup=0)["estimate"], alone.summary()["estimate"])
    assert "x + rare" in found.description
    assert "Where g = 0, `confounders` is x," in found.inference

    test = found.diagnostics["interaction"].iloc[0]
    assert_allclose(
        test["p_value"], stats.f.sf(test["f_value"], test["df"], test["denominator_df"])
    )
    assert f"F = {test['f_value']:.2f} on 1 and {test['denominator_df']:.1f} df" in found.inference
    with pytest.raises(InputError, match="'x' is infinite"):
        jaxsurv.hazard_ratio(
            data.assign(x=data["x"].mask(data.index == 5, np.inf)),
            **GROUPS,
            confounders="x",
            by="g",
        )


def test_the_test_of_interaction_compares_like_with_like():
    data = cohort(confounded=False).assign(a=lambda x: x["a"] * (1 + x["g"]))
    with pytest.warns(JaxsurvWarning, match="no test of interaction"):
        assert "interaction" not in jaxsurv.hazard_ratio(data, **GROUPS, by="g").diagnostics


def test_equal_medians_of_tied_times_are_seldom_rejected():
    def p_values(seed):
        random = np.random.default_rng(seed)
        time = np.ceil(random.exponential(4 / np.log(2), 1000))
        found = jaxsurv.survival_quantiles(
            pd.DataFrame({"time": time, "dead": 1, "a": np.arange(1000) % 3}), **GROUPS
        )
        return [*found.diagnostics["equality"]["p_value"], *found.summary()["p_value"]]

    assert (np.array([p_values(seed) for seed in range(30)]) <= 0.05).sum(axis=0).max() <= 3


def test_a_curve_that_rests_at_a_half_has_the_median_of_r():
    data = pd.DataFrame({"time": [2, 8, 30, 40], "dead": [1, 1, 0, 0]})
    found = jaxsurv.survival_quantiles(data, time="time", event="dead")
    assert found.summary()["estimate"].item() == 24
    assert "stays at exactly 0.5" in found.inference


def test_limits_stay_within_the_horizon_and_noise_has_no_p_value():
    data = pd.DataFrame(
        {"time": [0.3, *[7] * 9] * 2, "dead": [1, *[0] * 9] * 2, "a": np.repeat([0, 1], 10)}
    )
    assert jaxsurv.rmst(data, **GROUPS, tau=6).summary()["conf_high"][:2].tolist() == [6, 6]
    alike = pd.DataFrame({"time": 2.0, "dead": 1, "a": np.arange(90) % 3 // 2})
    assert jaxsurv.hazard_ratio(alike, **GROUPS).summary()["p_value"].isna().all()


def test_the_headline_is_of_a_time_with_people_at_risk():
    data = pd.DataFrame({"time": np.arange(1.0, 21), "dead": 1, "a": np.arange(20) % 2})
    assert "time = 9 is" in headline(jaxsurv.survival_curves(data, **GROUPS, at=[9, 20]))
