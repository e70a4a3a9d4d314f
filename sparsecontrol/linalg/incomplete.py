"""Incomplete Cholesky factors that hold up on matrices with very stiff, anisotropic parts."""

from typing import Any

from petsc4py import PETSc

import numpy as np

from sparsecontrol.linalg.collective import global_any, global_sum
from sparsecontrol.linalg.space import Mat

_LEAST_SHIFT, _LARGEST_SHIFT, _GROWTH = 1e-3, 1e3, 3.0
# A solve that takes more iterations than this asks for another level of fill.
_LABORIOUS = 60
# The factor may grow to about this many times the entries of the matrix's triangle.
_MOST_FILL, _MOST_LEVELS = 5.0, 8


class IncompleteCholesky:
    """The level of fill and the shift for the factors of a sequence of matrices A.

    What is factorised is A + shift · diag(A), after Manteuffel, with about the least shift that
    keeps all pivots positive. PETSc's own remedy goes on to diagonal dominance, which leaves
    little more than Jacobi's method. Each rank has one block, which overlaps its neighbours'.
    """

    def __init__(self) -> None:
        self._levels, self._shift = 0, 0.0
        self._shifted: Mat | None = None
        self._source: Mat | None = None

    def options(self) -> dict[str, Any]:
        """PETSc's options for the present level."""
        return {
            "pc_type": "asm",
            "pc_asm_type": "basic",
            "pc_asm_overlap": 1 + self._levels // 3,
            "sub_pc_type": "icc",
            "sub_pc_factor_levels": self._levels,
            "sub_pc_factor_mat_ordering_type": "rcm",
            "sub_pc_factor_shift_type": "none",
        }

    def factorise(self, ksp: PETSc.KSP, matrix: Mat) -> None:
        """Set ``ksp``, which has the `options`, up for ``matrix``."""
        if self._source is not matrix:
            self._source, self._shifted = matrix, matrix.duplicate()
        assert self._shifted is not None
        matrix.copy(self._shifted, PETSc.Mat.Structure.SAME)
        diagonal = matrix.getDiagonal()
        self._shift = self._shift / _GROWTH if self._shift > _LEAST_SHIFT else 0.0
        while True:
            self._shifted.setDiagonal((1 + self._shift) * diagonal)
            ksp.setOperators(matrix, self._shifted)
            ksp.setUp()
            ksp.pc.setUpOnBlocks()
            pivots = _factor(ksp).getDiagonal().array_r
            broken = global_any(matrix.comm.tompi4py(), ~(np.isfinite(pivots) & (pivots > 0)))
            if not broken or self._shift > _LARGEST_SHIFT:
                return
            self._shift = max(_GROWTH * self._shift, _LEAST_SHIFT)

    def refine(self, ksp: PETSc.KSP) -> bool:
        """Raise the level if the last solve was laborious and there is room, and tell if so."""
        if ksp.getIterationNumber() <= _LABORIOUS or self._levels >= _MOST_LEVELS:
            return False
        comm, local = ksp.comm.tompi4py(), PETSc.Mat.InfoType.LOCAL
        block = ksp.pc.getASMSubKSP()[0].getOperators()[1]
        triangle = global_sum(comm, block.getInfo(local)["nz_used"] + block.getSize()[0]) / 2
        fill = global_sum(comm, _factor(ksp).getInfo(local)["nz_used"]) / triangle
        # Fill grows slowly on plane meshes, and about doubles with each level on solid ones.
        levels = self._levels + 1 + self._levels // 2
        if fill ** ((levels + 1) / (self._levels + 1)) ** 0.5 > _MOST_FILL:
            return False
        self._levels = levels
        return True


def _factor(ksp: PETSc.KSP) -> Mat:
    return ksp.pc.getASMSubKSP()[0].pc.getFactorMatrix()
