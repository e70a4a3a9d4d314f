"""The primal-dual barriers of bounds and absolute values, for the interior-point method.

Each barrier belongs to a term and keeps its slacks and multipliers strictly positive, with
their products near μ times a fixed size. Eliminating them from Newton's equations leaves
dξ = D C dx + shift for the multiplier ξ, so that the step dx solves a system in H + CᵀDC.
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.linalg.space import Array, Mask, Vec
from sparsecontrol.penalties.term import Term, TermHessian, ratio
from sparsecontrol.solvers.interior_point.pairs import Pairs, central_parts

# Added to a constraint's slack over its multiplier, in sizes, it bounds D. It is a proximal term
# on the multiplier, which changes the steps and not the solution. Woodbury's formula for dense
# rows loses more digits than a factorisation does, and their few multipliers allow a larger one.
PROXIMAL, DENSE_PROXIMAL = 1e-12, 1e-8
SIGNS = np.array([[1.0], [-1.0]])


class Barrier(ABC):
    """The groups of ``term`` that have a positive weight. Sums are over this rank alone.

    Attributes:
        size: What products of slacks and multipliers come to at μ = 1, before the weights.
        pairs: Its linear inequalities.
    """

    def __init__(self, term: Term, size: float) -> None:
        self.term, self.size = term, size
        self._on: slice | Mask = slice(None) if term.weights.all() else term.weights > 0
        self._weights = term.weights[self._on]
        self.pairs: list[Pairs] = []

    def _on_all_groups[T: np.generic](self, values: NDArray[T]) -> NDArray[T]:
        """``values`` on all groups of the term."""
        if isinstance(self._on, slice):
            return values
        everywhere = np.zeros((len(self._on), *values.shape[1:]), values.dtype)
        everywhere[self._on] = values
        return everywhere

    def _image(self, x: Vec) -> Array:
        return self.term.image(x)[self._on]

    def initial_complementarity(self) -> float:
        """The sum of all weighted products at μ = 1."""
        return sum(each.initial_complementarity() for each in self.pairs)

    @abstractmethod
    def duals(self) -> Array:
        """ξ, of shape (groups, group)."""

    @abstractmethod
    def gap(self, x: Vec) -> float:
        """The term's share of the duality gap between any feasible ``x`` and ξ."""

    @abstractmethod
    def tapia_ratio(self) -> Array:
        """Distance from the kink or bound over the room of ξ, in sizes, for groups with a weight.

        Along the path it falls like μ where the solution is on the kink, and grows elsewhere.
        """

    def active(self, threshold: Array | float) -> Mask:
        """The groups of the term whose `tapia_ratio` is below ``threshold``."""
        return self._on_all_groups(self.tapia_ratio() < threshold)

    def snap(self, x: Array, active: Mask) -> Array:
        """``x`` with the ``active`` groups exactly on their kink, if they are entries of it."""
        on_x = self.term.operator is None
        return np.where(np.repeat(active, self.term.group), 0.0, x) if on_x else x

    def leeway(self, x: Vec) -> Array | float:
        """How far ξ can lower and raise the slope of each entry of ``x``, with the same `gap`."""
        term = self.term
        if term.operator is not None or (extremes := self._extreme_duals()) is None:
            return 0.0
        on_kink = (term.image(x)[:, 0] == 0) & (term.weights > 0)
        change = np.where(on_kink, extremes - self.duals()[:, 0], 0)
        return np.sort(change * term.scale * term.weights / term.space.weights, axis=0)

    def _extreme_duals(self) -> Array | None:
        """The least and the greatest ξ of a group of one entry, in two rows."""
        return None

    def infeasibility(self) -> float:
        """How far the slacks are from those of x, in sizes, on all ranks."""
        return 0.0

    def move_to(self, x: Vec) -> None:  # noqa: B027
        """Take note of a new iterate."""

    def dense_hessians(self) -> list[TermHessian]:
        """What `linearise` adds to CᵀDC besides."""
        return []

    @abstractmethod
    def linearise(self, x: Vec) -> TermHessian:
        """CᵀDC at the present slacks and multipliers."""

    def newton_rhs(self, mu: float, *, correct: bool) -> Array:
        """ξ + shift for a step toward ``mu``, which may ``correct`` for the last one's products."""
        for each in self.pairs:
            each.aim(mu, correct)
        return self.shifted_duals()

    @abstractmethod
    def shifted_duals(self) -> Array:
        """ξ + shift for the products that the `pairs` aim for."""

    @abstractmethod
    def recover_step(self, step: Vec) -> float:
        """Complete a step of x, and return the length at which it leaves the interior."""

    def complementarity(self, length: float) -> float:
        """The sum of all weighted products after that step."""
        return sum(each.complementarity(length) for each in self.pairs)

    def merit(self, length: float, mu: float, x: Vec | None = None) -> float:
        """The change of the term and its logarithmic barrier along that step, to ``x``."""
        return sum(each.barrier_change(length, mu) for each in self.pairs)

    def advance(self, length: float) -> None:
        """Take that step."""
        for each in self.pairs:
            each.advance(length)


class Bound(Barrier):
    """C x + offset ≥ 0, where C is plus or minus the identity and the weights scale ξ."""

    def __init__(self, term: Term, size: float, x: Vec) -> None:
        super().__init__(term, size)
        self._side = Pairs(self._image(x)[:, 0].copy(), size, self._weights)
        self.pairs = [self._side]

    def snap(self, x: Array, active: Mask) -> Array:
        return np.where(active, -self.term.scale * self.term.offset + 0.0, x)

    def duals(self) -> Array:
        return self._on_all_groups(-self._side.multiplier[:, None])

    def _extreme_duals(self) -> Array:
        return np.array([[-np.inf], [0.0]])

    def gap(self, x: Vec) -> float:
        return self._side.total(self._image(x)[:, 0] * self._side.multiplier)

    def tapia_ratio(self) -> Array:
        return self._side.ratio() / self.size

    def linearise(self, x: Vec) -> TermHessian:
        return TermHessian(self.term, self._on_all_groups(self._weights / self._side.ratio()))

    def shifted_duals(self) -> Array:
        side = self._side
        return self._on_all_groups(-(side.multiplier + side.target() / side.ratio())[:, None])

    def recover_step(self, step: Vec) -> float:
        side = self._side
        side.slack_step = self.term.apply(step)[self._on][:, 0]
        side.multiplier_step = (side.target() - side.slack_step) / side.ratio()
        return side.longest()


class Absolute(Barrier):
    """|z| for z = C x + offset, as the sum of its positive and negative parts.

    The multipliers of the parts are 1 − ξ and 1 + ξ. All four are stored, since forming the
    small ones by subtraction would lose their digits. A proximal term on ξ keeps the weighted D
    below ``most``.
    """

    def __init__(self, term: Term, size: float, x: Vec, most: Array | None = None) -> None:
        super().__init__(term, size)
        self._proximal = 0.0 if most is None else ratio(term.weights, most)[self._on]
        self._parts = Pairs(central_parts(self._image(x)[:, 0], size), size, self._weights)
        self.pairs = [self._parts]
        # D, z less the difference of its parts, and the shift of the latest Newton step.
        self._diagonal = self._infeasibility = self._shift = 0 * self._weights

    def _xi(self) -> Array:
        return np.clip((self._parts.multiplier[1] - self._parts.multiplier[0]) / 2, -1, 1)

    def duals(self) -> Array:
        return self._on_all_groups(self._xi()[:, None])

    def _extreme_duals(self) -> Array:
        return -SIGNS

    def gap(self, x: Vec) -> float:
        z = self._image(x)[:, 0]
        return float(self._weights @ (np.abs(z) - self._xi() * z))

    def tapia_ratio(self) -> Array:
        return np.maximum(*self._parts.ratio()) / self.size

    def linearise(self, x: Vec) -> TermHessian:
        self._infeasibility = self._image(x)[:, 0] - np.subtract(*self._parts.slack)
        self._diagonal = 1 / (np.add(*self._parts.ratio()) + self._proximal)
        return TermHessian(self.term, self._on_all_groups(self._weights * self._diagonal))

    def shifted_duals(self) -> Array:
        self._shift = self._diagonal * (self._infeasibility - np.subtract(*self._parts.target()))
        return self._on_all_groups((self._xi() + self._shift)[:, None])

    def recover_step(self, step: Vec) -> float:
        parts = self._parts
        change = self._diagonal * self.term.apply(step)[self._on][:, 0] + self._shift
        parts.multiplier_step = -SIGNS * change
        parts.slack_step = parts.target() - parts.ratio() * parts.multiplier_step
        return parts.longest()

    def merit(self, length: float, mu: float, x: Vec | None = None) -> float:
        return length * self._parts.total(self._parts.slack_step) + super().merit(length, mu)
