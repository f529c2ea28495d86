"""Programs on disk: they are found again, and a bad store only costs time."""

import os
import subprocess
import sys
import threading
import weakref
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
import pytest
from click.testing import CliRunner

from jaxsurv import warming
from jaxsurv.cli import main
from jaxsurv.core.arrays import weighted_mean
from jaxsurv.estimators import IpwKaplanMeier, Weighting
from jaxsurv.execution import code_space, compiling, store
from jaxsurv.execution.fingerprints import fingerprint

VALUES, WEIGHT = np.arange(4.0), np.ones(4)


@pytest.fixture
def folder(tmp_path, monkeypatch, without_disk_cache):
    monkeypatch.setenv("JAXSURV_CACHE", str(tmp_path / "store"))
    return tmp_path / "store"


def as_a_new_process(function=weighted_mean, values=VALUES):
    """The answer, and whether it took a compilation."""
    compiled, real = [], compiling._compile
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiling, "_compile", lambda *x: compiled.append(1) or real(*x))
        answer = compiling.Program(function, (), 1, False, False)(values, WEIGHT)
    for thread in threading.enumerate():
        if thread.name == compiling.SAVER:
            thread.join()
    return float(answer), bool(compiled)


def test_a_program_is_loaded_silently_and_is_private(folder, capfd):
    assert [as_a_new_process(), as_a_new_process()] == [(1.5, True), (1.5, False)]
    assert capfd.readouterr().err == ""
    assert [x.stat().st_mode & 0o077 for x in (folder, *folder.iterdir())] == [0, 0]


def test_whatever_a_program_depends_on_is_in_its_key(folder, monkeypatch):
    as_a_new_process()
    assert as_a_new_process(values=VALUES.astype("float32"))[1]
    for setting in (jax.enable_x64(False), jax.default_matmul_precision("bfloat16")):
        with setting:
            assert as_a_new_process()[1]
    monkeypatch.setattr(store, "_machine", store._machine.__wrapped__)
    assert not as_a_new_process()[1]
    for owner, name in (
        (store, "SOURCE"),
        (store.jax, "__version__"),
        (store.jaxlib, "__version__"),
    ):
        monkeypatch.setattr(owner, name, "0.0.0")
        assert as_a_new_process()[1]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-9] + bytes(9)),
        lambda path: path.chmod(0o666),
        lambda path: path.parent.chmod(0o777),
    ],
    ids=["empty", "damaged", "writable by others", "in a folder that is"],
)
def test_a_doubtful_entry_is_compiled_again(folder, spoil):
    as_a_new_process()
    spoil(*folder.iterdir())
    assert as_a_new_process() == (1.5, True)


def test_a_foreign_or_unwritable_store_only_costs_time(folder, monkeypatch):
    def refuse(*_):
        raise PermissionError

    with monkeypatch.context() as patch:
        patch.setattr(store.tempfile, "mkstemp", refuse)
        assert [as_a_new_process(), as_a_new_process()] == [(1.5, True)] * 2
    as_a_new_process()
    monkeypatch.setattr(os, "geteuid", lambda: 54321)
    assert as_a_new_process() == (1.5, True)


def test_users_code_is_never_stored(folder):
    @dataclass(frozen=True)
    class Mine(IpwKaplanMeier):
        pass

    assert as_a_new_process(lambda x, w: x @ w) == (6, True)
    assert not list(folder.glob("*"))
    assert fingerprint(Mine()) is None
    assert fingerprint(partial(weighted_mean, VALUES)) is None
    estimators = [
        IpwKaplanMeier(),
        IpwKaplanMeier("survival"),
        IpwKaplanMeier("rmst", Weighting("att")),
    ]
    assert len({fingerprint(each) for each in estimators} - {None}) == 3


def test_two_processes_share_a_store_and_a_third_traces_nothing(folder):
    code = """
import sys, jax, jaxsurv
before = dict(jax.config.values)
if sys.argv[1:]:
    jaxsurv.rmst
    jax.jit = None
data = jaxsurv.load_dataset("gbsg").head(int((sys.argv[1:] or [686])[0]))
print(jaxsurv.rmst(data, time="rfstime", event="status", tau=1000).summary()["estimate"][0])
assert before.items() <= jax.config.values.items()
"""
    both = [
        subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) for _ in range(2)
    ]
    answers = {each.communicate()[0] for each in both}
    assert [each.returncode for each in both] == [0, 0]
    assert len(list(folder.iterdir())) == len(answers) == 1
    assert subprocess.check_output([sys.executable, "-c", code, "300"]) not in answers


def test_warm_serves_real_data(folder, gbsg, monkeypatch):
    every = warming.common_analyses
    monkeypatch.setattr(warming, "common_analyses", lambda rows: {"cox": every(rows)["cox"]})
    assert str(folder) in CliRunner().invoke(main, "warm").stdout
    monkeypatch.setattr(compiling, "_compile", None)
    assert (
        len(
            warming.cox(gbsg, time="rfstime", event="status", covariates="age + C(grade)").summary()
        )
        == 3
    )
    monkeypatch.setenv("JAXSURV_CACHE", "off")
    assert CliRunner().invoke(main, "warm").exit_code == 2


def test_a_process_that_is_short_of_mappings_frees_its_programs(tmp_path, monkeypatch):
    first = weakref.ref(compiling.compiled(weighted_mean))
    assert first()(VALUES, WEIGHT) == 1.5
    for name, text in {"_MAPPINGS": "a mapping\n" * 90, "_LIMIT": "100\n"}.items():
        (tmp_path / name).write_text(text)
        monkeypatch.setattr(code_space, name, tmp_path / name)
    assert compiling.compiled(weighted_mean, cost=7)(VALUES, WEIGHT) == 1.5
    assert first() is None


def test_a_stored_program_that_cannot_run_is_compiled_again(folder, monkeypatch):
    class Broken:
        out_info = None

        def __call__(self, *_):
            raise jax.errors.JaxRuntimeError("NOT_FOUND: Function not found")

    as_a_new_process()
    with monkeypatch.context() as patch:
        patch.setattr(store, "load", lambda _: store.Executable(Broken(), False))
        assert as_a_new_process() == (1.5, True)
    assert as_a_new_process() == (1.5, False)


def test_what_comes_from_jaxs_own_cache_is_not_stored(tmp_path):
    code = "from jaxsurv.core import hinge; from jaxsurv.execution.compiling import compiled"
    settings = {
        "JAX_COMPILATION_CACHE_DIR": "jax",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for name, kept in {"first": 1, "second": 0}.items():
        environment = os.environ | settings | {"JAXSURV_CACHE": name}
        words = [sys.executable, "-c", f"{code}; compiled(hinge)(3.0, 1.0)"]
        subprocess.run(words, env=environment, cwd=tmp_path, check=True)
        assert len(list((tmp_path / name).iterdir())) == kept


def test_a_store_that_is_off_says_so_once(folder, caplog, monkeypatch):
    folder.mkdir()
    folder.chmod(0o775)
    assert store.cache_folder() is store.cache_folder() is None
    assert caplog.text.count("are not kept") == 1
    folder.chmod(0o700)
    monkeypatch.delattr(os, "geteuid")  # as on Windows
    for home, expected in ((folder.parent, folder), (folder / "elsewhere", None)):
        monkeypatch.setattr(store.Path, "home", lambda home=home: home)
        assert store.cache_folder() == expected
