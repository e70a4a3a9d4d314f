"""A primal-dual interior-point method, ended by a step that makes zeros and bounds exact."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

from sparsecontrol.composite.limits import AbsoluteLimit, Limits
from sparsecontrol.composite.problem import Composite, Iterate
from sparsecontrol.linalg.collective import global_sum
from sparsecontrol.linalg.space import Vec
from sparsecontrol.solvers.interior_point.central_path import CentralPath
from sparsecontrol.solvers.interior_point.ending import (
    active_set_ending,
    certified,
    duality_ending,
    snapped,
)
from sparsecontrol.solvers.interior_point.limit_barrier import LimitBarrier
from sparsecontrol.solvers.interior_point.start import Scales, estimate_scales, off_flat_limits
from sparsecontrol.solvers.method import Iterates, Method, Settings, needs_hessian

# Floating point resolves no gap below this share of the objective, and no μ below the second.
_LEAST_GAP, _LEAST_MU = 1e-19, 1e-45
# A path that ends above this μ began too near the kinks, and is begun again further out. With
# limits the second holds, and only once a feasible point has been seen.
_JAMMED, _JAMMED_IN_LIMITS = 1e-9, 1e-3
# A path is given up if this many steps do not halve its infeasibility.
_PATIENCE, _NEARLY_MET = 8, 1e-3
# In the search for the nearest point, violations weigh this much more than the objective.
_PRIORITY, _MOST_SEARCHES, _MOST_SOFT_STEPS = 1e6, 3, 60
_ROUNDING = "rounding errors have stopped the interior path"


@dataclass(frozen=True)
class InteriorPoint(Method):
    """Mehrotra's predictor-corrector method on the matrix H + CᵀDC.

    It takes every convex penalty and constraints, and the conditioning of f hardly slows it.
    With penalties on the unknown itself it ends by active-set steps, and its residual is the
    smallest subgradient. Otherwise it is the largest of the relative duality gap, the relative
    gradient of the Lagrangian, and the violation of the constraints.
    """

    name: ClassVar[str] = "interior-point"
    default_iterations: ClassVar[int] = 500
    takes_limits: ClassVar[bool] = True
    takes_inexact: ClassVar[bool] = True

    def _obstacle(self, problem: Composite) -> str | None:
        return needs_hessian(problem) if problem.has_convex_penalty else "takes no concave penalty"

    def _iterate(self, problem: Composite, settings: Settings) -> Iterates:
        if problem.is_separable:
            yield problem.measure(problem.first)
            if problem.smooth.quadratic and not problem.measure(problem.origin).residual:
                yield problem.measure(problem.origin)
        scales = estimate_scales(problem, settings.newton_system(problem.space))
        if problem.limits:
            return (yield from _within_limits(problem, problem.limits, scales, settings))
        for _ in range(_MOST_SEARCHES):
            yield from _follow(problem, path := CentralPath(problem, scales, settings), settings)
            if path.mu < _JAMMED:
                break
            scales = scales.widened()
        return _ROUNDING


def _follow(problem: Composite, path: CentralPath, settings: Settings) -> Iterator[Iterate]:
    """The iterates along ``path``, for as long as it leads on."""
    ending = active_set_ending if problem.is_separable else duality_ending
    if not problem.is_separable:
        yield ending(problem, path, settings)[0]
    reserve = None
    short_steps, recent = 0, deque([(path.infeasibility(), 0.0)], maxlen=_PATIENCE + 1)
    while short_steps < 5 and (length := path.step()):
        short_steps = short_steps + 1 if length < 1e-4 else 0
        iterate, other = ending(problem, path, settings)
        iterate.details |= {"mu": path.mu, "step": length, "krylov": path.system.iterations}
        yield iterate
        if reserve and not other and path.stationarity(path.point) > 100 * settings.goal:
            yield reserve  # Rounding has overtaken the path.
            reserve = None
        reserve = other or reserve
        least = _LEAST_GAP * min(abs(iterate.objective), path.scales.objective)
        if path.mu and (path.gap < least or path.mu < _LEAST_MU):
            break
        recent.append((path.infeasibility(), iterate.objective))
        missed = iterate.details.get("violation", 0.0) > settings.goal
        if missed and len(recent) > _PATIENCE and _is_stuck(recent, path):
            break
    if reserve:
        yield reserve


def _is_stuck(recent: deque[tuple[float, float]], path: CentralPath) -> bool:
    """Whether these infeasibilities and objectives show a path that meets no feasible point."""
    misses, objectives = zip(*recent, strict=True)
    # Each long step misses a curved limit again, however well the path goes.
    gains = objectives[-1] < objectives[1] - _NEARLY_MET * abs(objectives[1])
    if gains and min(misses) < _NEARLY_MET and not path.is_linear:
        return False
    return bool(misses[-1] > max(misses[0] / 2, 1e-10))


def _within_limits(
    problem: Composite, limits: Limits, scales: Scales, settings: Settings
) -> Iterates:
    """Follow the path. If it finds no feasible point, find the nearest one and tell why."""
    smallest = problem.clip(0.0)
    budgets = [each for each in limits.items if isinstance(each, AbsoluteLimit)]
    if any(budget.violation(smallest) > settings.goal for budget in budgets):
        yield Iterate(smallest, problem.objective(problem.evaluate(smallest)), 1.0)
        fixed = " and its fixed values" * any(budget.fixed.any() for budget in budgets)
        return _refusal(limits, smallest, [], f"the bounds on the control{fixed}")
    if moved := off_flat_limits(problem, scales):
        problem, scales = moved, estimate_scales(moved, settings.newton_system(moved.space))
    given, feasible = scales, None
    for search in range(_MOST_SEARCHES):
        for iterate in _follow(problem, path := CentralPath(problem, scales, settings), settings):
            if limits.unreachable and iterate.residual <= settings.goal:
                yield replace(
                    iterate, residual=max(*limits.unreachable.values(), 2 * settings.goal)
                )
                return _refusal(limits, iterate.x, [], "the Dirichlet conditions")
            yield iterate
            feasible = iterate if iterate.details["violation"] <= settings.goal else feasible
        if feasible and path.mu > _JAMMED_IN_LIMITS:
            firm = scales.around(scales.step, problem.space)
            scales = firm if firm.objective > 100 * scales.objective else scales.widened()
            continue
        if max(limit.violation(path.point.x) for limit in limits.items) <= settings.goal:
            break
        if feasible and feasible.x.norm():  # The first scales were too coarse to resolve a limit.
            problem = problem.starting_at(feasible.x)
            scales = scales.around(feasible.x, problem.space)
            continue
        scales = replace(
            scales, objective=_PRIORITY * scales.objective, gradient=_PRIORITY * scales.gradient
        )
        soft = CentralPath(problem, scales, settings, soft=True)
        for nearest in _follow_softly(problem, soft, settings):
            yield nearest
            # A large penalty on a curved constraint leaves the objective to very short steps.
            if not (soft.is_linear or search) and nearest.details["violation"] < 1e-4:
                break
        missed = nearest.details["violation"] > settings.goal and not feasible
        if missed and _is_infeasible(problem, soft, nearest):
            binding = [b.name for b in budgets if nearest.multipliers[b].any()]
            local = "" if soft.is_linear else ", or try another start: the search is local"
            return _refusal(limits, nearest.x, binding, "the equation and the bounds") + local
        # The limits can be met, at a cost that the first scales did not foresee.
        scales = replace(scales, step=soft.point.x, gradient=scales.gradient / _PRIORITY)
        if not (soft.is_linear or search):
            cost = abs(nearest.objective - problem.origin_objective)
            scales = replace(given, objective=max(given.objective, cost))
        problem = problem.starting_at(soft.point.x)
    return _ROUNDING


def _follow_softly(problem: Composite, path: CentralPath, settings: Settings) -> Iterator[Iterate]:
    """The iterates toward the least weighted sum of squared violations, ending on the bounds."""
    for _ in range(_MOST_SOFT_STEPS):
        length = path.step()
        done = (
            length < 1e-8
            or max(path.mu * 1e4, path.stationarity(path.point), path.infeasibility()) < 1e-8
        )
        iterate = certified(problem, path, path.point)
        if done:  # The objective weighs so little that the path may misjudge its zeros.
            exact = certified(problem, path, snapped(problem, path, path.active()))
            as_near = exact.details["violation"] <= (1 + 1e-4) * iterate.details["violation"]
            iterate = exact if as_near else iterate
        yield replace(iterate, residual=max(iterate.details["violation"], 2 * settings.goal))
        if done:
            return


def _is_infeasible(problem: Composite, path: CentralPath, nearest: Iterate) -> bool:
    """Whether the penalty far outweighs the objective, so that no larger one would move x."""
    soft = [each for each in path.barriers if isinstance(each, LimitBarrier)]
    penalty = global_sum(problem.space.comm, [each.penalty() for each in soft])
    return penalty > 100 * (abs(nearest.objective - problem.origin_objective) + path.gap)


def _refusal(limits: Limits, x: Vec, binding: list[str], cause: str) -> str:
    violations = limits.violations(x)
    worst = max(violations.values())
    missed = [f"{k} by {100 * v:.3g} %" for k, v in violations.items() if v > 1e-4 * worst]
    return (
        f"the limits cannot be met, given {', '.join([*binding, cause])}. The nearest point, "
        f"which is returned, misses {' and '.join(missed)}. Relax a limit"
    )
