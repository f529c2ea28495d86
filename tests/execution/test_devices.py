import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import jaxsurv
from jaxsurv.execution import devices, jobs
from jaxsurv.execution.jobs import Job, Runner
from jaxsurv.inference import bootstrap
from jaxsurv.simulation import run_study
from tests.simulation.toy import STUDY

ROOT = Path(__file__).parents[2]


def results():
    """Counts that leave devices idle in the last round, and the last batch part full."""
    model = {"time": "rfstime", "event": "status", "exposure": "hormon", "confounders": "age + er"}
    fit = jaxsurv.rmst(
        jaxsurv.load_dataset("gbsg"), **model, tau=1826, replicates=103, batch_size=10
    )
    study = run_study(STUDY, replicates=23, batch_size=7).estimates()
    return {
        "bootstrap": fit.diagnostics["replicates"].to_numpy(),
        "study": study[["estimate", "std_error"]].to_numpy(),
        "width": Runner(Job(jnp.negative, (), (), 1), np.ones(3)).width,
    }


def test_four_devices_give_the_results_of_one(tmp_path):
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=4"
    code = (
        "import numpy, sys; from tests.execution.test_devices import results;"
        "numpy.savez(sys.argv[1], **results())"
    )
    subprocess.run(
        [sys.executable, "-c", code, tmp_path / "four.npz"],
        env=os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"},
        cwd=ROOT,
        check=True,
    )
    four, one = np.load(tmp_path / "four.npz"), results()
    assert (four["width"], one["bootstrap"].shape) == (4, (103, 4))
    assert_allclose(four["bootstrap"], one["bootstrap"], rtol=1e-12)
    assert_allclose(four["study"], one["study"], rtol=1e-12)


@pytest.fixture
def accelerator(monkeypatch):
    """Make the CPU pass for a device with so many bytes."""

    def having(size):
        monkeypatch.setattr(devices, "on_cpu", lambda: False)
        monkeypatch.setattr(devices, "memory_limit", lambda: size)

    return having


def test_batch_sizes_follow_the_memory_of_the_device(accelerator):
    sizes = []
    for gigabytes in (8, 80):
        accelerator(gigabytes * 2**30)
        sizes.append(devices.default_batch_size(2**20, 1000))
    assert sizes == [8, 77]
    assert devices.default_batch_size(686, 1000) == 1000
    assert devices.default_batch_size(686, 5000) == 2500
    assert devices.default_batch_size(10**9, 1000) == 1


def test_a_batch_shrinks_until_the_compiler_says_that_it_fits(accelerator):
    def hungry(x, lanes):
        return jnp.sort(jnp.sin(lanes[:, None, None] * x * x[:, None])).sum(axis=(1, 2))

    accelerator(2**24)
    job = Job(hungry, (), (np.arange(256.0),), 256)
    assert devices.default_batch_size(256, 1000) == 63
    # One lane sorts 256² doubles, so 16 of them would be all of the budget.
    assert 4 <= job.batch_size(1000, np.ones) < 16


def test_an_accelerator_batch_gives_the_same_replicates(accelerator):
    def mean(y, weight):
        return jnp.sum(y * weight) / jnp.sum(weight)

    given = (mean, np.arange(50.0), np.ones(50))
    expected = bootstrap(*given, replicates=300).values
    accelerator(2**30)
    assert_array_equal(bootstrap(*given, replicates=300).values, expected)


def test_programs_that_call_lapack_run_one_at_a_time():
    for function, expected in ((jnp.linalg.inv, 1), (jax.vmap(jnp.diag), devices.thread_count(1))):
        assert Runner(Job(function, (), (), 1), np.ones((5, 2, 2))).threads == expected


@pytest.mark.parametrize("stage", ["__init__", "__call__"])
def test_a_device_that_runs_out_of_memory_gets_smaller_batches(monkeypatch, stage):
    real = getattr(jobs._Loaded, stage)

    def small_device(self, *arguments):
        if len(jax.tree.leaves(arguments[-1])[0]) > 3:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return real(self, *arguments)

    monkeypatch.setattr(jobs._Loaded, stage, small_device)
    lanes = np.arange(11.0)
    assert_array_equal(Runner(Job(jnp.negative, (), (), 1), lanes)([lanes]), [-lanes])


def test_no_more_batches_run_at_once_than_memory_allows(monkeypatch):
    runner, running, seen = Runner(Job(jnp.negative, (), (), 10**9), np.ones(2)), [], []

    def call(self, batches):
        running.append(1)
        time.sleep(0.01)
        seen.append(len(running))
        running.pop()

    monkeypatch.setattr(jobs._Loaded, "__call__", call)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(runner, [[np.ones(2)]] * 8))
    assert seen == [1] * 8


def test_a_resumed_study_obeys_a_smaller_batch_size(monkeypatch, tmp_path):
    run_study(STUDY, replicates=7, batch_size=7, checkpoint=tmp_path)
    real, sizes = jobs._Loaded.__call__, set()
    monkeypatch.setattr(jobs._Loaded, "__call__", lambda x, y: sizes.add(x.lanes) or real(x, y))
    resumed = run_study(STUDY, replicates=20, batch_size=2, checkpoint=tmp_path)
    assert sizes == {2}
    expected = run_study(STUDY, replicates=20, batch_size=7).estimates()
    assert_frame_equal(resumed.estimates(), expected, rtol=1e-12)


def test_a_fit_on_sharded_rows_does_not_gather_its_design():
    code = """
import jax
from scripts.benchmarks import sharded
jax.config.update("jax_enable_x64", True)
for name, (function, data) in sharded.work(40_000, 8).items():
    if "Efron" not in name:
        print(sharded.largest_transfer(sharded.compiled(function, data, 4, 40_000)))
"""
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=4"
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | {"XLA_FLAGS": flags},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        check=True,
    )
    sizes = list(map(int, done.stdout.split()))
    assert len(sizes) == 5 and 0 < min(sizes) <= max(sizes) < 10_000
