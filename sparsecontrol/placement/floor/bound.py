"""The least error of the convex problem, between a value that is reached and a dual bound.

The sites begin as one group. The dense program gives the best strengths v of the groups, and those
whose sites would rather differ are split, until the bound is close. The floor is the bound, so it
is true for these sites however early the method ends.

With J = ½‖r‖² and g the gradient of the Lagrangian at v, every feasible v′ has
‖r‖ ‖r′‖ ≥ ⟨r, r′⟩ ≥ 2J + gᵀ(v′ − v), and the sites' limits give the least of the right side.
"""

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from sparsecontrol.composite.problem import as_error
from sparsecontrol.linalg.collective import allreduce, global_max, global_sum
from sparsecontrol.linalg.space import Array
from sparsecontrol.placement.floor.groups import Groups
from sparsecontrol.placement.floor.sites import Cover, Relaxation, at_nodes
from sparsecontrol.placement.model.candidates import Candidates
from sparsecontrol.placement.model.job import Job
from sparsecontrol.placement.model.linearisation import Adjoint
from sparsecontrol.placement.model.system import Trajectory
from sparsecontrol.placement.search.pool import Fit
from sparsecontrol.placement.strengths.tuning import TOLERANCE, Design

# The bound is close enough within these shares of the least error and of the design's.
_CLOSE, _NEGLIGIBLE = 0.005, 0.0005
# Shares of the design's error: a floor that is as good as zero, and a gap that is worth a warning.
_NOTHING, _LOOSE = 0.01, 0.1
# The most values of the state that are computed, with what a solve takes beside its own.
_WORK, _OVERHEAD = 60_000_000, 2000
_MOST_VARIABLES, _MOST_GROUPS, _LEAST_GROUPS = 1500, 400, 8
# How often sites are added around those that carry most, and around how many.
_REFINEMENTS, _AROUND = 3, 16
# The shares of the price that leaves no site a gain, at which the bound is tried.
_PRICES = (1 + 1e-9, 0.8, 0.6, 0.4, 0.2, 0.1, 0.0)

UNFINISHED = "Stopped before the floor was found."


def find_floor(
    job: Job, design: Design, candidates: Candidates | None
) -> tuple[float | None, list[str]]:
    """The floor and warnings. A design beyond its limits has none."""
    if design.violation > TOLERANCE:
        return None, []
    error, bases = as_error(design.cost), job.rest
    if not job.system.linear:
        bases = design.bases()
    if error <= 1e-6 * as_error(float(job.weights @ [base.cost for base in bases])):
        return 0.0, []
    cover = None
    if candidates and candidates.slides:
        cover = Cover(candidates, design.sources[len(job.free) :], job.system.pause)
        if not cover.sources:
            return error, []
    sites = cover.relaxation() if cover else at_nodes(job, candidates)
    # The control that shows a point source is not known at other nodes than the control's.
    steps = [step for base in bases for step in base.linearisation.steps]
    if not sites.shown and any(u.norm() for step in steps for _, u in step.functionals):
        job = replace(job, limits=[limits.on_state_alone() for limits in job.limits])
    method = _Method(job, bases, sites, error)
    method.run()
    for _ in range(_REFINEMENTS):
        before = method.reached
        if not (cover and method.bound and method.affordable):
            break
        cover.refine(method.busiest())
        method.groups.extend(cover.relaxation())
        method.run()
        if method.reached > before - method.tolerance:
            break
    loose = (
        f"The floor {method.bound:.3g} is safe, but may be low: the least error that was found "
        f"with any number of devices is {method.reached:.3g}. Limits on the strengths or on "
        "their total, a coarser mesh or fewer steps bring the two closer."
    )
    return method.bound, [loose] * (method.reached - method.bound > _LOOSE * error)


class _Method:
    """The search for the bound of a job whose design has the ``error``.

    Attributes:
        bound: The greatest for the present sites.
        reached: The least error within the limits.
    """

    def __init__(
        self, job: Job, bases: Sequence[Trajectory], sites: Relaxation, error: float
    ) -> None:
        self._job, self._error, self._comm = job, error, sites.comm
        equation = job.system.equation
        self._last_solve = equation.solves + _WORK // (equation.dofs.size + _OVERHEAD)
        each = len(job.system.lengths) * sites.lower.shape[1]
        self._most = int(np.clip(_MOST_VARIABLES // each, _LEAST_GROUPS, _MOST_GROUPS))
        self.groups, self.bound, self.reached = Groups(job, bases, sites), 0.0, error
        self._totals = np.zeros(len(sites.points))
        self._cap = None if job.limits[0].budget < np.inf else self._implied_cap(bases)

    @property
    def affordable(self) -> bool:
        """Whether there may be more groups."""
        return len(self.groups) < self._most and self._job.system.equation.solves < self._last_solve

    @property
    def tolerance(self) -> float:
        """The gap that does not matter."""
        if self.reached <= _NOTHING * self._error:
            return self.reached
        return _CLOSE * self.reached + _NEGLIGIBLE * self._error

    def busiest(self) -> list[int]:
        """The sites that carry most."""
        order = np.argsort(-np.round(self._totals / (self._totals.max() or 1), 6), kind="stable")
        return [site for site in order[:_AROUND].tolist() if self._totals[site]]

    def run(self) -> None:
        """Split groups until the bound is close, or the work is spent."""
        groups, weights, self.bound = self.groups, self._job.weights, 0.0
        while fit := groups.solve():
            error = as_error(float(weights @ [case.cost for case in fit.cases]))
            self.reached = min(self.reached, error if fit.feasible else np.inf)
            gap, descents = self._examine(fit)
            self.bound = min(max(self.bound, error - gap / (error or 1)), self.reached)
            if self.reached - self.bound <= self.tolerance or not self.affordable:
                return
            if not groups.split(descents, min(2 + len(groups) // 3, self._most - len(groups))):
                self.bound = self.reached if fit.feasible else self.bound
                return

    def _examine(self, fit: Fit) -> tuple[float, Array]:
        """The most that gᵀ(v − v′) can be, and the steepest descent at each site."""
        groups, sites = self.groups, self.groups.sites
        v, weights = groups.strengths(fit), self._job.weights
        self._totals = np.abs(v).sum(axis=(1, 2, 3))
        gradient = sites.derivatives(groups.pool.adjoints(fit)) + groups.reactions(fit)
        price = (weights[:, None] * [case.budget for case in fit.cases])[..., None]
        pulls = np.array([-gradient - price, gradient - price])
        rooms = np.array([sites.upper, -sites.lower])[:, :, None, None]
        gap = global_sum(self._comm, gradient * v + price * np.abs(v)) + self._gain(pulls, rooms)
        pulls = np.where(np.array([v < 0, v > 0]), -pulls[::-1], pulls)
        rates = np.maximum(pulls, 0) * (np.array([v, -v]) < (1 - 1e-9) * rooms)
        return gap, rates[0] - rates[1]

    def _gain(self, pulls: Array, rooms: Array) -> float:
        """The most that strengths of both signs win, if a unit of each wins its ``pulls``.

        A further price on the budget, or on the implied cap, keeps that small.
        """
        comm, sites, pulls = self._comm, self.groups.sites, np.where(rooms > 0, pulls, 0)
        if self._cap:
            normal = sites.derivatives(self._cap[0])
            costs = np.array([normal, -normal])
            ratios = np.divide(pulls, costs, out=np.zeros_like(pulls), where=costs > 0)
            prices = global_max(comm, ratios) * np.array(_PRICES)
            cap = self._cap[1]
            gains = [p * cap + self._unpriced(pulls - p * costs, rooms).sum() for p in prices]
            return float(min(gains))
        if (budget := self._job.limits[0].budget) == np.inf:
            return float(self._unpriced(pulls, rooms).sum())
        left = np.maximum([budget - limits.spent for limits in self._job.limits], 0)
        top = allreduce(comm, pulls.max(axis=(0, 1, 4), initial=0), MPI.MAX)
        prices = np.multiply.outer(_PRICES, top)
        gains = [self._unpriced(pulls - price[..., None], rooms) for price in prices]
        return float(np.min(gains + prices * left, axis=0).sum())

    def _unpriced(self, pulls: Array, rooms: Array) -> Array:
        """What the best site of each cell wins at its limit, by case and step."""
        gains, cells = (np.where(pulls > 0, rooms, 0) * pulls).max(axis=0), self.groups.sites.cells
        if cells is not None:
            best = np.zeros((cells.max() + 1, *gains.shape[1:]))
            np.maximum.at(best, cells, gains)
            gains = best
        return allreduce(self._comm, gains.sum(axis=(0, 3)))

    def _implied_cap(self, bases: Sequence[Trajectory]) -> tuple[list[Adjoint], float] | None:
        """A rule hᵀv ≤ cap that any v with a smaller error than the design keeps.

        It is ⟨e, r⟩ ≤ ‖e‖ error, for the response e to all sites at once, if they have one sign.
        """
        job, everywhere = self._job, self.groups.pool.sources[-1]
        signs = np.sign(everywhere.upper) + np.sign(everywhere.lower)
        if not signs.any():
            return None
        loads = [(everywhere, np.tile(signs, (len(job.system.lengths), 1)))]
        adjoints, square, cap = [], 0.0, 0.0
        for weight, base in zip(job.weights, bases, strict=True):
            linear = base.linearisation
            change = linear.response(loads)
            adjoints.append(linear.adjoint(image := weight * linear.weigh(change)))
            square += global_sum(linear.comm, change * image)
            cap -= weight * global_sum(linear.comm, change * base.gradient)
            for source in job.free:
                normal = adjoints[-1].by_strength(source)
                ends = np.select([normal > 0, normal < 0], [source.lower, source.upper])
                cap -= np.sum(normal * ends)
        return (adjoints, cap + np.sqrt(square) * self._error) if cap < np.inf else None
