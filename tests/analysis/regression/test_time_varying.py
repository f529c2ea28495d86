"""Effects that change with time, against R on split rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from tests.support import reference, reference_data

R = reference("time_varying")


def gbsg():
    data = reference_data("gbsg")
    months, place = np.ceil(data["rfstime"] / 90), data.index + 1
    return data.assign(months=months, start=np.floor(months * (place % 3) / 4), w=1 + place % 2)


MODEL = {"time": "months", "event": "status", "entry": "start", "covariates": "hormon + nodes"}


def test_cox_agrees_with_r_under_ties_strata_weights_and_entry():
    given = {
        "time_varying": "hormon + nodes",
        "strata": "meno",
        "weights": "w",
        "variance": "classic",
    }
    with pytest.warns(jaxsurv.JaxsurvWarning, match="reads `weights` as counts"):
        found = jaxsurv.cox(gbsg(), **MODEL, **given)
    for name in ("estimate", "std_error"):
        assert_allclose(found.summary()[name], R["tied"][name], 1e-5)
    effects, (main, _, slope, _) = found.diagnostics["effects"], found.summary()["estimate"]
    own = effects[effects["term"] == "hormon"]
    assert_allclose(own["estimate"], main + slope * np.log(own["time"]))
    assert found.report().count("<img") == 1


def test_its_predictions_agree_with_r_and_its_errors_with_the_jackknife():
    given = MODEL | {"time_varying": "hormon", "ties": "breslow"}
    found = jaxsurv.cox(gbsg(), **given, variance="classic")
    curve = found.predict(pd.DataFrame({"hormon": [1], "nodes": [3]}), at=12).iloc[0]
    assert_allclose(curve["estimate"], R["curve"], 1e-6)
    assert_allclose(curve["std_error"], R["curve_error"], 1e-5)
    robust = jaxsurv.cox(gbsg(), **given).predict(
        pd.DataFrame({"hormon": [1], "nodes": [3]}), at=12
    )
    assert_allclose(curve["std_error"], robust["std_error"], 0.1)
    errors = [
        jaxsurv.cox(gbsg()[:250], **given | {"covariates": "hormon"}, variance=x).summary()[
            "std_error"
        ]
        for x in ("influence", "jackknife")
    ]
    assert_allclose(*errors, 0.12)


def test_fine_gray_agrees_with_r_and_tests_proportionality():
    data, given = reference_data("mgus2"), {"time": "untied", "event": "cause", "cause": 2}
    found = jaxsurv.fine_gray(data, **given, covariates="male + age", time_varying="age").summary()
    assert_allclose(found["estimate"], R["fine_gray"]["estimate"], 2e-3)
    assert_allclose(found["std_error"], R["fine_gray"]["std_error"], 0.02)
    tests = jaxsurv.fine_gray(data, **given, covariates="male + age").diagnostics[
        "proportional_hazards"
    ]
    assert found["p_value"][2] < 1e-3 and tests["p_value"][1] < 0.01 and tests["p_value"][0] > 0.05


def test_a_steep_effect_over_many_decades_of_time_is_found():
    random = np.random.default_rng(0)
    x = random.integers(0, 2, 4000)
    # The hazards are 0.3 t^-0.7 and 3 t^2.
    data = pd.DataFrame({"x": x, "time": random.weibull(np.where(x, 3, 0.3)), "event": 1})
    found = jaxsurv.cox(
        data, time="time", event="event", covariates="x", time_varying="x"
    ).summary()
    assert (np.abs(found["estimate"] - [np.log(10), 2.7]) < 3 * found["std_error"]).all()
    with pytest.raises(jaxsurv.InputError, match="in log time"):
        jaxsurv.cox(data.round(2), time="time", event="event", covariates="x", time_varying="x")
