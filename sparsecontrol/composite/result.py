"""What a solve returns."""

from dataclasses import dataclass, field

from sparsecontrol.linalg.space import Array
from sparsecontrol.typing import Function


@dataclass(frozen=True, kw_only=True)
class Iteration:
    """One line of the history, and the argument of a callback.

    Attributes:
        iteration: Its number. The start is 0.
        objective: The objective.
        residual: The relative optimality residual.
        pde_solves: The PDE solves so far.
        seconds: The time since the solve began.
        method: The method that made this iterate.
        details: Figures of that method's own, such as its step length.
    """

    iteration: int
    objective: float
    residual: float
    pde_solves: int
    seconds: float
    method: str
    details: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """The outcome of `solve`. Scalars are equal on every rank.

    Attributes:
        objective: The cost plus the penalties.
        converged: Whether ``residual`` is at most ``rtol``, which it is only if the objective is
            within that share of its minimum and the constraints are met.
        message: Why the run ended, with a remedy if it did not converge.
        method: The method that made the last iterate.
        iterations: How many steps were taken.
        pde_solves: Every state, adjoint and linearised solve, and two for a coupled one.
        residual: The optimality residual, relative to its value at zero.
        support_fraction: The weighted share of the unknown that is not zero.
        history: The start and every iteration.
        violation: The worst relative violation of ``state_bounds`` and ``constraints``.
        multipliers: For each of ``constraints``, by how much the objective falls for each unit
            by which its limit rises: positive at an upper limit, negative at a lower one.
        state_multiplier: The same for ``state_bounds``, as the values of a Function at its nodes.
            A time-dependent problem has one for each of ``times[1:]``.
        x: The solution of an array problem.
        adjoint: The adjoint state of a control problem, as a Function.
        rigid: With a penalty on the gradient, a cellwise Function that is 1 where that vanishes.
        stress: With such a penalty, the cellwise mean of the stress. See the manual.
        controls: The control at each of ``times[1:]``, for a time-dependent problem.
        states: The state at each of ``times``, for a time-dependent problem.
    """

    objective: float
    converged: bool
    message: str
    method: str
    iterations: int
    pde_solves: int
    residual: float
    support_fraction: float
    history: list[Iteration] = field(repr=False)
    violation: float = 0.0
    multipliers: list[float] = field(default_factory=list, repr=False)
    state_multiplier: Function | list[Function] | None = field(default=None, repr=False)
    x: Array | None = field(default=None, repr=False)
    adjoint: Function | None = field(default=None, repr=False)
    rigid: Function | None = field(default=None, repr=False)
    stress: Function | None = field(default=None, repr=False)
    controls: list[Function] | None = field(default=None, repr=False)
    states: list[Function] | None = field(default=None, repr=False)
