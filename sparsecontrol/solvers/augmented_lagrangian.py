"""The semismooth Newton augmented Lagrangian method, for penalties with an operator."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sparsecontrol.composite.problem import Composite, Iterate, Point
from sparsecontrol.linalg.space import Array
from sparsecontrol.penalties.separable import Separable
from sparsecontrol.penalties.term import magnitudes, ratio
from sparsecontrol.solvers.method import Iterates, Method, Settings, needs_hessian
from sparsecontrol.solvers.newton.model import Effort, Indefinite, QuadraticModel, model_scales
from sparsecontrol.solvers.newton.multiplier_method import MultiplierMethod, Multipliers

# The gap is relative to the objective's fall from zero, but never to less than this share of the
# largest fall on the way, since it vanishes together with the solution.
_GAP_FLOOR = 1e-6
# The share of the tolerance at which the stages aim.
_MARGIN = 0.5


@dataclass(frozen=True)
class AugmentedLagrangian(Method):
    """The method of multipliers for a convex quadratic f, with one iteration a stage.

    It solves more linear systems than `InteriorPoint`, but they are less stiff and need only rough
    solutions, which suits Krylov solvers. Its residual is the larger of the relative duality gap
    and the relative gradient of the Lagrangian.
    """

    name: ClassVar[str] = "augmented-lagrangian"

    def _obstacle(self, problem: Composite) -> str | None:
        if not problem.has_convex_penalty:
            return "takes no concave penalty"
        if any(t.on_state or (t.operator is None and t.group > 1) for t in problem.terms):
            return "takes no GroupL1 on the unknown itself and no L1Misfit"
        if problem.is_separable:
            return "needs a penalty with an operator"
        return needs_hessian(problem) if problem.smooth.quadratic else "needs a quadratic cost"

    def _iterate(self, problem: Composite, settings: Settings) -> Iterates:
        return _Run(problem, settings).run()


class _Run:
    """One run, in which the model at the start is the problem itself."""

    def __init__(self, problem: Composite, settings: Settings) -> None:
        self._problem, self._settings = problem, settings
        space, point = problem.space, problem.first
        terms = [term for term in problem.terms if term.operator is not None]
        plain = [term for term in problem.terms if term.operator is None]
        self._model = QuadraticModel(
            system=settings.newton_system(space),
            effort=Effort(),
            scales=model_scales(problem, point, terms),
            x=point.x.array_r,
            slope=space.slope(point.gradient),
            hessian=problem.smooth.hessian(point.x),
            shift=0.0,
            separable=Separable(space, plain, problem.lower, problem.upper),
            terms=terms,
            images=[term.image(point.x) for term in terms],
        )
        self._floor, self._objective = 0.0, problem.objective(point)
        # Where boundary values drive the solution, f alone may have no gradient at zero.
        at_zero = [_directions(term.image(problem.origin.x)) for term in terms]
        self._scale = max(problem.gradient_scale, space.norm(self._model.slope_of(at_zero)))

    def run(self) -> Iterates:
        """Yield the iterates."""
        problem, model = self._problem, self._model
        start = Multipliers([0 * image for image in model.images], 0 * model.x)
        yield self._certified(problem.first, start.signs)
        method = MultiplierMethod(model, start, self._goal)
        try:
            for _ in method.stages():
                signs = method.multipliers.signs
                iterate = self._certified(problem.evaluate(problem.clip(method.prox_point)), signs)
                self._objective = iterate.objective
                if (
                    at_zero := self._certified(problem.origin, signs)
                ).residual <= self._settings.rtol:
                    iterate = at_zero
                iterate.details |= {
                    "penalty": method.factor,
                    "solves": model.effort.solves,
                    "krylov": model.system.iterations,
                }
                yield iterate
        except Indefinite:
            return "its Newton matrix is not positive definite"
        return "the multipliers no longer improve"

    def _goal(self, fall: float) -> tuple[float, float]:
        self._floor = max(self._floor, _GAP_FLOOR * fall)
        target = _MARGIN * self._settings.rtol
        return target * self._depth(self._objective), target * self._scale

    def _depth(self, objective: float) -> float:
        """The size to which a duality gap is relative: the fall from zero, or the objective."""
        fall = abs(self._problem.origin_objective - objective)
        return max(min(fall, abs(objective)), self._floor)

    def _certified(self, point: Point, signs: list[Array]) -> Iterate:
        """``point`` with the residual that the multipliers ``signs`` prove for it."""
        problem, model, x = self._problem, self._model, point.x.array_r
        objective = problem.objective(point)
        gap = model.gap([term.image(point.x) for term in model.terms], signs)
        gap /= self._depth(objective) + gap or 1.0
        slope = problem.space.slope(point.gradient) + model.slope_of(signs)
        stationarity = problem.space.norm(model.separable.pseudo_gradient(x, slope)) / self._scale
        by_term = dict(zip(model.terms, signs, strict=True))
        duals = [by_term.get(term, np.sign(x)[:, None]) for term in problem.terms]
        zeros = [
            (magnitudes(dual) < 1 - 1e-12) | (magnitudes(term.image(point.x)) == 0)
            for term, dual in zip(problem.terms, duals, strict=True)
        ]
        details = {"gap": gap, "stationarity": stationarity}
        return Iterate(point.x, objective, max(gap, stationarity), details, duals, zeros)


def _directions(values: Array) -> Array:
    return values * ratio(1.0, magnitudes(values))[:, None]
