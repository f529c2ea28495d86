import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv.analysis.pipeline.fitting import evaluate
from jaxsurv.core import Population
from jaxsurv.estimators import (
    EmExcess,
    NetSurvival,
    PseudoNetSurvival,
    excess_data,
    net_data,
    pseudo_data,
)
from tests.support import check_case_weights, check_influence, draw

TABLE = jaxsurv.life_table("slovenia")


def patients(seed, n, ties=False):
    random = np.random.default_rng(seed)
    return draw(seed, n, ties=ties).assign(
        age=random.uniform(50, 85, n), date=random.uniform(1985, 1995, n)
    )


def lines(rows):
    return Population(TABLE, *(rows[name].to_numpy() for name in ("age", "date", "z")))


@pytest.mark.parametrize("method", ["pohar_perme", "ederer2", "sasieni"])
def test_against_the_integral_on_a_very_fine_grid(method):
    rows = patients(0, 60).eval("time = time + 0.01").round({"time": 2})
    standard = lines(rows.assign(date=rows["date"] - 30)) if method == "sasieni" else None
    grid = np.arange(1001)[:, None] / 100
    cumulative = np.asarray(lines(rows).cumulative_hazard(grid))
    weights = np.exp(
        cumulative - (0 if standard is None else standard.cumulative_hazard(grid))
    ) ** (method != "ederer2")
    time, at_risk = rows["time"].to_numpy(), rows["time"].to_numpy() > grid[1:] - 1e-9
    middle = at_risk * (weights[1:] + weights[:-1]) / 2
    expected = np.sum(middle * np.diff(cumulative, axis=0), axis=1) / middle.sum(axis=1)
    dying = np.sum(
        weights[1:] * np.isclose(time, grid[1:]) * rows["event"].to_numpy(), axis=1
    ) / np.sum(weights[1:] * at_risk, axis=1)
    arrays = net_data(time, rows["event"], lines(rows), at=[5, 10], standard=standard)
    found = evaluate(
        NetSurvival(method.replace("sasieni", "pohar_perme")), arrays, np.ones(60)
    ).value
    assert_allclose(found[:, 0], np.cumprod((1 - dying) * np.exp(expected))[[499, 999]], 1e-4)


def test_weight_properties():
    rows = patients(1, 120)
    outcome = lambda rows: (rows["time"], rows["event"], lines(rows))  # noqa: E731
    cases = [
        (
            NetSurvival(),
            lambda rows: net_data(*outcome(rows), at=[3, 8], group=rows["arm"], groups=2),
        ),
        (
            PseudoNetSurvival(),
            lambda rows: pseudo_data(
                *outcome(rows), at=[4, 8], group=rows["arm"], groups=2, width=2
            ),
        ),
    ]
    for estimator, prepare in cases:
        check_case_weights(estimator, prepare, rows)
        check_influence(estimator, prepare(rows), np.ones(120))
    check_influence(
        EmExcess(0.5),
        excess_data(*outcome(rows), rows[["x"]], np.arange(6.0)),
        np.ones(120),
        tolerance=1e-3,
    )


@pytest.mark.parametrize("width", [None, 1])
def test_the_factorised_variances_equal_equations_3_9_to_3_15(width):
    rows, n, horizon = patients(2, 30, ties=width is None), 30, 6
    time, event = rows["time"].to_numpy(), rows["event"].to_numpy() == 1
    time = time if width is None else np.floor(time) + 1
    slots = np.unique(time[event & (time <= horizon)])
    dies = (time[:, None] == slots) & event[:, None]
    present = (time[:, None] >= slots) - 0.5 * (width is not None) * (
        (time[:, None] == slots) & ~event[:, None]
    )
    y, d = present.sum(axis=0), dies.sum(axis=0)
    y_less, d_less = y - present, d - dies
    whole, less = np.prod(1 - d / y), np.prod(1 - d_less / y_less, axis=1)
    inverse, c = np.exp(lines(rows).cumulative_hazard(float(horizon))), (n - 1) / n

    variance = whole**2 * np.sum(d / (y * (y - d)))
    with_whole = whole * less * np.sum(y_less * d / (y_less - d_less) / y**2, axis=1)
    pairs = np.empty((n, n))
    for i, j in np.ndindex(n, n):
        both = y_less[i] - present[j] * (i != j)
        pairs[i, j] = (
            less[i]
            * less[j]
            * np.sum((y - d) * both * d / y**2 / (y_less - d_less)[[i, j]].prod(axis=0))
        )
    precise = (
        inverse.sum() ** 2 * variance
        - 2 * c * inverse.sum() * inverse @ with_whole
        + c**2 * inverse @ pairs @ inverse
    )
    reduced = less**2 * np.sum(d_less / (y_less * (y_less - d_less)), axis=1)
    approximate = inverse**2 @ (variance - 2 * c * with_whole + c**2 * reduced)

    arrays = pseudo_data(rows["time"], rows["event"], lines(rows), at=horizon, width=width)
    for estimator, expected in (
        (PseudoNetSurvival(), precise),
        (PseudoNetSurvival(True), approximate),
    ):
        found = evaluate(estimator, arrays, np.ones(n))
        assert_allclose(found.value, np.mean(inverse * (n * whole - (n - 1) * less)))
        assert_allclose(
            evaluate(estimator.classic_covariance, arrays, np.ones(n), found), expected, 1e-8
        )
