"""An estimator is run as it is at the time of the call, and compiled only if that is new."""

from dataclasses import dataclass

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv
from jaxsurv.estimators import IpwKaplanMeier, MaximumLikelihood
from jaxsurv.execution import retracing
from jaxsurv.inference import bootstrap, influence, jackknife

VALUES, ONES = np.arange(8.0), np.ones(8)
FACTOR = 1.0


@dataclass
class Unhashable:
    factor: np.ndarray

    def __call__(self, x, weight):
        return weight @ (x * self.factor) / weight.sum()


def scaled(x, weight):
    return FACTOR * weight @ x / weight.sum()


ROUTES = {
    "infer": lambda f: jaxsurv.infer(VALUES, f).summary()[["estimate", "std_error"]].to_numpy(),
    "influence": lambda f: influence(f, VALUES, ONES).values,
    "bootstrap": lambda f: bootstrap(f, VALUES, ONES, replicates=4).usable,
    "jackknife": lambda f: jackknife(f, VALUES, ONES).usable,
}


@pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
def test_a_change_between_calls_is_seen(route, monkeypatch):
    estimator = Unhashable(np.ones(8))
    before = route(estimator)
    estimator.factor *= 3
    assert_allclose(route(estimator), 3 * before)
    assert_allclose(route(scaled), before)
    monkeypatch.setitem(globals(), "FACTOR", 2.0)
    assert_allclose(route(scaled), 2 * before)


@pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
def test_an_unchanged_function_is_not_compiled_again(route, monkeypatch):
    route(scaled)
    monkeypatch.delattr(jax.stages.Lowered, "compile")
    route(scaled)


@pytest.mark.parametrize("kind", [np.array, jax.numpy.array])
def test_functions_that_close_over_different_arrays_are_told_apart(kind):
    def total(array):
        return influence(
            lambda data, weight: weight @ data + weight[0] * jax.numpy.sum(array), VALUES, ONES
        ).output

    assert [total(kind([x] * 5000)) for x in (1.0, 2.0)] == [5028, 10028]


def test_functions_that_read_different_columns_are_told_apart():
    data = {"a": VALUES, "b": -VALUES}
    found = [influence(lambda d, w, name=x: w @ d[name], data, ONES).output for x in data]
    assert found == [28, -28]


def test_influence_works_under_a_transformation():
    def total(factor):
        return influence(lambda x, w: factor * w @ x, VALUES, ONES).output

    assert jax.grad(total)(2.0) == 28
    assert jax.jit(lambda x: x + total(2.0))(1.0) == 57


def test_only_our_own_frozen_estimators_skip_the_tracing():
    assert retracing.is_constant(IpwKaplanMeier())
    assert not retracing.is_constant(MaximumLikelihood(scaled, 0.0))
