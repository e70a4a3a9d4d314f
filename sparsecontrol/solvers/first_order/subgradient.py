"""The subgradient method with a constant step, and its accelerated form.

Scagliotti and Colli Franzone, "A subgradient method with constant step-size for ℓ1-composite
optimization". Line numbers are the paper's, and docs/papers.md lists the departures.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sparsecontrol.composite.problem import Composite, Point
from sparsecontrol.linalg.collective import global_any
from sparsecontrol.linalg.space import Array, Mask
from sparsecontrol.solvers.first_order.base import FirstOrder, Stepper
from sparsecontrol.solvers.method import needs_separable


@dataclass(frozen=True, kw_only=True)
class Subgradient(FirstOrder):
    """Algorithm 1: steps along the smallest subgradient, which pause where an entry meets zero.

    For ``lipschitz``, see `FirstOrder`.
    """

    name: ClassVar[str] = "subgradient"

    def _obstacle(self, problem: Composite) -> str | None:
        return needs_separable(problem, groups=False)

    def _points(self, stepper: Stepper, point: Point) -> Iterator[Point]:
        while True:
            yield (point := _descend(stepper, point).end(stepper))


@dataclass(frozen=True, kw_only=True)
class AcceleratedSubgradient(Subgradient):
    """Algorithm 2: a step of `Subgradient`, then undamped momentum for as long as it descends.

    For ``lipschitz``, see `FirstOrder`.
    """

    name: ClassVar[str] = "accelerated-subgradient"

    def _points(self, stepper: Stepper, point: Point) -> Iterator[Point]:
        problem = stepper.problem
        momentum = np.zeros(len(problem.lower))  # √h p
        while True:
            descent = _descend(stepper, point)  # 4 to 24
            q = descent.x
            pushed = np.clip(q + momentum * ~descent.restarted, problem.lower, problem.upper)  # 25
            pushed[_sides(problem, q, pushed) < 0] = 0  # 26 to 30
            new = None
            if global_any(problem.space.comm, pushed != q):
                new = stepper.move(point, pushed)
            if new is not None and _still_descends(problem, point, q, new):  # 31 to 33
                point = new
            else:  # 35, 36
                point = descent.end(stepper)
            momentum = point.x.array_r - descent.start.x.array_r
            yield point


@dataclass(eq=False)
class _Descent:
    """An iteration of Algorithm 1.

    Attributes:
        start: Where its last straight leg began.
        x: Where it ends.
        restarted: The entries that lose their momentum.
        point: f at ``x``, if that was needed.
    """

    start: Point
    x: Array
    restarted: Mask
    point: Point | None = None

    def end(self, stepper: Stepper) -> Point:
        return self.point or stepper.move(self.start, self.x)


def _descend(stepper: Stepper, point: Point) -> _Descent:
    problem, x = stepper.problem, point.x.array_r

    def step_from(start: Point) -> Array:
        target = start.x.array_r - stepper.step * problem.pseudo_gradient(start)
        return np.clip(target, problem.lower, problem.upper)

    trial = step_from(point)  # 4
    sides = _sides(problem, x, trial)
    if not global_any(problem.space.comm, sides < 0):  # 5, 6
        return _Descent(point, trial, restarted=(sides == 0) & (trial == 0))
    on_zero = sides <= 0  # 8
    paused = stepper.move(point, np.where(on_zero, 0.0, x))  # 9, 10
    resumed = stepper.move(paused, np.where(on_zero, step_from(paused), trial))  # 11 to 13
    if problem.change(paused, resumed) > 0:  # 14 to 18
        return _Descent(paused, paused.x.array_r, np.ones_like(on_zero), paused)
    return _Descent(paused, resumed.x.array_r, on_zero, resumed)


def _sides(problem: Composite, x: Array, new: Array) -> Array:
    """−1 where a move crosses a kink, 0 where it starts or ends on one, and otherwise 1."""
    return np.where(problem.separable.threshold > 0, np.sign(x) * np.sign(new), 1)


def _still_descends(problem: Composite, point: Point, q: Array, pushed: Point) -> bool:
    """Whether the objective falls all the way from ``q`` to ``pushed``, by its slope (3.5)."""
    x, space = pushed.x.array_r, problem.space
    slope = space.slope(pushed.gradient) + problem.separable.threshold * np.sign(q + x)
    # The second test follows from the first if f is convex and L is right.
    return space.dot(slope, x - q) <= 0 and problem.change(point, pushed) <= 0
