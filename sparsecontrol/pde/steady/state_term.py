"""An L¹ misfit as a penalty term, whose operator passes through a linear PDE."""

from typing import Any

import numpy as np
import scipy.sparse

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import require
from sparsecontrol.linalg.matrices import product
from sparsecontrol.linalg.space import Array, Space, Vec
from sparsecontrol.pde.forms.weights import Region
from sparsecontrol.pde.steady.misfits import L1Misfit
from sparsecontrol.pde.steady.reduced_cost import ReducedCost
from sparsecontrol.pde.unknown import Unknown
from sparsecontrol.penalties.penalty import L1
from sparsecontrol.penalties.term import Term


class StateTerm(Term):
    """Σ w |y(x) − target| over the nodes of the misfit's region."""

    def __init__(
        self,
        misfit: L1Misfit,
        cost: ReducedCost,
        space: Space,
        tags: dict[str, Any],
        unknowns: dict[str, Any],
    ) -> None:
        if not cost.derivatives.linear:
            raise SparseControlError(
                "L1Misfit needs a state equation that is linear in the state and the control. "
                "With a nonlinear one, track by a smooth cost or by PointMisfit."
            )
        equation, self._cost = cost.equation, cost
        state = equation.state
        tracked = Unknown(
            state, Region(misfit.region, state.function_space.mesh, tags), [], "state", unknowns
        )
        plain, nodes = tracked.term(L1(misfit.weight)), tracked.dofs.indices
        target = tracked.values(misfit.target, "The target of L1Misfit")[nodes]
        require(space.comm, np.isfinite(target), "The target of L1Misfit holds NaN or infinity.")
        rows = scipy.sparse.eye_array(len(state.x.array), format="csr")[nodes]
        equation.write(equation.read())
        super().__init__(
            plain.penalty,
            space,
            plain.weights,
            plain.measure,
            operator=equation.dofs.matrix(rows),
            offset=equation.dofs.remainder(rows, state) - target,
            on_state=True,
        )

    def apply(self, step: Vec) -> Array:
        return product(self.operator, self._cost.tangent(step)).array_r[:, None].copy()

    def image(self, x: Vec) -> Array:
        state = self._cost.whole_state(self._cost.at(x))
        return (product(self.operator, state).array_r + self.offset)[:, None]

    def adjoint(self, values: Array) -> Vec:
        return self._cost.tangent_transpose(self.load(values))

    def load(self, values: Array) -> Vec:
        """What ``values`` on the nodes add to the right-hand side of the adjoint equation."""
        return super().adjoint(values)
