"""The primal-dual barriers of bounds and absolute values, for the interior-point method.

Each barrier belongs to a term and keeps its slacks and multipliers strictly positive, with
their products near μ times a fixed size. Eliminating them from Newton's equations leaves
dξ = D C dx + shift for the multiplier ξ, so that the step dx solves a system in H + CᵀDC.
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.linalg.space import Array, Mask, Vec
from sparsecontrol.penalties.term import Term, TermHessian


class Barrier(ABC):
    """The groups of ``term`` that have a positive weight. Sums are over this rank alone.

    Attributes:
        size: What products of slacks and multipliers come to at μ = 1, before the weights.
        degree: How many such products a group has.
    """

    degree = 1

    def __init__(self, term: Term, size: float) -> None:
        self.term, self.size = term, size
        self._on: slice | Mask = slice(None) if term.weights.all() else term.weights > 0
        self._weights = term.weights[self._on]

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
        return self.degree * self.size * self._weights.sum()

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

    @abstractmethod
    def linearise(self, x: Vec) -> TermHessian:
        """CᵀDC at the present slacks and multipliers."""

    @abstractmethod
    def newton_rhs(self, mu: float, *, correct: bool) -> Array:
        """ξ + shift for a step toward ``mu``, which may ``correct`` for the last one's products."""

    @abstractmethod
    def recover_step(self, step: Vec) -> float:
        """Complete a step of x, and return the length at which it leaves the interior."""

    @abstractmethod
    def complementarity(self, length: float) -> float:
        """The sum of all weighted products after that step."""

    @abstractmethod
    def merit(self, length: float, mu: float) -> float:
        """The change of the term and its logarithmic barrier along that step."""

    @abstractmethod
    def advance(self, length: float) -> None:
        """Take that step."""


class _Linear(Barrier):
    """Barriers of linear inequalities, which hold slacks and multipliers as rows of arrays."""

    def __init__(self, term: Term, size: float, x: Vec) -> None:
        super().__init__(term, size)
        self._slack = self._central_slack(self._image(x)[:, 0])
        self._multiplier = size / self._slack
        # The latest Newton step, and D, the shift and the affine slack step that led to it.
        self._slack_step = self._multiplier_step = self._target = 0 * self._slack
        self._diagonal = self._shift = self._infeasibility = 0 * self._weights

    @abstractmethod
    def _central_slack(self, z: Array) -> Array:
        """The slacks on the central path at μ = 1, where C x + offset is ``z``."""

    def _affine_slack_step(self, mu: float, correct: bool) -> Array:
        """The step of each slack if its multiplier stood still."""
        product = mu * self.size - (self._slack_step * self._multiplier_step if correct else 0)
        return product / self._multiplier - self._slack

    def _longest(self) -> float:
        slacks = np.min(self._slack_step / self._slack, initial=0)
        fastest = min(slacks, np.min(self._multiplier_step / self._multiplier, initial=0))
        return -1 / fastest if fastest else np.inf

    def complementarity(self, length: float) -> float:
        slack = self._slack + length * self._slack_step
        return float(
            np.sum((slack * (self._multiplier + length * self._multiplier_step)) @ self._weights)
        )

    def merit(self, length: float, mu: float) -> float:
        logarithms = np.log1p(length * self._slack_step / self._slack)
        return -mu * self.size * float(np.sum(logarithms @ self._weights))

    def advance(self, length: float) -> None:
        self._slack += length * self._slack_step
        self._multiplier += length * self._multiplier_step


class Bound(_Linear):
    """C x + offset ≥ 0, where C is plus or minus the identity and the weights scale ξ."""

    def _central_slack(self, z: Array) -> Array:
        return z[None].copy()

    def duals(self) -> Array:
        return self._on_all_groups(-self._multiplier.T)

    def gap(self, x: Vec) -> float:
        return float(self._weights @ (self._image(x)[:, 0] * self._multiplier[0]))

    def tapia_ratio(self) -> Array:
        return self._slack[0] / (self.size * self._multiplier[0])

    def linearise(self, x: Vec) -> TermHessian:
        self._diagonal = self._multiplier[0] / self._slack[0]
        return TermHessian(self.term, self._on_all_groups(self._weights * self._diagonal))

    def newton_rhs(self, mu: float, *, correct: bool) -> Array:
        self._target = self._affine_slack_step(mu, correct)
        return self._on_all_groups(-(self._multiplier + self._diagonal * self._target).T)

    def recover_step(self, step: Vec) -> float:
        self._slack_step = self.term.apply(step)[self._on].T
        self._multiplier_step = self._diagonal * (self._target - self._slack_step)
        return self._longest()


class Absolute(_Linear):
    """|z| for z = C x + offset, as the sum of its positive and negative parts.

    The multipliers of the parts are 1 − ξ and 1 + ξ. All four are stored, since forming the
    small ones by subtraction would lose their digits.
    """

    degree = 2
    _SIGNS = np.array([[1.0], [-1.0]])

    def _central_slack(self, z: Array) -> Array:
        small = self.size / 2 + self.size**2 / (2 * (np.hypot(self.size, z) + np.abs(z)))
        return small + np.maximum(self._SIGNS * z, 0)

    def _xi(self) -> Array:
        return np.clip((self._multiplier[1] - self._multiplier[0]) / 2, -1, 1)

    def duals(self) -> Array:
        return self._on_all_groups(self._xi()[:, None])

    def gap(self, x: Vec) -> float:
        z = self._image(x)[:, 0]
        return float(self._weights @ (np.abs(z) - self._xi() * z))

    def tapia_ratio(self) -> Array:
        return np.maximum(*(self._slack / self._multiplier)) / self.size

    def linearise(self, x: Vec) -> TermHessian:
        self._infeasibility = self._image(x)[:, 0] - (self._slack[0] - self._slack[1])
        self._diagonal = 1 / np.sum(self._slack / self._multiplier, axis=0)
        return TermHessian(self.term, self._on_all_groups(self._weights * self._diagonal))

    def newton_rhs(self, mu: float, *, correct: bool) -> Array:
        self._target = self._affine_slack_step(mu, correct)
        self._shift = self._diagonal * (self._infeasibility - self._target[0] + self._target[1])
        return self._on_all_groups((self._xi() + self._shift)[:, None])

    def recover_step(self, step: Vec) -> float:
        change = self._diagonal * self.term.apply(step)[self._on][:, 0] + self._shift
        self._multiplier_step = -self._SIGNS * change
        self._slack_step = self._target - self._slack / self._multiplier * self._multiplier_step
        return self._longest()

    def merit(self, length: float, mu: float) -> float:
        return length * float(np.sum(self._slack_step @ self._weights)) + super().merit(length, mu)
