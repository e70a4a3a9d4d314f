"""Optimal control of a PDE that is stepped through time."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from sparsecontrol.composite.problem import Composite, Iterate, as_error
from sparsecontrol.composite.result import Result
from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_any, require
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.space import Array, Vec
from sparsecontrol.pde.constraints.discrete import ConstraintBuilder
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
from sparsecontrol.pde.transient.dynamics import TimeDynamics
from sparsecontrol.pde.transient.reduced_cost import TimeCost
from sparsecontrol.pde.transient.space_time import SpaceTimeLayout
from sparsecontrol.pde.transient.time_grid import TimeGrid
from sparsecontrol.pde.unknown import control_unknown
from sparsecontrol.penalties.penalty import Penalties, Penalty, as_list
from sparsecontrol.penalties.term import Term
from sparsecontrol.typing import Bounds, Conditions


class TimeDependentProblem(ConstrainedProblem):
    """Minimise the cost and the penalty, summed over the steps of an implicit scheme.

    The adjoint is exact for the scheme. Steps are solved one at a time, and a linear step whose
    matrix does not change is factorised once.

    Args:
        residual: One step from ``previous`` to ``state``, in weak form.
        cost: A functional, which is summed over the steps, each times its length.
        state: The state at the end of a step. It receives the final state.
        previous: The state at the start of a step. It holds the initial state, before and after.
        control: The control during a step. Its values are the first start, at every step.
        times: The increasing times, beginning with that of the initial state.
        time: A Constant that is set to each of ``times[1:]``.
        terminal_cost: A functional of the final state.
        bcs: Dirichlet conditions on the state.
        penalty: A penalty on the control, or a list of them.
        bounds: The pair (lower, upper). See `ControlProblem`. Like the penalty's weight and the
            conditions, they are read at each step.
        region: The ``dx`` or ``ds`` measure where the control lives.
        control_bcs: Dirichlet conditions on the control.
        step_length: A Constant that is set to each step's length, for uneven ``times``.
        before_step: Called with the time before each step, to update Functions that hold data.
        gauss_newton: Whether the Hessian leaves out the curvature of a nonlinear equation.
        state_bounds: The pair (lower, upper) for the state at every node and step. It takes what
            ``bounds`` takes.
        constraints: A `Constraint` or a `Budget`, or a list of them, for every step.

    Attributes:
        controls: The control at each of ``times[1:]``. A solve starts from these and leaves the
            optimum in them. Changing ``control`` between solves sets them all to its values.
    """

    def __init__(
        self,
        *,
        residual: ufl.Form,
        cost: ufl.Form | None = None,
        state: fem.Function,
        previous: fem.Function,
        control: fem.Function,
        times: ArrayLike,
        time: fem.Constant | None = None,
        terminal_cost: ufl.Form | None = None,
        bcs: Conditions = (),
        penalty: Penalties = None,
        bounds: Bounds = None,
        region: ufl.Measure | None = None,
        control_bcs: Conditions = (),
        step_length: fem.Constant | None = None,
        before_step: Callable[[float], None] | None = None,
        gauss_newton: bool = False,
        state_bounds: Bounds = None,
        constraints: Constraints = None,
    ) -> None:
        check_functions(state=state, previous=previous, control=control)
        bcs = conditions(bcs, state, "bcs")
        check_residual(residual, state, control, bcs)
        if previous.function_space != state.function_space:
            raise SparseControlError("previous must be in the function space of the state.")
        cost, terminal = functional(cost, "cost"), functional(terminal_cost, "terminal_cost")
        if cost.empty() and terminal.empty():
            raise SparseControlError("A time-dependent problem needs a cost or a terminal_cost.")
        if depends(terminal, previous, control):
            raise SparseControlError("terminal_cost may depend on the state, and no other unknown.")
        self.state, self.previous, self.control = state, previous, control
        tags = tags_of([terminal]) | tags_of([residual]) | tags_of([cost])
        residual, cost, terminal = (prepared(form, tags) for form in (residual, cost, terminal))
        unknowns = {"state": state, "previous": previous, "control": control}
        variable = control_unknown(unknowns, region, tags, control_bcs)
        self.grid = grid = TimeGrid(
            times, time, step_length, before_step, bcs + variable.bcs, variable.dofs.comm
        )
        self.times, self._lengths = grid.times, grid.lengths
        forms = {"cost": cost, "terminal_cost": terminal, "residual": residual}
        super().__init__(variable, penalty, bounds, forms, bcs)
        counts = depends(cost, state, previous) or depends(terminal, state)
        self._constrain(state_bounds, constraints, counts)
        equation = StateEquation(residual, state, bcs, [previous, control])
        self._layout = SpaceTimeLayout(self.variable.space, self.variable.dofs.block, self._lengths)
        self.reduced_cost = TimeCost(
            cost,
            terminal,
            equation,
            previous,
            self.variable,
            self._layout,
            grid.enter,
            gauss_newton,
        )
        dynamics = TimeDynamics(self.reduced_cost)
        self._builder = ConstraintBuilder(equation, variable, dynamics, tags, self._lengths)
        self.controls = _functions(control, [control.x.array] * len(self._lengths))
        self._left = control.x.array.copy()

    def each_step(self) -> Iterator[int]:
        """Give the user's data the values of each step in turn."""
        for k in range(len(self._lengths)):
            self.grid.enter(k)
            yield k

    def _user_arrays(self) -> list[Array]:
        arrays = [self._left, *(function.x.array for function in self.controls)]
        return super()._user_arrays() + arrays + [each.value for each in self.grid.constants]

    def discretize(self, options: LinearOptions) -> Composite:
        unknown, comm = self.variable, self.variable.dofs.comm
        require(
            comm, np.isfinite(self.previous.x.array), "The initial state holds NaN or infinity."
        )
        if global_any(comm, self.control.x.array != self._left):
            for function in self.controls:
                function.x.array[:] = self.control.x.array
        self._warn_of_pitfalls()
        moved = unknown.mesh_moved()
        self._layout = layout = SpaceTimeLayout(unknown.space, unknown.dofs.block, self._lengths)
        self.reduced_cost.reset(layout, options.for_state(), moved)
        unknown.begin()
        bounds, shares, terms = [], [], list[list[Term]]()
        for k in self.each_step():
            unknown.write(self.controls[k].x.array[unknown.dofs.indices])
            self.controls[k].x.array[:] = self._left[:] = self.control.x.array
            penalties = as_list(self.penalty)
            if terms and _kinds(penalties) != _kinds([term.penalty for term in terms[0]]):
                raise SparseControlError("From step to step, only a penalty's weight may change.")
            bounds.append(unknown.bounds(self.bounds))
            terms.append([unknown.term(each) for each in penalties])
            shares.append([unknown.fixed_shares(each) for each in penalties])
        unknown.begin()
        lower, upper = (layout.join(np.array(side)) for side in zip(*bounds, strict=True))
        start = np.array([function.x.array[unknown.dofs.indices] for function in self.controls])
        problem = Composite(
            layout.space,
            self.reduced_cost,
            [layout.term([step[i] for step in terms]) for i in range(len(penalties))],
            lower,
            upper,
            layout.space.vector(layout.join(start)),
            sum(layout.constant(p, [step[i] for step in shares]) for i, p in enumerate(penalties)),
        )
        return self._with_limits(problem)

    def set_iterate(self, x: Vec) -> None:
        for function, row in zip(self.controls, self._layout.split(x), strict=True):
            self.variable.dofs.write(row, function)
        self.control.x.array[:] = self._left[:] = self.controls[-1].x.array

    def finalize(self, problem: Composite, last: Iterate) -> dict[str, Any]:
        fields = self._builder.fields(problem, last, steady=False)
        states = self.reduced_cost.states(last.x)
        self.state.x.array[:] = states[-1]
        self.set_iterate(last.x)
        self._kinks.refuse_met(self.reduced_cost.visit(last.x, states))
        controls = _functions(self.control, [function.x.array for function in self.controls])
        return fields | {"controls": controls, "states": _functions(self.state, list(states))}

    def tracking_error(self, solved: Composite, result: Result) -> float:
        cost = self.reduced_cost.state_cost(np.array([y.x.array for y in result.states or []]))
        self.set_iterate(solved.start)
        return as_error(cost)


def _kinds(penalties: list[Penalty]) -> list[tuple]:
    return [(type(p), p.grouped, p.operator is None, p.huber) for p in penalties]


def _functions(like: fem.Function, arrays: list[Array]) -> list[fem.Function]:
    """Copies share their MPI communicators, of which new Functions would soon run out."""
    functions = [like.copy() for _ in arrays]
    for function, values in zip(functions, arrays, strict=True):
        function.x.array[:], function.name = values, like.name
    return functions
