"""The smooth parts that losses become: a function of A x, and a quadratic form."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsecontrol.arrays.matrix import Matrix
from sparsecontrol.arrays.partition import Partition
from sparsecontrol.composite.smooth import Hessian, PointCache, Smooth
from sparsecontrol.linalg.collective import global_sum
from sparsecontrol.linalg.matrices import Action, diagonal_matrix
from sparsecontrol.linalg.space import Array, Vec, filled


class ArraySmooth(Smooth):
    """A function of an array.

    Attributes:
        partition: That of the array.
        dense_limit: The Hessian is assembled if its factors hold no larger dense block.
    """

    partition: Partition
    dense_limit: int = 1500


class Loss(ABC):
    """The smooth part of an array problem, as the user states it. Its data are checked at once."""

    def __post_init__(self) -> None:
        self._bind()

    @abstractmethod
    def _bind(self) -> ArraySmooth:
        """The function, with today's values of the data."""


@dataclass(eq=False)
class Expansion:
    """A function φ at the scores z = A x. Arrays have a row for each of this rank's rows of A.

    Attributes:
        values: They add up to φ(z) over all ranks.
        slopes: The derivatives by z.
        curvatures: The diagonal part of the second derivative.
        row_coupling: The second derivative within each row loses v vᵀ, with v that row of this.
        coupling: The whole second derivative loses v vᵀ, with v all of this.
    """

    values: Array | float
    slopes: Array
    curvatures: Array
    row_coupling: Array | None = None
    coupling: Array | None = None

    def blocks(self) -> Array:
        """The second derivative within each row."""
        blocks = self.curvatures[:, :, None] * np.eye(self.curvatures.shape[1])
        if self.row_coupling is not None:
            blocks -= self.row_coupling[:, :, None] * self.row_coupling[:, None, :]
        return blocks


class Composed(ArraySmooth):
    """φ(A x), where x holds ``width`` consecutive entries for each column of A."""

    def __init__(
        self,
        matrix: Matrix,
        expand: Callable[[Array], Expansion],
        *,
        width: int = 1,
        quadratic: bool = False,
    ) -> None:
        self._matrix, self._expand, self._width, self.quadratic = matrix, expand, width, quadratic
        self.partition = Partition(matrix.comm, matrix.columns.local * width)
        self.convex = quadratic  # That is least squares.
        self._last = PointCache[Expansion](1)
        self._hessian: Hessian | None = None

    def _scores(self, x: Vec) -> Array:
        return self._matrix.times(x.array_r.reshape(-1, self._width))

    def _at(self, x: Vec) -> Expansion:
        # A trial step may overflow. The method sees that in the value, and steps back.
        with np.errstate(over="ignore", invalid="ignore"):
            return self._last.at(x, lambda x: self._expand(self._scores(x)))

    def value(self, x: Vec) -> float:
        return global_sum(self.partition.comm, self._at(x).values)

    def gradient(self, x: Vec) -> Vec:
        return filled(x, self._matrix.transposed_times(self._at(x).slopes).ravel())

    def hessian(self, x: Vec) -> Hessian:
        if self._hessian is None or not self.quadratic:
            at = self._at(x)
            blocks = at.blocks()
            sparse = self._matrix.gram(blocks, self.dense_limit)
            complete = sparse is not None and at.coupling is None
            if sparse is None:
                weights = np.abs(np.einsum("ijj->ij", blocks))
                diagonal = self._matrix.gram_diagonal(weights).ravel()
                sparse = diagonal_matrix(self.partition.comm, diagonal)
            self._hessian = Hessian(self._action(at), sparse, complete, stand_in=not complete)
        return self._hessian

    def _action(self, at: Expansion) -> Action:
        def apply(step: Vec) -> Vec:
            scores = self._scores(step)
            image = at.curvatures * scores
            if at.row_coupling is not None:
                image -= at.row_coupling * np.sum(at.row_coupling * scores, axis=1, keepdims=True)
            if at.coupling is not None:
                image -= at.coupling * global_sum(self.partition.comm, at.coupling * scores)
            return filled(step, self._matrix.transposed_times(image).ravel())

        return apply


class QuadraticForm(ArraySmooth):
    """½ xᵀMx + bᵀx with a symmetric M."""

    quadratic = True

    def __init__(self, matrix: Matrix, linear: Array) -> None:
        self._matrix, self._linear, self.partition = matrix, linear, matrix.columns
        self._last = PointCache[Array](1)

    def _slopes(self, x: Vec) -> Array:
        image = self._last.at(x, lambda x: self._matrix.times(x.array_r[:, None]).ravel())
        return image + self._linear

    def value(self, x: Vec) -> float:
        return global_sum(self.partition.comm, x.array_r @ (self._slopes(x) + self._linear)) / 2

    def gradient(self, x: Vec) -> Vec:
        return filled(x, self._slopes(x))

    @cached_property
    def _hessian(self) -> Hessian:
        return matrix_hessian(self._matrix, self.dense_limit)

    def hessian(self, x: Vec) -> Hessian:
        return self._hessian


def matrix_hessian(matrix: Matrix, limit: int) -> Hessian:
    """A symmetric matrix as a Hessian: whole if it can be factorised, else with its diagonal."""

    def apply(step: Vec) -> Vec:
        return filled(step, matrix.times(step.array_r[:, None]).ravel())

    if (entries := matrix.entries(limit)) is not None:
        return Hessian(apply, entries, complete=True)
    diagonal = matrix.diagonal()
    sparse = None if diagonal is None else diagonal_matrix(matrix.comm, abs(diagonal))
    return Hessian(apply, sparse, stand_in=True)
