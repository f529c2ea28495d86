import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv import JaxsurvWarning, core
from jaxsurv.execution import devices
from jaxsurv.simulation import run_study
from scripts.benchmarks.analyses import ANALYSES
from tests.simulation.toy import STUDY

MODEL = {"time": "rfstime", "event": "status", "exposure": "hormon", "tau": 1826}


@pytest.mark.parametrize(
    "name",
    ["rmst ipw_km", "cox, tied", "net_survival pohar_perme", "selection_sensitivity", "g_formula"],
)
def test_float32_is_within_a_hundredth_of_a_standard_error(name):
    single, double = (ANALYSES[name](3000, precision=x) for x in ("float32", "float64"))
    ours, exact = single.summary(), double.summary()
    moved = (ours["estimate"] - exact["estimate"]).abs()
    assert moved.max() > 0
    assert not (moved > 0.01 * exact["std_error"] + 1e-9).any()
    assert_allclose(ours["std_error"], exact["std_error"], rtol=1e-3)
    assert 0 < single.diagnostics["rounding"]["largest_share_of_std_error"] < 0.01
    assert "rounding" not in double.diagnostics


def test_a_million_steps_keep_six_digits():
    rows = 10**6
    sets = core.risk_sets(np.arange(rows), np.ones(rows))
    with jax.enable_x64(False):
        survival = jax.jit(core.kaplan_meier)(sets, np.full(rows, 0.1))
    assert survival.dtype == "float32"
    assert_allclose(survival[:rows], 1 - np.arange(1, rows + 1) / rows, atol=1e-6)


def test_rounding_that_matters_is_pointed_out():
    y = 1e6 + np.random.default_rng(0).normal(size=5000)
    with pytest.warns(JaxsurvWarning, match="rounding moved an estimate by") as caught:
        result = jaxsurv.infer(y, lambda y, w: (y * w).sum() / w.sum(), precision="float32")
    assert result.warnings == (str(caught[0].message),)
    assert abs(result.summary()["estimate"][0] - y.mean()) > 0.01 * y.std() / 5000**0.5


def test_a_backend_without_float64_gets_float32_and_a_message(gbsg, monkeypatch):
    expected = jaxsurv.rmst(gbsg, **MODEL, precision="float32").summary()
    monkeypatch.setattr(devices, "has_float64", lambda: False)
    with pytest.warns(JaxsurvWarning, match="has no float64, so this runs in float32"):
        result = jaxsurv.rmst(gbsg, **MODEL)
    assert result.summary().equals(expected)
    assert not jaxsurv.rmst(gbsg, **MODEL, precision="float32").warnings
    with pytest.warns(JaxsurvWarning, match="has no float64"):
        run_study(STUDY, replicates=4)
    monkeypatch.setattr(devices, "host", lambda: None)
    with pytest.warns(JaxsurvWarning, match="was not checked"):
        jaxsurv.rmst(gbsg, **MODEL, precision="float32")
