"""All absolute values |⟨c, x⟩| of a problem, stacked into one matrix C."""

import numpy as np
import scipy.sparse

from sparsecontrol.linalg.collective import global_max, global_sum
from sparsecontrol.linalg.matrices import from_rows, product, transposed_product
from sparsecontrol.linalg.space import Array, Mask, Space, Vec, filled
from sparsecontrol.penalties.penalty import L1
from sparsecontrol.penalties.term import Term, TermHessian

# A row counts as zero below this share of what it could be, which is what rounding leaves.
ROUNDING = 1e-13


class StackedOperator:
    """The ``terms`` with an operator and without groups, as Σ weights |C x + offset|.

    Arrays have one entry for each of this rank's rows.

    Attributes:
        term: The stack as one term.
        reach: The sum of absolute values in each row.
        lengths: The squared dual norm of each row.
        overlaps: The row sums of |C| W⁻¹ |C|ᵀ diag(weights), which bound its eigenvalues.
    """

    def __init__(self, space: Space, terms: list[Term]) -> None:
        self._space, count = space, len(space.weights)
        blocks, none = [scipy.sparse.csr_array((0, space.size))], np.empty(0)
        for term in terms:
            assert term.operator is not None
            shape = (len(term.weights), space.size)
            blocks.append(scipy.sparse.csr_array(term.operator.getValuesCSR()[::-1], shape=shape))
        stack = scipy.sparse.vstack(blocks, format="csr")
        self.weights = np.concatenate([none, *(term.weights for term in terms)])
        self._offset = np.concatenate([none, *(term.offset + 0 * term.weights for term in terms)])
        self._ends = np.cumsum([len(term.weights) for term in terms])
        self._matrix, self._sizes, squares = (
            from_rows(space.comm, rows, count) for rows in (stack, abs(stack), stack.power(2))
        )
        self.term = Term(L1(1.0), space, self.weights, self.weights, operator=self._matrix)
        self._row_buffer, self._column_buffer = self._matrix.createVecLeft(), space.vector()
        self.reach = product(self._sizes, space.vector(1.0)).array_r
        self.lengths = product(squares, space.vector(1 / space.weights)).array_r
        crowd = space.vector(space.slope(self._touch(self.weights)))
        self.overlaps = product(self._sizes, crowd).array_r
        self._extent = 0.0

    def apply(self, step: Array) -> Array:
        """C times ``step``."""
        self._column_buffer.setArray(step)
        self._matrix.mult(self._column_buffer, self._row_buffer)
        return self._row_buffer.array_r.copy()

    def adjoint(self, multipliers: Array) -> Array:
        """Cᵀ times ``multipliers``."""
        self._row_buffer.setArray(multipliers)
        self._matrix.multTranspose(self._row_buffer, self._column_buffer)
        return self._column_buffer.array_r.copy()

    def slope_of(self, signs: Array) -> Array:
        """The slope Cᵀ(weights · ``signs``) / W."""
        return self.adjoint(self.weights * signs) / self._space.weights

    def note(self, x: Array) -> None:
        """Take in an iterate. The largest so far sets the level of rounding errors."""
        self._extent = global_max(self._space.comm, np.abs(x), self._extent)

    def rounding(self, x: Array) -> float:
        """The error that the entries of ``x`` may carry."""
        return ROUNDING * global_max(self._space.comm, np.abs(x), self._extent)

    def image(self, x: Array, strictness: float = 1.0) -> Array:
        """C x + offset, with exact zeros where rounding alone keeps a row from vanishing."""
        image = self.apply(x) + self._offset
        noise = self.rounding(x) * self.reach + ROUNDING * np.abs(self._offset)
        return np.where(strictness * np.abs(image) <= noise, 0.0, image)

    def gap(self, image: Array, signs: Array) -> float:
        """By how much ``signs`` fall short of being subgradients at ``image``."""
        return global_sum(self._space.comm, self.weights @ (np.abs(image) - signs * image))

    def curvatures(self, stiffness: Array) -> list[TermHessian]:
        """Cᵀ diag(stiffness) C."""
        return [TermHessian(self.term, stiffness)] if len(self._ends) else []

    def touched(self, chosen: Mask) -> Mask:
        """The entries of x that occur in the ``chosen`` rows."""
        return self._touch(chosen.astype(float)).array_r > 0

    def _touch(self, values: Array) -> Vec:
        return transposed_product(self._sizes, filled(self._row_buffer, values))

    def split(self, values: Array) -> list[Array]:
        """The part of ``values`` that belongs to each term."""
        return np.split(values, self._ends)[:-1]
