"""The end of the smoothing scheme: Newton's method on the entries that do not vanish."""

import numpy as np

from sparsecontrol.composite.problem import Composite, Iterate, Point
from sparsecontrol.linalg.collective import global_sum
from sparsecontrol.linalg.space import Array, Mask, Vec
from sparsecontrol.solvers.newton.hessians import HessianSource
from sparsecontrol.solvers.newton.system import NewtonSystem
from sparsecontrol.solvers.rrn.polish_terms import PolishTerm
from sparsecontrol.solvers.rrn.relaxation import Relaxation, blocked

_MOST_STEPS = 12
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
        iterates: list[Iterate] = []
        for _ in range(_MOST_STEPS):
            point = problem.try_evaluate(problem.clip(np.where(self._held(), 0, x)))
            if point is None:
                return []
            iterate = self.measure(point)
            if not any(part.infeasible() for part in self._parts):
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

    def _newton_step(
        self, system: NewtonSystem, curvatures: HessianSource, point: Point, residual: float
    ) -> Vec:
        blocks = [part.curvature() for part in self._parts]
        system.update(curvatures.at(point), 0.0, blocks, self._movable & ~self._held())
        # With an operator, the right-hand side grows with the penalty parameter.
        penalized = any(part.term.operator is not None for part in self._parts)
        forcing = 1e-9 if penalized else float(np.clip(residual, 1e-6, 1e-3))
        return system.solve(
            -self._add_transposed([p.constraint_rhs() for p in self._parts], self._gradient),
            forcing,
        )
