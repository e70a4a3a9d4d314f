"""The sparse matrices of a Newton system, which keep their pattern from step to step."""

from petsc4py import PETSc

import numpy as np

from sparsecontrol.composite.smooth import KKTBlocks
from sparsecontrol.linalg.collective import global_max
from sparsecontrol.linalg.linear_solver import LinearSolver
from sparsecontrol.linalg.matrices import diagonal_matrix, product
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.space import Array, Mask, Mat, Space, Vec, filled
from sparsecontrol.penalties.term import Term, TermHessian

_SAME, _SUBSET = PETSc.Mat.Structure.SAME, PETSc.Mat.Structure.SUBSET
# The matrix comes balanced, and CG mends what small pivots lose. The scaling and the matching of
# MUMPS would be fitted to the first values alone.
_PIVOTING = {
    "mat_mumps_cntl_1": 1e-4,
    "mat_mumps_icntl_6": 0,
    "mat_mumps_icntl_8": 0,
    "mat_mumps_icntl_12": 1,
    "mat_mumps_icntl_14": 60,
}
_RUIZ_SWEEPS = 4


class SparseNewtonMatrix:
    """Forms base + diag(d) + Σ CᵀDC in one matrix object, so its symbolic factors last."""

    def __init__(self) -> None:
        self._matrix: Mat | None = None
        self._layout: list[int] = []
        self._products: dict[Term, tuple[Mat, Mat]] = {}

    def _sandwich(self, curvature: TermHessian) -> Mat:
        term, comm = curvature.term, curvature.term.space.comm
        if term.operator is None:
            return curvature.blocks(comm)
        if term not in self._products:
            middle = curvature.blocks(comm)
            self._products[term] = middle, middle.ptap(term.operator)
            return self._products[term][1]
        middle, result = self._products[term]
        if term.group == 1:
            middle.setDiagonal(filled(middle.createVecLeft(), curvature.across))
        else:
            curvature.blocks(comm).copy(middle, _SAME)
        return middle.ptap(term.operator, result)

    def assemble(self, base: Mat | None, diagonal: Vec, curvatures: list[TermHessian]) -> Mat:
        """The sum. It overwrites the last one if the parts have the same patterns."""
        parts, entries = [] if base is None else [base], diagonal.array_r.copy()
        for curvature in curvatures:
            if curvature.term.operator is None and curvature.term.group == 1:
                entries += curvature.term.scale**2 * curvature.across
            else:
                parts.append(self._sandwich(curvature))
        layout = [_count(part) for part in parts]
        if self._matrix is None or layout != self._layout:
            self._layout = layout
            self._matrix = diagonal_matrix(diagonal.comm.tompi4py(), entries)
            for part in parts:
                self._matrix.axpy(1.0, part)
            return self._matrix
        self._matrix.zeroEntries()
        self._matrix.setDiagonal(filled(diagonal, entries))
        whole = _count(self._matrix)
        for part, count in zip(parts, layout, strict=True):
            self._matrix.axpy(1.0, part, _SAME if count == whole else _SUBSET)
        return self._matrix


class KKTSystem:
    """Inverts a reduced Hessian by one factorisation of the state, control and adjoint system.

    ::

        ⎡ Q   N   Aᵀ ⎤ ⎡ dy ⎤   ⎡ 0 ⎤
        ⎢ Nᵀ  S   Bᵀ ⎥ ⎢ du ⎥ = ⎢ r ⎥
        ⎣ A   B   0  ⎦ ⎣ dp ⎦   ⎣ 0 ⎦

    Attributes:
        negative: The negative eigenvalues of the reduced matrix, or None if it is singular.
    """

    def __init__(self, space: Space, dimension: int) -> None:
        self._space, self._dimension = space, dimension
        self._state_block = SparseNewtonMatrix()
        self._solver: LinearSolver | None = None
        self._layout: list[int] = []
        self._controls, self._scale, self._count = slice(0), space.vector(), lambda: None
        self.negative: int | None = 0

    def factorise(
        self, coupling: KKTBlocks, sparse: Mat, on_state: list[TermHessian], free: Mask
    ) -> None:
        """Take new values. ``sparse`` is S, and the ``on_state`` curvatures add to Q."""
        self._count = coupling.count
        a, b, n = coupling.state, coupling.control, coupling.state_control
        q = self._state_block.assemble(coupling.state_state, filled(a.createVecLeft(), 0), on_state)
        blocks = [
            [q, n, _transposed(a)],
            [None if n is None else _transposed(n), sparse, _transposed(b)],
            [a, b, None],
        ]
        matrix = PETSc.Mat().createNest(blocks, comm=a.comm).convert("aij")
        states = a.getLocalSize()[0]
        self._controls = slice(states, states + len(free))
        self._scale = filled(matrix.createVecLeft(), self._equilibrate(coupling, q, sparse, free))
        if on_state:
            self._scale *= _ruiz_factors(matrix, self._scale)
        matrix.diagonalScale(self._scale, self._scale)
        # The scaling has emptied the rows of fixed entries, and the adjoint has no diagonal.
        diagonal = matrix.getDiagonal()
        diagonal.array[self._controls][~free] = 1.0
        matrix.axpy(1.0, diagonal_matrix(self._space.comm, (diagonal - matrix.getDiagonal()).array))
        layout = [_count(matrix)]
        if self._solver is None or layout != self._layout:
            self._layout = layout
            self._solver = LinearSolver(
                matrix,
                LinearOptions("direct"),
                "the coupled state and adjoint system",
                dimension=self._dimension,
                symmetric=True,
                tuning=_PIVOTING,
            )
        else:
            matrix.copy(self._solver.matrix, _SAME)
            self._solver.update(self._solver.matrix)
        probe, reason = self._solver.attempt(filled(self._scale, 1.0))
        regular = reason > 0 and np.isfinite(probe.norm())
        self.negative = self._solver.negative_pivots() - a.getSize()[0] if regular else None

    def _equilibrate(self, blocks: KKTBlocks, q: Mat, sparse: Mat, free: Mask) -> Array:
        """A symmetric scaling that frees the pivoting from units and from the grading of a mesh."""
        comm, a, b, sums = self._space.comm, blocks.state, blocks.control, _row_sums(q)
        state = 1 / np.sqrt(_row_sums(a))
        # A barrier makes a few rows of Q huge. They are scaled alone, and do not set the size.
        size = global_max(comm, state**2 * _row_sums(blocks.state_state))
        size = size or global_max(comm, state**2 * sums) or 1.0
        state, adjoint = 1 / np.sqrt(np.maximum(size / state**2, sums)), state * np.sqrt(size)
        scaled = b.copy()
        scaled.diagonalScale(L=filled(a.createVecLeft(), adjoint))
        reach = np.maximum(_row_sums(_transposed(scaled)), np.sqrt(_row_sums(sparse)))
        return np.concatenate([state, free / np.where(reach > 0, reach, 1), adjoint])

    def solve(self, r: Vec, *, refine: bool = False) -> Vec:
        """The control part of the solution. To ``refine`` makes its small entries accurate too."""
        assert self._solver is not None
        self._count()
        b = filled(self._scale, 0)
        b.array[self._controls] = r.array_r
        x = self._solver.solve(b := b * self._scale)
        if refine:
            x += self._solver.solve(b - product(self._solver.matrix, x))
        return self._space.vector((x * self._scale).array_r[self._controls])


def _ruiz_factors(matrix: Mat, scale: Vec) -> Vec:
    """What balances the rows further. Where barriers fix both y and u, the equation's are tiny."""
    indptr, indices, values = matrix.getValuesCSR()
    sizes = PETSc.Mat().createAIJ(
        matrix.getSizes(), csr=(indptr, indices, abs(values)), comm=matrix.comm
    )
    factors = filled(scale, 1.0)
    for _ in range(_RUIZ_SWEEPS):
        sums = (product(sizes, scale * factors) * scale * factors).array_r
        factors.array[:] /= np.sqrt(np.where(sums > 0, sums, 1))
    return factors


def _count(matrix: Mat) -> int:
    """The stored entries on all ranks."""
    return int(matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"])


def _transposed(matrix: Mat) -> Mat:
    return matrix.transpose(PETSc.Mat())


def _row_sums(matrix: Mat) -> Array:
    """The sum of absolute values in each of this rank's rows."""
    indptr, _, values = matrix.getValuesCSR()
    rows = np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))
    return np.bincount(rows, np.abs(values), minlength=len(indptr) - 1)
