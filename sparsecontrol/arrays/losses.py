"""The built-in losses. Each is a sum over the rows of its matrix, never a mean.

A matrix is a NumPy array, a SciPy sparse matrix or linear operator, or a PETSc matrix. A vector
is a whole array or a PETSc vector.
"""

from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy
import scipy.sparse

from sparsecontrol.arrays.matrix import Matrix, as_matrix, identity
from sparsecontrol.arrays.partition import Partition
from sparsecontrol.arrays.smooth import ArraySmooth, Composed, Expansion, Loss, QuadraticForm
from sparsecontrol.checks import positive
from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_max, global_sum, require
from sparsecontrol.linalg.space import Array
from sparsecontrol.typing import MatrixLike, VectorLike


@dataclass(frozen=True, eq=False)
class LeastSquares(Loss):
    """½‖A x − b‖². ``A=None`` is the identity."""

    A: MatrixLike | None
    b: VectorLike

    def _bind(self) -> ArraySmooth:
        matrix, b = _data(self.A, self.b, "b")

        def expand(scores: Array) -> Expansion:
            misfit = scores - b
            return Expansion(misfit**2 / 2, misfit, np.ones_like(misfit))

        return Composed(matrix, expand, quadratic=True)


@dataclass(frozen=True, eq=False)
class Quadratic(Loss):
    """½ xᵀM x + bᵀx. Only the symmetric part of M counts."""

    M: MatrixLike
    b: VectorLike

    def _bind(self) -> ArraySmooth:
        matrix = symmetric_part(self.M, "M")
        return QuadraticForm(matrix, matrix.columns.read(self.b, "b"))


@dataclass(frozen=True, eq=False)
class Cauchy(Loss):
    """Σ log(1 + ((A x − b) / scale)²), which ignores outliers and is not convex.

    ``A=None`` is the identity.
    """

    A: MatrixLike | None
    b: VectorLike
    scale: float = 1.0

    def _bind(self) -> ArraySmooth:
        matrix, b = _data(self.A, self.b, "b")
        scale = positive(self.scale, "scale")

        def expand(scores: Array) -> Expansion:
            misfit = (scores - b) / scale
            damping = 1 / (1 + misfit**2)
            curvatures = 2 * damping * (2 * damping - 1) / scale**2
            return Expansion(np.log1p(misfit**2), 2 * misfit * damping / scale, curvatures)

        return Composed(matrix, expand)


@dataclass(frozen=True, eq=False)
class LogSumExp(Loss):
    """smoothing · log Σ exp((A x − b) / smoothing), a smooth maximum of A x − b."""

    A: MatrixLike | None
    b: VectorLike
    smoothing: float = 1.0

    def _bind(self) -> ArraySmooth:
        matrix, b = _data(self.A, self.b, "b")
        smoothing, comm = positive(self.smoothing, "smoothing"), matrix.comm

        def expand(scores: Array) -> Expansion:
            top = global_max(comm, scores - b, -np.inf)
            shares = np.exp((scores - b - top) / smoothing)
            whole = global_sum(comm, shares)
            shares /= whole
            value = top + smoothing * np.log(whole) if comm.rank == 0 else 0.0
            return Expansion(value, shares, shares / smoothing, coupling=shares / smoothing**0.5)

        return Composed(matrix, expand)


@dataclass(frozen=True, eq=False)
class Logistic(Loss):
    """Σ log(1 + exp(−y · A x)). The ``labels`` y are ±1, or 0 and 1 with 0 for −1."""

    A: MatrixLike | None
    labels: VectorLike

    def _bind(self) -> ArraySmooth:
        matrix, signs = _signs(self.A, self.labels)

        def expand(scores: Array) -> Expansion:
            margins = signs * scores
            wrong = scipy.special.expit(-margins)
            return Expansion(
                np.logaddexp(0, -margins), -signs * wrong, wrong * scipy.special.expit(margins)
            )

        return Composed(matrix, expand)


@dataclass(frozen=True, eq=False)
class SmoothedHinge(Loss):
    """Σ max(1 − y · A x, 0), with a parabola within ``smoothing`` of the kink.

    The ``labels`` y are ±1, or 0 and 1 with 0 for −1.
    """

    A: MatrixLike | None
    labels: VectorLike
    smoothing: float = 0.01

    def _bind(self) -> ArraySmooth:
        matrix, signs = _signs(self.A, self.labels)
        width = 2 * positive(self.smoothing, "smoothing")

        def expand(scores: Array) -> Expansion:
            depth = 1 - signs * scores + width / 2
            share = np.clip(depth / width, 0, 1)
            curved = (share > 0) & (share < 1)
            return Expansion(share * (depth - share * width / 2), -signs * share, curved / width)

        return Composed(matrix, expand)


@dataclass(frozen=True, eq=False)
class MultinomialLogistic(Loss):
    """−Σ log softmax(A X)[label], where X is ``x.reshape(features, classes)``.

    The ``labels`` count from 0, and the largest of them sets the number of classes.
    """

    A: MatrixLike | None
    labels: VectorLike

    def _bind(self) -> ArraySmooth:
        matrix, labels = _data(self.A, self.labels, "labels")
        require(
            matrix.comm,
            (labels >= 0) & (labels < max(matrix.rows.size, 1000)) & (labels % 1 == 0),
            "labels must number the classes 0, 1, 2 and so on. "
            "numpy.unique(labels, return_inverse=True) does that.",
        )
        classes = max(int(global_max(matrix.comm, labels)) + 1, 2)
        chosen = labels == np.arange(classes)

        def expand(scores: Array) -> Expansion:
            logs = scipy.special.log_softmax(scores, axis=1)
            shares = np.exp(logs)
            return Expansion(-logs[chosen], shares - chosen, shares, row_coupling=shares)

        return Composed(matrix, expand, width=classes)


def symmetric_part(given: Any, name: str) -> Matrix:
    """(M + Mᵀ)/2. A matrix that is known only by its products has to be symmetric already."""
    matrix = as_matrix(given, name)
    if matrix.rows.size != matrix.columns.size:
        shape = (matrix.rows.size, matrix.columns.size)
        raise SparseControlError(f"{name} must be square, but has shape {shape}.")
    alike = matrix.rows.local == matrix.columns.local
    require(matrix.comm, alike, f"The rows and columns of {name} must be split alike.")
    left, right = np.random.default_rng(matrix.comm.rank).normal(size=(2, matrix.rows.local, 1))
    forward, backward = left * matrix.times(right), right * matrix.times(left)
    if (
        abs(global_sum(matrix.comm, forward - backward))
        <= 1e-12 * global_sum(matrix.comm, forward**2) ** 0.5
    ):
        return matrix
    if matrix.diagonal() is None:
        raise SparseControlError(f"{name} must be symmetric, since it is given as an operator.")
    if isinstance(given, PETSc.Mat):
        return as_matrix(0.5 * (given + given.transpose(PETSc.Mat())), name)
    given = given if scipy.sparse.issparse(given) else np.asarray(given, dtype=float)
    return as_matrix(0.5 * given + 0.5 * given.T, name)


def _data(given: Any, vector: Any, name: str) -> tuple[Matrix, Array]:
    """The matrix, and this rank's entries of a vector with one for each row, as a column."""
    matrix = identity(Partition.of(vector, name)) if given is None else as_matrix(given, "A")
    return matrix, matrix.rows.read(vector, name)[:, None]


def _signs(given: Any, labels: Any) -> tuple[Matrix, Array]:
    matrix, values = _data(given, labels, "labels")
    negative = -1 if global_max(matrix.comm, -values) > 0 else 0
    message = "labels must be −1 and 1, or 0 and 1. MultinomialLogistic takes more classes."
    require(matrix.comm, (values == 1) | (values == negative), message)
    return matrix, np.where(values == 1, 1.0, -1.0)
