"""Each layout puts the right number in the right cell."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxsurv
from jaxsurv import InputError, JaxsurvWarning
from jaxsurv.data.reading.labels import recorded_labels
from jaxsurv.results.journal import numbers
from tests.results import made_up
from tests.results.made_up import NAN, result_of

LABELS = {"hormon": ("Therapy", {0: "None", 1: "Tamoxifen"}), "age": "Age", "grade": "Grade"}
GBSG = {"time": "rfstime", "event": "status"}


def lines(table):
    return [list(table.columns), *table.to_numpy().tolist()]


def test_two_groups():
    table = made_up.rmst(level=0.9).table(labels=LABELS)
    assert lines(table) == [
        [
            *("Therapy", "Events/patients", "RMST, days (90% CI)", "Difference, days (90% CI)"),
            *("P value (Difference)", "Ratio (90% CI)", "P value (Ratio)"),
        ],
        ["None", "205/440", "1,264 (1,204 to 1,325)", "Reference", "", "Reference", ""],
        [
            "Tamoxifen",
            "94/246",
            "1,413 (1,339 to 1,488)",
            "149 (−3 to 245)",
            "0.0499",
            "1.12 (1.04 to 1.20)",
            "<0.001",
        ],
    ]
    assert table.attrs["title"] == "Restricted mean survival time up to 1826 days by Therapy"
    assert "adjusted for Age and Grade." in table.attrs["footnotes"][0]
    assert (
        table.attrs["footnotes"][-1]
        == "CI, confidence interval; RMST, restricted mean survival time."
    )
    assert made_up.rmst().table(digits=1).iloc[1, 5] == "1.1 (1.0 to 1.2)"


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.00099, "<0.001"),
        (0.001, "0.001"),
        (0.0496, "0.0496"),
        (0.05, "0.050"),
        (0.0996, "0.10"),
        (0.995, ">0.99"),
    ],
)
def test_p_values(value, text):
    assert numbers.p_value(value) == text


def test_outcomes():
    table = made_up.outcome_table(time_unit="days").table(labels=LABELS | {"death": "Death"})
    assert table["Outcome"].tolist() == ["Death", "stroke", "burn†"]
    assert table.iloc[0].to_dict() == {
        "Outcome": "Death",
        **{
            f"{group}: {heading}": text
            for group, events in (("None (n = 440)", "205"), ("Tamoxifen (n = 246)", "175"))
            for heading, text in {
                "Events": events,
                "Person-years": "1,000",
                "Rate per 1,000 person-years": "6.1",
                "Risk, % (95% CI)": "56.3 (50.4 to 62.2)",
            }.items()
        },
        "Tamoxifen vs None: Risk difference, percentage points (95% CI)": "−5.0 (−8.3 to −1.7)",
        "Tamoxifen vs None: NNT (95% CI)": "NNTB 20 (12 to 60)",
        "Tamoxifen vs None: RMST difference, days (95% CI)": "149 (53 to 245)",
        "Tamoxifen vs None: HR (95% CI)": "0.69 (0.54 to 0.89)",
        "Tamoxifen vs None: P value for HR": "0.004",
    }
    assert table["Tamoxifen vs None: NNT (95% CI)"].tolist()[1:] == [
        "NNTH 34 (NNTB 12 to ∞ to NNTH 40)",
        "NNTH 25 (15 to 80)",
    ]
    assert any(x.startswith("† Negative control") for x in table.attrs["footnotes"])
    unitless = made_up.outcome_table().table().iloc[0]
    assert unitless["hormon = 0 (n = 440): Rate per 100,000 units of person-time"] == "1.7"
    assert unitless["hormon = 0 (n = 440): Person-time"] == "365,241"


def test_an_estimate_without_a_time_is_not_put_at_one_of_several():
    rows = [("risk", "death", 1, time, time / 10) for time in (1, 5)]
    rows.append(("hazard_ratio", "death", 1, NAN, 0.7))
    table = result_of("outcome_table", ["outcome", "group", "time"], rows).table()
    assert lines(table)[1:] == [
        ["death", "1", "10.0", ""],
        ["", "5", "50.0", ""],
        ["", "", "", "0.70"],
    ]


def test_robustness():
    assert lines(made_up.robustness().table()) == [
        [
            "Analysis",
            "Patients",
            "Events",
            "HR (95% CI)",
            "P value",
            "E-value",
            "E-value of the limit",
            "Tipping Λ",
        ],
        ["Main analysis", "686", "299", "0.70 (0.55 to 0.90)", "0.004", "1.88", "1.40", "1.31"],
        ["Overlap weights", "1,650", "280", "0.75 (0.60 to 0.95)", "0.004", "1.74", "1.00", ""],
    ]
    assert list(made_up.robustness(False).table()) == ["Analysis", "HR (95% CI)", "P value"]


def test_subgroups():
    table = made_up.subgroups().table(labels={"meno": ("Menopause", {0: "Before", 1: "After"})})
    assert lines(table)[:5] == [
        [
            *("Subgroup", "Events/patients: hormon = 0", "Events/patients: hormon = 1"),
            *("Difference, percentage points (95% CI)", "P value for interaction"),
        ],
        ["Overall", "20/100", "20/101", "10.0 (−2.0 to 25.0)", ""],
        ["Menopause", "", "", "", "0.40"],
        ["  Before", "21/110", "21/111", "11.0 (−2.0 to 25.0)", ""],
        ["  After", "22/120", "22/121", "12.0 (−2.0 to 25.0)", ""],
    ]
    tests = made_up.subgroups(times=(5, 10)).table()["P value for interaction"]
    assert [x for x in tests if x] == ["0.40", "0.012", "0.20", "0.006"]


def test_tests():
    assert lines(made_up.logrank().table())[1:] == [
        ["hormon = 0", "205", "180.3", "", ""],
        ["hormon = 1", "94", "118.7", "", ""],
        ["z test, ρ = 0, γ = 0", "", "", "−2.93", "0.003"],
        ["z test, ρ = 0, γ = 1", "", "", "−2.10", "0.036"],
        ["Max-combo test", "", "", "2.93", "0.006"],
    ]


def test_unknown_terms_and_columns():
    rows = [
        ("win_odds", "a", 1.234, 1.1, 1.5, 0.02),
        ("win_odds", "b", NAN),
        ("win_odds", "b", 2.0),
    ]
    result = result_of("new", ["some_column"], rows)
    result = replace(result, _table=result._table.assign(remark=["x", None, 3]))
    assert lines(result.table()) == [
        ["Measure", "Some column", "Estimate (95% CI)", "P value", "Remark"],
        ["Win odds", "a", "1.23 (1.10 to 1.50)", "0.020", "x"],
        ["", "b", "NE", "", ""],
        ["", "b", "2.00", "", "3"],
    ]


@pytest.mark.parametrize("function", ["derive", "rmst_regression"])
def test_a_users_term_is_not_taken_for_a_probability(function):
    table = result_of(function, [], [("risk", 0.25, 0.1, 0.4)]).table()
    assert table.iloc[0].tolist() == ["risk", "0.25 (0.10 to 0.40)"]


def test_a_median_that_is_not_reached():
    rows = [("quantile", 0, 0.5, 12.0, 9.0, np.inf), ("quantile", 1, 0.5, NAN, 20.0, NAN)]
    table = result_of("survival_quantiles", ["group", "probability"], rows).table()
    assert table.iloc[:, -1].tolist() == ["12.0 (9.0 to NR)", "NR (20.0 to NR)"]


def test_table_one(gbsg):
    result = jaxsurv.baseline_table(gbsg, exposure="hormon", confounders="age + C(grade) + meno")
    table = result.table(labels=LABELS | {"meno": {1: "After"}}).set_index("Characteristic")
    treated, own = gbsg[gbsg["hormon"] == 1], table["Before weighting: Tamoxifen"]
    assert list(own.index[2:]) == [
        "Age, mean (SD)",
        "Grade, n (%)",
        "  1",
        "  2",
        "  3",
        "meno: After, n (%)",
    ]
    assert own["Age, mean (SD)"].startswith(f"{treated['age'].mean():.1f} (")
    assert (
        own["  3"]
        == f"{(treated['grade'] == 3).sum()} ({100 * (treated['grade'] == 3).mean():.1f})"
    )


def test_several_methods_and_subgroups_survive_saving(gbsg, tmp_path):
    result = jaxsurv.rmst(
        gbsg, **GBSG, exposure="hormon", tau=1000, by="meno", method=["ipw_km", "pseudo"]
    )
    table, summary = result.table(digits=3), result.summary().query("term == 'difference'")
    assert table["Method"].tolist()[:4] == ["IPW Kaplan-Meier", "", "Pseudo-values", ""]
    shown = [x.split()[0] for x in table["Difference (95% CI)"] if x != "Reference"]
    assert shown == [f"{x:.3f}" for x in summary["estimate"]]
    result.save(tmp_path / "a.json")
    loaded = jaxsurv.load_result(tmp_path / "a.json").table(digits=3)
    assert lines(loaded) == lines(table[loaded.columns])


def test_labels_from_a_file(gbsg, tmp_path):
    pyreadstat.write_dta(
        gbsg,
        tmp_path / "a.dta",
        column_labels={"hormon": "Hormone therapy", "age": "Age at surgery", "pgr": "Not used"},
        variable_value_labels={"hormon": {0: "No", 1: "Yes"}},
    )
    result = made_up.rmst()
    found = recorded_labels(jaxsurv.read_table(tmp_path / "a.dta"), result.call["arguments"])
    assert found["labels"].keys() == {"hormon", "age", "hormon:0", "hormon:1"}
    replace(result, call={**result.call, **found}).save(tmp_path / "a.json")
    table = jaxsurv.load_result(tmp_path / "a.json").table(labels={"hormon": {1: "Tamoxifen"}})
    assert table["Hormone therapy"].tolist() == ["No", "Tamoxifen"]
    assert "Age at surgery and grade" in table.attrs["footnotes"][0]
    assert recorded_labels(gbsg, result.call["arguments"]) == {}


def test_a_registry_table():
    data = jaxsurv.load_dataset("infarction")
    given = {"time": "time", "event": "dead", "time_unit": "days", "age": "age", "date": "date"}
    given |= {"life_table": "slovenia", "at": [365, 730]}
    result = jaxsurv.net_survival(data, **given, by="sex")
    table, women = result.table().set_index("sex"), data[data["sex"] == "female"]
    row = result.summary().query("sex == 'female' and time == 730").iloc[0]
    estimate, low, high = 100 * row[["estimate", "conf_low", "conf_high"]]
    assert table.loc["female", "Patients"] == str(len(women))
    assert table.loc["female", "730 days: Deaths"] == str(women.query("time <= 730")["dead"].sum())
    assert (
        table.loc["female", "730 days: Net survival, % (95% CI)"]
        == f"{estimate:.1f} ({low:.1f} to {high:.1f})"
    )
    assert "trends" not in result.plots

    result = jaxsurv.net_survival(data, **given, period=[(1983, 1984), (1985, 1986)])
    assert result.table()["Period"].tolist() == ["1983–1984", "1985–1986"]
    ax = result.plot("trends")
    assert [x.get_text() for x in ax.get_xticklabels()] == ["1983–1984", "1985–1986"]
    np.testing.assert_allclose(
        ax.lines[1].get_ydata(), result.summary().query("time == 730")["estimate"]
    )


def test_bad_arguments():
    result = made_up.rmst()
    for name, value in (
        ("digits", 1.5),
        ("digits", True),
        ("labels", ["a"]),
        ("labels", {"age": 1}),
    ):
        with pytest.raises(InputError, match=f"`{name}`"):
            result.table(**{name: value})
    with pytest.warns(JaxsurvWarning, match="'hormone'"):
        result.table(labels={"hormone": "Therapy"})
    assert isinstance(result.table(), pd.DataFrame)


def test_an_analysis_records_the_labels_of_its_file(gbsg, tmp_path):
    labels = {"hormon": "Hormone therapy"}
    pyreadstat.write_sav(gbsg, tmp_path / "a.sav", column_labels=labels)
    result = jaxsurv.rmst(tmp_path / "a.sav", **GBSG, exposure="hormon", tau=1000)
    assert result.table().columns[0] == "Hormone therapy"
