"""The reduced cost of a linear-quadratic problem."""

from dataclasses import replace
from typing import Any, cast

from sparsecontrol.composite.smooth import Hessian, PointCache, Smooth
from sparsecontrol.linalg.low_rank import LowRank
from sparsecontrol.linalg.matrices import Action, product, transposed_product
from sparsecontrol.linalg.space import Vec
from sparsecontrol.pde.forms.assembly import cancels
from sparsecontrol.pde.steady.inexact_cost import FINE, ROUGH, WELL_CONDITIONED, InexactCost
from sparsecontrol.pde.steady.reduced_cost import ReducedCost, Solution, hessian_action


class QuadraticCost(ReducedCost):
    """f for a linear equation and a quadratic cost, by sparse products alone.

    Everything is expanded about the state of the zero control, so a large offset such as a
    temperature in kelvin costs no digits. A `Solution` holds the state's departure from there.
    """

    quadratic = True
    _hessian: Hessian | None = None
    _at_zero: Solution | None = None
    _model: tuple[Hessian, float] | None = None  # With the error of a solve for a gradient.
    _estimates: PointCache[Solution] | None = None
    _versions: tuple[object, ...] = ()
    _source, _ready = 0, False
    # At the zero control: the state, and J with its derivatives by the state and the control.
    _rest = _constant = _by_state = _by_control = cast(Any, None)

    def _renew(self, moved: bool) -> None:
        self._ready, self._estimates = False, None
        if moved:
            self._versions = ()

    def _prepare(self) -> None:
        """Assemble what has changed since the last solve, and keep the rest."""
        if self._ready:
            return
        forms, equation = self.derivatives, self.equation
        shown = self._control.read()
        self._control.write(0.0)
        equation.write(0.0)
        equation.factorised()
        self.control_jacobian = forms.control_jacobian.get()
        for form in (equation.residual, *forms.blocks):
            form.get()
        matrices = (equation.jacobian, forms.control_jacobian, *forms.blocks)
        solvers = self._kkt_cost, self._factorises
        versions = (self.measurements, *(matrix.version for matrix in matrices), solvers)
        if versions != self._versions:
            self.blocks = self._second_derivatives()
            self._hessian, self._model = self._hessian_of(*self.blocks), None
            if self.blocks[1] is None and self.blocks[0].getDiagonal().min()[1] >= 0:
                self._hessian.low_rank = LowRank(self._control.space)
        if versions != self._versions or equation.residual.version != self._source:
            self._source, self._at_zero = equation.residual.version, None
            self._recent.known.clear()
            self._rest = equation.solve(self.control_jacobian.createVecLeft())
        equation.write(self._rest)
        earlier = [form.version for form in (forms.cost, forms.by_state, forms.by_control)]
        self._constant, self._by_state = self._cost(), self._cost_by_state()
        self._by_control = forms.by_control.get()
        if earlier != [form.version for form in (forms.cost, forms.by_state, forms.by_control)]:
            self._recent.known, self._at_zero = [], None
        self._control.write(shown)
        self._versions, self._ready = versions, True

    def at(self, x: Vec) -> Solution:
        self._prepare()
        if x.norm():
            return super().at(x)
        self._at_zero = self._at_zero or Solution(x.copy(), 0 * self._rest, self._constant)
        return self._at_zero

    def _linearise(self, solution: Solution) -> None:
        """The factors and the blocks are the same at every control."""

    def whole_state(self, solution: Solution) -> Vec:
        return self._rest + solution.state

    def _expanded(self, x: Vec, response: Vec) -> tuple[float, Vec, Vec]:
        """What J gains from the zero control, and its derivatives by the state and the control."""
        q, n, r = self.blocks
        by_state = self._by_state + product(q, response)
        by_control = self._by_control + product(r, x)
        if n is not None:
            by_state += product(n, x)
            by_control += transposed_product(n, response)
        gain = (self._by_state + by_state).dot(response) + (self._by_control + by_control).dot(x)
        return gain / 2, by_state, by_control

    def _estimate(self, x: Vec) -> Solution | None:
        """What the `inexact` cost knows at ``x``."""
        known = self._estimates.known if self._estimates else []
        return next((solution for point, solution in known if point.equal(x)), None)

    def _solve(self, x: Vec) -> Solution:
        estimate, source = self._estimate(x), -product(self.control_jacobian, x)
        response = self.equation.solve_linearised(source, guess=estimate and estimate.state)
        gain = self._expanded(x, response)[0]
        if cancels(self._constant, gain):
            return Solution(x, response, self._assembled_value(x, response))
        return Solution(x, response, self._constant + gain)

    def _assembled_value(self, x: Vec, response: Vec) -> float:
        shown = self._control.read(), self.equation.read()
        self._control.write(x)
        self.equation.write(self._rest + response)
        value = self.derivatives.cost.fresh()
        value += self.measurements.value() if self.measurements else 0
        self._control.write(shown[0])
        self.equation.write(shown[1])
        return value

    def _differentiate(self, solution: Solution) -> tuple[Vec, Vec]:
        _, by_state, by_control = self._expanded(solution.x, solution.state)
        guess = (estimate := self._estimate(solution.x)) and estimate.adjoint
        adjoint = self.equation.solve_linearised(by_state, transpose=True, guess=guess)
        return adjoint, by_control - transposed_product(self.control_jacobian, adjoint)

    def inexact(self, x: Vec) -> Smooth | None:
        gradient, equation, exact = self.gradient(x), self.equation, self.hessian(x)
        if exact.low_rank is None or equation.approximate_inverse(ROUGH[0]) is None:
            return None

        def model(error: float) -> Hessian:
            inverse = cast(Action, equation.approximate_inverse(error))
            action = hessian_action(self.control_jacobian, self.blocks, inverse, inverse)
            return replace(exact, apply=action, low_rank=LowRank(self._control.space))

        if self._model is None:
            rough, space = model(ROUGH[0]), self._control.space
            slope = space.vector(space.slope(gradient))
            whole, local = rough.apply_approximate(slope), product(self.blocks[2], slope)
            well = whole.dot(slope) < WELL_CONDITIONED * local.dot(slope)
            self._model = (rough, ROUGH[1]) if well else (model(FINE[0]), FINE[1])
        hessian, fine = self._model[0], cast(Action, equation.approximate_inverse(self._model[1]))
        self._estimates = PointCache[Solution](3)
        self._estimates.at(x, self.at)

        def derivatives(x: Vec, response: Vec) -> tuple[float, Vec, Vec]:
            gain, by_state, by_control = self._expanded(x, response)
            return self._constant + gain, by_state, by_control

        matrices = equation.jacobian.get(), self.control_jacobian
        return InexactCost(*matrices, fine, derivatives, hessian, self._estimates)

    def hessian(self, x: Vec) -> Hessian:
        self._prepare()
        assert self._hessian is not None
        return self._hessian
