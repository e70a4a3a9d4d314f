"""The state equation F(y, u) = 0: its solution, and solves with its Jacobian."""

import warnings
from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from sparsecontrol.errors import SolveError
from sparsecontrol.linalg.linear_solver import TIGHT, LinearSolver, suits_factorisation
from sparsecontrol.linalg.matrices import Action, Shell, is_symmetric
from sparsecontrol.linalg.options import LinearOptions, configured, reason_name
from sparsecontrol.linalg.space import Mat, Vec
from sparsecontrol.mesh.parts import loose_parts
from sparsecontrol.pde.field_errors import backward_error, field_masks
from sparsecontrol.pde.forms.assembly import AssembledMatrix, Vector, depends, differentiate
from sparsecontrol.pde.forms.dofs import Dofs, constrained
from sparsecontrol.pde.forms.switches import is_piecewise

_SUBJECT = "the state equation"
# Newton's method doubles the digits, so after a step this small the state is exact to rounding.
_SNES = {"snes_rtol": 1e-13, "snes_stol": 1e-9, "snes_max_it": 50, "snes_linesearch_type": "bt"}
# The backward error that each field must reach, and the tolerances for a residual weighted so.
_FIELD_ERROR = 1e-13
_WEIGHTED = {"snes_atol": _FIELD_ERROR / 3, "snes_rtol": 0.0, "snes_stol": 0.0}
_MOST_WEIGHTINGS = 3
# From this size in 3D a few multigrid cycles cost less than factors, if this many gain six digits.
_INEXACT_FROM, _QUICK = 35_000, 15


class StateEquation:
    """Solves for the state with whatever values the other functions in the residual hold.

    The Jacobian is assembled and factorised again only when its data have changed. A linear
    equation is therefore factorised once, and a nonlinear one shares its factors between the
    adjoint and all Hessian actions at an iterate.

    Args:
        residual: F.
        state: y.
        bcs: Its Dirichlet conditions.
        inputs: The functions that change during a solve, such as the control.

    Attributes:
        dofs: The free values of the state.
        jacobian: A, the derivative of F by the state.
        solves: The linear solves so far.
    """

    def __init__(
        self,
        residual: ufl.Form,
        state: fem.Function,
        bcs: list[fem.DirichletBC],
        inputs: list[fem.Function],
    ) -> None:
        self.state, self._bcs = state, bcs
        self.dofs = Dofs(state.function_space, ~constrained(state.function_space, bcs))
        if not self.dofs.size:
            warnings.warn(
                "The boundary conditions fix the whole state. Refine the mesh.", stacklevel=3
            )
        jacobian = differentiate(residual, state)
        self.linear_in_state = not (depends(jacobian, state) or is_piecewise(residual, state))
        self.residual = Vector(residual, _SUBJECT, self.dofs)
        varying = depends(jacobian, state, *inputs)
        self.jacobian = AssembledMatrix(jacobian, _SUBJECT, self.dofs, self.dofs, varying=varying)
        self._fields = [] if self.linear_in_state else field_masks(self.dofs)
        self.solves = 0
        self._options, self._prefers_multigrid = LinearOptions(), False
        self._solver: LinearSolver | None = None
        self._factorised = 0

    @property
    def dimension(self) -> int:
        """That of the mesh."""
        return self.dofs.space.mesh.topology.dim

    def configure(self, options: LinearOptions, *, inexact: bool | None = None) -> None:
        """Take the user's options, and whether most solves may be ``inexact`` if that is known."""
        inexact = self._prefers_multigrid if inexact is None else inexact
        scalar = not self.dofs.space.value_shape
        between = self.dofs.size > _INEXACT_FROM and suits_factorisation(self.dofs.size, 3, options)
        prefers = inexact and scalar and self.dimension == 3 and options == LinearOptions()
        if (options, prefers and between) != (self._options, self._prefers_multigrid):
            self._options, self._prefers_multigrid = options, prefers and between
            self._solver = None

    def write(self, y: Vec | float) -> None:
        """Set the state to ``y`` and its boundary values."""
        for bc in self._bcs:
            bc.set(self.state.x.array)
        self.dofs.write(y, self.state)

    def read(self) -> Vec:
        """The free values of the state."""
        return self.dofs.vector(self.state.x.array)

    def factorised(self) -> LinearSolver:
        """The solver for the Jacobian at the present values of all functions."""
        matrix = self.jacobian.get()
        if self._solver is not None and self._factorised == self.jacobian.version:
            return self._solver
        solver, self._solver = self._solver, None
        if solver is not None and solver.fits(matrix):
            solver.update(matrix)
        elif (solver := self._fast_multigrid(matrix)) is None:
            solver = self._new_solver(matrix, many_solves=not self.jacobian.varying)
            try:
                solver.check_regular()
            except SolveError as error:
                raise SolveError(f"{error}{loose_parts(self.dofs.space.mesh)}") from None
        self._solver, self._factorised = solver, self.jacobian.version
        return solver

    def _fast_multigrid(self, matrix: Mat) -> LinearSolver | None:
        """Multigrid, if it is preferred and proves quick on this matrix."""
        if not (self._prefers_multigrid and is_symmetric(matrix)):
            return None
        if matrix.getDiagonal().min()[1] <= 0:
            return None
        options = LinearOptions("multigrid")
        solver = LinearSolver(matrix, options, _SUBJECT, dimension=self.dimension, symmetric=True)
        return solver if solver.is_quick(_QUICK) else None

    def _new_solver(self, matrix: Mat, *, many_solves: bool = False) -> LinearSolver:
        self._describe_to_multigrid(matrix)
        petsc = {k: v for k, v in self._options.petsc.items() if not k.startswith("snes_")}
        return LinearSolver(
            matrix,
            LinearOptions(self._options.kind, petsc),
            _SUBJECT,
            dimension=self.dimension,
            many_solves=many_solves,
        )

    def _describe_to_multigrid(self, matrix: Mat) -> None:
        """Give a displacement field's rigid motions, which its coarse spaces must hold."""
        space = self.dofs.space
        block, gdim = space.dofmap.index_map_bs, space.mesh.geometry.dim
        if block == 1 or block != gdim:
            return
        points = space.tabulate_dof_coordinates()
        motions = [np.broadcast_to(axis, points.shape) for axis in np.eye(3)[:gdim]]
        motions += [np.cross(axis, points) for axis in np.eye(3)[2 if gdim == 2 else 0 :]]
        basis: list[Vec] = []
        for motion in motions:
            vector = self.dofs.vector(motion[:, :gdim].ravel())
            for other in basis:
                vector.axpy(-vector.dot(other), other)
            if vector.normalize():
                basis.append(vector)
        matrix.setBlockSize(self.dofs.block)
        matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=basis, comm=self.dofs.comm))

    def solve_linearised(
        self, b: Vec, *, transpose: bool = False, rtol: float = TIGHT, guess: Vec | None = None
    ) -> Vec:
        """A⁻¹b or A⁻ᵀb, with the Jacobian that was last `factorised`."""
        assert self._solver is not None
        self.solves += 1
        return self._solver.solve(b, transpose=transpose, rtol=rtol, guess=guess)

    def approximate_inverse(self, error: float) -> Action | None:
        """A fixed linear map within ``error`` of a symmetric A⁻¹, where multigrid offers one."""
        assert self._solver is not None
        inverse = self._solver.approximate_inverse(error)

        def solve(b: Vec) -> Vec:
            assert inverse is not None
            self.solves += 1
            return inverse(b)

        return inverse and solve

    def frozen_solver(self, *, keep_factors: bool) -> Callable[..., Vec]:
        """`solve_linearised` with the present Jacobian, which stays valid as functions change.

        Without ``keep_factors``, a Jacobian that changes is factorised anew at each call.
        """
        matrix, kept = self.jacobian.get(), None
        if self.jacobian.varying:
            matrix = matrix.copy()
            kept = self._new_solver(matrix, many_solves=True) if keep_factors else None
        elif keep_factors or self._factorised == self.jacobian.version:
            kept = self.factorised()

        def solve(b: Vec, *, transpose: bool = False, rtol: float = TIGHT) -> Vec:
            self.solves += 1
            return (kept or self._new_solver(matrix)).solve(b, transpose=transpose, rtol=rtol)

        return solve

    def solve(self, guess: Vec, load: Vec | None = None) -> Vec:
        """Solve F + ``load`` = 0, leave the solution in the state, and return its free values."""
        if self.linear_in_state:
            self.write(0.0)
            self.factorised()
            source = self.residual.get() if load is None else self.residual.get() + load
            y = -self.solve_linearised(source) if source.norm() else 0 * source
        else:
            y = self._newton(guess.copy(), load)
        self.write(y)
        return y

    def _newton(self, y: Vec, load: Vec | None) -> Vec:
        """SNES, and again with each field's rows scaled if that leaves one of them unsolved.

        A field of large numbers can hide the residual of another, or stall the line search with
        its rounding error.
        """
        chosen = {k: v for k, v in self._options.petsc.items() if k.startswith("snes_")}
        reason = self._run_snes(y, load, _SNES | chosen)
        own_tolerance = chosen.keys() & _WEIGHTED.keys()
        for _ in range(_MOST_WEIGHTINGS if len(self._fields) > 1 and not own_tolerance else 0):
            self.write(y)
            residual = self.residual.get() if load is None else self.residual.get() + load
            error, weights = backward_error(self._fields, self.jacobian.get(), y, residual)
            if error <= _FIELD_ERROR:
                return y
            trial = y.copy()
            if (again := self._run_snes(trial, load, _SNES | _WEIGHTED | chosen, weights)) <= 0:
                break
            y, reason = trial, again
        if reason <= 0:
            raise SolveError(
                "Newton's method did not solve the state equation: "
                f"{reason_name(PETSc.SNES.ConvergedReason, reason)}. Start from a control and a "
                "state that are nearer to a solution, or bound the control."
            )
        return y

    def _run_snes(
        self, y: Vec, load: Vec | None, options: dict[str, Any], weights: Vec | None = None
    ) -> int:
        """Improve ``y`` in place, with rows times ``weights``, and return the reason for ending."""
        self.write(y)
        matrix = self.jacobian.get() if weights is None else self.jacobian.get().copy()

        def residual(_: Any, x: Vec, out: Vec) -> None:
            self.write(x)
            try:
                self.residual.get().copy(out)
                if load is not None:
                    out.axpy(1.0, load)
                if weights is not None:
                    out.pointwiseMult(out, weights)
            except SolveError:
                out.set(np.inf)  # The line search of SNES then shortens its step.

        def jacobian(_: Any, x: Vec, *matrices: Mat) -> None:
            self.write(x)

        def newton_step(b: Vec) -> Vec:
            self.factorised()
            if weights is None:
                return self.solve_linearised(b)
            self.jacobian.get().copy(matrix)  # The line search takes its slope from it.
            matrix.diagonalScale(L=weights)
            return self.solve_linearised(b / weights)

        # The linear solves of SNES go to the factors that this equation keeps.
        step = Shell(newton_step)
        snes = PETSc.SNES().create(self.dofs.comm)
        snes.setFunction(residual, y.duplicate())
        snes.setJacobian(jacobian, matrix)
        snes.ksp.setType("preonly")
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(step)
        with configured(snes, options, _SUBJECT):
            snes.setFromOptions()
        snes.solve(None, y)
        reason = snes.getConvergedReason()
        snes.destroy()
        step.raise_failure()
        return reason
