"""Where a concave problem begins, and how it gets away from a solution that is merely zero."""

import numpy as np

from sparsecontrol.composite.problem import Composite, Point
from sparsecontrol.linalg.collective import global_max, global_min, global_sum
from sparsecontrol.linalg.space import Array
from sparsecontrol.penalties.term import Term, magnitudes
from sparsecontrol.solvers.newton.hessians import typical_curvature
from sparsecontrol.solvers.rrn.huber import prior_of
from sparsecontrol.solvers.rrn.relaxation import blocked


def image_scales(problem: Composite, typical: float) -> list[float]:
    """For each term, the largest |C x| after a steepest descent step on f alone."""
    space, point = problem.space, problem.first
    x = problem.clip(point.x.array_r - space.slope(point.gradient) / typical)
    probe = space.vector(
        np.random.default_rng(space.comm.rank).uniform(-1, 1, len(space.weights))
        * (global_max(space.comm, np.abs(x.array_r)) or 1.0)
    )
    scales = []
    for term in problem.terms:
        size = global_max(space.comm, magnitudes(term.image(x))[term.weights > 0])
        rough = global_max(space.comm, magnitudes(term.apply(probe)))
        # A step in the kernel of C, such as a constant under a gradient, tells nothing.
        scales.append(size if size > 1e-9 * rough else rough or 1.0)
    return scales


def warm_huber(term: Term, point: Point) -> float:
    """A Huber parameter that leaves most of what ``point`` has to say, or 0 if C x vanishes."""
    comm, sizes = term.space.comm, magnitudes(term.image(point.x))
    present = term.measure * (term.weights > 0) * (sizes > 1e-9 * global_max(comm, sizes))
    return 0.25 * global_sum(comm, present * sizes) / (global_sum(comm, present) or 1.0)


def single_entry(problem: Composite) -> Point | None:
    """A point that is lower than zero and differs from it in the steepest entry, if there is one.

    A concave penalty is cheapest on one entry, so this can pay where no broad control does.
    """
    space, origin = problem.space, problem.origin
    slope = space.slope(origin.gradient)
    steepness = np.abs(slope) * ~blocked(problem, origin.x.array_r, -slope)
    steepest = global_max(space.comm, steepness)
    if not steepest:
        return None
    mine = steepness == steepest
    owner = global_min(space.comm, np.where(mine, space.comm.rank, np.inf))
    direction: Array = -slope * (mine & (np.cumsum(mine) == 1) & (owner == space.comm.rank))
    curvature, squared = typical_curvature(problem, origin, direction), space.norm(direction) ** 2
    images = [(t, t.image(origin.x), t.apply(space.vector(direction))) for t in problem.terms]
    room = np.where(direction > 0, problem.upper, problem.lower) - origin.x.array_r
    longest = global_min(
        space.comm, room[direction != 0] / direction[direction != 0], 1 / curvature
    )

    def model(length: float) -> float:
        penalty = [
            term.weights @ prior_of(term).profile(magnitudes(image + length * moved))
            for term, image, moved in images
        ]
        return squared * length * (curvature * length / 2 - 1) + global_sum(space.comm, penalty)

    length = min(longest * 0.8 ** np.arange(30), key=model)
    point = problem.try_evaluate(problem.clip(origin.x.array_r + length * direction))
    return point if point and problem.objective(point) < problem.objective(origin) else None
