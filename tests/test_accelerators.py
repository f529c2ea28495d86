"""What can be shown about accelerators without one: every estimator lowers for them."""

import inspect
import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsurv import estimators, simulation
from jaxsurv.core.recurrence import running_sum
from jaxsurv.inference import resample
from jaxsurv.inference.outputs import flat_value
from jaxsurv.simulation.program import scenario_groups
from scripts.benchmarks.analyses import AFTER_A_FIT, ANALYSES, estimator_of
from scripts.benchmarks.sequential import MAIN, bootstrap_steps, sequential_steps

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.errors.JaxsurvWarning")

# These share their estimator with another entry, or have none of their own.
REPEATS = {"cox", "rmtl", "lifetime_risk", "rmst ipw_km", "net_survival ederer2"}
NAMES = [name for name in ANALYSES if name not in {*REPEATS, *AFTER_A_FIT}]


def everything(estimator, data, weight):
    def total(weight):
        return jnp.sum(flat_value(estimator(data, weight)))

    keys = jax.random.split(jax.random.key(0), 3)
    return jax.value_and_grad(total)(weight), jax.vmap(lambda key: total(resample(key, weight)))(
        keys
    )


def check_lowering(function, *arguments):
    exported = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments)
    text = exported.mlir_module()
    # Host callbacks and library kernels are both custom calls.
    assert "custom_call" not in text
    assert "sequential_scan" not in text
    assert "xf64>" not in text
    for product in re.findall(r"stablehlo\.dot_general.*f32>", text):
        assert "HIGHEST" in product


@pytest.mark.parametrize("name", NAMES)
def test_estimate_gradient_and_bootstrap_lower_for_cuda_and_tpu(name):
    estimator, data, weight = estimator_of(name, 96)
    with jax.enable_x64(False):
        check_lowering(partial(everything, estimator), data, weight)


def test_a_study_and_custom_models_lower_too():
    study = simulation.ready_study("lee-rmst").select(["ipw_km"], exposed=0.5, censored=0.3)
    (group,), _ = scenario_groups(study, 0.95)
    models = (
        estimators.MaximumLikelihood(lambda mean, y: -((y - mean) ** 2), 0.0),
        estimators.EstimatingEquations(lambda mean, y: y - mean, 0.0),
    )
    with jax.enable_x64(False):
        check_lowering(group.program, np.uint32(0), group.any_batch(4))
        for model in models:
            check_lowering(partial(everything, model), np.arange(9.0), np.ones(9))


def test_the_check_would_notice_a_sequential_scan():
    exported = jax.export.export(jax.jit(running_sum), platforms=["cpu"])(np.ones(9))
    assert "sequential_scan" in exported.mlir_module()


def test_no_public_estimator_is_left_out():
    seen = {"MaximumLikelihood", "EstimatingEquations"}
    for name in NAMES:
        estimator = estimator_of(name, 96)[0]
        seen |= set(re.findall(r"\w+(?=\()", repr(estimator)))
    classes = [
        x for name in estimators.__all__ if (x := getattr(estimators, name)) and inspect.isclass(x)
    ]
    public = {x.__name__ for x in classes if "weight" in inspect.signature(x.__call__).parameters}
    assert len(public) > 20
    assert public <= seen


@pytest.mark.parametrize("name", MAIN)
def test_sequential_steps_do_not_follow_the_rows(name):
    assert bootstrap_steps(name, 100_000) <= 2 * bootstrap_steps(name, 10_000) + 10


def test_the_count_of_steps_multiplies_nested_loops():
    def nested(x):
        return jax.lax.map(lambda row: jax.lax.map(jnp.sin, row), x)

    assert sequential_steps(nested, np.ones((7, 30))) == 210
    assert sequential_steps(running_sum, np.ones(900)) == 0
