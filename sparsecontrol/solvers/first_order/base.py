"""What the methods with the constant step 1/L share: the Lipschitz constant L and their loop."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sparsecontrol.checks import positive
from sparsecontrol.composite.problem import Composite, Point
from sparsecontrol.linalg.space import Array
from sparsecontrol.solvers.method import NO_DESCENT, Iterates, Method, Settings, needs_separable

_MOST_PROBES = 30
_MOST_RETRIES = 100
# Power iteration and single steps both see L from below.
_MARGIN = 1.05
# The share of f and of its gradient that may be rounding, or the error of a PDE solve.
_NOISE = 1e-10


class StepTooLong(Exception):
    """A step met more ``curvature`` than its length allows, or left the domain of f."""

    def __init__(self, curvature: float) -> None:
        self.curvature = curvature


@dataclass(frozen=True)
class Stepper:
    """Takes steps of size ``step``, along which the curvature must stay within ``limit``."""

    problem: Composite
    step: float
    limit: float

    def move(self, point: Point, x: Array) -> Point:
        """Evaluate f at ``x``, coming from ``point``. Raises `StepTooLong`."""
        new = self.problem.try_evaluate(self.problem.space.vector(x))
        curvature = np.inf if new is None else _curvature(self.problem, point, new)
        if new is None or curvature > self.limit:
            raise StepTooLong(curvature)
        return new


@dataclass(frozen=True, kw_only=True)
class FirstOrder(Method):
    """A method with the step size 1/L.

    Args:
        lipschitz: L, the Lipschitz constant of the gradient in the weighted norm. By default it
            is estimated at the start, and raised whenever a step shows that it is too small.
    """

    default_iterations: ClassVar[int] = 50_000

    lipschitz: float | None = None

    def __post_init__(self) -> None:
        if self.lipschitz is not None:
            positive(self.lipschitz, "lipschitz")

    def _obstacle(self, problem: Composite) -> str | None:
        return needs_separable(problem)

    @abstractmethod
    def _points(self, stepper: Stepper, point: Point) -> Iterator[Point]:
        """The iterates after ``point``, without end."""

    def _iterate(self, problem: Composite, settings: Settings) -> Iterates:
        point = problem.first
        yield problem.measure(point)
        lipschitz = self.lipschitz or estimate_lipschitz(problem, point)
        retries = idle = 0
        while retries < _MOST_RETRIES:
            # Steps stay stable up to 2/L, so the user's constant gets that much room.
            stepper = Stepper(problem, 1 / lipschitz, (2 if self.lipschitz else 1) * lipschitz)
            try:
                for new in self._points(stepper, point):
                    # One idle step may only have used up the momentum.
                    idle = idle + 1 if new.x.equal(point.x) else 0
                    if idle > 2:
                        return NO_DESCENT
                    point, retries = new, 0
                    yield problem.measure(point, lipschitz=lipschitz)
            except StepTooLong as seen:
                if self.lipschitz:
                    return (
                        f"lipschitz={lipschitz:.3g} is too small, since a step met the curvature "
                        f"{seen.curvature:.3g}. Leave it out to have it estimated"
                    )
                lipschitz, retries = _MARGIN * min(seen.curvature, 2 * lipschitz), retries + 1
        return NO_DESCENT


def estimate_lipschitz(problem: Composite, point: Point) -> float:
    """The largest curvature of f at ``point``, by power iteration on differences of gradients.

    The first direction is not random, so that every number of ranks takes the same steps.
    """
    space, x = problem.space, point.x.array_r
    direction = -problem.pseudo_gradient(point)
    steepness, reach = (
        space.norm(direction) or problem.gradient_scale,
        space.norm(x) or space.norm(1.0),
    )
    # A constant part reaches the smoothest mode, which a symmetric target leaves out.
    direction += 0.5 * steepness / space.norm(1.0)
    estimate = 0.0
    for _ in range(_MOST_PROBES):
        step = reach / space.norm(direction) * direction
        quadratic = problem.smooth.quadratic
        probe = space.vector(x + step) if quadratic else problem.clip(x + 1e-5 * step)
        near, length = problem.try_evaluate(probe), space.norm(probe.array_r - x)
        if near is None or not length:
            break
        direction = space.slope(near.gradient - point.gradient)
        earlier, estimate = estimate, max(estimate, space.norm(direction) / length)
        if estimate <= 1.002 * earlier:
            break
    # Where f is flat, start with a step about as long as x.
    flat = not quadratic and estimate < 1e-6 * steepness / reach
    return steepness / reach if flat or not estimate else _MARGIN * estimate


def _curvature(problem: Composite, point: Point, new: Point) -> float:
    """The least Lipschitz constant that two points allow, once noise is discounted."""
    space, step = problem.space, new.x - point.x
    length = space.norm(step.array_r)
    if not length:
        return 0.0
    turn = space.dual_norm(new.gradient - point.gradient) - _NOISE * problem.gradient_scale
    if problem.smooth.quadratic:
        return turn / length
    rise = new.value - point.value - point.gradient.dot(step)
    noise = _NOISE * max(abs(point.value), abs(problem.origin.value))
    return max(turn, 2 * (rise - noise) / length) / length
