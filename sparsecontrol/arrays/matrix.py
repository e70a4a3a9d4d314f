"""The kinds of matrix that users bring, behind one interface on each rank's entries."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from sparsecontrol.arrays.partition import Partition, real_array
from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_sum, require
from sparsecontrol.linalg.matrices import block_diagonal, from_rows, product, transposed_product
from sparsecontrol.linalg.space import Array, Mat, filled

# Forming AᵀDA by BLAS may take as long as this many factorisations at the limit.
_DENSE_WORK = 60
_PROBES = 16


class Matrix(ABC):
    """A linear map A. Products take and return this rank's rows, with one column or several.

    A matrix is affordable if the largest dense block of its factors has at most ``limit`` rows.
    """

    def __init__(self, comm: MPI.Comm, rows: int, columns: int) -> None:
        self.comm, self.rows, self.columns = comm, Partition(comm, rows), Partition(comm, columns)

    @abstractmethod
    def times(self, x: Array) -> Array:
        """A x."""

    @abstractmethod
    def transposed_times(self, y: Array) -> Array:
        """Aᵀ y."""

    def entries(self, limit: int) -> Mat | None:
        """A square A as a sparse matrix, if factorising that is affordable."""
        return None

    def diagonal(self) -> Array | None:
        """The diagonal of a square A, if it is known."""
        return None

    def gram(self, blocks: Array, limit: int) -> Mat | None:
        """AᵀDA, if factorising it is affordable. D has one k × k block for each row of A."""
        return None

    def gram_diagonal(self, weights: Array) -> Array:
        """The diagonal of Aᵀ diag(w) A for each column w of ``weights``, or an estimate."""
        rng = np.random.default_rng(self.comm.rank)
        probes = (
            np.sqrt(weights) * np.sign(rng.normal(size=weights.shape)) for _ in range(_PROBES)
        )
        return np.mean([self.transposed_times(probe) ** 2 for probe in probes], axis=0)


class Dense(Matrix):
    """A NumPy array, whose products go to BLAS."""

    def __init__(self, array: Array) -> None:
        super().__init__(MPI.COMM_SELF, *array.shape)
        self._array = array

    def times(self, x: Array) -> Array:
        return self._array @ x

    def transposed_times(self, y: Array) -> Array:
        return self._array.T @ y

    def entries(self, limit: int) -> Mat | None:
        return _full(self._array) if self.columns.size <= limit else None

    def diagonal(self) -> Array:
        return self._array.diagonal()

    def gram(self, blocks: Array, limit: int) -> Mat | None:
        (rows, columns), k = self._array.shape, blocks.shape[1]
        if columns * k > limit or rows * (columns * k) ** 2 > _DENSE_WORK * limit**3:
            return None
        gram = np.empty((columns, k, columns, k))
        for i, j in zip(*np.triu_indices(k), strict=True):
            block = self._array.T @ (blocks[:, i, j, None] * self._array)
            gram[:, i, :, j] = gram[:, j, :, i] = (block + block.T) / 2
        return _full(gram.reshape(columns * k, -1))

    def gram_diagonal(self, weights: Array) -> Array:
        return np.einsum("ij,ij,ik->jk", self._array, self._array, weights)


class Operator(Matrix):
    """A SciPy linear operator."""

    def __init__(self, operator: Any, name: str) -> None:
        super().__init__(MPI.COMM_SELF, *operator.shape)
        self._operator, self._name = operator, name

    def times(self, x: Array) -> Array:
        return np.column_stack([self._operator.matvec(column.copy()) for column in x.T])

    def transposed_times(self, y: Array) -> Array:
        try:
            return np.column_stack([self._operator.rmatvec(column.copy()) for column in y.T])
        except NotImplementedError:
            raise SparseControlError(
                f"{self._name} needs rmatvec, the product with its transpose."
            ) from None


class Distributed(Matrix):
    """A PETSc matrix that is known by its products."""

    def __init__(self, matrix: Mat) -> None:
        super().__init__(matrix.comm.tompi4py(), *matrix.getLocalSize())
        self.petsc = matrix
        self._right, self._left = matrix.createVecs()

    def times(self, x: Array) -> Array:
        images = [product(self.petsc, filled(self._right, column)) for column in x.T]
        return np.column_stack([image.array_r for image in images])

    def transposed_times(self, y: Array) -> Array:
        images = [transposed_product(self.petsc, filled(self._left, column)) for column in y.T]
        return np.column_stack([image.array_r for image in images])


class Sparse(Distributed):
    """A PETSc matrix in compressed rows. SciPy's become one on this rank alone."""

    def __init__(self, matrix: Mat) -> None:
        super().__init__(matrix)
        self._too_large = False

    @cached_property
    def local_rows(self) -> scipy.sparse.csr_array:
        """This rank's rows, with global column numbers."""
        shape = (self.rows.local, self.columns.size)
        return scipy.sparse.csr_array(self.petsc.getValuesCSR()[::-1], shape=shape)

    def entries(self, limit: int) -> Mat | None:
        return None if _fills_in(self.petsc, limit) else self.petsc

    def diagonal(self) -> Array:
        return self.petsc.getDiagonal().array_r.copy()

    def gram(self, blocks: Array, limit: int) -> Mat | None:
        k, lengths = blocks.shape[1], np.diff(self.local_rows.indptr).astype(float)
        small = self.columns.size * k <= limit
        allowed = limit**3 if small else max(100 * global_sum(self.comm, lengths), limit**2)
        if self._too_large or k**2 * global_sum(self.comm, lengths**2) > allowed:
            return None
        outer = self.petsc
        if k > 1:
            rows = scipy.sparse.kron(self.local_rows, scipy.sparse.eye_array(k), format="csr")
            outer = from_rows(self.comm, rows, self.columns.local * k)
        gram = block_diagonal(self.comm, blocks).ptap(outer)
        self._too_large = _fills_in(gram, limit)
        return None if self._too_large else gram

    @cached_property
    def _squared(self) -> Distributed:
        return Distributed(from_rows(self.comm, self.local_rows.power(2), self.columns.local))

    def gram_diagonal(self, weights: Array) -> Array:
        return self._squared.transposed_times(weights)


def as_matrix(given: Any, name: str) -> Matrix:
    """Check and wrap a NumPy, SciPy or PETSc matrix, or a SciPy linear operator."""
    if isinstance(given, PETSc.Mat):
        matrix = _from_petsc(given, name)
    elif hasattr(given, "matvec"):
        operator = scipy.sparse.linalg.aslinearoperator(given)
        real_array(np.zeros(0, operator.dtype), name)
        matrix = Operator(operator, name)
    elif scipy.sparse.issparse(given):
        rows = sparse_rows(given, name)
        matrix = Sparse(from_rows(MPI.COMM_SELF, rows, rows.shape[1]))
    else:
        array = real_array(given, name)
        _check(array.shape, array, name)
        matrix = Dense(array)
    if not matrix.rows.size or not matrix.columns.size:
        raise SparseControlError(f"{name} is empty.")
    return matrix


def identity(partition: Partition) -> Matrix:
    """The matrix that None stands for."""
    require(partition.comm, partition.size > 0, "The data are empty.")
    return Sparse(block_diagonal(partition.comm, np.ones((partition.local, 1, 1))))


def sparse_rows(given: Any, name: str) -> scipy.sparse.csr_array:
    """A checked copy of a NumPy or SciPy matrix in compressed rows."""
    given = given if scipy.sparse.issparse(given) else real_array(given, name)
    _check(given.shape, 0.0, name)
    rows = scipy.sparse.csr_array(given, copy=True)
    rows.data = real_array(rows.data, name)
    _check(rows.shape, rows.data, name)
    return rows


def _check(shape: tuple[int, ...], values: Array | float, name: str) -> None:
    if len(shape) != 2:
        raise SparseControlError(f"{name} must be a matrix, but has shape {shape}.")
    if not np.isfinite(values).all():
        raise SparseControlError(f"{name} holds NaN or infinity.")


def _from_petsc(given: Mat, name: str) -> Matrix:
    if not given.handle or not given.assembled:
        raise SparseControlError(f"{name} is not assembled. Call its assemble().")
    if not given.getType().endswith(("aij", "dense")):
        return Distributed(given)
    compressed = given.getType() in ("seqaij", "mpiaij")
    matrix = Sparse(given if compressed else given.convert("aij", PETSc.Mat()))
    _check(given.size, matrix.petsc.norm(), name)
    return matrix


def _full(array: Array) -> Mat:
    """A square array in compressed rows with its zeros, so that the pattern never changes."""
    return block_diagonal(MPI.COMM_SELF, np.ascontiguousarray(array)[None])


def _fills_in(matrix: Mat, limit: int) -> bool:
    """Whether the factors of a symmetric matrix would hold a dense block well above ``limit``.

    The levels of a breadth-first search separate the graph, so they are about as large as that
    block. On a grid they grow slowly, and on a random graph they soon take in most of it.
    """
    comm, front = matrix.comm.tompi4py(), matrix.createVecRight()
    if front.size <= limit:
        return False
    rng = np.random.default_rng(comm.rank)
    level = seen = rng.random(front.local_size) < 4 / front.size
    level[:1] = True
    for _ in range(12):
        reached = product(matrix, filled(front, level * rng.uniform(1, 2, len(level))))
        level = (reached.array_r != 0) & ~seen
        seen = seen | level
        if global_sum(comm, level) > 2 * limit:
            return True
    return False
