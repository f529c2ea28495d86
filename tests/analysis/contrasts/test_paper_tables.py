"""The table of outcomes, the table of sensitivity analyses, E-values, and wider sensitivity bounds."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv import InputError, JaxsurvWarning
from tests.support import COLUMNS, draw, plain_rmst, row

NUMBERS = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
GROUPS = {"exposure": "arm", "confounders": "x + z"}
CALL = COLUMNS | GROUPS | {"tau": 6}


def outcomes(groups=2):
    data, other = draw(1, 400, groups), draw(2, 400, groups)
    return data.assign(later=other["time"], cause=other["event"] * (1 + data.index % 2))


def same(found, expected):
    assert_allclose(found[NUMBERS].astype(float), expected[NUMBERS].astype(float), 1e-6)


@pytest.mark.filterwarnings("ignore:.*count as censored")
@pytest.mark.parametrize("more", [{}, {"censoring_covariates": "x"}], ids=str)
def test_each_row_is_that_of_its_own_analysis(more):
    data, named = outcomes(3), {"first": ("time", "event"), "second": ("later", "cause")}
    table = jaxsurv.outcome_table(data, **GROUPS, outcomes=named, tau=6, cause=1, **more)
    first, second = (
        {"time": x, "event": y, "cause": 1, **GROUPS, **more} for x, y in named.values()
    )
    for term, outcome, result, own in (
        ("rmst_difference", "first", jaxsurv.rmst(data, **first, tau=6), "difference"),
        ("hazard_ratio", "first", jaxsurv.hazard_ratio(data, **first, tau=6), "hazard_ratio"),
        ("rmtl_difference", "second", jaxsurv.rmtl(data, **second, tau=6), "difference"),
        (
            "risk",
            "second",
            risks := jaxsurv.cumulative_incidence(data, **second, at=6),
            "incidence",
        ),
        ("risk_difference", "second", risks, "difference"),
    ):
        same(row(table, term, outcome=outcome, group=2), row(result, own, group=2))
    if not more:
        ratio = jaxsurv.hazard_ratio(data, **second, tau=6)
        same(
            row(table, "hazard_ratio", outcome="second", group=1),
            row(ratio, "hazard_ratio", group=1),
        )
    own = data[data["arm"] == 1]
    events, time = (
        np.sum((own["cause"] == 1) & (own["later"] <= 6)),
        own["later"].clip(upper=6).sum(),
    )
    crude = [
        row(table, x, outcome="second", group=1)["estimate"]
        for x in ("patients", "events", "person_time", "rate")
    ]
    assert_allclose(crude, [len(own), events, time, events / time])
    gap, needed = (
        row(table, x, outcome="first", group=1)
        for x in ("risk_difference", "number_needed_to_treat")
    )
    limits = ["estimate", "conf_low", "conf_high"]
    assert_allclose(needed[limits].astype(float), -1 / gap[limits].astype(float))


def test_an_outcome_without_events_in_a_group_spoils_no_other():
    data = outcomes().assign(rare=lambda x: x["event"] * (x["arm"] == 0))
    with pytest.warns(JaxsurvWarning, match="no event of 'rare'"):
        table = jaxsurv.outcome_table(data, **CALL | {"event": ["event", "rare"]})
    assert np.isnan(row(table, "hazard_ratio", outcome="rare")["estimate"])
    assert row(table, "risk_difference", outcome="rare")["std_error"] > 0
    same(
        row(table, "hazard_ratio", outcome="event"),
        row(jaxsurv.hazard_ratio(data, **CALL), "hazard_ratio"),
    )


def test_a_negative_control_with_an_effect_is_warned_of():
    data = outcomes().assign(control=lambda x: x["event"] * ((x["arm"] == 0) | (x.index % 4 == 0)))
    call = CALL | {"event": ["event", "control"]}
    with pytest.warns(JaxsurvWarning, match="negative control 'control'"):
        jaxsurv.outcome_table(data, **call, negative_controls="control")
    for arguments in (
        {"negative_controls": "other"},
        {"time": ["time"] * 3},
        {"outcomes": {"a": ("time", "event")}},
    ):
        with pytest.raises(InputError, match=r"negative_controls|distinct columns"):
            jaxsurv.outcome_table(data, **call | arguments)


def e_of(ratio):
    ratio = max(ratio, 1 / ratio)
    return ratio + np.sqrt(ratio * (ratio - 1))


def test_e_values_by_hand():
    data = draw(3, 900)
    risks = jaxsurv.cumulative_incidence(data, **COLUMNS | GROUPS, at=6)
    ratio, found = row(risks, "ratio"), row(jaxsurv.e_value(risks), "e_value")
    assert ratio["conf_high"] < 1
    assert_allclose(
        [found["estimate"], found["conf_low"]], [e_of(ratio["estimate"]), e_of(ratio["conf_high"])]
    )
    same(
        row(jaxsurv.e_value(jaxsurv.survival_curves(data, **COLUMNS | GROUPS, at=6)), "e_value"),
        found,
    )
    lost = row(jaxsurv.e_value(jaxsurv.rmst(data, **CALL)), "e_value", measure="time_lost_ratio")
    same(lost, row(jaxsurv.e_value(jaxsurv.rmtl(data, **CALL)), "e_value"))

    hazards = jaxsurv.hazard_ratio(data, **COLUMNS | GROUPS)
    ratio = hazards.summary()["estimate"][0]
    converted = (1 - 0.5 ** np.sqrt(ratio)) / (1 - 0.5 ** np.sqrt(1 / ratio))
    for rare, expected in ((None, converted), (True, ratio)):
        assert row(jaxsurv.e_value(hazards, rare=rare), "e_value")["estimate"] == pytest.approx(
            e_of(expected)
        )
    null = jaxsurv.cox(
        data.assign(noise=data.index % 2), time="time", event="event", covariates="noise"
    )
    assert row(jaxsurv.e_value(null), "e_value")["conf_low"] == 1
    with pytest.raises(InputError, match="needs a ratio"):
        jaxsurv.e_value(jaxsurv.logrank(data, **COLUMNS))


def test_each_sensitivity_analysis_is_its_own_call():
    data = draw(3, 900)
    own = {"Positive x": {"where": "x > 0"}}
    result = jaxsurv.robustness(data, **CALL, early=1, alternatives=own)
    for name, change in {
        "Main analysis": {},
        "Overlap weights (ATO)": {"estimand": "overlap"},
        "Matching, caliper 0.2": {"balancing": "matching", "caliper": 0.2},
        "Landmark at 1": {"landmark": 1, "tau": 5},
        **own,
    }.items():
        same(
            row(result, "difference", analysis=name),
            row(jaxsurv.rmst(data, **CALL | change), "difference"),
        )
    facts = result.diagnostics["analyses"].set_index("analysis")
    assert facts["patients"]["Positive x"] == np.sum(data["x"] > 0)
    bounds = jaxsurv.rmst_sensitivity(
        data, **CALL, lambdas=facts["tipping_lambda"].iloc[0], variance="influence"
    )
    assert row(bounds, "lower")["estimate"] == pytest.approx(0, abs=1e-4)
    assert not result.diagnostics["absent"]
    with pytest.raises(InputError, match="In the alternative 'Typo'"):
        jaxsurv.robustness(data, **CALL, usual=False, alternatives={"Typo": {"trimm": 0.1}})


@pytest.mark.filterwarnings("ignore::jaxsurv.errors.JaxsurvWarning")
@pytest.mark.parametrize(
    ("estimand", "groups"), [("overlap", 2), ("ate", 3), ("att", 3), ("overlap", 3)]
)
def test_bounds_reach_the_best_corner_for_overlap_weights_and_several_groups(estimand, groups):
    random = np.random.default_rng(0)
    arm, scores = np.arange(7 * groups) % groups, random.dirichlet([4] * groups, 7 * groups)
    time = np.append(random.uniform(0, 5, 6 * groups), [9] * groups)
    data = pd.DataFrame(
        {"time": time, "event": 1 * (time < 9) * (time.round(1) * 10 % 3 > 0), "arm": arm}
    )
    data[[f"p{x}" for x in range(groups)]] = scores
    call = COLUMNS | {
        "tau": 6,
        "propensity": {x: f"p{x}" for x in range(groups)},
        "estimand": estimand,
    }
    call |= {"treated": 1} if estimand == "att" else {}
    result = jaxsurv.rmst_sensitivity(data, **call, lambdas=[1, 2], replicates=0)

    def areas(code):
        own, inside = data[arm == code], scores[arm == code]
        for corner in itertools.product([0.5, 2], repeat=7):
            moved = inside * np.where(np.arange(groups) == code, 1, np.array(corner)[:, None])
            moved /= moved.sum(axis=1, keepdims=True)
            tilt = {"ate": 1, "att": moved[:, 1], "overlap": 1 / (1 / moved).sum(axis=1)}[estimand]
            yield plain_rmst(own["time"], own["event"], tilt / moved[:, code], 6)

    last, first = list(areas(groups - 1)), list(areas(0))
    where = {"lambda": 2} | ({"group": 2} if groups > 2 else {})
    assert row(result, "lower", **where)["estimate"] == pytest.approx(
        min(last) - max(first), abs=2e-3
    )
    assert row(result, "upper", **where)["estimate"] == pytest.approx(
        max(last) - min(first), abs=2e-3
    )


@pytest.mark.filterwarnings("ignore:Some group has no event")
def test_an_outcome_without_any_event_has_a_risk_of_0_and_a_competing_one_may_come_first():
    data = draw(1, 5000).assign(none=0)
    call = GROUPS | {"time": "time", "tau": 6}
    table = jaxsurv.outcome_table(data, **call, event=["none", "event"]).summary()
    alone = jaxsurv.outcome_table(data, **call, event="event").summary()
    same(table[table["outcome"] == "event"], alone)
    assert table.query("outcome == 'none' and term == 'risk'")["estimate"].tolist() == [0, 0]
    call = GROUPS | {"time": "later", "event": "cause", "cause": 1}
    risks = jaxsurv.outcome_table(outcomes(), **call, tau=6).summary().query("term == 'risk'")
    same(risks, jaxsurv.cumulative_incidence(outcomes(), **call, at=6).summary()[:2])


def test_each_hazard_ratio_is_rare_or_not_by_its_own_events():
    def values(result, **given):
        table = jaxsurv.e_value(result, **given).summary()
        return table[table["measure"] == "hazard_ratio"]["estimate"].tolist()

    data = draw(1, 1000).assign(
        rare=lambda x: x["event"] * (x.index % 12 == 0), half=lambda x: x.index % 5 < 2
    )
    both = jaxsurv.outcome_table(data, **GROUPS, time="time", event=["event", "rare"], tau=6)
    assert values(both) == [values(both, rare=False)[0], values(both, rare=True)[1]]
    for result in (
        jaxsurv.hazard_ratio(data, **COLUMNS, tau=data["time"].quantile(0.1)),
        jaxsurv.hazard_ratio(data, **COLUMNS | {"event": "rare"}, by="half"),
        jaxsurv.hazard_ratio(data, **COLUMNS | {"event": "rare"}, subgroups="half"),
    ):
        assert values(result) == values(result, rare=True) != values(result, rare=False)


def test_an_outcome_is_rare_by_its_weighted_share():
    random = np.random.default_rng(0)
    arm = random.integers(0, 2, 20_000)
    death = random.exponential(500 / 2**arm)
    cohort = pd.DataFrame({"arm": arm, "time": death.clip(max=5), "event": death < 5})
    data = cohort[cohort["event"] | (random.random(len(arm)) < 0.03)]
    data = data.assign(w=np.where(data["event"], 1, 1 / 0.03))
    result = jaxsurv.hazard_ratio(data, **COLUMNS, weights="w")
    ratio = row(result, "hazard_ratio")["estimate"]
    assert_allclose(
        jaxsurv.e_value(result).summary()["estimate"], ratio + np.sqrt(ratio * (ratio - 1))
    )


def test_one_sided_p_values_of_several_measures_are_not_said_to_be_of_the_hazard():
    data = draw(3, 900)
    assert (
        "each measure is less" in jaxsurv.outcome_table(data, **CALL, alternative="less").inference
    )
    assert "hazard is less" in jaxsurv.hazard_ratio(data, **CALL, alternative="less").inference
