"""One step of OESOM: the enriched direction and the search along its projection."""

from dataclasses import dataclass

import numpy as np

from sparsecontrol.composite.problem import Composite, Point
from sparsecontrol.composite.smooth import Hessian
from sparsecontrol.linalg.collective import global_any
from sparsecontrol.linalg.space import Array, Mask
from sparsecontrol.solvers.newton.globalization import ARMIJO, InertiaCorrection, backtrack
from sparsecontrol.solvers.newton.system import NewtonSystem

_MOST_PINNINGS = 4
_MOST_HALVINGS = 60


@dataclass(eq=False)
class OrthantStep:
    """The ways to leave ``point``.

    Attributes:
        diagonal: The enrichment βΓ, without the weights.
        free: The entries in the system, or None for all.
        forcing: The relative residual to which it is solved.
    """

    type Outcome = tuple[Point | None, float]

    problem: Composite
    system: NewtonSystem
    point: Point
    hessian: Hessian
    diagonal: Array
    free: Mask | None
    forcing: float

    def __post_init__(self) -> None:
        self._x = self.point.x.array_r
        self._pseudo_gradient = self.problem.pseudo_gradient(self.point)
        self._low, self._high = self.problem.separable.orthant(self._x, self._pseudo_gradient)

    def _direction(self, free: Mask | None, fixed: Array | None = None) -> Array:
        """The solution of the enriched system, given the ``fixed`` step off the free entries."""
        space = self.problem.space
        rhs = space.vector(-space.weights * self._pseudo_gradient)
        self.system.update(self.hessian, space.weights * self.diagonal, free=free)
        return self.system.solve(rhs, self.forcing, fixed).array_r

    def _downhill(self) -> Array:
        """The direction, with more and more curvature added while f's own is negative."""
        space = self.problem.space
        direction, inertia = self._direction(self.free), InertiaCorrection(1.0, 1e-3, 4)
        for _ in range(_MOST_HALVINGS):
            if not self.system.indefinite and space.dot(direction, self._pseudo_gradient) < 0:
                break
            image = self.hessian.apply(space.vector(self._pseudo_gradient))
            inertia.scale = space.dual_norm(image) / space.norm(self._pseudo_gradient) or 1.0
            inertia.increase()
            self.diagonal = self.diagonal + inertia.shift
            direction = self._direction(self.free)
        return direction

    def _project(self, step: Array) -> Array:
        return np.clip(self._x + step, self._low, self._high)

    def _try(self, step: Array) -> Point | None:
        """The projected point, if it meets the Armijo condition."""
        problem, x = self.problem, self._project(step)
        expected = problem.space.dot(self._pseudo_gradient, x - self._x)
        new = problem.try_evaluate(problem.space.vector(x)) if expected < 0 else None
        return new if new and problem.change(self.point, new) <= ARMIJO * expected else None

    def full(self) -> Outcome:
        """The whole step, with no projection and no test."""
        return self.problem.try_evaluate(self.problem.clip(self._x + self._downhill())), 1.0

    def search(self, *, pin: bool) -> Outcome:
        """Backtrack along the projected direction.

        With ``pin``, entries that a rejected full step carries out of their orthant are first
        fixed on its edge, and the system is solved again for the others.
        """
        direction = pinned = self._downhill()
        free = self._low < self._high
        for _ in range(_MOST_PINNINGS if pin else 0):
            if new := self._try(pinned):
                return new, 1.0
            landed = self._project(pinned)
            crossing = free & (landed != self._x + pinned)
            if not global_any(self.problem.space.comm, crossing):
                break
            free = free & ~crossing
            pinned = self._direction(free, np.where(free, 0, landed - self._x))
        else:
            if new := self._try(pinned):
                return new, 1.0
        shorter = backtrack(lambda length: self._try(length * direction), _MOST_HALVINGS - 1, 0.5)
        return shorter or (None, 0.0)
