"""A new formula, subgroup or horizon on small data compiles nothing, and padding changes nothing."""

from contextlib import contextmanager

import jax
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

from jaxsurv.analysis.pipeline import calling
from scripts.benchmarks.analyses import ANALYSES

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.errors.JaxsurvWarning")

# One pass of these takes long, so they keep tight shapes, and only equal shapes share a program.
LONG = {
    "marginal_structural",
    "rmst_sensitivity",
    "rmtl_sensitivity",
    "dose_response",
    "g_formula",
    "effect_on_treated",
    "effect_modification",
    "rmst lasso",
    "sequential trials",
}
OTHER_TERMS = "x1 + I(x0 > 0) + x2:x0 + I(x1 ** 2)"
FORMULA = {
    **dict.fromkeys(
        ["rmst", "survival_curves", "cumulative_incidence", "rmtl", "lifetime_risk"], "confounders"
    ),
    **dict.fromkeys(
        ["cox", "fine_gray", "rmst_regression", "rmtl_regression", "excess_hazard"], "covariates"
    ),
    **dict.fromkeys(
        ["net_survival_regression", "relative_hazard", "relative_survival"], "covariates"
    ),
}
HORIZON = {
    **{name: {"tau": [2, 4]} for name in ("rmst", "rmtl")},
    **{
        name: {"at": [2, 3, 4]}
        for name in ("survival_curves", "cumulative_incidence", "net_survival", "crude_mortality")
    },
    **{name: {"tau": 4} for name in ("rmst_regression", "rmtl_regression", "net_logrank")},
    "lifetime_risk": {"tau": 75},
    "lifetime_risk_regression": {"tau": 75, "covariates": "x0 + I(x1 > 0)"},
    "net_survival_regression": {"at": 2},
}


@contextmanager
def counting():
    compiled = []

    def note(event, *_, **__):
        compiled.append(event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


@pytest.mark.parametrize("name", ANALYSES)
def test_a_second_question_compiles_nothing(name):
    function = name.split()[0].rstrip(",")
    changes = {FORMULA[function]: OTHER_TERMS} if function in FORMULA else {}
    if name == "cox, time-varying":
        changes["time_varying"] = "x1"
    ANALYSES[name](500)
    with counting() as compiled:
        if LONG & {function, name}:
            ANALYSES[name](500, level=0.9)
        else:
            ANALYSES[name](380, **changes, **HORIZON.get(function, {}))
    assert sum(compiled) == 0


def test_the_count_would_notice_a_compilation():
    with counting() as compiled:
        jax.jit(lambda x: x + 1)(np.ones(3))
    assert sum(compiled) == 1


@pytest.mark.parametrize(
    "name",
    ["rmst ipw_km", "rmst ipcw", "cox, tied", "excess_hazard piecewise", "net_survival pseudo"],
)
def test_padding_changes_no_result(name, monkeypatch):
    padded = ANALYSES[name](500)
    monkeypatch.setattr(calling, "_is_brief", lambda *_: False)
    assert_frame_equal(padded.summary(), ANALYSES[name](500).summary(), rtol=1e-8)
