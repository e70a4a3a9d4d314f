"""Penalties, bounds and starts on arrays, and what bad input gets."""

import numpy as np
import pytest
import scipy.sparse as sp
from array_cases import clarabel, data, split_lbfgs
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import sparsecontrol as sc

A, B = data()
LOSS = sc.LeastSquares(A, B)
CHAIN, GRID = sc.grid_differences(12), sc.grid_differences((3, 4), grouped=True)
RAMP = np.linspace(0, 6, 12)


@pytest.mark.parametrize("bounds", [None, (-0.05, 0.1)])
@pytest.mark.parametrize(
    ("penalty", "terms"),
    [
        (sc.L1(RAMP), [(RAMP, None, 1)]),
        (sc.GroupL1(6.0, size=3), [(6.0, None, 3)]),
        ([sc.L1(1.0), sc.GroupL1(RAMP[::4], size=4)], [(1.0, None, 1), (RAMP[::4], None, 4)]),
        (sc.TotalVariation(2.0), [(2.0, CHAIN, 1)]),
        (sc.L1(RAMP[1:], CHAIN.toarray()), [(RAMP[1:], CHAIN, 1)]),
        ([sc.L1(2.0), sc.L1(1.0, CHAIN)], [(2.0, None, 1), (1.0, CHAIN, 1)]),
        (sc.GroupL1(1.0, GRID, size=2), [(1.0, GRID, 2)]),
    ],
)
def test_penalties_agree_with_clarabel(penalty, terms, bounds):
    result = sc.solve(sc.ArrayProblem(LOSS, penalty=penalty, bounds=bounds))
    value, x = clarabel(A, B, terms, bounds)
    assert result.converged
    assert result.objective == pytest.approx(value, rel=1e-8)
    np.testing.assert_allclose(result.x, x, atol=1e-4)


@given(st.integers(1, 25), st.integers(1, 25), st.floats(0.02, 1.2), st.integers(0, 99))
def test_tall_and_wide_lasso(rows, columns, share, seed):
    matrix, b = data(rows, columns, seed)
    weight = share * abs(matrix.T @ b).max()
    result = sc.solve(sc.ArrayProblem(sc.LeastSquares(matrix, b), sc.L1(weight)))
    assert result.converged
    assert result.objective == pytest.approx(clarabel(matrix, b, [(weight, None, 1)])[0], rel=1e-7)


def test_an_intercept_goes_free():
    design, labels = np.column_stack([A, np.ones(40)]), B > -0.7
    problem = sc.ArrayProblem(sc.Logistic(design, labels), sc.L1([100.0] * 12 + [0.0]))
    odds = labels.mean() / (1 - labels.mean())
    np.testing.assert_allclose(sc.solve(problem).x, [0] * 12 + [np.log(odds)], rtol=1e-7)


def test_bounds_by_entry_and_on_one_side():
    upper = np.where(np.arange(12) % 2, 0.02, np.inf)
    result = sc.solve(sc.ArrayProblem(sc.LeastSquares(None, A[0]), sc.L1(0.2), (None, upper)))
    shrunk = np.sign(A[0]) * np.maximum(abs(A[0]) - 0.2, 0)
    np.testing.assert_allclose(result.x, np.minimum(shrunk, upper), rtol=1e-8)


def test_nonnegative_least_squares_needs_no_penalty():
    result = sc.solve(sc.ArrayProblem(LOSS, bounds=(0, None)))
    optimum = split_lbfgs(lambda x: np.sum((A @ x - B) ** 2) / 2, 12, 0.0, (0, np.inf))
    assert result.objective == pytest.approx(optimum, rel=1e-9)


def test_a_solve_goes_on_from_the_last_and_leaves_the_users_arrays_alone():
    x0, seen = np.ones(12), []
    problem = sc.ArrayProblem(LOSS, sc.L1(3.0), x0=x0)
    first = sc.solve(problem, callback=lambda _: seen.append(problem.x))
    np.testing.assert_array_equal([x0, seen[0], seen[-1]], [np.ones(12), np.ones(12), first.x])
    assert sc.solve(problem).iterations == 0
    problem.penalty = sc.L1(1e3)
    assert not sc.solve(problem).x.any()
    assert first.x.any()


def test_lists_integers_and_single_precision_are_read():
    for matrix in [[2, 0], [0, 1]], np.diag(np.float32([2, 1])), sp.csc_array([[2, 0], [0, 1]]):
        result = sc.solve(sc.ArrayProblem(sc.LeastSquares(matrix, [[4], [3]]), sc.L1(1)))
        np.testing.assert_allclose(result.x, [1.75, 2])


def own(value=np.sum, gradient=np.ones_like, hessian=None):
    return sc.ArrayProblem(sc.SmoothFunction(value, gradient, hessian), x0=np.ones(3))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: sc.LeastSquares(A, B[1:]), "b must be a vector of 40"),
        (lambda: sc.LeastSquares(None, A), "ravel"),
        (lambda: sc.LeastSquares(B, B), "A must be a matrix"),
        (lambda: sc.LeastSquares(A * np.nan, B), "A holds NaN"),
        (lambda: sc.LeastSquares(sp.csr_array(A * np.inf), B), "A holds NaN"),
        (lambda: sc.LeastSquares(A, B * np.nan), "b holds NaN"),
        (lambda: sc.LeastSquares(A, np.ma.masked_less(B, 0)), "masked"),
        (lambda: sc.LeastSquares(A * 1j, B), "real numbers"),
        (lambda: sc.LeastSquares("A.npy", B), "real numbers"),
        (lambda: sc.LeastSquares(A[:0], B[:0]), "empty"),
        (lambda: sc.LeastSquares(None, []), "empty"),
        (lambda: sc.Quadratic(A, B), "square"),
        (lambda: sc.Quadratic(aslinearoperator(A[:12]), B[:12]), "symmetric"),
        (lambda: sc.Logistic(A, np.arange(40) % 3 - 1), "labels must be"),
        (lambda: sc.MultinomialLogistic(A, B), "number the classes"),
        (lambda: sc.Cauchy(A, B, 0), "scale must be a positive"),
        (lambda: sc.ArrayProblem(A), "smooth must be a loss"),
        (lambda: sc.ArrayProblem((np.sum, np.ones_like)), "needs x0"),
        (lambda: sc.ArrayProblem(LOSS, x0=B), "x0 must be a vector of 12"),
        (lambda: sc.ArrayProblem(LOSS, bounds=(1, 0)), "crossed"),
        (lambda: sc.ArrayProblem(LOSS, sc.L1(-RAMP)), "not negative"),
        (lambda: sc.ArrayProblem(LOSS, sc.L1(RAMP, CHAIN)), "vector of 11"),
        (lambda: sc.ArrayProblem(LOSS, sc.L1(1, CHAIN.T)), "11 columns"),
        (lambda: sc.ArrayProblem(LOSS, sc.L1(1, aslinearoperator(CHAIN))), "stored entries"),
        (lambda: sc.ArrayProblem(LOSS, sc.GroupL1(1)), "size of a group"),
        (lambda: sc.ArrayProblem(LOSS, sc.GroupL1(1, size=5)), "do not divide"),
        (lambda: sc.ArrayProblem(sc.LeastSquares(LinearOperator(A.shape, A.dot), B)), "rmatvec"),
        (lambda: own(value=np.abs), "one number"),
        (lambda: own(value=lambda x: np.nan), "NaN"),
        (lambda: own(gradient=np.sum), "gradient must be a vector of 3"),
        (lambda: own(hessian=lambda x: np.eye(2)), "row for each entry"),
        (lambda: own(gradient=None), "gradient must be a function"),
    ],
)
def test_bad_input_names_its_cause(make, cause):
    with pytest.raises(sc.SparseControlError, match=cause):
        sc.solve(make())
