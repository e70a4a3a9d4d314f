"""`tune_devices`: the strengths of devices that are already chosen."""

import warnings
from collections.abc import Callable, Sequence
from typing import Literal

from threadpoolctl import threadpool_limits

from sparsecontrol.linalg.collective import failing_together
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.pde.steady.problem import ControlProblem
from sparsecontrol.pde.transient.problem import TimeDependentProblem
from sparsecontrol.placement import arguments
from sparsecontrol.placement.devices import Case, Device
from sparsecontrol.placement.floor.bound import UNFINISHED, find_floor
from sparsecontrol.placement.interruption import Pause
from sparsecontrol.placement.model.job import prepare
from sparsecontrol.placement.outcome import Outcome
from sparsecontrol.placement.results import Tuning
from sparsecontrol.placement.strengths.tuning import TOLERANCE, tune, untuned
from sparsecontrol.solvers.callbacks import Hooks
from sparsecontrol.typing import PetscOptions


def tune_devices(
    problem: ControlProblem | TimeDependentProblem,
    devices: Sequence[Device],
    *,
    cases: Sequence[Case] = (),
    ignore: Literal["mean", "plane"] | None = None,
    floor: bool = False,
    stop: Callable[[], bool] | None = None,
    linear_solver: str = "auto",
    petsc_options: PetscOptions = None,
) -> Tuning:
    """Find the strengths with which the state tracks best, or rate those that are fixed.

    The devices take the place of the control, so the penalty and the control's own cost do not
    count. The problem's ``state_bounds`` and ``constraints`` hold in each case and at each step.
    The first case is left in the control and the state.

    Args:
        problem: A control problem with a quadratic cost, in which the control is a source.
        devices: The devices.
        cases: The load cases. With none, the problem is taken as it stands.
        ignore: Whether the best constant or plane is taken out of the error.
        floor: Whether to find the error that the devices could reach together with any control
            within the problem's bounds.
        stop: Asked on every rank between PDE solves. True ends the run.
        linear_solver: As for `solve`.
        petsc_options: As for `solve`. Only those that start with ``state_`` matter.

    Raises:
        SparseControlError: On every rank, for bad input or a failed solve.
    """
    arguments.check_problem(problem, ignore, floor=floor)
    devices, cases = arguments.read_devices(devices), arguments.read_cases(cases)
    comm, options = problem.variable.dofs.comm, LinearOptions.read(linear_solver, petsc_options)
    pause, solves = Pause(comm, Hooks(comm, None, stop)), problem.reduced_cost.pde_solves
    # One thread makes the small dense algebra quick, and the same to the last bit on every rank.
    with failing_together(comm), threadpool_limits(1):
        job = prepare(problem, devices, cases, ignore, options, pause, None, 0)
        design, lowest, notes = untuned(job, job.free), None, list[str]()
        message = "Stopped before the strengths were found."
        with pause.heeded():
            design, message = tune(job, job.free), ""
            if floor:
                notes = [UNFINISHED]
                lowest, notes = find_floor(job, design, None)
        outcome = Outcome(job, design)
        if not message:
            count = len(job.free)
            message = f"Tuned {count} device(s)." if count else f"Rated {len(devices)} device(s)."
            message += outcome.remarks(lowest)
            if design.residual > TOLERANCE:
                message += f" Not converged: the optimality residual is {design.residual:.1e}."
        result = Tuning(
            strengths=[outcome.plain(source) for source in job.given],
            converged=design.converged,
            message=message,
            warnings=outcome.warnings(False) + notes,
            floor=lowest,
            iterations=max(case.iterations for case in design.cases),
            pde_solves=problem.reduced_cost.pde_solves - solves,
            **outcome.figures(),
        )
    for text in result.warnings:
        warnings.warn(text, stacklevel=2)
    return result
