"""The small-sample correction by cluster, and p-values that agree with their limits."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv
from jaxsurv.analysis.pipeline import clusters
from jaxsurv.analysis.pipeline.summary import wald_test
from jaxsurv.inference.few_clusters import Correction
from jaxsurv.simulation import Method

RNG = np.random.default_rng(3)
SITE = np.repeat(np.arange(10), [6, 9, 12, 15, 18, 20, 22, 26, 32, 40])
DATA = pd.DataFrame({"site": SITE, "a": SITE % 2, "x": RNG.normal(size=200)})
DATA["time"] = RNG.exponential(5 * np.exp(RNG.normal(0, 0.5, 10)[SITE] - 0.5 * DATA["x"]))
DATA["event"] = 1 * (RNG.random(200) < 0.8)
COX = {"time": "time", "event": "event", "covariates": "a + x"}
LIMITS = ["conf_low", "conf_high"]


def mean(data, weight):
    return weight @ data["x"] / weight.sum()


def margin_by_hand(changes):
    squares, count = np.square(changes), len(changes)
    df = np.clip(3 * squares.sum(0) ** 2 / (squares**2).sum(0) - 2, 2, count - 1)
    return stats.t.ppf(0.975, df) * np.sqrt(squares.sum(0) * (count - 1) / count), df


def test_cox_limits_and_predictions_come_from_leaving_out_each_cluster():
    new = pd.DataFrame({"a": [1, 0], "x": [0.5, -1]})

    def estimates(result):
        hazard = result.predict(new, at=[2, 4], kind="cumulative_hazard")
        return pd.concat([result.summary(), hazard])

    result = jaxsurv.cox(DATA, **COX, cluster="site")
    found = estimates(result)
    # A tiny weight keeps the shapes, and so the compiled code.
    rest = [DATA.assign(w=np.where(site == SITE, 1e-12, 1)) for site in range(10)]
    without = np.array([estimates(jaxsurv.cox(x, **COX, weights="w"))["estimate"] for x in rest])
    table = result.summary()
    margin, df = margin_by_hand(table["estimate"].to_numpy() - without[:, :2])
    assert_allclose(table["conf_high"] - table["estimate"], margin, rtol=1e-6)
    assert_allclose(result.scales()["df"], df, rtol=1e-6)
    statistic = table["estimate"].abs() / margin * stats.t.ppf(0.975, df)
    assert_allclose(table["p_value"], 2 * stats.t.sf(statistic, df), rtol=1e-5)
    # A prediction is linearised in the coefficients and the baseline, so it agrees less closely.
    hazard = found[2:]
    margin = margin_by_hand(np.log(hazard["estimate"].to_numpy() / without[:, 2:]))[0]
    assert_allclose(np.log(hazard["conf_high"] / hazard["estimate"]), margin, rtol=0.1)

    with pytest.warns(jaxsurv.JaxsurvWarning, match="without the small-sample correction"):
        plain = jaxsurv.cox(DATA, **COX, cluster="site", small_sample=False).summary()
    assert_allclose(plain["std_error"], table["std_error"])
    assert_allclose(plain["conf_high"] - plain["estimate"], 1.959964 * plain["std_error"], 1e-6)


@pytest.mark.parametrize("variance", ["influence", "jackknife"])
def test_equal_clusters_of_one_spread_get_the_t_test_of_their_means(variance):
    means = 0.3 + np.tile([-1.0, 1.0], 4)
    data = {"x": means.repeat(25)}
    result = jaxsurv.infer(data, mean, cluster=np.arange(8).repeat(25), variance=variance)
    expected = stats.ttest_1samp(means, 0)
    assert_allclose(result.summary()[LIMITS].iloc[0], expected.confidence_interval())
    assert_allclose(result.summary()["p_value"], expected.pvalue)


def test_the_joint_test_is_hotellings():
    means = np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1]] * 2) + np.array([0.5, 0.2])
    value, terms = means.mean(0), (means - means.mean(0)).T / np.sqrt(8 * 7)
    t_squared = 8 * value @ np.linalg.solve(np.cov(means.T), value)
    found = wald_test(value, np.eye(2), Correction(7, terms))[1]
    assert_allclose(found, stats.f.sf(t_squared * 6 / (2 * 7), 2, 6))


def needs_the_first_cluster(data, weight):
    return mean(data, weight) * weight[0] / weight[0]


def test_a_failed_refit_falls_back_with_a_warning():
    data = {"x": DATA["x"].to_numpy()}
    with pytest.warns(jaxsurv.JaxsurvWarning, match="fails without one of 10 clusters"):
        found = jaxsurv.infer(data, needs_the_first_cluster, cluster=SITE).summary()
    assert_allclose(found[LIMITS], jaxsurv.infer(data, mean, cluster=SITE).summary()[LIMITS])


def test_among_many_small_clusters_only_a_large_one_is_refitted(monkeypatch):
    asked, original = [], clusters.leave_out

    def recording(*arguments, **options):
        asked.append(arguments[-1].tolist())
        return original(*arguments, **options)

    monkeypatch.setattr(clusters, "leave_out", recording)
    data, pairs = {"x": np.random.default_rng(0).normal(size=6000)}, np.arange(6000) // 2
    assert jaxsurv.infer(data, mean, cluster=pairs).scales()["df"][0] > 1000
    jaxsurv.infer(data, mean, cluster=np.maximum(pairs, 300))
    assert asked == [[0]]


def test_a_study_makes_the_same_correction():
    data = {"x": DATA["x"].to_numpy(), "cluster": SITE}
    expected = jaxsurv.infer(data, mean, cluster=SITE)
    with jax.enable_x64(True):
        run = jax.jit(lambda data: Method(mean, clusters=12)(None, data, {})["estimate"])
        found, stray = jax.device_get([run(data), run({**data, "cluster": SITE + 5})])
    row = expected.summary().iloc[0]
    assert_allclose([found.std_error, found.df], [row["std_error"], expected.scales()["df"][0]])
    assert_allclose(found.estimate + stats.t.ppf(0.975, found.df) * found.spread, row["conf_high"])
    assert np.isnan(stray.estimate)


def test_a_bootstrap_of_clusters_has_expanded_percentiles():
    result = jaxsurv.infer(
        {"x": DATA["x"].to_numpy()}, mean, cluster=np.arange(200) % 16, replicates=400
    )
    tail = stats.norm.cdf(np.sqrt(16 / 15) * stats.t.ppf([0.025, 0.975], 15))
    expected = np.quantile(result.diagnostics["replicates"][0], tail)
    assert_allclose(result.summary()[LIMITS].iloc[0], expected)
    assert result.scales()["df"][0] == 15


def shifted_means(data, weight):
    return mean(data, weight) - np.linspace(0, 3, 150)


@pytest.mark.parametrize("cluster", [None, np.arange(40) // 2])
@pytest.mark.parametrize("interval", ["percentile", "bca", "normal"])
def test_a_bootstrap_p_value_is_the_level_at_which_the_interval_reaches_the_null(interval, cluster):
    data = {"x": np.random.default_rng(1).lognormal(0, 0.9, 40)}
    given = {"interval": interval, "replicates": 199, "cluster": cluster}
    for level in (0.5, 0.95, 0.999):
        table = jaxsurv.infer(data, shifted_means, **given, level=level).summary()
        excluded = (table["conf_low"] > 0) | (table["conf_high"] < 0)
        assert ((table["p_value"] < 1 - level) == excluded).all()
    inside = table[table["p_value"].between(0.1, 0.9)]
    for row in inside.index[[0, -1]]:
        again = jaxsurv.infer(data, shifted_means, **given, level=1 - table["p_value"][row])
        assert again.summary().loc[row, LIMITS].abs().min() < 1e-9


def test_each_of_some_dozens_of_clusters_is_refitted(gbsg):
    data = gbsg.assign(site=np.arange(len(gbsg)) ** 2 // 23_500)
    given = {"time": "rfstime", "event": "status", "exposure": "hormon", "tau": 1500}
    given["confounders"] = "age + nodes"

    def difference(rows, **more):
        return jaxsurv.rmst(rows, **given, **more).summary().iloc[2]

    found, sites = difference(data, cluster="site"), data["site"].unique()
    left_out = [difference(data[data["site"] != site])["estimate"] for site in sites]
    squares = (found["estimate"] - np.array(left_out)) ** 2 * (1 - 1 / len(sites))
    df = min(3 * squares.sum() ** 2 / np.sum(squares**2) - 2, len(sites) - 1)
    assert len(sites) == 20
    margin = stats.t.ppf(0.975, df) * np.sqrt(squares.sum())
    assert found["conf_high"] - found["estimate"] == pytest.approx(margin, 1e-4)
