"""The floor: an error that no number of devices can get below.

Any number of devices within their limits make strengths v at the nodes that lie in a box. The
least cost over that box and within the limits c(v) ≤ 0 is a convex problem, which TAO's bounded
quasi-Newton method approaches through an augmented Lagrangian. The floor is not its value, but
the bound that duality gives at the best iterate, so it is true however early the method ends.

With J = ½‖r‖², multipliers λ ≥ 0 and g the gradient of J + λᵀc at v, every feasible v′ has
‖r‖ ‖r′‖ ≥ ⟨r, r′⟩ ≥ 2J + λᵀc + gᵀ(v′ − v), and the least of the right side over the box is known.
"""

from typing import Any

from petsc4py import PETSc

import numpy as np

from sparsecontrol.composite.problem import as_error
from sparsecontrol.linalg.collective import allreduce, global_any, global_max, global_sum
from sparsecontrol.linalg.space import Array, Space, Vec
from sparsecontrol.placement.model.candidates import Candidates
from sparsecontrol.placement.model.job import Job
from sparsecontrol.placement.strengths.relaxation import Relaxation, relaxed_nodes
from sparsecontrol.placement.strengths.tuning import TOLERANCE, Design

# The floor is close enough within these shares of itself and of the design's error.
_CLOSE, _NEGLIGIBLE = 0.005, 0.0005
_NOTHING = 0.05  # Below this share of the design's error, its value does not matter.
_LOOSE = 0.1  # A greater share of the design's error is worth a warning.
# The evaluations: their values of the state in all, and their least and greatest number.
_WORK, _LEAST, _MOST = 20_000_000, 200, 2000
_OVERHEAD = 10_000  # A step takes as long as this many values more would.
_UPDATES = 6  # of the multipliers

UNFINISHED = "Stopped before the floor was found."


def find_floor(
    job: Job, design: Design, candidates: Candidates | None
) -> tuple[float | None, list[str]]:
    """The floor and warnings. A nonlinear equation or a design beyond its limits has none."""
    if not job.system.linear or design.violation > TOLERANCE:
        return None, []
    nodal, least, reached = relaxed_nodes(job, candidates), 0.0, 0.0
    for k, weight in enumerate(job.weights):
        method = _Method(Relaxation(job, k, nodal), as_error(design.cases[k].trajectory.cost))
        method.run(_WORK // len(job.rest))
        least, reached = least + weight * method.bound**2, reached + weight * method.reached**2
    least, reached = float(np.sqrt(least)), float(np.sqrt(reached))
    loose = (
        f"The floor {least:.3g} is safe, but may be low: the least error that was found with any "
        f"number of devices is {reached:.3g}."
    )
    return least, [loose] * (reached - least > _LOOSE * as_error(design.cost))


class _Method:
    """The search for the bound of one case, whose design has the ``error``.

    Attributes:
        bound: The greatest so far.
        reached: About the least error of an iterate, had it kept the limits.
    """

    def __init__(self, relaxation: Relaxation, error: float) -> None:
        self._problem, self._error, self._comm = relaxation, error, relaxation.limits.comm
        self.bound, self.reached = 0.0, error
        limits, rest = relaxation.limits, relaxation.rest
        self._multipliers = [np.zeros_like(e) for _, e in limits.excess(rest.observed)]
        self._prices = np.zeros(len(rest.observed))
        self._estimates = self._multipliers, self._prices
        self._stiffness, self._left = 10 * limits.cost_scale, 0
        self._rows = len(rest.observed) * max(rest.linearisation.states.size, 1)
        self._cap: tuple[Array, float] | None = None

    @property
    def _close(self) -> bool:
        allowed = _CLOSE * self.reached + _NEGLIGIBLE * self._error
        return self.reached - self.bound <= allowed or (
            not self.bound and self.reached <= _NOTHING * self._error
        )

    def run(self, effort: int) -> None:
        """Iterate until the bound is close, or so many values of the state were computed."""
        problem, limits = self._problem, self._problem.limits
        if not self._error > 1e-6 * as_error(problem.rest.cost):
            self.reached = 0.0
            return
        self._cap = problem.implied_cap(self._error)
        space, units = Space(self._comm, problem.lower.ravel()), problem.units()
        z = space.vector(np.clip(0, problem.lower, problem.upper).ravel() / units)
        box = [space.vector(side.ravel() / units) for side in (problem.lower, problem.upper)]
        updates = _UPDATES if limits.soft or limits.budget < np.inf else 1
        work, failures = self._rows + _OVERHEAD * len(self._prices), list[BaseException]()

        def evaluate(tao: Any, point: Vec, gradient: Vec) -> float:
            # An exception would reach the caller as PETSc's, with a printed traceback.
            try:
                if not (failures or self._close or self._left <= 0):
                    v = (point.array_r * units).reshape(problem.lower.shape)
                    value, slope = self._evaluate(v)
                    gradient.array[:] = slope.ravel() * units / limits.cost_scale
                    return value / limits.cost_scale
            except BaseException as error:
                failures.append(error)
            gradient.set(0)
            return 1e30

        def monitor(tao: Any) -> None:
            if failures or self._close or self._left <= 0:
                tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)

        for _ in range(updates):
            self._left = int(np.clip(effort // work, _LEAST, _MOST)) // updates
            tao = PETSc.TAO().create(z.comm)
            tao.setType("bqnls")
            tao.setObjectiveGradient(evaluate, z.duplicate())
            tao.setVariableBounds(*box)
            tao.setTolerances(0, 0, 0)
            tao.setMaximumIterations(_MOST)
            tao.setMonitor(monitor)
            tao.solve(z)
            tao.destroy()
            if failures:
                raise failures.pop()
            if self._close:
                break
            self._multipliers, self._prices = self._estimates
            self._stiffness *= 2
        self.bound = min(self.bound, self._error)

    def _evaluate(self, v: Array) -> tuple[float, Array]:
        """The augmented Lagrangian and its gradient. They also give a bound."""
        problem, limits, comm = self._problem, self._problem.limits, self._comm
        self._left -= 1
        cost, observed, derivative = problem.forward(v)
        stiffness, value, terms, multipliers = self._stiffness / self._rows, 0.0, np.zeros(2), []
        for (sign, excess), old in zip(limits.excess(observed), self._multipliers, strict=True):
            multipliers.append(new := np.maximum(old + 30 * stiffness * excess, 0))
            value += np.sum(new**2 - old**2) / (60 * stiffness)
            excess = np.where(new > 0, excess, 0)
            terms += np.sum(new * excess), np.sum(new * np.maximum(excess, 0))
            derivative += sign * new / limits.scales
        value, (weighted, debt) = cost + global_sum(comm, value), allreduce(comm, terms)
        gradient, prices, pull = problem.backward(derivative), self._prices, 0 * v
        if limits.budget < np.inf:
            over = allreduce(comm, np.sum(problem.signs * v, axis=1)) - problem.budget
            stiffness = self._stiffness / len(over) / (limits.budget or 1.0) ** 2
            prices = np.maximum(self._prices + stiffness * over, 0)
            value += np.sum(prices**2 - self._prices**2) / (2 * stiffness)
            debt, pull = debt + prices @ np.maximum(over, 0), prices[:, None] * problem.signs
        self._estimates = multipliers, prices
        if cost > 0:
            least = self._least(gradient) - global_sum(comm, gradient * v)
            self.bound = max(self.bound, (2 * cost + weighted + least) / as_error(cost))
        self.reached = max(min(self.reached, as_error(cost + 2 * debt)), self.bound)
        return value, gradient + pull

    def _least(self, gradient: Array) -> float:
        """A lower bound on gᵀv over the box, within the budget or the implied cap."""
        problem, comm, constant = self._problem, self._comm, 0.0
        if problem.limits.budget < np.inf:
            prices = problem.best_prices(gradient)
            gradient, constant = (
                gradient + prices[:, None] * problem.signs,
                -float(prices @ problem.budget),
            )
        elif self._cap:
            normal, cap = self._cap
            ratios = -gradient[problem.unbounded] / normal[problem.unbounded]
            price = (1 + 1e-12) * global_max(comm, ratios)
            gradient, constant = gradient + price * normal, -price * cap
        ends = np.where(gradient > 0, problem.lower, np.where(gradient < 0, problem.upper, 0))
        if global_any(comm, np.isinf(ends)):
            return -np.inf
        return constant + global_sum(comm, gradient * ends)
