"""Terms as the user wrote them, prepared for Newton's method near a solution of a relaxation."""

from abc import ABC, abstractmethod

import numpy as np

from sparsecontrol.linalg.collective import global_max
from sparsecontrol.linalg.space import Array, Mask, Vec
from sparsecontrol.penalties.term import Term, TermHessian, magnitudes
from sparsecontrol.solvers.rrn.huber import Relaxed, shortened

# C x counts as zero below this share of its scale, which is what rounding leaves of a zero.
_ROUNDING = 1e-12
# The share of that by which the size of any other row is uncertain.
_LAST_BITS = 0.1
# Rows of an operator are held at zero by an augmented Lagrangian, whose penalty is this many times
# the curvature of the last Huber parabola.
_PENALTY_FACTOR = 1e3
# It falls to the least factor where it would exceed the curvature of the first parabola by more
# than a linear solver can bear.
_LEAST_FACTOR, _STIFFEST = 3.0, 1e10


class PolishTerm(ABC):
    """What the last steps of the smoothing scheme ask of a term. Sums are this rank's share.

    Attributes:
        dual: A subgradient of ψ(|·|) in each group.
        zeros: The groups that vanish.
    """

    term: Term
    dual: Array
    zeros: Mask

    @abstractmethod
    def evaluate(self, x: Vec) -> None:
        """Evaluate at ``x``."""

    @abstractmethod
    def value(self) -> float:
        """The term's share of the objective."""

    @abstractmethod
    def constraint_rhs(self) -> Array:
        """What the right-hand side of a Newton step has besides ``dual``."""

    @abstractmethod
    def curvature(self) -> TermHessian:
        """The term's share of the matrix of that step."""

    @abstractmethod
    def advance(self, step: Vec) -> None:
        """Update the multipliers for that step."""

    def entries(self) -> Mask:
        """The entries of x that are held at zero."""
        return np.zeros(len(self.term.space.weights), bool)

    def cancel_on_zeros(self, gradient: Vec, movable: Mask) -> Vec:
        """``gradient`` less what those entries can cancel of it."""
        return gradient

    def infeasibility(self) -> float:
        """The largest group, on any rank, that is held at zero and has yet to get there."""
        return 0.0

    def gap(self) -> float:
        """By how much ``dual`` falls short of being a subgradient."""
        return 0.0


class HuberTerm(PolishTerm):
    """A term that keeps its Huber parameter, with the dual variable of Newton's method.

    The parameter is the user's, or so small that what lies under it does not count.
    """

    def __init__(self, relaxed: Relaxed) -> None:
        self.term, self.dual, self._relaxed = relaxed.term, relaxed.dual, relaxed
        self.zeros, self._regularization = relaxed.small, relaxed.regularization(self.dual)

    def evaluate(self, x: Vec) -> None:
        self._relaxed = relaxed = Relaxed(self.term, self._relaxed.huber, self.term.image(x))
        # Under so steep a parabola, the dual that x implies would be mostly the rounding of x.
        self.dual = relaxed.dual if relaxed.prior.huber else shortened(self.dual, relaxed.steepness)
        self.zeros, self._regularization = relaxed.small, relaxed.regularization(self.dual)

    def value(self) -> float:
        return float(self.term.weights @ self.term.penalty.profile(self._relaxed.size))

    def constraint_rhs(self) -> Array:
        return self._relaxed.dual - self.dual

    def curvature(self) -> TermHessian:
        return self._relaxed.curvature(self._regularization)

    def advance(self, step: Vec) -> None:
        self.dual = self._relaxed.next_dual(self._regularization, self.term.apply(step))

    def gap(self) -> float:
        relaxed = self._relaxed
        if relaxed.prior.huber:
            return 0.0
        most = np.where(
            relaxed.small, relaxed.prior.psi(relaxed.size), relaxed.steepness * relaxed.size
        )
        return float(self.term.weights @ (most - np.einsum("ij,ij->i", self.dual, relaxed.image)))


class ActiveSetTerm(PolishTerm):
    """A term without relaxation, whose ``held`` groups stay at zero, each with a multiplier.

    A group is let go when its multiplier exceeds ψ′(0), and held when a step takes it through zero.
    """

    def __init__(self, relaxed: Relaxed, scale: float, held: Mask) -> None:
        self.term, self._prior, self.held = relaxed.term, relaxed.prior, held
        self._rounding = _ROUNDING * max(scale, global_max(self.term.space.comm, relaxed.size))
        self._tiny = self._rounding if self.term.operator is not None else 1e-100 * scale
        self._steepest = self._prior.derivatives(np.array([self._tiny]))[0][0]
        first, last = (self._prior.parabola(huber)[1] for huber in (scale, relaxed.huber))
        bearable = _STIFFEST * first if self.term.operator is not None else np.inf
        self._penalty_weight = np.clip(bearable, _LEAST_FACTOR * last, _PENALTY_FACTOR * last)
        self._firmest, self._bearable = self._penalty_weight, min(bearable, self._penalty_weight)
        self._feasible_steps, self._tied = 0, np.zeros_like(held)
        self.dual, self._axis = relaxed.dual, _directions(relaxed.image)
        self.zeros, self._image, self._size = held, relaxed.image, relaxed.size
        self._m = np.maximum(self._size, self._tiny)
        self._first, self._second = self._prior.derivatives(self._m)

    def entries(self) -> Mask:
        on_x = self.term.operator is None
        return np.repeat(self.held, self.term.group) if on_x else super().entries()

    def evaluate(self, x: Vec) -> None:
        self._image = self.term.image(x)
        self._size = magnitudes(self._image)
        apart = self._size > self._tiny
        self._axis = np.where(apart[:, None], _directions(self._image), self._axis)
        self._m = np.maximum(self._size, self._tiny)
        self._first, self._second = self._prior.derivatives(self._m)
        multiplier = self.dual if self.term.operator is not None else 0.0
        self.dual = np.where(self.held[:, None], multiplier, self._slopes()[:, None] * self._axis)
        self.zeros = ~apart & (self.term.weights > 0)
        # Once x has arrived only multipliers are left to find, for which a lower penalty will do.
        # Rows whose negative curvature it would not outweigh are then kept where they are.
        self._feasible_steps = 0 if self.infeasibility() else self._feasible_steps + 1
        eased = self._feasible_steps > 1 and self._bearable < self._firmest
        self._penalty_weight = self._bearable if eased else self._firmest
        self._tied = eased & (-self._second > 0.1 * self._bearable)

    def _slopes(self) -> Array:
        """ψ′ of each group, at that size within its rounding error which Newton's method predicted.

        A bridge prior curves so sharply near zero that the last bits of x would decide ψ′.
        """
        if self.term.operator is None:
            return self._first
        error = _LAST_BITS * self._rounding
        sizes = self._m + error, np.maximum(self._m - error, self._tiny)
        least, most = (self._prior.derivatives(size)[0] for size in sizes)
        return np.clip(np.einsum("ij,ij->i", self.dual, self._axis), least, most)

    def cancel_on_zeros(self, gradient: Vec, movable: Mask) -> Vec:
        term = self.term
        if term.operator is not None:
            return gradient
        slope = (movable * gradient.array_r / term.scale).reshape(-1, term.group)
        wanted = -slope * (self.held / np.where(self.held, term.weights, 1))[:, None]
        self._release(wanted)
        multiplier = shortened(wanted, self._steepest)
        self.dual = self.dual + multiplier
        return gradient + term.adjoint(term.weights[:, None] * multiplier)

    def _release(self, wanted: Array) -> None:
        leaving = self.held & (magnitudes(wanted) > self._steepest)
        self._axis = np.where(leaving[:, None], _directions(wanted), self._axis)
        self.held = self.held & ~leaving

    def value(self) -> float:
        return float(self.term.weights @ self._prior.psi(np.where(self.zeros, 0, self._size)))

    def infeasibility(self) -> float:
        return global_max(self.term.space.comm, self._size[self.held & ~self.zeros])

    def _stiffness(self) -> Array:
        """The derivative of each group's ``dual`` along its axis."""
        return np.where(self.held | self._tied, self._penalty_weight, self._second)

    def _excess(self) -> Array:
        """What the held groups have yet to lose. Once that is mere rounding, it is left alone."""
        return self.held[:, None] * self._image * bool(self.infeasibility())

    def constraint_rhs(self) -> Array:
        lag = ~(self.held | self._tied)[:, None] * (self._first[:, None] * self._axis - self.dual)
        return self._penalty_weight * self._excess() + lag

    def curvature(self) -> TermHessian:
        weights = self.term.weights
        along = weights * self._stiffness()
        if self.term.group == 1:
            return TermHessian(self.term, along)
        across = np.minimum(self._first / self._m, self._penalty_weight)
        return TermHessian(
            self.term,
            weights * np.where(self.held, self._penalty_weight, across),
            along,
            self._axis,
        )

    def advance(self, step: Vec) -> None:
        moved = self.term.apply(step)
        image = self._image + moved
        beyond = np.einsum("ij,ij->i", image, self._axis) < -self._tiny
        crossing = beyond & ~self.held & (self.term.weights > 0)
        if self.term.operator is not None:
            wanted = self.dual + self.constraint_rhs() + self._stiffness()[:, None] * moved
            self._release(wanted)
            self.dual = shortened(wanted, self._steepest)
        self.held = self.held | crossing


def _directions(values: Array) -> Array:
    lengths = magnitudes(values)[:, None]
    return np.divide(values, lengths, out=np.zeros_like(values), where=lengths > 0)
