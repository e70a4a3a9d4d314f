"""Small constructors and products for distributed matrices."""

from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse

from sparsecontrol.linalg.collective import failing_together
from sparsecontrol.linalg.ranks import private_comm
from sparsecontrol.linalg.space import Array, Mask, Mat, Vec, check_index_range

type Action = Callable[[Vec], Vec]


def check_matrix_size(comm: MPI.Comm, rows: int, columns: int, entries: int) -> None:
    """Refuse a matrix that PETSc cannot index. ``rows`` and ``entries`` are this rank's."""
    shares = private_comm(comm).allgather((rows, entries))
    check_index_range(max(columns, sum(share[0] for share in shares)), "matrix rows or columns")
    check_index_range(max(share[1] for share in shares), "matrix entries on one rank")


def from_rows(comm: MPI.Comm, rows: scipy.sparse.csr_array, local_columns: int) -> Mat:
    """The matrix whose rows on this rank are ``rows``, which carry global column numbers."""
    rows.sum_duplicates()
    check_matrix_size(comm, rows.shape[0], rows.shape[1], rows.nnz)
    indptr, indices = (a.astype(PETSc.IntType, copy=False) for a in (rows.indptr, rows.indices))
    size = ((rows.shape[0], None), (local_columns, rows.shape[1]))
    return PETSc.Mat().createAIJ(size, csr=(indptr, indices, rows.data), comm=comm)


def with_entries(
    rows: scipy.sparse.csr_array, kept: Mask, columns: np.ndarray, width: int
) -> scipy.sparse.csr_array:
    """The stored entries of ``rows`` that are ``kept``, each moved to its one of ``columns``."""
    indptr = np.append(0, np.cumsum(kept))[rows.indptr]
    return scipy.sparse.csr_array((rows.data[kept], columns[kept], indptr), (rows.shape[0], width))


def block_diagonal(comm: MPI.Comm, blocks: Array) -> Mat:
    """The matrix with this rank's ``blocks``, of shape (count, k, k), on its diagonal."""
    count, k, _ = blocks.shape
    sizes = private_comm(comm).allgather(count * k)
    first = sum(sizes[: comm.rank])
    columns = first + np.repeat(np.arange(count * k).reshape(count, 1, k), k, axis=1)
    rows = scipy.sparse.csr_array(
        (blocks.ravel(), columns.ravel(), k * np.arange(count * k + 1)),
        shape=(count * k, sum(sizes)),
    )
    return from_rows(comm, rows, count * k)


def diagonal_matrix(comm: MPI.Comm, diagonal: Array) -> Mat:
    """The sparse matrix with this rank's ``diagonal``."""
    return block_diagonal(comm, diagonal.reshape(-1, 1, 1))


def submatrix(matrix: Mat, rows: Mask, columns: Mask) -> Mat:
    """The rows and the columns where these are true."""
    firsts = matrix.getOwnershipRange()[0], matrix.getOwnershipRangeColumn()[0]
    kept = [
        PETSc.IS().createGeneral((first + np.flatnonzero(mask)).astype(PETSc.IntType), matrix.comm)
        for first, mask in zip(firsts, (rows, columns), strict=True)
    ]
    return matrix.createSubMatrix(kept[0], kept[rows is not columns])


def principal_submatrix(matrix: Mat, keep: Mask) -> Mat:
    """The rows and columns where ``keep`` is true."""
    return submatrix(matrix, keep, keep)


def product(matrix: Mat, x: Vec) -> Vec:
    """``matrix`` times ``x``."""
    y = matrix.createVecLeft()
    matrix.mult(x, y)
    return y


def transposed_product(matrix: Mat, x: Vec) -> Vec:
    """The transpose of ``matrix`` times ``x``."""
    y = matrix.createVecRight()
    matrix.multTranspose(x, y)
    return y


def is_symmetric(matrix: Mat) -> bool:
    """Whether a square matrix equals its transpose up to rounding, judged by one random probe."""
    probe = matrix.createVecRight()
    probe.array_w[:] = np.random.default_rng(matrix.comm.rank).standard_normal(probe.local_size)
    forward, backward = product(matrix, probe), transposed_product(matrix, probe)
    return bool((forward - backward).norm() <= 1e-14 * forward.norm())


class Shell:
    """The context of a PETSc shell matrix or preconditioner that is given by a function.

    An exception must not unwind through PETSc. It is kept for `raise_failure`, and the result is
    made infinite, which stops the solver at once.
    """

    def __init__(self, action: Action | None = None) -> None:
        self.action, self._calls = action, 0
        self._failures: list[BaseException] = []

    def mult(self, _: object, x: Vec, y: Vec) -> None:
        assert self.action is not None
        try:
            with failing_together(y.comm.tompi4py()):
                self.action(x).copy(y)
        except BaseException as error:
            self._failures.append(error)
            y.set(np.inf)
        self._calls += 1
        if self._calls % 4 == 0:  # In parallel the action's vectors are freed only here.
            PETSc.garbage_cleanup(y.comm)

    apply = mult

    def raise_failure(self) -> None:
        """Raise what the action raised, if anything."""
        if self._failures:
            raise self._failures.pop()

    def matrix(self, comm: MPI.Comm, size: int) -> Mat:
        """A square PETSc matrix with this local size that acts as this shell."""
        matrix = PETSc.Mat().createPython(((size, None), (size, None)), self, comm=comm)
        matrix.setUp()
        return matrix
