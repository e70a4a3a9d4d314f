"""Each loss against its formula and another solver, for each kind of matrix."""

from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from array_cases import CLASSES, LOSSES, clarabel, data, split_lbfgs
from scipy.sparse.linalg import aslinearoperator

import sparsecontrol as sc
from sparsecontrol.linalg.matrices import product
from sparsecontrol.linalg.options import LinearOptions

A, B = data()
KINDS = {"dense": np.array, "sparse": sp.coo_matrix, "operator": aslinearoperator}


def size(name):
    return A.shape[1] * (CLASSES if name == "multinomial" else 1)


@cache
def optimum(name):
    return split_lbfgs(partial(LOSSES[name][1], A, B), size(name), 0.3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_is_its_formula_and_has_its_derivatives(name, kind):
    loss, formula = LOSSES[name]
    x, direction = 0.3 * np.random.default_rng(1).normal(size=(2, size(name)))
    discrete = sc.ArrayProblem(loss(KINDS[kind](A), B)).discretize(LinearOptions())
    f, vector = discrete.smooth, discrete.space.vector
    ahead, behind = x + 1e-6 * direction, x - 1e-6 * direction
    assert f.value(vector(x)) == pytest.approx(formula(A, B, x), rel=1e-13)
    slope = (formula(A, B, ahead) - formula(A, B, behind)) / 2e-6
    assert f.gradient(vector(x)).array @ direction == pytest.approx(slope, rel=1e-7)
    turn = (f.gradient(vector(ahead)) - f.gradient(vector(behind))).array / 2e-6
    hessian = f.hessian(vector(x))
    np.testing.assert_allclose(hessian.apply(vector(direction)).array, turn, atol=1e-6)
    assert hessian.complete == (kind != "operator" and name != "log-sum-exp")
    if hessian.complete:
        image = product(hessian.sparse, vector(direction))
        np.testing.assert_allclose(image.array, turn, atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", LOSSES)
def test_the_default_agrees_with_another_solver(name, kind):
    result = sc.solve(sc.ArrayProblem(LOSSES[name][0](KINDS[kind](A), B), sc.L1(0.3)))
    assert result.converged
    assert result.objective == pytest.approx(optimum(name), rel=1e-9)
    assert result.x.shape == (size(name),)


@pytest.mark.parametrize("kind", KINDS)
def test_a_quadratic_is_least_squares_less_a_constant(kind):
    result = sc.solve(sc.ArrayProblem(sc.Quadratic(KINDS[kind](A.T @ A), -A.T @ B), sc.L1(3.0)))
    value, x = clarabel(A, B, [(3.0, None, 1)])
    assert result.objective + B @ B / 2 == pytest.approx(value, rel=1e-9)
    np.testing.assert_array_equal(result.x == 0, abs(x) < 1e-7)


@pytest.mark.parametrize("kind", [np.array, sp.csr_array])
def test_only_the_symmetric_part_of_a_quadratic_counts(kind):
    upper = np.triu(A.T @ A) + np.triu(A.T @ A, 1)
    result = sc.solve(sc.ArrayProblem(sc.Quadratic(kind(upper), -A.T @ B)))
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, B)[0], atol=1e-8)


@pytest.mark.parametrize("name", ["logistic", "multinomial", "log-sum-exp"])
def test_large_scores_do_not_overflow(name):
    x0 = np.linspace(0, 1e4, size(name))
    result = sc.solve(sc.ArrayProblem(LOSSES[name][0](A, B), x0=x0), max_iterations=0)
    assert 1e3 < result.objective < 1e7


def value(x):
    return np.sum((A @ x - B) ** 2) / 2


def gradient(x):
    return A.T @ (A @ x - B)


def action(x, v):
    return A.T @ (A @ v)


@pytest.mark.parametrize(
    "smooth",
    [
        sc.SmoothFunction(value, gradient),
        sc.SmoothFunction(value, gradient, action),
        sc.SmoothFunction(value, gradient, lambda x: A.T @ A),
        sc.SmoothFunction(value, gradient, lambda x: sp.csr_array(A.T @ A)),
        SimpleNamespace(value=value, gradient=gradient, hessian_action=action),
        (value, gradient),
    ],
)
def test_the_users_own_loss(smooth):
    problem = sc.ArrayProblem(smooth, sc.L1(3.0), x0=np.zeros(12))
    assert sc.taylor_test(problem).passed
    result = sc.solve(problem)
    assert result.converged
    assert result.objective == pytest.approx(clarabel(A, B, [(3.0, None, 1)])[0], rel=1e-9)


@pytest.mark.parametrize("method", ["auto", "oesom", "fista", "accelerated-subgradient"])
def test_a_loss_may_be_undefined_in_places(method):
    """Σ x − c log x + β|x| is least at c / (1 + β)."""
    c = np.array([0.01, 0.1, 0.3])
    poisson = sc.SmoothFunction(
        lambda x: np.sum(x - c * np.log(x)) if x.min() > 0 else np.inf, lambda x: 1 - c / x
    )
    with np.errstate(divide="ignore"):
        result = sc.solve(sc.ArrayProblem(poisson, sc.L1(1.0), x0=np.ones(3)), method)
    np.testing.assert_allclose(result.x, c / 2, rtol=1e-6)


def test_the_hessian_is_assembled_only_where_its_factors_stay_sparse():
    def complete(matrix, solver="auto"):
        loss = sc.LeastSquares(matrix, np.ones(matrix.shape[0]))
        discrete = sc.ArrayProblem(loss).discretize(LinearOptions(solver))
        return discrete.smooth.hessian(discrete.start).complete

    assert complete(sc.grid_differences((100, 100)))
    assert not complete(sp.random_array((10_000, 10_000), density=4e-4, rng=0))
    assert not complete(sp.csr_array(np.ones((3, 10_000))))
    assert not complete(np.ones((3, 1600)))
    assert complete(np.ones((3, 1600)), "direct")
