"""The default, which picks a method from the problem and reports its choice."""

from collections import deque
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import ClassVar

from sparsecontrol.composite.problem import Composite, Iterate
from sparsecontrol.linalg.linear_solver import suits_factorisation
from sparsecontrol.solvers.augmented_lagrangian import AugmentedLagrangian
from sparsecontrol.solvers.gsom.algorithm import GSOM
from sparsecontrol.solvers.interior_point.algorithm import InteriorPoint
from sparsecontrol.solvers.method import Iterates, Method, Settings
from sparsecontrol.solvers.newton.hessians import leading_curvature, local_curvature
from sparsecontrol.solvers.rrn.algorithm import RRN
from sparsecontrol.solvers.semismooth_newton import SemismoothNewton

# Where f curves this many times more than its L² term does, active sets settle too slowly.
_NEWTON_RANGE = 1e3
# A method gives way if this many iterations do not divide the residual by ten.
_NEWTON_PATIENCE, _PATH_PATIENCE = 15, 40


@dataclass(frozen=True)
class Auto(Method):
    """`RRN` for a concave penalty, and `InteriorPoint` for a convex one with an operator.

    With penalties on the unknown itself it is `SemismoothNewton` if the problem is well
    conditioned, and otherwise `InteriorPoint`. Each of these two takes over if the other stalls.
    Every iterate carries the name of the method that made it.
    """

    name: ClassVar[str] = "auto"
    default_iterations: ClassVar[int] = 1000
    takes_limits: ClassVar[bool] = True
    takes_inexact: ClassVar[bool] = True

    def _obstacle(self, problem: Composite) -> str | None:
        if problem.limits and not problem.has_convex_penalty:
            return "takes state_bounds and constraints only with a convex penalty, such as L1"
        return _first_choice(problem)._obstacle(problem)

    def _iterate(self, problem: Composite, settings: Settings) -> Iterates:
        if _suits_multipliers(problem, settings):
            _, best = yield from _run(AugmentedLagrangian(), problem, settings)
            rest = problem.starting_at(best.x)
            return (yield from _run(InteriorPoint(), rest, settings, best))[0]
        if not (problem.is_separable and problem.smooth.has_hessian):
            return (yield from _run(_first_choice(problem), problem, settings))[0]
        newton, interior = SemismoothNewton(), InteriorPoint()
        start = replace(problem.measure(problem.first), method=newton.name)
        yield start
        best = start
        if suits_newton(problem) or _is_unpredictable(problem):
            _, best = yield from _run(newton, problem, settings, best, _NEWTON_PATIENCE)
        _, best = yield from _run(
            interior, problem.starting_at(best.x), settings, best, _PATH_PATIENCE
        )
        return (yield from _run(newton, problem.starting_at(best.x), settings, best))[0]


def suits_newton(problem: Composite) -> bool:
    """Whether a separable problem with a Hessian is conditioned well enough for active sets."""
    local = local_curvature(problem.space, problem.smooth.hessian(problem.first.x))
    return leading_curvature(problem) <= _NEWTON_RANGE * local


def _suits_multipliers(problem: Composite, settings: Settings) -> bool:
    """Whether a Krylov solver gets the Newton matrix, which the interior path conditions badly."""
    if problem.limits or AugmentedLagrangian()._obstacle(problem):
        return False
    hessian, size = problem.smooth.hessian(problem.first.x), problem.space.size
    return hessian.complete and not suits_factorisation(size, hessian.dimension, settings.linear)


def _is_unpredictable(problem: Composite) -> bool:
    """Whether f is a general loss, of which the Hessian at the start says little."""
    smooth = problem.smooth
    return not smooth.quadratic and not smooth.hessian(problem.first.x).has_cheap_kkt


def _first_choice(problem: Composite) -> Method:
    if not problem.has_convex_penalty:
        return RRN()
    if problem.is_separable:
        return SemismoothNewton()
    if problem.smooth.has_hessian:
        return InteriorPoint()
    # These two can do with a BFGS matrix.
    return RRN() if GSOM()._obstacle(problem) else GSOM()


def _run(
    method: Method,
    problem: Composite,
    settings: Settings,
    start: Iterate | None = None,
    patience: int = 0,
) -> Generator[Iterate, None, tuple[str, Iterate]]:
    """Yield the iterates of ``method`` under its name, and return why it ended and the best one.

    A given ``start`` has been yielded already.
    """
    iterates = method._iterate(problem, settings)
    best = replace(next(iterates), method=method.name)
    if start is None:
        yield best
    residuals = deque([best.residual], maxlen=patience + 1)
    while not (0 < patience < len(residuals) and residuals[-1] > 0.1 * residuals[0]):
        try:
            iterate = replace(next(iterates), method=method.name)
        except StopIteration as stall:
            return stall.value, best
        yield iterate
        best = iterate if iterate.objective <= best.objective else best
        residuals.append(min(iterate.residual, residuals[-1]))
    return "it converges too slowly", best
