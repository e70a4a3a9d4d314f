"""The equation with finer elements, solved as a correction to the state of the coarser ones."""

from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from sparsecontrol.errors import SolveError
from sparsecontrol.linalg.linear_solver import LinearSolver
from sparsecontrol.linalg.matrices import Shell, product, transposed_product
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.space import Vec
from sparsecontrol.pde.forms.assembly import assemble_array
from sparsecontrol.pde.forms.compilation import compile_form
from sparsecontrol.pde.state_equation import StateEquation

_SUBJECT = "the equation with finer elements"
# The correction is the error of the mesh, of which a few digits tell enough.
_RTOL = 1e-3
_MOST_STEPS, _MOST_ITERATIONS = 30, 300
# Up to these sizes, by the dimension of the mesh, a factorisation takes less time than iterating.
# One that serves many solves may be larger by the root of their number.
_DIRECT = {1: np.inf, 2: 20_000, 3: 5_000}
# If iterating fails, the matrix is assembled up to this many entries of its cells on each rank.
_MOST_ENTRIES = 60e6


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
    """Jacobi's method beside the solver that the run has set up, with no matrix of its own.

    Args:
        coarse: The equation as the run solved it.
        fine: The same with finer elements.
        solves: How often it will be solved.

    Attributes:
        embedding: Takes the array of a coarse state to that of the same state with finer elements.
    """

    def __init__(self, coarse: StateEquation, fine: StateEquation, solves: int) -> None:
        self._coarse, self._fine = coarse, fine
        self.embedding = embedding(coarse.dofs.space, fine.dofs.space)
        self._prolongation = coarse.dofs.matrix(self.embedding[fine.dofs.indices])
        self._iterates = fine.dofs.size > _DIRECT[fine.dimension] * min(solves, 100) ** 0.5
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
        fine, jacobian = self._fine, self._fine.jacobian
        if self._iterates and (x := self._iterate(b)) is not None:
            return x
        space = fine.dofs.space
        cells = space.mesh.topology.index_map(fine.dimension).size_global / fine.dofs.comm.size
        if self._iterates and cells * space.element.space_dimension**2 > _MOST_ENTRIES:
            raise SolveError(f"Multigrid did not solve {_SUBJECT}.")
        self._iterates, matrix = False, jacobian.get()
        if self._factors is None or self._factors[0] != jacobian.version:
            solver = LinearSolver(matrix, LinearOptions(), _SUBJECT, dimension=self._fine.dimension)
            self._factors = jacobian.version, solver
        return self._factors[1].solve(b, rtol=_RTOL**2)

    def _iterate(self, b: Vec) -> Vec | None:
        """A flexible Krylov method, since the coarse solves may be inexact. None if it fails."""
        coarse, dofs, prolongation = self._coarse.factorised(), self._fine.dofs, self._prolongation
        direction, action, of_diagonal = self._forms
        diagonal = dofs.vector(abs(assemble_array(of_diagonal)))

        def times(x: Vec) -> Vec:
            dofs.write(x, direction)
            return dofs.vector(assemble_array(action))

        def cycle(residual: Vec) -> Vec:
            correction = coarse.solve(transposed_product(prolongation, residual), rtol=0.05)
            return residual / diagonal + product(prolongation, correction)

        matrix = Shell(times).matrix(dofs.comm, len(dofs.indices))
        ksp, x = PETSc.KSP().create(dofs.comm), b.duplicate()
        ksp.setOperators(matrix)
        ksp.setType("fcg" if coarse.symmetric else "fgmres")
        if coarse.symmetric:  # That norm is near the error's energy, whatever the units.
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(Shell(cycle))
        ksp.setTolerances(_RTOL if coarse.symmetric else _RTOL / 10, 0, 1e300, _MOST_ITERATIONS)
        try:
            ksp.solve(b, x)
            return x if ksp.getConvergedReason() > 0 else None
        except PETSc.Error:  # Some breakdowns, as with an indefinite matrix, are raised.
            return None
        finally:
            ksp.destroy()
            matrix.destroy()

    @cached_property
    def _forms(self) -> tuple[Any, Any, Any]:
        """A direction, the Jacobian's product with it, and the Jacobian's diagonal."""
        form, direction = self._fine.jacobian.form, fem.Function(self._fine.dofs.space)
        action = compile_form(ufl.action(form, direction), _SUBJECT)
        return direction, action, fem.form(form, form_compiler_options={"part": "diagonal"})
