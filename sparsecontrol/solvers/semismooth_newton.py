"""A semismooth Newton method on the proximal optimality condition, damped where it must be."""

from collections import deque
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sparsecontrol.composite.problem import Composite, Point
from sparsecontrol.composite.smooth import Hessian
from sparsecontrol.linalg.matrices import product
from sparsecontrol.linalg.space import Vec
from sparsecontrol.solvers.method import (
    NO_DESCENT,
    Iterates,
    SecondOrder,
    Settings,
    needs_separable,
)
from sparsecontrol.solvers.newton.hessians import HessianSource, leading_curvature, local_curvature
from sparsecontrol.solvers.newton.system import NewtonSystem

_MOST_REJECTIONS = 40
# A step may raise the objective, but not above the worst of this many latest values.
_WINDOW = 4
# A mass matrix lies between a fifth of its lumped form and all of it, so steps may be longer.
_SWEEPS, _RELAXATION = 4, 1.5


@dataclass(frozen=True, kw_only=True)
class SemismoothNewton(SecondOrder):
    """Newton steps on the entries that are off their kinks, each followed by a proximal step.

    The proximal step has length 1/α, where α is the weight of the control's L² cost. It picks the
    next active set and gives exact zeros. A step that raises the objective for too long is taken
    back, and a multiple of the mass is added to the Hessian until steps succeed again.

    Args:
        hessian, memory: See `SecondOrder`.
    """

    name: ClassVar[str] = "semismooth-newton"
    default_iterations: ClassVar[int] = 500
    takes_inexact: ClassVar[bool] = True

    def _obstacle(self, problem: Composite) -> str | None:
        return needs_separable(problem) or super()._obstacle(problem)

    def _iterate(self, problem: Composite, settings: Settings) -> Iterates:
        space, point = problem.space, problem.first
        yield (iterate := problem.measure(point))
        typical = leading_curvature(problem)
        curvatures = HessianSource(problem, self, typical)
        system = settings.newton_system(space)
        local = local_curvature(space, curvatures.at(point))
        damping = 0.0 if local > 1e-5 * typical else 1e-2 * typical
        # Objectives of recent iterates, measured from the current one.
        recent = deque([0.0], maxlen=_WINDOW)
        # After a proximal step its choice of active set stands. Otherwise violated entries join.
        fresh = True
        while True:
            hessian = curvatures.at(point)
            local = local_curvature(space, hessian)
            forcing = min(0.03, np.sqrt(iterate.residual))
            forcing = max(forcing, 0.3 * settings.rtol / iterate.residual)
            for _ in range(_MOST_REJECTIONS):
                x = _newton_point(problem, system, point, hessian, local, damping, forcing, fresh)
                new = None if x is None else problem.try_evaluate(x)
                if new is not None:
                    change = problem.change(point, new)
                    moved = space.norm(new.x.array_r - point.x.array_r) ** 2
                    if moved and change <= max(recent) - 1e-4 * (local + damping) * moved:
                        break
                damping, fresh = max(4 * damping, local, 1e-6 * typical), True
            else:
                return NO_DESCENT
            recent = deque((value - change for value in recent), maxlen=_WINDOW)
            recent.append(0.0)
            curvatures.moved(point, new)
            point, fresh = new, False
            yield (iterate := problem.measure(point, damping=damping, krylov=system.iterations))
            if change < 0:
                damping /= 4


def _newton_point(
    problem: Composite,
    system: NewtonSystem,
    point: Point,
    hessian: Hessian,
    local: float,
    damping: float,
    forcing: float,
    fresh: bool,
) -> Vec | None:
    """The next point, or None if the damped Hessian is not positive definite."""
    space, penalty, x = problem.space, problem.separable, point.x.array_r
    pseudo_gradient = problem.pseudo_gradient(point)
    free = penalty.smooth_at(x)
    if fresh:
        free |= pseudo_gradient != 0
    curvatures = penalty.curvatures(x)
    system.update(hessian, damping * space.weights, curvatures, free)
    step = system.solve(space.vector(-space.weights * pseudo_gradient), forcing)
    if system.indefinite:
        return None
    # The slope of f that the model expects after the step. On the free entries it balances the
    # penalty, and saying so keeps the error of an inexact solve out of the proximal step.
    balanced = sum((-c.apply(step) for c in curvatures), start=point.gradient)
    slope = np.where(
        free,
        space.slope(balanced) - pseudo_gradient,
        space.slope(point.gradient + system.recall(step)),
    )
    length, middle = 1 / (local + damping), x + step.array_r
    new = penalty.prox(middle - length * slope, length)
    if hessian.sparse is None or hessian.knows_diagonal:
        return space.vector(new)
    # The proximal step belongs in the metric of the L² cost. With its lumped form alone,
    # neighbours can enter and leave the active set in turn for ever.
    moved, length = space.norm(new - middle), _RELAXATION * length
    for _ in range(_SWEEPS):
        change = space.vector(new - middle)
        here = slope + space.slope(product(hessian.sparse, change)) + damping * change.array_r
        trial = penalty.prox(new - length * here, length)
        moved, earlier = space.norm(trial - new), moved
        if moved >= earlier:
            break
        new = trial
    return space.vector(new)
