"""Effect modification, and the lifetime along a dose."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv import InputError
from scripts.studies import questions
from tests.support import COLUMNS, draw


def test_without_censoring_it_is_a_regression_in_each_arm():
    data = draw(1, 400).assign(event=1)
    tau = data["time"].median()
    data["y"] = 1.0 * (data["time"] <= tau)
    result = jaxsurv.effect_modification(data, **COLUMNS, tau=tau, modifiers="z", measure="risk")
    cells = data.groupby(["z", "arm"])["y"]
    gaps, variances = (
        cells.mean().unstack().diff(axis=1)[1],
        (cells.var(ddof=0) / cells.size()).unstack().sum(axis=1),
    )
    table = result.summary()
    # The Cox model's curves are exponentials of hazards, which the augmentation all but cancels.
    assert_allclose(table["estimate"], [gaps[0], gaps[1] - gaps[0]], atol=1e-6)
    assert_allclose(table["std_error"] ** 2, [variances[0], variances.sum()], 1e-4)
    found = result.predict(pd.DataFrame({"z": [0, 1]}))
    assert_allclose(found[["estimate", "std_error"]].T, [gaps, variances**0.5], 1e-4)
    assert_allclose(result.diagnostics["modification"]["p_value"], table["p_value"][1], 1e-6)


def test_its_mean_over_the_sample_is_the_doubly_robust_difference():
    data, call = draw(1, 400, 3), COLUMNS | {"tau": 6, "confounders": "x + z", "reference": 1}
    result = jaxsurv.effect_modification(data, **call, modifiers="x")
    average = jaxsurv.rmst(data, **call, method="doubly_robust", outcome_model="by_group").summary()
    found = result.predict().groupby("group")["estimate"].mean()
    assert_allclose(found, average.query("term == 'difference'")["estimate"], 1e-6)
    assert len(result.plot("x").lines) >= 2


@pytest.mark.parametrize("more", [{}, {"penalty": "lasso", "penalty_strength": 0.01}], ids=str)
def test_a_known_modification_is_found(more):
    data = questions.cohort(np.random.default_rng(1), -0.5, 8000)
    table = jaxsurv.effect_modification(data, **questions.COHORT, modifiers="x", **more).summary()
    truth = list(questions.modified(-0.5)[1].values())
    assert (np.abs(table["estimate"] - truth) < 2.5 * table["std_error"]).all()
    assert table["p_value"][1] < 1e-6


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"modifiers": "arm"}, "is the `exposure`"),
        ({"entry": "x"}, "from time 0"),
        ({"modifiers": ""}, "is empty"),
    ],
)
def test_bad_modifiers(more, message):
    with pytest.raises(InputError, match=message):
        jaxsurv.effect_modification(draw(1), **COLUMNS, tau=6, **{"modifiers": "x"} | more)


@pytest.mark.filterwarnings("ignore:.*no optimum")
def test_the_lifetime_along_a_dose_is_the_true_one():
    random = np.random.default_rng(2)
    people = questions.covariates(random, 8000)
    people["dose"] = 10 + 0.7 * people["x"] + 2 * random.normal(size=8000)
    rate = questions.rate(people, 0, 0).to_numpy()
    data = questions.followed(random, people, rate * np.exp(0.15 * (10 - people["dose"])))
    call = {
        "time": "time",
        "event": "event",
        "exposure": "dose",
        "confounders": "x + z",
        "powers": 1,
    }
    result = jaxsurv.dose_response(data, **call, tau=5, variance="influence")
    for term, measure in {"rmst": questions.area, "risk": lambda x: -np.expm1(-5 * x)}.items():
        curve = result.diagnostics["lifetime"].query(f"term == {term!r}")
        truth = np.array(
            [measure(rate * np.exp(0.15 * (10 - x))).mean() for x in curve["exposure"]]
        )
        assert ((curve["band_low"] < truth) & (truth < curve["band_high"])).all()
        assert np.ptp(truth) > 4 * np.max(curve["band_high"] - curve["band_low"]) / 2
    assert result.summary()["term"].value_counts()["rmst_difference"] == 4
    with pytest.raises(InputError, match="needs 20 events"):
        jaxsurv.dose_response(data, **call, tau=0.001, variance="influence")


def test_the_modifiers_terms_join_the_confounders_and_need_follow_up():
    data, call = draw(1, 400), COLUMNS | {"tau": 6, "modifiers": "x * z"}
    found, expected = (
        jaxsurv.effect_modification(data, **call, confounders=x) for x in ("x + z", "x * z")
    )
    assert_allclose(found.summary()["estimate"], expected.summary()["estimate"], 1e-7)
    early = (data["z"] == 1) & (data["time"] > 2)
    data = data.assign(time=data["time"].mask(early, 2), event=data["event"].mask(early, 0))
    with pytest.raises(InputError, match="z"):
        jaxsurv.effect_modification(data, **call)
    with pytest.raises(InputError, match="z"):
        jaxsurv.rmst(data, **COLUMNS, tau=6, confounders="z", target_population={"z": 0.9})


@pytest.mark.filterwarnings("ignore:.*optimum")
def test_censoring_that_bends_with_the_dose_invents_no_effect():
    random = np.random.default_rng(0)
    people = questions.covariates(random, 8000).assign(
        dose=lambda x: 10 + 0.5 * x["x"] + 2 * random.normal(size=8000)
    )
    death = random.exponential(1 / questions.rate(people, 0, 0))
    call = {
        "time": "time",
        "event": "event",
        "exposure": "dose",
        "confounders": "x + z",
        "powers": 1,
    }

    def run(end):
        data = people.assign(time=np.minimum(death, end), event=1 * (death < end))
        return jaxsurv.dose_response(data, **call, tau=5, variance="influence").summary()

    table = run(random.exponential(33 / np.exp(np.minimum(np.abs(people["dose"] - 10) / 2, 2))))
    assert (table.query("term == 'rmst_difference'")["p_value"] > 0.01).all()
    with pytest.raises(InputError, match="beyond the follow-up of the group dose"):
        run(np.where(people["dose"] > 11.5, 4, 9))


@pytest.mark.filterwarnings("ignore:.*optimum")
def test_censoring_by_a_product_is_warned_of_and_the_remedy_removes_its_bias():
    random = np.random.default_rng(0)
    x = random.normal(size=20_000)
    dose = 0.4 * x + random.normal(size=len(x))
    death, end = random.exponential([np.exp(-0.9 * x) / 0.15, 10 * np.exp(-0.5 * dose * x)])
    data = pd.DataFrame(
        {"time": np.minimum(death, end), "event": death < end, "dose": dose + 9, "x": x}
    )
    call = {"time": "time", "event": "event", "exposure": "dose", "confounders": "x", "powers": 1}
    call |= {"tau": 5, "variance": "influence"}
    with pytest.warns(
        jaxsurv.JaxsurvWarning, match="Loss to follow-up depends on 'dose:x'"
    ) as said:
        biased = jaxsurv.dose_response(data, **call)
    (remedy,) = re.findall("censoring_covariates='(.*?)'", " ".join(str(x.message) for x in said))
    mended = jaxsurv.dose_response(data, **call, censoring_covariates=remedy)
    least = [
        x.summary().query("term == 'rmst_difference'")["p_value"].min() for x in (biased, mended)
    ]
    assert least[0] < 0.05 < least[1]


@pytest.mark.filterwarnings("ignore:.*optimum")
def test_a_closing_date_is_warned_of_and_marking_it_removes_its_bias():
    random = np.random.default_rng(0)
    x = random.normal(size=20_000)
    death, loss = random.exponential([np.exp(-0.7 * x) / 0.12, 10 * np.exp(-0.8 * x)])
    closing = random.uniform(3, 5.5, len(x))
    time = np.min([death, loss, closing], axis=0)
    data = pd.DataFrame({"time": time, "event": time == death, "closed": time == closing, "x": x})
    data["dose"] = 9 + 0.4 * x + random.normal(size=len(x))
    call = {"time": "time", "event": "event", "exposure": "dose", "confounders": "x", "powers": 1}
    call |= {"tau": 5, "variance": "influence"}
    with pytest.warns(jaxsurv.JaxsurvWarning, match="does not fit.*`administrative`"):
        biased = jaxsurv.dose_response(data, **call)
    mended = jaxsurv.dose_response(data, **call, administrative="closed")
    risks = [x.summary().query("term == 'risk'") for x in (biased, mended)]
    truth = -np.expm1(-0.6 * np.exp(0.7 * x)).mean()
    worst = [((x["estimate"] - truth) / x["std_error"]).abs().max() for x in risks]
    assert worst[0] > 4 and worst[1] < 3
