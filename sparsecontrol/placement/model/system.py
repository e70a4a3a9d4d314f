"""The true equation with devices in it, solved for one case at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import ufl

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_sum
from sparsecontrol.linalg.space import Array, Vec
from sparsecontrol.pde.constraints.statement import Constraint
from sparsecontrol.pde.forms.assembly import AssembledMatrix, Scalar, Vector, depends, differentiate
from sparsecontrol.pde.forms.compilation import with_tags
from sparsecontrol.pde.forms.switches import is_piecewise
from sparsecontrol.pde.steady.misfits import PointMisfit
from sparsecontrol.pde.transient.problem import TimeDependentProblem
from sparsecontrol.placement.devices import Case
from sparsecontrol.placement.model.cases import entered
from sparsecontrol.placement.model.channels import Channel, Channels, Controlled
from sparsecontrol.placement.model.linearisation import Linearisation, Loads, Step, load_of
from sparsecontrol.placement.model.tracking import Tracking

# MUMPS takes MPI communicators for each factorisation that is alive, and there are few.
_MOST_KEPT_FACTORS = 200


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One case with some devices.

    Attributes:
        linearisation: That of the equation along it.
        cost: Its cost, without the weight of the case.
        observed: A row for each step.
        gradient: The cost's derivatives by those.
        states: The state's whole array at each time, the initial one included.
        ignored: What the cost leaves out of each, or None.
    """

    linearisation: Linearisation
    cost: float
    observed: Array
    gradient: Array
    states: list[Array]
    ignored: list[Array] | None

    def sharing(self, others: Sequence["Trajectory"]) -> "Trajectory":
        """The same, with the linearisation of another if that is equal."""
        equal = (e.linearisation for e in others if e.linearisation.equals(self.linearisation))
        return replace(self, linearisation=next(equal, self.linearisation))

    def without(self, devices: Loads) -> "Trajectory":
        """What the linearised equation gives if these devices are taken out."""
        linear = self.linearisation
        change = linear.response(devices)
        image = linear.weigh(change)
        return replace(
            self,
            cost=self.cost + global_sum(linear.comm, change * (0.5 * image - self.gradient)),
            observed=self.observed - change,
            gradient=self.gradient - image,
        )


class System:
    """A problem's equation and cost in each of its cases. All methods are collective.

    Args:
        problem: The problem, just discretised.
        channels: Its channels.
        used: Those of them through which devices will act.
        cases: At least one.
        ignore: What the cost leaves out.
        constraints: Those whose functionals are observed.
        pause: Called before each PDE solve. It may raise to end the work.

    Attributes:
        lengths: Those of the steps. A steady equation has one of length 1.
        linear: Whether the equation is.
    """

    def __init__(
        self,
        problem: Controlled,
        channels: Channels,
        used: Sequence[Channel],
        cases: Sequence[Case],
        ignore: str | None,
        constraints: Sequence[Constraint],
        pause: Callable[[], None],
    ) -> None:
        self.problem, self.channels, self.cases, self.pause = problem, channels, cases, pause
        self.equation, self.comm = problem.reduced_cost.equation, channels.comm
        self.used = used
        state, dofs, forms = problem.state, self.equation.dofs, problem.forms
        self._previous = problem.previous if isinstance(problem, TimeDependentProblem) else None
        self.lengths, self._carry, self._terminal = np.ones(1), None, None
        self.linear = self.equation.linear_in_state and not self.equation.jacobian.varying
        points = [m for m in getattr(problem, "misfits", []) if isinstance(m, PointMisfit)]
        self._running = Tracking(forms["cost"], points, state, dofs, ignore)
        if isinstance(problem, TimeDependentProblem):
            if depends(forms["cost"], problem.previous):
                raise SparseControlError("Devices need a cost that does not hold previous.")
            self.lengths = np.diff(problem.times)
            carry = differentiate(forms["residual"], problem.previous)
            self._carry = AssembledMatrix(carry, "the state equation", dofs, dofs)
            self.linear &= not depends(carry, problem.previous)
            self.linear &= not is_piecewise(forms["residual"], problem.previous)
            if not forms["terminal_cost"].empty():
                self._terminal = Tracking(forms["terminal_cost"], [], state, dofs, ignore)
        self.functionals = [self._functional(each.form) for each in constraints]
        self._guess = state.x.array.copy()
        self._solver: tuple[int, Callable[..., Vec]] | None = None

    def _functional(self, form: ufl.Form) -> tuple[Scalar, Vector, Vector]:
        problem, form = self.problem, with_tags(form, self.channels.tags)
        unknowns = problem.variable.unknowns.values()
        first = [differentiate(form, each) for each in (problem.state, problem.control)]
        if (
            any(depends(each, *unknowns) for each in first)
            or is_piecewise(form, *unknowns)
            or (self._previous is not None and depends(form, self._previous))
        ):
            raise SparseControlError(
                "With devices, a Constraint must be linear in the state and the control. "
                "state_bounds and Budget limit their sizes."
            )
        return (
            Scalar(form, "a constraint", self.comm),
            Vector(first[0], "a constraint", self.equation.dofs),
            Vector(first[1], "a constraint", problem.variable.dofs),
        )

    def simulate(self, case: int, devices: Loads, near: Trajectory | None = None) -> Trajectory:
        """Solve the equation. A trajectory of the same case serves as a start if it is ``near``."""
        with entered(self.cases[case], self.comm):
            if self._previous is None:
                return self._march(case, devices, near, [])
            initial = self._previous.x.array.copy()
            try:
                return self._march(case, devices, near, [initial])
            finally:
                self._previous.x.array[:] = initial

    def _march(
        self, case: int, devices: Loads, near: Trajectory | None, states: list[Array]
    ) -> Trajectory:
        equation, problem, last = self.equation, self.problem, len(self.lengths) - 1
        known = near.linearisation if near and self.linear else None
        cost, steps, observed, gradients, ignored = 0.0, [], [], [], [0 * y for y in states]
        for k in problem.each_step():
            self.pause()
            if self._previous is not None:
                self._previous.x.array[:] = states[-1]
            problem.variable.write(0.0)
            guess = near.states[len(states)] if near else states[-1] if states else self._guess
            channels = {channel: channel.matrix.get() for channel in self.used}
            load = load_of(channels, ((source, rows[k]) for source, rows in devices))
            free = equation.solve(equation.dofs.vector(guess), load).array_r.copy()
            states.append(problem.state.x.array.copy())
            values = [value.get() for value, _, _ in self.functionals]
            observed.append(np.append(free, np.array(values) * (self.comm.rank == 0)))
            derivatives = [(y.get(), u.get()) for _, y, u in self.functionals]
            if known is None:
                solve = self._solve(keep=case * len(self.lengths) + k < _MOST_KEPT_FACTORS)
                jacobian = equation.jacobian.get()
                carry = self._carry.get() if self._carry else None
            problem.control.x.array[:] = 0
            terms = [(self._running, float(self.lengths[k]))]
            terms += [(self._terminal, 1.0)] if self._terminal and k == last else []
            gradients.append(np.zeros_like(observed[-1]))
            for term, factor in terms:
                value, gradient, left_out = term.measure()
                cost += factor * value
                gradients[-1][: len(free)] += factor * gradient
            ignored += [] if left_out is None else [left_out]
            if known is None:
                metrics = [(term.metric(), factor) for term, factor in terms]
                steps.append(Step(solve, jacobian, carry, channels, metrics, derivatives))
        linear = known or Linearisation(steps, equation.dofs, self.pause)
        direct = linear.observe(np.zeros((last + 1, linear.size)), devices)
        return Trajectory(
            linear,
            cost,
            np.array(observed) + direct,
            np.array(gradients),
            states,
            None if left_out is None else ignored,
        )

    def _solve(self, keep: bool) -> Callable[..., Vec]:
        """The solver with the present Jacobian, which is the same object while that stays."""
        jacobian = self.equation.jacobian
        jacobian.get()
        if self._solver is None or self._solver[0] != jacobian.version:
            self._solver = jacobian.version, self.equation.frozen_solver(keep_factors=keep)
        return self._solver[1]
