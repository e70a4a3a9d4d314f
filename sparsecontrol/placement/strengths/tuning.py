"""The best strengths for given places, with their optimality measured on the true equation.

For a linear equation one program gives them, and a second wins back the digits that its normal
equations lose. A nonlinear equation is linearised again at each iterate, which is the method of
Gauss and Newton, with a line search on the cost plus a penalty on the violation.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparsecontrol.errors import SolveError
from sparsecontrol.linalg.space import Array, Vec
from sparsecontrol.placement.model.job import Job
from sparsecontrol.placement.model.limits import NO_KEYS, Limits
from sparsecontrol.placement.model.linearisation import Linearisation, Loads
from sparsecontrol.placement.model.sources import Source
from sparsecontrol.placement.model.system import Trajectory
from sparsecontrol.placement.strengths.program import Program, Strengths
from sparsecontrol.placement.strengths.responses import Knots, Responses

TOLERANCE = 1e-8
_MOST_ITERATIONS = {True: 3, False: 100}  # for a linear equation, and for another
_HALVINGS = 20


@dataclass(frozen=True, eq=False)
class Tuned:
    """One case with its best strengths.

    Attributes:
        loads: The free devices with their strengths.
        trajectory: The solution of the true equation with them.
        solution: That of the last program, for its multipliers.
        at_limits: The multiplier of each strength's own limits, by its size, unless they fix it.
        adjoint: The adjoint state at the first step.
        residual: The optimality residual, relative to the gradient with no device.
        violation: The greatest relative excess over a limit.
        iterations: How often the strengths changed.
    """

    loads: Loads
    trajectory: Trajectory
    solution: Strengths
    at_limits: Array
    adjoint: Vec
    residual: float
    violation: float
    iterations: int


@dataclass(frozen=True, eq=False)
class Design:
    """The free devices, given ones first, and each case with their best strengths."""

    sources: Sequence[Source]
    cases: list[Tuned]
    weights: Array

    @property
    def cost(self) -> float:
        return float(self.weights @ [case.trajectory.cost for case in self.cases])

    @property
    def residual(self) -> float:
        return max(case.residual for case in self.cases)

    @property
    def violation(self) -> float:
        return max(case.violation for case in self.cases)

    @property
    def converged(self) -> bool:
        return self.residual <= TOLERANCE and self.violation <= TOLERANCE

    def strengths(self, device: int) -> Array:
        """Those of one device, by case, step and component."""
        return np.array([case.loads[device][1] for case in self.cases])

    def bases(self) -> list[Trajectory]:
        """Each case with no free device, by the equation as linearised at this design."""
        return [case.trajectory.without(case.loads) for case in self.cases]

    def beats(self, other: "Design", margin: float = 1e-9) -> bool:
        """Whether it comes nearer to the limits, or else has a cost that is lower by this share."""
        mine, theirs = (max(each.violation, TOLERANCE) for each in (self, other))
        if abs(mine - theirs) > 1e-6 * theirs:
            return mine < theirs
        return self.cost < other.cost - margin * abs(other.cost)


def tune(job: Job, sources: Sequence[Source], start: Sequence[Array] | None = None) -> Design:
    """The design with these devices. A nonlinear equation begins at the strengths ``start``."""
    shared: dict[Linearisation, Responses] = {}
    cases = []
    for case in range(len(job.rest)):
        begin = None if start is None or job.system.linear else [each[case] for each in start]
        cases.append(_Tuner(job, case, sources, shared).run(begin))
    return Design(sources, cases, job.weights)


def untuned(job: Job, sources: Sequence[Source]) -> Design:
    """The design with these devices switched off, for a run that was stopped. It takes no solve."""
    steps, cases = len(job.system.lengths), []
    loads = [(source, np.zeros((steps, source.width))) for source in sources]
    zero, adjoint = np.zeros(sum(rows.size for _, rows in loads)), job.system.equation.dofs.vector()
    none = np.empty(0)
    for rest, limits in zip(job.rest, job.limits, strict=True):
        off = Strengths(zero, rest.cost, 0, rest.cost, NO_KEYS, none, none, none, zero, zero, 0)
        cases.append(Tuned(loads, rest, off, zero, adjoint, 1, limits.violation(rest.observed), 0))
    return Design(sources, cases, job.weights)


class _Tuner:
    def __init__(
        self, job: Job, case: int, sources: Sequence[Source], shared: dict[Linearisation, Responses]
    ) -> None:
        self._job, self._case, self._sources, self._shared = job, case, sources, shared
        self._limits: Limits = job.limits[case]
        self._knots, self._members = Knots(job.system.lengths), range(len(sources))

    def _loads(self, x: Array) -> Loads:
        steps = len(self._knots.steps)
        ends = steps * np.cumsum([source.width for source in self._sources])
        return [
            (source, x[end - steps * source.width : end].reshape(steps, -1))
            for source, end in zip(self._sources, ends, strict=True)
        ]

    def _responses(self, linear: Linearisation) -> Responses:
        if linear not in self._shared:
            if not self._job.system.linear:
                self._shared.clear()
            self._shared[linear] = Responses(linear, self._knots)
            for source in self._sources:
                self._shared[linear].add(source)
        return self._shared[linear]

    def _overspent(self, x: Array) -> float:
        """The relative excess over the budget, or zero."""
        limits = self._limits
        total = np.max(limits.spent + sum(np.abs(rows).sum(axis=1) for _, rows in self._loads(x)))
        return (total - limits.budget) / (limits.budget or total) if total > limits.budget else 0.0

    def run(self, start: list[Array] | None) -> Tuned:
        job, limits, linear = self._job, self._limits, self._job.system.linear
        x = np.zeros(len(self._knots.steps) * sum(source.width for source in self._sources))
        trajectory, keys, stalled = job.rest[self._case], NO_KEYS, False
        if start:
            x = np.concatenate([rows.ravel() for rows in start])
            trajectory = job.simulate(self._case, self._loads(x), trajectory)
        for iteration in range(_MOST_ITERATIONS[linear] + 1):
            responses = self._responses(trajectory.linearisation)
            slope = responses.slope(self._members, trajectory.gradient)
            program = Program(responses, self._members, trajectory, slope, limits, x)
            solution = program.solve_exactly(keys)
            gram, keys = responses.gram, solution.keys
            sizes = np.sqrt(np.abs(np.diagonal(gram)))
            step, size = (np.linalg.norm(sizes * each) for each in (solution.x - x, x))
            inside = np.all((program.lower <= x) & (x <= program.upper))
            if (
                (inside and step <= (1e-10 if linear else 1e-9) * size)
                or iteration == _MOST_ITERATIONS[linear]
                or stalled
            ):
                break
            searched = not linear and inside and self._overspent(x) <= TOLERANCE
            x, trajectory, stalled = self._advance(x, solution, trajectory, bool(searched))
        derivative = trajectory.gradient + limits.derivative(keys, solution.multipliers)
        adjoint = trajectory.linearisation.adjoint(derivative)
        through_state = [adjoint.by_strength(source).ravel() for source in self._sources]
        gradient = np.concatenate([np.empty(0), *through_state]) + solution.reaction
        blocked = np.where(gradient > 0, x <= program.lower, x >= program.upper)
        scale = max(np.linalg.norm(each) for each in (slope - gram @ x, gradient - slope, gram @ x))
        residual = max(
            float(np.linalg.norm(gradient * ~blocked) / (scale or 1.0)),
            solution.idle / (limits.cost_scale + abs(solution.merit)),
        )
        violation = max(
            limits.violation(trajectory.observed), float(self._overspent(x)), job.held[self._case]
        )
        first, at_limits = (
            adjoint.states[0],
            np.abs(gradient) * blocked * (program.lower < program.upper),
        )
        return Tuned(
            self._loads(x), trajectory, solution, at_limits, first, residual, violation, iteration
        )

    def _advance(
        self, x: Array, solution: Strengths, trajectory: Trajectory, searched: bool
    ) -> tuple[Array, Trajectory, bool]:
        """Go toward the solution, and tell whether no step was found.

        Unless it is ``searched``, the longest step is taken for which the equation can be solved.
        """
        limits = self._limits
        penalty = 2 * solution.multipliers @ limits.scales_of(solution.keys[:, 1])
        before = trajectory.cost + penalty * limits.violation(trajectory.observed)
        promised = before - solution.cost - penalty * solution.eased
        rounding = 1e-13 * (limits.cost_scale + penalty)
        for share in 0.5 ** np.arange(_HALVINGS):
            trial = solution.x if share == 1 else x + share * (solution.x - x)
            try:
                new = self._job.simulate(self._case, self._loads(trial), trajectory)
            except SolveError:
                if self._job.system.linear:
                    raise
                continue
            after = new.cost + penalty * limits.violation(new.observed)
            if not searched or after <= before - 0.1 * share * promised + rounding:
                return trial, new, False
        return x, trajectory, True
