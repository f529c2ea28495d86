import json
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

from jaxsurv import InputError, JaxsurvWarning
from jaxsurv.simulation import Inferred, Method, grid, open_study, outcome, run_study
from jaxsurv.simulation.checkpoint import Checkpoint
from tests.simulation import toy
from tests.simulation.toy import STUDY, mean

HERE = Path(__file__).parent


def test_known_performance_and_both_plots(tmp_path):
    result = run_study(STUDY, replicates=4000)
    table = result.summary(wide=True)
    assert (abs(table["bias"]) < 3.5 * table["bias_mc_error"]).all()
    assert_allclose(table["empirical_se"], table["n"] ** -0.5, 0.04)
    cover = 2 * stats.t.cdf(1.96 * np.sqrt(1 - 1 / table["n"]), table["n"] - 1) - 1
    assert_allclose(table["coverage"], cover, atol=0.012)
    assert_allclose(table["size"], np.where(table["mu"] == 0, 1 - table["coverage"], np.nan))
    assert table["power"].iloc[3] == pytest.approx(0.52, abs=0.03)
    assert list(result.summary()) == [
        "n",
        "mu",
        "method",
        "term",
        "truth",
        "measure",
        "value",
        "mc_error",
    ]
    assert "16,000 data sets" in repr(result)
    steps = result.plot(measure="coverage", path=tmp_path / "loop.png").patches[0]
    assert_allclose(steps.get_data().values, table["coverage"])
    panel = result.plot("zipper", n=100, mu=0.2, path=tmp_path / "zip.png").child_axes[0]
    assert f"{table['coverage'].iloc[3]:.1%}" in panel.get_title()


def test_a_data_set_depends_on_seed_scenario_and_replicate_alone():
    whole = (
        run_study(STUDY, replicates=9).estimates().query("n == 50 and mu == 0.2 and replicate < 5")
    )
    part = run_study(STUDY.select(n=50, mu=0.2), replicates=5, batch_size=2).estimates()
    assert_frame_equal(whole.reset_index(drop=True), part, rtol=1e-12)
    assert not np.allclose(
        run_study(STUDY.select(n=50, mu=0.2), replicates=5, seed=1).estimates()["estimate"],
        part["estimate"],
    )


def test_new_parameter_values_compile_nothing():
    run_study(STUDY, replicates=2)
    toy.TRACES.clear()
    run_study(replace(STUDY, scenarios=grid(n=[50], mu=[1, 2.5, 7])), replicates=3)
    assert toy.TRACES == [50]  # once to learn the size of a data set, and not for the program


def test_nested_bootstrap_failures_and_plain_functions():
    def fragile(key, data, scenario):
        return {"mean": Inferred(jnp.where(data["y"][0] > 0, jnp.nan, 0.0), p_value=0.01)}

    methods = {
        "boot": Method(mean, variance="bootstrap", replicates=400),
        "fragile": fragile,
        **STUDY.methods,
    }
    table = run_study(replace(STUDY.select(n=100, mu=0), methods=methods), replicates=200).summary(
        wide=True
    )
    boot, fragile, plain = (row for _, row in table.iterrows())
    assert boot["model_se"] == pytest.approx(plain["model_se"], rel=0.01)
    assert boot["coverage"] == pytest.approx(plain["coverage"], abs=0.03)
    assert (fragile["failed"], fragile["size"]) == (pytest.approx(0.5, abs=0.12), 1)


def test_measures_use_every_replicate_when_few_are_kept(monkeypatch):
    expected = run_study(STUDY, replicates=50).summary()
    monkeypatch.setattr(outcome, "_MOST_KEPT", 40)
    result = run_study(STUDY, replicates=50)
    assert_frame_equal(result.summary(), expected)
    with pytest.warns(JaxsurvWarning, match="first 10 replicates"):
        assert len(result.estimates()) == 40


def test_a_killed_study_resumes_to_the_same_results(tmp_path):
    process = subprocess.Popen([sys.executable, toy.__file__, tmp_path])
    try:
        while len(list(tmp_path.glob("batch-*"))) < 20:
            assert process.poll() is None
            time.sleep(0.005)
    finally:
        process.kill()
        process.wait()
    saved = {path: path.stat().st_mtime_ns for path in tmp_path.glob("batch-*")}
    with pytest.warns(JaxsurvWarning, match="unfinished"):
        open_study(tmp_path)
    resumed = run_study(STUDY, replicates=1000, checkpoint=tmp_path)
    assert saved == {path: path.stat().st_mtime_ns for path in saved}
    for other in (run_study(STUDY, replicates=1000, batch_size=2), open_study(tmp_path)):
        assert_frame_equal(resumed.estimates(), other.estimates(), check_exact=True)
        assert_frame_equal(resumed.summary(), other.summary(), check_exact=True)


def test_checkpoints_extend_mend_and_refuse(tmp_path):
    options = {"checkpoint": tmp_path, "batch_size": 2}
    run_study(STUDY, replicates=3, **options)
    (tmp_path / "batch-0-1.npy").write_bytes(b"\x93NUM")
    with pytest.warns(JaxsurvWarning, match="damaged"):
        longer = run_study(STUDY, replicates=5, **options)
    assert_frame_equal(longer.estimates(), run_study(STUDY, replicates=5, batch_size=2).estimates())
    changed = {"plain": Method(mean, report=lambda value: {"mean": 1.01 * value["mean"]})}
    others = [
        (STUDY, {"seed": 4}, "its seed is 0, not 4"),
        (STUDY.select(mu=0), {}, "its list of scenarios"),
        (replace(STUDY, methods={"other": Method(mean)}), {}, "its list of methods"),
        (replace(STUDY, methods=changed), {}, "other results for 'plain'"),
    ]
    for study, more, reason in others:
        with pytest.raises(InputError, match=reason):
            run_study(study, **options, **more)
    assert_frame_equal(open_study(tmp_path).estimates(), longer.estimates())
    (tmp_path / "study.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(InputError, match="format 99"):
        open_study(tmp_path)


def test_a_checkpoint_of_format_1_opens_and_resumes(tmp_path):
    stored = HERE / "stored" / "format-1"
    expected = pd.read_csv(stored.with_suffix(".csv"))
    assert_frame_equal(open_study(stored).estimates(), expected)
    for path in stored.iterdir():
        (tmp_path / path.name).write_bytes(path.read_bytes())
    assert len(run_study(STUDY, replicates=4, checkpoint=tmp_path).estimates()) == 16


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: run_study(replace(STUDY, static=())), "Name that parameter in `static`"),
        (lambda: replace(STUDY, static=["N"]), "Did you mean 'n'"),
        (lambda: replace(STUDY, scenarios=grid(n=[5, 5])), "same"),
        (lambda: replace(STUDY, scenarios=grid(n=[5], method=["a"])), "own column 'method'"),
        (lambda: run_study(replace(STUDY, truth={"men": 0})), "the terms are 'mean'"),
        (lambda: STUDY.select(n=7), "No scenario has n = 7"),
    ],
)
def test_mistakes_in_a_study(work, message):
    with pytest.raises(InputError, match=message):
        work()


@pytest.mark.parametrize("hard_links", [True, False])
@pytest.mark.parametrize("differs", ["seed", "code", "batch_size"])
def test_two_studies_that_race_for_a_folder_never_mix(differs, hard_links, tmp_path, monkeypatch):
    def no_links(*_):
        raise PermissionError

    if not hard_links:
        monkeypatch.setattr(os, "link", no_links)
    one = {"study": STUDY, "replicates": 8, "batch_size": 2}
    shifted = {"plain": Method(mean, report=lambda value: {"mean": 1 + value["mean"]})}
    changes = {"seed": {"seed": 1}, "code": {"study": replace(STUDY, methods=shifted)}}
    runs = [one, one | changes.get(differs, {"batch_size": 4})]
    alone = [run_study(**each).estimates() for each in runs]
    together, claim = threading.Barrier(2), Checkpoint.claim
    monkeypatch.setattr(Checkpoint, "claim", lambda *x: (together.wait(), claim(*x))[1])

    def attempt(given, folder):
        with suppress(InputError):
            return run_study(**given, checkpoint=folder).estimates()

    for race in range(20):
        with ThreadPoolExecutor(2) as pool:
            found = list(pool.map(attempt, runs, [tmp_path / str(race)] * 2))
        finished = [i for i, each in enumerate(found) if each is not None]
        assert len(finished) == 1 + (differs == "batch_size")
        for i in finished:
            assert_frame_equal(found[i], alone[i])
            assert_frame_equal(open_study(tmp_path / str(race)).estimates(), alone[i])


def test_a_batch_of_another_study_is_not_used(tmp_path):
    ours, _ = (
        run_study(STUDY, replicates=2, batch_size=2, seed=x, checkpoint=tmp_path / str(x))
        for x in (0, 1)
    )
    (tmp_path / "1" / "batch-0-1.npy").replace(tmp_path / "0" / "batch-0-1.npy")
    with pytest.warns(JaxsurvWarning, match="belongs to another study"):
        again = run_study(STUDY, replicates=2, checkpoint=tmp_path / "0")
    assert_frame_equal(again.estimates(), ours.estimates())
    assert_frame_equal(open_study(tmp_path / "0").estimates(), ours.estimates())
