import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

from jaxsurv.core import fit_linear, fit_logistic, fit_multinomial, glm, minimise
from jaxsurv.core.linalg import invert_symmetric, weighted_gram
from jaxsurv.core.solver import autodiff_derivatives
from tests.support import draw, plain_propensity

DATA = draw(1, groups=3)
DESIGN = np.column_stack([np.ones(120), DATA["x"], DATA["z"]])
WEIGHT = np.random.default_rng(1).exponential(size=120) * (np.arange(120) % 7 > 0)
BINARY = (DATA["arm"] > 0).to_numpy(int)
MEMBER = np.eye(3)[DATA["arm"]]
logistic = jax.jit(fit_logistic)


def test_logistic_multinomial_and_linear_match_numpy():
    fit = logistic(DESIGN, BINARY, WEIGHT)
    expected = plain_propensity(DESIGN[:, 1:], BINARY, WEIGHT)[:, 1]
    assert fit.converged
    assert_allclose(jax.nn.sigmoid(DESIGN @ fit.params), expected, 1e-9)

    fit = jax.jit(fit_multinomial)(DESIGN, MEMBER, WEIGHT)
    expected = plain_propensity(DESIGN[:, 1:], DATA["arm"].to_numpy(), WEIGHT)
    assert_allclose(np.exp(glm.multinomial_log_probability(DESIGN, fit.params)), expected, 1e-9)

    root, response = np.sqrt(WEIGHT), DATA["time"].to_numpy()
    expected = np.linalg.lstsq(DESIGN * root[:, None], response * root)[0]
    assert_allclose(jax.jit(fit_linear)(DESIGN, response, WEIGHT).params, expected, 1e-10)


def test_quick_derivatives_equal_autodiff():
    point = np.linspace(-1, 1, 6)
    pairs = [
        (glm._logistic_derivatives, glm._logistic_loss, point[:3], (DESIGN.T, BINARY, WEIGHT, 0.3)),
        (
            glm._multinomial_derivatives,
            lambda flat, args: glm._multinomial_loss(flat.reshape(2, 3), args),
            point,
            (DESIGN, MEMBER, WEIGHT),
        ),
    ]
    for quick, loss, params, args in pairs:
        found, expected = (jax.jit(f)(params, args) for f in (quick, autodiff_derivatives(loss)))
        for own, other, tolerance in zip(found, expected, (1e-6, 1e-11, 1e-11), strict=True):
            assert_allclose(own, other, tolerance)


def test_batched_gram_matrices():
    weights = np.random.default_rng(0).uniform(size=(5, 120))
    expected = np.einsum("bn,ni,nj->bij", weights, DESIGN, DESIGN)
    assert_allclose(jax.vmap(weighted_gram, (None, 0))(DESIGN, weights), expected)
    assert_allclose(jax.vmap(weighted_gram)(np.stack([DESIGN] * 5), weights), expected)


@pytest.mark.parametrize(("column", "weights"), [(1e9, 1), (1e-9, 1), (1, 1e-12), (1, 1e12)])
def test_scales_do_not_matter(column, weights):
    scale = np.array([1, column, 1])
    fit = logistic(DESIGN * scale, BINARY, WEIGHT * weights)
    assert fit.converged
    assert_allclose(fit.params * scale, logistic(DESIGN, BINARY, WEIGHT).params, 1e-8)


def test_damping_recovers_from_a_far_start():
    fit = jax.jit(fit_logistic)(DESIGN, BINARY, WEIGHT, start=jnp.array([9.0, -9, 9]))
    assert fit.converged
    assert_allclose(fit.params, logistic(DESIGN, BINARY, WEIGHT).params, 1e-8)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_fits_without_a_solution_say_so(dtype):
    collinear = np.column_stack([DESIGN[:, :2], 2 * DESIGN[:, 1] - 1])
    problems = [
        (DESIGN, DESIGN[:, 1] > 0, WEIGHT),
        (DESIGN, np.maximum(BINARY, DESIGN[:, 2]), WEIGHT),
        (collinear, BINARY, WEIGHT),
        (DESIGN, BINARY, 0 * WEIGHT),
        (DESIGN * np.nan, BINARY, WEIGHT),
    ]
    for problem in problems:
        assert not logistic(*(x.astype(dtype) for x in problem)).converged
    fit = logistic(*(x.astype(dtype) for x in (DESIGN, BINARY, WEIGHT)))
    assert fit.converged
    assert fit.params.dtype == dtype


def test_implicit_derivatives_to_second_order():
    fit = jax.jit(lambda design, weight: fit_logistic(design, BINARY, weight).params)
    check_grads(fit, (DESIGN, WEIGHT + 0.1), order=2, modes=["rev"], rtol=1e-4)


def test_a_pytree_and_a_loss_that_is_not_convex():
    def valley(p, a):
        return (a - p["x"]) ** 2 + 100 * (p["y"] - p["x"] ** 2) ** 2

    def bottom(a):
        fit = minimise(valley, {"x": -1.2, "y": 2.0}, a)
        return fit.params["y"], fit.converged

    (y, converged), slope = jax.jit(jax.value_and_grad(bottom, has_aux=True))(1.5)
    assert converged
    assert_allclose([y, slope], [2.25, 3], 1e-6)
    assert not minimise(lambda x, _: -(x**2), 0.0).converged


def test_the_sweep_inverts_and_gives_the_cholesky_pivots():
    matrix = DESIGN.T @ DESIGN
    inverse, pivots = invert_symmetric(jnp.asarray(matrix))
    assert_allclose(inverse, np.linalg.inv(matrix))
    assert_allclose(pivots, np.diag(np.linalg.cholesky(matrix)) ** 2)
