import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv import InputError
from tests.support import REFERENCE, row

NAMES = {"subject": "id", "entry": "start", "time": "stop", "event": "dead", "treatment": "treated"}
NAMES |= {"date": "date", "eligible": "eligible"}
MODELS = {"covariates": "x0 + x1", "censoring_covariates": "x0 + x1", "spacing": 30, "tau": 100}


@pytest.fixture(scope="module")
def rows():
    return pd.read_csv(REFERENCE / "data" / "waiting_list.csv")


def test_the_four_subjects_of_figure_2():
    """Sections at 10 and 20. Subject 3 falls between them, and 4 is not eligible at the second."""
    people = pd.DataFrame(
        {"id": [1, 2, 3, 4], "date": [2, 12, 13, 5], "end": [28, 30, 5, 45], "dead": [1, 1, 1, 0]}
    )
    people["offer"] = [np.nan, 12, np.nan, 27]
    visits = pd.DataFrame(
        {
            "id": [1, 1, 2, 3, 4, 4, 4],
            "day": [0, 23, 0, 0, 0, 10, 18],
            "eligible": [1, 0, 1, 1, 1, 0, 1],
        }
    )
    rows = jaxsurv.histories(
        people, visits, subject="id", time="end", event="dead", treatment_time="offer", visit="day"
    )
    assert rows.query("id == 4")[["start", "stop", "treated", "eligible"]].to_numpy().tolist() == [
        [0, 10, 0, 1],
        [10, 18, 0, 0],
        [18, 27, 0, 1],
        [27, 45, 1, 1],
    ]
    result = jaxsurv.effect_on_treated(
        rows,
        **NAMES,
        covariates="1",
        sections=[10, 20],
        tau=18,
        weighting="unstabilised",
        replicates=0,
    )
    assert result.diagnostics["sections"].to_numpy().tolist() == [[10, 2, 1], [20, 2, 1]]
    # The hazard of treatment is 1/2 on day 12, when 1 and 2 are eligible. Subject 1 dies 10 days
    # after the second section with weight 1; its record of the first then has the weight exp(1/2).
    free = np.exp(-1 / (1 + np.exp(1 / 2) + 1))
    assert_allclose(row(result, "rmst_untreated")["estimate"], 10 + 8 * free)
    assert_allclose(row(result, "survival_difference")["estimate"], np.exp(-1 / 2) - free)


def test_every_model_and_the_effect_equal_r_on_expanded_data(rows):
    expected = json.loads((REFERENCE / "on_treated.json").read_text())
    result = jaxsurv.effect_on_treated(
        rows.sample(frac=1, random_state=0), **NAMES, **MODELS, replicates=0
    )
    fitted = result.diagnostics["coefficients"].groupby("model")["estimate"].apply(list)
    for name, values in expected["coefficients"].items():
        assert_allclose(fitted[name], values, atol=1e-6)
    for term in ("rmst_untreated", "rmst_treated"):
        assert_allclose(row(result, term)["estimate"], expected[term], rtol=1e-6)
    each = result.diagnostics["individual_effects"]
    assert_allclose(
        row(result, "total_gain")["estimate"], len(each) * row(result, "difference")["estimate"]
    )
    assert_allclose(each["difference"].mean(), row(result, "difference")["estimate"], atol=1)
    years = rows.assign(**{name: rows[name] / 365.25 for name in ("start", "stop", "date")})
    scaled = jaxsurv.effect_on_treated(
        years, **NAMES, **MODELS | {"spacing": 30 / 365.25, "tau": 100 / 365.25}, replicates=0
    )
    assert_allclose(
        row(scaled, "difference")["estimate"] * 365.25, row(result, "difference")["estimate"]
    )


def test_influence_equals_finite_differences_and_the_bootstrap(rows):
    rows = rows.assign(region=rows["id"] % 2, third=rows["id"] % 3, w=1.0)
    given = (
        NAMES
        | MODELS
        | {"strata": "region", "weights": "w", "stop": 150, "cap": 3, "covariates": "`x0` + waited"}
    )

    def run(data=rows, **more):
        return row(jaxsurv.effect_on_treated(data, **given, **more), "difference")

    slopes = [
        np.diff(
            [
                run(rows.assign(w=1 + step * (rows["third"] == k)), replicates=0)["estimate"]
                for step in (-1e-5, 1e-5)
            ]
        )
        / 2e-5
        for k in range(3)
    ]
    with pytest.warns(jaxsurv.JaxsurvWarning, match="only 3 clusters"):
        assert_allclose(run(cluster="third")["std_error"], np.linalg.norm(slopes), rtol=1e-4)
    assert_allclose(run()["std_error"], run(replicates=150)["std_error"], rtol=0.2)
    assert 0 < abs(run(variance="classic")["std_error"] / run()["std_error"] - 1) < 0.3


def test_subgroups_and_calendar_dates(rows):
    dated = rows.assign(
        date=pd.Timestamp("2001-01-01") + pd.to_timedelta(rows["date"], "D"), high=rows["x0"] > 0
    )
    given = NAMES | MODELS | {"censoring_covariates": None, "replicates": 0, "time_unit": "days"}
    split = (
        jaxsurv.effect_on_treated(dated, **given, group="high")
        .summary()
        .query("term == 'difference'")
    )
    assert (
        split["estimate"].min()
        < row(jaxsurv.effect_on_treated(rows, **given), "difference")["estimate"]
        < split["estimate"].max()
    )
    with pytest.raises(InputError, match="cross-section '1990-05-01'"):
        jaxsurv.effect_on_treated(
            dated, **given | {"spacing": None}, sections=["1990-05-01", "2001-06-01"]
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(start=d["start"] * 0.9), r"Subject \d+ has rows that overlap"),
        (lambda d: d.assign(stop=d["stop"] - 0.5), "has a gap"),
        (lambda d: d.assign(eligible=0), "treated while not eligible"),
        (lambda d: d.assign(dead=1), "treated after death"),
        (lambda d: d.assign(treated=0), "No one is treated"),
        (
            lambda d: d.assign(start=d["start"] / 9, stop=d["stop"] / 9),
            "beyond the longest follow-up",
        ),
        (lambda d: d.assign(x0=d["x0"].mask(d.index < 40)), "'x0' is missing"),
    ],
)
@pytest.mark.filterwarnings("ignore:No one is on the list")
def test_bad_histories_are_named(rows, change, message):
    with pytest.raises(InputError, match=message):
        jaxsurv.effect_on_treated(change(rows), **NAMES, **MODELS)


@pytest.mark.filterwarnings("ignore:No one is on the list")
def test_a_group_that_the_formulas_lack_is_added_to_them(rows):
    rows = rows.assign(odd=rows["id"] % 2)
    given = NAMES | {"spacing": 30, "tau": 100, "group": "odd", "replicates": 0}
    found = jaxsurv.effect_on_treated(rows, **given, covariates="x0")
    spelt = {"covariates": "x0 * C(odd)", "censoring_covariates": "C(odd)"}
    expected = jaxsurv.effect_on_treated(rows, **given, **spelt)
    assert_allclose(found.summary()["estimate"], expected.summary()["estimate"], 1e-7)
    assert "Terms for 'odd' were added" in found.inference
