"""Matching and trimming on the propensity score."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv import FitError, InputError, JaxsurvWarning
from tests.support import COLUMNS, GBSG, draw, plain_propensity, plain_rmst, reference, row

R = reference("papers")
CALL = GBSG | {"confounders": "age + meno + size + nodes + pgr", "tau": 1826}
MATCHING = {"balancing": "matching"}
DRAWN = COLUMNS | {"confounders": "x + z", "tau": 6}


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("pairs", {"replacement": False}),
        ("caliper", {"replacement": False, "caliper": 0.01}),
        ("replacement", {"estimand": "att"}),
    ],
)
def test_matches_are_those_of_a_full_search_in_r(gbsg, name, arguments):
    result = jaxsurv.rmst(gbsg, **CALL, **MATCHING, **arguments)
    assert_allclose(result.summary()["estimate"][:2], R[name]["rmst"], 1e-8)
    assert result.diagnostics["groups"]["matched"].tolist() == R[name]["matched"]
    assert result.diagnostics["flow"]["remaining"].iloc[-1] == sum(R[name]["matched"])


def test_both_groups_are_matched_for_the_average_effect():
    data = draw(1, 200)
    scores = np.log(plain_propensity(data[["x", "z"]], data["arm"], np.ones(200)))
    logit, arm = scores[:, 1] - scores[:, 0], data["arm"].to_numpy()
    gaps = np.where(arm[:, None] == arm, np.inf, np.abs(logit[:, None] - logit))
    weight = 1 + np.bincount(gaps.argmin(axis=1), minlength=200)
    expected = [plain_rmst(data["time"], data["event"], weight * (arm == x), 6) for x in (0, 1)]
    assert_allclose(jaxsurv.rmst(data, **DRAWN, **MATCHING).summary()["estimate"][:2], expected)


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_exact_matching_is_weighting_with_the_same_standard_error(estimand):
    data = draw(2, 400).assign(level=lambda x: x["z"] + (x["x"] > 0.5))
    call = DRAWN | {"confounders": "C(level)", "estimand": estimand}
    matched, weighted = (jaxsurv.rmst(data, **call, **x).summary() for x in (MATCHING, {}))
    assert_allclose(matched[["estimate", "std_error"]], weighted[["estimate", "std_error"]], 1e-6)


@pytest.mark.parametrize("replacement", [True, False])
def test_ties_do_not_make_the_order_of_rows_matter_and_counts_are_rows(replacement):
    data = draw(3, 300).assign(x=lambda x: x["x"].round(), n=lambda x: 1 + x.index % 2)
    call = DRAWN | MATCHING | {"replacement": replacement, "caliper": 0.1}
    expanded = data.loc[data.index.repeat(data["n"])].sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(
        jaxsurv.rmst(data, **call, counts="n").summary(), jaxsurv.rmst(expanded, **call).summary()
    )


def test_the_bootstrap_and_the_pure_function_agree_with_the_influence_variance(gbsg):
    result = jaxsurv.rmst(gbsg, **CALL, **MATCHING)
    prepared = jaxsurv.prepare(jaxsurv.rmst, gbsg, **CALL, **MATCHING)
    slopes = jax.jit(jax.jacrev(prepared))(np.ones(len(gbsg)))
    assert_allclose(np.linalg.norm(slopes, axis=1), result.summary()["std_error"], 1e-6)
    assert "the matches" in prepared.fixed
    resampled = jaxsurv.rmst(gbsg, **CALL, **MATCHING, replicates=400)
    assert_allclose(resampled.summary()["std_error"], result.summary()["std_error"], 0.12)


def test_matching_that_leaves_confounding_warns():
    data = draw(4, 900)
    with pytest.warns(JaxsurvWarning) as caught:
        jaxsurv.rmst(data, **DRAWN, **MATCHING, replacement=False, treated=0)
    assert any("still differ" in str(x.message) for x in caught)


def test_the_horizon_must_be_within_the_follow_up_of_the_matched():
    data = pd.DataFrame(
        {"time": [1, 2, 9, 1, 9], "event": [1, 0, 0, 1, 0], "arm": [0, 0, 0, 1, 1]}
    ).assign(score=[0.4, 0.5, 0.1, 0.41, 0.51])
    with pytest.raises(InputError, match="beyond the follow-up of the group arm = 0"):
        jaxsurv.rmst(data, **COLUMNS, tau=5, propensity="score", estimand="att", **MATCHING)


def test_trimming_is_the_analysis_of_the_rows_kept():
    data = draw(5, 300)
    score = plain_propensity(data[["x", "z"]], data["arm"], np.ones(300))[:, 1]
    for level, kept in ((0, score), (1, 1 - score)):
        inside = (kept >= 0.3) & (kept <= 0.8)
        found = jaxsurv.rmst(data, **DRAWN, trim=(0.3, 0.8), reference=level)
        expected = jaxsurv.rmst(data[inside], **DRAWN, reference=level)
        pd.testing.assert_frame_equal(found.summary(), expected.summary())
        assert found.diagnostics["flow"]["removed"].tolist() == [0, np.sum(~inside)]


def test_trimming_removes_a_level_without_treated_and_keeps_the_ends_of_its_range():
    data = draw(6, 300).assign(rare=lambda x: 1 * ((x.index < 30) & (x["arm"] == 0)))
    found = jaxsurv.rmst(data, **DRAWN | {"confounders": "x + z + rare"}, trim=0.01)
    expected = jaxsurv.rmst(data[data["rare"] == 0], **DRAWN)
    assert row(found, "difference")["estimate"] == pytest.approx(
        row(expected, "difference")["estimate"]
    )
    data["score"] = np.where(data["arm"] == 1, 0.7, 0.3)
    known = jaxsurv.rmst(data, **COLUMNS, tau=6, propensity="score", trim=(0.3, 0.7))
    assert known.diagnostics["sample"]["rows"] == 300


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"caliper": 0.2}, "`caliper` goes with"),
        ({"replacement": False}, "`replacement` goes with"),
        (MATCHING | {"caliper": -1}, "positive number"),
        (MATCHING | {"caliper": 1e-12}, "No one has a match"),
        (MATCHING | {"estimand": "overlap"}, "cannot give"),
        (MATCHING | {"estimand": "ate", "replacement": False}, "cannot give"),
        (MATCHING | {"truncate": 0.01}, "cannot use `truncate`"),
        (MATCHING | {"exposure": "three"}, "for two groups"),
        (MATCHING | {"confounders": None}, "needs `confounders`"),
        ({"trim": (0.9, 0.1)}, "`trim` must be"),
        ({"trim": (0.99, 1)}, "leaves no one"),
        ({"trim": 0.1, "confounders": None}, "needs the propensity scores"),
    ],
)
def test_bad_arguments(arguments, message):
    data = draw(7).assign(three=lambda x: x.index % 3)
    with pytest.raises((InputError, FitError), match=message):
        jaxsurv.rmst(data, **DRAWN | arguments)


def test_pairs_that_spill_into_a_neighbouring_cell_are_warned_of():
    """Controls run out where x = 1 and v = 1, and those with v = 0 have nearly the same score."""
    sizes = {(0, 0): (40, 160), (0, 1): (40, 160), (1, 0): (20, 22), (1, 1): (100, 98)}
    sizes |= {(2, 0): (100, 200), (2, 1): (100, 50)}
    rows = [(*x, arm) for x, own in sizes.items() for arm in (1, 0) for _ in range(own[1 - arm])]
    data = pd.DataFrame(rows, columns=["x", "v", "arm"]).assign(
        time=lambda x: 1 + x.index % 9, event=1
    )
    data["score"] = 0.2 + 0.2 * data["x"] + 0.001 * data["v"]
    with pytest.warns(JaxsurvWarning, match="pairs differ in 'v'"):
        jaxsurv.rmst(
            data,
            **COLUMNS,
            **MATCHING,
            confounders="C(x) + v",
            propensity="score",
            replacement=False,
            caliper=0.2,
            tau=6,
        )


def test_float32_finds_the_same_matches():
    data = draw(3, 200_000).assign(u=np.linspace(0, 1, 200_000))
    call = DRAWN | MATCHING | {"confounders": "x + z + u"}
    double, single = (
        jaxsurv.rmst(data, **call, precision=x).summary() for x in ("float64", "float32")
    )
    assert_allclose(single["estimate"], double["estimate"], atol=1e-3 * double["std_error"].min())


def test_matching_is_refused_where_the_matches_would_not_represent_the_population():
    data = draw(1, 400, entry=True).assign(
        w=lambda x: 1.0 + x["event"], by_arm=lambda x: 1.0 + x["arm"]
    )
    with pytest.raises(InputError, match="biased under unequal `weights`"):
        jaxsurv.rmst(data, **DRAWN, **MATCHING, weights="w")
    for given in ({}, {"entry_weights": False}, {"propensity": "p"}):
        with pytest.raises(InputError, match="biased under delayed entry"):
            jaxsurv.rmst(data.assign(p=0.5), **DRAWN, **MATCHING, entry="entry", **given)
    call = DRAWN | MATCHING | {"confounders": "z", "estimand": "att"}
    found, expected = (jaxsurv.rmst(data, **call, weights=x).summary() for x in ("by_arm", None))
    assert_allclose(found["estimate"], expected["estimate"])


def test_a_matched_result_has_no_fragility():
    with pytest.raises(InputError, match="others would be matched"):
        jaxsurv.rmst(draw(1, 400), **DRAWN, **MATCHING).fragility("difference")
