"""A study on its mesh, as a problem for the solvers."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from sparsecontrol.composite.result import Result
from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_any, global_min
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.mesh.domain import Domain
from sparsecontrol.pde.constraints.statement import Budget
from sparsecontrol.pde.energy import EnergyProblem
from sparsecontrol.pde.steady.problem import ControlProblem
from sparsecontrol.pde.transient.problem import TimeDependentProblem
from sparsecontrol.placement import Case
from sparsecontrol.study.discretisation import Discretisation
from sparsecontrol.study.study import Study
from sparsecontrol.study.tables.controls import Control
from sparsecontrol.study.tables.targets import Target
from sparsecontrol.study.weak_form import energy


class Model(Discretisation):
    """A discretisation with what is optimised on it. Building it checks all tables.

    Attributes:
        problem: What the solvers take.
        devices: Those of the ``[[device]]`` tables.
    """

    def __init__(
        self, study: Study, comm: MPI.Comm, domain: Domain | None = None, degree: int | None = None
    ) -> None:
        super().__init__(study, domain or study.mesh.domain(comm), degree or study.equation.degree)
        self._start = self.state.x.array.copy()
        self.devices = [table.device(self.context) for table in study.devices]
        penalty = [table.penalty for table in study.penalties]
        self.problem: Any
        if study.control and study.target:
            self.problem = self._control_problem(study.control, study.target, penalty)
        else:
            form, bcs = energy(study, self.context, self.state)
            self.problem = EnergyProblem(energy=form, unknown=self.state, bcs=bcs, penalty=penalty)

    def _control_problem(self, control: Control, target: Target, penalty: list[Any]) -> Any:
        context, weak = self.context, self.weak_form
        assert weak and self.tracking
        self._check_reach(control, weak.free)

        def form(*terms: Any) -> Any:
            given = [term for term in terms if term is not None]
            return context.with_quadrature(sum(given[1:], given[0])) if given else None

        running, final = (None, self.tracking.cost) if target.at_end else (self.tracking.cost, None)
        common = {
            "residual": weak.residual,
            "bcs": weak.bcs,
            "penalty": penalty,
            "cost": form(running, *control.costs(context, self.unknown)),
            "state": self.state,
            "control": self.unknown,
            "bounds": control.bounds,
            "region": control.region.measure(context),
        }
        limits = self.study.constraints
        if limits.levels:
            common["state_bounds"] = limits.state_bounds(context, self.state.function_space)
        if limits.max_total is not None:
            common["constraints"] = [Budget(limits.max_total)]
        if held := control.bcs(context, self.unknown):
            common["control_bcs"] = held
        if not len(context.times):
            return ControlProblem(misfit=self.tracking.misfit, **common)
        return TimeDependentProblem(
            previous=self.previous,
            times=context.times,
            time=context.time,
            before_step=context.set_time if context.has_moving_values else None,
            terminal_cost=form(final),
            **common,
        )

    def _check_reach(self, control: Control, free: Any) -> None:
        """A flux through a boundary where the state is held would silently do nothing."""
        if not control.region.on_boundary:
            return
        space = self.state.function_space
        nodes = control.region.nodes(self.context, space)
        if not global_any(self.context.comm, free.reshape(-1, space.dofmap.index_map_bs)[nodes]):
            raise SparseControlError(
                f"{control.region.key}: the state is held there, so a control has no effect. Add "
                "[[boundary]] tables that leave it without a dirichlet condition."
            )

    @property
    def iterate(self) -> dict[str, Any]:
        """The Functions that a run can be continued from."""
        if len(self.context.times):
            return {"control": self.problem.controls}
        return {"control": self.unknown, "state": self.state}

    @property
    def job(self) -> dict[str, Any]:
        """The arguments that `tune_devices` and `place_actuators` share."""
        study, enter = self.study, self.context.set_case
        return {
            "cases": [
                Case(case.name, weight=case.weight, setup=partial(enter, number))
                for number, case in enumerate(study.cases)
            ],
            "ignore": study.target and study.target.ignore,
            "linear_solver": study.solver["linear_solver"],
            "petsc_options": study.solver["petsc_options"],
        }

    def replay(self, states: Sequence[Any], controls: Sequence[Any]) -> Iterator[int]:
        """Put each step into the model's Functions, and give its number from 0."""
        with self._keeping_values():
            for step, control in enumerate(controls):
                self.unknown.x.array[:] = control.x.array
                if self.previous is not None:
                    self.context.set_time(self.context.times[step + 1])
                    self.previous.x.array[:] = states[step].x.array
                self.state.x.array[:] = states[step - len(controls)].x.array
                yield step

    def simulate(self, controls: Sequence[Any] | None = None) -> list[Any]:
        """The states that a control makes, or no control: one, or one for each time.

        Args:
            controls: One Function in the space of the control, or one for each step.

        Raises:
            SolveError: If the state equation cannot be solved.
        """
        equation, solver = self.problem.reduced_cost.equation, self.study.solver
        options = LinearOptions.read(solver["linear_solver"], solver["petsc_options"])
        equation.configure(options.for_state())
        with self._keeping_values():
            states = [] if self.previous is None else [self.previous.copy()]
            self.state.x.array[:] = states[0].x.array if states else self._start
            for step, time in enumerate(self.context.times[1:].tolist() or [0.0]):
                self.unknown.x.array[:] = controls[step].x.array if controls else 0.0
                self.context.set_time(time)
                if states:
                    self.previous.x.array[:] = states[-1].x.array
                equation.solve(equation.read())
                states.append(self.state.copy())
        return states

    @contextmanager
    def _keeping_values(self) -> Iterator[None]:
        functions = [f for f in (self.state, self.unknown, self.previous) if f is not None]
        kept = [function.x.array.copy() for function in functions]
        try:
            yield
        finally:
            for function, values in zip(functions, kept, strict=True):
                function.x.array[:] = values

    def check_states(self, states: Sequence[Any]) -> None:
        """Refuse states at which the equation makes no physical sense."""
        radiates = any(boundary.radiation for boundary in self.study.boundaries)
        for state in states:
            self.study.equation.check_at(self.context, state)
            lowest = global_min(self.context.comm, state.x.array) if radiates else np.inf
            if lowest < -(self.study.units.kelvin_at_zero or 0.0):
                raise SparseControlError(
                    f"The state falls to {lowest:.4g}, below absolute zero. Check the sinks of "
                    "heat, or refine the mesh."
                )

    def measures(self, result: Result) -> dict[str, float]:
        """The tracking error of the current state, or the figures of a flow."""
        if self.tracking:
            return self.tracking.errors(result.states)
        one = self.context.indicator(self.context.domain.cells())
        rigid = self.context.integral(result.rigid * ufl.dx) / self.context.integral(one * ufl.dx)
        return {"flow_rate": self.context.integral(self.state * ufl.dx), "rigid_fraction": rigid}

    def fields(self, result: Result | None) -> dict[str, Any]:
        """The Functions to store, by name. A list runs over time."""
        if self.tracking is None:
            found = {"velocity": self.state}
        else:
            found = {"control": self.unknown, "state": self.state, "target": self.tracking.function}
        if result is not None:
            found |= {"adjoint": result.adjoint, "rigid": result.rigid, "stress": result.stress}
            if result.states:
                found |= {"control": result.controls, "state": result.states}
        return {name: field for name, field in found.items() if field is not None}
