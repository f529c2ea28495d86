import io
import subprocess
import sys

import click
import pandas as pd
import pytest
from click.testing import CliRunner
from pandas.testing import assert_frame_equal

import jaxsurv
from jaxsurv.analysis.pipeline.calling import parameters_of
from jaxsurv.cli import main
from scripts.benchmarks import analyses
from tests.support import GBSG, REFERENCE

FILE = str(REFERENCE / "data" / "gbsg.csv")
FLAGS = ["--time", "rfstime", "--event", "status", "--exposure", "hormon"]


def run(*words):
    return CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)


def test_demo_prints_the_table_and_writes_the_plot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = run("demo")
    assert "138.8" in done.stdout
    assert "1,000 ordinary" in done.stdout
    assert (tmp_path / "jaxsurv-demo.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_equals_the_function(tmp_path, gbsg):
    more = ["--confounders", "age", "--tau", "365,730", "--reference", 1, "--truncate", 0.01]
    assert run("rmst", FILE, *FLAGS, *more, "--output", tmp_path / "table.csv").exit_code == 0
    expected = jaxsurv.rmst(
        gbsg, **GBSG, confounders="age", tau=[365, 730], reference=1, truncate=0.01
    )
    assert_frame_equal(pd.read_csv(tmp_path / "table.csv"), expected.summary())


def test_errors_name_flags_and_lines(tmp_path, gbsg):
    path = tmp_path / "data.csv"
    cases = [
        (gbsg.assign(status=gbsg["status"] + 1), [], "--cause 2"),
        (gbsg.assign(rfstime=gbsg["rfstime"].mask(gbsg.index == 3, -5)), [], "line 5: -5"),
        (gbsg, ["--output", path], "is the input file"),
        (gbsg.iloc[:0], [], "no rows"),
        (gbsg, ["--output", tmp_path / "table.pdf"], "its suffix must be"),
        (gbsg, ["--digits", 1], "--digits is for a formatted table"),
        (gbsg, ["--output", tmp_path / "table.md", "--digits", -1], "--digits must be"),
    ]
    for data, more, message in cases:
        data.to_csv(path, index=False)
        done = run("rmst", path, *FLAGS, "--tau", 365, *more)
        assert (done.exit_code, done.stdout) == (2, "")
        assert message in done.stderr
    assert run("rmst", tmp_path / "absent.csv", *FLAGS, "--tau", 1).exit_code == 2


@pytest.mark.parametrize("command", list(main.commands))
def test_help_has_an_example(command):
    assert f"jaxsurv {command}" in run(command, "--help").stdout.split("Example")[1]


def test_help_imports_nothing_heavy():
    code = "import sys, jaxsurv.cli; print({'jax', 'pandas', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_regression_commands():
    rows = [FILE, *FLAGS[:4]]
    printed = run(
        "cox", *rows, "--covariates", "hormon", "--show", "proportional_hazards,sample"
    ).stdout
    assert "-0.3640" in printed
    assert "all terms" in printed
    assert (
        "Intercept" in run("rmst-regression", *rows, "--covariates", "hormon", "--tau", 900).stdout
    )
    assert len(run("pseudo-values", *rows, "--at", 900).stdout.splitlines()) == 687


def test_g_formula_reads_its_specification(tmp_path):
    jaxsurv.load_dataset("pbcseq").to_csv(tmp_path / "visits.csv", index=False)
    specification = tmp_path / "model.toml"
    text = """
        subject = "id"
        event = "status"
        cause = [1, 2]
        outcome = "albumin + age"
        tau = 5
        covariates.albumin = {kind = "normal", model = "lag(albumin)"}
        strategies.kept.albumin = {min = 3.5}
        [person_periods]
        visit = "day"
        time = "futime"
        width = 365.25
        baseline = ["age"]
        covariates = {albumin = "continuous"}
    """
    specification.write_text(text)
    words = [
        "g-formula",
        tmp_path / "visits.csv",
        "--specification",
        specification,
        "--replicates",
        0,
    ]
    assert run(*words, "--output", tmp_path / "table.csv").exit_code == 0
    assert (
        pd.read_csv(tmp_path / "table.csv").query("term == 'rmst_difference'")["estimate"].item()
        > 0
    )
    for old, new, message in [
        ("tau =", "taus =", "Did you mean 'tau'"),
        ("= 5", "5", "TOML"),
        ("outcome =", "#", "outcome"),
    ]:
        specification.write_text(text.replace(old, new))
        assert message in run(*words).stderr


def test_marginal_structural_reads_its_specification(tmp_path):
    data = analyses.person_periods(900)
    data.to_csv(tmp_path / "periods.csv", index=False)
    given = {
        "subject": "id",
        "period": "period",
        "event": "dead",
        "treatment": "treated",
        "confounders": "marker",
    }
    lines = [
        *(f"{name} = '{x}'" for name, x in given.items()),
        "strategies.late.treated = [0, 'natural', 1]",
    ]
    (tmp_path / "weights.toml").write_text("\n".join(lines))
    words = [
        "marginal-structural",
        tmp_path / "periods.csv",
        "--specification",
        tmp_path / "weights.toml",
    ]
    assert run(*words, "--tau", 3, "--output", tmp_path / "table.csv").exit_code == 0
    expected = jaxsurv.marginal_structural(
        data, **given, strategies={"late": {"treated": [0, None, 1]}}, tau=3
    )
    assert pd.read_csv(tmp_path / "table.csv")["estimate"].tolist() == pytest.approx(
        expected.summary()["estimate"].tolist()
    )


def test_lists_of_methods_and_own_age_standards():
    done = run("rmst", FILE, *FLAGS, "--tau", 365, "--method", "ipw_km,pseudo")
    assert "by 2 methods" in done.stdout
    path = REFERENCE / "data" / "infarction.csv"
    given = {"time": "time", "event": "dead", "time_unit": "days", "age": "age", "date": "date"}
    given |= {"life_table": "slovenia", "at": 365}
    flags = [x for name, value in given.items() for x in ("--" + name.replace("_", "-"), value)]
    done = run("net-survival", path, *flags, "--standardise", "9=1,65=3", "--format", "csv")
    expected = jaxsurv.net_survival(path, **given, standardise={9: 1, 65: 3}).summary()
    assert_frame_equal(pd.read_csv(io.StringIO(done.stdout)), expected)


@pytest.mark.parametrize("command", list(main.commands))
def test_every_flag_is_described(command):
    flags = [each for each in main.commands[command].params if isinstance(each, click.Option)]
    assert flags
    assert [each.name for each in flags if (each.help or " ").startswith(" ")] == []


def test_a_commands_flags_are_its_functions_arguments():
    flags = {each.name: each for each in main.commands["rmst"].params}
    assert parameters_of(jaxsurv.rmst).keys() - flags.keys() == {"data"}
    assert flags["estimand"].type.choices == ("ate", "att", "overlap")
    assert (flags["tau"].required, flags["exposure"].required) == (True, False)
