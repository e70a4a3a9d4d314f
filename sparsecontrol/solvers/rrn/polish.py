"""The end of the smoothing scheme: Newton's method on the entries that do not vanish."""

import numpy as np

from sparsecontrol.composite.problem import Composite, Iterate, Point
from sparsecontrol.linalg.collective import global_sum
from sparsecontrol.linalg.space import Array, Mask, Vec
from sparsecontrol.solvers.newton.hessians import HessianSource
from sparsecontrol.solvers.newton.system import NewtonSystem
from sparsecontrol.solvers.rrn.polish_terms import PolishTerm
from sparsecontrol.solvers.rrn.relaxation import Relaxation, blocked

_MOST_STEPS = 20
# A held row or a gap that a step changes by less than this share will not vanish.
_STUCK = 0.1
# Objectives that differ by less than this share are equal.
_ROUNDING = 1e-14
# Residuals that rounding may keep from falling further.
_FINE, _FINEST = 1e-10, 1e-14


class ActiveSetPolish:
    """The user's problem near a solution of its relaxation, with one of ``parts`` a term."""

    def __init__(self, problem: Composite, parts: list[PolishTerm]) -> None:
        self._problem, self._parts = problem, parts
        self._gradient, self._movable = problem.space.vector(), problem.lower < problem.upper

    def _held(self) -> Mask:
        return np.any([part.entries() for part in self._parts], axis=0)

    def _add_transposed(self, values: list[Array], start: Vec) -> Vec:
        pairs = zip((part.term for part in self._parts), values, strict=True)
        return sum((term.adjoint(term.weights[:, None] * each) for term, each in pairs), start)

    def measure(self, point: Point) -> Iterate:
        """The objective and the optimality residual at ``point``."""
        problem, space, parts, x = self._problem, self._problem.space, self._parts, point.x.array_r
        for part in parts:
            part.evaluate(point.x)
        gradient = self._add_transposed([part.dual for part in parts], point.gradient)
        for part in parts:
            gradient = part.cancel_on_zeros(gradient, ~blocked(problem, x, -gradient.array_r))
        self._gradient, self._movable = gradient, ~blocked(problem, x, -gradient.array_r)
        objective = (
            point.value + global_sum(space.comm, [p.value() for p in parts]) + problem.constant
        )
        stationarity = space.norm(self._movable * space.slope(gradient)) / problem.gradient_scale
        gap = global_sum(space.comm, [part.gap() for part in parts])
        return Iterate(
            point.x,
            objective,
            max(stationarity, gap / (abs(objective) + gap or 1.0)),
            {"regularization": 0.0, "step": 1.0, "huber": 0.0},
            duals=[part.dual for part in parts],
            zeros=[part.zeros for part in parts],
        )

    def solve(
        self, start: Relaxation, system: NewtonSystem, curvatures: HessianSource, rtol: float
    ) -> list[Iterate]:
        """Iterates that descend to a stationary point, or none if the zeros were the wrong ones.

        Where rounding bars ``rtol``, they end as near to it as they come.
        """
        problem, x = self._problem, start.point.x.array_r
        iterates, obstacles = list[Iterate](), np.zeros(2)
        for _ in range(_MOST_STEPS):
            point = problem.try_evaluate(problem.clip(np.where(self._held(), 0, x)))
            if point is None:
                return []
            iterate = self.measure(point)
            earlier, obstacles = obstacles, self._obstacles(max(rtol, _FINE) * iterate.objective)
            if np.any(np.abs(obstacles - earlier) < _STUCK * earlier):
                return []
            if not obstacles[0]:
                level = iterate.objective - _ROUNDING * abs(iterate.objective)
                iterates = [each for each in iterates if each.objective >= level]
                if level <= start.objective:
                    iterates.append(iterate)
                if iterate.residual <= max(rtol, _FINEST):
                    return iterates
            step = self._newton_step(system, curvatures, point, iterate.residual)
            if system.indefinite:
                return []
            for part in self._parts:
                part.advance(step)
            x = (point.x + step).array_r
        return iterates if iterates and iterates[-1].residual <= _FINE else []

    def _obstacles(self, allowed: float) -> Array:
        """The largest held group that is not yet zero, and the gap if it exceeds ``allowed``."""
        excess = max((part.infeasibility() for part in self._parts), default=0.0)
        gap = global_sum(self._problem.space.comm, [part.gap() for part in self._parts])
        return np.array([excess, gap * (gap > abs(allowed))])

    def _newton_step(
        self, system: NewtonSystem, curvatures: HessianSource, point: Point, residual: float
    ) -> Vec:
        blocks = [part.curvature() for part in self._parts]
        hessian = curvatures.at(point)
        system.update(hessian, 0.0, blocks, self._movable & ~self._held())
        forcing = float(np.clip(residual, 1e-6, 1e-3))
        # With an operator, the right-hand side grows with the penalty parameter. A sparse matrix
        # has that parameter in its preconditioner, by which the residual is measured.
        if any(part.term.operator is not None for part in self._parts):
            forcing = 1e-3 if hessian.complete else 1e-9
        return system.solve(
            -self._add_transposed([p.constraint_rhs() for p in self._parts], self._gradient),
            forcing,
        )
