"""A design as users see it: in the problem's Functions, in figures and in words."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from sparsecontrol.composite.problem import as_error
from sparsecontrol.linalg.collective import global_sum
from sparsecontrol.linalg.space import Array
from sparsecontrol.pde.constraints.statement import Budget, as_constraints
from sparsecontrol.pde.transient.problem import TimeDependentProblem
from sparsecontrol.placement.devices import Device
from sparsecontrol.placement.model.job import Job
from sparsecontrol.placement.model.sources import Source
from sparsecontrol.placement.results import CaseResult
from sparsecontrol.placement.strengths.tuning import TOLERANCE, Design

# A device's size is far below that of the cells at this share of their diameter.
_UNRESOLVED = 0.05
_NAMED = 5  # pairs in one warning


class Outcome:
    """A job with its design. Methods that return Functions or words are collective.

    Attributes:
        strengths: Those of the given devices and then the placed ones, by case, step, component.
    """

    def __init__(self, job: Job, design: Design) -> None:
        self._job, self._design, self._problem = job, design, job.system.problem
        found = {source: design.strengths(k) for k, source in enumerate(design.sources)}
        order = [*job.given, *design.sources[len(job.free) :]]
        self.strengths = {source: (job.fixed | found)[source] for source in order}

    def axes(self, device: Device) -> list[bool]:
        """Whether a device's strength has an axis for the case, the step and the component."""
        vector = bool(self._problem.control.ufl_shape) and device.direction is None
        return [self._job.named, isinstance(self._problem, TimeDependentProblem), vector]

    def plain(self, source: Source) -> Array:
        """A device's strengths with only those axes."""
        index = tuple(slice(None) if kept else 0 for kept in self.axes(source.device))
        return np.array(self.strengths[source][index])

    def _controls(self, case: int) -> list[Array]:
        """The control's whole array at each step."""
        unknown, arrays = self._problem.variable, []
        for step in range(len(self._job.system.lengths)):
            values = np.zeros((len(self._job.sources.weights), unknown.dofs.block))
            for source, strengths in self.strengths.items():
                source.control.add_to(values, strengths[case, step] @ source.directions)
            unknown.write(values.ravel())
            arrays.append(unknown.function.x.array.copy())
        return arrays

    def show(self) -> None:
        """Leave the first case in the problem's Functions."""
        problem, controls = self._problem, self._controls(0)
        problem.state.x.array[:] = self._design.cases[0].trajectory.states[-1]
        if isinstance(problem, TimeDependentProblem):
            for function, values in zip(problem.controls, controls, strict=True):
                function.x.array[:] = values

    def _devices(self) -> list[Device]:
        taken, devices = {source.device.name for source in self._job.given}, []
        numbers = itertools.count(len(self._job.given) + 1)
        names = (name for k in numbers if (name := f"actuator {k}") not in taken)
        for source in self.strengths:
            strength = self.plain(source).tolist()
            if self._job.named:
                strength = {
                    c.name: s for c, s in zip(self._job.system.cases, strength, strict=True)
                }
            name = source.device.name if source in self._job.given else next(names)
            devices.append(replace(source.device, name=name, strength=strength))
        return devices

    def _cases(self) -> list[CaseResult]:
        state, control, results = self._problem.state, self._problem.control, []
        for k, (case, tuned) in enumerate(
            zip(self._job.system.cases, self._design.cases, strict=True)
        ):
            run = tuned.trajectory
            results.append(
                CaseResult(
                    name=case.name,
                    tracking_error=as_error(run.cost),
                    states=_functions(state, run.states),
                    controls=_functions(control, self._controls(k)),
                    ignored=None if run.ignored is None else _functions(state, run.ignored),
                )
            )
        return results

    def _multipliers(self) -> tuple[Array, Array, Array]:
        """Those of the constraints, of the state's two bounds, and of each device."""
        job, constraints = self._job, as_constraints(self._problem.constraints)
        functionals = [k for k, each in enumerate(constraints) if not isinstance(each, Budget)]
        tightest = job.limits[0].budget
        budget = [
            k for k, e in enumerate(constraints) if isinstance(e, Budget) and e.limit == tightest
        ]
        of_constraints, of_state = np.zeros(len(constraints)), np.zeros(2)
        of_devices, order = np.zeros((len(self.strengths), 2)), list(self.strengths)
        for weight, limits, case in zip(job.weights, job.limits, self._design.cases, strict=True):
            solution, done = case.solution, 0
            for (_, column, sign), value in zip(solution.keys, solution.multipliers, strict=True):
                if column < limits.first_functional:
                    of_state[int(sign > 0)] += weight * value
                else:
                    which = functionals[column - limits.first_functional]
                    of_constraints[which] += weight * sign * value
            of_constraints[budget[:1]] += weight * solution.budget.sum()
            for source, rows in case.loads:
                own = slice(done, done := done + rows.size)
                rates = np.sum(job.system.lengths @ solution.rates[own].reshape(rows.shape))
                of_devices[order.index(source)] += weight * np.array(
                    [case.at_limits[own].sum(), rates]
                )
        return of_constraints, of_state, of_devices

    def figures(self) -> dict[str, Any]:
        """What `Tuning` and `Placement` share. It ends by showing the design."""
        design, sources = self._design, self._job.sources
        used = np.zeros(len(sources.weights), bool)
        for source, strengths in self.strengths.items():
            used[source.control.nodes] |= strengths.any()
        adjoint = fem.Function(self._problem.state.function_space, name="adjoint")
        self._job.system.equation.dofs.write(design.cases[0].adjoint, adjoint)
        feasible = design.violation <= TOLERANCE
        constraints, state, devices = (feasible * each for each in self._multipliers())
        cases, gdim = self._cases(), adjoint.function_space.mesh.geometry.dim
        self.show()
        return {
            "tracking_error": as_error(design.cost),
            "objective": design.cost,
            "residual": design.residual,
            "violation": design.violation,
            "support_fraction": global_sum(sources.comm, sources.weights[used])
            / global_sum(sources.comm, sources.weights),
            "adjoint": adjoint,
            "devices": self._devices(),
            "centres": np.reshape([*map(sources.centre, self.strengths)], (-1, 3))[:, :gdim],
            "directions": [s.directions[0] if s.device.direction else None for s in self.strengths],
            "cases": cases,
            "multipliers": constraints,
            "state_multipliers": tuple(state.tolist()),
            "device_multipliers": [tuple(pair) for pair in devices.tolist()],
        }

    def remarks(self, floor: float | None) -> str:
        """Sentences on the limits that are reached, on those that cannot be met, and the floor."""
        free = [(s, self.strengths[s]) for s in self._design.sources]
        limited = sum(
            bool(np.any(((x <= s.lower) | (x >= s.upper)) & (s.lower < s.upper))) for s, x in free
        )
        text = f" At a limit: {limited}." if limited else ""
        if self._design.violation > TOLERANCE:
            text += f" These limits cannot be met: {'; '.join(self._broken())}."
            text += " The strengths come as near to them as they can." * bool(free)
        if floor is not None and not self._job.system.linear:
            text += " The floor is an estimate, from the equation as linearised at these devices."
        return text

    def _broken(self) -> list[str]:
        job, constraints = self._job, as_constraints(self._problem.constraints)
        numbers = [k + 1 for k, each in enumerate(constraints) if not isinstance(each, Budget)]
        found = []
        for k, (limits, case) in enumerate(zip(job.limits, self._design.cases, strict=True)):
            where = f" in the case {job.system.cases[k].name!r}" * job.named
            for column, sign, excess in limits.broken(case.trajectory.observed, TOLERANCE):
                name = "state_bounds" if column is None else f"constraint {numbers[column]}"
                side = "upper" if sign > 0 else "lower"
                found.append(f"the {side} limit of {name}{where}, by {excess:.3g}")
            if job.held[k] > TOLERANCE:
                found.append(f"state_bounds where a boundary condition holds the state{where}")
            total = max(np.max(sum(np.abs(x[k]).sum(axis=1) for x in self.strengths.values())), 0)
            if total > limits.budget * (1 + TOLERANCE):
                found.append(f"the budget{where}, by {total - limits.budget:.3g}")
        return found

    def warnings(self, may_overhang: bool) -> list[str]:
        """On shapes that the mesh does not resolve, that the edge cuts off, or that overlap."""
        sources, small, cut = self._job.sources, list[str](), []
        for source, device in zip(self.strengths, self._devices(), strict=True):
            if source.body is None or device.shape is None:
                continue
            size, cells = source.body.outer_radius, sources.pieces.size_at(source.centre)
            if size < _UNRESOLVED * cells:
                small.append(
                    f"The radius of a device, {size:.3g}, is far below the cells' size, "
                    f"{cells:.3g}. Check that it has the unit of the mesh."
                )
            excused = may_overhang and source not in self._job.given
            if not excused and sources.terrain.excludes(source.body, inside=True):
                cut.append(_label(device))
        overhang = (
            f"These devices overhang the edge of their region, and inject their whole strength in "
            f"what is left: {', '.join(cut)}. Move them, make them smaller, or widen the region."
        )
        return small[:1] + [overhang] * bool(cut) + self._overlaps()

    def _overlaps(self) -> list[str]:
        """Given devices stand where they were put, even if they cannot be built there."""
        sources, given = self._job.sources, self._job.given
        bodies = [(source.device, source.body) for source in given if source.body]
        pairs = [
            (one, other)
            for (one, first), (other, second) in itertools.combinations(bodies, 2)
            if (one.shape or other.shape) and sources.terrain.overlap(first, second)
        ]
        shapes = [(device, body) for device, body in bodies if device.shape]
        for source in given:
            if shapes and not source.body and (region := sources.obstacle(source.device)):
                met = (device for device, body in shapes if region.excludes(body, inside=False))
                pairs += [(source.device, device) for device in met]
        names = "; ".join(f"{_label(one)} and {_label(other)}" for one, other in pairs[:_NAMED])
        more = "; …" * (len(pairs) > _NAMED)
        return [f"These devices overlap: {names}{more}. Move them apart."] * bool(pairs)


def _label(device: Device) -> str:
    place = f"at {list(device.position)}" if device.position else "in a region"
    return device.name or f"the device {place}"


def _functions(like: fem.Function, arrays: list[Array]) -> list[fem.Function]:
    """Copies share their MPI communicators, of which new Functions would soon run out."""
    functions = [like.copy() for _ in arrays]
    for function, values in zip(functions, arrays, strict=True):
        function.x.array[:], function.name = values, like.name
    return functions
