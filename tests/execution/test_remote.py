"""Real Dask workers, in processes of their own on the loopback interface."""

from dataclasses import replace

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal

import jaxsurv
from jaxsurv import InputError
from jaxsurv.execution import devices, remote
from jaxsurv.execution.batching import default_size
from jaxsurv.execution.jobs import Job
from jaxsurv.simulation import checkpoint, open_study, run_study
from tests.properties.cases import CASES, Spelling
from tests.simulation.toy import STUDY

MODEL = {"time": "rfstime", "event": "status", "exposure": "hormon", "confounders": "age + er"}


@pytest.fixture(scope="module")
def client():
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **where) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_bootstrap_on_the_cluster_equals_the_local_one(client, gbsg, precision):
    given = {**MODEL, "tau": 1826, "replicates": 203, "batch_size": 10, "precision": precision}
    local = jaxsurv.rmst(gbsg, **given)
    before = client.run(lambda dask_worker: dask_worker.state.executed_count)
    found = jaxsurv.rmst(gbsg, **given, scheduler=client)
    after = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(after.values()) >= sum(before.values()) + 3
    assert_frame_equal(found.diagnostics["replicates"], local.diagnostics["replicates"], rtol=1e-12)
    assert "scheduler" not in found.call["arguments"]


# The first case of every analysis but those that estimate nothing, or only combine finished fits.
LOCAL = {
    "baseline_table",
    "pseudo_values",
    "person_periods",
    "histories",
    "pool",
    "compare_models",
    "lin_psaty_kronmal",
}
RESAMPLED = {name.split()[0]: name for name in reversed(CASES) if name.split()[0] not in LOCAL}


@pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
@pytest.mark.parametrize("name", RESAMPLED.values())
def test_every_analysis_gives_the_local_result_with_weights(client, name):
    case = CASES[name]
    table = case.table()
    if "WEIGHT" not in table:
        case = replace(case, table=lambda: table.assign(WEIGHT=0.5 + table["ID"] % 7 / 6))
    given = {"weights": "WEIGHT", "variance": "bootstrap", "replicates": 4, "batch_size": 4}
    local, found = (case.run(Spelling(), **given, scheduler=x) for x in (None, client))
    assert_frame_equal(found, local, rtol=1e-12)


def test_batches_follow_the_workers_devices(client, monkeypatch):
    job = Job(np.negative, (), (), 1)
    monkeypatch.setattr(devices, "default_batch_size", lambda *_: 3)
    assert default_size(job, 1000, np.ones, None) == 3
    assert default_size(job, 1000, np.ones, client) == 128


def test_a_cluster_without_workers_is_reported_and_waited_for(monkeypatch):
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with LocalCluster(n_workers=0, threads_per_worker=1, **where) as cluster:
        said = []
        monkeypatch.setattr(remote, "_PATIENCE", 0.1)
        monkeypatch.setattr(
            remote._log, "warning", lambda text: (said.append(text), cluster.scale(1))
        )
        assert default_size(Job(np.negative, (), (), 1), 1000, np.ones, cluster) == 128
    assert len(said) == 1
    assert "no workers" in said[0]


def test_every_way_to_name_a_cluster_and_a_local_function(client, tmp_path):
    def mean(y, weight):
        return (y * weight).sum() / weight.sum()

    (tmp_path / "s.json").write_text(f'{{"address": "{client.scheduler.address}"}}')
    expected = jaxsurv.infer(np.arange(30.0), mean, variance="jackknife").summary()
    for scheduler in (client.cluster, client.scheduler.address, tmp_path / "s.json"):
        found = jaxsurv.infer(np.arange(30.0), mean, variance="jackknife", scheduler=scheduler)
        assert_frame_equal(found.summary(), expected)


def test_a_study_survives_the_death_of_a_worker(client, tmp_path, monkeypatch):
    save, killed = checkpoint.Checkpoint.save, []

    def save_and_kill(self, plan, group, index, values):
        if (group, index) == (0, 20):
            held = client.has_what()
            address = max(held, key=lambda worker: len(held[worker]))
            pid = client.run(lambda: psutil.Process().pid, workers=[address])[address]
            psutil.Process(pid).kill()
            killed.append(address)
        save(self, plan, group, index, values)

    monkeypatch.setattr(checkpoint.Checkpoint, "save", save_and_kill)
    given = {"replicates": 300, "batch_size": 2}
    found = run_study(STUDY, **given, scheduler=client, checkpoint=tmp_path)
    assert len(killed) == 1
    assert killed[0] not in client.nthreads()
    assert_frame_equal(found.estimates(), run_study(STUDY, **given).estimates(), rtol=1e-12)
    assert_frame_equal(open_study(tmp_path).summary(), found.summary())


def test_workers_of_another_version_are_refused(client, monkeypatch):
    monkeypatch.setattr(remote, "__version__", "0.0.0")
    with pytest.raises(InputError, match=r"A worker has .* but this process has jaxsurv 0\.0\.0"):
        run_study(STUDY, replicates=4, scheduler=client)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"scheduler": "absent.json", "replicates": 9}, "no scheduler file"),
        ({"scheduler": 4, "replicates": 9}, "not a Dask client"),
        ({"scheduler": "absent.json"}, "there are none"),
    ],
)
def test_a_scheduler_that_cannot_be_used(gbsg, given, message):
    with pytest.raises(InputError, match=message):
        jaxsurv.rmst(gbsg, **MODEL, tau=1826, **given)
