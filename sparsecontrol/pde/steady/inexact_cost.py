"""A linear-quadratic cost from a few multigrid cycles, for all steps but the last check."""

from collections.abc import Callable
from dataclasses import dataclass

from sparsecontrol.composite.smooth import Hessian, PointCache, Smooth
from sparsecontrol.linalg.matrices import Action, product, transposed_product
from sparsecontrol.linalg.space import Mat, Vec
from sparsecontrol.pde.steady.reduced_cost import Solution

# What one PDE solve may leave of its error, in a product with the Hessian and in a gradient. An
# error in long waves swamps the short ones unless an L² cost lifts those, so a Hessian that is
# worse conditioned than `WELL_CONDITIONED` takes the second pair.
ROUGH, FINE = (0.05, 0.01), (0.005, 0.001)
WELL_CONDITIONED = 1e5


@dataclass(eq=False)
class InexactCost(Smooth):
    """Each state and adjoint is that of the nearest known control, with its residual reduced.

    The error is thus a small share of the last step, and vanishes as the steps do.

    Attributes:
        jacobian, control_jacobian: A, which is symmetric, and B.
        inverse: An approximate A⁻¹.
        derivatives: Takes x and the state to J and its derivatives by the state and the control.
        model: The Hessian, made with another approximate A⁻¹.
        known: Solutions with their gradients, of which the first is exact.
    """

    jacobian: Mat
    control_jacobian: Mat
    inverse: Action
    derivatives: Callable[[Vec, Vec], tuple[float, Vec, Vec]]
    model: Hessian
    known: PointCache[Solution]
    quadratic = True

    def nearest(self, x: Vec) -> Solution:
        """The known solution whose control is nearest to ``x``."""
        return min(self.known.known, key=lambda pair: (pair[0] - x).norm())[1]

    def _solve(self, x: Vec) -> Solution:
        a, b, near = self.jacobian, self.control_jacobian, self.nearest(x)
        source = product(b, x)
        state = near.state - self.inverse(product(a, near.state) + source)
        value, by_state, by_control = self.derivatives(x, state)
        adjoint = near.adjoint + self.inverse(by_state - product(a, near.adjoint))
        # The Lagrangian is right to second order in the errors.
        value -= adjoint.dot(product(a, state) + source)
        return Solution(x, state, value, adjoint, by_control - transposed_product(b, adjoint))

    def value(self, x: Vec) -> float:
        return self.known.at(x, self._solve).value

    def gradient(self, x: Vec) -> Vec:
        return self.known.at(x, self._solve).gradient.copy()  # type: ignore[union-attr]

    def hessian(self, x: Vec) -> Hessian:
        return self.model
