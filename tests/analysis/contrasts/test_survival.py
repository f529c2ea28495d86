import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import jaxsurv
from jaxsurv import JaxsurvWarning
from tests.support import COLUMNS, CONFOUNDERS, GBSG, draw, plain_propensity, plain_rmst, row

MAIN = {**GBSG, "confounders": CONFOUNDERS, "tau": 1826.25}
SMALL = {**COLUMNS, "confounders": "x + z", "tau": 8}
NUMBERS = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]


def test_weighted_example_by_hand():
    data = pd.DataFrame({"time": [0, 2, 2, 2, 5], "event": [1, 1, 1, 0, 0], "w": [1, 2, 1, 3, 3]})
    arguments = {"time": "time", "event": "event", "weights": "w", "variance": "classic"}
    found = row(jaxsurv.rmst(data, tau=4, **arguments), "rmst")
    # Hazards 1/10 and 3/9; areas left 3 and 1.2; effective sizes 100/24 and 81/23.
    assert found["estimate"] == pytest.approx(2 * 0.9 + 2 * 0.6)
    assert found["std_error"] ** 2 == pytest.approx(3**2 / 9 * 0.24 + 1.2**2 / 2 * 23 / 81)
    curve = jaxsurv.survival_curves(data, at=[0, 2], **arguments).summary()
    assert_allclose(curve["estimate"], [0.9, 0.6])
    assert_allclose(curve["std_error"] ** 2, [0.81 * 0.24 / 9, 0.36 * (0.24 / 9 + 23 / 162)])


def test_unweighted_influence_is_greenwood(gbsg):
    both = [
        jaxsurv.rmst(gbsg, **GBSG, tau=[700, 1800], variance=v) for v in ("influence", "classic")
    ]
    assert_allclose(*(each.summary()["std_error"] for each in both), 1e-10)


def test_summary_layout_with_three_labelled_groups():
    data = draw(2, groups=3)
    data["arm"] = pd.Categorical.from_codes(data["arm"], ["none", "low", "high", "unused"])
    result = jaxsurv.rmst(data, **SMALL | {"tau": [8, 4]}, reference="low")
    table = result.summary()
    assert list(table) == ["term", "group", "time", *NUMBERS]
    assert table["term"].tolist() == ["rmst"] * 6 + ["difference"] * 4 + ["ratio"] * 4
    assert table["group"].tolist()[::2] == ["none", "low", "high", "none", "high", "none", "high"]
    high, low = (row(result, "rmst", group=g, time=4)["estimate"] for g in ("high", "low"))
    assert row(result, "difference", group="high", time=4)["estimate"] == pytest.approx(high - low)
    ratio = row(result, "ratio", group="high", time=4)
    assert ratio["estimate"] == pytest.approx(high / low)
    assert ratio["conf_low"] * ratio["conf_high"] == pytest.approx(ratio["estimate"] ** 2)


def test_order_units_padding_and_rounding_change_nothing():
    data = draw(5).assign(w=1.0)
    expected = jaxsurv.rmst(data, **SMALL).summary()
    noise = 1 + 1e-13 * np.random.default_rng(0).normal(size=len(data))
    variants = [
        data.sample(frac=1, random_state=0),
        pd.concat([draw(6, 9).assign(w=0.0), data]),
        data.assign(time=data["time"] * noise),
        data.assign(x=1e9 + 1e6 * data["x"], w=1e-3),
    ]
    for variant in variants:
        assert_frame_equal(
            jaxsurv.rmst(variant, **SMALL, weights="w").summary(), expected, rtol=1e-8
        )
    for unit in (1e-9, 1 / 365.25, 86400):
        scaled = jaxsurv.rmst(data.assign(time=data["time"] * unit), **SMALL | {"tau": 8 * unit})
        factor = np.where(expected["term"] == "ratio", 1, unit)[:, None]
        assert_allclose(scaled.summary()[NUMBERS[:4]], expected[NUMBERS[:4]] * factor, 1e-8)


def test_a_horizon_within_rounding_of_an_event_includes_it():
    data = pd.DataFrame({"time": [0.1 + 0.2, 0.3, 1], "event": [1, 0, 0]})
    found = jaxsurv.survival_curves(data, time="time", event="event", at=0.3)
    assert row(found, "survival", time=0.3)["estimate"] == pytest.approx(2 / 3)


def test_integer_weights_equal_repeated_rows_clustered_by_subject():
    data = draw(7).assign(w=np.arange(120) % 3, id=np.arange(120))
    repeated = data.loc[data.index.repeat(data["w"])]
    found = jaxsurv.rmst(data, **SMALL, weights="w").summary()
    expected = jaxsurv.rmst(repeated, **SMALL, cluster="id").summary()
    assert_frame_equal(found, expected, rtol=1e-8)


def test_splitting_follow_up_into_start_stop_rows_changes_nothing():
    data = draw(8).assign(id=np.arange(120), start=0.0)
    late = data[data["time"] > 3].assign(start=3.0)
    early = data.assign(event=data["event"] * (data["time"] <= 3), time=data["time"].clip(upper=3))
    split = jaxsurv.rmst(pd.concat([early, late]), **COLUMNS, tau=8, entry="start", cluster="id")
    assert_frame_equal(split.summary(), jaxsurv.rmst(data, **COLUMNS, tau=8).summary(), rtol=1e-9)


def test_given_propensities_and_weights_agree_with_the_fitted_model():
    data = draw(9)
    scores = plain_propensity(data[["x", "z"]], data["arm"].to_numpy(), np.ones(120))
    data = data.assign(p0=scores[:, 0], p1=scores[:, 1], w=1 / scores[np.arange(120), data["arm"]])
    expected = jaxsurv.rmst(data, **SMALL, variance="classic").summary()
    for given in ({"propensity": "p1"}, {"propensity": {0: "p0"}}, {"weights": "w"}):
        found = jaxsurv.rmst(data, **COLUMNS, tau=8, variance="classic", **given)
        assert_frame_equal(found.summary(), expected, rtol=1e-8)
    with pytest.warns(JaxsurvWarning, match="'p0' is taken as the probability of arm = 1"):
        jaxsurv.rmst(data, **COLUMNS, tau=8, variance="classic", propensity="p0")


def test_att_leaves_the_treated_unweighted():
    data = draw(9)
    treated = plain_rmst(data["time"], data["event"], data["arm"], 8)
    assert row(jaxsurv.rmst(data, **SMALL, estimand="att"), "rmst", group=1)[
        "estimate"
    ] == pytest.approx(treated)


def test_every_kind_of_variance_agrees(gbsg):
    expected = jaxsurv.rmst(gbsg, **MAIN, small_sample=False).summary()
    kinds = [
        {"variance": "jackknife"},
        {"replicates": 4000},
        {"replicates": 4000, "resampling": "stratified", "interval": "normal"},
        {"replicates": 4000, "resampling": "bayesian", "interval": "bca"},
    ]
    for kind in kinds:
        found = jaxsurv.rmst(gbsg, **MAIN, **kind).summary()
        assert_allclose(found["estimate"], expected["estimate"])
        assert_allclose(found["std_error"], expected["std_error"], 0.05)
        for limit in ("conf_low", "conf_high"):
            assert (abs(found[limit] - expected[limit]) < 0.25 * expected["std_error"]).all()


def test_a_seed_gives_the_same_replicates_at_any_batch_size(gbsg):
    first, second = (
        jaxsurv.rmst(gbsg, **MAIN, replicates=50, seed=3, batch_size=b) for b in (None, 7)
    )
    assert_frame_equal(
        first.diagnostics["replicates"], second.diagnostics["replicates"], rtol=1e-10
    )
    assert jaxsurv.rmst(gbsg, **MAIN, replicates=0).summary()[NUMBERS[1:]].isna().all(axis=None)


def test_failed_replicates_are_reported():
    data = draw(1, 30).assign(arm=np.arange(30) < 2, time=np.arange(30, 0, -1), event=1)
    with pytest.warns(
        JaxsurvWarning, match=r"of 400 bootstrap replicates failed \(\d+ lost a whole"
    ):
        result = jaxsurv.rmst(data, **COLUMNS, tau=30, replicates=400)
    failed = result.diagnostics["bootstrap"]["failed"]
    assert failed == pytest.approx(400 * (28 / 30) ** 30, abs=25)
    assert len(result.diagnostics["replicates"]) == 400 - failed
    assert f"of which {failed} failed" in result.inference
    assert len(result.warnings) == 1

    data = draw(2)
    rare = data.index.isin(data.groupby("arm").head(2).index)
    with pytest.warns(JaxsurvWarning, match="did not converge"):
        jaxsurv.rmst(data.assign(z=rare), **SMALL, replicates=100)


def test_bands_are_wider_than_intervals_and_stay_inside_the_unit_interval(gbsg):
    table = jaxsurv.survival_curves(gbsg, **GBSG, confounders="age", band=True).summary()
    assert table["time"].nunique() == 100
    moving = table[table["std_error"] > 0]
    assert (moving["band_low"] < moving["conf_low"]).all()
    assert (moving["band_high"] > moving["conf_high"]).all()
    limits = table.loc[table["term"] == "survival", ["band_low", "band_high"]]
    assert ((limits >= 0) & (limits <= 1)).all(axis=None)


def test_diagnostics(gbsg):
    found = jaxsurv.rmst(gbsg, **MAIN, estimand="overlap").diagnostics
    # Overlap weights from a logistic model balance the means exactly (Li et al. 2018).
    assert found["balance"]["after"].abs().max() < 1e-8
    ages = gbsg.groupby("hormon")["age"]
    gap = ages.mean().diff().iloc[1] / np.sqrt(ages.var(ddof=0).mean())
    assert found["balance"].set_index("term")["before"]["age"] == pytest.approx(gap)
    weights = found["rows"]["weight"].groupby(gbsg["hormon"])
    assert_allclose(
        found["weights"]["effective_size"], weights.apply(lambda w: w.sum() ** 2 / (w @ w))
    )
    assert found["groups"]["events"].tolist() == [205, 94]
    assert_allclose(
        found["overlap"]["max"], found["rows"]["propensity"].groupby(gbsg["hormon"]).max()
    )


def test_precision_is_ours_alone_and_float32_is_close(gbsg):
    with jax.enable_x64(False):
        exact = jaxsurv.rmst(gbsg, **MAIN)
        assert not jax.config.jax_enable_x64
    assert row(exact, "difference")["estimate"] == pytest.approx(138.751907646, rel=1e-10)
    short = jaxsurv.rmst(gbsg, **MAIN, precision="float32")
    assert_allclose(short.summary()[NUMBERS[:4]], exact.summary()[NUMBERS[:4]], 1e-4)
    assert row(short, "difference")["estimate"] != row(exact, "difference")["estimate"]


def test_a_result_survives_pickling(gbsg):
    result = jaxsurv.rmst(gbsg, **MAIN)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_the_small_sample_correction_by_hand():
    data = draw(3, 60, ties=False).assign(event=1, w=np.random.default_rng(0).lognormal(size=60))
    weight, y = data["w"], data["time"].clip(upper=8)
    share = weight / weight.groupby(data["arm"]).transform("sum")
    values = share * (y - (share * y).groupby(data["arm"]).transform("sum"))
    terms = values**2 / (1 - share)
    margin = stats.t.ppf(0.975, 2 * terms.sum() ** 2 / (terms**2).sum()) * np.sqrt(terms.sum())
    for small_sample, expected in (
        (True, margin),
        (False, stats.norm.ppf(0.975) * np.linalg.norm(values)),
    ):
        found = row(
            jaxsurv.rmst(data, **COLUMNS, tau=8, weights="w", small_sample=small_sample),
            "difference",
        )
        assert found["std_error"] == pytest.approx(np.linalg.norm(values))
        assert found["conf_high"] - found["estimate"] == pytest.approx(expected)


def test_limits_after_a_single_event_stay_near_the_exact_ones(gbsg):
    model = {"time": "rfstime", "event": "status", "exposure": "hormon", "confounders": "age"}
    first, plain = (
        jaxsurv.survival_curves(gbsg, **model, at=[75, 365], band=True, small_sample=x)
        .summary()
        .iloc[0]
        for x in (True, False)
    )
    # For one event among 440, the exact binomial limit is 0.987.
    assert 0.97 < first["conf_low"] < plain["conf_low"] < 0.987
    assert 0.95 < first["band_low"] < first["conf_low"]
