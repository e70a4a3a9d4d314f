"""The barrier of a budget Σ w |x| ≤ b, in which x is split into its two signs.

With x = p − n, the budget's slack s and its multiplier ν, the multipliers of p and n are ν ∓ ξ.
Eliminating them all leaves a diagonal D and one dense row a = w (θp − θn) D for each step, where
θ is a part over its multiplier and D = 1 / (θp + θn).
"""

import numpy as np

from sparsecontrol.composite.limits import AbsoluteLimit
from sparsecontrol.linalg.space import Array, Mask, Vec
from sparsecontrol.penalties.penalty import L1
from sparsecontrol.penalties.term import DenseRows, Term, TermHessian
from sparsecontrol.solvers.interior_point.barriers import DENSE_PROXIMAL, SIGNS, Barrier
from sparsecontrol.solvers.interior_point.pairs import Pairs, central_parts


class BudgetBarrier(Barrier):
    """Arrays of shape (2, entries) hold p and n. Those over the steps are equal on every rank.

    Args:
        limit: The budget.
        size: A typical |x|.
        unit: The weight of an L¹ penalty that ν = 1 stands for.
        x: The start.
    """

    def __init__(self, limit: AbsoluteLimit, size: float, unit: float, x: Vec) -> None:
        space = limit.space
        super().__init__(Term(L1(unit), space, unit * space.weights, space.weights), size)
        self.limit, self._unit, self._x = limit, unit, x.array_r.copy()
        # A step's slack weighs as much as its parts together, and counts on the first rank.
        self._volume = limit.sums(np.ones_like(self._x))
        weights = unit * limit.lengths * (space.comm.rank == 0)
        # This is size / ν. The two parts and the slack share a budget that is far from binding.
        room = np.maximum(limit.spare(np.abs(self._x)) / (3 * self._volume), size)
        self._parts = Pairs(central_parts(self._x, room[limit.steps]), size, self._weights)
        self._spare = Pairs(room * self._volume, size * self._volume, weights)
        self.pairs = [self._parts, self._spare]
        # D, the entries of a over w, the divisor of its square, and the latest shift of ν.
        self._diagonal = self._sign = 0 * self._x
        self._kappa = self._nu_shift = self._volume

    def _xi(self) -> Array:
        return (self._parts.multiplier[1] - self._parts.multiplier[0]) / 2

    def duals(self) -> Array:
        return self._xi()[:, None]

    def _extreme_duals(self) -> Array:
        return -SIGNS * self._spare.multiplier[self.limit.steps]

    def multipliers(self, active: Mask) -> Array:
        """The multiplier of each step in the user's units, on every rank."""
        binding = self._spare.ratio() < self.size * self._volume
        return self._unit * self.limit.lengths * self._spare.multiplier * binding

    def gap(self, x: Vec) -> float:
        nu, sizes = self._spare.multiplier, np.abs(x.array_r)
        entries = self._weights @ (nu[self.limit.steps] * sizes - self._xi() * x.array_r)
        return float(entries) + self._spare.total(nu * np.abs(self.limit.spare(sizes)))

    def _residual(self) -> Array:
        return self.limit.spare(np.add(*self._parts.slack)) - self._spare.slack

    def infeasibility(self) -> float:
        scale = self.size * self._volume + self._spare.slack
        return float(np.max(np.abs(self._residual()) / scale))

    def tapia_ratio(self) -> Array:
        return np.maximum(*self._parts.ratio()) / self.size

    def move_to(self, x: Vec) -> None:
        self._x = x.array_r.copy()

    def linearise(self, x: Vec) -> TermHessian:
        positive, negative = self._parts.ratio()
        self._diagonal = 1 / (positive + negative)
        self._sign = (positive - negative) * self._diagonal
        self._kappa = self._spare.ratio() + self.limit.sums(
            4 * positive * negative * self._diagonal
        )
        self._kappa += DENSE_PROXIMAL * self.size * self._volume
        return TermHessian(self.term, self._weights * self._diagonal)

    def dense_hessians(self) -> list[TermHessian]:
        limit, sign = self.limit, self._sign
        space, lengths = limit.space, limit.lengths
        rows = DenseRows(
            space,
            len(lengths),
            lambda step: limit.sums(sign * step.array_r),
            lambda values: space.vector(space.weights * sign * (values / lengths)[limit.steps]),
        )
        return [TermHessian(rows, rows.owned(self._unit * lengths / self._kappa))]

    def _mismatch(self) -> Array:
        """x − (p − n) after the steps that the parts would take alone."""
        return self._x - np.subtract(*self._parts.slack) - np.subtract(*self._parts.target())

    def shifted_duals(self) -> Array:
        mismatch = self._mismatch()
        growth = self.limit.sums(np.add(*self._parts.target()) + self._sign * mismatch)
        self._nu_shift = (growth + self._spare.target() - self._residual()) / self._kappa
        shift = self._diagonal * mismatch + self._sign * self._nu_shift[self.limit.steps]
        return (self._xi() + shift)[:, None]

    def recover_step(self, step: Vec) -> float:
        parts, spare = self.pairs
        nu_step = self._nu_shift + self.limit.sums(self._sign * step.array_r) / self._kappa
        spare.multiplier_step = nu_step
        # These are ν ∓ ξ, with 1 ∓ (θp − θn) D written so that nothing cancels.
        own = 2 * parts.ratio()[::-1] * nu_step[self.limit.steps]
        parts.multiplier_step = self._diagonal * (own - SIGNS * (step.array_r + self._mismatch()))
        for each in self.pairs:
            each.slack_step = each.target() - each.ratio() * each.multiplier_step
        return min(parts.longest(), spare.longest())

    def merit(self, length: float, mu: float, x: Vec | None = None) -> float:
        """The change of the Lagrangian with the multiplier of the full step."""
        parts, spare = self.pairs
        nu = spare.multiplier + spare.multiplier_step
        linear = parts.total(nu[self.limit.steps] * parts.slack_step) + spare.total(
            nu * spare.slack_step
        )
        return length * linear + super().merit(length, mu)
