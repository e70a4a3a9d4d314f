"""Optimal control of a stationary PDE."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from sparsecontrol.composite.problem import Composite, Iterate, as_error
from sparsecontrol.composite.result import Result
from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_any
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.space import filled
from sparsecontrol.mesh.dirichlet import refresh_conditions
from sparsecontrol.pde.constraints.discrete import ConstraintBuilder, state_loads
from sparsecontrol.pde.constraints.statement import Constraints
from sparsecontrol.pde.forms.assembly import depends
from sparsecontrol.pde.forms.compilation import tags_of
from sparsecontrol.pde.forms.validation import (
    check_functions,
    check_residual,
    conditions,
    functional,
    prepared,
)
from sparsecontrol.pde.problem import ConstrainedProblem
from sparsecontrol.pde.state_equation import StateEquation
from sparsecontrol.pde.steady.dynamics import SteadyDynamics
from sparsecontrol.pde.steady.misfits import (
    L1Misfit,
    Measurements,
    Misfit,
    PointMisfit,
    as_misfits,
    inputs_of,
)
from sparsecontrol.pde.steady.quadratic_cost import QuadraticCost
from sparsecontrol.pde.steady.reduced_cost import Derivatives, ReducedCost
from sparsecontrol.pde.steady.state_term import StateTerm
from sparsecontrol.pde.unknown import control_unknown
from sparsecontrol.penalties.penalty import Penalties
from sparsecontrol.penalties.term import Term
from sparsecontrol.typing import Bounds, Conditions


class ControlProblem(ConstrainedProblem):
    """Minimise ``cost`` plus ``penalty`` over the control, subject to ``residual`` = 0.

    The forms are compiled here. The values of their Constants and Functions may change between
    solves, and so may ``penalty``, ``bounds``, ``state_bounds`` and ``constraints``. What did not
    change is not assembled or factorised again.

    Args:
        residual: The state equation in weak form, with one test function of the state's space.
        cost: The smooth cost, a UFL functional of the state and the control.
        state: The Function that receives the state. A nonlinear solve starts from its values.
        control: The Function that holds the start and receives the optimum.
        bcs: Dirichlet conditions on the state.
        penalty: A penalty on the control, or a list of them.
        bounds: The pair (lower, upper). Each is None, a number, a Function, a UFL expression or a
            function of x, or a list with one of these for each component.
        region: The ``dx`` or ``ds`` measure where the control lives. It is zero elsewhere.
        control_bcs: Dirichlet conditions on the control.
        misfit: An `L1Misfit` or a `PointMisfit`, or a list of them, to add to the cost.
        gauss_newton: Whether the Hessian leaves out the curvature of a nonlinear equation.
        state_bounds: The pair (lower, upper) for the state at its nodes. It takes what
            ``bounds`` takes.
        constraints: A `Constraint` or a `Budget`, or a list of them.
    """

    def __init__(
        self,
        *,
        residual: ufl.Form,
        cost: ufl.Form | None = None,
        state: fem.Function,
        control: fem.Function,
        bcs: Conditions = (),
        penalty: Penalties = None,
        bounds: Bounds = None,
        region: ufl.Measure | None = None,
        control_bcs: Conditions = (),
        misfit: Misfit | Sequence[Misfit] | None = None,
        gauss_newton: bool = False,
        state_bounds: Bounds = None,
        constraints: Constraints = None,
    ) -> None:
        check_functions(state=state, control=control)
        bcs = conditions(bcs, state, "bcs")
        check_residual(residual, state, control, bcs)
        cost, self.misfits = functional(cost, "cost"), as_misfits(misfit)
        if cost.empty() and not self.misfits:
            raise SparseControlError("A control problem needs a cost or a misfit.")
        self.state, self.control = state, control
        self._tags = tags_of([residual]) | tags_of([cost])
        residual, cost = prepared(residual, self._tags), prepared(cost, self._tags)
        variable = control_unknown(
            {"state": state, "control": control}, region, self._tags, control_bcs
        )
        super().__init__(variable, penalty, bounds, {"cost": cost, "residual": residual}, bcs)
        self._constrain(state_bounds, constraints, depends(cost, state) or bool(self.misfits))
        equation = StateEquation(residual, state, bcs, [control])
        derivatives = Derivatives(cost, equation, self.variable, gauss_newton)
        kind = QuadraticCost if derivatives.quadratic else ReducedCost
        self.reduced_cost = kind(derivatives, equation, self.variable)
        self._measurements = self._measure()
        dynamics = SteadyDynamics(self.reduced_cost, variable.dofs)
        self._builder = ConstraintBuilder(equation, variable, dynamics, self._tags, np.ones(1))

    def each_step(self) -> Iterator[int]:
        """Bring the data up to date, as for the only step of a `TimeDependentProblem`."""
        refresh_conditions(self._bcs)
        yield 0

    def state_cost(self) -> float:
        """J: the cost with the state as it stands and the control at zero."""
        values = self.control.x.array
        shown, values[:] = values.copy(), 0
        value, values[:] = self.reduced_cost.derivatives.cost.fresh(), shown
        return value + (self._measurements.value() if self._measurements else 0)

    def tracking_error(self, solved: Composite, result: Result) -> float:
        if self._measurements or not self.reduced_cost.derivatives.by_state.empty:
            return as_error(self.state_cost())
        return float(sum(term.value(solved.start) for term in solved.terms if term.on_state))

    def _measure(self) -> Measurements | None:
        points = self._point_misfits()
        return Measurements(points, self.state, self.reduced_cost.equation.dofs) if points else None

    def _point_misfits(self) -> list[PointMisfit]:
        return [each for each in self.misfits if isinstance(each, PointMisfit)]

    def discretize(self, options: LinearOptions) -> Composite:
        self._warn_of_pitfalls()
        refresh_conditions(self._bcs)
        measured = self._measurements.inputs if self._measurements else ()
        changed = global_any(
            self.variable.dofs.comm, inputs_of(self._point_misfits(), self.state) != measured
        )
        if changed:
            self._measurements = self._measure()
        moved = self.variable.mesh_moved()
        self.reduced_cost.reset(options.for_state(), self._measurements, moved)
        on_state: list[Term] = [
            StateTerm(
                each, self.reduced_cost, self.variable.space, self._tags, self.variable.unknowns
            )
            for each in self.misfits
            if isinstance(each, L1Misfit)
        ]
        problem = self.variable.composite(self.reduced_cost, self.penalty, self.bounds, on_state)
        problem = self._with_limits(problem)
        inexact = problem.is_separable and self.reduced_cost.quadratic
        self.reduced_cost.equation.configure(options.for_state(), inexact=inexact)
        return problem

    def finalize(self, problem: Composite, last: Iterate) -> dict[str, Any]:
        fields = self._builder.fields(problem, last, steady=True)
        loads = state_loads(last.x, last.multipliers)
        self.reduced_cost.gradient(last.x)
        solution, equation = self.reduced_cost.linearised_at(last.x), self.reduced_cost.equation
        self.reduced_cost.show(solution)
        self._kinks.refuse_met()
        multiplier = solution.adjoint
        for term, duals in zip(problem.terms, last.duals or [], strict=False):
            if isinstance(term, StateTerm):
                load = term.load(term.weights[:, None] * duals)
                multiplier = multiplier + equation.solve_linearised(load, transpose=True)
        if loads:
            load = filled(equation.dofs.vector(), np.sum(loads, axis=(0, 1)))
            multiplier = multiplier + equation.solve_linearised(load, transpose=True)
        adjoint = fem.Function(self.state.function_space, name="adjoint")
        equation.dofs.write(multiplier, adjoint)
        return fields | {"adjoint": adjoint, "rigid": self.variable.rigid(problem, last)}
