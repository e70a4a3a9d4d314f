"""Small dense quadratic programs, by DAQP's dual active set method."""

from dataclasses import dataclass

import daqp
import numpy as np
import scipy.linalg

from sparsecontrol.linalg.space import Array

# DAQP needs a definite Hessian, and devices with the same effect make it singular. The first of
# these with which it succeeds is added to the diagonal.
_RIDGES = (1e-11, 1e-8, 1e-5)
_HUGE = 1e30
_SETTINGS = {"primal_tol": 1e-11, "dual_tol": 1e-14, "eps_prox": 0, "cycle_tol": 100}


@dataclass(frozen=True, eq=False)
class Solution:
    """The minimiser, and the multiplier of each row."""

    x: Array
    multipliers: Array


def solve_qp(
    hessian: Array,
    slope: Array,
    lower: Array,
    upper: Array,
    rows: Array,
    sides: Array,
    *,
    polish: bool = False,
) -> Solution | None:
    """Minimise ½ xᵀ hessian x + slopeᵀx within bounds and with rows x ≤ sides, or return None.

    The diagonal and the rows should be of order one. To ``polish`` is to take the ridge's and
    rounding's effect out by iterative refinement on the active set.
    """
    n = len(slope)
    above = np.minimum(np.append(upper, sides), _HUGE)
    below = np.maximum(np.append(lower, np.full(len(sides), -_HUGE)), -_HUGE)
    for ridge in _RIDGES:
        x, _, status, info = daqp.solve(
            hessian + ridge * np.eye(n),
            np.array(slope),
            np.array(rows, order="C"),
            above,
            below,
            np.zeros(len(above), np.intc),
            iter_limit=1000 + 20 * len(above),
            **_SETTINGS,
        )
        if status > 0 and np.isfinite(x).all():
            break
    else:
        return None
    at_bound, multipliers = info["lam"][:n], info["lam"][n:]
    x = np.where(at_bound > 0, upper, np.where(at_bound < 0, lower, np.clip(x, lower, upper)))
    found = Solution(x, multipliers)
    if polish:
        better = _refined(hessian, slope, rows, sides, found, (at_bound == 0) & (lower < upper))
        excess = [np.max(rows @ each.x - sides, initial=1e-11) for each in (better, found)]
        inside = np.all((lower - 1e-11 <= better.x) & (better.x <= upper + 1e-11))
        if inside and excess[0] <= excess[1] and np.all(better.multipliers >= 0):
            return Solution(np.clip(better.x, lower, upper), better.multipliers)
    return found


def _refined(
    hessian: Array, slope: Array, rows: Array, sides: Array, start: Solution, free: np.ndarray
) -> Solution:
    """The solution of the KKT system with the active constraints of ``start`` as equations."""
    if not free.any():
        return start
    active, count = start.multipliers > 0, int(free.sum())
    normals = rows[active][:, free]
    system = np.block(
        [
            [hessian[free][:, free] + 1e-12 * np.eye(count), normals.T],
            [normals, -1e-20 * np.eye(len(normals))],
        ]
    )
    factors = scipy.linalg.lu_factor(system)
    x, multipliers = start.x.copy(), start.multipliers.copy()
    for _ in range(3):
        gradient = hessian @ x + slope + multipliers @ rows
        step = scipy.linalg.lu_solve(factors, np.append(gradient[free], (rows @ x - sides)[active]))
        x[free] -= step[:count]
        multipliers[active] -= step[count:]
    return Solution(x, multipliers)
