"""The barrier of a Euclidean norm: a second-order cone with Nesterov-Todd scaling.

The formulas are those of Vandenberghe, "The CVXOPT linear and quadratic cone program solvers".
An element of the cone is an array whose first row is the height over the other rows.
"""

import numpy as np

from sparsecontrol.linalg.space import Array, Vec
from sparsecontrol.penalties.term import Term, TermHessian
from sparsecontrol.solvers.interior_point.barriers import Barrier


class _Scaling:
    """The W that takes the multiplier to the same point, ``scaled``, as W⁻¹ takes the primal."""

    def __init__(self, primal: Array, dual: Array) -> None:
        primal_depth, dual_depth = np.sqrt(_det(primal)), np.sqrt(_det(dual))
        unit, dual_unit = primal / primal_depth, dual / dual_depth
        self.point = (unit + _mirror(dual_unit)) / np.sqrt(2 + 2 * _dot(unit, dual_unit))
        self.factor, self.scaled_det = np.sqrt(primal_depth / dual_depth), primal_depth * dual_depth
        self.scaled, reach = self.apply(dual), _length(self.point[1:])
        self.axis, self.across = self.point[1:] / np.where(reach > 0, reach, 1), 1 / self.factor**2
        self.along = self.across / (1 + 2 * reach**2)

    def apply(self, v: Array) -> Array:
        """W v."""
        inner = _dot(self.point[1:], v[1:])
        base = v[1:] + (v[0] + inner / (1 + self.point[0])) * self.point[1:]
        return self.factor * np.vstack([self.point[0] * v[0] + inner, base])

    def weigh(self, v: Array) -> Array:
        """D v."""
        parallel = _dot(self.axis, v) * self.axis
        return self.across * (v - parallel) + self.along * parallel


class Norm(Barrier):
    """|z| for z = C x + offset, with (t, z) in the cone and the multiplier (1, −ξ) in it too."""

    def __init__(self, term: Term, size: float, x: Vec) -> None:
        super().__init__(term, size)
        z = self._image(x).T
        height = size / 2 + np.sqrt(size**2 / 4 + _dot(z, z))
        self._primal = np.vstack([height, z])
        self._dual = np.vstack([height, -z]) / height
        self._primal_step = self._dual_step = self._target = 0 * self._primal
        self._shift, self._infeasibility, self._w = 0 * z, 0 * z, _Scaling(self._primal, self._dual)

    def initial_complementarity(self) -> float:
        return self.size * self._weights.sum()

    def duals(self) -> Array:
        return self._on_all_groups(-self._dual[1:].T)

    def gap(self, x: Vec) -> float:
        z = self._image(x).T
        return float(self._weights @ (_length(z) + _dot(z, self._dual[1:])))

    def tapia_ratio(self) -> Array:
        return self._primal[0] / (self.size * np.maximum(1 - _length(self._dual[1:]), 1e-16))

    def linearise(self, x: Vec) -> TermHessian:
        self._infeasibility = self._image(x).T - self._primal[1:]
        w = self._w = _Scaling(self._primal, self._dual)
        across, along = (self._on_all_groups(self._weights * d) for d in (w.across, w.along))
        return TermHessian(self.term, across, along, self._on_all_groups(w.axis.T))

    def newton_rhs(self, mu: float, *, correct: bool) -> Array:
        # The step of (t, z) if the multiplier stood still.
        self._target = mu * self.size * _mirror(self._dual) / _det(self._dual) - self._primal
        if correct:
            left = _mirror(self._w.apply(_mirror(self._primal_step))) / self._w.factor**2
            right, scaled = self._w.apply(self._dual_step), self._w.scaled
            product = np.vstack([_dot(left, right), left[0] * right[1:] + right[0] * left[1:]])
            height = _dot(_mirror(scaled), product) / self._w.scaled_det
            quotient = np.vstack([height, (product[1:] - height * scaled[1:]) / scaled[0]])
            self._target -= self._w.apply(quotient)
        self._shift = self._w.weigh(self._infeasibility - self._target[1:])
        return self.shifted_duals()

    def shifted_duals(self) -> Array:
        return self._on_all_groups((self._shift - self._dual[1:]).T)

    def recover_step(self, step: Vec) -> float:
        moved = self.term.apply(step)[self._on].T
        change = self._w.weigh(moved) + self._shift
        base = moved + self._infeasibility
        # The height follows from the first row of W², written through D⁻¹ so as to keep digits.
        w = self._w
        rise = 2 * w.point[0] * _dot(w.point[1:], base - self._target[1:]) * w.along / w.across
        self._primal_step = np.vstack([self._target[0] + rise, base])
        self._dual_step = np.vstack([0 * rise, -change])
        return min(_longest(self._primal, self._primal_step), _longest(self._dual, self._dual_step))

    def complementarity(self, length: float) -> float:
        primal = self._primal + length * self._primal_step
        return float(self._weights @ _dot(primal, self._dual + length * self._dual_step))

    def merit(self, length: float, mu: float, x: Vec | None = None) -> float:
        step = length * self._primal_step
        growth = _dot(_mirror(step), 2 * self._primal + step) / _det(self._primal)
        return float(self._weights @ (step[0] - mu * self.size * np.log1p(growth) / 2))

    def advance(self, length: float) -> None:
        self._primal += length * self._primal_step
        self._dual += length * self._dual_step
        # Rounding must not carry a point onto the edge of the cone.
        self._primal[0] = np.maximum(self._primal[0], (1 + 1e-15) * _length(self._primal[1:]))
        self._dual[1:] /= np.maximum(1, (1 + 1e-15) * _length(self._dual[1:]))


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->j", left, right)


def _length(v: Array) -> Array:
    return np.sqrt(_dot(v, v))


def _mirror(v: Array) -> Array:
    return np.vstack([v[0], -v[1:]])


def _det(v: Array) -> Array:
    length = _length(v[1:])
    return (v[0] - length) * (v[0] + length)


def _longest(v: Array, step: Array) -> float:
    """The length at which the first of these steps leaves the cone."""
    depth = np.sqrt(_det(v))
    unit = v / depth
    height = _dot(_mirror(unit), step)
    base = step[1:] - (height + step[0]) / (1 + unit[0]) * unit[1:]
    fastest = np.max((_length(base) - height) / depth, initial=0)
    return 1 / fastest if fastest else np.inf
