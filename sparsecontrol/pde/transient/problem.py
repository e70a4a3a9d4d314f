"""Optimal control of a PDE that is stepped through time."""

from collections.abc import Callable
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
from sparsecontrol.pde.forms.assembly import depends
from sparsecontrol.pde.forms.compilation import tags_of, with_tags
from sparsecontrol.pde.forms.validation import (
    check_functions,
    check_residual,
    conditions,
    functional,
)
from sparsecontrol.pde.problem import FiniteElementProblem
from sparsecontrol.pde.state_equation import StateEquation
from sparsecontrol.pde.transient.reduced_cost import TimeCost
from sparsecontrol.pde.transient.space_time import SpaceTimeLayout
from sparsecontrol.pde.transient.time_grid import TimeGrid
from sparsecontrol.pde.unknown import control_unknown
from sparsecontrol.penalties.penalty import Penalties
from sparsecontrol.typing import Bounds, Conditions


class TimeDependentProblem(FiniteElementProblem):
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
        bounds: The pair (lower, upper). Each is a number, a Function or None.
        region: The ``dx`` or ``ds`` measure where the control lives.
        control_bcs: Dirichlet conditions on the control, which do not change in time.
        step_length: A Constant that is set to each step's length, for uneven ``times``.
        before_step: Called with the time before each step, to update Functions that hold data.
        gauss_newton: Whether the Hessian leaves out the curvature of a nonlinear equation.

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
    ) -> None:
        check_functions(state=state, previous=previous, control=control)
        check_residual(residual, state, control)
        if previous.function_space != state.function_space:
            raise SparseControlError("previous must be in the function space of the state.")
        cost, terminal = functional(cost, "cost"), functional(terminal_cost, "terminal_cost")
        if cost.empty() and terminal.empty():
            raise SparseControlError("A time-dependent problem needs a cost or a terminal_cost.")
        if depends(terminal, previous, control):
            raise SparseControlError("terminal_cost may depend on the state, and no other unknown.")
        self.state, self.previous, self.control = state, previous, control
        grid = TimeGrid(times, time, step_length, before_step)
        self.times, self._lengths = grid.times, grid.lengths
        tags = tags_of([terminal]) | tags_of([residual]) | tags_of([cost])
        residual, cost, terminal = (with_tags(form, tags) for form in (residual, cost, terminal))
        super().__init__(control_unknown(control, region, tags, control_bcs), penalty, bounds)
        equation = StateEquation(
            residual, state, conditions(bcs, state, "bcs"), [previous, control]
        )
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
        self.controls = _functions(control, [control.x.array] * len(self._lengths))
        self._left = control.x.array.copy()

    def discretize(self, options: LinearOptions) -> Composite:
        unknown, comm = self.variable, self.variable.dofs.comm
        require(
            comm, np.isfinite(self.previous.x.array), "The initial state holds NaN or infinity."
        )
        if global_any(comm, self.control.x.array != self._left):
            for function in self.controls:
                function.x.array[:] = self.control.x.array
        moved = unknown.mesh_moved()
        self._layout = layout = SpaceTimeLayout(unknown.space, unknown.dofs.block, self._lengths)
        self.reduced_cost.equation.configure(options.for_state())
        self.reduced_cost.reset(layout, moved)
        one_step = unknown.composite(self.reduced_cost, self.penalty, self.bounds, [])
        self._left = self.control.x.array.copy()
        start = np.array([function.x.array[unknown.dofs.indices] for function in self.controls])
        return Composite(
            layout.space,
            self.reduced_cost,
            [layout.term(term) for term in one_step.terms],
            layout.join(one_step.lower),
            layout.join(one_step.upper),
            layout.space.vector(layout.join(start)),
            one_step.constant * self._lengths.sum(),
        )

    def set_iterate(self, x: Vec) -> None:
        for function, row in zip(self.controls, self._layout.split(x), strict=True):
            self.variable.write(row)
            function.x.array[:] = self.control.x.array
        self._left = self.control.x.array.copy()

    def finalize(self, problem: Composite, last: Iterate) -> dict[str, Any]:
        states = self.reduced_cost.states(last.x)
        self.state.x.array[:] = states[-1]
        self.set_iterate(last.x)
        controls = _functions(self.control, [function.x.array for function in self.controls])
        return {"controls": controls, "states": _functions(self.state, list(states))}

    def tracking_error(self, solved: Composite, result: Result) -> float:
        cost = self.reduced_cost.state_cost(np.array([y.x.array for y in result.states or []]))
        self.set_iterate(solved.start)
        return as_error(cost)


def _functions(like: fem.Function, arrays: list[Array]) -> list[fem.Function]:
    """Copies share their MPI communicators, of which new Functions would soon run out."""
    functions = [like.copy() for _ in arrays]
    for function, values in zip(functions, arrays, strict=True):
        function.x.array[:], function.name = values, like.name
    return functions
