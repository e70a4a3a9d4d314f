"""A problem with its cases, its limits and the devices that are given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sparsecontrol.checks import MAX_STRENGTHS
from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.space import Array
from sparsecontrol.pde.constraints.statement import Budget, Constraint, as_constraints
from sparsecontrol.pde.transient.problem import TimeDependentProblem
from sparsecontrol.placement.devices import Case, Device
from sparsecontrol.placement.model.cases import entered
from sparsecontrol.placement.model.channels import Channels, Controlled
from sparsecontrol.placement.model.limits import Limits
from sparsecontrol.placement.model.linearisation import Loads
from sparsecontrol.placement.model.ranges import fixed_strengths
from sparsecontrol.placement.model.sources import Source, Sources, title
from sparsecontrol.placement.model.system import System, Trajectory


@dataclass(frozen=True, eq=False)
class Job:
    """All that tuning and placing start from.

    Attributes:
        system: The equation and the cost.
        sources: What makes devices.
        named: Whether the user gave cases.
        given: The given devices.
        fixed: The strengths of those that are fixed, by case, step and component.
        rest: Each case with the fixed devices alone. Equal linearisations are one object.
        limits: Those of each case.
        held: In each, the violation of the state's bounds by its Dirichlet values.
    """

    system: System
    sources: Sources
    named: bool
    given: list[Source]
    fixed: dict[Source, Array]
    rest: list[Trajectory]
    limits: list[Limits]
    held: list[float]

    @property
    def free(self) -> list[Source]:
        """The given devices whose strengths are to be found."""
        return [source for source in self.given if source not in self.fixed]

    @property
    def weights(self) -> Array:
        """Those of the cases."""
        return np.array([case.weight for case in self.system.cases], float)

    def simulate(self, case: int, devices: Loads, near: Trajectory) -> Trajectory:
        """A case with these devices beside the fixed ones."""
        fixed = [(source, strengths[case]) for source, strengths in self.fixed.items()]
        return self.system.simulate(case, fixed + devices, near)


def prepare(
    problem: Controlled,
    devices: Sequence[Device],
    cases: Sequence[Case],
    ignore: str | None,
    options: LinearOptions,
    pause: Callable[[], None],
    further: Device | None,
    count: int,
) -> Job:
    """Solve each case with no free device. Up to ``count`` like ``further`` may be added."""
    named, cases = bool(cases), cases or [Case("")]
    constraints = as_constraints(problem.constraints)
    functionals = [each for each in constraints if isinstance(each, Constraint)]
    bounds, on_state, held = [], [], []
    for case in cases:
        with entered(case, problem.variable.dofs.comm):
            if case is cases[0]:
                with problem.unconstrained():
                    problem.discretize(options)
            bounds.append(_tightest_bounds(problem))
            on_state.append(problem.state_limits())
            held.append(problem.held_violation())
    channels = Channels(problem)
    lower, upper = np.reshape(bounds, (len(cases), 2, -1, channels.components)).swapaxes(0, 1)
    sources = Sources(channels, (lower.max(axis=0), upper.min(axis=0)))
    given = [sources.given(device) for device in devices]
    used = [source.channel for source in given]
    used.append(channels.vertices if further and not further.shape else channels.field)
    system = System(problem, channels, [*dict.fromkeys(used)], cases, ignore, functionals, pause)
    steps = len(system.lengths)
    names = [case.name for case in cases]
    fixed = {
        source: fixed_strengths(source.device, names, steps, source.width)
        for source in given
        if source.device.strength is not None
    }
    free = [source for source in given if source not in fixed]
    _check(problem, free, further, count * (1 if further and further.direction else lower.shape[2]))
    budget = min((each.limit for each in constraints if isinstance(each, Budget)), default=np.inf)
    rest, limits = list[Trajectory](), []
    for k in range(len(cases)):
        loads = [(source, strengths[k]) for source, strengths in fixed.items()]
        rest.append(system.simulate(k, loads).sharing(rest))
        spent = sum((np.abs(strengths).sum(axis=1) for _, strengths in loads), np.zeros(steps))
        limits.append(Limits(rest[k], on_state[k], [f.sides for f in functionals], budget, spent))
    return Job(system, sources, named, given, fixed, rest, limits, held)


def _tightest_bounds(problem: Controlled) -> tuple[Array, Array]:
    """The control's bounds that hold at every step."""
    lower, upper = np.array(-np.inf), np.array(np.inf)
    for _ in problem.each_step():
        low, high = problem.variable.bounds(problem.bounds)
        lower, upper = np.maximum(lower, low), np.minimum(upper, high)
    return lower, upper


def _check(problem: Controlled, free: list[Source], further: Device | None, more: int) -> None:
    in_time = isinstance(problem, TimeDependentProblem)
    devices = [source.device for source in free] + ([further] if further else [])
    if not in_time and any(device.max_rate for device in devices):
        raise SparseControlError("max_rate limits a schedule, so it needs a problem in time.")
    for source in free:
        if np.any(source.lower > source.upper):
            raise SparseControlError(
                f"The limits of {title(source.device)} cross what the control's bounds allow. "
                "Give both sides of limits."
            )
    steps = len(problem.times) - 1 if isinstance(problem, TimeDependentProblem) else 1
    if (size := steps * (more + sum(source.width for source in free))) > MAX_STRENGTHS:
        raise SparseControlError(
            f"A case would have {size} strengths to find (devices × steps × components), and at "
            f"most {MAX_STRENGTHS} are allowed. Take fewer devices or longer steps."
        )
