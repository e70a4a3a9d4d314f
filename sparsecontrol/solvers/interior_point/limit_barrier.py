"""The barrier of smooth constraints, which the iterates need not meet until the end."""

import numpy as np

from sparsecontrol.composite.limits import Limit
from sparsecontrol.linalg.collective import global_max
from sparsecontrol.linalg.space import Array, Mask, Vec
from sparsecontrol.penalties.term import DenseRows, TermHessian
from sparsecontrol.solvers.interior_point.barriers import DENSE_PROXIMAL, PROXIMAL, SIGNS, Barrier
from sparsecontrol.solvers.interior_point.pairs import Pairs

# An equality has the D of an active inequality at this multiple of μ.
_EQUALITY = 1e-5
# The share of c that may be the error of a PDE solve, and the share that is rounding.
_INEXACT, _ROUNDING = 1e-11, 4e-15


class LimitBarrier(Barrier):
    """h(x) + ελ = s ≥ 0 for the two sides h = c − lower and upper − c, and c = limit if they agree.

    Arrays of shape (2, rows) hold the sides. One that is absent has no weight.

    Args:
        limit: The constraint.
        size: A typical change of c.
        unit: The multiplier, for each unit of the rows' measure, that λ = 1 stands for.
        x: The start.
        soft: Whether ε is ``size`` and not 0, which makes the constraint a quadratic penalty.
    """

    def __init__(self, limit: Limit, size: float, unit: float, x: Vec, soft: bool) -> None:
        self.limit, self._softness = limit, size * soft
        self._row_weights = unit * limit.measure
        self._equal = limit.lower == limit.upper
        self._present = np.isfinite([limit.lower, limit.upper]) & ~self._equal
        self._edges = np.where(
            np.isfinite([limit.lower, limit.upper]), [limit.lower, limit.upper], 0
        )
        term = limit.jacobian(x)
        term.weights = self._row_weights
        self._proximal = size * (DENSE_PROXIMAL if isinstance(term, DenseRows) else PROXIMAL)
        super().__init__(term, size)
        self._values = limit.values(x)
        slack = self._present * np.maximum(self._sides(self._values), 0) + size
        self._pairs = Pairs(slack, size, self._present * self._row_weights)
        self.pairs = [self._pairs]
        self._free, self._mu = 0 * self._values, 1.0  # The multipliers of the equalities.
        # D and the shift of the latest Newton step, and its change of those multipliers and of c.
        self._diagonal = self._shift = 0 * slack
        self._free_step = self._free_diagonal = self._moved = 0 * self._values

    def _sides(self, values: Array) -> Array:
        return SIGNS * (values - self._edges)

    def _residuals(self, values: Array) -> tuple[Array, Array]:
        """h + ελ − s, and its like for the equalities."""
        sides = self._sides(values) + self._softness * self._pairs.multiplier - self._pairs.slack
        equal = values - self._edges[0] - self._softness * self._free
        return self._present * sides, self._equal * equal

    def _xi(self, sides: Array, equal: Array) -> Array:
        return (equal - np.sum(self._present * SIGNS * sides, axis=0))[:, None]

    def duals(self) -> Array:
        return self._xi(self._pairs.multiplier, self._free)

    def multipliers(self, active: Mask) -> Array:
        """The multiplier of each row in the user's units, with zero for those not ``active``."""
        return self._row_weights * self.duals()[:, 0] * (active | self._equal) + 0.0

    def penalty(self) -> float:
        """This rank's share of the quadratic penalty of a soft constraint."""
        return self._softness * float(self._row_weights @ self.duals()[:, 0] ** 2) / 2

    def gap(self, x: Vec) -> float:
        values = self.limit.values(x)
        sides = np.maximum(np.abs(self._sides(values)) - _ROUNDING * np.abs(values), 0)
        inequalities = self._pairs.total(self._pairs.multiplier * sides)
        return float(inequalities + self._row_weights @ (np.abs(self._free) * sides[0]))

    def infeasibility(self) -> float:
        sides, equal = self._residuals(self._values)
        worst = np.abs(np.append(sides / (self.size + self._pairs.slack), equal / self.size))
        return global_max(self.limit.space.comm, worst)

    def tapia_ratio(self) -> Array:
        ratios = np.where(self._present, self._pairs.ratio() / self.size, np.inf)
        return ratios.min(axis=0)

    def snap(self, x: Array, active: Mask) -> Array:
        return x

    def move_to(self, x: Vec) -> None:
        self._values = self.limit.values(x)
        if not self.limit.linear:
            self.term = self.limit.jacobian(x)
            self.term.weights = self._row_weights
            # A slack follows the curvature of c wherever that leaves it most of its size.
            pairs, residual = self._pairs, self._residuals(self._values)[0]
            pairs.slack = pairs.slack + residual * (residual > -pairs.slack / 2)

    def linearise(self, x: Vec) -> TermHessian:
        self._diagonal = self._present / (self._pairs.ratio() + self._softness + self._proximal)
        tight: Array | float = self.size * _EQUALITY * self._mu + self._proximal
        if not self.limit.linear:  # As in stabilised SQP, a flat c must not blow up its multiplier.
            tight = tight + 0.1 * np.abs(self._values - self._edges[0])
        self._free_diagonal = self._equal / (self._softness or tight)
        diagonal = self._diagonal.sum(axis=0) + self._free_diagonal
        return TermHessian(self.term, self._row_weights * diagonal)

    def _newton_residuals(self) -> tuple[Array, Array]:
        """An error of the PDE solve must not ask a small slack to change by more than it has."""
        sides, equal = self._residuals(self._values)
        noise = np.abs(sides) <= _INEXACT * np.abs(self._values)
        return np.where(
            noise, np.clip(sides, -self._pairs.slack / 2, self._pairs.slack / 2), sides
        ), equal

    def newton_rhs(self, mu: float, *, correct: bool) -> Array:
        self._mu = mu or self._mu
        return super().newton_rhs(mu, correct=correct)

    def shifted_duals(self) -> Array:
        sides, equal = self._newton_residuals()
        self._shift = self._diagonal * (self._pairs.target() - sides)
        return self._xi(
            self._pairs.multiplier + self._shift, self._free + self._free_diagonal * equal
        )

    def recover_step(self, step: Vec) -> float:
        self._moved = moved = self.term.apply(step)[:, 0]
        sides, equal = self._newton_residuals()
        self._pairs.multiplier_step = self._shift - self._diagonal * SIGNS * moved
        slack_step = SIGNS * moved + sides
        slack_step += (self._softness + self._proximal) * self._pairs.multiplier_step
        self._pairs.slack_step = self._present * slack_step
        self._free_step = self._free_diagonal * (equal + moved)
        return self._pairs.longest()

    def merit(self, length: float, mu: float, x: Vec | None = None) -> float:
        """The change of an augmented Lagrangian with the multipliers of the full step.

        Its curvature along the step is that of the model, so it accepts full steps near the end.
        """
        moved = length * self._moved
        if x is not None and not self.limit.linear:
            moved = self.limit.values(x) - self._values
        sides, equal = self._newton_residuals()
        side_change = SIGNS * moved - length * self._pairs.slack_step
        inequalities = -(self._pairs.multiplier + self._pairs.multiplier_step) * side_change
        equalities = (self._free + self._free_step) * moved
        # The same step of the multipliers as in `advance` keeps a soft residual falling.
        side_change = side_change + length * self._softness * self._pairs.multiplier_step
        equal_change = self._equal * (moved - length * self._softness * self._free_step)
        inequalities += (
            side_change
            * (sides + side_change / 2)
            * self.size
            / (self.size + self._pairs.slack) ** 2
        )
        equalities += equal_change * (equal + equal_change / 2) / self.size
        penalty = self._pairs.total(inequalities) + float(self._row_weights @ equalities)
        return penalty + super().merit(length, mu)

    def advance(self, length: float) -> None:
        super().advance(length)
        self._free = self._free + length * self._free_step
