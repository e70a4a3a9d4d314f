"""A primal-dual interior-point method, ended by a step that makes zeros and bounds exact."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sparsecontrol.composite.problem import Composite, Iterate, Point
from sparsecontrol.linalg.collective import global_any, global_sum
from sparsecontrol.linalg.space import Mask
from sparsecontrol.penalties.term import magnitudes
from sparsecontrol.solvers.interior_point.barriers import Bound
from sparsecontrol.solvers.interior_point.central_path import CentralPath
from sparsecontrol.solvers.interior_point.start import estimate_scales
from sparsecontrol.solvers.method import Iterates, Method, Settings, needs_hessian
from sparsecontrol.solvers.newton.system import NewtonSystem

# The gap is relative to the objective's fall from zero, but never to less than this share of the
# first guess of that fall, since it vanishes together with the solution.
_GAP_FLOOR = 1e-6
# Below this μ nothing is left for floating point to resolve.
_END_OF_PATH = 1e-20
# Active-set steps are tried from this residual down, or from this μ down.
_NEARLY_OPTIMAL, _LATE = 3e-5, 1e-9


@dataclass(frozen=True)
class InteriorPoint(Method):
    """Mehrotra's predictor-corrector method on the matrix H + CᵀDC.

    It takes every convex penalty, and its iteration count hardly depends on the conditioning of
    f. With penalties on the unknown itself it ends by active-set steps, and its residual is the
    smallest subgradient. With an operator the residual is the larger of the relative duality
    gap and the relative gradient of the Lagrangian.
    """

    name: ClassVar[str] = "interior-point"

    def _obstacle(self, problem: Composite) -> str | None:
        return needs_hessian(problem) if problem.has_convex_penalty else "takes no concave penalty"

    def _iterate(self, problem: Composite, settings: Settings) -> Iterates:
        if problem.is_separable:
            yield problem.measure(problem.first)
            if problem.smooth.quadratic and not problem.measure(problem.origin).residual:
                yield problem.measure(problem.origin)
        system = NewtonSystem(problem.space, settings.linear)
        path = CentralPath(problem, system, estimate_scales(problem, system), settings.rtol)
        ending = _active_set_ending if problem.is_separable else _duality_ending
        if not problem.is_separable:
            yield ending(problem, path, settings.rtol)
        short_steps = 0
        while short_steps < 5 and not 0 < path.mu < _END_OF_PATH and (length := path.step()):
            short_steps = short_steps + 1 if length < 1e-4 else 0
            iterate = ending(problem, path, settings.rtol)
            iterate.details |= {"mu": path.mu, "step": length, "krylov": path.system.iterations}
            yield iterate
        return "rounding errors have stopped the interior path"


def _snapped(problem: Composite, path: CentralPath, actives: list[Mask]) -> Point:
    """The interior point with entries put exactly on the zeros and bounds that they head for."""
    x = path.point.x.array_r.copy()
    for barrier, groups in zip(path.barriers, actives, strict=True):
        if barrier.term.operator is None:
            active = np.repeat(groups, barrier.term.group)
            edge = -barrier.term.scale * barrier.term.offset if isinstance(barrier, Bound) else 0.0
            x = np.where(active, edge + 0.0, x)
    if not global_any(problem.space.comm, x != path.point.x.array_r):
        return path.point
    return problem.try_evaluate(problem.clip(x)) or path.point


def _active_set_ending(problem: Composite, path: CentralPath, rtol: float) -> Iterate:
    """The snapped point, or a better one from active-set steps once it is nearly optimal."""
    point = _snapped(problem, path, path.active())
    snapped = problem.measure(point)
    if snapped.residual <= rtol or (snapped.residual > _NEARLY_OPTIMAL and path.mu > _LATE):
        return snapped
    return min(snapped, *_swaps(problem, path, point, rtol), key=lambda it: it.residual)


def _swaps(problem: Composite, path: CentralPath, point: Point, rtol: float) -> Iterator[Iterate]:
    """Primal-dual active-set steps, for as long as the number of misplaced entries falls fast.

    Each minimises on a face. Entries that cross a kink are then fixed on it, and those that
    would leave theirs are freed.
    """
    space, penalty = problem.space, problem.separable
    free = penalty.smooth_at(point.x.array_r)
    count = 0.07 * global_sum(space.comm, free) + 15  # More than this, and the path has work left.
    pseudo_gradient = problem.pseudo_gradient(point)
    low, high = penalty.orthant(point.x.array_r, pseudo_gradient)
    while True:
        x, hessian = point.x.array_r, problem.smooth.hessian(point.x)
        diagonal = 1e-12 * path.scales.curvature * space.weights  # The minimum need not be unique.
        path.system.update(hessian, diagonal, penalty.curvatures(x), free)
        rhs = space.vector(
            -space.weights * penalty.slope_in(x, space.slope(point.gradient), low, high)
        )
        size = space.norm(space.slope(rhs) * free) / problem.residual_scale
        step = path.system.solve(rhs, max(0.1 * rtol / size, 1e-6) if size else 1.0)
        landed = np.clip(x + step.array_r, low, high)
        crossed = landed != x + step.array_r
        # Entries are chosen to enter at the minimum of the face, before crossings are undone.
        slope = space.slope(point.gradient + path.system.recall(step))
        entering = penalty.pseudo_gradient(np.where(free, landed, x), slope) * ~free
        point = problem.try_evaluate(space.vector(landed)) or point
        yield (iterate := problem.measure(point))
        count, earlier = global_sum(space.comm, crossed | (entering != 0)), count
        if iterate.residual <= rtol or count > 0.7 * earlier or not count + earlier:
            return
        free = (free & ~crossed) | (entering != 0)
        low, high = np.where(entering != 0, penalty.orthant(landed, entering), (low, high))


def _duality_ending(problem: Composite, path: CentralPath, rtol: float) -> Iterate:
    """The interior point, or a point with exact zeros once the multipliers certify one."""
    at_zero = _certified(problem, path, problem.origin)
    if at_zero.residual <= rtol:
        return at_zero
    inside = _certified(problem, path, path.point)
    if inside.residual > rtol:
        return inside
    snapped = _certified(problem, path, _snapped(problem, path, path.active()))
    if snapped.residual > rtol and inside.residual < 1e-3 * rtol:
        # Entries that are zero with a multiplier on its limit approach zero too slowly to wait.
        clear = [barrier.active(1e6 * path.mu) for barrier in path.barriers]
        return _certified(problem, path, _snapped(problem, path, clear))
    return snapped


def _certified(problem: Composite, path: CentralPath, point: Point) -> Iterate:
    """``point`` with the residual that the multipliers of the path prove for it."""
    comm, objective = problem.space.comm, problem.objective(point)
    gap = global_sum(comm, [barrier.gap(point.x) for barrier in path.barriers])
    fall = min(abs(problem.origin_objective - objective) + gap, abs(objective) + gap)
    gap /= max(fall, _GAP_FLOOR * path.scales.objective)
    stationarity = path.stationarity(point)
    by_term = {b.term: (b.duals(), a) for b, a in zip(path.barriers, path.active(), strict=True)}
    duals, zeros = [], []
    for term in problem.terms:
        image = term.image(point.x)
        dual, active = by_term.get(term, (0 * image, False))
        duals.append(dual)
        zeros.append((magnitudes(image) == 0) | active)
    details = {"gap": gap, "stationarity": stationarity}
    return Iterate(point.x, objective, max(gap, stationarity), details, duals, zeros)
