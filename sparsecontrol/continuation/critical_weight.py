"""The weight of the penalty at which the solution vanishes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from typing import Any, Unpack

import numpy as np
from dolfinx import fem

from sparsecontrol.composite.problem import Composite, Problem, check_problem
from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import failing_together, global_any, global_max, global_sum
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.space import Array
from sparsecontrol.penalties.penalty import L1, Penalty, as_list
from sparsecontrol.penalties.separable import Separable
from sparsecontrol.penalties.term import Term, magnitudes
from sparsecontrol.solvers.driver import SolveOptions, solve
from sparsecontrol.solvers.newton.hessians import typical_curvature

# The search ends with a bracket this narrow. A local minimum is worth fewer digits.
_CONVEX_WIDTH, _CONCAVE_WIDTH = 1e-3, 5e-2
# A solution has vanished once it is this share of one far below the critical weight.
_VANISHED = 1e-6
# A penalty below this share of the objective is what the duality gap of a solve leaves of zero.
_GAP, _ROUNDING = 1e-9, 1e-14
_FAR_BELOW, _STRIDE, _MOST_STRIDES = 1 / 16, 4.0, 20


def critical_weight(problem: Problem, **options: Unpack[SolveOptions]) -> float:
    """The least weight of the problem's penalty at which the solution vanishes.

    With `L1` or `GroupL1` on the unknown itself, it follows from one gradient. Otherwise it is
    found by about ten solves: to 0.1 % for a convex penalty, and to 5 % for a concave one, where
    it is the weight from which `solve` returns zero. With an operator C it is C x that vanishes.

    Several penalties are scaled together, and the weight is that of the first. Where that weight
    varies in space, the result is a factor on it. The problem's unknown keeps its values.
    ``state_bounds`` and ``constraints`` do not count, since they may forbid zero at any weight.

    Args:
        problem: Any problem. With no penalty, `L1` is assumed.
        **options: Keywords of `solve`.

    Raises:
        SparseControlError: If the solution vanishes at no weight.
    """
    with ScaledPenalty(problem, options).restoring() as scaled, problem.unconstrained():
        known = closed_form(scaled)
        return search(scaled) if known is None else known


def with_weight(penalty: Any, weight: float) -> list[Penalty]:
    """The terms of a penalty, scaled together so that the first has this weight.

    If its own weight is no single number, ``weight`` is a factor on it.
    """
    first, *others = as_list(penalty) or [L1(1.0)]
    unit = _number(first.weight)
    if unit == 0 and others:
        raise SparseControlError(
            "Several penalties are scaled together with the first, so its weight must not be zero."
        )
    leading = _scaled(first.weight, weight) if unit is None else weight
    weights = [leading, *(_scaled(each.weight, weight / (unit or 1.0)) for each in others)]
    terms: list[Any] = [first, *others]
    return [replace(each, weight=new) for each, new in zip(terms, weights, strict=True)]


def _number(weight: Any) -> float | None:
    weight = weight.value if isinstance(weight, fem.Constant) else weight
    single = isinstance(weight, Real) or (isinstance(weight, np.ndarray) and not weight.ndim)
    return float(weight) if single else None


def _scaled(weight: Any, factor: float) -> Any:
    if isinstance(weight, fem.Function):
        copy = weight.copy()
        copy.x.array[:] *= factor
        return copy
    weight = weight.value if isinstance(weight, fem.Constant) else weight
    return factor * (np.asarray(weight) if isinstance(weight, list | tuple) else weight)


class ScaledPenalty:
    """A problem whose penalty is set to one weight after another.

    Attributes:
        problem: The problem.
        options: Keywords of `solve`.
    """

    def __init__(self, problem: Problem, options: SolveOptions) -> None:
        check_problem(problem, "A range of weights")
        self.problem, self.options, self._given = problem, options, problem.penalty
        self._linear = LinearOptions.read(
            options.get("linear_solver", "auto"), options.get("petsc_options")
        )

    @contextmanager
    def restoring(self) -> Iterator["ScaledPenalty"]:
        """The problem has its own penalty again after the block."""
        try:
            with failing_together(self.problem.comm):
                yield self
        finally:
            self.problem.penalty = self._given

    def set(self, weight: float) -> None:
        """Give the penalty this weight."""
        self.problem.penalty = with_weight(self._given, weight)

    def discrete(self, weight: float = 1.0) -> Composite:
        """The discrete problem with this weight. It starts at the unknown's present values."""
        self.set(weight)
        return self.problem.discretize(self._linear)


def _penalties(problem: Composite) -> list[Term]:
    return [term for term in problem.terms if not term.on_state]


def _descent(problem: Composite) -> Array:
    """The smallest subgradient at zero of all but the penalty, as a slope."""
    origin = problem.origin
    gradient = origin.gradient.copy()
    for misfit in (term for term in problem.terms if term.on_state):
        gradient += misfit.adjoint(misfit.weights[:, None] * np.sign(misfit.image(origin.x)))
    bounds = Separable(problem.space, [], problem.lower, problem.upper)
    return bounds.pseudo_gradient(origin.x.array_r, problem.space.slope(gradient))


def closed_form(scaled: ScaledPenalty) -> float | None:
    """The critical weight where the gradient at zero tells it, and otherwise None."""
    problem = scaled.discrete()
    comm, terms = problem.space.comm, _penalties(problem)
    if not Separable.covers(terms) or len({term.group for term in terms}) > 1:
        return None
    group, scale = terms[0].group, terms[0].scale
    cuts = sum(term.weights / term.measure for term in terms)
    if global_any(comm, cuts == 0) or (group > 1 and problem.clip(0.0).norm()):
        return None
    slopes = magnitudes((scale * _descent(problem)).reshape(-1, group))
    scaled.problem.set_iterate(problem.start)
    # An L¹ misfit goes to the interior-point method, which finds zeros only off the very threshold.
    return global_max(comm, slopes / cuts) * (1.0 if problem.is_separable else 1 + _CONVEX_WIDTH)


def search(scaled: ScaledPenalty) -> float:
    """The least weight that was found to make the solution vanish."""
    problem = scaled.discrete()
    start, convex = problem.start, problem.has_convex_penalty
    width = _CONVEX_WIDTH if convex else _CONCAVE_WIDTH
    guess = _guess(problem)
    # Near the critical weight an error in the objective hides a far larger one in the solution.
    options: SolveOptions = {"rtol": 1e-10, **scaled.options} if convex else scaled.options

    def size(weight: float) -> float:
        if not convex:
            scaled.problem.set_iterate(problem.clip(0.0))
        scaled.set(weight)
        objective = solve(scaled.problem, **options).objective
        left, fall = _size(scaled.discrete()), abs(problem.origin_objective - objective)
        return 0.0 if convex and weight * left <= _GAP * min(abs(objective), fall) else left

    try:
        for stride in range(_MOST_STRIDES if guess else 0):
            weight = guess * _FAR_BELOW / _STRIDE**stride
            if reference := size(weight):
                break
        else:
            return 0.0
        below, above = [(weight, reference)], np.inf
        while above > (1 + width) * below[-1][0]:
            if below[-1][0] > guess * _STRIDE**_MOST_STRIDES:
                raise SparseControlError(
                    "The solution vanishes at no weight, as when bounds or boundary values keep "
                    "it from zero. Give the weights themselves."
                )
            weight = _next_weight(below if convex else below[-1:], above, width)
            if (left := size(weight)) <= _VANISHED * reference:
                above = weight
            else:
                below.append((weight, left))
        return float(above)
    finally:
        scaled.problem.set_iterate(start)


def _size(problem: Composite) -> float:
    """Σ w |C x| at the start, over the penalties. Below a Huber parameter counts as zero."""
    size, space, x = 0.0, problem.space, problem.start.array_r
    bits = np.random.default_rng(space.comm.rank).uniform(-_ROUNDING, _ROUNDING, len(x))
    for term in _penalties(problem):
        sizes = magnitudes(term.image(problem.start))
        if term.operator is not None:
            sizes *= sizes > global_max(space.comm, magnitudes(term.apply(space.vector(bits * x))))
        size += float(term.weights @ (sizes * (sizes > (term.penalty.huber or 0))))
    return global_sum(problem.space.comm, size)


def _guess(problem: Composite) -> float:
    """The weight at which the penalty cancels the first-order gain of a steepest descent step."""
    slope, space = _descent(problem), problem.space
    if not space.norm(slope):
        return 0.0
    step = space.vector(-slope / typical_curvature(problem, problem.origin, slope))
    cost = sum(term.value(step) for term in _penalties(problem))
    return -space.dot(slope, step.array_r) / cost if cost else 0.0


def _next_weight(below: list[tuple[float, float]], above: float, width: float) -> float:
    """Just beside where the secant of the sizes reaches zero, or else the bracket's middle."""
    low, size = below[-1]
    fallback = min(_STRIDE * low, np.sqrt(low * above))
    if len(below) < 2 or below[-2][1] <= size:
        return fallback
    root = low + size * (low - below[-2][0]) / (below[-2][1] - size)
    beside = (root * (1 + width / 3), root * (1 - width / 3))
    useful = [w for w in beside if low * (1 + width / 4) < w < above * (1 - width / 4)]
    return min(useful[0], _STRIDE**2 * low) if useful else fallback
