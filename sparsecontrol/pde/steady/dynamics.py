"""A steady problem as one time step, for the constraints."""

from collections.abc import Iterator

from sparsecontrol.composite.smooth import Hessian
from sparsecontrol.linalg.space import Array, Vec, filled
from sparsecontrol.pde.constraints.rows import Blocks
from sparsecontrol.pde.forms.dofs import Dofs
from sparsecontrol.pde.steady.reduced_cost import ReducedCost


class SteadyDynamics:
    """The `Dynamics` of ``cost``, whose control has the free values ``controls``."""

    def __init__(self, cost: ReducedCost, controls: Dofs) -> None:
        self._cost, self._controls, self.linear = cost, controls, cost.derivatives.linear

    def _load(self, loads: Array) -> Vec:
        return filled(self._cost.equation.dofs.vector(), loads[0])

    def split(self, x: Vec) -> Array:
        return x.array_r[None].copy()

    def join(self, rows: Array) -> Vec:
        return filled(self._controls.vector(), rows[0])

    def free_states(self, x: Vec) -> Array:
        return self.split(self._cost.whole_state(self._cost.at(x)))

    def steps_at(self, x: Vec) -> Iterator[int]:
        self._cost.show(self._cost.at(x))
        yield 0

    def state_change(self, x: Vec, step: Vec) -> Array:
        self._hold_at(x)
        return self.split(self._cost.tangent(step))

    def state_change_transpose(self, x: Vec, loads: Array) -> Vec:
        self._hold_at(x)
        return self._cost.tangent_transpose(self._load(loads))

    def _hold_at(self, x: Vec) -> None:
        if not (self.linear and self._cost.quadratic):
            self._cost.linearised_at(x)

    def lagrangian_hessian(self, x: Vec, loads: Array, more: list[list[Blocks]]) -> Hessian:
        return self._cost.lagrangian_hessian(x, self._load(loads), more[0])
