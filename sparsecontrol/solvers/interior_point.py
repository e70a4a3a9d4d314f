"""A primal-dual interior-point method, ended by a step that makes zeros and bounds exact."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sparsecontrol.linalg.collective import anywhere, total
from sparsecontrol.linalg.space import Mask
from sparsecontrol.penalties.term import magnitudes
from sparsecontrol.solvers.barriers import Bound
from sparsecontrol.solvers.central_path import CentralPath
from sparsecontrol.solvers.method import Iterates, Method, Settings, needs_hessian
from sparsecontrol.solvers.problem import Composite, Iterate, Point

# The gap is relative to the objective's fall from zero, but never to less than this share of the
# first guess of that fall, since it vanishes together with the solution.
_GAP_FLOOR = 1e-6
# Below this μ nothing is left for floating point to resolve.
_END_OF_PATH = 1e-20
_MOST_SWAPS = 8
P = dict(start=1e-3, keep=False, reg=1e-12, show=False)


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
        path = CentralPath(problem, settings)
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


def _snapped(problem: Composite, path: CentralPath, reach: float = np.inf) -> Point:
    """The interior point with entries put exactly on the zeros and bounds that they head for."""
    x = path.point.x.array_r.copy()
    for barrier in path.barriers:
        if barrier.term.operator is None:
            active = np.repeat(barrier.active(reach), barrier.term.group)
            edge = -barrier.term.scale * barrier.term.offset if isinstance(barrier, Bound) else 0.0
            x = np.where(active, edge + 0.0, x)
    if not anywhere(problem.space.comm, x != path.point.x.array_r):
        return path.point
    return problem.try_evaluate(problem.clip(x)) or path.point


def _active_set_ending(problem: Composite, path: CentralPath, rtol: float) -> Iterate:
    """The snapped point, improved by Newton steps on its face once that is nearly settled."""
    space, penalty = problem.space, problem.separable
    point = _snapped(problem, path)
    best = problem.measure(point)
    if best.residual > P["start"] and path.mu > 1e-9:
        return best
    latest, free = best, penalty.smooth_at(point.x.array_r)
    for swap in range(_MOST_SWAPS):
        if best.residual <= rtol:
            break
        x, pseudo_gradient = point.x.array_r, problem.pseudo_gradient(point)
        path.system.update(
            problem.smooth.hessian(point.x),
            P["reg"] * path.typical * space.weights,
            penalty.curvatures(x),
            free,
            keep_factors=P["keep"],
        )
        rhs = space.vector(-space.weights * pseudo_gradient)
        step = path.system.solve(rhs, 0.1 * rtol / latest.residual)
        landed = np.clip(x + step.array_r, *penalty.orthant(x, pseudo_gradient))
        if (new := problem.try_evaluate(space.vector(landed))) is None:
            break
        point, latest = new, problem.measure(new)
        if P["show"]:
            print(
                "     swap",
                swap,
                best.residual,
                latest.residual,
                free.sum(),
                (landed != x + step.array_r).sum(),
                path.system.iterations,
            )
        if latest.residual < best.residual:
            best = latest
        elif swap or latest.residual > 100 * best.residual:
            break
        # Entries that hit a kink stay there. Only on a settled face are violated ones let in.
        free = penalty.smooth_at(landed)
        if not anywhere(space.comm, landed != x + step.array_r):
            free |= problem.pseudo_gradient(point) != 0
    return best


def _duality_ending(problem: Composite, path: CentralPath, rtol: float) -> Iterate:
    """The interior point, or a point with exact zeros once the multipliers certify one."""
    at_zero = _certified(problem, path, problem.origin)
    if at_zero.residual <= rtol:
        return at_zero
    inside = _certified(problem, path, path.point)
    if inside.residual > rtol:
        return inside
    snapped = _certified(problem, path, _snapped(problem, path))
    if snapped.residual > rtol and inside.residual < 1e-3 * rtol:
        # Entries that are zero with a multiplier on its limit approach zero too slowly to wait.
        return _certified(problem, path, _snapped(problem, path, 1e3 * path.mu))
    return snapped


def _certified(problem: Composite, path: CentralPath, point: Point) -> Iterate:
    """``point`` with the residual that the multipliers of the path prove for it."""
    comm, objective = problem.space.comm, problem.objective(point)
    gap = total(comm, [barrier.gap(point.x) for barrier in path.barriers])
    fall = min(abs(problem.origin_objective - objective) + gap, abs(objective) + gap)
    gap /= max(fall, _GAP_FLOOR * path.energy)
    stationarity = path.stationarity(point)
    by_term = {barrier.term: barrier for barrier in path.barriers}
    duals, zeros = [], []
    for term in problem.terms:
        vanishes: Mask = magnitudes(image := term.image(point.x)) == 0
        barrier = by_term.get(term)
        duals.append(barrier.duals() if barrier else 0 * image)
        zeros.append(vanishes | barrier.active() if barrier else vanishes)
    details = {"gap": gap, "stationarity": stationarity}
    return Iterate(point.x, objective, max(gap, stationarity), details, duals, zeros)
