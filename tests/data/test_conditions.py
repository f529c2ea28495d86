"""`where`."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from pandas.testing import assert_frame_equal

import jaxsurv
from jaxsurv import InputError, JaxsurvWarning
from jaxsurv.cli import main
from jaxsurv.data.conditions import selected

TABLE = pd.DataFrame(
    {
        "age": [30, 50, 70, 90],
        "arm": ["low dose", "A & B", "low dose", "none"],
        "safe": [1, 1, 0, 1],
        "stage": [1, np.nan, 4, 2],
        "start day": pd.to_datetime(
            ["2009-12-31 00:00", "2010-01-01 10:00", "2011-05-05 00:00", "2012-01-01 00:00"]
        ),
        "grade": pd.Categorical(
            ["low", "high", "mid", "low"], ["low", "mid", "high"], ordered=True
        ),
    },
    index=[7, 7, 8, 9],
)


@pytest.mark.parametrize(
    ("where", "ages"),
    [
        ("age >= 70", [70, 90]),
        ("40 < age <= 70", [50, 70]),
        ("age > 40 & safe == 1", [50, 90]),
        ("age = 30 OR NOT safe", [30, 70]),
        ("arm=low dose", [30, 70]),
        ("arm=low dose,none", [30, 70, 90]),
        ("arm == 'A & B'", [50]),
        ("arm not in ['none', 'A & B']", [30, 70]),
        ("arm.isin(['none'])", [90]),
        ("safe == 'Y'", [30, 50, 90]),
        ("safe=N", [70]),
        ("age=30,90", [30, 90]),
        ("age - 20 * safe > -(-30)", [70, 90]),
        ("stage != 4 or stage.isna()", [30, 50, 90]),
        ("age > 60 and stage < 3", [90]),
        ("`start day` <= '2010-01-01'", [30, 50]),
        ("start day=2010-01-01", [50]),
        ("grade >= 'mid'", [50, 70]),
        (["age > 30", "safe=1"], [50, 90]),
        ({"arm": "low dose", "age": [70, 90]}, [70]),
    ],
)
def test_conditions(where, ages):
    assert selected(TABLE, where).frame["age"].tolist() == ages


@pytest.mark.parametrize("where", ["stage != 4", "not stage == 4", "stage < 4", "stage + 1 < 5"])
def test_a_missing_value_meets_no_condition(where):
    with pytest.warns(JaxsurvWarning, match="undecided in 1 row"):
        assert selected(TABLE, where).frame["age"].tolist() == [30, 90]


def test_a_mistyped_label_is_not_passed_over():
    with pytest.warns(JaxsurvWarning, match="'nome' .* does not occur"):
        assert len(selected(TABLE, "arm != 'nome'").frame) == 4


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("arm=nome", "holds 'A & B', 'low dose', 'none'"),
        ("agee > 3", "Did you mean 'age'"),
        ("age > 100", "No row meets"),
        ("age", "cannot be evaluated"),
        ("age >", "cannot be evaluated"),
        ("len(arm) > 1", "cannot be evaluated"),
        ("arm > 'b'", "neither numbers nor dates"),
        ("`start day` > 2010", "in full"),
        (TABLE["age"] > 3, "must be a condition"),
    ],
)
def test_refusals(where, message):
    with pytest.raises(InputError, match=message):
        selected(TABLE, where)


def test_a_call_and_a_command_equal_the_analysis_of_those_rows(gbsg, tmp_path):
    given = {"time": "rfstime", "event": "status", "tau": 1000}
    expected = jaxsurv.rmst(gbsg[(gbsg.age > 50) & (gbsg.grade == 2)], **given).summary()
    result = jaxsurv.rmst(gbsg, where=["age > 50", "grade=2"], **given)
    assert_frame_equal(result.summary(), expected)
    assert "of 686 rows, where age > 50; grade=2." in result.inference
    gbsg.to_csv(tmp_path / "data.csv", index=False)
    words = f"rmst {tmp_path}/data.csv --time rfstime --event status --tau 1000 --where AGE>50"
    done = CliRunner().invoke(main, f"{words} --where grade=2 --output {tmp_path}/out.csv")
    assert done.exit_code == 0, done.stderr
    assert_frame_equal(pd.read_csv(tmp_path / "out.csv"), expected, check_dtype=False)
