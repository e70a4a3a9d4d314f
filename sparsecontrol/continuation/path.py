"""The solutions of a problem from the weight at which they vanish downward."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import numpy as np

from sparsecontrol.checks import fraction, whole_number
from sparsecontrol.composite.problem import Composite, Problem
from sparsecontrol.composite.result import Result
from sparsecontrol.continuation.critical_weight import ScaledPenalty, closed_form, search
from sparsecontrol.continuation.predictor import predict
from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.space import Array
from sparsecontrol.solvers.callbacks import Hooks
from sparsecontrol.solvers.driver import SolveOptions, solve


@dataclass(frozen=True, kw_only=True)
class PathPoint:
    """The solution for one weight, in plain numbers that are equal on every rank.

    Attributes:
        weight: That of the penalty.
        relative_weight: The same over the critical weight, or None if that is not known.
        tracking_error: √(2J), where J is the part of the cost that the state alone makes. For
            the cost ½‖y − target‖² it is the L² norm of y − target. With an `L1Misfit` alone it
            is that misfit, for `LeastSquares` ‖Ax − b‖, and None where nothing is tracked.
        actuators: The connected patches on which the control acts, those of opposite sign apart.
            For an array it is the entries, or groups, that are not zero.

    The other attributes are those of `Result`.
    """

    weight: float
    relative_weight: float | None
    objective: float
    tracking_error: float | None
    support_fraction: float
    actuators: int
    converged: bool
    method: str
    iterations: int
    pde_solves: int
    residual: float


@dataclass(frozen=True, kw_only=True, eq=False)
class RegularizationPath:
    """The outcome of `regularization_path`. It can be indexed and iterated like its ``points``.

    Attributes:
        points: One for each weight, from the largest down.
        critical_weight: The weight at which the solution vanishes. It is None if the weights
            were given and it has no closed form.
        converged: Whether every weight was reached and every solve converged.
        message: Why the run ended.
        pde_solves: Those of all points, and those that found the critical weight.
        result: The `Result` of the latest solve, or None if there was none.
    """

    points: list[PathPoint] = field(repr=False)
    critical_weight: float | None
    converged: bool
    message: str
    pde_solves: int
    result: Result | None = field(repr=False)

    def __len__(self) -> int:
        return len(self.points)

    def __iter__(self) -> Iterator[PathPoint]:
        return iter(self.points)

    def __getitem__(self, index: int) -> PathPoint:
        return self.points[index]


def regularization_path(
    problem: Problem,
    weights: Sequence[float] | None = None,
    *,
    relative_weights: Sequence[float] | None = None,
    steps: int = 20,
    smallest: float = 0.01,
    start: Sequence[PathPoint] = (),
    callback: Callable[[PathPoint, Result], bool | None] | None = None,
    stop: Callable[[], bool] | None = None,
    **options: Unpack[SolveOptions],
) -> RegularizationPath:
    """Solve for falling weights of the penalty, each solve starting from the last ones.

    A linear PDE is factorised once. The last solution stays in the problem's unknown, and the
    problem keeps its own penalty. See `critical_weight` for what the weight of several penalties
    means. With a concave penalty each solve starts afresh, as an entry that is zero would stay so.

    Args:
        problem: Any problem. With no penalty, `L1` is assumed.
        weights: The weights, in any order.
        relative_weights: Instead, their ratios to the critical weight.
        steps: With neither, how many weights to take, evenly spaced on a logarithmic scale.
        smallest: The last of those, over the critical weight, which is the first.
        start: The ``points`` of an earlier run with the same arguments, to go on from.
        callback: Called on every rank with each new `PathPoint` and its `Result`, while the
            problem holds that solution. Returning True on any rank ends the run.
        stop: Asked on every rank at each iteration. True ends the run at the last `PathPoint`.
        **options: Keywords of `solve`, such as ``method`` and ``rtol``.

    Raises:
        SparseControlError: On every rank, for bad input or a failed linear solve.
    """
    values = _read_weights(weights, relative_weights, steps, smallest)
    if not isinstance(start, Sequence) or not all(isinstance(p, PathPoint) for p in start):
        raise SparseControlError("start takes the points of an earlier path.")
    points = list(start[: len(values)])
    with ScaledPenalty(problem, options).restoring() as scaled:
        discrete = scaled.discrete()
        hooks = Hooks(discrete.space.comm, callback, stop)
        earlier = discrete.smooth.pde_solves - sum(point.pde_solves for point in points)
        with problem.unconstrained():
            critical = _critical(scaled, points, needed=weights is None)
        if weights is None and critical:
            values = values * critical
        if not np.allclose([point.weight for point in points], values[: len(points)], 1e-9, 0):
            raise SparseControlError("start comes from a path with other weights.")
        result = _follow(scaled, values.tolist(), critical, points, hooks)
    return RegularizationPath(
        points=points,
        critical_weight=critical,
        converged=len(points) == len(values) and all(point.converged for point in points),
        message=_message(points, len(values)),
        pde_solves=discrete.smooth.pde_solves - earlier,
        result=result,
    )


def _critical(scaled: ScaledPenalty, points: list[PathPoint], needed: bool) -> float | None:
    if points and points[0].relative_weight:
        return points[0].weight / points[0].relative_weight
    critical = closed_form(scaled)
    if needed and not (critical := search(scaled) if critical is None else critical):
        raise SparseControlError(
            "The solution vanishes at every weight, so there is no path. Check that the target "
            "differs from the state with no control, and that the bounds allow a control to help."
        )
    return critical


def _follow(
    scaled: ScaledPenalty,
    weights: list[float],
    critical: float | None,
    points: list[PathPoint],
    hooks: Hooks,
) -> Result | None:
    """Extend ``points``, and return the result of the last one that is new."""
    problem, result = scaled.problem, None
    discrete = scaled.discrete()
    for weight in weights[len(points) :]:
        earlier = discrete.smooth.pde_solves
        if not discrete.has_convex_penalty or (critical is not None and weight >= critical):
            problem.set_iterate(discrete.clip(0.0))
        else:
            problem.set_iterate(predict(scaled.discrete(weight)))
        scaled.set(weight)
        new = solve(problem, callback=lambda _: hooks.stopped(), **scaled.options)
        if not new.converged and hooks.stopped():
            problem.set_iterate(discrete.start)
            break
        result = replace(new, pde_solves=discrete.smooth.pde_solves - earlier)
        discrete = scaled.discrete()
        points.append(_describe(problem, discrete, result, weight, critical))
        if hooks.report(points[-1], result):
            break
    return result


def _describe(
    problem: Problem, solved: Composite, result: Result, weight: float, critical: float | None
) -> PathPoint:
    return PathPoint(
        weight=weight,
        relative_weight=weight / critical if critical else None,
        objective=result.objective,
        tracking_error=problem.tracking_error(solved, result),
        support_fraction=result.support_fraction,
        actuators=problem.count_components(solved),
        converged=result.converged,
        method=result.method,
        iterations=result.iterations,
        pde_solves=result.pde_solves,
        residual=result.residual,
    )


def _message(points: list[PathPoint], count: int) -> str:
    if len(points) < count:
        return f"Stopped after {len(points)} of {count} weights. Pass the points as start to go on."
    if failed := [point.weight for point in points if not point.converged]:
        return (
            f"Not converged at {len(failed)} of {count} weights, first at {failed[0]:.4g}. Raise "
            "max_iterations or rtol, or end the path at a larger weight."
        )
    return f"Converged at all {count} weights."


def _read_weights(weights: Any, relative: Any, steps: Any, smallest: Any) -> Array:
    """The weights or the relative ones, falling and without repeats."""
    if weights is not None and relative is not None:
        raise SparseControlError("Give weights or relative_weights, but not both.")
    if weights is None and relative is None:
        steps = whole_number(steps, "steps", 2, 10_000)
        return np.geomspace(1.0, fraction(smallest, "smallest"), steps)
    given = relative if weights is None else weights
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not np.all((values >= 0) & (values < np.inf)):
        raise SparseControlError(
            f"The weights must be a list of finite numbers that are not negative, not {given!r}. "
            "For a number of weights, use steps."
        )
    return np.unique(values)[::-1]
