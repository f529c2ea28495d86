"""The process around an analysis: strict settings of JAX, forks, and inputs that would hang."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.experimental import sparse
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv.core import fit_cox, fit_linear, fit_logistic, risk_sets
from jaxsurv.execution import remote, store

DESIGN = np.random.default_rng(0).normal(size=(30, 2))
EVENT, ONES = np.arange(30) % 2, np.ones(30)
STRICT = """
import jax, jaxsurv
from jaxsurv.simulation import ready_study, run_study
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_transfer_guard", "disallow")
data, given = jaxsurv.load_dataset("gbsg"), dict(time="rfstime", event="status")
model = jaxsurv.cox(data, **given, covariates="age")
model.predict(data.head(2), at=[500])
result = jaxsurv.rmst(data, **given, exposure="hormon", confounders="age", tau=999, replicates=20)
result.report()
run_study(ready_study("lee-rmst").select(["ipw_km"], exposed=0.5, censored=0.3), replicates=2)
"""
FORKED = """
import multiprocessing, jaxsurv
def work(_):
    return jaxsurv.rmst(jaxsurv.load_dataset("gbsg"), time="rfstime", event="status", tau=999).inference
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.map(work, [0]) == [work(0)]
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.map(work, [0])
"""


def test_analyses_under_strict_settings():
    done = subprocess.run([sys.executable, "-c", STRICT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


def test_array_functions_under_strict_settings():
    def coefficient(weight):
        return fit_cox(DESIGN, risk_sets(np.arange(30) // 2, EVENT), weight).params[0]

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        strict = jax.jit(jax.vmap(jax.grad(coefficient)))(ONES[None])
    assert_allclose(strict[0], jax.jit(jax.grad(coefficient))(ONES))


def test_a_fork_works_before_jax_starts_and_is_refused_after():
    done = subprocess.run(
        [sys.executable, "-c", FORKED], capture_output=True, text=True, timeout=120
    )
    assert "'spawn'" in done.stderr.splitlines()[-1]
    assert "line 8" in done.stderr


@pytest.mark.parametrize("fit", [fit_logistic, fit_linear])
def test_a_sparse_design_is_refused(fit):
    with pytest.raises(ValueError, match="todense"):
        fit(sparse.BCOO.fromdense(DESIGN), EVENT, ONES)


def test_a_worker_with_other_source_is_refused(monkeypatch):
    sender = remote._Sender(remote._versions(), True)
    monkeypatch.setattr(store, "SOURCE", "edited")
    with pytest.raises(remote.SchedulerError, match=f"{jaxsurv.__version__} .source edited"):
        sender.unpack(b"")
