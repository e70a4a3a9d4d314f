"""A term with the kink of ψ(|·|) rounded off, at one point."""

import numpy as np

from sparsecontrol.linalg.space import Array, Mask, Vec
from sparsecontrol.penalties.concave import Concave, ConcavePrior
from sparsecontrol.penalties.term import Term, TermHessian, magnitudes

_ABSOLUTE_VALUE = ConcavePrior(1.0, lambda s: s, lambda s: 1.0, lambda s: 0.0)
# Changes below this share of a value are taken from derivatives, since rounding exceeds them.
_RESOLUTION = 1e-5


def prior_of(term: Term) -> Concave:
    """The ψ of a term, which for a convex one is the identity."""
    return term.penalty if isinstance(term.penalty, Concave) else _ABSOLUTE_VALUE


def shortened(values: Array, longest: Array | float) -> Array:
    """The rows of ``values``, each cut to the length ``longest``."""
    lengths = magnitudes(values)
    factor = np.divide(longest, lengths, out=np.ones_like(lengths), where=lengths > longest)
    return values * factor[:, None]


class Relaxed:
    """The Huber relaxation of ``term`` with parameter γ, where C x is ``image``.

    Symbols are those of Hintermüller and Wu. Arrays have one entry or row for each group.

    Attributes:
        small: Where |C x| < γ and the term has weight.
        dual: The derivative of the relaxation by C x, without the weights.
        steepness: ψ′(m).
        reweighting: 1/φ(m) = ψ′(m)/m, where m = max(|C x|, γ).
    """

    def __init__(self, term: Term, huber: float, image: Array) -> None:
        self.term, self.huber, self.image = term, huber, image
        self.prior, self.size = prior_of(term), magnitudes(image)
        self._m = np.maximum(self.size, huber)
        self.steepness, self._second = self.prior.derivatives(self._m)
        self._active = self.size >= huber
        self.small: Mask = ~self._active & (term.weights > 0)
        self.reweighting = self.steepness / self._m
        self.dual = self.reweighting[:, None] * image
        self._axis = image / self._m[:, None] * self._active[:, None]

    def gradient(self) -> Vec:
        """The term's share of the gradient."""
        return self.term.adjoint(self.term.weights[:, None] * self.dual)

    def bound(self) -> float:
        """This rank's share of the relaxation, raised so that it lies above the user's term.

        It falls with γ, and equals the term once γ is the user's.
        """
        lift = self.prior.parabola(self.huber)[0]
        if self.prior.huber is not None:
            lift -= self.prior.parabola(self.prior.huber)[0]
        return float(self.term.weights @ (self.prior.relaxed(self.size, self.huber) + lift))

    def change(self, new: "Relaxed", step: Vec) -> float:
        """This rank's share of the growth of the relaxation over the ``step`` to ``new``."""
        moved = self.term.apply(step)
        change = np.einsum("ij,ij->i", self.dual + new.dual, moved) / 2
        far = (self._active | new._active) & (magnitudes(moved) > _RESOLUTION * self._m)
        before, after = (self.prior.relaxed(each.size[far], self.huber) for each in (self, new))
        change[far] = after - before
        return float(self.term.weights @ change)

    def regularization(self, dual: Array) -> Array:
        """The diagonal of R in (3.4), with ``dual`` projected as in §3.2, without the weights."""
        along = np.einsum("ij,ij->i", shortened(dual, self.steepness), self._axis)
        share = np.divide(along, self.steepness, out=np.zeros_like(along), where=self.steepness > 0)
        return share * (self.reweighting - self._second)

    def along(self, moved: Array) -> Array:
        """The part of ``moved`` in the direction of C x, for the groups above γ."""
        return np.einsum("ij,ij->i", self._axis, moved)

    def curvature(self, less: Array) -> TermHessian:
        """The reweighted Hessian, with ``less`` taken off in the direction of C x."""
        weights, along = self.term.weights, self.reweighting - less
        if self.term.group == 1:
            return TermHessian(self.term, weights * along)
        return TermHessian(self.term, weights * self.reweighting, weights * along, self._axis)

    def next_dual(self, regularization: Array, moved: Array) -> Array:
        """The Newton update (3.13) of the dual variable, where ``moved`` is C times the step."""
        correction = (regularization * self.along(moved))[:, None] * self._axis
        return self.dual + self.reweighting[:, None] * moved - correction
