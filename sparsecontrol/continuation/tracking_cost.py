"""The part of a problem's cost that measures how well it tracks."""

import numpy as np

from sparsecontrol.arrays.losses import LeastSquares
from sparsecontrol.arrays.problem import ArrayProblem
from sparsecontrol.composite.problem import Composite, Problem
from sparsecontrol.composite.result import Result
from sparsecontrol.pde.forms.assembly import Scalar
from sparsecontrol.pde.steady.problem import ControlProblem
from sparsecontrol.pde.transient.problem import TimeDependentProblem


class StateCost:
    """J: the cost of a steady problem with its state as it stands and its control at zero."""

    def __init__(self, problem: ControlProblem) -> None:
        self._problem = problem
        # The problem takes an assembly of its own form as a sign that the data have changed.
        form = problem._cost.derivatives.cost.form
        self._integral = Scalar(form, "the cost", problem._unknown.dofs.comm)

    def value(self) -> float:
        """J, with the measurements at points."""
        values, measurements = self._problem.control.x.array, self._problem._cost.measurements
        shown, values[:] = values.copy(), 0
        value = self._integral.get()
        values[:] = shown
        return value + (measurements.value() if measurements else 0)


def as_error(cost: float) -> float:
    """The error e of the cost ½ e²."""
    return float(np.sqrt(2 * max(cost, 0)))


def tracking_error(problem: Problem, discrete: Composite, result: Result) -> float | None:
    """√(2J) for a problem just solved, or its L¹ misfit if it has no J, or None if neither.

    ``discrete`` must start at the solution.
    """
    if isinstance(problem, ControlProblem):
        if not problem._cost.derivatives.by_state.empty or problem._cost.measurements:
            return as_error(StateCost(problem).value())
        return float(sum(term.value(discrete.start) for term in discrete.terms if term.on_state))
    if isinstance(problem, TimeDependentProblem):
        cost = problem._cost.state_cost(np.array([state.x.array for state in result.states]))
        problem._show(discrete.start)
        return as_error(cost)
    if isinstance(problem, ArrayProblem) and isinstance(problem.smooth, LeastSquares):
        return as_error(discrete.smooth.value(discrete.start))
    return None
