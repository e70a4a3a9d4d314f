"""The objective with every penalty relaxed, and the Wolfe-Powell search on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsecontrol.composite.problem import Composite, Iterate, Point
from sparsecontrol.linalg.collective import global_sum
from sparsecontrol.linalg.space import Array, Mask, Vec
from sparsecontrol.solvers.rrn.huber import Relaxed

_DECREASE, _FLATTENING = 0.1, 0.9  # τ₁ and τ₂
_MOST_TRIALS = 50


def blocked(problem: Composite, x: Array, direction: Array) -> Mask:
    """The entries that a bound keeps from moving along ``direction``."""
    return ((x <= problem.lower) & (direction <= 0)) | ((x >= problem.upper) & (direction >= 0))


@dataclass(eq=False)
class Relaxation:
    """The objective f_γ of (2.3) at ``point``, with one Huber parameter for each term."""

    problem: Composite
    point: Point
    hubers: list[float]

    def __post_init__(self) -> None:
        self.terms = [
            Relaxed(term, huber, term.image(self.point.x))
            for term, huber in zip(self.problem.terms, self.hubers, strict=True)
        ]
        self.gradient: Vec = sum((each.gradient() for each in self.terms), self.point.gradient)

    @cached_property
    def free(self) -> Mask:
        """The entries that the gradient does not press against a bound."""
        return ~blocked(self.problem, self.point.x.array_r, -self.gradient.array_r)

    @cached_property
    def error(self) -> float:
        """The norm of the gradient on the free entries."""
        space = self.problem.space
        return space.norm(self.free * space.slope(self.gradient))

    @cached_property
    def noise(self) -> float:
        """The `error` that the last bits of x cause, through the parabolas under an operator."""
        space, x = self.problem.space, self.point.x.array_r
        bits = np.random.default_rng(space.comm.rank).uniform(-1, 1, len(x)) * np.spacing(x)
        blocks = (
            each.curvature(0 * each.size)
            for each in self.terms
            if each.term.operator is not None and not each.term.on_state
        )
        return space.dual_norm(sum((b.apply(space.vector(bits)) for b in blocks), space.vector()))

    @cached_property
    def objective(self) -> float:
        """The objective, or an upper bound on it while a Huber parameter exceeds the user's."""
        penalty = global_sum(self.problem.space.comm, [each.bound() for each in self.terms])
        return self.point.value + penalty + self.problem.constant

    def iterate(self, **details: float) -> Iterate:
        """The point with its objective and residual."""
        return Iterate(
            self.point.x,
            self.objective,
            self.error / self.problem.gradient_scale,
            details | {"huber": max(self.hubers, default=0.0)},
            duals=[each.dual for each in self.terms],
            zeros=[each.small for each in self.terms],
        )

    def moved(self, step: Array) -> tuple["Relaxation | None", float]:
        """The end of ``step`` within the bounds and the growth of f_γ, if f is defined there."""
        problem = self.problem
        point = problem.try_evaluate(problem.clip(self.point.x.array_r + step))
        if point is None:
            return None, np.inf
        new, taken = Relaxation(problem, point, self.hubers), point.x - self.point.x
        changes = [a.change(b, taken) for a, b in zip(self.terms, new.terms, strict=True)]
        return new, problem.smooth_change(self.point, point) + global_sum(
            problem.space.comm, changes
        )

    def rate(self, direction: Array) -> float:
        """The derivative of f_γ along ``direction``, projected on the bounds."""
        moving = ~blocked(self.problem, self.point.x.array_r, direction)
        return global_sum(self.problem.space.comm, self.gradient.array_r @ (moving * direction))

    def accepts(self, new: "Relaxation | None", change: float) -> bool:
        """The condition (3.11) of sufficient decrease."""
        return new is not None and change < min(
            _DECREASE * self.gradient.dot(new.point.x - self.point.x), 0
        )

    def search(
        self, direction: Array, full: tuple["Relaxation | None", float]
    ) -> tuple["Relaxation | None", float]:
        """A point that meets (3.11) and (3.12), and its step length. ``full`` is that of length 1.

        Where a bound or rounding leaves no such point, it is the last that met (3.11).
        """
        rate, (new, change) = self.rate(direction), full
        best, low, high, length = None, 0.0, np.inf, 1.0
        for _ in range(_MOST_TRIALS):
            if new is not None and self.accepts(new, change):
                best, low = new, length
                if new.rate(direction) >= _FLATTENING * rate or high - low < 1e-3 * low:
                    break
            else:
                high = length
            if low:
                length = min(2 * low, (low + high) / 2)
            else:  # The minimum of the parabola through what is known.
                excess = change - rate * high
                length = high * np.clip(-rate * high / (2 * excess) if excess > 0 else 0, 0.1, 0.5)
            new, change = self.moved(length * direction)
        return best, low
