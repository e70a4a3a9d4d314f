"""The cost of a time-stepping scheme as a function of the control, with its discrete adjoint."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import combinations_with_replacement

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from sparsecontrol.composite.smooth import Hessian, PointCache, Smooth
from sparsecontrol.linalg.low_rank import LowRank
from sparsecontrol.linalg.matrices import transposed_product
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.space import Array, Mat, Vec
from sparsecontrol.pde.constraints.rows import Blocks, added
from sparsecontrol.pde.forms.assembly import (
    Assembled,
    AssembledMatrix,
    Scalar,
    Vector,
    cancels,
    depends,
    differentiate,
    differentiate_again,
)
from sparsecontrol.pde.forms.switches import is_piecewise
from sparsecontrol.pde.state_equation import StateEquation
from sparsecontrol.pde.transient.kkt import KKT_LIMIT, kkt_blocks, kkt_cost
from sparsecontrol.pde.transient.space_time import SpaceTimeLayout
from sparsecontrol.pde.transient.sweeps import CONTROL, PREVIOUS, STATE, Step, hessian_sweeps
from sparsecontrol.pde.unknown import Unknown

# MUMPS takes MPI communicators for each factorisation that is alive, and there are few.
_MOST_KEPT_FACTORS = 200


@dataclass(eq=False)
class Trajectory:
    """What is known at one control. ``states`` has a function's whole array for each time."""

    x: Vec
    states: Array
    value: float
    gradient: Vec | None = None
    hessian: Hessian | None = None
    steps: list[Step] = field(default_factory=list)
    free_states: Array | None = None


class TimeCost(Smooth):
    """f(u) = Σ Δt_k j(y_k, y_{k−1}, u_k) + j_T(y_N), where F(y_k, y_{k−1}, u_k) = 0.

    A linear-quadratic problem is assembled along the trajectory of the zero control, and from
    there on costs sparse products and back-substitutions.

    Args:
        set_time: Makes the user's data those of step k, counted from 0.
    """

    def __init__(
        self,
        cost: ufl.Form,
        terminal: ufl.Form,
        equation: StateEquation,
        previous: fem.Function,
        control: Unknown,
        layout: SpaceTimeLayout,
        set_time: Callable[[int], None],
        gauss_newton: bool,
    ) -> None:
        self.equation, self._previous, self._control = equation, previous, control
        self._set_time, self._layout, self._initial = set_time, layout, previous.x.array.copy()
        self._recent = PointCache[Trajectory](2)
        self._rest: Trajectory | None = None
        y, residual, states = equation.state, equation.residual.form, equation.dofs
        functions, dofs = (y, previous, control.function), (states, states, control.dofs)
        self._adjoint = fem.Function(y.function_space)
        self._previous_jacobian, self._control_jacobian = (
            AssembledMatrix(
                differentiate(residual, functions[i]), "the state equation", states, dofs[i]
            )
            for i in (PREVIOUS, CONTROL)
        )
        first = [equation.jacobian, self._previous_jacobian, self._control_jacobian]
        linear = not any(depends(matrix.form, *functions) for matrix in first)
        linear = linear and not is_piecewise(residual, *functions)
        self.linear, self._factorises, lagrangian = linear, True, cost
        if not (linear or gauss_newton):
            lagrangian = cost - ufl.replace(residual, {residual.arguments()[0]: self._adjoint})
        subject = "the cost's derivative"
        self._cost = Scalar(cost, "the cost", states.comm)
        self._by = [
            Vector(differentiate(cost, f), subject, d) for f, d in zip(functions, dofs, strict=True)
        ]
        self._second: dict[tuple[int, int], AssembledMatrix] = {}
        for i, j in combinations_with_replacement((STATE, PREVIOUS, CONTROL), 2):
            form = differentiate_again(differentiate(lagrangian, functions[i]), functions[j])
            if not form.empty() or i == CONTROL:
                self._second[i, j] = AssembledMatrix(form, subject, dofs[i], dofs[j])
        self._terminal = Scalar(terminal, "the terminal cost", states.comm)
        self._terminal_by = Vector(differentiate(terminal, y), subject, states)
        self._terminal_second = AssembledMatrix(
            differentiate_again(self._terminal_by.form, y), subject, states, states
        )
        self._matrices = [*first, *self._second.values(), self._terminal_second]
        curved = any(depends(matrix.form, *functions) for matrix in self._matrices)
        self.quadratic = linear and not (curved or is_piecewise(cost + terminal, *functions))
        self._built: tuple[list[int], Hessian] | None = None

    @property
    def pde_solves(self) -> int:  # type: ignore[override]
        return self.equation.solves

    @property
    def layout(self) -> SpaceTimeLayout:
        """That of the control."""
        return self._layout

    def reset(self, layout: SpaceTimeLayout, options: LinearOptions, moved: bool) -> None:
        """Begin a solve from the initial state that ``previous`` holds."""
        self.equation.configure(options)
        self._factorises = options.kind in ("auto", "direct")
        self._layout, self._initial = layout, self._previous.x.array.copy()
        self._recent, self._rest = PointCache(2), None
        vectors: list[Assembled] = [self.equation.residual, *self._by, self._terminal_by]
        for form in [*self._matrices, *vectors, self._cost, self._terminal] if moved else []:
            form.forget()

    @contextmanager
    def _stepping(self) -> Iterator[None]:
        """``previous`` holds the initial state again afterwards, whatever happens."""
        try:
            yield
        finally:
            self._previous.x.array[:] = self._initial
            PETSc.garbage_cleanup(self._layout.space.comm)

    def _enter(self, k: int, states: Array, controls: Array) -> None:
        """Give all functions the values of step k."""
        self._set_time(k)
        self._previous.x.array[:], self.equation.state.x.array[:] = states[k], states[k + 1]
        self._control.write(controls[k])

    def march(self, x: Vec) -> Trajectory:
        """Solve the steps one after the other."""
        lengths, controls = self._layout.lengths, self._layout.split(x)
        states, value = np.empty((len(lengths) + 1, len(self._initial))), 0.0
        states[0] = self._initial
        with self._stepping():
            for k, length in enumerate(lengths):
                states[k + 1] = states[k]
                self._enter(k, states, controls)
                self.equation.solve(self.equation.read())
                states[k + 1] = self.equation.state.x.array
                value += length * self._cost.get()
            return Trajectory(x, states, value + self._terminal.get())

    def visit(self, x: Vec, states: Array) -> Iterator[None]:
        """Give all functions the values of each step in turn."""
        controls = self._layout.split(x)
        with self._stepping():
            for k in range(len(controls)):
                self._enter(k, states, controls)
                yield

    def state_cost(self, states: Array) -> float:
        """The cost of ``states``, a row for each time, with the control at zero."""
        value, zero = 0.0, np.zeros((len(states), 1))
        with self._stepping():
            for k, length in enumerate(self._layout.lengths):
                self._enter(k, states, zero)
                value += length * self._cost.get()
            return value + self._terminal.get()

    def _sweep_back(
        self, trajectory: Trajectory, loads: Array | None = None
    ) -> tuple[Vec, list[Step], Mat]:
        """March the adjoint backward, with ``loads`` added at each step.

        Returns the gradient, each step's derivatives, and the second one of the terminal cost.
        """
        layout, equation = self._layout, self.equation
        controls, steps = layout.split(trajectory.x), list[Step]()
        gradient = np.empty_like(controls)
        with self._stepping():
            self._enter(len(controls) - 1, trajectory.states, controls)
            carried, terminal = self._terminal_by.get(), self._terminal_second.get()
            for k, length in reversed(list(enumerate(layout.lengths.tolist()))):
                self._enter(k, trajectory.states, controls)
                solve = equation.frozen_solver(keep_factors=k < _MOST_KEPT_FACTORS)
                jacobians = [matrix.get() for matrix in self._matrices[:3]]
                if equation.jacobian.varying:  # The next step overwrites it.
                    jacobians[0] = jacobians[0].copy() if self._has_kkt() else None
                previous_jacobian, control_jacobian = jacobians[1:]
                by_state, by_previous, by_control = (length * by.get() for by in self._by)
                by_state.array[:] += 0 if loads is None else loads[k]
                adjoint = solve(by_state + carried, transpose=True)
                carried = by_previous - transposed_product(previous_jacobian, adjoint)
                gradient[k] = (by_control - transposed_product(control_jacobian, adjoint)).array_r
                equation.dofs.write(adjoint / length, self._adjoint)
                second = {pair: block.get() for pair, block in self._second.items()}
                steps.insert(0, Step(length, solve, *jacobians, second=second))  # type: ignore[misc]
        return layout.space.vector(layout.join(gradient)), steps, terminal

    def _has_kkt(self) -> bool:
        size = self.equation.dofs.size * len(self._layout.lengths)
        return self._factorises and size <= KKT_LIMIT[self.equation.dimension]

    def _hessian_of(
        self, steps: list[Step], terminal: Mat, earlier: Hessian | None = None
    ) -> Hessian:
        """The Hessian of these steps, which keeps what is known of an equal ``earlier`` one."""
        layout, equation = self._layout, self.equation

        def apply(direction: Vec) -> Vec:
            image = hessian_sweeps(steps, terminal, layout.split(direction))
            return layout.space.vector(layout.join(image))

        def count() -> None:
            equation.solves += 2 * len(steps)

        controls = [step.second[CONTROL, CONTROL] for step in steps]
        sparse = earlier.sparse if earlier else layout.matrix(controls, layout.lengths)
        hessian = Hessian(apply, sparse, dimension=equation.dimension)
        hessian.low_rank = earlier.low_rank if earlier else None
        if self._has_kkt():
            hessian.kkt = cache(
                partial(kkt_blocks, steps, terminal, self._control.dofs.block, count)
            )
            hessian.kkt_cost = kkt_cost(equation.dofs.size * len(steps), equation.dimension)
        return hessian

    def _differentiate(self, trajectory: Trajectory) -> None:
        trajectory.gradient, trajectory.steps, terminal = self._sweep_back(trajectory)
        versions = [matrix.version for matrix in self._matrices]
        earlier = self._built[1] if self._built and self._built[0] == versions else None
        trajectory.hessian = hessian = self._hessian_of(trajectory.steps, terminal, earlier)
        if self.quadratic:
            if not earlier and not {(STATE, CONTROL), (PREVIOUS, CONTROL)} & set(self._second):
                hessian.low_rank = LowRank(self._layout.space)
            self._built = versions, hessian

    def lagrangian_hessian(self, x: Vec, loads: Array, more: list[list[Blocks]]) -> Hessian:
        """The Hessian of f plus terms with these first and second derivatives at each step."""
        _, steps, terminal = self._sweep_back(self.at(x), loads)
        for step, blocks in zip(steps, more, strict=True):
            pairs = ((STATE, STATE), (STATE, CONTROL), (CONTROL, CONTROL))
            for pair, *parts in zip(pairs, *blocks, strict=True):
                if (extra := added(*parts)) is not None:
                    step.second[pair] = added(step.second.get(pair), extra / step.length)
        return self._hessian_of(steps, terminal)

    def linearised_steps(self, x: Vec) -> list[Step]:
        """The derivatives of each step at ``x``."""
        return (self._rest or self._derived(x)).steps

    def at(self, x: Vec) -> Trajectory:
        """The trajectory of ``x``. For a quadratic problem it has no states of its own."""
        return self._recent.at(x, self._expand if self.quadratic else self.march)

    def _expand(self, x: Vec) -> Trajectory:
        if self._rest is None:
            self._rest = self.march(self._layout.space.vector())
            self._differentiate(self._rest)
        rest = self._rest
        assert rest.hessian is not None and rest.gradient is not None
        gradient = rest.gradient + rest.hessian.apply(x) if x.norm() else rest.gradient
        gain = 0.5 * x.dot(rest.gradient + gradient)
        value = self.march(x).value if cancels(rest.value, gain, 1e-4) else rest.value + gain
        return Trajectory(x, rest.states, value, gradient, rest.hessian, rest.steps)

    def _derived(self, x: Vec) -> Trajectory:
        trajectory = self.at(x)
        if trajectory.hessian is None:
            for _, known in self._recent.known:  # Their factors would double the memory.
                known.hessian, known.steps = None, []
            self._differentiate(trajectory)
        return trajectory

    def value(self, x: Vec) -> float:
        return self.at(x).value

    def gradient(self, x: Vec) -> Vec:
        return self._derived(x).gradient.copy()  # type: ignore[union-attr]

    def hessian(self, x: Vec) -> Hessian:
        hessian = self._derived(self._rest.x if self._rest else x).hessian
        assert hessian is not None
        return hessian

    def states(self, x: Vec) -> Array:
        """The state at every time, as rows."""
        return (self.march(x) if self.quadratic else self.at(x)).states
