import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxsurv.inference import (
    bca_interval,
    bootstrap,
    delta_method,
    influence,
    jackknife,
    normal_interval,
    percentile_interval,
    resample,
    simultaneous_quantile,
)
from jaxsurv.inference.resampling import sampling_units

VALUES = np.random.default_rng(0).exponential(size=40)
ONES = np.ones(40)
CLUSTER = np.arange(40) // 4


def mean(values, weight):
    return jnp.sum(weight * values) / jnp.sum(weight)


def multipliers(_, weight):
    return weight


def test_influence_of_a_mean():
    residual = (VALUES - VALUES.mean()) / 40
    found = influence(mean, VALUES, ONES)
    assert_allclose(found.values[0], residual)
    assert_allclose(found.std_error, VALUES.std() / np.sqrt(40))
    by_cluster = influence(mean, VALUES, ONES, CLUSTER).covariance
    assert_allclose(by_cluster, [[np.sum(np.bincount(CLUSTER, residual) ** 2)]])
    assert np.isnan(influence(mean, VALUES, ONES, CLUSTER + 1000).covariance).all()


def test_influence_in_blocks():
    values = np.random.default_rng(0).normal(size=(300_000, 9))
    found = influence(lambda x, w: w @ x / w.sum(), values, np.ones(len(values)))
    assert_allclose(found.covariance, np.cov(values.T, ddof=0) / len(values), 1e-8)


def test_jackknife_of_a_mean():
    assert_allclose(jackknife(mean, VALUES, ONES).std_error, stats.sem(VALUES))
    means = VALUES.reshape(10, 4).mean(axis=1)
    assert_allclose(jackknife(mean, VALUES, ONES, cluster=CLUSTER).std_error, stats.sem(means))
    assert_allclose(
        jackknife(mean, VALUES, 1.0 * (CLUSTER != 2)).std_error, stats.sem(VALUES[CLUSTER != 2])
    )


@pytest.mark.parametrize(("bayesian", "size"), [(False, 40), (True, 41)])
def test_bootstrap_variance_of_a_mean(bayesian, size):
    found = bootstrap(mean, VALUES, ONES, replicates=20_000, bayesian=bayesian)
    assert_allclose(found.std_error, VALUES.std() / np.sqrt(size), 0.02)
    assert_allclose(found.values.mean(), VALUES.mean(), 0.005)


@pytest.mark.parametrize("bayesian", [False, True])
def test_draws_depend_on_the_seed_and_index_alone(bayesian):
    def draws(weight=ONES, **options):
        options = {"replicates": 30, "seed": 5, "bayesian": bayesian} | options
        return bootstrap(multipliers, None, weight, **options).values

    expected = draws()
    assert_allclose(draws(batch_size=1), expected, 1e-14)
    assert_allclose(draws(batch_size=7, replicates=45)[:30], expected, 1e-14)
    assert_allclose(
        draws(np.insert(ONES, [0, 9, 40], 0)), np.insert(expected, [0, 9, 40], 0, 1), 1e-14
    )
    with jax.enable_x64(False):
        assert_allclose(draws(), expected, 1e-4, 1e-6)
    assert not np.array_equal(draws(seed=6), expected)


@pytest.mark.parametrize("bayesian", [False, True])
def test_clusters_move_whole_and_strata_keep_their_size(bayesian):
    strata = CLUSTER % 3
    found = bootstrap(
        multipliers, None, ONES, cluster=CLUSTER, strata=strata, bayesian=bayesian
    ).values
    assert_array_equal(found, np.repeat(found[:, ::4], 4, axis=1))
    assert_allclose(found @ np.eye(3)[strata], np.tile(np.bincount(strata), (1000, 1)))
    assert found.std(axis=0).min() > 0.6
    assert (found > 0).all() == bayesian
    with pytest.raises(ValueError, match="more than one"):
        bootstrap(mean, VALUES, ONES, cluster=CLUSTER, strata=np.arange(40) % 2)


def test_resampling_inside_compiled_code_draws_the_same():
    key, weight = jax.random.key(1), VALUES * (CLUSTER != 3)
    assert_array_equal(
        jax.jit(resample)(key, weight), resample(key, weight, sampling_units(weight))
    )


def test_failed_replicates_are_counted_and_left_out():
    found = bootstrap(lambda x, w: {"a": mean(x, w), "b": 1 / w[0]}, VALUES, ONES)
    assert found.failed == np.isnan(found.values["a"]).sum() == pytest.approx(363, abs=50)
    assert found.usable.shape == (1000 - found.failed, 2)
    assert np.isfinite(found.covariance).all()
    assert np.isnan(jackknife(lambda _, w: 1 / w[0], None, ONES).covariance).all()


def test_progress_goes_to_standard_error(capsys):
    bootstrap(mean, VALUES, ONES, progress=True)
    printed = capsys.readouterr()
    assert "bootstrap" in printed.err
    assert not printed.out


def test_intervals_match_scipy():
    draws = bootstrap(mean, VALUES, ONES, replicates=5000).usable
    done = type("Done", (), {"bootstrap_distribution": draws[:, 0]})()
    values = np.asarray(influence(mean, VALUES, ONES).values)
    ours = {
        "percentile": percentile_interval(draws, 0.9),
        "BCa": bca_interval(np.array([VALUES.mean()]), draws, values, 0.9),
    }
    for method, found in ours.items():
        theirs = stats.bootstrap(
            (VALUES,),
            np.mean,
            n_resamples=0,
            bootstrap_result=done,
            method=method,
            confidence_level=0.9,
        )
        assert_allclose(np.ravel(found), theirs.confidence_interval, 1e-9)
    assert_allclose(normal_interval(1, 2, 0.9), stats.norm.interval(0.9, 1, 2))


def test_delta_method_for_a_ratio():
    value, covariance = delta_method(
        lambda x: x[0] / x[1], np.array([6.0, 2]), np.array([[4.0, 1], [1, 2]])
    )
    assert_allclose([value, covariance[0, 0]], [3, 4 / 4 - 2 * 0.75 + 2 * 2.25])


def test_simultaneous_quantile_between_its_two_extremes():
    sidak = stats.norm.ppf((1 + 0.95 ** (1 / 10)) / 2)
    assert simultaneous_quantile(np.diag(np.arange(11.0))) == pytest.approx(sidak, abs=0.03)
    assert simultaneous_quantile(np.ones((5, 5))) == pytest.approx(1.96, abs=0.03)
