"""From an interior point to one with exact zeros and bounds, and its residual."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from sparsecontrol.composite.problem import Composite, Iterate, Point
from sparsecontrol.linalg.collective import global_any, global_sum
from sparsecontrol.linalg.space import Mask
from sparsecontrol.penalties.term import magnitudes
from sparsecontrol.solvers.interior_point.budget_barrier import BudgetBarrier
from sparsecontrol.solvers.interior_point.central_path import CentralPath
from sparsecontrol.solvers.interior_point.limit_barrier import LimitBarrier
from sparsecontrol.solvers.method import Settings

# The gap is relative to the objective's fall from zero, but never to less than this share of the
# first guess of that fall, since it vanishes together with the solution.
_GAP_FLOOR = 1e-6
# Active-set steps are tried from this residual down, or from this μ down.
_NEARLY_OPTIMAL, _LATE = 3e-5, 1e-9
# They are tried again when μ has fallen to this share.
_RETRY = 1e-3
# They need closer solves than the path, and take about this many times the CG of one of its steps.
_ENDING = 6
# The path's own bound on the excess is used where it is below this share of the objective.
_CLOSE = 1e-6

# The iterate, and one with fewer exact zeros that has converged, in case the path ends too soon.
type Ending = tuple[Iterate, Iterate | None]


def snapped(problem: Composite, path: CentralPath, actives: list[Mask]) -> Point:
    """The interior point with entries put exactly on the zeros and bounds that they head for."""
    x = path.point.x.array_r.copy()
    for barrier, groups in zip(path.barriers, actives, strict=True):
        x = barrier.snap(x, groups)
    if not global_any(problem.space.comm, x != path.point.x.array_r):
        return path.point
    return problem.try_evaluate(problem.clip(x)) or path.point


def active_set_ending(problem: Composite, path: CentralPath, settings: Settings) -> Ending:
    """The snapped point, or a better one from active-set steps once it is nearly optimal."""
    lowest = None
    # The second test has failed. Rounding may hide its multipliers, but not those of the path.
    if settings.rtol < settings.goal and path.is_linear and path.mu:
        lowest = problem.objective(path.point) - path.gap - 2 * path.decrement(path.point)
    iterate = _on_kinks(problem, path, settings)
    if lowest is not None and iterate.objective - lowest <= _CLOSE * abs(iterate.objective):
        iterate.excess = partial(abs, iterate.objective - lowest)
    return iterate, None


def _on_kinks(problem: Composite, path: CentralPath, settings: Settings) -> Iterate:
    point, rtol = snapped(problem, path, path.active()), settings.rtol
    on_kinks = problem.measure(point)
    if on_kinks.residual <= rtol or (on_kinks.residual > _NEARLY_OPTIMAL and path.mu > _LATE):
        return on_kinks
    if not path.system.is_factorised:  # Each try then costs several steps along the path.
        if path.mu > _RETRY * path.tried_at:
            return on_kinks
        path.tried_at = path.mu
    path.system.prefer_factors(_ENDING * path.effort)
    return min(on_kinks, *_swaps(problem, path, point, rtol), key=lambda it: it.residual)


def _swaps(problem: Composite, path: CentralPath, point: Point, rtol: float) -> Iterator[Iterate]:
    """Primal-dual active-set steps, for as long as misplaced entries or the residual fall fast.

    Each minimises on a face. Entries that cross a kink are then fixed on it, and those that
    would leave theirs are freed.
    """
    space, penalty = problem.space, problem.separable
    free = penalty.smooth_at(point.x.array_r)
    count = 0.07 * global_sum(space.comm, free) + 15  # More than this, and the path has work left.
    pseudo_gradient, residual = problem.pseudo_gradient(point), 0.0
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
        falling, residual = iterate.residual < residual / 3, iterate.residual
        count, earlier = global_sum(space.comm, crossed | (entering != 0)), count
        if iterate.residual <= rtol or not (falling or (earlier and count <= 0.7 * earlier)):
            return
        free = (free & ~crossed) | (entering != 0)
        low, high = np.where(entering != 0, penalty.orthant(landed, entering), (low, high))


def duality_ending(problem: Composite, path: CentralPath, settings: Settings) -> Ending:
    """The interior point, or a point with exact zeros once the multipliers certify one."""
    # Another point's gradient would take the place of the path's in a nonlinear problem's cache.
    if not problem.limits or path.is_linear:
        at_zero = certified(problem, path, problem.origin)
        if at_zero.residual <= settings.rtol:
            return at_zero, None
    inside = certified(problem, path, path.point)
    if inside.residual > settings.goal:
        return inside, None
    exact = certified(problem, path, snapped(problem, path, path.active()))
    if exact.residual <= settings.goal:
        return exact, None
    # Entries that are zero with a multiplier on its limit approach zero slowly.
    clear = [barrier.active(1e6 * path.mu) for barrier in path.barriers]
    other = certified(problem, path, snapped(problem, path, clear))
    if other.residual <= settings.goal and inside.residual < 1e-3 * settings.goal:
        return other, None
    reserve = other if other.residual <= settings.goal else inside
    if reserve.excess:  # It needs the factors of this step.
        reserve.excess = partial(float, reserve.excess())
    return exact, reserve


def _rounding_of_cones(problem: Composite, point: Point) -> float:
    """What the last bit of x adds to the Euclidean norms of C x."""
    space, x = problem.space, point.x.array_r
    signs = np.random.default_rng(space.comm.rank).choice([-1, 1], len(x))
    bits = space.vector(signs * np.spacing(x))
    cones = [term for term in problem.terms if term.group > 1 and term.operator is not None]
    return global_sum(space.comm, [t.weights @ magnitudes(t.apply(bits)) for t in cones])


def certified(problem: Composite, path: CentralPath, point: Point) -> Iterate:
    """``point`` with the residual that the multipliers of the path prove for it."""
    comm, objective = problem.space.comm, problem.objective(point)
    whole_gap = global_sum(comm, [barrier.gap(point.x) for barrier in path.barriers])
    # Near the path, more than the products of slacks and multipliers is the rounding of C x.
    gap = whole_gap if point is problem.origin else min(whole_gap, 2 * path.gap)
    if path.mu < _LATE:  # No cone's slack falls below that rounding. The second test counts it.
        gap = max(gap - _rounding_of_cones(problem, point), 0.0)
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
    iterate = Iterate(point.x, objective, max(gap, stationarity), details, duals, zeros)
    if problem.limits:
        details["violation"] = max(each.violation(point.x) for each in problem.limits.items)
        iterate.residual = max(iterate.residual, details["violation"])
        iterate.excess = lambda: whole_gap + path.decrement(point)
        iterate.multipliers = {
            barrier.limit: barrier.multipliers(active)
            for barrier, active in zip(path.barriers, path.active(), strict=True)
            if isinstance(barrier, LimitBarrier | BudgetBarrier)
        }
    return iterate
