"""The proximal gradient method and its accelerated form.

Beck and Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse
problems", with the restart of O'Donoghue and Candès, "Adaptive restart for accelerated gradient
schemes".
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from sparsecontrol.composite.problem import Composite, Point
from sparsecontrol.solvers.first_order.base import FirstOrder, Stepper


@dataclass(frozen=True, kw_only=True)
class ISTA(FirstOrder):
    """A gradient step, then the proximal map of the penalty and the bounds.

    For ``lipschitz``, see `FirstOrder`.
    """

    name: ClassVar[str] = "ista"

    def _points(self, stepper: Stepper, point: Point) -> Iterator[Point]:
        while True:
            yield (point := _proximal_step(stepper, point))


@dataclass(frozen=True, kw_only=True)
class FISTA(FirstOrder):
    """`ISTA` with Nesterov's momentum, which is dropped whenever it points uphill.

    For ``lipschitz``, see `FirstOrder`.
    """

    name: ClassVar[str] = "fista"

    def _points(self, stepper: Stepper, point: Point) -> Iterator[Point]:
        problem, ahead, t = stepper.problem, point, 1.0
        while True:
            yield (new := _proximal_step(stepper, ahead))
            x = new.x.array_r
            if problem.space.dot(ahead.x.array_r - x, x - point.x.array_r) > 0:
                ahead, t = new, 1.0
            else:
                earlier, t = t, (1 + (1 + 4 * t**2) ** 0.5) / 2
                ahead = _extrapolate(problem, point, new, (earlier - 1) / t)
            point = new


def _proximal_step(stepper: Stepper, point: Point) -> Point:
    problem, step = stepper.problem, stepper.step
    target = point.x.array_r - step * problem.space.slope(point.gradient)
    return stepper.move(point, problem.separable.prox(target, step))


def _extrapolate(problem: Composite, old: Point, new: Point, share: float) -> Point:
    """The point past ``new``, or ``new`` if f is not defined there. For a quadratic it is free."""
    if not share:
        return new
    step = share * (new.x - old.x)
    if not problem.smooth.quadratic:
        return problem.try_evaluate(new.x + step) or new
    gradient = new.gradient + share * (new.gradient - old.gradient)
    return Point(new.x + step, new.value + 0.5 * (new.gradient + gradient).dot(step), gradient)
