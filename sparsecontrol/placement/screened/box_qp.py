"""Small dense quadratic programs with bounds."""

import numpy as np

from sparsecontrol.linalg.space import Array, Mask

# Added to a matrix with a unit diagonal, so that devices with the same effect do not break it.
_RIDGE = 1e-13


def _balanced(matrix: Array) -> tuple[Array, Array]:
    """The matrix scaled to a unit diagonal and made regular, and the scale of its variables."""
    diagonal = np.diagonal(matrix)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    balanced = scale[:, None] * matrix * scale
    np.fill_diagonal(balanced, 1 + _RIDGE)
    return balanced, scale


def inverse_on(matrix: Array, free: Mask) -> Array:
    """The inverse of the ``free`` rows and columns, with zeros in the others."""
    balanced, scale = _balanced(matrix)
    scale = scale * free
    masked = np.where(free[:, None] & free, balanced, np.eye(len(free)))
    return scale[:, None] * np.linalg.inv(masked) * scale


def minimise(matrix: Array, slope: Array, lower: Array, upper: Array, start: Array) -> Array:
    """The minimiser of ½ xᵀ matrix x + slopeᵀx within bounds, by a primal active set method."""
    matrix, scale = _balanced(matrix)
    slope, low, high = scale * slope, lower / scale, upper / scale
    x = np.clip(start / scale, low, high)
    free = (x > low) & (x < high)
    tolerance = 1e-12 * np.abs(slope).max(initial=0)
    for _ in range(10 * len(x)):
        step = np.zeros_like(x)
        step[free] = -np.linalg.solve(matrix[free][:, free], (matrix @ x + slope)[free])
        wall = np.where(step > 0, high, low)
        room = np.divide(wall - x, step, out=np.full(len(x), np.inf), where=step != 0)
        if room[blocking := room.argmin()] < 1:
            x += room[blocking] * step
            x[blocking], free[blocking] = wall[blocking], False
            continue
        x += step
        if free.all():
            break
        gradient = matrix @ x + slope
        pull = np.maximum(gradient * (x > low), -gradient * (x < high)) * ~free
        if pull.max() <= tolerance:
            break
        free[pull.argmax()] = True
    return np.where(x <= low, lower, np.where(x >= high, upper, scale * x))
