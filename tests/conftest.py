import gc
import os

# The tests compile hundreds of small programs and run each once, several processes at a time.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["JAXSURV_CACHE"] = "off"

import jax
import matplotlib
import pytest

import jaxsurv
from jaxsurv.execution import code_space, compiling

matplotlib.use("agg")
# Tracing makes millions of small objects, and notes pytest's deep stack at every operation.
gc.set_threshold(100_000, 20, 20)
jax.config.update("jax_traceback_in_locations_limit", 0)


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def room_for_code():
    if code_space.is_short():
        compiling.forget()


@pytest.fixture
def gbsg():
    return jaxsurv.load_dataset("gbsg")
