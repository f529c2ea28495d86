"""Joint tests, subgroups, several exposures and imputation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv
from jaxsurv.data.formulas.formula import formula
from tests.support import COLUMNS, draw, row

PLAIN = COLUMNS | {"tau": 8, "small_sample": False}


def test_the_joint_test_of_independent_groups_is_the_weighted_sum_of_squares():
    found = jaxsurv.rmst(draw(0, 300, groups=3), **PLAIN)
    own = found.summary()[:3]
    precision = own["std_error"] ** -2
    expected = np.sum(
        precision * (own["estimate"] - np.average(own["estimate"], weights=precision)) ** 2
    )
    test = found.diagnostics["equality"].iloc[0]
    assert_allclose(
        test[["chi_square", "df", "p_value"]], [expected, 2, stats.chi2.sf(expected, 2)]
    )
    assert f"chi-square {expected:.2f} on 2 df" in found.inference


def test_subgroups_equal_separate_calls_and_their_interaction_is_a_z_test():
    data = draw(1, 600)
    found = jaxsurv.hazard_ratio(data, **PLAIN, confounders="x * C(z)", by="z")
    parts = pd.concat(
        jaxsurv.hazard_ratio(x, **PLAIN, confounders="x").summary() for _, x in data.groupby("z")
    )
    assert found.summary()["subgroup"].tolist() == [0, 1]
    assert_allclose(found.summary()[["estimate", "conf_low"]], parts[["estimate", "conf_low"]])
    z = np.diff(np.log(parts["estimate"])) / np.hypot(*parts["std_error"] / parts["estimate"])
    assert_allclose(found.diagnostics["interaction"]["chi_square"], z**2)
    assert (
        found._plots["forest"].labels == ["z = 0", "z = 1"]
        and "p = " in found._plots["forest"].note
    )
    assert pickle.loads(pickle.dumps(found)).report().count("<img") == len(found.plots)


def test_clusters_that_span_subgroups_are_allowed_for():
    """The same people in both subgroups, but for one: the effects differ by that row's influence alone."""
    people = draw(2, 300).reset_index(names="id")
    data = pd.concat([people.assign(copy=0), people[1:].assign(copy=1)])
    apart, joined = (
        jaxsurv.rmst(own, **PLAIN, by="copy", cluster=x).diagnostics["interaction"]["chi_square"][0]
        for own, x in ((data.drop(columns="id"), None), (data, "id"))
    )
    assert apart < 0.05 and 0.8 < joined < 1.2
    with pytest.warns(jaxsurv.JaxsurvWarning, match="Clusters span the subgroups"):
        resampled = jaxsurv.rmst(data, **PLAIN, by="copy", cluster="id", replicates=20)
    assert resampled.diagnostics["interaction"]["p_value"].isna().all()


def test_a_subgroup_that_fails_does_not_stop_the_rest():
    data = draw(3, 400).assign(
        site=lambda x: np.where((x.index < 60) & (x["arm"] == 1), "c", x["z"].map({0: "a", 1: "b"}))
    )
    with pytest.warns(jaxsurv.JaxsurvWarning, match="no result where site = c"):
        found = jaxsurv.survival_curves(data, **COLUMNS, at=[2, 5], by="site")
    assert set(found.summary()["subgroup"]) == {"a", "b"} and list(found.diagnostics["absent"]) == [
        "site = c"
    ]
    assert found.diagnostics["interaction"]["time"].tolist() == [2, 5]


def test_constant_terms_leave_a_formula():
    model = formula("confounders", "log(x) * C(z) + `a b`:z + I(z > 0) + {x**2} + I(log(x) * z)")
    assert model.without(["z"]).text.split(" + ") == [
        "log(x)",
        "{x ** 2}",
        "{I(log(x) * z)}",
        "`a b`",
    ]
    assert formula("confounders", "z").without(["z"]) is None


def test_several_exposures_are_their_combinations():
    data = draw(4, 400)
    given = PLAIN | {"confounders": "x"}
    found = jaxsurv.rmst(data, **given | {"exposure": ["arm", "z"]}, reference=(1, 0)).summary()
    coded = jaxsurv.rmst(
        data.assign(arm=2 * data["arm"] + data["z"]), **given, reference=2
    ).summary()
    assert found["group"][:4].tolist() == ["0, 0", "0, 1", "1, 0", "1, 1"]
    assert_allclose(found[["estimate", "std_error"]], coded[["estimate", "std_error"]])
    with pytest.raises(jaxsurv.InputError, match="cannot also be in `confounders`"):
        jaxsurv.rmst(data, **PLAIN | {"exposure": ["arm", "z"]}, confounders="z")


def with_gaps(n):
    """Gaps that depend on the outcome and the exposure, so that complete rows mislead."""
    data, random = draw(5, n, ties=False), np.random.default_rng(0)
    chance = np.where((data["arm"] == 1) & (data["event"] == 1) & (data["time"] < 5), 0.6, 0.1)
    data["z"] = data["z"].map({0: "no", 1: "yes"})
    return data, data.assign(
        **{x: data[x].mask(random.uniform(size=n) < chance / k) for x, k in (("x", 1), ("z", 2))}
    )


def test_imputation_recovers_the_full_datas_answer():
    (full, gappy), given = with_gaps(4000), COLUMNS | {"confounders": "x + z", "tau": 8}
    before = gappy.copy()
    truth = row(jaxsurv.rmst(full, **given), "difference")
    with pytest.warns(jaxsurv.JaxsurvWarning, match="Left out"):
        dropped = row(jaxsurv.rmst(gappy, **given), "difference")
    result = jaxsurv.rmst(gappy, **given, missing="impute", imputations=5)
    found = row(result, "difference")
    assert abs(dropped["estimate"] - truth["estimate"]) > 5 * truth["std_error"]
    assert abs(found["estimate"] - truth["estimate"]) < truth["std_error"] < found["std_error"]
    assert (
        gappy.equals(before)
        and result.diagnostics["imputed"] == gappy[["x", "z"]].isna().sum().to_dict()
    )
    lacking = result.diagnostics["baseline"].query("term == 'x' and statistic == 'missing'")
    assert_allclose(lacking["estimate"], gappy["x"].isna().groupby(gappy["arm"]).sum())
    assert result.report().count("<img") == len(result.plots) == 5


@pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
def test_every_comparison_can_impute_within_subgroups():
    data = with_gaps(500)[1].assign(
        half=lambda x: x.index % 2, x=lambda x: (10 * x["x"]).round().astype("Int64")
    )
    given = COLUMNS | {"confounders": "x + z", "missing": "impute", "imputations": 2, "by": "half"}
    ratio, test = jaxsurv.hazard_ratio(data, **given), jaxsurv.logrank(data, **given)
    # The score test and the Wald test of one model.
    assert_allclose(*(stats.norm.isf(x.summary()["p_value"] / 2) for x in (ratio, test)), 0.1, 0.1)
    for result in (
        ratio,
        test,
        jaxsurv.survival_quantiles(data, **given),
        jaxsurv.cumulative_incidence(data, **given, at=5, at_risk="weighted"),
        jaxsurv.baseline_table(data, **given),
    ):
        assert result.summary()["estimate"].notna().all() and set(result.summary()["subgroup"]) == {
            0,
            1,
        }
        assert result.report().count("<img") == len(result.plots) > 1


def test_a_subjects_rows_get_one_imputed_value():
    data = with_gaps(300)[1].assign(start=0.0).reset_index(names="id")
    halves = pd.concat(
        [data.assign(time=data["time"] / 2, event=0), data.assign(start=data["time"] / 2)]
    )
    given = PLAIN | {"confounders": "x + z", "missing": "impute", "imputations": 2}
    split = jaxsurv.rmst(halves, **given, entry="start", subject="id")
    assert_allclose(split.summary()["estimate"], jaxsurv.rmst(data, **given).summary()["estimate"])


def test_identical_tests_pool_to_themselves_and_misplaced_arguments_are_refused():
    data = draw(6, groups=3)
    test = jaxsurv.logrank(data, **COLUMNS, confounders="x")
    assert_allclose(jaxsurv.pool([test] * 3).summary()["p_value"], test.summary()["p_value"])
    with pytest.raises(jaxsurv.InputError, match="goes with `missing='impute'`"):
        jaxsurv.rmst(data, **PLAIN, imputations=5)
    with pytest.raises(jaxsurv.InputError, match="no imputation model"):
        jaxsurv.dose_response(data, time="time", event="event", exposure="x", missing="impute")
    with pytest.raises(jaxsurv.InputError, match="cannot be in `by`"):
        jaxsurv.rmst(data, **PLAIN, by="arm")
