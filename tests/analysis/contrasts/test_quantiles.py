import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from tests.support import COLUMNS, GBSG, draw, reference, reference_data, row

R = reference("contrasts")


def test_quantiles_their_limits_and_follow_up_agree_with_r():
    gbsg = reference_data("gbsg")
    found = jaxsurv.survival_quantiles(gbsg, **GBSG, probabilities=[0.25, 0.5])
    own = found.summary().query("term == 'quantile'")
    for ours, theirs in {"estimate": "quantile", "conf_low": "lower", "conf_high": "upper"}.items():
        expected = [np.inf if x is None else x for x in R["quantiles"][theirs]]
        if ours == "estimate":
            assert own[ours].tolist() == expected
        # The influence function's variance is Greenwood's for curves without weights.
        assert_allclose(own[ours], expected)
    groups = jaxsurv.rmst(gbsg, **GBSG | {"time": "untied"}, tau=1000).diagnostics["groups"]
    assert_allclose(groups["median_follow_up"], R["follow_up"])


def test_a_curve_that_rests_at_the_height_gives_the_sample_median():
    data = pd.DataFrame({"time": [1.0, 2, 4, 7, 11, 16], "event": 1})
    found = row(jaxsurv.survival_quantiles(data, time="time", event="event"), "quantile")
    assert (found["estimate"], found["conf_high"]) == (5.5, np.inf)


@pytest.mark.parametrize("method", ["ipw_km", "g_computation", "pseudo"])
def test_the_search_finds_what_reading_every_time_does(method):
    data, given = draw(2, 200, ties=False), COLUMNS | {"confounders": "x + z", "method": method}
    found = jaxsurv.survival_quantiles(data, **given, probabilities=0.4, tau=10)
    times = np.sort(data["time"][(data["event"] == 1) & (data["time"] < 10)])
    curves = jaxsurv.survival_curves(data, **given, at=times).summary()
    for group in (0, 1):
        curve = curves[(curves["term"] == "survival") & (curves["group"] == group)]
        for name in ("estimate", "conf_low", "conf_high"):
            expected = np.append(curve["time"][curve[name] <= 0.6], np.inf)[0]
            assert row(found, "quantile", group=group)[name] == expected
    gap = row(found, "difference")
    assert gap["conf_low"] < gap["estimate"] < gap["conf_high"]
    assert (gap["p_value"] < 0.05) == (gap["conf_low"] * gap["conf_high"] > 0)


def test_a_quantile_that_is_not_reached_says_so(tmp_path):
    with pytest.warns(
        jaxsurv.JaxsurvWarning, match="0.6 quantile of the group hormon = 1 is not reached"
    ):
        found = jaxsurv.survival_quantiles(reference_data("gbsg"), **GBSG, probabilities=0.6)
    missing = row(found, "quantile", group=1)
    assert (
        np.isnan(missing["estimate"])
        and 1800 < missing["conf_low"] < missing["conf_high"] == np.inf
    )
    assert np.isnan(row(found, "difference")["estimate"]) and "not reached" in found.report()
    found.save(tmp_path / "saved.json")
    assert_allclose(
        jaxsurv.load_result(tmp_path / "saved.json").summary()["conf_high"],
        found.summary()["conf_high"],
    )


def test_a_smooth_curve_and_the_bootstrap_give_about_the_same_median():
    data, given = draw(4, 1000, ties=False), COLUMNS | {"confounders": "x + z"}
    names = ["estimate", "conf_low", "conf_high"]
    plain, *others = (
        jaxsurv.survival_quantiles(data, **given, **more).summary()[names][:2]
        for more in ({}, {"method": "pooled_logistic"}, {"replicates": 400})
    )
    for other in others:
        assert_allclose(other, plain, 0.12)
    with pytest.raises(jaxsurv.InputError, match="between 0 and 1"):
        jaxsurv.survival_quantiles(data, **given, probabilities=50)
