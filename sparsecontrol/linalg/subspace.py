"""Vectors on a subset of the entries of a space."""

import numpy as np

from sparsecontrol.linalg.matrices import Action, principal_submatrix
from sparsecontrol.linalg.space import Mask, Mat, Space, Vec


class Subspace(Space):
    """The ``free`` entries of ``whole``, each on the rank that owns it."""

    def __init__(self, whole: Space, free: Mask | None) -> None:
        self.whole = whole
        self.free = np.ones(len(whole.weights), bool) if free is None else free
        self._indices = np.flatnonzero(self.free)
        super().__init__(whole.comm, whole.weights[self._indices])

    def restrict(self, vector: Vec) -> Vec:
        """The free entries of a vector of the whole space."""
        return self.vector(vector.array_r[self._indices])

    def extend(self, vector: Vec) -> Vec:
        """The vector of the whole space that is zero on the other entries."""
        extended = self.whole.vector()
        extended.array[self._indices] = vector.array_r
        return extended

    def restricted(self, action: Action) -> Action:
        """The free rows and columns of an operator."""
        return lambda vector: self.restrict(action(self.extend(vector)))

    def submatrix(self, matrix: Mat) -> Mat:
        """The free rows and columns of a matrix. If all are free, the matrix itself."""
        return matrix if self.size == self.whole.size else principal_submatrix(matrix, self.free)
