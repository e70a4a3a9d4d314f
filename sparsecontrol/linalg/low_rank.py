"""A low-rank approximation of an operator, from products that were needed anyway."""

import numpy as np
import scipy.linalg

from sparsecontrol.linalg.collective import allreduce
from sparsecontrol.linalg.matrices import Action
from sparsecontrol.linalg.space import Array, Mask, Space, Vec, filled

_MOST_VECTORS = 64
_MOST_NUMBERS = 40_000_000


class LowRank:
    """The Nyström approximation UᵀU of a positive semidefinite operator K.

    It agrees with K on every direction it was given, and never exceeds K. The part of a reduced
    Hessian that passes through the PDE is compact, so a few dozen directions capture it. Each
    rank holds its own columns of U.

    Attributes:
        rank: How many rows U has.
        compressions: How often it ran full and kept only its dominant half.
        trace: The sum of the eigenvalues of all that it took in, relative to the weights.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        capacity = int(np.clip(_MOST_NUMBERS // max(space.size, 1), 8, _MOST_VECTORS))
        self._store = np.empty((capacity, len(space.weights)))
        self.rank = 0
        self.compressions, self.trace = 0, 0.0
        self._dominant: tuple[LowRank, float] | None = None

    @property
    def _rows(self) -> Array:
        return self._store[: self.rank]

    def update(self, direction: Array, image: Array) -> float:
        """Add that K maps ``direction`` to ``image``, and return the pivot dᵀ(K − UᵀU)d."""
        if self.rank == len(self._store):
            self._keep_dominant_half()
        sums = allreduce(self._space.comm, np.append(self._rows @ direction, direction @ image))
        known, energy = sums[:-1], sums[-1]
        pivot = energy - known @ known
        if energy > 0 and pivot > 1e-8 * energy:
            self._store[self.rank] = (image - known @ self._rows) / np.sqrt(pivot)
            self.trace += self._space.norm(self._store[self.rank] / self._space.weights) ** 2
            self.rank, self._dominant = self.rank + 1, None
        return float(pivot)

    def _keep_dominant_half(self) -> None:
        dominant = np.linalg.eigh(self._gram()).eigenvectors[:, self.rank // 2 :]
        kept = dominant.T @ self._rows
        self.rank = len(kept)
        self.compressions += 1
        self._store[: self.rank] = kept

    def dominant(self, count: int) -> tuple["LowRank", float]:
        """The part of its ``count`` largest eigenvalues, relative to the weights, and the first."""
        if self._dominant is None or self._dominant[0].rank != min(count, self.rank):
            values, vectors = np.linalg.eigh(self._gram())
            part = LowRank(self._space)
            part._store = vectors[:, -count:].T @ self._rows
            part.rank = len(part._store)
            self._dominant = part, float(values.max(initial=0.0))
        return self._dominant

    def _gram(self) -> Array:
        return allreduce(self._space.comm, (self._rows / self._space.weights) @ self._rows.T)

    def apply(self, direction: Array) -> Array:
        """The approximation times ``direction``."""
        return allreduce(self._space.comm, self._rows @ direction) @ self._rows

    def corrected(self, inverse: Action, free: Mask, like: Vec) -> Action:
        """Turn S⁻¹ into (S + UᵀU)⁻¹ on the ``free`` entries, by Woodbury's formula."""
        if not self.rank:
            return inverse
        comm = self._space.comm
        rows = np.compress(free, self._rows, axis=1)
        solved = np.empty_like(rows)
        for i, row in enumerate(rows):
            solved[i] = inverse(filled(like, row)).array_r
        core = np.eye(self.rank) + allreduce(comm, rows @ solved.T)
        try:
            factor = scipy.linalg.cho_factor(core, check_finite=False)
        except np.linalg.LinAlgError:
            return inverse

        def apply(r: Vec) -> Vec:
            z = inverse(r)
            weights = allreduce(comm, solved @ r.array_r)
            z.array[:] -= scipy.linalg.cho_solve(factor, weights, check_finite=False) @ solved
            return z

        return apply
