import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsurv.core import pseudo_values, risk_sets
from jaxsurv.core.pseudo import MEASURES, entry_weights
from tests.support import draw, plain_measure

AT = np.array([0.5, 3, 7, 60])
compute = jax.jit(pseudo_values, static_argnums=3)


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("entry", [False, True])
def test_equal_leaving_each_one_out(measure, entry):
    for seed in range(12):
        random = np.random.default_rng(seed)
        data = draw(seed, 14, ties=seed % 3 > 0, entry=True)
        time, start = data["time"].to_numpy(), data["entry"].to_numpy() if entry else None
        cause = data["event"].to_numpy() * (
            random.integers(1, 3, 14) if measure in MEASURES[2:] else 1
        )
        weight = random.integers(0, 3, 14) * 1.0 if seed % 2 else np.ones(14)
        strata = data["z"].to_numpy() * (seed % 4 > 1)
        sets = risk_sets(time, cause, entry=start, strata=strata)
        found = compute(sets, weight, AT, measure, of_interest=cause == 1)
        for i in np.flatnonzero(weight):
            own = weight * (strata == strata[i])
            whole, without = (
                plain_measure(time, cause, w, AT, measure, start)
                for w in (own, own - np.eye(14)[i])
            )
            assert_allclose(found[i], own.sum() * whole - (own.sum() - 1) * without, atol=1e-9)


def test_without_censoring_they_are_the_outcomes_even_in_single_precision():
    time = np.random.default_rng(0).exponential(size=50_000).astype("float32")
    found = compute(
        risk_sets(time, np.ones(50_000)), np.ones(50_000, "float32"), np.float32([2]), "rmst"
    )
    assert_allclose(found[:, 0], np.minimum(time, 2), atol=2e-3)


def test_entry_weights_without_censoring_invert_the_chance_of_having_entered():
    # One of three dies at 1; two newcomers then double the risk set. All those left die by 4.
    sets = risk_sets([1.0, 2, 3, 3, 4], [1] * 5, entry=[0.0, 0, 0, 1.5, 1.5])
    assert_allclose(entry_weights(sets, np.ones(5), 9), np.array([2, 1, 1, 1, 1]) * 5 / 6)


def test_entry_weights_average_one_even_if_a_risk_set_empties():
    sets = risk_sets([1.0, 2, 2.5, 4, 5, 6], [1, 1, 0, 1, 0, 1], entry=[0.0, 0, 0.5, 3, 3, 4.5])
    for weight in np.array([[1.0, 2, 1, 3, 1, 2], [0, 0, 0, 1, 1, 1]]):
        assert_allclose(weight @ entry_weights(sets, weight, 9), weight.sum())
