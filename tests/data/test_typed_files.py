"""Files with types of their own, and dates in any file."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

import jaxsurv
from jaxsurv import InputError, JaxsurvWarning, read_table
from jaxsurv.data.arguments import since_origin
from jaxsurv.data.dates import as_dates, calendar_years
from tests.support import GBSG

WRITE = {
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
}


@pytest.fixture
def written(tmp_path):
    def write(columns, suffix, **options):
        WRITE[suffix](pd.DataFrame(columns), str(path := tmp_path / f"data.{suffix}"), **options)
        return path

    return write


@pytest.mark.parametrize("suffix", WRITE)
def test_text_stays_text(written, suffix):
    columns = {
        "icd": ["174.1", "174.10", "042"],
        "site": ["1", "2", "10"],
        "mixed": ["1", "2", "x"],
    }
    assert read_table(written(columns, suffix)).to_dict("list") == columns


def test_numbers_that_a_sheet_holds_as_text_are_analysed_as_numbers(written, gbsg):
    given = GBSG | {"confounders": "age", "tau": 1000}
    expected = jaxsurv.rmst(gbsg, **given).summary()
    path = written(
        gbsg.astype({"rfstime": str}).assign(age=[f"{x},0" for x in gbsg["age"]]), "xlsx"
    )
    for data in (path, read_table(path)):
        assert_frame_equal(jaxsurv.rmst(data, **given).summary(), expected)
    with pytest.warns(JaxsurvWarning, match="'grade' holds numbers as text"):
        jaxsurv.rmst(
            written(gbsg.astype({"grade": str}), "dta"), **given | {"confounders": "grade"}
        )
    assert read_table(written({"x": [1.234, "2,5", 7]}, "xlsx"))["x"].tolist() == [1.234, 2.5, 7]


@pytest.mark.parametrize(
    ("suffix", "shown", "number"),
    [
        *(("dta", x, 18300) for x in ("%td", "%tdDD/NN/CCYY", "%dDmCY", "%d", "%-tdCCYY")),
        *(("dta", x, 18300 * 864e5) for x in ("%tc", "%tCDDmonCCYY_HH:MM")),
        *(("xpt", x, 18300) for x in ("DATE9.", "DDMMYYP10.", "MONYY7.", "E8601DA.", "WORDDATE.")),
        *(("xpt", x, 18300 * 86400) for x in ("DATETIME20.", "E8601DT19.", "DTDATE9.")),
        *(("sav", x, 13484880000) for x in ("DATE11", "SDATE10", "JDATE7", "MOYR8", "DATETIME20")),
    ],
)
def test_every_date_format_is_a_date(written, suffix, shown, number):
    table = read_table(
        written({"dx": [number, np.nan], "t": 1}, suffix, variable_format={"dx": shown})
    )
    assert table["dx"].tolist() == [pd.Timestamp("2010-02-07"), pd.NaT]


@pytest.mark.parametrize(
    ("shown", "number", "middle"),
    [("%tm", 606, "2010-07-16"), ("%tq", 201, "2010-05-16"), ("%tw", 2601, "2010-01-11")],
)
def test_stata_periods_are_completed_aloud(written, shown, number, middle):
    with pytest.warns(JaxsurvWarning, match="middle"):
        table = read_table(written({"dx": [number * 1.0]}, "dta", variable_format={"dx": shown}))
    assert table["dx"][0] == pd.Timestamp(middle)


@pytest.mark.parametrize("suffix", [*WRITE, "csv"])
def test_a_far_date_spoils_only_its_column(written, saved, suffix):
    dates = [datetime.date(2012, 1, 5), datetime.date(9999, 12, 31), datetime.date(2013, 1, 1)]
    columns = {"t": [1, 2, 3], "dead": [1, 0, 1], "dx": "2010-01-01", "death": dates}
    path = saved(pd.DataFrame(columns).to_csv()) if suffix == "csv" else written(columns, suffix)
    with pytest.warns(JaxsurvWarning, match="'death' is not a plausible date.*9999-12-31"):
        assert read_table(path)["t"].tolist() == [1, 2, 3]
    assert jaxsurv.rmst(path, time="t", event="dead", tau=2).summary()["estimate"][
        0
    ] == pytest.approx(5 / 3)
    with pytest.raises(InputError, match="not a plausible date"):
        jaxsurv.rmst(path, time="death", origin="dx", event="dead", tau=2)
    assert read_table(path, na={"death": "9999-12-31"})["death"].isna().tolist() == [0, 1, 0]


@pytest.mark.parametrize("odd", [[[1], [2, 3]], [{"a": 1}, {"a": 2}], [b"\xff", b"\xfe"]])
def test_an_odd_type_spoils_only_its_column(written, odd):
    path = written({"t": [1, 2], "dead": [1, 1], "odd": odd}, "parquet")
    with pytest.warns(JaxsurvWarning, match="'odd' holds values of the type"):
        table = read_table(path)
    assert jaxsurv.rmst(table, time="t", event="dead", tau=2).summary()["estimate"][0] == 1.5
    with pytest.raises(InputError, match="'odd' holds values"):
        jaxsurv.rmst(table, time="t", event="dead", exposure="odd", tau=2)


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_codes_work_wherever_labels_do(written, gbsg, suffix):
    data = gbsg.assign(status=gbsg["status"] * (1 + gbsg.index % 2), hormon=gbsg["hormon"] + 1)
    labels = {
        "status": {0: "Alive", 1: "Cancer", 2: "Other"},
        "hormon": {1: "None", 2: "Tamoxifen"},
    }
    path = written(data, suffix, variable_value_labels=labels)
    for analyse, cause in ((jaxsurv.rmst, ["1", "2"]), (jaxsurv.rmtl, 2)):
        given = GBSG | {"tau": 1000, "cause": cause, "reference": 2}
        found, expected = (analyse(x, **given).summary() for x in (path, data))
        assert found["estimate"].tolist() == pytest.approx(expected["estimate"].tolist())
        assert set(found["group"]) == {"None", "Tamoxifen"}


def test_a_labelled_code_for_unknown_is_pointed_out(written):
    path = written({"age": [50, 999, 70]}, "dta", variable_value_labels={"age": {999: "Unknown"}})
    with pytest.warns(JaxsurvWarning, match="code 999, labelled 'Unknown'"):
        read_table(path)
    assert [read_table(path, na={"age": x})["age"].sum() for x in (999, "unknown")] == [120, 120]


def test_a_data_frame_of_r():
    """The file is made by scripts/reference/typed.R."""
    table = read_table(Path(__file__).parent / "typed.rds", strict=False)
    known = table.drop(columns="nested").astype(object).where(table.notna(), None)
    assert known.to_dict("list") == {
        "whole": [1, None, 3],
        "real": [0.5, 2, None],
        "flag": [1, 0, None],
        "code": ["042", "größe", None],
        "stage": ["late", None, "early"],
        "dx": [pd.Timestamp("2010-02-07"), None, pd.Timestamp("1955-12-31")],
        "seen": [pd.Timestamp("2010-07-01 00:30")] * 3,
        "days": [1, 2, 3],
        "status": ["Alive", "Cancer", "Other"],
    }
    assert table["stage"].cat.categories.tolist() == ["late", "early"]


def days(dx, end):
    arguments = {"time": "exit", "origin": "dx", "time_unit": "days"}
    return since_origin(pd.DataFrame({"dx": dx, "exit": end}), arguments)["exit"].tolist()


@pytest.mark.parametrize(
    "month", ["2011-07", "07/2011", "Jul 2011", "2011-07-00", 201107, 20110799]
)
def test_a_date_without_a_day_is_the_middle_of_its_month(month):
    with pytest.warns(JaxsurvWarning, match="'exit' lacks the day"):
        assert days(["2011-06-30"], [month]) == [16]


def test_partial_dates_keep_their_order(saved):
    with pytest.warns(JaxsurvWarning, match="'dx' lacks the day or the month in 3 rows"):
        assert days([2010] * 3, ["2011-07-02", "2010-01-22", "2010-01-01"]) == [365, 11, 0]
    with pytest.warns(JaxsurvWarning, match="lacks the day"):
        assert days(["2010-01-20"], ["2010-01"]) == [6]
        table = read_table(saved("dx,t\n25/03/2010,1\n99/04/2010,2\n2010,3\n"))
        assert as_dates(table["dx"]).dt.day_of_year.tolist() == [84, 105, 183]
        assert calendar_years(pd.Series(["2010"])) == pytest.approx(2010.5, abs=0.002)


def test_dates_as_digits_and_as_sas_writes_them(saved):
    table = read_table(saved("dx,exit\n01JAN2010:00:00:00,20110704\n05FEB2010:12:00:00,\n"))
    assert table["dx"].tolist() == [pd.Timestamp("2010-01-01"), pd.Timestamp("2010-02-05 12:00")]
    assert days(table["dx"], table["exit"]) == pytest.approx([549, np.nan], nan_ok=True)
    assert calendar_years(pd.Series([20100101, 20110101])).tolist() == [2010, 2011]
    assert days([2010.5], ["2011-01-01"]) == [182.5]
    for bad in ("03/04/2010", "2010-02-30", 14000):
        with pytest.raises(InputError, match="is not a date written year first"):
            days([bad], ["2011-01-01"])


def test_a_workbook_that_has_lost_its_styles_is_refused(written):
    path = written({"dx": [pd.Timestamp("2010-02-07")]}, "xlsx")
    path.write_bytes(b"xl/stylez.xml".join(path.read_bytes().rsplit(b"xl/styles.xml", 1)))
    with pytest.raises(InputError, match="damaged"):
        read_table(path)
