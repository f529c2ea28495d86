"""Rows that are not people, and horizons and events within the levels of terms."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxsurv
from jaxsurv import InputError, JaxsurvWarning
from tests.support import COLUMNS, draw, row

DATA = draw(2).assign(id=range(120), age=60.0, cause=lambda x: x["event"] * (1 + x.index % 2))
OUTCOME = {"time": "time", "event": "event"}
CAUSES = {"time": "time", "event": "cause", "cause": 1}
TABLE = pd.DataFrame({"age": range(120), "rate": 0.01})
CALLS = {
    "rmst": {**COLUMNS, "confounders": "x + z", "tau": 6},
    "rmst_regression": {**OUTCOME, "covariates": "x", "tau": 6},
    "cox": {**OUTCOME, "covariates": "arm + rcs(x, 3)", "replicates": 20},
    "fine_gray": {**CAUSES, "covariates": "arm + x"},
    "net_survival": {**OUTCOME, "life_table": TABLE, "age": "age", "time_unit": "months", "at": 6},
}
PIECES = {"entry": "start", "subject": "id"}


def split(data, cuts=(0, 1.5, 3, 4, np.inf)):
    pieces = []
    for start, stop in pairwise(cuts):
        rows = data[data["time"] > start]
        ended = {name: rows[name] * (rows["time"] <= stop) for name in ("event", "cause")}
        pieces.append(rows.assign(start=start, time=np.minimum(rows["time"], stop), **ended))
    return pd.concat(pieces).sort_values("id", kind="stable", ignore_index=True)


@pytest.mark.parametrize("name", CALLS)
def test_split_rows_and_a_frequency_table_give_the_result_of_the_people(name):
    def summary(data, **more):
        return getattr(jaxsurv, name)(data, **CALLS[name], **more).summary()

    assert_frame_equal(summary(split(DATA), **PIECES), summary(DATA))
    table = DATA.assign(n=np.resize([1, 2, 0], 120))
    people = summary(table.loc[table.index.repeat(table["n"])].drop(columns="id"))
    assert_frame_equal(summary(table, counts="n"), people)
    assert_frame_equal(summary(split(table), counts="n", **PIECES), people)


def test_a_subject_with_a_changing_covariate_is_a_cluster_in_cox_and_refused_elsewhere():
    rows = split(DATA).assign(
        late=lambda x: x["arm"] * (x["start"] >= 3), n=lambda x: 1 + x["id"] % 2
    )
    given = {**OUTCOME, "covariates": "x + late", "entry": "start"}
    twice = pd.concat([rows, rows[rows["n"] == 2].assign(id=lambda x: -x["id"])])
    for data, same, more in ((rows, rows, {}), (rows, twice, {"counts": "n"})):
        found, expected = (
            jaxsurv.cox(data, **given, subject="id", **more),
            jaxsurv.cox(same, **given, cluster="id"),
        )
        assert_frame_equal(
            found.summary()[["estimate", "std_error"]],
            expected.summary()[["estimate", "std_error"]],
        )
    for joining in ({"subject": "id"}, {"cluster": "id"}):
        with pytest.raises(InputError, match="more than one value of 'late'"):
            jaxsurv.fine_gray(rows, **given | CAUSES, **joining)
    with pytest.raises(JaxsurvWarning, match="look like start-stop rows"):
        jaxsurv.fine_gray(rows, **given | CAUSES)


@pytest.mark.parametrize(
    ("data", "more", "message"),
    [
        (split(DATA).query("start != 1.5"), PIECES, "has a gap"),
        (split(DATA), {"subject": "id"}, "rows that overlap"),
        (split(DATA).assign(event=1), PIECES, "rows after an event"),
        (DATA.assign(n=0.5), {"counts": "n"}, "not a whole number"),
        (DATA.assign(n=10**7), {"counts": "n", "method": "g_computation"}, "the limit is"),
        (split(DATA).query("start > 0"), {**PIECES, "method": "pseudo"}, "does not use `entry`"),
    ],
)
def test_rows_that_make_no_people_are_refused(data, more, message):
    with pytest.raises(InputError, match=message):
        jaxsurv.rmst(data, **CALLS["rmst"], **more)


def test_a_subject_with_an_incomplete_row_is_left_out_whole():
    rows = split(DATA)
    who = rows.loc[rows["start"] == 3, "id"].iloc[0]
    rows["x"] = rows["x"].mask((rows["id"] == who) & (rows["start"] == 3))
    with pytest.warns(JaxsurvWarning, match="Left out"):
        found = jaxsurv.rmst(rows, **CALLS["rmst"], **PIECES)
    assert_frame_equal(
        found.summary(), jaxsurv.rmst(DATA[DATA["id"] != who], **CALLS["rmst"]).summary()
    )


def test_pseudo_values_of_a_frequency_table_line_up_with_its_rows():
    table = DATA.assign(n=np.resize([1, 2, 0], 120))
    found = jaxsurv.pseudo_values(table, **OUTCOME, tau=6, counts="n")
    people = jaxsurv.pseudo_values(
        table.loc[table.index.repeat(table["n"])].drop(columns="id"), **OUTCOME, tau=6
    )
    assert_frame_equal(found, people[~people.index.duplicated()].reindex(table.index))


SHORT = DATA.assign(
    **{name: DATA[name] * ((DATA["arm"] == 0) | (DATA["time"] < 3)) for name in ("event", "cause")},
    time=DATA["time"].where(DATA["arm"] == 0, np.minimum(DATA["time"], 3)),
)


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("rmst_regression", {**OUTCOME, "covariates": "x + arm", "tau": 6}),
        ("rmst_regression", {**OUTCOME, "covariates": "I(arm + x / 99 > 0.5)", "tau": 6}),
        ("rmtl_regression", {**CAUSES, "covariates": "C(arm) * z", "tau": 6, "method": "ipcw"}),
        ("lifetime_risk_regression", {**CAUSES, "covariates": "arm", "index_age": 0, "tau": 6}),
        ("net_survival_regression", {**CALLS["net_survival"], "covariates": "arm"}),
        ("rmst", {**OUTCOME, "exposure": "z", "confounders": "arm", "tau": 6, "method": "ipcw"}),
        ("rmst", {**OUTCOME, "censoring_covariates": "arm", "tau": 6}),
    ],
)
def test_a_horizon_that_a_level_never_reaches_is_refused(name, given):
    with pytest.raises(InputError, match=r"=6` is beyond the follow-up of the group .*arm"):
        getattr(jaxsurv, name)(SHORT, **given)


def test_a_rare_level_or_one_end_of_a_measurement_that_ends_early_is_pointed_out():
    rare = 1 * DATA.index.isin(DATA.query("event == 0 and time < 5").index[:2])
    data = draw(2, 400).assign(year=np.linspace(0, 1, 400))
    end = np.where(data["year"] > 0.8, 2, 99)
    data = data.assign(
        event=data["event"] * (data["time"] < end), time=np.minimum(data["time"], end)
    )
    for rows, term in ((DATA.assign(rare=rare), "rare"), (data, "year")):
        with pytest.raises(
            JaxsurvWarning, match=f"Follow-up in the group {term} = .* before `tau=6`"
        ):
            jaxsurv.rmst_regression(rows, **OUTCOME, covariates=term, tau=6)


@pytest.mark.parametrize(("label", "limits"), [("c", [0, -np.inf]), ("a", [np.inf, np.inf])])
def test_a_cox_level_without_events_leaves_the_other_coefficients(label, limits):
    empty = DATA.index.isin(DATA.query("event == 0").index[:8])
    others = sorted({"a", "b", "c"} - {label})
    data = DATA.assign(site=np.where(empty, label, np.resize(others, 120)))
    with pytest.warns(JaxsurvWarning, match=f"no event where site = {label}"):
        result = jaxsurv.cox(data, **OUTCOME, covariates="x + site")
    without = jaxsurv.cox(data[~empty], **OUTCOME, covariates="x + site")
    columns = ["estimate", "std_error"]
    assert_allclose(
        row(result, "x")[columns].astype(float), row(without, "x")[columns].astype(float), 1e-6
    )
    found = result.summary()["estimate"][1:]
    assert found.where(np.isinf(found), 0).tolist() == limits
    assert "<img" in result.report()
    with pytest.warns(JaxsurvWarning, match="gives them no hazard"):
        averaged = jaxsurv.rmst(
            data, **COLUMNS, confounders="x + site", tau=6, method="g_computation"
        )
    assert 0 < row(averaged, "rmst", group=0)["std_error"] < 1


def test_several_methods_report_those_that_worked():
    methods = {"method": ["ipw_km", "pseudo", "ipcw"], "truncate": 0.01}
    given = {**OUTCOME, "exposure": "z", "confounders": "x", "outcome_covariates": "arm", "tau": 6}
    with pytest.warns(JaxsurvWarning) as caught:
        result = jaxsurv.rmst(SHORT, **given, **methods)
    assert set(result.summary()["method"]) == {"ipw_km"}
    assert "beyond the follow-up" in result.diagnostics["absent"]["ipcw"]
    assert "`outcome_covariates` does not apply to the rows of ipw_km." in result.inference
    assert sum("gave no result" in str(each.message) for each in caught) == 2


def test_a_curve_that_no_population_could_have_says_so():
    data = pd.DataFrame({"x": np.linspace(0, 1, 40), "arm": np.repeat([0, 1], 20), "event": 1})
    data["time"] = np.where(data["x"].between(0.25, 0.5) | (data["x"] > 0.97), 1.0, 9)
    with pytest.warns(JaxsurvWarning, match="goes above 1 by"):
        result = jaxsurv.survival_curves(
            data, **COLUMNS, outcome_covariates="x", method="pseudo", at=[2]
        )
    assert result.summary()["estimate"].max() > 1.01
