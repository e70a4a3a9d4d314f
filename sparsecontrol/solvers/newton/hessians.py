"""Where second-order methods get the curvature of f: its Hessian, or a BFGS matrix."""

import numpy as np
import scipy.linalg

from sparsecontrol.composite.problem import Composite, Point
from sparsecontrol.composite.smooth import Hessian
from sparsecontrol.linalg.collective import allreduce, global_sum
from sparsecontrol.linalg.matrices import diagonal_matrix
from sparsecontrol.linalg.space import Array, Space, Vec
from sparsecontrol.solvers.method import SecondOrder


def typical_curvature(problem: Composite, point: Point, direction: Array) -> float:
    """The size of the second derivative of f along ``direction``, per squared length.

    Where f is flat or cannot be probed, it is the curvature that makes ``direction``, taken as a
    slope, ask for a step of the size of x.
    """
    space = problem.space
    length = space.norm(direction)
    if not length:
        direction, length = np.ones_like(direction), space.norm(1.0)
    reach = space.norm(point.x.array_r) or space.norm(1.0)
    if problem.smooth.has_hessian:
        image = problem.smooth.hessian(point.x).apply_approximate(space.vector(direction))
    else:
        step = 1e-5 * reach / length
        near = problem.try_evaluate(problem.clip(point.x.array_r - step * direction)) or point
        image = (point.gradient - near.gradient) / step
    curvature = abs(image.dot(space.vector(direction))) or length * space.dual_norm(image)
    return curvature / length**2 or length / reach


def leading_curvature(problem: Composite) -> float:
    """The `typical_curvature` of a separable problem along its way out of zero."""
    return typical_curvature(problem, problem.first, problem.pseudo_gradient(problem.origin))


def local_curvature(space: Space, hessian: Hessian) -> float:
    """The mean curvature of the sparse part of a Hessian: α for the cost α/2 ‖u‖²."""
    if hessian.sparse is None:
        return 0.0
    sums = hessian.sparse.getDiagonal() if hessian.complete else hessian.sparse.getRowSum()
    return max(sums.sum() / global_sum(space.comm, space.weights), 0.0)


class LimitedBFGS:
    """The BFGS matrix of the last few steps, in the compact form of Byrd, Nocedal and Schnabel.

    It starts from a multiple of the weights, which keeps it independent of the mesh.
    """

    def __init__(self, space: Space, memory: int, curvature: float) -> None:
        self._space, self._memory, self._curvature = space, memory, curvature
        self._steps: list[Array] = []
        self._changes: list[Array] = []

    def update(self, point: Point, new: Point) -> None:
        """Take in a step, unless its curvature would make the matrix indefinite."""
        step, change = new.x - point.x, new.gradient - point.gradient
        gain, size = step.dot(change), self._space.dual_norm(change)
        if gain > 1e-10 * size * self._space.norm(step.array_r):
            self._steps = [*self._steps, step.array_r / np.sqrt(gain)][-self._memory :]
            self._changes = [*self._changes, change.array_r / np.sqrt(gain)][-self._memory :]
            self._curvature = np.sqrt(size**2 / self._space.dot(step.array_r, step.array_r))

    def hessian(self) -> Hessian:
        """The matrix as it stands."""
        space, comm = self._space, self._space.comm
        first = self._curvature * space.weights
        if not self._steps:
            return Hessian(lambda d: space.vector(first * d.array_r), diagonal_matrix(comm, first))
        steps, changes = np.array(self._steps), np.array(self._changes)
        basis = np.vstack([first * steps, changes])
        lengths, gains = np.hsplit(allreduce(comm, steps @ basis.T), 2)
        lower = np.tril(gains, -1)
        core = scipy.linalg.lu_factor(np.block([[lengths, lower], [lower.T, -np.eye(len(steps))]]))

        def apply(d: Vec) -> Vec:
            weights = scipy.linalg.lu_solve(core, allreduce(comm, basis @ d.array_r))
            return space.vector(first * d.array_r - weights @ basis)

        return Hessian(apply, diagonal_matrix(comm, first))


class HessianSource:
    """The exact Hessian or the BFGS matrix, by a method's ``hessian`` and ``memory``."""

    def __init__(self, problem: Composite, method: SecondOrder, typical: float) -> None:
        self._smooth = problem.smooth
        exact = method.hessian != "bfgs" and problem.smooth.has_hessian
        self._bfgs = None if exact else LimitedBFGS(problem.space, method.memory, typical)

    def at(self, point: Point) -> Hessian:
        """The matrix for a step from ``point``."""
        return self._smooth.hessian(point.x) if self._bfgs is None else self._bfgs.hessian()

    def moved(self, point: Point, new: Point) -> None:
        """Note an accepted step."""
        if self._bfgs is not None:
            self._bfgs.update(point, new)
