import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv.estimators import EstimatingEquations, IpwKaplanMeier, MaximumLikelihood, cohort
from tests.support import COLUMNS, draw

DATA = draw(1).assign(w=np.arange(120) % 3, family=np.arange(120) // 4)
RATE = DATA["event"].sum() / DATA["time"].sum()


def exponential(params, row):
    return row["event"] * params["log_rate"] - jnp.exp(params["log_rate"]) * row["time"]


@pytest.mark.parametrize(
    "optimiser", [None, optax.adam(0.1), optax.lbfgs()], ids=["newton", "adam", "lbfgs"]
)
def test_an_exponential_likelihood(optimiser):
    model = MaximumLikelihood(exponential, {"log_rate": 0.0}, optimiser, steps=20)
    found = jaxsurv.infer(DATA, estimator=model).summary().iloc[0]
    robust = np.linalg.norm(DATA["event"] - RATE * DATA["time"]) / DATA["event"].sum()
    assert found["term"] == "log_rate"
    assert_allclose([found["estimate"], found["std_error"]], [np.log(RATE), robust], 1e-8)


def test_the_model_based_variance():
    model = MaximumLikelihood(exponential, {"log_rate": 0.0})
    found = jaxsurv.infer(DATA, estimator=model, variance="classic").summary()
    assert_allclose(found["std_error"], DATA["event"].sum() ** -0.5)


def test_equations_with_a_jacobian_that_is_not_symmetric():
    def instrumental(beta, row):
        return jnp.array([1, 1e6 * row["x"]]) * (row["time"] - beta[0] - beta[1] * row["arm"])

    found = jaxsurv.infer(
        DATA,
        estimator=EstimatingEquations(instrumental, np.zeros(2)),
        weights="w",
        cluster="family",
    )
    z, x = (np.column_stack([np.ones(120), DATA[name]]) for name in ("x", "arm"))
    z = z * DATA[["w"]].to_numpy()
    beta = np.linalg.solve(z.T @ x, z.T @ DATA["time"])
    scores = (
        np.linalg.solve(z.T @ x, z.T * (DATA["time"].to_numpy() - x @ beta))
        .reshape(2, 30, 4)
        .sum(axis=2)
    )
    assert found.summary()["term"].tolist() == ["estimate[0]", "estimate[1]"]
    assert_allclose(found.summary()["estimate"], beta, 1e-8)
    assert_allclose(found.diagnostics["covariance"], scores @ scores.T, 1e-7)


def test_equations_without_a_root_are_refused():
    with pytest.raises(jaxsurv.FitError, match="did not converge"):
        jaxsurv.infer(DATA, estimator=EstimatingEquations(lambda b, row: b**2 + row["time"], 1.0))


def test_array_and_dataframe_routes_draw_the_same_replicates():
    arrays = cohort(DATA["time"], DATA["event"], DATA["arm"], at=8)
    found = jaxsurv.infer(
        arrays, estimator=IpwKaplanMeier(), weights=DATA["w"], replicates=50
    ).summary()
    expected = jaxsurv.rmst(DATA, **COLUMNS, tau=8, weights="w", replicates=50).summary()
    assert_allclose(found["conf_low"], expected["conf_low"][:2])


def test_few_clusters_given_as_an_array_get_a_short_warning():
    arrays = cohort(DATA["time"], DATA["event"], DATA["arm"], at=8)
    with pytest.warns(jaxsurv.JaxsurvWarning, match="only 6 clusters of 'cluster', so"):
        jaxsurv.infer(arrays, IpwKaplanMeier(), cluster=np.arange(len(DATA)) % 6)


def trained_mean(steps):
    def estimator(x, weight):
        def loss(mean, x):
            return weight @ (x - mean) ** 2 / weight.sum()

        return jaxsurv.core.descend(loss, 0.0, x, optax.sgd(0.2), steps)

    return estimator


def test_a_descent_has_a_standard_error_only_at_its_minimum():
    x = DATA["time"].to_numpy()
    found = jaxsurv.infer(x, trained_mean(60)).summary()
    assert_allclose(found["std_error"], x.std() / np.sqrt(len(x)), 1e-6)
    with pytest.raises(jaxsurv.FitError, match="bootstrap"):
        jaxsurv.infer(x, trained_mean(2))


def test_a_descent_too_large_to_verify_has_no_derivative():
    def total(target):
        start, rule = np.zeros(3000), optax.sgd(0.2)
        return jaxsurv.core.descend(
            lambda x, y: jnp.sum((x - y) ** 2), start, target, rule, 2
        ).sum()

    assert np.isnan(jax.jit(jax.grad(total))(1.0))


def test_an_unfinished_descent_can_start_newtons_method():
    def estimator(x, weight):
        def loss(mean, args):
            return args[1] @ (args[0] - mean) ** 2

        return jaxsurv.core.minimise(loss, trained_mean(2)(x, weight), (x, weight)).params

    x = DATA["time"].to_numpy()
    assert_allclose(jaxsurv.infer(x, estimator).summary()["std_error"], x.std() / np.sqrt(len(x)))


@pytest.mark.parametrize("other", ["a", "z"])
def test_the_rows_do_not_depend_on_the_names_of_the_keys(other):
    data = {"x": np.arange(10.0), other: np.arange(4)}
    assert "10 rows" in str(jaxsurv.infer(data, lambda d, w: w @ d["x"] / w.sum()))

    def first_few(data, weight):
        return weight[data[other]] @ data["x"][data[other]]

    with pytest.raises(jaxsurv.InputError, match="lengths 4, 10"):
        jaxsurv.infer(data, first_few)
    assert "10 rows" in str(jaxsurv.infer(data, first_few, weights=np.ones(10)))


def test_an_estimator_that_jumps_gets_the_bootstrap():
    values = np.sort(np.random.default_rng(0).normal(size=900))

    def median(values, weight):
        return values[jnp.argmax(jnp.cumsum(weight) >= weight.sum() / 2)]

    with pytest.warns(jaxsurv.JaxsurvWarning, match="jumps as the weights change"):
        found = jaxsurv.infer(values, median)
    assert_allclose(found.summary()["std_error"], np.sqrt(np.pi / 2 / 900), rtol=0.3)
    with pytest.raises(jaxsurv.InputError, match="jumps as the weights change"):
        jaxsurv.infer(values, lambda x, w: median(x, w) - x @ w / w.sum(), variance="influence")
