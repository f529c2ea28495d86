import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxsurv
from jaxsurv import InputError, core, estimators, inference
from jaxsurv.estimators import Learner, augmented_mean, cross_fit
from jaxsurv.estimators.contrasts.cross_fitting import _advanced, _Path
from jaxsurv.estimators.nuisance.learners import trained_predictions
from jaxsurv.simulation.designs import nonlinear
from tests.support import GBSG

NOTHING = Learner(
    lambda key, inputs, outputs: jnp.zeros(outputs), lambda params, row: 0 * params, steps=20
)


def test_an_interval_against_the_differential_equation():
    hazard, censoring, stays, length = 0.7, 0.4, 0.6, 1.5
    first = _Path(*(jnp.array([x]) for x in (0.8, 0.1, -0.3, 0.2, 0.5)))
    found = _advanced(first, hazard, hazard, censoring, length, stays, True)

    def slopes(t, state, at_risk):
        return [-hazard * state[0] - at_risk * hazard * np.exp(0.5 + censoring * t), state[0]]

    state = solve_ivp(slopes, (0, stays), [-0.3, 0.2], args=(1,), rtol=1e-11, atol=1e-12).y[:, -1]
    state[0] += np.exp(0.5 + censoring * stays)
    state = solve_ivp(slopes, (stays, length), state, args=(0,), rtol=1e-11, atol=1e-12).y[:, -1]
    assert_allclose([found.residual[0], found.residual_area[0]], state, 1e-8)
    assert_allclose(found.area, 0.1 + 0.8 * -np.expm1(-hazard * length) / hazard)


@pytest.mark.parametrize("target", ["rmst", "survival"])
def test_models_that_learn_nothing_give_kaplan_meier_and_its_errors(gbsg, target):
    @jax.jit
    def both(time):
        outcome, ones = (time, gbsg["status"].to_numpy()), np.ones(len(gbsg))
        rows, at = estimators.follow_up(*outcome), np.array([730.0, 1460])
        data = estimators.cohort(*outcome, gbsg["hormon"].to_numpy(), at=at, rows=rows)
        scores = cross_fit(
            data, ones, jax.random.key(0), target=target, outcome=NOTHING, censoring=NOTHING
        )
        pairs = (augmented_mean, scores), (estimators.IpwKaplanMeier(target), data)
        return [inference.influence(*pair, ones) for pair in pairs]

    # In whole half-years, many events and censorings are tied, and some with the horizons.
    for time in (gbsg["rfstime"] * 1.0, 182.5 * np.ceil(gbsg["rfstime"] / 182.5)):
        learned, plain = both(time.to_numpy())
        assert_allclose(
            (learned.output.value - plain.output.value).ravel() / plain.std_error, 0, atol=0.12
        )
        assert_allclose(learned.std_error, plain.std_error, 0.04)


def test_a_network_removes_confounding_that_linear_models_leave():
    data = nonlinear.generate(jax.random.key(3), {"n": 4000, "ratio": 1.0})
    table = pd.DataFrame(np.asarray(data.pop("x")), columns=list("abcd")).assign(
        **jax.device_get(data)
    )
    given = {
        "time": "time",
        "event": "event",
        "exposure": "exposure",
        "confounders": "a + b + c + d",
    }
    given |= {"tau": 5, "method": "doubly_robust"}
    learned = jaxsurv.rmst(table, **given, learner="network")
    with pytest.warns(jaxsurv.JaxsurvWarning, match="does not balance the square of 'a'"):
        linear = jaxsurv.rmst(table, **given)
    z = [x.summary().eval("estimate / std_error")[2] for x in (learned, linear)]
    assert abs(z[0]) < 2.5 < 6 < -z[1]
    assert "cross-fitted in 5 folds" in learned.description
    assert learned.report().count("<img") == len(learned.plots)
    resampled = jaxsurv.rmst(table, **given, learner="network", replicates=400).summary()
    assert_allclose(resampled["estimate"], learned.summary()["estimate"])
    assert_allclose(resampled["std_error"], learned.summary()["std_error"], 0.12)


def test_the_network_learns_a_wave_and_little_of_the_noise():
    random = np.random.default_rng(0)
    x, noise = jnp.asarray(random.normal(size=(1500, 6))), random.normal(size=1500)
    seen = np.arange(1500) < 1000

    @jax.jit
    def error(truth):
        def loss(predicted, rows):
            return (predicted[:, 0] - (truth + noise)[rows]) ** 2 / 2

        found = trained_predictions(estimators.network(), jax.random.key(0), x, 1, loss, 1.0 * seen)
        return jnp.mean((found[:, 0] - truth)[~seen] ** 2)

    # The noise has a variance of 1, and the wave one of 0.5, of which a line explains nothing.
    assert error(jnp.sin(3 * x[:, 0])) < 0.15
    assert error(jnp.zeros(1500)) < 0.15


def test_no_row_is_scored_by_a_model_that_saw_it_and_equinox_serves(gbsg):
    mlp = Learner(
        lambda key, i, o: equinox.nn.MLP(i, o, 4, 1, key=key), optimiser=optax.adam(0.05), steps=40
    )
    ready = equinox.nn.Linear(2, 1, key=jax.random.key(1))
    fold, x = np.arange(len(gbsg)) % 2, gbsg[["age", "nodes"]].to_numpy(float)

    @jax.jit
    def scores(exposure):
        outcome = gbsg["rfstime"].to_numpy(), gbsg["status"].to_numpy()
        data = estimators.cohort(
            *outcome, exposure, at=1000.0, confounders=x, rows=estimators.follow_up(*outcome)
        )
        models = {"propensity": ready, "outcome": mlp, "censoring": NOTHING}
        found = cross_fit(data, np.ones(len(x)), jax.random.key(0), folds=2, fold=fold, **models)
        return found.details["propensity"], found.predicted

    exposed = gbsg["hormon"].to_numpy()
    for before, after in zip(
        scores(exposed), scores(np.where(fold == 0, 1 - exposed, exposed)), strict=True
    ):
        assert_allclose(before[fold == 0], after[fold == 0])
        assert not np.allclose(before[fold == 1], after[fold == 1], 0.01)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"method": "ipw_km"}, "does not use `learner`"),
        ({"estimand": "overlap"}, "do not use `estimand='overlap'`"),
        ({"learner": "forest"}, "not available"),
        ({"learner": {"treatment": "network"}}, "not available"),
        ({"learner": 3}, "need a Learner"),
        ({"learner": None, "folds": 3}, "goes with `learner`"),
        ({"confounders": None}, "needs `confounders`"),
        ({"learner": (lambda *_: jnp.zeros(3), lambda params, row: params)}, "to 1 outputs"),
    ],
)
def test_what_cannot_be_learned_is_refused(gbsg, more, message):
    given = {"confounders": "age", "tau": 1000, "method": "doubly_robust", "learner": "network"}
    with pytest.raises(InputError, match=message):
        jaxsurv.rmst(gbsg, **GBSG, **given | more)


def test_equinox_modules_as_parameters_and_as_estimators():
    random = np.random.default_rng(0)
    data = {"x": random.normal(size=(50, 2)), "y": random.normal(size=50)}
    line = equinox.nn.MLP(2, "scalar", 1, 0, key=jax.random.key(0))
    expected = np.linalg.lstsq(np.column_stack([data["x"], np.ones(50)]), data["y"])[0]
    model = estimators.MaximumLikelihood(lambda f, row: -((f(row["x"]) - row["y"]) ** 2), line)
    assert_allclose(jaxsurv.infer(data, model).summary()["estimate"], expected)
    trained = core.descend(
        lambda f, d: jnp.sum((jax.vmap(f)(d["x"]) - d["y"]) ** 2), line, data, optax.sgd(0.005), 200
    )
    assert_allclose(trained(jnp.ones(2)), expected.sum(), 1e-6)

    class Mean(equinox.Module):
        scale: jax.Array
        transform: object = jnp.tanh

        def __call__(self, data, weight):
            return jnp.average(self.transform(self.scale * data["y"]), weights=weight)

    found = jaxsurv.infer(data, Mean(jnp.array(2.0))).summary()
    assert found["std_error"][0] == pytest.approx(np.tanh(2 * data["y"]).std() / 50**0.5)


def test_tied_events_share_the_gradient_in_their_time():
    def rmst(time):
        data = estimators.cohort(
            time, jnp.array([1, 0, 1, 1, 1]), jnp.zeros(5, int), at=5.0, groups=1
        )
        return estimators.IpwKaplanMeier()(data, jnp.ones(5)).value.sum()

    assert_allclose(jax.jit(jax.grad(rmst))(jnp.array([1.0, 2, 2, 2, 3])), [0.2, 0, 0.2, 0.2, 0.4])
