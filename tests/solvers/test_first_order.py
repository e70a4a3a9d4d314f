"""The subgradient methods, ISTA and FISTA: their theorems, and their answers."""

from functools import partial

from mpi4py import MPI

import numpy as np
import pytest
from array_cases import LOSSES, clarabel, data, split_lbfgs
from cases import BOUNDED, OPTIMA, WAVY, poisson, square
from hypothesis import given
from hypothesis import strategies as st

import sparsecontrol as sc

METHODS = [sc.Subgradient, sc.AcceleratedSubgradient, sc.ISTA, sc.FISTA]
A, B = data()


def strongly_convex(seed, condition):
    """A lasso with μ = 1 and L = condition, a start, and a solution with half its entries zero."""
    rng = np.random.default_rng(seed)
    matrix = (
        np.sqrt(np.linspace(1, condition, 8))[:, None] * np.linalg.qr(rng.normal(size=(8, 8))).Q
    )
    best = rng.normal(size=8) * (np.arange(8) % 2)
    subgradient = np.where(best == 0, rng.uniform(-1, 1, 8), np.sign(best))
    b = matrix @ best + np.linalg.solve(matrix.T, subgradient)
    optimum = np.sum((matrix @ best - b) ** 2) / 2 + abs(best).sum()
    return sc.LeastSquares(matrix, b), 3 * rng.normal(size=8), optimum


def iterates(loss, x0, method, count):
    problem, points = sc.ArrayProblem(loss, sc.L1(1.0), x0=x0), []
    result = sc.solve(
        problem, method, max_iterations=count, callback=lambda _: points.append(problem.x)
    )
    return points, np.array([each.objective for each in result.history])


@given(st.integers(0, 999), st.floats(1.5, 50), st.sampled_from(METHODS[:2]))
def test_theorem_2_1_every_step_shrinks_the_gap_by_kappa(seed, condition, method):
    loss, x0, optimum = strongly_convex(seed, condition)
    gaps = iterates(loss, x0, method(lipschitz=condition), 25)[1] - optimum
    kappa = 1 / (1 + 1 / condition)
    assert np.all(gaps[1:] <= kappa * gaps[:-1] + 1e-13)


@pytest.mark.parametrize("seed", range(4))
def test_proposition_3_1_momentum_never_loses_to_a_plain_step(seed):
    loss, x0, _ = strongly_convex(seed, 100)
    points, values = iterates(loss, x0, sc.AcceleratedSubgradient(lipschitz=100), 30)
    plain = [iterates(loss, x, sc.Subgradient(lipschitz=100), 1)[1][-1] for x in points[:-1]]
    assert np.all(values[1:] <= np.add(plain, 1e-13))
    assert np.mean(values[1:] < np.subtract(plain, 1e-13)) > 0.5


def printed_algorithm(loss, x, h, accelerated):
    """Algorithms 1 and 2 line by line, with the weight 1, and the slips of the print mended."""

    def f(x):
        return np.sum((loss.A @ x - loss.b) ** 2) / 2 + abs(x).sum()

    def g(x):
        return loss.A.T @ (loss.A @ x - loss.b)

    def smallest(x):
        return np.where(x == 0, np.sign(g(x)) * np.maximum(abs(g(x)) - 1, 0), g(x) + np.sign(x))

    p = np.zeros(len(x))
    while True:
        yield x
        temp = x - h * smallest(x)
        if np.all(temp * x >= 0):
            old, q, p = x, temp, p * (temp != 0)
        else:
            crossed = temp * x <= 0
            old = np.where(crossed, 0, x)
            second = old - h * np.where(crossed, smallest(old), smallest(x))
            q, p = (old, 0 * p) if f(old) < f(second) else (second, p * ~crossed)
        x = q + accelerated * h**0.5 * p
        x[x * q < 0] = 0
        p = (x - q) / h**0.5
        if (g(x) + np.sign(q + x)) @ p > 0:
            x, p = q, 0 * p
        p = p + (q - old) / h**0.5


@given(st.integers(0, 999), st.booleans())
def test_the_iterates_are_the_papers(seed, accelerated):
    loss, x0, _ = strongly_convex(seed, 30)
    points, _ = iterates(loss, x0, METHODS[accelerated](lipschitz=30), 25)
    for ours, printed in zip(
        points, printed_algorithm(loss, x0, 1 / 30, accelerated), strict=False
    ):
        np.testing.assert_allclose(ours, printed, atol=1e-11)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["least squares", "logistic", "hinge"])
def test_bounds_a_free_entry_and_a_start_where_the_loss_is_flatter(name, method):
    (loss, formula), weight, bounds = LOSSES[name], np.linspace(0, 3, 12), (-0.02, 5)
    result = sc.solve(sc.ArrayProblem(loss(A, B), sc.L1(weight), bounds, x0=5.0), method.name)
    optimum = split_lbfgs(partial(formula, A, B), 12, weight, bounds)
    assert result.converged and result.method == method.name
    assert result.objective == pytest.approx(optimum, rel=1e-9)
    assert result.x.min() == -0.02 and (result.x == 0).any()


def test_groups_are_for_the_proximal_methods():
    problem = sc.ArrayProblem(sc.LeastSquares(A, B), sc.GroupL1(6.0, size=3))
    with pytest.raises(sc.SparseControlError, match=r"groups.*fista"):
        sc.solve(problem, "subgradient")
    optimum = clarabel(A, B, [(6.0, None, 3)])[0]
    assert sc.solve(problem, "fista").objective == pytest.approx(optimum, rel=1e-9)


@pytest.mark.parametrize("units", [1e-8, 1, 1e8])
def test_the_estimate_is_close_to_the_lipschitz_constant(units):
    problem = sc.ArrayProblem(sc.LeastSquares(units * A, B), sc.L1(units))
    used = sc.solve(problem, "fista").history[-1].details["lipschitz"]
    assert used == pytest.approx(np.linalg.norm(units * A, 2) ** 2, rel=0.06)


@pytest.mark.parametrize("method", METHODS)
def test_a_constant_that_is_too_small_is_named(method):
    result = sc.solve(sc.ArrayProblem(sc.LeastSquares(A, B), sc.L1(1.0)), method(lipschitz=1.0))
    assert not result.converged and "lipschitz=1 is too small" in result.message


@pytest.mark.parametrize("method", METHODS)
def test_a_linear_loss_ends_on_the_bounds(method):
    loss = sc.Quadratic(np.zeros((3, 3)), [2, -2, 0.5])
    assert list(sc.solve(sc.ArrayProblem(loss, sc.L1(1.0), (-4, 3)), method()).x) == [-4, 3, 0]


@pytest.mark.parametrize("method", ["accelerated-subgradient", "fista"])
def test_the_reference_control_problems(method):
    for case, most in (WAVY, 550), (BOUNDED, 220):
        result = sc.solve(poisson(32, *case), method)
        assert result.converged and result.iterations < most
        assert result.objective == pytest.approx(OPTIMA[case][32], rel=1e-8)


@pytest.mark.parametrize("method", ["subgradient", "ista"])
def test_plain_steps_on_a_control_problem_do_not_depend_on_the_mesh(method):
    case = ("smooth", 1e-3, 1e-3, 3)
    coarse, fine = (sc.solve(poisson(n, *case), method) for n in (16, 32))
    assert fine.converged and fine.iterations < 1.2 * coarse.iterations
    assert fine.objective == pytest.approx(sc.solve(poisson(32, *case)).objective, rel=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("method", METHODS)
def test_a_control_problem_on_several_ranks(method):
    result, alone = (
        sc.solve(poisson(square(8, comm), "smooth", 3e-3, 1e-3, 1), method(), max_iterations=6)
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert result.residual == pytest.approx(alone.residual, rel=1e-8) and result.residual < 0.1
    assert result.objective == pytest.approx(alone.objective, rel=1e-12)
