"""Carrying a comparison to another population."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv import InputError, JaxsurvWarning
from tests.support import COLUMNS, GBSG, draw

DATA = draw(1, 400)
CALL = COLUMNS | {"tau": 6}


def test_entropy_balancing_to_means_is_raking_in_r(gbsg):
    means = {"age": 56, "size": 27, "nodes": 4}
    result = jaxsurv.rmst(
        gbsg,
        **GBSG,
        confounders=list(means),
        tau=1826,
        balancing="entropy",
        target_population=means,
    )
    assert_allclose(result.summary()["estimate"][0], 1313.58852574, 1e-7)
    weight = result.diagnostics["rows"]["weight"]
    for _, own in gbsg.groupby("hormon"):
        assert_allclose(np.average(own[list(means)], 0, weight[own.index]), list(means.values()))


@pytest.mark.parametrize("method", ["ipw_km", "g_computation"])
def test_one_binary_term_mixes_the_two_subgroups(method):
    """So the target's own variance is that of its share times the squared gap between them."""

    def effect(target):
        table = jaxsurv.rmst(
            DATA, **CALL, confounders="z", method=method, target_population=target
        ).summary()
        return table["estimate"][:3].to_numpy(), table["std_error"][:3].to_numpy()

    rows = pd.DataFrame({"z": [1] * 15 + [0] * 5})
    (known, error), (sampled, wider) = effect({"z": 0.75}), effect(rows)
    slope = (effect({"z": 0.7501})[0] - effect({"z": 0.7499})[0]) / 0.0002
    assert_allclose(sampled, known)
    assert_allclose(wider**2, error**2 + slope**2 * rows["z"].var() / 20, 1e-6)
    if method == "g_computation":
        assert_allclose(effect({"z": 0.25})[0], known - slope / 2, 1e-6)
    else:
        weight = np.where(DATA["z"], 0.75, 0.25) / DATA.groupby(["arm", "z"])["z"].transform("size")
        assert_allclose(
            jaxsurv.rmst(DATA.assign(w=weight), **CALL, weights="w").summary()["estimate"][:3],
            known,
        )


def test_the_bootstrap_allows_for_the_target_too():
    rows = pd.DataFrame({"x": np.linspace(-1.6, 1.6, 10)})
    data, call = (
        DATA.assign(time=DATA["time"] * np.exp(-DATA["x"])),
        CALL | {"confounders": "x", "censoring_covariates": "x"},
    )
    known, sampled, drawn = (
        jaxsurv.rmst(data, **call, **more).summary()["std_error"][0]
        for more in (
            {"target_population": {"x": 0}},
            {"target_population": rows},
            {"target_population": rows, "replicates": 500},
        )
    )
    assert sampled > 1.3 * known
    assert_allclose(drawn, sampled, 0.1)


def test_one_group_is_weighted_to_the_means():
    call = {"time": "time", "event": "event", "tau": 6}
    found = jaxsurv.rmst(DATA, **call, confounders="z", target_population={"z": 0.8})
    weight = np.where(DATA["z"], 0.8, 0.2) / DATA.groupby("z")["z"].transform("size")
    expected = jaxsurv.rmst(DATA.assign(w=weight), **call, weights="w")
    assert_allclose(found.summary()["estimate"], expected.summary()["estimate"])


@pytest.mark.parametrize(
    ("target", "more", "message"),
    [
        ({"x": 40}, {}, "mean of 40 for 'x'"),
        ({"z": 1}, {}, "strictly inside"),
        ({"age": 50}, {}, "which are 'x', 'z'"),
        ({"x": "old"}, {}, "finite numbers"),
        (DATA[["x"]], {}, "no column 'z'"),
        (DATA[:1], {}, "as a mapping"),
        ({"x": 0}, {"estimand": "att"}, "cannot go with `estimand='att'`"),
        ({"x": 0}, {"confounders": None}, "needs `confounders`"),
        ({"x": 1, "I(x ** 2)": 0.5}, {"confounders": "x + I(x**2)"}, "all the means"),
    ],
)
def test_bad_targets(target, more, message):
    with pytest.raises(InputError, match=message):
        jaxsurv.rmst(DATA, **CALL | {"confounders": "x + z"} | more, target_population=target)


@pytest.mark.parametrize(
    ("target", "message"),
    [({"x": 1.8}, "overlap little"), (DATA.assign(x=3 * DATA["x"]), "outside the data's range")],
)
def test_poor_overlap_warns(target, message):
    with pytest.raises(JaxsurvWarning, match=message):
        jaxsurv.rmst(DATA, **CALL, confounders="x + z", target_population=target)


def test_a_targets_counts_are_its_subjects():
    target, call = (
        pd.DataFrame({"z": [0, 1], "n": [5, 15]}),
        CALL | {"confounders": "z", "counts": "n"},
    )
    found, expected = (
        jaxsurv.rmst(DATA.assign(n=1), **call, target_population=x).summary()[
            ["estimate", "std_error"]
        ]
        for x in (target, pd.DataFrame({"z": target["z"].repeat(target["n"])}))
    )
    assert_allclose(found, expected)


def test_a_target_without_the_column_of_weights_is_warned_of():
    target = pd.DataFrame({"z": [0, 1] * 10, "W": [1, 3] * 10})
    with pytest.warns(jaxsurv.JaxsurvWarning, match="no column 'w', so its rows are not weighted"):
        jaxsurv.rmst(
            DATA.assign(w=1), **CALL | {"confounders": "z"}, weights="w", target_population=target
        )


def test_derived_estimates_keep_the_targets_sampling_error_apart_from_the_datas():
    call, others = CALL | {"confounders": "x + z"}, draw(2, 400)
    plain = jaxsurv.rmst(DATA, **call)
    first, again, second = (
        jaxsurv.rmst(DATA, **call, target_population=x)
        for x in (
            others[:200],
            others[:200][::-1].assign(note=1),
            others[200:].reset_index(drop=True),
        )
    )

    def variance(one, other):
        found = jaxsurv.derive(lambda x, y: {"gap": x[0] - y[0], "sum": x[0] + y[0]}, one, other)
        return found.summary()["std_error"].to_numpy() ** 2

    own = [x.influence().iloc[:, 0] for x in (first, second, plain)]
    outside = [
        x.summary()["std_error"][0] ** 2 - y @ y for x, y in zip((first, second), own, strict=False)
    ]
    assert_allclose(variance(first, plain)[0], np.sum((own[0] - own[2]) ** 2) + outside[0], 1e-6)
    assert_allclose(variance(first, second)[0], np.sum((own[0] - own[1]) ** 2) + sum(outside), 1e-6)
    assert_allclose(
        variance(first, again), [0, 4 * first.summary()["std_error"][0] ** 2], atol=1e-9
    )


def gap_and_sum(one, other, **given):
    found = jaxsurv.derive(
        lambda x, y: {"gap": x[0] - y[0], "sum": x[0] + y[0]}, one, other, **given
    )
    return found.summary()["std_error"].to_numpy()


def test_two_frequency_tables_with_the_same_cells_are_two_samples():
    def carried(counts, labels):
        target = pd.DataFrame({"z": [0, 1], "n": counts}, labels)
        return jaxsurv.rmst(
            DATA.assign(n=1), **CALL, confounders="z", counts="n", target_population=target
        )

    first = carried([120, 80], [0, 1])
    assert_allclose(*(gap_and_sum(first, carried([100, 100], x)) for x in ([0, 1], [2, 3])))


def test_independent_trials_still_share_the_error_of_their_target():
    call, other = CALL | {"confounders": "x + z", "target_population": draw(2, 60)}, draw(3, 400)
    first, second, apart = (
        jaxsurv.rmst(x, **call) for x in (DATA, other, other.set_axis(other.index + 400))
    )
    assert_allclose(gap_and_sum(first, second, independent=True), gap_and_sum(first, apart), 1e-6)


def test_the_copies_in_a_targets_cluster_count_as_one_subject():
    target = draw(2, 60).assign(site=np.arange(60))
    call = CALL | {"confounders": "x + z", "cluster": "site"}
    data, copies = DATA.assign(site=DATA.index // 4), pd.concat([target] * 5)
    found, expected = (
        jaxsurv.rmst(data, **call, target_population=x).summary()
        for x in (copies, target.drop(columns="site"))
    )
    assert_allclose(found["std_error"], expected["std_error"], 1e-8)
    with pytest.warns(JaxsurvWarning, match="only 6 clusters"):
        jaxsurv.rmst(data, **call, target_population=target.assign(site=target["site"] // 10))


def test_a_shared_target_keeps_its_correlation_under_the_bootstrap():
    call = CALL | {"confounders": "x + z", "target_population": draw(2, 60)}
    call |= {"variance": "bootstrap", "replicates": 200}
    other = draw(3, 400)
    first, second, apart = (
        jaxsurv.rmst(x, **call) for x in (DATA, other, other.set_axis(other.index + 400))
    )
    assert_allclose(gap_and_sum(first, second, independent=True), gap_and_sum(first, apart), 1e-6)


def test_targets_with_no_confounder_in_common_are_not_paired_by_their_labels():
    first, second = (
        jaxsurv.rmst(DATA, **CALL, confounders=x, target_population=draw(seed, 200))
        for seed, x in enumerate("xz", 2)
    )
    with pytest.raises(InputError, match="no confounder in common"):
        gap_and_sum(first, second)
