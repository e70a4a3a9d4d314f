"""The scales of a problem, and a point on its central path at μ = 1."""

from dataclasses import dataclass

import numpy as np

from sparsecontrol.composite.problem import Composite, Point
from sparsecontrol.linalg.collective import global_any, global_max, global_sum
from sparsecontrol.linalg.space import Vec
from sparsecontrol.penalties.penalty import L1
from sparsecontrol.penalties.term import Term, TermHessian, magnitudes
from sparsecontrol.solvers.interior_point.barriers import Absolute, Barrier, Bound
from sparsecontrol.solvers.interior_point.cone_barrier import Norm
from sparsecontrol.solvers.newton.system import NewtonSystem


@dataclass(frozen=True)
class Scales:
    """The gradient's size at zero, the curvature along it, and a guess of the objective's fall.

    ``step`` goes uphill from zero, and has about the size of the solution.
    """

    gradient: float
    curvature: float
    objective: float
    step: Vec


def estimate_scales(problem: Composite, system: NewtonSystem) -> Scales:
    """The scales, from a steepest descent step or, if that is cheap, a Newton step."""
    space, origin, comm = problem.space, problem.origin, problem.space.comm
    gradient, images = origin.gradient.copy(), {t: t.image(origin.x) for t in _weighted(problem)}
    for term, image in images.items():
        if global_any(comm, sizes := magnitudes(image)):
            gradient += term.adjoint((term.weights / np.where(sizes, sizes, 1))[:, None] * image)
    gradient = gradient if gradient.norm() else problem.first.gradient
    direction = space.vector(space.slope(gradient) if gradient.norm() else 1.0)
    hessian = problem.smooth.hessian(origin.x)
    curvature = abs(hessian.apply(direction).dot(direction))
    for term, image in images.items():
        if distance := _size(term, image):
            curvature += _size(term, term.apply(direction)) ** 2 / distance
    length = space.norm(direction.array_r)
    reach = space.norm(problem.start.array_r) or space.norm(1.0)
    step = direction / (curvature := curvature / length**2 or length / reach)
    if hessian.complete:  # A stiffness matrix makes the step along the gradient far too short.
        flat = [TermHessian(term, 0 * term.weights) for term in images]
        system.update(hessian, 1e-5 * curvature * space.weights, flat, problem.movable)
        newton = system.solve(gradient, 1e-2)
        step = (
            newton if newton.dot(gradient) > step.dot(gradient) and not system.indefinite else step
        )
    limited = origin.x - problem.clip((origin.x - step).array_r)
    step = limited if limited.dot(gradient) > 0 else step
    for _ in range(0 if problem.smooth.quadratic else 40):
        trial, promised = problem.try_evaluate(origin.x - step), origin.gradient.dot(step)
        if promised <= 0 or (trial and trial.value <= origin.value - 0.1 * promised):
            break
        step = step / 4
    return Scales(space.dual_norm(gradient) or 1.0, curvature, abs(step.dot(gradient)) or 1.0, step)


def central_point(problem: Composite, scales: Scales) -> tuple[Point, list[Barrier]]:
    """A point inside the bounds, with a barrier for each term and then for each bounded side."""
    space, comm = problem.space, problem.space.comm
    reach = global_max(comm, np.abs(scales.step.array_r))
    margin = np.minimum(reach, (problem.upper - problem.lower) / 2)
    x = space.vector(np.clip(problem.start.array_r, problem.lower + margin, problem.upper - margin))
    point, barriers = problem.evaluate(x), list[Barrier]()
    for term in _weighted(problem):
        # Equal shares of the gap: a smaller one would force short steps at each of its kinks.
        size = max(
            _size(term, term.apply(scales.step)), _size(term, term.image(x)), scales.objective
        )
        kind = Absolute if term.group == 1 else Norm
        barriers.append(kind(term, size / global_sum(comm, term.weights), x))
    for side, bound in ((1.0, problem.lower), (-1.0, problem.upper)):
        if global_any(comm, present := problem.movable & np.isfinite(bound)):
            size = min(reach, global_max(comm, margin[present]))
            unit = scales.objective / (size * global_sum(comm, space.weights))
            term = Term(L1(unit), space, unit * space.weights * present, space.weights)
            term.scale, term.offset = side, np.where(present, -side * bound, 0)
            barriers.append(Bound(term, size, x))
    return point, barriers


def _weighted(problem: Composite) -> list[Term]:
    return [term for term in problem.terms if global_any(problem.space.comm, term.weights)]


def _size(term: Term, image: np.ndarray) -> float:
    return global_sum(term.space.comm, term.weights * magnitudes(image))
