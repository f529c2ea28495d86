"""The models of strategies hold what the analysis conditions on, or say what they cannot answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxsurv
from jaxsurv import InputError, JaxsurvWarning
from scripts.sweep import tables
from tests.support import row

PANEL = {"subject": "id", "period": "period", "event": "dead", "reference": "never"}
PANEL["strategies"] = {"never": {"drug": 0}, "always": {"drug": 1}}
WEIGHTS = PANEL | {"treatment": "drug", "confounders": "marker"}


def periods(size=8000, **features):
    return tables.periods(np.random.default_rng(0), size, {"stopping": "never"} | features)


def always(result, term="risk_difference", **where):
    return row(result, term, strategy="always", **where)


def test_one_person_who_stops_changes_next_to_nothing():
    data = periods()
    plain = jaxsurv.marginal_structural(data, **WEIGHTS)
    last = data.index[(data["period"] == 3) & (data["drug"].shift() == 1)][0]
    stopped = jaxsurv.marginal_structural(
        data.assign(drug=data["drug"].mask(data.index == last, 0)), **WEIGHTS
    )
    assert_allclose(always(stopped)["estimate"], always(plain)["estimate"], atol=1e-3)
    assert always(stopped)["p_value"] > 0.01
    assert "only starting" in plain.inference
    assert "Starting and stopping" in stopped.inference

    first = jaxsurv.marginal_structural(data, **WEIGHTS, before_start="first")
    assert_frame_equal(first.summary(), plain.summary())
    middle = jaxsurv.marginal_structural(data, **WEIGHTS, event_time="middle")
    expected = always(plain, "rmst")["estimate"] - always(plain, "risk")["estimate"] / 2
    assert_allclose(always(middle, "rmst")["estimate"], expected)
    assert "lived in full" in plain.description
    assert "middle of their period" in middle.description


def test_subgroups_are_weighted_as_if_they_were_analysed_apart():
    data = periods(subgroup="both")
    found = jaxsurv.marginal_structural(data, **WEIGHTS, group="g")
    alone = jaxsurv.marginal_structural(data[data["g"] == 1], **WEIGHTS)
    assert_allclose(always(found, group=1)["estimate"], always(alone)["estimate"], atol=1e-7)
    assert "Terms for 'g'" in found.inference


def test_the_g_formula_gives_each_subgroup_its_own_risk():
    data = periods(subgroup="death")
    models = {"marker": ("normal", "lag(marker)"), "drug": ("absorbing", "marker")}
    found = jaxsurv.g_formula(
        data, **PANEL, covariates=models, outcome="marker + drug", group="g", replicates=0
    )
    seen = data.groupby(["g", "id"])["dead"].max().groupby("g").mean()
    risks = found.summary().query("term == 'risk' and strategy == 'natural'")["estimate"]
    assert_allclose(risks, seen, atol=0.01)


def test_a_strategy_that_no_one_can_follow_is_refused():
    rule = {"strategies": {"never": {"drug": 0}, "while high": {"drug": {"formula": "marker > 0"}}}}
    with pytest.raises(
        InputError, match=r"'while high' asks .* to stop .* no one in the data ever stops"
    ):
        jaxsurv.marginal_structural(periods(), **WEIGHTS | rule)
    with pytest.raises(InputError, match=r"'never' asks about \d+% of its followers to stop"):
        jaxsurv.marginal_structural(periods(prevalent=True), **WEIGHTS)


def test_imbalance_in_one_period_is_warned_of():
    data = periods(prevalent=True).query("period >= 0")
    with pytest.warns(JaxsurvWarning, match="At period = 0, .*not balance"):
        jaxsurv.marginal_structural(data, **WEIGHTS)


def test_a_treatment_that_is_decided_once_is_modelled_once():
    data = periods()
    data["drug"] = data.groupby("id")["drug"].transform("first")
    found = jaxsurv.marginal_structural(data, **WEIGHTS)
    at_start = jaxsurv.marginal_structural(data, **WEIGHTS, tau=1)
    assert_allclose(*(x.diagnostics["coefficients"]["estimate"] for x in (found, at_start)), 1e-6)


def test_a_group_that_a_formula_has_as_a_number_still_gets_its_own_intercepts():
    data = periods().assign(g=lambda x: x["id"] % 3)
    found = jaxsurv.marginal_structural(data, **WEIGHTS | {"confounders": "marker + g"}, group="g")
    assert found.diagnostics["coefficients"]["term"].tolist() == [
        "Intercept",
        "marker",
        "g",
        "g[1]",
    ]
