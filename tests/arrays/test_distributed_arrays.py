"""PETSc input gives the answer of NumPy input, on any number of ranks."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
from array_cases import LOSSES, clarabel, data, distributed

import sparsecontrol as sc

pytestmark = pytest.mark.parallel
WORLD = MPI.COMM_WORLD
A, B = data()
RAMP = np.linspace(0, 4, 12)
GRID = sc.grid_differences((3, 4), grouped=True)


def assert_same(spread, alone):
    result, expected = sc.solve(spread), sc.solve(alone)
    assert result.converged and expected.converged
    assert result.objective == pytest.approx(expected.objective, rel=1e-8)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-4)


@pytest.mark.parametrize("name", LOSSES)
def test_losses(name):
    loss = LOSSES[name][0]
    assert_same(*(sc.ArrayProblem(loss(each, B), sc.L1(0.3)) for each in (distributed(A), A)))


@pytest.mark.parametrize("method", ["subgradient", "accelerated-subgradient", "ista", "fista"])
def test_first_order_methods_take_the_same_steps(method):
    loss = sc.LeastSquares(distributed(A), distributed(B))
    spread = sc.ArrayProblem(
        loss, sc.L1(distributed(RAMP)), (distributed(-RAMP / 20), 0.3), distributed(A[0])
    )
    alone = sc.ArrayProblem(sc.LeastSquares(A, B), sc.L1(RAMP), (-RAMP / 20, 0.3), A[0])
    result, expected = (sc.solve(each, method, max_iterations=10) for each in (spread, alone))
    np.testing.assert_allclose(result.x, expected.x, atol=1e-12)
    assert result.residual < 0.1


def test_dense_and_matrix_free_petsc_matrices():
    hidden = PETSc.Mat().createTranspose(distributed(A.T))
    for matrix in distributed(A, "dense"), hidden:
        assert_same(*(sc.ArrayProblem(sc.LeastSquares(each, B), sc.L1(2)) for each in (matrix, A)))


def test_a_quadratic_that_is_stored_as_a_triangle():
    upper = np.triu(A.T @ A) + np.triu(A.T @ A, 1)
    losses = sc.Quadratic(distributed(upper), A[0]), sc.Quadratic(A.T @ A, A[0])
    assert_same(*(sc.ArrayProblem(loss, sc.L1(0.3)) for loss in losses))


def test_operators_from_scipy_and_from_petsc():
    expected = clarabel(A, B, [(0.5, GRID, 2), (RAMP, None, 1)])[0]
    for operator in GRID, distributed(GRID.toarray()):
        penalty = [sc.GroupL1(0.5, operator, size=2), sc.L1(RAMP)]
        result = sc.solve(sc.ArrayProblem(sc.LeastSquares(distributed(A), B), penalty))
        assert result.objective == pytest.approx(expected, rel=1e-8)


def test_fewer_unknowns_than_ranks():
    loss = sc.LeastSquares(distributed(np.array([[2.0]])), [4.0])
    for method in "auto", "oesom", "fista", "accelerated-subgradient":
        assert sc.solve(sc.ArrayProblem(loss, sc.L1(1.0)), method).x == pytest.approx([1.75])


def test_the_users_own_loss_on_petsc_vectors():
    b = distributed(A[0])
    loss = sc.SmoothFunction(lambda x: (x - b).norm() ** 2 / 2, lambda x: x - b, lambda x, v: v)
    spread = sc.ArrayProblem(loss, sc.L1(0.5), x0=0 * b)
    assert_same(spread, sc.ArrayProblem(sc.LeastSquares(None, A[0]), sc.L1(0.5)))


def test_numpy_input_is_each_ranks_own_problem():
    result = sc.solve(sc.ArrayProblem(sc.LeastSquares(None, [2.0 + WORLD.rank]), sc.L1(1.0)))
    assert result.x == pytest.approx([1.0 + WORLD.rank])


def test_a_fault_on_one_rank_is_an_error_on_all():
    matrix, last = distributed(A), WORLD.rank == WORLD.size - 1
    with pytest.raises(sc.SparseControlError, match="NaN"):
        sc.LeastSquares(matrix, np.append(B[1:], np.nan))
    with pytest.raises(sc.SparseControlError, match="40 entries"):
        sc.LeastSquares(matrix, B[1:] if last else B)
    if WORLD.size > 1:
        with pytest.raises(sc.SparseControlError, match="split between two ranks"):
            sc.ArrayProblem(sc.LeastSquares(matrix, B), sc.GroupL1(1.0, size=12))
        with pytest.raises(sc.SparseControlError, match="lives on"):
            sc.LeastSquares(A, distributed(B))
        with pytest.raises(sc.SparseControlError, match="split among the ranks differently"):
            sc.ArrayProblem(sc.LeastSquares(matrix, B), sc.L1(1, distributed(A, columns=12 * last)))
