"""`place_actuators`: from a problem to the devices for each count."""

import warnings
from collections.abc import Callable, Sequence
from typing import Literal

from threadpoolctl import threadpool_limits

from sparsecontrol.checks import non_negative
from sparsecontrol.linalg.collective import failing_together
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.pde.steady.problem import ControlProblem
from sparsecontrol.pde.transient.problem import TimeDependentProblem
from sparsecontrol.placement import arguments
from sparsecontrol.placement.counts import Counts
from sparsecontrol.placement.devices import Case, Device, Direction, Limits
from sparsecontrol.placement.floor.bound import UNFINISHED, find_floor
from sparsecontrol.placement.interruption import Pause
from sparsecontrol.placement.model.candidates import find_candidates
from sparsecontrol.placement.model.job import prepare
from sparsecontrol.placement.results import Layout, Placement
from sparsecontrol.placement.shapes import Shape
from sparsecontrol.solvers.callbacks import Hooks
from sparsecontrol.typing import PetscOptions


def place_actuators(
    problem: ControlProblem | TimeDependentProblem,
    count: int,
    *,
    radius: float | None = None,
    shape: Shape | None = None,
    direction: Direction = None,
    limits: Limits = None,
    max_rate: float | None = None,
    spacing: float | None = None,
    clearance: float = 0.0,
    overhang: bool = False,
    devices: Sequence[Device] = (),
    cases: Sequence[Case] = (),
    ignore: Literal["mean", "plane"] | None = None,
    floor: bool = False,
    start: Sequence[Layout] = (),
    callback: Callable[[Layout], bool | None] | None = None,
    stop: Callable[[], bool] | None = None,
    linear_solver: str = "auto",
    petsc_options: PetscOptions = None,
) -> Placement:
    """Place at most ``count`` devices in the control's region so that the state tracks best.

    What `tune_devices` says of the problem holds here too. The result is the best that a local
    search with restarts finds.

    Args:
        problem: A control problem with a quadratic cost, in which the control is a source.
        count: The most devices to add.
        radius: Short for ``shape=Disk(radius)``.
        shape: That of each device. With None it is a Dirac load at a vertex of the mesh.
        direction: As for a `Device`.
        limits: As for a `Device`. For a Dirac load the measure is that of the region.
        max_rate: As for a `Device`.
        spacing: The least distance between two centres.
        clearance: The least distance from a device to the edge of the region.
        overhang: Whether the region's edge may cut a device off.
        devices: Those that are already chosen. Their free strengths are found too.
        cases: The load cases, which share the layout.
        ignore: Whether the best constant or plane is taken out of the error.
        floor: Whether to find an error that no number of such devices can get below.
        start: The ``layouts`` of an earlier run with the same arguments, to go on from.
        callback: Called on every rank with each new `Layout`, while the control and the state
            hold it. Returning True on any rank ends the run.
        stop: Asked on every rank between PDE solves. True ends the run at the last `Layout`.
        linear_solver: As for `solve`.
        petsc_options: As for `solve`. Only those that start with ``state_`` matter.

    Raises:
        SparseControlError: On every rank, for bad input or a failed solve.
    """
    arguments.check_problem(problem, ignore, floor=floor, overhang=overhang)
    arguments.check_count(count, start)
    shape = arguments.read_shape(shape, radius, clearance, overhang)
    like = Device(position=[0], shape=shape, direction=direction, limits=limits, max_rate=max_rate)
    spacing = 0.0 if spacing is None else non_negative(spacing, "spacing")
    devices, cases = arguments.read_devices(devices), arguments.read_cases(cases)
    comm, options = problem.variable.dofs.comm, LinearOptions.read(linear_solver, petsc_options)
    hooks = Hooks(comm, callback, stop)
    pause, solves = Pause(comm, hooks), problem.reduced_cost.pde_solves
    # One thread makes the small dense algebra quick, and the same to the last bit on every rank.
    with failing_together(comm), threadpool_limits(1):
        job = prepare(problem, devices, cases, ignore, options, pause, like, count)
        candidates = find_candidates(job, like, spacing, clearance, overhang)
        counts = Counts(job, candidates, list(start[:count]), solves)
        lowest, notes = None, list[str]()
        counts.resume()
        with pause.heeded():
            if counts.advance(count, hooks) and floor:
                notes = [UNFINISHED]
                lowest, notes = find_floor(job, counts.design, candidates)
        if rules := ", ".join(candidates.dropped):
            notes = [f"No place was found that keeps all rules. Dropped: {rules}.", *notes]
        result = counts.result(count, overhang, lowest, notes)
    for text in result.warnings:
        warnings.warn(text, stacklevel=2)
    return result
