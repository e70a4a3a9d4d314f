"""The projection (Prj) of GSOM onto the points at which chosen rows of C vanish."""

import numpy as np

from sparsecontrol.composite.smooth import Hessian
from sparsecontrol.linalg.collective import global_any
from sparsecontrol.linalg.matrices import diagonal_matrix, product
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.space import Array, Mask, Space
from sparsecontrol.solvers.gsom.stacked_operator import StackedOperator
from sparsecontrol.solvers.newton.system import NewtonSystem

_REGULARIZATION = 1e-11  # ε, for rows of length one
_MOST_REFINEMENTS = 6
_ACCURACY = 1e-10


class RowProjection:
    """Projects in the metric W of the space, whatever the rank of the chosen rows C_s.

    The paper's C_s C_sᵀ + εI is used in the equivalent form W + C_sᵀC_s / ε, which keeps one
    pattern for every choice of rows. Repeating the solve removes the error that ε leaves.
    """

    def __init__(self, space: Space, rows: StackedOperator, dimension: int) -> None:
        self._space, self._rows = space, rows
        metric = diagonal_matrix(space.comm, space.weights)
        self._metric = Hessian(lambda d: product(metric, d), metric, True, dimension)
        self._system = NewtonSystem(space, LinearOptions())
        self._penalty = (rows.lengths > 0) / (_REGULARIZATION * rows.lengths + (rows.lengths == 0))
        self._prepared: Mask | None = None

    def _solve(self, chosen: Mask, free: Mask, rhs: Array) -> Array:
        wanted = np.concatenate([chosen, free])
        if self._prepared is None or global_any(self._space.comm, wanted != self._prepared):
            curvatures = self._rows.curvatures(chosen * self._penalty)
            self._system.update(self._metric, 0.0, curvatures, free)
            self._prepared = wanted
        return self._system.solve(self._space.vector(rhs), _ACCURACY).array_r

    def project(self, x: Array, chosen: Mask, free: Mask) -> Array:
        """The nearest point where the ``chosen`` rows vanish, moving only ``free`` entries."""
        for _ in range(_MOST_REFINEMENTS):
            excess = chosen * self._rows.image(x, strictness=100)
            if not global_any(self._space.comm, excess):
                break
            x = x - self._solve(chosen, free, self._rows.adjoint(self._penalty * excess))
        return np.where(free & (np.abs(x) < 0.01 * self._rows.rounding(x)), 0.0, x)

    def multipliers(self, slope: Array, chosen: Mask, free: Mask) -> Array:
        """Those of the ``chosen`` rows that cancel most of ``slope`` on the free entries."""
        rest = self._solve(chosen, free, self._space.weights * slope)
        return -(chosen * self._penalty) * self._rows.apply(rest)
