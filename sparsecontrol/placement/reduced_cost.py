"""The state and the tracking cost as functions of the strengths of devices."""

from collections.abc import Callable, Sequence

import numpy as np
from dolfinx import fem

from sparsecontrol.linalg.matrices import product
from sparsecontrol.linalg.space import Array, Vec
from sparsecontrol.pde.steady.problem import ControlProblem
from sparsecontrol.placement.devices import Devices
from sparsecontrol.placement.sites import Site


class ReducedQuadratic:
    """J(s) = J(0) + gᵀs + ½ sᵀHs for strengths s at all sites, where H is known by its action.

    It works with the factors that the problem keeps. All methods are collective.

    Args:
        problem: A linear-quadratic problem, just discretised.
        devices: What the strengths mean.
        pause: Called before each product with H. It may raise to end the work.

    Attributes:
        uncontrolled: J(0).
        slope: g, with a row for each of this rank's sites.
    """

    def __init__(
        self, problem: ControlProblem, devices: Devices, pause: Callable[[], None]
    ) -> None:
        self.devices, self.pause = devices, pause
        self._cost, self._unknown = problem.reduced_cost, problem.variable
        self._equation, self._state_cost = self._cost.equation, problem.state_cost
        zero = self._unknown.space.vector()
        self._cost.gradient(zero)
        rest = self._cost.at(zero)
        assert rest.adjoint is not None
        self._state, self._adjoint = self._cost.whole_state(rest), rest.adjoint
        self._shown = self._adjoint
        self._equation.write(self._state)
        self.uncontrolled = self._state_cost()
        self.slope = -devices.load_transpose(self._adjoint)

    def _solve(self, sites: Sequence[Site], strengths: Array) -> tuple[Vec, Vec]:
        """What these devices add to the state and to the adjoint."""
        load = self.devices.load(self.devices.scatter(sites, strengths))
        response = -self._equation.solve_linearised(load)
        load = product(self._cost.blocks[0], response)
        return response, self._equation.solve_linearised(load, transpose=True)

    def hessian_columns(self, sites: Sequence[Site], strengths: Array) -> Array:
        """H s for a few devices, with a row for each of this rank's sites."""
        self.pause()
        if not np.any(strengths):
            return np.zeros_like(self.slope)
        return -self.devices.load_transpose(self._solve(sites, strengths)[1])

    def show(self, sites: Sequence[Site], strengths: Array) -> tuple[float, Array]:
        """Put these devices into the control and the state, and measure J and its gradient."""
        response, change = self._solve(sites, strengths)
        self._shown = self._adjoint + change
        self._equation.write(self._state + response)
        self._unknown.write(self.devices.control(sites, strengths))
        return self._state_cost(), -self.devices.gather(
            sites, self.devices.load_transpose(self._shown)
        )

    def adjoint(self) -> fem.Function:
        """The adjoint state of the devices that were last shown."""
        adjoint = fem.Function(self._equation.state.function_space, name="adjoint")
        self._equation.dofs.write(self._shown, adjoint)
        return adjoint
