"""The compilation cache and the bench command. Nothing here is timed."""

import json
import os
import subprocess
import sys

from click.testing import CliRunner

from jaxsurv.cli import main
from jaxsurv.execution.store import cache_folder, prune


def test_similar_data_reuse_the_programs_of_an_earlier_command(gbsg, tmp_path):
    def command(rows):
        gbsg.head(rows).to_csv(tmp_path / "rows.csv", index=False)
        words = "rmst rows.csv --time rfstime --event status --exposure hormon --tau 1826"
        done = subprocess.run(
            [sys.executable, "-m", "jaxsurv", *words.split()],
            env=os.environ | {"JAXSURV_CACHE": str(tmp_path / "cache")},
            cwd=tmp_path,
            capture_output=True,
            text=True,
            check=True,
        )
        return done.stdout, done.stderr, sorted((tmp_path / "cache").glob("jit_*-cache"))

    first, similar, again = command(686), command(680), command(686)
    assert first[2]
    assert "680 rows" in similar[0]
    assert similar[1:] == ("", first[2])
    assert again == first


def test_the_cache_is_bounded_and_optional(tmp_path, monkeypatch):
    for age, name in enumerate(["jit_new-cache", "jit_old-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age,) * 2)
    prune(tmp_path, 150)
    assert sorted(x.name for x in tmp_path.iterdir()) == ["jit_new-cache", "notes.txt"]
    for value in ("off", str(tmp_path / "notes.txt" / "cache")):
        monkeypatch.setenv("JAXSURV_CACHE", value)
        assert cache_folder() is None


def test_bench_names_the_hardware_and_every_workload(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = CliRunner().invoke(main, "bench --rows 1000 --replicates 4")
    hardware, _, _, *rows = done.stdout.splitlines()
    assert done.exit_code == 0
    assert "cores" in hardware and "JAX" in hardware
    assert len(rows) == 6
    assert all(float(row.split()[-1].replace(",", "")) > 0 for row in rows)
    saved = json.loads((tmp_path / "jaxsurv-bench.json").read_text())
    assert [x["error"] for x in saved["workloads"]] == [0] * 6
