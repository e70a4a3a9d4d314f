"""Running a method on inexact PDE solves, without letting them decide anything."""

from collections import deque
from contextlib import closing
from dataclasses import replace

from sparsecontrol.composite.problem import Composite, Iterate
from sparsecontrol.solvers.method import Iterates, Method, Settings

# Exact solves take over if this many iterations do not halve the residual.
_PATIENCE = 15


def remeasured(problem: Composite, iterate: Iterate) -> Iterate:
    """``iterate`` with its true objective and residual."""
    if not iterate.estimated:
        return iterate
    true = problem.measure(problem.evaluate(iterate.x))
    return replace(iterate, objective=true.objective, residual=true.residual, estimated=False)


def iterates(method: Method, problem: Composite, settings: Settings) -> Iterates:
    """Those of ``method``, on `Composite.inexact` for as long as that leads on.

    One that seems to have converged is measured again on the problem itself.
    """
    cheap = problem.inexact() if method.takes_inexact and problem.is_separable else None
    if cheap is None:
        return (yield from method._iterate(problem, settings))
    best, residuals = None, deque([float("inf")], maxlen=_PATIENCE + 1)
    with closing(method._iterate(cheap, settings)) as run:
        for iterate in run:
            iterate = replace(iterate, estimated=best is not None, excess=None)
            yield remeasured(problem, iterate) if iterate.residual <= settings.goal else iterate
            best = iterate if best is None or iterate.objective <= best.objective else best
            residuals.append(min(iterate.residual, residuals[-1]))
            if residuals[-1] >= residuals[0] / 2:
                break
    assert best is not None
    return (yield from method._iterate(problem.starting_at(best.x), settings))
