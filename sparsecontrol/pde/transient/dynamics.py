"""The trajectory as a function of the control, for the constraints."""

from collections.abc import Iterator

import numpy as np

from sparsecontrol.composite.smooth import Hessian
from sparsecontrol.linalg.space import Array, Vec
from sparsecontrol.pde.constraints.rows import Blocks
from sparsecontrol.pde.transient.reduced_cost import TimeCost
from sparsecontrol.pde.transient.sweeps import adjoint_sweep, tangent_sweep


class TimeDynamics:
    """The `Dynamics` of ``cost``."""

    def __init__(self, cost: TimeCost) -> None:
        self._cost, self.linear = cost, cost.linear

    def split(self, x: Vec) -> Array:
        return self._cost.layout.split(x)

    def join(self, rows: Array) -> Vec:
        return self._cost.layout.space.vector(self._cost.layout.join(rows))

    def free_states(self, x: Vec) -> Array:
        trajectory = self._cost.at(x)
        if trajectory.free_states is None:
            free = trajectory.states[1:, self._cost.equation.dofs.indices]
            # A quadratic cost keeps the states of the zero control alone.
            expanded = self._cost.quadratic and x.norm()
            trajectory.free_states = free + self.state_change(x, x) if expanded else free
        return trajectory.free_states

    def steps_at(self, x: Vec) -> Iterator[int]:
        equation, states = self._cost.equation, self.free_states(x)
        for k, _ in enumerate(self._cost.visit(x, self._cost.at(x).states)):
            equation.dofs.write(states[k], equation.state)
            yield k

    def state_change(self, x: Vec, step: Vec) -> Array:
        responses = tangent_sweep(self._cost.linearised_steps(x), self.split(step))
        return np.array([response.array_r for response in responses[1:]])

    def state_change_transpose(self, x: Vec, loads: Array) -> Vec:
        return self.join(adjoint_sweep(self._cost.linearised_steps(x), loads))

    def lagrangian_hessian(self, x: Vec, loads: Array, more: list[list[Blocks]]) -> Hessian:
        return self._cost.lagrangian_hessian(x, loads, more)
