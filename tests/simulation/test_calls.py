"""A call on a table as a method of a study; studies that grow; and plasmodes."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv import simulation
from jaxsurv.errors import holding_warnings
from jaxsurv.simulation import Method, Study, grid, run_study
from jaxsurv.simulation.calls import Bound
from tests.support import draw

FIELDS = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
CALL = {"time": "time", "event": "event", "exposure": "arm", "confounders": "x + z", "tau": 3}


def generate(key, scenario):
    """Small and hard: short follow-up, a rare level, and at times a grid that rounding blurs."""
    keys, size = jax.random.split(key, 6), 50
    x, z = jax.random.normal(keys[0], (size,)), 1 * jax.random.bernoulli(keys[1], 0.12, (size,))
    arm = 1 * jax.random.bernoulli(keys[2], jax.nn.sigmoid(0.6 * x + z - 0.4))
    death = simulation.weibull_times(keys[3], 0.5 * x + scenario["effect"] * arm, 0.3, 1.3)
    time, event = simulation.censor(death, simulation.weibull_times(keys[4], 0 * x, 0.5))
    blurred = jnp.where(event, jnp.ceil(10 * time) * 0.1, jnp.ceil(10 * time) / 10)
    time = jnp.where(jax.random.bernoulli(keys[5], 0.1), blurred, time)
    return {
        "time": time,
        "event": event,
        "arm": arm,
        "x": x,
        "z": z,
        "cause": event * (1 + (x > 0)),
    }


def study_of(methods, effects=(0,), **more):
    return Study(generate, methods, grid(effect=effects), **more)


@pytest.mark.parametrize(
    ("function", "arguments", "how"),
    [
        (jaxsurv.rmst, CALL, "compiled"),
        (jaxsurv.rmst, CALL | {"method": "ipcw"}, "compiled"),
        (jaxsurv.rmtl, CALL | {"event": "cause", "estimand": "att"}, "compiled"),
        (jaxsurv.cox, {"time": "time", "event": "event", "covariates": "arm + C(z)"}, "compiled"),
        (jaxsurv.rmst, CALL | {"confounders": "rcs(x, 3)"}, "call by call"),
    ],
)
def test_each_data_set_gets_the_numbers_or_the_refusal_of_the_call(function, arguments, how):
    study = study_of({"own": Method.of(function, **arguments)})
    found = run_study(study, replicates=60, seed=3)
    assert found.how["own"].startswith(how)
    refused = 0
    for replicate, rows in found.estimates().groupby("replicate"):
        table = pd.DataFrame(simulation.data_set(study, replicate, seed=3))
        try:
            with holding_warnings():
                result = function(table, **arguments)
        except jaxsurv.JaxsurvError:
            refused += 1
            assert rows["estimate"].isna().all()
            continue
        expected = result.summary()[FIELDS].set_axis(result.covariance().index).loc[rows["term"]]
        expected[~np.isfinite(expected["estimate"])] = np.nan
        assert_allclose(rows[FIELDS], expected, rtol=1e-6, atol=1e-9)
    assert refused > 3 or function is jaxsurv.cox


def test_each_term_is_tested_against_its_own_null():
    study = study_of({"own": Method.of(jaxsurv.rmst, **CALL)}, truth={"difference": 0, "ratio": 1})
    found = run_study(study, replicates=200).summary(wide=True).set_index("term")
    assert (found.loc[["difference", "ratio"], "size"] < 0.12).all()
    assert found["power"].isna().all()
    other = run_study(replace(study, null={"ratio": 5, "difference": None}), replicates=200)
    rejected = other.summary(wide=True).set_index("term")[["size", "power"]].stack().dropna()
    assert rejected.to_dict() == {("ratio", "power"): 1}


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"confounders": "age"}, "None of the first .* 'age'"),
        ({"terms": "diference"}, "difference"),
        ({"level": 0.9}, "Give `level` to run_study"),
    ],
)
def test_a_mistake_in_the_call_is_no_failed_data_set(more, words):
    with pytest.raises(jaxsurv.InputError, match=words):
        run_study(study_of({"own": Method.of(jaxsurv.rmst, **CALL | more)}), replicates=5)


def mean_time(key, data, scenario):
    return {"mean": data["time"].mean()}


def test_a_checkpoint_takes_new_methods_and_scenarios_and_computes_only_those(
    tmp_path, monkeypatch
):
    call = Method.of(jaxsurv.rmst, **CALL, terms="difference", compiled=False)
    run = {"replicates": 8, "batch_size": 2, "checkpoint": tmp_path}
    run_study(study_of({"call": call}), **run)
    before, calls = {x: x.read_bytes() for x in tmp_path.iterdir()}, []
    by_call = Bound._by_call
    monkeypatch.setattr(Bound, "_by_call", lambda *x: calls.append(1) or by_call(*x))
    grown = study_of({"mean": mean_time, "call": call}, effects=(0.5, 0))
    found = run_study(grown, **run)
    assert len(calls) == 8 + 2  # the new scenario, and one batch to check the old
    assert all(x.read_bytes() == content for x, content in before.items())

    def tidy(result):
        return result.estimates().sort_values(["effect", "method", "replicate"], ignore_index=True)

    for other in (run_study(grown, replicates=8), simulation.open_study(tmp_path)):
        pd.testing.assert_frame_equal(tidy(found), tidy(other))
    with pytest.raises(jaxsurv.InputError, match="different study"):
        run_study(study_of({"call": call}), **run)


def test_a_data_set_does_not_depend_on_the_precision():
    study = study_of({"mean": mean_time, "call": Method.of(jaxsurv.rmst, **CALL)})
    single, double = (
        run_study(study, replicates=20, precision=x).estimates() for x in ("float32", "float64")
    )
    assert_allclose(*(x.query("method == 'mean'")["estimate"] for x in (single, double)), rtol=1e-5)
    assert_allclose(single["estimate"], double["estimate"], atol=0.02)
    assert not single["estimate"].equals(double["estimate"])


def test_a_plasmode_has_the_truth_of_its_own_generator():
    data = draw(1, 400).assign(
        arm=lambda x: x["arm"].map({0: "usual", 1: "new"}), z=lambda x: x["z"].map({0: "a", 1: "b"})
    )
    given = CALL | {"tau": 8, "estimand": "att", "reference": "usual"}
    found = simulation.plasmode(
        jaxsurv.rmst, data, **given, method=["ipw_km", "g_computation"], replicates=600
    )
    table = found.summary(wide=True)
    assert (table["bias"].abs() < 3.5 * table["bias_mc_error"]).all()
    assert table["coverage"].between(0.92, 0.98).all()
    real = jaxsurv.rmst(data, **given, method="g_computation").summary()["estimate"]
    assert_allclose(np.sort(table["truth"].unique()), np.sort(real), rtol=1e-3)
    assert "favours" in repr(found)
    assert set(found.how.values()) == {"compiled"}
    with pytest.raises(jaxsurv.InputError, match="`cluster`"):
        simulation.plasmode(
            jaxsurv.cox, data, time="time", event="event", covariates="x", cluster="x"
        )


@pytest.mark.filterwarnings("ignore:Nearly all who resemble")
def test_a_plasmode_draws_a_product_with_the_exposure_anew():
    random = np.random.default_rng(0)
    x, arm = random.normal(size=3000), random.integers(0, 2, 3000)
    death, end = random.exponential(np.exp([1.5 - 1.2 * x * arm, 1.8 - 0.8 * x * arm]))
    data = pd.DataFrame({"x": x, "arm": arm, "time": np.minimum(death, end), "event": death < end})
    call = {
        "time": "time",
        "event": "event",
        "exposure": "arm",
        "tau": 3,
        "censoring_covariates": "x * arm",
    }
    found = simulation.plasmode(
        jaxsurv.rmst, data, **call, replicates=2, terms="difference"
    ).summary(wide=True)
    rate = np.exp(-1.5 + 1.2 * np.outer([0, 1], x))
    truth = np.diff((-np.expm1(-3 * rate) / rate).mean(axis=1))
    assert abs(found["truth"].item() - truth[0]) < 0.06
