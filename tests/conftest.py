import jax
import matplotlib
import pytest

import jaxsurv

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def gbsg():
    return jaxsurv.load_dataset("gbsg")
