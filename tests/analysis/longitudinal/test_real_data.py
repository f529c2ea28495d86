"""Data as they come: sparse examinations, loss, a treatment given once, and frequency tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxsurv
from jaxsurv import InputError, JaxsurvWarning
from jaxsurv.estimators.longitudinal.g_formula import Panel
from jaxsurv.estimators.longitudinal.g_formula.censoring import remaining_weights
from tests.support import REFERENCE

VISITS = {"subject": "id", "visit": "day", "time": "end", "event": "y"}
KINDS = {"drug": "absorbing", "marker": "continuous"}
NAMES = {"subject": "id", "period": "k", "event": "y"}
MODELS = {**NAMES, "covariates": {"ill": ("binary", "lag(ill) + arm")}, "outcome": "ill + arm"}


def examinations(size, jitter, missed):
    """A drug and a marker that both rise with time, and have nothing to do with death."""
    random = np.random.default_rng(3)
    life = random.exponential(6, size)
    day = np.array([0.0, 3, 6]) + random.uniform(-jitter, jitter, (size, 3)) * [0, 1, 1]
    drug = 1 * (day > random.exponential(5, (size, 1)) - 0.5)
    marker = day + random.normal(size=day.shape).cumsum(axis=1)
    who, wave = np.nonzero((day < life[:, None]) & (random.random(day.shape) >= missed * (day > 0)))
    columns = {"day": day, "drug": drug, "marker": marker}
    return pd.DataFrame(
        {"id": who, "end": life[who].clip(max=9), "y": 1 * (life[who] < 9)}
        | {name: x[who, wave] for name, x in columns.items()}
    )


def score(table, name):
    """The log-rank statistic of a column, which is standard normal if it has no effect."""
    x, y = (table[each] - table.groupby("period")[each].transform("mean") for each in (name, "y"))
    return (x * y).sum() / np.sqrt(((x * y) ** 2).sum())


def test_only_a_fill_that_looks_ahead_finds_an_effect():
    visits = examinations(8000, 1.4, 0.2)
    carried = jaxsurv.person_periods(visits, **VISITS, covariates=KINDS)
    with pytest.warns(JaxsurvWarning, match="only survivors have"):
        ahead = jaxsurv.person_periods(visits, **VISITS, covariates=KINDS, fill="midpoint")
    for name in KINDS:
        assert abs(score(carried, name)) < 3
        assert score(ahead, name) < -8


@pytest.mark.parametrize(("jitter", "missed"), [(0, 0.4), (1.4, 0), (1.4, 0.3)])
def test_imputed_examinations_find_no_effect(jitter, missed):
    table = jaxsurv.person_periods(
        examinations(8000, jitter, missed),
        **VISITS,
        covariates=KINDS,
        imputations=2,
        schedule=[0, 3, 6],
    )
    for name in KINDS:
        assert abs(score(table, name)) / np.sqrt(2) < 3


def test_histories_do_not_depend_on_later_visits():
    visits = examinations(200, 1.4, 0.2)
    visits["marker"] = visits["marker"].mask((visits.index % 3 == 0) & (visits["day"] > 0))
    people = visits.drop_duplicates("id")[["id", "end", "y"]].assign(offer=lambda x: x["end"] / 2)
    visits = visits.drop(columns=["end", "y"])
    whole, early = (
        jaxsurv.histories(people, each, **VISITS, treatment_time="offer").query("start < 4.5")
        for each in (visits, visits.query("day < 4.5"))
    )
    columns = ["id", "start", "treated", *KINDS]
    assert_allclose(whole[columns], early[columns])


def cohort(size, loss=0.0, closing=0.0):
    """Illness drives death and loss. The arm, given once, prevents illness and death."""
    random, parts = np.random.default_rng(5), []
    arm, ill, here = np.arange(size) % 4 == 0, random.random(size) < 0.4, np.ones(size, bool)
    for k in range(5):
        dies = random.random(size) < expit(-3 + 2 * ill - 0.7 * arm)
        columns = {"id": np.arange(size), "k": k, "arm": 1 * arm, "ill": 1 * ill, "y": 1 * dies}
        parts.append(pd.DataFrame(columns)[here])
        here = here & ~dies & (random.random(size) >= loss * (0.05 + 0.95 * ill))
        here &= random.random(size) >= closing * (k == 1)
        ill = random.random(size) < expit(-2.5 + 5 * ill - arm)
    return pd.concat(parts, ignore_index=True).assign(age=lambda x: 40 + x["id"] % 40)


def true_risk(arm):
    alive, onset = np.array([0.6, 0.4]), expit(-2.5 + 5 * np.arange(2) - arm)
    for _ in range(5):
        alive = alive * expit(3 - 2 * np.arange(2) + 0.7 * arm) @ np.c_[1 - onset, onset]
    return 1 - alive.sum()


def course(result):
    check = result.diagnostics["natural_course"]
    return check.pivot(index=["term", "time"], columns="course", values="estimate")


def test_the_observed_course_is_weighted_for_loss():
    rows = cohort(30_000, loss=0.3, closing=0.5)
    weighted, plain = (
        jaxsurv.g_formula(rows, **MODELS, censoring_covariates=terms, replicates=0)
        for terms in (None, "1")
    )
    assert weighted.summary().equals(plain.summary())
    weighted, plain = course(weighted), course(plain)
    assert_allclose(weighted["observed"], weighted["simulated"], atol=0.015)
    truth = 0.75 * true_risk(0) + 0.25 * true_risk(1)
    assert_allclose(weighted["observed"]["risk", 5], truth, atol=0.012)
    hazard = rows.groupby("k")["y"].mean()
    assert_allclose(plain["observed"]["risk"], 1 - (1 - hazard).cumprod())
    assert (plain["simulated"] - plain["observed"])[[("risk", 5), ("mean of ill", 4)]].min() > 0.04
    with pytest.raises(InputError, match="of `censoring_covariates` is not finite"):
        jaxsurv.g_formula(rows, **MODELS, censoring_covariates="log(ill)", replicates=0)


@pytest.mark.parametrize("code", [0, 2, 3])
def test_weights_restore_those_lost_in_each_way(code):
    """Half of the ill leave in period 0, and a tenth of the well. Everyone leaves after period 1."""
    ill = np.repeat([1.0, 0.0], 1000)
    lost = np.arange(2000) % np.where(ill, 2, 10) == 0
    panel = Panel({}, {"ill": ill}, np.c_[ill >= 0, ~lost], np.c_[code * lost, 0 * lost])

    def shares(design, competing=False):
        found = remaining_weights(panel, np.ones(2000), 2, design, competing=competing)
        return [ill @ each / each.sum(axis=0) for each in found]

    def collinear(history):
        return np.c_[history["ill"], 2 * history["ill"], history.period]

    assert_allclose(shares(collinear), 0.5, atol=1e-4)
    assert_allclose(shares(collinear, True)[0][1], 5 / 14 if code == 2 else 0.5, atol=1e-4)
    assert_allclose(shares(lambda _: 1.0 * lost[:, None])[0][1], 5 / 14)


def test_a_treatment_given_once():
    rows = cohort(8000).assign(name=lambda x: np.where(x["arm"], "surgery", "drug"))
    strategies = {
        "none": {"arm": 0},
        "all": {"arm": 1},
        "young": {"arm": {"formula": "age < 50"}},
        "ill at first": {"arm": {"value": 1, "when": "ill == 1"}},
    }
    found = jaxsurv.g_formula(rows, **MODELS, strategies=strategies, variance="influence")
    table, first = found.summary().set_index(["term", "strategy"]), rows.query("k == 0")
    # The arm is as if randomised and no one is lost, so each arm's own deaths give its risk.
    crude = rows.groupby(["arm", "id"])["y"].max().groupby("arm").mean()
    for name, share in {"none": 0, "all": 1, "young": 0.25}.items():
        assert_allclose(table["estimate"]["risk", name], crude @ [1 - share, share], atol=0.01)
    error = np.sqrt(crude[1] * (1 - crude[1]) / 2000)
    assert_allclose(table["std_error"]["risk", "all"], error, rtol=0.15)
    changed = [
        0.25,
        0.75,
        np.mean(first["arm"] != (first["age"] < 50)),
        np.mean(first["ill"] > first["arm"]),
    ]
    assert_allclose(table.loc["intervened", "estimate"][list(strategies)], changed)
    labelled = jaxsurv.g_formula(
        rows,
        **NAMES,
        covariates={"ill": ("binary", "lag(ill) + name")},
        outcome="ill + name",
        strategies={"all": {"name": "surgery"}},
        replicates=0,
    ).summary()
    assert_allclose(
        labelled.query("term == 'risk'")["estimate"].iloc[-1], table["estimate"]["risk", "all"]
    )


def test_a_baseline_strategy_is_checked():
    rows = cohort(600).assign(dose=lambda x: 10 * (x["id"] % 3), rising=lambda x: x["k"])
    given = {**NAMES, "covariates": {}, "replicates": 0}
    for outcome, rule, message in [
        ("arm", {"age": 50}, "could have no effect"),
        ("arm", {"arm": 2}, "cannot have"),
        ("C(dose)", {"dose": 15}, "it takes 0, 10, 20"),
        ("rising", {"rising": 1}, "more than one value of 'rising'"),
    ]:
        with pytest.raises(InputError, match=message):
            jaxsurv.g_formula(rows, **given, outcome=outcome, strategies={"s": rule})
    with pytest.warns(JaxsurvWarning) as caught:
        jaxsurv.g_formula(
            rows, **given, outcome="dose", strategies={"high": {"dose": 30}, "odd": {"dose": 15}}
        )
    assert "outside its observed range in 100% of subjects" in str(caught[0].message)
    assert "Only 0.0% of the observed subjects" in str(caught[1].message)


def counted_and_expanded(rows):
    rows = rows.assign(n=rows["id"] % 3).sample(frac=1, random_state=0)
    copies = [rows[rows["n"] > k].assign(id=lambda x, k=k: 2 * x["id"] + k) for k in range(2)]
    return rows, pd.concat(copies)


def test_counts_equal_the_expanded_table_in_the_bootstrap():
    rows, expanded = counted_and_expanded(cohort(400, loss=0.2))
    given = MODELS | {"strategies": {"all": {"arm": 1}}, "replicates": 20, "simulated": 1}
    counted, each = (
        jaxsurv.g_formula(rows, **given, counts="n"),
        jaxsurv.g_formula(expanded, **given),
    )
    pd.testing.assert_frame_equal(counted.summary(), each.summary())
    pd.testing.assert_frame_equal(course(counted), course(each))


def test_counts_equal_the_expanded_waiting_list():
    rows, expanded = counted_and_expanded(pd.read_csv(REFERENCE / "data" / "waiting_list.csv"))
    given = {"subject": "id", "entry": "start", "time": "stop", "event": "dead", "date": "date"}
    given |= {"treatment": "treated", "covariates": "x0", "spacing": 90, "tau": 100}
    pd.testing.assert_frame_equal(
        jaxsurv.effect_on_treated(rows, **given, counts="n").summary(),
        jaxsurv.effect_on_treated(expanded, **given).summary(),
    )


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        (-1, "is negative"),
        (1.5, "not a whole number"),
        (np.nan, "is missing"),
        (0, "0 in every row"),
        (1e18, "the limit is 50,000,000"),
        (lambda x: x["k"], "more than one value of 'n'"),
    ],
)
def test_bad_counts_are_named(counts, message):
    with pytest.raises(InputError, match=message):
        jaxsurv.g_formula(cohort(20).assign(n=counts), **MODELS, counts="n")
