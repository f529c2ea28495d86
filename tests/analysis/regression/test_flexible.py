"""Flexible parametric models, against R's Weibull model, a plain optimiser and known truths."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize

import jaxsurv
from jaxsurv.core import flexible
from jaxsurv.core.solver import autodiff_derivatives
from tests.support import COLUMNS, draw, reference, reference_data

GBSG = {"time": "rfstime", "event": "status", "covariates": "hormon + nodes"}
FLAT = pd.DataFrame({"age": range(128), "rate": 0.05})
PROFILES = pd.DataFrame({"hormon": [0, 1], "nodes": [2, 5]})


def test_two_knots_are_rs_weibull_model_and_its_predictions_have_their_closed_forms():
    found, r = (
        jaxsurv.flexible_parametric(reference_data("gbsg"), **GBSG, knots=2),
        reference("time_varying")["weibull"],
    )
    table = found.summary()
    assert table["term"].tolist() == ["hormon", "nodes", "Intercept", "log(time)"]
    assert_allclose(table["estimate"], r["estimate"], 1e-6)
    assert_allclose(found.diagnostics["fit"]["log_likelihood"], r["log_likelihood"], 1e-9)

    def readings(values):
        scale, shape = np.exp(PROFILES @ values[:2] + values[2]).to_numpy(), values[3]
        area = [integrate.quad(lambda t, s=s: np.exp(-s * t**shape), 0, 1500)[0] for s in scale]
        total = scale * 1500**shape
        return {
            "survival": np.exp(-total),
            "cumulative_hazard": total,
            "hazard": total * shape / 1500,
            "rmst": np.array(area),
        }

    values, covariance = table["estimate"].to_numpy(), found.diagnostics["covariance"].to_numpy()
    for kind, expected in readings(values).items():
        slope = np.array(
            [
                (readings(values + x)[kind] - readings(values - x)[kind]) / 2e-6
                for x in 1e-6 * np.eye(4)
            ]
        )
        predicted = found.predict(PROFILES, at=1500, kind=kind)
        assert_allclose(predicted["estimate"], expected, 1e-7)
        assert_allclose(
            predicted["std_error"], np.sqrt(np.diag(slope.T @ covariance @ slope)), 1e-4
        )
        ratio, change = expected[1] / expected[0], slope @ [-1 / expected[0], 1 / expected[1]]
        contrast = found.predict(PROFILES, at=1500, kind=kind, ratio=True).iloc[0]
        assert_allclose(
            contrast[["estimate", "std_error"]],
            [ratio, ratio * np.sqrt(change @ covariance @ change)],
            1e-4,
        )


def registry(n, seed=0):
    """An excess hazard of 0.2 exp(x / 2) beside the table's 0.05, with late entry."""
    random = np.random.default_rng(seed)
    x, entry = random.integers(0, 2, n), np.maximum(random.uniform(-3, 2, n), 0)
    death = random.exponential(1 / (0.05 + 0.2 * np.exp(x / 2)))
    data = pd.DataFrame(
        {"x": x, "entry": entry, "time": np.minimum(death, 8), "dead": death < 8, "age": 60}
    )
    return data[death > entry]


EXCESS = {
    "time": "time",
    "event": "dead",
    "entry": "entry",
    "covariates": "x",
    "age": "age",
    "life_table": FLAT,
    "time_unit": "years",
}


def test_a_full_model_is_the_maximum_of_the_likelihood_as_royston_and_parmar_write_it():
    data = registry(1500)
    found = jaxsurv.flexible_parametric(
        data, **EXCESS, knots=[0.1, 2, 7], time_varying="x", varying_knots=3
    )
    low, middle, high = np.log([0.1, 2, 7])
    x, time, entry, dead = (data[name].to_numpy(float) for name in ("x", "time", "entry", "dead"))

    def cumulative(values, time, x):
        u, share = np.log(np.maximum(time, 1e-300)), (high - middle) / (high - low)
        cubic = (
            np.maximum(u - middle, 0) ** 3
            - share * np.maximum(u - low, 0) ** 3
            - (1 - share) * np.maximum(u - high, 0) ** 3
        )
        basis = np.stack([np.ones_like(u), u, cubic / 20], axis=-1)
        return np.exp(np.minimum(basis @ values[:3] + x * (basis @ values[3:]), 30))

    def loss(values):
        hazard = (cumulative(values, time * 1.0001, x) - cumulative(values, time * 0.9999, x)) / (
            2e-4 * time
        )
        return np.sum(
            cumulative(values, time, x)
            - cumulative(values, entry, x)
            - dead * np.log(np.maximum(0.05 + hazard, 1e-9))
        )

    best = optimize.minimize(
        loss,
        [-1.5, 1, 0, 0.5, 0, 0],
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-9, "maxfev": 20_000},
    )
    assert_allclose(found.diagnostics["fit"]["log_likelihood"], -best.fun, 1e-8)
    predicted = found.predict(pd.DataFrame({"x": [1]}), at=[1, 5], kind="cumulative_hazard")
    assert_allclose(predicted["estimate"], cumulative(best.x, np.array([1.0, 5]), 1), 1e-4)
    effect = found.diagnostics["effects"].iloc[50]
    assert_allclose(
        effect["estimate"],
        np.log(cumulative(best.x, effect["time"], 1) / cumulative(best.x, effect["time"], 0)),
        1e-3,
    )
    assert_allclose(found.summary()["estimate"][1], best.x[4], atol=1e-3)


def test_the_closed_form_derivatives_are_autodiffs():
    data = registry(200)
    x = data[["x"]].to_numpy(float)
    lives = flexible.Lives(
        *(data[name].to_numpy(float) for name in ("time", "dead", "entry")), 0.05 + 0 * x[:, 0]
    )
    args = flexible._arguments(
        lives, flexible.Terms(x, x, np.eye(3)[:, 1:2]), np.log([0.1, 2, 7]), 1 + x[:, 0]
    )
    params = np.array([-1, 1, 0.05, 0.3, 0.1])
    both = (
        jax.jit(f)(params, args)
        for f in (flexible._derivatives, autodiff_derivatives(flexible._loss))
    )
    for own, other in zip(*both, strict=True):
        assert_allclose(own, other, 1e-9)


def test_standardised_net_survival_and_life_lost_recover_the_truth():
    found, rates = (
        jaxsurv.flexible_parametric(registry(20_000), **EXCESS, knots="aic"),
        0.2 * np.exp([0, 0.5]),
    )
    assert (
        len(found.diagnostics["knots"])
        == found.diagnostics["selection"].set_index("knots")["aic"].idxmin()
        == 2
    )

    def check(table, truth):
        assert (np.abs(table["estimate"] - truth) < 3 * table["std_error"]).all()
        assert (table["std_error"] < 0.06 * np.abs(truth)).all()

    alive = np.exp(-5 * rates)
    check(found.predict(at=5, others="average"), alive.mean())
    check(found.predict(at=5, others="average", kind="hazard"), alive @ rates / alive.sum())
    check(
        found.predict(at=5, others="average", kind="all_cause_survival"),
        alive.mean() * np.exp(-0.25),
    )
    check(
        found.predict(pd.DataFrame({"x": [0, 1]}), at=5, others="average", difference=True),
        np.diff(alive),
    )
    with pytest.warns(jaxsurv.JaxsurvWarning, match="rest on the model alone"):
        lost = found.predict(pd.DataFrame({"x": [0, 1], "age": 60}), kind="life_lost")
    check(lost, -np.expm1(-0.05 * 55) / 0.05 - 1 / (0.05 + rates))


def test_patients_who_outlive_the_table_get_a_warning():
    random = np.random.default_rng(0)
    death = np.where(
        random.uniform(size=4000) < 0.4, random.exponential(0.5, 4000), random.exponential(50, 4000)
    )
    data = pd.DataFrame({"time": np.minimum(death, 10), "dead": death < 10, "age": 60})
    with pytest.warns(jaxsurv.JaxsurvWarning, match="fitted hazard is negative"):
        jaxsurv.flexible_parametric(data, **EXCESS | {"entry": None, "covariates": None})


def test_the_method_of_rmst_is_the_standardised_model():
    data = draw(0, 500, ties=False)
    found = jaxsurv.rmst(
        data, **COLUMNS, confounders="x + z", tau=8, method="flexible_parametric", knots=2
    ).summary()
    model = jaxsurv.flexible_parametric(
        data, time="time", event="event", covariates="arm + x + z", knots=2
    )
    averaged = model.predict(pd.DataFrame({"arm": [0, 1]}), at=8, kind="rmst", others="average")
    assert_allclose(found["estimate"][:2], averaged["estimate"], 1e-6)
    assert_allclose(found["std_error"][:2], averaged["std_error"], 0.06)
    apart = jaxsurv.survival_curves(
        data,
        **COLUMNS,
        at=[0, 5],
        method=["ipw_km", "flexible_parametric"],
        outcome_model="by_group",
    )
    assert_allclose(*(x["estimate"][:4] for _, x in apart.summary().groupby("method")), atol=0.03)
