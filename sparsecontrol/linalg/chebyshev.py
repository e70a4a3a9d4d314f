"""A few steps of Chebyshev's iteration: a fixed, symmetric, linear stand-in for an inverse."""

import numpy as np

from sparsecontrol.linalg.matrices import Action, product
from sparsecontrol.linalg.space import Mat, Vec


def chebyshev(matrix: Mat, cycle: Action, spectrum: tuple[float, float], error: float) -> Action:
    """The inverse of ``matrix`` to within ``error`` in its own norm.

    Unlike a Krylov solve that is cut short it is linear, so CG may run on products with it.

    Args:
        matrix: It is symmetric and positive definite.
        cycle: A symmetric preconditioner.
        spectrum: The least and the greatest eigenvalue of their product.
        error: The share of the solution that may be wrong.
    """
    centre, radius = (spectrum[1] + spectrum[0]) / 2, (spectrum[1] - spectrum[0]) / 2
    steps = int(np.ceil(np.arccosh(1 / error) / np.arccosh(centre / radius)))

    def solve(b: Vec) -> Vec:
        change = cycle(b)
        change.scale(1 / centre)
        x, rho = change.copy(), radius / centre
        for _ in range(steps - 1):
            residual = product(matrix, x)
            residual.aypx(-1.0, b)
            rho, earlier = 1 / (2 * centre / radius - rho), rho
            change.axpby(2 * rho / radius, rho * earlier, cycle(residual))
            x += change
        return x

    return solve
