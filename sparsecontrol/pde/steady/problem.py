"""Optimal control of a stationary PDE."""

from typing import Any

import ufl
from dolfinx import fem

from sparsecontrol.composite.problem import Composite, Iterate, Problem
from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.space import Vec
from sparsecontrol.pde.forms.compilation import tags_of, with_tags
from sparsecontrol.pde.forms.validation import (
    check_functions,
    check_residual,
    conditions,
    functional,
)
from sparsecontrol.pde.forms.weights import Region
from sparsecontrol.pde.state_equation import StateEquation
from sparsecontrol.pde.steady.misfits import L1Misfit, Measurements, PointMisfit, as_misfits
from sparsecontrol.pde.steady.quadratic_cost import QuadraticCost
from sparsecontrol.pde.steady.reduced_cost import Derivatives, ReducedCost
from sparsecontrol.pde.steady.state_term import StateTerm
from sparsecontrol.pde.unknown import Unknown
from sparsecontrol.penalties.penalty import as_list
from sparsecontrol.penalties.term import Term


class ControlProblem(Problem):
    """Minimise ``cost`` plus ``penalty`` over the control, subject to ``residual`` = 0.

    The forms are compiled here. The values of their Constants and Functions may change between
    solves, and so may ``penalty`` and ``bounds``. What did not change is not assembled or
    factorised again.

    Args:
        residual: The state equation in weak form, with one test function of the state's space.
        cost: The smooth cost, a UFL functional of the state and the control.
        state: The Function that receives the state. A nonlinear solve starts from its values.
        control: The Function that holds the start and receives the optimum.
        bcs: Dirichlet conditions on the state.
        penalty: A penalty on the control, or a list of them.
        bounds: The pair (lower, upper). Each is a number, a Function or None.
        region: The ``dx`` or ``ds`` measure where the control lives. It is zero elsewhere.
        control_bcs: Dirichlet conditions on the control.
        misfit: An `L1Misfit` or a `PointMisfit`, or a list of them, to add to the cost.
        gauss_newton: Whether the Hessian leaves out the curvature of a nonlinear equation.
    """

    def __init__(
        self,
        *,
        residual: ufl.Form,
        cost: ufl.Form | None = None,
        state: fem.Function,
        control: fem.Function,
        bcs: Any = (),
        penalty: Any = None,
        bounds: Any = None,
        region: ufl.Measure | None = None,
        control_bcs: Any = (),
        misfit: Any = None,
        gauss_newton: bool = False,
    ) -> None:
        check_functions(state=state, control=control)
        check_residual(residual, state, control)
        cost, self._misfits = functional(cost, "cost"), as_misfits(misfit)
        if cost.empty() and not self._misfits:
            raise SparseControlError("A control problem needs a cost or a misfit.")
        as_list(penalty)
        self.state, self.control, self.penalty, self.bounds = state, control, penalty, bounds
        self._tags = tags_of([residual]) | tags_of([cost])
        residual, cost = with_tags(residual, self._tags), with_tags(cost, self._tags)
        self._unknown = Unknown(
            control,
            Region(region, control.function_space.mesh, self._tags),
            conditions(control_bcs, control, "control_bcs"),
            "control",
        )
        self._unknown.require_lumping()
        equation = StateEquation(residual, state, conditions(bcs, state, "bcs"), [control])
        derivatives = Derivatives(cost, equation, self._unknown, gauss_newton)
        kind = QuadraticCost if derivatives.quadratic else ReducedCost
        self._cost = kind(derivatives, equation, self._unknown)
        self._measurements = self._measure()

    def _measure(self) -> Measurements | None:
        points = [each for each in self._misfits if isinstance(each, PointMisfit)]
        return Measurements(points, self.state, self._cost.equation.dofs) if points else None

    def _discretize(self, options: LinearOptions) -> Composite:
        if moved := self._unknown.mesh_moved():
            self._measurements = self._measure()
        self._cost.reset(options.for_state(), self._measurements, moved)
        on_state: list[Term] = [
            StateTerm(each, self._cost, self._unknown.space, self._tags)
            for each in self._misfits
            if isinstance(each, L1Misfit)
        ]
        return self._unknown.composite(self._cost, self.penalty, self.bounds, on_state)

    def _show(self, x: Vec) -> None:
        self._unknown.write(x)

    def _finish(self, problem: Composite, last: Iterate) -> dict[str, Any]:
        self._cost.gradient(last.x)
        solution, equation = self._cost.at(last.x), self._cost.equation
        self._cost.show(solution)
        multiplier = solution.adjoint
        for term, duals in zip(problem.terms, last.duals or [], strict=False):
            if isinstance(term, StateTerm):
                load = term.load(term.weights[:, None] * duals)
                multiplier = multiplier + equation.solve_linearised(load, transpose=True)
        adjoint = fem.Function(self.state.function_space, name="adjoint")
        equation.dofs.write(multiplier, adjoint)
        return {"adjoint": adjoint, "rigid": self._unknown.rigid(problem, last)}
