"""The projection (Prj) of GSOM onto the points at which chosen rows of C vanish."""

from abc import ABC, abstractmethod

from petsc4py import PETSc

import numpy as np

from sparsecontrol.composite.smooth import Hessian
from sparsecontrol.linalg.collective import global_any
from sparsecontrol.linalg.matrices import diagonal_matrix, product
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.space import Array, Mask, Mat, Space, Vec, filled
from sparsecontrol.penalties.term import ratio
from sparsecontrol.solvers.gsom.stacked_operator import StackedOperator
from sparsecontrol.solvers.newton.system import NewtonSystem

_REGULARIZATION = 1e-11  # ε, for rows of length one
_MOST_REFINEMENTS = 6
_ACCURACY = 1e-10
# LSQR may take this many iterations for each node across a square mesh of the same size.
_PATIENCE = 15


class RowProjection(ABC):
    """Projects in the metric W of the space, whatever the rank of the chosen rows C_s."""

    def __init__(self, space: Space, rows: StackedOperator) -> None:
        self._space, self._rows = space, rows
        self._inverse_lengths = ratio(1.0, rows.lengths)

    def project(self, x: Array, chosen: Mask, free: Mask) -> Array:
        """The nearest point where the ``chosen`` rows vanish, moving only ``free`` entries."""
        for _ in range(_MOST_REFINEMENTS):
            excess = chosen * self._rows.image(x, strictness=100)
            if not global_any(self._space.comm, excess):
                break
            step, solved = self._shortest_step(excess, chosen, free)
            x = x - step
            if not solved:
                break
        return np.where(free & (np.abs(x) < 0.01 * self._rows.rounding(x)), 0.0, x)

    @abstractmethod
    def _shortest_step(self, image: Array, chosen: Mask, free: Mask) -> tuple[Array, bool]:
        """The one with this ``image`` in the ``chosen`` rows, and whether the solver got there."""

    @abstractmethod
    def multipliers(self, slope: Array, chosen: Mask, free: Mask) -> Array:
        """Those of the ``chosen`` rows that cancel most of ``slope`` on the free entries."""


class FactorisedProjection(RowProjection):
    """The paper's C_s C_sᵀ + εI, in the equivalent form W + C_sᵀC_s / ε.

    That keeps one pattern for every choice of rows. Repeating the solve removes the error that
    ε leaves.
    """

    def __init__(self, space: Space, rows: StackedOperator, dimension: int) -> None:
        super().__init__(space, rows)
        metric = diagonal_matrix(space.comm, space.weights)
        self._metric = Hessian(lambda d: product(metric, d), metric, True, dimension)
        self._system = NewtonSystem(space, LinearOptions("direct"))
        self._penalty = self._inverse_lengths / _REGULARIZATION
        self._prepared: Mask | None = None

    def _solve(self, chosen: Mask, free: Mask, rhs: Array) -> Array:
        wanted = np.concatenate([chosen, free])
        if self._prepared is None or global_any(self._space.comm, wanted != self._prepared):
            curvatures = self._rows.curvatures(chosen * self._penalty)
            self._system.update(self._metric, 0.0, curvatures, free)
            self._prepared = wanted
        return self._system.solve(self._space.vector(rhs), _ACCURACY).array_r

    def _shortest_step(self, image: Array, chosen: Mask, free: Mask) -> tuple[Array, bool]:
        return self._solve(chosen, free, self._rows.adjoint(self._penalty * image)), True

    def multipliers(self, slope: Array, chosen: Mask, free: Mask) -> Array:
        rest = self._solve(chosen, free, self._space.weights * slope)
        return -(chosen * self._penalty) * self._rows.apply(rest)


class IterativeProjection(RowProjection):
    """LSQR on C_s W^(−1/2) with rows of length one, which stores no factors."""

    def _scaled(self, chosen: Mask, free: Mask) -> tuple[Mat, Array, Array]:
        """That matrix, and what its rows and columns were multiplied by."""
        assert self._rows.term.operator is not None
        matrix = self._rows.term.operator.copy()
        left: Array = np.sqrt(self._inverse_lengths) * chosen
        right = free / np.sqrt(self._space.weights)
        matrix.diagonalScale(filled(matrix.createVecLeft(), left), self._space.vector(right))
        return matrix, left, right

    def _least_squares(self, matrix: Mat, values: Array, rtol: float) -> tuple[Vec, bool]:
        ksp, solution = PETSc.KSP().create(matrix.comm), matrix.createVecRight()
        ksp.setType("lsqr")
        ksp.pc.setType("none")
        ksp.setOperators(matrix)
        ksp.setTolerances(rtol, 0.0, max_it=100 + int(_PATIENCE * self._space.size**0.5))
        ksp.solve(filled(matrix.createVecLeft(), values), solution)
        if not np.isfinite(solution.norm()):
            solution.set(0.0)
        return solution, ksp.getConvergedReason() > 0

    def _shortest_step(self, image: Array, chosen: Mask, free: Mask) -> tuple[Array, bool]:
        matrix, left, right = self._scaled(chosen, free)
        step, solved = self._least_squares(matrix, left * image, 1e-6)
        return right * step.array_r, solved

    def multipliers(self, slope: Array, chosen: Mask, free: Mask) -> Array:
        matrix, left, right = self._scaled(chosen, free)
        load = -right * self._space.weights * slope
        return left * self._least_squares(matrix.transpose(), load, 1e-8)[0].array_r
