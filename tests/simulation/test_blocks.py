import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxsurv import InputError
from jaxsurv import simulation as sim
from jaxsurv.simulation.performance import Tally, completed

KEY = jax.random.key(0)
PREDICTOR = np.linspace(-1, 1, 20_000)


@pytest.mark.parametrize(
    ("draw", "cumulative_hazard"),
    [
        (lambda: sim.weibull_times(KEY, PREDICTOR, 0.3, 1.7), lambda t: 0.3 * t**1.7),
        (lambda: sim.gompertz_times(KEY, PREDICTOR, 0.2, 0.5), lambda t: 0.4 * jnp.expm1(0.5 * t)),
        (
            lambda: sim.gompertz_times(KEY, PREDICTOR, 1.2, -1.5),
            lambda t: -0.8 * jnp.expm1(-1.5 * t),
        ),
        (lambda: sim.gompertz_times(KEY, PREDICTOR, 0.5, 0), lambda t: 0.5 * t),
        (
            lambda: sim.piecewise_exponential_times(KEY, PREDICTOR, [0, 1, 2, 4], [0.2, 0, 0.5, 0]),
            lambda t: 0.2 * jnp.minimum(t, 1) + 0.5 * jnp.clip(t - 2, 0, 2),
        ),
    ],
)
def test_times_have_their_hazard(draw, cumulative_hazard):
    times = draw()
    for t in (0.5, 1.5, 3):
        expected = np.exp(-cumulative_hazard(t) * np.exp(PREDICTOR)).mean()
        assert np.mean(times > t) == pytest.approx(expected, abs=0.012)
    assert_allclose(sim.inverted_times(KEY, PREDICTOR, cumulative_hazard, 200), times, 1e-8)


def test_causes_censoring_and_entry():
    time, cause = sim.first_event(jnp.array([1, 5, jnp.inf, 4]), jnp.array([2, 3, jnp.inf, 9]))
    seen, event = sim.censor(time, jnp.array([1, 4, 6, 2]), cause)
    assert (seen.tolist(), event.tolist()) == ([1, 3, 6, 2], [1, 2, 0, 0])
    entry, weight = sim.delayed_entry(seen, jnp.array([0.5, 3, 2, 7]))
    assert (entry.tolist(), weight.tolist()) == ([0.5, 0, 2, 0], [1, 0, 1, 0])


def test_tuning_and_truth():
    assert special.expit(
        sim.intercept_for_share(PREDICTOR, 0.07) + PREDICTOR
    ).mean() == pytest.approx(0.07)
    death, loss = np.random.default_rng(0).exponential(size=(2, 200_000))
    assert sim.censoring_for_share(death, loss, 0.25) == pytest.approx(3, rel=0.02)
    with pytest.raises(InputError, match="cannot be reached"):
        sim.censoring_for_share([1, np.inf], [1, 1], 0.25)
    mean, error = sim.simulated_truth(
        lambda key, n: sim.weibull_times(key, jnp.zeros(n), 0.5), 400_000
    )
    assert error == pytest.approx(2 / 400_000**0.5, rel=0.02)
    assert abs(mean - 2) < 3 * error


def test_measures_follow_the_formulas_of_morris():
    random = np.random.default_rng(0)
    estimate, error = random.normal(2.1, 1, 500), random.uniform(0.8, 1.2, 500)
    raw = np.full((510, 1, 7), np.nan)
    raw[:500, 0, 0], raw[:500, 0, 1], raw[..., 6] = estimate, error, np.inf
    tally = Tally(np.array([[2.0]]), 0.9, 0)
    for part in np.split(completed(raw, 0.9, 0), 3):
        tally.add(np.zeros(len(part), int), part)
    spread, model, squares = estimate.std(ddof=1), np.sqrt(np.mean(error**2)), (estimate - 2) ** 2
    covered, power = (np.mean(abs(estimate - x) / error < stats.norm.ppf(0.95)) for x in (2, 0))
    expected = {
        "bias": (estimate.mean() - 2, stats.sem(estimate)),
        "relative_bias": (estimate.mean() / 2 - 1, stats.sem(estimate) / 2),
        "empirical_se": (spread, spread / np.sqrt(998)),
        "model_se": (model, stats.sem(error**2) / (2 * model)),
        "se_ratio": (
            model / spread,
            model / spread * np.sqrt(stats.sem(error**2) ** 2 / (4 * model**4) + 1 / 998),
        ),
        "rmse": (np.sqrt(squares.mean()), stats.sem(squares) / (2 * np.sqrt(squares.mean()))),
        "coverage": (covered, np.sqrt(covered * (1 - covered) / 500)),
        "power": (1 - power, np.sqrt(power * (1 - power) / 500)),
        "failed": (10 / 510, np.sqrt(10 * 500 / 510**3)),
    }
    found = tally.measures()
    for name, pair in expected.items():
        assert_allclose(np.ravel(found[name]), pair, 1e-9, err_msg=name)
    assert np.isnan(found["size"][0])
