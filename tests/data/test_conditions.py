"""`where`."""

from functools import reduce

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
        ("arm=low dose and safe=Y", [30]),
        ("(arm=none OR arm=low dose) & not (safe=N)", [30, 90]),
        ("arm != none and age=30,50", [30, 50]),
        ("arm=A & B", [50]),
        ("age=safe + 29", [30]),
        ("stage=1 or stage.isna()", [30, 50]),
        ("stage == ''", [50]),
        ("`start day` >= 2011-05-05", [70, 90]),
        ("`start day` >= 20110505", [70, 90]),
        ({"stage": [1, None]}, [30, 50]),
        ({"age": range(18, 65)}, [30, 50]),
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


def kept(where, **columns):
    return selected(pd.DataFrame(columns), where).frame.index.tolist()


@pytest.mark.parametrize("kinds", [["float32"], ["float32", float], ["Float32"], [float]])
def test_single_precision_keeps_the_boundary(kinds):
    x = reduce(pd.Series.astype, kinds, pd.Series([0.7, 0.8, 0.9]))
    assert kept("x <= 0.8", x=x) == kept("10 * x <= 8", x=x) == [0, 1]
    assert kept("x >= 0.7 and x < y", x=x, y=0.9) == [0, 1]
    assert kept("x=0.8", x=x) == kept({"x": x[1]}, x=x) == [1]


@pytest.mark.parametrize("kind", ["int8", "uint8", "UInt8", "int64"])
def test_integers_do_not_overflow(kind):
    x, y = pd.Series([10, 100], dtype=kind), pd.Series([20, 50], dtype=kind)
    for where in ("x * 12 > 600", "x - y > 0", "-x < -50", "x**-1 < 0.05", "x % 300 > 50"):
        assert kept(where, x=x, y=y) == [1]
    assert kept("x % 2 == 1", x=[2**60, 2**60 + 1]) == [1]


def test_a_comma_that_may_be_decimal():
    for where, x in (("x=2,5", [2, 2.5, 5]), ("x=1,000 and x > 0", [0, 1, 1000])):
        with pytest.raises(InputError, match="one number or a list"):
            kept(where, x=x)
    assert kept("x=2, 5", x=[2, 2.5, 5]) == kept("x=2,5", x=[2, 3, 5]) == [0, 2]


@pytest.mark.parametrize("x", [[20050101, 20060101], ["2005-01-01", "2006-01-01"]])
def test_dates_in_either_form(x):
    for where in ("x > 2005-06-01", "x > '2005-06-01'", "x > 20050601", "x=2006-01-01"):
        assert kept(where, x=x) == [1]
    with pytest.raises(InputError, match="in full"):
        kept("x > 2005", x=x)


@pytest.mark.parametrize("flag", [["Y", None], ["Y", ""], [1, np.nan], ["Y", None, "N"]])
def test_a_blank_flag_is_not_yes(flag):
    assert kept("SAFFL=Y", SAFFL=flag) == kept("SAFFL", SAFFL=flag) == [0]
    assert kept("SAFFL != 'Y'", SAFFL=flag) == list(range(1, len(flag)))
    assert kept("SAFFL == ''", SAFFL=flag) == [1]


def test_the_clause_that_keeps_undecided_rows():
    with pytest.warns(JaxsurvWarning, match=r'add "or smokes.isna\(\)"'):
        assert kept("smokes != 'Y'", smokes=["Y", None, "N"]) == [2]


@pytest.mark.parametrize("where", ["age=30,55", "age != 55", {"age": [30, 55]}])
def test_an_absent_number_is_not_passed_over(where):
    with pytest.warns(JaxsurvWarning, match="55 .* does not occur"):
        selected(TABLE, where)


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
        ("age > 1/0", "cannot be evaluated"),
        ("age > 9**9**9", "cannot be evaluated"),
        ("age > (-8)**0.5", "cannot be evaluated"),
        ("age >= 2005-10-10", "holds numbers"),
        ("age >= 10/10/2005", "holds numbers"),
        ("`start day` > 2010-05", "in full"),
        ({"age": pd.Timestamp("2001-01-01")}, "holds numbers"),
        ({"age": slice(30, 50)}, "For a range"),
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
