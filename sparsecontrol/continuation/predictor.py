"""The start for the next weight of a path, from the low-rank Hessian of earlier solves."""

from contextlib import closing
from dataclasses import replace
from itertools import islice

from sparsecontrol.composite.problem import Composite, Point
from sparsecontrol.composite.smooth import Hessian, Smooth
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.space import Vec
from sparsecontrol.solvers.auto import suits_newton
from sparsecontrol.solvers.method import Settings
from sparsecontrol.solvers.semismooth_newton import SemismoothNewton

_ROUNDS = 3
# A model is solved to this share of the residual, and given up after this many iterations.
_REDUCTION, _MOST_ITERATIONS = 1e-2, 8
# Below this residual, differences of gradients hold too few digits for an update.
_RESOLVED = 1e-8


class _Model(Smooth):
    """A quadratic f about a point, with its Hessian in its low-rank model. It solves no PDE."""

    quadratic = True

    def __init__(self, point: Point, hessian: Hessian) -> None:
        self._point = point
        self._hessian = Hessian(
            hessian.apply_approximate, hessian.sparse, dimension=hessian.dimension
        )

    def value(self, x: Vec) -> float:
        point = self._point
        return point.value + 0.5 * (point.gradient + self.gradient(x)).dot(x - point.x)

    def gradient(self, x: Vec) -> Vec:
        return self._point.gradient + self._hessian.apply(x - self._point.x)

    def hessian(self, x: Vec) -> Hessian:
        return self._hessian


def predict(problem: Composite) -> Vec:
    """A point at least as good as the start of ``problem``, which solves a nearby problem.

    Most iterations after a change of weight go into finding the new support. For a
    linear-quadratic problem the model finds it with no PDE solve. A round costs the two solves of
    one true gradient, which also update the model.
    """
    if not (problem.is_separable and problem.smooth.quadratic and problem.start.norm()):
        return problem.start
    hessian = problem.smooth.hessian(problem.start)
    if hessian.low_rank is None or not hessian.low_rank.rank or not suits_newton(problem):
        return problem.start
    point = problem.first
    for _ in range(_ROUNDS):
        if (x := _solve_model(problem, point, hessian)) is None:
            break
        new = problem.evaluate(x)
        step = new.x - point.x
        hessian.low_rank.update(
            step.array_r, hessian.rest(step, new.gradient - point.gradient).array_r
        )
        if problem.change(point, new) >= 0:
            break
        point = new
    return point.x


def _solve_model(problem: Composite, point: Point, hessian: Hessian) -> Vec | None:
    """The minimiser of the model about ``point``, or None if there is no need or it is slow."""
    goal = _REDUCTION * problem.measure(point).residual
    if goal < _RESOLVED:
        return None
    model = replace(problem, smooth=_Model(point, hessian), start=point.x)
    model.residual_scale = problem.residual_scale
    with closing(SemismoothNewton()._iterate(model, Settings(goal, LinearOptions()))) as iterates:
        return next((i.x for i in islice(iterates, _MOST_ITERATIONS) if i.residual <= goal), None)
