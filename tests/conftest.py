import gc
import os
from pathlib import Path

# The tests compile thousands of small programs and run each once, several processes at a time.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# XLA logs a harmless note on the processor's features whenever it loads a program from disk.
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ["JAXSURV_CACHE"] = "off"

import jax
import matplotlib
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxsurv
from jaxsurv.execution import code_space, compiling
from tests import tiers

matplotlib.use("agg")
# Tracing makes millions of small objects, and notes pytest's deep stack at every operation.
gc.set_threshold(100_000, 20, 20)
jax.config.update("jax_traceback_in_locations_limit", 0)
# JAX's disk cache is keyed by the traced program, so an edit of the source never meets stale code.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        item.add_marker(tiers.tier(item.nodeid))
        item.add_marker(pytest.mark.xdist_group(tiers.group(item.nodeid, parameters)))


@pytest.fixture
def without_disk_cache():
    """For tests of jaxsurv's own store, which needs programs that were compiled, not loaded."""
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    yield
    jax.config.update("jax_enable_compilation_cache", True)
    compilation_cache.reset_cache()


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
