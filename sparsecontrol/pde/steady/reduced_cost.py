"""The cost as a function of the control alone, with derivatives from the adjoint."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import ufl
from dolfinx import fem

from sparsecontrol.composite.smooth import CHEAP_KKT, Hessian, KKTBlocks, PointCache, Smooth
from sparsecontrol.linalg.linear_solver import suits_factorisation
from sparsecontrol.linalg.matrices import Action, product, transposed_product
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.space import Mat, Vec
from sparsecontrol.pde.constraints.rows import Blocks, added
from sparsecontrol.pde.forms.assembly import (
    Assembled,
    AssembledMatrix,
    Scalar,
    Vector,
    depends,
    differentiate,
    differentiate_again,
)
from sparsecontrol.pde.forms.switches import is_piecewise
from sparsecontrol.pde.state_equation import StateEquation
from sparsecontrol.pde.steady.misfits import Measurements
from sparsecontrol.pde.unknown import Unknown

# A Newton step needs fewer digits from an iterative PDE solver than a gradient does.
_HESSIAN_ACCURACY = 1e-9
# The coupled system has three unknowns a node, and its factors about nine times the entries.
_COUPLED_GROWTH = 3


@dataclass(eq=False)
class Solution:
    """What is known at one control: the free values of the state and the adjoint, and f."""

    x: Vec
    state: Vec
    value: float
    adjoint: Vec | None = None
    gradient: Vec | None = None


class Derivatives:
    """The compiled derivatives of the cost J and of the Lagrangian L = J − F(y, u; p).

    Attributes:
        linear: Whether F is affine in the state and the control together.
        quadratic: Whether besides J is quadratic.
    """

    def __init__(
        self, cost: ufl.Form, equation: StateEquation, control: Unknown, gauss_newton: bool
    ) -> None:
        y, u, residual = equation.state, control.function, equation.residual.form
        states, controls = equation.dofs, control.dofs
        self.adjoint = fem.Function(y.function_space, name="adjoint")
        control_jacobian = differentiate(residual, u)
        self.linear = not (
            equation.jacobian.varying
            or depends(control_jacobian, y, u)
            or is_piecewise(residual, y, u)
        )
        lagrangian = cost
        if not (self.linear or gauss_newton):
            lagrangian = cost - ufl.replace(residual, {residual.arguments()[0]: self.adjoint})

        def second(first: fem.Function, then: fem.Function) -> AssembledMatrix:
            form = differentiate_again(differentiate(lagrangian, first), then)
            rows, columns = (states if f is y else controls for f in (first, then))
            varying = depends(form, y, u, self.adjoint)
            return AssembledMatrix(
                form, "the cost's second derivative", rows, columns, varying=varying
            )

        self.cost = Scalar(cost, "the cost", states.comm)
        self.by_state = Vector(differentiate(cost, y), "the cost's derivative", states)
        self.by_control = Vector(differentiate(cost, u), "the cost's derivative", controls)
        self.control_jacobian = AssembledMatrix(
            control_jacobian,
            "the state equation",
            states,
            controls,
            varying=depends(control_jacobian, y, u),
        )
        self.state_state, self.state_control = second(y, y), second(y, u)
        self.control_control = second(u, u)
        self.blocks = [self.state_state, self.state_control, self.control_control]
        self.quadratic = self.linear and not (
            any(block.varying for block in self.blocks) or is_piecewise(cost, y, u)
        )
        self.forms: list[Assembled] = [
            self.cost,
            self.by_state,
            self.by_control,
            self.control_jacobian,
        ]
        self.forms += [*self.blocks, equation.residual, equation.jacobian]


def hessian_action(
    b: Mat, blocks: tuple[Mat, Mat | None, Mat], inverse: Action, transposed: Action
) -> Action:
    """The reduced Hessian of `KKTBlocks`, from B, the ``blocks`` Q, N and R, A⁻¹ and A⁻ᵀ."""
    q, n, r = blocks

    def apply(step: Vec) -> Vec:
        response = inverse(-product(b, step))
        load, image = product(q, response), product(r, step)
        if n is not None:
            load += product(n, step)
            image += transposed_product(n, response)
        return image - transposed_product(b, transposed(load))

    return apply


class ReducedCost(Smooth):
    """f(u) = J(y(u), u) for any equation and cost, by assembling at each control.

    Attributes:
        control_jacobian: B, where the derivatives were last taken.
        blocks: Q, N and R of `KKTBlocks`, as they stood at the last `hessian`.
    """

    def __init__(self, derivatives: Derivatives, equation: StateEquation, control: Unknown) -> None:
        self.derivatives, self.equation, self._control = derivatives, equation, control
        self.measurements: Measurements | None = None
        self._recent, self._guess = PointCache[Solution](2), equation.read()
        self._linearised: Solution | None = None
        self._kkt_cost: float | None = None
        self._factorises = True
        self.control_jacobian: Mat = None
        self.blocks: tuple[Mat, Mat | None, Mat] = (None, None, None)

    @property
    def pde_solves(self) -> int:  # type: ignore[override]
        return self.equation.solves

    def reset(self, options: LinearOptions, measurements: Measurements | None, moved: bool) -> None:
        """Begin a solve. Data may have changed since the last one, and so may the mesh."""
        self.measurements = measurements
        dimension = self.equation.dimension
        size = _COUPLED_GROWTH * self.equation.dofs.size
        self._kkt_cost, self._factorises = None, options.kind in ("auto", "direct")
        if suits_factorisation(size, dimension, options):
            states = self.equation.dofs.size
            self._kkt_cost = min(
                max(CHEAP_KKT, states / 60 if dimension > 2 else states**0.5 / 2), 500
            )
        elif suits_factorisation(self.equation.dofs.size, dimension, options):
            self._kkt_cost = np.inf  # Only a barrier on the state is worth it.
        for form in self.derivatives.forms if moved else []:
            form.forget()
        self._renew(moved)

    def _renew(self, moved: bool) -> None:
        self._recent, self._linearised, self._guess = PointCache(2), None, self.equation.read()

    def at(self, x: Vec) -> Solution:
        """The state and the cost at ``x``. The last two are remembered."""
        return self._recent.at(x, self._solve)

    def value(self, x: Vec) -> float:
        return self.at(x).value

    def gradient(self, x: Vec) -> Vec:
        solution = self.at(x)
        if solution.gradient is None:
            solution.adjoint, solution.gradient = self._differentiate(solution)
            self._guess = solution.state
        return solution.gradient.copy()

    def whole_state(self, solution: Solution) -> Vec:
        """The free values of the state."""
        return solution.state

    def show(self, solution: Solution) -> None:
        """Put the control, the state and the adjoint into their functions."""
        self._control.write(solution.x)
        self.equation.write(self.whole_state(solution))
        if solution.adjoint is not None:
            self.equation.dofs.write(solution.adjoint, self.derivatives.adjoint)

    def _cost(self) -> float:
        return self.derivatives.cost.get() + (self.measurements.value() if self.measurements else 0)

    def _cost_by_state(self) -> Vec:
        gradient = self.derivatives.by_state.get()
        return gradient + self.measurements.gradient() if self.measurements else gradient

    def _solve(self, x: Vec) -> Solution:
        self._control.write(x)
        self._linearised = None if self.equation.jacobian.varying else self._linearised
        state = self.equation.solve(self._guess)
        return Solution(x, state, self._cost())

    def _linearise(self, solution: Solution) -> None:
        """Have the factors and the blocks of the derivatives stand at ``solution``."""
        if self._linearised is not solution:
            self.show(solution)
            self.equation.factorised()
            self.control_jacobian = self.derivatives.control_jacobian.get()
            self._linearised = solution

    def _differentiate(self, solution: Solution) -> tuple[Vec, Vec]:
        self.show(solution)
        self._linearise(solution)
        adjoint = self.equation.solve_linearised(self._cost_by_state(), transpose=True)
        through_state = transposed_product(self.control_jacobian, adjoint)
        return adjoint, self.derivatives.by_control.get() - through_state

    def tangent(self, step: Vec) -> Vec:
        """The change of the state for a ``step`` of the control."""
        return self.equation.solve_linearised(-product(self.control_jacobian, step))

    def tangent_transpose(self, load: Vec) -> Vec:
        """The transpose of `tangent`."""
        adjoint = self.equation.solve_linearised(load, transpose=True)
        return -transposed_product(self.control_jacobian, adjoint)

    def hessian(self, x: Vec) -> Hessian:
        self.gradient(x)
        solution = self.at(x)
        self._guess = solution.state
        self.show(solution)
        self._linearise(solution)
        self.blocks = self._second_derivatives()
        return self._valid_at(solution, self._hessian_of(*self.blocks))

    def lagrangian_hessian(self, x: Vec, load: Vec, more: list[Blocks]) -> Hessian:
        """The Hessian of f plus terms with the derivative ``load`` by the state, and ``more``."""
        self.gradient(x)
        solution = self.linearised_at(x)
        self._guess = solution.state
        self.show(solution)
        if not self.derivatives.linear:
            adjoint = solution.adjoint + self.equation.solve_linearised(load, transpose=True)
            self.equation.dofs.write(adjoint, self.derivatives.adjoint)
        q, n, r = (added(*parts) for parts in zip(self._second_derivatives(), *more, strict=True))
        return self._valid_at(solution, self._hessian_of(q, n, r))

    def linearised_at(self, x: Vec) -> Solution:
        """Have `tangent` and its transpose hold at ``x``."""
        self._linearise(solution := self.at(x))
        return solution

    def _valid_at(self, solution: Solution, hessian: Hessian) -> Hessian:
        action = hessian.apply

        def apply(step: Vec) -> Vec:
            self._linearise(solution)  # A rejected trial point may have replaced the factors.
            return action(step)

        hessian.apply = apply
        return hessian

    def _second_derivatives(self) -> tuple[Mat, Mat | None, Mat]:
        forms = self.derivatives
        q, r = forms.state_state.get(), forms.control_control.get()
        if self.measurements:
            q = q + self.measurements.hessian
        return q, None if forms.state_control.empty else forms.state_control.get(), r

    def _hessian_of(self, q: Mat, n: Mat | None, r: Mat) -> Hessian:
        # The closures leave out self, which keeps them: a cycle would hold on to the factors.
        equation, b = self.equation, self.control_jacobian
        solve = partial(equation.solve_linearised, rtol=_HESSIAN_ACCURACY)
        apply = hessian_action(b, (q, n, r), solve, partial(solve, transpose=True))

        def count() -> None:
            equation.solves += 2

        hessian = Hessian(apply, r, dimension=self.equation.dimension)
        linear = self.derivatives.linear
        if self._kkt_cost is not None or (linear and self._factorises):
            # A trial point overwrites the blocks of a nonlinear equation in place.
            a, kept = (m if linear else m.copy() for m in (equation.jacobian.get(), b))
            hessian.blocks = blocks = KKTBlocks(a, kept, q, n, count)
            if self._kkt_cost is not None:
                hessian.kkt, hessian.kkt_cost = lambda: blocks, self._kkt_cost
        return hessian
