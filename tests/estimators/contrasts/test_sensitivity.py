import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from jaxsurv.analysis.pipeline.fitting import evaluate
from jaxsurv.estimators import (
    IpwCox,
    IpwKaplanMeier,
    SensitivityBounds,
    Weighting,
    cohort,
    sensitivity_data,
    weight_bounds,
)
from tests.support import check_influence, draw

LAMBDAS = [1, 1.5, 6]


def one_arm(time, event, odds, tau, lambdas):
    """The exposed rows beside one unexposed row that never has an event."""
    own = np.append(1 / (1 + odds), 0.5)
    columns = (np.append(time, tau), np.append(event, 0), np.append(np.ones(len(time), int), 0))
    return sensitivity_data(
        cohort(*columns, at=tau, propensity=np.column_stack([1 - own, own])), lambdas
    )


def bounds(data, **options):
    weight = np.ones(len(data.cohort.member))
    return evaluate(SensitivityBounds(**options), data, weight).value.reshape(-1, 2)


def test_the_interior_minimum_of_appendix_b3():
    data = one_arm([1.0, 2, 4, 14], [1, 0, 1, 1], np.array([9, 2.3, 1.5, 0.2]), 14, [2])
    for solver, expected in (("auto", 2.405714), ("direct", 2.405714), ("change_point", 2.42430)):
        assert 14 + bounds(data, solver=solver)[0, 0] == pytest.approx(
            expected, abs=1e-6 + 5e-5 * (solver[0] == "c")
        )


def areas(weights, time, event, tau):
    """The Kaplan-Meier area for each row of `weights`."""
    times = np.unique(time[(event == 1) & (time < tau)])
    hazard = (
        weights
        @ ((time[:, None] == times) & (event[:, None] == 1))
        / (weights @ (time[:, None] >= times))
    )
    return tau - np.diff(1 - np.cumprod(1 - hazard, axis=-1), prepend=0) @ (tau - times)


def best_found_by_others(seed, size, starts):
    random = np.random.default_rng(seed)
    time = np.ceil(random.exponential(size=size) ** 2 * 10)
    event = (random.uniform(size=size) > random.choice([0.2, 0.5, 0.7, 0.9])).astype(int)
    odds, strength, tau = random.lognormal(0, 1.5, size), random.choice([1.3, 2, 5]), time.max()
    candidates = []
    if size <= 7:
        grid = np.array(
            list(itertools.product(np.geomspace(1 / strength, strength, 5), repeat=size))
        )
        candidates += list(areas(1 + grid * odds, time, event, tau))
    for sign in (1, -1):

        def objective(z, sign=sign):
            stepped = areas(1 + (z + 1e-20j * np.eye(size)) * odds, time, event, tau)
            return sign * stepped[0].real, sign * stepped.imag * 1e20

        for start in strength ** random.choice([-1.0, 0, 1], (starts, size)):
            limits = [(1 / strength, strength)] * size
            candidates.append(
                sign * minimize(objective, start, jac=True, bounds=limits, tol=1e-12).fun
            )
    return one_arm(time, event, odds, tau, [strength]), tau, min(candidates), max(candidates)


@pytest.mark.parametrize("size", [7, 24])
def test_no_grid_or_many_start_search_finds_more(size):
    for seed in range(25):
        data, tau, least, most = best_found_by_others(seed, size, 10)
        lower, upper = tau + bounds(data)[0]
        assert least - 1e-3 * tau < lower < least + 1e-8 * tau
        assert most - 1e-8 * tau < upper < most + 1e-3 * tau


def prepare(rows, **more):
    arrays = cohort(rows["time"], rows["event"], rows["arm"], at=8, confounders=rows[["x"]], **more)
    return sensitivity_data(arrays, LAMBDAS)


def test_the_default_is_as_extreme_as_lees_solvers_and_opens_from_the_estimate():
    for seed, censored in enumerate((True, True, False)):
        rows = draw(seed)
        data = prepare(rows if censored else rows.assign(event=1))
        found = bounds(data)
        assert_allclose(
            found[0], np.diff(evaluate(IpwKaplanMeier(), data.cohort, np.ones(120)).value)[0, 0]
        )
        assert (np.diff(found, axis=0) * [-1, 1] > 0).all()
        for solver in ("change_point", "direct") if censored else ("linear_fractional",):
            other = bounds(data, solver=solver)
            assert ((other - found) * [1, -1] > -1e-9).all()
            assert_allclose(other, found, atol=1e-2 if censored else 1e-10)
        assert_allclose(bounds(data, thorough=False), found, atol=1e-3)


def test_the_search_over_rows_agrees_with_the_search_over_slots():
    rows = draw(4)
    options = {"estimator": IpwKaplanMeier("survival", Weighting("att")), "compared": 0}
    assert_allclose(
        bounds(prepare(rows, entry=0 * rows["time"]), **options),
        bounds(prepare(rows), **options),
        1e-7,
    )


def test_influence_of_the_bounds_and_the_tipping_point():
    check_influence(
        SensitivityBounds(IpwCox(ties="breslow"), tipping=True),
        prepare(draw(5, 200)),
        np.ones(200),
        tolerance=1e-3,
    )


def test_any_function_of_the_weights():
    found, gaps = weight_bounds(
        lambda w: w @ jnp.array([0.0, 1, 5]) / w.sum(), jnp.ones(3), jnp.ones(3), [2]
    )
    assert_allclose(found, [[(3 + 7.5) / 7.5, (1.5 + 15) / 6]])
    assert_allclose(gaps, 0, atol=1e-12)
