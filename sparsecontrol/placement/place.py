"""`place_actuators`: from a problem to the devices for each count."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from petsc4py import PETSc

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from sparsecontrol.checks import non_negative
from sparsecontrol.composite.problem import as_error
from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_sum
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.space import Array
from sparsecontrol.pde.steady.problem import ControlProblem
from sparsecontrol.placement import arguments
from sparsecontrol.placement.box_qp import minimise
from sparsecontrol.placement.devices import Devices, Patches, PointSources
from sparsecontrol.placement.reduced_cost import ReducedQuadratic
from sparsecontrol.placement.results import Layout, Placement
from sparsecontrol.placement.search import Search
from sparsecontrol.placement.sites import Site
from sparsecontrol.placement.working_set import Fit, WorkingSet
from sparsecontrol.solvers.callbacks import Hooks
from sparsecontrol.typing import PetscOptions

_RTOL = 1e-8


def place_actuators(
    problem: ControlProblem,
    count: int,
    *,
    radius: float | None = None,
    limits: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    spacing: float | None = None,
    start: Sequence[Layout] = (),
    callback: Callable[[Layout], bool | None] | None = None,
    stop: Callable[[], bool] | None = None,
    linear_solver: str = "auto",
    petsc_options: PetscOptions = None,
) -> Placement:
    """Place at most ``count`` devices in the control's region so that the state tracks best.

    The devices take the place of the control, so the penalty and the control's own cost do not
    count. They are left in the control, and their effect in the state. The result is the best
    that a local search with restarts finds, and is the same on any number of ranks.

    Args:
        problem: A control problem with a linear equation and a quadratic cost.
        count: The most devices to use.
        radius: A device acts evenly on the part of the region within this distance of its
            centre. With None it is a Dirac load at a vertex of the mesh.
        limits: The pair (lower, upper) for a strength, which is the total that a device injects.
            Each is a number, one for each component, or None. None stands for the control's
            bound, a density, times the area of the device, or of the region for a Dirac load.
        spacing: The least distance between two centres.
        start: The ``layouts`` of an earlier run with the same arguments, to go on from.
        callback: Called on every rank with each new `Layout`, while the control and the state
            hold it. Returning True on any rank ends the run.
        stop: Asked on every rank between PDE solves. True ends the run at the last `Layout`.
        linear_solver: As for `solve`.
        petsc_options: As for `solve`. Only those that start with ``state_`` matter.

    Raises:
        SparseControlError: On every rank, for bad input or a failed linear solve.
    """
    arguments.check_problem(problem)
    arguments.check_count(count, start)
    radius = 0.0 if radius is None else non_negative(radius, "radius")
    spacing = 0.0 if spacing is None else non_negative(spacing, "spacing")
    control, cost = problem.variable, problem.reduced_cost
    components = control.function.function_space.dofmap.index_map_bs
    sides = arguments.read_limits(limits, components)
    hooks = Hooks(control.dofs.comm, callback, stop)
    discrete = problem.discretize(LinearOptions.read(linear_solver, petsc_options))
    bounds = [side.reshape(-1, control.dofs.block) for side in (discrete.lower, discrete.upper)]
    devices: Devices = (
        Patches(cost, control, bounds, sides, radius)
        if radius
        else PointSources(cost, control, bounds, sides)
    )
    # One thread makes the small dense algebra quick, and the same to the last bit on every rank.
    with threadpool_limits(1):
        run = _Run(problem, devices, hooks, list(start[:count]))
        with suppress(_Stopped):
            run.advance(count, spacing)
        return run.result(count)


class _Stopped(Exception):
    """The caller has asked to stop. It is raised on every rank."""


class _Run:
    """The layouts so far, and the devices of the last one."""

    def __init__(
        self, problem: ControlProblem, devices: Devices, hooks: Hooks, layouts: list[Layout]
    ) -> None:
        self._problem, self._hooks, self._layouts = problem, hooks, layouts
        self._comm, self._gdim = devices.sites.comm, problem.variable.region.mesh.geometry.dim
        self._scans = layouts[-1].iterations if layouts else 0
        self._uncounted = problem.reduced_cost.pde_solves - (
            layouts[-1].pde_solves if layouts else 0
        )
        self._reduced = ReducedQuadratic(problem, devices, self._pause)
        self._sites = [self._locate(point) for point in layouts[-1].positions] if layouts else []
        strengths = layouts[-1].strengths if layouts else []
        self._strengths: Array = np.reshape(strengths, (len(self._sites), devices.components))

    def _pause(self) -> None:
        PETSc.garbage_cleanup(self._comm)
        if self._hooks.stopped():
            raise _Stopped

    def _locate(self, position: list[float]) -> Site:
        point = np.pad(position, (0, 3 - len(position)))
        site = self._reduced.devices.sites.nearest(point)
        if (
            site is None
            or np.linalg.norm(site.point - point) > 1e-9 * np.linalg.norm(point) + 1e-14
        ):
            raise SparseControlError(
                f"start has a device at {position}, where none can stand. It must come from a run "
                "with the same mesh, region and radius."
            )
        return site

    def advance(self, most: int, spacing: float) -> None:
        """Find the layouts that are missing, up to ``most`` devices."""
        if len(self._layouts) == most:
            return
        search, earlier_scans = Search(self._reduced, spacing), self._scans
        for count in range(0 if self._exhausted() else len(self._layouts)):
            search.prepare(count + 1)
        for count in range(len(self._layouts) + 1, most + 1):
            if self._exhausted():
                layout = replace(self._layouts[-1], count=count)
            else:
                search.prepare(count)
                fit, settled = search.improve(search.refit(self._sites), count)
                self._scans = earlier_scans + search.screening.scans
                layout = self._record(search.working, fit, count, settled)
            self._layouts.append(layout)
            if self._hooks.report(layout):
                return

    def _exhausted(self) -> bool:
        """Whether the last two counts have found no use for another device."""
        return len(self._sites) <= len(self._layouts) - 2

    def _record(self, working: WorkingSet, fit: Fit, count: int, settled: bool) -> Layout:
        # Normal equations lose digits. A step on the measured gradient wins them back.
        size = np.abs(working.points).max(initial=0) or 1.0
        keys = np.round(working.points[list(fit.members)] * (1e9 / np.pi / size))
        order = np.lexsort(keys.T[::-1])
        members = [fit.members[k] for k in order]
        sites, x = [working.sites[member] for member in members], fit.strengths[order].ravel()
        chosen = working.variables(members)
        gram = working.gram[chosen[:, None], chosen]
        gradient = self._reduced.show(sites, fit.strengths[order])[1].ravel()
        x = minimise(gram, gradient - gram @ x, working.lower[chosen], working.upper[chosen], x)
        self._sites, self._strengths = sites, x.reshape(fit.strengths.shape)
        objective, residual = self._measure()
        positions, strengths = self._arrays()
        return Layout(
            count=count,
            positions=positions.tolist(),
            strengths=strengths.tolist(),
            tracking_error=as_error(objective),
            converged=settled and residual <= _RTOL,
            iterations=self._scans,
            pde_solves=self._problem.reduced_cost.pde_solves - self._uncounted,
        )

    def _arrays(self) -> tuple[Array, Array]:
        points = np.reshape([site.point for site in self._sites], (-1, 3))[:, : self._gdim]
        return points, self._strengths.reshape(-1, *self._problem.control.ufl_shape)

    def _limits(self) -> tuple[Array, Array]:
        shape = self._strengths.shape
        lower = np.reshape([site.lower for site in self._sites], shape)
        return lower, np.reshape([site.upper for site in self._sites], shape)

    def _measure(self) -> tuple[float, float]:
        """Show the devices, and return the cost and the optimality residual of their strengths."""
        objective, gradient = self._reduced.show(self._sites, self._strengths)
        lower, upper = self._limits()
        blocked = np.where(gradient > 0, self._strengths <= lower, self._strengths >= upper)
        scale = np.linalg.norm(self._reduced.devices.gather(self._sites, self._reduced.slope))
        return objective, float(np.linalg.norm(gradient * ~blocked) / (scale or 1.0))

    def result(self, count: int) -> Placement:
        """Show the last layout, and describe it."""
        objective, residual = self._measure()
        positions, strengths = self._arrays()
        control = self._problem.variable
        used = global_sum(self._comm, control.space.weights[control.read().array_r != 0])
        return Placement(
            positions=positions,
            strengths=strengths,
            tracking_error=as_error(objective),
            objective=objective,
            residual=residual,
            converged=len(self._layouts) == count and all(e.converged for e in self._layouts),
            message=self._message(count),
            iterations=self._scans,
            pde_solves=self._problem.reduced_cost.pde_solves - self._uncounted,
            support_fraction=used / global_sum(self._comm, control.space.weights),
            layouts=self._layouts,
            adjoint=self._reduced.adjoint(),
        )

    def _message(self, count: int) -> str:
        if len(self._layouts) < count:
            return (
                f"Stopped after {len(self._layouts)} of {count} counts. Pass the layouts as start "
                "to go on."
            )
        message = f"Placed {len(self._sites)} of at most {count} devices."
        if len(self._sites) < count:
            message += " No further one was found to lower the error."
        lower, upper = self._limits()
        if limited := ((self._strengths <= lower) | (self._strengths >= upper)).any(axis=1).sum():
            message += f" At a limit: {limited}."
        if unsettled := [layout.count for layout in self._layouts if not layout.converged]:
            message += (
                f" Not converged for the counts {unsettled}: the effects of some devices may be "
                "too alike. Set a spacing or limits."
            )
        return message
