import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsurv.core import find_root, fit_logistic, kaplan_meier, risk_sets
from jaxsurv.core.arrays import check_shapes
from jaxsurv.core.scatter import scatter_sums
from jaxsurv.estimators import cohort, sensitivity_data
from jaxsurv.inference.outputs import as_weight

TIME, EVENT, ARM = np.array([1.0, 2, 3, 4]), np.array([1, 0, 1, 1]), np.array([0, 1, 0, 1])

MISMATCHES = {
    "time must have 1 axes": lambda: risk_sets(TIME[:, None], EVENT),
    "'time': 4, 'event': 3": lambda: jax.jit(risk_sets)(TIME, EVENT[:3]),
    "'design': 4, 'response': 4, 'weight': 1": lambda: fit_logistic(
        TIME[:, None], EVENT, np.ones(1)
    ),
    "propensity must have the shape": lambda: cohort(TIME, EVENT, ARM, at=2, propensity=TIME),
    "two groups and one horizon": lambda: sensitivity_data(
        cohort(TIME, EVENT, ARM, at=[2, 3]), [1.5]
    ),
    "2 equations for 1 parameters": lambda: find_root(lambda x, _: (x, x), 1.0),
    "must hold real numbers": lambda: risk_sets(TIME + 1j, EVENT),
    "values for": lambda: jax.jit(scatter_sums, static_argnums=2)(TIME, ARM[:3], 2),
    "one entry for each row": lambda: as_weight(1.0),
}


@pytest.mark.parametrize("message", MISMATCHES)
def test_a_mismatch_is_a_value_error_that_chex_explains(message):
    with pytest.raises(ValueError, match=message) as caught:
        MISMATCHES[message]()
    assert "Chex" in str(caught.value.__cause__)


def test_a_list_is_one_array():
    check_shapes(rows=([[1, 2], [3, 4]], 2), weight=([1, 1], 1), absent=(None, 1))
    with pytest.raises(ValueError, match="rows must have 1 axes"):
        check_shapes(rows=([[1, 2], [3, 4]], 1))


def test_mismatches_are_refused_when_chex_is_switched_off():
    chex.disable_asserts()
    try:
        with pytest.raises(ValueError, match="differ in their number of rows"):
            risk_sets(TIME, EVENT[:3])
    finally:
        chex.enable_asserts()


def test_importing_and_preparing_correct_data_do_not_load_chex():
    code = """
import sys
import numpy as np
import jaxsurv.core, jaxsurv.estimators
assert "chex" not in sys.modules, "on import"
time, codes = np.arange(1.0, 5), np.array([0, 1, 0, 1])
jaxsurv.core.risk_sets(time, codes, entry=time - 1, strata=codes)
jaxsurv.estimators.cohort(time, codes, codes, at=2.0, propensity=np.full((4, 2), 0.5))
assert "chex" not in sys.modules, "on preparing"
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_new_data_of_one_shape_are_traced_once():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def curve(time, event):
        return kaplan_meier(risk_sets(time, event), jnp.ones(4))

    chex.assert_shape(curve(TIME, EVENT), (4,))
    chex.assert_trees_all_close(curve(TIME, EVENT), curve(2 * TIME[::-1], EVENT[::-1]))
