import dataclasses
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxsurv
from jaxsurv.results.export import as_csv, as_json
from jaxsurv.results.result import Result
from jaxsurv.results.scales import DF_COLUMN, SCALE_COLUMN, SCALES, public

STORED = Path(__file__).parent / "stored"
PLAIN = pd.DataFrame(
    {
        "term": ["survival", "ratio", "difference"],
        "estimate": [0.6, 1.2, 0.1],
        "std_error": [0.05, 0.1, 0.04],
    }
)
TABLE = PLAIN.assign(**{SCALE_COLUMN: ["survival", "log", None], DF_COLUMN: [31.5, np.inf, np.nan]})
EXPECTED = pd.DataFrame({"scale": ["survival", "log", "identity"], "df": [31.5, np.inf, np.inf]})
RELEASED = {
    "log": "ratio risk_ratio rmst_ratio rmtl_ratio hazard_ratio net_survival relative_survival",
    "survival": "survival survival_treated survival_untreated",
    "risk": "risk incidence lifetime_risk",
    "identity": "rmst difference survival_difference risk_difference",
}
TERMS = {term: scale for scale, terms in RELEASED.items() for term in terms.split()}


def result_of(table):
    diagnostics = {"now": table, "later": lambda: table, "nested": {"inner": table}}
    return Result(table, "What.", "How.", "Who", diagnostics)


def opened(folder, version, **changes):
    saved = json.loads((STORED / f"format-{version}.json").read_text())
    (path := folder / "changed.json").write_text(json.dumps(saved | changes))
    return jaxsurv.load_result(path)


@pytest.mark.parametrize("name", SCALES)
def test_a_scale_has_its_name_inverse_and_slope(name):
    scale, x = SCALES[name], np.array([0.1, 0.5, 0.9])
    assert scale.name == name
    assert scale.inverse(scale.forward(x)) == pytest.approx(x)
    assert scale.slope(x) == pytest.approx(
        (scale.forward(x + 1e-6) - scale.forward(x - 1e-6)) / 2e-6
    )


def test_the_columns_show_nowhere(tmp_path):
    result, bare = result_of(TABLE), result_of(PLAIN)
    found = result.diagnostics
    for table in (
        public(TABLE),
        result.summary(),
        found["now"],
        found["later"],
        found["nested"]["inner"],
    ):
        assert_frame_equal(table, PLAIN)
    for show in (repr, Result._repr_html_, Result.report):
        assert show(result) == show(bare)
    result.save(tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text() == as_csv(TABLE) == as_csv(PLAIN)
    assert SCALE_COLUMN in TABLE


def test_scales_have_defaults_and_follow_the_summary():
    assert_frame_equal(dataclasses.replace(result_of(TABLE), source="").scales(), EXPECTED)
    assert_frame_equal(result_of(TABLE.iloc[::-1]).scales(), EXPECTED.iloc[::-1])
    assert_frame_equal(result_of(PLAIN).scales(), EXPECTED.assign(scale="identity", df=np.inf))


def test_json_keeps_the_scales(tmp_path):
    result_of(TABLE).save(path := tmp_path / "result.json")
    again = jaxsurv.load_result(path)
    assert_frame_equal(again.scales(), EXPECTED, check_exact=True)
    assert_frame_equal(again.summary(), PLAIN, check_exact=True)


def test_a_result_stored_in_format_2_opens_and_is_written_alike():
    stored = jaxsurv.load_result(path := STORED / "format-2.json")
    assert list(stored.scales()["scale"]) == ["identity", "identity", "identity", "log"]
    assert stored.scales()["df"].between(30, 700).all()
    assert stored.summary()["estimate"][2] == pytest.approx(138.8, abs=0.05)
    written, saved = json.loads(as_json(stored)), json.loads(path.read_text())
    newer = {"versions": None, "format_version": 3, "covariance": []}
    assert written | {"versions": None} == saved | newer


def test_the_result_stored_in_format_1_gets_scales():
    scales = jaxsurv.load_result(STORED / "format-1.json").scales()
    assert scales.to_dict("list") == {"scale": [*["identity"] * 3, "log"], "df": [np.inf] * 4}


@pytest.mark.parametrize("call", [{"function": "g_formula"}, {}])
def test_format_1_takes_scales_from_terms(tmp_path, call):
    result = opened(tmp_path, 1, call=call, summary=[{"term": term} for term in TERMS])
    assert list(result.scales()["scale"]) == list(TERMS.values())


@pytest.mark.parametrize(
    "changes",
    [
        *(
            {"call": {"function": name}}
            for name in (
                *("cox", "fine_gray", "excess_hazard", "relative_hazard", "infer"),
                *(f"{x}_regression" for x in ("rmst", "rmtl", "lifetime_risk", "net_survival")),
            )
        ),
        {"call": {}, "source": "Lin, Psaty and Kronmal (1998); Lee (2023), appendix C"},
    ],
)
def test_format_1_coefficients_are_on_their_own_scale(tmp_path, changes):
    result = opened(tmp_path, 1, **changes, summary=[{"term": term} for term in TERMS])
    assert set(result.scales()["scale"]) == {"identity"}


@pytest.mark.parametrize(
    ("scales", "message"),
    [
        ([{"scale": "log", "df": 5}], "1 scales for 4 rows"),
        ([{"scale": "probit", "df": 5}] * 4, "'probit'"),
        ([{"scale": "log", "df": -1}] * 4, "degrees of freedom"),
        ([{"scale": "log"}] * 4, "degrees of freedom"),
    ],
)
def test_damaged_scales_are_refused(tmp_path, scales, message):
    with pytest.raises(jaxsurv.InputError, match=message):
        opened(tmp_path, 2, scales=scales)
