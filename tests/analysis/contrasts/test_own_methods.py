"""A user's own adjustment gets all that ours do. Written to be one of ours, it must give its numbers."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv import Adjustment, core
from tests.support import draw

DATA = draw(4, 300, entry=True).assign(
    w=lambda x: 1 + x.index % 3, site=lambda x: x.index // 2, half=lambda x: x.index % 2
)
DATA["cause"] = DATA["event"] * (1 + (DATA.index % 3 == 0))
CALL = {"time": "time", "event": "event", "exposure": "arm", "confounders": "x + z"}
NUMBERS = ["estimate", "std_error"]


def logistic(data, weight):
    design = core.with_intercept(data.confounders)
    fit = core.fit_logistic(design, data.member[:, 1], weight)
    return core.conclude(jax.nn.sigmoid(design @ fit.params), {"propensity": fit})


def product_limit(data, weight, models):
    at_risk, events = models.counts(models.balanced)
    return jnp.cumprod(1 - events / jnp.where(at_risk > 0, at_risk, 1), axis=0)


def standardised(data, weight, models):
    design = jnp.column_stack([data.member[:, 1], models.covariates])
    fit = core.fit_cox(design, data.sets, weight)
    hazard = jnp.cumsum(core.baseline_hazard(design @ fit.params, data.sets, weight))
    risk = jnp.exp((models.covariates @ fit.params[1:])[:, None] + jnp.array([0, fit.params[0]]))
    curves = jnp.average(jnp.exp(-hazard[:, None, None] * risk), 1, models.population)
    return core.conclude(curves, {"outcome": fit})


SCORES = Adjustment.from_propensity(logistic)
WEIGHTED = Adjustment.from_curves(product_limit, needs=["weights", "entry"])
MODELLED = Adjustment.from_curves(standardised, needs="outcome")


@pytest.mark.filterwarnings("ignore::jaxsurv.errors.JaxsurvWarning")
@pytest.mark.parametrize(
    ("function", "own", "ours", "more"),
    [
        ("rmst", SCORES, "ipw_km", {"entry": "entry", "weights": "w", "truncate": 0.02}),
        ("rmst", WEIGHTED, "ipw_km", {"censoring_covariates": "x", "cluster": "site"}),
        ("rmst", MODELLED, "g_computation", {"estimand": "att", "by": "half"}),
        ("rmtl", SCORES, "aalen_johansen", {"event": "cause", "estimand": "overlap"}),
        ("survival_quantiles", WEIGHTED, "ipw_km", {"probabilities": 0.3}),
        ("rmst", SCORES, "ipw_km", {"missing": "impute", "imputations": 2}),
    ],
)
def test_it_equals_the_method_that_it_rewrites(function, own, ours, more):
    data = DATA.assign(x=DATA["x"].mask(DATA.index % 9 == 0)) if "missing" in more else DATA
    given = CALL | {"tau": 8, "small_sample": False} | more
    found, expected = (getattr(jaxsurv, function)(data, **given, method=x) for x in (own, ours))
    assert_allclose(found.summary()[NUMBERS], expected.summary()[NUMBERS], rtol=1e-6)
    assert found.plots == expected.plots


def test_it_stands_beside_ours_and_is_saved_by_name(tmp_path):
    found = jaxsurv.survival_curves(DATA, **CALL, at=[1, 8], method=["ipw_km", WEIGHTED])
    ours, own = (x for _, x in found.summary().groupby("method", sort=False))
    assert_allclose(own[["conf_low", "conf_high"]], ours[["conf_low", "conf_high"]], rtol=1e-8)
    found.save(tmp_path / "result.json")
    found.report(tmp_path / "report.html")
    saved = json.loads((tmp_path / "result.json").read_text())
    assert saved["call"]["arguments"]["method"] == ["ipw_km", "product_limit"]


def unweighted(data, weight):
    return jax.nn.sigmoid(data.confounders @ jnp.mean(data.confounders * data.member[:, 1:], 0))


def plain(data, weight, models):
    return core.kaplan_meier(data.sets, data.member * weight[:, None])


@pytest.mark.parametrize(
    ("method", "more", "words"),
    [
        (Adjustment.from_propensity(unweighted), {}, "Use `weight` in every sum"),
        (Adjustment.from_propensity(lambda d, w: 1.5 + 0 * w), {}, "not probabilities"),
        (Adjustment.from_curves(plain, needs="outcome"), {"estimand": "att"}, "ignore `estimand`"),
        (Adjustment.from_curves(plain, needs="weights"), {}, "not adjusted"),
        (MODELLED, {"censoring_strata": "z"}, "ignore the model of censoring"),
        (MODELLED, {"entry": "entry"}, "does not use `entry`"),
        (SCORES, {"balancing": "entropy"}, "does not use `balancing`"),
        (Adjustment.from_propensity(logistic, name="ipw_km"), {}, "another `name`"),
    ],
)
def test_what_it_would_get_wrong_is_refused(method, more, words):
    with pytest.raises(jaxsurv.JaxsurvError, match=words):
        jaxsurv.rmst(DATA, **CALL, tau=8, method=method, **more)


@pytest.mark.filterwarnings("ignore:Weighting does not balance")
def test_a_change_to_the_function_takes_effect():
    slope = [0.1]
    own = Adjustment.from_propensity(lambda d, w: jax.nn.sigmoid(slope[0] * d.confounders[:, 0]))

    def estimates(**more):
        return jaxsurv.rmst(DATA, **CALL | more, tau=8, replicates=0).summary()["estimate"]

    before = estimates(method=own)
    slope[0] = 0.5
    assert np.abs(estimates(method=own) - before).max() > 0.05


def test_an_impossible_curve_is_pointed_out():
    own = Adjustment.from_curves(lambda *x: 1.3 * product_limit(*x), needs="weights")
    with pytest.warns(jaxsurv.JaxsurvWarning, match="goes above 1"):
        jaxsurv.rmst(DATA, **CALL, tau=8, method=own)
