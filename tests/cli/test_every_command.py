"""Each analysis's command, run on a file, prints what its function returns."""

import io

import pandas as pd
import pytest
from click.testing import CliRunner
from pandas.testing import assert_frame_equal

import jaxsurv
from jaxsurv.cli import main
from jaxsurv.cli.analyses import analysis_commands
from tests.properties.cases import CASES
from tests.tiers import FIRST_CASES

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.errors.JaxsurvWarning")
COMMANDS = [FIRST_CASES[each.name.replace("-", "_")] for each in analysis_commands()]
# These commands fit the model that their function takes, and these are their own arguments.
AFTER_A_FIT = {
    "relative_survival": {"at": [1, 5], "method": "model"},
    "selection_sensitivity": {"psi": [1.05], "delta": [0.5], "at": [70]},
}


def spelt(value):
    if isinstance(value, dict):
        return ",".join(f"{key}={x}" for key, x in value.items())
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)


def flags(arguments):
    for name, value in arguments.items():
        yield "--" + name.replace("_", "-")
        if value is not True:
            yield spelt(value)


@pytest.mark.parametrize("name", COMMANDS)
def test_the_command_prints_the_functions_table(name, tmp_path):
    function, table = name.split()[0], CASES[name].table()
    given = {key: x for key, x in CASES[name].arguments.items() if key != "when"}
    own = AFTER_A_FIT.get(function, {})
    if own:
        result = getattr(jaxsurv, function)(jaxsurv.relative_hazard(table, **given), **own)
    else:
        result = getattr(jaxsurv, function)(table, **given)
    table.to_csv(tmp_path / "data.csv", index=False)
    words = [function.replace("_", "-"), str(tmp_path / "data.csv"), *flags(given | own)]
    done = CliRunner().invoke(main, [*words, "--format", "csv"], catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    printed = pd.read_csv(io.StringIO(done.stdout))
    expected = result if isinstance(result, pd.DataFrame) else result.summary()
    numbers = expected.select_dtypes("float").reset_index(drop=True).rename(columns=str)
    assert numbers.notna().any(axis=None)
    assert_frame_equal(
        printed[numbers.columns], numbers, check_dtype=False, check_names=False, rtol=1e-6
    )
