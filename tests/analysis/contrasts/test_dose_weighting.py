"""The weights of a continuous exposure remove confounding, or say that they do not."""

from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxsurv
from jaxsurv.analysis.contrasts.dose_weighting import Weights, check_weights, exposure_scales
from jaxsurv.core.risk_sets import risk_sets
from jaxsurv.errors import collecting_warnings
from jaxsurv.estimators.contrasts.dose_response import DoseData, DoseResponse

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.errors.JaxsurvWarning")

RANDOM, ONES = np.random.default_rng(0), np.ones(8000)
X, NOISE = RANDOM.normal(size=(2, 8000))
LATENT, LIFE = 0.4 * X + 0.92 * NOISE, RANDOM.exponential(5 * np.exp(-0.7 * X))
SHAPES = {
    "log-normal": np.exp(0.8 * LATENT),
    "left-skewed": -np.exp(0.6 * LATENT),
    "zero-heavy": np.maximum(LATENT, 0),
    "bounded": special.ndtr(LATENT),
}
weights_of = jax.jit(DoseResponse.weights, static_argnums=0)


def weighted(dose, **options):
    """The weights under those `options`, and the warnings about them."""
    estimator, scales = DoseResponse(**options), exposure_scales(dose, X[:, None], ONES).columns
    data = DoseData(risk_sets(LIFE, ONES), dose, X[:, None], (), ONES, {}, scales)
    found = jax.device_get(weights_of(estimator, data, ONES)[0])
    weights = Weights(ONES, ONES, found["uncapped_weight"], found["weight"])
    columns = SimpleNamespace(raw=X[:, None], names=["x"])
    with collecting_warnings() as notes:
        check_weights(dose, columns, weights, estimator.density == "balanced")
    return found["weight"], " ".join(notes)


def correlation(first, second, weight):
    (a, both), (_, b) = np.cov(first, second, aweights=weight)
    return both / np.sqrt(a * b)


def test_the_scale_is_the_exposures_own_unless_that_fits_badly():
    skewed = np.exp(X)
    assert exposure_scales(50 + LATENT, X[:, None], ONES).name == "its own scale"
    assert exposure_scales(skewed + NOISE, skewed[:, None], ONES).name == "its own scale"
    assert exposure_scales(SHAPES["bounded"], X[:, None], ONES).name == "its normal scores"


@pytest.mark.parametrize("dose", SHAPES.values(), ids=SHAPES)
def test_an_exposure_of_any_shape_is_parted_from_the_risk(dose):
    weight, notes = weighted(dose, density="balanced")
    assert abs(correlation(dose, np.exp(0.7 * X), weight)) < 0.035
    assert not notes


def test_truncation_is_warned_of_unless_balance_is_restored():
    assert "still has a correlation" in weighted(LATENT, truncate=(0.01, 0.99))[1]
    assert not weighted(LATENT)[1]
    weight, _ = weighted(LATENT, truncate=(0.01, 0.99), density="balanced")
    assert abs(correlation(LATENT, X, weight)) < 1e-3


def test_confounding_by_a_square_is_warned_of():
    assert "distance of x" in weighted(LATENT + 0.2 * X**2, density="balanced")[1]


def test_the_weights_balance_the_population_that_late_entrants_came_from():
    entry = 4 * special.expit(3 * LATENT) * np.random.default_rng(1).random(8000)
    seen = entry < LIFE
    x, dose, ones = X[seen], LATENT[seen], ONES[seen]
    sets = risk_sets(LIFE[seen], ones, entry=entry[seen])
    data = DoseData(sets, dose, x[:, None], (), ones, {})
    inverse_survival = np.exp(entry[seen] * np.exp(0.7 * x) / 5)
    mended, published = (
        correlation(dose, x, inverse_survival * weights_of(each, data, ones)[0]["weight"])
        for each in (DoseResponse(entry=True), DoseResponse())
    )
    assert abs(mended) < published / 2


def test_a_skewed_dose_without_effect():
    rows = pd.DataFrame({"x": X, "dose": SHAPES["log-normal"], "time": LIFE, "event": 1})[:1000]
    given = {"time": "time", "event": "event", "exposure": "dose", "confounders": "x"}
    found = (
        jaxsurv.dose_response(rows, **given, powers=[1], variance="influence").summary().iloc[-1]
    )
    assert found["p_value"] > 0.05
    assert found["conf_high"] > found["estimate"] + 2 * found["std_error"]


def test_a_spread_that_depends_on_the_confounder_is_balanced_or_warned_of():
    dose = NOISE * np.where(X > 0, 1.4, 1)
    weight, notes = weighted(dose, density="balanced")
    assert abs(correlation(dose**2, X, weight)) < 0.005 < 0.1 < correlation(dose**2, X, ONES)
    assert not notes
    assert "distance from its median" in weighted(dose)[1]
