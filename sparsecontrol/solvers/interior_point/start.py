"""The scales of a problem, and a point on its central path at μ = 1."""

from dataclasses import dataclass, replace

import numpy as np

from sparsecontrol.composite.limits import Limit
from sparsecontrol.composite.problem import Composite, Point
from sparsecontrol.linalg.collective import global_any, global_max, global_sum
from sparsecontrol.linalg.space import Array, Space, Vec
from sparsecontrol.penalties.penalty import L1
from sparsecontrol.penalties.term import Term, TermHessian, magnitudes
from sparsecontrol.solvers.interior_point.barriers import Absolute, Barrier, Bound
from sparsecontrol.solvers.interior_point.budget_barrier import BudgetBarrier
from sparsecontrol.solvers.interior_point.cone_barrier import Norm
from sparsecontrol.solvers.interior_point.limit_barrier import LimitBarrier
from sparsecontrol.solvers.newton.system import NewtonSystem

# CᵀDC stays within this multiple of a reduced Hessian, which its rounding would otherwise exceed.
_STIFFEST = 1e9


@dataclass(frozen=True)
class Scales:
    """The gradient's size at zero, the curvature along it, and a guess of the objective's fall.

    ``step`` goes uphill from zero, and has about the size of the solution. The curvature of an
    ``assembled`` Hessian may be far larger in other directions.
    """

    gradient: float
    curvature: float
    objective: float
    step: Vec
    assembled: bool = False

    def widened(self) -> "Scales":
        """Those of a solution that is far larger, because f curves far less."""
        return replace(self, objective=1e4 * self.objective, step=1e4 * self.step)

    def around(self, x: Vec, space: Space) -> "Scales":
        """Those of a solution of the size of ``x``, whose multipliers balance the gradient."""
        reach = global_max(space.comm, np.abs(x.array_r)) * space.norm(1.0)
        return replace(self, objective=self.gradient * reach, step=x)


def estimate_scales(problem: Composite, system: NewtonSystem) -> Scales:
    """The scales, from a steepest descent step or, if that is cheap, a Newton step."""
    space, origin = problem.space, problem.origin
    gradient, images = origin.gradient.copy(), _images(problem, origin.x)
    for term, image in images.items():
        sizes = magnitudes(image)
        gradient += term.adjoint((term.weights / np.where(sizes, sizes, 1))[:, None] * image)
    gradient = gradient if gradient.norm() else problem.first.gradient
    direction = space.vector(space.slope(gradient) if gradient.norm() else 1.0)
    hessian = problem.smooth.hessian(origin.x)
    curvature = abs(hessian.apply(direction).dot(direction))
    for term, image in images.items():
        if term.on_state or not curvature:  # A norm counts as the parabola that touches it here.
            curvature += _size(term, term.apply(direction)) ** 2 / _size(term, image)
    length = space.norm(direction.array_r)
    reach = space.norm(problem.start.array_r) or space.norm(1.0)
    step = direction / (curvature := curvature / length**2 or length / reach)
    if hessian.complete:  # A stiffness matrix makes the step along the gradient far too short.
        flat = [TermHessian(term, 0 * term.weights) for term in _weighted(problem)]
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
    size, fall = space.dual_norm(gradient), abs(step.dot(gradient))
    for limit in problem.limits.items if problem.limits else []:
        if isinstance(limit, Limit) and (needed := _restoring_step(limit, origin.x)):
            image = hessian.apply(needed)
            cost = abs(image.dot(needed)) + abs(gradient.dot(needed))
            cost += sum(_size(term, term.apply(needed)) for term in _weighted(problem))
            size = max(size, cost / space.norm(needed.array_r))
            step = needed if not fall or needed.norm() > step.norm() else step
            fall = max(fall, cost)
    return Scales(size or 1.0, curvature, fall or 1.0, step, hessian.complete)


def _images(problem: Composite, x: Vec) -> dict[Term, Array]:
    """C x + offset for the terms in which that is more than the rounding of a constant x."""
    space, images = problem.space, {}
    rough = np.random.default_rng(space.comm.rank).uniform(-1e-12, 1e-12, len(space.weights))
    for term in _weighted(problem):
        image = term.image(x)
        if not term.on_state and x.norm():
            noise = magnitudes(term.apply(space.vector(rough * x.array_r)))
            image = image * (magnitudes(image) > noise)[:, None]
        if _size(term, image):
            images[term] = image
    return images


def _restoring_step(limit: Limit, x: Vec) -> Vec | None:
    """The steepest descent step on the squared violation at ``x``, if there is one."""
    space, over = limit.space, limit.overshoot(x)
    if not global_any(space.comm, over):
        return None
    jacobian = limit.jacobian(x)
    direction = space.vector(space.slope(jacobian.adjoint(limit.measure * over)))
    rate = space.dot(direction.array_r, direction.array_r)
    return direction * (global_sum(space.comm, limit.measure * over**2) / rate) if rate else None


def off_flat_limits(problem: Composite, scales: Scales) -> Composite | None:
    """The problem from a better start, if it misses a limit whose gradient vanishes there."""
    x, comm = problem.start, problem.space.comm
    for limit in problem.limits.items if problem.limits else []:
        if not isinstance(limit, Limit) or limit.linear or not limit.violation(x):
            continue
        if _restoring_step(limit, x) is None:
            starts = [problem.clip((x - 2.0**k * scales.step).array_r) for k in range(-24, 12)]
            misses = [
                global_max(comm, abs(limit.overshoot(z))) if problem.try_evaluate(z) else np.inf
                for z in starts
            ]
            return problem.starting_at(starts[np.argmin(misses)])
    return None


def central_point(problem: Composite, scales: Scales, soft: bool) -> tuple[Point, list[Barrier]]:
    """A point inside the bounds, with a barrier for each term, bounded side and constraint.

    With ``soft``, the smooth constraints become quadratic penalties.
    """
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
        size /= global_sum(comm, term.weights)
        most = None
        if term.operator is not None and not (term.on_state or scales.assembled):
            most = _STIFFEST * scales.curvature * term.unit_diagonal()
        barriers.append(Absolute(term, size, x, most) if term.group == 1 else Norm(term, size, x))
    for side, bound in ((1.0, problem.lower), (-1.0, problem.upper)):
        if global_any(comm, present := problem.movable & np.isfinite(bound)):
            size = min(reach, global_max(comm, margin[present]))
            unit = scales.objective / (size * global_sum(comm, space.weights))
            term = Term(L1(unit), space, unit * space.weights * present, space.weights)
            term.scale, term.offset = side, np.where(present, -side * bound, 0)
            barriers.append(Bound(term, size, x))
    for limit in problem.limits.items if problem.limits else []:
        if isinstance(limit, Limit):
            jacobian, volume = limit.jacobian(x), global_sum(comm, limit.measure)
            change = np.append(limit.overshoot(x), jacobian.apply(scales.step))
            # The step may happen to leave c alone, so what any step of its length can do counts.
            mean = space.dual_norm(jacobian.adjoint(limit.measure)) / volume
            size = global_max(comm, np.abs(change), mean * space.norm(scales.step.array_r)) or 1.0
            unit = scales.objective / (size * volume)
            barriers.append(LimitBarrier(limit, size, unit, x, soft))
        else:
            volume = global_sum(comm, space.weights)
            size = max(space.dot(np.abs(v.array_r), 1.0) for v in (scales.step, x)) / volume
            barriers.append(BudgetBarrier(limit, size, scales.objective / (size * volume), x))
    return point, barriers


def _weighted(problem: Composite) -> list[Term]:
    return [term for term in problem.terms if global_any(problem.space.comm, term.weights)]


def _size(term: Term, image: Array) -> float:
    return global_sum(term.space.comm, term.weights * magnitudes(image))
