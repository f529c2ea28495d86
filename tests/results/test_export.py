import json
from pathlib import Path

import pytest
from pandas.testing import assert_frame_equal

import jaxsurv
from tests.support import GBSG, row

HOSTILE = "=<script>$x$</script>"


@pytest.fixture(scope="module")
def result():
    gbsg = jaxsurv.load_dataset("gbsg")
    data = gbsg.assign(
        hormon=gbsg["hormon"].map({0: "0 none", 1: HOSTILE}), age=gbsg["age"].mask(gbsg.index < 3)
    )
    with pytest.warns(jaxsurv.JaxsurvWarning):
        return jaxsurv.rmst(data, **GBSG, confounders="age", tau=1000, time_unit="days")


def test_the_report_is_whole_and_keeps_text_as_text(result, tmp_path):
    page = result.report(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text() == page
    assert "<script" not in page
    assert "http" not in page.replace("base64", "").split("<img")[0]
    assert page.count("<img") == len(result.plots)
    for part in (
        f"is {row(result, 'difference')['estimate']:.2f} days (95% confidence interval",
        "Left out 3 rows",
        "tau=1000",
        "Conner",
    ):
        assert part in page


def test_csv_is_safe_in_a_spreadsheet_and_json_opens_again(result, tmp_path):
    result.save(tmp_path / "table.csv")
    assert f",'{HOSTILE}," in (tmp_path / "table.csv").read_text()
    result.save(path := tmp_path / "table.json")
    again = jaxsurv.load_result(path)
    assert_frame_equal(again.summary(), result.summary(), check_exact=True)
    assert (repr(again), again.warnings, again.call) == (repr(result), result.warnings, result.call)
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(jaxsurv.InputError, match="format 99"):
        jaxsurv.load_result(path)


def test_a_result_stored_in_format_1_opens():
    stored = jaxsurv.load_result(Path(__file__).parent / "stored" / "format-1.json")
    assert row(stored, "difference")["estimate"] == pytest.approx(138.8, abs=0.05)
