import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsurv.core import (
    area_under,
    event_sums,
    horizons,
    kaplan_meier,
    nelson_aalen,
    risk_sets,
    risk_sums,
    value_at,
)
from jaxsurv.core.arrays import weighted_quantile
from tests.support import draw, plain_curve

# An event at time 0, two events tied with a censoring at 2, and a last event at 5.
TIME = np.array([2.0, 0, 2, 5, 2, 3])
EVENT = np.array([1, 1, 0, 1, 1, 0])
ONES = np.ones(6)


def test_six_subjects_by_hand():
    sets = risk_sets(TIME, EVENT)
    assert sets.time[:3].tolist() == [0, 2, 5]
    assert risk_sums(sets, ONES)[:3].tolist() == [6, 5, 1]
    assert event_sums(sets, ONES)[:3].tolist() == [1, 2, 1]
    curve = kaplan_meier(sets, ONES)
    assert_allclose(curve[:3], [5 / 6, 1 / 2, 0])
    assert_allclose(nelson_aalen(sets, ONES)[:3], np.cumsum([1 / 6, 2 / 5, 1]))
    at = horizons(sets.time, [0, 1, 2, 4, 9])
    assert_allclose(value_at(curve, at), [5 / 6, 5 / 6, 1 / 2, 1 / 2, 0])
    assert_allclose(area_under(sets.time, curve, at), [0, 5 / 6, 5 / 3, 8 / 3, 19 / 6])


def test_entry_at_an_event_time_is_not_at_risk_for_it():
    sets = risk_sets([2.0, 4, 4, 6, 3], [1, 1, 0, 1, 0], entry=[0.0, 2, 1, 4, 0])
    assert risk_sums(sets, np.ones(5))[:3].tolist() == [3, 2, 1]


def test_deaths_leave_before_tied_censorings():
    sets = risk_sets(TIME, 1 - EVENT, leaves_first=EVENT == 1)
    assert sets.time[:2].tolist() == [2, 3]
    assert risk_sums(sets, ONES)[:2].tolist() == [3, 2]


@pytest.mark.parametrize("traced", [False, True])
def test_strata_entry_and_zero_weights_match_the_definition(traced):
    def curves(time, event, entry, strata, weight):
        sets = risk_sets(time, event, entry=entry, strata=strata)
        return sets, kaplan_meier(sets, weight), event_sums(sets, weight)

    compute = jax.jit(curves) if traced else curves
    for seed in range(5):
        data = draw(seed, 60, groups=3, entry=True)
        data.loc[data["arm"] == seed % 3, "event"] *= seed > 1  # a stratum with no slot
        weight = np.random.default_rng(seed).exponential(size=60) * (np.arange(60) % 4 > 0)
        sets, curve, events = compute(*data[["time", "event", "entry", "arm"]].to_numpy().T, weight)
        for arm, rows in data.groupby("arm"):
            times, expected = plain_curve(
                rows["time"], rows["event"], weight[rows.index], rows["entry"]
            )
            own = np.asarray((sets.stratum == arm) & (events > 0))
            assert_allclose(np.asarray(sets.time)[own], times)
            assert_allclose(np.asarray(curve)[own], expected, atol=1e-12)


def test_gradients_in_times_and_zero_weights():
    def mean(time, weight):
        sets = risk_sets(time, jnp.ones(4))
        return area_under(sets.time, kaplan_meier(sets, weight), horizons(sets.time, 10.0))[0]

    # Without censoring the restricted mean is the weighted mean of the times.
    time, weight = jnp.array([3.0, 1, 2, 7]), jnp.array([1.0, 2, 0, 1])
    by_time, by_weight = jax.jit(jax.grad(mean, (0, 1)))(time, weight)
    assert_allclose(by_time, weight / 4, atol=1e-14)
    assert_allclose(by_weight, (time - 3) / 4, atol=1e-14)
    assert np.isfinite(jax.jit(jax.grad(mean, 1))(time, jnp.zeros(4))).all()


def test_no_events_leave_the_curve_at_one():
    assert (kaplan_meier(risk_sets(TIME, 0 * EVENT), ONES) == 1).all()


def test_the_dtype_follows_the_inputs():
    sets = risk_sets(TIME.astype("float32"), EVENT)
    curve = kaplan_meier(sets, ONES.astype("float32"))
    assert area_under(sets.time, curve, horizons(sets.time, 4.0)).dtype == "float32"


def test_weighted_quantiles_equal_those_of_repeated_rows():
    values, counts = np.arange(12.0)[::-1], np.array([0, 3, 1, 4, 0, 2, 5, 5, 1, 6, 3, 0])
    shares = np.array([0, 0.1, 0.33, 0.5, 0.9, 1])
    expected = np.quantile(np.repeat(values, counts), shares, method="inverted_cdf")
    assert_allclose(weighted_quantile(jnp.asarray(values), counts.astype(float), shares), expected)
