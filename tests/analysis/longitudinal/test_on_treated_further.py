"""The errors, limits, baselines and comparison that a fitted effect on the treated gives when asked."""

from functools import cache

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import jaxsurv

GIVEN = {
    "subject": "id",
    "entry": "start",
    "time": "stop",
    "event": "dead",
    "treatment": "treated",
    "date": "date",
}


@cache
def fitted():
    """Treatment halves the hazard, and x raises the hazards of both."""
    random, count = np.random.default_rng(0), 1500
    x, date = random.normal(size=count), random.integers(0, 40, count)
    offer, death, after = np.ceil(random.exponential([[30], [40], [80]] * np.exp(-0.5 * x)))
    treated = (offer < death) & (offer < 90 - date)
    death = np.where(treated, offer + after, death)
    columns = {"id": range(count), "x": x, "date": date, "end": np.minimum(death, 90 - date)}
    people = pd.DataFrame(columns).assign(
        dead=1 * (death <= 90 - date), began=np.where(treated, offer, np.nan)
    )
    data = jaxsurv.histories(people, subject="id", time="end", event="dead", treatment_time="began")
    return data, jaxsurv.effect_on_treated(
        data, **GIVEN, covariates="x", spacing=20, tau=24, stop=24
    )


def test_coefficients_and_baselines_are_those_of_the_cox_model_alone():
    data, result = fitted()
    after = data[data["treated"] == 1].assign(since=lambda x: x["stop"] - x["start"])
    alone = jaxsurv.cox(after, time="since", event="dead", covariates="x", ties="breslow")
    table = result.diagnostics["coefficients"].set_index("model")
    names = ["estimate", "std_error"]
    assert_allclose(
        table.loc["post-treatment", names].astype(float), alone.summary()[names].iloc[0], 1e-6
    )
    assert len(table) == 4 and (np.abs(table["estimate"] - 0.5) < 3 * table["std_error"]).all()
    hazards = result.diagnostics["baseline_hazards"]
    own = hazards[hazards["model"] == "post-treatment"]
    assert_allclose(own[["time", "cumulative_hazard"]], alone.diagnostics["baseline_hazard"], 1e-6)
    assert hazards["model"].nunique() == 4


def test_the_curves_limits_end_in_the_summarys():
    result, names = fitted()[1], ["estimate", "conf_low", "conf_high"]
    assert_allclose(
        result.diagnostics["limits"].query("time == 24")[names], result.summary()[names][:2], 1e-7
    )
    assert result.report().count("<img") == 2


def test_sequential_stratification_finds_the_hazard_ratio():
    found = fitted()[1].diagnostics["sequential_stratification"].iloc[0]
    assert 0.35 < found["conf_low"] < 0.5 < found["conf_high"] < 0.7


def test_histories_give_slopes_and_shares_from_the_past_alone():
    people = pd.DataFrame({"id": [1], "end": 10, "dead": 1, "began": 8})
    visits = pd.DataFrame(
        {"id": 1, "day": [0, 2, 4, 6], "meld": [10, 14, None, 13], "inactive": [0, 1, 0, 0]}
    )
    names = {
        "subject": "id",
        "time": "end",
        "event": "dead",
        "treatment_time": "began",
        "visit": "day",
    }
    table = jaxsurv.histories(people, visits, **names, slopes="meld", shares="inactive")
    last = np.polyfit([0, 2, 6], [10, 14, 13], 1)[0]
    assert_allclose(table["meld_slope"], [0, 2, 2, last, last])
    assert_allclose(table["inactive_share"], [0, 0, 2 / 4, 2 / 6, 2 / 8])
