import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

import jaxsurv
from jaxsurv import InputError
from tests.support import COLUMNS, GBSG, draw, plain_propensity, row

LEE = {
    **GBSG,
    "tau": 1826.25,
    "confounders": "age * log(age) + meno + I(size > 20) + I(size > 50) + sqrt(nodes) + er",
}


def test_lees_intervals_tipping_points_and_plot(gbsg, tmp_path):
    result = jaxsurv.rmst_sensitivity(gbsg, **LEE, lambdas=[1, 2])
    ranges = result.diagnostics["ranges"]
    # A limit from 1,000 replicates has an error of about 4.4 days, in her table and in ours.
    assert_allclose(
        ranges[["conf_low", "conf_high"]], [[60.22, 261.67], [-346.60, 575.41]], atol=16
    )
    assert ranges[["lower_gap", "upper_gap"]].max(axis=None) < 1e-4
    tipping = result.diagnostics["tipping_points"]
    there = jaxsurv.rmst_sensitivity(gbsg, **LEE, lambdas=list(tipping.values())).diagnostics[
        "ranges"
    ]
    assert_allclose([there["conf_low"][0], there["lower"][1]], 0, atol=0.05)
    legend = result.plot(path=tmp_path / "plot.png").get_legend()
    assert "The range reaches 0 at Λ = 1.32" in [text.get_text() for text in legend.get_texts()]


@pytest.mark.filterwarnings("ignore:With only 2. events")
def test_the_other_reference_mirrors_the_bounds_and_benchmarks_drop_whole_variables():
    data, given = draw(2), {**COLUMNS, "confounders": "x * z", "tau": 8, "replicates": 0}
    first, second = (jaxsurv.rmst_sensitivity(data, **given, reference=level) for level in (0, 1))
    assert_allclose(first.diagnostics["ranges"]["lower"], -second.diagnostics["ranges"]["upper"])
    assert first.diagnostics["tipping_points"]["range"] == pytest.approx(
        second.diagnostics["tipping_points"]["range"]
    )
    full, less = (
        logit(plain_propensity(columns, data["arm"].to_numpy(), np.ones(120))[:, 1])
        for columns in (data[["x", "z"]].assign(xz=data["x"] * data["z"]), data[["x"]])
    )
    found = first.diagnostics["benchmarks"].set_index("confounder").loc["z"]
    assert_allclose(
        found[["min_odds_ratio", "lambda"]], np.exp([min(full - less), max(abs(full - less))])
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lambdas": [0.9, 2]}, "from 1 .no unmeasured"),
        ({"propensity": "z"}, "'z' is at or beyond 0 or 1"),
        ({"solver": "linear_fractional"}, "rows are censored earlier"),
        ({"solver": "change_point", "method": "ipw_cox"}, "is for Kaplan-Meier"),
        ({"estimand": "overlap"}, "shapes weights from"),
    ],
)
def test_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        jaxsurv.rmst_sensitivity(draw(1), **{**COLUMNS, "tau": 8, **changes})


@pytest.mark.parametrize(
    ("link", "confounder"), [("identity", "binary"), ("log", "binary"), ("log", "normal")]
)
def test_lin_psaty_kronmal_recovers_the_model_with_the_confounder(link, confounder):
    random, n = np.random.default_rng(0), 20_000
    arm = random.integers(0, 2, n)
    mean = 0.2 + 0.5 * arm
    hidden = random.uniform(size=n) < mean if confounder == "binary" else random.normal(mean)
    predictor = 1 + 0.3 * arm + (0.4 + 0.2 * arm) * hidden
    data = pd.DataFrame(
        {"time": np.exp(predictor) if link == "log" else predictor, "event": 1, "arm": arm}
    )
    given = {
        "time": "time",
        "event": "event",
        "covariates": "arm",
        "variance": "classic",
        "method": "ipcw",
    }
    fit = jaxsurv.rmst_regression(data, **given, tau=data["time"].max(), link=link)
    options = {
        "effect": [0.6, 0],
        "effect_unexposed": 0.4,
        "exposed": 0.7,
        "unexposed": 0.2,
        "term": "arm",
    }
    found = row(jaxsurv.lin_psaty_kronmal(fit, **options, confounder=confounder), "arm", effect=0.6)
    assert found["conf_low"] - 0.01 < 0.3 < found["conf_high"] + 0.01 < row(fit, "arm")["conf_low"]


def test_lin_psaty_kronmal_is_not_for_weighting():
    with pytest.raises(InputError, match="use rmst_sensitivity"):
        jaxsurv.lin_psaty_kronmal(
            jaxsurv.rmst(draw(1), **COLUMNS, tau=8), effect=1, exposed=1, unexposed=0
        )


def test_few_events_of_the_cause_get_a_warning_unless_there_is_no_confounding_to_bound():
    mgus, call = (
        jaxsurv.load_dataset("mgus2"),
        {"time": "time", "event": "cause", "exposure": "male"},
    )
    call |= {"tau": 36, "replicates": 0}
    fewest = mgus.query("cause == 1 and time <= 36")["male"].value_counts().min()
    with pytest.warns(jaxsurv.JaxsurvWarning, match=f"With only {fewest} events up to `tau`"):
        jaxsurv.rmtl_sensitivity(mgus, **call, cause=1, lambdas=[1.5])
    assert not jaxsurv.rmtl_sensitivity(mgus, **call, cause=2, lambdas=[1.5]).warnings
    assert not jaxsurv.rmtl_sensitivity(mgus, **call, cause=1, lambdas=[1]).warnings


def test_influence_values_of_the_bounds_pass_through_a_censoring_model():
    data = draw(4, 300, ties=False)
    call = COLUMNS | {"confounders": "x", "censoring_covariates": "x", "tau": 8}
    bounds = jaxsurv.rmst_sensitivity(data, **call, lambdas=[1, 1.5], variance="influence")
    plain, values = row(jaxsurv.rmst(data, **call), "difference"), bounds.influence()
    assert row(bounds, "lower", **{"lambda": 1})["std_error"] == pytest.approx(
        plain["std_error"], 1e-6
    )
    first = values.iloc[:, 1].abs().argmax()
    low, high = (
        jaxsurv.rmst_sensitivity(
            data.assign(w=1 + step * (data.index == first)),
            **call,
            lambdas=[1, 1.5],
            weights="w",
            variance="influence",
        ).summary()["estimate"]
        for step in (-0.01, 0.01)
    )
    assert_allclose((high - low) / 0.02, values.iloc[first], rtol=0.01)
