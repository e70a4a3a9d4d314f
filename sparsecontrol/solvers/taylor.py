"""A check of a problem's derivatives against differences of its cost."""

from dataclasses import dataclass

import numpy as np

from sparsecontrol.composite.problem import Composite, Point, Problem, check_problem
from sparsecontrol.linalg.collective import failing_together
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.space import Vec

_STEPS = 2.0 ** -np.arange(3, 11)


@dataclass(frozen=True, kw_only=True)
class TaylorTest:
    """The remainders of the Taylor expansions of the smooth cost, and how fast they fall.

    An order is infinite where the expansion is exact to rounding, as the second-order one of a
    quadratic cost is.

    Attributes:
        passed: Whether the orders are near 2 and 3, or higher.
        gradient_order: The order of the remainder after the gradient.
        hessian_order: The order of the remainder after the Hessian, or None without one.
        steps: The lengths of the steps.
        gradient_remainders: The first remainder at each step.
        hessian_remainders: The second.
    """

    passed: bool
    gradient_order: float
    hessian_order: float | None
    steps: list[float]
    gradient_remainders: list[float]
    hessian_remainders: list[float]


def taylor_test(problem: Problem, *, size: float | None = None, seed: int = 0) -> TaylorTest:
    """Check the gradient and the Hessian of the smooth cost at the problem's present unknown.

    Args:
        problem: Any problem. Its functions keep their values, and bounds are not enforced on steps.
        size: The typical size of the unknown. Default: that of its values, or 1 if they are zero.
        seed: Picks the random direction.
    """
    check_problem(problem, "taylor_test")
    with problem.preserved():
        discrete = problem.discretize(LinearOptions())
        space = discrete.space
        with failing_together(space.comm):
            size = size or space.norm(discrete.start.array_r) / space.norm(1.0) or 1.0
            # A direction of one sign has a smooth part, which a PDE does not damp away.
            random = np.random.default_rng([seed, space.comm.rank])
            direction = space.vector(size * random.uniform(0, 1, len(space.weights)))
            return _expand(discrete, discrete.evaluate(discrete.start), direction)


def _expand(problem: Composite, point: Point, direction: Vec) -> TaylorTest:
    smooth, slope = problem.smooth, point.gradient.dot(direction)
    curvature = smooth.hessian(point.x).apply(direction).dot(direction) if smooth.has_hessian else 0
    values = np.array([smooth.value(point.x + float(step) * direction) for step in _STEPS])
    first = values - point.value - _STEPS * slope
    second = first - _STEPS**2 * curvature / 2
    noise = 1e-13 * (np.abs(values) + abs(point.value)) + 1e-10 * _STEPS * abs(slope)
    gradient_order = _order(np.abs(first), noise)
    hessian_order = _order(np.abs(second), noise) if smooth.has_hessian else None
    return TaylorTest(
        passed=gradient_order > 1.8 and (hessian_order is None or hessian_order > 2.7),
        gradient_order=gradient_order,
        hessian_order=hessian_order,
        steps=_STEPS.tolist(),
        gradient_remainders=np.abs(first).tolist(),
        hessian_remainders=np.abs(second).tolist() if smooth.has_hessian else [],
    )


def _order(remainders: np.ndarray, noise: np.ndarray) -> float:
    """The slope over the three shortest steps whose remainders stand clear of rounding."""
    clear = np.flatnonzero(remainders > noise)[-3:]
    if len(clear) < 2:
        return float("inf")
    return float(np.polyfit(np.log(_STEPS[clear]), np.log(remainders[clear]), 1)[0])
