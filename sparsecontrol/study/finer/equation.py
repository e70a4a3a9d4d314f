"""The equation with finer elements, solved as a correction to the state of the coarser ones."""

from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse

from sparsecontrol.errors import SolveError
from sparsecontrol.linalg.linear_solver import LinearSolver
from sparsecontrol.linalg.matrices import Shell, product, transposed_product
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.space import Mat, Vec
from sparsecontrol.pde.state_equation import StateEquation

_SUBJECT = "the equation with finer elements"
# The correction is the error of the mesh, of which a few digits tell enough.
_RTOL = 1e-3
_MOST_STEPS, _MOST_ITERATIONS = 30, 300
# Up to these sizes, by the dimension of the mesh, a factorisation takes less time than iterating.
_DIRECT = {1: np.inf, 2: 30_000, 3: 8_000}


def embedding(coarse: Any, fine: Any) -> scipy.sparse.csr_array:
    """The matrix from a Function's array in one Lagrange space to that in a finer one."""
    basis = coarse.ufl_element().basix_element.tabulate(0, fine.element.interpolation_points)
    basis = np.where(abs(basis) > 1e-12, basis, 0.0)[0, :, :, 0]
    counts = [V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts for V in (fine, coarse)]
    places = np.zeros(counts[0], np.int64)
    places[fine.dofmap.list.ravel()] = np.arange(fine.dofmap.list.size)
    cells, nodes = np.divmod(places, len(basis))
    starts = basis.shape[1] * np.arange(counts[0] + 1)
    entries = basis[nodes].ravel(), coarse.dofmap.list[cells].ravel(), starts
    rows = scipy.sparse.csr_array(entries, shape=tuple(counts))
    rows.eliminate_zeros()
    block = fine.dofmap.index_map_bs
    return rows if block == 1 else scipy.sparse.kron(rows, scipy.sparse.eye_array(block), "csr")


class FinerEquation:
    """Two-level multigrid, whose coarse solver is the one that the run has already set up.

    Attributes:
        embedding: Takes the array of a coarse state to that of the same state with finer elements.
    """

    def __init__(self, coarse: StateEquation, fine: StateEquation) -> None:
        self._coarse, self._fine = coarse, fine
        self.embedding = embedding(coarse.dofs.space, fine.dofs.space)
        self._prolongation = coarse.dofs.matrix(self.embedding[fine.dofs.indices])
        self._iterates = fine.dofs.size > _DIRECT[fine.dimension]
        self._factors: tuple[int, LinearSolver] | None = None

    def solve(self, load: Vec | None = None) -> None:
        """Solve F + ``load`` = 0 by Newton's method, from the fine state as it stands.

        The coarse Functions must hold the same case and step.
        """
        fine, first = self._fine, 0.0
        state = fine.read()
        fine.write(state)
        for _ in range(_MOST_STEPS):
            residual = fine.residual.get() if load is None else fine.residual.get() + load
            step = self._solve_linearised(residual) if residual.norm() else residual
            state.axpy(-1.0, step)
            fine.write(state)
            first = first or step.norm()
            if fine.linear_in_state or step.norm() <= 30 * _RTOL * first + 1e-10 * state.norm():
                return
        raise SolveError(f"Newton's method did not solve {_SUBJECT}.")

    def _solve_linearised(self, b: Vec) -> Vec:
        jacobian = self._fine.jacobian
        matrix = jacobian.get()
        if self._iterates and (x := self._iterate(matrix, b)) is not None:
            return x
        self._iterates = False
        if self._factors is None or self._factors[0] != jacobian.version:
            solver = LinearSolver(matrix, LinearOptions(), _SUBJECT, dimension=self._fine.dimension)
            self._factors = jacobian.version, solver
        return self._factors[1].solve(b, rtol=_RTOL**2)

    def _iterate(self, matrix: Mat, b: Vec) -> Vec | None:
        coarse, sweeps = self._coarse.factorised(), PETSc.Mat.SORType
        prolongation = self._prolongation

        def cycle(residual: Vec) -> Vec:
            x = 0 * residual
            matrix.SOR(residual, x, sortype=sweeps.LOCAL_FORWARD_SWEEP | sweeps.ZERO_INITIAL_GUESS)
            rest = transposed_product(prolongation, residual - product(matrix, x))
            x += product(prolongation, coarse.solve(rest, rtol=0.05))
            matrix.SOR(residual, x, sortype=sweeps.LOCAL_BACKWARD_SWEEP)
            return x

        shell, ksp, x = Shell(cycle), PETSc.KSP().create(matrix.comm), b.duplicate()
        ksp.setOperators(matrix)
        ksp.setType("fcg" if coarse.symmetric else "fgmres")
        if coarse.symmetric:  # That norm is near the error's energy, whatever the units.
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(shell)
        ksp.setTolerances(_RTOL if coarse.symmetric else _RTOL**2, 0, 1e300, _MOST_ITERATIONS)
        try:
            ksp.solve(b, x)
            solved = ksp.getConvergedReason() > 0
        except PETSc.Error:  # A Gauss-Seidel sweep fails at a zero on the diagonal.
            solved = False
        finally:
            ksp.destroy()
        return x if solved else None
