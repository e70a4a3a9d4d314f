"""Each vector operation, matrix and solver against dense NumPy."""

from functools import partial

from petsc4py import PETSc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from dense import COMM, definite, gathered, matrix, mine, space_of, vector
from numpy.testing import assert_allclose, assert_array_equal

from sparsecontrol.errors import SolveError, SparseControlError
from sparsecontrol.linalg import matrices
from sparsecontrol.linalg.krylov import INDEFINITE, Krylov
from sparsecontrol.linalg.linear_solver import LinearSolver
from sparsecontrol.linalg.low_rank import LowRank
from sparsecontrol.linalg.options import KINDS, LinearOptions
from sparsecontrol.linalg.space import Space
from sparsecontrol.linalg.subspace import Subspace

pytestmark = pytest.mark.parallel
N, RNG = 12, np.random.default_rng(0)
W, X, B = RNG.uniform(0.1, 9, N), RNG.standard_normal(N), RNG.standard_normal(N)
SPD = definite(RNG, N)
SKEWED = SPD + 0.1 * RNG.standard_normal((N, N))
FREE = np.isin(np.arange(N), [0, 2, 3, 5])  # The last of several ranks has no free entry.
NARROW = pytest.mark.skipif(np.iinfo(PETSc.IntType).bits > 32, reason="64-bit indices")


def test_the_weighted_inner_product():
    space = space_of(W)
    assert space.size == N
    assert space.dot(mine(X), mine(B)) == pytest.approx(X @ (W * B))
    assert space.norm(mine(X)) == pytest.approx(np.sqrt(W @ X**2))
    assert space.dual_norm(vector(B)) == pytest.approx(np.sqrt(B @ (B / W)))


def test_a_subspace_takes_the_free_rows_and_columns():
    subspace, whole = Subspace(space_of(W), mine(FREE)), matrix(SKEWED)
    part, x = SKEWED[np.ix_(FREE, FREE)], subspace.restrict(vector(X))
    assert_array_equal(gathered(subspace.extend(x)), X * FREE)
    assert_array_equal(gathered(subspace.submatrix(whole)), part)
    image = subspace.restricted(partial(matrices.product, whole))(x)
    assert_allclose(gathered(image), part @ X[FREE])


def test_products_blocks_and_symmetry():
    wide = matrix(SKEWED[:5])
    assert_allclose(gathered(matrices.product(wide, vector(X))), SKEWED[:5] @ X)
    assert_allclose(gathered(matrices.transposed_product(wide, vector(B[:5]))), B[:5] @ SKEWED[:5])
    blocks = SKEWED[:3].reshape(4, 3, 3)
    built = matrices.block_diagonal(COMM, mine(blocks))
    assert_array_equal(gathered(built), scipy.linalg.block_diag(*blocks))
    assert matrices.is_symmetric(matrix(SPD))
    assert not matrices.is_symmetric(matrix(SPD + 1e-9 * SKEWED))


@NARROW
def test_sizes_beyond_32_bits_are_refused_and_do_not_wrap_round():
    share = 2**31 // COMM.size + 1
    with pytest.raises(SparseControlError, match="unknowns, and PETSc's 32-bit"):
        Space(COMM, np.broadcast_to(1.0, share))
    far = scipy.sparse.csr_array(([1.0], [2**32 + 1], [0, 1]), (1, 2**32 + 2))
    with pytest.raises(SparseControlError, match="4,294,967,298 matrix rows or columns"):
        matrices.from_rows(COMM, far, 1)
    with pytest.raises(SparseControlError, match="matrix rows or columns"):
        matrices.check_matrix_size(COMM, share, 1, 0)
    with pytest.raises(SparseControlError, match="entries on one rank"):
        matrices.check_matrix_size(COMM, 1, 1, 2**31 if COMM.rank == 0 else 1)
    matrices.check_matrix_size(COMM, 1, 2**31 - 1, 2**31 - 1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dense", [SPD, SKEWED], ids=["symmetric", "unsymmetric"])
def test_each_linear_solver_with_the_transpose_and_with_new_values(kind, dense):
    sparse = matrix(dense)
    solver = LinearSolver(sparse, LinearOptions(kind), "the test")
    assert_allclose(gathered(solver.solve(vector(B))), np.linalg.solve(dense, B), atol=1e-10)
    sparse.shift(2.0)
    solver.update(sparse)
    expected = np.linalg.solve(dense.T + 2 * np.eye(N), B)
    assert_allclose(gathered(solver.solve(vector(B), transpose=True)), expected, atol=1e-10)


def test_a_factorisation_counts_negative_eigenvalues_and_reports_a_singular_matrix():
    shift = np.linalg.eigvalsh(SPD)[2:4].mean()
    solver = LinearSolver(matrix(SPD - shift * np.eye(N)), LinearOptions("direct"), "the test")
    assert solver.negative_pivots() == 3
    differences = np.diff(np.eye(N), axis=0) * W[1:, None]
    with pytest.raises(SolveError, match="the test is singular"):
        floating = matrix(differences.T @ differences)
        LinearSolver(floating, LinearOptions("direct"), "the test").check_regular()


def krylov(preconditioner=np.eye(N)):  # noqa: B008
    inverse = partial(matrices.product, matrix(preconditioner))
    return Krylov(space_of(W), inverse, None, {}, "the test").solve


def test_cg_measures_in_the_dual_norm_and_uses_its_preconditioner():
    operator = partial(matrices.product, matrix(SPD))
    x, reason, iterations = krylov()(operator, vector(B), 1e-3, 100)
    residual = SPD @ gathered(x) - B
    assert reason > 0 and 1 < iterations < N
    assert residual @ (residual / W) <= 1e-6 * B @ (B / W)
    x, _, iterations = krylov(np.linalg.inv(SPD))(operator, vector(B), 1e-10, 100)
    assert iterations == 1
    assert_allclose(gathered(x), np.linalg.solve(SPD, B))


def test_cg_reports_negative_curvature_and_passes_on_an_error_of_its_operator():
    operator = partial(matrices.product, matrix(SPD - 2 * np.eye(N)))
    assert krylov()(operator, vector(B), 1e-10, 100)[1] in INDEFINITE
    with pytest.raises(ZeroDivisionError):
        krylov()(lambda _: 1 / 0, vector(B), 1e-10, 100)


def test_the_low_rank_model_is_nystroms_and_woodburys_formula_inverts_it():
    space, directions = space_of(W), SKEWED[:, :4]
    model, images = LowRank(space), SPD @ directions
    for direction, image in zip(directions.T, images.T, strict=True):
        model.update(mine(direction), mine(image))
    expected = images @ np.linalg.solve(directions.T @ images, images.T)
    assert_allclose(model.apply(mine(X)), mine(expected @ X))

    subspace = Subspace(space, mine(FREE))
    scale = subspace.restrict(vector(W))
    inverse = model.corrected(lambda r: r / scale, mine(FREE), subspace.vector())
    whole = (np.diag(W) + expected)[np.ix_(FREE, FREE)]
    solved = inverse(subspace.restrict(vector(B)))
    assert_allclose(gathered(solved), np.linalg.solve(whole, B[FREE]))
