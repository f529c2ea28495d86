import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxsurv
from jaxsurv import InputError, JaxsurvWarning
from jaxsurv.core import restricted_cubic, risk_sets
from jaxsurv.estimators import AalenJohansen, FineGray, cohort, cox_data
from tests.support import check_case_weights, check_influence, draw, plain_curve, reference, row

R = reference("competing")
DATA, NEW = pd.DataFrame(R["data"]), pd.DataFrame(R["new"])
ROWS = {"time": "time", "event": "cause", "entry": "entry"}
AGES = {**ROWS, "cause": 1, "index_age": 50, "tau": 70}
MODEL = {**AGES, "covariates": "x + z"}


def test_six_subjects_by_hand_with_labels(tmp_path):
    data = pd.DataFrame(
        {"time": [1, 2, 2, 2, 3, 5], "why": ["heart", "heart", "other", "alive", "other", "alive"]}
    )
    result = jaxsurv.rmtl(data, time="time", event="why", censored="alive", tau=4)
    # Heart: 1/6 at each of times 1 and 2. Other: 1/6 at 2, and half of the remaining half at 3.
    assert result.summary()["cause"].tolist() == ["heart", "other"]
    assert_allclose(result.summary()["estimate"], [3 / 6 + 2 / 6, 2 / 6 + 1 / 4])
    for kind in result.plots:
        result.plot(kind, path=tmp_path / "plot.png")
    with pytest.raises(InputError, match="Say which of them means censoring"):
        jaxsurv.rmtl(data, time="time", event="why", tau=4)
    with pytest.raises(InputError, match="`cause='lung'` does not occur in column 'why'"):
        jaxsurv.rmtl(data, time="time", event="why", censored="alive", cause="lung", tau=4)


@pytest.mark.filterwarnings("ignore:Allowing for those")
def test_causes_and_survival_add_up():
    data = draw(1, 200, entry=True).assign(cause=lambda d: d["event"] * (1 + np.arange(200) % 3))
    given = {
        "time": "time",
        "entry": "entry",
        "exposure": "arm",
        "confounders": "x + z",
        "replicates": 0,
    }
    pairs = [
        (jaxsurv.rmtl, jaxsurv.rmst, {"tau": 9}, 9),
        (jaxsurv.cumulative_incidence, jaxsurv.survival_curves, {"at": 9}, 1),
    ]
    for lost, kept, horizon, total in pairs:
        causes = (
            lost(data, event="cause", **given, **horizon)
            .summary()[:6]
            .groupby("group")["estimate"]
            .sum()
        )
        assert_allclose(
            causes + kept(data, event="event", **given, **horizon).summary()["estimate"][:2], total
        )


def test_weight_properties():
    data = draw(2, entry=True).assign(cause=lambda d: d["event"] * (1 + np.arange(120) % 2))

    def groups(rows):
        return cohort(
            rows["time"],
            rows["cause"],
            rows["arm"],
            at=8,
            causes=2,
            confounders=rows[["x"]],
            entry=rows["entry"],
        )

    def model(rows):
        sets = risk_sets(rows["time"], rows["cause"], entry=rows["entry"], strata=rows["z"])
        return cox_data(sets, rows[["x", "arm"]], of_interest=rows["cause"] == 1)

    for estimator, prepare in ((AalenJohansen(), groups), (FineGray("breslow"), model)):
        check_case_weights(estimator, prepare, data)
        check_influence(estimator, prepare(data), np.ones(120))


def test_fine_gray_matches_r_with_delayed_entry_and_with_ties():
    fit = jaxsurv.fine_gray(DATA, **ROWS, cause=1, covariates="x + z", variance="classic")
    assert_allclose(fit.summary()["estimate"], R["delayed"], 1e-6)
    assert_allclose(fit.summary()["std_error"], R["delayed_error"], 1e-6)
    with pytest.warns(jaxsurv.JaxsurvWarning, match="No one is at risk before time 50"):
        assert_allclose(fit.predict(NEW, at=60)["estimate"], R["incidence"], 1e-6)
    tied = jaxsurv.fine_gray(
        DATA, time="tied", event="cause", cause=1, covariates="x + z", replicates=0
    )
    assert_allclose(tied.summary()["estimate"], R["tied"], 1e-6)


def test_lifetime_risk_matches_r_and_counts_those_who_left():
    early = DATA[:3].assign(entry=40, time=[45, 49, 50], id=[-1, -2, -3])
    result = jaxsurv.lifetime_risk(pd.concat([DATA, early]), **AGES)
    assert_allclose(
        result.diagnostics["causes"][["estimate", "std_error"]].T,
        [R["risks"], R["risk_errors"]],
        1e-8,
    )
    assert result.diagnostics["sample"]["left_out"]["leaving by age 50"] == 3
    assert "3 left out for leaving by age 50" in result.inference
    with pytest.warns(JaxsurvWarning, match="at risk before time 50"):
        jaxsurv.lifetime_risk(DATA, **AGES | {"index_age": 45})
    with pytest.raises(InputError, match="empties at time 41"):
        jaxsurv.lifetime_risk(
            pd.concat([DATA, early[:1].assign(time=41)]), **AGES | {"index_age": 40}
        )


def test_fine_gray_forms_of_the_lifetime_risk_match_r():
    constant = jaxsurv.lifetime_risk_regression(DATA, **MODEL, method="fine_gray", replicates=0)
    assert_allclose(constant.predict(NEW)["estimate"], R["lifetime"], 1e-6)
    varying = jaxsurv.lifetime_risk_regression(
        DATA, **MODEL, method="fine_gray", time_varying="z", replicates=0
    )
    assert varying.summary()["term"].tolist() == ["x", "z", "z:log(time)"]
    assert_allclose(varying.summary()["estimate"], R["varying"], 1e-5)


def test_the_flexible_model_maximises_the_likelihood_of_the_expanded_data():
    rows = DATA[DATA["entry"] < 70]
    time, entry = rows["time"].clip(upper=70).to_numpy() - 50, rows["entry"].to_numpy() - 50
    cause, x = (rows["cause"] * (rows["time"] <= 70)).to_numpy(), rows[["x", "z"]].to_numpy()
    slots, survival = plain_curve(time, cause, np.ones(len(time)), entry)
    seen = np.sum((entry[:, None] < slots) & (time[:, None] >= slots), axis=0) / np.append(
        1, survival[:-1]
    )
    seen, slots = np.append(seen, 0), np.append(slots, 20)
    lingers = (
        (cause[:, None] == 2)
        * (slots > time[:, None])
        * seen
        / np.maximum(seen[np.searchsorted(slots, time), None], 1e-9)
    )
    knots = np.quantile(np.log(time[cause == 1]), [0, 0.5, 1])

    def cumulative(beta, t, x):
        u = np.log(np.maximum(t, 1e-300))
        log = (
            beta[3]
            + restricted_cubic(u, knots) @ beta[4:]
            + x @ beta[:2]
            + beta[2] * x[..., 1] * (u - np.log(20))
        )
        return np.exp(log) * (t > 0)

    def loss(beta):
        hazard = (cumulative(beta, time * 1.00001, x) - cumulative(beta, time * 0.99999, x)) / (
            2e-5 * time
        )
        steps = np.diff(cumulative(beta, slots, x[:, None]), prepend=0)
        total = np.sum(cumulative(beta, time, x) - cumulative(beta, entry, x)) + np.sum(
            lingers * steps
        )
        return total - np.log(np.maximum(hazard[cause == 1], 1e-300)).sum()

    beta = minimize(loss, [0, 0, 0, -3, 1, 0], method="BFGS", jac="3-point").x
    fit = jaxsurv.lifetime_risk_regression(
        DATA, **MODEL, method="flexible", knots=3, time_varying="z"
    )
    assert_allclose(fit.summary()["estimate"], beta[:3], atol=2e-4)
    assert_allclose(
        fit.predict(NEW)["estimate"],
        -np.expm1(-cumulative(beta, np.full(2, 20), NEW.to_numpy())),
        2e-4,
    )


def test_aic_finds_the_effect_that_changes():
    random, n = np.random.default_rng(0), 600
    x, z = random.normal(size=n), random.integers(0, 2, n)
    data = pd.DataFrame(
        {
            "x": x,
            "z": z,
            "cause": random.choice([1, 2], n, p=[0.8, 0.2]),
            "time": 50 + 15 * random.weibull(1 + 2 * z),
        }
    )
    data.loc[0, "cause"] = 0
    fit = jaxsurv.lifetime_risk_regression(
        data.assign(entry=50), **MODEL, method="fine_gray", time_varying="aic", replicates=0
    )
    assert fit.summary()["term"].tolist() == ["x", "z", "z:log(time)"]
    assert fit.diagnostics["selection"]["time_varying"].tolist() == ["", "x", "z", "z + x"]


def test_profiles_differences_and_calibration(tmp_path):
    fit = jaxsurv.lifetime_risk_regression(DATA, **MODEL, link="identity")
    profiles = pd.DataFrame({"z": [0, 1]})
    for others in ("means", "average"):
        found = fit.predict(profiles, others=others, difference=True).iloc[0]
        assert_allclose(
            found[["estimate", "std_error"]], row(fit, "z")[["estimate", "std_error"]].astype(float)
        )
    fit = jaxsurv.lifetime_risk_regression(DATA, **MODEL, link="cloglog")
    used = DATA[DATA["entry"] < 70]
    assert_allclose(
        fit.predict(profiles, others="average")["estimate"][1],
        fit.predict(used.assign(z=1))["estimate"].mean(),
    )
    assert_allclose(
        fit.predict(profiles, others="means"), fit.predict(profiles.assign(x=used["x"].mean()))
    )
    table = fit.diagnostics["calibration"]
    assert (len(table), table["rows"].sum()) == (10, len(used))
    assert_allclose(fit.plot(path=tmp_path / "c.png").lines[0].get_ydata(), table["observed"])


def test_bounds_on_time_lost_mirror_those_on_the_restricted_mean():
    given = {
        "time": "time",
        "event": "event",
        "exposure": "arm",
        "tau": 8,
        "lambdas": 2,
        "replicates": 0,
    }
    lost, kept = (
        f(draw(3, 200), **given).summary()["estimate"]
        for f in (jaxsurv.rmtl_sensitivity, jaxsurv.rmst_sensitivity)
    )
    assert_allclose(lost, -kept[::-1], 1e-6)


def test_only_weighted_pseudo_values_are_unbiased_under_delayed_entry():
    random, n = np.random.default_rng(0), 200_000
    z = random.integers(0, 2, n)
    first, second = random.exponential(50 / 3**z), random.exponential(50, n)
    entry, death = np.maximum(random.uniform(-6, 25, n), 0), np.minimum(first, second)
    loss = entry + random.exponential(30, n)
    cause = np.where(death > loss, 0, 1 + (second < first))
    data = pd.DataFrame({"z": z, "entry": entry, "time": np.minimum(death, loss), "cause": cause})[
        death > entry
    ]
    truth = [0.5 * (1 - np.exp(-1.6)), 0.75 * (1 - np.exp(-3.2))]

    def errors(**more):
        model = {**MODEL, "index_age": 0, "tau": 40, "covariates": "z"}
        found = jaxsurv.lifetime_risk_regression(data, **model, **more).predict(
            pd.DataFrame({"z": [0, 1]})
        )
        return np.abs(found["estimate"] - truth) / found["std_error"]

    assert errors().max() < 2.5
    assert errors(method="pseudo").min() > 4
