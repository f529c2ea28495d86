"""Outputs that neither lose the result nor harm other files."""

import csv
import io
import os
import subprocess
import sys

import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner

from jaxsurv import Result
from jaxsurv.cli import main

LABELS = ["a\r=2+2", "=1+1", "5% & <up> [x]_1"]
RESULT = Result(pd.DataFrame({"term": LABELS, "estimate": 1.0, "std_error": 0.5}), "", "", "")
DATA = "t,d,arm\n" + "".join(f"{i + 1},{i % 3 > 0:d},{'Λx'[i % 2]}\n" for i in range(20))
RMST = "rmst {} --time t --event d --exposure arm --tau 9 --output {}"


def test_a_file_keeps_its_mode_and_its_link(tmp_path):
    (real := tmp_path / "real.csv").touch(0o600)
    (link := tmp_path / "link.csv").symlink_to(real)
    RESULT.save(link)
    assert link.is_symlink()
    assert real.stat().st_mode & 0o777 == 0o600
    rows = list(csv.reader(io.StringIO(real.read_bytes().decode(), newline="")))
    assert [row[0] for row in rows[1:]] == [LABELS[0], "'=1+1", LABELS[2]]


def test_text_stays_text(tmp_path):
    assert r"5\% \& \textless{}up\textgreater{} {[}x{]}\_1" in RESULT.formatted().to_latex()
    RESULT.formatted().iloc[1:].to_excel(tmp_path / "a.xlsx", index=False)
    cell = openpyxl.load_workbook(tmp_path / "a.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")


@pytest.mark.parametrize("more", ["--show nothing", "--plot {}/a.nothing", ""])
def test_the_result_is_written_whatever_else_fails(more, tmp_path):
    (tmp_path / "a.csv").write_text(DATA, "utf-8")
    words = f"{RMST.format(tmp_path / 'a.csv', tmp_path / 'b.csv')} {more.format(tmp_path)}"
    assert CliRunner(charset="utf-8" if more else "cp1252").invoke(main, words).exit_code
    assert len(pd.read_csv(tmp_path / "b.csv")) == 4


def test_a_closed_pipe_and_a_code_page(tmp_path):
    (tmp_path / "a.csv").write_text(DATA, "utf-8")
    words = [sys.executable, "-m", "jaxsurv", *RMST.format("a.csv", "b.csv").split()]
    reading, writing = os.pipe()
    os.close(reading)
    subprocess.run(words, cwd=tmp_path, stdout=writing, stderr=writing)
    os.close(writing)
    assert len(pd.read_csv(tmp_path / "b.csv")) == 4
    windows = os.environ | {"PYTHONIOENCODING": "cp1252"}
    assert rb"\u039b" in subprocess.check_output(words, cwd=tmp_path, env=windows)


@pytest.mark.parametrize("piped", [True, False])
def test_data_from_standard_input_are_not_overwritten(piped, tmp_path):
    (path := tmp_path / "a.csv").write_text(DATA, "utf-8")
    words = [sys.executable, "-m", "jaxsurv", *RMST.format("-", path).split()]
    with path.open("rb") as stream:
        source = {"input": DATA.encode()} if piped else {"stdin": stream}
        assert b"is the input file" in subprocess.run(words, capture_output=True, **source).stderr
    assert path.read_text("utf-8") == DATA
