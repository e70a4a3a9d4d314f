"""The enriched system (11) of GSOM."""

import time
from dataclasses import dataclass

from sparsecontrol.composite.smooth import Hessian
from sparsecontrol.linalg.space import Array, Mask
from sparsecontrol.solvers.gsom.min_subgradient import MinSub
from sparsecontrol.solvers.newton.system import NewtonSystem

_FORCING = 1e-4


@dataclass
class Effort:
    """A run's enriched systems: their number, this rank's time, and the last one's iterations."""

    solves: int = 0
    seconds: float = 0.0
    latest: int = 0


class Indefinite(Exception):
    """The enriched matrix is not positive definite."""


@dataclass(eq=False)
class EnrichedModel:
    """The quadratic model of f at the point of ``subgradient``, with the penalties as they are.

    Attributes:
        shift: The multiple of the weights that is added to ``hessian``.
        curvature: The size of ``hessian``.
        unit: The γ at which βΓ is about as large as ``hessian``.
    """

    system: NewtonSystem
    effort: Effort
    subgradient: MinSub
    hessian: Hessian
    shift: float
    curvature: float
    unit: float

    def solve(
        self, slope: Array, gammas: Array, diagonal: Array | float, free: Mask | None, fixed: Array
    ) -> Array:
        """The step against ``slope`` that is ``fixed`` off the ``free`` entries.

        ``gammas`` is γD of (10), and ``diagonal`` its like for the entries themselves.
        """
        sub, space = self.subgradient, self.subgradient.space
        began, earlier = time.perf_counter(), self.system.iterations
        curvatures = sub.rows.curvatures(sub.rows.weights * gammas)
        self.system.update(self.hessian, (self.shift + diagonal) * space.weights, curvatures, free)
        rhs = space.vector(-space.weights * slope)
        # The right-hand side grows with γ, so the tolerance refers to the subgradient.
        step = self.system.solve(rhs, _FORCING, fixed, cap=sub.norm).array_r
        self.effort.solves += 1
        self.effort.latest = self.system.iterations - earlier
        self.effort.seconds += time.perf_counter() - began
        if self.system.indefinite:
            raise Indefinite
        return step

    def hessian_action(self, step: Array) -> Array:
        """The change of the model's slope over ``step``."""
        space = self.subgradient.space
        return space.slope(self.hessian.apply(space.vector(step))) + self.shift * step
