"""A factorisation that fails is reported by its cause."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp

import sparsecontrol as sc
from sparsecontrol.errors import SolveError
from sparsecontrol.linalg.linear_solver import LinearSolver
from sparsecontrol.linalg.matrices import diagonal_matrix
from sparsecontrol.linalg.options import LinearOptions


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["auto", "gsom", "rrn"])
def test_lack_of_memory_is_neither_singularity_nor_rounding(method):
    data = np.random.default_rng(0).normal(size=150**2)
    loss = sc.LeastSquares(sp.eye_array(len(data), format="csr"), data)
    problem = sc.ArrayProblem(loss, sc.L1(0.1, sc.grid_differences((150, 150))))
    one_megabyte = {"mat_mumps_icntl_23": 1}
    with pytest.raises(sc.SparseControlError, match="do not fit in memory") as caught:
        sc.solve(problem, method, petsc_options=one_megabyte)
    assert not isinstance(caught.value, SolveError)


def test_a_singular_matrix_is_called_singular():
    matrix = diagonal_matrix(MPI.COMM_WORLD, np.array([1.0, 0.0, 2.0]))
    with pytest.raises(SolveError, match="is singular"):
        LinearSolver(matrix, LinearOptions("direct"), "the matrix").check_regular()
