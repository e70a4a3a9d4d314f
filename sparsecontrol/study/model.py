"""A study on its mesh, as a problem for the solvers."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from sparsecontrol.composite.result import Result
from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_any
from sparsecontrol.mesh.domain import Domain
from sparsecontrol.mesh.read import read_mesh, unit_cube, unit_square
from sparsecontrol.pde.energy import EnergyProblem
from sparsecontrol.pde.steady.problem import ControlProblem
from sparsecontrol.pde.transient.problem import TimeDependentProblem
from sparsecontrol.study.mesh_context import MeshContext
from sparsecontrol.study.study import MeshTable, Study
from sparsecontrol.study.syntax.section import blame
from sparsecontrol.study.tables.boundaries import impose
from sparsecontrol.study.tables.controls import Control
from sparsecontrol.study.tables.targets import Target
from sparsecontrol.study.tracking import FieldTracking, PointTracking


class Model:
    """Everything that a study's tables make of its mesh. Building it checks them all.

    Attributes:
        study: The study.
        context: Its mesh and its clock.
        state: The state, or the velocity of a flow.
        unknown: The control, or that velocity again.
        tracking: The target, if the equation has a control.
        problem: What the solvers take.
    """

    def __init__(self, study: Study, comm: MPI.Comm) -> None:
        equation = study.equation
        self.study = study
        self.context = context = MeshContext(
            _domain(study.mesh, comm), equation.times, equation.degree
        )
        shape = (context.gdim,) if equation.vector else ()
        space = fem.functionspace(context.mesh, ("Lagrange", equation.degree, shape))
        self.state = self.unknown = fem.Function(space)
        self._initial = context.nodal(equation.initial, space) if equation.initial else None
        if self._initial is not None:
            self.state.x.array[:] = self._initial.x.array
        # Tested with the state itself, the two sides of the equation are the parts of its energy.
        test = ufl.TestFunction(space) if equation.controlled else self.state
        conditions = impose(study.boundaries, context, self.state, test)
        operator = sum(
            conditions.operators, equation.operator(context, self.state, test, self._initial)
        )
        loads = [-load for load in (*equation.loads(context, test), *conditions.loads)]
        common = {"bcs": conditions.bcs, "penalty": [table.penalty for table in study.penalties]}
        self.tracking: FieldTracking | PointTracking | None = None
        self.problem: Any
        if study.control and study.target:
            residual = sum(loads, operator)
            self.problem = self._control_problem(study.control, study.target, residual, common)
        else:
            energy = context.with_quadrature(sum(loads, 0.5 * operator))
            self.problem = EnergyProblem(energy=energy, unknown=self.state, **common)

    def _control_problem(
        self, control: Control, target: Target, residual: Any, common: dict[str, Any]
    ) -> Any:
        context = self.context
        self.unknown = control.function(context, self.state.ufl_shape)
        self.tracking = (PointTracking if target.file else FieldTracking)(
            target, context, self.state
        )
        region = control.region.measure(context)
        self._check_reach(control, common["bcs"])
        residual -= ufl.inner(self.unknown, *residual.arguments()) * region

        def form(*terms: Any) -> Any:
            given = [term for term in terms if term is not None]
            return context.with_quadrature(sum(given[1:], given[0])) if given else None

        running, final = (None, self.tracking.cost) if target.at_end else (self.tracking.cost, None)
        common |= {
            "residual": form(residual),
            "cost": form(running, *control.costs(context, self.unknown)),
            "state": self.state,
            "control": self.unknown,
            "bounds": control.bounds,
            "region": region,
        }
        if held := control.bcs(context, self.unknown):
            common["control_bcs"] = held
        if not len(context.times):
            return ControlProblem(misfit=self.tracking.misfit, **common)
        return TimeDependentProblem(
            previous=self._initial,
            times=context.times,
            time=context.time,
            before_step=context.set_time if context.has_moving_values else None,
            terminal_cost=form(final),
            **common,
        )

    def _check_reach(self, control: Control, bcs: list[Any]) -> None:
        """A flux through a boundary where the state is held would silently do nothing."""
        if not control.region.on_boundary:
            return
        space = self.state.function_space
        free = np.ones(len(self.state.x.array), dtype=bool)
        for condition in bcs:
            free[condition.dof_indices()[0]] = False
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


def _domain(table: MeshTable, comm: MPI.Comm) -> Domain:
    with blame("[mesh]"):
        if isinstance(table.source, Path):
            domain = read_mesh(table.source, comm, table.refine)
        else:
            make = unit_square if table.kind == "unit_square" else unit_cube
            domain = make(table.source, comm, table.refine)
    domain.mesh.geometry.x[:] *= table.scale
    return domain
