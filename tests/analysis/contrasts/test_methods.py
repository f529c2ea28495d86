import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxsurv
from jaxsurv import FitError, InputError
from jaxsurv.analysis.contrasts.methods import METHODS
from tests.support import COLUMNS, GBSG, draw, plain_rmst, row

MAIN = {**GBSG, "confounders": "age + meno + log(nodes)", "tau": 1500}
ROWS = {"time": "time", "event": "event"}


def test_all_methods_side_by_side_and_influence_against_the_bootstrap(gbsg, tmp_path):
    gbsg["rfstime"] = np.ceil(gbsg["rfstime"] / 30) * 30
    analytic = jaxsurv.rmst(gbsg, **MAIN, method="all", intervals=20)
    table = analytic.summary()
    assert table.loc[table["term"] == "difference", "method"].tolist() == list(METHODS)
    resampled = jaxsurv.rmst(gbsg, **MAIN, method="all", intervals=20, replicates=600).summary()
    # A standard error from 600 replicates has a Monte Carlo error of 2.9%.
    assert_allclose(resampled["std_error"], table["std_error"], 0.09)
    assert "ipw_cox" in [
        tick.get_text() for tick in analytic.plot(path=tmp_path / "f.png").get_yticklabels()
    ]
    for method in ("pseudo", "pooled_logistic"):
        analytic.diagnostics["methods"][method].plot(path=tmp_path / "g.png")


def test_doubly_robust_needs_only_one_side_right():
    random, n = np.random.default_rng(0), 8_000
    x, noise = random.normal(size=(2, n))
    arm = random.uniform(size=n) < expit(0.8 * x)
    death = random.exponential(np.exp(-0.7 * x + 0.5 * arm))
    loss = random.exponential(4 * np.exp(-0.5 * x))
    # Both are seen at the end of short periods, which keeps the event times few.
    death, loss = np.ceil(death * 100) / 100, np.ceil(loss * 100) / 100
    data = pd.DataFrame(
        {"time": np.minimum(death, loss), "event": death <= loss, "arm": arm, "x": x, "u": noise}
    )
    rates = np.exp(0.7 * x - 0.5 * np.arange(2)[:, None])
    truth = np.diff(np.mean(-np.expm1(-rates) / -np.expm1(-rates / 100) / 100, axis=1))[0]

    def error(weighting, outcome):
        models = {
            "confounders": weighting,
            "censoring_covariates": weighting,
            "outcome_covariates": outcome,
        }
        found = row(
            jaxsurv.rmst(data, **COLUMNS, tau=1, method="doubly_robust", **models), "difference"
        )
        return abs(found["estimate"] - truth) / found["std_error"]

    assert max(error("x", "x"), error("x", "u"), error("u", "x")) < 2.5
    assert error("u", "u") > 6


def test_pseudo_values_keep_the_rows_of_the_data():
    data = draw(1, 40).set_axis(list("ab") * 20)
    data.iloc[3, data.columns.get_loc("time")] = np.nan
    with pytest.warns(jaxsurv.JaxsurvWarning, match="Left out 1 row"):
        found = jaxsurv.pseudo_values(data, **ROWS, tau=[4, 8], strata="arm")
    assert found.index.equals(data.index)
    assert found.iloc[3].isna().all()
    weight = 1.0 * ((data["arm"] == data["arm"].iloc[5]) & data["time"].notna()).to_numpy()
    whole, without = (
        plain_rmst(data["time"], data["event"], w, 8) for w in (weight, weight - np.eye(40)[5])
    )
    assert found[8].iloc[5] == pytest.approx(weight.sum() * whole - (weight.sum() - 1) * without)


@pytest.mark.parametrize("link", ["identity", "log", "logit"])
def test_a_saturated_model_predicts_each_arms_rmst_under_any_link(gbsg, link):
    expected = jaxsurv.rmst(gbsg, **GBSG, tau=1500).summary()[:2]
    given = {
        "time": "rfstime",
        "event": "status",
        "covariates": "C(hormon)",
        "censoring_strata": "hormon",
    }
    for method in ("ipcw", "pseudo"):
        fit = jaxsurv.rmst_regression(gbsg, **given, tau=1500, method=method, link=link)
        found = fit.predict(pd.DataFrame({"hormon": [0, 1]}))
        assert_allclose(found[["estimate", "std_error"]], expected[["estimate", "std_error"]], 1e-7)
        mean = expected["estimate"].to_numpy()
        linked = {"identity": mean, "log": np.log(mean), "logit": np.log(mean / (1500 - mean))}[
            link
        ]
        assert_allclose(np.cumsum(fit.summary()["estimate"]), linked, 1e-7)


@pytest.mark.filterwarnings("ignore:Loss to follow-up depends on")
def test_a_cox_model_of_censoring_removes_the_bias_of_kaplan_meier_weights():
    random, n = np.random.default_rng(1), 20_000
    x = random.integers(0, 2, n)
    death, loss = random.exponential(1 + x), random.exponential(np.where(x, 1, 5))
    data = pd.DataFrame({"time": np.minimum(death, loss), "event": death < loss, "x": x})
    truth = 2 * (1 - np.exp(-1)) - (1 - np.exp(-2))
    errors = []
    for censoring in ("x", None):
        fit = jaxsurv.rmst_regression(
            data, **ROWS, covariates="x", tau=2, method="ipcw", censoring_covariates=censoring
        )
        errors.append(abs(row(fit, "x")["estimate"] - truth) / row(fit, "x")["std_error"])
    assert errors[0] < 2.5 < 8 < errors[1]


def test_curves_by_regression_are_drawn_through_their_times(gbsg, tmp_path):
    result = jaxsurv.survival_curves(gbsg, **GBSG, at=[500, 1000], method="ipcw")
    expected = jaxsurv.survival_curves(gbsg, **GBSG, at=[500, 1000]).summary()
    assert_allclose(result.summary()["std_error"], expected["std_error"], 1e-7)
    assert result.plot(path=tmp_path / "c.png").lines[0].get_xdata()[:3].tolist() == [0, 500, 1000]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ties": "breslow"}, "`method='ipw_km'` does not use `ties`"),
        ({"method": "g_computation", "truncate": 0.01}, "does not use `truncate`"),
        (
            {"method": ["ipw_km", "pseudo"], "entry": "entry"},
            "`method='pseudo'` does not use `entry`",
        ),
        ({"method": "g_computation", "variance": "classic"}, "no classic variance"),
        (
            {"method": "ipcw", "censoring_strata": "early"},
            "beyond the follow-up of the group early = True",
        ),
    ],
)
def test_arguments_that_a_method_cannot_honour(changes, message):
    data = draw(1, entry=True).assign(early=lambda d: (d["time"] < 4) & (d["event"] == 0))
    with pytest.raises(InputError, match=message):
        jaxsurv.rmst(data, **COLUMNS, confounders="x", tau=8, **changes)


def test_an_arm_without_events_is_named():
    data = draw(1)
    with (
        pytest.warns(jaxsurv.JaxsurvWarning),
        pytest.raises(FitError, match="no event in the group arm = 1"),
    ):
        jaxsurv.rmst(
            data.assign(event=data["event"] * (1 - data["arm"])),
            **COLUMNS,
            confounders="x",
            tau=8,
            method="g_computation",
        )
