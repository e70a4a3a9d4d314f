"""Small constructors and products for distributed matrices."""

from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse

from sparsecontrol.linalg.space import Array, Mask, Mat, Vec

type Action = Callable[[Vec], Vec]


def from_rows(comm: MPI.Comm, rows: scipy.sparse.csr_array, local_columns: int) -> Mat:
    """The matrix whose rows on this rank are ``rows``, which carry global column numbers."""
    rows.sum_duplicates()
    indptr, indices = (a.astype(PETSc.IntType, copy=False) for a in (rows.indptr, rows.indices))
    size = ((rows.shape[0], None), (local_columns, rows.shape[1]))
    return PETSc.Mat().createAIJ(size, csr=(indptr, indices, rows.data), comm=comm)


def block_diagonal(comm: MPI.Comm, blocks: Array) -> Mat:
    """The matrix with this rank's ``blocks``, of shape (count, k, k), on its diagonal."""
    count, k, _ = blocks.shape
    first = sum(comm.allgather(count * k)[: comm.rank])
    columns = first + np.repeat(np.arange(count * k).reshape(count, 1, k), k, axis=1)
    rows = scipy.sparse.csr_array(
        (blocks.ravel(), columns.ravel(), k * np.arange(count * k + 1)),
        shape=(count * k, comm.allreduce(count * k)),
    )
    return from_rows(comm, rows, count * k)


def diagonal_matrix(comm: MPI.Comm, diagonal: Array) -> Mat:
    """The sparse matrix with this rank's ``diagonal``."""
    return block_diagonal(comm, diagonal.reshape(-1, 1, 1))


def principal_submatrix(matrix: Mat, keep: Mask) -> Mat:
    """The rows and columns where ``keep`` is true."""
    rows = (matrix.getOwnershipRange()[0] + np.flatnonzero(keep)).astype(PETSc.IntType)
    indices = PETSc.IS().createGeneral(rows, comm=matrix.comm)
    return matrix.createSubMatrix(indices, indices)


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
    """The context of a PETSc shell matrix or preconditioner that is given by functions.

    An exception must not unwind through PETSc. It is kept in ``failure``, and the result is made
    infinite, which stops the Krylov method at once.
    """

    def __init__(self, action: Action, transposed: Action | None = None) -> None:
        self._action, self._transposed = action, transposed or action
        self.failure: BaseException | None = None

    def _run(self, action: Action, x: Vec, y: Vec) -> None:
        try:
            action(x).copy(y)
        except BaseException as error:
            self.failure = error
            y.set(np.inf)
        PETSc.garbage_cleanup(y.comm)

    def mult(self, _: object, x: Vec, y: Vec) -> None:
        self._run(self._action, x, y)

    def multTranspose(self, _: object, x: Vec, y: Vec) -> None:
        self._run(self._transposed, x, y)

    apply = mult
    applyTranspose = multTranspose

    def matrix(self, comm: MPI.Comm, rows: int, columns: int) -> Mat:
        """A PETSc matrix with these local sizes that acts as this shell."""
        matrix = PETSc.Mat().createPython(((rows, None), (columns, None)), self, comm=comm)
        matrix.setUp()
        return matrix
